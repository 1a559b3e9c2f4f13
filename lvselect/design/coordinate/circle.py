"""``period=``: fold the coordinate onto a circle, and choose where its range starts."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from ...data.same_points import with_same_points
from ...datatypes import Array, Coordinate, Rows, Source
from .histogram import Histogram, histogram_of

#: The data go round the circle unless the space across its origin is above this share of it, and
#: this many times the median space. Between random values that is rare.
_OPEN_SHARE, _OPEN_RATIO = 0.05, 12


def fold_rows(rows: Rows, coordinate: Coordinate) -> Rows:
    moves = coordinate.period or coordinate.points
    return dataclasses.replace(rows, by=coordinate.placed(rows.by)) if moves else rows


def _extremes(rows: Rows) -> Array:
    """The negated least value, the largest, and whether any is not whole."""
    return np.array([-rows.by.min(), rows.by.max(), (rows.by % 1).any()])


def goes_round(histogram: Histogram, period: float) -> bool:
    """Whether the last values are near enough to the first to be their neighbours."""
    across = histogram.low[0] + period - histogram.high[-1]
    usual = np.median(histogram.spaces) if len(histogram.spaces) else 0
    regular = histogram.values is not None and across > 2.5 * histogram.spaces.max(initial=0)
    return not (across > _OPEN_SHARE * period and (regular or across > _OPEN_RATIO * usual))


def on_circle(
    source: Source, coordinate: Coordinate, period: float, start: float | None
) -> Coordinate:
    """The coordinate as a circle, whose range begins at `start` if that is given.

    Its origin is 0, except for angles about 0, and for whole numbers from 1 to the period.
    """
    negated_least, most, fractions = source.reduce(_extremes, lambda a, b: np.maximum(a, b))
    origin = 0.0
    if 0 < negated_least <= period / 2 and most <= period / 2:
        origin = -period / 2
    elif not fractions and negated_least <= -1 and most == period:
        origin = 0.5
    circle = dataclasses.replace(coordinate, period=period, origin=origin, seam=origin)
    circle = with_same_points(source, circle)
    if start is not None:
        return dataclasses.replace(circle, seam=start)
    folded = source.changed(functools.partial(fold_rows, coordinate=circle))
    histogram = histogram_of(folded, 0, origin, origin + period)
    first, last = histogram.low[0], histogram.high[-1] - period
    if first - origin < 1e-9 * period and goes_round(histogram, period):  # a value on the origin
        return dataclasses.replace(circle, seam=float(first + last) / 2)
    return circle
