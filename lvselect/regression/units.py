"""Which rows are independent of which: rows, groups, two crossed groupings, or a survey's units."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ..datatypes import Array, Rows, Source, varies_within
from .families import Family


@dataclass(frozen=True)
class Units:
    """The units of some rows. Without groups each row is one."""

    source: Source

    @functools.cached_property
    def groupings(self) -> list[Array]:
        """Each row's group; for crossed groups, in each grouping and then in their intersections.
        It is empty where each row is a unit."""
        groups, crossed, inner = self.source.groups, self.source.crossed, self.source.inner
        if groups is None or crossed is None:
            return [] if groups is None else [groups]
        if inner is None:
            inner = np.unique(groups * (crossed.max() + 1) + crossed, return_inverse=True)[1]
        return [groups, crossed, inner]

    @property
    def independent(self) -> list[Array]:
        """The groupings whose groups are independent of each other, so that a test may rearrange or
        flip them. The intersections of crossed groups are not."""
        return [each for each in (self.source.groups, self.source.crossed) if each is not None]

    @property
    def counts(self) -> list[int]:
        """The number of groups in each of the `independent` groupings."""
        return [int(groups.max()) + 1 for groups in self.independent]

    @property
    def levels(self) -> Array | None:
        """Each row's group, if a level may be taken off each one.

        Taking off those of one of two crossed groupings would mix the other's. Where sampling
        weights differ within a group, its weighted mean rests on too few rows to undo the sampling,
        and that biases a comparison.
        """
        if len(self.independent) != 1 or self.source.strata is not None:
            return None
        (groups,), weights = self.independent, self.source.in_memory.weights
        return None if weights is not None and varies_within(weights[None], groups)[0] else groups


def total_events(source: Source, family: Family) -> float:
    """The events, or the failures if those are fewer; infinite for a Gaussian outcome."""
    if family.is_linear:
        return np.inf
    return family.count_events(source.in_memory.outcome, source.in_memory.observations())


def units_with_events(rows: Rows, index: Array, family: Family) -> float:
    """Among some rows, the groups or rows with an event; or with a failure, if those are fewer."""
    sides = [side > 0 for side in family.sides(rows.outcome[index])]
    if rows.groups is None:
        return min((float(rows.copies_of(index) @ side) for side in sides), default=np.inf)
    return min((len(np.unique(rows.groups[index][side])) for side in sides), default=np.inf)


def has_lone_events(rows: Source, family: Family) -> bool:
    """Whether under two rows or groups have an event, or lack one, so that nothing is estimable."""
    if family.is_linear:
        return False
    return units_with_events(rows.in_memory, np.arange(len(rows.in_memory)), family) < 2
