"""The array constructor's inputs, restated as a recipe so that they get the same checks."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..errors import DataError, Notes
from .columns import Term
from .expressions import Factor
from .frames import Dataset, load_frame
from .recipe import Recipe
from .table import Table, as_series, library_of


def _named(values: Any, stem: str, single: str | None = None) -> dict[str, Any]:
    """The columns of an array, a frame or a design matrix, by name."""
    if values is None:
        return {}
    values = values.__wrapped__ if hasattr(values, "model_spec") else values
    if isinstance(values, pd.DataFrame | Mapping) or hasattr(values, "schema"):
        table = Table(values)
        columns = {name: table.column(name) for name in table.names}
        keep_labels = library_of(values) == "pandas"
        return columns if keep_labels else {name: v.array for name, v in columns.items()}
    if np.ndim(values) == 1:
        name = getattr(values, "name", None)
        return {str(name) if name not in (None, "") else single or f"{stem}1": values}
    if np.ndim(values) != 2:
        raise DataError(f"Expected an array of one or two dimensions, not {np.ndim(values)}.")
    array = np.asanyarray(values)
    names = [f"{stem}{i + 1}" for i in range(array.shape[1])]
    if hasattr(values, "design_info"):
        names, array = values.design_info.column_names, np.asarray(values)
    elif single and len(names) == 1:
        names = [single]
    return dict(zip(names, array.T, strict=True))


def _term_of_column(exog: Any) -> dict[str, str]:
    """Which term each column of a patsy or formulaic design matrix belongs to."""
    if hasattr(exog, "design_info"):
        names, slices = exog.design_info.column_names, exog.design_info.term_name_slices
    elif hasattr(exog, "model_spec"):
        names, slices = exog.model_spec.column_names, exog.model_spec.term_slices
    else:
        return {}
    return {name: str(term) for term, part in slices.items() for name in names[part]}


def load_arrays(
    endog: Any,
    exog: Any,
    by: Any,
    fixed: Any,
    family: str,
    notes: Notes,
    *,
    roles: Mapping[str, Any],
    missing: str,
) -> Dataset:
    """Build a model's rows from arrays, Series, frames or design matrices."""
    parts = [_named(endog, "y", "y"), _named(exog, "x"), _named(by, "z", "z"), _named(fixed, "a")]
    for part in parts[1::2]:
        for name in {"Intercept", "const"}.intersection(part):
            if as_series(part[name], name).eq(1).all():
                del part[name]
                notes.add(f"The column {name!r} is left to the baseline, which has an intercept.")
    if len(parts[0]) != 1 or not parts[1] or not parts[2]:
        raise DataError("endog must be one column, and exog and by at least one each.")
    limits.check(len(parts[2]), limits.COORDINATES, "coordinates in by", "Use fewer.")
    merged: dict[str, Any] = {}
    for name, values in (item for part in parts for item in part.items()):
        if name in merged and not np.array_equal(np.asarray(merged[name]), np.asarray(values)):
            raise DataError(f"Two different columns are named {name!r}. Rename one.")
        merged[name] = values
    outcome, tested, coordinates, adjusted = (
        [Factor(name, "lookup") for name in part] for part in parts
    )
    recipe = Recipe(
        outcome[0], coordinates, [(f,) for f in tested], [(f,) for f in adjusted], family, [*merged]
    )
    table = Table(merged)
    columns = {name: table.column(name) for name in merged}
    dataset = load_frame(recipe, table, columns, notes, roles=roles, missing=missing)
    if not (term_of := _term_of_column(exog)):
        return dataset
    grouped: dict[str, list[str]] = {}
    for column in dataset.schema.columns:
        grouped.setdefault(term_of.get(column, column), []).append(column)
    terms = tuple(Term(name, tuple(columns)) for name, columns in grouped.items())
    return dataclasses.replace(dataset, schema=dataclasses.replace(dataset.schema, terms=terms))
