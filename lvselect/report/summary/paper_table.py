"""The table of a paper: each column's mean effect in each range of the coordinate."""

from __future__ import annotations

import html
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...datatypes import Array
from ...estimates.by_band.record import BandEffects, Breaks
from ...fit import Fit
from ...grid import Grid, refine
from ..breaks import band_names
from ..claims.clusters import NO_SIZE
from ..claims.findings import Answer
from ..claims.stretches import mean_effect
from ..estimands import choose_terms
from ..names import Names
from ..ratios import check_exponentiate, exponential
from .numbers import p_equals, percent
from .sentences import CLUSTER_CAUTION, Sentences
from .table import WIDTH, Cell, Estimate, Number, Table, csv_text, latex_text, wrap

#: As text, a table with more bands continues below.
_BANDS_ACROSS = 5
_NARROWEST_LABEL = 24


@dataclass(frozen=True, repr=False)
class PaperTable(Table):
    """A `Table` with its findings beneath it. Its CSV has only the numbers, with each estimate and
    each limit in a column of its own."""

    values: Sequence[Sequence[float]] = ()
    footer: Sequence[str] = ()
    p_values: Sequence[Sequence[float]] = ()

    def _body(self) -> str:
        """Where the numbers leave the labels too little room, each label gets a line of its own."""
        parts, count = list[str](), len(self.header) - 1
        for bands in np.array_split(np.arange(1, count + 1), -(-count // _BANDS_ACROSS)):
            header, *rows = ([row[k] for k in (0, *bands)] for row in (self.header, *self.rows))
            table = Table("(continued)" if parts else self.title, list(map(str, header)), rows)
            natural, widths, _ = table._layout(WIDTH)
            if widths[0] >= min(natural[0], _NARROWEST_LABEL):
                parts.append(table.as_text())
            else:
                bare = Table(table.title, ["", *table.header[1:]], [["", *row[1:]] for row in rows])
                parts.append(bare._as_text_under([str(row[0]) for row in rows]))
        return "\n\n".join(parts)

    def as_text(self) -> str:
        """The table as text of at most 80 columns."""
        lines = [
            line for sentence in self.footer for line in wrap(sentence, subsequent_indent="  ")
        ]
        return "\n".join([self._body(), "-" * WIDTH, *lines])

    def as_latex(self) -> str:
        """The table as a ``tabular``, without its title. It needs the booktabs package."""
        cell = rf"\multicolumn{{{len(self.header)}}}{{p{{0.9\linewidth}}}}"
        footer = (rf"{cell}{{\footnotesize {latex_text(line)}}} \\" for line in self.footer)
        body, end = super().as_latex().rsplit("\n", 1)
        return "\n".join([body, *footer, end])

    def as_html(self) -> str:
        """The table as an HTML ``table``."""
        cell = f'<td colspan="{len(self.header)}" style="text-align: left">'
        footer = (f"<tr>{cell}{html.escape(line)}</td></tr>" for line in self.footer)
        body, end = super().as_html().rsplit("\n", 1)
        return "\n".join([body, "<tfoot>", *footer, "</tfoot>", end])

    def as_csv(self) -> str:
        """The table as CSV, without its title, and with all digits of its numbers."""
        names = ["estimate", "lower", "upper"]
        values = np.reshape(self.values, (len(self.rows), -1, 3))
        if self.p_values:
            names, values = [*names, "p_value"], np.dstack([values, self.p_values])
        parts = itertools.product(self.header[1:], names)
        rows: list[list[Cell]] = [
            [row[0], *(Number(value, "") for value in numbers.ravel().tolist())]
            for row, numbers in zip(self.rows, values, strict=True)
        ]
        return csv_text([[self.header[0], *map(" ".join, parts)], *rows])

    __repr__ = Table.__str__
    _repr_html_ = as_html


def _cells(values: Array, tails: Array, alpha: float, digits: int | None) -> list[Cell]:
    """One row's (bands, 3) numbers and its p-values, which may be missing. By default, the decimals
    show two digits of the least standard error."""
    errors = (values[:, 2] - values[:, 1])[values[:, 2] > values[:, 1]] / (
        -2 * special.ndtri(alpha / 2)
    )
    decimals = max(0, int(np.ceil(1 - np.log10(errors.min())))) if len(errors) else 2
    form = f".{digits}f" if digits is not None else f".{decimals}f" if decimals < 6 else ".2e"
    decimals = decimals if digits is None else digits

    def text(value: float) -> str:
        return format(round(value, decimals) + 0.0, form)

    cells: list[Cell] = []
    for (size, low, high), tail in zip(values, tails, strict=True):
        shown = f"{text(size)} [{text(low)}, {text(high)}]" + (
            "" if np.isnan(tail) else f" {p_equals(tail)}"
        )
        cells.append(Number(np.nan, "") if np.isnan(size) else Estimate(size, shown))
    return cells


def _mean(
    fit: Fit, answer: Answer, effect: int, grid: Grid, inside: Array, plain: bool
) -> tuple[float, ...]:
    """One effect's mean over some pieces of `grid`, and its interval: the `plain` one, or else that
    of the `fit`, which may be unshrunk. Where only one of them is estimable, it is that one."""
    estimands, pieces = answer.discoveries.estimands, answer.discoveries.pieces
    piece = pieces.grid.locate(grid.centres[:, inside])
    known = (pieces.varies & estimands.marginals.estimable[pieces.tile])[piece, effect]
    if answer.findings is not None and (plain or not known.any()):
        if (mean := answer.findings.sizes.mean(effect, inside, grid)).se > 0:
            return mean.interval(answer.alpha)
    if not known.any():
        return NO_SIZE
    return mean_effect(fit, estimands, effect, grid, inside[known], answer.alpha)


def _sizes(
    fit: Fit, answer: Answer, bands: BandEffects | Breaks, effect: int
) -> tuple[Array, Array]:
    """One effect's (bands, 3) sizes, and their p-values. Without a regression, the sizes are means
    of the fit's curves and have no p-values."""
    estimands = answer.discoveries.estimands
    if isinstance(bands, BandEffects):
        term, contrast = estimands.term_of[effect], estimands.contrast(fit, effect)
        means = [band[term].of(contrast) for band in bands.terms]
        return np.array([m.interval(answer.alpha) for m in means]), np.array(
            [m.p_value for m in means]
        )
    edges = np.clip(bands.edges, *fit.layout.tiles.breaks[0][[0, -1]])
    grid = refine([answer.grid, Grid((edges,), answer.grid.tolerance)])
    band = np.searchsorted(edges, grid.centres[0]) - 1
    plain = fit.free is None and (fit.unshrunk is not None or fit.settings.groups > 0)
    pieces = (np.flatnonzero(band == number) for number in range(bands.size))
    sizes = [_mean(fit, answer, effect, grid, inside, plain) for inside in pieces]
    return np.array(sizes), np.full(bands.size, np.nan)


def paper_table(
    fit: Fit,
    answer: Answer,
    bands: BandEffects | Breaks,
    *,
    labels: Any,
    terms: Any,
    exponentiate: bool,
    digits: int | None,
    p_values: bool,
) -> PaperTable:
    check_exponentiate(fit, exponentiate)
    names, estimands = Names(fit, labels), answer.discoveries.estimands
    sentences = Sentences(fit, names, answer, exponentiate)
    captions = estimands.captions(fit, names)
    rows, values, footer, all_tails = [], [], [], []
    for term in choose_terms(fit, terms):
        footer += sentences.of_term(term) or [f"{names.conditional(term)}: no finding."]
        for effect in map(int, np.flatnonzero(estimands.term_of == term)):
            sizes, tails = _sizes(fit, answer, bands, effect)
            sizes = exponential(fit, sizes) if exponentiate else sizes
            cells = _cells(sizes, np.where(p_values, tails, np.nan), answer.alpha, digits)
            rows.append([names.conditional(term, captions[effect]), *cells])
            values.append(sizes.ravel().tolist())
            all_tails += [tails.tolist()] if p_values else []
    if any(answer.in_clusters(term).any() for term in choose_terms(fit, terms)):
        footer.append(CLUSTER_CAUTION)
    if fit.reference_range:
        footer.append(f"Effects are relative to {names.by} {fit.reference_range}.")

    spans = band_names(fit, bands.breaks if isinstance(bands, BandEffects) else bands)
    scale = names.scale(exponentiate)
    scale = f"effect on {names.outcome}" if scale == "effect" else scale
    title = f"Mean {scale} by {names.by}, with {percent(1 - answer.alpha)} intervals"
    return PaperTable(title, [names.by, *spans], rows, values, footer, all_tails)
