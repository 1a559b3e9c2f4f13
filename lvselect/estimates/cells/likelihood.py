"""Each term's cell estimates as a Normal likelihood for its effect, in the prior's units.

The effect theta has d values in each of C cells. They are in the term's whitened columns, and in
units of the residual standard deviation. Its log likelihood is s' theta - theta' Q theta / 2.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ...datatypes import Array
from ...design.calibration.rescaling import widening
from ...linalg import transpose
from ...regression.covariance import at_least, student_factor, two_way
from ..variance.borrowing import Borrowed
from ..variance.group_covariance import Coordinates, covariance_of_groups
from ..variance.row_errors import tail_df
from .term_cells import CellEstimates, TermCells

#: A cell's estimate is beyond the usual at this level.
_USUAL_LEVEL = 0.05
#: Where all curves are equal the variance is rounding error. This share of the residual variance
#: is above that, and far below any real noise.
_VARIANCE_FLOOR = 1e-9
#: A cell's information is counted with that of its neighbours, over this share of the cells.
_NEIGHBOURHOOD = 0.25
#: A smaller share of the other groups' covariance is too little to change anything.
_LEAST_BORROWED = 0.1


@dataclass(frozen=True)
class CellLikelihood:
    precision: Array  # Q, (C d, C d), with a cell's d values side by side
    score: Array  # s, (C, d)
    to_user: Array  # (d, d): takes a cell's theta to the user's coefficients
    information: Array  # (C,): how many independent rows would say as much near each cell
    independent: bool  # whether Q is block diagonal
    circular: bool  # whether the last cell is next to the first

    def scaled(self, factor: float) -> CellLikelihood:
        """The same likelihood, under a prior whose amplitudes are `factor` times as large."""
        return dataclasses.replace(
            self,
            precision=self.precision * factor**2,
            score=self.score * factor,
            to_user=self.to_user * factor,
        )

    @property
    def blocks(self) -> Array:
        """(C, d, d): each cell's own block of Q."""
        return np.einsum("cicj->cij", self.precision.reshape(*self.score.shape * 2))

    @functools.cached_property
    def informed(self) -> Array:
        """(C d, m): an orthonormal basis of the directions that the data bear on, cell by cell."""
        values, vectors = np.linalg.eigh(self.blocks)
        return linalg.block_diag(*vectors)[:, (values > 1e-10 * values[:, -1:] + 1e-200).ravel()]

    @property
    def leans_left(self) -> bool:
        """Which way the data face. Draws are made facing one way, so that a mirrored coordinate
        gets the mirrored draws."""
        squares = (self.score**2).sum(axis=1)
        from_middle = np.linspace(-1, 1, len(squares) + 2)[1:-1]  # 0 for a single cell
        return bool(squares @ from_middle < -1e-9 * squares.sum())

    def _in_order(self, cells: Array) -> CellLikelihood:
        order = np.arange(self.score.size).reshape(self.score.shape)[cells].ravel()
        return dataclasses.replace(
            self,
            precision=self.precision[np.ix_(order, order)],
            score=self.score[cells],
            information=self.information[cells],
        )

    def mirrored(self) -> CellLikelihood:
        return self._in_order(np.arange(len(self.score))[::-1])

    def opened_at(self, first: int) -> CellLikelihood:
        """A circle as a line, which starts at the cell `first`."""
        return dataclasses.replace(
            self._in_order(np.roll(np.arange(len(self.score)), -first)), circular=False
        )


def _outlying(estimate: Array, blocks: Array, kurtosis: Array) -> tuple[Array, Array]:
    """Each cell's Wald statistic, from its (C, d, d) precision; and a factor for its variance.

    An estimate that rests on a few rows or groups with long tails may be one outlier. Where it is
    beyond the usual, the variance along it is widened as far as Student's t would have it.
    """
    rank = np.maximum(np.linalg.matrix_rank(blocks, hermitian=True), 1)
    usual, df, one = special.chdtri(rank, _USUAL_LEVEL), tail_df(kurtosis), np.ones(len(rank))
    statistic = np.maximum(np.einsum("ci,cij,cj->c", estimate, blocks, estimate), usual)
    return statistic, np.maximum(widening(statistic, one, df) / widening(usual, one, df), 1)


def _of_rows(term: TermCells, floor: float) -> tuple[Array, Array]:
    """inv(V) for the standardised estimates, and each cell's own block of it."""
    assert term.errors is not None
    estimate = term.fit.score
    identity, varies = np.eye(estimate.shape[1]), term.fit.root @ term.fit.inverse_root
    variance = (
        term.errors.variance * student_factor(term.errors.df)[:, None, None] ** 2 + floor * identity
    )
    padding = (identity - varies) * np.einsum("cii->c", variance)[:, None, None]
    blocks = varies @ np.linalg.inv(variance + padding) @ varies

    statistic, factor = _outlying(estimate, blocks, term.errors.kurtosis[:, -1])
    weighted = blocks @ estimate[..., None]
    blocks = blocks - ((1 - 1 / factor) / statistic)[:, None, None] * weighted @ transpose(weighted)
    return linalg.block_diag(*blocks), blocks


