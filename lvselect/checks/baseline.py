"""Is the baseline fine enough? If not, and the user chose none, find one that is."""

from __future__ import annotations

from typing import NamedTuple

from ..datatypes import Schema, Source
from ..design.build import Design
from ..design.histogram import Histogram
from ..design.layout import Layout
from ..errors import Notes
from .confounding import Probe, baseline_misses, finer_baseline, on_linear_scale, probe, term_names


class Examined(NamedTuple):
    residuals: Probe
    finer: Layout | None  # a layout to fit again with


def examine(
    design: Design,
    number: int,
    source: Source,
    schema: Schema,
    family: str,
    histogram: Histogram,
    may_change: bool,
    notes: Notes,
) -> Examined:
    """Look at the residuals of resolution `number`, whose plain products the design has kept."""
    layout, linear = design.layout, on_linear_scale(source, family)
    grid, products = layout.grids[number], design.plain[number] if linear is source else None
    residuals = probe(linear, layout, grid, histogram, products)
    if len(grid.shape) > 1 or not layout.baseline.size or not layout.cut:
        return Examined(residuals, None)
    if not (missed := baseline_misses(residuals)).any():
        return Examined(residuals, None)
    shared = (
        f"misses a pattern along {schema.coordinates[0].name!r} that the outcome shares with "
        f"{term_names(missed, schema)}"
    )
    if finer := finer_baseline(linear, layout, grid, histogram) if may_change else None:
        notes.add(
            f"The default baseline {shared}, which would give false discoveries. A finer one "
            f"is used, with {finer.baseline.knots} knots that follow the rows."
        )
    else:
        notes.warn(
            f"The baseline {shared}, which can give false discoveries. Give baseline() more knots, "
            'try spacing="quantile", or add the pattern, such as the month, to fixed().'
        )
    return Examined(residuals, finer)
