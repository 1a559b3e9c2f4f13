"""Does a term's effect within groups differ from its effect between them?

If so, a fit estimates a mixture of the two, in proportions that change with the knots: the fewer
rows a group has in a region, the more the comparison is between groups. The test is Mundlak's. It
adds each column's group means to a regression with constant effects. The column's own coefficient
is then the effect within groups, and that of its means is the difference.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..datatypes import Array, Rows, Schema, varies_within
from ..design.build import Design
from ..design.cut import ESTIMABLE_SHARE
from ..design.products import scaled_blocks
from ..design.statistics import RegionStatistics
from ..errors import Notes
from ..estimates.averages.record import WITHIN_ONLY
from ..linalg import (
    blocks_of,
    group_means,
    regress,
    residuals_of,
)
from ..regression.covariance import errors_of
from ..regression.families import GAUSSIAN, Family
from ..regression.glm import GivenMatrix, start_glm

_LEVEL = 0.005
#: An estimate this near to one of the two, in shares of their distance, is said to be that one.
_NEARLY = 0.1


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


def check_within_between(
    design: Design,
    rows: Rows,
    schema: Schema,
    family: Family,
    cites_fit: bool,
    notes: Sequence[Notes],
) -> None:
    """Warn of each column that varies within and between groups, if its two effects differ. The
    warning also says which of them the `design`'s statistics estimate, if it `cites_fit`."""
    assert rows.groups is not None
    columns, count = np.flatnonzero(varies_within(rows.tested, rows.groups)), len(rows.tested)
    means = group_means(rows.tested[columns], rows.groups)
    mixed = means.var(axis=1) > WITHIN_ONLY * design.overview.variance[columns]
    if not mixed.any() or rows.has_one_outcome_each:
        return
    columns, means = columns[mixed], means[mixed]
    matrix, outcomes = np.split(_adjusted(design, rows, means), [count + len(means)])
    # The means may be among the terms already, or a fixed term may hold a level for each group.
    left = regress(matrix @ matrix.T, count).residual.diagonal()
    new = left > 1e-3 * len(rows) * means.var(axis=1)
    columns, matrix = columns[new], matrix[np.append(np.ones(count, bool), new)]
    if not len(columns) or rows.group_count - len(columns) - 2 < 3:
        return
    fit = start_glm(
        GivenMatrix(dataclasses.replace(rows, outcome=outcomes), matrix), GAUSSIAN
    ).solved()
    by_outcome = errors_of(fit, np.eye(len(matrix))[count:], np.eye(len(columns)))
    # The constant is no longer among the columns, and has used up one more group.
    critical = special.stdtrit(np.maximum(by_outcome[0].df - 1, 1), 1 - _LEVEL / 2 / len(columns))
    limits = critical * np.sqrt([errors.robust().diagonal() for errors in by_outcome])
    for outcome, number in np.argwhere(abs(fit.coefficients[:, count:]) > limits):
        within = fit.coefficients[outcome, column := columns[number]]
        between, sizes, pooled = within + fit.coefficients[outcome, count + number], "", []
        if family.is_linear:  # on another scale, these coefficients are not the effects
            sizes = f" ({within:.3g} and {between:.3g})"
            statistics = design.of_outcome(outcome).statistics
            pooled = _pooled_estimates(statistics, column) if cites_fit else []
        notes[outcome].warn(
            f"The effects of {schema.columns[column]!r} within groups and between groups "
            f"differ{sizes}. {_what_was_estimated(pooled, within, between)} To ask for each, make "
            'a column m of its means by group, with groupby(...).transform("mean"). Then local(x, '
            "...) + fixed(m) gives the effect within groups, and local(I(x - m) + m, ...) gives "
            "both."
        )
