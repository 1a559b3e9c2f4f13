"""The leave-one-group-out variance of a region's tests, and its degrees of freedom.

Let U be an orthonormal basis of all the region's columns, r the residuals, and U_g, r_g the rows
of group g. The estimates are beta = A y for some *influence* matrix A. Leaving g out changes the
coefficients on U by

    m_g = inv(I - U_g' U_g) U_g' r_g,

and beta by d_g = A U m_g. The plain jackknife, the sum of d_g d_g', overstates a group's part by
1 / (1 - leverage), which costs power when the terms are many for the groups. So the variance is

    V = sum over g of (1 - h_g) d_g d_g',    h_g = |A_g U_g|^2 / |A_g|^2,

as in the correction of Bell and McCaffrey (2002). Its degrees of freedom are Satterthwaite's: for
a test of rank d, those of the Wishart matrix with the same total variance as V under independent
errors, which is d (d + 1) over that variance when the mean is I.

With two crossed groupings V is found for each, and for their intersections, and they are combined
by `linalg.two_way`.

Below, n is the region's rows, k the columns of U, q the tested columns and G the groups.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...datatypes import Array
from ..cut import ESTIMABLE_SHARE, CutFit
from ..linalg import Blocks, matrix_power, transpose, two_way
from .covariance import runs_by_length

#: A group that holds this share of the information on some direction holds all of it.
_ALL = 1 - 1e-6
#: A test rests on one group when such directions carry more than this share of its variance.
_RESTS_ON_ONE = 1e-6
_TINY = 1e-300  # keeps 0 / 0 at 0


class Whitened(NamedTuple):
    """One region's rows after weighting and whitening, sorted by group."""

    region: int
    matrix: Array  # [W0, A, X, y] transposed
    starts: Array | None  # of the groups; None when each row is its own
    root_weights: Array  # (n,): of the sampling weights
    separated: Array  # (terms,)
    crossed: Array | None  # (n,): a second grouping
    copies: Array | None  # (n,): how many identical rows each stands for


class Jackknife(NamedTuple):
    estimate: Array  # (q,): beta, by least squares on all the region's tests
    variance: Array  # each test's block of V, flat
    implied: Array  # those of inv(G)
    df: Array  # (terms,); 0 where one group alone identifies the test


class _FullFit(NamedTuple):
    """Least squares on all of a region's columns."""

    basis: Array  # (k, n): U', with the tests' directions last
    residual: Array  # (n,)
    estimate: Array  # (q,)
    root: Array  # (q, rank): inv(G) = root root', and beta = root times the last coefficients
    influence: Array  # (q, n): A, with each test's rows made orthonormal

    def effects_of(self, coefficients: Array) -> Array:
        """The betas (..., q) that go with coefficients (..., k) on U."""
        return coefficients[..., -self.root.shape[1] :] @ self.root.T


class _LeftOut(NamedTuple):
    moves: Array  # (G, k): m_g
    spare: Array  # (G, q), or (G, 1) if alike for all columns: 1 - h_g
    dependence: Array  # (terms,): the sum of squared covariances between different groups' parts
    alone: Array  # (any, k): directions that leave with a single group


def _standardise(influence: Array, live: Array, blocks: Blocks) -> Array:
    """Make each test's rows of `influence` orthonormal, so that the groups' shares add up to I."""
    if blocks.scalar:
        return influence / np.sqrt(np.einsum("qn,qn->q", influence, influence) + ~live)[:, None]
    out = np.empty(influence.shape)
    for _, columns, _ in blocks.groups:
        own = influence[columns]  # (terms, d, n)
        padding = np.eye(columns.shape[1]) * ~live[columns][:, None]
        out[columns] = matrix_power(own @ transpose(own) + padding, -0.5) @ own
    return out


def _fit_all_tests(rows: Whitened, fit: CutFit, spectrum: tuple[Array, Array]) -> _FullFit:
    stats, regression = fit.statistics, fit.regressions[rows.region]
    blocks, live = stats.blocks, stats.identified[rows.region]
    nuisance, later = rows.matrix[: len(regression.root)], rows.matrix[len(regression.root) :]
    shared = len(fit.fixed_fit)  # fixed columns that are adjusted for over all rows
    later = later - regression.coefficients.T @ nuisance
    cut_columns, outcome = later[shared:-1], later[-1] - fit.fixed_fit @ later[:shared]

    values, vectors = spectrum
    kept = values > ESTIMABLE_SHARE
    root = vectors[:, kept] / np.sqrt(values[kept]) * live[:, None]
    to_user = np.zeros((len(live),) * 2)  # T, in full
    to_user[blocks.row, blocks.column] = stats.basis[rows.region]
    directions = (to_user @ root).T @ cut_columns  # (rank, n), orthonormal

    coefficients = directions @ outcome
    return _FullFit(
        basis=np.vstack([regression.root.T @ nuisance, directions]),
        residual=outcome - coefficients @ directions,
        estimate=root @ coefficients,
        root=root,
        influence=_standardise(root @ directions, live, blocks),
    )


