"""All the checks of a design, in the order in which the summary gives their notes."""

from __future__ import annotations

import numpy as np

from ..datatypes import Rows, Schema, Source
from ..design.build import Design, describe_knots
from ..errors import Notes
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
    if isinstance(source, Rows) and design.resolutions[0].events is not None:
        events = [own.events for own in design.resolutions if own.events is not None]
        shortfalls.note_events(events, schema, notes)
        shortfalls.note_calibration(design.statistics, lost, source, design.layout, schema, notes)
    ever_lost, excluded = np.any(np.concatenate(lost), axis=0), design.overview.excluded
    shortfalls.note_estimability(design.statistics, ever_lost, excluded, schema, notes)


def review_errors(
    design: Design, found: Probe, source: Source, schema: Schema, gaussian: bool, notes: Notes
) -> None:
    """Warn where the residuals contradict what the fit assumes."""
    if fits := [own.fit for own in design.resolutions if own.fit is not None]:  # not robust
        coarse = min(fits, key=lambda fit: (len(fit.regressions) < 3, len(fit.regressions)))
        assumptions.check_equal_variance(coarse, notes)
        assumptions.check_variance_by_term(found, schema, notes)
    curves = False
    # Rows that stand for several observations have no neighbours in the sense of these checks.
    single = not isinstance(source, Rows) or source.copies is None
    if isinstance(source, Rows) and single and source.groups is None and len(source.by) == 1:
        curves = assumptions.check_serial_correlation(source, design.layout, notes)
    if single and not curves:
        assumptions.check_neighbours(found, schema, notes)
    if gaussian and schema.fixed:
        check_drift(found, schema, notes)
    if isinstance(source, Rows) and source.groups is not None:
        check_within_between(design, source, schema, gaussian, notes)
