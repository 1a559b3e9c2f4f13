"""The covariance of the cell estimates when rows are independent.

A cell's own sandwich is too noisy for a rare level, which may have one row there. So a row's
variance is modelled, and both parts of the model are smoothed along the cells:

    variance_i = weight_i * s_c * g_c(x_i).

s_c is the level in cell c, and g_c is a quadratic in the tested columns. That is all of the
variance that a sandwich reads, since its middle, sum_i a_i a_i' variance_i, is quadratic in them.
Below, C is the number of cells, and a_i is row i's influence on a term's standardised estimate.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...datatypes import Array, Rows
from ..grid import Grid
from ..products import Block, root_weights
from .regression import CellFit, CellRows

#: Smoothing widens until a variance has this many degrees of freedom, which make it good to 10%.
_DEGREES_OF_FREEDOM = 200
#: g is at least this share of its mean, where the quadratic would dip lower.
_LEAST_RATIO = 0.02


class RowErrors(NamedTuple):
    variance: Array  # (C, d, d), of the standardised estimate
    df: Array  # (C,)


def _smoother(grid: Grid, df: Array) -> tuple[Array, Array]:
    """(C, C) kernel weights, each row the narrowest with enough of the cells' `df`; and the
    degrees of freedom of the mean that each row gives."""
    places = np.indices(grid.shape).reshape(len(grid.shape), -1)
    distance = np.sum([np.subtract.outer(own, own) ** 2 for own in places], axis=0)
    weights, reached = np.zeros(distance.shape), np.zeros(len(df))
    for width in 0.3 * 1.5 ** np.arange(20):
        if not (short := reached < _DEGREES_OF_FREEDOM).any():
            break
        weights[short] = kernel = np.exp(-distance[short] / (2 * width**2))
        reached[short] = (kernel @ df) ** 2 / np.maximum(kernel**2 @ df, 1e-300)
        if width > 3 * max(grid.shape):
            break
    return weights, reached


class _Features(NamedTuple):
    """What g is linear in: 1, the columns, their squares, and the sampling weight."""

    columns: Array
    centre: Array
    scale: Array

    def of(self, rows: Rows, index: Array, weights: Array) -> Array:
        values = (rows.tested[self.columns[:, None], index] - self.centre) / self.scale
        return np.vstack([np.ones(len(index)), values, values**2, 1 / weights])


def row_errors(
    cells: CellRows, fit: CellFit, spread: Array, constant: bool
) -> dict[int, RowErrors]:
    """Each term's covariance. `spread` is each tested column's standard deviation, and `constant`
    asks for one variance for all rows."""
    layout, grid, size = cells.layout, cells.grid, cells.grid.size
    if constant:
        variance, df = fit.rss.sum() / max(fit.df.sum(), 1), np.full(size, fit.df.sum())
        return {j: RowErrors(variance * t.root @ t.inverse_root, df) for j, t in fit.terms.items()}
    columns = fit.columns
    features = _Features(columns, layout.tested_centre[columns, None], spread[columns, None])
    count, terms = 2 * len(columns) + 2, list(fit.terms.values())

    def squared_residuals(rows: Rows, blocks: Iterable[Block]) -> list[Array]:
        """The normal equations of e^2 on the features, each row counting by 1 - leverage."""
        gram, right = np.zeros((size, count, count)), np.zeros((size, count))
        moments, concentration = np.zeros((size, 3)), np.zeros((size, len(terms)))
        for cell, index, _, matrix in blocks:
            copies = np.ones(len(index)) if rows.copies is None else rows.copies[index]
            weights = root_weights(layout, rows, index) ** 2
            basis = fit.basis[cell] @ matrix
            spare = np.maximum(copies - np.einsum("kn,kn->n", basis, basis), 0)
            squares, own = (
                (fit.residual[cell] @ matrix) ** 2 / weights,
                features.of(rows, index, weights),
            )
            gram[cell] += (own * spare) @ own.T
            right[cell] += own @ squares
            moments[cell] += spare.sum(), squares.sum(), (squares**2 / copies).sum()
            for number, term in enumerate(terms):
                shares = ((term.influence[cell] @ matrix) ** 2).sum(axis=0) * weights
                concentration[cell, number] += (shares**2 / copies).sum()
        return [gram, right, moments, concentration]

    gram, right, moments, concentration = cells.total(squared_residuals)
    spare, squares, fourth = moments.T

    # 1. s_c. Long tails make squared residuals worth fewer degrees of freedom.
    overall = squares.sum() / max(spare.sum(), 1e-300)

    def smoothed(kernel: Array) -> Array:
        mean = kernel @ squares / np.maximum(kernel @ spare, 1e-300)
        return np.maximum(mean, 1e-12 * overall + 1e-150)

    kernel, _ = _smoother(grid, spare)
    rough = smoothed(kernel)
    kurtosis = (fourth / rough**2).sum() / max(spare.sum(), 1e-300)
    worth = 2 / max(kurtosis - 1, 2)
    kernel, level_df = _smoother(grid, worth * spare)
    level = smoothed(kernel)

    # 2. g_c, smoothed for each term by the rows that its estimates rest on.
    slopes, dfs = [], []
    for number, term in enumerate(terms):
        rank = np.einsum("cij,cji->c", term.root, term.inverse_root)
        effective = np.minimum(rank**2 / np.maximum(concentration[:, number], 1e-300), spare)
        kernel, df = _smoother(grid, worth * effective / np.maximum(rank, 1))
        pooled = (kernel @ gram.reshape(size, -1)).reshape(gram.shape)
        pooled += 1e-9 * (pooled[:, :1, :1] + 1e-100) * np.eye(count)
        slopes.append(
            np.linalg.solve(pooled, (kernel @ (right / level[:, None]))[..., None])[..., 0]
        )
        dfs.append(np.maximum(np.minimum(df, level_df), 1))

    def sandwich(rows: Rows, blocks: Iterable[Block]) -> list[Array]:
        out = [np.zeros(term.root.shape) for term in terms]
        for cell, index, _, matrix in blocks:
            weights = root_weights(layout, rows, index) ** 2
            own = features.of(rows, index, weights)
            for total, term, slope in zip(out, terms, slopes, strict=True):
                influence = term.influence[cell] @ matrix
                ratio = np.maximum(slope[cell] @ own, _LEAST_RATIO)
                total[cell] += (influence * (weights * ratio)) @ influence.T * level[cell]
        return out

    return dict(zip(fit.terms, map(RowErrors, cells.total(sandwich), dfs), strict=True))
