"""From a formula's pieces to a recipe: its terms, and where each name is found."""

from __future__ import annotations

import ast
import re
import sys
from collections import ChainMap
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from .. import limits
from ..errors import FormulaError, Notes, suggest
from . import language
from .expressions import Factor, compile_factor, members
from .language import Product
from .objects import snapshot
from .recipe import Recipe
from .split import Parts
from .table import Table, library_of
from .text import Piece


def caller_context() -> dict[str, Any]:
    """The variables of whoever called the function that calls this one."""
    frame = sys._getframe(2)
    return {**frame.f_globals, **frame.f_locals}


def _outcome(piece: Piece) -> Factor:
    terms = language.parse([("+", piece)])
    if len(terms) != 1 or len(terms[0]) != 1 or len(piece.split(r"[-+*/^]")) > 1:
        raise piece.error(
            "The outcome must be one column or expression. Put arithmetic in I(), as in "
            "I(pay / hours), and use lv.fit_many for several outcomes."
        )
    return terms[0][0]


def _coordinate(piece: Piece) -> Factor:
    text = piece.one_line()
    named = re.fullmatch(r"""`([^`]*)`|(?:Q\(\s*)?(['"])([^'"]*)\2\s*\)?|([^\W\d][\w.]*)""", text)
    if named:
        return Factor(named[1] or named[3] or named[4] or "", "lookup")
    try:
        compile_factor(Factor(text, "python"), (), {})
    except (SyntaxError, ValueError, RecursionError):
        message = "by= takes a column or an expression. Put a name with spaces in backticks."
        raise piece.error(message) from None
    return Factor(text, "python")


def is_partition(factor: Factor) -> bool:
    return factor.method == "python" and factor.text.startswith("partition(")


def parse_recipe(parts: Parts, family: str, notes: Notes) -> Recipe:
    """Parse the bodies of a split formula. Nothing is evaluated."""
    tested, fixed = language.parse([("+", parts.tested)]), language.parse(parts.fixed)
    if not tested:
        raise parts.tested.error("local() needs at least one term, as in local(x, by=z).")
    misplaced: list[Product] = [term for term in tested if len(term) > 1] + fixed
    if any(is_partition(factor) for term in misplaced for factor in term):
        pieces = [piece for _, piece in parts.fixed if "partition" in piece.text] or [parts.tested]
        raise pieces[0].error("partition() must be a term of its own, inside local().")
    bodies = [parts.tested.text] + [f"{sign}{piece.text}" for sign, piece in parts.fixed]
    if any(re.search(r"(^|\+)\s*0\s*(\+|$)|-\s*1\s*([-+]|$)", body) for body in bodies):
        notes.add("The baseline always holds an intercept, so '0 +' and '- 1' have no effect.")
    by = [_coordinate(piece) for piece in parts.by]
    parts.by[-1].check(len(by), limits.COORDINATES, "coordinates in by=", "Use fewer.")
    if len(set(by)) < len(by):
        raise parts.by[-1].error("by= names the same coordinate twice.")
    return Recipe(_outcome(parts.outcome) if parts.outcome else None, by, tested, fixed, family)


def bind_names(recipe: Recipe, table: Table, context: Mapping[str, Any]) -> dict[str, Any]:
    """Decide where each name comes from, and return the columns that the recipe reads.

    A caller's variable with one value a row is treated as one more column.
    """

    def per_row(value: Any) -> bool:
        kinds = np.ndarray | pd.Series | pd.DataFrame | pd.Index | list | tuple
        sized = isinstance(value, kinds) and getattr(value, "ndim", 1) > 0
        sized = sized or isinstance(value, ExtensionArray)
        sized = sized or (library_of(value) in ("polars", "pyarrow") and isinstance(value, Sized))
        return sized and not isinstance(value, type) and len(value) == len(table) > 0

    extra = {name: value for name, value in context.items() if per_row(value)}
    owners = {n: v for n, v in context.items() if n not in extra and n not in table.names}
    for factor in recipe.factors(outcome=True):
        extra |= {text: value for text, value in members(factor, owners).items() if per_row(value)}
    known = ChainMap(table.names, extra)
    columns = {}
    for factor in recipe.factors(outcome=True):
        compiled = compile_factor(factor, known, context)
        for name in compiled.columns.values():
            if name not in known:
                raise _unknown(name, factor, table)
            inside = name in table.names
            if not inside and factor.method == "python" and isinstance(extra[name], pd.DataFrame):
                raise FormulaError(
                    f"{factor.text!r} reads the frame {name!r}. Put its column in the data, and "
                    "use the column's name alone."
                )
            columns[name] = table.column(name) if inside else table.align(extra[name], name)
        for name in compiled.others:
            value = context.get(name)
            # patsy's C(), or a variable named like a transform, must not hide the formula's own.
            shadows = name in language.NAMES and (
                value is language.NAMES[name]
                or str(getattr(value, "__module__", "")).startswith(("patsy", "formulaic"))
                or (not callable(value) and f"{name}(" in factor.text)
            )
            if name in context and not shadows:
                recipe.context[name] = snapshot(value)
            elif not language.is_builtin(name):
                raise _unknown(name, factor, table)
    recipe.variables = list(columns)
    return columns


def _unknown(name: str, factor: Factor, table: Table) -> FormulaError:
    if re.search(rf"(?<![\w.]){re.escape(name)}\(", factor.text):
        if name in ("s", "te", "ti"):
            return FormulaError(
                f"{factor.text!r} is one of mgcv's smooths. The baseline is already a smooth of "
                "the coordinate, and local(x, by=z) stands for s(z, by=x). To adjust for a smooth "
                "of another column, write bs(column, df=5)."
            )
        offer = suggest(name, ["local", "fixed", "baseline", *language.NAMES])
        return FormulaError(f"The function {name!r} in {factor.text!r} is not defined. {offer}")
    where = "" if name == factor.text else f", used in {factor.text!r}"
    return FormulaError(f"The data have no column {name!r}{where}. {table.advice(name)}")


def same_expression(first: str, second: str) -> bool:
    """Whether two names are one expression, up to spaces and the kind of quotes."""
    try:
        return ast.dump(ast.parse(first.strip())) == ast.dump(ast.parse(second.strip()))
    except (SyntaxError, ValueError):
        return False
