"""The posterior of one resolution, in the same form from either engine."""

from __future__ import annotations

from dataclasses import dataclass

from ..datatypes import Array

#: The most Normal components that describe the shape of a test's posterior.
COMPONENTS = 96


@dataclass(frozen=True)
class Chain:
    """What the sampler keeps, by unit, to answer later questions."""

    states: Array  # (draws, units, terms)
    variance: Array  # sigma^2 of each draw
    on: Array  # (units, terms): the probability that a test is active
    off: Array


@dataclass(frozen=True)
class Posterior:
    """Probabilities are logs, of both outcomes, so that odds survive rounding to 1.

    Moments and components are those of a term's coefficients in a region *given* that it has an
    effect there, in the user's columns. Covariances hold only each term's own block, flat.
    """

    log_bf: float  # against the model with no effects
    log_bf_error: float
    on: Array  # (regions, terms)
    off: Array
    error: Array  # Monte Carlo standard error of the probability
    term_on: Array  # (terms,): an effect anywhere
    term_off: Array
    options: Array  # (regions, options): probability, not its log, of each way of being active
    mean: Array  # (regions, columns)
    covariance: Array  # (regions, entries)
    component_weight: Array  # (regions, components, terms)
    component_mean: Array  # (regions, components, columns)
    component_covariance: Array  # (regions, components, entries)
    scale: float  # the mean of sigma^2
    chain: Chain | None = None
