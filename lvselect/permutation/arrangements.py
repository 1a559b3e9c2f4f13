"""The arrangements behind the null draws: all of them where they are few, or else random ones.

The data's own arrangement is the first draw of every scheme, and is not among these.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..datatypes import Array

#: A block of draws holds about this many values in each of its tables, which keeps them in the
#: cache; but it has at least so many draws.
_BLOCK_VALUES, _LEAST_BLOCK = 2**16, 64


class Arrangements(NamedTuple):
    draws: int  # with the data's own
    least_p: float  # the smallest p-value that all possible arrangements could give
    exhaustive: bool
    blocks: Iterator[Array]  # each (some of the draws, ...)


class Scheme(NamedTuple):
    """One scheme of drawing."""

    name: str
    arrangements: Arrangements


def block_size(width: int) -> int:
    return max(_BLOCK_VALUES // width, _LEAST_BLOCK)


def _random(draws: int, block: int, least_p: float, draw: Callable[[int], Array]) -> Arrangements:
    sizes = (min(block, draws - start) for start in range(1, draws, block))
    return Arrangements(draws, least_p, False, map(draw, sizes))


def _listed(every: Array, block: int, least_p: float) -> Arrangements:
    """The first of `every` arrangement is the data's own."""
    blocks = (every[start : start + block] for start in range(1, len(every), block))
    return Arrangements(len(every), least_p, True, blocks)


def flips(units: int, draws: int, block: int, rng: np.random.Generator) -> Arrangements:
    """Signs. Reversing all of them changes no statistic, so half of the patterns suffice."""
    least_p = 0.5 ** (units - 1)
    if units - 1 <= math.log2(draws):
        bits = np.arange(2 ** (units - 1))[:, None] >> np.arange(units)[::-1] & 1
        return _listed(1.0 - 2 * bits, block, least_p)
    return _random(draws, block, least_p, lambda size: 1.0 - 2 * (rng.random((size, units)) < 0.5))


def resamples(units: int, draws: int, block: int, rng: np.random.Generator) -> Arrangements:
    """How often each unit is drawn, with replacement."""

    def draw(size: int) -> Array:
        drawn = rng.integers(0, units, (size, units)) + units * np.arange(size)[:, None]
        return np.bincount(drawn.ravel(), minlength=size * units).reshape(size, units) * 1.0

    return _random(draws, block, 0.0, draw)


def normal_noise(
    shape: tuple[int, ...], draws: int, block: int, rng: np.random.Generator
) -> Arrangements:
    return _random(draws, block, 0.0, lambda size: rng.standard_normal((size, *shape)))


def _all_orders(kind: Array) -> Array:
    """Each distinct way to deal the units' kinds out among them, as the units that give them."""
    orders = [np.full(len(kind), -1)]
    for value in np.unique(kind):
        members, dealt = np.flatnonzero(kind == value), []
        for order in orders:
            for seats in itertools.combinations(np.flatnonzero(order < 0), len(members)):
                dealt.append(order.copy())
                dealt[-1][list(seats)] = members
        orders = dealt
    return np.array(sorted(orders, key=lambda order: (kind[order] != kind).any()))


def _kinds(values: Array) -> tuple[Array, Array]:
    """Each unit's kind, by its (d, units) `values`; and how many there are of each."""
    scaled = values / np.maximum(abs(values).max(axis=1, keepdims=True, initial=0), 1e-300)
    rounded = np.vstack([scaled.round(8) + 0.0, np.zeros(values.shape[1])])
    _, kind, sizes = np.unique(rounded, axis=1, return_inverse=True, return_counts=True)
    return kind.ravel(), sizes


def _log_orders(sizes: Array) -> float:
    return math.lgamma(sizes.sum() + 1) - sum(math.lgamma(size + 1) for size in sizes)


def within_strata(
    values: Array, strata: Array, draws: int, block: int, rng: np.random.Generator
) -> Arrangements:
    """Orders of the units that leave each in its stratum."""
    kind, seats = _kinds(values)[0], np.argsort(np.argsort(strata, kind="stable"))
    log_count = sum(_log_orders(np.bincount(kind[strata == each])) for each in np.unique(strata))

    def draw(size: int) -> Array:
        return np.argsort(strata + rng.random((size, len(strata))), axis=1)[:, seats]

    return _random(draws, block, min(2 * math.exp(-log_count), 1), draw)


def permutations(values: Array, draws: int, block: int, rng: np.random.Generator) -> Arrangements:
    """Orders of the units, whose (d, units) `values` are dealt out anew."""
    units, (kind, sizes) = values.shape[1], _kinds(values)
    log_count = _log_orders(sizes)
    log_swaps = 0.0
    if len(sizes) <= len(values) + 1:  # levels of one size can swap names, and the term is the same
        log_swaps = sum(math.lgamma(count + 1) for count in np.bincount(sizes))
    if log_count <= math.log(draws) + 1e-9:
        orders = _all_orders(kind)
        return _listed(orders, block, round(math.exp(log_swaps)) / len(orders))
    in_order, least_p = np.arange(units), math.exp(log_swaps - log_count)
    return _random(
        draws, block, least_p, lambda size: rng.permuted(np.tile(in_order, (size, 1)), axis=1)
    )
