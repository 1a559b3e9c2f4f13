"""The model and the tables of the short summary."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ...errors import counted
from ...fit import Fit
from ..claims.clusters import ANY, ANY_NAME
from ..claims.evidence import cited_log10_bfs, has_averaged_factor
from ..claims.findings import TEST, Answer, Finding
from ..claims.stretches import describe
from ..names import Names
from ..tables import averages
from .methods import STAGGERED, repeated_measures, survey_design
from .numbers import limit_names, log10, number, p_value, probability, ratio
from .table import Cell, Table

#: Each effect has at most this many rows among the findings. They are its widest.
_MOST_EACH = 2
_LEAST_ROOM = 6
#: More fixed columns than this, such as a level for each state, would fill the screen.
_MOST_FIXED = 10


def model(fit: Fit) -> str:
    """The formula, the rows and the kind of errors, in a sentence."""
    settings, schema = fit.settings, fit.schema
    family = fit.recipe.family.regression.capitalize()
    rows = counted(fit.nobs, "weighted row" if schema.weights else "row")
    errors = "robust" if settings.cov_type == "robust" else "model"
    if settings.groups and not settings.strata:
        counts = " x ".join(f"{count:,}" for count in (settings.groups, settings.crossed) if count)
        rows, errors = f"{rows} in {counts} groups", "clustered"
    if settings.strata:
        rows, errors = f"{rows} from {survey_design(fit)}", "design-based"
    formula = " ".join((settings.formula or f"{schema.outcome} by {fit.by}").split())
    text = f"{formula}. {family} regression on {rows}"
    if schema.staggered:
        return f"{formula}. {STAGGERED}, on {settings.groups:,} units, with clustered errors."
    if settings.seen:
        rows = f"{counted(fit.nobs, 'row')} of {settings.groups:,} subjects"
        return f"{formula}. Mixed {repeated_measures(fit)}, on {rows}."
    if settings.dispersion:
        return f"{text}, with a dispersion of {settings.dispersion.factor:.3g}."
    return f"{text}." if errors == "model" else f"{text}, with {errors} errors."


def term_tests(fit: Fit, names: Names, answer: Answer) -> Table:
    assert answer.averages is not None and answer.test is not None
    tests = averages.term_tests(fit, answer.averages, answer.test).to_numpy()
    header = ["term", "p average", "p varies", "p anywhere", "p before"][: 1 + tests.shape[1]]
    factors = {"log10 Bayes factor": fit.answers.terms.log10_bf}
    if has_averaged_factor(fit):
        factors = {"log10 BF": fit.answers.terms.log10_bf, "averaged": cited_log10_bfs(fit)}
    rows: list[list[Cell]] = [
        [names.conditional(term), *map(p_value, tests[term]), *map(log10, own)]
        for term, own in enumerate(zip(*factors.values(), strict=True))
    ]
    return Table("Terms", [*header, *factors], rows)


def _sizes(fit: Fit, values: tuple[float, float, float]) -> list[Cell]:
    return list(map(ratio if fit.recipe.family.ratio is not None else number, values))


def _size_names(fit: Fit, names: Names, alpha: float) -> list[str]:
    return [
        names.scale(True) if fit.recipe.family.ratio is not None else "estimate",
        *limit_names(alpha),
    ]


def average_effects(fit: Fit, names: Names, answer: Answer) -> Table:
    assert answer.findings is not None
    estimands, rows = answer.discoveries.estimands, []
    for effect, caption in enumerate(estimands.captions(fit, names)):
        mean, term = answer.findings.sizes.average(effect), int(estimands.term_of[effect])
        sizes = _sizes(fit, mean.interval(answer.alpha))
        rows.append([names.conditional(term, caption), *sizes, p_value(mean.p_value)])
    return Table("Average effects", ["effect", *_size_names(fit, names, answer.alpha), "p"], rows)


def _widest(answer: Answer) -> list[Finding]:
    """The findings that a short summary has room for, in their order."""
    rows, volumes, seen, kept = answer.rows, answer.grid.volumes, Counter[tuple[int, int]](), []
    if len(rows) <= _LEAST_ROOM:
        return rows
    widths = [np.inf if row.pieces is None else volumes[row.pieces].sum() for row in rows]
    for index in np.argsort(np.negative(widths), kind="stable"):
        seen[rows[index][:2]] += 1
        kept.append((seen[rows[index][:2]], index))
    room = max(_LEAST_ROOM, sum(rank <= _MOST_EACH for rank, _ in kept))
    chosen = sorted(kept, key=lambda pair: pair[0])[:room]
    return [rows[index] for index in sorted(index for _, index in chosen)]


def findings(fit: Fit, names: Names, answer: Answer, full: bool) -> list[Table]:
    captions, shown = answer.discoveries.estimands.captions(fit, names), answer.rows
    shown, rows = shown if full else _widest(answer), []
    for row in shown:
        where = "on average" if row.flat or not np.isnan(row.size[0]) else "no one range"
        rows.append(
            [
                names.conditional(
                    row.term, ANY_NAME if row.effect == ANY else captions[row.effect]
                ),
                where if row.pieces is None or row.flat else describe(fit, answer.grid, row.pieces),
                *_sizes(fit, row.size),
                p_value(row.p_value),
                probability(np.nan if row.support == TEST else row.prob),
            ]
        )
    title = "Findings, with p-values that allow for the search"
    if left := len(answer.rows) - len(shown):
        title += f" ({left} narrower in findings())"
    header = ["effect", names.by, *_size_names(fit, names, answer.alpha), "p", "prob"]
    return [Table(title, header, rows)] if rows else []


def first_fixed(table: Table) -> Table:
    if (left := len(table.rows) - _MOST_FIXED) <= 1:
        return table
    title = f"{table.title} ({left} more in fixed_terms())"
    return Table(title, table.header, table.rows[:_MOST_FIXED])
