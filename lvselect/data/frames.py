"""Apply a recipe to data in memory: choose the rows, then build the columns."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..datatypes import THE_MEAN, Array, Coding, Coordinate, Rows, Schema, Source, Term
from ..errors import DataError, FormulaError, Notes, check_choice, counted, listing
from ..formula import language
from ..formula.logarithms import logarithm_scale
from ..formula.parse import is_partition
from ..regression.families import OnLinkScale
from . import clean
from .containers import Table
from .objects import recall
from .recipe import Recipe, take_rows
from .roles import (
    as_proportion,
    check_sizes,
    role_columns,
    role_fields,
    role_key,
    size_columns,
    survey_fields,
)

_OFFSETS = {"offset": "{}", "exposure": "log({})"}
#: Given the coordinates and the numbers of tested and fixed columns, refuses too large a model.
Vet = Callable[[tuple[Coordinate, ...], int, int], None]


@dataclass(frozen=True)
class Dataset:
    """A model's rows, their names, and the means to build the same columns for new rows."""

    rows: Source
    schema: Schema
    recipe: Recipe
    index: pd.Index | None  # the user's labels of the rows used
    positions: Array | None = None  # their places among the rows chosen; None for all


@dataclass(frozen=True)
class Selection:
    """The complete rows of some columns, as plain values."""

    variables: dict[Any, Any]
    size: int
    kept: Array | None  # positions; None for all
    total: int
    missing: dict[str, int]
    weightless: int
    dtypes: dict[str, Any]


def select_rows(columns: Mapping[str, Any], total: int, recipe: Recipe) -> Selection:
    """Drop, from all columns alike, the rows with a missing value or a size of zero."""
    drop, missing = clean.missing_rows(columns, total)
    weightless = 0
    for role, name in size_columns(recipe).items():
        if len(rest := np.flatnonzero(~drop)):
            values = clean.numbers(clean.plain(take_rows(columns[name], rest), name), name, role)
            empty = rest[values == 0]
            if role != "exposure":
                check_sizes(values, role, name)
            elif recipe.outcome is not None:  # events without exposure are refused later
                for counts in set(recipe.columns_of([recipe.outcome])).intersection(columns):
                    empty = empty[np.asarray(take_rows(columns[counts], empty)) == 0]
            drop[empty] = True
            weightless += len(empty)
    kept = np.flatnonzero(~drop) if drop.any() else None
    variables = {name: clean.plain(take_rows(v, kept), name) for name, v in columns.items()}
    dtypes = {name: values.dtype for name, values in columns.items()}
    size = total if kept is None else len(kept)
    return Selection(variables, size, kept, total, missing, weightless, dtypes)


def report_dropped(
    selection: Selection, missing: str, notes: Notes, size: str = "a weight"
) -> None:
    """Say which rows were left out, or refuse to."""
    check_choice("missing", missing, ("drop", "raise"))
    count = selection.total - selection.size - selection.weightless
    where = ", ".join(f"{name!r} ({n:,})" for name, n in selection.missing.items())
    if count and missing == "raise":
        raise DataError(f"Values are missing in {where}. Pass missing='drop' to drop those rows.")
    if not selection.size:
        causes = [f"values are missing in {where}"] if count else []
        causes += [f"{selection.weightless:,} have a weight of 0"] if selection.weightless else []
        cause = ": " + " and ".join(causes) if causes else ""
        raise DataError(f"No rows are left: 0 of {selection.total:,}{cause}.")
    if count:
        notes.add(f"Dropped {counted(count, 'row')} with missing values, in {where}.")
    if selection.weightless:
        notes.add(f"Dropped {counted(selection.weightless, 'row')} with {size} of 0.")


def _factors(reduced: list[Coding], columns: list[str]) -> tuple[Coding, ...]:
    """The codings whose products are a term's `columns`; none if there are no such. A factor has
    its contrasts, or a column for each level where a smaller term is left out."""
    first, factors = f":{columns[0]}:" if columns else "", []
    for factor in reduced:
        if factor.levels and not any(f":{column}:" in first for column in factor.columns):
            names = tuple(f"{factor.text}[{level}]" for level in factor.levels)
            factor = Coding(
                factor.text, factor.levels, names, tuple(map(tuple, np.eye(len(names)).tolist()))
            )
        factors.append(factor)
    if math.prod(len(factor.columns) for factor in factors) != len(columns):
        return ()
    products = itertools.product(*(factor.columns for factor in factors))
    return tuple(factors) if set(map(":".join, products)) == set(columns) else ()


