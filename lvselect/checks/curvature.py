"""Does the outcome follow a curve in a number that the model takes as a line?

A curve in a tested number is an effect that its slope can miss. A curve in any number that goes
with a tested term is credited to that term. The curve is a cubic in the number's ranks, and both
checks are robust score tests of it, beside a regression in which every column has a trend.

Below, D is what that regression leaves of the cubic, made orthonormal; e is its residuals, and a
tested column's influence on its own coefficient is a. Adding the cubic would lower that coefficient
by a' C D' e, where C is the cubic itself in the coordinates of D.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.clean import CODES, few_whole_values
from ..datatypes import Array, Rows, Schema
from ..design.layout import Layout
from ..errors import Notes, listing
from ..estimates.averages.design import WholeRange, fit_whole_range
from ..linalg import GroupSums, blocks_of, mid_ranks
from ..regression.families import Family
from ..regression.score import hausman, score_test
from .codes import in_formula

#: The chance of a false warning of either kind, over all the columns.
_LEVEL = 0.002
#: A tested number's curve matters when it explains this share of what its line does, and at least
#: so much of the residual variance. That is a half of what "no effect" would still allow.
_OF_THE_LINE, _OF_THE_NOISE = 0.5, 0.02
#: Of more rows, the groups or the rows are thinned to about this many, which bounds the time.
_MOST_ROWS = 2000


class Curve(NamedTuple):
    name: str  # of the number
    term: int | None  # if it is tested
    is_missed: Array  # (K,): whether a slope misses its own effect
    moves: Array  # (K, terms): whether it would move another term's effect by a standard error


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
    """On some rows, with each row scaled as least squares or the last step of a GLM scales it."""

    def __init__(self, rows: Rows, layout: Layout, family: Family) -> None:
        spread = rows.by.std(axis=1)
        unit = np.where(spread > 0, spread, np.inf)
        design = WholeRange(rows.of_outcomes(0), layout, rows.by.mean(axis=1), unit)
        fit = fit_whole_range(design, family)
        self.scale, residual = np.zeros((2, len(rows)))
        self.basis = np.zeros((fit.root.shape[1], len(rows)))  # (rank, n), orthonormal
        for block in design.blocks():
            self.scale[block.rows], columns, residual[block.rows] = fit.working(block)
            self.basis[:, block.rows] = fit.root[block.columns].T @ columns
        centred = rows.outcomes - layout.outcome_centre
        scaled = centred * self.scale if family.is_linear else residual[None]
        self.residuals = scaled - scaled @ self.basis.T @ self.basis  # (K, n)
        on_basis = fit.root[design.tested[0]]
        length = np.maximum(np.linalg.norm(on_basis, axis=1), 1e-300)
        self.influence = (on_basis / length[:, None]) @ self.basis  # (q, n), each of length 1
        self.standardised = scaled @ self.influence.T  # (K, q): each coefficient, in those units
        if not family.is_linear:
            self.standardised = (fit.coefficients[design.tested[0]] / length)[None]


def curves(rows: Rows, layout: Layout, schema: Schema, family: Family) -> list[Curve]:
    """For each number."""
    if not (numbers := _numbers(rows, schema)) or schema.tests_the_mean:
        return []
    kept, blocks = _thinned(rows), blocks_of(schema.widths)
    thinning, rows = len(rows) / len(kept), rows.take(kept)
    fit = _Regression(rows, layout, family)
    total = GroupSums(rows.groups) if rows.groups is not None else lambda values: values

    found, tests = [], len(numbers) * len(schema.columns)
    errors = np.array([np.linalg.norm(total(fit.influence * e), axis=1) for e in fit.residuals])
    for name, term, values in numbers:
        # 1. The score D' e of each outcome, and its robust covariance.
        cubic = mid_ranks(values[None, kept]) ** np.arange(1, 4)[:, None] * fit.scale
        score = score_test(fit.basis, cubic, fit.residuals, rows.groups)

        # 2. Hausman's test of each tested column's shift.
        slopes = score.to_directions @ (cubic @ fit.influence.T)
        chance = np.einsum("iq,kij,jq->kq", slopes, score.variance, slopes)
        moves = hausman(score.value @ slopes, chance, errors**2 / thinning, _LEVEL / tests)
        moves = (blocks.total(moves) > 0) & (np.arange(len(schema.terms)) != term)

        # 3. A tested number's own curve. Codes have a check of their own.
        is_missed = np.zeros(len(moves), dtype=bool)
        if term is not None and len(few_whole_values(values[kept]) or ()) not in CODES:
            line = fit.standardised[:, blocks.term == term][:, 0] ** 2
            least = np.maximum(_OF_THE_LINE * line, _OF_THE_NOISE * (fit.residuals**2).sum(axis=1))
            is_missed = (score.p_value < _LEVEL / len(numbers)) & (score.explained > least)
        found.append(Curve(name, term, is_missed, moves))
    return found


def warn_of_curve(curve: Curve, outcome: int, schema: Schema, notes: Notes) -> None:
    name, moved = curve.name, np.flatnonzero(curve.moves[outcome]).tolist()
    if curve.term is not None and curve.is_missed[outcome]:
        notes.doubts[curve.term] = "its effect is not a line"
        notes.warn(
            f"The effect of {name!r} is not a line, and its slope can miss it. To test a curve, "
            f"write bs({in_formula(name, schema)}, df=4) in its place."
        )
    if moved:
        notes.doubts |= dict.fromkeys(moved, f"the effect of {name} is not a line")
        notes.warn(
            f"The effect of {name!r} is not a line, and its curve would move the effect of "
            f"{listing(schema.terms[term].name for term in moved)} by more than a standard error. "
            f"Write its logarithm in its place if it is skewed, or else "
            f"bs({in_formula(name, schema)}, df=6)."
        )
