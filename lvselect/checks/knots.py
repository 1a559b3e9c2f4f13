"""Whether the knots suit the coordinate."""

from __future__ import annotations

import numpy as np

from ..datatypes import Schema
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
