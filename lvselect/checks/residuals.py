"""One pass over the rows, for the sums of residuals that the checks of the assumptions read.

In each region, w is a tested column after the baseline and the fixed terms, and e is what all the
columns leave of an outcome. Everything here adds over chunks of rows. The sums are found for all K
outcomes at once.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..datatypes import Array, Rows
from ..design.cut import ESTIMABLE_SHARE
from ..design.layout import Layout
from ..design.products import Block, Products, row_scale, scaled_blocks
from ..grid import Grid
from ..linalg import Regression, regress

#: Rows of one chunk to compare with their neighbours. They measure a correlation to 0.02.
_SAMPLE = 3000
#: Where a fit uses up more of the rows, the size of a residual says more of its leverage than of
#: its error.
_LOW_LEVERAGE = 0.8


class RegionFits(NamedTuple):
    """Least squares in each of B regions, with q tested and f fixed columns."""

    splines: Sequence[Array]  # those that reach each region
    to_residuals: list[Array]  # (q + K, the region's columns): gives each w, and then each e
    squares: Array  # (B, q): w' w; 0 where a column does not vary
    variance: Array  # (B, K): of e
    rows: Array  # (B,)
    df: Array  # (B,): the rows that are left over. Without any, the sums leave the region out.
    low_leverage: Array  # (B,): whether the fit leaves the rows nearly all of their errors
    smooth: list[Regression]  # of the fixed columns on the splines


class ResidualSums(NamedTuple):
    """An axis of length q + K runs over each w and then each e. t is the place within the
    region."""

    moments: Array  # (B, coordinates, 3): sums of 1, t and t^2
    drift: Array  # (B, coordinates, f, q + K): sums of a fixed column times t times w or e
    by_bin: Array  # (bins, q + K + 1): sums in narrow bins of the coordinate; last, their weights
    # (2, K, q + 1): over regions of low leverage, sums of w^2 e^2 and w^4, with e standardised;
    # last, with e in place of w
    spread: Array
    # (2, q + K + 1): sums of a row's square, and of its product with its neighbour's. Last, what
    # the baseline's fit would leave of those sums if the rows were independent, with variance 1.
    neighbours: Array


def fit_regions(products: Products, layout: Layout) -> RegionFits:
    fixed, count = len(layout.fixed_centre), len(layout.tested_centre)
    means = np.arange(count) * layout.powers  # the columns of the effects' means
    regions, outcomes = len(products.counts), products.outcomes
    squares, variance = np.zeros((regions, count)), np.zeros((regions, outcomes))
    maps, smooth, df = [], [], products.counts.copy()
    for region, (gram, splines) in enumerate(zip(products.grams, products.splines, strict=True)):
        first = len(splines) + fixed
        cut = regress(gram, first)
        varies = cut.residual.diagonal() > ESTIMABLE_SHARE * gram.diagonal()[first:]
        full = regress(cut.residual * varies * varies[:, None], len(varies) - outcomes)
        left = np.hstack([-cut.coefficients.T, np.eye(len(varies))]) * varies[:, None]
        errors = left[-outcomes:] - full.coefficients.T @ left[:-outcomes]
        maps.append(np.vstack([left[means], errors]))
        smooth.append(regress(gram[:first, :first], len(splines)) if fixed else cut)
        df[region] -= cut.root.shape[1] + full.root.shape[1]
        if df[region] > 0:
            squares[region] = (cut.residual.diagonal() * varies)[means]
            variance[region] = np.maximum(full.residual.diagonal(), 0) / df[region]
    rows, low_leverage = products.counts, df > _LOW_LEVERAGE * products.counts
    return RegionFits(products.splines, maps, squares, variance, rows, df, low_leverage, smooth)


def _nearest_pairs(places: Array, total: int) -> tuple[Array, Array]:
    """Rows of a region and their nearest others. They are those with the lowest first coordinate,
    up to the region's share of the sample among `total` rows."""
    some = np.arange(places.shape[1])
    most = _SAMPLE * len(some) // total + 1
    if len(some) > most:
        some = np.flatnonzero(places[0] <= np.partition(places[0], most)[most])
    # Rows at one place pair off at random, since the data may be sorted by the outcome.
    some = np.random.default_rng(0).permutation(some)[: 2 * most]
    if len(places) == 1 or len(some) < 2:
        order = some[np.argsort(places[0, some], kind="stable")]
        return order[:-1], order[1:]
    from scipy.spatial import KDTree

    nearest = KDTree(places[:, some].T).query(places[:, some].T, k=2)[1]
    itself = nearest[:, 0] == np.arange(len(some))  # not always, where points coincide
    return some, some[np.where(itself, nearest[:, 1], nearest[:, 0])]


