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
from .codes import check_codes
from .confounding import Probe, check_drift
from .curvature import check_curves
from .dropout import check_dropout
from .minority import check_minorities
from .within_between import check_within_between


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
    probes: Sequence[tuple[Array, Probe]],
    family: Family,
    robust: bool,
    fixed_knots: bool,
    notes: Sequence[Notes],
) -> None:
    """Check each outcome. The `probes` come with the numbers of their outcomes."""
    rows, layout = source if isinstance(source, Rows) else None, design.layout
    by_probe = [(these, probe, [notes[number] for number in these]) for these, probe in probes]
    if not robust and design.resolutions[0].fit is not None and not design.overview.excluded.all():
        assumptions.check_equal_variance(design, notes)
        for _, probe, said in by_probe:
            assumptions.check_variance_by_term(probe, schema, said)
    if rows is not None and rows.groups is not None:
        check_within_between(design, rows, schema, family, fixed_knots and layout.cut, notes)
    elif rows is None or rows.copies is None:  # a row of several copies has no single neighbour
        serial = np.zeros(1) if rows is None else assumptions.serial_correlations(rows, layout)
        for these, probe, said in by_probe:
            assumptions.check_independence(serial[these], probe, schema, said)
    # Under a link, an effect that is constant there drifts on the scale of these residuals. The
    # cells of free knots are too narrow for a drift.
    if family.is_linear and schema.fixed and fixed_knots:
        for _, probe, said in by_probe:
            check_drift(probe, schema, said)
    if rows is not None:
        review_rows(rows, layout, schema, family, notes)


def review_rows(
    rows: Rows, layout: Layout, schema: Schema, family: Family, notes: Sequence[Notes]
) -> None:
    """The checks of the outcomes that need only the rows, and no fit."""
    outcomes = rows.outcomes - layout.outcome_centre
    check_curves(rows, layout, schema, family, notes)
    check_codes(rows, layout, schema, notes)
    check_dropout(rows, schema, outcomes, family, notes)
    if family.is_linear and rows.groups is not None:
        check_minorities(rows, schema, outcomes, notes)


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
