"""Which logarithm an outcome's expression is. Nothing is evaluated.

An expression that is c times a natural logarithm, plus anything constant, turns a difference d into
the ratio exp(d / c). That c is its *scale*: 1 / log(10) for log10(y), and 100 for 100 * log(y).
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Mapping
from typing import Any

from .expressions import without_backticks

_SCALES = {
    "log": 1.0,
    "log1p": 1.0,
    "logit": 1.0,
    "log2": 1 / math.log(2),
    "log10": 1 / math.log(10),
}
#: These keep differences as they are.
_SHIFTS = ("I", "center")


class _Reader:
    def __init__(self, context: Mapping[str, Any]) -> None:
        self._context = context

    def name(self, node: ast.AST) -> str:
        """A function's own name, under whichever one the caller knows it."""
        if isinstance(node, ast.Name):
            return getattr(self._context.get(node.id), "__name__", node.id)
        return node.attr if isinstance(node, ast.Attribute) else ""

    def holds_logarithm(self, node: ast.AST) -> bool:
        calls = [part.func for part in ast.walk(node) if isinstance(part, ast.Call)]
        passed = [part for part in ast.walk(node) if isinstance(part, ast.Attribute)]
        names = map(self.name, calls + passed)
        return any(re.fullmatch(r"log(\d*|1p|n|it)", name) for name in names)

    def constant(self, node: ast.AST) -> float | None:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name(id=name) if isinstance(self._context.get(name), int | float):
                return float(self._context[name])
            case ast.Call(func=function, args=[inner]) if self.name(function) in _SCALES:
                if (value := self.constant(inner)) and "log1p" != self.name(function) != "logit":
                    return _SCALES[self.name(function)] * math.log(value)
        return None

    def scale(self, node: ast.AST) -> float:
        """0 for what cannot differ between rows, and NaN for what is no logarithm."""
        if self.constant(node) is not None:
            return 0.0
        match node:
            case ast.Call(func=function, args=[_], keywords=[]) if self.name(function) in _SCALES:
                return _SCALES[self.name(function)]
            case ast.Call(func=function, args=[inner]) if self.name(function) in _SHIFTS:
                return self.scale(inner)
            case ast.Call(func=function) if self.name(function) in ("mean", "median"):
                return 0.0
            case ast.UnaryOp(op=ast.USub(), operand=inner):
                return -self.scale(inner)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as operator, right=right):
                first, second = self.scale(left), self.scale(right)
                if first == 0:
                    return second if isinstance(operator, ast.Add) else -second
                return first if second == 0 or math.isclose(first, second) else math.nan
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                if factor := self.constant(left):
                    return factor * self.scale(right)
                return self.scale(left) * (self.constant(right) or math.nan)
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return self.scale(left) / (self.constant(right) or math.nan)
        return math.nan


def logarithm_scale(text: str, context: Mapping[str, Any]) -> float | None:
    """The scale of the expression `text`. It is None if that holds no logarithm, and NaN if it
    holds one but is not a positive multiple of one."""
    try:
        tree = ast.parse(without_backticks(text, {}), mode="eval").body
    except (SyntaxError, ValueError):  # a column's name
        return None
    reader = _Reader(context)
    if not reader.holds_logarithm(tree):
        return None
    return scale if (scale := reader.scale(tree)) > 0 else math.nan
