"""Pieces of a formula that know their place in it, and see past quotes and brackets."""

from __future__ import annotations

import re
from dataclasses import dataclass

from .. import limits
from ..errors import FormulaError, LimitError

QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class FormulaLimitError(FormulaError, LimitError):
    """A formula that is past one of the limits."""


@dataclass(frozen=True)
class Piece:
    """The characters ``formula[start:stop]``."""

    formula: str
    start: int
    stop: int

    @property
    def text(self) -> str:
        return self.formula[self.start : self.stop]

    def part(self, start: int, stop: int | None = None) -> Piece:
        """A piece of this piece, without the white space around it."""
        text = self.text[start:stop]
        first = self.start + start + len(text) - len(text.lstrip())
        return Piece(self.formula, first, first + len(text.strip()))

    def error(self, message: str, kind: type[FormulaError] = FormulaError) -> FormulaError:
        """An error that shows the formula, with this piece underlined."""
        first = max(0, self.start - 40)
        line = "".join(c if c.isprintable() else " " for c in self.formula[first : first + 100])
        marks = " " * (self.start - first) + "^" * max(1, min(self.stop - self.start, 60))
        return kind(f"{message}\n    {line}\n    {marks}")

    def check(self, count: float, limit: int, what: str, remedy: str) -> None:
        """Refuse a count above its limit, pointing at this piece."""
        try:
            limits.check(count, limit, what, remedy)
        except LimitError as error:
            raise self.error(str(error), FormulaLimitError) from None

    def outline(self) -> str:
        """The text, with everything in quotes or inside brackets replaced by underscores."""
        text = QUOTED.sub(lambda match: "_" * len(match[0]), self.text)
        opened: list[int] = []
        out, done = [], 0
        for match in re.finditer(r"""[][(){}'"`]""", text):
            mark, at = match[0], match.start()
            if mark in "'\"`":
                raise self.part(at, at + 1).error(f"This {mark} is never closed. Add a second.")
            if mark in _CLOSERS:
                opened.append(at)
                if len(opened) > limits.NESTING:
                    message = f"Brackets are nested too deeply: the limit is {limits.NESTING}."
                    raise self.part(at, at + 1).error(message, FormulaLimitError)
            elif not opened or _CLOSERS[text[opened[-1]]] != mark:
                raise self.part(at, at + 1).error(f"This {mark!r} closes no matching bracket.")
            else:
                begin = opened.pop() + 1
                if not opened:
                    out += [text[done:begin], "_" * (at - begin)]
                    done = at
        if opened:
            at = opened[-1]
            message = f"This bracket {text[at]!r} is never closed. Add {_CLOSERS[text[at]]!r}."
            raise self.part(at, at + 1).error(message)
        return "".join(out) + text[done:]

    def split(self, pattern: str) -> list[tuple[str, Piece]]:
        """Split at `pattern` outside quotes and brackets: (separator before, piece) pairs."""
        pieces, start, before = [], 0, ""
        for match in re.finditer(pattern, self.outline()):
            pieces.append((before, self.part(start, match.start())))
            start, before = match.end(), match[0]
        return [*pieces, (before, self.part(start))]

    def call(self) -> tuple[str, Piece] | None:
        """The name and the inside, if the whole piece is ``name(...)`` or ``(...)``."""
        match = re.fullmatch(r"(\w*)\s*\((_*)\)", self.outline())
        return (match[1], self.part(*match.span(2))) if match else None

    def one_line(self) -> str:
        """The text, with the line breaks outside quotes turned into spaces."""
        return re.sub(rf"({QUOTED.pattern})|\s", lambda m: m[1] or " ", self.text, flags=re.DOTALL)
