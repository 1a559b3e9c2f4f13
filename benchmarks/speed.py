"""Time the whole call, from formula to effects(), beside mgcv's bam. Both get one thread."""

import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lvselect as lv

from . import simulations
from .common import show
from .peers import has_mgcv

ROUNDS, REPEATS = 5, 7  # the two take turns, since a machine's speed drifts
TEN = [f"x{j}" for j in range(1, 11)]
SALARY = ["female", "hispanic", "black", "college", "government", "selfemployed"]
R_SCRIPT = """
suppressMessages(library(mgcv))
data <- read.csv("{path}", stringsAsFactors = TRUE)
once <- function() system.time(bam({formula}, data = data, discrete = TRUE), gcFirst = TRUE)[3]
cat(median(replicate({repeats}, once())))
"""


def workloads(salary):
    """Name -> data, our formula, our options and bam's formula."""

    def smooths(by, terms):
        return " + ".join([f"s({by})", *(f"s({by}, by = {term})" for term in terms)])

    rng, ten = np.random.default_rng(0), " + ".join(TEN)
    yield (
        "independent",
        simulations.independent(rng, 1000),
        f"y ~ local({ten}, by=z, knots=[7, 9, 11])",
        {},
        f"y ~ {smooths('z', TEN)}",
    )
    yield (
        "curves",
        simulations.functional(rng),
        f"y ~ local({ten}, by=z, knots=[5, 10, 15])",
        {"groups": "id"},
        f"y ~ {smooths('z', TEN)}",
    )
    if salary:
        local = f"local({' + '.join(SALARY)}, by=age, knots=[5, 10, 15, 20])"
        theirs = f"log10(income) ~ {smooths('age', SALARY)} + occupation"
        yield (
            "salary",
            pd.read_csv(salary),
            f"np.log10(income) ~ {local} + fixed(occupation)",
            {},
            theirs,
        )


def time_ours(data, formula, options):
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        lv.lvs(formula, data, **options).fit().effects()
        times.append(time.perf_counter() - start)
    return np.median(times)


def time_bam(data, formula):
    """NaN where R or mgcv is absent."""
    if not has_mgcv():
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.to_csv(path, index=False)
        script = R_SCRIPT.format(path=path.as_posix(), formula=formula, repeats=REPEATS)
        return float(subprocess.check_output(["Rscript", "-e", script.strip().replace("\n", "; ")]))


def import_time():
    """What importing lvselect adds to importing statsmodels.base.model."""
    code = (
        "import time, statsmodels.base.model; start = time.perf_counter(); import lvselect; "
        "print(time.perf_counter() - start)"
    )
    return np.median(
        [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7)]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", lv.LVSelectWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--salary", help="the paper's salary data, as CSV")
    rows = {}
    for name, data, formula, options, theirs in workloads(parser.parse_args().salary):
        rounds = [
            (time_ours(data, formula, options), time_bam(data, theirs)) for _ in range(ROUNDS)
        ]
        ours, bam = np.median(rounds, axis=0)
        rows[name] = ours, bam, ours / bam
    show(
        f"Seconds, the median of {ROUNDS} rounds of {REPEATS} calls",
        rows,
        ["lvselect", "bam", "ratio"],
    )
    print(f"\nimport lvselect adds {import_time():.3f} s; numba loaded: {'numba' in sys.modules}")
