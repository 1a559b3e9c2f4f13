"""From a formula's pieces to its outcome, coordinates and terms. Nothing is evaluated."""

from __future__ import annotations

import ast
import re
from typing import NamedTuple

from .. import limits
from ..errors import Notes
from . import language
from .expressions import Factor, compile_factor
from .language import Product
from .split import Parts
from .text import Piece


class ParsedFormula(NamedTuple):
    outcome: Factor | None
    by: list[Factor]
    tested: list[Product]
    fixed: list[Product]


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


def parse_formula(parts: Parts, notes: Notes) -> ParsedFormula:
    """Parse the bodies of a split formula. Nothing is evaluated."""
    tested, fixed = language.parse([("+", parts.tested)]), language.parse(parts.fixed)
    if not tested and parts.tested.text != "1":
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
    return ParsedFormula(_outcome(parts.outcome) if parts.outcome else None, by, tested, fixed)


def same_expression(first: str, second: str) -> bool:
    """Whether two names are one expression, up to spaces and the kind of quotes."""
    try:
        return ast.dump(ast.parse(first.strip())) == ast.dump(ast.parse(second.strip()))
    except (SyntaxError, ValueError):
        return False
