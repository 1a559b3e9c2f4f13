"""The simultaneous band on real curves with a made-up label, beside a test of the largest t."""

import numpy as np

from . import cases
from .common import fit_case, options, over_seeds, real_curves, show
from .peers import permutation_tests

EFFECT = {"null": (0, 1), "bump": (0.32, 0.62), "ramp": (0.43, 1)}


def study(curves, shape, subjects, runs):
    """For the band and then the test: whether it rejects anywhere, and its share of the effect."""
    common_grid = curves.groupby("id").size().nunique() == 1

    def run(seed):
        data = cases.planted(seed, curves, shape, subjects)
        bands = fit_case(data, "y ~ local(x, by=z, knots=2)")[0].bands()
        points, test = np.linspace(0, 1, 101), np.full(101, np.nan)
        if common_grid:
            points, test, _ = permutation_tests(data, seed)
        excludes = ((bands.simultaneous_lower > 0) | (bands.simultaneous_upper < 0)).to_numpy()
        band = excludes[np.searchsorted(bands.end.to_numpy()[:-1], points)]
        inside = (points > EFFECT[shape][0]) & (points <= EFFECT[shape][1])
        return excludes.any(), test.max(), band[inside].mean(), test[inside].mean()

    return over_seeds(run, runs)


if __name__ == "__main__":
    given = options(__doc__, 1000, data="a folder with knee.csv.gz and nlsy_wages.csv.gz")
    rows = {}
    for name, curves in real_curves(given.data).items():
        for subjects in (12, min(93, curves.id.nunique())):
            row = list(study(curves, "null", subjects, given.runs)[:2])
            for shape in ("bump", "ramp"):
                row += list(study(curves, shape, subjects, given.runs // 5)[2:])
            rows[f"{name}, {subjects}"] = row
    show(
        "Null runs with a rejection, and power",
        rows,
        [f"{s} {m}" for s in EFFECT for m in ("band", "test")],
    )
