"""Does a level with very few groups vary more than the others?

The permutation test then rejects too often: permuting assumes one spread, and a few groups have too
few signs to flip. No other way of drawing does better, so the fit says so.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..datatypes import Array, Rows, Schema, varies_within
from ..errors import Notes, counted
from ..linalg import GroupSums, blocks_of, group_means

#: A level is a minority with at most this many groups, and at most half as many as the others.
_FEW_GROUPS = 6
#: Its variance over the others', from which on the level of the test suffers.
_NOISIER = 2.0
#: The spread is taken about each level's own means in this many parts of the range.
_PARTS = 50


def levels_of(rows: Rows, schema: Schema, term: int) -> tuple[Array, list[str]]:
    """Each row's level of a factor or of a column with two values, and the levels' names."""
    if term in rows.levels:
        return rows.levels[term], list(schema.terms[term].levels)
    columns = rows.tested[blocks_of(schema.widths).term == term]
    low, high = columns[0].min(), columns[0].max()
    two_values = len(columns) == 1 and low < high and np.isin(columns[0], (low, high)).all()
    return 1 * (columns[0] == high), [f"{low:g}", f"{high:g}"] if two_values else []


def check_minorities(rows: Rows, schema: Schema, outcomes: Array, notes: Sequence[Notes]) -> None:
    """Warn of the small and noisy levels of the terms that are the same throughout each group."""
    assert rows.groups is not None
    for term in range(len(schema.terms)):
        level, labels = levels_of(rows, schema, term)
        if not labels or varies_within(level[None].astype(float), rows.groups).any():
            continue
        of_group = np.zeros(rows.group_count, dtype=int)
        of_group[rows.groups] = level
        sizes = np.bincount(of_group, minlength=len(labels))
        small = (sizes > 1) & (sizes <= _FEW_GROUPS) & (2 * sizes <= sizes.max())
        if not small.any():
            continue
        # Each group's mean in each part, less the mean of its level's groups there.
        place = np.unique(rows.by[0], return_inverse=True)[1]
        part = place * min(_PARTS, place.max() + 1) // (place.max() + 1)
        pairs, pair = np.unique(rows.groups * _PARTS + part, return_inverse=True)
        means, levels = GroupSums(pair)(outcomes) / np.bincount(pair), of_group[pairs // _PARTS]
        cell = levels * _PARTS + pairs % _PARTS
        squares, left = (means - group_means(means, cell)) ** 2, 1 - 1 / np.bincount(cell)[cell]
        for number in np.flatnonzero(small):
            few, others = (
                squares @ mask / max(left @ mask, 1)
                for mask in (levels == number, levels != number)
            )
            for outcome in np.flatnonzero((few > _NOISIER * others) & (others > 0)).tolist():
                notes[outcome].warn(
                    f"The level {labels[number]} of {schema.terms[term].name!r} has only "
                    f"{counted(sizes[number], 'group')}, with {few[outcome] / others[outcome]:.2g} "
                    "times the variance of the others. The permutation test's p-value can then be "
                    "too small. Trust it only if it is well below your level."
                )
