"""The jackknife of `calibration.jackknife` for K outcomes, from sums over each group's rows.

Each outcome has its own exchangeable correlation rho, and so its own G and leverages. But whitening
changes a group's cross-products only through its column sums. For columns u and v of its n_g rows,

    u' inv(Sigma_g) v = (u' v - gamma_g sum(u) sum(v)) / (1 - rho),
    gamma_g = rho / (1 + (n_g - 1) rho).

So the design's rows are read once. Outcomes with rho = 0 share their G and leverages too: an axis K
that runs over rho then has a length of 1.

Below, k is the columns of a region's orthonormal basis U, of which the last r span its tests; q is
the tested columns, and m the groups. The groups are the last axis, so that NumPy's inner loops are
long.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..datatypes import Array
from ..design.calibration.jackknife import (
    ALL,
    Jackknife,
    RegionMaps,
    Whitened,
    dependence_of,
    leave_groups_out,
    standardiser,
)
from ..design.calibration.rescaling import maps_by_region, stacked_regions
from ..design.cut import CutFit
from ..design.likelihood.correlation import Pooled, estimate_covariance
from ..design.likelihood.whitening import REFITS, SortedRows
from ..design.products import Block
from ..design.statistics import RegionStatistics
from ..linalg import Blocks, blocks_of, orthonormal_rows, transpose
from .scores import repeated


class _GroupSums:
    """One region's orthonormal `basis` (k, n), for rows `index` that are sorted by group."""

    def __init__(self, index: Array, basis: Array, groups: Array) -> None:
        _, starts, group, self.sizes = np.unique(groups[index], True, True, True)
        self.index, self.basis, self.starts = index, basis, starts
        self.sums = np.add.reduceat(basis, starts, axis=1)  # (k, m)
        self.grams = np.array([np.add.reduceat(row * basis, starts, axis=1) for row in basis])
        # Takes the outcomes to each group's U_g' y_g, and then to its sum of y.
        values = np.vstack([basis, np.ones(len(index))])
        targets = np.arange(len(values))[:, None] * len(starts) + group
        self._to_sums = sparse.csr_array(
            (values.ravel(), (targets.ravel(), np.tile(index, len(values)))),
            shape=(len(values) * len(starts), len(groups)),
        )

    @property
    def most_correlation(self) -> float:
        """Below this rho, whitening takes no leverage across the line at which a group counts as
        holding a direction alone. It changes 1 - leverage by a factor of 1 + n rho / (1 - rho) at
        most."""
        gaps = np.maximum(1 - np.linalg.eigvalsh(self.grams.T), 1e-16) / (1 - ALL)
        excess = np.maximum(gaps, 1 / gaps).min() - 1
        return float(excess / (excess + self.sizes.max()))

    def _shrunk(self, rho: Array) -> Array:
        """(K, k, m): each group's column sums, times its gamma_g."""
        rho = rho[:, None, None]
        return self.sums * (rho / (1 + (self.sizes - 1) * rho))

    def whitened(self, outcomes: Array, rho: Array) -> tuple[Array, Array]:
        """Each group's U_g' inv(Sigma_g) U_g, (K, k, k, m), and U_g' inv(Sigma_g) y_g, (K, k,
        m)."""
        shrunk, rho = self._shrunk(rho), rho[:, None, None]
        group_sums = (self._to_sums @ outcomes).T.reshape(outcomes.shape[1], -1, len(self.sizes))
        grams = self.grams - shrunk[:, :, None] * self.sums
        grams /= 1 - rho[..., None]
        return grams, (group_sums[:, :-1] - shrunk * group_sums[:, -1:]) / (1 - rho)

    def residuals(self, outcomes: Array, rho: Array) -> Array:
        """(K, n): what generalised least squares leaves."""
        in_region = outcomes[self.index].T
        shrunk = self._shrunk(rho)
        totals = np.add.reduceat(in_region, self.starts, axis=1)
        gram = self.grams.sum(axis=2) - shrunk @ self.sums.T
        cross = (in_region @ self.basis.T)[..., None] - shrunk @ totals[..., None]
        return in_region - np.linalg.solve(gram, cross)[..., 0] @ self.basis