def _numbers(
    terms: list[language.Product], names: list[list[str]], recipe: Recipe
) -> dict[str, str]:
    """`Schema.numbers`, from the terms and their columns' `names`."""
    return {
        columns[0]: f"`{text}`" if term[0].method == "lookup" and not text.isidentifier() else text
        for term, columns in zip(terms, names, strict=True)
        if len(term) == len(columns) == 1 and not recipe.levels.get(text := term[0].text)
    }


def build_rows(
    recipe: Recipe,
    selection: Selection,
    notes: Notes,
    coordinates: tuple[Coordinate, ...] = (),
    *,
    outcome: bool = True,
    vet: Vet = lambda *_: None,
) -> tuple[Rows, Schema]:
    """Evaluate the recipe on the selected rows."""
    variables, size = selection.variables, selection.size
    roles = role_fields(recipe, variables, notes)
    counts = [roles[field] for field in ("copies", "trials") if field in roles]
    repeats = np.prod(counts, axis=0) if counts else None
    if repeats is not None and not coordinates:  # the recipe's first use
        variables = {**variables, **recipe.on_repeated_rows(variables, repeats, notes)}
    by, coordinates = recipe.coordinates(variables, size, coordinates, selection.dtypes)
    response, labels = recipe.response(variables, size) if outcome else (np.zeros(size), [])
    operands = recipe.operands(variables, size, repeats, notes)
    matrices = recipe.matrices(operands, size, functools.partial(vet, coordinates))
    ((tested, tested_names), (fixed, fixed_names)), codes = matrices, operands.codes
    keys = {role: role_key(recipe, role) for role in recipe.roles}
    if outcome and recipe.outcome and "trials" in roles:
        response = as_proportion(response, roles["trials"], recipe.outcome.text)
    for name, levels in recipe.levels.items():
        clean.check_labels(levels or [], name, notes)
    terms: list[Term] = []
    level_codes = {}
    plain_by = {factor.text for factor in recipe.by if factor.method == "lookup"}
    coding_of = functools.cache(lambda factor: recipe.coding(factor, variables, size))
    for product, names in zip(recipe.tested, tested_names, strict=True):
        name = term_name(product)
        if not names:  # keep its place, so that it is reported as not estimable
            tested = np.insert(tested, sum(len(term.columns) for term in terms), 0.0, axis=0)
        levels = [str(level) for level in recipe.levels.get(name) or []]
        if is_partition(product[0]):
            remedy = "Merge some levels, or test the factor without partition()."
            limits.check(len(levels), limits.PARTITION_LEVELS, f"levels in {name}", remedy)
        if levels:
            level_codes[len(terms)] = codes[name]
            clean.check_stray_labels(
                np.bincount(codes[name], repeats, len(levels)), levels, name, notes
            )
        factors = _factors([coding_of(f) for f in product if f.method != "literal"], names)
        against_reference = all(column.startswith(f"{name}[T.") for column in names)
        coding = coding_of(product[0]).rows if levels and not against_reference else ()
        partition = is_partition(product[0]) and len(levels) > 1
        derived = set(recipe.columns_of([f for f in product if f.method != "literal"])) <= plain_by
        terms.append(
            Term(name, tuple(names or [name]), tuple(levels), partition, derived, coding, factors)
        )
    if not recipe.tested:  # local(1, ...)
        terms, tested = [THE_MEAN], np.ones((1, size))
    for product, names in zip(recipe.fixed, fixed_names, strict=True):
        if not names:
            notes.add(
                f"The fixed term {term_name(product)!r} has one level, so it adjusts nothing."
            )
    name = recipe.outcome.text if recipe.outcome else ""
    if len(labels) == 2:
        notes.add(f"The outcome counts {name} = {labels[1]!r} as 1 and {labels[0]!r} as 0.")
    offsets = [form.format(keys[role]) for role, form in _OFFSETS.items() if role in keys]
    schema = Schema(
        outcome=name,
        terms=tuple(terms),
        fixed=tuple(column for names in fixed_names for column in names),
        coordinates=coordinates,
        dropped=selection.total - size,
        weights=keys.get("weights"),
        offset=" + ".join(offsets) or None,
        rows=0 if repeats is None else size,
        log_scale=logarithm_scale(name, recipe.context),
        numbers=_numbers([*recipe.tested, *recipe.fixed], [*tested_names, *fixed_names], recipe),
    )
    return Rows(response, tested, fixed, by, **roles, levels=level_codes), schema


def possible_codes(recipe: Recipe, selection: Selection) -> dict[str, set[float] | None]:
    """For each tested column of numbers, its values if they are few and whole."""
    names = [f.text for product in recipe.tested for f in product if f.method == "lookup"]
    columns = {name: selection.variables[name] for name in names}
    return {
        name: clean.few_whole_values(np.asarray(values))
        for name, values in columns.items()
        if values.ndim == 1 and values.dtype.kind in "iuf"
    }


