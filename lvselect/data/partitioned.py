"""A Dask DataFrame as a source of rows. No process ever holds more than a partition."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import itertools
import pickle
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .. import limits
from ..datatypes import Array, Coordinate, Rows, Source
from ..errors import DataError, FormulaError, LVSelectError, Notes, OptionError, listing
from ..formula.contrasts import Categories
from ..formula.expressions import Factor
from ..running import tick
from . import clean
from .containers import Table, library_of
from .frames import Dataset, Selection, Vet, build_rows, possible_codes, report_dropped, select_rows
from .names import bind_names
from .recipe import Recipe, same_values, take_rows
from .roles import role_columns

T = TypeVar("T")


def is_dask(data: object) -> bool:
    return library_of(data) in ("dask", "dask_expr") and hasattr(data, "to_delayed")


def _select(frame: pd.DataFrame, recipe: Recipe) -> Selection:
    table = Table(frame)
    return select_rows({name: table.column(name) for name in table.names}, len(table), recipe)


def _over_partitions(frame: Any, function: Callable[[pd.DataFrame], T]) -> list[T]:
    import dask

    return list(dask.compute(*[dask.delayed(function)(part) for part in frame.to_delayed()]))


def _fingerprint(selection: Selection) -> Array:
    """Cross-products of 1 and all columns, with labels hashed. They add over partitions, and do
    not depend on the rows' order."""
    columns = [np.ones(selection.size)]
    for values in selection.variables.values():
        if values.dtype.kind not in "biuf":
            values = pd.util.hash_pandas_object(values, index=False) / 2.0**64
        columns.append(np.clip(values.to_numpy(dtype=float), -1e100, 1e100))
    matrix = np.array(columns)
    return matrix @ matrix.T


#: Within `read_once`: the partitions that it is about, and their built rows as Dask tasks.
_HELD: ContextVar[tuple[Partitions, list[Any]] | None] = ContextVar("held", default=None)


def _write(path: Path, built: tuple[Array, Rows | None]) -> tuple[Array, bool]:
    fingerprint, rows = built
    with path.open("wb") as file:
        pickle.dump(rows, file, pickle.HIGHEST_PROTOCOL)
    return fingerprint, rows is not None


def _read(path: Path) -> Rows:
    with path.open("rb") as file:
        rows: Rows = pickle.load(file)  # written by `_write`, in a private folder
    return rows


@contextlib.contextmanager
def read_once(source: Source) -> Iterator[None]:
    """Compute each partition of a Dask frame once, for all the passes within. Their numbers stay in
    a cluster's memory, or else in a temporary folder. Without room for that, each pass computes
    them."""
    source = getattr(source, "source", source)  # as when it is folded on to a circle
    if not isinstance(source, Partitions) or ((held := _HELD.get()) and held[0] is source):
        yield
        return
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lvselect")))
            stack.callback(_HELD.reset, _HELD.set((source, source.hold(folder))))
        yield


