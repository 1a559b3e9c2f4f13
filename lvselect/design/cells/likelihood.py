"""Each term's cell estimates as a Normal likelihood for its effect, in the prior's units.

The effect theta has d values in each of C cells. They are in the term's whitened columns, and in
units of the residual standard deviation. Its log likelihood is s' theta - theta' Q theta / 2.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ...datatypes import Array
from ..linalg import transpose, two_way
from .estimates import CellEstimates, TermCells
from .group_covariance import Coordinates, covariance_of_groups

#: An estimated variance is widened until the Normal agrees with Student's t at this two-sided
#: level, which is about where a stretch is found.
_STUDENT_LEVEL = 0.005
#: Where all curves are equal the variance is rounding error. This share of the residual variance
#: is above that, and far below any real noise.
_VARIANCE_FLOOR = 1e-9
#: A cell's information is counted with that of its neighbours, over this share of the cells.
_NEIGHBOURHOOD = 0.25


@dataclass(frozen=True)
class CellLikelihood:
    precision: Array  # Q, (C d, C d), with a cell's d values side by side
    score: Array  # s, (C, d)
    to_user: Array  # (d, d): takes a cell's theta to the user's coefficients
    information: Array  # (C,): how many independent rows would say as much near each cell
    independent: bool  # whether Q is block diagonal

    def scaled(self, factor: float) -> CellLikelihood:
        """The same likelihood, under a prior whose amplitudes are `factor` times as large."""
        return CellLikelihood(
            self.precision * factor**2, self.score * factor, self.to_user * factor,
            self.information, self.independent,
        )  # fmt: skip


def _of_rows(term: TermCells, floor: float) -> tuple[Array, Array]:
    """inv(V) for the standardised estimates, and each cell's own block of it."""
    assert term.errors is not None
    level, width = 1 - _STUDENT_LEVEL / 2, term.fit.score.shape[1]
    widening = (special.stdtrit(term.errors.df, level) / special.ndtri(level)) ** 2
    variance = term.errors.variance * widening[:, None, None] + floor * np.eye(width)
    varies = term.fit.root @ term.fit.inverse_root
    padding = (np.eye(width) - varies) * np.einsum("cii->c", variance)[:, None, None]
    blocks = varies @ np.linalg.inv(variance + padding) @ varies
    return linalg.block_diag(*blocks), blocks


def _of_groups(term: TermCells, rows: Array, columns: int, floor: float) -> tuple[Array, Array]:
    """inv(V) for the standardised estimates, and the inverse of each cell's own block of V."""
    cells, width = term.fit.score.shape
    values, vectors = np.linalg.eigh(term.fit.root @ term.fit.inverse_root)
    cell, which = np.nonzero(values > 0.5)  # the directions that vary
    if not len(cell):
        return np.zeros((cells * width,) * 2), np.zeros((cells, width, width))
    direction = vectors[cell, :, which]
    # Smooth noise is not averaged away by a group's rows in a cell, so take their number out.
    present = np.any(term.parts[0].standard, axis=2).sum(axis=0)
    share = (np.maximum(present, 1) / np.maximum(rows, 1))[cell]
    by_cell = np.zeros((len(cell), cells, width))
    by_cell[np.arange(len(cell)), cell] = direction * np.sqrt(share)[:, None]
    select = by_cell.reshape(len(cell), -1)  # takes the standardised estimates to those directions
    at = Coordinates((cell + 0.5) / cells, direction, share / share.mean())
    ways = [
        covariance_of_groups(own.standard.reshape(-1, cells * width) @ select.T, at, columns)
        for own in term.parts
    ]
    covariance = (ways[0] if len(ways) == 1 else two_way(*ways)) + floor * np.diag(share)
    own = select.T @ np.linalg.solve(covariance * np.equal.outer(cell, cell), select)
    blocks = np.einsum("cicj->cij", own.reshape(cells, width, cells, width))
    return select.T @ np.linalg.solve(covariance, select), blocks


def cell_likelihood(found: CellEstimates, number: int) -> CellLikelihood:
    term, variance = found.terms[number], max(found.residual_variance, 1e-300)
    if term.errors is not None:
        inverse, blocks = _of_rows(term, _VARIANCE_FLOOR * variance)
    else:
        inverse, blocks = _of_groups(term, found.rows, term.between, _VARIANCE_FLOOR * variance)
    unit = np.sqrt(variance * found.weight)  # the whitened columns have a sum of squares of 1
    design = term.fit.root * unit  # the standardised estimate is this times theta
    whole = linalg.block_diag(*design)
    precision = whole.T @ inverse @ whole
    score = (whole.T @ inverse @ term.fit.score.ravel()).reshape(term.fit.score.shape)

    alone = np.einsum("cii->c", transpose(design) @ blocks @ design) / score.shape[1]
    places = np.arange(len(alone)) / len(alone)
    near = abs(np.subtract.outer(places, places)) <= _NEIGHBOURHOOD / 2
    # A group's errors may be alike in neighbouring cells, so then they do not add up.
    information = near @ alone if term.errors is not None else (near * alone).max(axis=1)
    symmetric = (precision + precision.T) / 2
    return CellLikelihood(
        symmetric, score, term.fit.whitening * unit, information, term.errors is not None
    )
