"""The one place where values are cleaned and checked.

Columns, the results of expressions and the rows given to ``predict`` all pass through here.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..datatypes import EXACT_INTEGERS, Array, Coordinate
from ..errors import DataError, Notes, counted, listing
from ..regression.families import Family

_NUMBER = re.compile(
    r"\s*[-+−(]?\s*[$€£]?\s*[-+−]?(\d[\d.,'’\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*"
)
_DATE = re.compile(
    r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4})(\D|$)"
)
_CULPRIT = "lvselect culprit"
#: The counts of whole values at which a tested number may well be a factor's codes.
CODES = range(3, 9)
_STRAY_ROWS = 3
#: A code for missing is in at least so many rows, and so many standard deviations from the rest.
_FEWEST_CODED, _APART = 3, 3
#: Up to this many distinct texts of whole numbers are a factor's codes.
_MOST_CODES = 12
_WHOLE = re.compile(r"[-+]?\d+(\.0)?")
_BLANKS = ("", "n/a", "nan", "#n/a", ".", "-", "?")
_MISSING_MARKS = {*_BLANKS, "na", "null", "missing"}
_NUMERIC_OBJECTS = {"floating", "mixed-integer-float", "decimal", "empty"}


def missing_rows(columns: Mapping[str, Any], size: int) -> tuple[Array, dict[str, int]]:
    """A mask of the rows with a missing value, and the count in each column that has any."""
    mask, counts = np.zeros(size, dtype=bool), {}
    for name, values in columns.items():
        if values.dtype.kind == "f":  # Arrow and nullable floats keep NaN apart from missing
            floats = values.to_numpy(float, na_value=np.nan) if values.ndim == 1 else values
            absent = np.isnan(floats) if values.ndim == 1 else np.isnan(floats).any(axis=1)
        else:
            absent = pd.isna(values.array)
        if count := int(np.count_nonzero(absent)):
            mask |= absent
            counts[name] = count
    return mask, counts


def plain(values: Any, name: str) -> Any:
    """A Series without missing values as float, int64, bool, times, categories or text."""
    if not isinstance(values, pd.Series):
        return values
    if (categories := categories_of(values)) and len(set(map(str, categories))) < len(categories):
        values = values.astype(object)
    kind, array = values.dtype.kind, values.array
    if isinstance(values.dtype, pd.PeriodDtype):
        array = array.to_timestamp()
    elif hasattr(getattr(values.dtype, "pyarrow_dtype", None), "index_type"):
        array = array.__arrow_array__().to_pandas().array  # a dictionary, which is categorical
    elif kind in "biuf":
        # Signed integers, so that differences do not wrap round; but never at the cost of digits.
        too_large = kind == "u" and len(values) and int(values.max()) > np.iinfo(np.int64).max
        integer = np.uint64 if too_large else np.int64
        array = values.to_numpy(dtype={"b": bool, "f": float}.get(kind, integer))
    elif kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Use their real part or their modulus.")
    elif not isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype | pd.DatetimeTZDtype):
        if kind not in "mM" or not isinstance(values.dtype, np.dtype):
            array = _from_objects(values.to_numpy(dtype=object))
    return pd.Series(array, name=name, copy=False)


def _from_objects(objects: Array) -> Any:
    kind = pd.api.types.infer_dtype(objects)
    if kind == "boolean":
        return objects.astype(bool)
    if kind in _NUMERIC_OBJECTS or kind == "integer":
        floats = objects.astype(float)
        long = (abs(floats) >= EXACT_INTEGERS).any() and np.isfinite(floats).all()
        if kind == "integer" or (long and kind != "floating" and (floats % 1 == 0).all()):
            return pd.Series([int(value) for value in objects]).to_numpy()
        return floats
    if kind in ("mixed", "mixed-integer") and all(map(pd.api.types.is_scalar, objects)):
        # Two files that were joined may hold one label as 1 and as "1".
        codes, distinct = pd.factorize(objects)
        texts = np.array([str(label(each)) for each in distinct], dtype=object)
        if len(set(texts)) < len(texts):
            return texts[codes]
    if kind in ("date", "datetime", "datetime64"):
        try:
            return pd.to_datetime(objects)
        except ValueError:  # several time zones
            return pd.to_datetime(objects, utc=True)
    return pd.to_timedelta(objects) if kind in ("timedelta", "timedelta64") else objects


def is_text(values: Any) -> bool:
    """Whether a plain Series holds labels rather than numbers or times."""
    return isinstance(values, pd.Series) and values.dtype.kind not in "biufmM"


def _share(pattern: re.Pattern[str], labels: Sequence[Any]) -> float:
    return float(np.mean([bool(pattern.fullmatch(str(text))) for text in labels]))


def _sample(values: pd.Series) -> list[Any]:
    return list(values.array[:: max(1, len(values) // 60)])


def describe_text(values: pd.Series, name: str) -> str:
    """Say what the text in a column that should hold numbers looks like, and how to mend it."""
    sample = _sample(values)
    if _DATE.match(str(sample[0])):
        return f"{name!r} holds dates as text, such as {sample[0]!r}. Use pd.to_datetime on it."
    if _share(_NUMBER, sample) < 0.5:
        return f"{name!r} holds text, such as {sample[0]!r}."
    distinct = pd.Series(pd.unique(values.to_numpy(dtype=object)))
    unread = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    if not len(unread) and _CULPRIT in values.attrs:
        return (
            f"{name!r} holds numbers stored as text, because of {values.attrs[_CULPRIT]!r} in a "
            "row that is not used. Convert it with pd.to_numeric(errors='coerce'), or read the "
            "file with skiprows= or na_values=."
        )
    example = unread.iloc[0] if len(unread) else sample[0]
    return (
        f"{name!r} holds numbers stored as text, such as {example!r}. Convert it with "
        "pd.to_numeric, or read the file with decimal=, thousands= or na_values=."
    )


def remember_culprit(kept: Any, whole: Any) -> None:
    """If the `kept` rows are numbers stored as text, record what made the `whole` column text.

    It may be in a row that was left out, such as a row of units with empty cells.
    """
    if is_text(kept) and len(kept) and _share(_NUMBER, _sample(kept)) > 0.5:
        distinct = pd.Series(pd.unique(whole.dropna().to_numpy(dtype=object)))
        if len(unread := distinct[pd.to_numeric(distinct, errors="coerce").isna()]):
            kept.attrs[_CULPRIT] = unread.iloc[0]


def numbers(values: Any, name: str, role: str) -> Array:
    """Finite floats, or an error that says why `name` cannot be `role`."""
    if isinstance(values, pd.Series):
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = plain(values.astype(object), name)
        if is_text(values):
            raise DataError(f"{describe_text(values, name)} As {role} it must be numeric.")
        if values.dtype.kind in "mM":
            raise DataError(
                f"{name!r} holds dates or durations, which only by= takes. As {role} it must be "
                "numeric: convert it to days or years."
            )
    array = np.asarray(values, dtype=float)
    finite = np.isfinite(array)
    if not finite.all():
        count = len(array) - int(finite.reshape(len(array), -1).all(axis=1).sum())
        advice = f", such as {array[~finite][0]}. Drop those rows, or mark the values as missing."
        if re.search(r"\blog\w*\(", name):
            advice = (
                ", as the logarithm of zero or of a negative number would be. Drop those rows, or "
                "transform it another way."
            )
        raise DataError(f"{name!r} is infinite or undefined in {counted(count, 'row')}{advice}")
    return array


def coordinate_of(values: Any, name: str, stored: Any = None) -> Coordinate:
    """Describe a coordinate from its plain values and the dtype that it was `stored` in."""
    if values.dtype.kind == "M":
        zone = values.dt.tz
        named = getattr(zone, "key", None) or getattr(zone, "zone", None)
        return Coordinate(name, "date", zone and (named or values.iloc[0].strftime("%z")))
    if values.dtype.kind == "m":
        return Coordinate(name, "duration")
    if is_text(values):
        labels = categories_of(values) or []
        if any(isinstance(each, str) for each in labels) and values.dtype.ordered:
            return Coordinate(name, "ordered", labels=tuple(map(str, labels)))
        sample = _sample(values)
        if _share(_NUMBER, sample) < 0.5 and not _DATE.match(str(sample[0])):
            order = ", ".join(map(repr, labels[:4] or pd.unique(values)[:4].tolist()))
            raise DataError(
                f"{describe_text(values, name)} As the coordinate (by=) it must be numeric, or "
                f"have an order: pd.Categorical(data[{name!r}], [{order}, ...], ordered=True)."
            )
    if getattr(stored, "kind", "") == "f" and stored.itemsize < 8:
        return Coordinate(name, epsilon=float(np.finfo(np.float32).eps))
    return Coordinate(name)


def categories_of(values: Any) -> list[Any] | None:
    """The declared categories, used or not, of a categorical Series."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return [label(level) for level in values.cat.categories]
    return None


