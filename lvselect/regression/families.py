"""The families: each one's link, variance and likelihood, its rules for the outcome, and its names.

All links are canonical, so the slope of the mean in the linear predictor is the variance.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from scipy import special

from ..datatypes import Array
from ..errors import DataError, OptionError, check_choice, counted, listing


class Family:
    """The Gaussian family, and what the others override."""

    name, link_name = "gaussian", "identity"
    title, regression = "Gaussian", "linear"  # as a summary names it, and its regression
    ratio: str | None = None  # what an effect is the logarithm of
    has_trials = False  # whether the outcome is the share of a row's yes/no results
    has_exposure = False  # whether it is a total, whose mean is in proportion to exp(offset)
    is_linear = True  # otherwise the outcome is of events, and its variance follows from its mean

    def link(self, mean: Any) -> Array:
        return mean

    def mean(self, predictor: Array) -> Array:
        return predictor

    def variance(self, mean: Array) -> Array:
        return np.ones(np.shape(mean))

    def information(self, predictor: Array, weights: Array | float = 1.0) -> Array:
        """Each row's weight in the least squares that expands the likelihood about a
        `predictor`."""
        return weights * self.variance(self.mean(predictor))

    def working_response(self, predictor: Array, outcome: Array) -> Array:
        """The outcome of that least squares."""
        return predictor + (outcome - self.mean(predictor)) / self.information(predictor)

    def log_likelihood(self, predictor: Array, outcome: Array, weights: Array) -> float:
        """Without the terms that do not depend on the `predictor`."""
        return -float(((outcome - predictor) ** 2 @ weights).sum()) / 2

    def null_predictor(self, outcome: Array, weights: Array, offset: Array) -> Array:
        """The predictor of a model with only an intercept (nearly, for a binomial offset)."""
        offset = offset - np.average(offset, weights=weights)
        return self.link(np.average(outcome, weights=weights)) + offset

    def sides(self, outcome: Array) -> list[Array]:
        """The amounts that an estimate needs some of: each row's events, and its failures."""
        return []

    def count_events(self, outcome: Array, observations: Array | None = None) -> float:
        """The total of the rarest of the `sides`; infinite if there are none."""
        observations = np.ones(len(outcome)) if observations is None else observations
        return min((float(observations @ side) for side in self.sides(outcome)), default=np.inf)

    def check(self, outcome: Array, name: str) -> None:
        """Refuse values that this family cannot have."""


class Binomial(Family):
    name, link_name = "binomial", "logit"
    title, regression = "binomial (logit)", "logistic"
    ratio, has_trials, is_linear = "odds ratio", True, False

    def link(self, mean: Any) -> Array:
        return special.logit(np.clip(mean, 1e-16, 1 - 1e-16))

    def mean(self, predictor: Array) -> Array:
        return 1 / (1 + np.exp(-np.clip(predictor, -30, 30)))

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def log_likelihood(self, predictor: Array, outcome: Array, weights: Array) -> float:
        # log(1 + exp(x)), in steps that use the processor's vector instructions.
        cumulant = np.exp(np.maximum(-abs(predictor), -40))
        np.log(cumulant + 1, out=cumulant)
        cumulant += np.maximum(predictor, 0)
        return float(weights @ (outcome * predictor - cumulant))

    def sides(self, outcome: Array) -> list[Array]:
        return [outcome, 1 - outcome]

    def check(self, outcome: Array, name: str) -> None:
        if not np.isin(outcome, (0, 1)).all():
            distinct = np.unique(outcome)
            shown = (int(value) if value.is_integer() else value for value in distinct[:9].tolist())
            raise DataError(
                f"A binomial outcome is 0 or 1, but {name!r} has "
                f"{counted(len(distinct), 'value')}: {listing(shown)}. Recode it as 0 and 1. For "
                "counts of successes, pass trials=."
            )


class Poisson(Family):
    name, link_name = "poisson", "log"
    title, regression = "Poisson (log)", "Poisson"
    ratio, has_exposure, is_linear = "rate ratio", True, False

    def link(self, mean: Any) -> Array:
        return np.log(np.maximum(mean, 1e-130))

    def mean(self, predictor: Array) -> Array:
        return np.exp(np.clip(predictor, -300, 300))

    def variance(self, mean: Array) -> Array:
        return mean

    def log_likelihood(self, predictor: Array, outcome: Array, weights: Array) -> float:
        return float(weights @ (outcome * predictor - self.mean(predictor)))

    def null_predictor(self, outcome: Array, weights: Array, offset: Array) -> Array:
        offset = offset - np.average(offset, weights=weights)
        return self.link(weights @ outcome / (weights @ np.exp(offset))) + offset

    def sides(self, outcome: Array) -> list[Array]:
        return [outcome]

    def check(self, outcome: Array, name: str) -> None:
        if count := int(np.count_nonzero(outcome < 0)):
            raise DataError(
                f"Counts cannot be negative, but {name!r} is in {counted(count, 'row')} "
                f"(down to {outcome.min():g}). If that marks missing values, replace it with NaN."
            )


class OnLinkScale(Family):
    """The working response of a `family`. It is fitted by least squares, and reported as ratios."""

    def __init__(self, family: Family) -> None:
        self.name, self.title = f"linearised {family.name}", family.title
        self.regression, self.ratio = family.regression, family.ratio


GAUSSIAN = Family()
FAMILIES = {family.name: family for family in (GAUSSIAN, Binomial(), Poisson())}


def family_named(name: str) -> Family:
    """The family that a saved `Family.name` stands for."""
    observed = FAMILIES[name.removeprefix("linearised ")]
    return observed if observed.name == name else OnLinkScale(observed)


def family_name(given: Any) -> str:
    """The name of a family that is given by name, or as a statsmodels class or object."""
    kind = given if isinstance(given, type) else type(given)
    spelt = given if isinstance(given, str) else kind.__name__
    if re.match(r"neg.*bin|nb2?$|quasi.?poisson", spelt.lower()):
        raise OptionError(
            f'The family {spelt} is not supported. For overdispersed counts use family="poisson", '
            "which is robust to overdispersion by default."
        )
    name = GAUSSIAN.name if given is None else check_choice("family", spelt.lower(), FAMILIES)
    if given is not None and not isinstance(given, str):
        link = type(getattr(given() if given is kind else given, "link", None)).__name__
        if link.lower() != (canonical := FAMILIES[name].link_name):
            raise OptionError(
                f"The link {link} is not supported: the {name} family uses {canonical}."
            )
    return name
