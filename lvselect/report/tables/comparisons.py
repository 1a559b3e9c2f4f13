"""Differences between a factor's levels, and between two points of the coordinate."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...datatypes import Array
from ...errors import OptionError
from ...estimates.bands import Mean
from ...fit import Fit
from ...permutation.record import PermutationTest
from ..effect_sizes.least_squares import Unshrunk
from ..estimands import draws_of_sum, level_differences, tested_columns
from ..names import Names, term_number
from ..points import coordinate_columns, read_points
from ..ratios import as_ratios
from .simple_effects import Recode, simple_effects

#: With this much of the weight on resolutions that hold both points in one region, the interval of
#: their difference is [0, 0] whatever the data say.
_IN_ONE_REGION = 0.95


def contrasts(
    fit: Fit, name: str, pairs: Any, at: Any, *, alpha: float, exponentiate: bool, recode: Recode
) -> pd.DataFrame:
    term, points = term_number(fit, name), read_points(fit.schema, fit.layout, at)
    if len(Names(fit).product(term)) > 1:
        labels, moments = simple_effects(fit, term, str(name), pairs, points, alpha, recode)
    else:
        differences = level_differences(fit, term, pairs)
        labels, marginals = differences.names, differences.marginals
        moments = np.array([*marginals.effects(points, alpha), marginals.signs(points).max(axis=0)])
    moments[:, fit.schema.at_reference(points)] = 0
    pair, point = np.indices((len(labels), points.shape[1])).reshape(2, -1)
    table = {"contrast": pd.Index(labels).take(pair).array}
    table |= coordinate_columns(fit.schema, points[:, point], ("contrast", "prob_sign"))
    table |= zip(
        ("estimate", "sd", "lower", "upper", "prob_sign"), moments[:, point, pair], strict=True
    )
    return as_ratios(fit, pd.DataFrame(table), exponentiate)


def _check_apart(fit: Fit, term: int, points: Array, start: Any, end: Any) -> None:
    if (points[:, 0] == points[:, 1]).all():
        raise OptionError(f"start and end are the same point, {start!r}.")
    if fit.layout.degree or fit.schema.at_reference(points).any():
        return
    together = [np.ptp(grid.locate(points)) == 0 for grid in fit.layout.grids]
    weights = fit.average.weights
    if isinstance(fit.unshrunk, Unshrunk):
        weights = fit.unshrunk.weights(term)
    if (weight := weights @ together) >= _IN_ONE_REGION:
        where = (
            "every resolution" if all(together) else f"resolutions with {weight:.0%} of the weight"
        )
        raise OptionError(
            f"{start!r} and {end!r} lie in one region at {where}, and an effect is constant within "
            'a region. To compare them, use knots="free", degree=1, or breaks= with one between '
            "them."
        )


def _between_places(fit: Fit, test: PermutationTest, term: int, points: Array) -> list[Mean]:
    """Each column's plain change, if the groups were observed at both `points`; else none."""
    place, tested = test.grid.locate(points), test.terms[term]
    extents = np.array([test.centres] * 2) if test.extents is None else test.extents
    if not (abs(extents[..., place] - points) <= 100 * test.grid.tolerance[:, None]).all():
        return []
    signs, changes = np.array([-1.0, 1.0]) * ~fit.schema.at_reference(points), []
    for contrast in np.eye(fit.schema.widths[term]):
        if place[0] == place[1] or not tested.weights(contrast)[place[signs != 0]].all():
            return []
        changes.append(tested.curve.mean(contrast, np.bincount(place, signs, test.grid.size)))
    return changes if all(each.se > 0 for each in changes) else []


def _from_draws(fit: Fit, column: int, points: Array, alpha: float) -> Array:
    estimate, draws = draws_of_sum(fit, tested_columns(fit), column, points, np.array([-1.0, 1.0]))
    lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2])
    sign = max((draws > 0).mean(), (draws < 0).mean())
    return np.where(np.isnan(estimate), np.nan, [estimate, draws.std(), lower, upper, sign])


def change(
    fit: Fit,
    test: PermutationTest | None,
    name: str,
    start: Any,
    end: Any,
    alpha: float,
    exponentiate: bool,
) -> pd.DataFrame:
    """The change in the effects. Between two observed points, a `test`'s plain curves give it."""
    term = term_number(fit, name)
    both = pd.DataFrame([start, end]) if isinstance(start, dict) else [start, end]
    points = read_points(fit.schema, fit.layout, both)
    columns, rows = np.flatnonzero(fit.answers.term_of == term).tolist(), []
    if test is not None and (means := _between_places(fit, test, term, points)):
        for column, mean in zip(columns, means, strict=True):
            estimate, *limits = mean.interval(alpha)
            rows.append(
                [fit.schema.columns[column], estimate, mean.se, *limits, 1 - mean.p_value / 2]
            )
    else:
        _check_apart(fit, term, points, start, end)
        rows = [[fit.schema.columns[k], *_from_draws(fit, k, points, alpha)] for k in columns]
    table = pd.DataFrame(rows, columns=["column", "estimate", "sd", "lower", "upper", "prob_sign"])
    return as_ratios(fit, table, exponentiate)
