"""The plain estimates in the user's columns, with pointwise and simultaneous intervals."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..datatypes import Array, Rows
from ..design.coordinate.histogram import Histogram
from ..design.coordinate.visits import visits_of
from ..grid import Grid, refine, runs_of
from ..linalg import transpose
from ..regression.covariance import two_way
from ..regression.leverage import LEAST_DF
from .cells.term_cells import CellEstimates, TermCells
from .variance.group_parts import in_order

#: Random changes of sign. They give a 5% level to within a tenth of itself.
FLIPS = 2000
#: More groups than this are flipped in bundles, whose sums are as good as Normal.
_MOST_FLIPPED = 400
#: A column is estimable when less than this share of it lies in directions that do not vary.
_ALIASED_SHARE = 1e-6
#: A run of cells without variation is a real absence when chance would give it this rarely.
_BY_CHANCE = 0.02
#: Between uneven values, a space this share of the range is too wide for an end to be put in it.
_WIDE_SPACE = 0.08
#: A single value between two such spaces keeps this many of its tolerances either side of it.
_LONE_VALUE = 100


class Mean(NamedTuple):
    """A column's mean estimate over some cells."""

    estimate: float
    se: float
    df: float

    def margin(self, alpha: float) -> float:
        return float(special.stdtrit(self.df, 1 - alpha / 2) * self.se)

    @property
    def p_value(self) -> float:
        return float(2 * special.stdtr(self.df, -abs(self.estimate) / self.se))

    def interval(self, alpha: float) -> tuple[float, float, float]:
        """The estimate and its limits."""
        return self.estimate, self.estimate - self.margin(alpha), self.estimate + self.margin(alpha)

    def differs(self, alpha: float) -> bool:
        """Whether it differs from zero at the level `alpha`."""
        return abs(self.estimate) > self.margin(alpha)


UNKNOWN = Mean(np.nan, np.nan, np.nan)


@dataclass(frozen=True)
class Bands:
    """C cells and q columns. What is not estimable is NaN."""

    grid: Grid
    rows: Array  # (C,)
    estimate: Array  # (C, q)
    se: Array  # (C, q)
    df: Array  # (C, q)
    information: Array  # (C, q): the weight that a plain regression would give each cell
    covariance: Array | None  # (q, C, C) with groups; otherwise the cells are independent
    #: (q, FLIPS) with groups: the least p-value over cells, in each flip. Until a simultaneous band
    #: is wanted, it is the function that draws them.
    least_tails: Array | Callable[[], Array] | None
    aliased: list[Array]  # for each term, (C, d, d): a contrast a is estimable where a @ this is 0
    varying: Array  # (C, q, 2): on a line, the part of each cell in which the column varies
    adjusted: Array  # (terms,): whether the other terms' estimates are adjusted for it
    #: Whether independent rows have each cell's own errors. Before format 6 those were smoothed.
    has_own_errors: bool = True

    @functools.cached_property
    def drawn_tails(self) -> Array | None:
        return self.least_tails() if callable(self.least_tails) else self.least_tails

    def margins(self, alpha: float) -> tuple[Array, Array]:
        """Half the width of the pointwise interval, and of the simultaneous one.

        The second is a pointwise interval at the level that the least p-value over a column's
        cells passes with probability alpha. For independent cells, flipping the signs of the rows'
        parts gives Sidak's level, which is used as it is.
        """
        if self.drawn_tails is None:
            cells = np.maximum(np.isfinite(self.se).sum(axis=0), 1)
            level = -np.expm1(np.log1p(-alpha) / cells)
        else:
            level = np.minimum(np.quantile(self.drawn_tails, alpha, axis=1), alpha)
        df = np.where(np.isfinite(self.se), self.df, 1)
        pointwise, simultaneous = (
            -special.stdtrit(df, tail / 2) * self.se for tail in (alpha, level)
        )
        return pointwise, simultaneous

    def excludes_zero(self, alpha: float) -> Array:
        """(C, q): the sign of the estimate where the simultaneous band excludes zero; else 0."""
        return np.where(abs(self.estimate) > self.margins(alpha)[1], np.sign(self.estimate), 0)

    def mean(self, column: int, shares: Array) -> Mean | None:
        """Over a (C,) share of each cell, weighted as in a regression; None without estimates."""
        used = (shares > 0) & np.isfinite(self.se[:, column])
        if not used.any():
            return None
        weights, df = (shares * self.information[:, column])[used], self.df[used, column]
        weights /= weights.sum()
        estimate = float(weights @ self.estimate[used, column])
        if self.covariance is None:
            variance = (weights**2) @ self.se[used, column] ** 2
        else:
            variance = weights @ self.covariance[column][np.ix_(used, used)] @ weights
        return Mean(estimate, float(np.sqrt(max(variance, 0))), float(weights @ df))

    def row_variance(self, grid: Grid, values: Array | None) -> tuple[Array, Array]:
        """For independent rows, in each region of `grid` and for each column: the variance that a
        row would need for the model to give the cells' errors; and its degrees of freedom. The rows
        lie at the `values`, if those are known."""
        pieces = refine([self.grid, grid])
        points, sizes = pieces.centres, pieces.volumes
        if values is not None:
            points, sizes = values[None], np.ones(len(values))
        cell, variance = self.grid.locate(points), np.nan_to_num(self.se**2 * self.information)
        shares = sizes / np.bincount(cell, sizes)[cell]
        in_region = sparse.csr_array(
            (shares, (grid.locate(points), cell)), (grid.size, self.grid.size)
        )
        total = np.maximum(in_region @ self.information, 1e-150)
        noise = in_region.power(2) @ (self.information**2 / np.maximum(self.df, LEAST_DF))
        return in_region @ (self.information * variance) / total, total**2 / np.maximum(
            noise, 1e-300
        )

    def support(self, estimable: Array) -> Array:
        """`supported_cells` on a line; every cell of a map."""
        return supported_cells(estimable, self.rows > 0) | (len(self.grid.shape) > 1)


