"""The Python expressions in a formula: which names they read, and from where."""

from __future__ import annotations

import ast
import contextlib
import re
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

from .text import QUOTED


class Factor(NamedTuple):
    """One operand of the formula language, and how it is evaluated."""

    text: str
    method: str  # "lookup", "python" or "literal"


class Compiled(NamedTuple):
    """An expression whose columns are renamed, so that no column can hide a function."""

    code: str
    columns: dict[str, str]  # name in `code` -> column
    others: list[str]  # the functions, modules and constants that it names


class _Renamer(ast.NodeTransformer):
    def __init__(
        self, known: Container[str], quoted: dict[str, str], context: Mapping[str, Any]
    ) -> None:
        self.known, self.quoted, self.context = known, quoted, context
        self.columns: dict[str, str] = {}
        self.others: list[str] = []

    def column(self, name: str) -> ast.Name:
        # The alias depends on the name alone, since formulaic keys its state by the code.
        alias = "_column_" + name.encode(errors="replace").hex()
        self.columns[alias] = name
        return ast.Name(alias, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self.quoted.get(node.id, node.id)
        if isinstance(node.ctx, ast.Load) and (node.id in self.quoted or name in self.known):
            return self.column(name)
        self.others.append(name)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        return self.column(dotted) if dotted in self.known else self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        text = ast.unparse(node)
        return self.column(text) if text in self.known else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if not isinstance(function, ast.Name):
            return self.generic_visit(node)
        if function.id == "Q" and len(node.args) == 1:
            given = node.args[0]
            if isinstance(given, ast.Constant):
                return self.column(str(given.value))
            if isinstance(given, ast.Name) and given.id in self.context:
                self.others.append(given.id)
                return self.column(str(self.context[given.id]))
        self.others.append(function.id)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def members(factor: Factor, context: Mapping[str, Any]) -> dict[str, Any]:
    """What `factor` reads from inside the caller's objects, as in ``res.resid`` or ``d["y"]``."""

    def fetch(node: ast.AST) -> Any:
        match node:
            case ast.Name(id=name):
                return context[name]
            case ast.Attribute(value=owner, attr=name):
                return getattr(fetch(owner), name)
            case ast.Subscript(value=owner, slice=ast.Constant(value=key)):
                return fetch(owner)[key]
        raise LookupError

    by_text = {}
    if factor.method == "python":
        for node in ast.walk(ast.parse(without_backticks(factor.text, {}), mode="eval")):
            if isinstance(node, ast.Attribute | ast.Subscript):
                with contextlib.suppress(Exception):  # a real fault shows when it is evaluated
                    by_text[ast.unparse(node)] = fetch(node)
    return by_text


def without_backticks(text: str, quoted: dict[str, str]) -> str:
    """`text` with an alias for each name in backticks; `quoted` gains the aliases."""

    def unquote(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        alias = f"_quoted_{len(quoted)}"
        quoted[alias] = match[0][1:-1]
        return f" {alias} "

    return QUOTED.sub(unquote, text).strip()


def compile_factor(factor: Factor, known: Container[str], context: Mapping[str, Any]) -> Compiled:
    """Find the columns that `factor` reads, among the `known` ones. Nothing is evaluated."""
    quoted: dict[str, str] = {}
    renamer = _Renamer(known, quoted, context)
    if factor.method == "lookup":
        return Compiled(renamer.column(factor.text).id, renamer.columns, [])
    tree = ast.parse(without_backticks(factor.text, quoted), mode="eval")
    bound = {n.arg for n in ast.walk(tree) if isinstance(n, ast.arg)}
    bound |= {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}
    code = ast.unparse(renamer.visit(tree))
    return Compiled(code, renamer.columns, [n for n in renamer.others if n not in bound])
