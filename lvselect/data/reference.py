"""``relative_to=``: take each curve less its own mean at a place, or over a range.

A *curve* is a group's rows. Where a group has several rows at one place, as a subject has in
several conditions, the columns that differ between those rows tell its curves apart. The noise of
the reference then lies in all of a curve's rows, so a variance that is robust to groups carries it.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ..datatypes import Array, Coordinate, Reference, Rows, Schema, varies_within
from ..errors import DataError, FormulaError, Notes, counted, listing
from .frames import Dataset
from .linearised import linearised

#: The share of a curve's points at which a label of curves must have the same values.
_NEARLY_ALWAYS = 0.9
#: A typed place may miss its value by this share of the least space between two values.
_TYPING_SLACK = 0.05


def _codes(columns: list[Array]) -> Array:
    """A number for each distinct combination of the `columns`' values."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        values, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + values)[0]
    return codes


def _followed(rows: Rows) -> Array:
    """Each row's group in the finest grouping, or its pair of crossed ones."""
    return _codes([rows.subjects] if rows.crossed is None else [rows.subjects, rows.crossed])


def _curves(rows: Rows, parallel: Array) -> Array:
    return _codes([_followed(rows), *np.vstack([rows.tested, rows.fixed])[parallel]])


def _is_label(column: Array, curve: Array, point: Array) -> bool:
    """Whether a fixed column tells apart the rows that each `curve` has at one `point`, in the same
    way at all points. A control that changes along the curves also differs between those rows, but
    its sum over them does not stay the same.

    In doubt it is no label. That leaves some curves pooled, which costs precision and nothing else.
    """
    visit = _codes([curve, point])
    count, total = np.bincount(visit), np.bincount(visit, column)
    owner, differs = np.zeros(len(count), dtype=int), np.zeros(len(count), dtype=bool)
    owner[visit] = curve
    differs[visit[~np.isclose(column, (total / count)[visit])]] = True
    visits = pd.DataFrame({"owner": owner, "count": count, "total": total, "differs": differs})
    varying = pd.Series(column).groupby(curve).nunique().to_numpy()[owner] > 1
    complete = visits[varying & (count == visits.groupby("owner")["count"].transform("max"))]
    as_first = np.isclose(complete.total, complete.groupby("owner").total.transform("first"))
    later = complete.owner.duplicated()
    return bool(later.any() and (as_first & complete.differs)[later].mean() > _NEARLY_ALWAYS)


def _labels_of_curves(rows: Rows) -> Array:
    """Which tested and fixed columns tell apart the curves of one group."""
    groups, point = _followed(rows), _codes([rows.by[0]])
    labels = varies_within(np.vstack([rows.tested, rows.fixed]), _codes([groups, point]))
    tested, fixed = np.split(labels, [len(rows.tested)])  # views
    for column in np.flatnonzero(tested):  # a label leaves its curves more than a point each
        curve = _codes([groups, rows.tested[column]])
        tested[column] = _codes([curve, point]).max() + 1 > 1.25 * (curve.max() + 1)
    curve = _codes([groups, *rows.tested[tested]])
    for column in np.flatnonzero(fixed):
        fixed[column] = _is_label(rows.fixed[column], curve, point)
    return labels


def _range(coordinate: Coordinate, given: Any) -> tuple[float, float]:
    try:
        ends = coordinate.to_numbers([given] * 2 if np.ndim(given) == 0 else list(given))
    except DataError as error:
        raise FormulaError(f"relative_to={given!r}: {error}") from None
    if len(ends) != 2 or np.isnan(ends).any() or (ends[0] > ends[1] and not coordinate.period):
        raise FormulaError(
            f"relative_to={given!r} must be one place, or (low, high) with low first."
        )
    if coordinate.period and ends[1] - ends[0] >= coordinate.period:
        raise FormulaError(f"relative_to={given!r} goes round the whole circle.")
    low, high = coordinate.placed(ends).tolist()
    return low, high


def _check_supported(dataset: Dataset) -> Rows:
    if dataset.rows.groups is None:
        raise FormulaError("relative_to= needs groups=, to say which rows belong to one curve.")
    rows, recipe = dataset.rows.in_memory, dataset.recipe
    if len(rows.by) > 1:
        raise FormulaError("relative_to= is not supported with several coordinates.")
    for product in recipe.fixed:
        if len(product) == 1 and recipe.levels.get(product[0].text):
            if recipe.columns_of(list(product)) == [recipe.roles["groups"]]:
                raise FormulaError(
                    f"relative_to= already takes out each group's level, and {product[0].text} "
                    "would leave no effect estimable. Leave that term out."
                )
    return rows


