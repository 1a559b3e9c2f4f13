"""The baseline: a clamped B-spline on equally spaced knots, or a tensor product of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from .. import limits
from ..datatypes import Array
from .grid import Grid, tensor_product

MOST_KNOTS = 20


def default_knots(rows: int, dimensions: int, degree: int) -> int:
    """The most knots, from 2 to 20, that keep the baseline within one column for 8 rows."""
    room = min(rows / 8, limits.BASELINE_COLUMNS)
    fitting = (k for k in range(2, MOST_KNOTS + 1) if (k + degree - 1) ** dimensions <= room)
    return max(fitting, default=2)


def clamp(breaks: Array, degree: int) -> Array:
    """The knot vector of a clamped spline."""
    return np.concatenate([[breaks[0]] * degree, breaks, [breaks[-1]] * degree])


@dataclass(frozen=True)
class SplineValues:
    """For each coordinate and row, the first spline that is not zero, and the values from it on."""

    first: list[Array]
    values: list[Array]  # (rows, degree + 1)

    def dense(self, rows: Array, start: Array, stop: Array) -> Array:
        """The tensor product's columns from `start` to `stop`, as (columns, rows)."""
        factors = []
        for first, values, low, high in zip(self.first, self.values, start, stop, strict=True):
            factor = np.zeros((high - low, len(rows)))
            places = (first[rows] - low) * len(rows) + np.arange(len(rows))
            for power, column in enumerate(values.take(rows, axis=0).T):
                factor.ravel()[power * len(rows) :][places] = column
            factors.append(factor)
        return tensor_product(factors)


@dataclass(frozen=True)
class Baseline:
    """`knots` knots a coordinate, from `low` to `high`."""

    low: Array
    high: Array
    tolerance: Array
    knots: int
    degree: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.knots + self.degree - 1,) * len(self.low)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def _in_knots(self, points: Array) -> Array:
        """Points in units of the knots' spacing, moved onto a knot when within rounding of it."""
        spacing = ((self.high - self.low) / (self.knots - 1))[:, None]
        scaled = np.clip((points - self.low[:, None]) / spacing, 0, self.knots - 1)
        nearest = np.rint(scaled)
        return np.where(abs(scaled - nearest) <= self.tolerance[:, None] / spacing, nearest, scaled)

    def evaluate(self, points: Array) -> SplineValues:
        first, values = [], []
        knots = clamp(np.arange(float(self.knots)), self.degree)
        for scaled in self._in_knots(points):
            if self.degree == 0:  # steps are closed on the right, as regions are
                first.append(np.maximum(np.ceil(scaled) - 1, 0).astype(np.intp))
                values.append(np.ones((len(scaled), 1)))
                continue
            matrix = BSpline.design_matrix(scaled, knots, self.degree, extrapolate=True)
            first.append(matrix.indices[:: self.degree + 1].astype(np.intp))
            values.append(matrix.data.reshape(len(scaled), -1))
        return SplineValues(first, values)

    def reach(self, grid: Grid) -> tuple[Array, Array]:
        """For each region, the range of each coordinate's splines that can reach it."""
        margin = 3 * self.tolerance[:, None]
        low, high = (
            self._in_knots(grid.corners[0] - margin),
            self._in_knots(grid.corners[1] + margin),
        )
        spans = np.minimum(np.floor([low, high]), self.knots - 2).astype(np.intp)
        return spans[0].T, spans[1].T + self.degree + 1

    def columns(self, start: Array, stop: Array) -> Array:
        """The numbers of the columns that `SplineValues.dense` returns."""
        if len(start) == 1:
            return np.arange(start[0], stop[0])
        ranges = np.meshgrid(*map(np.arange, start, stop), indexing="ij")
        return np.ravel_multi_index(ranges, self.shape).ravel()
