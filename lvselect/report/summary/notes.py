"""The notes at the foot of a summary."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...comparisons import comparisons
from ...errors import listing
from ...estimates.averages.record import WITHIN_ONLY
from ...estimates.bands import Bands
from ...fit import Fit, sampler_errors
from ...permutation.record import skewness_warning
from ...priors import PMOM
from ..claims.findings import Answer
from ..names import Names
from .sentences import CLUSTER_CAUTION

#: A resolution with this much of the weight has nearly all of it.
_NEARLY_ALL = 0.95


def _or_free(fit: Fit) -> str:
    return ', or knots="free"' if len(fit.schema.coordinates) == 1 else ""


def _resolution_at_edge(fit: Fit) -> list[str]:
    """If the weight is on the coarsest or the finest resolution, one beyond it may be better."""
    if fit.free is not None:
        return []
    sizes, best = [grid.size for grid in fit.layout.grids], int(fit.average.weights.argmax())
    if len(sizes) < 2 or fit.average.weights[best] < _NEARLY_ALL:
        return []
    knots, opening = len(fit.layout.grids[best].breaks[0]), "Nearly all the weight is on the"
    if sizes[best] == min(sizes) > 1:
        fewer = [2, 3, knots] if knots > 3 else [2, knots]
        return [
            f"{opening} coarsest resolution. Fewer knots may suit the data better, and find small "
            f"effects more easily: try knots={fewer}{_or_free(fit)}."
        ]
    if sizes[best] == max(sizes) and not fit.settings.region_by_value:
        return [
            f"{opening} finest resolution. The effects may change within its regions: add more "
            f"knots, such as {2 * knots - 1}{_or_free(fit)}."
        ]
    return []


def _left_out(fit: Fit, bands: Bands | None) -> list[str]:
    if bands is None or bands.adjusted.all():
        return []
    names = listing(fit.schema.terms[j].name for j in np.flatnonzero(~bands.adjusted))
    estimates = "plain estimates" if fit.free is None else "effects"
    return [
        f"The other terms' {estimates} are not adjusted for {names}, in which no test found a "
        "sign of an effect."
    ]


def _false_discoveries(fit: Fit, threshold: float) -> str:
    prob = fit.answers.tests.prob
    if not (discovered := prob >= threshold).any():
        return f"Nothing reaches the threshold {threshold:g}: the false discovery proportion is 0."
    volumes = np.broadcast_to(fit.layout.tiles.volumes[:, None], prob.shape)
    false = np.average(1 - prob[discovered], weights=volumes[discovered])
    share = f"{false:.2%}" if false >= 5e-5 else "under 0.01%"
    return (
        f"The posterior expected false discovery proportion is {share}, at the threshold "
        f"{threshold:g}."
    )


def _on_interactions(fit: Fit) -> list[str]:
    conditions, lines = list(map(Names(fit).condition, range(len(fit.schema.terms)))), []
    if any(re.search("(^|, )at ", condition) for condition in conditions):
        lines.append(
            "A term that is also part of an interaction is tested at the level of the other terms "
            "that its label gives. Another reference level asks another question."
        )
    if any("averaged over" in condition for condition in conditions):
        lines.append("An effect that is averaged over a factor gives its levels equal weight.")
    if any(sum(bool(factor.levels) for factor in term.factors) > 1 for term in fit.schema.terms):
        lines.append(
            "(a vs b) × (c vs d) is a difference of differences: a less b at c, minus a less b at "
            "d. contrasts() of an interaction gives the simple effects."
        )
    return lines


def _least_p_values(fit: Fit, answer: Answer) -> Iterator[tuple[str, bool]]:
    """Where the test used every arrangement: a note, and whether that rules out a finding."""
    by_least, test = defaultdict(list), answer.test
    for term, tested in zip(fit.schema.terms, test.terms if test else (), strict=False):
        if tested.exhaustive and tested.estimable:
            by_least[f"{tested.least_p:.2g}"].append(term.name)
    for least, terms in by_least.items():
        line = (
            f"The test of {listing(terms)} used every arrangement, and the least possible p-value "
            f"is {least}."
        )
        if float(least) > answer.alpha:
            yield f"{line} So it cannot find an effect at the level {answer.alpha:g}.", True
        elif test and float(least) * np.isfinite(test.p_values).sum() > answer.alpha:
            yield f"{line} Corrected for all the terms, that is too large for a finding.", True
        else:
            yield line, False


def _of_the_averages(fit: Fit, answer: Answer) -> list[str]:
    if (averages := answer.averages) is None:
        lacking = "the averages" if answer.test else "the averages and the permutation test"
        return [
            f"This result was saved in a format that does not hold {lacking}. For those it needs a "
            "refit."
        ]
    if not averages.drifting.any():
        return []
    names = listing(fit.schema.terms[j].name for j in np.flatnonzero(averages.drifting))
    return [
        f"The average of {names} is adjusted for the other terms' trends, which would otherwise "
        "pass for its effect. So it differs from a regression without them."
    ]


def _only_across_places(fit: Fit, answer: Answer) -> list[str]:
    """A note that warns of terms that vary within groups, beside a fixed level for each group."""
    if answer.test is None or answer.averages is None:
        return []
    names = [
        term.name
        for term, tested, between in zip(
            fit.schema.terms, answer.test.terms, answer.averages.between, strict=True
        )
        if between < WITHIN_ONLY and tested.estimable and not tested.columns.scores.any()
    ]
    if not names:
        return []
    return [
        f"The fixed terms leave nothing to compare at a single {fit.by}, so the test cannot place "
        f"an effect of {listing(names)}. To ask where there is one within groups, replace the "
        "groups' own levels by a column of that term's means by group."
    ]


def brief_notes(fit: Fit, answer: Answer, fixed: pd.DataFrame) -> list[str]:
    """The notes that are about this fit, and that a reader can act on."""
    out = [line for line in fit.notes if line not in fit.asides]
    if answer.test and (skewed := skewness_warning(fit.schema, answer.test.too_skewed)):
        out.append(skewed)
    out += [line for line, matters in _least_p_values(fit, answer) if matters]
    if any(map(comparisons, fit.schema.terms)):
        out.append(
            "Sizes here are differences between levels. params and the tidy tables, findings() "
            "among them, give the coded columns, whose values differ from these."
        )
    if not fit.layout.cut:
        out.append("cut=False gives ordinary splines, which make false discoveries.")
    if len(aliased := fixed.index[fixed["estimate"].isna()]):
        cause = "the baseline or other fixed terms already hold it"
        out.append(f"No coefficient for {listing(aliased)}: {cause}.")
    return out + _only_across_places(fit, answer) + _of_the_averages(fit, answer)


def _on_the_test(fit: Fit, answer: Answer) -> list[str]:
    lines = [line for line, matters in _least_p_values(fit, answer) if not matters]
    if any(row.wider and row.pieces is not None for row in answer.rows):
        lines.append(CLUSTER_CAUTION)
    if answer.test and len(answer.test.terms) > 1:
        lines.append(
            "A finding's p-value is corrected for all the terms, by Holm's rule. The table of "
            "terms gives each term's own."
        )
    return lines


def notes(fit: Fit, bands: Bands | None, answer: Answer, fixed: pd.DataFrame) -> list[str]:
    """The notes of a full summary."""
    out = [_false_discoveries(fit, answer.discoveries.threshold)]
    shape = "a polynomial fit to" if fit.layout.degree else "the average of"
    out.append(
        "A discovery means an effect somewhere in its region, not at every point of it. An "
        f"estimate of effects() is {shape} the effect over its region, shrunk toward zero, and its "
        "interval is not for the effect at one point."
        if fit.free is None
        else "A stretch is where the effect surely has one sign. It may begin earlier and end "
        "later, as far as the intervals of its ends say. 'constant' is the probability that an "
        "effect, if there is one, is the same over the whole range."
    )
    if fit.settings.method == "mcmc":
        error, evidence = sampler_errors(fit)
        whole, rough = (
            ("resolution", "term or a point") if fit.free is None else ("term", "range or a point")
        )
        out.append(
            f"Monte Carlo standard errors are at most {error:.3f} for a probability and "
            f"{evidence:.3f} for a {whole}'s log10 BF. The sampler's log10 BF of a {rough} is "
            "rough above 3: report it as 'more than 3'."
        )
    if not fit.recipe.family.is_linear:
        out.append("Effects are on the link scale, and come from a Laplace approximation.")
    if isinstance(fit.priors.effects, PMOM) and len(fit.schema.terms) > 1:
        out.append("With several terms, the pMOM prior is an approximation.")
    if (fit.answers.terms.log10_bf < -np.log10(3)).any():
        out.append(
            "A negative log10 BF speaks only against effects as large as the prior expects. "
            "sensitivity() shows the results for smaller ones."
        )
    out += _on_interactions(fit)
    if fit.schema.tests_the_mean and fit.schema.fixed:
        out.append("The mean is tested at the average of the fixed terms.")
    out += [*brief_notes(fit, answer, fixed), *(line for line in fit.notes if line in fit.asides)]
    out += _resolution_at_edge(fit) + _left_out(fit, bands) + _on_the_test(fit, answer)
    formula = fit.settings.formula
    return out + ([f"Formula: {' '.join(formula.split())}"] if formula else [])
