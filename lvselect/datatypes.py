"""What the formula layer hands on: numbers (`Rows`) and their names (`Schema`)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import DataError, suggest

Array = NDArray[Any]
T = TypeVar("T")

_CHUNK_VALUES = 2**22
#: A design, or a table over many outcomes, is built in blocks of about this many values.
BLOCK_VALUES = 2**21
#: From here on, floats cannot tell neighbouring integers apart.
EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class Coding:
    """One factor's part in a term's columns. A number has no levels, and the one row (1,)."""

    text: str
    levels: tuple[str, ...]
    columns: tuple[str, ...]
    rows: tuple[tuple[float, ...], ...]  # each level's values of the columns


@dataclass(frozen=True)
class Term:
    """A tested term. `levels` is set for a single factor."""

    name: str
    columns: tuple[str, ...]
    levels: tuple[str, ...] = ()
    partition: bool = False
    of_coordinates: bool = False  # its expression reads nothing but the coordinates
    #: For a factor that is not coded against a reference level: each level's row of the columns.
    coding: tuple[tuple[float, ...], ...] = ()
    #: If the columns are the products of these factors' columns. Files before format 3 have none.
    factors: tuple[Coding, ...] = ()


THE_MEAN = Term("Intercept", ("Intercept",), coding=((1.0,),))


@dataclass(frozen=True)
class Coordinate:
    """A coordinate's name, and how its values map to numbers. Times are counted in days."""

    name: str
    kind: str = "number"  # or "date", "duration", "ordered"
    zone: str | None = None
    epsilon: float = float(np.finfo(float).eps)  # of the type that the values came in
    #: On a circle: its length; where it starts for users; and where the model's range starts, which
    #: is midway between two of the data's values.
    period: float = 0.0
    origin: float = 0.0
    seam: float = 0.0
    #: A value within `slack` of one of these `points`, which are in rising order, is that point.
    points: tuple[float, ...] = ()
    slack: float = 0.0
    labels: tuple[str, ...] = ()  # of an ordered categorical, whose numbers are 0, 1, 2, ...

    def placed(self, numbers: Array) -> Array:
        """Values as the model has them: on their `points`, and folded."""
        if self.points:
            points, numbers = np.array(self.points), self.fold(numbers, self.origin)
            if self.period:
                points = np.concatenate(
                    [points[-1:] - self.period, points, points[:1] + self.period]
                )
            nearest = points[np.searchsorted((points[1:] + points[:-1]) / 2, numbers)]
            numbers = np.where(abs(numbers - nearest) <= self.slack, nearest, numbers)
        return self.fold(numbers)

    def fold(self, numbers: Array, start: float | None = None) -> Array:
        """On a circle, the same places within one period from `start`, by default the seam."""
        if not self.period:
            return numbers
        start, digits = self.seam if start is None else start, 11 - int(np.log10(self.period))
        with np.errstate(invalid="ignore"):
            turns = np.floor((numbers - start) / self.period + 1e-11)
            return np.round(numbers - turns * self.period, digits)

    def to_numbers(self, values: Any) -> Array:
        """Convert values in the user's terms, such as those of ``at=``."""
        series = pd.Series(values)
        if self.labels:
            return self._positions(series)
        if isinstance(series.dtype, pd.ArrowDtype):
            series = pd.Series(series.to_numpy(dtype=object, na_value=None))
        try:
            if self.kind == "date" and pd.api.types.infer_dtype(series) == "period":
                series = pd.Series(pd.PeriodIndex(series).to_timestamp())
            if self.kind == "number":
                if series.dtype.kind in "mM":
                    raise TypeError("they are times")
                return series.to_numpy(dtype=float, na_value=np.nan)
            if series.dtype.kind in "biuf":
                raise TypeError("they are numbers")
            return self._days(series)
        except (TypeError, ValueError) as error:
            message = f"Values of {self.name!r} must be {self.kind}s, as in the fit ({error})."
            raise DataError(message) from None

    def _positions(self, series: pd.Series) -> Array:
        codes, distinct = pd.factorize(series)
        if unknown := [each for each in distinct if str(each) not in self.labels]:
            raise DataError(
                f"{self.name!r} has no value {unknown[0]!r}. {suggest(unknown[0], self.labels)}"
            )
        return np.array([*(self.labels.index(str(each)) for each in distinct), np.nan])[codes]

    def _days(self, series: pd.Series) -> Array:
        if self.kind == "duration":
            spans = pd.to_timedelta(series)
        else:
            try:
                times = pd.to_datetime(series)
            except pd.errors.OutOfBoundsDatetime:  # pandas 2 reads objects as nanoseconds
                times = pd.Series(np.array(list(series), dtype="M8[us]"))
            if times.dt.tz is None and self.zone is not None:
                times = times.dt.tz_localize(self.zone)
            elif times.dt.tz is not None and self.zone is None:
                raise TypeError("they have a time zone")
            spans = times - pd.Timestamp(0, unit="s", tz=times.dt.tz and "UTC")
        return np.asarray(spans) / np.timedelta64(1, "D")

    def to_values(self, numbers: Any) -> Any:
        """Convert numbers back to the user's terms."""
        numbers = np.asarray(numbers, dtype=float)
        if self.kind == "number":
            return numbers
        if self.labels:  # the nearest
            codes = np.nan_to_num(np.clip(np.round(numbers), 0, len(self.labels) - 1), nan=-1)
            return pd.Categorical.from_codes(codes.astype(int), self.labels, ordered=True)
        if self.kind == "duration":
            return pd.to_timedelta(np.round(numbers * 86_400e9).astype("m8[ns]"))
        # Days since 1970 hold a time to a few microseconds, so prefer a whole millisecond.
        micro, milli = np.round(numbers * 86_400e6), 1000 * np.round(numbers * 86_400e3)
        micro = np.where(abs(micro - milli) <= 4, milli, micro)
        times = pd.DatetimeIndex(micro.astype("m8[us]") + np.datetime64(0, "us"))
        return times if self.zone is None else times.tz_localize("UTC").tz_convert(self.zone)

    def show(self, number: float, span: float) -> str:
        """A value as short text, with the digits that a range of `span` calls for."""
        if self.kind == "number":
            if span < 1e-4 or span > 1e12:
                return f"{number:.4g}"
            digits = max(0, 3 - int(np.floor(np.log10(span))))
            text = f"{round(number, digits) + 0.0:.{digits}f}"
            return text.rstrip("0").rstrip(".") if digits else text
        value = self.to_values([number])[0]
        if self.labels:
            return str(value)
        if self.kind == "duration":
            return str(value.round("s" if span > 0.01 else "us")).removeprefix("0 days ")
        if span > 30:
            return str(value.strftime("%Y-%m-%d"))
        return str(value.strftime("%Y-%m-%d %H:%M:%S" + ("" if span > 0.001 else ".%f")))


