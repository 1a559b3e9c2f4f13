"""How the rows lie in groups and curves, as a paper describes its sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...datatypes import Array, Rows, Schema, varies_within
from ...linalg import blocks_of

#: Groups with fewer rows than this on average, such as couples, are not curves.
CURVE_ROWS = 3


@dataclass(frozen=True)
class Sampling:
    """The layout of rows in groups."""

    points: int  # distinct values of the coordinates
    curves: int  # a group has as many as the most rows that it has at one point
    complete: bool  # whether every curve has every point
    within: Array  # (terms,): whether a term varies within some group


def describe_sampling(rows: Rows, schema: Schema) -> Sampling:
    assert rows.groups is not None
    point = np.zeros(len(rows), dtype=np.int64)
    for values in rows.by:
        distinct, which = np.unique(values, return_inverse=True)
        point = np.unique(point * len(distinct) + which, return_inverse=True)[1]
    points = int(point.max()) + 1
    pairs, repeats = np.unique(rows.subjects * points + point, return_counts=True)
    curves = int(
        np.maximum.reduceat(repeats, np.flatnonzero(np.diff(pairs // points, prepend=-1))).sum()
    )
    within = blocks_of(schema.widths).total(varies_within(rows.tested, rows.groups)) > 0
    return Sampling(points, curves, curves * points == len(rows), within)