@dataclass(frozen=True)
class Partitions(Source):
    """The rows of a Dask DataFrame. Whenever they are built anew, they are compared with the
    first."""

    frame: Any
    recipe: Recipe
    coordinates: tuple[Coordinate, ...]
    fingerprint: Array

    def _builder(self) -> Callable[[pd.DataFrame], tuple[Array, Rows | None]]:
        recipe, coordinates = self.recipe, self.coordinates

        def build(frame: pd.DataFrame) -> tuple[Array, Rows | None]:
            selection = _select(frame, recipe)
            rows = (
                build_rows(recipe, selection, Notes(), coordinates)[0] if selection.size else None
            )
            return _fingerprint(selection), rows

        return build

    def hold(self, folder: Path) -> list[Any]:
        """A task for each partition that has rows, which gives them without computing it again."""
        import dask

        built = [dask.delayed(self._builder())(part) for part in self.frame.to_delayed()]
        if hasattr(dask.base.get_scheduler(), "__self__"):  # a cluster, which shares no folder
            built = list(dask.persist(*built))
            tasks = [
                dask.delayed(lambda each: (each[0], each[1] is not None))(each) for each in built
            ]
            held = [each[1] for each in built]
        else:
            paths = [folder / str(number) for number in range(len(built))]
            tasks = list(map(dask.delayed(_write), paths, built))
            held = list(map(dask.delayed(_read), paths))
        fingerprints, has_rows = zip(*dask.compute(*tasks), strict=True)
        self._check_unchanged(np.sum(fingerprints, axis=0))
        return list(itertools.compress(held, has_rows))

    def reduce(self, function: Callable[[Rows], T], combine: Callable[[T, T], T]) -> T:
        import dask

        tick()
        if (held := _HELD.get()) and held[0] is self:
            visit_held = dask.delayed(lambda rows: rows.reduce(function, combine))
            return functools.reduce(combine, dask.compute(*map(visit_held, held[1])))
        build = self._builder()

        def visit(frame: pd.DataFrame) -> tuple[Array, list[T]]:
            fingerprint, rows = build(frame)
            return fingerprint, [] if rows is None else [rows.reduce(function, combine)]

        results = _over_partitions(self.frame, visit)
        self._check_unchanged(np.sum([fingerprint for fingerprint, _ in results], axis=0))
        return functools.reduce(combine, (value for _, reduced in results for value in reduced))

    def _check_unchanged(self, fingerprint: Array) -> None:
        first, size = self.fingerprint, np.sqrt(self.fingerprint.diagonal())
        if (
            fingerprint[0, 0] != first[0, 0]
            or (abs(fingerprint - first) > 1e-10 * np.outer(size, size)).any()
        ):
            raise DataError(
                f"The Dask DataFrame changed between two passes: {first[0, 0]:,.0f} rows, then "
                f"{fingerprint[0, 0]:,.0f} other ones. Its files may be changing, or it may have a "
                "random step. Call .persist() on it, or write it to Parquet first."
            )


class _Survey(NamedTuple):
    """What one partition shows."""

    selection: Selection  # its counts, with the first row as a specimen
    fingerprint: Array
    recipe: Recipe  # as it alone would teach it
    values: dict[Factor, Any]  # of each expression, in the specimen
    codes: dict[str, set[float] | None]
    counts: dict[Factor, Counter[Any]]  # of each factor's levels


def _survey(frame: pd.DataFrame, recipe: Recipe) -> _Survey:
    selection, recipe = _select(frame, recipe), copy.deepcopy(recipe)
    variables, size = selection.variables, selection.size
    specimen = {name: values.iloc[:1].copy() for name, values in variables.items()}
    summary = dataclasses.replace(selection, variables=specimen, kept=None)
    survey = _Survey(summary, _fingerprint(selection), recipe, values={}, codes={}, counts={})
    if not size:
        return survey
    terms = {factor for term in (*recipe.tested, *recipe.fixed) for factor in term}
    for factor in recipe.factors(outcome=True):
        recipe.state = {}
        value, extra = recipe.evaluate(factor, variables, size)
        survey.values[factor] = np.array(take_rows(value, np.array([0])))
        declared = isinstance(extra, Categories)
        if any(recipe.state.values()):
            recipe.contextual.append(factor.text)
        else:
            recipe.check_rowwise(factor, value, variables)
        if factor in terms:
            recipe.levels[factor.text] = None
            if declared or clean.is_text(value):
                codes, levels = clean.factorize(value, factor.text, declared)
                recipe.levels[factor.text] = levels
                survey.counts[factor] = Counter(dict(zip(levels, np.bincount(codes), strict=True)))
            if categories := clean.categories_of(value):
                recipe.categories[factor.text] = categories
    return survey._replace(codes=possible_codes(recipe, selection))


def _reads_other_rows(factor: Factor, recipe: Recipe, surveys: list[_Survey]) -> bool:
    """Whether an expression changes when a row of each partition is put side by side.

    No single partition can show this of ``year - year.min()`` when each holds one year.
    """
    if factor.method != "python":
        return False
    pooled = {}
    for name in recipe.columns_of([factor]):
        parts = [survey.selection.variables[name] for survey in surveys]
        pooled[name] = pd.concat(parts, ignore_index=True)
        if isinstance(parts[0].dtype, pd.CategoricalDtype):
            pooled[name] = pooled[name].astype("category")
    try:
        together, _ = copy.deepcopy(recipe).evaluate(factor, pooled, len(surveys))
    except LVSelectError:
        return True
    apart = np.concatenate([survey.values[factor] for survey in surveys])
    return not same_values(np.asarray(together), apart)


