"""The test's one statistic (docs/method.rst, "The permutation test").

In a *column* of the test, which is a place, a window, the average or a trend, group g has the
regressor x_g r_i in its rows i. The tables hold e_g, its sum of r_i times the residuals, and w_g,
its sum of r_i^2. The slope and the sum of the squared parts of its error are

    theta = sum x e / sum x^2 w,      sum x^2 (e - theta x w)^2.

A draw changes only the x_g, or counts a group several times. So all draws come from a few matrix
products, and the data are simply the first of them. Below, B is the number of draws, G the groups,
K the columns, P the places and W the windows.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..datatypes import Array
from ..regression.leverage import LEAST_DF

#: A cluster is where the score is beyond this: the two-sided 5% point.
THRESHOLD = float(special.ndtri(0.975))
#: An overall statistic has one tail. This brings its 5% point to the threshold.
_ONE_TAIL = THRESHOLD - float(special.ndtri(0.95))
#: Windows cover the whole range, and halves, quarters and eighths of it. A map has fewer.
_HALVINGS = {1: 4, 2: 3, 3: 2}
#: What is less than this share of the sum that it came from is rounding error.
ROUNDING = 1e-12
#: Likewise for the mean and the variance of x in a column, in single precision.
_NO_VARIATION = 1e-5


@dataclass(frozen=True)
class Tables:
    """The groups' sums of one contrast. In each column the w_g add up to 1."""

    e: Array  # (G, K)
    w: Array  # (G, K)
    centred: bool  # whether x is taken less its mean in each column, as a constant would take it
    leverage: Array  # (K,): the groups' mean leverage through the model's other regressors
    overlap: Array  # (G, m): the sums of r_i times each of those regressors, made orthonormal
    overlap_of: Any  # (m, K), sparse: what each one's square takes from each column's information
    known: Array  # (K,): whether the contrast is estimable there

    @functools.cached_property
    def products(self) -> dict[str, Array]:
        e, w = self.e, self.w
        return {"e": e, "w": w, "ee": e * e, "we": w * e, "ww": w * w}

    @functools.cached_property
    def even(self) -> bool:
        """Whether every column weighs all groups alike, which saves most of the work."""
        return bool((self.w == self.w[0]).all())

    @functools.cached_property
    def single(self) -> Tables:
        """The tables in single precision, which halves the time of a draw."""
        names = "e", "w", "leverage", "overlap", "overlap_of"
        return replace(self, **{name: getattr(self, name).astype(np.float32) for name in names})


def normal_score(t: Array, df: Array) -> Array:
    """The Normal quantile with the tail of Student's t, by Wallace's formula.

    It is within 1% at the threshold from 2 degrees of freedom on, and costs far less than the
    distribution function. With too few to show a variance the score is 0.
    """
    usable, df = df >= LEAST_DF, np.maximum(df, LEAST_DF)
    size = t * t / df
    size += 1
    size = np.log(size, out=size)  # several times quicker than log1p, and exact enough for a score
    size *= df
    size = np.sqrt(size, out=size)
    size *= usable - usable / (4 * df + 1.5)  # (8 df + 1) / (8 df + 3)
    return np.copysign(size, t, out=size)


class _Sums:
    """Over the groups, of a power of x times a table. Each is (B, K), or (1, K) where no draw can
    change it."""

    def __init__(self, tables: Tables, x: Array, counts: Array | None) -> None:
        self._tables, self._raw = tables, dict[tuple[int, str], Array]()
        self.powers = [np.ones((1, x.shape[1]), x.dtype) if counts is None else counts]
        if tables.centred and tables.even:  # then x has one mean for all the columns
            x = x - (self.powers[0] * x).sum(axis=1, keepdims=True) / x.shape[1]
        for _ in range(4):
            self.powers.append(self.powers[-1] * x)
        self.size, self._shift = np.maximum(self.raw(0, "w"), ROUNDING), None
        if tables.centred and abs(mean := self.raw(1, "w") / self.size).max() > _NO_VARIATION:
            self._shift = -mean

    def raw(self, power: int, name: str) -> Array:
        if (power, name) not in self._raw:
            values, table = self.powers[power], self._tables.products[name]
            if self._tables.even and "e" not in name:  # the same in every column
                total = values @ table[:, :1]
            else:
                total = (values[:1] if (values == values[0]).all() else values) @ table
            self._raw[power, name] = total
        return self._raw[power, name]

    def __call__(self, power: int, name: str) -> Array:
        """With x centred if the tables ask for that, by the binomial theorem and Horner's rule."""
        if self._shift is None:
            return self.raw(power, name)
        total = self.raw(0, name) * self._shift
        for order in range(1, power):
            total += math.comb(power, order) * self.raw(order, name)
            total *= self._shift
        total += self.raw(power, name)
        return total


