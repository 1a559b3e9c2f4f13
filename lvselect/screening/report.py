"""A screen's tables, words and plot."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..datatypes import Array
from ..errors import counted
from ..linalg import blocks_of
from ..many.q_values import benjamini_hochberg
from ..report.breaks import band_names
from ..report.estimands import choose_terms
from ..report.names import Names
from ..report.summary.document import Summary, Tables
from ..report.summary.methods import adjusting_for, tested_terms
from ..report.summary.numbers import number, p_value
from ..report.summary.table import Cell, Table
from ..version import __version__
from .record import Screened

_FIRST_ROWS, _MOST_NAMED = 10, 50
#: A null that is this many times as variable as the design's deserves a note.
_INFLATED = 1.2
_NOT_COMPARED = "It has no band in which this term can be compared."


def _peaks(record: Screened, term: int) -> tuple[Array, Array]:
    """For each tested outcome, the column with the largest t in its peak, and that estimate."""
    evidence, tested = record.evidence[term], record.tested[term]
    assert evidence is not None
    own = np.flatnonzero(blocks_of(record.fit.schema.widths).term == term)
    estimate, se = (each[tested, evidence.peak][:, own] for each in (record.estimate, record.se))
    best = np.nan_to_num(abs(estimate / se), nan=-1).argmax(axis=1)
    return own[best], estimate[np.arange(len(best)), best]


def ranking(record: Screened) -> pd.DataFrame:
    schema, tables = record.fit.schema, []
    (coordinate,), names = schema.coordinates, np.array(record.names, dtype=object)
    for term, (tested, evidence) in enumerate(zip(record.tested, record.evidence, strict=True)):
        values, column = np.full((8, len(names)), np.nan), np.full(len(names), None, dtype=object)
        errors = np.where(record.errors.astype(bool), record.errors, _NOT_COMPARED)
        if evidence is not None:
            (first, last), (columns, estimate) = evidence.stretch.T, _peaks(record, term)
            places = (
                record.held[first, 0],
                record.held[last, 1],
                record.held[evidence.peak].mean(axis=1),
            )
            tails = evidence.p_value, benjamini_hochberg(evidence.p_value), evidence.p_varies
            values[:, tested] = [*tails, *places, estimate, evidence.log_bf / np.log(10)]
            errors[tested], column[tested] = None, np.array(schema.columns)[columns]
        table = {"outcome": names, "term": schema.terms[term].name}
        table |= zip(("p_value", "q_value", "p_varies"), values, strict=False)
        for name, place in zip(("start", "end", "peak"), values[3:], strict=False):
            table[name] = coordinate.to_values(coordinate.fold(place, coordinate.origin))
        table |= {"estimate": values[6], "column": column, "log10_bf": values[7], "error": errors}
        tables.append(pd.DataFrame(table))
    return pd.concat(tables).sort_values(
        ["p_value", "log10_bf"], ascending=[True, False], ignore_index=True
    )


def effects(record: Screened, chosen: Array, alpha: float) -> pd.DataFrame:
    schema, term_of = record.fit.schema, blocks_of(record.fit.schema.widths).term
    prob = np.full((*record.estimate.shape[:2], len(schema.terms)), np.nan)
    for term, (tested, evidence) in enumerate(zip(record.tested, record.evidence, strict=True)):
        if evidence is not None:
            prob[tested, :, term] = evidence.prob
    place, column, band = np.indices((len(chosen), len(term_of), record.breaks.size)).reshape(3, -1)
    outcome = chosen[place]
    estimate, se = record.estimate[outcome, band, column], record.se[outcome, band, column]
    dfs, which = np.unique(record.df, return_inverse=True)
    margin = special.stdtrit(dfs, 1 - alpha / 2)[which[outcome]] * se
    return pd.DataFrame(
        {
            "outcome": pd.Index(record.names).take(outcome),
            "term": pd.Index([term.name for term in schema.terms]).take(term_of[column]),
            "column": pd.Index(schema.columns).take(column),
            "band": pd.Index(band_names(record.fit, record.breaks)).take(band),
            "estimate": estimate,
            "se": se,
            "lower": estimate - margin,
            "upper": estimate + margin,
            "prob": np.where(np.isnan(estimate), np.nan, prob[outcome, band, term_of[column]]),
        }
    )


def _called(record: Screened, term: int, q: float) -> Array:
    """The places, among those tested, of the outcomes that are called: by onset, and then by
    sign."""
    if (evidence := record.evidence[term]) is None:
        return np.zeros(0, dtype=int)
    called = np.flatnonzero(benjamini_hochberg(evidence.p_value) <= q)
    (first, last), sign = evidence.stretch[called].T, np.sign(_peaks(record, term)[1][called])
    return called[np.lexsort((last, -sign, first))]


def summary(record: Screened, q: float) -> Summary:
    fit, names, lines, notes = record.fit, Names(record.fit), [], list(record.notes)
    bands = band_names(fit, record.breaks)
    for term, evidence in enumerate(record.evidence):
        if evidence is None:
            lines.append(f"{names.conditional(term)}: not estimable.")
            continue
        called = _called(record, term, q)
        line = (
            f"{names.conditional(term)}: {len(called):,} of "
            f"{counted(len(evidence.p_value), 'outcome')} differ, at a false discovery rate of "
            f"{q:g}."
        )
        if len(called):
            onsets = np.bincount(evidence.stretch[called, 0])
            line += (
                f" The commonest onset is at {names.by} {bands[onsets.argmax()]}, in "
                f"{onsets.max():,}."
            )
        lines.append(line)
        if evidence.inflation > _INFLATED:
            notes.append(
                f"In the quietest outcomes, the estimates of {names.term(term)} have "
                f"{evidence.inflation:.2g} times the variance that the design implies, and the "
                "p-values allow for that. A batch that is missing from the formula would do "
                "this, and so would an effect in most outcomes."
            )
    if count := int(np.count_nonzero(record.errors.astype(bool))):
        notes.append(
            f"{counted(count, 'outcome')} could not be tested. The column 'error' of ranking() "
            "says why."
        )

    def shown(value: Any) -> str:
        return fit.show(0, fit.schema.coordinates[0].to_numbers([value])[0])

    rows: list[list[Cell]] = [
        [
            row.outcome,
            row.column,
            " to ".join(dict.fromkeys(map(shown, (row.start, row.end)))),
            shown(row.peak),
            number(row.estimate),
            p_value(row.p_value),
            p_value(row.q_value),
        ]
        for row in ranking(record).dropna(subset="p_value").head(_FIRST_ROWS).itertuples()
    ]
    header = ["outcome", "column", names.by, "peak", "estimate", "p", "q"]
    table = Table("The first rows of ranking()", header, rows)
    model = (
        f"Model: {' '.join(str(fit.settings.formula).split())}, on {counted(fit.nobs, 'row')}. "
        f"{_variances(record)}"
    )
    return Summary(lines, Tables({"ranking": table}), notes, [*lines, model], [table])


def _variances(record: Screened) -> str:
    text = (
        f"Variances were moderated toward a trend in the mean, with {record.prior_df:,.1f} "
        "prior degrees of freedom"
    )
    if record.correlation is not None:
        text += (
            f", and one correlation of {record.correlation:.2f} within groups served all outcomes"
        )
    return f"{text}."


def methods(record: Screened, q: float) -> str:
    fit, names = record.fit, Names(record.fit)
    scale = ""
    if not fit.recipe.family.is_linear:
        scale = (
            " Counts were taken as natural "
            f"logarithms{' per exposure' if fit.schema.offset else ''}."
        )
    return (
        f"We screened {len(record.names):,} outcomes in {fit.nobs:,} samples for an effect of "
        f"{tested_terms(fit, names)} along {names.by}{adjusting_for(fit, names)} (lvselect "
        f"{__version__}).{scale} Each had a linear regression with an effect in each of "
        f"{record.breaks.size} bands. {_variances(record)[:-1]} (Smyth, 2004). The statistic "
        "was a Bayes factor averaged over all stretches of bands. Its p-values came from "
        "simulation, under a null covariance that was estimated from the quietest outcomes. "
        f"Benjamini and Hochberg's procedure held the false discovery rate at {q:g}."
    )


def plot(record: Screened, ax: Any, terms: Any, q: float, labels: Any) -> Any:
    from ..report.plots import panels

    fit, names = record.fit, Names(record.fit, labels)
    term_of, bands = blocks_of(fit.schema.widths).term, band_names(fit, record.breaks)
    columns = np.flatnonzero(np.isin(term_of, choose_terms(fit, terms))).tolist()
    figure, axes = panels.make_axes(ax, len(columns), 4)
    for column, panel in zip(columns, axes, strict=True):
        called = record.tested[term := int(term_of[column])][_called(record, term, q)]
        heading = names.conditional(term, names.column(column))
        panels.title(panel, f"{heading}, {counted(len(called), 'outcome')} at q ≤ {q:g}")
        panel.set_xticks(range(len(bands)), bands, **panels.PLAIN)
        panel.set_xlabel(names.by, **panels.PLAIN)
        shown = [record.names[each] for each in called if len(called) <= _MOST_NAMED]
        panel.set_yticks(range(len(shown)), shown, fontsize="xx-small", **panels.PLAIN)
        panel.set_ylabel("outcomes, by onset")
        if not len(called):
            panel.text(0.5, 0.5, "No outcome is called.", ha="center", transform=panel.transAxes)
        if np.isfinite(sizes := record.estimate[called, :, column]).any():
            reach = np.nanquantile(abs(sizes), 0.98)  # a few large ones must not pale the rest
            image = panel.imshow(
                sizes, "RdBu_r", aspect="auto", interpolation="nearest", vmin=-reach, vmax=reach
            )
            scale = names.scale(False) if fit.recipe.family.ratio else "effect"
            panel.figure.colorbar(image, ax=panel, aspect=30, extend="both").set_label(scale)
    return figure