@dataclass(frozen=True)
class Reference:
    """The range of the coordinate over which each curve's own mean is taken off it."""

    low: float
    high: float  # below `low` if it crosses the origin of a circle
    tolerance: float
    place: float | None  # the one value of the data in it, if there is only one
    edges: tuple[float, float]  # midway to the values on either side
    parallel: Array  # which tested and fixed columns tell apart the curves of one group
    moving: Array  # which fixed columns change along a curve, and are taken relative too
    #: What the average is over: "after" the reference, or all the "others". Before format 5 it was
    #: over "all".
    averaged: str = "all"

    def is_averaged(self, values: Array) -> Array:
        if self.averaged == "all":
            return np.ones(len(values), dtype=bool)
        return self.is_after(values) if self.averaged == "after" else ~self.holds(values)

    def is_after(self, values: Array) -> Array:
        return values > self.high + self.tolerance

    def holds(self, values: Array) -> Array:
        above, below = values >= self.low - self.tolerance, values <= self.high + self.tolerance
        return above & below if self.low <= self.high else above | below


@dataclass(frozen=True)
class Schema:
    """The names of a model's parts, and the count of rows that were left out."""

    outcome: str
    terms: tuple[Term, ...]
    fixed: tuple[str, ...]
    coordinates: tuple[Coordinate, ...]
    dropped: int = 0
    weights: str | None = None
    offset: str | None = None
    rows: int = 0  # those used, if they stand for another number of observations
    #: The outcome over a natural logarithm; None if it is not written as one, NaN if it is unclear.
    log_scale: float | None = None
    reference: Reference | None = None
    staggered: bool = False  # whether the rows are the curves that `event_frame` makes
    #: The terms that are one number each, by their column, with their text in a formula. It is for
    #: the checks, and is not saved.
    numbers: dict[str, str] = field(default_factory=dict)

    def at_reference(self, points: Array) -> Array:
        """Which of the (coordinates, n) `points` are a single reference place, where each effect is
        zero by construction."""
        if self.reference is None or self.reference.place is None:
            return np.zeros(points.shape[1], dtype=bool)
        return abs(points[0] - self.reference.place) <= self.reference.tolerance

    @property
    def columns(self) -> list[str]:
        return [column for term in self.terms for column in term.columns]

    @property
    def tests_the_mean(self) -> bool:
        """Whether the formula is ``local(1, ...)``."""
        return self.terms[0] == THE_MEAN

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(len(term.columns) for term in self.terms)

    @property
    def partition_levels(self) -> tuple[int, ...]:
        """The levels of each partition() term; 0 for the others."""
        return tuple(len(term.levels) if term.partition else 0 for term in self.terms)


