"""Write the saved files of the current format, and what they must keep answering.

Run it once for each new format, as ``python -m tests.saved.make_saved``. Never rewrite old ones.
"""

import json
from pathlib import Path

import pandas as pd

import lvselect as lv
from lvselect.report.saved.records import FORMAT

HERE = Path(__file__).parent
CASES = {
    "exact": ("y ~ local(center(x) + partition(g), by=z, knots=[3, 4]) + bs(a, df=4)", {}),
    "mcmc": (
        "y ~ local(x + C(g, Sum), by=z, knots=3, degree=1) + a",
        {"prior": "icar", "model_prior": lv.Complexity(c=0.5), "cov_type": "robust"},
    ),
    "free": ('y ~ local(x + g, by=z, knots="free") + a', {}),
    "circle": ('y ~ local(x * C(g, Sum), by=z, knots="free", period=10)', {}),
    "relative": ("y ~ local(x, by=z, relative_to=(0, 2))", {}),
}
#: The first format that has each case, if that is not 1.
SINCE = {"free": 2, "circle": 3, "relative": 3}


def answers(results, version=FORMAT):
    rows = pd.read_csv(HERE / "small.csv").head(5)
    found = {
        "effects": results.effects([1, 9]).select_dtypes(float),
        "terms": results.terms,
        "fixed": results.fixed_terms().estimate,
        "predict": results.predict(rows),
        "interval": pd.Series(results.bayes_factor(results.terms.index[0], (0, 6)).log10_bf),
    }
    if version > 1:
        found["bands"] = results.bands().select_dtypes(float)
    if results.resolutions.knots[0] == "free":  # its curves are drawn anew
        found = {name: found[name] for name in ("terms", "interval", "bands")}
    if version > 2:
        found |= {
            "p_values": results.p_values,
            "clusters": results.clusters(0.5).select_dtypes(float),
        }
    if version > 3:
        found |= {
            "averages": results.average_effects().select_dtypes(float),
            "trends": results.trends().select_dtypes(float),
            "term_tests": results.term_tests(),
        }
    if version > 3 and "effects" in found:
        found["unshrunk"] = results.effects([1, 9], shrink=False).select_dtypes(float)
        found["unshrunk predictions"] = results.predict(rows, shrink=False)
    if version > 4:
        regression = results.regression()
        found |= {"regression": regression.conf_int(), "wald": regression.wald_test_terms()}
        found["averaged"] = pd.Series(
            results.bayes_factor(results.terms.index[0], averaged=True).log10_bf
        )
    return {name: table.to_numpy().tolist() for name, table in found.items()}


if __name__ == "__main__":
    for case, (formula, options) in CASES.items():
        data, groups = pd.read_csv(HERE / "small.csv"), None
        if case == "relative":  # twelve curves
            data, groups = (
                data.assign(z=data.index % 10 * 10 / 9, x=data.index // 60, id=data.index // 10),
                "id",
            )
        results = lv.lvs(formula, data, groups=groups).fit(**options)
        with open(HERE / f"format{FORMAT}_{case}.json", "x") as file:
            json.dump(answers(results), file)
        results.save(HERE / f"format{FORMAT}_{case}.lvs")
