import numpy as np
import pytest

import lvselect as lv

from ... import brute_force as brute
from ...helpers import curves, fit, simulate

NAMES = ["{A, B, C}", "{A, B} {C}", "{A, C} {B}", "{A} {B, C}", "{A} {B} {C}"]


@pytest.mark.parametrize("prior", ["two-level", "beta-binomial"])
def test_matches_brute_force(prior):
    data = simulate(120, 1)
    data["y"] += 1.0 * (data.g == "C") * (data.z > 5)
    z = data.z.to_numpy()
    nuisance = brute.splines(z, 4)
    b, c = ((data[["g"]] == level).to_numpy() * 1.0 for level in "BC")
    options = [[data[["x"]].to_numpy()], [c, b, b + c, np.hstack([b, c])]]
    tests = {
        (j, r): [brute.cut_columns(columns, (z > 5) == r, nuisance) for columns in own]
        for j, own in enumerate(options)
        for r in range(2)
    }
    truth = brute.Posterior(data.y.to_numpy(), nuisance, tests, prior)
    formula = "y ~ local(x + partition(g), by=z, knots=3) + baseline(knots=4)"
    results = lv.lvs(formula, data).fit(model_prior=prior)
    table = results.partitions("g", [2, 8])
    assert list(table.partition) == NAMES * 2
    expected = [
        truth.prob[truth.states[:, 2 + r] == state].sum() for r in range(2) for state in range(5)
    ]
    np.testing.assert_allclose(table.prob, expected, atol=1e-5)
    np.testing.assert_allclose(
        results.tests([8]).prob, [truth.probability(j, [1]) for j in range(2)], atol=1e-5
    )
    np.testing.assert_allclose(results.models(6).prob, np.sort(truth.prob)[::-1][:6], rtol=1e-4)
    drawn = results.sample(4000, [8]).query("column == 'partition(g)[T.B]'").effect
    assert (drawn == 0).mean() == pytest.approx(expected[5] + expected[6], abs=0.03)


def test_five_levels_find_their_grouping():
    rng = np.random.default_rng(0)
    z, g = rng.uniform(size=3000), rng.choice(list("abcde"), 3000)
    y = np.isin(g, ["b", "e"]) * (z > 0.5) + rng.normal(size=3000)
    results = fit({"y": y, "z": z, "g": g}, "y ~ local(partition(g), by=z, knots=[3, 5])")
    table = results.partitions("partition(g)", [0.2, 0.8])
    assert len(table) == 2 * 52 and table.groupby("z").prob.sum().to_numpy() == pytest.approx(1)
    assert list(table.partition[table.groupby("z").prob.idxmax()]) == [
        "{a, b, c, d, e}",
        "{a, c, d} {b, e}",
    ]
    assert "{a, c, d} {b, e}" in str(results.summary())


def test_an_absent_level_leaves_the_test_of_the_others(data):
    data = data[(data.g != "A") | (data.z > 5)]
    parted, plain = (
        fit(data, f"y ~ local({term}, by=z, knots=3)") for term in ("partition(g)", "g")
    )
    assert parted.partitions("g", [2]).prob.isna().all()
    few = data[data.z <= 5]
    one = [
        fit(few, f"y ~ local({term}, by=z, knots=2)").terms.prob.iloc[0]
        for term in ("partition(g)", "g")
    ]
    assert one[0] == pytest.approx(one[1]) and np.isfinite(parted.tests([2]).prob[0])
    assert np.isnan(plain.effects([2]).estimate).all()  # each contrast is with the absent level


def test_with_groups():
    data = curves(60, effect=2)
    data["g"] = np.where(data.x == 1, "C", np.where(data.id % 4 == 0, "A", "B"))
    table = fit(data, "y ~ local(partition(g), by=z, knots=3)", groups="id").partitions("g", [8])
    assert table.partition[table.prob.idxmax()] == "{A, B} {C}"


def test_misuse(data, results):
    with pytest.raises(lv.LimitError, match="limit is 5"):
        fit(data.assign(h=np.arange(400) % 6), "y ~ local(partition(h), by=z)")
    with pytest.raises(lv.FormulaError, match="term of its own"):
        fit(data, "y ~ local(partition(g):x, by=z)")
    with pytest.raises(lv.OptionError, match="not a partition"):
        results.partitions("g")
