"""A model's expressions, and what was learnt from the data in order to evaluate them again."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from .. import limits
from ..datatypes import Array, Coordinate
from ..errors import DataError, FormulaError, LVSelectError, listing
from ..formula import contrasts, language
from ..formula.contrasts import Categories
from ..formula.expressions import Compiled, Factor, compile_factor
from ..formula.language import Product
from . import clean

Variables = Mapping[str, Any]


@dataclass
class Recipe:
    """Turns clean columns into the model's numbers. The first use fixes levels and state."""

    outcome: Factor | None
    by: list[Factor]
    tested: list[Product]
    fixed: list[Product]
    family: str = "gaussian"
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

    def __getstate__(self) -> dict[str, Any]:
        # Modules and lambdas are beyond plain pickle.
        return {**self.__dict__, "context": cloudpickle.dumps(self.context)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, context=cloudpickle.loads(state["context"]))

    def factors(self, *, outcome: bool) -> list[Factor]:
        found = [factor for term in (*self.tested, *self.fixed) for factor in term] + self.by
        found += [self.outcome] if outcome and self.outcome else []
        return [factor for factor in dict.fromkeys(found) if factor.method != "literal"]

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
        found = clean.categories_of(values)
        if found is not None and self.categories.setdefault(name, found) != found:
            raise DataError(
                f"{factor.text!r} reads the codes of {name!r}, whose categories are now "
                f"{listing(found)} and were {listing(self.categories[name])}. Give it the same "
                "CategoricalDtype as in the fit."
            )

    def check_rowwise(self, factor: Factor, value: Any, variables: Variables) -> None:
        """Find expressions such as ``x - x.mean()``, which new rows cannot repeat."""
        if factor.method != "python":
            return
        numeric = np.asarray(value).dtype.kind in "biuf"
        key = np.asarray(value if numeric else pd.factorize(value)[0]).reshape(len(value), -1)[:, 0]
        names = self.columns_of([factor])
        for row in {int(key.argmin()), int(key.argmax()), len(key) - 1}:
            one = {n: take_rows(variables[n], np.array([row])) for n in names}
            try:
                alone = np.asarray(self.evaluate(factor, one, 1)[0])
                among = np.asarray(take_rows(value, np.array([row])))
                same = same_values(alone, among, float(abs(key).max()))
            except (LVSelectError, TypeError, ValueError):
                same = False
            if not same:
                self.contextual.append(factor.text)
                return

    def operands(
        self, variables: Variables, size: int
    ) -> tuple[dict[str, Any], dict[str, Array], dict[str, int]]:
        """The checked factors of all terms; also their level codes and their widths."""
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
                found = clean.factorize(value, name, declared=bool(declared) or not learning)
                if levels is None:
                    levels = found[1]
                    if declared and (categories := clean.categories_of(value)):
                        self.categories[name] = categories
                    what = f"levels in the factor {name!r} for {size:,} rows"
                    most = max(limits.FEW_LEVELS, size // 2)
                    limits.check(len(levels), most, what, "An identifier belongs in groups=.")
                codes[name] = clean.recode(*found, levels, name)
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
        return operands, codes, widths

    def matrices(
        self, variables: Variables, size: int, vet: Callable[[int, int], None]
    ) -> tuple[list[tuple[Array, list[list[str]]]], dict[str, Array]]:
        """The tested and the fixed columns, each with their names by term; and level codes.

        `vet` is told the least numbers of tested and of fixed columns, before any is built.
        """
        operands, codes, widths = self.operands(variables, size)
        for terms, what in ((self.tested, "tested columns"), (self.fixed, "fixed columns")):
            count = _count_columns(terms, widths)
            widest = sorted(widths, key=widths.__getitem__, reverse=True)[:2]
            remedy = f"Use fewer terms or levels; the widest are {listing(widest)}."
            limits.check(count, limits.COLUMNS, what, remedy)
        fewest = {name: width - (name in codes) for name, width in widths.items()}
        vet(*(_count_columns(terms, fewest) for terms in (self.tested, self.fixed)))
        out = []
        for terms in (self.tested, self.fixed):
            columns, names = language.code_terms(terms, operands, size)
            matrix = np.empty((len(columns), size))
            for row, column in zip(matrix, columns, strict=True):
                row[:] = column
            out.append((matrix, names))
        return out, codes

    def coding(
        self, factor: Factor, variables: Variables, size: int
    ) -> tuple[tuple[float, ...], ...]:
        """Each level's row of a factor's columns."""
        name, (_, declared) = factor.text, self.evaluate(factor, variables, size)
        levels = self.levels[name] or []
        categories, codes = self.categories.get(name, levels), np.arange(len(levels))
        operand = contrasts.categorical(codes, levels, categories, declared, name)
        columns, _ = language.code_terms([(factor,)], {name: operand}, len(levels))
        return tuple(map(tuple, np.column_stack(columns).astype(float).tolist()))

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
        family = "gaussian" if "trials" in self.roles else self.family  # any number will do so far
        outcome, labels = clean.outcome_values(value, self.outcome.text, family)
        return np.array(outcome), labels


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