class Source:
    """Rows that can be visited a chunk at a time, in memory or in partitions. Only those in memory
    can have groups, an offset or events, which is why these are None here."""

    groups: Array | None = None
    offset: Array | None = None
    crossed: Array | None = None
    trials: Array | None = None
    inner: Array | None = None
    strata: Array | None = None

    def reduce(self, function: Callable[[Rows], T], combine: Callable[[T, T], T]) -> T:
        raise NotImplementedError

    def changed(self, change: Callable[[Rows], Rows]) -> Source:
        """These rows with a `change` to each chunk, which may leave it no rows."""
        return _Changed(self, change)

    @property
    def in_memory(self) -> Rows:
        """The rows themselves, for a step that Dask's partitions never reach."""
        assert isinstance(self, Rows)
        return self

    @property
    def outcome_count(self) -> int:
        """K, which is 1 unless this is a batch."""
        return len(self.outcomes) if isinstance(self, Rows) else 1

    def of_outcomes(self, numbers: Array | int) -> Source:
        """The rows with only one outcome of a batch, or with some."""
        if np.size(numbers) == self.outcome_count:
            return self
        return replace(self.in_memory, outcome=self.in_memory.outcomes[numbers])

    @property
    def group_count(self) -> int:
        """0 without groups."""
        return 0 if self.groups is None else int(self.groups.max()) + 1

    @property
    def has_one_outcome_each(self) -> bool:
        """Whether groups have several rows, and the outcome is the same throughout each."""
        if self.groups is None or self.group_count == len(self.groups):
            return False
        return not varies_within(self.in_memory.outcomes, self.groups).any()


@dataclass(frozen=True)
class _Changed(Source):
    source: Source
    change: Callable[[Rows], Rows]

    def reduce(self, function: Callable[[Rows], T], combine: Callable[[T, T], T]) -> Any:
        """The joined visits of the changed chunks; None if no row is left."""
        change = self.change

        def visit(rows: Rows) -> T | None:
            return function(rows) if len(rows := change(rows)) else None

        def join(first: T | None, second: T | None) -> T | None:
            if first is None or second is None:
                return second if first is None else first
            return combine(first, second)

        return self.source.reduce(visit, join)


