"""Working covariances of the rows of one group in one region, and whitening by them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize_scalar

from ...datatypes import Array
from ...errors import DataError, OptionError, check_choice
from ...linalg import runs_by_length

UNSTRUCTURED = "unstructured"
STRUCTURES = (UNSTRUCTURED, "auto", "independent", "exchangeable", "ar1", "ma1")
#: statsmodels' classes for the same structures.
_CLASSES = {
    "Unstructured": UNSTRUCTURED,
    "Independence": "independent",
    "Exchangeable": "exchangeable",
    "Autoregressive": "ar1",
}
Kernel = Callable[[Any, Any], Any]


def structure_of(given: Any) -> str | Kernel:
    """``cov_struct=`` as a name or a function. A statsmodels object gives only its kind."""
    kind = given if isinstance(given, type) else type(given)
    if kind.__module__.startswith("statsmodels"):
        return _CLASSES[check_choice("cov_struct", kind.__name__, _CLASSES)]
    return given if callable(given) else check_choice("cov_struct", given, STRUCTURES)


@dataclass(frozen=True)
class WorkingCovariance:
    """A correlation structure. For AR(1), `parameter` is the correlation at a distance of `step`;
    for MA(1) it is that of successive rows, and if exchangeable that of any two."""

    name: str = "independent"
    parameter: float = 0.0
    step: float = 1.0
    kernel: Kernel | None = None
    obstacle: str = ""  # why it is independence, where the data could not choose

    def whiten(
        self, matrix: Array, points: Array, first: Array, copies: Array | None = None
    ) -> Array:
        """Whiten (columns, rows) sorted by group and coordinate; `first` marks the groups.

        A row that stands for several `copies` is already scaled by the root of their number.
        """
        if self.name == "exchangeable":
            # Take from each row the share of its group's mean that leaves the rows uncorrelated.
            starts, group = np.flatnonzero(first), np.cumsum(first) - 1
            root = np.ones(len(first)) if copies is None else np.sqrt(copies)
            size, rho = np.add.reduceat(root**2, starts), self.parameter
            share = 1 - np.sqrt((1 - rho) / (1 + (size - 1) * rho))
            sums = np.add.reduceat(matrix if copies is None else matrix * root, starts, axis=1)
            level = (sums * (share / size)).take(group, axis=1)
            matrix -= level if copies is None else level * root
            matrix /= math.sqrt(1 - rho)
        elif self.name == "ar1":
            gaps = np.where(first[1:], np.inf, np.diff(points[0]) / self.step)
            exponent = math.log(self.parameter) * gaps
            spread = np.sqrt(-np.expm1(2 * exponent))
            matrix[:, 1:] = (matrix[:, 1:] - np.exp(exponent) * matrix[:, :-1]) / spread
        elif self.name == "ma1" and len(first) > 1:
            diagonal, below, _ = lapack.dpttrf(np.ones(len(first)), self.parameter * ~first[1:])
            band = np.array([diagonal, np.append(below, 0)])
            solved, _ = lapack.dtbtrs(band, matrix.T, uplo="L", diag="U")
            matrix = solved.T / np.sqrt(diagonal)
        elif self.kernel is not None:
            for _, rows in runs_by_length(np.flatnonzero(first), len(first)):
                grids = points[:, rows].transpose(1, 2, 0)
                distinct, which = np.unique(grids, axis=0, return_inverse=True)
                for number, grid in enumerate(distinct):
                    alike = rows[which.ravel() == number]
                    matrix[:, alike] = matrix[:, alike] @ _inverse_root(self.kernel, grid).T
        return matrix


class Exchangeable:
    """Generalised least squares in one region, for K outcomes with a correlation rho each.

    Whitening changes a group's cross-products only through its column sums. For columns u and v of
    its n_g rows,

        (1 - rho) u' inv(Sigma_g) v = u' v - gamma_g sum(u) sum(v),
        gamma_g = rho / (1 + (n_g - 1) rho).

    `basis` is (k, n) and orthonormal, and its G groups begin at `starts`. Each row is scaled by the
    root of its `copies`.
    """

    def __init__(self, basis: Array, starts: Array, copies: Array, rho: Array) -> None:
        self.basis, self.starts, self._root, self.rho = basis, starts, np.sqrt(copies), rho
        self.sums, sizes = self.totals(basis), np.add.reduceat(copies, starts)  # (k, G), (G,)
        gamma = rho[:, None] / (1 + (sizes - 1) * rho[:, None])
        self.shrunk = self.sums * gamma[:, None]  # (K, k, G)
        self.gram = np.eye(len(basis)) - self.shrunk @ self.sums.T  # (K, k, k)

    def totals(self, values: Array) -> Array:
        """(any, G): each group's sum of some (any, n) `values`."""
        return np.add.reduceat(values * self._root, self.starts, axis=1)

    def refitted(self, residuals: Array) -> tuple[Array, Array]:
        """Refit the (K, n) `residuals` of least squares. Returns the change in the (K, k)
        coefficients, and the new residuals."""
        change = -np.linalg.solve(self.gram, self.shrunk @ self.totals(residuals)[..., None])[
            ..., 0
        ]
        return change, residuals - change @ self.basis


