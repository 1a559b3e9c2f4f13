"""The test's statistics, each as a Normal score (docs/method.rst, "The permutation test").

The observed data and every null draw go through the same functions. Below, B is the number of
draws, P the places and W the windows. An estimate is *standardised* when the squares of the rows'
influences on it add up to 1.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from ...datatypes import Array
from ..estimates import LEAST_DF

#: A cluster is where the score is beyond this: the two-sided 5% point.
THRESHOLD = float(special.ndtri(0.975))
#: An overall statistic has one tail. This brings its 5% point to the threshold.
_ONE_TAIL = THRESHOLD - float(special.ndtri(0.95))
#: Windows cover the whole range, and halves, quarters and eighths of it. A map has fewer.
_HALVINGS = {1: 4, 2: 3, 3: 2}


class Scores(NamedTuple):
    """Of one contrast in B draws."""

    at_places: Array  # (B, P)
    pooled: Array  # (B, W)


def normal_score(t: Array, df: Array) -> Array:
    """The Normal quantile with the tail of Student's t, by Wallace's (1959) formula.

    It is within 1% at the threshold from 2 degrees of freedom on, and costs far less than the
    distribution function. With too few to show a variance the score is 0.
    """
    usable, df = df >= LEAST_DF, np.maximum(df, LEAST_DF)
    size = np.log1p(t * t / df)
    size *= df * ((8 * df + 1) / (8 * df + 3) * usable) ** 2
    return np.copysign(np.sqrt(size, out=size), t, out=size)


def studentised(estimate: Array, squares: Array, spare: Array, df: Array, floor: float) -> Array:
    """The score of a standardised `estimate`, whose units' parts have the sum of `squares`.

    The residuals show only the share `spare` of its variance. Where all curves are equal both
    numbers are rounding error, which `floor` is above.
    """
    precision = np.maximum(spare, 1e-12) / np.maximum(squares, floor)
    return normal_score(estimate * np.sqrt(precision, out=precision), df)


def chi_square_score(statistic: Array, rank: Array) -> Array:
    """By the cube root of Wilson and Hilferty (1931). It is never below 0."""
    known, rank = rank > 0, np.maximum(rank, 1)
    variance = 2 / (9 * rank)
    score = (np.cbrt(statistic / rank) - 1 + variance) / np.sqrt(variance)
    return np.maximum(score + _ONE_TAIL, 0) * known


def overall_score(ratio: Array, rank: Array, leverage: Array) -> Array:
    """Of a term of several columns. `ratio` is the sum of its squared standardised estimates over
    the sum of their variances under the null. That needs no inverse.

    The ratio times the units' mean `leverage` is the share of the variance that the term explains.
    Bartlett's factor turns that Beta variable into a chi-square one.
    """
    leverage = np.clip(leverage, 1e-9, 1)
    total_df = rank / leverage
    factor = np.maximum(total_df - rank / 2 - 1, total_df / 2)
    share = leverage * ratio
    # Unequal units can take the share past 1, so the logarithm goes on as a line.
    capped = np.minimum(share, 0.99)
    return chi_square_score(factor * (100 * (share - capped) - np.log1p(-capped)), rank)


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
