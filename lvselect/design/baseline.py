"""The baseline: a clamped B-spline, or a tensor product of them."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.interpolate import BSpline

from .. import limits
from ..datatypes import Array
from ..grid import Grid, edges_below, tensor_product
from ..linalg import Regression, regress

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
            start_of, chosen = first.take(rows) - low, values.take(rows, axis=0).T
            if len(rows) and start_of.min() == (shared := start_of.max()):  # all in one span
                factor[shared : shared + len(chosen)] = chosen
            else:
                places = start_of * len(rows) + np.arange(len(rows))
                for power, column in enumerate(chosen):
                    factor.ravel()[power * len(rows) :][places] = column
            factors.append(factor)
        return tensor_product(factors)


@dataclass(frozen=True)
class Baseline:
    """`knots` equally spaced knots a coordinate, from `low` to `high`, unless `breaks` gives their
    positions. With 0 knots there is no baseline, and no column."""

    low: Array
    high: Array
    tolerance: Array
    knots: int
    degree: int
    breaks: tuple[Array, ...] = ()
    periodic: bool = False  # whether it joins smoothly where its ends meet

    @functools.cached_property
    def _places(self) -> list[Array]:
        """Each coordinate's knots, on a scale from 0 to 1."""
        if not self.breaks:
            return [np.linspace(0, 1, max(self.knots, 2))] * len(self.low)
        return [
            (positions - positions[0]) / (positions[-1] - positions[0]) for positions in self.breaks
        ]

    @property
    def positions(self) -> list[Array]:
        """Each coordinate's knots."""
        return [
            low + (high - low) * places
            for low, high, places in zip(self.low, self.high, self._places, strict=True)
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(places) + self.degree - 1 if self.knots else 0 for places in self._places)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def joined(self) -> Array:
        """(splines, combinations): those that are used. On a circle, their value and derivatives
        agree at the two ends."""
        if not self.periodic or not self.size or not self.degree:
            return np.eye(self.size)
        splines = BSpline(clamp(self._places[0], self.degree), np.eye(self.size), self.degree)
        jumps = np.array(
            [splines(1.0, order) - splines(0.0, order) for order in range(self.degree)]
        )
        return linalg.null_space(jumps / np.linalg.norm(jumps, axis=1, keepdims=True))

    def regress(self, gram: Array, first: int) -> Regression:
        """Regress on the `first` columns of `gram`, which begin with the splines, as they are
        `joined`."""
        if not self.periodic:
            return regress(gram, first)
        basis = linalg.block_diag(self.joined, np.eye(len(gram) - self.size))
        count = first - self.size + self.joined.shape[1]
        root, coefficients, residual = regress(basis.T @ gram @ basis, count)
        return Regression(
            basis[:first, :count] @ root, basis[:first, :count] @ coefficients, residual
        )

    def values(self, points: Array) -> Array:
        """(splines, points): all the splines at some points."""
        if not self.size:
            return np.zeros((0, points.shape[1]))
        start, stop = np.zeros(len(points), dtype=int), np.array(self.shape)
        return self.evaluate(points).dense(np.arange(points.shape[1]), start, stop)

    def _spans(self, points: Array, margin: float) -> Array:
        """The span between knots of each point, after moving it by `margin` tolerances."""
        scaled = (points.T - self.low + margin * self.tolerance) / (self.high - self.low)
        pairs = zip(self._places, scaled.T, strict=True)
        return np.array([np.searchsorted(places[1:-1], values) for places, values in pairs])

    def evaluate(self, points: Array) -> SplineValues:
        # Ages and sampling times repeat, and finding them again is cheaper than their splines.
        if len(points) == 1 and points.shape[1] > 4000 and len(np.unique(points[0, :400])) < 200:
            which, distinct = pd.factorize(points[0])
            at_distinct = self._evaluate(distinct[None])
            return SplineValues(
                [at_distinct.first[0].take(which)], [at_distinct.values[0].take(which, axis=0)]
            )
        return self._evaluate(points)

    def _evaluate(self, points: Array) -> SplineValues:
        if self.degree == 0 or not self.knots:  # steps are closed on the right, as regions are
            steps = np.ones((points.shape[1], int(self.knots > 0)))
            return SplineValues(list(self._spans(points, -1)), [steps] * len(points))
        first, values = [], []
        axes = zip(points, self.low, self.high, self.tolerance, self._places, strict=True)
        for coordinate, low, high, tolerance, places in axes:
            scaled = np.clip((coordinate - low) / (high - low), 0, 1)
            # A value within rounding of a knot goes onto it. Otherwise a spline that should be
            # zero in a region would be nearly so, and would count as one more column there.
            nearest = places[edges_below((places[1:] + places[:-1]) / 2, scaled)]
            scaled = np.where(abs(scaled - nearest) <= tolerance / (high - low), nearest, scaled)
            knots = clamp(places, self.degree)
            matrix = BSpline.design_matrix(scaled, knots, self.degree, extrapolate=True)
            first.append(matrix.indices[:: self.degree + 1].astype(np.intp))
            values.append(matrix.data.reshape(len(scaled), -1))
        return SplineValues(first, values)

    def reach(self, grid: Grid) -> tuple[Array, Array]:
        """For each region, the range of each coordinate's splines that can reach it."""
        start = self._spans(grid.corners[0], -3).T
        stop = self._spans(grid.corners[1], 3).T + self.degree + 1
        return (start, stop) if self.knots else (np.zeros_like(start), np.zeros_like(stop))

    def columns(self, start: Array, stop: Array) -> Array:
        """The numbers of the columns that `SplineValues.dense` returns."""
        if len(start) == 1:
            return np.arange(start[0], stop[0])
        ranges = np.meshgrid(*map(np.arange, start, stop), indexing="ij")
        return np.ravel_multi_index(ranges, self.shape).ravel()
