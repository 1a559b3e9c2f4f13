"""A coordinate with a few values, each of which many rows share. Those are its *visits*."""

from __future__ import annotations

import functools

import numpy as np

from ...datatypes import Array, Rows, Source, add_arrays
from ...linalg import GroupSums
from .histogram import Histogram

#: With more values than this, they are pooled into ranges as those of any other coordinate are.
MOST_VISITS = 16
#: Two levels need this many rows to show a difference and its error.
_ROWS_A_VISIT = 3


def visits_of(histogram: Histogram, most: int = MOST_VISITS) -> Array | None:
    """The visits, if the coordinate has at most so many."""
    values = histogram.values
    few = values is not None and len(values) <= min(most, histogram.count.sum() / _ROWS_A_VISIT)
    return values if few else None


def nearest(visits: Array, values: Array) -> Array:
    """The number of the visit that is nearest to each of some `values`."""
    return np.searchsorted((visits[1:] + visits[:-1]) / 2, values)


def is_balanced(rows: Rows) -> bool:
    """Whether every column has one mean at all the values of the first coordinate. No pattern along
    it can then pass for an effect."""
    total = GroupSums(np.unique(rows.by[0], return_inverse=True)[1])
    weights = rows.copies_of() * (1 if rows.weights is None else rows.weights)
    columns = np.vstack([rows.tested, rows.fixed])
    means = total(columns * weights) / total(weights)
    return bool((np.ptp(means, axis=1) <= 1e-9 * np.ptp(columns, axis=1)).all())


def _products(visits: Array, centre: Array, rows: Rows) -> list[Array]:
    visit, columns = nearest(visits, rows.by[0]), rows.tested - centre[:, None]
    parts = (columns[:, visit == number] for number in range(len(visits)))
    with_constant = (np.vstack([np.ones(part.shape[1]), part]) for part in parts)
    return [np.array([part @ part.T for part in with_constant])]


def incomparable(source: Source, visits: Array, centre: Array, term_of: Array) -> Array:
    """(visits, tested columns): where a column has nothing to compare, as when one of its levels
    has no rows. `centre` is the columns' mean."""
    (products,) = source.reduce(functools.partial(_products, visits, centre), add_arrays)
    means = products[:, 1:, :1] / np.maximum(products[:, :1, :1], 1)
    size = np.sqrt(np.maximum(products.sum(axis=0).diagonal()[1:], 1e-300))
    within = (products[:, 1:, 1:] - means * products[:, :1, 1:]) / size / size[:, None]
    lost = np.zeros(within.shape[:2], dtype=bool)
    for term in np.unique(term_of):
        own = np.flatnonzero(term_of == term)
        values, vectors = np.linalg.eigh(within[:, own][:, :, own])
        lost[:, own] = (vectors**2 * (values < 1e-12)[:, None]).sum(axis=2) > 1e-8
    return lost
