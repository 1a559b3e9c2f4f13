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
from ...linalg import Blocks, matrix_power, runs_by_length, transpose
from ...regression.covariance import two_way
from ..cut import ESTIMABLE_SHARE, CutFit

#: A group that holds this share of the information on some direction holds all of it.
ALL = 1 - 1e-6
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
    # Each test's blocks, flat, which say in which directions it rests on few groups: the R that
    # takes beta to standardised coordinates, and there the sum of S_g^2 / (1 - h_g).
    to_standard: Array
    concentration: Array


class RegionMaps(NamedTuple):
    """Least squares on all of a region's columns, as linear maps of its matrix [W0, A, X, y]'."""

    basis: Array  # (k, columns): gives U', with the tests' directions last
    residual: Array  # (columns,)
    influence: Array  # (q, columns): gives A, with each test's rows made orthonormal
    estimate: Array  # (q,)
    root: Array  # (q, rank): inv(G) = root root', and beta = root times the last coefficients
    live: Array  # (q,): the columns that are identified

    def effects_of(self, coefficients: Array) -> Array:
        """The betas (..., q) that go with coefficients (..., k) on U."""
        return coefficients[..., -self.root.shape[1] :] @ self.root.T

    def to_standard(self, blocks: Blocks) -> Array:
        """(q, q): takes beta to the coordinates of `influence`."""
        return standardiser(self.root @ self.root.T, self.live, blocks)

    def implied(self, blocks: Blocks) -> Array:
        """Each test's block of inv(G), flat."""
        return (self.root @ self.root.T)[blocks.row, blocks.column]


class _Rows(NamedTuple):
    """What the maps give for a region's rows, sorted by group."""

    basis: Array
    residual: Array
    influence: Array
    root_weights: Array


class _LeftOut(NamedTuple):
    moves: Array  # (G, k): m_g
    unfitted: Array  # (G, q): 1 - h_g
    dependence: Array  # (terms,): the sum of squared covariances between different groups' parts
    alone: Array  # (any, k): directions that leave with a single group


def standardiser(products: Array, live: Array, blocks: Blocks) -> Array:
    """The block-diagonal matrix that makes each test's rows orthonormal, given the rows' (..., q,
    q) cross-`products`. The groups' shares of a test then add up to I."""
    out, padded = np.zeros(products.shape), products + np.diag(~live)
    for _, columns, _ in blocks.groups:
        diagonal_blocks = ..., columns[:, :, None], columns[:, None]
        out[diagonal_blocks] = matrix_power(padded[diagonal_blocks], -0.5)
    return out


def region_maps(fit: CutFit, region: int, spectrum: tuple[Array, Array]) -> RegionMaps:
    """`spectrum` is the eigendecomposition of the region's G."""
    stats, regression = fit.statistics, fit.regressions[region]
    blocks, live = stats.blocks, stats.identified[region]
    shared, count = len(fit.fixed_fit), len(regression.residual)
    later = np.hstack([-regression.coefficients.T, np.eye(count)])  # after the nuisance columns
    # The outcome, less any fixed columns that are adjusted for over all rows.
    outcome = np.concatenate([-fit.fixed_fit, np.zeros(count - shared - 1), [1]])

    values, vectors = spectrum
    kept = values > ESTIMABLE_SHARE
    root = vectors[:, kept] / np.sqrt(values[kept]) * live[:, None]
    to_user = np.zeros((len(live),) * 2)  # T, in full
    to_user[blocks.row, blocks.column] = stats.basis[region]
    to_directions = (to_user @ root).T  # from the cut columns to orthonormal ones
    directions = to_directions @ later[shared:-1]
    coefficients = to_directions @ regression.residual[shared:-1] @ outcome

    nuisance = np.hstack([regression.root.T, np.zeros((regression.root.shape[1], count))])
    return RegionMaps(
        basis=np.vstack([nuisance, directions]),
        residual=outcome @ later - coefficients @ directions,
        influence=standardiser(root @ root.T, live, blocks) @ root @ directions,
        estimate=root @ coefficients,
        root=root,
        live=live,
    )