def _leave_out_rows(full: _FullFit, copies: Array | float, blocks: Blocks) -> _LeftOut:
    """For a single row, h is its leverage |U_i|^2 and m_i = U_i r_i / (1 - h).

    Of a row that stands for several `copies`, one is left out at a time. Its move is scaled so that
    its square counts for them all.
    """
    basis = full.basis
    leverage = np.einsum("kn,kn->n", basis, basis) / copies
    spare = np.maximum(1 - leverage, 1 - _ALL)
    # The parts of rows i and j have the squared covariance s_i s_j (U_i . U_j)^2. Its sum over
    # all pairs is |U' diag(s) U|^2, from which the pairs with i = j are taken out.
    shares = blocks.total(full.influence.T**2).T / (spare * copies)  # s, (terms, n)
    all_pairs = np.array([(((basis * share) @ basis.T) ** 2).sum() for share in shares])
    dependence = all_pairs - ((shares * leverage) ** 2 * copies).sum(axis=1)
    moves = (basis * (full.residual / (spare * np.sqrt(copies)))).T
    return _LeftOut(moves, spare[:, None], dependence, basis.T[leverage > _ALL])


def _moves(own: Array, errors: Array) -> Array:
    """m_g, from the (groups, rows, k) U_g and (groups, rows, 1) r_g of groups of one size.

    It equals U_g' inv(I - U_g U_g') r_g, and the smaller of the two systems is solved.
    """
    rows, columns = own.shape[1:]
    across = np.ascontiguousarray(transpose(own))
    if rows < columns:
        return (across @ np.linalg.solve(np.eye(rows) / _ALL - own @ across, errors))[:, :, 0]
    return np.linalg.solve(np.eye(columns) / _ALL - across @ own, across @ errors)[:, :, 0]


def _dependence(projected: Array, blocks: Blocks) -> Array:
    """The sum over groups g != h of |P_g P_h'|^2, P_g being a test's rows of `projected[g]`."""
    dependence = np.empty(len(blocks.widths))
    for terms, columns, _ in blocks.groups:
        parts = projected.swapaxes(0, 1)[columns]  # (terms, d, G, k)
        stacked = parts.reshape(len(terms), -1, projected.shape[2])
        all_pairs = ((transpose(stacked) @ stacked) ** 2).sum(axis=(1, 2))
        same_group = (np.einsum("tigk,tjgk->tijg", parts, parts) ** 2).sum(axis=(1, 2, 3))
        dependence[terms] = all_pairs - same_group
    return dependence


def _leave_out_groups(full: _FullFit, starts: Array, blocks: Blocks) -> _LeftOut:
    basis, influence = full.basis, full.influence
    moves, alone = np.empty((len(starts), len(basis))), [np.zeros((0, len(basis)))]
    projected = np.empty((len(starts), len(influence), len(basis)))  # A_g U_g
    for groups, rows in runs_by_length(starts, len(full.residual)):
        own = basis.T[rows]  # U_g, (groups, rows, k)
        moves[groups] = _moves(own, full.residual[rows][:, :, None])
        projected[groups] = influence[:, rows].swapaxes(0, 1) @ own
        # Only a group whose leverages add up to 1 can hold a whole direction.
        if len(heavy := own[np.einsum("gnk,gnk->g", own, own) > _ALL]):
            _, values, vectors = np.linalg.svd(heavy, full_matrices=False)
            alone.append(vectors[values**2 > _ALL])
    shares = blocks.total(np.add.reduceat(influence**2, starts, axis=1).T)  # |A_g|^2, (G, terms)
    fitted = blocks.total(np.einsum("gqk,gqk->gq", projected, projected))  # |A_g U_g|^2
    spare = np.maximum(1 - fitted / np.maximum(shares, _TINY), 1 - _ALL)[:, blocks.term]
    dependence = _dependence(projected / np.sqrt(spare)[:, :, None], blocks)
    return _LeftOut(moves, spare, dependence, np.concatenate(alone))


