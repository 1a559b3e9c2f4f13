"""Some of a model's rows, chosen by where they lie."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...datatypes import Array, Rows, Source, T

#: From (coordinates, n) points to a mask of those that are kept.
Chooser = Callable[[Array], Array]


def _visit(function: Callable[[Rows], T], choose: Chooser, rows: Rows) -> T | None:
    kept = np.flatnonzero(choose(rows.by))
    return function(rows.take(kept)) if len(kept) else None


def _combine(combine: Callable[[T, T], T], first: T | None, second: T | None) -> T | None:
    if first is None or second is None:
        return second if first is None else first
    return combine(first, second)


@dataclass(frozen=True)
class _Chosen:
    """Rows that are not in memory, chosen as they are visited."""

    source: Source
    choose: Chooser

    def reduce(self, function: Callable[[Rows], T], combine: Callable[[T, T], T]) -> Any:
        visit: Any = functools.partial(_visit, function, self.choose)
        return self.source.reduce(visit, functools.partial(_combine, combine))


def among(source: Source, choose: Chooser) -> Source:
    """Some rows, of which there must be one. Their groups keep their numbers."""
    if isinstance(source, Rows):
        return source.take(np.flatnonzero(choose(source.by)))
    return _Chosen(source, choose)


def chosen_rows(source: Source, choose: Chooser) -> Source | None:
    """Some rows, with their groups numbered anew; None if no row is kept."""
    if isinstance(source, Rows):
        kept = np.flatnonzero(choose(source.by))
        return source.subset(kept) if len(kept) else None
    chosen = _Chosen(source, choose)
    return chosen if chosen.reduce(len, max) else None
