"""Robust calibration: rescale each test to its jackknife variance, widened for small samples.

For a test of one column, let phi be that variance over the one that inv(G) implies. Then G is
scaled by phi^(-1/2) on both sides, c = G beta, and the engine runs with sigma^2 = 1. For several
columns phi^(1/2) is a matrix S. See docs/method.rst, "Robust calibration".

Making each test orthonormal again gives back the same G. So only the basis and c change:

    T -> T S,    beta -> inv(S) beta,    c = G beta.

Below, B is the number of regions, q the tested columns in each, and d the width of a test.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import numpy as np
from scipy import linalg, special

from ...datatypes import Array
from ...linalg import Blocks, matrix_power
from ...regression.covariance import KNOWN_DF, ROUNDING
from ...regression.leverage import LEAST_DF
from ..cut import ESTIMABLE_SHARE, CutFit
from ..statistics import RegionStatistics
from .jackknife import Jackknife, RegionMaps, Whitened, leave_groups_out, region_maps
from .own_correlations import with_own_correlations
from .row_jackknife import leave_rows_out

#: The widening is 0 / 0 at a statistic of 0, and has reached its limit by this much a column.
_LEAST_STATISTIC = 1e-2
#: Tail probabilities below this are too near underflow to invert.
_LEAST_TAIL = 1e-290
#: Hotelling's test needs as many degrees of freedom as columns, up to this rounding error.
_DF_SLACK = 0.01
#: A test's directions are widened apart where some have fewer degrees of freedom than the first of
#: these, and the second times fewer than others. Otherwise Hotelling's test loses little.
_FEW_DF, _UNLIKE = 10, 3


def widening(statistic: Array, rank: Array, df: Array) -> Array:
    """The factor on a variance that brings a Wald statistic's chi-square tail to its Hotelling
    tail. For one column those are the Normal and the Student tail."""
    statistic = np.maximum(statistic, _LEAST_STATISTIC * rank)
    denominator_df = df - rank + 1
    tail = special.fdtrc(rank, denominator_df, statistic * denominator_df / (df * rank))
    chi_square = special.chdtri(rank, np.maximum(tail, _LEAST_TAIL))
    bartlett = (df - rank / 2) * np.log1p(statistic / df)  # nearly the same, and never underflows
    return statistic / np.where(tail > _LEAST_TAIL, chi_square, bartlett)


def maps_by_region(fit: CutFit) -> dict[int, RegionMaps]:
    """The maps of the regions in which something is estimable."""
    stats = fit.statistics.of_outcome(0)
    values, vectors = np.linalg.eigh(stats.gram)
    regions = np.flatnonzero(stats.estimable.any(axis=1)).tolist()
    return {b: region_maps(fit, b, (values[b], vectors[b])) for b in regions}


def _no_jackknife(stats: RegionStatistics) -> Jackknife:
    """Zeros, which stay where nothing is estimable."""
    shapes = stats.score.shape, stats.basis.shape, stats.basis.shape, stats.estimable.shape
    return Jackknife(*map(np.zeros, (*shapes, stats.basis.shape, stats.basis.shape)))


def _put(stacked: Jackknife, places: Array | slice, jackknife: Jackknife) -> None:
    for whole, part in zip(stacked, jackknife, strict=True):
        whole[places] = part


def stacked_regions(fit: CutFit, by_region: dict[int, Jackknife]) -> Jackknife:
    """The jackknives in one, with a first axis that runs over the regions of the statistics."""
    stacked = _no_jackknife(fit.statistics)
    for region, jackknife in by_region.items():
        _put(stacked, slice(region, None, len(fit.regressions)), jackknife)
    return stacked


def _of_outcomes(maps: RegionMaps, rows: Whitened, numbers: Array) -> tuple[RegionMaps, Whitened]:
    if len(numbers) == len(maps.fitted):
        return maps, rows
    matrix = np.vstack([maps.design(rows.matrix), rows.matrix[numbers - len(maps.fitted)]])
    maps = maps._replace(fitted=maps.fitted[numbers], estimate=maps.estimate[numbers])
    return maps, rows._replace(matrix=matrix)


def _of_region(maps: RegionMaps, rows: Whitened, blocks: Blocks) -> Jackknife:
    jackknife = (leave_rows_out if rows.starts is None else leave_groups_out)(maps, rows, blocks)
    if rows.separated.any():
        # A separated term's residuals say nothing of its variance, so the model's is added.
        rss, df = (maps.residuals(rows.matrix) ** 2).sum(), rows.copies.sum() - len(maps.basis)
        of_model = max(1.0, rss / max(df, 1)) * jackknife.implied
        jackknife.variance[...] += of_model * rows.separated[blocks.term[blocks.row]]
    return jackknife


def jackknife_regions(fit: CutFit, regions: Iterable[Whitened], rho: Array) -> Jackknife:
    """The jackknife of each region's rows. `rho` is each outcome's exchangeable correlation, as far
    as those are not whitened for it yet. Where it is above 0, the `fit`'s statistics change to
    match."""
    stats, blocks, by_region = fit.statistics, fit.statistics.blocks, maps_by_region(fit)
    stacked, alike, apart = _no_jackknife(stats), np.flatnonzero(rho == 0), np.flatnonzero(rho)
    for rows in (rows for rows in regions if rows.region in by_region):
        maps = by_region[rows.region]
        places = np.arange(len(rho)) * len(fit.regressions) + rows.region
        if len(alike):
            _put(stacked, places[alike], _of_region(*_of_outcomes(maps, rows, alike), blocks))
        if len(own := places[apart]):
            again, stats.gram[own], jackknife = with_own_correlations(
                *_of_outcomes(maps, rows, apart), stats.gram[own[0]], rho[apart], blocks
            )
            stats.basis[own] = blocks.flat(blocks.full(stats.basis[own]) @ again)
            stats.inverse[own] = blocks.flat(
                np.linalg.solve(again, blocks.full(stats.inverse[own]))
            )
            _put(stacked, own, jackknife)
    return stacked


def _stretch(robust: Array, implied: Array, beta: Array, live: Array, df: Array) -> Array:
    """phi^(1/2) of the tests of one width: the symmetric S with S M S = w V.

    V is `robust` and M is `implied`, both (B, terms, d, d), and w is the widening. `beta` and the
    mask `live` are (B, terms, d). The solution is M^(-1/2) (M^(1/2) w V M^(1/2))^(1/2) M^(-1/2).
    """
    rank = np.maximum(live.sum(axis=-1), 1)
    inside = live[..., None] & live[..., None, :]
    padding = np.eye(live.shape[-1]) * ~live[..., None]  # keeps the matrices invertible
    # V is split into a size and a shape near I, so that the padding is of the same order.
    size = np.einsum("btii->bt", robust * inside) / rank
    size = np.where(live.any(axis=-1), size, 1)
    shape = robust * inside / size[..., None, None] + padding

    standardised = (matrix_power(shape, -0.5) @ beta[..., None])[..., 0]
    wald = (standardised**2).sum(axis=-1) / size  # beta' inv(V) beta
    widened_size = size * widening(wald, rank, np.maximum(df, rank))

    model = implied * inside + padding
    half, inverse_half = matrix_power(model, 0.5), matrix_power(model, -0.5)
    unit_stretch = inverse_half @ matrix_power(half @ shape @ half, 0.5) @ inverse_half
    return unit_stretch * np.sqrt(widened_size)[..., None, None]


def _widened_by_sets(variance: Array, estimate: Array, dfs: Array) -> Array | None:
    """One test's variance, in directions whose degrees of freedom `dfs` are in falling order. None
    if even the best of them rest on too few groups.

    With V = L L', the Wald statistic is the sum of the squares of inv(L) times the estimate. Each
    set of like directions has its own part of that sum, given the better ones, and is widened by
    its own degrees of freedom.
    """
    root = np.linalg.cholesky(variance + 1e-12 * np.trace(variance) * np.eye(len(dfs)))
    standardised, start = linalg.solve_triangular(root, estimate, lower=True), 0
    while start < len(dfs) and dfs[start] >= LEAST_DF:
        alike = slice(start, int((dfs >= max(dfs[start] / _UNLIKE, LEAST_DF)).sum()))
        rank = alike.stop - start
        df = rank * (rank + 1) / (2 * (1 / dfs[alike]).sum())  # as in `degrees_of_freedom`
        if not start and df <= rank - _DF_SLACK:
            return None
        wald = standardised[alike] @ standardised[alike]
        root[:, alike] *= np.sqrt(widening(wald, np.array(rank), np.maximum(df, rank)))
        start = alike.stop
    if not start:
        return None
    # A level of one group shows no variance. It gets the others', and enough to be no evidence.
    alone = root[start:, start:] @ standardised[start:]
    spread = np.sqrt(variance.diagonal()[:start].mean() + alone @ alone)
    root[start:, start:] = spread * np.eye(len(alone))
    return root @ root.T


def _widen_rare_directions(stats: RegionStatistics, jackknife: Jackknife) -> None:
    """Widen, in place, the tests that rest on far fewer groups in some directions than in others.

    A factor with a small level is such a test. Hotelling's degrees of freedom would follow that
    level, and erase the differences between the others. The directions are the eigenvectors of
    `Jackknife.concentration`, whose eigenvalues are 1 over their degrees of freedom.
    """
    for terms, columns, entries in (
        same for same in stats.blocks.groups if same.columns.shape[1] > 1
    ):
        values, vectors = np.linalg.eigh(jackknife.concentration[:, entries])  # (B, terms, d)
        unidentified = np.count_nonzero(~stats.identified[:, columns], axis=2)  # these come first
        best = np.take_along_axis(
            values, np.minimum(unidentified, values.shape[2] - 1)[..., None], 2
        )
        uneven = values[..., -1] > np.maximum(_UNLIKE * best[..., 0], 1 / _FEW_DF)
        for region, term in zip(*np.nonzero(uneven), strict=True):
            live, block = slice(unidentified[region, term], None), (region, entries[term])
            to_directions = vectors[region, term, :, live].T @ jackknife.to_standard[block]
            widened = _widened_by_sets(
                to_directions @ jackknife.variance[block] @ to_directions.T,
                to_directions @ jackknife.estimate[region, columns[term]],
                1 / np.maximum(values[region, term, live], 1 / KNOWN_DF),
            )
            if widened is not None:
                back = np.linalg.pinv(to_directions)
                jackknife.variance[block] = back @ widened @ back.T
                jackknife.df[region, terms[term]] = KNOWN_DF


def _eliminate_lost(stats: RegionStatistics, live: Array) -> tuple[Array, Array]:
    """G and its coupling, after the `live` columns are regressed on those that were lost."""
    gram, lost = stats.gram.copy(), stats.identified & ~live
    coupling = stats.coupling.reshape(*live.shape, stats.coupling.shape[1]).copy()
    for region in np.flatnonzero(lost.any(axis=1)):
        region_gram, gone, kept = gram[region], lost[region], live[region][:, None]
        slopes = region_gram[:, gone] @ np.linalg.pinv(
            region_gram[np.ix_(gone, gone)], ESTIMABLE_SHARE
        )
        gram[region] = (region_gram - slopes @ region_gram[gone]) * kept * kept.T
        coupling[region] = (coupling[region] - slopes @ coupling[region][gone]) * kept
    return gram, coupling.reshape(stats.coupling.shape)


def calibrate(
    stats: RegionStatistics, jackknife: Jackknife, outcome_variance: Array
) -> RegionStatistics:
    """Statistics with a known variance of 1. Tests with too few groups to calibrate leave the
    model space, and the others stay adjusted for them."""
    blocks = stats.blocks

    # 1. Each test's estimate and jackknife variance, and whether enough groups stand behind it.
    estimate, variance, implied, df, *_ = jackknife
    variance += ROUNDING * outcome_variance * implied  # as where all curves are equal
    _widen_rare_directions(stats, jackknife)
    usable = stats.estimable & (df > blocks.total(stats.identified) - _DF_SLACK)  # (B, terms)
    live = stats.identified & usable[:, blocks.term]  # (B, q)
    estimate *= live

    # 2. Stretch each test's basis by S, and shrink its estimate to match.
    basis, inverse = np.zeros((2, *stats.basis.shape))
    for terms, columns, entries in blocks.groups:  # all the terms of one width at once
        beta, live_here = estimate[:, columns], live[:, columns]
        stretch = _stretch(variance[:, entries], implied[:, entries], beta, live_here, df[:, terms])
        inside = live_here[..., None] & live_here[..., None, :]
        shrink = matrix_power(stretch, -1) * inside
        estimate[:, columns] = (shrink @ beta[..., None])[..., 0]
        basis[:, entries] = stats.basis[:, entries] @ (stretch * inside)
        inverse[:, entries] = shrink @ stats.inverse[:, entries]

    # 3. c = G beta, where G is the regions' blocks less the coupling R R'.
    gram, coupling = _eliminate_lost(stats, live)
    score = (gram @ estimate[..., None]).ravel() - coupling @ (estimate.ravel() @ coupling)
    return dataclasses.replace(
        stats,
        gram=gram,
        coupling=coupling,
        score=score.reshape(live.shape),
        basis=basis,
        inverse=inverse,
        identified=live,
        df=np.inf,
        estimable=usable,
        estimable_columns=stats.estimable_columns & np.repeat(usable, stats.widths, axis=1),
    )