def _inverse_root(kernel: Kernel, grid: Array) -> Array:
    """The inverse Cholesky factor of the user's covariance at the (points, coordinates) `grid`."""
    values = grid[:, 0] if grid.shape[1] == 1 else grid
    try:
        matrix = np.asarray(kernel(values[:, None], values[None, :]), dtype=float)
    except Exception:  # a function of two single points; a real fault shows again below
        matrix = np.empty(0)
    if matrix.shape != (len(grid),) * 2:
        try:
            matrix = np.array([[float(kernel(a, b)) for b in values] for a in values])
        except Exception as error:
            message = f"cov_struct must be a function k(z1, z2) that gives a number ({error!r})."
            raise OptionError(message) from error
    symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, rtol=1e-8, atol=0)
    root, failed = lapack.dpotrf(matrix, lower=True)
    if not symmetric or failed or (root.diagonal() ** 2 < 1e-10 * matrix.diagonal()).any():
        raise DataError(
            f"The covariance from cov_struct is not symmetric positive definite on a group's "
            f"{len(grid)} rows from {grid.min():g} to {grid.max():g}. Check the function, add a "
            "small variance where z1 == z2, and do not use it when z repeats within a group."
        )
    return lapack.dtrtri(root, lower=True)[0]


class Pooled(NamedTuple):
    """The residuals of all regions, sorted by group and coordinate within each."""

    residuals: Array  # with a sum of squares of 1
    gaps: Array  # of the coordinate, from the row before
    first: Array  # marks the first row of a group in a region
    copies: Array


# Each of these returns -2 log likelihood, less that of independence, and the fitted structure.


def _fit_exchangeable(pooled: Pooled) -> tuple[float, WorkingCovariance]:
    """Maximum likelihood, from the sums of squares between and within groups of each size."""
    starts = np.flatnonzero(pooled.first)
    size = np.add.reduceat(pooled.copies, starts)
    between = np.add.reduceat(pooled.residuals * np.sqrt(pooled.copies), starts) ** 2 / size
    sizes, which = np.unique(size, return_inverse=True)
    count, squares = np.bincount(which), np.bincount(which, between)
    within, rows = max(1 - between.sum(), 1e-12), size.sum()

    def deviance(log_ratio: float) -> float:  # of the levels' variance to the rows'
        growth = 1 + sizes * math.exp(log_ratio)
        return float(rows * math.log(within + squares @ (1 / growth)) + count @ np.log(growth))

    # Correlations from 0.0001 up to 0.999999.
    best = minimize_scalar(deviance, bounds=(-9.2, 13.8), options={"xatol": 1e-7})
    return best.fun, WorkingCovariance("exchangeable", 1 / (1 + math.exp(-best.x)))


def _fit_ar1(pooled: Pooled) -> tuple[float, WorkingCovariance]:
    """Maximum likelihood, from the sums of products at each distinct gap."""
    residuals, gaps, first, _ = pooled
    later = np.flatnonzero(~first)
    step = float(np.median(gaps[later]))
    distinct, which = np.unique((gaps[later] / step).astype(np.float32), return_inverse=True)
    now, before = residuals[later], residuals[later - 1]
    count, squares, cross, lagged = (
        np.bincount(which, weights) for weights in (None, now**2, now * before, before**2)
    )
    opening, distances = float(residuals[first] @ residuals[first]), distinct.astype(float)

    def deviance(log_rate: float) -> float:
        exponent = -math.exp(log_rate) * distances
        r, share = np.exp(exponent), -np.expm1(2 * exponent)
        total = opening + ((squares - 2 * r * cross + r * r * lagged) / share).sum()
        return float(len(residuals) * math.log(total) + count @ np.log(share))

    # Correlations from 0.999 down to 0.001: any nearer 1 leaves nothing of a curve's level.
    best = minimize_scalar(deviance, bounds=(math.log(1e-3), math.log(7)), options={"xatol": 1e-6})
    return best.fun, WorkingCovariance("ar1", math.exp(-math.exp(best.x)), step)


def _fit_ma1(pooled: Pooled) -> tuple[float, WorkingCovariance]:
    residuals, _, first, _ = pooled
    ones, linked = np.ones(len(first)), (~first[1:]).astype(float)

    def deviance(correlation: float) -> float:
        diagonal, below, _ = lapack.dpttrf(ones, correlation * linked)
        solved, _ = lapack.dpttrs(diagonal, below, residuals)
        return float(len(first) * math.log(residuals @ solved) + np.log(diagonal).sum())

    best = minimize_scalar(deviance, bounds=(-0.49, 0.49), options={"xatol": 1e-5})
    return best.fun, WorkingCovariance("ma1", float(best.x))


def estimate_covariance(candidates: list[str], pooled: Pooled) -> WorkingCovariance:
    """Fit the `candidates` to the residuals of all curves, and choose among them by BIC."""
    rows = pooled.copies.sum()
    if pooled.first.sum() == rows or not pooled.residuals.any():
        return WorkingCovariance()
    pooled = pooled._replace(residuals=pooled.residuals / np.linalg.norm(pooled.residuals))
    fitters = {"exchangeable": _fit_exchangeable, "ar1": _fit_ar1, "ma1": _fit_ma1}
    # Independence has one parameter fewer.
    fits = [
        fitters[name](pooled) if name in fitters else (-math.log(rows), WorkingCovariance())
        for name in candidates
    ]
    return min(fits, key=lambda fit: fit[0])[1]
