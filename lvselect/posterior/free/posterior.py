"""One term's posterior under free knots, in the same form from either engine."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ...datatypes import Array
from ...estimates.cells.likelihood import CellLikelihood
from ...estimates.curves import PlainCurve
from ...grid import Grid
from ..logs import log_sum
from .kinds import STRETCHES, Kinds

#: Draws of the pattern and the setting that are kept.
STATES = 1000


@dataclass(frozen=True)
class Patterns:
    """The posterior of the kind of effect that has stretches. All but the first are given such an
    effect."""

    log_bf: float  # of an effect, against none
    inactive: (
        Array  # (C, C): the probability of no effect in any cell from the row's to the column's
    )
    constant: float  # the probability of one constant over the whole range
    active: Array  # (STATES, C): drawn patterns
    settings: Array  # (STATES,)
    error: Array  # (C,): Monte Carlo standard error of each cell's probability of an effect
    log_bf_error: float

    def mirrored(self) -> Patterns:
        return dataclasses.replace(
            self,
            inactive=self.inactive[::-1, ::-1].T,
            active=self.active[:, ::-1],
            error=self.error[::-1],
        )


@dataclass(frozen=True)
class FreeTerm:
    likelihood: CellLikelihood
    patterns: Patterns
    aliased_columns: Array  # (C, d, d): a contrast a is estimable where a @ this is 0
    kinds: Kinds | None  # None in a file of format 2, whose prior had only stretches
    plain: PlainCurve | None  # with groups: in the cells, and then the detail at the fine points
    #: On a circle, the cell at which the line of `likelihood` and `patterns` starts.
    first: int = 0

    @property
    def log_weights(self) -> Array:
        """(3,): each kind's log prior, given an effect, times its Bayes factor."""
        if self.kinds is None:
            return np.array([self.patterns.log_bf, -np.inf, -np.inf])
        return self.kinds.log_weights(self.patterns.log_bf)

    @property
    def log_bf(self) -> float:
        """The log Bayes factor of an effect, against none."""
        return float(log_sum(self.log_weights))

    @property
    def kind_chances(self) -> Array:
        """(3,): given an effect."""
        return np.exp(self.log_weights - self.log_bf)

    @property
    def prior_of_stretches(self) -> float:
        return 1.0 if self.kinds is None else float(self.kinds.prior[STRETCHES])


@dataclass(frozen=True)
class FreePosterior:
    """The terms are independent."""

    cells: Grid
    centres: Array  # (C,): where each cell's rows lie on average
    terms: list[FreeTerm]
    residual_variance: float
    occupied: Array  # (C,): False for a gap in the coordinate
    points: Array  # of a shared grid that is finer than the cells; otherwise empty

    @property
    def period(self) -> float:
        """0 on a line."""
        return float(np.ptp(self.cells.breaks[0])) if self.cells.circular else 0.0
