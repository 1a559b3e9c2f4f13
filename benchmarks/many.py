"""fit_many beside a loop of single fits, and beside least squares on all outcomes at once."""

import time
import tracemalloc

import numpy as np
import pandas as pd

import lvselect as lv
from lvselect.design.products import region_blocks

from .common import show

RIGHT, ROWS, LOOPED = "~ local(a + b, by=z)", 5000, 40


def outcomes_of(count, design, rows=ROWS):
    """Data, the outcomes' names and the options. In 5% of outcomes, `a` matters above z = 0.5.

    The "curves" are 50 of 100 points, with terms that differ between them. The "visits" are those
    of 500 subjects, at random times, with terms that change from visit to visit.
    """
    rng, groups = np.random.default_rng(0), {"curves": 50, "visits": 500}.get(design, rows)
    ids = np.arange(rows) * groups // rows
    z = np.tile(np.linspace(0, 1, 100), 50) if design == "curves" else rng.random(rows)
    unit = ids if design == "curves" else np.arange(rows)
    a, b = rng.integers(2, size=rows)[unit], rng.normal(size=rows)[unit]
    y = rng.normal(size=(count, rows))
    if groups < rows:
        y += rng.normal(size=(count, groups))[:, ids]
    y[::20] += a * (z > 0.5)
    data = pd.DataFrame(y.T, copy=False).add_prefix("y")
    names = list(data)
    data = pd.concat([pd.DataFrame({"id": ids, "z": z, "a": a, "b": b}), data], axis=1)
    return data, names, {"groups": "id"} if groups < rows else {}


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def against_loop(design, count=400, rounds=3):
    """Milliseconds an outcome, in a loop and in fit_many, and their ratio."""
    data, names, options = outcomes_of(count, design)

    def loop():
        for name in names[:LOOPED]:
            lv.lvs(name + RIGHT, data, **options).fit().effects()

    def together():
        lv.fit_many(RIGHT, data, names, progress=False, **options)

    times = [(seconds(loop) / LOOPED, seconds(together) / count) for _ in range(rounds)]
    alone, batched = 1000 * np.median(times, axis=0)
    return alone, batched, batched / alone


def least_squares(data, names):
    """Each region's coefficients and residual squares, at every resolution, for all outcomes."""
    problem = lv.lvs(names[0] + RIGHT, data)._problem
    layout, rows, y = problem.layout, problem.dataset.rows, data[names].to_numpy().T
    splines, found = layout.baseline.evaluate(rows.by), []
    for grid in layout.grids:
        for _, index, _, matrix in region_blocks(layout, grid, rows, splines, whole=True):
            own = y.take(index, axis=1)
            coefficients = own @ np.linalg.pinv(matrix[:-1])
            explained = np.einsum(
                "kc,kc->k", coefficients @ (matrix[:-1] @ matrix[:-1].T), coefficients
            )
            found.append((coefficients, np.einsum("kn,kn->k", own, own) - explained))
    return found


def gene_study(rows, count=20_000):
    """Seconds of fit_many and of least squares; and MB of the data, the table and the peak."""
    data, names, _ = outcomes_of(count, "independent", rows)

    def together():
        return lv.fit_many(RIGHT, data, names, at=np.linspace(0.05, 0.95, 10), progress=False)

    ours, limit = seconds(together), seconds(lambda: least_squares(data, names))
    tracemalloc.start()
    table = together()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    sizes = data.memory_usage().sum(), table.memory_usage().sum(), peak
    return ours, limit, ours / limit, *np.divide(sizes, 1e6)


def report():
    rows = {design: against_loop(design) for design in ("independent", "curves", "visits")}
    show("Milliseconds an outcome, at 5,000 rows", rows, ["loop", "fit_many", "ratio"])
    show(
        "20,000 outcomes",
        {f"{rows:,} rows": gene_study(rows) for rows in (200, ROWS)},
        ["seconds", "least squares", "ratio", "data MB", "table MB", "peak MB"],
    )