def supported_cells(estimable: Array, occupied: Array) -> Array:
    """(C,): the cells that are not part of a real absence of variation.

    A rare level misses some cells by chance. A run of cells that are not `estimable` is real if it
    is at an end of the range, holds a cell that is not `occupied`, or is too long for chance.
    """
    supported = np.ones(len(estimable), dtype=bool)
    if not estimable.any():
        return occupied.copy()
    for start, stop in runs_of(~estimable):
        others = occupied.sum() - occupied[start:stop].sum()
        miss = (others - estimable.sum() + 0.5) / (others + 1)
        at_end = start == 0 or stop == len(estimable) or not occupied[start:stop].all()
        supported[start:stop] = not at_end and miss ** (stop - start) > _BY_CHANCE
    return supported


def can_estimate(aliased: Array, contrasts: Array) -> Array:
    """(C, k): whether each of the (k, d) `contrasts` can be estimated in each cell."""
    lost = ((contrasts @ aliased) ** 2).sum(axis=2)
    return (
        lost <= _ALIASED_SHARE * (contrasts**2).sum(axis=1) * (aliased**2).sum(axis=(1, 2))[:, None]
    )


def _least_tails(parts: Array) -> Array:
    """The least p-value over the cells, for each flip of the signs of the (G, C) `parts`.

    Each flip is studentised anew, as in a one-sample t test of the flipped parts. Without that,
    the band is too narrow for few groups (Telschow and Schwartzman, 2022). Where one group
    outweighs the others no flip can reach a small p-value, so Normal multipliers set a bound.
    """
    size = np.linalg.norm(parts, axis=0)
    parts = (
        in_order(parts[:, size > 0] / size[size > 0], _MOST_FLIPPED) if size.any() else parts[:0]
    )
    if len(parts) < 2:
        return np.zeros(FLIPS)
    rng, parts = np.random.default_rng(0), parts / np.linalg.norm(parts, axis=0)
    squares = (rng.choice([-1.0, 1.0], (FLIPS, len(parts))) @ parts) ** 2
    normal = abs(rng.standard_normal((FLIPS, len(parts))) @ parts).max(axis=1)
    groups = np.maximum((abs(parts) > 1e-12).sum(axis=0), 2)
    tails = np.ones(FLIPS)
    for count in np.unique(groups):
        largest = squares[:, groups == count].max(axis=1)
        t = np.sqrt(largest * (count - 1) / np.maximum(count - largest, 1e-9))
        tails = np.minimum(tails, 2 * special.stdtr(count - 1, -t))
    return np.minimum(np.sort(tails), np.sort(2 * special.ndtr(-normal)))


def _flip_columns(to_flip: list[list[Array]]) -> Array:
    """The flips' least p-values. Of crossed groupings, the one that gives the wider band counts."""
    return np.array(
        [np.min(list(map(_least_tails, by_grouping)), axis=0) for by_grouping in to_flip]
    )


class _Columns(NamedTuple):
    """One term's part of `Bands`."""

    estimate: Array
    se: Array
    df: Array
    information: Array
    covariance: Array | None
    to_flip: list[list[Array]]  # for each column and each grouping, its (G, cells) parts
    aliased: Array


