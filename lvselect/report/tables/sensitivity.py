"""The same data under narrower and wider priors on the effects."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ...errors import OptionError
from ...estimates.bands import Bands
from ...fit import Fit
from ...posterior.free.kinds import find_kinds
from ...posterior.free.search.engine import find_patterns
from ...running import Running
from ..claims.stretches import Discoveries, Stretch, describe, discover
from ..estimands import tested_columns

#: Multiples of the fit's g. The prior's standard deviation goes from a thirtieth to three times.
_MULTIPLES = np.array([0.001, 0.01, 0.1, 1, 10])


def with_g(fit: Fit, g: float) -> Fit:
    """The statistics do not depend on the prior, so only the engine runs again."""
    if g == fit.priors.effects.g:
        return fit
    priors = dataclasses.replace(fit.priors, effects=dataclasses.replace(fit.priors.effects, g=g))
    if fit.free is None:
        return fit.with_priors(priors)
    method, running = fit.settings.method, Running(seed=fit.settings.seed)
    likelihoods = [
        term.likelihood.scaled(np.sqrt(g / fit.priors.effects.g)) for term in fit.free.terms
    ]
    patterns = find_patterns(likelihoods, method, running)
    terms = [
        dataclasses.replace(
            term,
            likelihood=likelihood,
            patterns=term_patterns,
            kinds=term.kinds and find_kinds(likelihood, g),
        )
        for term, likelihood, term_patterns in zip(
            fit.free.terms, likelihoods, patterns, strict=True
        )
    ]
    return dataclasses.replace(fit, priors=priors, free=dataclasses.replace(fit.free, terms=terms))


def _place(fit: Fit, discoveries: Discoveries, stretch: Stretch) -> str:
    where = describe(fit, discoveries.pieces.grid, stretch.pieces)
    if fit.schema.widths[stretch.term] == 1:
        return where
    return f"{fit.schema.columns[stretch.effect]}: {where}"


def sensitivity(fit: Fit, bands: Bands | None, g: Any, threshold: float) -> pd.DataFrame:
    values = fit.priors.effects.g * _MULTIPLES if g is None else np.ravel(g)
    if not len(values):
        raise OptionError("g= is empty. List the values to try, such as g=[0.01, 1].")
    rows = []
    for other in (with_g(fit, value) for value in values.tolist()):
        discoveries = discover(other, bands, tested_columns(other), threshold, 0.05)
        anywhere = other.answers.terms
        for number, term in enumerate(fit.schema.terms):
            places = [
                _place(other, discoveries, stretch)
                for stretch in discoveries.stretches
                if stretch.term == number
            ]
            evidence = anywhere.prob[number], anywhere.log10_bf[number]
            rows.append((number, (term.name, other.priors.effects.g, *evidence, "; ".join(places))))
    ordered = [row for _, row in sorted(rows, key=lambda item: item[0])]
    return pd.DataFrame(ordered, columns=["term", "g", "prob", "log10_bf", "stretches"])
