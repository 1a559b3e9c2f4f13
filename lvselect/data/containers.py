"""One view of the containers that data come in. Nothing here changes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..datatypes import EXACT_INTEGERS, Array
from ..errors import DataError, suggest


def library_of(data: object) -> str:
    """The top-level package that defines `data`'s type."""
    return type(data).__module__.partition(".")[0]


def is_labelled(values: object) -> bool:
    """Whether `values` carry row labels of their own. All else is matched by position."""
    return isinstance(values, pd.Series | pd.DataFrame)


def _integers(filled: Array, absent: Array) -> pd.Series:
    """Integers with missing values. As floats, those above 2^53 would merge."""
    return pd.Series(pd.arrays.IntegerArray(np.array(filled), np.array(absent, dtype=bool)))


def _from_polars(column: Any) -> pd.Series:
    kind = type(column.dtype).__name__
    if kind in ("Decimal", "Int128", "UInt128"):
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype.is_integer() and column.null_count():
        return _integers(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    series = pd.Series(column.to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    if kind == "Enum":
        return series.astype(pd.CategoricalDtype(list(column.dtype.categories)))
    return series


def _from_arrow(data: Any) -> Any:
    import pyarrow

    def exact(kind: Any) -> pd.ArrowDtype | None:
        return pd.ArrowDtype(kind) if pyarrow.types.is_integer(kind) else None

    return data.to_pandas(types_mapper=exact)


def as_series(values: Any, name: str) -> pd.Series:
    """A one-dimensional container as a pandas Series. Masked entries become missing."""
    if isinstance(values, pd.Series):
        return values
    if library_of(values) == "polars":
        single = hasattr(values, "columns") and len(values.columns) == 1
        if single or not hasattr(values, "columns"):
            return _from_polars(values.to_series() if single else values)
    if library_of(values) == "pyarrow":
        values = _from_arrow(values)
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
    if np.ndim(values) != 1:
        raise DataError(f"{name!r} must have one value a row, not the shape {np.shape(values)}.")
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
        return _integers(values.filled(0), np.ma.getmaskarray(values))
    series = pd.Series(values)
    if isinstance(values, list | tuple) and series.dtype.kind == "f":
        if (series.abs() >= EXACT_INTEGERS).any():
            return pd.Series(values, dtype=object)
    return series


def _item(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) else value


def _as_frame(data: Any) -> Any:
    if isinstance(data, pd.Series):
        return data.to_frame().T
    if library_of(data) == "polars" and hasattr(data, "collect"):
        return data.collect()
    if library_of(data) == "pyarrow":
        return _from_arrow(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        return {name: [value] for name, value in data.items()}
    return data


class Table:
    """A pandas or polars frame, an Arrow table, a record array or a dict of arrays."""

    def __init__(self, data: Any) -> None:
        #: Whether `index` is the user's. Otherwise it only numbers the rows.
        self.labelled = is_labelled(data)
        self._data = data = _as_frame(data)
        if isinstance(data, pd.DataFrame):
            names, self.index = list(data.columns), data.index
        elif library_of(data) == "polars" and hasattr(data, "columns"):
            names, self.index = data.columns, pd.RangeIndex(len(data))
        elif isinstance(data, Mapping):
            names = list(data)
            arrays = [value for value in data.values() if np.ndim(value)]
            indexes = [array.index for array in arrays if is_labelled(array)]
            self.labelled = bool(indexes)
            self.index = indexes[0] if indexes else pd.RangeIndex(len(arrays[0]))
        else:
            kind = type(data).__name__
            raise DataError(f"data must be a data frame or a dict of arrays, not {kind}.")
        self.names = {str(name): name for name in names}

    def __len__(self) -> int:
        return len(self.index)

    def column(self, name: str) -> Any:
        """The column `name`, as a Series or a matrix."""
        if name not in self.names:
            raise DataError(f"The data have no column {name!r}. {self.advice(name)}")
        values = self._data[self.names[name]]
        if not isinstance(self._data, pd.DataFrame):
            return self.align(values, name)
        if isinstance(values, pd.DataFrame):
            raise DataError(f"The data have several columns named {name!r}. Rename or drop one.")
        return values

    def align(self, values: Any, name: str) -> Any:
        """Values that came apart from the frame, in the order of its rows.

        They are matched by label only when both they and the frame have labels. A single value
        stands for all rows.
        """
        by_label = self.labelled and is_labelled(values)
        if np.ndim(values) == 0 and pd.api.types.is_scalar(values := _item(values)):
            return pd.Series([values]).repeat(len(self)).reset_index(drop=True)
        if np.ndim(values) != 2 or np.shape(values)[1] == 1:
            values = as_series(values, name)
        if len(values) != len(self):
            raise DataError(f"{name!r} has {len(values):,} values for {len(self):,} rows.")
        if by_label and (order := self.positions_in(values.index, name)) is not None:
            values = values.take(order)
        return values if values.ndim == 1 else np.asarray(values, dtype=float)

    def positions_in(self, labels: pd.Index, name: str) -> Array | None:
        """Where each row's label is among as many `labels`; None to match them by position."""
        if labels.equals(self.index):
            return None
        if labels.is_unique and self.index.is_unique and labels.nlevels == self.index.nlevels:
            order = labels.get_indexer(self.index)
            if (order >= 0).all():
                return order
        # The labels do not pair off. An index of 0, 1, 2, ... only numbers its rows.
        if any(index.equals(pd.RangeIndex(len(self))) for index in (labels, self.index)):
            return None
        raise DataError(
            f"The index of {name!r} does not match the data's. Align them, or pass "
            "an array to match the rows by position."
        )

    def advice(self, name: str) -> str:
        """Why the column `name` may be absent."""
        for column in self.names:
            for mark in ";\t|,":
                if mark in column and name in [part.strip(' "') for part in column.split(mark)]:
                    decimal = ", and decimal=',' for decimal commas" if mark == ";" else ""
                    return (
                        f"The column {column[:60]!r} looks like a whole header line: read the "
                        f"file with sep={mark!r}{decimal}."
                    )
        unnamed = sum(column.startswith("Unnamed: ") for column in self.names)
        if len(self.names) == 1 or unnamed >= len(self.names) / 2:
            hint = " If lines stand above the file's header, read it with skiprows=."
            return suggest(name, self.names) + hint
        return suggest(name, self.names)

    def select(self, subset: Any) -> Array | None:
        """The positions of the rows that `subset` picks: a mask, or index labels."""
        if subset is None:
            return None
        if isinstance(subset, str) or np.ndim(subset) != 1:
            raise DataError("subset must be a boolean mask or a list of index labels.")
        given = as_series(subset, "subset")
        if pd.api.types.infer_dtype(given) == "boolean":
            mask = self.align(subset, "subset").to_numpy(dtype=bool, na_value=False)
            return np.flatnonzero(mask)
        if len(given) == len(self) > 2 and given.isin([0, 1]).all():
            raise DataError(
                "subset holds a 0 or a 1 for each row, which would be read as index labels. "
                "For a mask, convert it with .astype(bool)."
            )
        absent = pd.Index(subset).difference(self.index)
        if len(absent):
            raise DataError(f"subset has labels that the index lacks, such as {absent[0]}.")
        rows = self.index.get_indexer_for(subset)
        if len(rows) > len(given) and not given.is_unique:
            raise DataError(
                "Labels repeat both in subset and in the data's index, so rows would be counted "
                "several times. Pass a boolean mask."
            )
        return rows
