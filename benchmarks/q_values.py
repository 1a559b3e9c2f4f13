"""Error control across 2,000 outcomes, of which 5% have an effect above z = 0.5."""

import numpy as np
import pandas as pd

import lvselect as lv

from .common import options, over_seeds, show

OUTCOMES, ACTIVE, ROWS = 2000, 100, 400


def run(seed):
    rng = np.random.default_rng(seed)
    x, z = rng.integers(2, size=ROWS), np.linspace(0, 1, ROWS)
    sizes = np.append(rng.uniform(0.4, 1.2, ACTIVE), np.zeros(OUTCOMES - ACTIVE))
    noise = rng.normal(size=(ROWS, OUTCOMES))
    outcomes = pd.DataFrame(noise + np.outer(x * (z > 0.5), sizes)).add_prefix("y")
    data = pd.concat([pd.DataFrame({"x": x, "z": z}), outcomes], axis=1)
    table = lv.fit_many("~ local(x, by=z, knots=5)", data, outcomes, at=[0.1, 0.9], progress=False)
    real = (table.z > 0.5) & table.outcome.isin(outcomes.columns[:ACTIVE])
    listed = table.q_value <= 0.05
    return (listed & ~real).sum() / max(listed.sum(), 1), listed[real].mean()


if __name__ == "__main__":
    found = over_seeds(run, options(__doc__, 100).runs)
    show("Rows with a q-value of at most 0.05", {"mean": found}, ["false share", "power"])
