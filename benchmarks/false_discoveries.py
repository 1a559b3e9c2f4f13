"""False discoveries where the truth is known to be no effect, on simulated and on real data."""

from pathlib import Path

import numpy as np
import pandas as pd

import lvselect as lv

from . import simulations
from .common import discovered, options, real_curves, repeat, show


def labelled(rng, curves, subjects=None):
    """Some or all of the subjects, half of them with a made-up label."""
    ids = rng.permutation(curves.id.unique())[:subjects]
    return curves[curves.id.isin(ids)].assign(x=lambda rows: rows.id.isin(ids[::2]).astype(int))


def study(runs, make, formula="y ~ local(x, by=z)", cov_type=None, **model):
    def run(rng):
        found = discovered(lv.lvs(formula, make(rng), **model).fit(cov_type=cov_type))
        return found.mean(), found.any()

    return repeat(run, runs).mean(axis=0)


def main(runs, folder):
    sources = {"random level": simulations.random_levels}
    for name, frame in real_curves(folder).items():
        sources[name] = lambda rng, frame=frame: frame
    rows = {}
    for name, source in sources.items():
        for subjects in (None, 10):
            make = lambda rng, s=source, n=subjects: labelled(rng, s(rng), n)  # noqa: E731
            rows[f"{name}, {subjects or 'all'} subjects"] = study(runs, make, groups="id")
    rows["random level, nonrobust"] = study(
        runs,
        lambda rng: labelled(rng, simulations.random_levels(rng)),
        cov_type="nonrobust",
        groups="id",
    )
    for kind in ("robust", "nonrobust"):
        rows[f"unequal variance, {kind}"] = study(runs, simulations.unequal_variance, cov_type=kind)
        rows[f"negative binomial, {kind}"] = study(
            runs, simulations.negative_binomial, cov_type=kind, family="poisson"
        )
    for adjust in ("local", "global"):
        formula = "y ~ local(x, by=z) + fixed(a)"
        rows[f"drifting fixed term, {adjust}"] = study(
            runs, simulations.drifting, formula, adjust=adjust
        )
    if folder:
        meps = pd.read_csv(Path(folder, "meps_insurance.csv.gz"))
        rows["meps_insurance"] = study(
            runs,
            lambda rng: meps.assign(x=rng.permutation(np.array(meps.gender))),
            "insurance ~ local(x, by=age)",
            family="binomial",
        )
    show("False discoveries", rows, ["share of the range", "runs with any"])


if __name__ == "__main__":
    given = options(__doc__, data="a folder with knee, nlsy_wages and meps_insurance, as .csv.gz")
    main(given.runs, given.data)
