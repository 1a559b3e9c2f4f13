"""How the variance of a row's scaled residual follows its weights.

Least squares scales a row by the root of its sampling weight w, and of its working weight t, which
is about its expected events. The scaled residual has a variance in proportion to

    m = a w + b w t + c.

The first part holds for sampling weights, the second where each row has a rate or a chance of its
own, and the third where the weights are precisions. A few heavy rows decide an estimate's variance,
but cannot measure their own. So a, b and c are fitted to all rows, in bins of w and t.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ...datatypes import Array, Rows
from ...design.layout import Layout
from ...design.products import Block, root_weights
from ..cells.least_squares import CellFit, CellRows

#: Bins are a factor of 2 wide, and reach this many such steps either side of 1.
_REACH = 24
_STEPS = 8


def square_efficiency(rows: Rows, index: Array) -> Array:
    """What each squared residual says of a variance, if a Normal one says 1.

    With t expected events its own variance is 2 + 1 / t, and not 2.
    """
    if rows.trials is None:
        return np.ones(len(index))
    return rows.trials[index] / (rows.trials[index] + 0.5)


def _parts(layout: Layout, rows: Rows, index: Array) -> Array:
    """(3, rows): w, w t and 1."""
    sampling = root_weights(layout, rows, index) ** 2
    working = 0.0 if rows.trials is None else rows.trials[index]
    return np.array([sampling, sampling * working, np.ones(len(index))])


@dataclass(frozen=True)
class SizeModel:
    layout: Layout
    coefficients: Array | None  # a, b and c; None if the rows have no weights

    def variance(self, rows: Rows, index: Array) -> Array:
        """m."""
        if self.coefficients is None:
            return np.ones(len(index))
        return self.coefficients @ _parts(self.layout, rows, index)


def _binned_squares(cells: CellRows, fit: CellFit) -> Array:
    """(4, bins with rows): sums of the three parts times 1 - leverage, and of squared residuals."""
    layout, side = cells.layout, 2 * _REACH + 1

    def visit(rows: Rows, blocks: Iterable[Block]) -> list[Array]:
        sums = np.zeros((4, side**2))
        for cell, index, _, matrix in blocks:
            parts, basis = _parts(layout, rows, index), fit.basis[cell] @ matrix
            sizes = np.maximum([parts[0], parts[1] / parts[0]], 1e-300)  # w and t
            steps = np.clip(np.round(np.log2(sizes)), -_REACH, _REACH).astype(int) + _REACH
            unfitted = np.maximum(rows.copies_of(index) - np.einsum("kn,kn->n", basis, basis), 0)
            values = np.vstack([parts * unfitted, (fit.residual[cell] @ matrix) ** 2])
            for total, row in zip(sums, values * square_efficiency(rows, index), strict=True):
                total += np.bincount(steps[0] * side + steps[1], row, side**2)
        return [sums]

    (sums,) = cells.total(visit)
    return sums[:, sums[2] > 1e-6]


def fit_size_model(cells: CellRows, fit: CellFit) -> SizeModel:
    """By reweighted least squares, with coefficients of 0 or more."""
    if not cells.weighted and not cells.of_events:
        return SizeModel(cells.layout, None)
    sums = _binned_squares(cells, fit)
    df, coefficients = sums[2], np.array([1.0, 0, 0])
    if len(df) < 2 or not sums[3].any():
        return SizeModel(cells.layout, coefficients)
    parts, squares = sums[:3] / df, sums[3] / sums[3].sum() * df.sum() / df
    used = np.array([True, cells.of_events, cells.weighted])
    for _ in range(_STEPS):
        precision = np.sqrt(df) / (coefficients @ parts)  # a mean square's sd follows its mean
        coefficients[used] = nnls((parts[used] * precision).T, squares * precision)[0]
        coefficients[0] = max(coefficients[0], 1e-6 * coefficients.max())
    return SizeModel(cells.layout, coefficients)
