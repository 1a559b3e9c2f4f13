"""Split a formula at its top level. Nothing is evaluated here.

formulaic would read ``local(...)`` as Python, where ``a:b`` is a syntax error, so it is handed
only the bodies that this module finds.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from .. import limits
from ..errors import FormulaError, suggest
from .text import QUOTED, FormulaLimitError, Piece

EXAMPLE = "y ~ local(x1 + x2, by=z, knots=[5, 10]) + fixed(a)"
_OPTIONS = {
    "local": (
        "by",
        "knots",
        "breaks",
        "degree",
        "cut",
        "spacing",
        "cells",
        "relative_to",
        "period",
    ),
    "fixed": (),
    "baseline": ("knots", "degree"),
}
_SMOOTHS = ("s", "te", "ti")
_SPECIAL = re.compile(r"(?<![\w.])(local|fixed|baseline)\s*\(")


@dataclass(frozen=True)
class Parts:
    """The pieces of a formula. Fixed terms come with the sign before them."""

    outcome: Piece | None
    tested: Piece
    by: list[Piece]
    fixed: list[tuple[str, Piece]]
    local_options: dict[str, Piece]
    baseline_options: dict[str, Piece]


def split_formula(formula: str, *, outcome: bool = True) -> Parts:
    """Split `formula`; with ``outcome=False`` it must have no left side."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string such as {EXAMPLE!r}.")
    whole = Piece(formula, 0, len(formula))
    if len(formula) > limits.FORMULA_LENGTH:
        message = f"The formula is too long: the limit is {limits.FORMULA_LENGTH:,} characters."
        raise whole.error(message, FormulaLimitError)
    left, right = _sides(whole, outcome)
    calls: dict[str, tuple[Piece, list[Piece], dict[str, Piece]]] = {}
    fixed = []
    for sign, piece in _summands(right):
        name, inside = piece.call() or ("", piece)
        if name not in _OPTIONS:
            _check_bare(piece)
            fixed.append((sign, piece))
            continue
        if sign == "-":
            raise piece.error(f"{name}() cannot be subtracted. Join it with '+'.")
        if name in calls:
            raise piece.error(f"A formula has only one {name}(). Write it as in: {EXAMPLE}")
        bodies, options = _arguments(name, piece, inside)
        if name == "fixed":
            fixed.append((sign, bodies[0]))
        else:
            calls[name] = piece, bodies, options
    if "local" not in calls:
        raise right.error(f"The formula has no local(), so nothing is tested. Write: {EXAMPLE}")
    piece, bodies, options = calls["local"]
    if "by" not in options:
        raise piece.error("local() needs by= to name the coordinate, as in local(x, by=age).")
    by = _coordinates(options.pop("by"))
    baseline = calls["baseline"][2] if "baseline" in calls else {}
    return Parts(left, bodies[0], by, fixed, options, baseline)


def _sides(whole: Piece, outcome: bool) -> tuple[Piece | None, Piece]:
    sides = [piece for _, piece in whole.split("~")]
    if len(sides) > 2:
        raise sides[2].error(f"A formula has only one '~', as in: {EXAMPLE}")
    left = sides[0] if len(sides) == 2 and sides[0].text else None
    if outcome and left is None:
        raise sides[0].error(f"The formula needs an outcome and a '~', as in: {EXAMPLE}")
    if left is not None and not outcome:
        raise left.error("Leave the outcome out of this formula, as in: ~ local(x, by=z)")
    return left, sides[-1]


def _summands(right: Piece) -> list[tuple[str, Piece]]:
    pieces = right.split(r"[+-]")
    if len(pieces) > 1 and not pieces[0][1].text:
        pieces = pieces[1:]
    for _, piece in pieces:
        if not piece.text:
            raise piece.error(f"A term is missing here. A whole formula looks like: {EXAMPLE}")
    return [(sign or "+", piece) for sign, piece in pieces]


