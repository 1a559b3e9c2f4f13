"""The arrangements behind the null draws: all of them where they are few, or else random ones.

The first is always the observed one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...datatypes import Array


class Arrangements(NamedTuple):
    draws: int
    least_p: float  # the smallest p-value that they can give
    blocks: Iterator[Array]  # each (some of the draws, units)


def _sizes(count: int, block: int) -> Iterator[int]:
    return (min(block, count - start) for start in range(0, count, block))


def _listed(arrangements: Array, block: int) -> Iterator[Array]:
    return (arrangements[start : start + block] for start in range(0, len(arrangements), block))


def flips(units: int, draws: int, block: int, rng: np.random.Generator) -> Arrangements:
    """Signs. Reversing all of them changes no statistic, so the first unit's stays as it is."""
    if units - 1 <= math.log2(draws):
        bits = np.arange(2 ** (units - 1))[:, None] >> np.arange(units)[::-1] & 1
        return Arrangements(len(bits), 1 / len(bits), _listed(1.0 - 2 * bits, block))

    def random() -> Iterator[Array]:
        for number, size in enumerate(_sizes(draws, block)):
            signs = 1.0 - 2 * rng.integers(0, 2, (size, units), dtype=np.int8)
            if number == 0:
                signs[0] = 1
            yield signs

    return Arrangements(draws, 1 / draws, random())


def normal_noise(values: int, draws: int, block: int, rng: np.random.Generator) -> Arrangements:
    blocks = (rng.standard_normal((size, values)) for size in _sizes(draws, block))
    return Arrangements(draws, 1 / draws, blocks)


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


def permutations(
    values: Array, strata: Array, draws: int, block: int, rng: np.random.Generator
) -> Arrangements:
    """Orders of the units, whose (d, units) `values` are dealt out anew within `strata`."""
    scaled = values / np.maximum(abs(values).max(axis=1, keepdims=True), 1e-300)
    _, kind, sizes = np.unique(
        scaled.round(8) + 0.0, axis=1, return_inverse=True, return_counts=True
    )
    members = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
    log_count = math.lgamma(len(strata) + 1) - sum(math.lgamma(size + 1) for size in sizes)
    if len(members) == 1 and log_count <= math.log(draws) + 1e-9:
        orders = _all_orders(kind.ravel())
        # Levels of one size can swap their names, which changes nothing about the term.
        swaps = (
            math.prod(map(math.factorial, np.bincount(sizes)))
            if len(sizes) <= len(values) + 1
            else 1
        )
        return Arrangements(len(orders), swaps / len(orders), _listed(orders, block))

    def random() -> Iterator[Array]:
        for number, size in enumerate(_sizes(draws, block)):
            orders = np.empty((size, len(strata)), dtype=np.intp)
            for units in members:
                orders[:, units] = rng.permuted(np.tile(units, (size, 1)), axis=1)
            if number == 0:
                orders[0] = np.arange(len(strata))
            yield orders

    return Arrangements(draws, 1 / draws, random())
