"""The time from the formula to ``summary()``, as ratios of workloads that are run together.

python -m benchmarks.whole_answer [--only map]
"""

import argparse
import resource
import tempfile
import time
import warnings

import numpy as np
import pandas as pd

import lvselect as lv

RNG = np.random.default_rng(0)
TEN = f"y ~ local({' + '.join(f'x{k}' for k in range(10))}, by=z)"


def seconds(formula, data, **options):
    """To ``effects()``, and to ``summary()``."""
    start = time.perf_counter()
    results = lv.lvs(formula, data, **options).fit(progress=False)
    results.effects()
    first = time.perf_counter() - start
    results.summary()
    return first, time.perf_counter() - start


def ten_terms(rows):
    data = pd.DataFrame(RNG.normal(size=(rows, 10))).add_prefix("x").assign(z=RNG.random(rows))
    return data.assign(
        y=np.sin(3 * data.z) + 0.1 * data.x0 * (data.z > 0.5) + RNG.normal(size=rows)
    )


def scattered(rows):
    data = pd.DataFrame(RNG.random((rows, 3)), columns=list("uvw")).assign(x=np.arange(rows) % 2)
    return data.assign(y=data.u + 0.2 * data.x * (data.v > 0.5) + RNG.normal(size=rows))


def curves(count, points, levels):
    group, z = np.indices((count, points)).reshape(2, -1)
    y = RNG.normal(size=len(z)) + RNG.normal(size=count)[group]
    return pd.DataFrame(
        {"y": y, "x": RNG.normal(size=len(z)), "z": z, "id": group, "g": group % levels}
    )


def alone(formula, data, **options):
    return f"{seconds(formula, data, **options)[1]:.1f} s"


def over(one, other):
    return f"{one:.2f} s over {other:.2f} s, or {one / other:.1f}"


def parquet():
    import dask.dataframe as dd

    data, calls = ten_terms(1_000_000), []
    with tempfile.TemporaryDirectory() as folder:
        dd.from_pandas(data, 4).to_parquet(folder)
        text = over(seconds(TEN, dd.read_parquet(folder))[1], seconds(TEN, data)[1])
    counted = dd.from_pandas(data[:9999], 1).map_partitions(
        lambda part: calls.append(1) or part, meta=data[:0]
    )
    seconds(TEN, counted)
    return f"{text}; each partition is computed {len(calls)} times"


def million_on_a_map():
    took = seconds("y ~ local(x, by=[u, v])", scattered(1_000_000))[1]
    return f"{took:.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"


def sites():
    took = [
        seconds("y ~ local(x, by=z) + C(g)", curves(1000, 50, n), groups="id")[1] for n in (50, 5)
    ]
    return over(*took)


def levels_within():
    subject, level, z = np.indices((12, 40, 30)).reshape(3, -1)
    data = pd.DataFrame({"y": RNG.normal(size=len(z)), "g": level, "z": z, "id": subject})
    return alone("y ~ local(C(g), by=z)", data, groups="id")


def many(missing=0.0, **options):
    data, names = curves(60, 20, 2), [f"v{k}" for k in range(100)]
    values, took = RNG.normal(size=(len(data), 100)), []
    for share, chosen in ((missing, options), (0, {})):
        outcomes = pd.DataFrame(
            np.where(RNG.random(values.shape) < share, np.nan, values), columns=names
        )
        start = time.perf_counter()
        lv.fit_many(
            "~ local(g, by=z) + x", data.join(outcomes), names, at=[5], progress=False, **chosen
        )
        took.append(time.perf_counter() - start)
    return over(*took)


WORK = {
    "million on a map": million_on_a_map,  # first, so that the peak of the memory is its own
    "ten terms": lambda: over(*seconds(TEN, ten_terms(500_000))[::-1]),
    "parquet": parquet,
    "map": lambda: over(
        *(seconds(f"y ~ local(x, by={by})", scattered(300_000))[1] for by in ("[u, v]", "v"))
    ),
    "three coordinates": lambda: alone("y ~ local(x, by=[u, v, w])", scattered(100_000)),
    "sites": sites,
    "500 levels": lambda: alone(
        "y ~ local(C(g), by=z)", curves(20_000, 1, 500).assign(z=RNG.random(20_000))
    ),
    "levels between": lambda: alone("y ~ local(C(g), by=z)", curves(200, 50, 50), groups="id"),
    "levels within": levels_within,
    "many, global": lambda: many(adjust="global"),
    "many, missing": lambda: many(0.05),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=list(WORK))
    warnings.simplefilter("ignore", lv.LVSelectWarning)
    seconds("y ~ local(x, by=v)", scattered(500))
    for name in parser.parse_args().only:
        print(f"{name}: {WORK[name]()}", flush=True)
