"""Robust calibration: rescale each test to its jackknife variance, widened for small samples."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..formula.columns import Array
from .covariance import runs_by_length
from .cut import CutFit
from .linalg import Blocks, matrix_power
from .statistics import RegionStatistics

#: A group that holds this share of the information on some direction holds all of it.
_ALL = 1 - 1e-6


class Whitened(NamedTuple):
    """One region's rows after weighting and whitening, sorted by group."""

    region: int
    matrix: Array
    starts: Array | None  # of the groups; None when each row is its own
    root_weights: Array
    separated: Array


class _Jackknife(NamedTuple):
    estimate: Array  # beta, by least squares on all the region's tests
    variance: Array  # the jackknife's blocks, flat
    implied: Array  # those of inv(G)
    df: Array  # by term; 0 where one group alone identifies the test


def _leave_out(basis: Array, residual: Array, starts: Array | None) -> tuple[Array, Array]:
    """How the coefficients of the orthonormal `basis` move when each group is left out,
    inv(I - U_g' U_g) U_g' r_g, and the directions that leave with a single group."""
    leverage = np.einsum("kn,kn->n", basis, basis)
    if starts is None:
        return (basis * (residual / np.maximum(1 - leverage, 1 - _ALL))).T, basis.T[leverage > _ALL]
    moves, alone = np.empty((len(starts), len(basis))), [np.zeros((0, len(basis)))]
    for groups, rows in runs_by_length(starts, len(residual)):
        own, errors = basis.T[rows], residual[rows][:, :, None]
        across = np.ascontiguousarray(own.swapaxes(1, 2))
        if rows.shape[1] < len(basis):
            rest = np.eye(rows.shape[1]) / _ALL - own @ across
            moves[groups] = (across @ np.linalg.solve(rest, errors))[:, :, 0]
        else:
            rest = np.eye(len(basis)) / _ALL - across @ own
            moves[groups] = np.linalg.solve(rest, across @ errors)[:, :, 0]
        if len(heavy := own[leverage[rows].sum(axis=1) > _ALL]):
            _, values, vectors = np.linalg.svd(heavy, full_matrices=False)
            alone.append(vectors[values**2 > _ALL])
    return moves, np.concatenate(alone)


def _satterthwaite(influence: Array, starts: Array | None, live: Array, blocks: Blocks) -> Array:
    """d (d + 1) / sum over groups of (tr(S^2) + tr(S)^2), S being a group's share of a test."""
    spread = np.empty(len(blocks.widths))
    for terms, columns, _ in blocks.groups:
        own = influence[columns]
        if columns.shape[1] == 1:
            shares = (
                own[:, 0] ** 2 if starts is None else np.add.reduceat(own[:, 0] ** 2, starts, 1)
            )
            spread[terms] = (
                2 * (shares**2).sum(axis=1) / np.maximum(shares.sum(axis=1) ** 2, 1e-300)
            )
            continue
        total = own @ own.swapaxes(1, 2) + np.eye(columns.shape[1]) * ~live[columns][:, None]
        own = matrix_power(total, -0.5) @ own
        if starts is None:
            spread[terms] = 2 * ((own**2).sum(axis=1) ** 2).sum(axis=1)
        else:
            shares = np.add.reduceat(own[:, :, None] * own[:, None], starts, axis=-1)
            traces = np.einsum("tiig->tg", shares)
            spread[terms] = (shares**2).sum(axis=(1, 2, 3)) + (traces**2).sum(axis=1)
    rank = blocks.total(live)
    return rank * (rank + 1) / np.maximum(spread, 1e-300)


