"""``fit_joint``, against single fits and against a search of the graph."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

import lvselect as lv
from lvselect import limits
from lvselect.grid import Grid
from lvselect.permutation.network import Network

from .. import cases
from ..helpers import curves, fit_case, simulate
from ..null_designs import three_by_three

ONE, NAMES = "~ local(x, by=z)", list("abc")


def joint(data, formula=ONE, outcomes=NAMES, **options):
    return lv.fit_joint(formula, data, outcomes, **{"groups": "id", "draws": 500} | options)


@pytest.fixture(scope="module")
def bumps():
    """An effect of 3 in a and b, from z = 20 to 29."""
    data = cases.vectors(0, correlation=0)
    bump = 3 * data.x * data.z.between(20, 29)
    return data.assign(a=data.a + bump, b=data.b + bump)


@pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")
@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        (curves(effect=0.6), "~ local(x + w, by=z)", {}),
        (curves(effect=0.6), "~ local(x, by=z, relative_to=(0, 2)) + w", {}),
        (curves(effect=0.6), '~ local(1, by=z, knots="free")', {}),
        (cases.unequal_trials(0).eval("y = y - 0.49 * x"), ONE, {}),
        (cases.irregular_within(0).eval("y = y - 0.5 * x * (z > 0.5)"), ONE, {}),
        (*three_by_three(0)[:1], "~ local(C(a, Sum) * C(b, Sum), by=z)", {}),
        (cases.crossed_items(0), ONE, {"groups": ["id", "word"]}),
        (cases.skewed_counts(0), ONE, {"family": "poisson"}),
    ],
)
def test_one_outcome_has_the_p_values_of_its_own_fit(data, formula, options):
    together = joint(data, formula, ["y"], draws=2000, **options)
    alone = fit_case(data, "y " + formula.replace(', knots="free"', ""), **options)
    np.testing.assert_allclose(together.p_values, alone.p_values, atol=2e-3)


@pytest.mark.parametrize(("shape", "circular"), [((12,), False), ((12,), True), ((3, 4), False)])
def test_clusters_are_the_connected_sets_of_the_whole_graph(shape, circular):
    rng, size = np.random.default_rng(0), 12
    adjacent = np.triu(rng.random((5, 5)) < 0.4, 1)
    index = np.array(np.unravel_index(range(size), shape))
    steps = abs(index[:, None] - index[..., None]).sum(axis=0)
    beside = (steps == 1) | (circular & (steps == size - 1))
    graph = np.kron(np.eye(5), beside) + np.kron(adjacent, np.eye(size))
    grid = Grid(tuple(np.arange(n + 1.0) for n in shape), np.zeros(len(shape)), circular)
    masks = rng.random((30, 5 * size)) < 0.45
    blocks = sparse.block_diag([graph[np.ix_(mask, mask)] for mask in masks])
    expected = connected_components(sparse.csr_matrix(blocks.toarray()), directed=False)[1]
    found = Network(grid, adjacent | adjacent.T).label(masks)
    np.testing.assert_array_equal(pd.factorize(found)[0], pd.factorize(expected)[0])


def test_a_cluster_joins_neighbours_and_has_each_ones_size(bumps):
    apart = joint(bumps).findings().query("outcome != 'any'")
    assert list(apart.outcome) == ["a", "b"] and apart.cluster.nunique() == 2
    matrix = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    for neighbours in ([("b", "a")], pd.DataFrame([["a", "b"]]), matrix, sparse.csr_matrix(matrix)):
        table = joint(bumps, neighbours=neighbours).findings().query("outcome != 'any'")
        assert list(table.outcome) == ["a", "b"] and table.cluster.nunique() == 1
    row = table.iloc[0]
    means = bumps[bumps.z.between(row.start, row.end)].groupby(["x", "id"]).a.mean()
    assert row.upper == pytest.approx(
        stats.ttest_ind(means[1], means[0]).confidence_interval().high
    )


def test_the_overall_statistic_finds_what_no_outcome_shows_in_any_units():
    data = cases.vectors(0, correlation=0.97)
    data = data.assign(a=data.a + 0.35 * data.x, b=data.b - 0.35 * data.x)
    found = joint(data)
    assert set(found.findings().outcome) == {"any"} and found.p_values["x"] < 0.01
    rescaled = joint(data.assign(a=1e6 * data.a + 3, b=-1e-4 * data.b), outcomes=list("cab"))
    pd.testing.assert_frame_equal(rescaled.findings(), found.findings(), rtol=1e-3)


def test_copies_of_an_outcome_cost_nothing_since_they_share_the_arrangements():
    data = curves(effect=0.6)
    copies = {f"y{k}": data.y * (k + 1) for k in range(20)}
    together = joint(data.assign(**copies), outcomes=copies, draws=2000).p_values["x"]
    assert together == pytest.approx(fit_case(data).p_values["x"], rel=0.35)


def test_an_outcome_with_missing_values_keeps_its_other_rows(bumps):
    data = bumps.assign(
        a=bumps.a.where((bumps.id > 2) & (bumps.z < 45)), c=bumps.c.where(bumps.id < 18)
    )
    results = joint(data.assign(b=data.b.where(data.index != 7)))
    row = results.findings().query("outcome == 'a'").iloc[0]
    means = data[data.z.between(row.start, row.end)].groupby("x").a.mean()
    assert row.estimate == pytest.approx(means[1] - means[0]) and results["a"].nobs == 17 * 45
    assert "'a' (235 rows), 'b' (1 row)" in results.summary().notes[0]


def test_independent_rows_are_tested_together():
    data = simulate(600).assign(v=lambda d: d.b + d.a)
    table = lv.fit_joint("~ local(x, by=z) + a", data, ["y", "v"], draws=500).findings()
    assert set(table.outcome) <= {"y", "any"} and table.start.min() > 4.5 and len(table)


def test_the_summary_the_plots_and_a_pickle(bumps):
    results = pickle.loads(pickle.dumps(joint(bumps, neighbours=[("a", "b")])))
    text = " ".join(results.summary(labels={"a": "Fx"}).findings)
    assert (
        "x has an effect in " in text and "Fx" in text and "within a cluster at z 20 to 29" in text
    )
    assert "1 pair of neighbouring" in results.methods() and len(results.methods().split()) < 200
    assert [ax.get_ylabel() for ax in results.plot().axes] == NAMES
    many = bumps.assign(**{f"v{k}": np.roll(bumps.c, 50 * k) for k in range(5)})
    assert len(joint(many, outcomes=many.columns[3:]).plot().axes[0].get_yticks()) == 8
    alone = fit_case(bumps, "a ~ local(x, by=z)")
    np.testing.assert_allclose(results["a"].predict(bumps[:3]), alone.predict(bumps[:3]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbours": [("a", "bb")]}, "names 'bb'.*Did you mean 'b'"),
        ({"neighbours": np.eye(4)}, r"shape \(4, 4\), and there are 3 outcomes"),
        ({"neighbours": "ab"}, "must be a list or a frame of pairs"),
        ({"outcomes": ["a", "flat"]}, "'flat' is constant"),
        ({"outcomes": ["a", "a"]}, "more than once"),
        ({"neighbors": []}, "Did you mean 'neighbours'"),
    ],
)
def test_bad_input(bumps, options, message):
    with pytest.raises(lv.LVSelectError, match=message):
        joint(bumps.assign(flat=1.0), **options)


def test_too_many_outcomes_times_places_are_refused(bumps, monkeypatch):
    monkeypatch.setattr(limits, "JOINT_PLACES", 149)
    with pytest.raises(lv.LimitError, match="outcomes times places: 150"):
        joint(bumps)


@pytest.mark.parametrize("groups", [None, "id"])
def test_fit_many_gives_each_outcomes_own_p_value_and_average(groups):
    data, rng = curves(rho=0, effect=0.3), np.random.default_rng(0)
    data = data.assign(**{f"v{k}": data.y * k / 8 + rng.normal(size=len(data)) for k in range(8)})
    formula, names = "~ local(x + w, by=z)", [f"v{k}" for k in range(8)]
    table = lv.fit_many(formula, data, names, at=[5], groups=groups, p_values=True, averages=True)
    for name in ("v0", "v7"):
        alone, rows = (
            lv.lvs(name + formula, data, groups=groups).fit(),
            table[table.outcome == name],
        )
        np.testing.assert_allclose(rows.p_value, alone.p_values, atol=1e-3)
        np.testing.assert_allclose(rows.p_average, alone.average_effects().p_value, rtol=1e-6)