def label(level: Any) -> Any:
    """A level as a value that JSON keeps."""
    level = level.item() if isinstance(level, np.number | np.bool_) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, bool | int | float) else str(level)


def _are_codes(values: pd.Series) -> bool:
    """Whether texts that look like numbers are a factor's few codes, as "0", "1", "2" and "3+" are.
    A decimal or a mark of a missing value says that they were measured."""
    texts = [str(text).strip().casefold() for text in pd.unique(values)[: _MOST_CODES + 1]]
    measured = any(
        text in _MISSING_MARKS or (_NUMBER.fullmatch(text) and not _WHOLE.fullmatch(text))
        for text in texts
    )
    return len(texts) <= min(_MOST_CODES, len(values) / 2) and not measured


def factorize(values: pd.Series, name: str, declared: bool) -> tuple[Array, list[Any]]:
    """Each row's code, and the levels that occur, in the categories' order or sorted.

    Text that looks like measured numbers is refused, unless the user `declared` it a factor.
    """
    ordered = isinstance(values.dtype, pd.CategoricalDtype)
    if (
        not (declared or ordered)
        and _share(_NUMBER, _sample(values)) > 0.5
        and not _are_codes(values)
    ):
        raise DataError(f"{describe_text(values, name)} For categories, write C({name}).")
    try:
        codes, distinct = pd.factorize(values, sort=ordered)
    except TypeError:
        raise DataError(f"{name!r} holds values such as {values.iloc[0]!r}, not labels.") from None
    if (codes < 0).any():
        count = counted(int((codes < 0).sum()), "row")
        raise DataError(f"{name!r} gives no level in {count}. Drop them, or give them a level.")
    if len(distinct) > limits.LEVELS:
        advice = (
            "An identifier belongs in groups=."
            if declared or ordered
            else (f"{describe_text(values, name)} An identifier belongs in groups=.")
        )
        limits.check(len(distinct), limits.LEVELS, f"levels in the factor {name!r}", advice)
    labels = [label(level) for level in distinct]
    levels = list(dict.fromkeys(labels)) if ordered else sort_levels(labels)
    return recode(codes, labels, levels, name), levels


