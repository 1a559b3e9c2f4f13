"""One term's posterior under free knots, in the same form from either engine."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from ...datatypes import Array
from ...design.grid import Grid
from ...plain.likelihood import CellLikelihood

#: Draws of the pattern and the setting that are kept.
STATES = 1000


@dataclass(frozen=True)
class Patterns:
    """All but the first are given that the term has an effect somewhere."""

    log_bf: float  # of an effect, against none
    silent: Array  # (C, C): the probability of no effect in any cell from the row's to the column's
    constant: float  # the probability of one constant over the whole range
    active: Array  # (STATES, C): drawn patterns
    settings: Array  # (STATES,)
    error: Array  # (C,): Monte Carlo standard error of each cell's probability of an effect
    log_bf_error: float

    def mirrored(self) -> Patterns:
        return dataclasses.replace(
            self,
            silent=self.silent[::-1, ::-1].T,
            active=self.active[:, ::-1],
            error=self.error[::-1],
        )


@dataclass(frozen=True)
class FreeTerm:
    likelihood: CellLikelihood
    patterns: Patterns
    silent_columns: Array  # (C, d, d): a contrast a is estimable where a @ this is 0


@dataclass(frozen=True)
class FreePosterior:
    """The terms are independent."""

    cells: Grid
    centres: Array  # (C,): where each cell's rows lie on average
    terms: list[FreeTerm]
    residual_variance: float
    occupied: Array  # (C,): False for a gap in the coordinate
