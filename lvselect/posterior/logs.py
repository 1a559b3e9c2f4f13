"""Sums and draws with weights held as logarithms."""

from __future__ import annotations

import numpy as np

from ..datatypes import Array

_LOWEST = -1e300


def log(values: Array) -> Array:
    """The logarithm, silent at zero."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_sum(logs: Array, axis: int | tuple[int, ...] | None = -1) -> Array:
    """log(sum(exp(logs))). SciPy's costs too much for the many small calls made here."""
    top = logs.max(axis=axis, keepdims=True, initial=_LOWEST)
    return (log(np.exp(logs - top).sum(axis=axis, keepdims=True)) + top).squeeze(axis)


def log_sums(logs: Array, masks: Array, wanted: Array | bool = True) -> Array:
    """For each row of `logs`, the log of the sum over each 0/1 column of `masks`.

    It is one matrix product; the `wanted` sums that underflow there are done again singly.
    """
    top = logs.max(axis=-1, keepdims=True, initial=_LOWEST)
    sums = np.tensordot(np.exp(np.maximum(logs - top, -700)), masks, 1)
    small = sums < 1e-280
    out = np.where(small, -np.inf, np.log(np.maximum(sums, 1e-300)) + top)
    places = np.argwhere(small & wanted)
    for start in range(0, len(places), 64):
        *row, column = places[start : start + 64].T
        out[(*row, column)] = log_sum(np.where(masks.T[column] > 0, logs[tuple(row)], -np.inf))
    return out


def log_complement(logs: Array) -> Array:
    """log(1 - exp(logs))."""
    return log(-np.expm1(np.minimum(logs, 0)))


def draw(logs: Array, size: int, rng: np.random.Generator) -> Array:
    """`size` draws of a column for each row of `logs`, as (size, rows)."""
    return draw_by_weight(np.exp(logs - logs.max(axis=1, keepdims=True)), size, rng)


def draw_by_weight(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """The same, for weights that are not logarithms."""
    edges = np.cumsum(weights, axis=1)
    rows = np.arange(len(weights))
    edges = edges / edges[:, -1:] + rows[:, None]
    points = rows + rng.uniform(1e-9, 1 - 1e-9, (size, len(rows)))
    return np.searchsorted(edges.ravel(), points) - rows * weights.shape[1]


def some_active(none: Array, each: Array) -> Array:
    """log P(some test is active), from log P(none is) and the log of the sum of the tests'
    probabilities. Below exp(-16), 1 - P(none) is lost to rounding and the sum takes over."""
    return np.where(each < -16, each, log_complement(np.minimum(none, -1e-300)))
