"""How noisy an estimated covariance V is, which gives any contrast its degrees of freedom.

The variance of c' V c is twice the sum over k of (c' S_k c)^2, for some matrices S_k. They are kept
for the pairs of estimates in which they are not zero. They hold no unit's own values, so they can
be saved. Below, m is the number of estimates and G that of the groups.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ..datatypes import Array
from ..linalg import GroupSums, matrix_power
from .covariance import GroupParts


@dataclass(frozen=True)
class VarianceNoise:
    pairs: Array  # (2, pairs): the numbers of two estimates
    expected: Array  # (pairs,): the mean of V
    directions: Array  # (k, pairs): each S_k

    def _of(self, contrasts: Array, values: Array) -> Array:
        """(..., c, c): C M C' for each matrix M of the (..., pairs) `values`."""
        first, second = contrasts[:, self.pairs[0]], contrasts[:, self.pairs[1]]
        return (first * values[..., None, :]) @ second.T

    def df(self, contrasts: Array) -> float:
        """The degrees of freedom of the Wishart matrix that is as noisy as the covariance of some
        independent (c, m) `contrasts` (Pustejovsky and Tipton, 2018). For one contrast, it is
        Satterthwaite's."""
        standardised = matrix_power(self._of(contrasts, self.expected), -0.5) @ contrasts
        each = self._of(standardised, self.directions)
        noise = np.einsum("kst,kts->", each, each) + (np.einsum("kss->k", each) ** 2).sum()
        return len(contrasts) * (len(contrasts) + 1) / max(float(noise), 1e-300)


def noise_of_sandwich(regressions: list[tuple[Array, GroupParts]]) -> VarianceNoise:
    """The sandwich's noise in some `regressions` on different rows of the same groups, each with
    the numbers of its estimates.

    The estimates s and t of one regression have the matrix P_gh = [g = h] b_gs' b_gt - t_gs' t_ht,
    as in `leverage`. The S_k are a square root of these matrices' inner products.
    """
    count = max(parts.overlap.shape[1] for _, parts in regressions)
    pairs, own, fitted, overlaps = [], [], [], []
    for numbers, (groups, influence, overlap) in regressions:
        overlap = np.pad(overlap, [(0, 0), (0, count - overlap.shape[1]), (0, 0)])
        products, total = np.zeros((len(numbers), len(numbers), count)), GroupSums(groups)
        for first, row in zip(products, influence, strict=True):
            first[:, total.present] = total(influence * row)
        pairs += list(itertools.product(numbers, repeat=2))
        own.append(products.reshape(-1, count))
        fitted.append(np.einsum("sgr,tgr->stg", overlap, overlap).reshape(-1, count))
        overlaps.append(overlap)

    def between_groups(one: Array, other: Array) -> Array:
        cross = np.tensordot(one, other, (1, 1))  # (s, r, u, r)
        products = np.tensordot(cross, cross, ((1, 3), (1, 3)))  # (s, u, t, v)
        return products.transpose(0, 2, 1, 3).reshape(len(one) ** 2, -1)

    diagonal, of_fit = np.vstack(own) - np.vstack(fitted), np.vstack(fitted)
    inner = diagonal @ diagonal.T - of_fit @ of_fit.T
    inner += np.block([[between_groups(one, other) for other in overlaps] for one in overlaps])
    size = np.sqrt(np.maximum(inner.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(inner / size / size[:, None])
    directions = (vectors * np.sqrt(np.maximum(values, 0))).T * size
    return VarianceNoise(np.transpose(pairs), diagonal.sum(axis=1), directions)
