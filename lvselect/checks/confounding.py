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
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import limits
from ..datatypes import Array, Schema, Source
from ..design.coordinate.histogram import Histogram
from ..design.layout import Layout, check_size, mean_at_each_value
from ..design.products import Products, plain_products
from ..errors import LimitError, Notes, listing
from ..grid import Grid, refine
from ..linalg import blocks_of, orthonormaliser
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
    """The residuals of one resolution."""

    fits: RegionFits
    sums: ResidualSums
    grid: Grid
    bins: Grid
    of_curves: bool  # whether the rows are groups' curves, and each bin is a point that they share


def on_linear_scale(source: Source, family: Family) -> Source:
    """The rows as least squares can judge them: counts with an offset become rates."""
    if family.size_role == "exposure" and source.offset is not None:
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


def probes(
    source: Source, layout: Layout, grid: Grid, histogram: Histogram, products: Products | None
) -> list[Probe]:
    """Each outcome's. The regions of `grid` are fitted from their plain `products`, if those are at
    hand."""
    products = products or plain_products(source, layout, [grid])[0][0]
    fits, bins = fit_regions(products, layout), _bins(layout, histogram)
    bins = refine([bins, grid]) if len(grid.shape) == 1 else bins  # each within one region
    sums = residual_sums(source, layout, grid, fits, bins, products.blocks)
    shared = grid, bins, source.groups is not None and _has_points(layout, histogram)
    return [
        Probe(fits._replace(variance=own), sums.of_outcome(number, len(fits.squares.T)), *shared)
        for number, own in enumerate(fits.variance.T)
    ]


def _biased(
    shift: Array, overlap: Array, misfit: Array, fits: RegionFits, margin: float = 1.0
) -> Array:
    """Which tested columns are biased, from each region's (B, q) `shift` and `overlap`, and its
    (B,) `misfit`, which is to e what the overlap is to w.

    Each region is judged alone, and then all together, since a small bias of one sign adds up.
    """
    variance = np.where(fits.low_leverage & (fits.variance > 0), fits.variance, np.inf)[:, None]
    # The shift is also chance if the outcome has much along D and w has nothing.
    if_w_is_noise = misfit[:, None] / variance * fits.squares / np.maximum(fits.rows, 1)[:, None]
    parts = np.array([shift / np.sqrt(variance), overlap, if_w_is_noise, fits.squares])
    parts = np.concatenate([parts, parts.sum(axis=1, keepdims=True)], axis=1)
    shift, overlap, if_w_is_noise, squares = parts
    kept = np.maximum(1 - overlap / np.maximum(squares, 1e-300), 1e-3)  # of w' w, beside D
    chance = np.maximum(overlap, if_w_is_noise) * kept
    level = 2 * special.ndtr(-_BEYOND_CHANCE * margin)
    biased = hausman(shift, chance, squares * (kept * margin) ** 2, level) & (squares > 0)
    return biased.any(axis=0)


def baseline_misses(residuals: Probe, margin: float = 1.0) -> Array:
    """The tested columns that share with the outcome something too fine for the baseline."""
    tested, (error, weight) = residuals.sums.by_bin[:, :-2], residuals.sums.by_bin[:, -2:].T
    means = tested / np.maximum(weight, 1e-300)[:, None]  # inv(S) D' w
    region = residuals.grid.locate(residuals.bins.centres)
    shift, overlap = np.zeros((2, *residuals.fits.squares.shape))
    np.add.at(shift, region, means * error[:, None])
    np.add.at(overlap, region, means * tested)
    misfit = np.bincount(region, error**2 / np.maximum(weight, 1e-300), residuals.grid.size)
    biased = _biased(shift, overlap, misfit, residuals.fits, margin)
    if residuals.of_curves:
        biased |= _lack_of_fit(shift, misfit, int(np.count_nonzero(weight)) or 1, residuals.fits)
    return biased


def _lack_of_fit(shift: Array, misfit: Array, points: int, fits: RegionFits) -> Array:
    """The tested columns whose average a pattern that all curves share would move.

    Such a pattern is no part of a clustered error. So the shift is held against the pure error,
    which is what a mean for each point would leave.
    """
    df = max(fits.rows.sum() - points, 1)
    pure = max((fits.variance @ fits.rows - misfit.sum()) / df, 1e-9 * fits.variance.max(), 1e-300)
    is_real = special.fdtrc(points, df, misfit.sum() / points / pure) < special.ndtr(
        -_BEYOND_CHANCE
    )
    return is_real & (shift.sum(axis=0) ** 2 > _MOVES**2 * pure * fits.squares.sum(axis=0))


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
        (residuals,) = probes(source, finer, grid, histogram, None)
        if not baseline_misses(residuals, margin=0.5).any():
            return finer
        best = None if baseline_misses(residuals).any() else finer
    return best


def term_names(columns: Array, schema: Schema) -> str:
    """The terms that have a column in the mask `columns`."""
    terms = np.flatnonzero(blocks_of(schema.widths).total(columns))
    return listing(schema.terms[term].name for term in terms)


def check_drift(residuals: Probe, schema: Schema, notes: Notes) -> None:
    """Warn when a fixed term's effect and its tie to a tested term both change within regions."""
    fits, sums = residuals.fits, residuals.sums
    shift, overlap = np.zeros((2, *fits.squares.shape))
    misfit = np.zeros(len(shift))
    blame = np.zeros((len(schema.coordinates), len(schema.fixed), len(schema.columns)))
    for region in np.flatnonzero(fits.variance):
        root = orthonormaliser(fits.smooth[region].residual)
        for axis, (weight, first, second) in enumerate(sums.moments[region]):
            # S is nearly the fixed columns' cross-products times the variance of t.
            if (spread := second / weight - (first / weight) ** 2) > 1e-9 * second / weight:
                cross = sums.drift[region, axis]  # D' w and D' e
                solved = root @ (root.T @ cross[:, :-1]) / spread
                misfit[region] += ((root.T @ cross[:, -1]) ** 2).sum() / spread
                blame[axis] += solved * cross[:, -1:]
                shift[region] += cross[:, -1] @ solved
                overlap[region] += (cross[:, :-1] * solved).sum(axis=0)
    if (biased := _biased(shift, overlap, misfit, fits)).any():
        worst = abs(blame[:, :, biased]).sum(axis=2)
        axis, column = np.unravel_index(worst.argmax(), worst.shape)  # type: ignore[assignment]
        by, name = schema.coordinates[axis].name, schema.fixed[column]
        source = name.partition("[")[0]
        notes.warn(
            f"The effect of the fixed column {name!r} drifts along {by!r} within the regions, and "
            f"so does its tie to {term_names(biased, schema)}. That can give false discoveries. "
            f"Add the interaction {source}:{by} to fixed(), or use more knots."
        )