def _in_columns(term: TermCells) -> _Columns:
    fit, df, covariance, to_flip = term.fit, term.printed.df, None, []
    estimable = can_estimate(fit.aliased, np.eye(df.shape[1]))
    variance = np.einsum("cii->ci", term.printed.variance)
    if term.parts:
        by_column = [each.by_column.transpose(2, 0, 1) for each in term.parts]  # each (d, G, C)
        groupings = [transpose(parts) @ parts for parts in by_column]
        covariance = groupings[0] if len(groupings) == 1 else two_way(*groupings)
        lacking = np.maximum(variance.T - np.einsum("dcc->dc", covariance), 0)
        covariance = covariance + lacking[:, :, None] * np.eye(len(variance))
        variance = np.einsum("dcc->cd", covariance)
        estimable &= df >= LEAST_DF
        to_flip = [
            [parts[column][:, live] for parts in by_column[:2]]
            for column, live in enumerate(estimable.T)
        ]
    information = estimable / np.maximum((fit.to_user**2).sum(axis=2), 1e-300)
    # Where all curves are equal, both the estimate and its error are rounding.
    se = np.sqrt(
        np.maximum(variance, 1e-16 * (variance * information).mean() / (information + 1e-300))
    )
    estimate, se = np.where(estimable, [fit.estimate, se], np.nan)
    return _Columns(estimate, se, df, information, covariance, to_flip, fit.aliased)


def _varying_parts(estimates: CellEstimates, columns: Array) -> Array:
    """(C, columns, 2): where in each cell a column has been both above and below its mean."""
    layout, grid = estimates.cells.layout, estimates.cells.grid

    def extremes(rows: Rows) -> Array:
        out, cell = np.full((2, 2, len(columns), grid.size), -np.inf), grid.locate(rows.by)
        for number, column in enumerate(columns):
            above = (rows.tested[column] > layout.tested_centre[column]).astype(int)
            np.maximum.at(out[0, :, number], (above, cell), -rows.by[0])
            np.maximum.at(out[1, :, number], (above, cell), rows.by[0])
        return out

    negated_first, last = estimates.cells.source.reduce(
        extremes, lambda a, b: np.maximum(a, b)
    ).min(axis=1)
    return np.stack([-negated_first.T, last.T], axis=2)


def _data_ends(grid: Grid, histogram: Histogram) -> Array:
    """(C, 2): each cell's ends, moved in to its values where a gap or a wide space lies beyond."""
    ends = np.column_stack([grid.corners[0][0], grid.corners[1][0]])
    if len(grid.shape) > 1:
        return ends
    cell, spaces, span = grid.locate(histogram.low[None]), histogram.spaces, np.ptp(ends)
    wide = (spaces > _WIDE_SPACE * span) & (spaces > 1.5 * spaces.min())
    moved = ends.copy()
    for space in np.flatnonzero((np.diff(cell) > 1) | (wide & (np.diff(cell) == 1))):
        moved[cell[space], 1] = histogram.high[space]
        moved[cell[space + 1], 0] = histogram.low[space + 1]
    margin = _LONE_VALUE * grid.tolerance[0]
    widened = np.clip(moved + [-margin, margin], ends[:, :1], ends[:, 1:])
    return np.where(np.diff(moved) < margin, widened, moved)


def _stacked(arrays: Iterable[Array | None]) -> Array | None:
    present = [array for array in arrays if array is not None]
    return np.concatenate(present) if present else None


def make_bands(estimates: CellEstimates) -> Bands:
    grid, terms = estimates.cells.grid, [_in_columns(term) for term in estimates.terms]
    estimate, se, df, information = map(np.hstack, zip(*(term[:4] for term in terms), strict=True))
    whole = _data_ends(grid, estimates.histogram)
    varying = np.repeat(whole[:, None], estimate.shape[1], axis=1)
    to_flip = [column for term in terms for column in term.to_flip]
    bands = Bands(
        grid=grid,
        rows=estimates.rows,
        estimate=estimate,
        se=se,
        df=df,
        information=information,
        covariance=_stacked(term.covariance for term in terms),
        least_tails=functools.partial(_flip_columns, to_flip) if to_flip else None,
        aliased=[term.aliased for term in terms],
        varying=varying,
        adjusted=estimates.adjusted,
    )
    # Beside a real absence, the variation ends at the last row that shows it.
    absent = ~np.column_stack([bands.support(estimable) for estimable in np.isfinite(estimate).T])
    absent &= estimates.rows[:, None] > 0
    if len(columns := np.flatnonzero(absent.any(axis=0))):
        exact = _varying_parts(estimates, columns)
        padded = np.pad(absent[:, columns], [(1, 1), (0, 0)])
        beside = np.stack([padded[:-2], padded[2:]], axis=2) & np.isfinite(exact)
        if visits_of(estimates.histogram) is None:  # then a single value keeps its cell
            beside &= exact[..., :1] < exact[..., 1:]
        moved = np.where(beside, exact, varying[:, columns])
        has_width = np.diff(moved) > 2 * _LONE_VALUE * grid.tolerance[0]
        varying[:, columns] = np.where(has_width, moved, varying[:, columns])
    return bands
