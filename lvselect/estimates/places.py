"""The plain estimates at the points of a grid that curves share, or else in the cells.

Here each row's influence and residual are kept, since the permutation test rearranges them.
Below, P is the number of places, n the rows, G the groups and d the width of a term.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from .. import limits
from ..datatypes import Array, Rows, Schema, Source
from ..grid import Grid
from ..linalg import GroupSums, blocks_of, orthonormal_rows, orthonormaliser, transpose
from ..regression.leverage import satterthwaite, unit_errors
from ..regression.units import Units, total_events
from .cells.edges import line_cells
from .cells.least_squares import CellFit, CellRows, cell_blocks, cell_products, fit_cells
from .cells.term_cells import EVENTS_A_COLUMN, CellEstimates
from .cells.working import working_rows

#: Curves share a grid when the typical point has this share of them.
_SHARING = 0.8
#: A term is compared within groups at each place, if that keeps this share of its information.
_PAIRED = 0.5
#: Otherwise the groups' levels are taken off, if less than this share of it is between groups.
_LITTLE_BETWEEN = 0.1


def _is_shared(point: Array, rows: Rows) -> bool:
    """Whether the typical one of the rows' points has nearly all the groups."""
    pairs = np.sort(point * rows.group_count + rows.groups)
    groups = np.bincount(pairs[np.diff(pairs, prepend=-1) > 0] // rows.group_count)
    return bool(np.median(groups[groups > 0]) >= _SHARING * rows.group_count)


def _shared_map(rows: Rows, cells: Grid, most: int) -> Grid | None:
    """The points of a rectangular grid. Of more than the `most`, neighbours are pooled."""
    steps = np.round((rows.by - rows.by.min(axis=1)[:, None]) / (100 * cells.tolerance[:, None]))
    first, codes = zip(*(np.unique(axis, True, True)[1:] for axis in steps), strict=True)
    sizes = np.array(list(map(len, first)))
    if sizes.prod(dtype=float) > len(rows) or not _is_shared(
        np.asarray(np.ravel_multi_index(codes, sizes)), rows
    ):
        return None
    kept = sizes.copy()
    while kept.prod() > most:
        kept[kept.argmax()] -= 1
    breaks = []
    for values, index, count, ends in zip(rows.by, first, kept, cells.breaks, strict=True):
        after = np.arange(1, count) * len(index) // count
        middles = (values[index[after - 1]] + values[index[after]]) / 2
        breaks.append(np.concatenate([ends[:1], middles, ends[-1:]]))
    return Grid(tuple(breaks), cells.tolerance)


def shared_grid(estimates: CellEstimates, schema: Schema) -> Grid | None:
    """A place for each point, if curves share a grid that is finer than the cells."""
    if estimates.source.groups is None:
        return None
    rows, cells, histogram = estimates.source.in_memory, estimates.cells, estimates.histogram
    events = total_events(rows, estimates.options.family)
    if len(rows.by) > 1:
        points = _shared_map(rows, cells.grid, limits.PLACES)
        return points if points and events >= EVENTS_A_COLUMN * points.size else None
    if len(histogram.count) <= np.count_nonzero(estimates.rows):
        return None
    steps = np.round((rows.by[0] - histogram.low[0]) / (100 * cells.grid.tolerance[0]))
    if not _is_shared(np.unique(steps, return_inverse=True)[1], rows):
        return None
    most = min(len(histogram.count), limits.PLACES)
    if events < EVENTS_A_COLUMN * most:
        return None
    grid = line_cells(
        rows,
        cells.layout,
        histogram,
        blocks_of(schema.widths),
        most=most,
        columns=0,
        sizes=None,
        cut_tails=False,
        reference=schema.reference,
    )
    return grid if grid.size > cells.grid.size else None


def mean_places(grid: Grid, rows: Rows) -> Array:
    """(coordinates, P): where the rows of each place lie on average; NaN if it has none."""
    place = grid.locate(rows.by)
    count = np.bincount(place, minlength=grid.size)
    sums = [np.bincount(place, z, grid.size) for z in rows.by]
    return np.array(sums) / np.where(count > 0, count, np.nan)


def _negated_least_and_most(grid: Grid, rows: Rows) -> Array:
    extremes, place = np.full((2, len(rows.by), grid.size), -np.inf), grid.locate(rows.by)
    for axis, values in enumerate(rows.by):
        np.maximum.at(extremes[0, axis], place, -values)
        np.maximum.at(extremes[1, axis], place, values)
    return extremes


def extents_of(grid: Grid, source: Source) -> Array:
    """(2, coordinates, P): the least and the greatest value in each place; NaN if it has none."""
    visit = functools.partial(_negated_least_and_most, grid)
    negated_least, most = source.reduce(visit, lambda a, b: np.maximum(a, b))
    return np.where(np.isfinite(most), [-negated_least, most], np.nan)


def rows_by_place(estimates: CellEstimates, grid: Grid, without: Array | None = None) -> CellRows:
    """The rows in the places of `grid`. A likelihood of events is expanded about a fit `without`
    some tested columns, given as a mask, so that their estimates are those of a score test."""
    rows, layout, family = estimates.source, estimates.cells.layout, estimates.options.family
    if grid is estimates.cells.grid and (family.is_linear or without is None):
        return estimates.cells
    if not family.is_linear:
        null = rows = rows.in_memory
        if without is not None:
            tested = np.where(without[:, None], layout.tested_centre[:, None], rows.tested)
            null = dataclasses.replace(rows, tested=tested)
        working = working_rows(
            null, layout, grid, family, total_events(rows, family), dispersed=False
        )
        rows = dataclasses.replace(working, tested=rows.tested)
    return dataclasses.replace(estimates.cells, source=rows, grid=grid)


@dataclass(frozen=True)
class RowScores:
    """One term's least squares, row by row, in order of place."""

    index: Array  # (n,): among the model's rows
    place: Array  # (n,)
    scale: Array  # (n,): what each row was multiplied by, for its weights
    basis: Array  # (k, n): orthonormal within each place, and spanning all of its regressors
    influence: Array  # (d, n): likewise orthonormal; times the outcome, the standardised estimate
    null_residual: Array  # (n,): of the fit without the term
    to_user: Array  # (P, d, d): takes the standardised estimate to the user's columns
    aliased: Array  # (P, d, d): a contrast a of those is estimable where a @ this is 0
    #: (n,): each row's pair of a group and a place, if each pair has a level in the fit; or its
    #: group, if the groups' mean residuals are taken off afterwards.
    pairs: Array | None = None
    levelled: Array | None = None

    @property
    def within_groups(self) -> bool:
        return self.pairs is not None or self.levelled is not None

    def of_outcome(self, outcome: Array) -> RowScores:
        """The same least squares, of an `outcome` that the smooth baseline has been taken off."""
        left = outcome[self.index] * self.scale
        if self.pairs is not None:
            left = _without_group_means(left[None], self.scale, self.pairs)[0]
        fitted, of_term = (
            (self.by_place(rows * left)[self.place].T * rows).sum(axis=0)
            for rows in (self.basis, self.influence)
        )
        left = left - fitted + of_term
        if self.levelled is not None:
            left = _without_group_means(left[None], self.scale, self.levelled)[0]
        return dataclasses.replace(self, null_residual=left)

    @property
    def size(self) -> int:
        return len(self.to_user)

    def by_place(self, values: Array) -> Array:
        """(P, k): the sums of (k, n) `values`."""
        return np.column_stack([np.bincount(self.place, row, self.size) for row in values])

    @functools.cached_property
    def standardised(self) -> Array:
        """(P, d): the estimate."""
        return self.by_place(self.influence * self.null_residual)

    @functools.cached_property
    def residual(self) -> Array:
        """(n,): of the fit with the term."""
        return self.null_residual - (self.standardised[self.place].T * self.influence).sum(axis=0)


def _without_group_means(values: Array, scale: Array, group: Array) -> Array:
    """(k, n) scaled `values`, less their weighted means in each `group`."""
    size = np.maximum(np.bincount(group, scale**2), 1e-300)
    means = np.array([np.bincount(group, row * scale) / size for row in values])
    return values - means[:, group] * scale


def _paired_in_places(scores: RowScores, groups: Array) -> RowScores:
    """The same fit with a level for each group in each place, if that suits the term.

    Groups with unequal numbers of rows in each condition would otherwise add their levels' noise.
    """
    pair = UnitPlaces(scores, groups).pair
    centred = _without_group_means(scores.influence, scores.scale, pair)
    kept = np.vdot(centred, centred) / ((scores.influence**2).sum() + 1e-300)
    if not _PAIRED < kept < 1 - 1e-9:
        return scores
    basis, influence = np.zeros(scores.basis.shape), np.zeros(centred.shape)
    null_residual = _without_group_means(scores.null_residual[None], scores.scale, pair)[0]
    all_centred = _without_group_means(scores.basis, scores.scale, pair)
    to_user, aliased = np.zeros(scores.to_user.shape), scores.aliased.copy()
    bounds = np.searchsorted(scores.place, np.arange(scores.size + 1))
    for place, rows in enumerate(map(slice, bounds[:-1], bounds[1:])):
        along_term = scores.basis[:, rows] @ scores.influence[:, rows].T
        others = all_centred[:, rows] - along_term @ centred[:, rows]
        others = orthonormal_rows(others[(others**2).sum(axis=1) > 1e-10])
        left = centred[:, rows] - centred[:, rows] @ others.T @ others
        null_residual[rows] -= null_residual[rows] @ others.T @ others
        values, vectors = np.linalg.eigh(left @ left.T)
        inverse_root = (vectors * (values > 1e-8) / np.sqrt(np.maximum(values, 1e-8))) @ vectors.T
        influence[:, rows] = inverse_root @ left
        to_user[place] = scores.to_user[place] @ inverse_root
        aliased[place] += scores.to_user[place] @ (vectors * (values <= 1e-8)) @ vectors.T
        both = np.vstack([others, influence[:, rows]])
        both = (orthonormaliser(both @ both.T).T @ both)[: len(basis)]
        basis[: len(both), rows] = both
    return dataclasses.replace(
        scores,
        basis=basis,
        influence=influence,
        null_residual=null_residual,
        to_user=to_user,
        aliased=aliased,
        pairs=pair,
    )


def _without_levels(scores: RowScores, groups: Array) -> RowScores:
    """Take each group's mean null residual off its rows, for a term that varies within groups.

    That removes the noise of the groups' levels where a group has only a row or two in a place. It
    would also spread an effect over the range, were much of the term's variation between groups.
    """
    size = np.maximum(np.bincount(groups, scores.scale**2), 1e-300)
    between = sum(
        np.bincount(groups, row * scores.scale) ** 2 @ (1 / size) for row in scores.influence
    )
    if not 1e-12 < between / ((scores.influence**2).sum() + 1e-300) < _LITTLE_BETWEEN:
        return scores
    null_residual = _without_group_means(scores.null_residual[None], scores.scale, groups)[0]
    return dataclasses.replace(scores, null_residual=null_residual, levelled=groups)


def row_scores(cells: CellRows, fit: CellFit, number: int) -> RowScores:
    """The scores of the term `number`, from rows that are held in memory."""
    rows, term = cells.source.in_memory, fit.terms[number]
    blocks = cells.held or list(cell_blocks(rows, cells.layout, cells.grid))
    index = np.concatenate([block.rows for block in blocks])
    basis = np.zeros((max(map(len, fit.basis)), len(index)))
    influence, residual = np.zeros((term.score.shape[1], len(index))), np.zeros(len(index))
    start = 0
    for cell, members, _, matrix in blocks:
        here, start = slice(start, start + len(members)), start + len(members)
        basis[: len(fit.basis[cell]), here] = fit.basis[cell] @ matrix
        influence[:, here] = term.influence[cell] @ matrix
        residual[here] = fit.residual[cell] @ matrix
    place = np.repeat([block.region for block in blocks], [len(block.rows) for block in blocks])
    scores = RowScores(
        index=index,
        place=place,
        scale=np.concatenate([block.matrix[0] for block in blocks]),
        basis=basis,
        influence=influence,
        null_residual=residual + (term.score[place].T * influence).sum(axis=0),
        to_user=term.to_user,
        aliased=term.aliased,
    )
    if (groups := Units(rows).levels) is None:
        return scores
    paired = _paired_in_places(scores, groups[index])
    if paired is not scores or rows.has_one_outcome_each or not cells.layout.baseline.size:
        return paired
    return _without_levels(scores, groups[index])


class Places:
    """The terms' least squares at the points of a shared grid, or else in the cells. Free knots and
    the permutation test both read it."""

    def __init__(
        self, estimates: CellEstimates, schema: Schema, like: Places | None = None
    ) -> None:
        """`like` has the places of another outcome, which this one must share."""
        self.estimates, self._term_of = estimates, blocks_of(schema.widths).term
        self.points: Grid | None = shared_grid(estimates, schema) if like is None else like.points
        self.grid: Grid = (self.points or estimates.cells.grid) if like is None else like.grid

    def _fit(self, cells: CellRows, number: int | None) -> CellFit:
        """The terms that are adjusted for; or the term `number` beside them."""
        included = self.estimates.adjusted | (np.arange(len(self.estimates.terms)) == number)
        wanted = np.flatnonzero(included).tolist() if number is None else [number]
        return fit_cells(cells, cell_products(cells), self._term_of, included, wanted)

    @functools.cached_property
    def _cells(self) -> CellRows:
        return rows_by_place(self.estimates, self.grid)

    @functools.cached_property
    def _joint_fit(self) -> CellFit:
        return self._fit(self._cells, None)

    def scores(self, number: int) -> RowScores:
        """The term's least squares, or for events the expansion about its full fit."""
        joint = self.estimates.adjusted[number]
        return row_scores(
            self._cells, self._joint_fit if joint else self._fit(self._cells, number), number
        )

    def null_scores(self, number: int) -> RowScores:
        """The term's least squares, or for events the expansion about the fit without it."""
        if self.estimates.options.family.is_linear:
            return self.scores(number)
        cells = rows_by_place(self.estimates, self.grid, without=self._term_of == number)
        return row_scores(cells, self._fit(cells, number), number)


class UnitPlaces:
    """Sums over the rows that each unit, which is a group or a row, has in each place."""

    def __init__(self, scores: RowScores, unit: Array, count: int = 0) -> None:
        self.count, self.places = count or int(unit.max()) + 1, scores.size
        codes = scores.place * self.count + unit
        if self.count * self.places <= 4 * len(codes):  # then a table is quicker than a sort
            occurs = np.bincount(codes) > 0
            pairs, self.pair = np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[codes]
        else:
            pairs, self.pair = np.unique(codes, return_inverse=True)
        #: For each pair of a place and a unit that has rows there.
        self.place, self.unit = np.divmod(pairs, self.count)

    def sums(self, values: Array) -> Array:
        """(pairs,): of (n,) `values`."""
        return np.bincount(self.pair, values, len(self.place))

    def by_place(self, values: Array) -> Array:
        """(P,): the sums of the pairs' `values`."""
        return np.bincount(self.place, values, self.places)

    def dense(self, values: Array) -> Array:
        """The pairs' `values` as a (units, P, ...) table."""
        table = np.zeros((self.count, self.places, *values.shape[1:]))
        table[self.unit, self.place] = values
        return table


def contrast_influence(scores: RowScores, contrast: Array) -> tuple[Array, Array]:
    """Each row's influence on a contrast of the user's columns, with a sum of squares of 1 in each
    place; and the (P,) factors that take such an estimate to the user's units."""
    direction = transpose(scores.to_user) @ contrast  # (P, d)
    length = np.linalg.norm(direction, axis=1)
    direction = direction / np.maximum(length, 1e-300)[:, None]
    return (direction[scores.place].T * scores.influence).sum(axis=0), length


def parts_and_df(scores: RowScores, units: UnitPlaces, influence: Array) -> tuple[Array, Array]:
    """The units' (units, P) parts of the error of a standardised estimate in each place, and its
    (P,) degrees of freedom."""
    errors = unit_errors(
        scores.basis, influence[None], scores.residual[None], GroupSums(units.pair)
    )
    squares, overlap = (
        units.dense(each[0]).swapaxes(0, 1) for each in (errors.squares, errors.overlap)
    )
    variance = np.bincount(scores.place, influence**2, scores.size)
    df = satterthwaite(squares, overlap, variance) * (variance > 1e-12)
    return units.dense(errors.parts[0, 0]), df
