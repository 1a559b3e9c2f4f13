"""The outcomes of a screen, as one matrix."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..data import clean
from ..data.containers import Table
from ..datatypes import Array
from ..errors import DataError, LVSelectError, listing
from ..many.reading import outcome_names


class Outcomes(NamedTuple):
    names: list[str]
    values: Array  # (outcomes, the data's rows), with NaN for what is missing
    errors: Array  # why each cannot be read; None if it can


def unpack(data: Any, outcomes: Any) -> tuple[Any, Any]:
    """The samples' table and the outcomes. An AnnData object has both."""
    if all(hasattr(data, name) for name in ("obs", "X", "var_names")):
        values = data.X.toarray() if sparse.issparse(data.X) else np.asarray(data.X)
        matrix = pd.DataFrame(values.T, pd.Index(data.var_names).astype(str), data.obs.index)
        if outcomes is not None and (
            absent := set(outcome_names(outcomes)).difference(matrix.index)
        ):
            raise DataError(f"The data have no outcome {listing(sorted(absent))}.")
        return data.obs, matrix if outcomes is None else matrix.loc[outcome_names(outcomes)]
    if outcomes is None:
        raise DataError("outcomes= is missing. List the outcomes' columns, or pass their matrix.")
    return data, outcomes


def _as_floats(values: pd.Series, name: str) -> Array:
    out, known = np.full(len(values), np.nan), values.notna().to_numpy()
    out[known] = clean.numbers(clean.plain(values[known], name), name, "an outcome")
    return out


def _of_matrix(table: Table, matrix: Any) -> pd.DataFrame:
    """A matrix of outcomes by samples, as columns in the order of the table's rows."""
    frame = pd.DataFrame(matrix.toarray() if sparse.issparse(matrix) else matrix)
    if frame.shape[1] != len(table):
        raise DataError(
            f"The matrix of outcomes has {frame.shape[1]:,} columns for {len(table):,} samples. It "
            "needs a row for each outcome and a column for each sample. Put its names in the index."
        )
    if not isinstance(matrix, pd.DataFrame):
        return frame.T
    # The samples are named by the table's index, or else by one of its columns.
    columns = (pd.Index(table.column(name)) for name in table.names)
    named = (each for each in columns if frame.columns.dtype.kind == "O")
    for labels in itertools.chain([table.index], named):
        if frame.columns.is_unique and labels.is_unique and labels.isin(frame.columns).all():
            return frame.iloc[:, frame.columns.get_indexer(labels)].T
    if frame.columns.equals(pd.RangeIndex(len(table))):
        return frame.T
    raise DataError(
        f"The matrix's samples, such as {frame.columns[0]!r}, are not the data's index or one "
        "of its columns. Name them there, or relabel the matrix's columns as the data's index."
    )


def read_outcomes(table: Table, data: Any, outcomes: Any) -> Outcomes:
    if len(getattr(outcomes, "shape", ())) == 2:
        frame = _of_matrix(table, outcomes)
        names = outcome_names(frame.columns, distinct=True)
    else:
        names = outcome_names(outcomes, distinct=True)
        for name in set(names).difference(table.names):
            table.column(name)  # which refuses it
        if isinstance(data, pd.DataFrame) and data.columns.is_unique:
            frame = data[[table.names[name] for name in names]]
        else:
            frame = pd.DataFrame({k: table.column(name).array for k, name in enumerate(names)})
    is_number = np.array([getattr(kind, "kind", "O") in "biuf" for kind in frame.dtypes])
    values, errors = np.full(frame.shape[::-1], np.nan), np.full(len(names), None, dtype=object)
    numbers = frame if is_number.all() else frame.iloc[:, is_number]
    values[is_number] = numbers.astype(float).to_numpy().T
    for number in np.flatnonzero(~is_number):
        try:
            values[number] = _as_floats(frame.iloc[:, number], names[number])
        except LVSelectError as error:
            errors[number] = str(error)
    return Outcomes(names, values, errors)