def degrees_of_freedom(
    maps: RegionMaps, concentration: Array, dependence: Array, from_one_group: Array, blocks: Blocks
) -> Array:
    """Each term's, from the total variance of the groups' own parts and their squared covariances.

    It is 0 where `from_one_group`, the part of each beta's variance that lies in directions held
    by a single group, is more than rounding error.
    """
    rank = blocks.total(maps.live)
    df = rank * (rank + 1) / np.maximum(concentration + (rank + 1) * dependence, _TINY)
    lost = blocks.total(from_one_group > _RESTS_ON_ONE * (maps.root**2).sum(axis=1)) > 0
    return np.where(lost, 0, df)


def _moves(group_basis: Array, errors: Array) -> Array:
    """m_g, from the (groups, rows, k) U_g and (groups, rows, 1) r_g of groups of one size.

    It equals U_g' inv(I - U_g U_g') r_g, and the smaller of the two systems is solved.
    """
    rows, columns = group_basis.shape[1:]
    across = np.ascontiguousarray(transpose(group_basis))
    if rows < columns:
        return (across @ np.linalg.solve(np.eye(rows) / ALL - group_basis @ across, errors))[
            :, :, 0
        ]
    return np.linalg.solve(np.eye(columns) / ALL - across @ group_basis, across @ errors)[:, :, 0]


def dependence_of(projected: Array, blocks: Blocks) -> Array:
    """The sum over groups g != h of |P_g P_h'|^2, P_g being a test's rows of `projected[g]`."""
    dependence = np.empty(len(blocks.widths))
    for terms, columns, _ in blocks.groups:
        parts = projected.swapaxes(0, 1)[columns]  # (terms, d, G, k)
        stacked = parts.reshape(len(terms), -1, projected.shape[2])
        all_pairs = ((transpose(stacked) @ stacked) ** 2).sum(axis=(1, 2))
        same_group = (np.einsum("tigk,tjgk->tijg", parts, parts) ** 2).sum(axis=(1, 2, 3))
        dependence[terms] = all_pairs - same_group
    return dependence


def _leave_out_groups(full: _Rows, starts: Array, blocks: Blocks) -> _LeftOut:
    basis, influence = full.basis, full.influence
    moves, alone = np.empty((len(starts), len(basis))), [np.zeros((0, len(basis)))]
    projected = np.empty((len(starts), len(influence), len(basis)))  # A_g U_g
    for groups, rows in runs_by_length(starts, len(full.residual)):
        group_basis = basis.T[rows]  # U_g, (groups, rows, k)
        moves[groups] = _moves(group_basis, full.residual[rows][:, :, None])
        projected[groups] = influence[:, rows].swapaxes(0, 1) @ group_basis
        # Only a group whose leverages add up to 1 can hold a whole direction.
        if len(heavy := group_basis[np.einsum("gnk,gnk->g", group_basis, group_basis) > ALL]):
            _, values, vectors = np.linalg.svd(heavy, full_matrices=False)
            alone.append(vectors[values**2 > ALL])
    shares = blocks.total(np.add.reduceat(influence**2, starts, axis=1).T)  # |A_g|^2, (G, terms)
    fitted = blocks.total(np.einsum("gqk,gqk->gq", projected, projected))  # |A_g U_g|^2
    unfitted = np.maximum(1 - fitted / np.maximum(shares, _TINY), 1 - ALL)[:, blocks.term]
    dependence = dependence_of(projected / np.sqrt(unfitted)[:, :, None], blocks)
    return _LeftOut(moves, unfitted, dependence, np.concatenate(alone))


