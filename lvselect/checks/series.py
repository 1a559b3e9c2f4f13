"""Is each level one long series, such as the record of one probe?

Two such series drift apart and together by chance, and without a second series of either level
nothing shows how far. Their rows are no replicates, so nothing can be tested.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..datatypes import Array, Rows
from ..design.baseline import default_knots
from ..design.layout import Layout
from ..linalg import residuals_of

LONE_SERIES = (
    "each level is one correlated series, whose rows are no replicates. A test needs several "
    "series of each level, named by groups=; or groups= with blocks of neighbouring rows, each "
    "wider than the correlation reaches"
)
#: The most series that are looked for, and the most points of them that are read.
_MOST_SERIES, _MOST_POINTS = 12, 5000
#: The correlation must exceed the first, and the second in standard errors.
_LARGE, _BEYOND_CHANCE = 0.15, 4
#: It is the mean over so many lags, since a probe's own noise weakens each of them alike.
_LAGS = 3
#: A spline misses about this share of a smooth effect, which is then no sign of correlated noise.
_NEGLIGIBLE = 0.03


def _side_by_side(rows: Rows) -> Array | None:
    """(series, points): the rows at the points that all series have, if those are most rows."""
    if rows.groups is not None or rows.copies is not None or len(rows.by) > 1:
        return None
    _, repeats = np.unique(rows.by[0, : 2 * _MOST_POINTS], return_counts=True)
    mixed = np.random.default_rng(0).normal(size=len(rows.tested))  # one number for each level
    if repeats.max() > _MOST_SERIES or len(np.unique(mixed @ rows.tested[:, :100])) > _MOST_SERIES:
        return None
    if (points := np.unique(rows.by[0])).size > 0.6 * len(rows):
        return None
    _, series = np.unique((mixed @ rows.tested).round(9), return_inverse=True)
    if not 1 <= series.max() < _MOST_SERIES:
        return None
    table = np.full((series.max() + 1, len(points)), -1)
    table[series, np.searchsorted(points, rows.by[0])] = np.arange(len(rows))
    shared = table[:, (table >= 0).all(axis=0)]
    is_one_each = np.count_nonzero(table >= 0) == len(rows)
    return shared[:, :_MOST_POINTS] if is_one_each and shared.size > len(rows) / 2 else None


def are_lone_series(rows: Rows, layout: Layout, outcomes: Array) -> Array:
    """For each of the (n, K) `outcomes`: whether successive differences between the series are
    correlated, about a spline of their own. Signs are used, so a jump does not count."""
    if (table := _side_by_side(rows)) is None:
        return np.zeros(outcomes.shape[1], dtype=bool)
    knots = max(default_knots(table.shape[1], 1, 3), layout.baseline.knots)
    spline = dataclasses.replace(layout.baseline, knots=knots, degree=3, breaks=())
    splines, agreements = spline.values(rows.by[:, table[0]]), []
    for own in table[1:]:
        design = np.vstack([splines, rows.fixed[:, own] - rows.fixed[:, table[0]]])
        differences = outcomes[own] - outcomes[table[0]]
        left = residuals_of(design, differences.T).T
        signs = np.sign(left) * (abs(left) > _NEGLIGIBLE * differences.std(axis=0) + 1e-300)
        agreements += [signs[lag:] * signs[:-lag] for lag in range(1, 1 + _LAGS)]
    agreement = np.concatenate(agreements)
    correlation = np.sin(np.pi / 2 * agreement.mean(axis=0))  # as for Normal errors
    return correlation > max(_LARGE, _BEYOND_CHANCE * np.pi / 2 / np.sqrt(len(agreement)))
