"""All the checks, in the order in which the summary gives their notes.

`review_design` has those that do not read the outcome, and `review_outcomes` those that do.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from ..datatypes import Array, Rows, Schema, Source
from ..design.build import Design, describe_knots
from ..design.layout import Layout
from ..errors import Notes, listing
from ..estimates.cells.likelihood import CellLikelihood
from ..estimates.cells.term_cells import CellEstimates
from ..regression.families import Family
from . import assumptions, shortfalls
from .codes import bends, warn_of_bend
from .confounding import Probe, check_drift
from .curvature import curves, warn_of_curve
from .dropout import leaving_depends, moved_by_dropout, warn_of_dropout, warn_of_move
from .minority import check_minority, minorities
from .within_between import differences, warn_of_difference


def review_design(design: Design, source: Source, schema: Schema, notes: Notes) -> list[Notes]:
    """Each outcome's `notes`, continued with what the data cannot support. Those with the same
    estimable tests are reviewed once."""
    count, reviewed, by_outcome = source.outcome_count, dict[bytes, Notes](), []
    estimable = np.hstack([stats.estimable.reshape(count, -1) for stats in design.statistics])
    for outcome, kind in enumerate(map(bytes, estimable)):
        if kind not in reviewed:
            reviewed[kind] = copy.deepcopy(notes)
            _review_design(design.of_outcome(outcome), source, schema, reviewed[kind])
        by_outcome.append(copy.deepcopy(reviewed[kind]))
    return by_outcome


def _review_design(design: Design, source: Source, schema: Schema, notes: Notes) -> None:
    shortfalls.note_terms(design.overview, schema, notes)
    for grid, twin in design.twins:
        notes.aside(
            f"The resolution with {describe_knots(grid)} knots groups the rows as the one "
            f"with {describe_knots(twin)} does, so they count once."
        )
    if obstacle := design.covariance.obstacle:
        notes.aside(f"The working covariance is independence, because {obstacle}.")
    lost = [resolution.lost for resolution in design.resolutions]
    if events := [
        resolution.events for resolution in design.resolutions if resolution.events is not None
    ]:
        shortfalls.note_events(events, design.statistics, notes)
    rows = source if isinstance(source, Rows) else None
    shortfalls.note_calibration(design.statistics, lost, rows, design.layout, schema, notes)
    if rows is not None and rows.groups is not None:
        shortfalls.warn_of_lone_levels(rows, schema, notes)
    ever_lost, excluded = np.any(np.concatenate(lost), axis=0), design.overview.excluded
    shortfalls.note_estimability(design.statistics, ever_lost, excluded, schema, notes)


def review_outcomes(
    design: Design,
    source: Source,
    schema: Schema,
    probes: Sequence[Probe],
    *,
    family: Family,
    robust: bool,
    fixed_knots: bool,
    notes: Sequence[Notes],
) -> None:
    """Check each outcome, from its probe at the resolution that its results rest on most."""
    rows, layout = source if isinstance(source, Rows) else None, design.layout
    # A row that stands for several copies has no single neighbour.
    has_neighbours = rows is None or (rows.groups is None and rows.copies is None)
    one_variance = not robust and design.resolutions[0].fit is not None
    serial, within_between = np.zeros(len(probes)), []
    if rows is not None and rows.groups is not None:
        within_between = list(differences(design, rows))
    elif rows is not None and has_neighbours:
        serial = assumptions.serial_correlations(rows, layout)

    for number, (probe, said) in enumerate(zip(probes, notes, strict=True)):
        if one_variance and not design.overview.excluded.all():
            assumptions.check_equal_variance(design, number, said)
            assumptions.check_variance_by_term(probe, schema, said)
        if has_neighbours:
            assumptions.check_independence(serial[number], probe, schema, said)
        for difference in (each for each in within_between if each.beyond_chance[number]):
            cited = design.of_outcome(number).statistics if fixed_knots and layout.cut else []
            warn_of_difference(difference, number, cited, schema, family, said)
        # Under a link, an effect that is constant there drifts on the scale of these residuals.
        # The cells of free knots are too narrow for a drift.
        if family.is_linear and schema.fixed and fixed_knots:
            check_drift(probe, schema, said)
    if rows is not None:
        review_rows(rows, layout, schema, family, notes)


def review_rows(
    rows: Rows, layout: Layout, schema: Schema, family: Family, notes: Sequence[Notes]
) -> None:
    """The checks of the outcomes that need only the rows, and no fit."""
    outcomes = (rows.outcomes - layout.outcome_centre).T
    by_level = family.is_linear and rows.groups is not None
    small_levels = list(minorities(rows, schema, outcomes)) if by_level else []
    bent = list(bends(rows, layout, schema))
    curved = curves(rows, layout, schema, family)
    leaving = leaving_depends(rows, schema, outcomes, family)
    moved = np.zeros(len(leaving))
    moved[leaving == 0] = moved_by_dropout(rows, schema, outcomes[:, leaving == 0], family)
    for number, said in enumerate(notes):
        if assumptions.DEPENDENT not in said.doubts.values():  # such errors look like curves
            for curve in curved:
                warn_of_curve(curve, number, schema, said)
        for bend in bent:
            if bend.departs[number]:
                warn_of_bend(bend, schema, said)
        if leaving[number]:
            warn_of_dropout(leaving[number], schema, said)
        elif moved[number] > 1:
            warn_of_move(moved[number], schema, said)
        for minority in small_levels:
            check_minority(minority, number, schema, said)


def review_cells(
    estimates: CellEstimates,
    likelihoods: list[CellLikelihood],
    excluded: Array,
    schema: Schema,
    notes: Notes,
) -> None:
    """Say which terms the cells of free knots leave no variation to."""
    empty = np.array([not likelihood.precision.any() for likelihood in likelihoods]) & ~excluded
    if not empty.any():
        return
    source, cause = estimates.cells.source, "no cell leaves it enough variation"
    if estimates.eventless.all():
        cause = "no cell has events in more than one row or group"
    elif source.groups is not None:
        shortfalls.check_groups(source.in_memory, schema, nothing_left=(empty | excluded).all())
        varying = np.array([term.fit.root.any() for term in estimates.terms])
        if (empty & varying).any():
            shortfalls.warn_uncalibrated(empty & varying, source.in_memory, schema, notes)
        if not (empty := empty & ~varying).any():
            return
    names = listing(schema.terms[term].name for term in np.flatnonzero(empty))
    notes.warn(f"{names} is not estimable anywhere: {cause}.")
