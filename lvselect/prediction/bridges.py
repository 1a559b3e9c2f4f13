"""The baseline between observed points (docs/method.rst, "Predictions").

The baseline may have more splines than the coordinate has values, or than a sparse tail has rows.
Least squares then fixes it at the observed points, and leaves it free to swing between them. So a
prediction there replaces the splines' values B(z) by others, which equal them at every observed
point. That is linear in the coefficients, so it serves the outcome's baseline, the terms' own and
their errors alike.

Below, G is the sum of B(z) B(z)' over the distinct observed points. For any vector d of the
splines' values, d' inv(G) d is the variance of d' alpha, in units of one point's variance.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..datatypes import Array, Rows, Source
from ..design.baseline import Baseline
from ..design.coordinate.histogram import Histogram

#: A space is bridged when the spline's bend in it has a standard deviation above this, in units of
#: one point's. Twice that is an overshoot that a plot shows.
_UNDETERMINED_BEND = 0.2
#: Added to G, so that a direction which no point bears on gets a huge variance.
_RIDGE = 1e-9
#: On a map, a roughness of 1 costs as much as missing one point by the root of this.
_ROUGHNESS = 0.02
_POINTS_AT_ONCE = 2000


def _variance(values: Array, inverse: Array) -> Array:
    """d' inv(G) d for each column d of the (splines, points) `values`."""
    return np.einsum("kn,kn->n", inverse @ values, values)


def _gram(baseline: Baseline, points: Array) -> Array:
    chunks = range(0, points.shape[1], _POINTS_AT_ONCE)
    values = (baseline.values(points[:, start : start + _POINTS_AT_ONCE]) for start in chunks)
    return sum((each @ each.T for each in values), np.zeros((baseline.size,) * 2))


def _inverse(baseline: Baseline, gram: Array) -> Array:
    joined = baseline.joined
    return joined @ np.linalg.solve(
        joined.T @ gram @ joined + _RIDGE * np.eye(joined.shape[1]), joined.T
    )


@dataclass(frozen=True)
class LineBridges:
    """The spaces between observed values in which the data do not determine the spline.

    Each is crossed by the cubic that has the baseline's value at both ends, and there the slope
    between that end's two neighbours (a Catmull-Rom spline). It cannot overshoot by more than 4/27
    of the differences between neighbours.
    """

    baseline: Baseline
    anchors: Array  # (spaces, 4): the value before a space, its two ends, and the value after it

    def _spaces(self, z: Array) -> tuple[Array, Array]:
        """A mask of the values that lie in a space, and the (those, 4) anchors of each."""
        space = np.searchsorted(self.anchors[:, 1], z) - 1
        inside = z < np.append(self.anchors[:, 2], -np.inf)[space]
        return inside, self.anchors[space[inside]]

    def nearest(self, points: Array) -> Array:
        """The `points`, with each that is in a space moved to the nearer end of it."""
        inside, anchors = self._spaces(points[0])
        start, end, moved = anchors[:, 1], anchors[:, 2], points.copy()
        nearer = np.where(points[0, inside] <= (start + end) / 2, start, end)
        moved[0, inside] = _round_the_circle(self.baseline, nearer)
        return moved

    def replace(self, points: Array) -> tuple[Array, Array]:
        """A mask of the `points` whose splines' values are replaced, and those new values."""
        baseline, (inside, anchors) = self.baseline, self._spaces(points[0])
        if not inside.any():
            return inside, np.zeros((baseline.size, 0))
        before, start, end, after = anchors.T
        at_before, at_start, at_end, at_after = (
            baseline.values(_round_the_circle(baseline, z)[None]) for z in anchors.T
        )
        rise_at_start = (at_end - at_before) * (end - start) / (end - before)
        rise_at_end = (at_after - at_start) * (end - start) / (after - start)
        t = (points[0, inside] - start) / (end - start)
        between = at_start + (at_end - at_start) * t**2 * (3 - 2 * t)
        return inside, between + t * (1 - t) * ((1 - t) * rise_at_start - t * rise_at_end)


def _round_the_circle(baseline: Baseline, z: Array) -> Array:
    if not baseline.periodic:
        return z
    (low,), (high,) = baseline.low, baseline.high
    return z + (high - low) * ((z < low) * 1.0 - (z > high))


