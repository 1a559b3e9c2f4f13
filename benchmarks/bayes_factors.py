"""How often a Bayes factor disagrees with a p-value, in the textbook studies.

python -m benchmarks.bayes_factors
"""

import warnings

import joblib
import pandas as pd

import lvselect as lv

from .audit import shuffle
from .textbook import STUDIES


def evidence(study, shuffled):
    """A row for each term, with its p-value and both of its factors."""
    data = shuffle(study, study.load(), seed=1) if shuffled else study.load()
    if data is None:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lv.LVSelectWarning)
        results = lv.lvs(study.formula("fixed"), data, **study.options).fit(progress=False)
        tests = results.term_tests()
        for kind, averaged in (("default", False), ("averaged", True)):
            tests[kind] = [
                10 ** min(results.bayes_factor(term, averaged=averaged).log10_bf, 9)
                for term in tests.index
            ]
        return tests


if __name__ == "__main__":
    real, null = (
        pd.concat(joblib.Parallel(2)(joblib.delayed(evidence)(one, shuffled) for one in STUDIES))
        for shuffled in (False, True)
    )
    clear = real[real.p_anywhere < 0.01]
    for kind in ("default", "averaged"):
        print(
            f"{kind}: below 1 in {(clear[kind] < 1).sum()} of {len(clear)} terms with p < 0.01; "
            f"above 10 in {(null[kind] > 10).sum()} of {len(null)} shuffled terms"
        )
