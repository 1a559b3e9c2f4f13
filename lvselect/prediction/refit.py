"""The baseline and the fixed terms, refitted given the effects; and the mean that results.

linear predictor = W0 alpha_0 + A alpha_1 + sum_j (x_j - m_j(z)) effect_j(z)
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..datatypes import Array, Rows, Source
from ..design.baseline import Baseline
from ..design.build import without_offset
from ..design.coordinate.histogram import Histogram
from ..design.cut import ESTIMABLE_SHARE
from ..design.layout import Layout
from ..design.products import region_blocks, row_weights
from ..grid import tensor_product
from ..linalg import orthonormaliser
from ..regression.covariance import Errors, errors_of
from ..regression.families import GAUSSIAN, Family
from ..regression.glm import GLM, Block, Design, start_glm, with_prior_data
from .bridges import Bridges, find_bridges

#: Events of prior data over all the rows, which keep alpha finite where there are none.
_PRIOR_EVENTS = 0.01


class TileRows(NamedTuple):
    """Some rows of one tile, as columns of the prediction equation."""

    tile: int
    rows: Array
    columns: Array  # which entries of alpha `design` goes with
    design: Array  # [W0, A]
    tested: Array  # (x - m(z)) times the tile's powers
    outcome: Array


def tile_rows(layout: Layout, trend: Array, rows: Rows) -> Iterator[TileRows]:
    fixed = layout.baseline.size + np.arange(len(rows.fixed))
    splines = layout.baseline.evaluate(rows.by)
    for tile, index, reaching, matrix in region_blocks(layout, layout.tiles, rows, splines):
        first = len(reaching) + len(fixed)
        powers = layout.tiles.powers(rows.by[:, index], np.full(len(index), tile), layout.degree)
        tested = matrix[first:-1] - tensor_product(
            [trend[reaching].T @ matrix[: len(reaching)], powers]
        )
        yield TileRows(tile, index, np.append(reaching, fixed), matrix[:first], tested, matrix[-1])


def predicted_rows(
    layout: Layout, trend: Array, bridges: Bridges, estimable: Array, rows: Rows
) -> Iterator[TileRows]:
    """The `tile_rows` of rows that may lie between the observed points. A row whose tile lacks an
    effect that is `estimable` at the nearer of its neighbours takes the effects there."""
    tiles = layout.tiles
    bridged, splines = bridges.replace(rows.by)
    if not bridged.any():
        yield from tile_rows(layout, trend, rows)
        return
    if len(usual := np.flatnonzero(~bridged)):
        for part in tile_rows(layout, trend, rows.take(usual)):
            yield part._replace(rows=usual[part.rows])
    index, rows = np.flatnonzero(bridged), rows.take(np.flatnonzero(bridged))
    nearest = bridges.nearest(rows.by)
    lacking = (estimable[tiles.locate(nearest)] & ~estimable[tiles.locate(rows.by)]).any(axis=1)
    points = np.where(lacking, nearest, rows.by)
    tile_of = tiles.locate(points)
    design = np.vstack([splines, rows.fixed - layout.fixed_centre[:, None]])
    centred = rows.tested - layout.tested_centre[:, None] - trend.T @ splines
    tested = tensor_product([centred, tiles.powers(points, tile_of, layout.degree)])
    for tile in np.unique(tile_of).tolist():
        here, columns = tile_of == tile, np.arange(len(design))
        outcome = rows.outcome[here] - layout.outcome_centre
        yield TileRows(tile, index[here], columns, design[:, here], tested[:, here], outcome)


@dataclass(frozen=True)
class Refit:
    """alpha given the mean effects, its covariance given the effects, and its slope in them."""

    coefficients: Array
    covariance: Array
    # alpha moves with the effects by -inverse @ cross. The product is dense, so it is not formed.
    inverse: Array  # (alpha, alpha)
    cross: sparse.csr_array  # (alpha, tiles * effect coefficients)
    aliased: Array  # fixed columns that the others and the baseline make redundant
    scale: float
    bridges: Bridges | None = None  # None as a file before format 4 is read
    fixed_df: Array | None = None  # of a sandwich, from format 5 on


@dataclass(frozen=True)
class _GivenEffects(Design):
    """[W0, A], and if it is `widened` also the tested columns with a constant effect."""

    source: Source
    layout: Layout
    trend: Array
    effects: Array | None  # (tiles, coefficients), if they are taken off a Gaussian outcome
    widened: bool = False

    @property
    def size(self) -> int:  # type: ignore[override]
        layout = self.layout
        tested = len(layout.tested_centre) if self.widened else 0
        return layout.baseline.size + len(layout.fixed_centre) + tested

    def block(self, rows: Rows, part: TileRows) -> Block:
        matrix, columns, outcome = part.design, part.columns, part.outcome
        if self.effects is not None:
            outcome = outcome - self.effects[part.tile] @ part.tested
        if self.widened:
            matrix = np.vstack([matrix, part.tested[:: self.layout.powers]])
            columns = np.append(columns, np.arange(self.size)[-len(rows.tested) :])
        copies = None if rows.copies is None else rows.copies[part.rows]
        weights = row_weights(self.layout, rows, part.rows)
        return Block(part.rows, matrix, outcome, weights, copies, columns)

    def blocks_of(self, rows: Rows) -> Iterator[Block]:
        return (self.block(rows, part) for part in tile_rows(self.layout, self.trend, rows))

    def root(self, gram: Array) -> Array:
        return _solver(gram, self.layout.baseline)[0]


def _cross_products(fit: GLM, design: _GivenEffects, shape: tuple[int, int], rows: Rows) -> Any:
    """(alpha, tiles * effect coefficients): of the design and the effects' columns."""
    entries = []
    for part in tile_rows(design.layout, design.trend, rows):
        scale, scaled, _ = fit.working(design.block(rows, part))
        of_tile = part.tile * shape[1] + np.arange(shape[1])
        places = np.meshgrid(part.columns, of_tile, indexing="ij")
        entries.append([((scaled * scale) @ part.tested.T).ravel(), *map(np.ravel, places)])
    values, *indices = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, tuple(indices)), shape=(design.size, shape[0] * shape[1]))