class Correlations:
    """Each outcome's rho, as `SortedRows.covariance` finds it; 0 where it chooses independence."""

    def __init__(self, ordered: SortedRows, candidates: list[str]) -> None:
        regions, groups = ordered.flexible_regions(), ordered.rows.groups
        assert groups is not None
        self._candidates, self._refits = candidates, 0 if ordered.balanced(regions) else REFITS
        self._first = np.concatenate([region.first for region in regions])
        self._regions = [
            _GroupSums(region.rows, orthonormal_rows(region.matrix[:-1]), groups)
            for region in regions
        ]

    def _fit(self, outcomes: Array, rho: Array, candidates: list[str]) -> Array:
        ones = np.ones(len(self._first))  # the gaps, which these structures do not read, and copies
        errors = np.hstack([region.residuals(outcomes, rho) for region in self._regions])
        pooled = (Pooled(residuals, ones, self._first, ones) for residuals in errors)
        return np.array([estimate_covariance(candidates, outcome).parameter for outcome in pooled])

    def __call__(self, outcomes: Array) -> Array:
        if self._candidates == ["independent"]:
            return np.zeros(outcomes.shape[1])
        rho = self._fit(outcomes, np.zeros(1), self._candidates)
        again = rho > 0
        for _ in range(self._refits if again.any() else 0):
            rho[again] = self._fit(outcomes[:, again], rho[again], ["exchangeable"])
        return rho


def _last_moves(leverage: Array, errors: Array, rank: int) -> Array:
    """The last `rank` entries of m_g = inv(I - H_g) e_g, by elimination on all groups at once.

    `leverage` is H, (K, k, k, m), and `errors` is e, (K, k, m), which is overwritten. The matrices
    are positive definite, so they need no pivoting, and only their upper triangles are kept.
    """
    size = leverage.shape[1]
    system = np.eye(size)[..., None] / ALL - leverage
    for i in range(size):
        factors = system[:, i, i + 1 :] / system[:, i, i, None]
        errors[:, i + 1 :] -= factors * errors[:, i, None]
        for j in range(i + 1, size):
            system[:, j, j:] -= factors[:, j - i - 1, None] * system[:, i, j:]
    for i in reversed(range(size - rank, size)):
        errors[:, i] -= (system[:, i, i + 1 :] * errors[:, i + 1 :]).sum(axis=1)
        errors[:, i] /= system[:, i, i]
    return errors[:, -rank:]


def _by_groups(matrix: Array, values: Array) -> Array:
    """The (K, a, b) `matrix` times each group's matrix in `values`, which is (K, b, c, m)."""
    product = matrix @ values.reshape(*values.shape[:2], -1)
    return product.reshape(*product.shape[:2], *values.shape[2:])


def _parts_and_df(
    influence: Array, leverage: Array, live: Array, blocks: Blocks
) -> tuple[Array, Array, Array]:
    """1 - h_g, as (K, q, m); each term's degrees of freedom, (K, terms); and the flat
    `Jackknife.concentration`.

    `influence` is (K, q, r), and takes the tests' directions of U to the standardised rows of A.
    """
    count, rank = len(influence), influence.shape[2]
    projected = _by_groups(influence, leverage[:, -rank:])  # A_g U_g, (K, q, k, m)
    shares = influence[:, None] @ projected[:, :, -rank:]  # A_g A_g', (K, q, q, m)
    traces = np.add.reduceat(np.einsum("kqqm->kqm", shares), blocks.starts, axis=1)
    fitted = np.add.reduceat((projected**2).sum(axis=2), blocks.starts, axis=1)
    unfitted = np.maximum(1 - fitted / np.maximum(traces, 1e-300), 1 - ALL)[:, blocks.term]

    squares = (shares[:, blocks.row, blocks.column] ** 2).sum(axis=2)
    concentration = np.add.reduceat(squares, blocks.diagonal[blocks.starts], axis=1)
    concentration += (traces**2).sum(axis=2)
    projected /= np.sqrt(unfitted)[:, :, None]
    all_tests = np.moveaxis(projected.reshape(-1, *projected.shape[2:]), 2, 0)
    dependence = dependence_of(all_tests, blocks_of(tuple(blocks.widths) * count)).reshape(
        count, -1
    )
    width = blocks.total(live)
    df = width * (width + 1) / np.maximum(concentration + (width + 1) * dependence, 1e-300)
    by_direction = np.zeros((count, len(blocks.row)))
    for _, columns, entries in (same for same in blocks.groups if same.columns.shape[1] > 1):
        own = shares[:, columns[:, :, None], columns[:, None]]  # (K, terms, d, d, m)
        corrected = own / unfitted[:, columns[:, :1, None]]
        by_direction[:, entries] = np.einsum("ktijm,ktljm->ktil", corrected, own)
    return unfitted, df, by_direction


