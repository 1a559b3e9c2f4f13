"""Where the rows lie along a coordinate, in a form that adds over chunks of rows."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ...datatypes import Array, Rows, Source

#: Bins are even in the logit of the place in the range, so they are finest near its ends. That is
#: where the bulk of the rows lies when there is an outlier. In the middle a bin is 1 / 6,000 of
#: the range.
_BINS_A_LOGIT = 1500
#: A space between values is a gap if it is this share of the range, and this many times the
#: usual space on each side of it. Between random values that is very rare.
_GAP_SHARE, _GAP_RATIO, _NEAR = 0.03, 20, 5


@dataclass(frozen=True)
class Histogram:
    """The bins that have rows, in rising order, each with its least and its greatest value."""

    low: Array
    high: Array
    count: Array
    circle: tuple[float, float] | None = None  # the ends of a range that goes round
    bounds: tuple[float, float] | None = None  # those of a line, if they lie beyond the values

    @property
    def ends(self) -> tuple[float, float]:
        return self.circle or self.bounds or (self.low[0], self.high[-1])

    @property
    def values(self) -> Array | None:
        """The distinct values, if each bin has only one."""
        same = self.high - self.low <= 1e-10 * (self.high[-1] - self.low[0])
        return self.low if same.all() else None

    def quantiles(self, count: int) -> Array:
        """`count` evenly spaced quantiles, ends included. Those that coincide count once."""
        last = np.cumsum(self.count) - 1.0  # each bin's last rank
        ranks = np.column_stack([last - self.count + 1, last]).ravel()
        values = np.column_stack([self.low, self.high]).ravel()
        quantiles = np.interp(np.linspace(0, last[-1], count), ranks, values)
        apart = np.diff(quantiles, prepend=-np.inf) > 1e-8 * (quantiles[-1] - quantiles[0])
        return np.concatenate([self.ends[:1], quantiles[apart][1:-1], self.ends[1:]])

    def steps(self, most: int) -> Array:
        """The first bin of each of at most `most` cells.

        With that many bins or fewer, each is a cell. Otherwise the cells are equal steps in the
        mean of the rank and the value, both scaled to [0, 1]. So neither skew nor an outlier can
        put most rows in one cell, and a sparse tail still gets several. The steps are counted
        from the middle, so that a mirrored coordinate gets the mirrored cells.
        """
        if len(self.count) <= most:
            return np.arange(len(self.count))
        rank = (np.cumsum(self.count) - self.count / 2) / self.count.sum()
        value = ((self.low + self.high) / 2 - self.low[0]) / (self.high[-1] - self.low[0])
        place = rank + value
        from_middle = (place - place[0]) / (place[-1] - place[0]) - 0.5
        if most % 2 == 0 and (abs(from_middle) < 1e-9).any():  # an edge would fall on that bin
            most -= 1
        # A bin on an edge, up to rounding, goes to the side that is nearer the middle.
        half_steps = np.floor(2 * most * abs(from_middle) * (1 - 1e-7))
        cell = np.sign(from_middle) * ((half_steps + most % 2) // 2 + (1 - most % 2) / 2)
        return np.flatnonzero(np.diff(cell, prepend=-np.inf))

    @property
    def spaces(self) -> Array:
        """The distance from each bin to the next."""
        return self.low[1:] - self.high[:-1]

    def gaps(self) -> dict[int, float]:
        """Each bin that follows a long range without rows, and the usual space near there."""
        spaces, gaps = self.spaces, {}
        for space in np.flatnonzero(spaces > _GAP_SHARE * (self.high[-1] - self.low[0])).tolist():
            sides = spaces[:space][-_NEAR:], spaces[space + 1 :][:_NEAR]
            usual = [float(np.median(side)) for side in sides if len(side)]
            if usual and spaces[space] > _GAP_RATIO * max(usual):
                gaps[space + 1] = min(usual)
        return gaps

    def edges(self, first: Array) -> Array:
        """The edges of the cells that start at the bins `first`, midway between data values."""
        inner = (self.high[first[1:] - 1] + self.low[first[1:]]) / 2
        return np.concatenate([self.ends[:1], inner, self.ends[1:]])


def _binned(entries: Histogram, low: float, high: float) -> Histogram:
    """Merge the `entries`, which are in rising order, that share a bin."""
    place = np.clip((entries.low - low) / (high - low), 1e-12, 1 - 1e-12)
    bins = np.round(np.log(place / (1 - place)) * _BINS_A_LOGIT)
    first = np.flatnonzero(np.diff(bins, prepend=-np.inf))
    return Histogram(
        entries.low[first],
        np.maximum.reduceat(entries.high, first),
        np.add.reduceat(entries.count, first),
    )


def _of_chunk(rows: Rows, axis: int, low: float, high: float) -> Histogram:
    if (observations := rows.observations()) is None:
        values, count = np.unique(rows.by[axis], return_counts=True)
    else:
        values, which = np.unique(rows.by[axis], return_inverse=True)
        count = np.bincount(which, observations)
    return _binned(Histogram(values, values, count), low, high)


def _joined(first: Histogram, second: Histogram, low: float, high: float) -> Histogram:
    lows, highs, counts = (
        np.append(getattr(first, name), getattr(second, name)) for name in ("low", "high", "count")
    )
    order = np.argsort(lows, kind="stable")
    return _binned(Histogram(lows[order], highs[order], counts[order]), low, high)


def histogram_of(source: Source, axis: int, low: float, high: float) -> Histogram:
    """The histogram of one coordinate, whose range is from `low` to `high`."""
    return source.reduce(
        functools.partial(_of_chunk, axis=axis, low=low, high=high),
        functools.partial(_joined, low=low, high=high),
    )
