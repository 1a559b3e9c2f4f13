"""Some of a model's rows, chosen by where they lie."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ...datatypes import Array, Rows, Source

#: From (coordinates, n) points to a mask of those that are kept.
Chooser = Callable[[Array], Array]


def _kept(choose: Chooser, rows: Rows) -> Rows:
    return rows.take(np.flatnonzero(choose(rows.by)))


def among(source: Source, choose: Chooser) -> Source:
    """Some rows, of which there must be one. Their groups keep their numbers."""
    return source.changed(functools.partial(_kept, choose))


def chosen_rows(source: Source, choose: Chooser) -> Source | None:
    """Some rows, with their groups numbered anew; None if no row is kept."""
    if isinstance(source, Rows):
        kept = np.flatnonzero(choose(source.by))
        return source.subset(kept) if len(kept) else None
    chosen = among(source, choose)
    return chosen if chosen.reduce(len, max) else None
