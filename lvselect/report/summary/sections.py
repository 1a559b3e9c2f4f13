"""The tables of a summary."""

from __future__ import annotations

import itertools
import re

import numpy as np
import pandas as pd

from ...design.baseline import Baseline
from ...fit import Fit
from ...grid import connected
from ...permutation.record import PermutationTest
from ...priors import ICAR, PMOM, Complexity
from ..claims.absence import Judge
from ..claims.evidence import cited_log10_bfs, has_averaged_factor
from ..claims.findings import Answer
from ..claims.stretches import Discoveries, Stretch, describe, stated_ends
from ..names import Names
from ..tables import tidy
from .numbers import count, limit_names, log10, number, p_value, probability, ratio
from .statements import readings
from .table import Cell, Number, Table


def _covariance(fit: Fit) -> str:
    settings = fit.settings
    if settings.seen:
        return "unstructured"
    if settings.cov_struct == "ar1":
        kind = fit.schema.coordinates[0].kind
        step = f"{settings.cov_step:.3g}{' days' if kind in ('date', 'duration') else ''}"
        return f"AR(1), {settings.cov_parameter:.3f} at a lag of {step}"
    if settings.cov_struct == "exchangeable":
        return f"exchangeable, {settings.cov_parameter:.3f}"
    if settings.cov_struct == "ma1":
        return f"MA(1), correlation {settings.cov_parameter:.3f}"
    return "the user's function" if settings.cov_struct == "function" else "independent"


def _baseline(baseline: Baseline) -> str:
    spacing = " uneven" if baseline.breaks else ""
    return (
        f"{baseline.knots}{spacing} knots, degree {baseline.degree}" if baseline.knots else "none"
    )


def header(fit: Fit) -> Table:
    schema, settings, layout = fit.schema, fit.settings, fit.layout
    effects, models = fit.priors.effects, fit.priors.models
    prior = (
        "pMOM" if isinstance(effects, PMOM) else "ICAR+" if isinstance(effects, ICAR) else "Normal"
    )
    prior += f", g = {effects.g:g}" + (f", a = {effects.a:g}" if isinstance(effects, ICAR) else "")
    model_prior = "beta-binomial" if isinstance(models, Complexity) else "two-level"
    if isinstance(models, Complexity) and models != Complexity():
        model_prior = f"Complexity, c = {models.c:g}"
        model_prior += f", at most {models.max_size}" if models.max_size else ""
    names = Names(fit)
    levels = enumerate(map(names.reference, range(len(schema.terms))))
    references = [f"{names.term(j)} = {level}" for j, level in levels if level is not None]
    items = {
        "Outcome": schema.outcome,
        "Coordinate": fit.by,
        "Period": fit.show(0, period) if (period := schema.coordinates[0].period) else None,
        "Relative to": fit.reference_range,
        "Family": fit.recipe.family.title,
        "Rows used": f"{fit.nobs:,}",
        "Trials" if "trials" in fit.recipe.roles else "Observations": f"{layout.rows:,}"
        if schema.rows
        else None,
        "Rows dropped": f"{schema.dropped:,}",
        "Groups": " x ".join(f"{n:,}" for n in (settings.groups, settings.crossed) if n) or None,
        "Strata": f"{settings.strata:,}" if settings.strata else None,
        "Weights": schema.weights and schema.weights.replace("weights=", "an array"),
        "Offset": schema.offset and re.sub("offset=|exposure=", "an array", schema.offset),
        "Reference": "; ".join(references) or None,
        "Baseline": _baseline(layout.baseline),
        "Basis": f"{'cut' if layout.cut else 'not cut'}, degree {layout.degree}",
        "Effect prior": prior,
        "Model prior": model_prior,
        "Covariance": settings.cov_type,
        "Dispersion": settings.dispersion and f"{settings.dispersion.factor:.3g}",
        "Within groups": _covariance(fit) if settings.groups else None,
        "Adjustment": settings.adjust if schema.fixed else None,
        "Engine": "exact" if settings.method == "exact" else f"mcmc, seed {settings.seed}",
    }
    if fit.free is not None:
        items["Basis"] = f"free knots, {fit.free.cells.size} cells"
        items["Effect prior"] = "smooth stretches"
        if effects.g != 1:
            items["Effect prior"] = f"smooth stretches, g = {effects.g:g}"
        items["Model prior"] = None
        items["Within groups"] = "estimated" if settings.groups else None
    pairs = [(f"{key}:", value) for key, value in items.items() if value is not None]
    half = (len(pairs) + 1) // 2
    sides = itertools.zip_longest(pairs[:half], pairs[half:], fillvalue=("", ""))
    return Table("Model", [], [[*left, *right] for left, right in sides])


