"""The observed scores, and null draws that flip the signs of the units' null residuals.

Take one contrast in one place, with a_i a row's standardised influence and c_i its influence on the
constant. A unit g has the sums

    u_g = sum a_i e_i,   v_g = sum c_i e_i,   S_g = sum a_i^2,   L_g = sum a_i c_i,

where e is the null residual. With signs s, the estimate is T = sum s_g u_g and the constant moves
by m = sum s_g v_g. Fitting both again leaves the unit the part s_g u_g - T S_g - m L_g. The sum of
the squared parts is expanded, so that all draws come from four matrix products. Below, B is the
number of draws, G the units, P the places and W the windows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...datatypes import Array
from ..bands import can_estimate
from ..estimates import LEAST_DF
from ..places import RowScores, Units, contrast_influence, spare_and_df
from .statistic import Scores, chi_square_score, overall_score, studentised

#: A variance below this share of the mean place's is rounding error.
_ROUNDING = 1e-14
#: A place's mean departs from the smooth baseline by chance, up to so many of them.
_STANDARD_ERRORS = 3


class Pooling:
    """How places add up in windows: each in units of its own noise, which no draw changes."""

    def __init__(self, scores: RowScores, units: Units, windows: Array) -> None:
        sums = units.sums(scores.scale * scores.null_residual)
        size = np.maximum(units.by_place(units.sums(scores.scale**2)), 1e-300)
        variance = units.by_place(sums**2) / size
        rows = np.maximum(np.bincount(scores.place, minlength=scores.size), 1)
        # Where the groups' levels have been taken out, only the rows show the noise.
        variance = np.maximum(
            variance, scores.by_place(scores.null_residual[None] ** 2)[:, 0] / rows
        )
        self.floor = _ROUNDING * float(variance.mean()) + 1e-300
        self.weights = (
            windows * (variance > self.floor)[:, None] / np.sqrt(variance + self.floor)[:, None]
        )

    def mean(self, values: Array) -> Array:
        """(W,): of the places' `values` in each window."""
        inside = self.weights > 0
        return values @ inside / np.maximum(inside.sum(axis=0), 1)


def _root_of_squares(parts: Array) -> Array:
    return np.sqrt((parts**2).sum(axis=0) + 1e-300)


def _constant(scores: RowScores, has_constant: bool) -> Array:
    """c_i; zeros in a model without a constant."""
    size = np.sqrt(scores.by_place(scores.scale[None] ** 2)[:, 0])[scores.place]
    return scores.scale / size if has_constant else np.zeros(len(size))


def _shown_by_null(scores: RowScores, units: Units, influences: Array, constant: Array) -> Array:
    """(P,): the share of the variance of some estimates that the null residuals show, for the
    other columns have fitted the rest. The draws see only that share, so an observed statistic that
    is scaled by null residuals is brought down to it. Permuting allows for the constant itself."""

    def leverage(basis: Array) -> Array:
        each = [units.by_place(units.sums(a * b) ** 2) for a in influences for b in basis]
        return np.sum(each, axis=0) / len(influences)

    of_null = leverage(scores.basis) - leverage(scores.influence)
    if len(units.unit) == units.count:
        # Rows are not permuted exactly in any case. Where the influential ones are also the noisy
        # ones, as in a noisy minority, the residuals lose their leverage twice.
        return np.clip(1 - of_null, 0, 1) ** 2
    return np.clip((1 - of_null) / np.maximum(1 - leverage(constant[None]), 1e-12), 0, 1)


def _to_flip(scores: RowScores, units: Units, has_constant: bool) -> Array:
    """The null residuals; for single rows, about the smooth baseline and not their place's mean.

    A few noisy rows pull that mean toward them. The draws in which they keep their signs would then
    fall short of the observed statistic, which they should equal. Only as much of the mean is put
    back as chance explains.
    """
    if len(units.unit) != units.count or not has_constant:
        return scores.null_residual
    squares, size = scores.by_place(
        np.array([scores.scale * scores.null_residual, scores.scale]) ** 2
    ).T
    by_chance = _STANDARD_ERRORS * np.sqrt(squares) / np.maximum(size, 1e-300)
    return (
        scores.null_residual
        + scores.scale * np.clip(scores.level, -by_chance, by_chance)[scores.place]
    )