def _neighbour_sums(left: Array, smooth: Array, places: Array, total: int) -> Array:
    """One block's part of `ResidualSums.neighbours`. `smooth` is its orthonormal splines."""
    one, other = _nearest_pairs(places, total)
    values, basis = left[:, one], smooth[:, one]
    squares = [*np.einsum("qn,qn->q", values, values), len(one) - np.vdot(basis, basis)]
    induced = -float(np.vdot(basis, smooth[:, other]))
    products = [*np.einsum("qn,qn->q", values, left[:, other]), induced]
    return np.array([squares, products])


def residual_sums(
    layout: Layout, grid: Grid, fits: RegionFits, bins: Grid, blocks: Sequence[Block], rows: Rows
) -> list[Array]:
    """One chunk's `ResidualSums`. `blocks` are those of the only chunk, if they are at hand."""
    fixed, tested, dimensions = len(rows.fixed), len(rows.tested), len(rows.by)
    width = tested + rows.outcome_count
    moments, neighbours = np.zeros((grid.size, dimensions, 3)), np.zeros((2, width + 1))
    drift = np.zeros((grid.size, dimensions, fixed, width))
    by_bin, spread = np.zeros((bins.size, width + 1)), np.zeros((2, rows.outcome_count, tested + 1))
    span = (layout.baseline.high - layout.baseline.low)[:, None]
    pieces = blocks or scaled_blocks(layout, grid, rows, layout.baseline.evaluate(rows.by))
    # A region may come in several blocks, each with only the splines that reach it.
    for region, parts in itertools.groupby(
        pieces, lambda b: grid.locate(rows.by[:, b.rows[:1]])[0]
    ):
        if fits.df[region] <= 0:
            continue
        region_blocks, reaching, residuals, smooth = list(parts), fits.splines[region], [], []
        index = np.concatenate([block.rows for block in region_blocks])
        points, scale = rows.by[:, index], row_scale(layout, rows, index)
        places = (points - grid.centres[:, [region]]) / span  # t
        to_residuals, start = fits.to_residuals[region], 0
        for _, some, splines, matrix in region_blocks:
            columns = np.searchsorted(reaching, splines)
            later = to_residuals[:, len(reaching) :]
            residuals.append(np.hstack([to_residuals[:, columns], later]) @ matrix)
            if rows.groups is None:
                root = fits.smooth[region].root
                smooth.append(root[columns].T @ matrix[: len(splines)])
            for axis, t in enumerate(places[:, start : start + len(some)] if fixed else ()):
                drift[region, axis] += matrix[len(splines) :][:fixed] @ (residuals[-1] * t).T
            start += len(some)

        left = np.hstack(residuals)  # (q + K, n)
        weights = np.ones(len(index)) if scale is None else scale**2
        for axis, t in enumerate(places):
            moments[region, axis] += weights.sum(), weights @ t, weights @ t**2
        if dimensions == 1:
            root = np.sqrt(weights)
            to_bins = sparse.csr_array(
                (root, bins.locate(points), np.arange(len(index) + 1)), (len(index), bins.size)
            )
            by_bin += to_bins.T @ np.vstack([left, root]).T

        variance = fits.variance[region]
        left[tested:] /= np.sqrt(np.where(variance > 0, variance, np.inf))[:, None]
        if rows.groups is None:
            neighbours += _neighbour_sums(left, np.hstack(smooth), places, len(rows))
        left *= left
        if fits.low_leverage[region]:
            each = left if rows.copies is None else left / rows.copies[index]
            fourth = np.einsum("qn,qn->q", each, left)
            spread[0, :, :-1] += left[tested:] @ each[:tested].T
            spread[1, :, :-1] += fourth[:tested]
            spread[:, :, -1] += fourth[tested:]
    return [moments, drift, by_bin, spread, neighbours]
