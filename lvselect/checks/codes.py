"""Is a number with a few whole values really the codes of a factor?

It is tested with one slope, which misses a middle code that differs from both ends. So in each
region, this is a robust score test of the values' own means against that line.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..data.clean import CODES, few_whole_values
from ..datatypes import Array, Rows, Schema
from ..design.layout import Layout
from ..design.products import row_weights, scaled_blocks
from ..errors import Notes
from ..linalg import blocks_of, orthonormal_rows
from ..regression.score import score_test

#: The chance of a false warning, over all the regions.
_LEVEL = 0.001
#: A departure matters when its sum of squares is this share of the line's own.
_MATTERS = 0.5
#: The groups or the rows are thinned to about this many rows.
_MOST_ROWS = 100_000


def _tails(matrix: Array, outcomes: Array, column: int, own_means: Array, unit: Array) -> Array:
    """(K,): one region's p-value for each outcome; 1 where the departure is too small to matter.
    `matrix` has the model's scaled columns, and the slope's is the row `column`."""
    basis, others = orthonormal_rows(matrix), orthonormal_rows(np.delete(matrix, column, axis=0))
    explained = outcomes @ basis.T
    line = (explained**2).sum(axis=1) - ((outcomes @ others.T) ** 2).sum(axis=1)
    score = score_test(basis, own_means, outcomes - explained @ basis, unit)
    return np.where(score.explained > _MATTERS * line, score.p_value, 1)


def check_codes(rows: Rows, layout: Layout, schema: Schema, notes: Sequence[Notes]) -> None:
    """Warn of each tested number that may be codes, if its values' means depart from a line."""
    term_of = blocks_of(schema.widths).term
    tails: dict[int, list[Array]] = {
        column: []
        for column, term in enumerate(schema.terms[number] for number in term_of)
        if len(term.columns) == 1 and not term.levels and len(term.factors) < 2
        if len(few_whole_values(rows.tested[column]) or ()) in CODES
    }
    if not tails:
        return
    layout = dataclasses.replace(layout, degree=0)
    unit = np.arange(len(rows)) if rows.groups is None else rows.groups
    if len(rows) > _MOST_ROWS and unit.max() > _MOST_ROWS // 100:
        share = _MOST_ROWS / len(rows)
        kept = np.flatnonzero(np.random.default_rng(0).random(unit.max() + 1)[unit] < share)
        rows, unit = rows.take(kept), unit[kept]
    splines = layout.baseline.evaluate(rows.by)
    for grid in {grid.size: grid for grid in (layout.coarsest, layout.grids[-1])}.values():
        for _, index, _, matrix in scaled_blocks(layout, grid, rows, splines, whole=True):
            design, outcomes = np.split(matrix, [-rows.outcome_count])
            for column, by_region in tails.items():
                values, scale = rows.tested[column, index], row_weights(layout, rows, index) ** 0.5
                own_means, slope = (
                    (values == np.unique(values)[:, None]) * scale,
                    column - len(term_of),
                )
                by_region.append(_tails(design, outcomes, slope, own_means, unit[index]))
    for column, by_region in tails.items():
        name = schema.terms[term := int(term_of[column])].name
        for outcome in np.flatnonzero(np.min(by_region, axis=0) * len(by_region) < _LEVEL).tolist():
            notes[outcome].doubts[term] = "the means of its values depart from a line"
            notes[outcome].warn(
                f"{name!r} is tested as a number, with one slope, but the means of its few values "
                "depart from a line. A slope can miss that effect. To compare the values, write "
                f"C({in_formula(name, schema)})."
            )


def in_formula(name: str, schema: Schema) -> str:
    """A number as a formula must have it. A column whose name is no identifier needs backticks."""
    return schema.numbers.get(name, name)
