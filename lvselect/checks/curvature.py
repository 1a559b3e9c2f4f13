"""Does the outcome follow a curve in a number that the model takes as a line?

A curve in a tested number is an effect that its slope can miss. A curve in any number that goes
with a tested term is credited to that term. The curve is a cubic in the number's ranks, and both
checks are robust score tests of it, beside a regression in which every column has a trend.

Below, D is what that regression leaves of the cubic, made orthonormal; e is its residuals, and a
tested column's influence on its own coefficient is a. Adding the cubic would lower that coefficient
by a' C D' e, where C is the cubic itself in the coordinates of D.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..data.clean import CODES, few_whole_values
from ..datatypes import Array, Rows, Schema
from ..design.layout import Layout
from ..errors import Notes
from ..estimates.averages.design import WholeRange, fit_whole_range
from ..linalg import GroupSums, blocks_of, mid_ranks, unit_rows
from ..regression.families import Family
from ..regression.leverage import unit_errors
from ..regression.score import hausman, score_test
from .assumptions import DEPENDENT
from .codes import in_formula
from .confounding import flagged, term_names

#: The chance of a false warning of either kind, over all the columns.
_LEVEL = 0.002
#: A tested number's curve matters when it explains this share of what its line does, and at least
#: so much of the residual variance. That is a half of what "no effect" would still allow.
_OF_THE_LINE, _OF_THE_NOISE = 0.5, 0.02
#: The groups or the rows are thinned to about this many rows, which bounds the time.
_MOST_ROWS = 2000


def _numbers(rows: Rows, schema: Schema) -> list[tuple[str, int | None, Array]]:
    """The columns that are one number each, with more than two values; and their tested terms."""
    term_of, found = blocks_of(schema.widths).term, []
    for name, term, values in zip(
        (*schema.columns, *schema.fixed),
        (*term_of.tolist(), *[None] * len(schema.fixed)),
        (*rows.tested, *rows.fixed),
        strict=True,
    ):
        if name in schema.numbers:
            if ((values > values.min()) & (values < values.max())).any():
                found.append((name, term, values))
    return found


def _thinned(rows: Rows) -> Array:
    """Whole groups while hundreds of them remain, and then rows within them."""
    share, rng = _MOST_ROWS / len(rows), np.random.default_rng(0)
    if share >= 1:
        return np.arange(len(rows))
    if rows.groups is None:
        return np.sort(rng.choice(len(rows), _MOST_ROWS, replace=False))
    of_groups = min(max(share, _MOST_ROWS / 10 / rows.group_count), 1)
    kept = np.flatnonzero((rng.random(rows.group_count) < of_groups)[rows.groups])
    return kept[rng.random(len(kept)) < share / of_groups]


class _Regression:
    """The regression with trends, with each row scaled as least squares or a GLM's last step has
    it."""

    def __init__(self, rows: Rows, layout: Layout, family: Family) -> None:
        spread = rows.by.std(axis=1)
        design = WholeRange(
            rows, layout, rows.by.mean(axis=1), np.where(spread > 0, spread, np.inf)
        )
        fit = fit_whole_range(design, family)
        self.scale, residuals, _ = fit.by_row()
        self.basis = fit.root.T @ design.matrix(np.arange(len(rows))) * self.scale  # (rank, n)
        self.residuals = residuals - residuals @ self.basis.T @ self.basis  # (K, n)
        on_basis = fit.root[design.tested[0]]
        length = np.maximum(np.linalg.norm(on_basis, axis=1), 1e-300)
        self.influence = unit_rows(on_basis) @ self.basis  # (q, n), each of length 1
        #: (K, q): each coefficient in those units, and its variance.
        self.standardised = np.atleast_2d(fit.coefficients)[:, design.tested[0]] / length
        units = GroupSums(np.arange(len(rows)) if rows.groups is None else rows.groups)
        errors = unit_errors(self.basis, self.influence, self.residuals, units, judged=[])
        self.variance = (errors.parts**2).sum(axis=2)


def check_curves(
    rows: Rows, layout: Layout, schema: Schema, family: Family, notes: Sequence[Notes]
) -> None:
    """Warn of each number whose slope misses its own curve, or whose curve moves another term."""
    if not (numbers := _numbers(rows, schema)) or schema.tests_the_mean:
        return
    kept, blocks = _thinned(rows), blocks_of(schema.widths)
    thinning, rows = len(rows) / len(kept), rows.take(kept)
    fit, tests = _Regression(rows, layout, family), len(numbers) * len(schema.columns)
    # Errors that are not independent look like curves.
    checked = np.array([DEPENDENT not in said.doubts.values() for said in notes])
    for name, term, values in numbers:
        # 1. The score D' e of each outcome, and its robust covariance.
        cubic = mid_ranks(values[None, kept]) ** np.arange(1, 4)[:, None] * fit.scale
        score = score_test(fit.basis, cubic, fit.residuals, rows.groups)

        # 2. A tested number's own curve. Codes have a check of their own.
        if term is not None and len(few_whole_values(values[kept]) or ()) not in CODES:
            line = fit.standardised[:, blocks.starts[term]] ** 2
            least = np.maximum(_OF_THE_LINE * line, _OF_THE_NOISE * (fit.residuals**2).sum(axis=1))
            is_missed = (score.p_value < _LEVEL / len(numbers)) & (score.explained > least)
            for outcome in np.flatnonzero(is_missed & checked).tolist():
                notes[outcome].doubts[term] = "its effect is not a line"
                notes[outcome].warn(
                    f"The effect of {name!r} is not a line, and its slope can miss it. To test a "
                    f"curve, write bs({in_formula(name, schema)}, df=4) in its place."
                )

        # 3. Hausman's test of each other tested column's shift.
        slopes = score.to_directions @ (cubic @ fit.influence.T)
        chance = np.einsum("iq,kij,jq->kq", slopes, score.variance, slopes)
        moves = hausman(score.value @ slopes, chance, fit.variance / thinning, _LEVEL / tests)
        for outcome, moved in flagged(moves & (blocks.term != term) & checked[:, None]):
            doubt = f"the effect of {name} is not a line"
            notes[outcome].doubts |= dict.fromkeys(blocks.term[moved].tolist(), doubt)
            notes[outcome].warn(
                f"The effect of {name!r} is not a line, and its curve would move the effect of "
                f"{term_names(moved, schema)} by more than a standard error. Write its logarithm "
                f"in its place if it is skewed, or else bs({in_formula(name, schema)}, df=6)."
            )
