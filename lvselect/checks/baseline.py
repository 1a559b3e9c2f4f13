"""Is the baseline fine enough? If not, and the user chose none, find one that is."""

from __future__ import annotations

import dataclasses

from ..datatypes import Rows, Schema, Source
from ..design.coordinate.histogram import Histogram
from ..design.layout import Layout
from ..errors import Notes
from .confounding import Probe, baseline_misses, finer_baseline, probes, term_names


def check_baseline(
    residuals: Probe,
    source: Source,
    layout: Layout,
    schema: Schema,
    *,
    outcome: int,
    histogram: Histogram,
    may_change: bool,
    notes: Notes,
) -> Layout | None:
    """A finer layout to fit again with, if one is needed and allowed. The last note then says
    so. The `residuals` are those of the `source`'s `outcome`."""
    if len(layout.tiles.shape) > 1 or not layout.baseline.size or not layout.cut:
        return None
    if not (missed := baseline_misses(residuals)).any():
        return None
    source = source.of_outcomes(outcome)
    if schema.weights and isinstance(source, Rows):
        # A heavy row would count as a pattern in its bin, so the rows must show it unweighted too.
        unweighted = dataclasses.replace(source, weights=None)
        evenly = dataclasses.replace(layout, mean_weight=1.0)
        missed &= baseline_misses(probes(unweighted, evenly, residuals.grid, histogram, None)[0])
        if not missed.any():
            return None
    shared = (
        f"misses a pattern along {schema.coordinates[0].name!r} that the outcome shares with "
        f"{term_names(missed, schema)}"
    )
    if finer := finer_baseline(source, layout, residuals.grid, histogram) if may_change else None:
        notes.add(
            f"The default baseline {shared}, which would give false discoveries. A finer one "
            f"is used, with {finer.baseline.knots} knots that follow the rows."
        )
    else:
        notes.warn(
            f"The baseline {shared}, which can give false discoveries. Give baseline() more knots, "
            'try spacing="quantile", or add the pattern, such as the month, to fixed().'
        )
    return finer
