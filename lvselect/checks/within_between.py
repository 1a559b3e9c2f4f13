"""Does a term's effect within groups differ from its effect between them?

If so, a fit estimates a mixture of the two, in proportions that change with the knots: the fewer
rows a group has in a region, the more the comparison is between groups. The test is Mundlak's. It
adds each column's group means to a regression with constant effects. The column's own coefficient
is then the effect within groups, and that of its means is the difference.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..datatypes import Array, Rows, Schema, varies_within
from ..design.build import Design
from ..design.cut import ESTIMABLE_SHARE
from ..design.products import scaled_blocks
from ..design.statistics import RegionStatistics
from ..errors import Notes
from ..linalg import (
    GroupSums,
    blocks_of,
    membership,
    orthonormaliser,
    regress,
    residuals_of,
)
from ..regression.families import Family
from ..regression.leverage import corrected, satterthwaite

_LEVEL = 0.005
#: With less of its variance between groups, a column's estimate is as good as within them.
_LEAST_BETWEEN = 0.02
#: An estimate this near to one of the two, in shares of their distance, is said to be that one.
_NEARLY = 0.1


class Difference(NamedTuple):
    """One column's effects on each of K outcomes."""

    column: int
    within: Array
    between: Array
    beyond_chance: Array


def _adjusted(design: Design, rows: Rows, means: Array) -> Array:
    """[X, group means, Y], less their regressions on the baseline and the fixed terms, by
    region."""
    centres = np.append(design.layout.tested_centre, means.mean(axis=1))
    layout = dataclasses.replace(design.layout, degree=0, tested_centre=centres)
    rows = dataclasses.replace(rows, tested=np.vstack([rows.tested, means]))
    out = np.empty((len(centres) + rows.outcome_count, len(rows)))
    splines = layout.baseline.evaluate(rows.by)
    for _, index, _, matrix in scaled_blocks(layout, layout.coarsest, rows, splines, whole=True):
        out[:, index] = residuals_of(*np.split(matrix, [-len(out)]))
    return out


def _pooled_estimates(statistics: list[RegionStatistics], column: int) -> list[float]:
    """At each resolution, a column's least-squares estimates averaged over the regions."""
    out = []
    for stats in statistics:
        solved = (np.linalg.pinv(stats.gram, ESTIMABLE_SHARE) @ stats.score[..., None])[..., 0]
        estimate = stats.blocks.apply(stats.basis, solved)[:, column * stats.powers]
        weights = stats.information[:, blocks_of(stats.widths).term[column]]
        weights = weights * stats.estimable_columns[:, column]
        out += [float(np.average(estimate, weights=weights))] if weights.any() else []
    return out


def _what_was_estimated(by_resolution: list[float], within: float, between: float) -> str:
    if not by_resolution:
        return "The probabilities are for a mixture of the two."
    shares = (np.array(by_resolution) - within) / (between - within)
    if (shares < _NEARLY).all():
        return "The probabilities are for the effect within groups."
    if (shares > 1 - _NEARLY).all():
        return "The probabilities are for the effect between groups."
    values = ", ".join(f"{value:.3g}" for value in by_resolution)
    return (
        f"The probabilities are for a mixture of the two ({values} by resolution), which changes "
        "with the knots."
    )


def differences(design: Design, rows: Rows) -> Iterator[Difference]:
    """For each column that varies within and between groups."""
    assert rows.groups is not None
    columns = np.flatnonzero(varies_within(rows.tested, rows.groups))
    if not len(columns) or rows.has_one_outcome_each:
        return
    _, member = membership(rows.groups)
    means = ((member @ rows.tested[columns].T).T / member.sum(axis=1))[:, rows.groups]
    mixed = means.var(axis=1) > _LEAST_BETWEEN * design.overview.variance[columns]
    if not mixed.any():
        return
    columns, means, count = columns[mixed], means[mixed], len(rows.tested)
    matrix, outcomes = np.split(_adjusted(design, rows, means), [count + len(means)])
    # The means may be among the terms already, or a fixed term may hold a level for each group.
    new = regress(matrix @ matrix.T, count).residual.diagonal() > 1e-3 * len(rows) * means.var(
        axis=1
    )
    columns, matrix = columns[new], matrix[np.append(np.ones(count, bool), new)]
    root = orthonormaliser(matrix @ matrix.T)
    basis = root.T @ matrix
    coefficients = root @ (basis @ outcomes.T)
    residuals = outcomes.T - matrix.T @ coefficients
    if rows.group_count - len(columns) - 2 < 3:
        return

    total = GroupSums(rows.groups)
    influence = root[count:] @ basis
    for number, (column, own) in enumerate(
        zip(columns, corrected(basis, influence, total), strict=True)
    ):
        error = np.linalg.norm(total(own * residuals.T), axis=1)
        variance = influence[number] @ influence[number]
        # The constant is no longer among the columns, and has used up one more group.
        df = satterthwaite(total(own**2), total(basis * own).T, variance) - 1
        within, gap = coefficients[[column, count + number]]
        limit = special.stdtrit(max(df, 1), 1 - _LEVEL / 2 / len(columns)) * error
        yield Difference(column, within, within + gap, abs(gap) > limit)


def warn_of_difference(
    difference: Difference,
    outcome: int,
    statistics: list[RegionStatistics],
    schema: Schema,
    family: Family,
    notes: Notes,
) -> None:
    """With the fit's `statistics`, the warning also says which of the two it estimates."""
    column = difference.column
    within = difference.within[outcome]
    between = difference.between[outcome]
    sizes, by_resolution = "", []
    if family.is_linear:  # on another scale, these coefficients are not the effects
        sizes = f" ({within:.3g} and {between:.3g})"
        by_resolution = _pooled_estimates(statistics, column)
    notes.warn(
        f"The effects of {schema.columns[column]!r} within groups and between groups "
        f"differ{sizes}. {_what_was_estimated(by_resolution, within, between)} To ask for each, "
        'make a column m of its means by group, with groupby(...).transform("mean"). Then '
        "local(x, ...) + fixed(m) gives the effect within groups, and local(I(x - m) + m, ...) "
        "gives both."
    )