def sort_levels(levels: Sequence[Any]) -> list[Any]:
    """The distinct levels, numbers before text."""
    return sorted(set(levels), key=lambda level: (isinstance(level, str), level))


def recode(codes: Array, present: Sequence[Any], levels: Sequence[Any], name: str) -> Array:
    """Turn codes into `found` into codes into `levels`."""
    position = {level: code for code, level in enumerate(levels)}
    if unseen := [level for level in present if level not in position]:
        raise DataError(
            f"{name!r} has {listing(unseen)}, which is not among its levels in the fit: "
            f"{listing(levels)}."
        )
    return np.array([position[level] for level in present], dtype=np.int16)[codes]


def check_labels(levels: Sequence[Any], name: str, notes: Notes) -> None:
    """Warn of labels that are probably one label typed in two ways, or a missing value."""
    alike = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            alike[" ".join(level.split()).casefold()].append(level)
    if twins := [level for group in alike.values() if len(group) > 1 for level in group]:
        notes.warn(
            f"{name!r} has labels that differ only by case or spaces: {listing(twins)}. They "
            "count as different. To merge them, apply .str.strip().str.lower() to the column."
        )
    if blank := [level for key in _BLANKS for level in alike[key]]:
        notes.warn(
            f"{name!r} has the label {listing(blank)}, which counts as a level. If it marks "
            "missing values, replace it with NaN."
        )


def stray_levels(counts: Array) -> Array:
    """A mask of the levels with a row or two among many, which are usually slips of the keys."""
    return (counts > 0) & (counts <= _STRAY_ROWS) & (counts.sum() >= 20 * len(counts) * counts)


