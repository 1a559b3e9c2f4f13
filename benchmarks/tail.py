"""The p-value beyond 2,000 draws, against the one that 100,000 draws count.

Each null draw whose counted p-value is between 0.00003 and 0.0003 takes the place of the data.
"""

import warnings
from dataclasses import replace

import numpy as np

from lvselect.permutation.clusters import Judgement, p_anywhere
from lvselect.permutation.record import pooling_cost
from tests import cases
from tests.helpers import curves

from .common import fit_case, options, repeat, show

MANY, USUAL = 100_000, 2_000
STUDIES = {
    "rows": lambda seed: cases.flat_gap(seed, 0),
    "curves": lambda seed: curves(40, 24, seed, effect=0),
    "visits": cases.trial,
    "skewed, one sample": cases.skewed_one_sample,
}


def ratios(name, rng):
    """The least and the median fitted p-value over the counted one, and the share below 1."""
    term = "1" if "one sample" in name else "x"
    data = STUDIES[name](10_000 + int(rng.integers(10**6)))
    analysis = fit_case(data, f"y ~ local({term}, by=z)")[0]._deferred
    many, usual = (analysis.test(draws) for draws in (MANY, USUAL))
    cost, scan = pooling_cost(usual.of_groups), usual.terms[0].columns
    # Without the fitted tail, as if every arrangement had been used.
    counted = replace(many.terms[0].columns, sampled=[False] * len(scan.nulls))
    draws = np.hstack([null[0] for null in counted.nulls])  # (statistics, draws)
    p_values = Judgement(counted, cost, 0).of({(False, k): each for k, each in enumerate(draws)})
    ratio = []
    for draw in np.flatnonzero((p_values >= 3e-5) & (p_values <= 3e-4)):
        nulls = [np.dstack([draws[None, :, [draw]], null[..., 1:]]) for null in scan.nulls]
        ratio.append(p_anywhere(replace(scan, nulls=nulls), cost, 0) / p_values[draw])
    return min(ratio), np.median(ratio), np.mean(np.less(ratio, 1))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given, rows = options(__doc__, 20), {}
    for name in STUDIES:
        least, median, below = repeat(lambda rng, name=name: ratios(name, rng), given.runs).T
        rows[name] = least.min(), np.median(median), below.mean()
    show("The fitted p-value over the counted one", rows, ["least", "median", "share below 1"])
