"""The average and the trend, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import lvselect as lv

from .. import cases
from ..helpers import curves, fit, fit_case, simulate

OURS = "y ~ local(x + g, by=z{}) + a + baseline(knots=2)"
THEIRS = "y ~ bs(z, df=3) + a + x + g"
COLUMNS = ["x", "g[T.B]", "g[T.C]"]


def agree(table, model, columns=COLUMNS, se_tolerance=1e-6):
    np.testing.assert_allclose(table.estimate, model.params[columns], rtol=1e-5)
    np.testing.assert_allclose(table.se, model.bse[columns], rtol=se_tolerance)


@pytest.mark.parametrize("knots", ["", ', knots="free"'])
def test_averages_and_trends_are_least_squares(data, knots):
    results = lv.lvs(OURS.format(knots), data).fit(cov_type="nonrobust")
    model = smf.ols(THEIRS, data).fit()
    agree(table := results.average_effects(), model)
    np.testing.assert_allclose(table[["lower", "upper"]], model.conf_int().loc[COLUMNS], rtol=1e-5)
    np.testing.assert_allclose(table.p_value, model.pvalues[COLUMNS], rtol=1e-4)
    joint = model.f_test("g[T.B] = 0, g[T.C] = 0").pvalue
    assert results.term_tests().p_average["g"] == pytest.approx(joint, rel=1e-5)
    sloped = smf.ols(
        f"{THEIRS} + x:z + a:z + I(1 * (g == 'B')):z + I(1 * (g == 'C')):z", data
    ).fit()
    agree(results.trends(), sloped, [name for name in sloped.params.index[-4:] if name != "a:z"])


def test_robust_and_weighted_errors_are_hc2(data):
    data["w"] = np.random.default_rng(0).uniform(0.5, 3, len(data))
    model = smf.wls(THEIRS, data, weights=data.w).fit(cov_type="HC2")
    agree(fit(data, OURS.format(""), weights="w").average_effects(), model)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_averages_are_a_glms(family):
    data, rng = simulate(2000), np.random.default_rng(1)
    data["y"] = 1 * (data.y > 0.5) if family == "binomial" else rng.poisson(np.exp(data.y / 4))
    ours = lv.lvs(OURS.format(""), data, family=family).fit(cov_type="nonrobust")
    agree(
        ours.average_effects(),
        smf.glm(THEIRS, data, family=getattr(sm.families, family.title())()).fit(),
        se_tolerance=1e-4,
    )


def test_clustered_errors_and_trends_within_groups():
    data = curves(200, 8).sample(frac=0.8, random_state=0)
    results = fit_case(data, "y ~ local(x, by=z) + baseline(knots=2)")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.id}}
    agree(
        results.average_effects(),
        smf.ols("y ~ bs(z, df=3) + x", data).fit(**clustered),
        ["x"],
        0.01,
    )
    within = smf.ols("y ~ C(id) + bs(z, df=3) + x:z", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.id, "use_correction": False}
    )
    agree(results.trends(), within, ["x:z"], 0.02)


def test_two_equal_samples_give_students_t_test():
    data = cases.trial(0, gap=1)
    means = data.groupby(["x", "id"]).y.mean()
    found = fit_case(data).average_effects()
    assert found.p_value[0] == pytest.approx(stats.ttest_ind(means[1], means[0]).pvalue, rel=1e-6)


def test_a_range_pairs_and_scales(data):
    results, late = fit(data, OURS.format("")), data[data.z >= 5]
    agree(results.average_effects((5, 10)), smf.ols(THEIRS, late).fit())
    model = smf.ols(THEIRS, data).fit()
    pair = results.average_effects(terms="g", pairs=[("C", "B")]).iloc[0]
    test = model.t_test("g[T.C] - g[T.B] = 0")
    assert (pair.estimate, pair.se) == pytest.approx((test.effect[0], test.sd[0, 0]))
    standard = results.average_effects(standardize=True).estimate
    np.testing.assert_allclose(standard, model.params[COLUMNS] / np.sqrt(model.scale))
    with pytest.raises(lv.OptionError, match="Choose one"):
        results.average_effects(standardize=True, exponentiate=True)


def test_a_circle_has_no_trend_and_a_map_has_two(data):
    assert fit(cases.around_midnight(0), "y ~ local(x, by=z, period=24)").trends().empty
    table = fit(data, "y ~ local(x, by=[z, a])").trends()
    assert list(table.coordinate) == ["z", "a"] and table.p_value[0] < 0.01 < table.p_value[1]


def test_a_drifting_confounder_does_not_pass_for_an_average():
    data = cases.drifting_confounder(0)[:5000]
    assert smf.ols("y ~ x + a + z", data).fit().pvalues["x"] < 1e-20
    results = fit(data, "y ~ local(x + a, by=z)")
    assert (results.term_tests().loc["x"] > 0.05).all()
    assert "adjusted for the other terms' trends" in results.summary().notes[-1]


def test_an_outlying_group_of_counts_costs_degrees_of_freedom():
    data = cases.skewed_counts(0)
    data.loc[data.id == 1, "y"] *= 60
    row = fit_case(data, family="poisson").average_effects().iloc[0]
    assert (row.upper - row.estimate) / row.se > stats.t.ppf(0.975, 10)


@pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")
def test_a_separated_level_leaves_the_others_their_errors():
    data = simulate(1500).assign(y=lambda d: 1 * (d.y > 0.5))
    rare = pd.concat([data, data[:4].assign(g="D", y=0)])
    usual, beside = (
        lv.lvs(OURS.format(""), rows, family="binomial").fit(cov_type="robust").average_effects()
        for rows in (data, rare)
    )
    np.testing.assert_allclose(beside.se[:3], usual.se, rtol=0.05)
    assert beside.lower[3] < 0 < beside.upper[3] < 15


def test_many_outcomes_get_their_averages(data):
    table = lv.fit_many("~ local(x + g, by=z)", data, ["y", "a"], at=[5], averages=True)
    alone = fit(data, "a ~ local(x + g, by=z)").average_effects()
    found = table.query("outcome == 'a'")[["average", "average_se", "p_average"]]
    np.testing.assert_allclose(found, alone[["estimate", "se", "p_value"]])
