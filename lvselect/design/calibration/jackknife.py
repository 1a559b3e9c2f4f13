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
by `two_way`.

Below, n is the region's rows, k the columns of U, q the tested columns, G the groups and K
the outcomes. What depends only on the design has no axis for the outcomes, unless each of them is
whitened by a correlation of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...datatypes import Array
from ...linalg import Blocks, GroupSums, matrix_power, runs_by_length, transpose
from ...regression.covariance import two_way
from ...regression.leverage import ALL
from ..cut import ESTIMABLE_SHARE, CutFit

#: A test rests on one group when such directions carry more than this share of its variance.
_RESTS_ON_ONE = 1e-6
_TINY = 1e-300  # keeps 0 / 0 at 0


class Whitened(NamedTuple):
    """One region's rows after weighting and whitening, sorted by group."""

    region: int
    matrix: Array  # [W0, A, X, Y] transposed
    starts: Array | None  # of the groups; None when each row is its own
    root_weights: Array  # (n,): of the sampling weights
    separated: Array  # (terms,)
    crossed: Array | None  # (n,): a second grouping
    copies: Array  # (n,): how many identical rows each stands for


class Jackknife(NamedTuple):
    estimate: Array  # (K, q): beta, by least squares on all the region's tests
    variance: Array  # (K, entries): each test's block of V, flat
    implied: Array  # those of inv(G)
    df: Array  # (terms,); 0 where one group alone identifies the test
    # Each test's blocks, flat, which say in which directions it rests on few groups: the R that
    # takes beta to standardised coordinates, and there the sum of S_g^2 / (1 - h_g).
    to_standard: Array
    concentration: Array


class RegionMaps(NamedTuple):
    """Least squares on all of a region's columns, as linear maps of its design [W0, A, X]'."""

    basis: Array  # (k, columns): gives U', with the tests' directions last
    fitted: Array  # (K, columns): gives the fitted outcomes
    influence: Array  # (q, columns): gives A, with each test's rows made orthonormal
    estimate: Array  # (K, q)
    root: Array  # (q, rank): inv(G) = root root', and beta = root times the last coefficients
    live: Array  # (q,): the columns that are identified

    def design(self, matrix: Array) -> Array:
        return matrix[: self.basis.shape[1]]

    def residuals(self, matrix: Array) -> Array:
        """(K, n)."""
        return matrix[self.basis.shape[1] :] - self.fitted @ self.design(matrix)

    def to_standard(self, blocks: Blocks) -> Array:
        """(q, q): takes beta to the coordinates of `influence`."""
        return standardiser(self.root @ transpose(self.root), self.live, blocks)

    def implied(self, blocks: Blocks) -> Array:
        """Each test's block of inv(G), flat."""
        return blocks.flat(self.root @ transpose(self.root))