class _Contrast:
    def __init__(
        self, scores: RowScores, units: Units, pooling: Pooling, contrast: Array, has_constant: bool
    ) -> None:
        influence, _ = contrast_influence(scores, contrast)
        spare, df = spare_and_df(scores, units, influence)
        self.known = can_estimate(scores.silent, contrast[None])[:, 0] & (df >= LEAST_DF)
        self.floor = pooling.floor
        u, share = units.sums(influence * scores.null_residual), units.sums(influence**2)
        parts = units.sums(influence * scores.residual)
        observed = studentised(units.by_place(u), units.by_place(parts**2), spare, df, self.floor)

        # A window's parts are those of the null fit, whose squares no flip changes.
        estimable = can_estimate(scores.silent, contrast[None])
        pooled = units.table(u) @ (pooling.weights * estimable)  # (G, W)
        self.pooled = pooled / _root_of_squares(pooled)
        constant = _constant(scores, has_constant)
        shown = pooling.mean(_shown_by_null(scores, units, influence[None], constant))
        self.observed = Scores(
            (observed * self.known)[None], self.pooled.sum(axis=0)[None] * np.sqrt(shown)
        )

        errors, overlap = _to_flip(scores, units, has_constant), units.sums(influence * constant)
        self.u = units.table(u := units.sums(influence * errors))
        self.u_share, self.squares = units.table(u * share), units.by_place(u**2)
        self.share_squares = units.by_place(share**2)
        self.overlap_squares, self.cross = (
            units.by_place(overlap**2),
            units.by_place(share * overlap),
        )
        self.of_constant: tuple[Any, Any] | None = None
        if self.overlap_squares.max() > 1e-12:
            v = units.sums(constant * errors)
            self.of_constant = units.table(v), units.table(u * overlap)
        self.spare = np.maximum(1 - self.share_squares - self.overlap_squares, 0)
        self.df = self.known * self.spare / np.maximum(self.share_squares, 1e-12)

    def __call__(self, signs: Array) -> Scores:
        estimate = signs @ self.u
        squares = self.squares + estimate * (
            estimate * self.share_squares - 2 * (signs @ self.u_share)
        )
        if self.of_constant is not None:
            moved, along = (signs @ table for table in self.of_constant)
            along -= estimate * self.cross
            squares += moved * (moved * self.overlap_squares - 2 * along)
        at_places = studentised(estimate, squares, self.spare, self.df, self.floor)
        return Scores(at_places, signs @ self.pooled)


class Overall:
    """The statistic of all a term's columns together."""

    def __init__(
        self, scores: RowScores, units: Units, pooling: Pooling, has_constant: bool
    ) -> None:
        directions = scores.influence
        parts = [units.sums(direction * scores.null_residual) for direction in directions]
        self._tables = [units.table(part) for part in parts]
        self._pooled = [table @ pooling.weights for table in self._tables]
        self._variance = sum(units.by_place(part**2) for part in parts) + pooling.floor
        self._pooled_variance = sum((part**2).sum(axis=0) for part in self._pooled) + 1e-300
        self.rank = np.round(scores.by_place(directions**2).sum(axis=1))
        concentration = sum(
            units.by_place(units.sums(a * b) ** 2) for a in directions for b in directions
        )
        self.leverage = concentration / np.maximum(self.rank, 1)
        shown = _shown_by_null(scores, units, directions, _constant(scores, has_constant))
        ratio, pooled_ratio = self._ratios(np.ones((1, units.count)))
        self.observed = self.score(ratio * shown, pooled_ratio * pooling.mean(shown))

    def score(self, ratio: Array, pooled_ratio: Array) -> Scores:
        """From the ratios of squared estimates to their variances, in places and in windows."""
        width = np.array(len(self._tables))
        at_places = overall_score(ratio, self.rank, self.leverage)
        return Scores(at_places, chi_square_score(width * pooled_ratio, width))

    def _ratios(self, signs: Array) -> tuple[Array, Array]:
        squares = sum((signs @ table) ** 2 for table in self._tables)
        pooled = sum((signs @ part) ** 2 for part in self._pooled)
        return np.divide(squares, self._variance), np.divide(pooled, self._pooled_variance)

    def __call__(self, signs: Array) -> Scores:
        return self.score(*self._ratios(signs))


class Flips:
    """Of some (k, d) `contrasts`, and last of the `overall` statistic if that is wanted."""

    def __init__(
        self,
        scores: RowScores,
        units: Units,
        pooling: Pooling,
        contrasts: Array,
        *,
        overall: bool,
        has_constant: bool,
    ) -> None:
        self._contrasts = [
            _Contrast(scores, units, pooling, row, has_constant) for row in contrasts
        ]
        self.overall = Overall(scores, units, pooling, has_constant) if overall else None
        self.known = np.array([contrast.known for contrast in self._contrasts])  # (k, P)
        self.observed = [contrast.observed for contrast in self._contrasts]
        if self.overall is not None:
            self.observed.append(self.overall.observed)

    def __call__(self, signs: Array) -> Iterator[Scores]:
        yield from (contrast(signs) for contrast in self._contrasts)
        if self.overall is not None:
            yield self.overall(signs)
