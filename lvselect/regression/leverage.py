"""Bell and McCaffrey's (2002) correction for the units' leverage, and its degrees of freedom.

Let U be an orthonormal basis of a regression's columns, e its residuals and a the rows' influence
on an estimate. Unit g has the part

    b_g' e_g,    with b_g = (I - U_g' U_g)^(-1/2) a_g,

of the estimate's error. The sum of the parts' squares is the variance CR2, which is HC2 where each
row is a unit. Under independent errors of variance 1, the parts have the covariances

    P_gh = [g = h] b_g' b_g - t_g' t_h,    with t_g = U_g b_g,

and Satterthwaite's degrees of freedom are (sum of P_gg)^2 / (sum of P_gh^2). This is what R's
clubSandwich computes (Pustejovsky and Tipton, 2018). Below, r is the rank, G the number of
units, m of the estimates and K of the outcomes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..datatypes import Array
from ..linalg import GroupSums, runs_by_length, transpose

#: With fewer degrees of freedom, an estimate rests on one unit and has no standard error.
LEAST_DF = 0.75
#: A unit that holds this share of the information on some direction holds all of it.
ALL = 1 - 1e-6
#: A direction in which a unit leaves its residuals less than this share shows nothing of its error.
_NO_RESIDUAL = 1e-7
#: An estimate with more than this share of its variance in such directions rests on one unit.
_UNSEEN = 0.05
#: Below this total leverage, a unit's inverse root is summed as a series, which is quicker.
_LIGHT = 0.1


def _inverse_root_less_one(leverage: Array) -> Array:
    left = 1 - leverage
    return np.where(left > _NO_RESIDUAL, np.maximum(left, _NO_RESIDUAL) ** -0.5, 0) - 1


def _by_eigenvalues(basis: Array, vectors: Array) -> Array:
    """Correct (G, n, m) vectors for (G, n, r) bases, from the smaller of U' U and U U'."""
    if basis.shape[1] <= basis.shape[2]:
        leverage, directions = np.linalg.eigh(basis @ transpose(basis))
        gain = _inverse_root_less_one(leverage)
    else:
        leverage, rotation = np.linalg.eigh(transpose(basis) @ basis)
        directions = basis @ rotation  # whose squared lengths are the leverages
        gain = _inverse_root_less_one(leverage) / np.maximum(leverage, 1e-12)
    return vectors + directions @ (gain[..., None] * (transpose(directions) @ vectors))


def _by_series(basis: Array, vectors: Array, leverage: float) -> Array:
    """Likewise, from (1 - h)^(-1/2) = 1 + h / 2 + 3 h^2 / 8 + ..., to ten digits."""
    total, term = vectors.copy(), vectors
    for power in range(1, 1 + int(-10 / np.log10(max(leverage, 1e-10)))):
        term = basis @ (transpose(basis) @ term) * (1 - 0.5 / power)
        total += term
    return total


def corrected(basis: Array, influence: Array, total: GroupSums) -> Array:
    """Each b, from the (r, n) `basis` and the (m, n) `influence`. `total` sums over each unit."""
    of_rows = np.einsum("rn,rn->n", basis, basis)
    if len(total.starts) == len(of_rows):
        return influence * (1 + _inverse_root_less_one(of_rows))
    leverage, order, out = total(of_rows), np.arange(len(of_rows))[total.order], influence.copy()
    for units, places in runs_by_length(total.starts, len(order)):
        light = leverage[units] < _LIGHT
        if len(rows := order[places[light]]):
            most = float(leverage[units[light]].max())
            out.T[rows] = _by_series(basis.T[rows], influence.T[rows], most)
        if len(rows := order[places[~light]]):
            out.T[rows] = _by_eigenvalues(basis.T[rows], influence.T[rows])
    return out


def satterthwaite(squares: Array, overlap: Array, variance: Array | float) -> Array:
    """The (...) degrees of freedom, from each unit's (..., G) b' b and its (..., G, r) t.
    `variance` is the sum of a^2. They are 0 for an estimate that rests on one unit."""
    unit = np.maximum(variance, 1e-300)[..., None]
    overlap = overlap / np.sqrt(unit)[..., None]
    fitted = np.einsum("...gr,...gr->...g", overlap, overlap)
    own = squares / unit - fitted  # P_gg
    tall = overlap if overlap.shape[-2] >= overlap.shape[-1] else transpose(overlap)
    shared = ((transpose(tall) @ tall) ** 2).sum(axis=(-1, -2)) - (fitted**2).sum(axis=-1)
    seen, noise = own.sum(axis=-1), (own**2).sum(axis=-1) + np.maximum(shared, 0)
    return np.where(seen > 1 - _UNSEEN, seen**2 / np.maximum(noise, 1e-300), 0)


class UnitErrors(NamedTuple):
    """What the units that are present have of some estimates."""

    parts: Array  # (K, m, G): b_g' e_g
    influence: Array  # (judged, n): b
    squares: Array  # (judged, G): b_g' b_g
    overlap: Array  # (judged, G, r): t


def unit_errors(
    basis: Array, influence: Array, residuals: Array, total: GroupSums, judged: Any = ...
) -> UnitErrors:
    """CR2's sums, from the (r, n) `basis`, the (m, n) `influence` and the (K, n) `residuals`. Only
    the estimates at the index `judged`, by default all, get what degrees of freedom need."""
    # The correction is symmetric, so the parts can take it from the residuals.
    both = np.vstack([residuals, influence[judged]])
    residuals, own = np.split(corrected(basis, both, total), [len(residuals)])
    parts = np.array([total(influence * residual) for residual in residuals])
    overlap = np.array([total(basis * row).T for row in own])
    overlap = overlap.reshape(len(own), len(total.present), len(basis))
    return UnitErrors(parts, own, total(own**2), overlap)
