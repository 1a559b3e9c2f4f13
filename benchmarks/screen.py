"""``screen`` against a moderated F test, and its speed.

    python -m benchmarks.screen [--runs 30] [--yeast yeast.csv.gz] [--speed]

The yeast file has the columns strain and minute, and then the counts of each gene: the time course
of Leong and others (2014, Nature Communications 5, 3947).
"""

import argparse
import resource
import time

import numpy as np
import pandas as pd
from scipy import linalg, stats

import lvselect as lv
from tests import cases
from tests.moderated import moderated_t

FIRST_SEED = 8000  # no choice was made on these seeds


def spiked(seed, counts):
    """Real log counts per million, with the labels shuffled at each time, and effects planted."""
    rng, y = np.random.default_rng(seed), counts.drop(columns=["strain", "minute"]).to_numpy()
    y = np.log2((y + 0.5) / y.sum(axis=1, keepdims=True) * 1e6)[:, rng.permutation(y.shape[1])]
    x = (
        counts.groupby("minute")
        .strain.transform(lambda each: rng.permutation(len(each)) % 2)
        .astype(int)
    )
    effect = cases.planted_effects(rng, y.shape[1], 6)
    y += x.to_numpy()[:, None] * effect[pd.factorize(counts.minute)[0]]
    return pd.DataFrame({"x": x, "z": counts.minute}).join(pd.DataFrame(y).add_prefix("g")), effect


def yardstick(data, genes, options):
    """The moderated F's p-values, and those of the moderated t at each time. With groups, it is
    given the true correlation."""
    y, correlation = data[genes].to_numpy(float), np.eye(len(data))
    if "exposure" in options:
        y = np.log((y + 0.5) / data[["library"]].to_numpy())
    if "groups" in options:
        correlation = 0.2 * correlation + 0.8 * np.equal.outer(*[data.id.to_numpy()] * 2)
    t, between, df = moderated_t(data, y, correlation)
    f = (t * linalg.solve(between, t)).mean(axis=0)
    return stats.f.sf(f, len(t), df), 2 * stats.t.sf(abs(t), df)


def one_run(data, effect, options):
    genes, real = list(data.filter(regex=r"^g\d")), effect.any(axis=0)
    screened = lv.screen("~ local(x, by=z)", data, genes, progress=False, **options)
    of_f, of_t = yardstick(data, genes, options)
    ours = screened.ranking().set_index("outcome").q_value[genes].to_numpy() <= 0.05
    theirs, out = stats.false_discovery_control(of_f) <= 0.05, {}
    for name, called in (("", ours), (" of F", theirs)):
        out[f"FDR{name}"] = (called & ~real).sum() / max(called.sum(), 1)
        out[f"power{name}"] = called[real].mean()
    sure = (screened.effects().prob.to_numpy().reshape(len(genes), -1).T > 0.95) & ours
    by_t = stats.false_discovery_control(of_t, axis=1) <= 0.05
    for name, bands in (("bands", sure), ("bands of t", by_t)):
        out[f"{name}: false"] = (bands & (effect == 0)).sum() / max(bands.sum(), 1)
        out[f"{name}: power"] = bands[effect != 0].mean()
    quiet = lv.screen(
        "~ local(x, by=z)", data, list(np.array(genes)[~real]), progress=False, **options
    )
    return out | {"a call with no effect": (quiet.ranking().q_value <= 0.05).any()}


def speed():
    for genes, missing in ((20_000, 0), (20_000, 0.02), (200_000, 0)):
        rng, samples = np.random.default_rng(0), cases.time_course(0, genes=10)[0][["x", "z"]]
        values = np.where(rng.random((genes, 36)) < missing, np.nan, rng.normal(size=(genes, 36)))
        start = time.perf_counter()
        lv.screen("~ local(x, by=z)", samples, values, progress=False).ranking()
        seconds, peak = (
            time.perf_counter() - start,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )
        print(
            f"{genes:,} genes, {missing:.0%} missing: {seconds:.2f} s, {peak / 1024:.0f} MB so far"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--yeast")
    parser.add_argument("--speed", action="store_true")
    args = parser.parse_args()
    studies = {
        "3 replicates": (cases.time_course, {}),
        "2 replicates": (lambda seed: cases.time_course(seed, replicates=2), {}),
        "counts": (
            lambda seed: cases.time_course(seed, counts=True),
            {"family": "poisson", "exposure": "library"},
        ),
        "followed": (lambda seed: cases.time_course(seed, followed=2), {"groups": "id"}),
    }
    if args.yeast:
        studies["yeast"] = lambda seed: spiked(seed, pd.read_csv(args.yeast)), {}
    if args.speed:
        speed()
    else:
        seeds = range(FIRST_SEED, FIRST_SEED + args.runs)
        table = {
            name: pd.DataFrame(one_run(*make(seed), options) for seed in seeds).mean()
            for name, (make, options) in studies.items()
        }
        print(pd.DataFrame(table).round(3).to_string())
