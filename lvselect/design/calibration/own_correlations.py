"""The jackknife of a batch whose outcomes each have their own exchangeable correlation.

Each outcome then has its own G and leverages. Its rows are never whitened: that changes a group's
cross-products M_g only through the group's sums, as `Exchangeable` says. With M their total, and
e_g the group's part of the score, leaving g out changes the coefficients on U by

    inv(M - M_g) e_g.

With M = C C', the whitened columns have the orthonormal basis U inv(C)'. The letters are those of
jackknife.py. The groups are the last axis, so that NumPy's inner loops are long.
"""

from __future__ import annotations

import numpy as np

from ...datatypes import Array
from ...linalg import Blocks, transpose
from ...regression.leverage import ALL
from ..likelihood.correlation import Exchangeable
from .jackknife import Jackknife, LeftOut, RegionMaps, Whitened, jackknife_of, standardiser

#: The systems of so many outcomes are solved at once as have about this many values.
_SYSTEM_VALUES = 2**19


def _solve_last(systems: Array, right: Array, rank: int) -> tuple[Array, Array]:
    """The last `rank` unknowns of (K, k, k, G) positive definite `systems`, and their (K, k, G)
    pivots. This elimination on all of them at once is several times quicker than LAPACK on each."""
    size = systems.shape[1]
    for i in range(size):
        factors = systems[:, i, i + 1 :] / systems[:, i, i, None]
        right[:, i + 1 :] -= factors * right[:, i, None]
        for j in range(i + 1, size):
            systems[:, j, j:] -= factors[:, j - i - 1, None] * systems[:, i, j:]
    for i in reversed(range(size - rank, size)):
        right[:, i] -= (systems[:, i, i + 1 :] * right[:, i + 1 :]).sum(axis=1)
        right[:, i] /= systems[:, i, i]
    return right[:, -rank:], np.einsum("kiig->kig", systems)


def _leave_out(
    maps: RegionMaps, fit: Exchangeable, residuals: Array, weights: Array, blocks: Blocks
) -> LeftOut:
    """`maps` are those of the whitened columns, and `weights` the groups' sampling weights."""
    basis, rank, factor = fit.basis, maps.root.shape[-1], np.linalg.cholesky(fit.gram)
    to_whitened = np.linalg.inv(factor)
    grams = np.array([np.add.reduceat(row * basis, fit.starts, axis=1) for row in basis])
    scores = np.stack([np.add.reduceat(row * residuals, fit.starts, axis=1) for row in basis], 1)
    scores -= fit.shrunk * fit.totals(residuals)[:, None]  # each e_g

    changes, pivots = np.empty((len(scores), rank, scores.shape[2])), np.empty(scores.shape)
    step = max(_SYSTEM_VALUES // grams.size, 1)
    for some in (slice(start, start + step) for start in range(0, len(scores), step)):
        systems = fit.shrunk[some, :, None] * fit.sums
        systems -= grams
        systems += fit.gram[some, :, :, None] / ALL
        changes[some], pivots[some] = _solve_last(systems, scores[some], rank)
    moves = transpose(factor[:, -rank:, -rank:]) @ changes / np.sqrt(1 - fit.rho)[:, None, None]

    influence = maps.to_standard(blocks) @ maps.root @ to_whitened[:, -rank:]  # A, on U
    projected = np.tensordot(influence, grams, 1)
    projected -= (influence @ fit.shrunk)[:, :, None] * fit.sums
    projected = to_whitened[:, None] @ projected

    # Only a group without which M is all but singular can hold a whole direction.
    left = (pivots / np.einsum("kii->ki", factor)[..., None] ** 2).prod(axis=1)
    outcome, group = np.nonzero(left < 3 * (1 - ALL))
    own = grams.T[group] - fit.shrunk[outcome, :, group, None] * fit.sums.T[group, None]
    values, vectors = np.linalg.eigh(to_whitened[outcome] @ own @ transpose(to_whitened[outcome]))
    held, alone = vectors[:, -rank:] * (values > ALL)[:, None], np.zeros(maps.estimate.shape)
    np.add.at(alone, outcome, ((maps.root[outcome] @ held) ** 2).sum(axis=2))
    weighted = projected[:, :, -rank:] * weights if np.ptp(weights) else None
    return LeftOut(moves, projected, weighted, alone)


def with_own_correlations(
    maps: RegionMaps, region: Whitened, gram: Array, rho: Array, blocks: Blocks
) -> tuple[Array, Array, Jackknife]:
    """Whiten a `region` with the `gram` G by each outcome's correlation. Returns, for each outcome,
    the T that makes its tests orthonormal again after whitening, their new G, and the jackknife."""
    assert region.starts is not None
    basis, rank = maps.basis @ maps.design(region.matrix), maps.root.shape[1]
    fit = Exchangeable(basis, region.starts, region.copies, rho)
    change, residuals = fit.refitted(maps.residuals(region.matrix))

    # The cut columns on the whitened basis, (K, rank, q). Their pseudo-inverse gives beta.
    on_basis = maps.root.T @ gram
    to_whitened = transpose(np.linalg.cholesky(fit.gram)[:, -rank:, -rank:])
    to_whitened /= np.sqrt(1 - rho)[:, None, None]
    cut = to_whitened @ on_basis
    again = standardiser(transpose(cut) @ cut, maps.live, blocks)
    cut = cut @ again
    root = transpose(np.linalg.solve(cut @ transpose(cut), cut))
    coefficients = maps.estimate @ on_basis.T + change[:, -rank:]
    maps = maps._replace(root=root, estimate=(root @ to_whitened @ coefficients[..., None])[..., 0])

    left = _leave_out(maps, fit, residuals, region.root_weights[region.starts] ** 2, blocks)
    return again, transpose(cut) @ cut, jackknife_of(maps, left, blocks)
