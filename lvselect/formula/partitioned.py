"""A Dask DataFrame as a source of rows. No process ever holds more than a partition."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from .. import limits
from ..errors import DataError, FormulaError, Notes, OptionError, listing
from . import clean
from .columns import Coordinate, Rows
from .frames import Dataset, Selection, build_rows, report_dropped, select_rows
from .language import Categories
from .parse import bind_names
from .recipe import Recipe
from .table import Table, library_of

T = TypeVar("T")


def is_dask(data: object) -> bool:
    return library_of(data) in ("dask", "dask_expr") and hasattr(data, "to_delayed")


def _select(frame: pd.DataFrame) -> Selection:
    table = Table(frame)
    return select_rows({name: table.column(name) for name in table.names}, len(table))


def _over_partitions(frame: Any, function: Callable[[pd.DataFrame], T]) -> list[T]:
    import dask

    return list(dask.compute(*[dask.delayed(function)(part) for part in frame.to_delayed()]))


@dataclass(frozen=True)
class Partitions:
    """The rows of a Dask DataFrame, built anew at each visit."""

    frame: Any
    recipe: Recipe
    coordinates: tuple[Coordinate, ...]

    def reduce(self, function: Callable[[Rows], T], combine: Callable[[T, T], T]) -> T:
        recipe, coordinates = self.recipe, self.coordinates

        def visit(frame: pd.DataFrame) -> list[T]:
            selection = _select(frame)
            if not selection.size:
                return []
            return [
                build_rows(recipe, selection, Notes(), coordinates)[0].reduce(function, combine)
            ]

        results = _over_partitions(self.frame, visit)
        return functools.reduce(combine, (value for result in results for value in result))


def _survey(
    frame: pd.DataFrame, recipe: Recipe
) -> tuple[Selection, Recipe | None, dict[str, list[Any]]]:
    """One partition's counts, with a row as a specimen; what it alone would teach the recipe; and
    the categories that it declares."""
    selection, recipe = _select(frame), copy.deepcopy(recipe)
    variables, size = selection.variables, selection.size
    specimen = {name: values.iloc[:1].copy() for name, values in variables.items()}
    summary = dataclasses.replace(selection, variables=specimen, kept=None)
    if not size:
        return summary, None, {}
    orders = {}
    terms = {factor for term in (*recipe.tested, *recipe.fixed) for factor in term}
    for factor in recipe.factors(outcome=True):
        recipe.state = {}
        value, extra = recipe.evaluate(factor, variables, size)
        declared = isinstance(extra, Categories)
        if any(recipe.state.values()):
            recipe.contextual.append(factor.text)
        else:
            recipe.check_rowwise(factor, value, variables)
        if factor in terms:
            labelled = declared or clean.is_text(value)
            levels = clean.factorize(value, factor.text, declared)[1] if labelled else None
            recipe.levels[factor.text] = levels
            if isinstance(value.dtype, pd.CategoricalDtype):
                orders[factor.text] = list(map(clean.label, value.cat.categories))
    return summary, recipe, orders


def _merge_levels(name: str, found: list[Any], orders: list[list[Any]]) -> list[Any] | None:
    """The levels of all partitions, sorted, or in the order of categories that they all declare."""
    if all(levels is None for levels in found):
        return None
    if any(levels is None for levels in found):
        raise DataError(f"{name!r} holds numbers in some partitions and text in others.")
    union = clean.sort_levels([level for levels in found for level in levels])
    limits.check(len(union), limits.LEVELS, f"levels in the factor {name!r}", "Merge some.")
    if all(order == clean.sort_levels(order) for order in orders):
        return union
    if any(order != orders[0] for order in orders):
        raise DataError(
            f"The categories of {name!r} differ between the partitions. Give it one "
            "CategoricalDtype, or convert it to text."
        )
    return [level for level in orders[0] if level in union]


def load_partitions(
    recipe: Recipe,
    data: Any,
    context: Mapping[str, Any],
    notes: Notes,
    *,
    roles: Mapping[str, Any],
    missing: str,
    subset: Any,
) -> Dataset:
    """Settle the levels in one pass over the partitions, and refuse what they cannot share."""
    given = {**roles, "subset": subset}
    refused = [f"{name}=" for name, value in given.items() if value is not None]
    refused += [f"family={recipe.family!r}"] if recipe.family != "gaussian" else []
    if refused:
        raise OptionError(
            f"{refused[0]} is not supported with a Dask DataFrame, which serves independent "
            "Gaussian rows. Call .compute() on the frame first."
        )
    table = Table(data._meta)
    bind_names(recipe, table, context)
    frame = data[[table.names[name] for name in recipe.variables]]
    surveys = _over_partitions(frame, functools.partial(_survey, recipe=recipe))
    selections = [selection for selection, _, _ in surveys]
    first = next((selection for selection in selections if selection.size), selections[0])
    overall = dataclasses.replace(
        first,
        size=sum(selection.size for selection in selections),
        total=sum(selection.total for selection in selections),
        missing=dict(sum((Counter(selection.missing) for selection in selections), Counter())),
    )
    report_dropped(overall, missing, notes)
    learnt = [found for _, found, _ in surveys if found is not None]
    if contextual := dict.fromkeys(text for found in learnt for text in found.contextual):
        raise FormulaError(
            f"{listing(contextual)} depends on all the rows at once, so it would differ between "
            "the partitions of a Dask DataFrame. Compute it as a column first."
        )
    for name in learnt[0].levels:
        found = [each.levels[name] for each in learnt]
        orders = [declared[name] for _, _, declared in surveys if name in declared]
        recipe.levels[name] = _merge_levels(name, found, orders)
    _, schema = build_rows(recipe, dataclasses.replace(first, size=1), notes)
    schema = dataclasses.replace(schema, dropped=overall.total - overall.size)
    return Dataset(Partitions(frame, recipe, schema.coordinates), schema, recipe, None)