@dataclass(frozen=True)
class Rows(Source):
    """Rows in memory. The last axis of each array runs over the rows."""

    outcome: Array  # (n,); or (K, n) for a batch of outcomes that are fitted together
    tested: Array
    fixed: Array
    by: Array
    groups: Array | None = None
    weights: Array | None = None
    offset: Array | None = None
    crossed: Array | None = None  # a second grouping, which crosses the first
    copies: Array | None = None  # how many identical rows each one stands for
    trials: Array | None = None  # how many yes/no results its outcome is the mean of
    inner: Array | None = None  # a finer grouping, which is nested in the first
    #: In a survey, the stratum of each sampling unit, and not of each row. Units without rows,
    #: which stay in the design, are numbered last.
    strata: Array | None = None
    levels: dict[int, Array] = field(default_factory=dict)  # term -> each row's level

    def __len__(self) -> int:
        return self.by.shape[1]

    @property
    def outcomes(self) -> Array:
        """(K, n)."""
        return np.atleast_2d(self.outcome)

    @property
    def subjects(self) -> Array:
        """Each row's group in the finest grouping: the thing that is followed along the range."""
        assert self.groups is not None
        return self.groups if self.inner is None else self.inner

    @property
    def offset_or_zeros(self) -> Array:
        return np.zeros(len(self)) if self.offset is None else self.offset

    def copies_of(self, index: Array | None = None) -> Array:
        """How many identical rows each of some rows, or of all, stands for."""
        if self.copies is None:
            return np.ones(len(self if index is None else index))
        return self.copies if index is None else self.copies[index]

    def observations(self, index: Array | slice = slice(None)) -> Array | None:
        """How many observations each row stands for; None if one each."""
        factors = [values[index] for values in (self.copies, self.trials) if values is not None]
        return functools.reduce(np.multiply, factors) if factors else None

    def count(self, index: Array) -> int:
        """The observations in some rows."""
        observations = self.observations(index)
        return len(index) if observations is None else round(observations.sum())

    def take(self, index: Array | slice) -> Rows:
        def part(values: Any) -> Any:
            if values is None:
                return None
            return values[..., index] if isinstance(index, slice) else values.take(index, axis=-1)

        arrays = self.outcome, self.tested, self.fixed, self.by, self.groups, self.weights
        others = self.offset, self.crossed, self.copies, self.trials, self.inner
        fields: list[Any] = [*map(part, (*arrays, *others)), self.strata]
        return Rows(*fields)

    def subset(self, index: Array) -> Rows:
        """Some of the rows, with the terms' levels, and with the groups numbered anew."""
        rows = self.take(index)
        groups, crossed, inner = (
            None if codes is None else np.unique(codes, return_inverse=True)[1]
            for codes in (rows.groups, rows.crossed, rows.inner)
        )
        levels = {term: codes[index] for term, codes in self.levels.items()}
        strata = self.strata
        if strata is not None and rows.groups is not None:
            is_absent = np.bincount(rows.groups, minlength=len(strata)) == 0
            strata = strata[np.argsort(is_absent, kind="stable")]
        return replace(
            rows, groups=groups, crossed=crossed, inner=inner, strata=strata, levels=levels
        )

    @property
    def chunk_size(self) -> int:
        return max(4096, _CHUNK_VALUES // (len(self.tested) + len(self.fixed) + 16))

    def chunks(self) -> Iterator[Rows]:
        for start in range(0, len(self), self.chunk_size):
            yield self.take(slice(start, start + self.chunk_size))

    def reduce(self, function: Callable[[Rows], T], combine: Callable[[T, T], T]) -> T:
        return functools.reduce(combine, map(function, self.chunks()))

    def changed(self, change: Callable[[Rows], Rows]) -> Rows:
        return change(self)


def add_arrays(first: list[Array], second: list[Array]) -> list[Array]:
    """Combine two chunks' sums."""
    return [a + b for a, b in zip(first, second, strict=True)]


def varies_within(columns: Array, groups: Array) -> Array:
    """Which of the (k, rows) `columns` differ between some rows of one group."""
    one_row = np.zeros(groups.max() + 1, dtype=np.intp)
    one_row[groups] = np.arange(len(groups))
    return np.any(columns != columns[:, one_row[groups]], axis=1)
