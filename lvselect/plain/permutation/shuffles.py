"""Null draws that deal a term out anew among the units, where it is the same throughout each.

A contrast is one number x_g for each unit. In a place, the unit has the weight w_g and the sum e_g
of its null residuals. With x centred there, the slope and the squared parts of its error are

    theta = sum x e / sum x^2 w,      sum x^2 (e - theta x w)^2.

Each is made of sums of a power of x times a table, so all draws come from a few matrix products.
Below, B is the number of draws, G the units, P the places and W the windows.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...datatypes import Array
from ..places import RowScores, Units
from .flips import Flips, Pooling
from .statistic import Scores, studentised


class UnitValues(NamedTuple):
    """What is dealt out."""

    contrasts: Array  # (k, G)
    directions: Array  # (d, G): orthogonal, of one size, and spanning the term
    strata: Array  # (G,): a unit takes its values from another of its stratum


class _Places:
    """The tables of some places. In `even` ones, each has all of its stratum, and equally, so that
    no draw changes x's mean or spread there."""

    def __init__(self, chosen: Array, tables: dict[str, Any], size: Array, even: bool) -> None:
        self.chosen: Array | slice = slice(None) if chosen.all() else np.flatnonzero(chosen)
        self._tables = {name: table[:, self.chosen] for name, table in tables.items()}
        self.size, self._even = size[self.chosen], even

    def moments(self, power_of: Callable[[int], Array]) -> Callable[[int, str], Array]:
        """`power_of` gives the (B, G) powers of x."""

        @functools.cache
        def raw(power: int, name: str) -> Array:
            unchanging = self._even and "e" not in name
            return power_of(power)[: 1 if unchanging else None] @ self._tables[name]

        shift = None if self._even else -raw(1, "w") / self.size

        def centred(power: int, name: str) -> Array:
            """(B, P): the sum of (x less its mean in the place)^power times a table."""
            if shift is None:
                return raw(power, name)
            total = raw(0, name)
            for order in range(1, power + 1):  # the binomial theorem, by Horner's rule
                total = total * shift + math.comb(power, order) * raw(order, name)
            return total

        return centred


def _powers(x: Array) -> Callable[[int], Array]:
    powers = [np.ones((1, x.shape[1])), x]

    def power_of(power: int) -> Array:
        while len(powers) <= power:
            powers.append(powers[-1] * x)
        return powers[power]

    return power_of


class Shuffles:
    """The draws of the statistics that `flips` has."""

    def __init__(
        self, scores: RowScores, units: Units, pooling: Pooling, flips: Flips, values: UnitValues
    ) -> None:
        self._values, self._flips, self._floor = values, flips, pooling.floor
        # Rows keep to their place, and their residuals are dealt out as least squares scaled them.
        of_rows = len(units.unit) == units.count
        scale = np.ones(len(scores.scale)) if of_rows else scores.scale
        e, w = units.sums(scale * scores.null_residual), units.sums(scale**2)
        size, count = np.maximum(units.by_place(w), 1e-300), units.by_place(np.ones(len(w)))
        products = {"e": e, "ee": e * e, "we": w * e, "w": w, "ww": w * w}
        tables = {name: units.table(product) for name, product in products.items()}
        self._pooled = tables["e"] @ (pooling.weights / np.sqrt(size)[:, None])  # (G, W)
        self._pooled_squares = self._pooled**2
        unequal = abs(w / (size / np.maximum(count, 1))[units.place] - 1) > 1e-9
        even = (count == units.count) & (units.by_place(unequal * 1.0) == 0) | of_rows
        self._parts = [_Places(even == kind, tables, size, kind) for kind in set(even.tolist())]

    def _pooled_parts(self, power_of: Callable[[int], Array]) -> tuple[Array, Array]:
        """(B, W): each window's estimate, and its variance under the null."""
        return power_of(1) @ self._pooled, power_of(2) @ self._pooled_squares + 1e-300

    def _contrast(self, x: Array, known: Array) -> Scores:
        at_places, power_of = np.empty((len(x), len(known))), _powers(x)
        for places in self._parts:
            centred = places.moments(power_of)
            spread = centred(2, "w")
            varies = spread > 1e-9 * places.size * np.mean(x[0] ** 2)
            spread = np.where(varies, spread, 1)
            slope, fourth = centred(1, "e") / spread, centred(4, "ww")
            squares = centred(2, "ee") + slope * (slope * fourth - 2 * centred(3, "we"))
            concentration = np.maximum(fourth / spread**2, 1e-12)
            spare = np.maximum(1 - concentration - centred(2, "ww") / spread / places.size, 0)
            df = spare / concentration * (varies & known[places.chosen])
            at_places[:, places.chosen] = studentised(
                slope * np.sqrt(spread), squares / spread, spare, df, self._floor
            )
        pooled, variance = self._pooled_parts(power_of)
        return Scores(at_places, pooled / np.sqrt(variance))

    def _ratios(self, orders: Array) -> tuple[Array, Array]:
        """Of the overall statistic, in places and in windows."""
        (squares, variance), windows = np.zeros((2, len(orders), self._flips.known.shape[1])), []
        for direction in self._values.directions:
            power_of, least = _powers(direction[orders]), 1e-9 * np.mean(direction**2)
            for places in self._parts:
                centred = places.moments(power_of)
                spread = np.maximum(centred(2, "w"), least * places.size + 1e-300)
                squares[:, places.chosen] += centred(1, "e") ** 2 / spread
                variance[:, places.chosen] += centred(2, "ee") / spread
            pooled, pooled_variance = self._pooled_parts(power_of)
            windows.append([pooled**2, pooled_variance])
        return squares / np.maximum(variance, self._floor), np.divide(*np.sum(windows, axis=0))

    def __call__(self, orders: Array) -> Iterator[Scores]:
        for values, known in zip(self._values.contrasts, self._flips.known, strict=True):
            yield self._contrast(values[orders], known)
        if self._flips.overall is not None:
            yield self._flips.overall.score(*self._ratios(orders))
