"""Whether the knots suit the coordinate."""

from __future__ import annotations

import numpy as np

from ..datatypes import Schema
from ..design.coordinate.histogram import Histogram
from ..design.layout import Layout
from ..errors import Notes


def check_knots(counts: list[int], layout: Layout, schema: Schema, notes: Notes) -> None:
    """Warn when the counts of knots look like positions, which is what mgcv's `knots` are.

    Positions rise, and lie within the range. They either reach both its ends, or are spread over
    it and are all too large to be a usual count.
    """
    coordinate, baseline = schema.coordinates[0], layout.baseline
    if len(schema.coordinates) > 1 or coordinate.kind != "number" or len(counts) < 2:
        return
    places = (np.array(counts) - baseline.low[0]) / (baseline.high[0] - baseline.low[0])
    inside = (np.diff(places) > 0).all() and places[0] > -0.25 and places[-1] < 1.25
    reaches_ends = len(counts) > 2 and places[0] < 0.1 and places[-1] > 0.9
    spread = counts[0] > 20 and places[-1] - places[0] > 0.2
    if inside and (reaches_ends or spread):
        notes.warn(
            f"knots={counts} looks like positions on {coordinate.name!r}, but each number is "
            f"read as a count of equally spaced knots. For positions, write breaks={counts}, "
            "with both ends of the range included."
        )


def check_crowding(
    layout: Layout, histograms: list[Histogram], schema: Schema, notes: Notes
) -> None:
    """Warn when even the finest resolution has most of the rows between two of its knots."""
    finest = max(layout.grids, key=lambda grid: grid.size)
    for axis, (breaks, histogram) in enumerate(zip(finest.breaks, histograms, strict=True)):
        span = np.searchsorted(breaks[1:-1] + finest.tolerance[axis], histogram.low)
        fullest = np.bincount(span, histogram.count).argmax()
        counts = histogram.count[span == fullest] / histogram.count.sum()
        # Rows at one value cannot be told apart by any knots, and with few knots one region may
        # well hold half of the rows.
        if counts.sum() - counts.max() > max(0.5, 3.5 / (len(breaks) - 1)):
            coordinate, width = schema.coordinates[axis], breaks[-1] - breaks[0]
            ends = (*breaks[fullest : fullest + 2], *breaks[[0, -1]])
            start, end, low, high = (coordinate.show(value, width) for value in ends)
            notes.warn(
                f"One region, {coordinate.name} {start} to {end}, holds {counts.sum():.0%} of the "
                f"rows, so an effect in any part of it is reported for all of it. The range is "
                f"{low} to {high}: check its ends for miscoded values, or write "
                'spacing="quantile" in local().'
            )
