"""Reshape curves, kept one to a row, into the long frame that a formula reads."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .errors import DataError, listing
from .formula.table import Table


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
    covariates : DataFrame or dict, optional
        One row for each curve. Two pandas frames are matched by their index.
    at : array_like, optional
        The coordinate of each point. The default is a frame's column labels, or 0, 1, 2, ...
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
    try:
        wide = pd.DataFrame(curves) if np.ndim(curves) == 2 else None
    except ValueError:  # rows of unequal length
        wide = None
    if wide is None:
        raise DataError("curves must have two dimensions: a row a subject, a column a point.")
    subjects, points = wide.shape
    coordinate = pd.Index(wide.columns if at is None else at)
    if len(coordinate) != points:
        raise DataError(f"at has {len(coordinate):,} values, but each curve has {points:,} points.")
    subject, point = np.divmod(np.arange(subjects * points), points)
    columns = {groups: subject, by: coordinate[point], outcome: wide.to_numpy().flatten()}
    names = [groups, by, outcome]
    if covariates is not None:
        table, rows = Table(covariates), Table(wide)
        if len(table) != subjects:
            raise DataError(f"covariates has {len(table):,} rows for {subjects:,} curves.")
        for name in table.names:
            values = table.column(name)
            values = rows.align(values, name) if isinstance(curves, pd.DataFrame) else values
            columns[name] = values.array.take(subject)
        names += table.names
    if repeated := {name for name in names if names.count(name) > 1}:
        raise DataError(
            f"Two columns would be named {listing(repeated)}. Choose other names with outcome=, "
            "by= or groups=."
        )
    return pd.DataFrame(columns)
