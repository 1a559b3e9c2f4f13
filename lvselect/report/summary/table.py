"""One table model, and its text, LaTeX, HTML and CSV. Users' text stays text in each."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

WIDTH = 80
_GAP = 2
_LATEX = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    "'": r"\textquotesingle{}",
    **{mark: "\\" + mark for mark in "&%$#_{}"},
}


class Number(NamedTuple):
    """A cell that shows as `text`, and goes to CSV with all its digits."""

    value: float
    text: str


class Estimate(Number):
    """A number with its interval, which goes on a second line, and perhaps its p-value."""


Cell = str | Number


def _text(cell: Cell) -> str:
    return re.sub(r"\s", " ", cell if isinstance(cell, str) else cell.text)


def _lines(cell: Cell) -> list[str]:
    return re.split(r" (?=[\[p])", cell.text) if isinstance(cell, Estimate) else [_text(cell)]


def latex_text(text: str) -> str:
    escaped = re.sub(r"-(?=-)", "-{}", "".join(_LATEX.get(mark, mark) for mark in _text(text)))
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped  # not \\[ or \\*


def _latex(cell: Cell) -> str:
    if isinstance(cell, str) or not cell.text:
        return latex_text(_text(cell))
    if isinstance(cell, Estimate):
        lines = (_latex(Number(0, line)).replace("{,} ", ",\\ ") for line in _lines(cell))
        return r"\begin{tabular}[t]{@{}r@{}}" + r" \\ ".join(lines) + r"\end{tabular}"
    return (
        "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", cell.text).replace(",", "{,}") + "$"
    )


def csv_text(rows: Sequence[Sequence[Cell]]) -> str:
    """CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def field(cell: Cell) -> str | float:
        if isinstance(cell, Number):
            return "" if math.isnan(cell.value) else cell.value
        risky = cell.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + cell if risky and not re.fullmatch(r"-[\d.]+", cell) else cell

    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([field(cell) for cell in row] for row in rows)
    return out.getvalue()


def wrap(text: str, width: int = WIDTH, **options: str) -> list[str]:
    wrapper = textwrap.TextWrapper(width, break_on_hyphens=False, **options)  # type: ignore[arg-type]
    whole_p_values = re.sub(r"\bp ([<=]) (?=\d)", "p\0\\1\0", _text(text))
    return [line.replace("\0", " ") for line in wrapper.wrap(whole_p_values)] or [""]


@dataclass(frozen=True, repr=False)
class Table:
    """One table of a summary.

    Attributes
    ----------
    title : str
        Its title.
    header : list of str
        The columns' names; empty for the summary's first block.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def _layout(self, room: int) -> tuple[list[int], list[int], list[bool]]:
        """Each column's natural width, its width within `room`, and whether it holds numbers."""
        lines = [self.header, *self.rows] if self.header else self.rows
        natural = [
            max(len(line) for cell in column for line in _lines(cell))
            for column in zip(*lines, strict=True)
        ]
        numeric = [
            all(isinstance(row[i], Number) for row in self.rows) for i in range(len(natural))
        ]
        widths = [min(max(width, 1), room) for width in natural]
        while sum(widths) + _GAP * (len(widths) - 1) > room:
            widths[max(range(len(widths)), key=lambda i: widths[i] - 8 * numeric[i])] -= 1
        return natural, widths, numeric

    def as_text(self) -> str:
        """The table as text of at most 80 columns. Long cells continue on the next line."""
        return self._as_text_under([""] * len(self.rows))

    def _as_text_under(self, headings: Sequence[str]) -> str:
        """The table as text, with a heading above each row, unless it is empty."""
        _, widths, numeric = self._layout(WIDTH)
        slack = WIDTH - sum(widths) - _GAP * (len(widths) - 1)
        gap = " " * (_GAP + min(slack // max(len(widths) - 1, 1), 4))

        def lines(row: Sequence[Cell]) -> list[str]:
            cells = [
                [part for line in _lines(cell) for part in wrap(line, width)]
                for cell, width in zip(row, widths, strict=True)
            ]
            height = max(map(len, cells))
            padded = [
                [part.rjust(width) if right else part.ljust(width) for part in cell + [""] * height]
                for cell, width, right in zip(cells, widths, numeric, strict=True)
            ]
            return [gap.join(cell[i] for cell in padded).rstrip() for i in range(height)]

        head = [*lines(self.header), "-" * WIDTH] if self.header else []
        body = []
        for heading, row in zip(headings, self.rows, strict=True):
            body += [*(wrap(heading) if heading else []), *lines(row)]
        return "\n".join([*wrap(self.title), "=" * WIDTH, *head, *body])

    def as_latex(self) -> str:
        """The table as a ``tabular``, without its title. It needs the booktabs package."""
        natural, widths, numeric = self._layout(WIDTH - 4)
        columns = "".join(
            "r" if right else "l" if full <= width else f"p{{{width / WIDTH:.2f}\\linewidth}}"
            for full, width, right in zip(natural, widths, numeric, strict=True)
        )

        def line(row: Sequence[Cell]) -> str:
            cells = [
                f"\\raggedright {_latex(cell)}" if full > width and not right else _latex(cell)
                for cell, full, width, right in zip(row, natural, widths, numeric, strict=True)
            ]
            return " & ".join(cells) + (
                r" \tabularnewline" if "raggedright" in cells[-1] else r" \\"
            )

        head = [line(self.header), r"\midrule"] if self.header else []
        body = [r"\toprule", *head, *map(line, self.rows), r"\bottomrule"]
        return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}"])

    def as_html(self) -> str:
        """The table as an HTML ``table``."""
        sides = ["right" if right else "left" for right in self._layout(WIDTH)[2]]

        def line(row: Sequence[Cell], tag: str) -> str:
            cells = (
                f'<{tag} style="text-align: {side}">{html.escape(_text(cell))}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head = [f"<thead>{line(self.header, 'th')}</thead>"] if self.header else []
        body = ["<tbody>", *(line(row, "td") for row in self.rows), "</tbody>"]
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return "\n".join(["<table>", caption, *head, *body, "</table>"])

    def as_csv(self) -> str:
        """The table as CSV, without its title, and with all digits of its numbers."""
        return csv_text([self.header, *self.rows] if self.header else self.rows)

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__
    _repr_html_ = as_html
