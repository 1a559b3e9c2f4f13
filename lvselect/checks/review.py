"""All the checks of a design, in the order in which the summary gives their notes."""

from __future__ import annotations

import numpy as np

from ..datatypes import Array, Rows, Schema, Source
from ..design.build import Design, describe_knots
from ..design.cells.estimates import CellEstimates
from ..design.cells.likelihood import CellLikelihood
from ..errors import Notes, listing
from . import assumptions, shortfalls
from .confounding import Probe, check_drift
from .within_between import check_within_between


def review_design(design: Design, source: Source, schema: Schema, notes: Notes) -> None:
    """Note what the data cannot support, and where they contradict the model."""
    shortfalls.note_terms(design.overview, schema, notes)
    for grid, twin in design.twins:
        notes.add(
            f"The resolution with {describe_knots(grid)} knots groups the rows as the one "
            f"with {describe_knots(twin)} does, so they count once."
        )
    if obstacle := design.covariance.obstacle:
        notes.add(f"The working covariance is independence, because {obstacle}.")
    lost = [resolution.lost for resolution in design.resolutions]
    if events := [
        resolution.events for resolution in design.resolutions if resolution.events is not None
    ]:
        shortfalls.note_events(events, schema, notes)
    rows = source if isinstance(source, Rows) else None
    shortfalls.note_calibration(design.statistics, lost, rows, design.layout, schema, notes)
    ever_lost, excluded = np.any(np.concatenate(lost), axis=0), design.overview.excluded
    shortfalls.note_estimability(design.statistics, ever_lost, excluded, schema, notes)


def review_variance(design: Design, probe: Probe, schema: Schema, notes: Notes) -> None:
    """For a fit that takes all rows to have one variance."""
    if fits := [resolution.fit for resolution in design.resolutions if resolution.fit is not None]:
        coarse = fits[assumptions.coarse_resolution(fits)]
        left = np.array([regression.residual[-1, -1] for regression in coarse.regressions])
        assumptions.check_equal_variance(coarse.statistics, coarse.spare, left, notes)
        assumptions.check_variance_by_term(probe, schema, notes)


def review_dependence(
    design: Design,
    probe: Probe,
    source: Source,
    schema: Schema,
    family: str,
    notes: Notes,
    fixed_knots: bool = True,
) -> None:
    """Warn of dependence that the groups, or the lack of them, do not allow for."""
    if not isinstance(source, Rows):
        assumptions.check_neighbours(probe, schema, notes)
    elif source.groups is not None:
        check_within_between(design, source, schema, family == "gaussian", fixed_knots, notes)
    elif source.copies is None:  # a row that stands for several has no single neighbour
        centred = source.outcome[: assumptions.HEAD, None] - design.layout.outcome_centre
        (serial,) = assumptions.serial_correlations(source, design.layout, centred)
        assumptions.check_independence(serial, probe, schema, notes)


def review_adjustment(probe: Probe, schema: Schema, family: str, notes: Notes) -> None:
    # Under a link, an effect that is constant there drifts on the scale of these residuals.
    if family == "gaussian" and schema.fixed:
        check_drift(probe, schema, notes)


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
    elif (empty | excluded).all() and isinstance(source, Rows) and source.group_count:
        shortfalls.check_groups(source, schema, nothing_left=True)
    names = listing(schema.terms[term].name for term in np.flatnonzero(empty))
    notes.warn(f"{names} is not estimable anywhere: {cause}.")
