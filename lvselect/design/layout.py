"""The layout of a model: its resolutions, its baseline, and the centres of its columns."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..datatypes import Array, Coordinate, Reference, Rows, Schema, Source
from ..errors import DataError, FormulaError, counted
from ..formula.basis_options import BasisOptions, check_options
from ..grid import Grid, refine
from ..regression.families import Family
from ..regression.units import total_events
from .baseline import Baseline, default_knots
from .coordinate.circle import goes_round
from .coordinate.histogram import Histogram, histogram_of
from .coordinate.visits import visits_of

#: No natural logarithm of measured values is larger than the first, or has a larger standard
#: deviation than the second, which is a factor of 33.
_LARGEST_LOG, _WIDEST_LOG = 50, 3.5


#: A baseline has a mean for each value of up to so many, and for events if each has so many.
_MOST_MEANS, _EVENTS_A_MEAN = 512, 8


@dataclass(frozen=True)
class Layout:
    """All that is needed to turn rows into design columns."""

    grids: tuple[Grid, ...]
    baseline: Baseline
    degree: int
    cut: bool
    rows: int  # the observations, where a row stands for several
    # Columns are centred before any product is taken, which keeps the products accurate.
    outcome_centre: float
    tested_centre: Array
    fixed_centre: Array
    mean_weight: float
    unlogged: bool = False  # whether the outcome is plainly no natural logarithm

    @property
    def powers(self) -> int:
        """The number of coefficients of one column in one region."""
        return (self.degree + 1) ** len(self.baseline.low)

    @property
    def coarsest(self) -> Grid:
        return min(self.grids, key=lambda grid: grid.size)

    @functools.cached_property
    def tiles(self) -> Grid:
        """The parts between the knots of all resolutions, on which the posterior is given."""
        return refine(self.grids)


class _Extent(NamedTuple):
    rows: float
    sums: Array  # of the outcome, the weights, the coordinates, the tested and the fixed columns
    least: Array  # of the first three
    most: Array
    squares: float  # of the outcome
    whole: bool  # whether the outcome's first values are whole numbers

    @property
    def unlogged(self) -> bool:
        variance = self.squares / self.rows - (self.sums[0] / self.rows) ** 2
        largest = max(-self.least[0], self.most[0])
        return bool(self.whole or largest > _LARGEST_LOG or variance > _WIDEST_LOG**2)


def _extent(rows: Rows) -> _Extent:
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    parts = [rows.outcome[None], weights[None], rows.by, rows.tested, rows.fixed]
    counts = rows.observations()
    return _Extent(
        rows=len(rows) if counts is None else counts.sum(),
        sums=np.concatenate(
            [part.sum(axis=1) if counts is None else part @ counts for part in parts]
        ),
        least=np.concatenate([part.min(axis=1) for part in parts[:3]]),
        most=np.concatenate([part.max(axis=1) for part in parts[:3]]),
        squares=float(rows.outcome @ (rows.outcome if counts is None else rows.outcome * counts)),
        whole=not (rows.outcome[:500] % 1).any(),
    )


def _join_extents(a: _Extent, b: _Extent) -> _Extent:
    return _Extent(
        rows=a.rows + b.rows,
        sums=a.sums + b.sums,
        least=np.minimum(a.least, b.least),
        most=np.maximum(a.most, b.most),
        squares=a.squares + b.squares,
        whole=a.whole and b.whole,
    )


def _check_breaks(grid: Grid, low: Array, high: Array, coordinates: tuple[Coordinate, ...]) -> None:
    covered = np.all(grid.covers(np.column_stack([low, high])), axis=1)
    for axis, (coordinate, breaks) in enumerate(zip(coordinates, grid.breaks, strict=True)):
        span = high[axis] - low[axis]
        if not covered[axis]:
            ends = [coordinate.show(v, span) for v in (*breaks[[0, -1]], low[axis], high[axis])]
            raise FormulaError(
                f"breaks= runs from {ends[0]} to {ends[1]}, but {coordinate.name!r} runs from "
                f"{ends[2]} to {ends[3]}. Include both ends in the breaks, or drop those rows."
            )
        if np.diff(breaks).min() <= 10 * grid.tolerance[axis]:
            raise FormulaError(
                f"The knots or breaks of {coordinate.name!r} are as close as its rounding error. "
                "Use fewer, or store the coordinate with more digits."
            )


def _breaks_by_value(histogram: Histogram, finest: Grid) -> Array | None:
    """Breaks that give each value its own region, if the values are few and `finest` does not.

    They are few if that takes no more regions than `finest` has; or up to twice as many, if they
    are so uneven that it puts more than three in one region.
    """
    if (values := histogram.values) is None or len(values) > 2 * finest.size:
        return None
    together = np.bincount(finest.locate(values[None])).max()
    if together > (1 if len(values) <= finest.size else 3):
        return histogram.edges(np.arange(len(values)))
    return None


def _with_knot_at(breaks: Array, place: float) -> Array:
    """The knots, with the nearest inner one moved to `place`, if that is inside the range."""
    if len(breaks) < 3 or not breaks[0] < place < breaks[-1]:
        return breaks
    moved = breaks.copy()
    moved[1 + abs(breaks[1:-1] - place).argmin()] = place
    return moved


def _place_knots(
    options: BasisOptions,
    histograms: list[Histogram],
    tolerance: Array,
    reference: Reference | None,
) -> tuple[Grid, ...]:
    def spaced(histogram: Histogram, count: int) -> Array:
        even = np.linspace(*histogram.ends, count)
        breaks = histogram.quantiles(count) if options.spacing == "quantile" else even
        # An effect begins after its reference, so no region should reach across that.
        return breaks if reference is None else _with_knot_at(breaks, reference.edges[1])

    breaks = options.breaks or [[spaced(h, count) for h in histograms] for count in options.knots]
    circular = histograms[0].circle is not None
    grids = [Grid(tuple(positions), tolerance, circular) for positions in breaks]
    if options.default_knots and len(histograms) == 1 and not options.degree:
        if (breaks_by_value := _breaks_by_value(histograms[0], grids[-1])) is not None:
            grids[-1] = Grid((breaks_by_value,), tolerance, circular)
    return tuple(grids)


def mean_at_each_value(layout: Layout, histogram: Histogram) -> Layout | None:
    """The layout whose baseline joins a free mean at each value of the coordinate, if its values
    repeat enough for that."""
    baseline, values = layout.baseline, visits_of(histogram, _MOST_MEANS)
    if values is None or len(baseline.low) > 1 or not baseline.size:
        return None
    # A circle's ends lie between two values, so there each value has a step.
    breaks, degree = (
        (histogram.edges(np.arange(len(values))), 0) if baseline.periodic else (values, 1)
    )
    baseline = dataclasses.replace(baseline, knots=len(breaks), degree=degree, breaks=(breaks,))
    return dataclasses.replace(layout, baseline=baseline)


def _misses_visits(layout: Layout, histogram: Histogram, source: Source, family: Family) -> bool:
    """Whether the default spline cannot pass through the visits' means. What it missed would count
    as noise, and hide the effects."""
    baseline, visits = layout.baseline, visits_of(histogram)
    if visits is None or len(baseline.low) > 1 or baseline.degree != 3 or not baseline.size:
        return False
    if total_events(source, family) < _EVENTS_A_MEAN * len(visits):
        return False
    at_visits = baseline.joined.T @ baseline.values(visits[None])
    return bool(np.linalg.matrix_rank(at_visits, 1e-6) < len(visits))


def make_layout(
    source: Source, schema: Schema, options: BasisOptions, family: Family
) -> tuple[Layout, list[Histogram]]:
    """Place the knots on the data's range, and check that the model is of a feasible size."""
    extent = source.reduce(_extent, _join_extents)
    count, sums, least, most = extent[:4]
    rows, dimensions = int(count), len(schema.coordinates)
    low, high = least[2:], most[2:]
    epsilon = np.array([coordinate.epsilon for coordinate in schema.coordinates])
    rounding = 4 * epsilon * np.maximum(abs(low), abs(high))
    for coordinate, first, span, error in zip(
        schema.coordinates, low, high - low, rounding, strict=True
    ):
        if span <= error:
            raise DataError(
                f"The coordinate {coordinate.name!r} is constant: {coordinate.show(first, 1)} in "
                f"{counted(rows, 'row')}. It must vary."
            )
    if least[0] == most[0] and schema.outcome:
        raise DataError(
            f"The outcome {schema.outcome!r} is constant: one value in {counted(rows, 'row')}."
        )
    tolerance = 1e-10 * (high - low) + rounding
    histograms = [histogram_of(source, axis, low[axis], high[axis]) for axis in range(dimensions)]
    circle = schema.coordinates[0]
    if periodic := bool(circle.period) and goes_round(histograms[0], circle.period):
        ends = circle.seam, circle.seam + circle.period
        low, high = np.c_[list(ends)]
        histograms = [dataclasses.replace(histograms[0], circle=ends)]
    grids = _place_knots(options, histograms, tolerance, schema.reference)
    for grid in grids:
        _check_breaks(grid, low, high, schema.coordinates)
    # Rows with an exposure may be the sums of many, and their events say how many.
    units = max(rows, round(sums[0])) if family.has_exposure and schema.offset else rows
    knots = options.baseline_knots or default_knots(units, dimensions, options.baseline_degree)
    uneven = tuple(
        histogram.quantiles(knots) for histogram in histograms if options.spacing == "quantile"
    )
    means = sums / rows
    if schema.tests_the_mean:  # there is no baseline, and so nothing to take up a centre
        if options.baseline_knots is not None:
            raise FormulaError("local(1, ...) tests the mean itself, so it takes no baseline().")
        knots, uneven, means[[0, 2 + dimensions]] = 0, (), 0.0
    tested, fixed = np.split(means[2 + dimensions :], [len(schema.columns)])
    layout = Layout(
        grids=grids,
        baseline=Baseline(low, high, tolerance, knots, options.baseline_degree, uneven, periodic),
        degree=options.degree,
        cut=options.cut,
        rows=rows,
        outcome_centre=float(means[0]) if family.is_linear else 0.0,
        tested_centre=tested,
        fixed_centre=fixed,
        mean_weight=float(means[1]),
        unlogged=extent.unlogged,
    )
    if options.baseline_knots is None and _misses_visits(layout, histograms[0], source, family):
        layout = mean_at_each_value(layout, histograms[0]) or layout
    check_size(layout)
    return layout, histograms


