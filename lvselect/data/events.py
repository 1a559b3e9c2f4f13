"""Panels in which units start at different times, as one curve a unit.

A *comparison* is of one cohort at one period: the treated units' change since their last period
before the start, less the controls' mean change over the same periods. The difference between the
new frame's two arms at a time since the start is the mean of its comparisons, weighted by the
cohorts' sizes. That is the estimate of Callaway and Sant'Anna (2021).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..datatypes import Array, Schema
from ..errors import DataError, counted, listing, warn_user
from . import clean
from .containers import Table

_SINCE, _TREATED = "since", "treated"
#: The frame's attribute by which a summary knows it.
_MARK = "lvselect event frame"


def _first_periods(start: pd.Series, periods: pd.Index, name: str) -> Array:
    """The number of each unit's first period from its start on; that of all periods for a
    control."""
    first, known = np.full(len(start), len(periods)), start.notna().to_numpy().copy()
    values = clean.plain(start[known], name)
    if periods.dtype.kind in "iuf" and values.dtype.kind in "biuf" and 0 not in periods:
        values, known[known] = values[values != 0], (values != 0).to_numpy()
    if isinstance(periods, pd.CategoricalIndex):
        values = periods.categories.get_indexer(values.astype(object))
        periods = pd.Index(periods.codes)
        if (values < 0).any():
            raise DataError(f"{name!r} has values that are not among the periods' categories.")
    try:
        first[known] = periods.searchsorted(values) if len(values) else 0
    except (TypeError, ValueError):
        raise DataError(
            f"{name!r} must hold periods of the same kind as by=, such as {periods[0]}."
        ) from None
    return first


def _curves(outcomes: Array, first: Array, base: Array, is_control: Array) -> Array:
    """(units, 2 * periods): each unit's curve. The start is in the column of the number of
    periods."""
    periods, controls = outcomes.shape[1], outcomes[is_control]
    curves = np.full((len(outcomes), 2 * periods), np.nan)
    influence, sizes = np.zeros((len(controls), 2 * periods)), np.zeros(2 * periods)
    for start, before in np.unique(np.c_[first, base][~is_control], axis=0):
        cohort = (first == start) & (base == before) & ~is_control
        since = slice(periods - start, 2 * periods - start)
        changes = controls - controls[:, [before]]
        changes[:, before] = np.nan  # which is zero by construction
        seen = np.isfinite(changes).sum(axis=0)
        mean = np.nansum(changes, axis=0) / np.where(seen > 0, seen, np.nan)
        curves[cohort, since] = outcomes[cohort] - outcomes[cohort][:, [before]] - mean
        # A control that lacks one of the two periods has no part in this comparison.
        size = np.isfinite(curves[cohort, since]).sum(axis=0)
        influence[:, since] += size * np.nan_to_num(
            (changes - mean) * len(controls) / np.maximum(seen, 1)
        )
        sizes[since] += size
    curves[is_control] = influence / np.where(sizes > 0, sizes, np.nan)
    curves[:, periods - 1] = 0
    return curves


def _panel(
    table: Table, outcome: str, by: str, groups: str
) -> tuple[pd.DataFrame, Array, pd.Index, Array]:
    """The rows that have a unit and a period; each one's unit; the periods; and the (units,
    periods) outcomes."""
    frame = pd.DataFrame({name: table.column(name).array for name in table.names})
    if count := int((lacking := frame[[by, groups]].isna().any(axis=1)).sum()):
        warn_user(f"Dropped {counted(count, 'row')} without a value of {by!r} or {groups!r}.")
    frame = frame[~lacking].reset_index(drop=True)
    times = clean.plain(frame[by], by)
    if clean.is_text(times) and not getattr(times.dtype, "ordered", False):
        raise DataError(
            f"{clean.describe_text(times, by)} As by= it must hold numbers, dates or ordered "
            "categories."
        )
    unit = pd.factorize(clean.plain(frame[groups], groups))[0]
    period, periods = pd.factorize(times, sort=True)
    if (twice := pd.Index(unit * len(periods) + period).duplicated()).any():
        raise DataError(
            f"{groups} {frame[groups][twice].iloc[0]} has several rows at {by} = "
            f"{frame[by][twice].iloc[0]}. Average them, or give a finer unit in groups=."
        )
    outcomes = np.full((unit.max(initial=-1) + 1, len(periods)), np.nan)
    known = frame[outcome].notna().to_numpy()
    outcomes[unit[known], period[known]] = clean.numbers(
        clean.plain(frame[outcome][known], outcome), outcome, "the outcome"
    )
    return frame, unit, periods, outcomes


def event_frame(data: Any, outcome: str, by: str, groups: str, start: str) -> pd.DataFrame:
    """Turn a panel in which units start at different times into one curve a unit.

    A regression on the time since the start would compare units with others that are already
    treated, and be biased. In this frame, the difference between the treated and the controls is
    the estimate of Callaway and Sant'Anna (2021). Fit it with ``relative_to=-1``.

    Parameters
    ----------
    data : DataFrame or dict
        One row for each unit and period. Rows may be missing. It is never changed.
    outcome, by, groups : str
        The columns of the outcome, of the period and of the unit.
    start : str
        The column of each unit's first treated period. For a control it is missing, or after the
        last period, or 0 where 0 is no period. Without controls, the last cohort serves as such
        until its own start. Units that were not seen before their start are dropped, with a
        warning.

    Returns
    -------
    DataFrame
        The groups and the outcome under their own names, ``since`` in periods, ``treated`` as 0 or
        1, and the columns that are constant within each unit. The outcome is a change less that of
        the controls, so only differences between the arms have a meaning.

    References
    ----------
    Callaway, B. and Sant'Anna, P. H. C. (2021). Difference-in-differences with multiple time
    periods. Journal of Econometrics 225, 200-230.

    Examples
    --------
    >>> import lvselect as lv
    >>> panel = dict(firm=[1, 1, 2, 2], year=[1, 2, 1, 2], y=[5, 9, 3, 4], first=[2, 2, 0, 0])
    >>> lv.event_frame(panel, outcome="y", by="year", groups="firm", start="first")
       firm  since  treated    y  first
    0     1     -1        1  0.0      2
    1     1      0        1  3.0      2
    2     2     -1        0  0.0      0
    3     2      0        0  0.0      0
    """
    table = Table(data)
    for name in (outcome, by, groups, start):
        table.column(name)  # which refuses a misspelt name
    if clashing := {outcome, groups} & {_SINCE, _TREATED}:
        raise DataError(f"The new frame has a column {listing(clashing)} of its own. Rename yours.")
    frame, unit, periods, outcomes = _panel(table, outcome, by, groups)

    # 1. What each unit has throughout.
    def varies(name: str) -> Array:
        return frame[name].groupby(unit).nunique(dropna=False).to_numpy() > 1

    units = frame.iloc[np.unique(unit, return_index=True)[1]].reset_index(drop=True)
    if (changing := varies(start)).any():
        raise DataError(
            f"{start!r} changes within {groups} {listing(units[groups][changing])}. Give each unit "
            "its first treated period in all of its rows."
        )
    kept = [name for name in frame if name not in (outcome, by, groups) and not varies(name).any()]
    if replaced := {_SINCE, _TREATED}.intersection(kept):
        warn_user(f"The column {listing(replaced)} is replaced by that of the new frame.")

    # 2. The controls, and each treated unit's last period before its start.
    first = _first_periods(units[start], periods, start)
    if not (is_control := first == first.max(initial=0)).any() or is_control.all():
        raise DataError(
            f"{start!r} leaves nothing to compare: no unit starts before the others do."
        )
    if first.max() < len(periods):
        warn_user(
            f"No unit is never treated, so those that start at {by} = {periods[first.max()]} are "
            "the controls, and the periods from then on are left out."
        )
        outcomes[:, first.max() :] = np.nan
    earlier = np.isfinite(outcomes) & (np.arange(len(periods)) < first[:, None])
    base, used = np.where(earlier, np.arange(len(periods)), -1).max(axis=1), earlier.any(axis=1)
    if count := int(np.count_nonzero(~used)):
        warn_user(
            f"Dropped {counted(count, 'unit')} with no value of {outcome!r} before the start."
        )
    if len(set(is_control[used])) < 2:
        raise DataError(
            "No treated unit, or no control, was seen before the start. Add earlier periods."
        )

    # 3. The curves, as rows.
    curves = _curves(outcomes[used], first[used], base[used], is_control[used])
    row, since = np.nonzero(np.isfinite(curves))
    units = units[used].iloc[row].reset_index(drop=True)
    new = {
        _SINCE: since - len(periods),
        _TREATED: 1 - is_control[used][row],
        outcome: curves[row, since],
    }
    others = units[[name for name in kept if name not in replaced]]
    frame = units[[groups]].assign(**new).join(others)
    frame.attrs[_MARK] = outcome
    return frame


def is_event_frame(data: Any, schema: Schema) -> bool:
    """Whether a model is of the curves that `event_frame` made."""
    marked = isinstance(data, pd.DataFrame) and data.attrs.get(_MARK) == schema.outcome
    return marked and schema.coordinates[0].name == _SINCE
