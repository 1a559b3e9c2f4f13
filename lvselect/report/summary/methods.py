"""A paragraph for a paper's methods section, on one fit. With its citation it has under 200 words,
unless the formula is long."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from ...comparisons import is_contrast_coded
from ...design.build import describe_knots
from ...design.coordinate.sampling import CURVE_ROWS, Sampling
from ...fit import Fit
from ...permutation.record import BOOTSTRAP, FLIPS, NORMAL, PERMUTATIONS, PermutationTest
from ...priors import ICAR, PMOM, Complexity, Normal
from ...version import __version__
from ..names import Names
from .numbers import joined

CITATION = (
    "Rossell, D., Seung, A. K., Saez, I. and Guindani, M. (2024). Semi-parametric local variable "
    "selection under misspecification. arXiv:2401.10235."
)
STAGGERED = "Callaway and Sant'Anna's (2021) difference in differences"
_DRAWS = {
    FLIPS: "sign flips",
    PERMUTATIONS: "permutations",
    BOOTSTRAP: "bootstrap samples",
    NORMAL: "Normal simulations",
}


def survey_design(fit: Fit) -> str:
    units, strata = fit.settings.design_units, fit.settings.strata
    return f"{units:,} sampling units in {strata:,} {'stratum' if strata == 1 else 'strata'}"


def repeated_measures(fit: Fit) -> str:
    """What follows the word "mixed"."""
    errors = ", cluster-robust (CR2) errors" if fit.settings.cov_type == "robust" else ""
    return (
        f"model for repeated measures (MMRM), with an unstructured covariance by REML{errors} and "
        "Satterthwaite's degrees of freedom"
    )


def _are_curves(fit: Fit, sampling: Sampling | None) -> bool:
    """Groups of a row or two, such as couples, are not."""
    if sampling is None or fit.schema.weights or fit.settings.strata:  # nor are sampling units
        return False
    return sampling.complete or fit.nobs >= CURVE_ROWS * sampling.curves or fit.settings.seen > 0


def _units(fit: Fit, sampling: Sampling | None) -> str:
    return (
        "subjects" if _are_curves(fit, sampling) and not fit.settings.crossed else "sampling units"
    )


def tested_terms(fit: Fit, names: Names) -> str:
    levels = enumerate(map(names.reference, range(len(fit.schema.terms))))
    return joined(
        [
            names.term(j) + ("" if level is None else f" (reference: {names.level(level)})")
            for j, level in levels
        ]
    )


def adjusting_for(fit: Fit, names: Names) -> str:
    fixed = [" × ".join(names.factor(f.text) for f in product) for product in fit.recipe.fixed]
    return f", adjusting for {joined(fixed)}" if fixed else ""


def drawing(schemes: str, exhaustive: bool, draws: int) -> str:
    """Such as "2,000 sign flips and permutations, keeping the largest p-value"."""
    used = [text for scheme, text in _DRAWS.items() if scheme in schemes]
    text = f"{'up to ' if exhaustive else ''}{draws:,} {joined(used or ['draws'])}"
    return f"{text}, keeping the largest p-value" if len(used) > 1 else text


def _question(fit: Fit, names: Names) -> str:
    question = f"{names.outcome} depends on {tested_terms(fit, names)}"
    if fit.schema.tests_the_mean:
        null = "the offset" if fit.schema.offset else "zero"
        question = f"the mean of {names.outcome} differs from {null}"
    return (
        f"We asked whether, and where along {names.by}, {question}{adjusting_for(fit, names)} "
        f"(lvselect {__version__})."
    )


def _sample(fit: Fit, names: Names, sampling: Sampling | None) -> str:
    schema, settings, nouns = fit.schema, fit.settings, _units(fit, sampling)
    if schema.staggered:  # the frame's rows are not the panel's
        return f" We used {STAGGERED}, on {settings.groups:,} {names.units('groups', 'units')}."
    text = f" We used {fit.nobs:,} {'weighted ' if schema.weights else ''}rows"
    if schema.rows:
        text += (
            f" ({fit.layout.rows:,} {'trials' if 'trials' in fit.recipe.roles else 'observations'})"
        )
    if settings.strata:
        text += f" from {survey_design(fit)}"
    elif settings.groups:
        nested = "second groups" in fit.recipe.roles and not settings.crossed
        text += f" from {settings.groups:,} {nouns if nested else names.units('groups', nouns)}"
    if settings.crossed:
        text += f" crossed with {settings.crossed:,} {names.units('second groups', 'others')}"
    if sampling is not None and _are_curves(fit, sampling):
        one_each = sampling.curves == settings.groups
        text += " with one curve each" if one_each else f" with {sampling.curves:,} curves"
        text += f", at {sampling.points:,} points" if sampling.complete else ""
    if schema.dropped:
        text += f", and left out {schema.dropped:,} for missing values or no weight"
    text += "."
    if sampling is not None and not schema.tests_the_mean and sampling.within.any():
        terms = joined([names.term(j) for j in np.flatnonzero(sampling.within).tolist()])
        text += f" Within {nouns}, {terms} varied."
    return text


def _coding(fit: Fit, names: Names) -> str:
    factors = {factor.text: factor for term in fit.schema.terms for factor in term.factors}.values()
    by_kind = defaultdict(list)
    for factor in factors:
        if factor.levels and is_contrast_coded(factor):
            summed = factor.columns[0].startswith(f"{factor.text}[S.")
            by_kind["sum" if summed else factor.text].append(names.factor(factor.text))
    text = "".join(f" We used {kind} coding for {joined(each)}." for kind, each in by_kind.items())
    if period := fit.schema.coordinates[0].period:
        text += f" The coordinate had a period of {fit.show(0, period)}."
    if fit.reference_range:
        text += f" Curves were taken relative to {names.by} {fit.reference_range}"
        after = fit.schema.reference is not None and fit.schema.reference.averaged == "after"
        text += ", as in an event study, and averaged after it." if after else "."
    return text


def _regression(fit: Fit, names: Names) -> str:
    settings, parts = fit.settings, []
    if settings.seen:
        return (
            f" Sizes came from a mixed {repeated_measures(fit)}. The test and the posterior used "
            "curves completed under that model."
        )
    if (baseline := fit.layout.baseline).size:
        by_value = baseline.degree < 2 and baseline.breaks and fit.values is not None
        parts.append(f"a mean at each {names.by}" if by_value else f"a spline in {names.by}")
    if fit.schema.offset:
        parts.append("an offset")
    if settings.dispersion:
        parts.append(f"a dispersion of {settings.dispersion.factor:.3g}")
    elif settings.strata:
        df = settings.design_units - settings.strata
        parts.append(f"design-based errors by Taylor linearisation ({df:,} degrees of freedom)")
    elif settings.groups or settings.cov_type == "robust":
        parts.append(f"{'cluster-' if settings.groups else ''}robust standard errors")
    family = fit.recipe.family.regression
    return f" Average effects and trends came from {family} regression" + (
        f" with {joined(parts)}." if parts else "."
    )


def _test(fit: Fit, test: PermutationTest, alpha: float) -> str:
    places = np.count_nonzero(np.isfinite(test.centres[0]))
    schemes = " ".join(term.scheme for term in test.terms)
    draws = drawing(schemes, any(term.exhaustive for term in test.terms), test.draws)
    at_points = test.at_points or (fit.visits is not None and len(fit.visits) == places)
    if fit.settings.strata:
        draws = draws.replace("permutations", "permutations within strata")
    holm = ", and over terms by Holm's rule" if len(test.terms) > 1 else ""
    return (
        f" A cluster-based {'permutation ' if test.of_groups else ''}test at {places:,} "
        f"{'points' if at_points else 'intervals'} ({draws}) held the familywise error at "
        f"{alpha:g}{holm}. A significant cluster contains an effect, though perhaps not throughout."
    )


def _prior(fit: Fit) -> str:
    effects, models, parts = fit.priors.effects, fit.priors.models, []
    if effects != Normal():
        kind = "product moment" if isinstance(effects, PMOM) else "Normal"
        kind = f"ICAR+ (a = {effects.a:g})" if isinstance(effects, ICAR) else kind
        parts.append(f"{'' if fit.free else kind + ' '}prior with g = {effects.g:g}")
    if isinstance(models, Complexity):
        most = f", at most {models.max_size} active" if models.max_size else ""
        parts.append(f"Complexity prior with c = {models.c:g}{most}")
    return "; ".join(parts) or "default priors"


def _posterior(fit: Fit, threshold: float) -> str:
    if fit.free is None:
        knots = joined([str(describe_knots(grid)) for grid in fit.layout.grids])
        shape = f" of degree {fit.layout.degree}" if fit.layout.degree else ""
        model = f"{'regions' if fit.layout.cut else 'uncut splines'}{shape} between {knots} knots"
    else:
        model = "stretches with free knots"
    sampled = f"; MCMC, seed {fit.settings.seed}" if fit.settings.method == "mcmc" else ""
    return (
        f" Bayesian model averaging over {model} (Rossell et al., 2024; {_prior(fit)}{sampled}) "
        f"marked where an effect had probability at least {threshold:g}."
    )


def methods(
    fit: Fit,
    sampling: Sampling | None,
    test: PermutationTest | None,
    threshold: float,
    alpha: float,
    labels: Any,
    *,
    has_averages: bool,
) -> str:
    names = Names(fit, labels)
    text = _question(fit, names) + _sample(fit, names, sampling) + _coding(fit, names)
    text += _regression(fit, names) if has_averages else ""
    text += "" if test is None else _test(fit, test, alpha)
    return f"{text}{_posterior(fit, threshold)} Reference: {CITATION}"
