"""The summary: findings, tables and notes, in each format."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...errors import NoSuchKey, suggest
from ...estimates.bands import Bands
from ...fit import Fit
from ..claims.absence import Judge
from ..claims.findings import Answer
from ..names import Names
from . import brief, sections, statements
from .notes import brief_notes, notes
from .table import WIDTH, Table, csv_text, latex_text, wrap

_TITLE = "Local variable selection"
#: The tables that a short summary prints, and those for a file that has no averages.
_SHORT = ("tests", "averages", "findings", "partitions", "fixed")
_SHORT_WITHOUT_AVERAGES = ("terms", "stretches", "ratios", "partitions", "fixed")


class Tables(list[Table]):
    """A summary's tables, by position or by name."""

    def __init__(self, named: Mapping[str, Table]) -> None:
        super().__init__(named.values())
        self._names = list(named)

    def keys(self) -> list[str]:
        """The names, in order."""
        return list(self._names)

    def __contains__(self, key: object) -> bool:
        return key in self._names or super().__contains__(key)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        for name, table in zip(self._names, self, strict=True):
            if key.casefold() in (name, table.title.casefold()):
                return table
        raise NoSuchKey(f"This summary has no table {key!r}. {suggest(key, self._names)}")


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit in words and tables. It prints as text and displays in Jupyter.

    Attributes
    ----------
    findings : list of str
        What each term does: its average, whether that varies, and where there is an effect. In a
        full summary, a sentence for each finding instead, which says what supports it.
    tables : list of Table
        By position, or by name as in ``tables["stretches"]``. The names are "model", "terms",
        "stretches", "ratios", "partitions", "outside", "resolutions", "fixed", "tests", "averages"
        and "findings". A table with no rows is left out, and ``tables.keys()`` lists the others.
        A short summary holds them all, and prints a few.
    notes : list of str
        The warnings, and what was left out. A full summary also says how to read its numbers.
    """

    findings: list[str]
    tables: Tables
    notes: list[str]
    _opening: list[str]  # the `findings`, with the other sentences that are printed beside them
    _printed: list[Table]

    def _parts(
        self, items: Callable[[str, list[str]], str], table: Callable[[Table], str]
    ) -> list[str]:
        """The sentences, the tables and the notes, in one format."""
        notes = [items("Notes", self.notes)] if self.notes else []
        return [items(_TITLE, self._opening), *map(table, self._printed), *notes]

    def as_text(self) -> str:
        """The summary as text of at most 80 columns."""

        def items(title: str, lines: list[str]) -> str:
            marks = {"initial_indent": "* ", "subsequent_indent": "  "}
            body = (part for line in lines for part in wrap(line, WIDTH, **marks))
            return "\n".join([title, "=" * WIDTH, *body])

        return "\n\n".join(self._parts(items, Table.as_text))

    def as_latex(self) -> str:
        """The summary as LaTeX for the body of a document. It needs the booktabs package."""

        def items(title: str, lines: list[str]) -> str:
            body = "\n".join(rf"\item {latex_text(line)}" for line in lines)
            return f"\\noindent\\textbf{{{title}}}\n\\begin{{itemize}}\n{body}\n\\end{{itemize}}"

        def titled(table: Table) -> str:
            return (
                f"\\noindent\\textbf{{{latex_text(table.title)}}}\\par\\nopagebreak\\smallskip\n"
                f"\\noindent{{\\small\n{table.as_latex()}}}\\par\\bigskip"
            )

        return "\n\n".join(self._parts(items, titled)) + "\n"

    def as_html(self) -> str:
        """The summary as HTML."""

        def items(title: str, lines: list[str]) -> str:
            body = "\n".join(f"<li>{html.escape(line)}</li>" for line in lines)
            return f"<h4>{title}</h4>\n<ul>\n{body}\n</ul>"

        # The classes stop Jupyter's MathJax from reading $x$ as mathematics.
        opening = '<div class="lvselect tex2jax_ignore mathjax_ignore">'
        return "\n".join([opening, *self._parts(items, Table.as_html), "</div>"])

    def as_csv(self) -> str:
        """The summary as CSV: each part under its title, with an empty line between them."""

        def items(title: str, lines: list[str]) -> str:
            return csv_text([[line] for line in [title, *lines]])

        return "\n".join(self._parts(items, lambda table: items(table.title, []) + table.as_csv()))

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__
    _repr_html_ = as_html


def summarise(
    fit: Fit,
    fixed: pd.DataFrame,
    bands: Bands | None,
    answer: Answer,
    labels: Mapping[str, str] | None,
    full: bool,
) -> Summary:
    judge, alpha = Judge(fit, bands, answer.test, answer.averages), answer.alpha
    verdicts = statements.verdicts(fit, judge)
    stretches = sections.stretch_tables(fit, answer.discoveries, alpha)
    parts = {
        "model": [sections.header(fit)],
        "terms": [sections.terms(fit, verdicts, answer.test)],
        "stretches": stretches[:1],
        "ratios": stretches[1:],
        "partitions": sections.partitions(fit),
        "outside": sections.elsewhere(fit, answer, judge),
        "resolutions": [sections.resolutions(fit)] if fit.free is None else [],
        "fixed": sections.fixed_terms(fixed, alpha),
    }
    names, headlines = Names(fit, labels), []
    if answer.averages is not None:
        parts["tests"] = [brief.term_tests(fit, names, answer)]
        parts["averages"] = [brief.average_effects(fit, names, answer)]
        parts["findings"] = brief.findings(fit, names, answer, full)
        headlines = statements.headlines(fit, names, answer, verdicts)
    tables = Tables({name: table for name, made in parts.items() for table in made})
    before = statements.before_the_reference(fit, names, answer.test)
    if full:
        findings = statements.opening(fit, names, answer, verdicts) + before
        all_notes = notes(fit, bands, answer, fixed)
        return Summary(findings, tables, all_notes, headlines + findings, list(tables))
    findings = (headlines or statements.opening(fit, names, answer, verdicts)) + before
    short = _SHORT if headlines else _SHORT_WITHOUT_AVERAGES
    parts["fixed"] = list(map(brief.first_fixed, parts["fixed"]))
    printed = [table for name in short for table in parts[name]]
    opening = [*findings, f"Model: {brief.model(fit)}"]
    return Summary(findings, tables, brief_notes(fit, answer, fixed), opening, printed)