_SMALLER = "Use fewer knots, resolutions, terms or levels, or a lower degree."


def check_size_early(
    basis: dict[str, Any], coordinates: tuple[Coordinate, ...], tested: int, fixed: int
) -> None:
    """Refuse, before the columns are built, a model whose columns alone are past the limit."""
    options = check_options(coordinates, **basis)
    regions = sum((knots - 1) ** len(coordinates) for knots in options.knots)
    regions += sum(math.prod(len(axis) - 1 for axis in breaks) for breaks in options.breaks)
    width = tested * (options.degree + 1) ** len(coordinates) + fixed + 1
    what = "cross-products over all regions"
    limits.check(regions * width**2, limits.CROSS_PRODUCTS, what, _SMALLER)


def check_size(layout: Layout) -> None:
    limits.check(layout.tiles.size, limits.TILES, "cells between all the knots", _SMALLER)
    tested = len(layout.tested_centre)
    width = tested * layout.powers + len(layout.fixed_centre) + 1
    products = float(layout.tiles.size * layout.powers * (tested + layout.powers))
    for grid in layout.grids:
        start, stop = layout.baseline.reach(grid)
        products += float(((np.prod(stop - start, axis=1) + width) ** 2.0).sum())
        if not layout.cut:
            splines = float(np.prod(np.add(grid.shape, layout.degree)))
            limits.check(splines * tested, limits.UNCUT_COLUMNS, "columns for cut=False", _SMALLER)
            products += splines * grid.size * layout.powers
    limits.check(products, limits.CROSS_PRODUCTS, "cross-products over all regions", _SMALLER)
