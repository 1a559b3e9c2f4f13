"""Everything that touches formulaic: parsing bodies, stateful transforms, and coding terms."""

from __future__ import annotations

import builtins
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from .. import limits
from ..datatypes import Array
from ..errors import FormulaError, listing
from . import contrasts
from .expressions import Factor
from .split import expansion
from .text import Piece

Product = tuple[Factor, ...]


NAMES: dict[str, Any] = {**TRANSFORMS, **contrasts.NAMES}


def is_builtin(name: str) -> bool:
    """Whether every formula knows `name`."""
    return name in NAMES or hasattr(builtins, name)


def parse(pieces: Sequence[tuple[str, Piece]]) -> list[Product]:
    """The terms of signed bodies, in formulaic's order, without the intercept."""
    if not pieces:
        return []
    remedy = "Write out the interactions that you need."
    size = sum(expansion(piece) for _, piece in pieces)
    pieces[0][1].check(size, limits.EXPANSION, "products in the formula", remedy)
    bodies = [(sign, piece) for sign, piece in pieces if piece.text not in ("0", "1")]
    terms = _parse(pieces[0][1], bodies, blame=len(bodies) > 1)
    pieces[0][1].check(len(terms), limits.TERMS, "terms", remedy)
    return terms


def _parse(first: Piece, bodies: Sequence[tuple[str, Piece]], blame: bool) -> list[Product]:
    text = "1" + "".join(f" {sign} ({piece.one_line()})" for sign, piece in bodies)
    if re.fullmatch(r"1( \+ \( *[A-Za-z_]\w*( *\+ *[A-Za-z_]\w*)* *\))+", text):  # only names
        return [(Factor(name, "lookup"),) for name in dict.fromkeys(re.findall(r"\w+", text)[1:])]
    for _, piece in bodies:
        if re.search(r"(?<![\w.])\.(?![\w.])", piece.outline()):
            raise piece.error("The wildcard '.' is not supported. Name the terms.")
    try:
        formula = Formula(text)
        if not isinstance(formula, SimpleFormula):
            raise ValueError("it has several parts")
        terms = [
            tuple(Factor(f.expr, f.eval_method.value) for f in term.factors) for term in formula
        ]
    except Exception as error:  # formulaic raises many kinds on malformed text
        for _, piece in bodies if blame else []:
            _parse(piece, [("+", piece)], blame=False)
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).partition("\n")[0]
        where = bodies[0][1] if bodies else first
        raise where.error(f"These terms cannot be read: {cause}") from None
    return [term for term in terms if any(f.method != "literal" for f in term)]


def evaluate(code: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Evaluate `code`. Stateful transforms learn into `state`, or reuse what it holds."""
    with np.errstate(all="ignore"):
        return stateful_eval(code, {**NAMES, **names}, None, state, None)


def declared_factor(value: Any) -> contrasts.Categories | None:
    """An evaluated expression as a factor, if it says that it is one."""
    if isinstance(value, contrasts.Categories):
        return value
    metadata = getattr(value, "__formulaic_metadata__", None)
    if metadata is not None and metadata.kind is FormulaicFactor.Kind.CATEGORICAL:
        return contrasts.Categories(value.__wrapped__) if np.ndim(value) == 1 else None
    return None


def unwrap(value: Any) -> tuple[Any, Any]:
    """An evaluated expression as an array or Series, and what `coded` needs to restore it."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    if isinstance(value, dict | pd.DataFrame) or np.ndim(value) == 2:
        columns = as_columns(value)
        kept = {key: v for key, v in columns.items() if not str(key).startswith("__")}
        return np.column_stack([np.asarray(v) for v in kept.values()]), (list(kept), metadata)
    return (value.__wrapped__ if isinstance(value, FactorValues) else value), None


def numeric(values: Array, wrapping: Any) -> Any:
    """Checked numbers as formulaic wants them."""
    if wrapping is None:
        return values
    names, metadata = wrapping
    columns = dict(zip(names, values.T, strict=True))
    return (
        FactorValues(columns, kind="numerical")
        if metadata is None
        else (FactorValues(columns, metadata=metadata))
    )


class _Coder(PandasMaterializer):
    """Codes terms from factors that have already been evaluated and checked."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def _lookup(self, name: str) -> tuple[Any, set[Any]]:
        return self.context[name], set()

    def _combine_columns(self, cols: Any, spec: Any, drop_rows: Any) -> Any:
        return [values for _, values in cols]


def _main_effect(name: str, values: Any) -> dict[str, Array]:
    """The columns of a number, or of a factor in the default coding, without formulaic's cost."""
    if isinstance(values, np.ndarray):
        return {name: values}
    codes, levels = values.array.codes, enumerate(values.array.categories)
    return {f"{name}[T.{level}]": codes == code for code, level in levels if code}


def code_terms(
    terms: Sequence[Product], factors: Mapping[str, Any], size: int
) -> tuple[list[Array], list[list[str]]]:
    """The columns of `terms` beside an intercept, and each term's column names."""
    if all(len(t) == 1 and type(factors.get(t[0].text)) in (np.ndarray, pd.Series) for t in terms):
        coded = [_main_effect(term[0].text, factors[term[0].text]) for term in terms]
        return [column for term_columns in coded for column in term_columns.values()], [
            list(term_columns) for term_columns in coded
        ]

    def operand(factor: Factor) -> FormulaicFactor:
        method = "literal" if factor.method == "literal" else "lookup"
        return FormulaicFactor(factor.text, eval_method=method)

    intercept = (Factor("1", "literal"),)
    formula = SimpleFormula(
        [FormulaicTerm(map(operand, term)) for term in (intercept, *terms)], _ordering="none"
    )
    spec = ModelSpec(formula=formula, output="numpy", na_action="ignore")
    try:
        matrix: Any = _Coder(pd.DataFrame(index=range(size)), factors).get_model_matrix(spec)
    except (ValueError, TypeError, IndexError) as error:
        raise FormulaError(
            f"The contrasts of {listing(factors)} cannot be built: {error}"
        ) from None
    names = [list(term.columns) for term in matrix.model_spec.structure]
    return list(matrix.__wrapped__)[1:], names[1:]


def code_together(
    lists: Sequence[Sequence[Product]], factors: Mapping[str, Any], size: int
) -> list[tuple[list[Array], list[list[str]]]]:
    """`code_terms` for each of several lists, as if all their terms stood in one formula.

    An interaction then leaves out what the main effects span, whichever list they are in.
    """
    distinct: dict[frozenset[Factor], Product] = {}
    for term in itertools.chain(*lists):
        distinct.setdefault(frozenset(term), term)
    ordered = sorted(distinct, key=lambda term: sum(f.method != "literal" for f in term))
    if all(len(term) == 1 for term in ordered):
        return [code_terms(terms, factors, size) for terms in lists]
    columns, names = code_terms([distinct[term] for term in ordered], factors, size)
    remaining = iter(columns)
    by_term = {
        term: {name: next(remaining) for name in term_names}
        for term, term_names in zip(ordered, names, strict=True)
    }
    coded = [[by_term[frozenset(term)] for term in terms] for terms in lists]
    return [
        ([column for term in terms for column in term.values()], [list(term) for term in terms])
        for terms in coded
    ]
