"""Generalised least squares with any covariance between a subject's visits, estimated by REML.

Subject i has the design X_i and the residuals r_i. W_i is the inverse of the covariance of the
visits at which it was seen, and zero elsewhere. With C = inv(sum X_i' W_i X_i), the restricted log
likelihood and its slope in the covariance are

    (sum log det W_i - sum r_i' W_i r_i + log det C) / 2,
    sum of (W_i r_i r_i' W_i - W_i + W_i X_i C X_i' W_i) / 2.

Newton's steps use the average information of Gilmour, Thompson and Cullis (1995). Below, n is the
number of subjects, V of the visits, p of the coefficients and K of the covariance's entries.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ..datatypes import Array
from ..linalg import transpose
from .noise import VarianceNoise

#: The steps end when the log likelihood would gain less than this.
_CONVERGED, _MOST_STEPS, _MOST_HALVINGS = 1e-8, 200, 30
#: A correlation matrix with a smaller eigenvalue is singular: some visit follows from the others.
_SINGULAR = 1e-8


@functools.cache
def _entries(visits: int) -> Array:
    """(V * V, K): takes the K distinct entries to the whole symmetric matrix."""
    rows, columns = np.triu_indices(visits)
    matrix = np.zeros((visits, visits, len(rows)))
    matrix[rows, columns, range(len(rows))] = matrix[columns, rows, range(len(rows))] = 1
    return matrix.reshape(visits**2, -1)


@dataclass(frozen=True)
class Unstructured:
    """The fit at one covariance. The design's columns are independent."""

    design: Array  # (n, V, p)
    outcome: Array  # (n, V), with zeros where it is not `seen`
    seen: Array  # (n, V)
    covariance: Array  # (V, V)

    @functools.cached_property
    def whitening(self) -> Array:
        """(n, V, V): each subject's lower triangular L, with L' L = W."""
        _, first, pattern = np.unique(
            self.seen @ 2.0 ** np.arange(len(self.covariance)), True, True
        )
        both = self.seen[first, :, None] & self.seen[first, None, :]
        padded = np.where(both, self.covariance, np.eye(len(self.covariance)))
        return (np.linalg.inv(np.linalg.cholesky(padded)) * both)[pattern]

    @functools.cached_property
    def white_design(self) -> Array:
        return self.whitening @ self.design

    @functools.cached_property
    def inverse(self) -> Array:
        """C."""
        flat = self.white_design.reshape(-1, self.design.shape[2])
        return np.linalg.inv(flat.T @ flat)

    @functools.cached_property
    def white_outcome(self) -> Array:
        return (self.whitening @ self.outcome[..., None])[..., 0]

    @functools.cached_property
    def coefficients(self) -> Array:
        return self.inverse @ np.tensordot(self.white_outcome, self.white_design, 2)

    @functools.cached_property
    def white_residual(self) -> Array:
        return self.white_outcome - self.white_design @ self.coefficients

    @property
    def log_likelihood(self) -> float:
        """Minus infinity for a covariance that is not positive definite."""
        scale = np.sqrt(abs(self.covariance.diagonal())) + 1e-150
        if np.linalg.eigvalsh(self.covariance / scale / scale[:, None])[0] < _SINGULAR:
            return -np.inf
        log_root = np.log(np.einsum("nvv->nv", self.whitening)[self.seen]).sum()
        return log_root + (np.linalg.slogdet(self.inverse)[1] - (self.white_residual**2).sum()) / 2

    @functools.cached_property
    def _weighted_design(self) -> Array:
        """(n, V, p): each W X."""
        return transpose(self.whitening) @ self.white_design

    @functools.cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The (K,) slope of the log likelihood, and its (K, K) average information."""
        (count, visits), entries = self.seen.shape, _entries(len(self.covariance))
        precision, weighted = transpose(self.whitening) @ self.whitening, self._weighted_design
        scores = (self.white_residual[:, None] @ self.whitening)[:, 0]  # each W r
        squares = scores[:, :, None] * scores[:, None]
        fitted = np.tensordot(weighted @ self.inverse, weighted, ((0, 2), (0, 2)))
        slope = (squares.sum(axis=0) - precision.sum(axis=0) + fitted).ravel() @ entries / 2

        products = squares.reshape(count, -1).T @ precision.reshape(count, -1)
        products = products.reshape((visits,) * 4).transpose(0, 2, 1, 3).reshape(visits**2, -1)
        moves = entries.T @ np.tensordot(scores, weighted, (0, 0)).reshape(visits**2, -1)
        return slope, (entries.T @ products @ entries - moves @ self.inverse @ moves.T) / 2

    @functools.cached_property
    def _entry_errors(self) -> Array:
        """(K, K): R, with R R' the covariance of the estimated entries."""
        information = self.derivatives[1]
        scale = np.maximum(information.diagonal(), 1e-300) ** -0.5
        values, vectors = np.linalg.eigh(information * scale * scale[:, None])
        return vectors * scale[:, None] / np.sqrt(np.maximum(values, 1e-10))

    def df(self, combinations: Array) -> Array:
        """Satterthwaite's degrees of freedom for each of some (m, p) `combinations`."""
        influence = (self._weighted_design @ (self.inverse @ combinations.T)).transpose(2, 0, 1)
        slopes = (transpose(influence) @ influence).reshape(len(combinations), -1)
        noise = ((slopes @ _entries(len(self.covariance)) @ self._entry_errors) ** 2).sum(axis=1)
        variance = (combinations @ self.inverse * combinations).sum(axis=1)
        return 2 * variance**2 / np.maximum(noise, 1e-300)

    def noise(self, combinations: Array) -> VarianceNoise:
        """The noise of the covariance of some (m, p) `combinations`."""
        count, visits = len(combinations), len(self.covariance)
        influence = self._weighted_design @ (self.inverse @ combinations.T)
        slopes = np.tensordot(influence, influence, (0, 0)).transpose(0, 2, 1, 3)
        directions = (_entries(visits) @ self._entry_errors).T @ slopes.reshape(visits**2, -1)
        expected = (combinations @ self.inverse @ combinations.T).ravel()
        return VarianceNoise(
            np.indices((count, count)).reshape(2, -1), expected, directions / 2**0.5
        )


def fit_unstructured(design: Array, outcome: Array, seen: Array) -> Unstructured | None:
    """The REML fit, or None if the steps do not converge."""
    at = functools.partial(Unstructured, design, outcome, seen)
    residual, visits = at(np.eye(seen.shape[1])).white_residual, seen.shape[1]

    # Start from the residuals' variances, and from correlations that are surely possible.
    products = residual.T @ residual
    if (products.diagonal() <= 1e-20 * (outcome**2).sum()).any():
        return None
    scale = seen.sum(axis=0) ** -0.5
    fit = at((0.99 * products + 0.01 * np.diag(products.diagonal())) * scale * scale[:, None])
    for _ in range(_MOST_STEPS):
        slope, best = fit.derivatives[0], fit.log_likelihood
        step = fit._entry_errors @ (fit._entry_errors.T @ slope)
        if step @ slope < _CONVERGED:
            return fit
        change = (_entries(visits) @ step).reshape(visits, visits)
        trials = (at(fit.covariance + change / 2**halving) for halving in range(_MOST_HALVINGS))
        if (better := next((each for each in trials if each.log_likelihood > best), None)) is None:
            return fit if step @ slope < _CONVERGED**0.5 else None
        fit = better
    return None
