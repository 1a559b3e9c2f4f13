"""The moderated t of Smyth (2004), for two arms at some times: a yardstick for ``screen``."""

import numpy as np
import pandas as pd
from scipy import optimize, special


def moderated_t(data, y, correlation):
    """The (times, genes) t of the arms' difference, their correlation, and their degrees of
    freedom."""
    at = pd.get_dummies(data.z).to_numpy(float)
    whitening = np.linalg.inv(np.linalg.cholesky(correlation))
    design, white = whitening @ np.hstack([at * data[["x"]].to_numpy(), at]), whitening @ y
    coefficients, rss, rank, _ = np.linalg.lstsq(design, white, rcond=None)
    df, times = len(design) - rank, at.shape[1]

    logs, level = np.log(rss / 2) - special.digamma(df / 2), y.mean(axis=0)
    trend = np.polyval(np.polyfit(level, logs, 3), level)
    excess = max(np.var(logs - trend) - special.polygamma(1, df / 2), 1e-4)
    half = optimize.brentq(lambda each: special.polygamma(1, each) - excess, 1e-3, 1e6)
    variance = (2 * np.exp(trend + special.digamma(half)) + rss) / (2 * half + df)

    unscaled = np.linalg.inv(design.T @ design)[:times, :times]
    sd = np.sqrt(unscaled.diagonal())
    t = coefficients[:times] / sd[:, None] / np.sqrt(variance)
    return t, unscaled / sd / sd[:, None], df + 2 * half
