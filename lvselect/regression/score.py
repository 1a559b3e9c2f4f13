"""The score test of columns that a regression leaves out, and Hausman's test of what they move.

With U an orthonormal basis of the regression, D one of what it leaves of the new columns, and e the
residuals, the score is D e. Its covariance is the sum of squares of the units' own parts of it. The
residuals are those of the null hypothesis, so no leverage is corrected for. Below, K is the number
of outcomes, m of the new columns and n of the rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..datatypes import Array
from ..linalg import GroupSums, transpose


class Score(NamedTuple):
    to_directions: Array  # (rank, m): takes the new columns to the coordinates of D
    value: Array  # (K, rank)
    variance: Array  # (K, rank, rank)
    units: int

    @property
    def rank(self) -> int:
        return len(self.to_directions)

    @property
    def explained(self) -> Array:
        """(K,): the sum of squares that the new columns would explain."""
        return (self.value**2).sum(axis=1)

    @property
    def p_value(self) -> Array:
        """(K,): by Hotelling's distribution, with two units spent on the null fit."""
        if not 0 < self.rank < self.units - 2:
            return np.ones(len(self.value))
        inverse = np.linalg.pinv(self.variance, hermitian=True)
        share = np.einsum("ki,kij,kj->k", self.value, inverse, self.value) / self.units
        left = np.clip(1 - share, 0, 1)
        return special.betainc((self.units - self.rank - 2) / 2, self.rank / 2, left)


def score_test(basis: Array, added: Array, residuals: Array, units: Array | None) -> Score:
    """The test of (m, n) `added` columns beside a (rank, n) `basis`, which leaves (K, n)
    `residuals`. All three are scaled for the weights. Without `units`, each row is one."""
    left = added - added @ basis.T @ basis
    sizes, vectors = np.linalg.eigh(left @ left.T)
    new = sizes > 1e-8 * (added**2).sum(axis=1).max()
    to_directions = (vectors[:, new] / np.sqrt(sizes[new])).T
    parts = (to_directions @ left) * residuals[:, None]
    if units is not None:
        parts = GroupSums(units)(parts)
    return Score(to_directions, parts.sum(axis=2), parts @ transpose(parts), parts.shape[2])


def hausman(shift: Array, chance: Array, least: Array | float, level: Array | float) -> Array:
    """Whether adding some columns would `shift` each estimate both beyond chance, at the `level`,
    and enough to matter (Hausman, 1978). If they have no effect, the shift has the variance
    `chance`. It matters when its square is above `least`, usually the estimate's own variance."""
    return shift**2 > np.maximum(special.chdtri(1, level) * chance, least)
