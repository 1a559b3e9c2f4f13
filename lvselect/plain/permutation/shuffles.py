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
from typing import NamedTuple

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
        self._size = np.maximum(units.by_place(w), 1e-300)
        products = {"e": e, "ee": e * e, "we": w * e, "w": w, "ww": w * w}
        self._tables = {name: units.table(product) for name, product in products.items()}
        self._pooled = self._tables["e"] @ (
            pooling.weights / np.sqrt(self._size)[:, None]
        )  # (G, W)
        # If each place has all of its stratum, and equally, no draw changes x's mean or spread
        # there.
        complete = len(w) == units.count * len(np.unique(units.place))
        mean_weight = self._size / np.maximum(units.by_place(np.ones(len(w))), 1)
        self._even = of_rows or (
            complete and np.allclose(w, mean_weight[units.place], rtol=1e-9, atol=0)
        )

    def _moments(self, x: Array) -> Callable[[int, str], Array]:
        square = x * x
        powers = [
            np.ones((1, x.shape[1])),
            x,
            square,
            square * x,
            square[: 1 if self._even else None] ** 2,
        ]

        @functools.cache
        def raw(power: int, name: str) -> Array:
            unchanging = self._even and "e" not in name
            return powers[power][: 1 if unchanging else None] @ self._tables[name]

        shift = None if self._even else -raw(1, "w") / self._size

        def centred(power: int, name: str) -> Array:
            """(B, P): the sum of (x less its mean in the place)^power times a table."""
            if shift is None:
                return raw(power, name)
            total = raw(0, name)
            for order in range(1, power + 1):  # the binomial theorem, by Horner's rule
                total = total * shift + math.comb(power, order) * raw(order, name)
            return total

        return centred

    def _pooled_parts(self, x: Array) -> tuple[Array, Array]:
        """(B, W): each window's estimate, and its variance under the null."""
        return x @ self._pooled, (x * x) @ self._pooled**2 + 1e-300

    def _contrast(self, x: Array, known: Array) -> Scores:
        centred = self._moments(x)
        spread = centred(2, "w")
        varies = spread > 1e-9 * self._size * np.mean(x[0] ** 2)
        spread = np.where(varies, spread, 1)
        slope, fourth = centred(1, "e") / spread, centred(4, "ww")
        squares = centred(2, "ee") + slope * (slope * fourth - 2 * centred(3, "we"))
        concentration = np.maximum(fourth / spread**2, 1e-12)
        spare = np.maximum(1 - concentration - centred(2, "ww") / spread / self._size, 0)
        df = spare / concentration * (varies & known)
        at_places = studentised(slope * np.sqrt(spread), squares / spread, spare, df, self._floor)
        pooled, variance = self._pooled_parts(x)
        return Scores(at_places, pooled / np.sqrt(variance))

    def _ratios(self, orders: Array) -> tuple[Array, Array]:
        """Of the overall statistic, in places and in windows."""
        places, windows = np.zeros((2, len(orders), len(self._size))), []
        for direction in self._values.directions:
            centred = self._moments(x := direction[orders])
            spread = np.maximum(centred(2, "w"), 1e-9 * self._size * np.mean(direction**2) + 1e-300)
            places += centred(1, "e") ** 2 / spread, centred(2, "ee") / spread
            pooled, variance = self._pooled_parts(x)
            windows.append([pooled**2, variance])
        squares, variance = np.sum(windows, axis=0)
        return places[0] / np.maximum(places[1], self._floor), squares / variance

    def __call__(self, orders: Array) -> Iterator[Scores]:
        for values, known in zip(self._values.contrasts, self._flips.known, strict=True):
            yield self._contrast(values[orders], known)
        if self._flips.overall is not None:
            yield self._flips.overall.score(*self._ratios(orders))
