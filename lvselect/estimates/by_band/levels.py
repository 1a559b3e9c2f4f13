"""What adjusted means need of the rows: each band's sums, and each level's row of the design."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...datatypes import Array, Coding, Rows, Schema, Source, Term
from ...design.layout import Layout
from ...design.products import row_weights
from ...linalg import blocks_of
from .record import Breaks


def coding_of(term: Term) -> Coding | None:
    """A single factor's levels; for a single column, the levels 0 and 1 that it may have."""
    if term.levels:
        return term.factors[0] if len(term.factors) == 1 else None
    if len(term.columns) > 1 or len(term.factors) > 1:
        return None
    return Coding(term.name, ("0", "1"), term.columns, ((0.0,), (1.0,)))


class BandSums(NamedTuple):
    ends: Array  # (B, 2): the negated least value, and the greatest
    rows: int  # in all the bands
    weights: Array  # (B,)
    splines: Array  # (B, splines): their weighted sums
    columns: Array  # (fixed and tested columns + 1,): their weighted sums over all rows, and of 1
    #: By term, (B, levels + 1): the units at each level; and last, the rows that are at none.
    units: dict[int, Array]

    @property
    def held(self) -> Array:
        """(B, 2): the least and the greatest value in each band; NaN without rows."""
        return np.where(np.isfinite(self.ends), self.ends * [-1, 1], np.nan)

    @property
    def means(self) -> Array:
        return self.columns[:-1] / self.columns[-1]


def _units(rows: Rows, band: Array, count: int, columns: Array, coding: Coding) -> Array:
    levels = np.array(coding.rows)
    level = ((levels**2).sum(axis=1)[:, None] - 2 * levels @ columns).argmin(axis=0)
    level[abs(levels[level].T - columns).max(axis=0) > 1e-9] = len(levels)
    cell, size = (band * (len(levels) + 1) + level)[band >= 0], count * (len(levels) + 1)
    # A survey counts its respondents, and not its sampling units.
    if rows.groups is not None and rows.strata is None:
        cell, copies = np.unique(rows.subjects[band >= 0] * size + cell) % size, None
    else:
        copies = None if (each := rows.observations()) is None else each[band >= 0]
    return np.bincount(cell, copies, size).reshape(count, -1)


def _sums(layout: Layout, schema: Schema, breaks: Breaks, rows: Rows) -> BandSums:
    band, values = breaks.locate(rows.by), breaks.folded(rows.by[0])
    weights = row_weights(layout, rows, np.arange(len(rows)))
    term_of = blocks_of(schema.widths).term
    ends = np.full((breaks.size, 2), -np.inf)
    splines = np.zeros((breaks.size, layout.baseline.size))
    for number in np.unique(band[band >= 0]):
        inside = band == number
        ends[number] = -values[inside].min(), values[inside].max()
        splines[number] = layout.baseline.values(rows.by[:, inside]) @ weights[inside]
    return BandSums(
        ends=ends,
        rows=int(np.count_nonzero(band >= 0)),
        weights=np.bincount(band + 1, weights, breaks.size + 1)[1:],
        splines=splines @ layout.baseline.joined,
        columns=np.concatenate([rows.fixed @ weights, rows.tested @ weights, [weights.sum()]]),
        units={
            number: _units(rows, band, breaks.size, rows.tested[term_of == number], coding)
            for number, term in enumerate(schema.terms)
            if not schema.tests_the_mean and (coding := coding_of(term))
        },
    )


def _added(one: BandSums, other: BandSums) -> BandSums:
    return BandSums(
        np.maximum(one.ends, other.ends),
        one.rows + other.rows,
        one.weights + other.weights,
        one.splines + other.splines,
        one.columns + other.columns,
        {term: units + other.units[term] for term, units in one.units.items()},
    )


def band_sums(source: Source, layout: Layout, schema: Schema, breaks: Breaks) -> BandSums:
    """The sums in each band. Only the terms that have levels keep their `units`."""
    visit = functools.partial(_sums, layout, schema, breaks)
    sums = visit(source.in_memory) if source.group_count else source.reduce(visit, _added)
    units = {term: each[:, :-1] for term, each in sums.units.items() if not each[:, -1].any()}
    return sums._replace(units=units)


def level_rows(schema: Schema, term: int, means: Array) -> Array:
    """(levels, fixed and tested columns): the columns' `means`, had all rows one level of a term.

    A column of an interaction is the level's own value times the mean of its other factors. It is
    NaN where those have no column of their own.
    """
    names, coding = [*schema.fixed, *schema.columns], coding_of(schema.terms[term])
    assert coding is not None
    parts = dict(zip(coding.columns, np.transpose(coding.rows), strict=True))
    for level, values in zip(coding.levels, np.eye(len(coding.levels)), strict=True):
        parts.setdefault(f"{coding.text}[{level}]", values)
    mean_of, rows = dict(zip(names, means, strict=True)) | {"": 1.0}, []
    for name, mean in zip(names, means, strict=True):
        rows.append(np.full(len(coding.levels), mean))
        for part in [name] if name in parts else parts if ":" in name else ():
            if f":{part}:" in f":{name}:":
                rest = f":{name}:".replace(f":{part}:", ":").strip(":")
                rows[-1] = parts[part] * mean_of.get(rest, np.nan)
    return np.transpose(rows)
