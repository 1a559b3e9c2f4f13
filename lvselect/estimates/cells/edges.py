"""Cut one coordinate into cells that each have enough rows, or enough groups.

Narrow provisional cells are merged from both ends at once, so that a mirrored coordinate gets the
mirrored cells. No cell reaches across a gap or an end of the reference, or over values at which
nothing can be compared.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ...datatypes import Array, Reference, Rows, Source, add_arrays
from ...design.coordinate.histogram import Histogram
from ...design.coordinate.visits import visits_of
from ...design.layout import Layout
from ...grid import Grid, runs_of
from ...linalg import Blocks

#: Rows for each column that a cell adjusts for, so that adjusting uses about a sixth of them.
ROWS_A_COLUMN = 6
#: Groups that a cell wants beside its columns, and the fewest that it settles for.
_ENOUGH_GROUPS = 28
_FEWEST_GROUPS = 6
_FEWEST_AT_A_VISIT = 4
#: A cell also has enough once it holds this share of the groups that are under way there, if
#: those are at least _UNDER_WAY of all. Otherwise one early drop-out would merge all later cells.
_NEARLY_ALL = 0.9
_UNDER_WAY = 0.3
#: A tail that only so few groups reach is cut off an outer cell, if it is this share of its length.
_STRAGGLERS = 3
_LONG_TAIL = 1 / 3
#: A term's levels share no value, by design, where chance would keep them apart this rarely.
_APART_BY_CHANCE = 0.01
#: A map of scattered rows is tested in at most this many cells, which is 12 by 12.
_MOST_ON_A_MAP = 144

#: Whether the provisional cells from a first up to a last, which is left out, suffice for one cell.
Enough = Callable[[int, int], bool]


def _merge(start: int, stop: int, enough: Enough, counts: Array) -> list[int]:
    """The first provisional cell of each merged one, from `start` up to `stop`."""
    firsts = [start]
    while True:
        cuts = range(start + 1, stop)
        left = next((cut for cut in cuts if enough(start, cut)), stop)
        right = next((cut for cut in reversed(cuts) if enough(cut, stop)), start)
        if left >= right or not enough(left, right):
            break
        firsts += [left, right]
        start, stop = left, right

    # What is left in the middle makes two cells if one cut halves it best, and otherwise one.
    cuts = range(left, right + 1)
    halving = [cut for cut in cuts if enough(start, cut) and enough(cut, stop)]
    excess = np.array([abs(counts[start:cut].sum() - counts[cut:stop].sum()) for cut in halving])
    if halving and np.isclose(excess, excess.min()).sum() == 1:
        firsts.append(halving[excess.argmin()])
    return sorted(firsts)


def _spans(present: Array) -> tuple[Array, Array]:
    """Each group's first cell and the one after its last, from the (cells, groups) `present`."""
    return present.argmax(axis=0), len(present) - present[::-1].argmax(axis=0)


def _enough_rows(counts: Array, columns: int) -> Enough:
    before = np.append(0, np.cumsum(counts)).tolist()
    return lambda start, stop: before[stop] - before[start] >= ROWS_A_COLUMN * (columns + 1) - 1e-9


def _enough_groups(present: Array, counts: Array, columns: int) -> Enough:
    (begins, ends), total = _spans(present), present.shape[1]
    wanted, fewest = (min(total, base + columns) for base in (_ENOUGH_GROUPS, _FEWEST_GROUPS))

    def enough(start: int, stop: int) -> bool:
        held = int(present[start:stop].any(axis=0).sum())
        under_way = int(((begins < stop) & (ends > start)).sum())
        nearly_all = under_way >= _UNDER_WAY * total and held >= _NEARLY_ALL * under_way
        suffice = held >= wanted or (nearly_all and held >= min(fewest, 2 * _UNDER_WAY * total))
        # The fixed terms may hold a column for each group, so the rows need only exceed the
        # columns.
        return suffice and counts[start:stop].sum() >= columns + 3

    return enough


def _cut_thin_tails(firsts: list[int], present: Array, edges: Array) -> list[int]:
    """Give a long tail with next to no groups a cell of its own.

    What free knots find in a cell is claimed for all of it. An outer cell would otherwise carry the
    effect of its well-observed part over a tail where there may be no one to compare with.
    """
    (size, total), (begins, ends) = present.shape, _spans(present)
    few = min(_STRAGGLERS, int(_UNDER_WAY * total))
    head, tail, cuts = int(np.sort(begins)[few]), int(np.sort(ends)[-1 - few]), []
    for outer, cut, inner in ((0, head, [*firsts, size][1]), (size, tail, firsts[-1])):
        if _LONG_TAIL < (edges[cut] - edges[outer]) / (edges[inner] - edges[outer]) < 1:
            cuts.append(cut)
    return sorted({*firsts, *cuts})


def _column_sums(rows: Rows, grid: Grid, centre: Array) -> list[Array]:
    """In each cell, the count, and the sums of each centred tested column's first three powers."""
    cell, centred = grid.locate(rows.by), rows.tested - centre[:, None]
    copies = rows.copies_of()
    sums, powers = [], copies
    for _ in range(3):
        powers = powers * centred
        sums.append([np.bincount(cell, column, grid.size) for column in powers])
    return [np.bincount(cell, copies, grid.size), np.array(sums)]


