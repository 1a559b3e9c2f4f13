"""Reshape curves, kept one to a row, into the long frame that a formula reads."""

from __future__ import annotations

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, listing, warn_user
from .containers import Table, is_labelled, library_of

#: A header such as "t0", "X1", "V.12" or "-200ms": one number, with text before or after it.
_HEADER = re.compile(r"(.*?)([-+]?(?:\d+\.?\d*|(?<![A-Za-z])\.\d+)(?:[eE][-+]?\d+)?)(\D*)")
#: More columns than this with headers of one pattern may be points, whatever else the frame holds.
_MOST_ALIKE = 10
#: The units of time that a header may have, with their spellings.
_UNITS = {
    "ms": "ms|msecs?|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "D": "d|days?",
    "W": "w|wks?|weeks?",
    "month": "mos?|months?",
    "year": "y|yrs?|years?",
}
#: The name of the second axis of a three-dimensional array.
_CONDITION = "condition"


class _Wide(NamedTuple):
    values: pd.DataFrame  # a curve a row, and a point a column
    beside: dict[str, Any]  # what came with the curves: a value for each


def _frame(curves: Any) -> pd.DataFrame:
    if library_of(curves) in ("polars", "pyarrow"):
        table = Table(curves)
        return pd.DataFrame({name: table.column(name) for name in table.names})
    try:
        if np.ndim(curves) == 2:
            return pd.DataFrame(curves)
    except ValueError:  # rows of unequal length
        pass
    raise DataError(
        "curves must have two dimensions, with a row a curve and a column a point; or three, as "
        "subjects by conditions by points."
    )


def _plain(header: Any) -> str:
    """A header, with the keyboard's digits and minus sign in place of typeset ones."""
    return unicodedata.normalize("NFKC", str(header)).replace("\N{MINUS SIGN}", "-").strip()


def _series(headers: pd.Index) -> dict[tuple[str, str], dict[int, float]]:
    """The headers that hold a number, by the text around it: each one's position and number."""
    series: dict[tuple[str, str], dict[int, float]] = {}
    for position, header in enumerate(headers):
        if not isinstance(header, bool) and (match := _HEADER.fullmatch(_plain(header))):
            series.setdefault((match[1], match[3]), {})[position] = float(match[2])
    return series


def _is_date(header: Any) -> bool:
    return bool(re.fullmatch(r"\d{4}-\d\d(-\d\d([ T][\d:.+Z-]+)?)?", str(header)))


def _dates(headers: pd.Index) -> pd.Index:
    """Headers that are all dates; or all seasons such as "2009-10", which give their first year."""
    spans = [re.fullmatch(r"(\d{4})-(\d\d)", str(header)) for header in headers]
    if all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans):
        return pd.Index([int(str(header)[:4]) for header in headers])
    try:
        stamps = [pd.Timestamp(pd.to_datetime(str(header), format="ISO8601")) for header in headers]
    except ValueError:
        stamps = []
    if not stamps or len({stamp.tz is None for stamp in stamps}) > 1:
        raise DataError(
            f"The headers {listing(headers)} are not all dates of one kind. Give their "
            "places in at=."
        )
    return pd.to_datetime(stamps, utc=len({stamp.utcoffset() for stamp in stamps}) > 1)


def _durations(headers: pd.Index) -> dict[int, tuple[float, str]]:
    """The headers such as "1 day" or "45min", by position: each one's number and unit."""
    found = {}
    for position, header in enumerate(headers):
        if (match := _HEADER.fullmatch(_plain(header))) and not match[1]:
            spelling = match[3].strip(" _").casefold()
            for unit in (
                unit for unit, pattern in _UNITS.items() if re.fullmatch(pattern, spelling)
            ):
                found[position] = float(match[2]), unit
    if found:  # zero needs no unit
        unit = next(iter(found.values()))[1]
        found |= {at: (0.0, unit) for at, header in enumerate(headers) if _plain(header) == "0"}
    return dict(sorted(found.items()))


