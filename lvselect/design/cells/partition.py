"""Cut one coordinate into cells that each have enough rows, or enough groups."""

from __future__ import annotations

import numpy as np

from ...datatypes import Array, Rows, Source
from ..grid import Grid
from ..histogram import Histogram
from ..layout import Layout

#: Rows for each column that a cell adjusts for, so that adjusting uses about a sixth of them.
ROWS_A_COLUMN = 6
#: Groups that a cell wants beside its columns, and the fewest that it settles for.
_ENOUGH_GROUPS = 28
_FEWEST_GROUPS = 6
#: A cell also has enough once it holds this share of the groups that are under way there, if
#: those are at least _UNDER_WAY of all. Otherwise one early drop-out would merge all later cells.
_NEARLY_ALL = 0.9
_UNDER_WAY = 0.3
#: A tail that only so few groups reach is cut off an outer cell, if it is this share of its length.
_STRAGGLERS = 3
_LONG_TAIL = 1 / 3


def _merge_by_rows(counts: Array, need: float) -> list[int]:
    """The first of the provisional cells in each merged one. A short remainder joins the last."""
    first, held, left = [0], 0.0, float(counts.sum())
    for cell, count in enumerate(counts[:-1]):
        held, left = held + count, left - count
        if held >= need and left >= need:
            first.append(cell + 1)
            held = 0
    return first


def _spans(present: Array) -> tuple[Array, Array]:
    """Each group's first cell and the one after its last, from the (cells, groups) `present`."""
    return present.argmax(axis=0), len(present) - present[::-1].argmax(axis=0)


def _merge_by_groups(present: Array, counts: Array, columns: int) -> list[int]:
    # The fixed terms may hold a column for each group, so the rows need only exceed the columns.
    size, need = len(counts), columns + 3
    (begins, ends), total = _spans(present), present.shape[1]
    wanted, fewest = (min(total, base + columns) for base in (_ENOUGH_GROUPS, _FEWEST_GROUPS))

    def enough(start: int, stop: int) -> bool:
        held = int(present[start:stop].any(axis=0).sum())
        under_way = int(((begins < stop) & (ends > start)).sum())
        nearly_all = under_way >= _UNDER_WAY * total and held >= _NEARLY_ALL * under_way
        suffice = held >= wanted or (nearly_all and held >= min(fewest, 2 * _UNDER_WAY * total))
        return suffice and counts[start:stop].sum() >= need

    first = [0]
    for cut in range(1, size):
        if enough(first[-1], cut) and enough(cut, size):
            first.append(cut)
    return first


def _cut_thin_tails(first: list[int], present: Array, edges: Array) -> list[int]:
    """Give a long tail with next to no groups a cell of its own.

    What free knots find in a cell is claimed for all of it. An outer cell would otherwise carry the
    effect of its well-observed part over a tail where there may be no one to compare with.
    """
    (size, total), (begins, ends) = present.shape, _spans(present)
    few = min(_STRAGGLERS, int(_UNDER_WAY * total))
    head, tail, cuts = int(np.sort(begins)[few]), int(np.sort(ends)[-1 - few]), []
    for outer, cut, inner in ((0, head, [*first, size][1]), (size, tail, first[-1])):
        if _LONG_TAIL < (edges[cut] - edges[outer]) / (edges[inner] - edges[outer]) < 1:
            cuts.append(cut)
    return sorted({*first, *cuts})


def line_cells(
    source: Source, histogram: Histogram, tolerance: Array, most: int, columns: int, cut_tails: bool
) -> Grid:
    """At most `most` cells, for regressions on `columns` columns and a constant."""
    steps = histogram.steps(most)
    counts = np.add.reduceat(histogram.count, steps)
    if isinstance(source, Rows) and (source.groups is not None or source.trials is not None):
        cell = Grid((histogram.edges(steps),), tolerance).locate(source.by)
        counts = np.bincount(cell, source.copies, len(steps))  # a row of trials is one unit
        if source.groups is not None:
            present = np.zeros((len(steps), source.group_count), dtype=bool)
            present[cell, source.groups] = True
            first = _merge_by_groups(present, counts, columns)
            if cut_tails:
                first = _cut_thin_tails(first, present, histogram.edges(steps))
            return Grid((histogram.edges(steps[first]),), tolerance)
    first = _merge_by_rows(counts, ROWS_A_COLUMN * (columns + 1))
    return Grid((histogram.edges(steps[first]),), tolerance)


def map_cells(layout: Layout, rows_by_region: list[Array], columns: int) -> Grid:
    """With several coordinates: the finest resolution whose typical region has enough rows."""
    need = ROWS_A_COLUMN * (columns + 1 + len(layout.baseline.low))
    pairs = zip(layout.grids, rows_by_region, strict=True)
    roomy = [grid for grid, rows in pairs if np.median(rows[rows > 0]) >= need]
    return max(roomy, key=lambda grid: grid.size, default=layout.coarsest)
