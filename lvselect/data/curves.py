"""Reshape curves, kept one to a row, into the long frame that a formula reads."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing
from .containers import Table, is_labelled, library_of


def _wide(curves: Any) -> pd.DataFrame:
    if library_of(curves) in ("polars", "pyarrow"):
        table = Table(curves)
        return pd.DataFrame({name: table.column(name) for name in table.names})
    try:
        if np.ndim(curves) == 2:
            return pd.DataFrame(curves)
    except ValueError:  # rows of unequal length
        pass
    raise DataError("curves must have two dimensions: a row a subject, a column a point.")


def _coordinate(headers: pd.Index) -> pd.Index:
    """A CSV file's headers are always text, so read them as numbers if they all are."""
    if headers.inferred_type != "string":
        return headers
    numbers = pd.to_numeric(headers.astype(object), errors="coerce")
    return headers if numbers.hasnans else numbers


def long_frame(
    curves: Any,
    covariates: Any = None,
    *,
    at: Any = None,
    outcome: str = "y",
    by: str = "t",
    groups: str = "subject",
) -> pd.DataFrame:
    """Turn a subjects-by-points array and the subjects' covariates into a long frame.

    Parameters
    ----------
    curves : array_like or DataFrame, of shape (subjects, points)
        One curve a row. Missing points stay as rows with a missing outcome.
    covariates : DataFrame, Series or dict, optional
        One row for each curve. They are matched to the curves by index when both are pandas
        objects, and otherwise by position. A Series without a name becomes ``x``.
    at : array_like, optional
        The coordinate of each point. The default is a frame's column labels, as numbers if they
        all are numbers stored as text; or 0, 1, 2, ...
    outcome, by, groups : str
        The names of the new columns. `groups` numbers the curves from 0.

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
    wide = _wide(curves)
    subjects, points = wide.shape
    coordinate = _coordinate(wide.columns) if at is None else pd.Index(at)
    if len(coordinate) != points:
        raise DataError(f"at has {len(coordinate):,} values, but each curve has {points:,} points.")
    subject, point = np.divmod(np.arange(subjects * points), points)
    columns = {groups: subject, by: coordinate[point], outcome: wide.to_numpy().flatten()}
    names = [groups, by, outcome]
    if covariates is not None:
        if isinstance(covariates, pd.Series):
            covariates = covariates.to_frame("x" if covariates.name is None else covariates.name)
        table = Table(covariates)
        if len(table) != subjects:
            raise DataError(f"covariates has {len(table):,} rows for {subjects:,} curves.")
        by_label = table.labelled and is_labelled(curves)
        order = Table(wide).positions_in(table.index, "covariates") if by_label else None
        for name in table.names:
            columns[name] = table.column(name).array.take(
                subject if order is None else order[subject]
            )
        names += table.names
    if repeated := {name for name in names if names.count(name) > 1}:
        raise DataError(
            f"Two columns would be named {listing(repeated)}. Choose other names with outcome=, "
            "by= or groups=."
        )
    return pd.DataFrame(columns)