def line_bridges(baseline: Baseline, values: Array, on_link: Array | None = None) -> LineBridges:
    """Bridges between the distinct observed `values`, in rising order.

    Points that have no events, or only events, say next to nothing of a link scale. So there the
    coefficients' covariance `on_link` counts too, and a bend is undetermined from an error of 1 on.
    """
    inverse = _inverse(baseline, _gram(baseline, values[None]))
    if on_link is not None:
        inverse = inverse + _UNDETERMINED_BEND**2 * on_link
    if baseline.periodic:
        period = baseline.high[0] - baseline.low[0]
        padded = np.concatenate([values[-2:] - period, values, values[:2] + period])
    else:
        padded = np.pad(values, 1, "edge")
    anchors = np.lib.stride_tricks.sliding_window_view(padded, 4)

    def bend_variance(some: Array) -> Array:
        """The variance of the spline less its chord, at the worse of two points in each space."""
        start, first, second, end = (
            baseline.values(_round_the_circle(baseline, z)[None])
            for z in np.linspace(some[:, 1], some[:, 2], 4)
        )
        bends = first - (2 * start + end) / 3, second - (start + 2 * end) / 3
        return np.maximum(*(_variance(bend, inverse) for bend in bends))

    chunks = np.array_split(anchors, 1 + len(anchors) // _POINTS_AT_ONCE)
    variance = np.concatenate(list(map(bend_variance, chunks)))
    return LineBridges(baseline, anchors[variance > _UNDETERMINED_BEND**2])


@dataclass(frozen=True)
class MapBridges:
    """A map has no neighbours to join. There the baseline gives way to a smooth copy of itself,

        inv(G + lambda R) G alpha,

    where R measures roughness. It keeps the share 1 / h of its own departure from that copy, with
    h = B(z)' inv(G) B(z). At an observed point h is at most 1, so nothing changes there.
    """

    baseline: Baseline
    gram: sparse.csr_array  # G

    def nearest(self, points: Array) -> Array:
        return points

    @functools.cached_property
    def _inverse_gram(self) -> Array:
        return _inverse(self.baseline, self.gram.toarray())

    @functools.cached_property
    def _smoother(self) -> Array:
        """Takes B(z) to the values that give the smooth copy."""
        baseline = self.baseline
        roughness: Array = np.zeros(self.gram.shape)
        for axis in range(len(baseline.shape)):
            factors: list[Array] = [np.eye(size) for size in baseline.shape]
            steps, bends = (np.diff(factors[axis], order, axis=0) for order in (1, 2))
            factors[axis] = steps.T @ steps / 4 + bends.T @ bends
            roughness += functools.reduce(lambda a, b: np.kron(a, b), factors)
        gram = self.gram.toarray()
        return np.linalg.solve(gram + _ROUGHNESS * roughness, gram).T

    def replace(self, points: Array) -> tuple[Array, Array]:
        """The rows whose splines are replaced, and their new values, as in `LineBridges`."""
        values = self.baseline.values(points)
        leverage = _variance(values, self._inverse_gram)
        beyond = leverage > 1 + 1e-5
        values = values[:, beyond]
        smooth = self._smoother @ values
        return beyond, smooth + (values - smooth) / leverage[beyond]


@dataclass(frozen=True)
class UnknownSpaces:
    """The baseline of a file before format 4, which lacks the observed points. It is in
    doubt where least squares left a spline out, or left the baseline's variance above `most`."""

    baseline: Baseline
    left_out: Array  # (splines,)
    variance: Array  # (splines, splines)
    most: float

    def nearest(self, points: Array) -> Array:
        return points

    def replace(self, points: Array) -> tuple[Array, Array]:
        """Nothing, so that the file gives the numbers that it gave."""
        return np.zeros(points.shape[1], dtype=bool), np.zeros((self.baseline.size, 0))

    def in_doubt(self, points: Array) -> Array:
        baseline = self.baseline
        values = baseline.values(points)
        unknown = values[self.left_out].any(axis=0) | (_variance(values, self.variance) > self.most)
        if len(points) == 1 and not baseline.periodic:  # the ends of the range were observed
            unknown &= (points[0] > baseline.low[0]) & (points[0] < baseline.high[0])
        return unknown


Bridges = LineBridges | MapBridges | UnknownSpaces


def _gram_of_sites(baseline: Baseline, rows: Rows) -> Array:
    ordered = rows.by[:, np.lexsort(rows.by)]
    return _gram(baseline, ordered[:, np.diff(ordered, prepend=np.inf).any(axis=0)])


def find_bridges(
    baseline: Baseline, source: Source, histogram: Histogram, on_link: Array | None
) -> Bridges:
    """`histogram` is that of the first coordinate."""
    if not baseline.size:
        return LineBridges(baseline, np.zeros((0, 4)))
    if len(baseline.low) == 1:
        return line_bridges(baseline, np.union1d(histogram.low, histogram.high), on_link)
    gram = source.reduce(functools.partial(_gram_of_sites, baseline), lambda a, b: a + b)
    return MapBridges(baseline, sparse.csr_array(gram))
