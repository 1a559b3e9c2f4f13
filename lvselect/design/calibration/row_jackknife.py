"""The jackknife of jackknife.py when each row is its own group, from sums that add over chunks.

For a single row i, h is its leverage |U_i|^2, and its move is U_i r_i / (1 - h). The parts of rows
i and j have the squared covariance s_i s_j (U_i . U_j)^2, where s_i = |A_i|^2 / (1 - h_i). Its sum
over all pairs is |U' diag(s) U|^2, from which the pairs with i = j are taken out.

Of a row that stands for several copies, one is left out at a time.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...datatypes import Array, Rows, Source, add_arrays
from ...linalg import Blocks, transpose
from ...regression.leverage import ALL
from ..cut import CutFit
from ..layout import Layout
from ..products import Products, plain_products, root_weights, scaled_blocks, share_tiles
from .jackknife import Jackknife, RegionMaps, Whitened, degrees_of_freedom, standardiser

#: Values of the largest table that one slice of rows makes, so that it stays in the cache.
_SLICE_VALUES = 2**17


class _Sums(NamedTuple):
    variance: Array  # (K, q, q): V
    concentration: Array  # (terms,)
    all_pairs: Array  # (terms, k, k): U' diag(s) U
    same_row: Array  # (terms,)
    from_one_row: Array  # (q,)
    by_direction: Array  # (q, q): with each test's block of `Jackknife.concentration`


def _zeros(maps: RegionMaps, blocks: Blocks) -> _Sums:
    columns, terms, size = len(maps.live), len(blocks.widths), len(maps.basis)
    square = columns, columns
    shapes = (len(maps.fitted), *square), terms, (terms, size, size), terms, columns, square
    return _Sums(*(np.zeros(shape) for shape in shapes))


def _add_rows(
    sums: _Sums,
    maps: RegionMaps,
    heavy: Array | None,
    matrix: Array,
    weights: Array,
    copies: Array,
    blocks: Blocks,
) -> None:
    """Add the rows of `matrix`. `heavy` standardises the influence again, with the `weights`."""
    step = max(256, _SLICE_VALUES // (len(maps.basis) * len(blocks.widths)))
    for rows in (slice(start, start + step) for start in range(0, matrix.shape[1], step)):
        part, count = maps.design(matrix[:, rows]), copies[rows]
        basis = maps.basis @ part
        leverage = np.einsum("kn,kn->n", basis, basis) / count
        unfitted = np.maximum(1 - leverage, 1 - ALL)
        effects = maps.root @ basis[-maps.root.shape[1] :]  # each row's influence on beta
        parts = effects * (maps.residuals(matrix[:, rows]) / np.sqrt(unfitted * count))[:, None]
        sums.variance[...] += parts @ transpose(parts)
        sums.from_one_row[...] += (effects[:, leverage > ALL] ** 2).sum(axis=1)

        influence = maps.influence @ part
        shares = _by_term(influence**2, blocks)  # |A_i|^2, (terms, n)
        s = shares / (unfitted * count)
        sums.all_pairs[...] += ((s[:, None] * basis).reshape(-1, len(unfitted)) @ basis.T).reshape(
            sums.all_pairs.shape
        )
        sums.same_row[...] += s**2 @ (leverage**2 * count)
        if heavy is not None:  # heavy rows also vary more
            influence = heavy @ (influence * np.sqrt(weights[rows]))
            shares = _by_term(influence**2, blocks)
        if not blocks.scalar:
            sums.by_direction[...] += (
                influence * (shares / (unfitted * count))[blocks.term]
            ) @ influence.T
        sums.concentration[...] += 2 * (shares**2 / count).sum(axis=1)


def _by_term(values: Array, blocks: Blocks) -> Array:
    return values if blocks.scalar else np.add.reduceat(values, blocks.starts)


def _finish(sums: _Sums, maps: RegionMaps, heavy: Array | None, blocks: Blocks) -> Jackknife:
    dependence = (sums.all_pairs**2).sum(axis=(1, 2)) - sums.same_row
    df = degrees_of_freedom(maps, sums.concentration, dependence, sums.from_one_row, blocks)
    to_standard = maps.to_standard(blocks) if heavy is None else heavy @ maps.to_standard(blocks)
    variance, *directions = map(blocks.flat, (sums.variance, to_standard, sums.by_direction))
    return Jackknife(maps.estimate, variance, maps.implied(blocks), df, *directions)


def _heavy(maps: RegionMaps, gram: Array, blocks: Blocks) -> Array:
    """Standardises the influence again by `gram`, in which rows have their weights twice."""
    gram = maps.design(maps.design(gram).T)
    return standardiser(maps.influence @ gram @ maps.influence.T, maps.live, blocks)


def leave_rows_out(maps: RegionMaps, region: Whitened, blocks: Blocks) -> Jackknife:
    """The jackknife of one region whose rows are at hand."""
    sums, weights, heavy = _zeros(maps, blocks), region.root_weights**2, None
    if weights.min() < weights.max():
        heavy = _heavy(maps, (region.matrix * weights) @ region.matrix.T, blocks)
    _add_rows(sums, maps, heavy, region.matrix, weights, region.copies, blocks)
    return _finish(sums, maps, heavy, blocks)


class _Region(NamedTuple):
    maps: RegionMaps
    heavy: Array | None
    splines: Array


def _chunk_sums(
    rows: Rows, layout: Layout, regions: list[dict[int, _Region]], blocks: Blocks
) -> list[Array]:
    """The sums of every region of every resolution, in one list."""
    sums = [
        {b: _zeros(region.maps, blocks) for b, region in by_region.items()} for by_region in regions
    ]
    splines, numbers = layout.baseline.evaluate(rows.by), range(len(layout.grids))
    visits = (
        [(layout.tiles, numbers)]
        if share_tiles(layout, layout.grids)
        else [(layout.grids[n], [n]) for n in numbers]
    )
    for grid, served in visits:
        for _, index, reaching, matrix in scaled_blocks(layout, grid, rows, splines):
            weights = root_weights(layout, rows, index) ** 2
            copies = rows.copies_of(index)
            for number in served:
                region = int(layout.grids[number].locate(rows.by[:, index[:1]])[0])
                if (prepared := regions[number].get(region)) is None:
                    continue
                # The block has only some of its region's splines.
                later = np.arange(len(prepared.splines), prepared.maps.basis.shape[1])
                kept = np.append(np.searchsorted(prepared.splines, reaching), later)
                maps = prepared.maps._replace(
                    basis=prepared.maps.basis[:, kept],
                    fitted=prepared.maps.fitted[:, kept],
                    influence=prepared.maps.influence[:, kept],
                )
                _add_rows(
                    sums[number][region], maps, prepared.heavy, matrix, weights, copies, blocks
                )
    return [
        part for by_region in sums for region_sums in by_region.values() for part in region_sums
    ]


def _weighted_twice(mean_weight: float, rows: Rows) -> Rows:
    assert rows.weights is not None
    return dataclasses.replace(rows, weights=rows.weights**2 / mean_weight)


def jackknife_in_chunks(
    source: Source,
    layout: Layout,
    weighted: bool,
    fits: Sequence[CutFit],
    plain: Sequence[Products],
    maps: list[dict[int, RegionMaps]],
) -> Iterator[dict[int, Jackknife]]:
    """For each resolution, the jackknife of the regions that have `maps`, in one pass."""
    blocks = fits[0].statistics.blocks
    twice = (
        plain_products(
            source.changed(functools.partial(_weighted_twice, layout.mean_weight)),
            layout,
            layout.grids,
        )[0]
        if weighted
        else None
    )
    regions = [
        {
            b: _Region(
                region_maps,
                _heavy(region_maps, twice[number].grams[b], blocks) if twice else None,
                plain[number].splines[b],
            )
            for b, region_maps in by_region.items()
        }
        for number, by_region in enumerate(maps)
    ]
    visit = functools.partial(_chunk_sums, layout=layout, regions=regions, blocks=blocks)
    totals = iter(source.reduce(visit, add_arrays))
    for by_region in regions:
        yield {
            b: _finish(
                _Sums(*(next(totals) for _ in _Sums._fields)), region.maps, region.heavy, blocks
            )
            for b, region in by_region.items()
        }
