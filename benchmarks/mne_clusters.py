"""Cluster masses and their p-values, beside MNE's. It needs MNE.

MNE is given the size of Welch's t as a Normal score, computed by SciPy, so both count the same
clusters. Ours are read from the permutations of the mass alone, before the peaks, windows and flips
are joined to it.
"""

import mne
import numpy as np
from scipy import stats

from lvselect.permutation.clusters import MASS
from lvselect.permutation.statistic import THRESHOLD

from . import curves, real_effects
from .common import fit_case, options, show


def normal_scores(first, second):
    t, df = stats.ttest_ind(first, second, equal_var=False).statistic, len(first) + len(second) - 2
    return np.nan_to_num(stats.norm.isf(stats.t.sf(abs(t), df)))


def compare(data, size):
    """For each of MNE's clusters: its mass and ours, its p-value and ours."""
    wide = data.y.to_numpy().reshape(size, -1)
    scores, theirs, tails, _ = mne.stats.permutation_cluster_test(
        [wide[1::2], wide[::2]],
        THRESHOLD,
        2000,
        tail=1,
        stat_fun=normal_scores,
        rng=0,
        verbose="error",
    )
    test = fit_case(data)[0]._deferred.test()
    scan = test.terms[0].columns
    for (places,), tail in zip(theirs, tails, strict=True):
        for ours in test.by_term[0].clusters:
            if np.array_equal(ours.places, places):
                mass = abs(scan.scores[0, places]).sum()
                our_tail = (scan.nulls[1][0, MASS] >= mass * (1 - 1e-6)).mean()
                yield abs(scores[places]).sum(), mass, tail, our_tail
                break
        else:
            yield [np.nan] * 4


if __name__ == "__main__":
    given, rows = options(__doc__, 5, data="a folder with the tract profiles"), {}
    for name in curves.available(("arrowhead", "cca", "gunpoint", "knee", "weather"), given.data):
        parts, size = (
            real_effects.split(curves.load(name, given.data)),
            real_effects.SIZES[name],
        )
        runs = (real_effects.draw(10_000 + run, parts, size)[0] for run in range(given.runs))
        theirs, ours, their_tail, our_tail = np.array(
            [row for data in runs for row in compare(data, size)]
        ).T
        same = np.isfinite(theirs)
        gaps = abs(ours / theirs - 1)[same].max(), abs(our_tail - their_tail)[same].max()
        rows[name] = len(same), same.mean(), *gaps
    show("Beside MNE", rows, ["clusters", "same places", "mass, largest gap", "p, largest gap"])