def _jackknife(rows: Whitened, fit: CutFit, spectrum: tuple[Array, Array]) -> _Jackknife:
    stats, (nuisance_root, coefficients, _) = fit.statistics, fit.regressions[rows.region]
    blocks, live = stats.blocks, stats.identified[rows.region]
    first, shared = len(nuisance_root), len(fit.fixed_fit)
    rest = rows.matrix[first:] - coefficients.T @ rows.matrix[:first]
    outcome = rest[-1] - fit.fixed_fit @ rest[:shared]
    basis = np.zeros((len(live),) * 2)
    basis[blocks.row, blocks.column] = stats.basis[rows.region]
    values, vectors = spectrum
    kept = values > 1e-9
    root = vectors[:, kept] / np.sqrt(values[kept]) * live[:, None]
    tested = (basis @ root).T @ rest[shared:-1]
    fitted = tested @ outcome
    residual = outcome - fitted @ tested
    design = np.vstack([nuisance_root.T @ rows.matrix[:first], tested])
    moves, alone = _leave_out(design, residual, rows.starts)
    moves, groups = moves[:, -len(tested) :] @ root.T, len(moves)
    moves -= moves.mean(axis=0)
    variance = (moves.T @ moves)[blocks.row, blocks.column] * (groups - 1) / groups
    implied = (root @ root.T)[blocks.row, blocks.column]
    if rows.separated.any():  # such residuals say nothing of the variance
        dispersion = max(1.0, residual @ residual / max(len(residual) - len(design), 1))
        variance += dispersion * implied * rows.separated[blocks.term[blocks.row]]
    df = _satterthwaite(root @ tested * rows.root_weights, rows.starts, live, blocks)
    lost = ((alone[:, -len(tested) :] @ root.T) ** 2).sum(axis=0) > 1e-6 * implied[blocks.diagonal]
    df = np.where(blocks.total(lost) > 0, 0, np.minimum(df, groups - 1))
    return _Jackknife(root @ fitted, variance, implied, df)


def widening(statistic: Array, rank: Array, df: Array) -> Array:
    """The factor on a variance that brings a Wald statistic's chi-square tail to its Hotelling
    tail. For one column those are the Normal and the Student tail."""
    statistic, spare = np.maximum(statistic, 1e-2 * rank), df - rank + 1
    tail = special.fdtrc(rank, spare, statistic * spare / (df * rank))
    far = (df - rank / 2) * np.log1p(statistic / df)  # Bartlett's form, where the tail underflows
    return statistic / np.where(tail > 1e-290, special.chdtri(rank, np.maximum(tail, 1e-290)), far)


def calibrate(
    fit: CutFit, regions: Sequence[Whitened], outcome_variance: float
) -> tuple[RegionStatistics, Array]:
    """Statistics with a known variance of 1, and the (region, term) mask of the tests that have
    too few groups to calibrate. Those leave the model space, and the others stay adjusted for them.

    Scaling G by phi^(-1/2) on both sides, and making each test orthonormal again, gives back the
    same G. So only the basis and c = G beta change.
    """
    stats, blocks = fit.statistics, fit.statistics.blocks
    estimate, df = np.zeros(stats.score.shape), np.zeros(stats.estimable.shape)
    variance, implied = np.zeros((2, *stats.basis.shape))
    values, vectors = np.linalg.eigh(stats.gram)
    for rows in regions:
        if stats.estimable[b := rows.region].any():
            found = _jackknife(rows, fit, (values[b], vectors[b]))
            estimate[b], variance[b], implied[b], df[b] = found
    rank = blocks.total(stats.identified)
    usable = stats.estimable & (df >= rank)
    df, rank = np.where(usable, df, 1), np.where(usable, rank, 1)
    live = stats.identified & usable[:, blocks.term]
    # The floor is far below any noise, and above rounding error where all curves are equal.
    variance += 1e-16 * outcome_variance * implied
    basis, inverse = np.zeros((2, *stats.basis.shape))
    for terms, columns, entries in blocks.groups:
        inside = live[:, columns][..., None] & live[:, columns][..., None, :]
        padding = np.eye(columns.shape[1]) * ~live[:, columns][..., None]
        level = np.einsum("btii->bt", variance[:, entries] * inside) / rank[:, terms]
        level = np.where(usable[:, terms], level, 1)[..., None, None]
        jackknife = variance[:, entries] * inside / level + padding
        model = implied[:, entries] * inside + padding
        beta = (estimate * live)[:, columns, None]
        wald = ((matrix_power(jackknife, -0.5) @ beta) ** 2 / level).sum(axis=(2, 3))
        factor = level * widening(wald, rank[:, terms], df[:, terms])[..., None, None]
        # phi^(1/2): the symmetric S with S inv(G) S equal to the jackknife's variance
        half, inverse_half = matrix_power(model, 0.5), matrix_power(model, -0.5)
        root = inverse_half @ matrix_power(half @ jackknife @ half, 0.5) @ inverse_half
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
    calibrated = dataclasses.replace(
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
    return calibrated, stats.estimable & ~usable