def _in_one_unit(headers: pd.Index) -> pd.Index:
    """Headers that are all durations: as numbers if they share a unit, and otherwise as times."""
    numbers, units = zip(*_durations(headers).values(), strict=True)
    if len(set(units)) == 1:
        return pd.to_numeric(pd.Index([f"{number:.15g}" for number in numbers], dtype=object))
    if {"month", "year"} & set(units):
        raise DataError(
            f"The headers {listing(headers)} mix units, and a month or a year has no one length. "
            "Give their places in at=."
        )
    return pd.TimedeltaIndex([pd.Timedelta(*pair) for pair in zip(numbers, units, strict=True)])


def _is_measured(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf" or column.isna().all()


def _point_columns(frame: pd.DataFrame, count: int | None) -> list[int]:
    """The positions of the columns that are points; `count` of them if that is known."""
    everything = list(range(frame.shape[1]))
    if count == len(everything) or frame.columns.inferred_type not in (
        "string",
        "mixed",
        "mixed-integer",
    ):
        return everything
    dated = [position for position, header in enumerate(frame.columns) if _is_date(header)]
    longest = sorted(map(list, _series(frame.columns).values()), key=len, reverse=True)
    timed = list(_durations(frame.columns))
    if len(timed) > 1:  # one series, however their units are spelt
        longest = [timed, *(each for each in longest if not set(each) <= set(timed))]
        longest.sort(key=len, reverse=True)
    longest = [dated] if len(dated) > 1 else longest
    measured = [position for position in everything if _is_measured(frame.iloc[:, position])]
    if count is not None:
        fitting = [each for each in (*longest, measured) if len(each) == count]
        if fitting and all(each == fitting[0] for each in fitting):
            return fitting[0]
        return everything  # and their number is refused
    if not longest or len(longest[0]) == 1:
        return everything
    _refuse_rivals(frame.columns, longest[0], longest[1:])
    return longest[0]


def _refuse_rivals(headers: pd.Index, points: list[int], others: list[list[int]]) -> None:
    """Another series of headers may be points too if it is long, or if it has the same letters, as
    when R writes the places -2 and 2 as X.2 and X2."""
    first = headers[points[0]]
    for other in others:
        second = headers[other[0]]
        letters = [list(filter(str.isalpha, str(header))) for header in (first, second)]
        if len(other) > min(len(points) / 2, _MOST_ALIKE) or letters[0] == letters[1]:
            raise DataError(
                f"The columns like {first!r} and those like {second!r} could each be the points of "
                "the curves. Pass only the points as curves, with their places in at=, and the "
                "other columns as covariates."
            )


def _unmasked(values: Any) -> Any:
    """An array in which what a mask hid is missing."""
    if np.ma.is_masked(values := np.ma.asarray(values)):
        return values.astype(float).filled(np.nan)
    return np.asarray(values)


def _from_xarray(curves: Any, groups: str) -> _Wide:
    """The last dimension has the points. The labels of the others, and any further coordinates
    along them, go beside the curves."""
    *others, along = curves.dims
    if len(others) not in (1, 2):
        raise DataError("curves must have two or three dimensions, with the points in the last.")
    shape, beside = curves.shape[:-1], {}
    for name, labels in curves.coords.items():
        if labels.dims and along not in labels.dims:
            spread = labels.variable.set_dims(dict(zip(others, shape, strict=True)))
            beside[str(name)] = pd.array(
                spread.values.ravel().tolist()
                if labels.dtype.kind == "U"
                else spread.values.ravel()
            )
    subject, *condition = np.indices(shape).reshape(len(shape), -1)
    beside.setdefault(groups, beside.get(str(others[0]), subject))
    if condition:  # a coordinate of that name is the user's own, and stays
        second = beside.get(str(others[1]), condition[0])
        beside.setdefault(str(others[1]) if _CONDITION in beside else _CONDITION, second)
    places = [labels.values for labels in curves.coords.values() if labels.dims == (along,)]
    points = curves.indexes.get(along, places[0] if len(places) == 1 else None)
    if points is None and places:
        warn_user(f"Several coordinates lie along {along!r}. Give the points' places in at=.")
    return _Wide(pd.DataFrame(curves.values.reshape(len(subject), -1), columns=points), beside)


def _wide(curves: Any, count: int | None, groups: str) -> _Wide:
    if library_of(curves) == "xarray":
        return _from_xarray(curves, groups)
    if library_of(curves) not in ("polars", "pyarrow") and _dimensions(curves) == 3:
        cube = _unmasked(curves)
        subject, condition = np.indices(cube.shape[:2]).reshape(2, -1)
        return _Wide(
            pd.DataFrame(cube.reshape(len(subject), -1)), {groups: subject, _CONDITION: condition}
        )
    frame = _frame(curves)
    points, beside = _point_columns(frame, count), {}
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        if name is not None and (name == groups or labels.has_duplicates):
            beside[str(name)] = labels.array
    for position in sorted(set(range(frame.shape[1])).difference(points)):
        beside[str(frame.columns[position])] = frame.iloc[:, position].array
    return _Wide(frame.iloc[:, points], beside)


def _dimensions(values: Any) -> int:
    try:
        return int(np.ndim(values))
    except ValueError:  # rows of unequal length
        return 0


def _coordinate(headers: pd.Index) -> pd.Index:
    """A CSV file's headers are always text, so read the numbers or the dates in them."""
    if headers.inferred_type not in ("string", "mixed", "mixed-integer"):
        return headers
    numbers = pd.to_numeric(headers.astype(object), errors="coerce")
    if numbers.hasnans and all(map(_is_date, headers)):
        return _dates(headers)
    if len(_durations(headers)) == len(headers):
        numbers = _in_one_unit(headers)
    unplaced = (
        f"The headers {listing(headers)} do not say where the points lie. Give their places in "
        "at=, and pass any column that is no point in covariates."
    )
    if not _series(headers) and numbers.hasnans:  # names, which the caller may go on to replace
        if len(headers) > 1:
            warn_user(unplaced)
        return headers
    if numbers.hasnans:
        (before, _), places = max(_series(headers).items(), key=lambda item: len(item[1]))
        numbers = pd.to_numeric(
            pd.Index([f"{place:.15g}" for place in places.values()], dtype=object)
        )
        # In "t-1", the dash is a sign only if the numbers then rise.
        dashed = before and not numbers.is_monotonic_increasing and (numbers < 0).any()
        if len(places) < len(headers) or dashed:
            raise DataError(unplaced)
    if numbers.has_duplicates:
        raise DataError(f"Two headers give the place {numbers[numbers.duplicated()][0]}. Pass at=.")
    return numbers


def _covariates(covariates: Any, curves: Any, wide: _Wide, groups: str) -> dict[str, Any]:
    """A value of each for each curve."""
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame("x" if covariates.name is None else covariates.name)
    elif not hasattr(covariates, "keys") and not hasattr(covariates, "columns"):
        if _dimensions(covariates) != 1:
            raise DataError(
                "covariates must be a frame, a dict, or one label for each curve. Name the columns "
                "of a matrix, as in covariates={'a': first, 'b': second}."
            )
        covariates = {"x": covariates}
    table, count = Table(covariates), len(wide.values)
    order = np.arange(count)
    if _dimensions(curves) == 3 and not is_labelled(curves):
        order, count = order // np.shape(curves)[1], len(curves)
    if len(table) != count:
        noun = "curves" if count == len(order) else "subjects"
        raise DataError(f"covariates has {len(table):,} rows for {count:,} {noun}.")
    if table.labelled and library_of(curves) == "xarray" and curves.dims[0] in curves.indexes:
        subjects = Table(pd.DataFrame(index=curves.indexes[curves.dims[0]]))
        positions = subjects.positions_in(table.index, "covariates")
        order = order if positions is None else positions[order]
    elif table.labelled and is_labelled(curves):
        positions = Table(wide.values).positions_in(table.index, "covariates")
        order = order if positions is None else positions
    columns = {name: table.column(name).array.take(order) for name in table.names}
    if table.labelled and groups in table.index.names:
        columns.setdefault(groups, table.index.get_level_values(groups).array.take(order))
    return columns


def _warn_of_misnamed_subjects(names: list[str], groups: str) -> None:
    alike = [name for name in names if str(name).strip().casefold() == groups.casefold()]
    if alike and groups not in names:
        warn_user(
            f"The new column {groups!r} numbers the curves, so it pairs none of them. If "
            f"{alike[0]!r} names the subjects, pass groups={alike[0]!r}."
        )


def long_frame(
    curves: Any,
    covariates: Any = None,
    *,
    at: Any = None,
    outcome: str = "y",
    by: str = "t",
    groups: str = "subject",
) -> pd.DataFrame:
    """Turn curves that are kept one to a row, and their covariates, into a long frame.

    Parameters
    ----------
    curves : array_like or DataFrame
        One curve a row. Missing points stay as rows with a missing outcome. In a frame, the points
        are the columns whose headers are numbers, or are alike but for a number, as in ``t0`` or
        ``-200ms``. Its other columns are kept, and so is a named index that repeats. An array of
        subjects by conditions by points gets a column ``condition``, with the labels "0", "1", ...
        An xarray keeps its own labels and coordinates, and what a mask hides is missing. Headers
        in mixed units, such as ``45min`` and ``1h``, give durations, and seasons such as
        ``2009-10`` give their first year.
    covariates : DataFrame, Series, dict or array_like, optional
        One row for each curve, or for each subject of a three-dimensional array. They are matched
        to the curves by index when both are pandas objects, and otherwise by position. Labels
        without a name become ``x``.
    at : array_like, optional
        The coordinate of each point. The default is read from a frame's headers, or is 0, 1, 2, ...
    outcome, by : str
        The names of the new columns.
    groups : str
        The name of the subjects' column. It is the column or the index of that name, if the curves
        or the covariates have one. Otherwise it numbers the curves from 0.

    Returns
    -------
    DataFrame
        One row for each curve and point.

    Examples
    --------
    >>> import lvselect as lv
    >>> lv.long_frame([[1.0, 2.0], [3.0, 4.0]], {"dose": [0, 1]}, at=[10, 20])
       subject   t    y  dose
    0        0  10  1.0     0
    1        0  20  2.0     0
    2        1  10  3.0     1
    3        1  20  4.0     1
    """
    wide = _wide(curves, None if at is None else len(at), groups)
    (count, points), beside = wide.values.shape, dict(wide.beside)
    coordinate = _coordinate(wide.values.columns) if at is None else pd.Index(at)
    if len(coordinate) != points:
        raise DataError(
            f"at has {len(coordinate):,} values, but each curve has {points:,} points. Pass any "
            "column that is no point in covariates."
        )
    if cube := _dimensions(curves) == 3:  # labels, since codes would be fitted as a slope
        beside[_CONDITION] = pd.Categorical(beside[_CONDITION]).rename_categories(str)
    given = {} if covariates is None else _covariates(covariates, curves, wide, groups)
    repeated = {
        name
        for name in set(given).intersection(beside)
        if not (cube and name == groups) and list(given[name]) != list(beside[name])
    }
    _warn_of_misnamed_subjects([*beside, *given], groups)
    beside = {groups: np.arange(count), **beside, **given}
    repeated |= {name for name in (by, outcome) if name in beside or by == outcome}
    if repeated:
        raise DataError(
            f"Two columns would be named {listing(repeated)}. Choose other names with outcome=, "
            "by= or groups=, or rename the one in covariates."
        )
    curve, point = np.divmod(np.arange(count * points), points)
    columns = {
        groups: beside.pop(groups).take(curve),
        by: coordinate[point],
        outcome: wide.values.to_numpy().flatten(),
    }
    return pd.DataFrame(columns | {name: values.take(curve) for name, values in beside.items()})
