"""Does a term's effect within groups differ from its effect between them?

If so, a fit estimates a mixture of the two, in proportions that change with the knots: the fewer
rows a group has in a region, the more the comparison is between groups. The test is Mundlak's. It
adds each column's group means to a regression with constant effects. The column's own coefficient
is then the effect within groups, and that of its means is the difference.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import special

from ..datatypes import Array, Rows, Schema
from ..design.build import Design
from ..design.cells.group_parts import varies_within
from ..design.cut import ESTIMABLE_SHARE
from ..design.linalg import blocks_of, membership, regress
from ..design.products import scaled_blocks
from ..errors import Notes

_LEVEL = 0.005
#: With less of its variance between groups, a column's estimate is as good as within them.
_LEAST_BETWEEN = 0.02
#: An estimate this near to one of the two, in shares of their distance, is said to be that one.
_NEARLY = 0.1


def _adjusted(design: Design, rows: Rows, means: Array) -> Array:
    """[X, group means, y], each less its regression on the baseline and fixed terms by region."""
    layout = dataclasses.replace(
        design.layout,
        degree=0,
        tested_centre=np.append(design.layout.tested_centre, means.mean(axis=1)),
    )
    rows = dataclasses.replace(rows, tested=np.vstack([rows.tested, means]))
    out, splines = np.empty((len(rows.tested) + 1, len(rows))), layout.baseline.evaluate(rows.by)
    for _, index, _, matrix in scaled_blocks(layout, layout.coarsest, rows, splines, whole=True):
        first = len(matrix) - len(out)
        out[:, index] = (
            matrix[first:] - regress(matrix @ matrix.T, first).coefficients.T @ matrix[:first]
        )
    return out


def _pooled_estimates(design: Design, column: int) -> list[float]:
    """At each resolution, a column's least-squares estimates averaged over the regions."""
    out = []
    for stats in design.statistics:
        solved = (np.linalg.pinv(stats.gram, ESTIMABLE_SHARE) @ stats.score[..., None])[..., 0]
        estimate = stats.blocks.apply(stats.basis, solved)[:, column * stats.powers]
        weights = stats.information[:, blocks_of(stats.widths).term[column]]
        weights = weights * stats.estimable_columns[:, column]
        out += [float(np.average(estimate, weights=weights))] if weights.any() else []
    return out


def _what_was_estimated(design: Design, column: int, within: float, between: float) -> str:
    found = _pooled_estimates(design, column) if design.layout.cut else []
    shares = (np.array(found) - within) / (between - within)
    if len(found) and (shares < _NEARLY).all():
        return "This fit estimates the effect within groups."
    if len(found) and (shares > 1 - _NEARLY).all():
        return "This fit estimates the effect between groups."
    values = f" ({', '.join(f'{value:.3g}' for value in found)} by resolution)" * bool(found)
    return f"This fit estimates a mixture of the two{values}, which changes with the knots."


def check_within_between(
    design: Design, rows: Rows, schema: Schema, gaussian: bool, fixed_knots: bool, notes: Notes
) -> None:
    assert rows.groups is not None
    if not len(columns := np.flatnonzero(varies_within(rows.tested, rows.groups))):
        return
    _, member = membership(rows.groups)
    means = ((member @ rows.tested[columns].T).T / member.sum(axis=1))[:, rows.groups]
    mixed = means.var(axis=1) > _LEAST_BETWEEN * design.overview.variance[columns]
    if not mixed.any():
        return
    columns, means, count = columns[mixed], means[mixed], len(rows.tested)
    matrix = _adjusted(design, rows, means)
    gram = matrix @ matrix.T
    # The means may be among the terms already, or a fixed term may hold a level for each group.
    new = regress(gram[:-1, :-1], count).residual.diagonal() > 1e-3 * len(rows) * means.var(axis=1)
    columns, matrix = columns[new], matrix[np.concatenate([np.ones(count, bool), new, [True]])]
    fit = regress(matrix @ matrix.T, len(matrix) - 1)
    coefficients, basis = fit.coefficients[:, 0], fit.root.T @ matrix[:-1]
    residual = matrix[-1] - coefficients @ matrix[:-1]
    if (df := rows.group_count - len(columns) - 2) < 3:
        return
    for number, column in enumerate(columns, start=count):
        influence = fit.root[number] @ basis
        shares = np.maximum(member @ influence**2, 1e-300)
        leverage = ((member @ (basis * influence).T) ** 2).sum(
            axis=1
        ) / shares + 1 / rows.group_count
        error = np.linalg.norm(member @ (influence * residual) / np.maximum(1 - leverage, 0.05))
        if abs(coefficients[number]) > special.stdtrit(df, 1 - _LEVEL / 2 / len(columns)) * error:
            name, within = schema.columns[column], coefficients[column]
            between = within + coefficients[number]
            # On another scale than the Gaussian, these coefficients are not the effects.
            sizes = f" ({within:.3g} and {between:.3g})" * gaussian
            outcome = "This fit estimates a mixture of the two."
            if gaussian and fixed_knots:
                outcome = _what_was_estimated(design, column, within, between)
            notes.warn(
                f"The effects of {name!r} within groups and between groups differ{sizes}. "
                f"{outcome} To ask for each, make a column m of its means by group, with "
                'groupby(...).transform("mean"). Then local(x, ...) + fixed(m) gives the effect '
                "within groups, and local(I(x - m) + m, ...) gives both."
            )