def _region_jackknife(
    sums: _GroupSums, maps: RegionMaps, gram: Array, outcomes: Array, rho: Array, blocks: Blocks
) -> tuple[Array, Array, Jackknife]:
    """For one region with the unwhitened `gram` G: the matrix T that makes its tests orthonormal
    again after whitening, their new G, and the jackknife."""
    rank, (grams, cross) = maps.root.shape[1], sums.whitened(outcomes, rho)

    # 1. With U' inv(Sigma) U = C C', the whitened columns have the orthonormal basis U inv(C)'.
    factor = np.linalg.cholesky(grams.sum(axis=3))
    inverse = np.linalg.inv(factor)
    leverage, cross = inverse[:, None] @ _by_groups(inverse, grams), inverse @ cross
    coefficients = cross.sum(axis=2)  # (K, k)

    # 2. The cut columns in that basis, (K, r, q). Their pseudo-inverse takes coefficients to beta.
    cut = transpose(factor[:, -rank:, -rank:]) @ (maps.root.T @ gram)
    again = standardiser(transpose(cut) @ cut, maps.live, blocks)
    cut = cut @ again
    root = transpose(np.linalg.solve(cut @ transpose(cut), cut))
    implied = root @ transpose(root)

    # 3. What leaving each group out does to beta, and the weight of its square.
    errors = cross - (coefficients[:, None, None] @ leverage)[:, :, 0]  # U_g' r_g
    to_standard = standardiser(implied, maps.live, blocks)
    unfitted, df, by_direction = _parts_and_df(to_standard @ root, leverage, maps.live, blocks)
    parts = root @ _last_moves(leverage, errors, rank) * np.sqrt(unfitted)  # (K, q, m)
    entries = ..., blocks.row, blocks.column
    estimate = (root @ coefficients[:, -rank:, None])[..., 0]
    jackknife = Jackknife(
        estimate,
        (parts @ transpose(parts))[entries],
        implied[entries],
        df,
        to_standard[entries],
        by_direction,
    )
    return again, transpose(cut) @ cut, jackknife


class GroupJackknives:
    """One resolution's jackknife of groups. `fit` is that of the rows as they are."""

    def __init__(self, fit: CutFit, regions: Sequence[Block], groups: Array) -> None:
        self._stats, self._regions, maps = fit.statistics, [], maps_by_region(fit)
        #: Whether a test rests on more than one group. That holds up to `most_correlation`.
        self._supported = np.zeros(self._stats.estimable.shape, dtype=bool)
        for region, index, _, matrix in (block for block in regions if block.region in maps):
            sums = _GroupSums(index, maps[region].basis @ matrix, groups)
            self._regions.append((region, sums, maps[region]))
            rows = Whitened(region, matrix, sums.starts, np.ones(1), np.zeros(0), None, None)
            self._supported[region] = (
                leave_groups_out(maps[region], rows, self._stats.blocks).df > 0
            )

        self.most_correlation = min(
            (prepared[1].most_correlation for prepared in self._regions), default=1
        )

    def __call__(self, outcomes: Array, rho: Array) -> tuple[RegionStatistics, Jackknife]:
        plain, blocks = self._stats, self._stats.blocks
        stats, entries = repeated(plain, len(rho)), (..., blocks.row, blocks.column)
        stacked = stacked_regions(stats, {})
        for alike in (
            members for members in map(np.flatnonzero, (rho == 0, rho > 0)) if len(members)
        ):
            some = outcomes.take(alike, axis=1)
            member_rho = rho[alike] if rho[alike].any() else np.zeros(1)
            for region, sums, maps in self._regions:
                places = alike * len(plain.score) + region
                again, stats.gram[places], jackknife = _region_jackknife(
                    sums, maps, plain.gram[region], some, member_rho, blocks
                )
                basis, inverse = np.zeros((2, *again.shape[1:]))
                basis[entries], inverse[entries] = plain.basis[region], plain.inverse[region]
                stats.basis[places] = (basis @ again)[entries]
                stats.inverse[places] = (np.linalg.inv(again) @ inverse)[entries]
                for whole, part in zip(stacked, jackknife, strict=True):
                    whole[places] = part
                stacked.df[places] *= self._supported[region]
        return stats, stacked
