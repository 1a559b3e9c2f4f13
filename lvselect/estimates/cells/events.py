"""What the rows of a yes/no or count outcome count as, and where they have events to compare.

A row of 1,000 trials, or of a year's counts, is the sum of many small rows. A fit that takes the
likelihood at its word must treat it as those rows. A robust fit cannot, but it needs few such rows.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ...datatypes import Array, Rows
from ...design.coordinate.histogram import Histogram
from ...design.likelihood.dispersion import MOST_SPREAD
from ...linalg import group_means
from ...regression.families import Family
from .edges import ROWS_A_COLUMN

#: In a robust fit, a row of a table counts as one more row for each so many expected events.
_EVENTS_A_ROW = 5
#: A squared standardised residual counts for at most this, so that a narrow effect is passed over.
_LARGEST_SQUARE = 4


def _expected_events(rows: Rows, family: Family) -> Array:
    """The variance of each row's total, were there no effects at all."""
    counts = rows.copies_of() * (1 if rows.trials is None else rows.trials)
    null = family.null_predictor(rows.outcome, counts, rows.offset_or_zeros)
    return family.information(null, counts)


def _is_table(rows: Rows, histogram: Histogram, rows_a_value: int) -> bool:
    return bool(rows.copies_of().sum() >= rows_a_value * len(histogram.count))


def as_small_rows(rows: Rows, family: Family, histogram: Histogram, totals: bool) -> Rows:
    """The same likelihood, with each row as copies of the small rows that it is the sum of.

    Those are single trials; or, for counts that are known to be `totals` or have an exposure, rows
    that expect one event each.
    """
    if rows.trials is not None:
        return dataclasses.replace(rows, copies=rows.observations(), trials=None)
    if not family.has_exposure or not (
        totals or (rows.offset is not None and _is_table(rows, histogram, 2))
    ):
        return rows
    offset = rows.offset_or_zeros
    expected = _expected_events(rows, family)
    parts = expected / rows.copies_of()
    return dataclasses.replace(
        rows, outcome=rows.outcome / parts, offset=offset - np.log(parts), copies=expected
    )


def _are_scattered(rows: Rows, family: Family, copies: Array) -> bool:
    """Whether the rows vary too much to be totals, beside the coordinate and the columns."""
    # 1. Each row's own log rate or log odds, with half an event added.
    trials = np.ones(len(rows)) if rows.trials is None else rows.trials
    linked = family.link((rows.outcome * trials + 0.5) / (trials + family.has_trials))

    # 2. Its residual from a mean at each value of the coordinate, and a slope for each column.
    value = np.unique(rows.by[0], return_inverse=True)[1]
    values, root = (
        np.vstack([linked - rows.offset_or_zeros, rows.tested, rows.fixed]),
        np.sqrt(copies),
    )
    outcome, *columns = (values - group_means(values, value, copies)) * root
    slopes, _, rank, _ = np.linalg.lstsq(np.transpose(columns), outcome, rcond=None)
    residual, df = (outcome - slopes @ columns) / root, copies.sum() - (value.max() + 1) - rank

    # 3. Hold it against the variance that totals may have.
    by_chance = 1 / family.information(linked - residual, trials)
    squares = np.minimum(residual**2 / (by_chance + MOST_SPREAD**2), _LARGEST_SQUARE)
    return bool(df >= 1 and copies @ squares > df)


def robust_sizes(rows: Rows, family: Family, histogram: Histogram, columns: int) -> Array | None:
    """What each row counts as when cells are merged, if the rows are a table of large totals.

    A table has, at each value of the coordinate, a row for each of the `columns` and the constant.
    """
    if not _is_table(rows, histogram, columns + 1):
        return None
    copies = rows.copies_of()
    sizes = np.clip(_expected_events(rows, family) / copies / _EVENTS_A_ROW, 1, ROWS_A_COLUMN)
    if sizes.max() == 1 or _are_scattered(rows, family, copies):
        return None
    return sizes * copies
