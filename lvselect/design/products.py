"""Each region's rows as a small dense design, and the cross-products that add over chunks."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..datatypes import Array, Rows, Source, add_arrays
from ..grid import Grid, tensor_product
from ..running import tick
from .baseline import SplineValues
from .layout import Layout

_BLOCK_VALUES = 2**21


class Block(NamedTuple):
    """Some rows of one region. The matrix is [W0, A, X, Y] transposed, and centred.

    W0 has only the splines that reach the region; X has each tested column times each power; and Y
    has the K outcomes, which are one unless they are a batch.
    """

    region: int
    rows: Array
    splines: Array
    matrix: Array


def region_blocks(
    layout: Layout, grid: Grid, rows: Rows, splines: SplineValues, *, whole: bool = False
) -> Iterator[Block]:
    """The regions that have rows, keeping the rows' order. Large ones come in several blocks,
    unless they are wanted `whole`."""
    regions = grid.locate(rows.by)
    order = np.argsort(regions.astype(np.uint16), kind="stable")
    counts = np.bincount(regions, minlength=grid.size)
    ends = np.cumsum(counts)
    starts, stops = layout.baseline.reach(grid)
    fixed, count = len(rows.fixed), rows.outcome_count
    width = fixed + len(rows.tested) * layout.powers + count
    # Sorting one column at a time keeps the scattered reads within the cache.
    # Where the splines are few, room is left above for them, and each block is then just a view.
    room = int(np.prod(stops - starts, axis=1).max())
    room = room if layout.degree == 0 and room <= width else 0
    centres = (*layout.fixed_centre, *layout.tested_centre, *[layout.outcome_centre] * count)

    def gather(index: Array) -> Array:
        stacked = np.empty((room + len(centres), len(index)))
        for out, column, centre in zip(
            stacked[room:], (*rows.fixed, *rows.tested, *rows.outcomes), centres, strict=True
        ):
            column.take(index, out=out, mode="clip")
            out -= centre
        return stacked

    # More rows than a chunk are not copied all at once.
    at_once = gather(order) if len(rows) <= rows.chunk_size else None
    for region in np.flatnonzero(counts):
        columns = layout.baseline.columns(starts[region], stops[region])
        first = len(columns)
        step = counts[region] if whole else max(256, _BLOCK_VALUES // (first + width))
        for begin in range(ends[region] - counts[region], ends[region], step):
            part = slice(begin, min(begin + step, ends[region]))
            index = order[part]
            stacked = gather(index) if at_once is None else at_once[:, part]
            centred = stacked[room:]
            matrix = stacked[room - first :] if room else np.empty((first + width, len(index)))
            matrix[:first] = splines.dense(index, starts[region], stops[region])
            if layout.degree:
                powers = grid.powers(rows.by[:, index], regions[index], layout.degree)
                tested = tensor_product([centred[fixed:-count], powers])
                np.concatenate([centred[:fixed], tested, centred[-count:]], out=matrix[first:])
            elif not room:
                matrix[first:] = centred
            tick()
            yield Block(int(region), index, columns, matrix)


@dataclass(frozen=True)
class Products:
    """The cross-products of each region's `Block` matrix, at one resolution."""

    grams: Sequence[Array]
    splines: Sequence[Array]
    counts: Array
    shape: tuple[int, ...]
    #: For data of one small chunk, the scaled blocks themselves, each within one region.
    blocks: Sequence[Block] = ()
    outcomes: int = 1  # K

    def of_outcomes(self, numbers: Array) -> Products:
        """The products of only some outcomes of a batch."""
        if len(numbers) == self.outcomes:
            return self
        kept = (
            np.append(range(len(gram) - self.outcomes), numbers - self.outcomes)
            for gram in self.grams
        )
        grams = [gram[np.ix_(own, own)] for gram, own in zip(self.grams, kept, strict=True)]
        return replace(self, grams=grams, blocks=(), outcomes=len(numbers))

    def whole(self, size: int, keep: Array) -> Array:
        """Cross-products, over all rows, of all `size` splines and the later columns `keep`."""
        width, later = size + len(keep), size + np.arange(len(keep))
        out = np.zeros(width * width)
        for gram, splines in zip(self.grams, self.splines, strict=True):
            source = np.concatenate([np.arange(len(splines)), len(splines) + keep])
            target = np.concatenate([splines, later])
            out[width * target[:, None] + target] += gram.take(source, 0).take(source, 1)
        return out.reshape(width, width)


def empty_products(layout: Layout, grid: Grid, outcomes: int) -> Products:
    width = len(layout.fixed_centre) + len(layout.tested_centre) * layout.powers + outcomes
    splines = list(map(layout.baseline.columns, *layout.baseline.reach(grid)))
    grams = [np.zeros((len(columns) + width,) * 2) for columns in splines]
    return Products(grams, splines, np.zeros(grid.size, dtype=int), grid.shape, (), outcomes)