def _merge_levels(name: str, by_partition: list[Any], orders: list[list[Any]]) -> list[Any] | None:
    """The levels of all partitions, sorted, or in the order of categories that they all declare."""
    if all(levels is None for levels in by_partition):
        return None
    if any(levels is None for levels in by_partition):
        raise DataError(f"{name!r} holds numbers in some partitions and text in others.")
    union = clean.sort_levels([level for levels in by_partition for level in levels])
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
    vet: Vet,
    subset: Any,
) -> Dataset:
    """Settle the levels in one pass over the partitions, and refuse what they cannot share."""
    given = {**roles, "subset": subset}
    if (weights := given.pop("weights")) is not None and not isinstance(weights, str):
        raise OptionError("With a Dask DataFrame, weights= must be a column's name.")
    refused = [f"{name}=" for name, value in given.items() if value is not None]
    refused += [f"family={recipe.family_name!r}"] if not recipe.family.is_linear else []
    if refused:
        raise OptionError(
            f"{refused[0]} is not supported with a Dask DataFrame, which serves independent "
            "Gaussian rows. Call .compute() on the frame first."
        )
    table = Table(data._meta)
    bind_names(recipe, table, context)
    columns = [*recipe.variables, *role_columns(recipe, table, {"weights": weights})]
    frame = data[[table.names[name] for name in dict.fromkeys(columns)]]
    surveys = _over_partitions(frame, functools.partial(_survey, recipe=recipe))
    selections = [survey.selection for survey in surveys]
    first = next((selection for selection in selections if selection.size), selections[0])
    overall = dataclasses.replace(
        first,
        size=sum(selection.size for selection in selections),
        total=sum(selection.total for selection in selections),
        weightless=sum(selection.weightless for selection in selections),
        missing=dict(sum((Counter(selection.missing) for selection in selections), Counter())),
    )
    report_dropped(overall, missing, notes)
    filled = [survey for survey in surveys if survey.selection.size]
    learnt = [survey.recipe for survey in filled]
    contextual = dict.fromkeys(text for taught in learnt for text in taught.contextual)
    for factor in recipe.factors(outcome=True):
        if _reads_other_rows(factor, recipe, filled):
            contextual[factor.text] = None
    if contextual:
        raise FormulaError(
            f"{listing(contextual)} depends on all the rows at once, so it would differ between "
            "the partitions of a Dask DataFrame. Compute it as a column first."
        )
    for name in learnt[0].levels:
        by_partition = [each.levels[name] for each in learnt]
        orders = [each.categories[name] for each in learnt if name in each.categories]
        recipe.levels[name] = _merge_levels(name, by_partition, orders)
    for factor in filled[0].counts:
        totals = sum((survey.counts[factor] for survey in filled), Counter())
        counts = {level: totals[level] for level in recipe.levels[factor.text] or []}
        _, declared = recipe.evaluate(factor, first.variables, 1)
        recipe.levels[factor.text] = recipe.first_levels(factor, declared, counts, notes)
        if (factor,) in recipe.tested:
            clean.check_stray_labels(np.array([*counts.values()]), [*counts], factor.text, notes)
    for name, categories in learnt[0].categories.items():
        shared = all(each.categories.get(name) == categories for each in learnt)
        recipe.categories[name] = categories if shared else recipe.levels.get(name) or categories
    _, schema = build_rows(recipe, dataclasses.replace(first, size=1), notes, vet=vet)
    for name in filled[0].codes:
        seen: list[Any] = [survey.codes.get(name) for survey in filled]
        clean.note_codes(name, None if None in seen else set().union(*seen), notes)
    schema = dataclasses.replace(schema, dropped=overall.total - overall.size)
    fingerprint = np.sum([survey.fingerprint for survey in surveys], axis=0)
    return Dataset(Partitions(frame, recipe, schema.coordinates, fingerprint), schema, recipe, None)
