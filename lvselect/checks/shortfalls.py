"""Say where the regions had too few rows, groups or events."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import softmax

from ..datatypes import Array, Rows, Schema, varies_within
from ..design.build import Design
from ..design.layout import Layout
from ..design.likelihood.expansion import FEW_EVENTS
from ..design.likelihood.whitening import Events
from ..design.overview import Overview
from ..design.statistics import RegionStatistics
from ..errors import DataError, Notes, counted, listing
from ..linalg import blocks_of
from ..regression.units import Units

#: The posterior probability of a separated estimate, above which it shows in the results.
_BEARS_ON_RESULTS = 0.1
#: Nearly every small study of events has a sparse tail. Trouble in regions is a warning only if
#: they hold this share of the rows.
_MANY_ROWS = 0.1


def _say(notes: Notes, share_of_rows: float) -> Callable[[str], None]:
    return notes.warn if share_of_rows >= _MANY_ROWS else notes.aside


def note_terms(overview: Overview, schema: Schema, notes: Notes) -> None:
    for term, reason in overview.reasons.items():
        notes.warn(f"The term {schema.terms[term].name!r} is not estimable anywhere: {reason}.")
    if overview.collinear.any():
        names = listing(schema.terms[term].name for term in np.flatnonzero(overview.collinear))
        notes.warn(
            f"The tested terms {names} are identical or collinear, so the data cannot tell their "
            "effects apart and they share the probability. Keep one of them."
        )


def note_events(
    by_resolution: list[Events], statistics: list[RegionStatistics], notes: Notes
) -> None:
    eventless = min(
        stats.rows @ (events.total == 0) / stats.rows.sum()
        for events, stats in zip(by_resolution, statistics, strict=True)
    )
    if eventless:
        _say(notes, eventless)(
            f"Nothing is estimable in regions that hold {max(eventless, 0.01):.0%} of the rows, "
            "since they have no events, or only events, or have them in a single row or group. "
            "Fewer knots would join them to their neighbours."
        )
    events = np.concatenate([resolution.total for resolution in by_resolution])
    if few := int(((events > 0) & (events < FEW_EVENTS)).sum()):
        notes.aside(
            f"The Laplace approximation is rough in {counted(few, 'region')} (over all "
            f"resolutions) with fewer than {FEW_EVENTS} events. Use fewer knots."
        )


def check_separation(
    design: Design, posteriors: list[tuple[float, Array]], schema: Schema, notes: Notes
) -> None:
    """Warn of separation where it bears on the results: where the test is active with some
    probability, or would be if its estimate were finite. Sparse counts separate by chance too.

    `posteriors` has each resolution's log Bayes factor, and its tests' log probabilities.
    """
    weights = softmax([log_bf for log_bf, _ in posteriors])
    bearing, share_of_rows = np.zeros((2, len(schema.terms)))
    for (stats, _, _, events), weight, (_, on) in zip(
        design.resolutions, weights, posteriors, strict=True
    ):
        if events is not None:
            by_region = np.maximum(events.separated * np.exp(on), events.beyond_chance)
            bearing += weight * by_region.max(axis=0)
            share_of_rows += (
                weight * stats.rows @ (by_region > _BEARS_ON_RESULTS) / stats.rows.sum()
            )
    if (bearing > _BEARS_ON_RESULTS).any():
        names = listing(schema.terms[j].name for j in np.flatnonzero(bearing > _BEARS_ON_RESULTS))
        _say(notes, share_of_rows.max())(
            f"There is perfect or nearly perfect separation by {names} in some regions. Only "
            "shrinkage keeps the estimate finite there, so its size means little."
        )


def note_estimability(
    statistics: list[RegionStatistics], lost: Array, excluded: Array, schema: Schema, notes: Notes
) -> None:
    names = np.array([term.name for term in schema.terms], dtype=object)
    somewhere = np.any([stats.estimable.any(axis=0) for stats in statistics], axis=0)
    rows = int(statistics[0].rows.sum())
    most = max(int(stats.rows.max()) for stats in statistics)
    if not somewhere.any() and not excluded.all() and most <= len(schema.fixed) + 10:
        raise DataError(
            f"There are too few rows to test anything: {counted(rows, 'row')}, and at most "
            f"{most:,} in a region, where the baseline and the fixed terms use them up. Use "
            'fewer knots, a simpler baseline(), or adjust="global".'
        )
    if len(nowhere := names[~somewhere & ~excluded & ~lost]):
        notes.warn(f"{listing(nowhere)} is not estimable anywhere: no region leaves it variation.")
    regions = np.concatenate([stats.estimable[stats.rows > 0] for stats in statistics])
    columns = np.concatenate([stats.estimable_columns[stats.rows > 0] for stats in statistics])
    complete = blocks_of(schema.widths).total(~columns) == 0
    if len(partly := names[somewhere & ~(regions & complete).all(axis=0)]):
        notes.aside(
            f"Not estimable in some regions, in whole or in part: {listing(partly)}. Results "
            "there average over the resolutions that can estimate them, and are "
            "missing if none can."
        )
    if any((stats.rows == 0).any() for stats in statistics):
        notes.aside("Regions without rows are not estimable, and are left out.")


def _lone_level(rows: Rows, schema: Schema) -> str:
    """A sentence on the first level of a term that only one group has, if there is one."""
    units = np.arange(len(rows)) if rows.groups is None else rows.groups
    term_of = blocks_of(schema.widths).term
    for number, term in enumerate(schema.terms):
        if number in rows.levels:
            codes, labels = rows.levels[number], list(term.levels)
        else:
            values, codes = np.unique(rows.tested[term_of == number][0], return_inverse=True)
            labels = [f"{value:g}" for value in values] if len(values) == 2 else []
        for code, label in enumerate(labels):
            if np.ptp(units[codes == code]) == 0:
                return (
                    f"The level {label} of {term.name!r} has a single "
                    f"{'row' if rows.groups is None else 'group'}, so the data cannot show how "
                    "much that level varies. A robust test needs two or more at each level."
                )
    return ""


def check_groups(rows: Rows, schema: Schema, nothing_left: bool = False) -> None:
    """Refuse what neither the posterior nor the permutation test can answer. A column that varies
    within groups needs no group of its own. With `nothing_left`, no posterior could be
    calibrated."""
    groups = min(Units(rows).counts, default=len(rows))
    columns, noun = len(schema.columns), "row" if rows.groups is None else "group"
    if rows.groups is not None:
        columns = int(np.count_nonzero(~varies_within(rows.tested, rows.groups)))
    needed, too_few = max(columns, 1) + 2, f"There are too few {noun}s for a robust fit"
    if nothing_left and groups >= needed and (lone := _lone_level(rows, schema)):
        raise DataError(f"{too_few}. {lone}")
    if nothing_left if rows.groups is None else groups < needed:
        raise DataError(
            f"{too_few}: {counted(groups, noun)} for "
            f"{counted(len(schema.columns), 'tested column')}. A region needs at least {needed}, "
            f"and two {noun}s or more at each level of a term. Test fewer terms."
        )


def warn_uncalibrated(terms: Array, rows: Rows, schema: Schema, notes: Notes) -> None:
    """Warn of the `terms` in the mask, which have no posterior anywhere."""
    names = listing(schema.terms[term].name for term in np.flatnonzero(terms))
    groups = min(Units(rows).counts)
    notes.warn(
        f"The posterior of {names} cannot be calibrated: {counted(groups, 'group')} are too few "
        "for its columns. It has no probabilities or effects(), and its findings rest on the "
        f"permutation test alone. {_lone_level(rows, schema)}".strip()
    )


def note_calibration(
    statistics: list[RegionStatistics],
    lost: list[Array],
    rows: Rows | None,
    layout: Layout,
    schema: Schema,
    notes: Notes,
) -> None:
    """Say which tests had too few groups. It is a warning only if no resolution stands in."""
    if not any(mask.any() for mask in lost):
        return
    regions = [grid.locate(layout.tiles.centres) for grid in layout.grids]
    failed = np.any([mask[tiles] for mask, tiles in zip(lost, regions, strict=True)], axis=0)
    served = np.any([s.estimable[tiles] for s, tiles in zip(statistics, regions, strict=True)], 0)
    if failed.any():
        if rows is not None:
            check_groups(rows, schema, nothing_left=not served.any())
            nowhere = failed.any(axis=0) & ~served.any(axis=0)
            if rows.groups is not None and nowhere.any():
                warn_uncalibrated(nowhere, rows, schema, notes)
                failed = failed & ~nowhere
    if failed.any():
        names = listing(schema.terms[j].name for j in np.flatnonzero(failed.any(axis=0)))
        noun = "rows" if rows is None or rows.groups is None else "groups"
        text = f"Some regions have too few {noun} to calibrate {names}"
        if (failed & ~served).any():
            lone = "" if rows is None else _lone_level(rows, schema)
            uncovered = (failed & ~served).any(axis=1)
            share = 1.0 if rows is None else uncovered[layout.tiles.locate(rows.by)].mean()
            _say(notes, share)(f"{text}, which is not estimable there. {lone}".strip())
        else:
            notes.aside(f"{text}. Other resolutions cover them.")


def warn_of_lone_levels(rows: Rows, schema: Schema, notes: Notes) -> None:
    """Warn of a factor's levels that only one group has. The factor's other levels are still
    tested."""
    assert rows.groups is not None
    for number, codes in rows.levels.items():
        if len((term := schema.terms[number]).levels) > 2:
            groups = np.bincount(
                pd.unique(codes + np.int64(len(term.levels)) * rows.groups) % len(term.levels)
            )
            if len(lone := np.flatnonzero(groups == 1)) and np.count_nonzero(groups > 1) > 1:
                notes.warn(
                    f"The level {listing(term.levels[code] for code in lone)} of {term.name!r} has "
                    "a single group, so the data cannot show how much it varies. It adds no "
                    "evidence, and its own intervals mean little. Merge it with another level."
                )