def root_weights(layout: Layout, rows: Rows, index: Array) -> Array:
    """Square roots of the sampling weights, scaled to a mean weight of 1."""
    if rows.weights is None:
        return np.ones(len(index))
    return np.sqrt(rows.weights[index] / layout.mean_weight)


def row_scale(layout: Layout, rows: Rows, index: Array) -> Array | None:
    """What least squares multiplies each row by, for its weight and for the observations that it
    stands for; None if that is 1 throughout."""
    if (observations := rows.observations(index)) is None:
        return None if rows.weights is None else root_weights(layout, rows, index)
    return root_weights(layout, rows, index) * np.sqrt(observations)


def row_weights(layout: Layout, rows: Rows, index: Array) -> Array:
    """The square of `row_scale`."""
    scale = row_scale(layout, rows, index)
    return np.ones(len(index)) if scale is None else scale**2


def scaled_blocks(
    layout: Layout, grid: Grid, rows: Rows, splines: SplineValues, whole: bool = False
) -> Iterator[Block]:
    """`region_blocks`, with each row multiplied by its `row_scale`."""
    for block in region_blocks(layout, grid, rows, splines, whole=whole):
        if (scale := row_scale(layout, rows, block.rows)) is not None:
            block.matrix[...] *= scale
        yield block


def _chunk_products(
    rows: Rows, layout: Layout, grids: Sequence[Grid], keep: list[list[Block]] | None
) -> list[Array]:
    """The rows in each tile, then the matrices of all `grids` in one list.

    Each grid's blocks are appended to `keep`, if that is a list.
    """
    splines = layout.baseline.evaluate(rows.by)
    out = [np.zeros(layout.tiles.size, dtype=int)]
    for grid in grids:
        products = empty_products(layout, grid, rows.outcome_count)
        blocks: Iterable[Block] = scaled_blocks(layout, grid, rows, splines)
        if keep is not None:
            keep.append(blocks := list(blocks))
        for region, index, _, matrix in blocks:
            products.grams[region][...] += matrix @ matrix.T
            products.counts[region] += rows.count(index)
        out += products.grams
    on_tiles = grids[-1].shape == layout.tiles.shape
    out[0] += (
        products.counts
        if on_tiles
        else np.bincount(
            layout.tiles.locate(rows.by), rows.observations(), layout.tiles.size
        ).astype(int)
    )
    return out


def share_tiles(layout: Layout, grids: Sequence[Grid]) -> bool:
    """Whether to visit the rows once by tile, and not once for each of `grids`."""
    width = layout.baseline.size + len(layout.fixed_centre) + len(layout.tested_centre) + 1
    steps_on_line = len(layout.tiles.shape) == 1 and layout.degree == 0
    return steps_on_line and len(grids) > 1 and layout.tiles.size * width**2 < _BLOCK_VALUES


def plain_products(
    source: Source, layout: Layout, grids: Sequence[Grid]
) -> tuple[list[Products], Array]:
    """The products of independent rows at each of `grids`, and the rows in each tile.

    On one coordinate with step effects, the rows are multiplied once, by tile, and each
    resolution adds up its tiles.
    """
    tiles, size, outcomes = layout.tiles, layout.baseline.size, source.outcome_count
    width = size + len(layout.fixed_centre) + len(layout.tested_centre) + outcomes
    shared = share_tiles(layout, grids)
    visited = [tiles] if shared else grids
    small = isinstance(source, Rows) and len(source) <= source.chunk_size
    keep: list[list[Block]] | None = [] if small and len(visited) == 1 else None
    visit = functools.partial(_chunk_products, layout=layout, grids=visited, keep=keep)
    counts, *grams = source.reduce(visit, add_arrays)
    if shared:
        full = np.zeros((tiles.size, width, width))
        for target, gram, (start,), (stop,) in zip(
            full, grams, *layout.baseline.reach(tiles), strict=True
        ):
            reach, local = slice(start, stop), stop - start
            target[reach, reach], target[size:, size:] = gram[:local, :local], gram[local:, local:]
            target[reach, size:], target[size:, reach] = gram[:local, local:], gram[local:, :local]
    out = []
    for grid in grids:
        regions = grid.locate(tiles.centres)
        splines = list(map(layout.baseline.columns, *layout.baseline.reach(grid)))
        if shared:
            member = regions == np.arange(grid.size)[:, None]
            summed = (member @ full.reshape(tiles.size, -1)).reshape(-1, width, width)
            kept = [np.append(reaching, np.arange(size, width)) for reaching in splines]
            region_grams = [
                gram.take(k, 0).take(k, 1) for gram, k in zip(summed, kept, strict=True)
            ]
        else:
            region_grams, grams = grams[: grid.size], grams[grid.size :]
        totals = np.bincount(regions, counts, grid.size).astype(int)
        blocks = keep[0] if keep else ()
        out.append(Products(region_grams, splines, totals, grid.shape, blocks, outcomes))
    return out, counts
