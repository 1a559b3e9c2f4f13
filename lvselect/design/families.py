"""Yes/no and count outcomes: a quadratic expansion of each region's log likelihood."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..errors import OptionError, check_choice
from ..formula.columns import Array
from .linalg import Blocks, orthonormaliser

_LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}
#: Events that the shrinkage adds for each column of a region.
PRIOR_EVENTS = 0.1
#: A region with fewer events than this gets a warning.
FEW_EVENTS = 10


def family_name(family: Any) -> str:
    """The name of a family given by name, or as a statsmodels class or object."""
    if family is None or isinstance(family, str):
        return check_choice("family", "gaussian" if family is None else family.lower(), _LINKS)
    family = family() if isinstance(family, type) else family
    name = check_choice("family", type(family).__name__.lower(), _LINKS)
    link = type(getattr(family, "link", None)).__name__
    if link.lower() != _LINKS[name]:
        raise OptionError(
            f"The link {link} is not supported: the {name} family uses {_LINKS[name]}."
        )
    return name


def statsmodels_family(name: str) -> Any:
    from statsmodels.genmod import families

    return getattr(families, name.capitalize())()


def mean_of(family: Any, predictor: Array) -> Array:
    return family.link.inverse(
        np.clip(predictor, -30, 30) if is_binomial(family) else np.clip(predictor, -300, 300)
    )


def is_binomial(family: Any) -> bool:
    return type(family).__name__ == "Binomial"


def count_events(family: Any, outcome: Array) -> float:
    """The total count, or the rows of the rarer of two outcomes."""
    total = float(outcome.sum())
    return min(total, len(outcome) - total) if is_binomial(family) else total


def null_predictor(family: Any, outcome: Array, weights: Array, offset: Array) -> Array:
    """The linear predictor of a model with only an intercept (nearly, for a binomial offset)."""
    offset = offset - np.average(offset, weights=weights)
    mean = np.average(outcome, weights=weights)
    if is_binomial(family):
        return family.link(mean) + offset
    return np.log(mean / np.average(np.exp(offset), weights=weights)) + offset


def _maximise(family: Any, basis: Array, outcome: Array, weights: Array, start: Array) -> Array:
    """The linear predictor, within `start` plus the span of `basis`, of greatest likelihood."""

    def log_likelihood(eta: Array) -> float:
        cumulant = np.logaddexp(0, eta) if is_binomial(family) else mean_of(family, eta)
        return float(weights @ (outcome * eta - cumulant))

    predictor, value = start, log_likelihood(start)
    for _ in range(100):
        mean = mean_of(family, predictor)
        root = orthonormaliser((basis * (weights * family.variance(mean))) @ basis.T)
        step = (root @ (root.T @ (basis @ (weights * (outcome - mean))))) @ basis
        if abs(step).max() < 1e-6:
            return predictor + step
        for _ in range(40):
            if (better := log_likelihood(predictor + step)) >= value - 1e-12 * abs(value):
                break
            step /= 2
        predictor, value = predictor + step, better
    return predictor


class Expansion(NamedTuple):
    response: Array  # the working response
    variance: Array  # the working weights, before the sampling weights
    separated: Array  # by term: whether only the shrinkage keeps its estimate finite


def expand(family: Any, matrix: Array, weights: Array, offset: Array, blocks: Blocks) -> Expansion:
    """Expand the log likelihood of one region around a slightly shrunken fit of all its columns.

    The shrinkage is prior data at the region's mean, spread over the rows by their leverage. So
    the fit is finite under separation, and no coding or unit of the columns changes it. The
    expansion is of the real data's likelihood, so it takes nearly all of the shrinkage back.
    """
    design, outcome = matrix[:-1], matrix[-1]
    root = orthonormaliser((design * weights) @ design.T)
    basis = root.T @ design
    start = null_predictor(family, outcome, weights, offset)
    prior_mean = mean_of(family, start)
    prior = PRIOR_EVENTS * weights * (basis**2).sum(axis=0) / family.variance(prior_mean)
    pooled = (weights * outcome + prior * prior_mean) / (weights + prior)
    predictor = _maximise(family, basis, pooled, weights + prior, start)
    mean = mean_of(family, predictor)
    variance = family.variance(mean)
    # Under separation a Newton step on the real data moves the predictor by about 1, forever.
    inner = orthonormaliser((basis * (weights * variance)) @ basis.T)
    step = root @ (inner @ (inner.T @ (basis @ (weights * (outcome - mean)))))
    tested = len(blocks.term)
    moves = blocks.total((step[-tested:, None] * design[-tested:]).T)
    separated = np.ptp(moves, axis=0) > 0.8
    return Expansion(predictor - offset + (outcome - mean) / variance, variance, separated)