def _unshared(source: Source, layout: Layout, terms: Blocks, grid: Grid, units: Array) -> Array:
    """A mask of the cells, each a single value, in which some term's levels are kept apart.

    Merging those would compare one level at one value with another level at the next. `units`
    counts each cell's independent rows or groups.
    """
    visit = functools.partial(_column_sums, grid=grid, centre=layout.tested_centre)
    count, sums = source.reduce(visit, add_arrays)
    mean, mean_square = sums[:2] / count  # (columns, cells)
    variance = np.maximum(sums[1].sum(axis=1) / count.sum(), 1e-200)[:, None]
    constant = terms.total((mean_square - mean**2 > 1e-9 * variance).T) == 0  # (cells, terms)

    # A yes/no column with this skewness has one of its values in this share of the rows.
    skewness = sums[2].sum(axis=1, keepdims=True) / count.sum() / variance**1.5
    share = (1 - skewness / np.sqrt(skewness**2 + 4)) / 2
    chance_of_one_value = share**units + (1 - share) ** units

    unshared = np.zeros(grid.size, dtype=bool)
    for term in np.flatnonzero(~constant.all(axis=0)):
        columns = terms.term == term
        for start, stop in runs_of(constant[:, term]):
            differs = np.ptp(mean[columns, start:stop], axis=1) ** 2 > 1e-9 * variance[columns, 0]
            chance = chance_of_one_value[columns, start:stop].min(axis=0).prod()
            unshared[start:stop] |= differs.any() and chance < _APART_BY_CHANCE
    return unshared


def line_cells(
    source: Source,
    layout: Layout,
    histogram: Histogram,
    terms: Blocks,
    *,
    most: int,
    columns: int,
    sizes: Array | None,
    cut_tails: bool,
    reference: Reference | None,
) -> Grid:
    """About `most` cells at most, for regressions on `columns` columns and a constant. A gap is a
    cell without rows. `sizes` is what each row counts as, if that is not its copies."""
    tolerance, gaps = layout.baseline.tolerance, histogram.gaps()
    room = most if len(histogram.count) <= most else max(most - 2 * len(gaps), 1)
    kept_apart = list(gaps)
    if reference is not None:  # an effect is zero by construction there, and may begin after it
        kept_apart += (np.flatnonzero(np.diff(reference.holds(histogram.low))) + 1).tolist()
    steps = np.union1d(histogram.steps(room), kept_apart).astype(int)
    provisional = Grid((histogram.edges(steps),), tolerance)

    # 1. What each provisional cell holds.
    counts = units = np.add.reduceat(histogram.count, steps)
    enough, present = _enough_rows(counts, columns), None
    if any(given is not None for given in (sizes, source.groups, source.trials)):
        cell, copies = provisional.locate(source.in_memory.by), source.in_memory.copies
        counts = units = np.bincount(cell, copies if sizes is None else sizes, len(steps))
        enough = _enough_rows(counts, columns)
        if source.groups is not None:
            present = np.zeros((len(steps), source.group_count), dtype=bool)
            present[cell, source.groups] = True
            enough, units = _enough_groups(present, counts, columns), present.sum(axis=1)

    # 2. Merge them, between the cuts that must stay.
    def merged(cuts: set[int]) -> list[int]:
        stretches = pairwise(sorted({0, *cuts, len(steps)}))
        return [first for ends in stretches for first in _merge(*ends, enough, counts)]

    cuts = set(np.searchsorted(steps, kept_apart).tolist())
    if sizes is None and len(steps) == len(histogram.count) and visits_of(histogram) is not None:
        # A visit is a cell of its own, if it has rows and groups enough for an error.
        alone = np.flatnonzero((counts >= columns + 3) & (units >= _FEWEST_AT_A_VISIT)).tolist()
        cuts |= {*alone, *(visit + 1 for visit in alone)}
    firsts = merged(cuts)
    if len(firsts) < len(steps) == len(histogram.count) and histogram.values is not None:
        apart = np.flatnonzero(_unshared(source, layout, terms, provisional, units)).tolist()
        firsts = merged(cuts | {*apart, *(cell + 1 for cell in apart)})
    if cut_tails and present is not None:
        firsts = _cut_thin_tails(firsts, present, provisional.breaks[0])

    # 3. A gap's edges lie half a usual space beyond the values on either side.
    edges = histogram.edges(np.setdiff1d(steps[firsts], list(gaps))).tolist()
    for after, usual in gaps.items():
        margin = max(usual / 2, 1000 * tolerance[0])
        margin = min(margin, histogram.spaces[after - 1] / 4)
        edges += [histogram.high[after - 1] + margin, histogram.low[after] - margin]
    return Grid((np.sort(edges),), tolerance, histogram.circle is not None)


def map_cells(layout: Layout, rows_by_region: list[Array], columns: int) -> Grid:
    """A map's cells: the finest resolution whose typical region has enough rows."""
    need = ROWS_A_COLUMN * (columns + 1 + len(layout.baseline.low))
    pairs = zip(layout.grids, rows_by_region, strict=True)
    filled = [grid for grid, rows in pairs if np.median(rows[rows > 0]) >= need]
    return max(filled, key=lambda grid: grid.size, default=layout.coarsest)


def even_map_cells(histograms: list[Histogram], layout: Layout, units: float, columns: int) -> Grid:
    """Cells of a map that no knots bear on. Each coordinate is cut as a line is,
    into as many steps as leave the typical cell enough of the `units`."""
    need = ROWS_A_COLUMN * (columns + 1 + len(histograms))
    steps = int(np.clip(units / need, 1, _MOST_ON_A_MAP) ** (1 / len(histograms)) + 1e-9)
    breaks = tuple(each.edges(each.steps(max(steps, 2))) for each in histograms)
    return Grid(breaks, layout.baseline.tolerance)
