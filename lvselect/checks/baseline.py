"""Is the baseline fine enough? If not, and the user chose none, find one that is."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from ..datatypes import Rows, Schema, Source
from ..design.coordinate.histogram import Histogram
from ..design.layout import Layout
from ..errors import Notes
from .confounding import (
    Probe,
    baseline_misses,
    finer_baseline,
    flagged,
    probe_of,
    term_names,
)


def check_baseline(
    probe: Probe,
    source: Source,
    layout: Layout,
    schema: Schema,
    *,
    histogram: Histogram,
    may_change: bool,
    notes: Sequence[Notes],
) -> dict[int, Layout]:
    """The finer layouts that some outcomes must be fitted again with, if that is allowed. Their
    last notes then say so."""
    if len(layout.tiles.shape) > 1 or not layout.baseline.size or not layout.cut:
        return {}
    missed, layouts = baseline_misses(probe), {}
    if missed.any() and schema.weights and isinstance(source, Rows):
        # A heavy row would count as a pattern in its bin, so the rows must show it unweighted too.
        unweighted = dataclasses.replace(source, weights=None)
        evenly = dataclasses.replace(layout, mean_weight=1.0)
        missed &= baseline_misses(probe_of(unweighted, evenly, probe.grid, histogram))
    for outcome, columns in flagged(missed):
        shared = (
            f"misses a pattern along {schema.coordinates[0].name!r} that the outcome shares with "
            f"{term_names(columns, schema)}"
        )
        own = source.of_outcomes(outcome)
        if may_change and (finer := finer_baseline(own, layout, probe.grid, histogram)):
            layouts[outcome] = finer
            notes[outcome].add(
                f"The default baseline {shared}, which would give false discoveries. A finer one "
                f"is used, with {finer.baseline.knots} knots that follow the rows."
            )
        else:
            notes[outcome].warn(
                f"The baseline {shared}, which can give false discoveries. Give baseline() more "
                'knots, try spacing="quantile", or add the pattern, such as the month, to fixed().'
            )
    return layouts
