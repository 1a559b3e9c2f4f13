"""Priors on the effects and on the models."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

from .errors import OptionError, check_choice, check_whole


def _set_number(prior: object, name: str, *, zero: bool = False, below: float = math.inf) -> None:
    value = getattr(prior, name)
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < below or not (value or zero):
        wanted = "0 or more" if zero else "above 0"
        wanted += f" and below {below:g}" if below < math.inf else ""
        raise OptionError(f"{type(prior).__name__}({name}={value!r}): {name} must be {wanted}.")
    object.__setattr__(prior, name, float(value))


@dataclass(frozen=True, kw_only=True)
class Normal:
    """Normal shrinkage prior on the effects, independent between tests.

    Parameters
    ----------
    g : float, default 1
        Prior variance, in multiples of the unit information prior's. Larger values ask for
        more evidence before an effect is believed.
    """

    g: float = 1.0

    def __post_init__(self) -> None:
        _set_number(self, "g")


@dataclass(frozen=True, kw_only=True)
class ICAR:
    """The ICAR+ prior, which draws a term's effects in neighbouring regions together.

    It couples the regions, so it is fitted by the sampler.

    Parameters
    ----------
    g : float, default 1
        Prior variance, as in :class:`Normal`.
    a : float, default 0.5
        Share of the prior precision that smooths, from 0 (the Normal prior) to below 1.
    """

    g: float = 1.0
    a: float = 0.5

    def __post_init__(self) -> None:
        _set_number(self, "g")
        _set_number(self, "a", zero=True, below=1)


@dataclass(frozen=True, kw_only=True)
class PMOM:
    """The group product moment prior, which vanishes at zero effect.

    It is exact for one tested term and an approximation for several.

    Parameters
    ----------
    g : float, default 1
        Prior variance, as in :class:`Normal`.
    """

    g: float = 1.0

    def __post_init__(self) -> None:
        _set_number(self, "g")


@dataclass(frozen=True, kw_only=True)
class Complexity:
    """The Complexity prior on the models.

    With Q tests, the probability that k are active is proportional to ``Q ** (-c * k)``, and
    models of one size are equally likely.

    Parameters
    ----------
    c : float, default 0
        Penalty on the size. 0 gives the Beta-Binomial prior.
    max_size : int, optional
        The most tests that may be active at once, in each resolution.
    """

    c: float = 0.0
    max_size: int | None = None

    def __post_init__(self) -> None:
        _set_number(self, "c", zero=True)
        if self.max_size is not None:
            object.__setattr__(self, "max_size", check_whole("max_size", self.max_size, 1))


@dataclass(frozen=True)
class TwoLevel:
    """First the terms that may matter, then their tests at a shared rate."""


EffectPrior = Normal | ICAR | PMOM
ModelPrior = TwoLevel | Complexity


@dataclass(frozen=True)
class Priors:
    """The two priors of a fit."""

    effects: EffectPrior
    models: ModelPrior

    @classmethod
    def from_options(cls, prior: object, model_prior: object) -> Priors:
        effects: dict[str, EffectPrior] = {"normal": Normal(), "icar": ICAR(), "pmom": PMOM()}
        models: dict[str, ModelPrior] = {"two-level": TwoLevel(), "beta-binomial": Complexity()}
        if not isinstance(prior, EffectPrior):
            prior = effects[check_choice("prior", prior, effects)]
        if not isinstance(model_prior, ModelPrior):
            model_prior = models[check_choice("model_prior", model_prior, models)]
        return cls(prior, model_prior)
