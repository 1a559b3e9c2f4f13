"""What the studies share: repeated runs, discovery rates and tables."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import lvselect as lv

INTERVALS = ["(-3,-2]", "(-2,-1]", "(-1,0]", "(0,1]", "(1,2]", "(2,3]"]
GRID = np.linspace(-3, 3, 1201)[:-1] + 0.0025  # 200 points inside each unit interval
THRESHOLD = 0.95
CURVES = {"knee": {"t": "z", "flexion": "y"}, "nlsy_wages": {"exper": "z", "lnw": "y"}}


def options(description, runs=400, **extra):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs)
    for name, text in extra.items():
        parser.add_argument(f"--{name}", help=text)
    return parser.parse_args()


def repeat(run, runs):
    """The results of `run(rng)` for the seeds 0, 1, 2 and so on, stacked."""

    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lv.LVSelectWarning)
            return run(np.random.default_rng(seed))

    return np.array(Parallel(-1)(delayed(quietly)(seed) for seed in range(runs)))


def over_seeds(run, runs, seeds=None):
    """The mean of `run(seed)`, over seeds that were not used while the methods were developed."""

    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return run(int(seed))

    seeds = 10_000 + np.arange(runs) if seeds is None else seeds
    found = np.ma.masked_invalid(np.array(Parallel(-1)(map(delayed(quietly), seeds)), dtype=float))
    return np.ma.filled(found.mean(axis=0), np.nan)


def fit_case(data, formula="y ~ local(x, by=z)", **model):
    """Fit one of `cases`, and keep its warnings' text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lv.LVSelectWarning)
        results = lv.lvs(formula, data, **{"groups": "id" if "id" in data else None} | model).fit(
            progress=False
        )
    return results, " ".join(str(warning.message) for warning in caught)


def in_stretches(results, points, term=None):
    """Whether each of `points` lies in one of a term's stretches, by default the first term's."""
    found = results.regions(terms=term or results.terms.index[0])
    points = np.asarray(points)[:, None]
    return ((found.start.to_numpy() <= points) & (points <= found.end.to_numpy())).any(axis=1)


def real_curves(folder):
    """The shipped growth curves, and those of the others that `folder` holds."""
    found = {
        "growth": lv.datasets.load_growth().rename(
            columns={"child": "id", "age": "z", "height": "y"}
        )
    }
    for name, columns in CURVES.items() if folder else ():
        found[name] = pd.read_csv(Path(folder, f"{name}.csv.gz")).rename(columns=columns)
    return {name: frame[["id", "z", "y"]] for name, frame in found.items()}


def discovered(results, at=None):
    """(terms, points): whether an effect is found. Not estimable counts as not found."""
    return (results.tests(at).prob >= THRESHOLD).to_numpy().reshape(len(results.terms), -1)


def rates(results):
    """The share discovered in each unit interval: for x1, and then for the other terms."""
    shares = discovered(results, GRID).reshape(-1, len(INTERVALS), 200).mean(axis=2)
    return np.append(shares[0], shares[1:].mean(axis=0) if len(shares) > 1 else [np.nan] * 6)


def rate_row(runs):
    """Average the output of `rates`, keeping the worst interval of the other terms."""
    mean = runs.mean(axis=0)
    return [*mean[:6], mean[6:12].max(), *mean[12:]]


def show(title, rows, columns):
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format, na_rep='')}", flush=True)