def _solver(gram: Array, baseline: Baseline) -> tuple[Array, Array]:
    """An orthonormaliser that prefers the baseline, and the fixed columns that it leaves out."""
    splines = baseline.size
    smooth = baseline.regress(gram, splines)
    live = smooth.residual.diagonal() > ESTIMABLE_SHARE * gram.diagonal()[splines:]
    fixed = orthonormaliser(smooth.residual * live * live[:, None])
    root = np.block(
        [
            [smooth.root, -smooth.coefficients @ fixed],
            [np.zeros((len(fixed), smooth.root.shape[1])), fixed],
        ]
    )
    return root, ~np.any(fixed, axis=1)


def _fit_events(design: _GivenEffects, effects: Array, family: Family) -> GLM:
    """The effects are an offset. Newton's steps start near a model with only an intercept."""
    rows, layout = design.source.in_memory, design.layout
    known, weights = rows.offset_or_zeros.copy(), row_weights(layout, rows, np.arange(len(rows)))
    null = family.null_predictor(rows.outcome, weights, known)
    for part in tile_rows(layout, design.trend, rows):
        known[part.rows] += effects[part.tile] @ part.tested
    share = _PRIOR_EVENTS / (layout.rows * family.information(null))
    outcome, _ = with_prior_data(rows.outcome, weights, share, family.mean(null))
    start = replace(start_glm(design, GAUSSIAN), outcome=null - known).solved()
    return replace(start, family=family, offset=known, outcome=outcome).solved()


def _sandwich(fit: GLM, design: _GivenEffects) -> Errors:
    """The errors of alpha given the effects. Fitting those has used up some of each unit's
    residuals too, so the leverages are those of a design with the tested columns."""
    wide = replace(design, widened=True)
    start = np.append(fit.coefficients, np.zeros(wide.size - design.size))
    beside = replace(fit, design=wide, coefficients=start).solved(1)
    beside = replace(beside, coefficients=start, step=beside.coefficients - start)
    combinations = fit.inverse @ beside.gram[: design.size]
    return errors_of(beside, combinations, np.eye(design.size)[design.layout.baseline.size :])[0]


def refit(
    source: Source,
    layout: Layout,
    trend: Array,
    effects: Array,
    family: Family,
    scale: float | None,
    histogram: Histogram,
) -> Refit:
    """Fit alpha. Without a `scale`, its covariance is a sandwich."""
    source = without_offset(source, family)
    design = _GivenEffects(source, layout, trend, effects if family.is_linear else None)
    if family.is_linear:
        fit = start_glm(design, family).solved()
    else:
        fit = _fit_events(design, effects, family)
    visit = functools.partial(_cross_products, fit, design, effects.shape)
    cross = visit(source) if isinstance(source, Rows) else source.reduce(visit, operator.add)

    inverse, fixed_df = fit.inverse, None
    covariance = inverse * (scale or 1.0)
    if scale is None:
        errors = _sandwich(fit, design)
        covariance, fixed_df = errors.robust(), errors.df
        scale = errors.rss / max(errors.residual_df, 1)
    splines = slice(layout.baseline.size)
    on_link = None if family.is_linear else inverse[splines, splines]
    return Refit(
        coefficients=fit.coefficients,
        covariance=covariance,
        inverse=inverse,
        cross=cross,
        aliased=_solver(fit.gram, layout.baseline)[1],
        scale=scale if scale and family.is_linear else 1.0,
        bridges=find_bridges(layout.baseline, source, histogram, on_link),
        fixed_df=fixed_df,
    )