def terms(fit: Fit, verdicts: list[str], test: PermutationTest | None) -> Table:
    anywhere, names = fit.answers.terms, Names(fit)
    shown = list(map(names.conditional, range(len(fit.schema.terms))))
    rows: list[list[Cell]] = [
        [name, probability(prior), probability(prob), log10(bf), words]
        for name, prob, prior, bf, words in zip(
            shown, anywhere.prob, anywhere.prior_prob, anywhere.log10_bf, verdicts, strict=True
        )
    ]
    header = ["term", "prior", "prob", "log10 BF", "evidence"]
    if fit.free is not None:
        header.insert(4, "constant")
        for row, chance in zip(rows, tidy.terms(fit)["prob_constant"], strict=True):
            row.insert(4, probability(chance))
    if has_averaged_factor(fit):
        header.insert(4, "averaged")
        for row, averaged in zip(rows, cited_log10_bfs(fit), strict=True):
            row.insert(4, log10(averaged))
    if test is not None:
        header.append("p-value")
        for row, tail in zip(rows, test.p_values, strict=True):
            row.append(p_value(tail))
    return Table("Terms: an effect anywhere", header, rows)


def stretch_tables(fit: Fit, discoveries: Discoveries, alpha: float) -> list[Table]:
    grid, stretches = discoveries.pieces.grid, discoveries.stretches
    line, ratio_name = len(fit.schema.coordinates) == 1, fit.recipe.family.ratio

    def place(stretch: Stretch) -> list[Cell]:
        name = discoveries.estimands.names[stretch.effect]
        if not line:
            return [name, describe(fit, grid, stretch.pieces)]
        ends = [
            (float(end[0]), fit.show(0, end[0])) for end in stated_ends(fit, grid, stretch.pieces)
        ]
        numeric = fit.schema.coordinates[0].kind == "number"
        shown: list[Cell] = [Number(*end) if numeric else end[1] for end in ends]
        return [name, *shown]

    names = ["column", "from", "to"] if line else ["column", "where"]
    title = f"Stretches of {fit.by} with an effect (probability at least {discoveries.threshold:g})"
    rows = [[*place(s), probability(s.prob), *map(number, s.size)] for s in stretches]
    size = f"log {ratio_name}" if ratio_name else "mean effect"
    out = [Table(title, [*names, "prob", size, *limit_names(alpha)], rows)]
    if ratio_name:
        rows = [[*place(stretch), *map(ratio, stretch.size)] for stretch in stretches]
        header = [*names, ratio_name, *limit_names(alpha)]
        out.append(Table(f"The same as {ratio_name}s", header, rows))
    return out if stretches else []


def elsewhere(fit: Fit, answer: Answer, judge: Judge) -> list[Table]:
    names = Names(fit)
    rows = [
        [names.term(j), words, where]
        for j in range(len(fit.schema.terms))
        for words, where in readings(fit, answer, judge, j)
    ]
    return [Table("Outside the stretches", ["term", "reading", fit.by], rows)] if rows else []


def partitions(fit: Fit) -> list[Table]:
    grid, rows = fit.layout.tiles, []
    for j, term in enumerate(fit.schema.terms):
        if term.partition:
            chances, names = tidy.grouping_chances(fit, j), tidy.grouping_names(term.levels)
            best = np.where(np.isnan(chances[:, 0]), -1, np.nan_to_num(chances).argmax(axis=1))
            parts = [part for code in set(best) - {-1} for part in connected(grid, best == code)]
            for part in sorted(parts, key=lambda cells: cells[0]):
                least = probability(chances[part, best[part[0]]].min())
                rows.append([term.name, describe(fit, grid, part), names[best[part[0]]], least])
    header = ["term", fit.by, "levels that share a mean", "least prob"]
    return [Table("Most probable partitions", header, rows)] if rows else []


def resolutions(fit: Fit) -> Table:
    table = tidy.resolutions(fit)
    rows: list[list[Cell]] = [
        [str(knots), count(regions), log10(bf), probability(prob), *map(number, error)]
        for knots, regions, bf, prob, *error in table.itertuples(index=False)
    ]
    header = ["knots", "regions", "log10 BF", "prob", "MC error"][: table.shape[1]]
    return Table("Resolutions", header, rows)


def fixed_terms(table: pd.DataFrame, alpha: float) -> list[Table]:
    rows = [[name, *map(number, values)] for name, *values in table.itertuples()]
    return (
        [Table("Fixed terms", ["column", "coef", "sd", *limit_names(alpha)], rows)] if rows else []
    )
