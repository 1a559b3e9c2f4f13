"""Points of the coordinates, as users give them and as tables show them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.containers import Table
from ..datatypes import Array, Schema
from ..design.layout import Layout
from ..errors import DataError
from ..grid import Grid

_GRID_POINTS = {1: 100, 2: 25, 3: 10}
#: A coordinate with one of these names gets a trailing underscore in the tables.
_RESERVED = {"term", "column", "estimate", "sd", "lower", "upper", "prob", "log10_bf", "mcse"}
_RESERVED |= {"draw", "effect", "partition", "outcome", "nobs", "warnings", "error"}


def coordinate_columns(
    schema: Schema, points: Array, taken: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Columns for a table, in the user's names and units, unless a name is `taken`."""
    return {
        coordinate.name
        + ("_" if coordinate.name in {*_RESERVED, *taken} else ""): coordinate.to_values(
            coordinate.fold(values, coordinate.origin)
        )
        for coordinate, values in zip(schema.coordinates, points, strict=True)
    }


def apart_from(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A table whose coordinates leave these `names` free for further columns."""
    clashing = table.columns.intersection(names)
    return table.rename(columns={name: f"{name}_" for name in clashing}) if len(clashing) else table


def corner_values(schema: Schema, points: Array, *, lower: bool = False) -> Any:
    """(coordinates, n) points as one column of a table: values, or tuples of them. Between two
    labels, a `lower` corner has the later one, and any other the earlier one."""
    labelled = np.array([[bool(coordinate.labels)] for coordinate in schema.coordinates])
    points = np.where(
        labelled, np.ceil(points - 1e-6) if lower else np.floor(points + 1e-6), points
    )
    by_axis = [c.to_values(values) for c, values in zip(schema.coordinates, points, strict=True)]
    return (
        by_axis[0]
        if len(by_axis) == 1
        else list(zip(*(values.tolist() for values in by_axis), strict=True))
    )


def check_inside(schema: Schema, grid: Grid, points: Array) -> None:
    """Refuse points beyond the ends of `grid`."""
    for coordinate, values, inside, breaks in zip(
        schema.coordinates, points, grid.covers(points), grid.breaks, strict=True
    ):
        if not inside.all():
            value, low, high = (
                f"{v:.10g}"
                if coordinate.kind == "number" or not np.isfinite(v)
                else coordinate.to_values([v])[0]
                for v in (values[~inside][0], breaks[0], breaks[-1])
            )
            raise DataError(
                f"{coordinate.name} = {value} is outside the fitted range, {low} to {high}. "
                "The model says nothing beyond it."
            )


def read_points(schema: Schema, layout: Layout, at: Any) -> Array:
    """`at` as (coordinates, points)."""
    coordinates, baseline = schema.coordinates, layout.baseline
    if at is None and coordinates[0].labels and len(coordinates) == 1:
        return np.arange(baseline.low[0], baseline.high[0] + 1)[None]
    if at is None and baseline.periodic:
        steps = np.arange(_GRID_POINTS[1])[None] / _GRID_POINTS[1]
        return coordinates[0].fold(coordinates[0].origin + coordinates[0].period * steps)
    if at is None:
        axes = np.linspace(baseline.low, baseline.high, _GRID_POINTS[len(coordinates)], axis=1)
        return np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(coordinates), -1)
    if isinstance(at, Mapping) or hasattr(at, "columns"):
        table = Table(at)
        columns = [table.column(coordinate.name) for coordinate in coordinates]
    elif len(coordinates) == 1 and np.ndim(at) < 2:
        columns = [[at] if np.ndim(at) == 0 else at]
    elif np.ndim(at) == 2 and np.shape(at)[1] == len(coordinates):
        columns = [list(values) for values in zip(*at, strict=True)]
    else:
        names = [coordinate.name for coordinate in coordinates]
        raise DataError(f"at= must be a frame with the columns {names}.")
    if not len(columns[0]):
        raise DataError("at= has no points.")
    points = np.array(
        [c.placed(c.to_numbers(v)) for c, v in zip(coordinates, columns, strict=True)]
    )
    check_inside(schema, layout.tiles, points)
    return points
