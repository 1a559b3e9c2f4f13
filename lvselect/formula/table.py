"""One view of the containers that data come in. Nothing here changes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, suggest
from .columns import Array


def library_of(data: object) -> str:
    """The top-level package that defines `data`'s type."""
    return type(data).__module__.partition(".")[0]


def _from_polars(column: Any) -> pd.Series:
    series = pd.Series(column.to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    if type(column.dtype).__name__ == "Enum":
        return series.astype(pd.CategoricalDtype(list(column.dtype.categories)))
    return series


def as_series(values: Any, name: str) -> pd.Series:
    """A one-dimensional container as a pandas Series. Masked entries become missing."""
    if isinstance(values, pd.Series):
        return values
    if library_of(values) == "polars":
        return _from_polars(values)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
    if np.ndim(values) != 1:
        raise DataError(f"{name!r} must have one value a row, not the shape {np.shape(values)}.")
    return pd.Series(values)


def _as_frame(data: Any) -> Any:
    if isinstance(data, pd.Series):
        return data.to_frame().T
    if library_of(data) == "polars" and hasattr(data, "collect"):
        return data.collect()
    if library_of(data) == "pyarrow":
        return data.to_pandas()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        return {name: [value] for name, value in data.items()}
    return data


class Table:
    """A pandas or polars frame, an Arrow table, a record array or a dict of arrays."""

    def __init__(self, data: Any) -> None:
        self._data = data = _as_frame(data)
        if isinstance(data, pd.DataFrame):
            names, self.index = list(data.columns), data.index
        elif library_of(data) == "polars" and hasattr(data, "columns"):
            names, self.index = data.columns, pd.RangeIndex(len(data))
        elif isinstance(data, Mapping):
            names = list(data)
            arrays = [value for value in data.values() if np.ndim(value)]
            labelled = (a.index for a in arrays if isinstance(a, pd.Series | pd.DataFrame))
            self.index = next(labelled, pd.RangeIndex(len(arrays[0])))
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
        """Values that came apart from the frame, in the order of its rows."""
        if np.ndim(values) != 2 or np.shape(values)[1] == 1:
            values = as_series(values, name)
        if len(values) != len(self):
            raise DataError(f"{name!r} has {len(values):,} values for {len(self):,} rows.")
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        if labelled and not values.index.equals(self.index):
            if values.index.is_unique and self.index.isin(values.index).all():
                values = values.loc[self.index]
            elif not any(i.equals(pd.RangeIndex(len(self))) for i in (values.index, self.index)):
                raise DataError(
                    f"The index of {name!r} does not match the data's. Align them, or pass "
                    "an array to match the rows by position."
                )
        return values if values.ndim == 1 else np.asarray(values, dtype=float)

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
        if pd.api.types.infer_dtype(as_series(subset, "subset")) == "boolean":
            mask = self.align(subset, "subset").to_numpy(dtype=bool, na_value=False)
            return np.flatnonzero(mask)
        absent = pd.Index(subset).difference(self.index)
        if len(absent):
            raise DataError(f"subset has labels that the index lacks, such as {absent[0]}.")
        return self.index.get_indexer_for(subset)