def _as_meant(typed: float, values: Array) -> float:
    """The value of the data that a number stands for, if it was typed with fewer decimals."""
    closest = float(values[abs(values - typed).argmin()])
    decimals = len(np.format_float_positional(typed).partition(".")[2])
    slack = min(10.0**-decimals, _TYPING_SLACK * np.diff(values).min(initial=np.inf))
    return closest if decimals and abs(closest - typed) < slack else typed


def _describe(rows: Rows, schema: Schema, given: Any) -> Reference:
    coordinate, values = schema.coordinates[0], np.unique(rows.by[0])
    span = values[-1] - values[0]
    tolerance = 1e-10 * span + 4 * coordinate.epsilon * abs(values).max()
    columns = np.vstack([rows.tested, rows.fixed])
    parallel = _labels_of_curves(rows)
    moving = varies_within(columns, _curves(rows, parallel))
    if (changing := moving[: len(rows.tested)]).any():
        raise FormulaError(
            f"relative_to= needs tested terms that are the same along each curve, and "
            f"{listing(np.array(schema.columns)[changing].tolist())} changes. For an event study, "
            "test whether a group is ever treated, and not whether it is treated yet."
        )
    low, high = (_as_meant(end, values) for end in _range(coordinate, given))
    reference = Reference(
        low, high, tolerance, None, (low, high), parallel, moving[len(rows.tested) :]
    )
    if not (inside := reference.holds(values)).any():
        nearest = coordinate.show(values[abs(values - low).argmin()], span)
        raise DataError(
            f"relative_to={given!r} holds no value of {coordinate.name!r}. The nearest is "
            f"{nearest}."
        )
    if inside.all():
        raise DataError(
            f"relative_to={given!r} holds every value of {coordinate.name!r}. Choose a part."
        )
    middles = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    first = np.flatnonzero(inside & ~np.roll(inside, 1))[0]
    last = np.flatnonzero(inside & ~np.roll(inside, -1))[0]
    place = float(values[first]) if np.ptp(values[inside]) <= tolerance else None
    has_after = reference.is_after(values).any() and not coordinate.period
    return dataclasses.replace(
        reference,
        place=place,
        edges=(float(middles[first]), float(middles[last + 1])),
        averaged="after" if has_after else "others",
    )


def relative_rows(rows: Rows, reference: Reference) -> tuple[Rows, Array, int]:
    """The rows of the curves that reach the reference, each less its mean there; the positions of
    those rows; and the number of other curves."""
    curve, weight = _curves(rows, reference.parallel), reference.holds(rows.by[0]) * 1.0
    for sizes in (rows.weights, rows.copies):
        weight = weight if sizes is None else weight * sizes
    total = np.bincount(curve, weight)

    def relative(values: Array) -> Array:
        return values - (np.bincount(curve, weight * values) / np.where(total > 0, total, 1))[curve]

    fixed = rows.fixed.copy()
    for column in np.flatnonzero(reference.moving):
        fixed[column] = relative(fixed[column])
    offset = None if rows.offset is None else relative(rows.offset)
    rows = dataclasses.replace(rows, outcome=relative(rows.outcome), fixed=fixed, offset=offset)
    if 0 < len(kept := np.flatnonzero(total[curve] > 0)) < len(rows):
        rows = rows.subset(kept)
    return rows, kept, int(np.count_nonzero(total == 0))


def relative_to(dataset: Dataset, given: Any, notes: Notes) -> Dataset:
    rows, schema = _check_supported(dataset), dataset.schema
    reference = _describe(rows, schema, given)
    if not dataset.recipe.family.is_linear:
        rows = (dataset := linearised(dataset)).rows.in_memory
    relative, kept, lost = relative_rows(rows, reference)
    if lost:
        notes.warn(
            f"Dropped {counted(lost, 'curve')} ({counted(len(rows) - len(kept), 'row')}) with no "
            f"row at relative_to={given!r}."
        )
    if reference.moving.any():
        names = listing(np.array(schema.fixed)[reference.moving].tolist())
        notes.add(
            f"The fixed columns {names} change along the curves, so they are taken relative too."
        )
    schema = dataclasses.replace(
        schema,
        reference=reference,
        dropped=schema.dropped + len(rows) - len(kept),
        rows=len(kept) if schema.rows else 0,
    )
    index = None if dataset.index is None else dataset.index[kept]
    positions = kept if dataset.positions is None else dataset.positions[kept]
    return Dataset(relative, schema, dataset.recipe, index, positions)
