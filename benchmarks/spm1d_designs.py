"""Each row of docs/spm1d.rst beside spm1d, on all of its own examples. It needs spm1d.

Each example is run as it is, and again with a bump added to its first effect. A cluster of spm1d is
held if a finding of the same term meets it, or has no place.
"""

import importlib
import inspect
import warnings

import numpy as np
import spm1d
from joblib import Parallel, delayed

import lvselect as lv

from .common import show

SUMS = ["C(A, Sum)", "C(B, Sum)", "C(D, Sum)"]
TWO, THREE = " * ".join(SUMS[:2]), " * ".join(SUMS)
#: spm1d's examples -> its function, the names of its arguments after Y, and our calls. A call has
#: its tested terms, its fixed terms and its groups. Together they give spm1d's effects, in order.
DESIGNS = {
    "t1": ("ttest", "", [("1", "", "subject")]),
    "tpaired": ("ttest_paired", "", [("C(A)", "", "subject")]),
    "t2": ("ttest2", "", [("C(A)", "", "subject")]),
    "regress": ("regress", "x", [("x", "", "subject")]),
    "anova1": ("anova1", "A", [("C(A)", "", "subject")]),
    "anova1rm": ("anova1rm", "A subject", [("C(A)", "", "subject")]),
    "anova2": ("anova2", "A B", [(TWO, "", "subject")]),
    "anova2rm": ("anova2rm", "A B subject", [(TWO, "", "subject")]),
    "anova2onerm": ("anova2onerm", "A B subject", [(TWO, "", "subject")]),
    "anova2nested": ("anova2nested", "A B", [("C(A)", "", "B"), ("C(B)", "+ C(A)", "subject")]),
    "anova3": ("anova3", "A B D", [(THREE, "", "subject")]),
    "anova3rm": ("anova3rm", "A B D subject", [(THREE, "", "subject")]),
    "anova3onerm": ("anova3onerm", "A B D subject", [(THREE, "", "subject")]),
    "anova3tworm": ("anova3tworm", "A B D subject", [(THREE, "", "subject")]),
    "anova3nested": (
        "anova3nested",
        "A B D",
        [("C(A)", "", "B"), ("C(B)", "+ C(A)", "D"), ("C(D)", "+ C(B)", "subject")],
    ),
}
#: spm1d refuses these.
UNBALANCED = {"Besier2009kneeflexion", "Dorn2012"}
COLUMNS = ["clusters", "fixed", "free", "term's p <= 0.05", "spm1d's p < 0.001", "fixed", "free"]


def examples(design):
    module = importlib.import_module(f"spm1d.data.uv1d.{design}")
    for name, example in inspect.getmembers(module, inspect.isclass):
        if example.__module__ == module.__name__ and not name.startswith("_"):
            if name not in UNBALANCED:
                yield example().get_data()


def with_bump(design, arguments):
    """With a bump of eight standard errors in the first sample, or in the first level of A."""
    curves, *others = arguments
    weight = np.ones(len(curves))
    if design == "regress":
        weight = (others[0] - others[0].mean()) / others[0].std() / 2
    elif design.startswith("anova"):
        weight = 1.0 * (others[0] == others[0][0])
    bump = np.exp(-(((np.linspace(0, 1, curves.shape[1]) - 0.5) / 0.1) ** 2))
    height = 8 * curves.std(axis=0).mean() * 2 / np.sqrt(len(curves))
    return curves + height * np.outer(weight, bump), *others


def their_clusters(design, arguments):
    """For each effect, its clusters' ends and p-values."""
    tests = getattr(spm1d.stats, DESIGNS[design][0])(*arguments)
    options = {} if design.startswith("anova") else {"two_tailed": True}
    tests = tests if design.startswith(("anova2", "anova3")) else [tests]
    return [
        [(*cluster.endpoints, cluster.P) for cluster in test.inference(0.05, **options).clusters]
        for test in tests
    ]


def long_data(design, arguments):
    if design in ("t2", "tpaired"):
        first, second = arguments
        labels = {"A": np.repeat([0, 1], [len(first), len(second)])}
        if design == "tpaired":
            labels["subject"] = np.tile(np.arange(len(first)), 2)
        return lv.long_frame(np.vstack(arguments), labels)
    if design == "t1":
        return lv.long_frame(arguments[0] - arguments[1])
    return lv.long_frame(
        arguments[0], dict(zip(DESIGNS[design][1].split(), arguments[1:], strict=True))
    )


def compare(design, arguments):
    """Counts of spm1d's clusters, in the order of COLUMNS."""
    warnings.simplefilter("ignore")
    theirs, data = their_clusters(design, arguments), long_data(design, arguments)
    term_of = np.repeat(np.arange(len(theirs)), list(map(len, theirs)))
    starts, ends, p_values = np.reshape([each for term in theirs for each in term], (-1, 3)).T
    held = []
    for knots in ("", ', knots="free"'):
        by_term, ours = [], []
        for tested, fixed, groups in DESIGNS[design][2]:
            formula = f"y ~ local({tested}, by=t{knots}) {fixed}"
            results = lv.lvs(formula, data, groups=groups).fit(progress=False)
            by_term += [results.findings(terms=term) for term in results.terms.index]
            ours += list(results.p_values)
        held.append(np.array(list(map(holds, (by_term[j] for j in term_of), starts, ends)), bool))
    significant, clear = np.array(ours)[term_of] <= 0.05, p_values < 0.001
    return np.sum([np.ones(len(clear)), *held, significant, clear, *(held & clear)], axis=1)


def holds(findings, start, end):
    return (findings.start.isna() | ((findings.start <= end) & (findings.end >= start))).any()


if __name__ == "__main__":
    for title, change in (("As they are", lambda _, each: each), ("With a bump", with_bump)):
        rows = {}
        for design, (name, *_) in DESIGNS.items():
            runs = (delayed(compare)(design, change(design, each)) for each in examples(design))
            rows[name] = np.sum(Parallel(-1)(runs), axis=0)
        rows["all"] = np.sum(list(rows.values()), axis=0)
        rows["share"] = rows["all"] / rows["all"][0]
        show(title, rows, COLUMNS)
