"""Time and memory against rows, terms and regions."""

import time
import tracemalloc

import numpy as np

import lvselect as lv

from . import simulations
from .common import show


def measure(rows=100_000, terms=10, knots=(5, 10, 15)):
    """Seconds for the whole call; then the frame's size and the call's peak allocation, in MB."""
    data = simulations.independent(np.random.default_rng(0), rows, terms).drop(columns="mean")
    formula = f"y ~ local({simulations.terms(terms)}, by=z, knots={knots})"

    def call():
        start = time.perf_counter()
        lv.lvs(formula, data).fit().effects()
        return time.perf_counter() - start

    seconds = np.median([call() for _ in range(3)])
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, data.memory_usage().sum() / 1e6, peak / 1e6


if __name__ == "__main__":
    series = {
        "rows": {n: measure(rows=n) for n in (10**4, 10**5, 10**6, 10**7)},
        "terms": {p: measure(terms=p) for p in (1, 2, 4, 6, 8, 10, 12, 14)},
        "regions": {b: measure(knots=b + 1) for b in (4, 10, 30, 100, 300, 1000)},
    }
    for name, rows in series.items():
        show(f"By {name}", rows, ["seconds", "frame MB", "peak MB"])