def _borrowed_covariance(
    borrowed: Borrowed, share: Array, live: Array, columns: int, circular: bool
) -> Array:
    """(C d, C d): the least covariance of the standardised estimates, in the cells `live`."""
    cells, width, _ = borrowed.root_share.shape
    of_mean = borrowed.white * np.eye(cells)
    if borrowed.others is not None:
        share = share[live]
        at = Coordinates(
            (live + 0.5) / cells, np.ones((len(live), 1)), share / share.mean(), circular
        )
        scaled = covariance_of_groups(borrowed.others[:, live] * np.sqrt(share), at, columns)
        of_mean[np.ix_(live, live)] = scaled / np.sqrt(np.outer(share, share))
    root = linalg.block_diag(*borrowed.root_share)
    return root @ np.kron(of_mean, np.eye(width)) @ root


def _of_groups(
    term: TermCells, rows: Array, columns: int, floor: float, circular: bool
) -> tuple[Array, Array]:
    """inv(V) for the standardised estimates, and the inverse of each cell's own block of V."""
    cells, width = term.fit.score.shape
    values, vectors = np.linalg.eigh(term.fit.root @ term.fit.inverse_root)
    cell, which = np.nonzero(values > 0.5)  # the directions that vary
    # Fewer groups cannot show how the columns vary together.
    if not len(cell) or min(len(grouping.standard) for grouping in term.parts) < width + 2:
        return np.zeros((cells * width,) * 2), np.zeros((cells, width, width))
    direction = vectors[cell, :, which]
    # Smooth noise is not averaged away by a group's rows in a cell, so take their number out.
    present = np.any(term.parts[0].standard, axis=2).sum(axis=0)
    cell_share = np.maximum(present, 1) / np.maximum(rows, 1)
    share = cell_share[cell]
    by_cell = np.zeros((len(cell), cells, width))
    by_cell[np.arange(len(cell)), cell] = direction * np.sqrt(share)[:, None]
    select = by_cell.reshape(len(cell), -1)  # takes the standardised estimates to those directions
    at = Coordinates((cell + 0.5) / cells, direction, share / share.mean(), circular)

    def cell_precisions(covariance: Array) -> Array:
        alone = select.T @ np.linalg.solve(covariance * np.equal.outer(cell, cell), select)
        return np.einsum("cicj->cij", alone.reshape(cells, width, cells, width))

    groupings = []
    for parts, borrowed in zip(term.parts, term.borrowed, strict=True):
        flat = parts.standard.reshape(-1, cells * width) @ select.T
        grouping = covariance_of_groups(flat, at, columns) + floor * np.diag(share)
        if borrowed.unseen.any():
            grouping = at_least(grouping, select @ linalg.block_diag(*borrowed.unseen) @ select.T)
        if np.linalg.eigvalsh(borrowed.root_share[cell]).max() ** 2 > _LEAST_BORROWED:
            least = _borrowed_covariance(borrowed, cell_share, np.unique(cell), columns, circular)
            grouping = at_least(grouping, select @ least @ select.T)
            statistic, factor = _outlying(
                term.fit.score, cell_precisions(grouping), borrowed.kurtosis
            )
            along = borrowed.root_share @ term.fit.score[..., None]
            added = ((factor - 1) / statistic)[:, None, None] * along @ transpose(along)
            grouping += select @ linalg.block_diag(*added) @ select.T
        groupings.append(grouping)
    covariance = groupings[0] if len(groupings) == 1 else two_way(*groupings)
    return select.T @ np.linalg.solve(covariance, select), cell_precisions(covariance)


def cell_likelihood(estimates: CellEstimates, number: int) -> CellLikelihood:
    term, variance = estimates.terms[number], max(estimates.residual_variance, 1e-300)
    circular = estimates.cells.grid.circular
    if term.errors is not None:
        inverse, blocks = _of_rows(term, _VARIANCE_FLOOR * variance)
    else:
        inverse, blocks = _of_groups(
            term, estimates.rows, term.between, _VARIANCE_FLOOR * variance, circular
        )
    unit = np.sqrt(variance * estimates.weight)  # the whitened columns have a sum of squares of 1
    design = term.fit.root * unit  # the standardised estimate is this times theta
    whole = linalg.block_diag(*design)
    precision = whole.T @ inverse @ whole
    score = (whole.T @ inverse @ term.fit.score.ravel()).reshape(term.fit.score.shape)

    alone = np.einsum("cii->c", transpose(design) @ blocks @ design) / score.shape[1]
    apart = abs(np.subtract.outer(*[np.arange(len(alone))] * 2))
    near = (
        np.minimum(apart, len(alone) - apart) if circular else apart
    ) <= _NEIGHBOURHOOD / 2 * len(alone)
    # A group's errors may be alike in neighbouring cells, so then they do not add up.
    information = near @ alone if term.errors is not None else (near * alone).max(axis=1)
    return CellLikelihood(
        precision=(precision + precision.T) / 2,
        score=score,
        to_user=term.fit.whitening * unit,
        information=information,
        independent=term.errors is not None,
        circular=circular,
    )
