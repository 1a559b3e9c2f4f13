"""The tables of average effects, of trends, and of each term's three p-values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...comparisons import level_contrasts
from ...datatypes import Array
from ...errors import OptionError
from ...estimates.averages.record import Averages, Coefficients
from ...fit import Fit
from ...permutation.record import PermutationTest
from ..estimands import Estimands
from ..ranges import before_reference

_NUMBERS = ["estimate", "se", "lower", "upper", "p_value"]


def _rows(
    fit: Fit, by_term: Sequence[Coefficients], estimands: Estimands, scales: Array, alpha: float
) -> pd.DataFrame:
    """A row for each effect, in units of its entry of `scales`."""
    numbers = []
    for effect, (term, scale) in enumerate(zip(estimands.term_of, scales, strict=True)):
        mean = by_term[term].of(estimands.contrast(fit, effect))
        estimate, lower, upper = mean.interval(alpha)
        numbers.append([*np.divide([estimate, mean.se, lower, upper], scale), mean.p_value])
    table = pd.DataFrame(numbers, columns=_NUMBERS)
    table.insert(0, "term", [fit.schema.terms[term].name for term in estimands.term_of])
    table.insert(1, "column", estimands.names)
    return table.assign(contrast=table["column"]) if estimands.pairs else table


def _scales(fit: Fit, averages: Averages, estimands: Estimands, standardize: bool) -> Array:
    if not standardize:
        return np.ones(len(estimands.names))
    if fit.recipe.family.ratio:
        raise OptionError(
            "standardize=True needs a Gaussian outcome, since only that has a residual standard "
            "deviation. Use exponentiate=True for ratios."
        )
    return np.full(len(estimands.names), averages.residual_sd)


def average_effects(
    fit: Fit, averages: Averages, sets: list[Estimands], alpha: float, standardize: bool
) -> pd.DataFrame:
    tables = [
        _rows(fit, averages.average, each, _scales(fit, averages, each, standardize), alpha)
        for each in sets
    ]
    return pd.concat(tables, ignore_index=True)


def trends(
    fit: Fit, averages: Averages, sets: list[Estimands], alpha: float, standardize: bool
) -> pd.DataFrame:
    """A map has a row for each coordinate, and a circle has no rows."""
    tables = []
    for estimands in sets:
        scales = _scales(fit, averages, estimands, standardize)
        for coordinate, by_term in zip(fit.schema.coordinates, averages.trends, strict=False):
            tables.append(_rows(fit, by_term, estimands, scales, alpha))
            if len(averages.trends) > 1:
                tables[-1].insert(2, "coordinate", coordinate.name)
    if not tables:
        return average_effects(fit, averages, sets, alpha, standardize)[:0]
    order = {term.name: number for number, term in enumerate(fit.schema.terms)}
    return pd.concat(tables).sort_values(
        "term", key=lambda names: names.map(order), kind="stable", ignore_index=True
    )


def term_p_value(fit: Fit, by_term: Sequence[Coefficients], term: int) -> float:
    """That all of a term's averages, or all its trends, are zero."""
    centre = fit.layout.tested_centre[fit.answers.term_of == term]
    return by_term[term].p_value(level_contrasts(fit.schema.terms[term], centre))


def term_tests(fit: Fit, averages: Averages, test: PermutationTest) -> pd.DataFrame:
    numbers = range(len(fit.schema.terms))
    table = {
        "p_average": [term_p_value(fit, averages.average, term) for term in numbers],
        "p_varies": [term.p_varies for term in test.terms],
        "p_anywhere": test.p_values,
    }
    before, reference = before_reference(fit, test), fit.schema.reference
    if reference is not None and (before or reference.averaged != "all"):
        table["p_before"] = [test.ranges[term, *before] if before else np.nan for term in numbers]
    return pd.DataFrame(table, pd.Index([term.name for term in fit.schema.terms], name="term"))
