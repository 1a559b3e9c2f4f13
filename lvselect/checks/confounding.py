"""Does the model leave out something that the outcome and a tested term share?

Take some directions D that the model lacks, with S = D' D. If they were added, the estimate of a
tested column w would move by shift / (w' w - overlap), where

    shift = (D' w)' inv(S) (D' e),    overlap = (D' w)' inv(S) (D' w).

If the outcome has nothing along D, the shift is Normal with mean 0 and variance sigma^2 overlap
(1 - overlap / w' w). This is Hausman's test. Two sets of directions are tried: narrow bins of the
coordinate, which stand for a finer baseline, and each fixed term times the coordinate.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import limits
from ..datatypes import Array, Schema, Source, add_arrays
from ..design.coordinate.histogram import Histogram
from ..design.layout import Layout, check_size, mean_at_each_value
from ..design.products import Products, plain_products
from ..errors import LimitError, Notes, listing
from ..grid import Grid, refine
from ..linalg import GroupSums, blocks_of, orthonormaliser, transpose
from ..regression.families import Family
from ..regression.score import hausman
from .residuals import RegionFits, ResidualSums, fit_regions, residual_sums

#: A shift must be this many of its own standard errors: a chance of 1 in 150,000 for each column.
_BEYOND_CHANCE = 4.5
#: A bias of this many standard errors takes a level of 5% to 6%.
_MOVES = 0.3
#: Bins have about this many rows, and are at most _MOST_BINS.
_ROWS_A_BIN = 12
_MOST_BINS = 1024
#: A finer baseline has at most one knot for this many bins, so that the bins can still judge it.
_BINS_A_KNOT = 2


class Probe(NamedTuple):
    """The residuals of K outcomes at one resolution."""

    fits: RegionFits
    sums: ResidualSums
    grid: Grid
    bins: Grid
    of_curves: bool  # whether the rows are groups' curves, and each bin is a point that they share


def on_linear_scale(source: Source, family: Family) -> Source:
    """The rows as least squares can judge them: counts with an offset become rates."""
    if family.has_exposure and source.offset is not None:
        rows, exposure = source.in_memory, np.exp(source.offset - source.offset.mean())
        weights = exposure if rows.weights is None else exposure * rows.weights
        return dataclasses.replace(rows, outcome=rows.outcome / exposure, weights=weights)
    return source


def _bins(layout: Layout, histogram: Histogram) -> Grid:
    count = int(np.clip(histogram.count.sum() // _ROWS_A_BIN, 1, _MOST_BINS))
    return Grid((histogram.edges(histogram.steps(count)),), layout.baseline.tolerance[:1])


def _has_points(layout: Layout, histogram: Histogram) -> bool:
    """Whether each value of the coordinate fills a bin, and could have a mean of its own."""
    enough = histogram.count.sum() >= _ROWS_A_BIN * len(histogram.count)
    return bool(enough) and mean_at_each_value(layout, histogram) is not None


def probe_of(
    source: Source,
    layout: Layout,
    grid: Grid,
    histogram: Histogram,
    products: Products | None = None,
) -> Probe:
    """The regions of `grid` are fitted from their plain `products`, if those are at hand."""
    products = products or plain_products(source, layout, [grid])[0][0]
    fits, bins = fit_regions(products, layout), _bins(layout, histogram)
    bins = refine([bins, grid]) if len(grid.shape) == 1 else bins  # each within one region
    visit = functools.partial(residual_sums, layout, grid, fits, bins, products.blocks)
    of_curves = source.groups is not None and _has_points(layout, histogram)
    return Probe(fits, ResidualSums(*source.reduce(visit, add_arrays)), grid, bins, of_curves)


def _biased(
    shift: Array, overlap: Array, misfit: Array, fits: RegionFits, margin: float = 1.0
) -> Array:
    """(K, q): which tested columns are biased, from each region's (K, B, q) `shift`, its (B, q)
    `overlap`, and its (K, B) `misfit`, which is to e what the overlap is to w.

    Each region is judged alone, and then all together, since a small bias of one sign adds up.
    """
    variance = np.where(fits.low_leverage & (fits.variance.T > 0), fits.variance.T, np.inf)
    # The shift is also chance if the outcome has much along D and w has nothing.
    if_w_is_noise = (misfit / variance / np.maximum(fits.rows, 1))[..., None] * fits.squares
    shift, overlap, if_w_is_noise, squares = (
        np.concatenate([part, part.sum(axis=-2, keepdims=True)], axis=-2)
        for part in (shift / np.sqrt(variance)[..., None], overlap, if_w_is_noise, fits.squares)
    )
    kept = np.maximum(1 - overlap / np.maximum(squares, 1e-300), 1e-3)  # of w' w, beside D
    chance = np.maximum(overlap, if_w_is_noise) * kept
    level = 2 * special.ndtr(-_BEYOND_CHANCE * margin)
    biased = hausman(shift, chance, squares * (kept * margin) ** 2, level) & (squares > 0)
    return np.asarray(biased.any(axis=1))


def baseline_misses(probe: Probe, margin: float = 1.0) -> Array:
    """(K, q): the tested columns that share with an outcome something too fine for the baseline."""
    tested, errors, (weight,) = np.split(probe.sums.by_bin.T, [probe.fits.squares.shape[1], -1])
    means = tested / np.maximum(weight, 1e-300)  # inv(S) D' w
    by_region = GroupSums(probe.grid.locate(probe.bins.centres))  # each region has a bin
    shift, overlap = transpose(by_region(errors[:, None] * means)), by_region(means * tested).T
    misfit = by_region(errors**2 / np.maximum(weight, 1e-300))
    biased = _biased(shift, overlap, misfit, probe.fits, margin)
    if probe.of_curves:
        points = int(np.count_nonzero(weight)) or 1
        biased |= _lack_of_fit(shift.sum(axis=1), misfit.sum(axis=1), points, probe.fits)
    return biased


def _lack_of_fit(shift: Array, misfit: Array, points: int, fits: RegionFits) -> Array:
    """The tested columns whose average a pattern that all curves share would move.

    Such a pattern is no part of a clustered error. So the shift is held against the pure error,
    which is what a mean for each point would leave.
    """
    df = max(fits.rows.sum() - points, 1)
    pure = np.maximum(
        (fits.rows @ fits.variance - misfit) / df, 1e-9 * fits.variance.max(axis=0) + 1e-300
    )
    is_real = special.fdtrc(points, df, misfit / points / pure) < special.ndtr(-_BEYOND_CHANCE)
    return is_real[:, None] & (shift**2 > _MOVES**2 * np.outer(pure, fits.squares.sum(axis=0)))


def finer_baseline(
    source: Source, layout: Layout, grid: Grid, histogram: Histogram
) -> Layout | None:
    """The layout with the first of ever finer baselines that leaves half the bias that would
    count; or the finest, if that leaves none that counts. Their knots follow the rows."""
    if _has_points(layout, histogram):
        return mean_at_each_value(layout, histogram)  # which misses nothing
    most = min(_bins(layout, histogram).size // _BINS_A_KNOT, limits.BASELINE_COLUMNS)
    spans, best = layout.baseline.knots - 1, None
    while spans < min(most, _MOST_BINS // _BINS_A_KNOT):
        spans = min(2 * spans, most)
        breaks = histogram.edges(histogram.steps(spans))
        baseline = dataclasses.replace(layout.baseline, knots=len(breaks), breaks=(breaks,))
        finer = dataclasses.replace(layout, baseline=baseline)
        try:
            check_size(finer)
        except LimitError:
            break
        probe = probe_of(source, finer, grid, histogram)
        if not baseline_misses(probe, margin=0.5).any():
            return finer
        best = None if baseline_misses(probe).any() else finer
    return best


def term_names(columns: Array, schema: Schema) -> str:
    """The terms that have a column in the mask `columns`."""
    terms = np.flatnonzero(blocks_of(schema.widths).total(columns))
    return listing(schema.terms[term].name for term in terms)


def flagged(masks: Array) -> list[tuple[int, Array]]:
    """The numbers and the masks of the outcomes that have a True among the (K, q) `masks`."""
    return [(outcome, masks[outcome]) for outcome in np.flatnonzero(masks.any(axis=1)).tolist()]


def check_drift(probe: Probe, schema: Schema, notes: Sequence[Notes]) -> None:
    """Warn when a fixed term's effect and its tie to a tested term both change within regions."""
    fits, sums, tested = probe.fits, probe.sums, len(schema.columns)
    shift, overlap = np.zeros((len(notes), *fits.squares.shape)), np.zeros(fits.squares.shape)
    misfit = np.zeros(shift.shape[:2])
    blame = np.zeros((len(notes), len(schema.coordinates), len(schema.fixed), tested))
    for region in np.flatnonzero(fits.variance.any(axis=1)):
        root = orthonormaliser(fits.smooth[region].residual)
        for axis, (weight, first, second) in enumerate(sums.moments[region]):
            # S is nearly the fixed columns' cross-products times the variance of t.
            if (spread := second / weight - (first / weight) ** 2) > 1e-9 * second / weight:
                of_w, of_e = np.split(sums.drift[region, axis], [tested], axis=1)  # D' w and D' e
                solved = root @ (root.T @ of_w) / spread
                misfit[:, region] += ((root.T @ of_e) ** 2).sum(axis=0) / spread
                blame[:, axis] += solved * of_e.T[..., None]
                shift[:, region] += of_e.T @ solved
                overlap[region] += (of_w * solved).sum(axis=0)
    for outcome, biased in flagged(_biased(shift, overlap, misfit, fits)):
        worst = abs(blame[outcome][:, :, biased]).sum(axis=2)
        axis, column = divmod(int(worst.argmax()), len(schema.fixed))
        by, name = schema.coordinates[axis].name, schema.fixed[column]
        source = name.partition("[")[0]
        notes[outcome].warn(
            f"The effect of the fixed column {name!r} drifts along {by!r} within the regions, and "
            f"so does its tie to {term_names(biased, schema)}. That can give false discoveries. "
            f"Add the interaction {source}:{by} to fixed(), or use more knots."
        )