def with_sound_reference(levels: list[Any], counts: Array, name: str, notes: Notes) -> list[Any]:
    """The `levels`, led by the first that is no stray. Against a stray reference, no other level
    could be estimated outside its few rows."""
    if not (first := int(stray_levels(counts).argmin())):
        return levels
    notes.add(
        f"The reference level of {name!r} is {levels[first]!r}, because {listing(levels[:first])} "
        "has too few rows to compare with."
    )
    return [levels[first], *levels[:first], *levels[first + 1 :]]


def check_stray_labels(counts: Array, levels: Sequence[Any], name: str, notes: Notes) -> None:
    if len(strays := np.flatnonzero(stray_levels(counts))):
        rows = "one row" if counts[strays].max() == 1 else counted(int(counts[strays].max()), "row")
        labels = listing(levels[code] for code in strays.tolist())
        notes.warn(
            f"{name!r} has the label {labels} in only {rows}. It "
            "counts as a level, which weakens the test there. If it is a mistake, correct it."
        )


def group_codes(values: pd.Series, name: str, notes: Notes) -> Array:
    """Number the groups from 0."""
    codes, identifiers = pd.factorize(values)
    if is_text(values):
        check_labels(list(identifiers), name, notes)
    elif values.dtype.kind == "f" and values.abs().max() >= EXACT_INTEGERS:
        notes.warn(
            f"The groups {name!r} are floats above 2^53, where different identifiers round to the "
            "same number. Read the column as text, or with dtype='Int64'."
        )
    return codes


def few_whole_values(values: Array) -> set[float] | None:
    """The distinct values, if they are whole and as few as a factor's codes; otherwise None."""
    if values.dtype.kind in "iu" and int(values.max()) - int(values.min()) < 2:  # yes or no
        return {values.min(), values.max()}
    first = set(values[:50].tolist())  # these rule out most columns
    if len(first) >= CODES.stop or any(value % 1 for value in first):
        return None
    if sum(np.count_nonzero(values == value) for value in first) == len(values):
        return first
    distinct = pd.unique(values)
    return None if len(distinct) >= CODES.stop or (distinct % 1).any() else set(distinct)


def note_codes(name: str, values: set[float] | None, notes: Notes) -> None:
    """Say so when a tested number looks like a factor's codes."""
    if values is not None and len(values) in CODES:
        notes.add(
            f"{name!r} has only the values {listing(sorted(map(label, values)))}, and is tested "
            f"as a number, with one slope. If they are codes of categories, write C({name})."
        )


def check_missing_code(values: Array, name: str, notes: Notes) -> None:
    """Warn of a whole number that repeats far outside all the other values, which are measured."""
    for extreme in (values.min(), values.max()):
        if extreme % 1 or (count := np.count_nonzero(values == extreme)) < _FEWEST_CODED:
            continue
        others = values[values != extreme]
        is_measured = len(np.unique(others[:500])) > _MOST_CODES and count < len(others)
        if is_measured and abs(others - extreme).min() > _APART * others.std():
            notes.warn(
                f"{name!r} is exactly {extreme:g} in {counted(int(count), 'row')}, far from all "
                "its other values. That is likely a code for missing, and can give false "
                "discoveries. If so, replace it with NaN."
            )


def outcome_values(
    values: Any, name: str, family: Family, known: list[Any] | None = None
) -> tuple[Array, list[Any]]:
    """The outcome as floats, and its two labels if it is a yes/no outcome held as text.

    For new rows, `known` has the labels of the fit, which are none if it had numbers.
    """
    if np.ndim(values) != 1:
        raise DataError(f"The outcome {name!r} has several columns. Use lv.fit_many for those.")
    if known:
        return recode(*factorize(values, name, declared=True), known, name).astype(float), known
    if family.has_trials and known is None and is_text(values):
        codes, levels = factorize(values, name, declared=True)
        if len(levels) > 2:
            raise DataError(
                f"A binomial outcome has two levels, but {name!r} has {len(levels)}: "
                f"{listing(levels)}. Recode it, for example as I({name} == {levels[-1]!r})."
            )
        return codes.astype(float), levels
    outcome = numbers(values, name, "the outcome")
    family.check(outcome, name)
    return outcome, []
