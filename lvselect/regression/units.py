"""Which rows are independent of which: rows, groups, two crossed groupings, or a survey's units."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..datatypes import Array, Rows, Source, varies_within
from .families import Family


@dataclass(frozen=True)
class Units:
    #: Each row's group; for crossed groups, in each grouping and then in their intersections. There
    #: are none where each row is a unit.
    groupings: list[Array] = field(default_factory=list)
    #: Each row's group, if a level may be taken off each one. Taking off those of one of two
    #: crossed groupings would mix the other's. Where sampling weights differ within a group, its
    #: weighted mean rests on too few rows to undo the sampling, and that biases a comparison.
    levels: Array | None = None
    strata: Array | None = None  # of a survey: each sampling unit's, as in `Rows`

    @classmethod
    def of(cls, source: Source) -> Units:
        if source.groups is None:
            return cls()
        rows = source.in_memory
        uneven = rows.weights is not None and varies_within(rows.weights[None], source.groups)[0]
        has_levels = rows.crossed is None and rows.strata is None and not uneven
        return cls(rows.groupings(), rows.groups if has_levels else None, rows.strata)


def total_events(source: Source, family: Family) -> float:
    """The events, or the failures if those are fewer; infinite for a Gaussian outcome."""
    if family.is_linear:
        return np.inf
    return family.count_events(source.in_memory.outcome, source.in_memory.observations())


def units_with_events(rows: Rows, index: Array, family: Family) -> float:
    """Among some rows, the groups or rows with an event; or with a failure, if those are fewer."""
    counts: list[Any] = [np.inf]
    for side in family.sides(rows.outcome[index]):
        if rows.groups is not None:
            counts.append(len(np.unique(rows.groups[index[side > 0]])))
        else:
            counts.append(rows.copies_of(index) @ (side > 0))
    return min(counts)


def has_lone_events(rows: Source, family: Family) -> bool:
    """Whether under two rows or groups have an event, or lack one, so that nothing is estimable."""
    return isinstance(rows, Rows) and units_with_events(rows, np.arange(len(rows)), family) < 2
