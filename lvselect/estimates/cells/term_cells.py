"""The cell estimates of every term: what ``bands()`` shows, and what free knots are fitted to."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ... import limits
from ...datatypes import Array, Rows, Schema, Source, varies_within
from ...design.coordinate.histogram import Histogram, histogram_of
from ...design.layout import Layout
from ...design.likelihood.dispersion import Dispersion
from ...design.statistics import RegionStatistics
from ...grid import Grid
from ...linalg import blocks_of
from ...regression.covariance import ROUNDING
from ...regression.families import Family
from ...regression.leverage import LEAST_DF
from ...regression.units import Units, total_events, units_with_events
from ...running import tick
from ..variance import group_parts
from ..variance.borrowing import Borrowed, borrow
from ..variance.group_parts import Parts
from ..variance.own_errors import ColumnErrors, own_errors
from ..variance.row_errors import (
    FEW_RESIDUALS,
    RowErrors,
    dispersion_between_cells,
    model_errors,
    row_errors,
)
from .adjustment import interacting, terms_to_adjust_for
from .edges import ROWS_A_COLUMN, line_cells, map_cells
from .events import as_small_rows, robust_sizes
from .least_squares import CellFit, CellRows, TermFit, cell_products, fit_sets, without_cells
from .working import working_rows

#: A cell has at least this many events for each tested column, and a knot of the smooth fit too.
EVENTS_A_COLUMN = 8
#: The share of the outcome's variance that a perfect fit may leave, through rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class CellOptions:
    family: Family
    most: int  # cells
    excluded: Array  # (terms,): those that are known not to be estimable
    robust: bool  # otherwise all rows have one variance, or the variance that their family implies
    adjusted: Array | None = None  # (terms,): those to adjust for, if that is not left to the data
    dispersion: Dispersion | None = None  # of a table of totals
    cut_tails: bool = False  # whether an end that very few groups reach gets a cell of its own
    grid: Grid | None = None  # the cells of a map, in place of the regions of a resolution


class TermCells(NamedTuple):
    """One term's estimates, with the errors of independent rows or the parts of groups.

    Crossed groups have three sets of parts: by each grouping, and by their intersections.
    """

    fit: TermFit
    #: What is printed. With groups, it is only the least variance, and their `parts` give the rest.
    printed: ColumnErrors
    errors: RowErrors | None = None
    parts: Sequence[Parts] = ()
    borrowed: Sequence[Borrowed] = ()  # for each set of parts
    between: int = 0  # the columns that are the same throughout each group, with the constant

    def without(self, dropped: Array) -> TermCells:
        """The same, with no information in the cells of the mask `dropped`."""
        printed = self.printed._replace(variance=self.printed.variance * ~dropped[:, None, None])
        return self._replace(fit=without_cells(self.fit, dropped), printed=printed)


@dataclass(frozen=True)
class CellEstimates:
    source: Source  # the rows, before any expansion of their likelihood
    options: CellOptions
    cells: CellRows
    histogram: Histogram  # of the first coordinate
    terms: list[TermCells]
    adjusted: Array  # (terms,): whether the other terms are adjusted for it
    rows: Array  # (cells,)
    centres: Array  # (coordinates, cells): the mean place of each cell's rows
    weight: float  # the sum of the rows' weights
    residual_variance: float  # of a row of weight 1
    eventless: Array  # (cells,): those with too few events to estimate anything


def _grouped(cells: CellRows, rows: Rows, fit: CellFit, term_of: Array) -> dict[int, TermCells]:
    blocks, groupings = cells.held, Units(rows).groupings
    assert blocks is not None
    levels, within = None, varies_within(rows.tested[fit.columns], groupings[0])
    between = int((~within).sum() + (~varies_within(rows.fixed, groupings[0])).sum()) + 1
    if Units(rows).levels is not None and within.any() and not rows.has_one_outcome_each:
        levels = group_parts.fit_levels(blocks, fit, groupings[0])
    out = {}
    for number, term in fit.terms.items():
        tick()
        parts = [group_parts.group_parts(blocks, fit, term, groups, levels) for groups in groupings]
        columns = rows.tested[term_of == number]
        borrowed = [borrow(cells, fit, term, columns, groups, levels) for groups in groupings]
        if levels is not None:
            moved = levels.change @ group_parts.loadings(blocks, fit, term)
            term = dataclasses.replace(term, score=term.score + moved.reshape(term.score.shape))
        dropped = np.min([grouping.df for grouping in parts], axis=0) < LEAST_DF
        term, df = without_cells(term, dropped), np.min([each.column_df for each in parts], axis=0)
        printed = ColumnErrors(term.in_columns(borrowed[0].unseen), df)
        out[number] = TermCells(
            term, printed, None, parts, borrowed, min(between, rows.group_count // 2)
        )
    return out


def _independent(
    cells: CellRows, fit: CellFit, spread: Array, options: CellOptions, floor: float
) -> tuple[dict[int, TermCells], float]:
    """The terms of independent rows, and the variance of a row of weight 1."""
    variance, df, robust = fit.residual_variance, max(float(fit.df.sum()), 1), options.robust
    if cells.of_events and not robust:
        variance, df = dataclasses.astuple(options.dispersion or Dispersion(1.0, np.inf))
    elif cells.summed and df < FEW_RESIDUALS:
        (variance, df), robust = dispersion_between_cells(fit), False
    errors = row_errors(cells, fit, spread) if robust else model_errors(cells, fit, variance, df)
    terms = list(zip(fit.terms.values(), errors, strict=True))
    printed = [ColumnErrors(term.in_columns(own.variance), own.column_df) for term, own in terms]
    printed, found = own_errors(cells, fit, printed) if robust else printed, {}
    for number, (term, own), shown in zip(fit.terms, terms, printed, strict=True):
        least = floor * np.eye(term.score.shape[1])  # rounding error is never a finding
        shown = shown._replace(variance=shown.variance + term.in_columns(least))
        found[number] = TermCells(term, shown, own._replace(variance=own.variance + least))
    return found, variance


def _smooth_layout(layout: Layout, events: float) -> Layout:
    """Step effects, and a baseline with no more knots than the events can bear."""
    baseline = layout.baseline
    if baseline.knots and not baseline.breaks:
        room = (events / EVENTS_A_COLUMN) ** (1 / len(baseline.low)) - baseline.degree
        baseline = dataclasses.replace(baseline, knots=int(np.clip(room, 2, baseline.knots)))
    return dataclasses.replace(layout, degree=0, baseline=baseline)


def _most_cells(source: Source, schema: Schema, tested: int, events: float, most: int) -> int:
    """No more cells than the memory, a joint fit with the groups' levels, or the events allow."""
    fixed = len(schema.fixed)
    affordable = limits.CROSS_PRODUCTS / 4 / (fixed + len(schema.columns) + 8) ** 2
    if source.groups is not None and varies_within(source.in_memory.tested, source.groups).any():
        affordable = min(affordable, group_parts.JOINT_COEFFICIENTS / (fixed + tested + 2))
    return max(1, int(min(most, affordable, events / (EVENTS_A_COLUMN * (tested + 1)))))


