"""What the studies share: repeated runs, discovery rates and tables."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import lvselect as lv

INTERVALS = ["(-3,-2]", "(-2,-1]", "(-1,0]", "(0,1]", "(1,2]", "(2,3]"]
GRID = np.linspace(-3, 3, 1201)[:-1] + 0.0025  # 200 points inside each unit interval
THRESHOLD = 0.95


def options(description, **extra):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=400)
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
