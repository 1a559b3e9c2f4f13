"""Rectangular grids of regions, and polynomials within a region.

A `Grid` cuts the coordinates into parts. These are the words for them:

- A *region* lies between the knots of one resolution. The posterior tests a term in each.
- A *tile* lies between the knots of all resolutions together. The posterior's answers are by tile.
- A *cell* is a narrow part that is cut from the data, with a plain estimate in each.
- A *place* is where the permutation test has a score: a cell, or a point that all curves share.
- A *band* is a part that ``regression()`` has a coefficient for. A *visit* is one of a few values.
- A *piece* is what is left when a report lays several of these grids over each other.

A *stretch* is a run of parts with an effect of one sign, and a *window* a run that the test pools.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from .datatypes import Array

_MANY_VALUES = 8000


@dataclass(frozen=True)
class Grid:
    """Regions ``(low, high]`` between `breaks`; the first also holds its left end.

    A value within `tolerance` of a break counts as on it. Regions are numbered in C order, and
    points are arrays of shape (coordinates, points).
    """

    breaks: tuple[Array, ...]
    tolerance: Array
    circular: bool = False  # whether the last region of a line is next to the first

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(breaks) - 1 for breaks in self.breaks)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def locate(self, points: Array) -> Array:
        """Each point's region, taking the nearest for a point outside."""
        regions = np.zeros(points.shape[1], dtype=np.intp)
        for values, breaks, tolerance in zip(points, self.breaks, self.tolerance, strict=True):
            regions *= len(breaks) - 1
            regions += edges_below(breaks[1:-1] + tolerance, values)
        return regions

    def covers(self, points: Array) -> Array:
        """Whether each value lies in its coordinate's range, as (coordinates, points)."""
        low, high = np.array([breaks[[0, -1]] for breaks in self.breaks]).T
        return ((points.T >= low - self.tolerance) & (points.T <= high + self.tolerance)).T

    @functools.cached_property
    def corners(self) -> tuple[Array, Array]:
        """The lower and the upper corner of each region."""
        index = np.indices(self.shape).reshape(len(self.breaks), -1)
        pairs = list(zip(self.breaks, index, strict=True))
        return np.array([b[i] for b, i in pairs]), np.array([b[i + 1] for b, i in pairs])

    @property
    def centres(self) -> Array:
        return (self.corners[0] + self.corners[1]) / 2

    @property
    def volumes(self) -> Array:
        return np.prod(self.corners[1] - self.corners[0], axis=0)

    def powers(self, points: Array, regions: Array, degree: int) -> Array:
        """Products of Legendre polynomials at `points`, orthonormal on each one's region."""
        if degree == 0:
            return np.ones((1, points.shape[1]))
        low, high = (corner[:, regions] for corner in self.corners)
        scaled = (2 * points - low - high) / (high - low)
        norms = np.sqrt(2 * np.arange(degree + 1) + 1)[:, None]
        return tensor_product([legendre.legvander(t, degree).T * norms for t in scaled])

    def quadrature(self, degree: int) -> tuple[Array, Array, Array]:
        """Gauss points of all regions, their regions, and a (powers, points a region) matrix
        that turns a polynomial's values at a region's points into its coefficients."""
        nodes, weights = legendre.leggauss(degree + 1)
        index = np.indices((degree + 1,) * len(self.breaks)).reshape(len(self.breaks), -1)
        low, high = (corner[:, :, None] for corner in self.corners)
        points = (low + (high - low) * (nodes[index][:, None] + 1) / 2).reshape(len(low), -1)
        regions = np.repeat(np.arange(self.size), index.shape[1])
        first = slice(index.shape[1])
        values = self.powers(points[:, first], regions[first], degree)
        return points, regions, values * np.prod(weights[index] / 2, axis=0)


def edges_below(edges: Array, values: Array) -> Array:
    """``np.searchsorted(edges, values)``. Many values are looked up in a table of narrow bins, each
    with at most one edge nearby, since a search mispredicts a branch at each of its steps."""
    if len(values) < _MANY_VALUES or len(edges) < 2:
        return np.searchsorted(edges, values)
    span, narrowest = edges[-1] - edges[0], np.diff(edges).min()
    if not narrowest * _MANY_VALUES > 4 * span:
        return np.searchsorted(edges, values)
    step = narrowest / 4
    # Each bin's entry counts the edges that are surely below it, whatever the rounding.
    table = np.searchsorted(edges, edges[0] + step * (np.arange(span // step + 2) - 1))
    bins = (values - edges[0]) * (1 / step)
    below = table.take(np.clip(bins, 0, len(table) - 1, out=bins).astype(np.intp))
    below += values > np.append(edges, np.inf).take(below)
    return below


def tensor_product(factors: Sequence[Array]) -> Array:
    """All products of one row from each (rows, points) factor, the last varying fastest."""
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), factors)


def refine(grids: Sequence[Grid]) -> Grid:
    """The cells between the breaks of all `grids`."""
    merged = []
    for axis, tolerance in enumerate(grids[0].tolerance):
        breaks = np.sort(np.concatenate([grid.breaks[axis] for grid in grids]))
        merged.append(breaks[np.diff(breaks, prepend=-np.inf) > tolerance])
    return Grid(tuple(merged), grids[0].tolerance, any(grid.circular for grid in grids))


def runs_of(mask: Array) -> Array:
    """(runs, 2): the first place of each run of True, and the one after its last."""
    padded = np.concatenate([[False], mask, [False]])
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)


def label_connected(grid: Grid, masks: Array) -> Array:
    """For each True of the (n, regions) `masks`, in order: the number of its set, whose regions
    share sides within one mask. On a circle the first set joins the last."""
    where = np.flatnonzero(masks)
    if len(grid.shape) > 1:
        from scipy import ndimage

        neighbours = np.zeros((3,) * (1 + len(grid.shape)), dtype=bool)  # none between two masks
        neighbours[1] = ndimage.generate_binary_structure(len(grid.shape), 1)
        return ndimage.label(masks.reshape(-1, *grid.shape), neighbours)[0].ravel()[where]
    region = where % grid.size
    labels = np.cumsum((np.diff(where, prepend=-2) > 1) | (region == 0))
    if grid.circular:
        joined = np.arange(len(where) + 1)
        at = np.flatnonzero(masks[:, 0] & masks[:, -1]) * grid.size
        joined[labels[np.searchsorted(where, at)]] = labels[
            np.searchsorted(where, at + grid.size - 1)
        ]
        labels = joined[labels]
    return labels


def connected(grid: Grid, mask: Array) -> list[Array]:
    """The regions of each connected set within `mask`. On a circle, a set that crosses the origin
    comes last, with its regions in their order round the circle."""
    labels = np.zeros(grid.size, dtype=int)
    labels[mask] = label_connected(grid, mask[None])
    first = int(mask.argmin()) if grid.circular else 0  # start outside any set
    order = np.roll(np.arange(grid.size), -first)
    return [order[labels[order] == label] for label in np.unique(labels[mask])]
