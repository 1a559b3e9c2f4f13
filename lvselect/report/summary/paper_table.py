"""The table of a paper: each column's mean effect in each band of the coordinate."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...datatypes import Array
from ...design.grid import Grid, refine
from ...errors import OptionError
from ...plain.bands import Bands
from ..estimands import choose_terms, tested_columns
from ..fit_record import Fit
from ..names import Names
from ..pieces import cut_into_pieces
from ..ratios import check_exponentiate, exponential
from ..stretches import mean_effect
from .numbers import percent
from .table import Cell, Estimate, Number, Table, csv_text

#: More bands than this do not fit across a page, so the default then has _EVEN_BANDS equal ones.
_MOST_BANDS = 5
_EVEN_BANDS = 4


@dataclass(frozen=True, repr=False)
class PaperTable(Table):
    """A `Table` whose CSV has each estimate and each limit in a column of its own."""

    values: Sequence[Sequence[float]] = ()

    def as_csv(self) -> str:
        """The table as CSV, without its title, and with all digits of its numbers."""
        parts = itertools.product(self.header[1:], ("estimate", "lower", "upper"))
        rows: list[list[Cell]] = [
            [row[0], *(Number(value, "") for value in numbers)]
            for row, numbers in zip(self.rows, self.values, strict=True)
        ]
        return csv_text([[self.header[0], *map(" ".join, parts)], *rows])


def _edges(fit: Fit, breaks: Any) -> Array:
    (cells,), coordinate = fit.layout.cells.breaks, fit.schema.coordinates[0]
    if breaks is None:
        (coarsest,) = fit.layout.coarsest.breaks
        if fit.free is None and len(coarsest) <= _MOST_BANDS + 1:
            return coarsest
        return np.linspace(cells[0], cells[-1], _EVEN_BANDS + 1)
    edges = coordinate.to_numbers(list(breaks)) if np.ndim(breaks) == 1 else np.empty(0)
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise OptionError(f"breaks={breaks!r} must be at least two increasing positions.")
    if edges[1] <= cells[0] or edges[-2] >= cells[-1]:
        whole = f"{fit.show(0, cells[0])} to {fit.show(0, cells[-1])}"
        raise OptionError(f"breaks={breaks!r} has a band outside the fitted range, {whole}.")
    return np.clip(edges, cells[0], cells[-1])


def _cells(values: Array) -> list[Cell]:
    """One row's (bands, 3) numbers, with the decimals that show its narrowest interval."""
    widths = (values[:, 2] - values[:, 1])[values[:, 2] > values[:, 1]]
    decimals = max(0, int(np.ceil(1 - np.log10(widths.min())))) if len(widths) else 2
    form = f".{decimals}f" if decimals < 6 else ".2e"

    def text(value: float) -> str:
        return format(round(value, decimals) + 0.0, form)

    return [
        Number(np.nan, "")
        if np.isnan(size)
        else Estimate(size, f"{text(size)} [{text(low)}, {text(high)}]")
        for size, low, high in values
    ]


def paper_table(
    fit: Fit,
    bands: Bands | None,
    breaks: Any,
    labels: Any,
    terms: Any,
    alpha: float,
    exponentiate: bool,
) -> PaperTable:
    if len(fit.schema.coordinates) > 1:
        raise OptionError("table() is not supported with several coordinates. Use regions().")
    check_exponentiate(fit, exponentiate)
    names, columns, edges = Names(fit, labels), tested_columns(fit), _edges(fit, breaks)
    pieces = cut_into_pieces(fit, bands, columns)
    grid = refine([pieces.grid, Grid((edges,), pieces.grid.tolerance)])
    known = (pieces.varies & columns.marginals.estimable[pieces.cell])[
        pieces.grid.locate(grid.centres)
    ]
    band_of = np.searchsorted(edges, grid.centres[0]) - 1
    rows, values = [], []
    for term in choose_terms(fit, terms):
        for column in map(int, np.flatnonzero(columns.term_of == term)):
            sizes = np.full((len(edges) - 1, 3), np.nan)
            for band in range(len(sizes)):
                if len(inside := np.flatnonzero((band_of == band) & known[:, column])):
                    sizes[band] = mean_effect(fit, columns, column, grid, inside, alpha)
            sizes = exponential(fit, sizes) if exponentiate else sizes
            rows.append([names.conditional(term, names.column(column)), *_cells(sizes)])
            values.append(sizes.ravel().tolist())
    spans = [
        f"{fit.show(0, low)} to {fit.show(0, high)}" for low, high in itertools.pairwise(edges)
    ]
    scale = names.scale(exponentiate)
    scale = f"effect on {names.outcome}" if scale == "effect" else scale
    title = f"Mean {scale} by {names.by}, with {percent(1 - alpha)} intervals"
    return PaperTable(title, [names.by, *spans], rows, values)