class LeftOut(NamedTuple):
    """What the jackknife needs of each group. Only the tests' directions of U count in a `rank`."""

    moves: Array  # (K, rank, G): m_g
    projected: Array  # (q, k, G): A_g U_g
    weighted: Array | None  # (q, rank, G): likewise, with the rows' sampling weights once more
    from_one_group: Array  # (q,): beta's variance in the directions that a single group holds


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
    shared, outcomes = len(fit.fixed_fit), slice(-stats.outcomes, None)
    tested = slice(shared, outcomes.start)
    on_nuisance = regression.coefficients[:, : tested.stop].T
    later = np.hstack([-on_nuisance, np.eye(len(on_nuisance))])  # after the nuisance columns

    values, vectors = spectrum
    kept = values > ESTIMABLE_SHARE
    root = vectors[:, kept] / np.sqrt(values[kept]) * live[:, None]
    to_directions = (blocks.full(stats.basis[region]) @ root).T  # from the cut columns
    directions = to_directions @ later[shared:]
    # The outcomes are taken less any fixed columns that are adjusted for over all rows.
    score = (
        regression.residual[outcomes, tested] - fit.fixed_fit @ regression.residual[:shared, tested]
    )
    coefficients = score @ to_directions.T
    fitted = coefficients @ directions + fit.fixed_fit @ later[:shared]
    fitted[:, : len(regression.root)] += regression.coefficients[:, outcomes].T

    nuisance = np.hstack([regression.root.T, np.zeros((regression.root.shape[1], len(later)))])
    return RegionMaps(
        basis=np.vstack([nuisance, directions]),
        fitted=fitted,
        influence=standardiser(root @ root.T, live, blocks) @ root @ directions,
        estimate=coefficients @ root.T,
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
    lost = blocks.total(from_one_group > _RESTS_ON_ONE * (maps.root**2).sum(axis=-1)) > 0
    return np.where(lost, 0, df)


def jackknife_of(maps: RegionMaps, left: LeftOut, blocks: Blocks) -> Jackknife:
    """V and its degrees of freedom, one width d of the tests at a time."""
    to_standard, rank = maps.to_standard(blocks), maps.root.shape[-1]
    influence = to_standard @ maps.root  # A, on the tests' directions of U
    changes, to_standard = maps.root @ left.moves, blocks.flat(to_standard)  # each d_g
    variance, by_direction = np.empty((len(changes), len(blocks.row))), np.empty(to_standard.shape)
    concentration, dependence = np.empty((2, *to_standard.shape[:-1], len(blocks.widths)))
    for terms, columns, entries in blocks.groups:
        # 1. Each group's share S = A_g A_g' of a test, as (terms, d, d, G); its 1 - h_g; and V.
        projected, own = left.projected.take(columns, axis=-3), influence[..., columns[:, None], :]
        shares = own @ projected[..., -rank:, :]
        fitted = np.einsum("...dkg,...dkg->...g", projected, projected)
        unfitted = 1 - fitted / np.maximum(np.einsum("...ddg->...g", shares), _TINY)
        root_unfitted = np.sqrt(np.maximum(unfitted, 1 - ALL))[..., None, :]  # (terms, 1, G)
        parts = changes.take(columns, axis=1) * root_unfitted
        variance[:, entries] = parts @ transpose(parts)

        # 2. The sum over groups g != h of their parts' squared covariances.
        projected /= root_unfitted[..., None, :]
        all_pairs = (projected @ transpose(projected)).sum(axis=-3)
        same_group = np.einsum("...ikg,...jkg->...ijg", projected, projected)
        dependence[..., terms] = (all_pairs**2).sum((-1, -2)) - (same_group**2).sum((-1, -2, -3))

        # 3. The total variance of the groups' own parts: the sum of tr(S^2) + tr(S)^2.
        if left.weighted is not None:  # heavy rows also vary more
            shares = own @ left.weighted.take(columns, axis=-3)
            padding = np.eye(columns.shape[1]) * ~maps.live[columns, None]
            again = matrix_power(shares.sum(axis=-1) + padding, -0.5)
            to_standard[..., entries] = again @ to_standard[..., entries]
            shares = again[..., None, :, :] @ (again[..., None, :, :] @ shares).swapaxes(-2, -3)
        traces = np.einsum("...ddg->...g", shares)
        concentration[..., terms] = (shares**2).sum((-1, -2, -3)) + (traces**2).sum(axis=-1)
        corrected = (shares / root_unfitted[..., None, :]).reshape(*shares.shape[:-2], -1)
        by_direction[..., entries] = corrected @ transpose(corrected)
    df = degrees_of_freedom(maps, concentration, dependence, left.from_one_group, blocks)
    return Jackknife(maps.estimate, variance, maps.implied(blocks), df, to_standard, by_direction)


def _moves(group_basis: Array, errors: Array) -> Array:
    """m_g, from the (groups, rows, k) U_g and (groups, rows, K) r_g of groups of one size.

    It equals U_g' inv(I - U_g U_g') r_g, and the smaller of the two systems is solved.
    """
    rows, columns = group_basis.shape[1:]
    across = np.ascontiguousarray(transpose(group_basis))
    if rows < columns:
        return across @ np.linalg.solve(np.eye(rows) / ALL - group_basis @ across, errors)
    return np.linalg.solve(np.eye(columns) / ALL - across @ group_basis, across @ errors)


def _leave_out(maps: RegionMaps, region: Whitened, groups: Array) -> LeftOut:
    """Leave out each of the `groups` that the region's rows are in."""
    design, residuals = maps.design(region.matrix), maps.residuals(region.matrix).T
    basis = design.T @ maps.basis.T
    influence = design.T @ maps.influence.T
    total = GroupSums(groups)
    order, weights = np.arange(len(groups))[total.order], region.root_weights[:, None] ** 2
    count, tests = len(total.starts), slice(-maps.root.shape[1], None)
    moves = np.empty((count, basis.shape[1], residuals.shape[1]))
    projected = np.empty((influence.shape[1], basis.shape[1], count))
    alone = np.zeros(len(maps.live))
    weighted = np.empty((*maps.root.shape, count)) if np.ptp(weights) else None
    for members, places in runs_by_length(total.starts, len(groups)):
        group_basis = basis[rows := order[places]]  # U_g, (groups, rows, k)
        moves[members] = _moves(group_basis, residuals[rows])
        projected.T[members] = transpose(group_basis) @ influence[rows]
        if weighted is not None:
            weighted.T[members] = transpose(group_basis[..., tests]) @ (
                influence[rows] * weights[rows]
            )
        # Only a group whose leverages add up to 1 can hold a whole direction.
        if len(heavy := group_basis[np.einsum("gnk,gnk->g", group_basis, group_basis) > ALL]):
            _, values, vectors = np.linalg.svd(heavy, full_matrices=False)
            alone += ((vectors[values**2 > ALL, tests] @ maps.root.T) ** 2).sum(axis=0)
    return LeftOut(moves[:, tests].T, projected, weighted, alone)


def _two_ways(by_grouping: list[Jackknife], blocks: Blocks) -> Jackknife:
    """Combine the jackknives of two crossed groupings and of their intersections. The directions
    are those of the weaker grouping."""
    one, other = by_grouping[:2]
    variance = np.empty(one.variance.shape)
    for _, _, entries in blocks.groups:
        variance[:, entries] = two_way(*(each.variance[:, entries] for each in by_grouping))
    # Satterthwaite's degrees of freedom, for a sum of the two groupings' variances.
    sizes = blocks.total(np.array([one.variance, other.variance])[..., blocks.diagonal])
    shares, dfs = sizes / np.maximum(sizes.sum(axis=0), _TINY), np.array([[one.df], [other.df]])
    combined = 1 / np.maximum((shares**2 / np.maximum(dfs, 1e-9)).sum(axis=0), 1e-9)
    fewer = (one.df <= other.df)[blocks.term[blocks.row]]
    return one._replace(
        variance=variance,
        df=np.minimum(combined, dfs.max(axis=0)) * dfs.all(axis=0),
        concentration=np.where(fewer, one.concentration, other.concentration),
    )


def leave_groups_out(maps: RegionMaps, region: Whitened, blocks: Blocks) -> Jackknife:
    assert region.starts is not None
    groupings = [first := np.searchsorted(region.starts, np.arange(len(region.copies)), "right")]
    if (second := region.crossed) is not None:
        groupings += [second, first * (second.max() + 1) + second]
    each = [jackknife_of(maps, _leave_out(maps, region, groups), blocks) for groups in groupings]
    return each[0] if second is None else _two_ways(each, blocks)
