"""Quantiles of mixtures of Student distributions with an atom at zero."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ...datatypes import Array

#: With more degrees of freedom, the Normal of the same variance is within 0.1% of the quantile.
_NORMAL_DF = 300


def mass_below_zero(weight: Array, mean: Array, sd: Array, df: float) -> Array:
    """The weight that each row's mixture has strictly below zero."""
    t = -mean / np.where(sd > 0, sd, 1)
    below = special.ndtr(t) if df > _NORMAL_DF else special.stdtr(df, t / math.sqrt(1 - 2 / df))
    return (weight * (sd > 0) * below).sum(axis=1)


def mixture_quantile(weight: Array, mean: Array, sd: Array, df: float, level: float) -> Array:
    """The quantile of each row's mixture. The weight that a row lacks lies at zero."""
    size = len(weight)
    row, column = np.nonzero((weight > 1e-9) & (sd > 0))
    weight, mean, sd = weight[row, column], mean[row, column], sd[row, column]
    normal = df > _NORMAL_DF
    scale = sd if normal else sd * math.sqrt(1 - 2 / df)

    def total(values: Array) -> Array:
        return np.bincount(row, weight * values, size)

    def cdf(t: Array) -> Array:
        return special.ndtr(t) if normal else special.stdtr(df, t)

    def pdf(t: Array) -> Array:
        if normal:
            return np.exp(-t * t / 2) / math.sqrt(2 * math.pi)
        return (1 + t * t / df) ** (-(df + 1) / 2) / (math.sqrt(df) * special.beta(0.5, df / 2))

    mass, negative = np.maximum(total(np.ones(len(row))), 1e-300), total(cdf(-mean / scale))
    target = np.where(level <= negative, level, level - (1 - mass))
    zero = (level > negative) & (target <= negative)
    share = np.clip(target / mass, 1e-12, 1 - 1e-12)
    standard = special.ndtri(share) if normal else special.stdtrit(df, share)
    # The mixture's quantile lies between those of its components.
    component_quantiles = mean + scale * standard[row]
    low, high = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(low, row, component_quantiles)
    np.maximum.at(high, row, component_quantiles)
    low, high = np.where(zero, 0, low), np.where(zero, 0, high)
    x, tolerance = np.where(zero, 0, total(component_quantiles) / mass), 1e-7 * total(sd) / mass
    for _ in range(100):
        t = (x[row] - mean) / scale
        excess = total(cdf(t)) - share * mass
        low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
        newton = x - excess / np.maximum(total(pdf(t) / scale), 1e-200)
        previous, x = x, np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        if (abs(x - previous) <= tolerance + 1e-15 * abs(x)).all():
            break
    return np.where(zero, 0.0, x)
