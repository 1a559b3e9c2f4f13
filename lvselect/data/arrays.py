"""The array constructor's inputs, restated as a recipe so that they get the same checks."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import limits
from ..datatypes import Term
from ..errors import DataError, Notes, listing
from ..formula.expressions import Factor
from .containers import Table, as_series
from .frames import Dataset, Vet, load_frame
from .recipe import Recipe


def _named(values: Any, stem: str, single: str | None = None) -> dict[str, Any]:
    """The columns of an array, a frame or a design matrix, by name."""
    if values is None:
        return {}
    names = None
    if hasattr(values, "model_spec"):
        names, values = values.model_spec.column_names, values.__wrapped__
    elif hasattr(values, "design_info"):
        names = values.design_info.column_names
    values = values.toarray() if sparse.issparse(values) else values
    if isinstance(values, pd.DataFrame | Mapping) or hasattr(values, "schema"):
        table = Table(values)
        columns = {name: table.column(name) for name in table.names}
        if not table.labelled:
            return {name: column.array for name, column in columns.items()}
        return {name: column.set_axis(table.index) for name, column in columns.items()}
    if np.ndim(values) == 1:
        name = getattr(values, "name", None)
        return {str(name) if name not in (None, "") else single or f"{stem}1": values}
    if np.ndim(values) != 2:
        raise DataError(f"Expected an array of one or two dimensions, not {np.ndim(values)}.")
    array = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    if names is None:
        count = array.shape[1]
        names = [single] if single and count == 1 else [f"{stem}{i + 1}" for i in range(count)]
    return dict(zip(names, array.T, strict=True))


def _without_intercept(columns: dict[str, Any]) -> dict[str, Any]:
    return {
        name: values
        for name, values in columns.items()
        if name not in ("Intercept", "const") or not as_series(values, name).eq(1).all()
    }


def is_array(data: Any) -> bool:
    """Whether `data` is a plain array or list, with no names for its columns."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is None
    return isinstance(data, list | tuple) or sparse.issparse(data)


def new_arrays(recipe: Recipe, exog: Any, by: Any, fixed: Any) -> dict[str, Any]:
    """New rows for a model built from arrays, under the names that its columns had in the fit.

    Columns that have those names are found by name, and others by position.
    """
    wanted = {
        "exog": [product[0].text for product in recipe.tested],
        "by": [factor.text for factor in recipe.by],
        "fixed": [product[0].text for product in recipe.fixed],
    }
    if by is None and fixed is None:  # all of them side by side
        wanted = {"an array given alone": [name for names in wanted.values() for name in names]}
    out: dict[str, Any] = {}
    for (part, names), values in zip(wanted.items(), (exog, by, fixed), strict=False):
        if np.ndim(values) < 2 and not isinstance(values, Mapping) and values is not None:
            values = (
                np.reshape(values, (1, -1)) if len(names) > 1 or not np.ndim(values) else values
            )
        columns = _without_intercept(_named(values, "column "))
        if set(names) <= set(columns):
            columns = {name: columns[name] for name in names}
        elif len(columns) != len(names) or set(names) & set(columns):
            raise DataError(
                f"{part} must have the columns [{listing(names)}], but it has "
                f"[{listing(columns)}]. Call predict(exog, by=..., fixed=...) as in the fit."
            )
        out |= zip(names, columns.values(), strict=True)
    return out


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
    vet: Vet,
) -> Dataset:
    """Build a model's rows from arrays, Series, frames or design matrices."""
    parts = [_named(endog, "y", "y"), _named(exog, "x"), _named(by, "z", "z"), _named(fixed, "a")]
    for part in parts[1::2]:
        for name in sorted(set(part).difference(_without_intercept(part))):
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
    dataset = load_frame(recipe, table, columns, notes, roles=roles, missing=missing, vet=vet)
    if not (term_of := _term_of_column(exog)):
        return dataset
    grouped: dict[str, list[str]] = {}
    for column in dataset.schema.columns:
        grouped.setdefault(term_of.get(column, column), []).append(column)
    terms = tuple(Term(name, tuple(columns)) for name, columns in grouped.items())
    return dataclasses.replace(dataset, schema=dataclasses.replace(dataset.schema, terms=terms))
