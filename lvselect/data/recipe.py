"""A model's expressions, and what was learnt from the data in order to evaluate them again."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from .. import limits
from ..datatypes import Array, Coding, Coordinate
from ..errors import DataError, FormulaError, LVSelectError, Notes, listing
from ..formula import contrasts, language
from ..formula.contrasts import Categories
from ..formula.expressions import Compiled, Factor, compile_factor
from ..formula.language import Product
from ..regression.families import GAUSSIAN, Family, family_named
from . import clean

#: Columns by name. The value of an expression that was found on repeated rows is under its
#: `Factor`.
Variables = Mapping[Any, Any]
#: The most rows that frequencies are expanded to. Beyond it they are thinned in proportion.
_MOST_REPEATED = 5_000_000


class Operands(NamedTuple):
    """Each is by the factor's text."""

    values: dict[str, Any]  # as formulaic wants them
    codes: dict[str, Array]  # of the levels, for those that have some
    widths: dict[str, int]


@dataclass
class Recipe:
    """Turns clean columns into the model's numbers. The first use fixes levels and state."""

    outcome: Factor | None
    by: list[Factor]
    tested: list[Product]
    fixed: list[Product]
    family_name: str = GAUSSIAN.name
    #: Columns that the expressions read.
    variables: list[str] = field(default_factory=list)
    #: The caller's functions, modules and constants that they name.
    context: dict[str, Any] = field(default_factory=dict)
    #: Those of them that a saved file could not hold.
    unsaved: list[str] = field(default_factory=list)
    #: For those among them that hold data, a digest by which to know them again.
    digests: dict[str, str] = field(default_factory=dict)
    #: The columns that groups=, weights= and the like name; None for an array.
    roles: dict[str, str | None] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    #: Each factor's levels; None for a numeric one.
    levels: dict[str, list[Any] | None] = field(default_factory=dict)
    #: The declared categories, used or not, of each factor and column that had some.
    categories: dict[str, list[Any]] = field(default_factory=dict)
    #: Expressions whose value in a row depends on the other rows.
    contextual: list[str] = field(default_factory=list)
    #: The labels of a yes/no outcome, as 0 and 1; empty for numbers, and None until it is read.
    outcome_labels: list[Any] | None = None
    #: Whether tested and fixed terms are coded as one formula. Files before format 3 are not.
    coded_together: bool = True

    @property
    def family(self) -> Family:
        return family_named(self.family_name)

    def __getstate__(self) -> dict[str, Any]:
        # Modules and lambdas are beyond plain pickle.
        return {**self.__dict__, "context": cloudpickle.dumps(self.context)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, context=cloudpickle.loads(state["context"]))

    def factors(self, *, outcome: bool) -> list[Factor]:
        all_factors = [factor for term in (*self.tested, *self.fixed) for factor in term] + self.by
        all_factors += [self.outcome] if outcome and self.outcome else []
        return [factor for factor in dict.fromkeys(all_factors) if factor.method != "literal"]

    def compile(self, factor: Factor) -> Compiled:
        return compile_factor(factor, self.variables, self.context)

    def columns_of(self, factors: list[Factor]) -> list[str]:
        """The columns that `factors` read."""
        return list(dict.fromkeys(c for f in factors for c in self.compile(f).columns.values()))

    def evaluate(self, factor: Factor, variables: Variables, size: int) -> tuple[Any, Any]:
        """A plain Series or a matrix, and its `Categories` or its wrapping, if any."""
        if factor.method == "lookup":
            value = variables[factor.text]
            return (value, None) if isinstance(value, pd.Series) else language.unwrap(value)
        if factor in variables:
            return variables[factor]
        compiled = self.compile(factor)
        if re.search(r"\.(codes|categories)\b", factor.text):
            for name in compiled.columns.values():
                self._check_categories(name, variables[name], factor)
        # Copies, since the user's function might write to its argument.
        columns = {alias: variables[name].copy() for alias, name in compiled.columns.items()}
        try:
            value = language.evaluate(compiled.code, {**self.context, **columns}, self.state)
            declared = language.declared_factor(value)
            value, wrapping = language.unwrap(declared.values if declared else value)
        except Exception as error:  # the user's code may raise anything
            used = {name: variables[name] for name in compiled.columns.values()}
            texts = [clean.describe_text(v, n) for n, v in used.items() if clean.is_text(v)]
            cause = f"{type(error).__name__}: {str(error)[:200]}"
            message = " ".join([*texts, f"{factor.text!r} cannot be evaluated ({cause})."])
            raise FormulaError(message) from error
        if np.ndim(value) not in (1, 2) or len(value) != size:
            raise FormulaError(
                f"{factor.text!r} must give one value for each of the {size:,} rows."
            )
        if wrapping is None:
            value = pd.Series(value)
            if value.dtype.kind != "f" and (absent := int(value.isna().sum())):
                raise DataError(f"{factor.text!r} is undefined in {absent:,} of the rows.")
            value = clean.plain(value, factor.text)
        return value, declared or wrapping

    def _check_categories(self, name: str, values: Any, factor: Factor) -> None:
        """A category's code means the same only among the same categories."""
        categories = clean.categories_of(values)
        if categories is not None and self.categories.setdefault(name, categories) != categories:
            raise DataError(
                f"{factor.text!r} reads the codes of {name!r}, whose categories are now "
                f"{listing(categories)} and were {listing(self.categories[name])}. Give it the "
                "same CategoricalDtype as in the fit."
            )

    def reads_other_rows(self, factor: Factor, value: Any, variables: Variables) -> bool:
        """Whether an expression such as ``x - x.mean()`` gives a row another value when it is
        alone. The rows tried are the last, and the extremes of the result and of each input."""
        if factor.method != "python":
            return False
        names, result = self.columns_of([factor]), _sort_key(value)
        keys = [result, *(_sort_key(variables[name]) for name in names)]
        extremes = {int(row) for key in keys for row in (key.argmin(), key.argmax())}
        for row in {*extremes, len(result) - 1}:
            one = {name: take_rows(variables[name], np.array([row])) for name in names}
            try:
                alone = np.asarray(self.evaluate(factor, one, 1)[0])
                among = np.asarray(take_rows(value, np.array([row])))
                if not same_values(alone, among, float(abs(result).max())):
                    return True
            except (LVSelectError, TypeError, ValueError):
                return True
        return False

    def check_rowwise(self, factor: Factor, value: Any, variables: Variables) -> None:
        """Record an expression that new rows cannot repeat."""
        if self.reads_other_rows(factor, value, variables):
            self.contextual.append(factor.text)

    def on_repeated_rows(
        self, variables: Variables, repeats: Array, notes: Notes
    ) -> dict[Factor, Any]:
        """The expressions that learn from all rows, such as ``center(x)``, as they come out when
        each row is there `repeats` times. Their state is kept from that."""
        size, values = len(repeats), {}
        thinned = np.maximum(repeats * min(_MOST_REPEATED / repeats.sum(), 1), 1)
        stops = np.round(np.cumsum(thinned)).astype(int)
        for factor in self.factors(outcome=True):
            trial = dataclasses.replace(self, state={})
            value, _ = trial.evaluate(factor, variables, size)
            if not any(trial.state.values()) and not trial.reads_other_rows(
                factor, value, variables
            ):
                continue
            counts = np.maximum(np.diff(stops, prepend=0), 1)
            index, firsts = np.repeat(np.arange(size), counts), np.cumsum(counts) - counts
            repeated = {
                name: take_rows(variables[name], index) for name in self.columns_of([factor])
            }
            value, extra = self.evaluate(factor, repeated, len(index))
            values[factor] = take_rows(value, firsts), extra
            if repeats.sum() > _MOST_REPEATED:
                notes.add(
                    f"{factor.text!r} takes its statistics from {len(index):,} rows, repeated in "
                    "proportion to what each stands for."
                )
        return values

    def _may_choose_reference(self, factor: Factor, declared: Categories | None) -> bool:
        """Whether a factor is tested against its first level, with no word from the user."""
        tested = any(factor in term for term in self.tested)
        return tested and not (declared and (declared.contrasts or "levels" in factor.text))

    def first_levels(
        self, factor: Factor, declared: Categories | None, counts: Mapping[Any, float], notes: Notes
    ) -> list[Any]:
        """A factor's levels in the order of its coding, from their `counts` in their own order."""
        if not self._may_choose_reference(factor, declared):
            return list(counts)
        sizes = np.array(list(counts.values()))
        return clean.with_sound_reference(list(counts), sizes, factor.text, notes)

    def operands(
        self, variables: Variables, size: int, repeats: Array | None, notes: Notes
    ) -> Operands:
        """The checked factors of all terms. `repeats` is what each row stands for."""
        operands, codes, widths = {}, {}, {}
        for factor in dict.fromkeys(f for term in (*self.tested, *self.fixed) for f in term):
            if factor.method == "literal":
                continue
            name = factor.text
            value, extra = self.evaluate(factor, variables, size)
            declared = extra if isinstance(extra, Categories) else None
            learning = name not in self.levels
            levels = self.levels.get(name)
            if levels is not None or (learning and (declared or clean.is_text(value))):
                factorized = clean.factorize(value, name, declared=bool(declared) or not learning)
                if levels is None:
                    counts = dict(
                        zip(factorized[1], np.bincount(factorized[0], repeats), strict=True)
                    )
                    levels = self.first_levels(factor, declared, counts, notes)
                    if declared and (categories := clean.categories_of(value)):
                        self.categories[name] = categories
                    what = f"levels in the factor {name!r} for {size:,} rows"
                    most = max(limits.FEW_LEVELS, size // 2)
                    limits.check(len(levels), most, what, "An identifier belongs in groups=.")
                codes[name] = clean.recode(*factorized, levels, name)
                categories = self.categories.get(name, levels)
                operands[name] = contrasts.categorical(
                    codes[name], levels, categories, declared, name
                )
                widths[name] = len(levels)
            else:
                array = clean.numbers(value, name, "a numeric term")
                operands[name] = language.numeric(array, extra)
                widths[name] = array.size // size
            if learning:
                self.levels[name] = levels
                self.check_rowwise(factor, value, variables)
        return Operands(operands, codes, widths)

    def matrices(
        self, checked: Operands, size: int, vet: Callable[[int, int], None]
    ) -> list[tuple[Array, list[list[str]]]]:
        """The tested and the fixed columns, each with their names by term.

        `vet` is told the least numbers of tested and of fixed columns, before any is built.
        """
        operands, codes, widths = checked
        for terms, what in ((self.tested, "tested columns"), (self.fixed, "fixed columns")):
            count = _count_columns(terms, widths)
            widest = sorted(widths, key=widths.__getitem__, reverse=True)[:2]
            remedy = f"Use fewer terms or levels; the widest are {listing(widest)}."
            limits.check(count, limits.COLUMNS, what, remedy)
        fewest = {name: width - (name in codes) for name, width in widths.items()}
        vet(*(_count_columns(terms, fewest) for terms in (self.tested, self.fixed)))
        lists = [self.tested, self.fixed]
        if self.coded_together:
            coded = language.code_together(lists, operands, size)
        else:
            coded = [language.code_terms(terms, operands, size) for terms in lists]
        out = []
        for columns, names in coded:
            matrix = np.empty((len(columns), size))
            for row, column in zip(matrix, columns, strict=True):
                row[:] = column
            out.append((matrix, names))
        return out

    def coding(self, factor: Factor, variables: Variables, size: int) -> Coding:
        """A factor's contrasts, as it has them beside an intercept."""
        name = factor.text
        if not (levels := self.levels.get(name)):
            return Coding(name, (), (name,), ((1.0,),))
        declared = None if factor.method == "lookup" else self.evaluate(factor, variables, size)[1]
        categories, codes = self.categories.get(name, levels), np.arange(len(levels))
        operand = contrasts.categorical(codes, levels, categories, declared, name)
        columns, (names,) = language.code_terms([(factor,)], {name: operand}, len(levels))
        rows = np.reshape(columns, (len(names), len(levels))).T.astype(float)
        return Coding(name, tuple(map(str, levels)), tuple(names), tuple(map(tuple, rows.tolist())))

    def coordinates(
        self, variables: Variables, size: int, known: tuple[Coordinate, ...], dtypes: Variables
    ) -> tuple[Array, tuple[Coordinate, ...]]:
        """The coordinates as numbers, described anew unless they are `known`."""
        by, described = np.empty((len(self.by), size)), []
        for i, factor in enumerate(self.by):
            value, _ = self.evaluate(factor, variables, size)
            if np.ndim(value) != 1:
                raise FormulaError(f"by={factor.text} has several columns. Write by=[u, v].")
            if known:
                coordinate = known[i]
            else:
                coordinate = clean.coordinate_of(value, factor.text, dtypes.get(factor.text))
                self.check_rowwise(factor, value, variables)
            if coordinate.kind == "number":
                by[i] = clean.numbers(value, factor.text, "the coordinate (by=)")
            else:
                by[i] = coordinate.to_numbers(value)
            described.append(coordinate)
        return by, tuple(described)

    def response(self, variables: Variables, size: int) -> tuple[Array, list[Any]]:
        """The outcome, and its labels if it is text."""
        if self.outcome is None:
            return np.zeros(size), []
        value, _ = self.evaluate(self.outcome, variables, size)
        family = GAUSSIAN if "trials" in self.roles else self.family  # any number will do so far
        outcome, labels = clean.outcome_values(
            value, self.outcome.text, family, self.outcome_labels
        )
        self.outcome_labels = labels
        return np.array(outcome), labels


def _sort_key(values: Any) -> Array:
    """A number for each row: its first value if that is a number, and otherwise its label's
    count."""
    if values.dtype.kind in "biufmM":
        numbers = values.array.asi8 if values.dtype.kind in "mM" else np.asarray(values)
        return numbers.reshape(len(values), -1)[:, 0]
    codes = pd.factorize(values if values.ndim == 1 else values[:, 0])[0]
    return np.bincount(codes + 1)[codes + 1] + codes / len(codes)


def same_values(first: Array, second: Array, size: float = 0.0) -> bool:
    """Whether two evaluations agree: numbers of some `size` up to rounding, and labels exactly."""
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return np.allclose(first, second, rtol=1e-9, atol=1e-9 * size, equal_nan=True)
    return bool((first == second).all())


def _count_columns(terms: list[Product], widths: Mapping[str, int]) -> int:
    return sum(math.prod(widths.get(factor.text, 1) for factor in term) for term in terms)


def take_rows(values: Any, rows: Array | None) -> Any:
    """Some rows of a Series or a matrix, by position."""
    if rows is None:
        return values
    return (
        values.take(rows).reset_index(drop=True) if isinstance(values, pd.Series) else values[rows]
    )