def _concentration(
    influence: Array, starts: Array, unfitted: Array, blocks: Blocks
) -> tuple[Array, Array]:
    """The total variance of the groups' own parts: the sum over groups of tr(S^2) + tr(S)^2,
    where S = A_g A_g' is a group's share of a test. And `Jackknife.concentration`."""
    total, by_direction = np.empty(len(blocks.widths)), np.empty(len(blocks.row))
    for terms, columns, entries in blocks.groups:
        by_term = influence[columns]
        shares = np.add.reduceat(by_term[:, :, None] * by_term[:, None], starts, axis=-1)
        traces = np.einsum("tiig->tg", shares)  # the shares are (terms, d, d, G)
        total[terms] = (shares**2).sum(axis=(1, 2, 3)) + (traces**2).sum(axis=1)
        corrected = shares / unfitted.T[columns[:, :1, None]]
        by_direction[entries] = np.einsum("tijg,tkjg->tik", corrected, shares)
    return total, by_direction


class _OneWay(NamedTuple):
    variance: Array  # V, in full
    df: Array
    to_standard: Array
    concentration: Array


def _one_way(maps: RegionMaps, rows: _Rows, starts: Array, blocks: Blocks) -> _OneWay:
    """For the groups that begin at `starts`."""
    left = _leave_out_groups(rows, starts, blocks)
    parts = maps.effects_of(left.moves) * np.sqrt(left.unfitted)  # (G, q)
    influence, to_standard = rows.influence, maps.to_standard(blocks)
    if rows.root_weights.min() < rows.root_weights.max():  # heavy rows also vary more
        influence = influence * rows.root_weights
        again = standardiser(influence @ influence.T, maps.live, blocks)
        influence, to_standard = again @ influence, again @ to_standard
    concentration, by_direction = _concentration(influence, starts, left.unfitted, blocks)
    from_one_group = (maps.effects_of(left.alone) ** 2).sum(axis=0)
    df = degrees_of_freedom(maps, concentration, left.dependence, from_one_group, blocks)
    return _OneWay(parts.T @ parts, df, to_standard[blocks.row, blocks.column], by_direction)


def _two_ways(
    maps: RegionMaps, rows: _Rows, first_starts: Array, second: Array, blocks: Blocks
) -> _OneWay:
    """For crossed groups. The directions are those of the weaker grouping."""
    first, by_grouping = np.searchsorted(first_starts, np.arange(len(second)), side="right"), []
    for groups in (first, second, first * (second.max() + 1) + second):
        order = np.argsort(groups, kind="stable")
        starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
        by_grouping.append(
            _one_way(maps, _Rows(*(part[..., order] for part in rows)), starts, blocks)
        )
    variance, df = np.zeros(by_grouping[0].variance.shape), np.empty(len(blocks.widths))
    for terms, columns, _ in blocks.groups:
        ways = [way.variance[columns[:, :, None], columns[:, None]] for way in by_grouping]
        variance[columns[:, :, None], columns[:, None]] = two_way(*ways)
        # Satterthwaite's degrees of freedom, for a sum of the two groupings' variances.
        sizes = np.array([np.einsum("tii->t", way) for way in ways[:2]])
        dfs = np.array([way.df[terms] for way in by_grouping[:2]])
        shares = sizes / np.maximum(sizes.sum(axis=0), _TINY)
        combined = 1 / np.maximum((shares**2 / np.maximum(dfs, 1e-9)).sum(axis=0), 1e-9)
        df[terms] = np.minimum(combined, dfs.max(axis=0)) * dfs.all(axis=0)
    one, other = by_grouping[:2]
    fewer = (one.df <= other.df)[blocks.term[blocks.row]]
    return _OneWay(
        variance, df, one.to_standard, np.where(fewer, one.concentration, other.concentration)
    )


def leave_groups_out(maps: RegionMaps, region: Whitened, blocks: Blocks) -> Jackknife:
    assert region.starts is not None
    matrix = region.matrix
    rows = _Rows(
        maps.basis @ matrix, maps.residual @ matrix, maps.influence @ matrix, region.root_weights
    )
    if region.crossed is None:
        whole, *rest = _one_way(maps, rows, region.starts, blocks)
    else:
        whole, *rest = _two_ways(maps, rows, region.starts, region.crossed, blocks)
    return Jackknife(maps.estimate, whole[blocks.row, blocks.column], maps.implied(blocks), *rest)