def statistic(tables: Tables, x: Array, counts: Array | None = None) -> Array:
    """(B, K): the studentised slopes as Normal scores, for (B, G) values `x` whose mean square is
    about 1, with each group counted `counts` times. For two equal samples, it is Student's t."""
    tables = tables.single if x.dtype == np.float32 else tables
    sums = _Sums(tables, x, counts)

    # 1. The slope, and the sum of the groups' squared parts of its error.
    information = sums(2, "w")
    varies, information = information > _NO_VARIATION, np.maximum(information, _NO_VARIATION)
    numerator, fourth, null_squares = sums(1, "e"), sums(4, "ww"), sums(2, "ee")
    slope = numerator / information
    squares = null_squares + slope * (slope * fourth - 2 * sums(3, "we"))
    squares = np.maximum(squares, ROUNDING * abs(null_squares) + 1e-24)

    # 2. The share of the variance that the residuals still show, and Satterthwaite's df.
    concentration = np.maximum(fourth / information**2, ROUNDING)
    unfitted = 1 - concentration
    if tables.centred:
        unfitted = unfitted - sums(2, "ww") / (information * sums.size)
    unfitted = np.maximum(unfitted - tables.leverage if tables.leverage.any() else unfitted, 0)
    scores = normal_score(
        numerator * np.sqrt(unfitted / squares), unfitted / concentration * varies
    )
    scores *= tables.known

    # 3. The other regressors take none of the data's own x, but a part of a draw's.
    if tables.overlap.size:
        taken = (sums.powers[1] @ tables.overlap) ** 2 @ tables.overlap_of
        scores /= np.sqrt(np.maximum(1 - taken / information, 1 / x.shape[1]))
    return scores


def overall_score(squares: Array, count: Array, rank: float) -> Array:
    """The overall score of a term of `rank` columns, from the sum of the `squares` of so many
    contrasts' scores.

    Their mean times the rank is about chi-square. That becomes a Normal score by the cube root of
    Wilson and Hilferty, and is never below 0.
    """
    variance = 2 / (9 * rank)
    score = (np.cbrt(squares / np.maximum(count, 1)) - 1 + variance) / np.sqrt(variance)
    return np.maximum(score + _ONE_TAIL, 0)


@functools.lru_cache(maxsize=8)
def windows(shape: tuple[int, ...], circular: bool) -> Array:
    """(P, W): which places each window pools. The first has all, and neighbours overlap by half."""
    masks = []
    for parts in 2 ** np.arange(_HALVINGS[len(shape)]):
        middles, by_axis = (np.arange(2 * parts - (not circular)) + 1) / (2 * parts), []
        for size in shape:
            distance = abs((np.arange(size) + 0.5) / size - middles[:, None])
            distance = np.minimum(distance, 1 - distance) if circular else distance
            by_axis.append(distance <= 0.5 / parts + 1e-9)
        for sides in itertools.product(*by_axis):
            masks.append(functools.reduce(np.multiply.outer, sides).ravel())
    distinct = {mask.tobytes(): mask for mask in masks if mask.sum() > 1 or mask.all()}
    return np.column_stack(list(distinct.values()))


class Columns(NamedTuple):
    """Where the K columns of the test are."""

    places: slice
    windows: slice
    whole: slice  # the average, and then a trend for each coordinate
    departures: slice  # each place less the mean of all places

    @classmethod
    def of(cls, places: int, windows: int, whole: int) -> Columns:
        edges = np.cumsum([0, places, windows, whole, places]).tolist()
        return cls(*itertools.starmap(slice, itertools.pairwise(edges)))
