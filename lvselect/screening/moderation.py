"""Each outcome's variance, drawn toward those of the outcomes with a similar mean (Smyth, 2004)."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from ..datatypes import Array

#: The trend gets a degree for so many outcomes, up to a cubic.
_OUTCOMES_A_DEGREE = 50
#: The prior's degrees of freedom, where the variances differ no more than chance would have them.
_MOST_DF = 1e4
_LEAST_DISPERSION = 1e-3
#: Added to a count at the mean exposure, so that zero has a logarithm.
PRIOR_COUNT = 0.5


def moderated(rss: Array, df: Array, level: Array) -> tuple[Array, float]:
    """The moderated variances, and the degrees of freedom that the prior adds to each.

    The log of a variance on d degrees of freedom is too low by log(d / 2) - digamma(d / 2), and
    varies by trigamma(d / 2). What the logs vary beyond that is the prior's own spread.
    """
    usable = (df > 0) & (rss > 0)
    half = df[usable] / 2
    logs = np.log(rss[usable] / df[usable]) - special.digamma(half) + np.log(half)
    level = np.clip(level, *np.quantile(level[usable], [0.005, 0.995]))  # a cubic's ends are wild
    degree = min(3, len(logs) // _OUTCOMES_A_DEGREE)
    powers = np.vander((level - level.mean()) / (level.std() or 1), degree + 1)
    trend = powers @ np.linalg.lstsq(powers[usable], logs, rcond=None)[0]

    spread = ((logs - trend[usable]) ** 2).sum() / (len(logs) - degree - 1)
    excess = max(spread - special.polygamma(1, half).mean(), 2.001 / _MOST_DF)
    prior_half = optimize.brentq(lambda each: special.polygamma(1, each) - excess, 1e-4, _MOST_DF)
    prior = np.exp(trend + special.digamma(prior_half) - np.log(prior_half))
    return (2 * prior_half * prior + rss) / (2 * prior_half + df), 2 * prior_half


def count_variances(
    counts: Array, band: Array, bands: int, residual_variance: Array
) -> tuple[Array, Array]:
    """The variances that the logarithms of (K, n) `counts` should have, each as (K, bands): those
    that their residuals show, and those to give their estimates.

    It is a dispersion that all outcomes share, plus m / (m + c)^2 by the delta method, for a mean
    count m and the prior count c. A gene that is nearly off at one time is far noisier there than
    its other residuals show. Below m = c the formula falls again, because zeros are all alike. That
    is true of the residuals, but does not make an estimate precise.
    """
    inside, known = band[:, None] == np.arange(bands), np.isfinite(counts)
    means = np.nan_to_num(counts) @ inside / np.maximum(known @ (1.0 * inside), 1)
    shown, given = (m / (m + PRIOR_COUNT) ** 2 for m in (means, np.maximum(means, PRIOR_COUNT)))
    typical = given[:, inside.any(axis=0)].mean(axis=1)
    high = np.isfinite(residual_variance) & (typical <= np.median(typical))
    dispersion = max(float(np.median((residual_variance - typical)[high])), _LEAST_DISPERSION)
    return shown + dispersion, given + dispersion
