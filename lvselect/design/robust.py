"""Robust calibration: rescale each test to its jackknife variance, widened for small samples."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..formula.columns import Array
from .cut import CutFit
from .jackknife import Whitened, jackknife
from .linalg import matrix_power
from .statistics import RegionStatistics


def widening(statistic: Array, rank: Array, df: Array) -> Array:
    """The factor on a variance that brings a Wald statistic's chi-square tail to its Hotelling
    tail. For one column those are the Normal and the Student tail."""
    statistic, spare = np.maximum(statistic, 1e-2 * rank), df - rank + 1
    tail = special.fdtrc(rank, spare, statistic * spare / (df * rank))
    far = (df - rank / 2) * np.log1p(statistic / df)  # Bartlett's form, where the tail underflows
    return statistic / np.where(tail > 1e-290, special.chdtri(rank, np.maximum(tail, 1e-290)), far)


def calibrate(
    fit: CutFit, regions: Sequence[Whitened], outcome_variance: float
) -> RegionStatistics:
    """Statistics with a known variance of 1. Tests with too few groups to calibrate leave the
    model space, and the others stay adjusted for them.

    Scaling G by phi^(-1/2) on both sides, and making each test orthonormal again, gives back the
    same G. So only the basis and c = G beta change.
    """
    stats, blocks = fit.statistics, fit.statistics.blocks
    estimate, df = np.zeros(stats.score.shape), np.zeros(stats.estimable.shape)
    variance, implied = np.zeros((2, *stats.basis.shape))
    values, vectors = np.linalg.eigh(stats.gram)
    for rows in regions:
        if stats.estimable[b := rows.region].any():
            found = jackknife(rows, fit, (values[b], vectors[b]))
            estimate[b], variance[b], implied[b], df[b] = found
    rank = blocks.total(stats.identified)
    usable = stats.estimable & (df > rank - 0.01)
    df, rank = np.where(usable, np.maximum(df, rank), 1), np.where(usable, rank, 1)
    live = stats.identified & usable[:, blocks.term]
    # The floor is far below any noise, and above rounding error where all curves are equal.
    variance += 1e-16 * outcome_variance * implied
    basis, inverse = np.zeros((2, *stats.basis.shape))
    for terms, columns, entries in blocks.groups:
        inside = live[:, columns][..., None] & live[:, columns][..., None, :]
        padding = np.eye(columns.shape[1]) * ~live[:, columns][..., None]
        level = np.einsum("btii->bt", variance[:, entries] * inside) / rank[:, terms]
        level = np.where(usable[:, terms], level, 1)[..., None, None]
        robust = variance[:, entries] * inside / level + padding
        model = implied[:, entries] * inside + padding
        beta = (estimate * live)[:, columns, None]
        wald = ((matrix_power(robust, -0.5) @ beta) ** 2 / level).sum(axis=(2, 3))
        factor = level * widening(wald, rank[:, terms], df[:, terms])[..., None, None]
        # phi^(1/2): the symmetric S with S inv(G) S equal to the jackknife's variance
        half, inverse_half = matrix_power(model, 0.5), matrix_power(model, -0.5)
        root = inverse_half @ matrix_power(half @ robust @ half, 0.5) @ inverse_half
        root *= np.sqrt(factor)
        undo = matrix_power(root, -1) * inside
        estimate[:, columns] = (undo @ beta)[..., 0]
        inverse[:, entries] = undo @ stats.inverse[:, entries]
        basis[:, entries] = stats.basis[:, entries] @ (root * inside)
    gram, lost = stats.gram.copy(), stats.identified & ~live
    coupling = stats.coupling.reshape(*live.shape, -1).copy() if stats.coupling.size else None
    for b in map(int, np.flatnonzero(lost.any(axis=1))):
        slopes = gram[b][:, lost[b]] @ np.linalg.pinv(gram[b][np.ix_(lost[b], lost[b])], 1e-9)
        gram[b] = (gram[b] - slopes @ gram[b][lost[b]]) * live[b] * live[b][:, None]
        if coupling is not None:
            coupling[b] = (coupling[b] - slopes @ coupling[b][lost[b]]) * live[b][:, None]
    low_rank = stats.coupling if coupling is None else coupling.reshape(stats.coupling.shape)
    score = (gram @ estimate[..., None]).ravel() - low_rank @ (estimate.ravel() @ low_rank)
    return dataclasses.replace(
        stats,
        gram=gram,
        coupling=low_rank,
        score=score.reshape(live.shape),
        basis=basis,
        inverse=inverse,
        identified=live,
        df=np.inf,
        estimable=usable,
        estimable_columns=stats.estimable_columns & np.repeat(usable, stats.widths, axis=1),
    )
