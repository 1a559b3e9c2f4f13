"""Generalised least squares of many outcomes on one design, each with its own missing values.

With P the inverse of the rows' correlation, C = inv(X' P X) and the influence L = C X' P, the
residual sum of squares is y' Q y, where Q = P - P X L. An outcome's missing rows M are filled with
the values that leave them no residual, which is the same as leaving them out:

    y_M = -inv(Q_MM) Q_M y,    and C grows by L_M inv(Q_MM) L_M'.

Below, n is the number of rows, K of the outcomes and m of the estimates.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..datatypes import Array
from ..linalg import transpose
from .glm import split_by_rank

#: A batch's largest table has about this many values.
_BATCH_VALUES = 2**21
#: The correlation within groups is found from at most so many outcomes, and is at most so large.
_MOST_OUTCOMES, _MOST_CORRELATION = 2000, 0.99


class Batch(NamedTuple):
    """The fits of some outcomes. If none has a missing value, they share one `covariance`."""

    numbers: Array  # (k,)
    estimate: Array  # (k, m)
    covariance: Array  # (k or 1, m, m): for a variance of 1, and zero for what is not estimable
    rss: Array  # (k,)
    df: Array  # (k,)


class SharedLeastSquares:
    """The least squares of an (n, columns) `design`, whose coefficients at the places `wanted` are
    the estimates. The rows have these precision `weights`, and this `correlation` within their
    `groups`."""

    def __init__(
        self, design: Array, wanted: Array, weights: Array, groups: Array, correlation: float
    ) -> None:
        sizes, scale = np.bincount(groups), np.sqrt(weights)
        shared = (correlation / (1 + (sizes - 1) * correlation))[groups] * (
            groups == groups[:, None]
        )
        self._precision = (
            (np.eye(len(groups)) - shared) / (1 - correlation) * scale * scale[:, None]
        )
        self._weighted, self._wanted = self._precision @ design, wanted
        self.root, open_directions = split_by_rank(gram := design.T @ self._weighted)
        length = np.sqrt(np.where(gram.diagonal() > 1e-200, gram.diagonal(), 1))[wanted]
        self.estimable = np.linalg.norm(open_directions[wanted], axis=1) * length < 1e-4
        self.df = len(groups) - self.root.shape[1]
        self.log_det = (
            (sizes - 1) * np.log1p(-correlation) + np.log1p((sizes - 1) * correlation)
        ).sum()

    @functools.cached_property
    def _on_basis(self) -> Array:
        return self._weighted @ self.root

    @functools.cached_property
    def residual_maker(self) -> Array:
        """Q."""
        return self._precision - self._on_basis @ self._on_basis.T

    @functools.cached_property
    def covariance(self) -> Array:
        """C, for the estimates."""
        own = self.root[self._wanted] * self.estimable[:, None]
        return own @ own.T

    def _batch(self, numbers: Array, outcomes: Array, missing: Array) -> Batch:
        """Fit (k, n) `outcomes`, which are 0 in their (k, count) `missing` rows."""
        influence = self.root[self._wanted] * self.estimable[:, None] @ self._on_basis.T
        covariance, df = self.covariance[None], np.full(len(numbers), self.df)
        if missing.size:
            pull = np.take_along_axis(outcomes @ self.residual_maker, missing, axis=1)
            scale = np.sqrt(self._precision.diagonal()[missing])[..., None]
            block = self.residual_maker[missing[:, :, None], missing[:, None]]
            values, vectors = np.linalg.eigh(block / scale / transpose(scale))
            is_open, vectors = values < 1e-9, vectors / scale
            root = vectors * np.where(is_open, 0, np.maximum(values, 1e-9) ** -0.5)[:, None]
            filled = -(root @ (transpose(root) @ pull[..., None]))[..., 0]
            np.put_along_axis(outcomes, missing, filled, axis=1)

            of_missing = transpose(influence.T[missing])  # (k, m, count)
            reach = ((of_missing @ vectors) ** 2 * is_open[:, None]).sum(axis=2)
            known, added = reach <= 1e-9 * self.covariance.diagonal(), of_missing @ root
            covariance = (covariance + added @ transpose(added)) * known[:, None] * known[..., None]
            df = df - np.count_nonzero(~is_open, axis=1)
        rss = np.einsum("kn,kn->k", outcomes @ self.residual_maker, outcomes)
        return Batch(numbers, outcomes @ influence.T, covariance, np.maximum(rss, 0), df)

    def fits(self, outcomes: Array) -> Iterator[Batch]:
        """The fits of (K, n) `outcomes`, in which NaN is missing."""
        absent = np.isnan(outcomes)
        counts = absent.sum(axis=1)
        for count in np.unique(counts):
            alike = np.flatnonzero(counts == count)
            size = outcomes.shape[1] + (count and (count + len(self._wanted)) ** 2)
            for numbers in np.array_split(
                alike, min(-(-len(alike) * size // _BATCH_VALUES), len(alike))
            ):
                missing = np.nonzero(absent[numbers])[1].reshape(len(numbers), count)
                yield self._batch(numbers, np.nan_to_num(outcomes[numbers]), missing)


def common_correlation(design: Array, weights: Array, groups: Array, outcomes: Array) -> float:
    """The one correlation within groups that suits all (K, n) `outcomes`, by REML. Each outcome has
    a variance of its own. The most complete are used, with their gaps filled by the plain fit."""
    outcomes = outcomes[np.argsort(np.isnan(outcomes).sum(axis=1), kind="stable")[:_MOST_OUTCOMES]]
    basis = design @ split_by_rank(design.T @ design)[0]
    absent, outcomes = np.isnan(outcomes), np.nan_to_num(outcomes)
    for _ in range(20 * absent.any()):
        outcomes = np.where(absent, outcomes @ basis @ basis.T, outcomes)

    def deviance(correlation: float) -> float:
        fit = SharedLeastSquares(basis, np.arange(0), weights, groups, correlation)
        rss = np.maximum(np.einsum("kn,kn->k", outcomes @ fit.residual_maker, outcomes), 0)
        floor = 1e-12 * (outcomes**2).sum(axis=1)
        return (
            fit.df * np.log(rss + floor).mean() + fit.log_det - 2 * np.linalg.slogdet(fit.root)[1]
        )

    best = optimize.minimize_scalar(
        deviance, bounds=(0, _MOST_CORRELATION), options={"xatol": 1e-4}
    )
    return float(best.x) if best.fun < deviance(0.0) - 1e-9 else 0.0
