"""A range of the coordinates, as ``over=`` gives it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..datatypes import Array
from ..errors import DataError, OptionError, suggest
from ..fit import Fit
from ..grid import Grid
from ..permutation.record import PermutationTest
from .points import check_inside


class Range(NamedTuple):
    """A range of a test."""

    places: tuple[int, ...]  # those with rows in it
    #: The (axis, low, high) of each coordinate along which it takes only a part of those rows.
    cuts: tuple[tuple[int, float, float], ...] = ()


def _ends(fit: Fit, over: Any) -> dict[int, Array]:
    """For each coordinate that is restricted, its low and its high end. Where a range crosses the
    origin of a circle, the low one is the larger."""
    grid, coordinates, by_axis = fit.layout.tiles, fit.schema.coordinates, {}
    names = [coordinate.name for coordinate in coordinates]
    if over is not None and not isinstance(over, Mapping):
        if len(names) > 1:
            form = ", ".join(f"{name!r}: (low, high)" for name in names)
            raise OptionError(f"With several coordinates, write over={{{form}}}.")
        over = {names[0]: over}
    for name, given in (over or {}).items():
        if name not in names:
            raise OptionError(f"over= names no coordinate {name!r}. {suggest(name, names)}")
        axis = names.index(name)
        coordinate, breaks = coordinates[axis], grid.breaks[axis]
        ends = coordinate.to_numbers([given] * 2 if np.ndim(given) == 0 else list(given))
        if len(ends) != 2 or np.isnan(ends).any() or (ends[0] > ends[1] and not coordinate.period):
            raise OptionError(f"over={given!r} must be one point, or (low, high) with low first.")
        if coordinate.period and ends[1] - ends[0] >= coordinate.period:
            continue
        by_axis[axis] = ends = coordinate.placed(ends)
        if ends[0] > ends[1] and not grid.circular:  # the data leave the circle open at its origin
            low, high = ends
            reaches_start, reaches_end = high >= breaks[0], low <= breaks[-1]
            if not (reaches_start and reaches_end):
                ends[:] = (breaks[0], high) if reaches_start else (low, max(low, breaks[-1]))
        if ends[0] <= ends[1] and (ends[1] < breaks[0] or ends[0] > breaks[-1]):
            points = grid.centres[:, :1].copy()
            points[axis] = ends[0]
            check_inside(fit.schema, grid, points)
    return by_axis


def cells_within(fit: Fit, over: Any) -> Array:
    """A mask of the layout's tiles that meet the range, which is (low, high] as regions are."""
    grid = fit.layout.tiles
    inside = np.ones(grid.size, dtype=bool)
    for axis, (low, high) in _ends(fit, over).items():
        inner, tolerance = grid.breaks[axis][1:-1], grid.tolerance[axis]
        first = np.searchsorted(inner - tolerance, low)
        last = np.searchsorted(inner + tolerance, high)
        place = np.unravel_index(np.arange(grid.size), grid.shape)[axis]
        inside &= (
            (place >= min(first, last)) & (place <= last)
            if low <= high
            else (place >= first) | (place <= last)
        )
    return inside


def _extents(test: PermutationTest) -> Array:
    """(2, coordinates, P): the least and the greatest value in each place. A file of format 3
    took the rows of a place to lie at their mean."""
    if test.extents is not None:
        return test.extents
    known = np.isfinite(test.centres) & (len(test.grid.shape) == 1)
    return np.array([np.where(known, test.centres, test.grid.centres)] * 2)


def range_of(fit: Fit, test: PermutationTest, over: Any) -> Range:
    """The range with both its ends. A single point between the rows of one place, or on a map,
    stands for that place."""
    grid, (least, most) = test.grid, _extents(test)
    meets, whole = np.isfinite(least[0]), {}
    for axis, (low, high) in (by_axis := _ends(fit, over)).items():
        slack = 100 * grid.tolerance[axis]
        if low == high and not (abs(np.append(least[axis], most[axis]) - low) <= slack).any():
            along = np.unravel_index(np.arange(grid.size), grid.shape)[axis]
            meets &= along == np.searchsorted(grid.breaks[axis][1:-1], low)
            continue
        join = np.logical_and if low <= high else np.logical_or
        meets &= join(most[axis] >= low - slack, least[axis] <= high + slack)
        whole[axis] = join(least[axis] >= low - slack, most[axis] <= high + slack)
    if not meets.any():
        raise DataError(f"over={over!r} holds no rows. Choose a range with data.")
    if (reference := fit.schema.reference) is not None and meets.sum() > 1:
        # A single reference place is zero by construction, so a range may as well stop before it.
        last = np.flatnonzero(meets)[-1]
        meets[last] &= not (reference.place is not None and reference.holds(test.centres[0, last]))
    cuts = [
        (axis, float(by_axis[axis][0]), float(by_axis[axis][1]))
        for axis in whole
        if not whole[axis][meets].all()
    ]
    return Range(tuple(np.flatnonzero(meets).tolist()), tuple(cuts))


def before_reference(fit: Fit, test: PermutationTest) -> Range | None:
    """The places that lie wholly before a reference, if there are any."""
    if (reference := fit.schema.reference) is None or test.grid.circular:
        return None
    before = test.grid.corners[1][0] <= reference.edges[0] + reference.tolerance
    before &= np.isfinite(_extents(test)[0, 0])
    return Range(tuple(np.flatnonzero(before).tolist())) if before.any() else None


def _within(tolerance: Array, cuts: Iterable[tuple[int, float, float]], points: Array) -> Array:
    inside = np.ones(points.shape[1], dtype=bool)
    for axis, low, high in cuts:
        slack, join = 100 * tolerance[axis], np.logical_and if low <= high else np.logical_or
        inside &= join(points[axis] >= low - slack, points[axis] <= high + slack)
    return inside


def holds(grid: Grid, chosen: Range, points: Array) -> Array:
    """Which of the (coordinates, n) `points` lie in a range of the places `grid`."""
    return np.isin(grid.locate(points), chosen.places) & _within(
        grid.tolerance, chosen.cuts, points
    )


def in_range(fit: Fit, over: Any) -> Callable[[Array], Array]:
    """A function that marks which (coordinates, n) points are in the range, with both its ends."""
    cuts = [(axis, float(low), float(high)) for axis, (low, high) in _ends(fit, over).items()]
    return functools.partial(_within, fit.layout.baseline.tolerance, cuts)
