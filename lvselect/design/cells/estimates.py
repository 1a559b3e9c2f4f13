"""The cell estimates of every term: what ``bands()`` shows, and what free knots are fitted to."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ... import limits
from ...datatypes import Array, Rows, Schema, Source
from ..histogram import Histogram
from ..layout import Layout
from ..linalg import blocks_of
from ..rowwise.families import count_events, statsmodels_family
from ..statistics import RegionStatistics
from . import group_parts
from .adjustment import terms_to_adjust_for
from .group_parts import Parts
from .partition import ROWS_A_COLUMN, line_cells, map_cells
from .regression import CellFit, CellRows, TermFit, cell_products, fit_cells, without_cells
from .row_errors import RowErrors, row_errors
from .working import working_rows

#: With fewer degrees of freedom, a cell's estimate rests on one group and has no standard error.
LEAST_DF = 0.75
#: A cell has at least this many events for each tested column, and a knot of the smooth fit too.
_EVENTS_A_COLUMN = 8
#: The share of the outcome's variance that a perfect fit may leave, through rounding.
_ROUNDING = 1e-12


class TermCells(NamedTuple):
    """One term's estimates, with the errors of independent rows or the parts of groups.

    Crossed groups have three sets of parts: by each grouping, and by their intersections.
    """

    fit: TermFit
    errors: RowErrors | None
    parts: list[Parts]
    between: int = 0  # the columns that are the same throughout each group, with the constant


@dataclass(frozen=True)
class CellEstimates:
    cells: CellRows
    terms: list[TermCells]
    adjusted: Array  # (terms,): whether the other terms are adjusted for it
    rows: Array  # (cells,)
    centres: Array  # (coordinates, cells): the mean place of each cell's rows
    weight: float  # the sum of the rows' weights
    residual_variance: float  # of a row of weight 1


def _grouped(cells: CellRows, rows: Rows, fit: CellFit) -> dict[int, TermCells]:
    blocks, ways = cells.held, rows.groupings()
    assert blocks is not None
    levels, within = None, group_parts.varies_within(rows.tested[fit.columns], ways[0])
    between = int((~within).sum() + (~group_parts.varies_within(rows.fixed, ways[0])).sum()) + 1
    if len(ways) == 1 and within.any():
        levels = group_parts.fit_levels(blocks, fit, ways[0])
    out = {}
    for number, term in fit.terms.items():
        parts = [group_parts.group_parts(blocks, fit, term, groups, levels) for groups in ways]
        if levels is not None:
            moved = levels.change @ group_parts.loadings(blocks, fit, term)
            term = term._replace(score=term.score + moved.reshape(term.score.shape))
        dropped = np.min([own.df for own in parts], axis=0) < LEAST_DF
        out[number] = TermCells(
            without_cells(term, dropped), None, parts, min(between, rows.group_count // 2)
        )
    return out


def _events(source: Source, family: str) -> float:
    if family == "gaussian" or not isinstance(source, Rows):
        return np.inf
    return count_events(statsmodels_family(family), source.outcome, source.observations())


def _smooth_layout(layout: Layout, events: float) -> Layout:
    """Step effects, and a baseline with no more knots than the events can bear."""
    baseline = layout.baseline
    if baseline.knots and not baseline.breaks:
        room = (events / _EVENTS_A_COLUMN) ** (1 / len(baseline.low)) - baseline.degree
        baseline = dataclasses.replace(baseline, knots=int(np.clip(room, 2, baseline.knots)))
    return dataclasses.replace(layout, degree=0, baseline=baseline)


def cell_estimates(
    source: Source,
    layout: Layout,
    schema: Schema,
    family: str,
    statistics: Sequence[RegionStatistics],
    histogram: Histogram,
    most: int,
    excluded: Array,
    constant_variance: bool = False,
    *,
    cut_tails: bool = False,
) -> CellEstimates:
    """Estimate each term in at most `most` cells. `statistics` say which terms may matter, and
    the terms in the mask `excluded` are known not to be estimable. With `cut_tails`, an end of
    the range that very few groups reach gets a cell of its own."""
    widths, fixed, events = np.array(schema.widths), len(schema.fixed), _events(source, family)
    groups = source.group_count if isinstance(source, Rows) else 0

    # 1. The terms to adjust for, and cells that have room for them.
    units = min(histogram.count.sum() / min(most, len(histogram.count)), groups or np.inf)
    adjusted = terms_to_adjust_for(statistics, units / ROWS_A_COLUMN - fixed - 1, groups > 0)
    tested = int(widths[adjusted].sum() + widths[~adjusted].max(initial=0))
    if len(schema.coordinates) > 1:
        grid = map_cells(layout, [stats.rows for stats in statistics], fixed + tested)
    else:
        affordable = limits.CROSS_PRODUCTS / 4 / (fixed + widths.sum() + 8) ** 2
        if isinstance(source, Rows) and source.groups is not None:
            within = group_parts.varies_within(source.tested, source.groups).any()
            joint = group_parts.JOINT_COEFFICIENTS / (fixed + tested + 2) if within else np.inf
            affordable = min(affordable, joint)
        most = max(1, int(min(most, affordable, events / (_EVENTS_A_COLUMN * (tested + 1)))))
        tolerance = layout.baseline.tolerance
        grid = line_cells(source, histogram, tolerance, most, fixed + tested, cut_tails)

    # 2. The cross-products of each cell, on the scale of least squares.
    layout = _smooth_layout(layout, events)
    if isinstance(source, Rows) and family != "gaussian":
        source = working_rows(source, layout, grid, family, events)
    cells = CellRows(source, layout, grid)
    products = cell_products(cells)
    weights = np.array([gram[0, 0] for gram in products.grams])
    squares = np.sum([gram.diagonal()[-1 - widths.sum() : -1] for gram in products.grams], axis=0)
    spread = np.sqrt(np.maximum(squares / weights.sum(), 1e-300))

    # 3. The kept terms together, and each of the others beside them.
    term_of, numbers = blocks_of(schema.widths).term, np.arange(len(widths))
    sets = [(adjusted, numbers[adjusted])] if adjusted.any() else []
    sets += [(adjusted | (numbers == j), numbers[[j]]) for j in numbers[~adjusted]]
    terms: dict[int, TermCells] = {}
    variances = []
    for included, wanted in sets:
        fit = fit_cells(cells, products, term_of, included, wanted.tolist())
        variances.append(fit.rss.sum() / max(fit.df.sum(), 1))
        if isinstance(source, Rows) and groups:
            terms |= _grouped(cells, source, fit)
        else:
            errors = row_errors(cells, fit, spread, constant_variance)
            terms |= {j: TermCells(own, errors[j], []) for j, own in fit.terms.items()}

    places = np.array([gram[0, 1 : 1 + len(grid.shape)] for gram in products.grams]).T
    low, high = grid.corners
    centres = grid.centres + places / np.maximum(weights, 1e-300) * (high - low) / 2
    for number in map(int, np.flatnonzero(excluded)):
        nothing = without_cells(terms[number].fit, np.ones(grid.size, dtype=bool))
        terms[number] = terms[number]._replace(fit=nothing)
    ordered = [terms[number] for number in range(len(widths))]
    total = float(weights.sum())
    variance = max(variances[0], _ROUNDING * sum(gram[-1, -1] for gram in products.grams) / total)
    return CellEstimates(cells, ordered, adjusted, products.units, centres, total, variance)
