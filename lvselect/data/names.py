"""Where each name in a formula is found: among the data's columns, or the caller's variables."""

from __future__ import annotations

import re
import sys
from collections import ChainMap
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..errors import FormulaError, suggest
from ..formula import language
from ..formula.expressions import Factor, compile_factor, members
from .containers import Table, library_of
from .objects import snapshot
from .recipe import Recipe


def caller_context() -> dict[str, Any]:
    """The variables of whoever called the function that calls this one."""
    frame = sys._getframe(2)
    return {**frame.f_globals, **frame.f_locals}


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