def _check_bare(piece: Piece) -> None:
    """Refuse the special calls inside a term, and calls that look like a misspelt local()."""
    unquoted = QUOTED.sub(lambda match: "_" * len(match[0]), piece.text)
    if match := _SPECIAL.search(unquoted):
        message = f"{match[1]}() must stand alone, joined to the rest by '+', as in: {EXAMPLE}"
        raise piece.part(*match.span(1)).error(message)
    name, inside = piece.call() or ("", piece)
    if not name and len(sides := inside.split(r"\|+")) == 2:
        raise piece.error(
            "Random effects are not written in the formula. Remove this term, and pass "
            f"groups={sides[1][1].text!r}, which allows for any dependence within a group."
        )
    if name in _SMOOTHS and (smooth := re.search(r",\s*by\s*=\s*([^,]+)", inside.text)):
        along = inside.split(",")[0][1].text
        raise piece.error(
            f"This is mgcv's {name}(). Write local({smooth[1].strip()}, by={along}): the term "
            "comes first, by= names the coordinate, and the baseline is added for you."
        )
    if name and (offer := suggest(name, _OPTIONS)).startswith("Did"):
        if re.search(r",\s*by\s*=", inside.outline()):
            raise piece.part(0, len(name)).error(f"There is no {name}(). {offer}")


def _arguments(name: str, call: Piece, inside: Piece) -> tuple[list[Piece], dict[str, Piece]]:
    bodies, options = [], {}
    pieces = [piece for _, piece in inside.split(",")]
    for piece in pieces if pieces[-1].text else pieces[:-1]:
        match = re.match(r"(\w+)\s*=(?!=)", piece.outline())
        if match is None:
            _check_bare(piece)
            bodies.append(piece)
            continue
        key, value = match[1], piece.part(match.end())
        if key not in _OPTIONS[name]:
            offer = suggest(key, _OPTIONS[name]) if _OPTIONS[name] else "It takes only terms."
            raise piece.part(0, len(key)).error(f"{name}() has no option {key!r}. {offer}")
        if key in options or not value.text:
            raise piece.error(f"Give {key}= once, with a value, as in: {EXAMPLE}")
        options[key] = value
    if name == "baseline":
        if bodies:
            raise bodies[0].error("baseline() takes only options: baseline(knots=20, degree=3).")
    elif not bodies or not bodies[0].text:
        raise call.error(f"{name}() needs at least one term, as in: {EXAMPLE}")
    elif len(bodies) > 1:
        raise bodies[1].error(f"Join terms with '+' and name each option, as in: {EXAMPLE}")
    return bodies, options


def _coordinates(by: Piece) -> list[Piece]:
    if not re.fullmatch(r"\[_*\]|\(_*\)", by.outline()):
        return [by]
    pieces = [piece for _, piece in by.part(1, len(by.text) - 1).split(",") if piece.text]
    if not pieces:
        raise by.error("by= names no coordinate. Write by=age or by=[lon, lat].")
    return pieces


def expansion(body: Piece) -> float:
    """An upper bound on the products that the operators in `body` multiply out."""
    for pattern in (r"[+-]", r"(?<!\*)\*(?!\*)|/|%in%", ":", r"\*\*|\^"):
        pieces = body.split(pattern)
        if len(pieces) == 1:
            continue
        total = expansion(pieces[0][1])
        for operator, piece in pieces[1:]:
            if operator in ("**", "^"):
                digits = re.sub(r"[^0-9]", "", piece.text)[:12]
                power = int(digits or 1)
                total = math.exp(min(power * math.log(total), 40)) * max(1, power / 10)
            elif operator == ":":
                total *= expansion(piece)
            elif operator == "*":
                total = (total + 1) * (expansion(piece) + 1) - 1
            else:
                total += expansion(piece)
            total = min(total, 1e18)
        return total
    name, inside = body.call() or ("plain", body)
    return 1.0 if name else expansion(inside)