def term_name(product: language.Product) -> str:
    return ":".join(factor.text for factor in product)


def load_frame(
    recipe: Recipe,
    table: Table,
    columns: dict[str, Any],
    notes: Notes,
    *,
    roles: Mapping[str, Any],
    missing: str,
    vet: Vet,
    subset: Any = None,
) -> Dataset:
    """Build a model's rows from the `columns` of `table` that the recipe reads."""
    columns = {**columns, **role_columns(recipe, table, roles)}
    chosen = table.select(subset)
    index = table.index if chosen is None else table.index[chosen]
    used = {name: take_rows(values, chosen) for name, values in columns.items()}
    selection = select_rows(used, len(index), recipe)
    report_dropped(
        selection,
        missing,
        notes,
        "an exposure or a weight" if "exposure" in recipe.roles else "a weight",
    )
    if selection.size < len(table):
        for name, values in selection.variables.items():
            clean.remember_culprit(values, columns[name])
    rows, schema = build_rows(recipe, selection, notes, vet=vet)
    if recipe.outcome is not None:
        clean.check_missing_code(rows.outcome, schema.outcome, notes)
    for name, values in possible_codes(recipe, selection).items():
        clean.note_codes(name, values, notes)
    if "strata" in recipe.roles:
        kept = np.arange(len(table)) if chosen is None else chosen
        kept = kept if selection.kept is None else kept[selection.kept]
        rows = dataclasses.replace(rows, **survey_fields(recipe, columns, kept))
    index = index.copy() if selection.kept is None else index[selection.kept]
    return Dataset(rows, schema, recipe, index, selection.kept)


def new_rows(
    recipe: Recipe,
    schema: Schema,
    data: Any,
    context: Mapping[str, Any],
    *,
    offset: Any = None,
    exposure: Any = None,
    outcome: bool = False,
) -> tuple[Rows | None, pd.Index, Array]:
    """The fitted recipe on other data: the complete rows, all labels, and those rows' places."""
    if recipe.contextual:
        raise FormulaError(
            f"{listing(recipe.contextual)} depends on all the rows at once, so it cannot be "
            "repeated on new data. Compute it as a column before the fit, or use center() or "
            "scale(), which remember their statistics."
        )
    if outcome and isinstance(recipe.family, OnLinkScale):
        raise DataError(
            "With relative_to=, this outcome is fitted on its link's scale, on which other rows "
            "cannot be put. Leave data= out."
        )
    table = Table(data)
    recipe = dataclasses.replace(
        recipe,
        context=dict(recipe.context),
        roles=dict(recipe.roles),
        categories=dict(recipe.categories),
    )
    factors = recipe.factors(outcome=outcome)
    notes = Notes()
    for name in (name for factor in factors for name in recipe.compile(factor).others):
        if name in recipe.unsaved:
            recipe.context[name] = recall(name, recipe.digests.get(name), context, notes)
    notes.issue()
    roles = {"offset": offset, "exposure": exposure}
    for role, given in roles.items():
        if role not in recipe.roles and given is not None:
            raise DataError(f"{role}= was given, but the model was fitted without one.")
        if role in recipe.roles and given is None:
            if (named := recipe.roles[role]) is None:
                raise DataError(
                    f"The model's {role} was an array. Pass {role}= for the new rows too."
                )
            roles[role] = named
    if outcome:
        if "trials" in recipe.roles and recipe.roles["trials"] is None:
            raise DataError("The model's trials were an array. Fit it with a column's name.")
        roles |= {role: recipe.roles.get(role) for role in ("groups", "trials", "freq_weights")}
    if schema.reference is not None and (
        outcome or schema.reference.moving.any() or "offset" in recipe.roles
    ):
        groupings = [
            recipe.roles[role] for role in ("groups", "second groups") if role in recipe.roles
        ]
        if None in groupings:
            raise DataError(
                "New rows must be taken relative to their own reference, and the model's groups "
                "were an array. Fit it with a column's name."
            )
        roles["groups"] = groupings if len(groupings) > 1 else groupings[0]
    recipe.roles = {}
    recipe.family_name = recipe.family_name.removeprefix("linearised ")
    columns = {name: table.column(name) for name in recipe.columns_of(factors)}
    columns |= role_columns(recipe, table, roles)
    selection = select_rows(columns, len(table), recipe)
    kept = np.arange(len(table)) if selection.kept is None else selection.kept
    if not selection.size:
        return None, table.index, kept
    rows, _ = build_rows(recipe, selection, Notes(), schema.coordinates, outcome=outcome)
    return rows, table.index, kept