def _concentration(
    influence: Array, starts: Array | None, copies: Array | float, blocks: Blocks
) -> Array:
    """The total variance of the groups' own parts: the sum over groups of tr(S^2) + tr(S)^2,
    where S = A_g A_g' is a group's share of a test."""
    if starts is None:  # S has rank 1, so the two traces are equal
        return 2 * (blocks.total(influence.T**2).T ** 2 / copies).sum(axis=1)
    out = np.empty(len(blocks.widths))
    for terms, columns, _ in blocks.groups:
        own = influence[columns]
        shares = np.add.reduceat(own[:, :, None] * own[:, None], starts, axis=-1)  # (t, d, d, G)
        traces = np.einsum("tiig->tg", shares)
        out[terms] = (shares**2).sum(axis=(1, 2, 3)) + (traces**2).sum(axis=1)
    return out


def _one_way(
    full: _FullFit, rows: Whitened, starts: Array | None, live: Array, blocks: Blocks
) -> tuple[Array, Array]:
    """V, in full, and each term's degrees of freedom, for the groups that begin at `starts`."""
    copies = 1.0 if rows.copies is None else rows.copies
    if starts is None:
        left = _leave_out_rows(full, copies, blocks)
    else:
        left = _leave_out_groups(full, starts, blocks)
    parts = full.effects_of(left.moves) * np.sqrt(left.spare)  # (G, q)

    influence = full.influence
    if rows.root_weights.min() < rows.root_weights.max():  # heavy rows also vary more
        influence = _standardise(influence * rows.root_weights, live, blocks)
    rank = blocks.total(live)
    own_variance = _concentration(influence, starts, copies, blocks)
    df = rank * (rank + 1) / np.maximum(own_variance + (rank + 1) * left.dependence, _TINY)

    from_one_group = (full.effects_of(left.alone) ** 2).sum(axis=0)  # of each beta's variance
    lost = blocks.total(from_one_group > _RESTS_ON_ONE * (full.root**2).sum(axis=1)) > 0
    return parts.T @ parts, np.where(lost, 0, df)


def _two_ways(full: _FullFit, rows: Whitened, live: Array, blocks: Blocks) -> tuple[Array, Array]:
    """Each test's block of V, flat, and its degrees of freedom, for crossed groups."""
    assert rows.starts is not None and rows.crossed is not None
    first = np.searchsorted(rows.starts, np.arange(len(rows.crossed)), side="right")
    found = []
    for groups in (first, rows.crossed, first * (rows.crossed.max() + 1) + rows.crossed):
        order = np.argsort(groups, kind="stable")
        starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
        own = full._replace(
            basis=full.basis[:, order],
            residual=full.residual[order],
            influence=full.influence[:, order],
        )
        reordered = rows._replace(root_weights=rows.root_weights[order])
        found.append(_one_way(own, reordered, starts, live, blocks))
    variance, df = np.empty(len(blocks.row)), np.empty(len(blocks.widths))
    for terms, columns, entries in blocks.groups:
        ways = [whole[columns[:, :, None], columns[:, None]] for whole, _ in found]
        variance[entries] = two_way(*ways)
        # Satterthwaite's degrees of freedom, for a sum of the two groupings' variances.
        sizes = np.array([np.einsum("tii->t", way) for way in ways[:2]])
        dfs = np.array([own_df[terms] for _, own_df in found[:2]])
        shares = sizes / np.maximum(sizes.sum(axis=0), _TINY)
        combined = 1 / np.maximum((shares**2 / np.maximum(dfs, 1e-9)).sum(axis=0), 1e-9)
        df[terms] = np.minimum(combined, dfs.max(axis=0)) * dfs.all(axis=0)
    return variance, df


def jackknife(rows: Whitened, fit: CutFit, spectrum: tuple[Array, Array]) -> Jackknife:
    """V and its degrees of freedom. `spectrum` is the eigendecomposition of the region's G."""
    blocks, live = fit.statistics.blocks, fit.statistics.identified[rows.region]
    full = _fit_all_tests(rows, fit, spectrum)
    implied = (full.root @ full.root.T)[blocks.row, blocks.column]
    if rows.crossed is None:
        whole, df = _one_way(full, rows, rows.starts, live, blocks)
        variance = whole[blocks.row, blocks.column]
    else:
        variance, df = _two_ways(full, rows, live, blocks)
    if rows.separated.any():
        # A separated term's residuals say nothing of its variance, so the model's is added.
        count = len(full.residual) if rows.copies is None else rows.copies.sum()
        dispersion = max(1.0, full.residual @ full.residual / max(count - len(full.basis), 1))
        variance += dispersion * implied * rows.separated[blocks.term[blocks.row]]
    return Jackknife(full.estimate, variance, implied, df)
