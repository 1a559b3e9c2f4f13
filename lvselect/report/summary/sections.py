"""What a summary says: its findings, tables and notes."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict

import numpy as np
import pandas as pd

from ...errors import listing
from ...priors import ICAR, PMOM, Complexity
from .. import tidy
from ..evidence import LEAST_INFORMATION, NOT_ESTIMABLE, TOO_LITTLE, wording
from ..fit_record import RATIOS, Fit, sampler_errors
from ..stretches import Stretch, bounds, connected, describe
from .table import Cell, Number, Table


def number(value: float) -> Number:
    """Three significant digits, or all of a moderately large whole part."""
    if not math.isfinite(value) or value == 0:
        return Number(value, "0" if value == 0 else "")
    if 1e-4 <= abs(value) < 1e7:
        return Number(value, f"{value:.{max(0, 2 - math.floor(math.log10(abs(value))))}f}")
    return Number(value, f"{value:.2e}")


def probability(value: float) -> Number:
    text = ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else f"{value:.3f}"
    return Number(value, "" if math.isnan(value) else text)


def _log10(value: float) -> Number:
    return Number(value, "" if math.isnan(value) else f"{value:.2f}")


def _count(value: int) -> Number:
    return Number(int(value), f"{value:,}")


def _limits(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.3g}", f"{1 - alpha / 2:.4g}]"]


def _ratios(stretch: Stretch) -> list[Number]:
    return [number(math.exp(min(value, 700))) for value in stretch[-3:]]


def _by(fit: Fit) -> str:
    return ", ".join(coordinate.name for coordinate in fit.schema.coordinates)


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def findings(fit: Fit, stretches: list[Stretch], threshold: float, alpha: float) -> list[str]:
    """For each term: where it has an effect, how large, and how sure."""
    lines, others, anywhere = [], defaultdict(list), fit.average.terms
    ratio = RATIOS.get(fit.recipe.family)
    along = f"{_by(fit)} " if len(fit.schema.coordinates) == 1 else ""
    for j, term in enumerate(fit.schema.terms):
        own = [stretch for stretch in stretches if stretch.term == j]
        if not own:
            others[wording(anywhere.log10_bf[j], anywhere.information[j])].append(term.name)
        for _, group in itertools.groupby(own, key=lambda stretch: stretch.cells[0]):
            columns, sizes = list(group), []
            for stretch in columns[:4]:
                size, low, high = _ratios(stretch) if ratio else map(number, stretch[-3:])
                name = fit.schema.columns[stretch.column]
                label = f"{ratio or 'mean effect'}{'' if name == term.name else f' of {name}'}"
                interval = f"{size.text} ({_percent(1 - alpha)} interval {low.text} to {high.text})"
                sizes.append(f"{label} {interval if size.text else NOT_ESTIMABLE}")
            sizes += [f"{len(columns) - 4} more columns below"] if len(columns) > 4 else []
            least = probability(math.floor(columns[0].prob * 1e3) / 1e3).text
            least = "above 0.999" if columns[0].prob > 0.999 else f"at least {least}"
            where = along + describe(fit, fit.layout.cells, columns[0].cells)
            claim = f"{term.name} has an effect at {where}, with probability {least}"
            lines.append(f"{claim}: {'; '.join(sizes)}.")
    for words, names in others.items():
        shown = ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
        verdict = f"no stretch reaches {threshold:g}. Over the whole range: {words}"
        lines.append(f"{shown}: {words if words == NOT_ESTIMABLE else verdict}.")
    return lines


def _covariance(fit: Fit) -> str:
    settings = fit.settings
    if settings.cov_struct == "ar1":
        kind = fit.schema.coordinates[0].kind
        step = f"{settings.cov_step:.3g}{'' if kind == 'number' else ' days'}"
        return f"AR(1), {settings.cov_parameter:.3f} at a lag of {step}"
    if settings.cov_struct == "ma1":
        return f"MA(1), correlation {settings.cov_parameter:.3f}"
    return "the user's function" if settings.cov_struct == "function" else "independent"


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
    family = {"binomial": "binomial (logit)", "poisson": "Poisson (log)"}
    items = {
        "Outcome": schema.outcome,
        "Coordinate": _by(fit),
        "Family": family.get(fit.recipe.family, "Gaussian"),
        "Rows used": f"{layout.rows:,}",
        "Rows dropped": f"{schema.dropped:,}",
        "Groups": f"{settings.groups:,}" if settings.groups else None,
        "Weights": schema.weights and schema.weights.replace("weights=", "an array"),
        "Offset": schema.offset and schema.offset.replace("offset=", "an array"),
        "Baseline": f"{layout.baseline.knots} knots, degree {layout.baseline.degree}",
        "Basis": f"{'cut' if layout.cut else 'not cut'}, degree {layout.degree}",
        "Effect prior": prior,
        "Model prior": model_prior,
        "Covariance": settings.cov_type,
        "Within groups": _covariance(fit) if settings.groups else None,
        "Adjustment": settings.adjust if schema.fixed else None,
        "Engine": "exact" if settings.method == "exact" else f"mcmc, seed {settings.seed}",
    }
    pairs = [(f"{key}:", value) for key, value in items.items() if value is not None]
    half = (len(pairs) + 1) // 2
    sides = itertools.zip_longest(pairs[:half], pairs[half:], fillvalue=("", ""))
    return Table("Model", [], [[*left, *right] for left, right in sides])


def terms(fit: Fit) -> Table:
    rows: list[list[Cell]] = [
        [term.name, probability(prior), probability(prob), _log10(bf), wording(bf, information)]
        for term, prob, prior, bf, information, _ in zip(
            fit.schema.terms, *fit.average.terms, strict=True
        )
    ]
    return Table(
        "Terms: an effect anywhere", ["term", "prior", "prob", "log10 BF", "evidence"], rows
    )


def stretch_tables(
    fit: Fit, stretches: list[Stretch], threshold: float, alpha: float
) -> list[Table]:
    grid, line = fit.layout.cells, len(fit.schema.coordinates) == 1

    def place(stretch: Stretch) -> list[Cell]:
        if not line:
            return [fit.schema.columns[stretch.column], describe(fit, grid, stretch.cells)]
        ends = [(float(end[0]), fit.show(0, end[0])) for end in bounds(grid, stretch.cells)]
        numeric = fit.schema.coordinates[0].kind == "number"
        shown: list[Cell] = [Number(*end) if numeric else end[1] for end in ends]
        return [fit.schema.columns[stretch.column], *shown]

    names, ratio = (
        ["column", "from", "to"] if line else ["column", "where"],
        RATIOS.get(fit.recipe.family),
    )
    title = f"Stretches of {_by(fit)} with an effect (probability at least {threshold:g})"
    rows = [[*place(s), probability(s.prob), *map(number, s[-3:])] for s in stretches]
    size = f"log {ratio}" if ratio else "mean effect"
    out = [Table(title, [*names, "prob", size, *_limits(alpha)], rows)]
    if ratio:
        rows = [[*place(stretch), *_ratios(stretch)] for stretch in stretches]
        out.append(Table(f"The same as {ratio}s", [*names, ratio, *_limits(alpha)], rows))
    return out if stretches else []


def elsewhere(fit: Fit, threshold: float) -> list[Table]:
    """Outside the stretches, keep evidence for no effect apart from a lack of evidence."""
    found, grid = fit.average.tests, fit.layout.cells
    favoured, against = found.log10_bf >= math.log10(3), found.log10_bf <= -math.log10(3)
    conditions = {
        NOT_ESTIMABLE: np.isnan(found.prob),
        "": found.prob >= threshold,
        "some evidence for an effect": favoured,
        TOO_LITTLE: found.information < LEAST_INFORMATION,
        "evidence for no effect": against,
        "undecided": np.ones(found.prob.shape, dtype=bool),
    }
    reading = np.argmax(list(conditions.values()), axis=0)
    rows = []
    for term, own in zip(fit.schema.terms, reading.T, strict=True):
        for code in dict.fromkeys(own):
            if not (words := list(conditions)[code]):
                continue
            if len(grid.shape) == 1:
                where = ", ".join(
                    describe(fit, grid, part) for part in connected(grid, own == code)
                )
            else:
                where = f"{grid.volumes[own == code].sum() / grid.volumes.sum():.1%} of the range"
            rows.append([term.name, words, where])
    return [Table("Outside the stretches", ["term", "reading", _by(fit)], rows)] if rows else []


def partitions(fit: Fit) -> list[Table]:
    grid, rows = fit.layout.cells, []
    for j, term in enumerate(fit.schema.terms):
        if term.partition:
            chances, names = tidy.grouping_chances(fit, j), tidy.grouping_names(term.levels)
            best = np.where(np.isnan(chances[:, 0]), -1, np.nan_to_num(chances).argmax(axis=1))
            parts = [part for code in set(best) - {-1} for part in connected(grid, best == code)]
            for part in sorted(parts, key=lambda cells: cells[0]):
                least = probability(chances[part, best[part[0]]].min())
                rows.append([term.name, describe(fit, grid, part), names[best[part[0]]], least])
    header = ["term", _by(fit), "levels that share a mean", "least prob"]
    return [Table("Most probable partitions", header, rows)] if rows else []


def resolutions(fit: Fit) -> Table:
    table = tidy.resolutions(fit)
    rows: list[list[Cell]] = [
        [str(knots), _count(regions), _log10(bf), probability(prob), *map(number, error)]
        for knots, regions, bf, prob, *error in table.itertuples(index=False)
    ]
    header = ["knots", "regions", "log10 BF", "prob", "MC error"][: table.shape[1]]
    return Table("Resolutions", header, rows)


def fixed_terms(table: pd.DataFrame, alpha: float) -> list[Table]:
    rows = [[name, *map(number, values)] for name, *values in table.itertuples()]
    return [Table("Fixed terms", ["column", "coef", "sd", *_limits(alpha)], rows)] if rows else []


def _false_discoveries(fit: Fit, threshold: float) -> str:
    prob = fit.average.tests.prob
    if not (found := prob >= threshold).any():
        return f"Nothing reaches the threshold {threshold:g}: the false discovery proportion is 0."
    volumes = np.broadcast_to(fit.layout.cells.volumes[:, None], prob.shape)
    false = np.average(1 - prob[found], weights=volumes[found])
    share = f"{false:.2%}" if false >= 5e-5 else "under 0.01%"
    return (
        f"The posterior expected false discovery proportion is {share}, at the threshold "
        f"{threshold:g}."
    )


def notes(fit: Fit, fixed: pd.DataFrame, threshold: float) -> list[str]:
    out = [_false_discoveries(fit, threshold)]
    out.append("A discovery means an effect somewhere in its region, not at every point of it.")
    if fit.settings.method == "mcmc":
        error, evidence = sampler_errors(fit)
        out.append(
            f"Monte Carlo standard errors are at most {error:.3f} for a probability and "
            f"{evidence:.3f} for a resolution's log10 BF. The sampler's log10 BF of a term or a "
            "point is rough above 3: report it as 'more than 3'."
        )
    if fit.recipe.family != "gaussian":
        out.append("Effects are on the link scale, and come from a Laplace approximation.")
    if isinstance(fit.priors.effects, PMOM) and len(fit.schema.terms) > 1:
        out.append("With several terms, the pMOM prior is an approximation.")
    if not fit.layout.cut:
        out.append("cut=False gives ordinary splines, which make false discoveries.")
    if len(aliased := fixed.index[fixed["estimate"].isna()]):
        cause = "the baseline or other fixed terms already hold it"
        out.append(f"No coefficient for {listing(aliased)}: {cause}.")
    formula = fit.settings.formula
    return out + fit.notes + ([f"Formula: {' '.join(formula.split())}"] if formula else [])
