"""The leave-one-group-out variance of a region's tests, and its degrees of freedom.

The plain jackknife overstates a group's part by 1 / (1 - leverage), which costs power when the
terms are many for the groups. That factor is taken out, as in the correction of Bell and
McCaffrey, and Satterthwaite's degrees of freedom count the residuals' dependence too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..formula.columns import Array
from .covariance import runs_by_length
from .cut import CutFit
from .linalg import Blocks, matrix_power

#: A group that holds this share of the information on some direction holds all of it.
_ALL = 1 - 1e-6


class Whitened(NamedTuple):
    """One region's rows after weighting and whitening, sorted by group."""

    region: int
    matrix: Array
    starts: Array | None  # of the groups; None when each row is its own
    root_weights: Array
    separated: Array


class Jackknife(NamedTuple):
    estimate: Array  # beta, by least squares on all the region's tests
    variance: Array  # the jackknife's blocks, flat
    implied: Array  # those of inv(G)
    df: Array  # by term; 0 where one group alone identifies the test


class _LeftOut(NamedTuple):
    moves: Array  # (groups, basis): inv(I - U_g' U_g) U_g' r_g, the coefficients' change
    spare: Array  # (groups, terms): 1 - leverage, in the direction of the group's influence
    dependence: Array  # by term: the sum of squared covariances between different groups' parts
    alone: Array  # directions that leave with a single group


def _leave_out_rows(basis: Array, residual: Array, influence: Array, blocks: Blocks) -> _LeftOut:
    leverage = np.einsum("kn,kn->n", basis, basis)
    spare = np.maximum(1 - leverage, 1 - _ALL)
    shares = blocks.total(influence.T**2).T / spare
    dependence = [(((basis * share) @ basis.T) ** 2).sum() for share in shares]
    dependence -= ((shares * leverage) ** 2).sum(axis=1)
    return _LeftOut(
        (basis * (residual / spare)).T, spare[:, None], dependence, basis.T[leverage > _ALL]
    )


def _leave_out_groups(
    basis: Array, residual: Array, influence: Array, blocks: Blocks, starts: Array
) -> _LeftOut:
    moves, alone = np.empty((len(starts), len(basis))), [np.zeros((0, len(basis)))]
    projected = np.empty((len(starts), len(influence), len(basis)))
    for groups, rows in runs_by_length(starts, len(residual)):
        own, errors = basis.T[rows], residual[rows][:, :, None]
        across = np.ascontiguousarray(own.swapaxes(1, 2))
        if rows.shape[1] < len(basis):
            rest = np.eye(rows.shape[1]) / _ALL - own @ across
            moves[groups] = (across @ np.linalg.solve(rest, errors))[:, :, 0]
        else:
            rest = np.eye(len(basis)) / _ALL - across @ own
            moves[groups] = np.linalg.solve(rest, across @ errors)[:, :, 0]
        projected[groups] = influence[:, rows].swapaxes(0, 1) @ own
        if len(heavy := own[np.einsum("gnk,gnk->g", own, own) > _ALL]):
            _, values, vectors = np.linalg.svd(heavy, full_matrices=False)
            alone.append(vectors[values**2 > _ALL])
    shares = blocks.total(np.add.reduceat(influence**2, starts, axis=1).T)
    fitted = blocks.total(np.einsum("gqk,gqk->gq", projected, projected))
    spare = np.maximum(1 - fitted / np.maximum(shares, 1e-300), 1 - _ALL)
    projected /= np.sqrt(spare)[:, blocks.term, None]
    dependence = np.empty(len(blocks.widths))
    for terms, columns, _ in blocks.groups:
        parts = projected.swapaxes(0, 1)[columns]
        stacked = parts.reshape(len(terms), -1, len(basis))
        dependence[terms] = ((stacked.swapaxes(1, 2) @ stacked) ** 2).sum(axis=(1, 2))
        dependence[terms] -= (np.einsum("tigk,tjgk->tijg", parts, parts) ** 2).sum(axis=(1, 2, 3))
    return _LeftOut(moves, spare, dependence, np.concatenate(alone))


def _standardise(influence: Array, live: Array, blocks: Blocks) -> Array:
    """Make each test's rows of `influence` orthonormal, so that the groups' shares add up to I."""
    if blocks.scalar:
        return influence / np.sqrt(np.einsum("qn,qn->q", influence, influence) + ~live)[:, None]
    out = np.empty(influence.shape)
    for _, columns, _ in blocks.groups:
        own, padding = influence[columns], np.eye(columns.shape[1]) * ~live[columns][:, None]
        out[columns] = matrix_power(own @ own.swapaxes(1, 2) + padding, -0.5) @ own
    return out


def _concentration(influence: Array, starts: Array | None, blocks: Blocks) -> Array:
    """The sum over groups of tr(S^2) + tr(S)^2, S being a group's share of a test."""
    if starts is None:
        return 2 * (blocks.total(influence.T**2) ** 2).sum(axis=0)
    out = np.empty(len(blocks.widths))
    for terms, columns, _ in blocks.groups:
        own = influence[columns]
        shares = np.add.reduceat(own[:, :, None] * own[:, None], starts, axis=-1)
        out[terms] = (shares**2).sum(axis=(1, 2, 3)) + (np.einsum("tiig->tg", shares) ** 2).sum(1)
    return out


def jackknife(rows: Whitened, fit: CutFit, spectrum: tuple[Array, Array]) -> Jackknife:
    """`spectrum` is the eigendecomposition of the region's G."""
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
    influence = _standardise(root @ tested, live, blocks)
    if rows.starts is None:
        left = _leave_out_rows(design, residual, influence, blocks)
    else:
        left = _leave_out_groups(design, residual, influence, blocks, rows.starts)
    spare = left.spare if rows.starts is None else left.spare[:, blocks.term]
    moves = left.moves[:, -len(tested) :] @ root.T * np.sqrt(spare)
    variance = (moves.T @ moves)[blocks.row, blocks.column]
    implied = (root @ root.T)[blocks.row, blocks.column]
    if rows.separated.any():  # such residuals say nothing of the variance
        dispersion = max(1.0, residual @ residual / max(len(residual) - len(design), 1))
        variance += dispersion * implied * rows.separated[blocks.term[blocks.row]]
    if rows.root_weights.min() < rows.root_weights.max():  # heavy rows also vary more
        influence = _standardise(influence * rows.root_weights, live, blocks)
    rank = blocks.total(live)
    spread = _concentration(influence, rows.starts, blocks) + (rank + 1) * left.dependence
    df = rank * (rank + 1) / np.maximum(spread, 1e-300)
    lost = ((left.alone[:, -len(tested) :] @ root.T) ** 2).sum(0) > 1e-6 * implied[blocks.diagonal]
    return Jackknife(root @ fitted, variance, implied, np.where(blocks.total(lost) > 0, 0, df))
