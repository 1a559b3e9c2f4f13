"""One right-hand side and many outcome columns, as ``fit_many`` and ``fit_joint`` read them."""

from __future__ import annotations

import copy
import dataclasses
import functools
import inspect
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..data import clean
from ..data.containers import Table
from ..data.frames import Dataset, load_frame
from ..data.names import bind_names
from ..data.recipe import Recipe, take_rows
from ..data.roles import ROLES
from ..datatypes import Array
from ..design.layout import check_size_early
from ..errors import DataError, LVSelectError, NoSuchKey, Notes, listing, suggest
from ..formula.basis_options import evaluate_options
from ..formula.expressions import Factor
from ..formula.parse import parse_formula
from ..formula.split import split_formula
from ..model import LocalSelection
from ..problem import Problem, pose_problem
from ..regression.families import family_name


class Outcome(NamedTuple):
    """An outcome has values on the shared rows, or rows of its own, or an error."""

    name: str
    values: Array | None = None
    dataset: Dataset | None = None
    notes: Notes | None = None  # from reading those rows
    error: str | None = None


def with_defaults(function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: options.get(p.name, p.default) for p in parameters if p.default is not p.empty}


def outcome_names(outcomes: Iterable[str], *, distinct: bool = False) -> list[str]:
    names = [outcomes] if isinstance(outcomes, str) else [str(name) for name in outcomes]
    if not names:
        raise DataError("outcomes= is empty. List the outcomes' columns.")
    if distinct and (twice := [name for name, count in Counter(names).items() if count > 1]):
        raise DataError(f"outcomes= has {listing(twice)} more than once. Give each its own name.")
    return names


def with_outcome(shared: Dataset, name: str, values: Array) -> Dataset:
    """The `shared` rows, which have no outcome, with these `values` as one."""
    return dataclasses.replace(
        shared,
        rows=dataclasses.replace(shared.rows.in_memory, outcome=values),
        schema=dataclasses.replace(shared.schema, outcome=name),
        recipe=dataclasses.replace(shared.recipe, outcome=Factor(name, "lookup")),
    )


def pose_outcome(shared: Problem, basis: dict[str, Any], outcome: Outcome, notes: Notes) -> Problem:
    """The problem of one outcome, from the `shared` one that has none."""
    if (dataset := outcome.dataset) is None:
        assert outcome.values is not None
        dataset = with_outcome(shared.dataset, outcome.name, outcome.values)
    return pose_problem(None, dataset, basis, shared.cov_struct, shared.adjust, notes)


def known_outcome(name: object, names: Collection[str]) -> str:
    if str(name) not in names:
        raise NoSuchKey(f"There is no outcome {str(name)!r}. {suggest(name, names)}")
    return str(name)


def model_of(
    formula: str, shared: Problem, basis: dict[str, Any], outcome: Outcome
) -> LocalSelection:
    """One outcome's own model. `formula` has no left side."""
    model, notes = LocalSelection.__new__(LocalSelection), Notes(list(shared.notes))
    for line in outcome.notes.lines if outcome.notes else ():
        notes.add(line)
    left = outcome.name if outcome.name.isidentifier() else f"`{outcome.name}`"
    problem = pose_outcome(shared, basis, outcome, notes)
    model._set_up(dataclasses.replace(problem, formula=f"{left} {formula.strip()}"))
    return model


class Reader:
    """What is wrong for all outcomes alike is raised here, once. `options` are those of ``lvs``."""

    def __init__(
        self, formula: str, data: Any, options: dict[str, Any], context: Any, notes: Notes
    ) -> None:
        options = with_defaults(LocalSelection.from_formula, options)
        parts = split_formula(formula, outcome=False)
        self.basis, self.table = evaluate_options(parts, context), Table(data)
        self._blank = Recipe(*parse_formula(parts, notes), family_name(options["family"]))
        self._columns = bind_names(self._blank, self.table, context)
        self._choice: dict[str, Any] = {
            "roles": {role: options[role] for role in ROLES},
            "missing": options["missing"],
            "subset": options["subset"],
            "vet": functools.partial(check_size_early, self.basis),
        }
        self._shared = self.load({}, notes)
        self.problem = pose_problem(
            None, self._shared, self.basis, options["cov_struct"], options["adjust"], notes
        )

    def load(self, outcome: dict[str, Any], notes: Notes) -> Dataset:
        recipe = copy.deepcopy(self._blank)
        recipe.outcome = next((Factor(name, "lookup") for name in outcome), None)
        return load_frame(recipe, self.table, {**self._columns, **outcome}, notes, **self._choice)

    def read(self, name: str) -> Outcome:
        values, notes, shared = self.table.column(name), Notes(), self._shared
        # A size of zero drops a row only where it has no events.
        is_simple = "trials" not in shared.recipe.roles and not (
            "exposure" in shared.recipe.roles and shared.positions is not None
        )
        if is_simple and self._choice["subset"] is None:
            kept = take_rows(values, shared.positions)
            complete = not clean.missing_rows({name: kept}, len(kept))[1]
            if complete and self.problem.dataset.schema.reference is None:
                numbers = clean.outcome_values(clean.plain(kept, name), name, self._blank.family)[0]
                clean.check_missing_code(numbers, name, notes)
                return Outcome(name, numbers, notes=notes)
        return Outcome(name, dataset=self.load({name: values}, notes), notes=notes)

    @property
    def positions(self) -> Array:
        """Where the rows that have all the covariates are in the data."""
        chosen, kept = self.table.select(self._choice["subset"]), self._shared.positions
        chosen = np.arange(len(self.table)) if chosen is None else chosen
        return chosen if kept is None else chosen[kept]

    @property
    def size(self) -> int:
        """The rows that have all the covariates."""
        return len(self._shared.rows.in_memory)

    def filled(self, name: str) -> Outcome:
        """An outcome with each missing value replaced by a value that it has elsewhere."""
        values = self.table.column(name)
        known = values.dropna().sort_values()
        filler = known.iloc[0 if "trials" in self._shared.recipe.roles else len(known) // 2]
        return Outcome(name, dataset=self.load({name: values.fillna(filler)}, Notes()))

    def try_to_read(self, name: str) -> Outcome:
        try:
            return self.read(name)
        except LVSelectError as error:
            return Outcome(name, error=str(error))
