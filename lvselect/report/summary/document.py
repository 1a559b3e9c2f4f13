"""The summary: findings, tables and notes, in each format."""

from __future__ import annotations

import html
from dataclasses import dataclass

from ...design.refit import Refit
from .. import prediction
from ..fit_record import Fit
from ..stretches import find_stretches
from . import sections
from .table import WIDTH, Table, csv_text, latex_text, wrap

_TITLE = "Local variable selection"


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit in words and tables. It prints as text and displays in Jupyter.

    Attributes
    ----------
    findings : list of str
        For each term: where it has an effect, how large, and how sure.
    tables : list of Table
        The model, the terms, the stretches with an effect, the rest of the range, the
        resolutions and the fixed terms. A table with no rows is left out.
    notes : list of str
        The expected false discovery proportion, the warnings, and what was left out.
    """

    findings: list[str]
    tables: list[Table]
    notes: list[str]

    def as_text(self) -> str:
        """The summary as text of at most 80 columns."""

        def items(lines: list[str]) -> str:
            marks = {"initial_indent": "* ", "subsequent_indent": "  "}
            return "\n".join(part for line in lines for part in wrap(line, WIDTH, **marks))

        rule = "=" * WIDTH
        top, notes = (
            f"{_TITLE}\n{rule}\n{items(self.findings)}",
            f"Notes\n{rule}\n{items(self.notes)}",
        )
        return "\n\n".join([top, *(table.as_text() for table in self.tables), notes])

    def as_latex(self) -> str:
        """The summary as LaTeX for the body of a document. It needs the booktabs package."""

        def items(title: str, lines: list[str]) -> str:
            body = "\n".join(rf"\item {latex_text(line)}" for line in lines)
            return f"\\noindent\\textbf{{{title}}}\n\\begin{{itemize}}\n{body}\n\\end{{itemize}}"

        tables = [
            f"\\noindent\\textbf{{{latex_text(table.title)}}}\\par\\nopagebreak\\smallskip\n"
            f"\\noindent{{\\small\n{table.as_latex()}}}\\par\\bigskip"
            for table in self.tables
        ]
        return (
            "\n\n".join([items(_TITLE, self.findings), *tables, items("Notes", self.notes)]) + "\n"
        )

    def as_html(self) -> str:
        """The summary as HTML."""

        def items(title: str, lines: list[str]) -> str:
            body = "\n".join(f"<li>{html.escape(line)}</li>" for line in lines)
            return f"<h4>{title}</h4>\n<ul>\n{body}\n</ul>"

        parts = [items(_TITLE, self.findings), *(table.as_html() for table in self.tables)]
        # The classes stop Jupyter's MathJax from reading $x$ as mathematics.
        opening = '<div class="lvselect tex2jax_ignore mathjax_ignore">'
        return "\n".join([opening, *parts, items("Notes", self.notes), "</div>"])

    def as_csv(self) -> str:
        """The summary as CSV: each part under its title, with an empty line between them."""
        parts = [csv_text([[line] for line in [_TITLE, *self.findings]])]
        parts += [csv_text([[table.title]]) + table.as_csv() for table in self.tables]
        return "\n".join([*parts, csv_text([[line] for line in ["Notes", *self.notes]])])

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__
    _repr_html_ = as_html


def summarise(fit: Fit, refitted: Refit, threshold: float, alpha: float) -> Summary:
    stretches = find_stretches(fit, threshold, alpha)
    fixed = prediction.fixed_terms(fit, refitted, alpha)
    tables = [
        sections.header(fit),
        sections.terms(fit),
        *sections.stretch_tables(fit, stretches, threshold, alpha),
        *sections.partitions(fit),
        *sections.elsewhere(fit, threshold),
        sections.resolutions(fit),
        *sections.fixed_terms(fixed, alpha),
    ]
    findings = sections.findings(fit, stretches, threshold, alpha)
    return Summary(findings, tables, sections.notes(fit, fixed, threshold))