def _eventless(source: Source, layout: Layout, grid: Grid, options: CellOptions) -> Array:
    """A comparison needs an event, and its robust variance needs them in two rows or groups."""
    if options.family.is_linear or not layout.baseline.size:
        return np.zeros(grid.size, dtype=bool)
    cell = grid.locate((rows := source.in_memory).by)
    members = (np.flatnonzero(cell == number) for number in range(grid.size))
    units = np.array([units_with_events(rows, index, options.family) for index in members])
    return units < 2 if options.robust else units == 0


def cell_estimates(
    source: Source,
    layout: Layout,
    schema: Schema,
    statistics: Sequence[RegionStatistics],
    histogram: Histogram,
    options: CellOptions,
) -> CellEstimates:
    """Estimate each term in narrow cells. The regions' `statistics` say which terms may matter."""
    family, widths, fixed = options.family, np.array(schema.widths), len(schema.fixed)
    events, of_events = total_events(source, family), not family.is_linear
    groups = source.group_count
    if of_events and not options.robust:
        source = as_small_rows(source.in_memory, family, histogram, options.dispersion is not None)
        counted = histogram_of(source, 0, layout.baseline.low[0], layout.baseline.high[0])
        histogram = dataclasses.replace(counted, circle=histogram.circle)
        if not schema.tests_the_mean:
            centre = np.average(source.tested, axis=1, weights=source.observations())
            layout = dataclasses.replace(layout, tested_centre=centre)

    # 1. The terms to adjust for, and cells that have room for them.
    units = min(histogram.count.sum() / min(options.most, len(histogram.count)), groups or np.inf)
    if (adjusted := options.adjusted) is None:
        adjusted = terms_to_adjust_for(statistics, units / ROWS_A_COLUMN - fixed - 1, groups > 0)
        adjusted = adjusted | interacting(schema)
    tested, sizes = int(widths[adjusted].sum() + widths[~adjusted].max(initial=0)), None
    if len(schema.coordinates) > 1:
        grid = options.grid or map_cells(
            layout, [stats.rows for stats in statistics], fixed + tested
        )
    else:
        if of_events and options.robust and not groups:
            sizes = robust_sizes(source.in_memory, family, histogram, fixed + tested)
        grid = line_cells(
            source,
            layout,
            histogram,
            blocks_of(schema.widths),
            most=_most_cells(source, schema, tested, events, options.most),
            columns=fixed + tested,
            sizes=sizes,
            cut_tails=options.cut_tails,
            reference=schema.reference,
        )

    # 2. The cross-products of each cell, on the scale of least squares.
    layout, eventless = _smooth_layout(layout, events), _eventless(source, layout, grid, options)
    linear, summed = source, sizes is not None or (of_events and not options.robust)
    if of_events:
        linear = working_rows(source.in_memory, layout, grid, family, events, dispersed=not summed)
    cells = CellRows(linear, layout, grid, schema.weights is not None, of_events, summed)
    products = cell_products(cells)
    weights = np.array([gram[0, 0] for gram in products.grams])
    squares = np.sum([gram.diagonal()[-1 - widths.sum() : -1] for gram in products.grams], axis=0)
    spread = np.sqrt(np.maximum(squares / weights.sum(), 1e-300))

    mean_square = sum(gram[-1, -1] for gram in products.grams) / weights.sum()
    floor = 0.0 if of_events else ROUNDING * mean_square

    # 3. The kept terms together, and each of the others beside them.
    term_of, variances = blocks_of(schema.widths).term, []
    terms: dict[int, TermCells] = {}
    for fit in fit_sets(cells, products, term_of, adjusted):
        if groups:
            fitted = _grouped(cells, source.in_memory, fit, term_of)
            variance = fit.residual_variance
        else:
            fitted, variance = _independent(cells, fit, spread, options, floor)
        terms |= fitted
        variances.append(variance)

    places = np.array([gram[0, 1 : 1 + len(grid.shape)] for gram in products.grams]).T
    low, high = grid.corners
    total = float(weights.sum())
    return CellEstimates(
        source=source,
        options=options,
        cells=cells,
        histogram=histogram,
        terms=[
            term.without(eventless | options.excluded[number])
            for number, term in sorted(terms.items())
        ],
        adjusted=adjusted,
        rows=products.units,
        centres=grid.centres + places / np.maximum(weights, 1e-300) * (high - low) / 2,
        weight=total,
        residual_variance=max(variances[0], _ROUNDING * mean_square),
        eventless=eventless,
    )
