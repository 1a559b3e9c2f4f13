"""Repeated measures, crossed items, one sample, and rows that stand for several."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import lvselect as lv

from .. import cases
from ..helpers import FORMULA, assert_same, curves, fit, fit_case, notes, simulate

ONE = "y ~ local(x, by=z, knots=[3, 5])"


def works_throughout(results, data):
    results.save(file := io.BytesIO())
    loaded = lv.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(results.summary()) and loaded.bands().se.gt(0).all()
    np.testing.assert_allclose(loaded.predict(data), results.fittedvalues)
    assert np.isfinite(loaded.get_prediction(data).summary_frame()).all(axis=None)
    assert loaded.plot().axes[0].lines and loaded.plot_fit(data=data).axes[0].lines


def test_an_unbalanced_design_keeps_its_effect():
    data = cases.unequal_trials(0)
    results = fit_case(data)
    assert (results.tests().prob > 0.95).all() and "exchangeable, 0.9" in str(
        results.summary(full=True)
    )
    assert_same(fit_case(data, cov_struct=sm.cov_struct.Exchangeable()), results)
    assert (fit_case(data.assign(y=data.y - 0.5 * data.x)).tests().prob < 0.95).all()
    works_throughout(results, data)


def test_exchangeable_equals_its_kernel():
    data = cases.irregular_within(0)
    found = fit_case(data, cov_struct="exchangeable")
    rho = found._fit.settings.cov_parameter
    assert rho == pytest.approx(0.9, abs=0.04)
    assert_same(found, fit_case(data, cov_struct=lambda a, b: rho + (1 - rho) * (a == b)))


def test_a_brief_peak_is_found():
    assert fit_case(cases.brief_peak(0)).tests([390]).prob[0] > 0.95


def test_crossed_groups():
    data = cases.crossed_items(0)
    results = fit_case(data, groups=["id", "word"])
    assert (results.tests().prob < 0.5).all() and "24 x 16" in str(results.summary())
    assert_same(fit_case(data, groups=data[["word", "id"]]), results)
    real = fit_case(data.assign(y=data.y + 1.5 * data.x), groups=["id", "word"])
    assert real.tests([5]).prob[0] > 0.95
    works_throughout(real, data)


def test_two_way_errors_match_statsmodels():
    data, rng = cases.crossed_items(0), np.random.default_rng(0)
    data["y"] += data.x * rng.normal(size=24)[data.id]
    last = data[data.z == 29]
    ols = sm.OLS(last.y, sm.add_constant(last.x))
    expected = ols.fit(cov_type="cluster", cov_kwds={"groups": last[["id", "word"]].to_numpy()})
    found = fit_case(data, groups=["id", "word"]).bands().iloc[-1]
    assert found.estimate == pytest.approx(expected.params["x"])
    assert found.se == pytest.approx(expected.bse["x"], rel=0.12)


def test_nested_groups_use_the_outer_one():
    data = curves(40).assign(school=lambda d: d.id // 4)
    for groups in (["id", "school"], ["school", "id"]):
        found = fit(data, ONE, groups=groups)
        assert_same(found, fit(data, ONE, groups="school"))
        assert "'id' are nested in 'school'" in notes(found)


def test_paired_differences_agree_with_the_paired_fit():
    before, after = curves(14, effect=0), curves(14, seed=1, effect=0)
    after["y"] += 2 * (after.z > 5)
    paired = fit(pd.concat([before.assign(x=0), after.assign(x=1)]), ONE, groups="id")
    differences = after.assign(y=after.y - before.y)
    found = fit(differences, ONE.replace("(x", "(1"), groups="id")
    assert_same(found, paired, 1e-4)
    np.testing.assert_allclose(found.bands().iloc[:, 4:8], paired.bands().iloc[:, 4:8], atol=0.02)
    assert (
        found.summary(full=True)
        .findings[0]
        .startswith("The mean differs from zero at z 5.22 to 10")
    )
    works_throughout(found, differences)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_mean_against_chance(family):
    data = simulate(3000)
    data["y"] = 1 * (np.random.default_rng(1).random(3000) < np.where(data.z > 5, 0.5, 0.25))
    data["chance"] = 0.25 if family == "gaussian" else np.log(1 / 3)
    model = lv.lvs("y ~ local(1, by=z, knots=3)", data, offset="chance", family=family)
    found = model.fit(cov_type="robust" if family == "gaussian" else None)
    assert list(found.tests([2, 8]).prob > 0.5) == [False, True]
    np.testing.assert_allclose(
        found.fittedvalues[data.z > 5], data.y[data.z > 5].mean(), atol=0.005
    )
    works_throughout(found, data)


def counted(family):
    rng = np.random.default_rng(0)
    data = simulate(200).assign(n=rng.integers(0, 6, 200), id=lambda d: d.index // 8)
    data.loc[:1, "n"] = 2
    data["y"] = {"gaussian": data.y, "binomial": data.y > 0, "poisson": np.exp(data.y / 2).round()}[
        family
    ]
    return data, data.loc[data.index.repeat(data.n)]


@pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(
    ("cov_type", "groups"), [("nonrobust", None), ("robust", None), ("robust", "id")]
)
def test_frequency_weights_equal_the_expanded_rows(family, cov_type, groups):
    data, expanded = counted(family)
    formula, options = FORMULA + " + baseline(knots=4)", {"family": family, "groups": groups}
    found = lv.lvs(formula, data, freq_weights="n", **options).fit(cov_type=cov_type)
    expected = lv.lvs(formula, expanded, **options).fit(cov_type=cov_type)
    assert_same(found, expected, 1e-5)
    np.testing.assert_allclose(found.fixed_terms(), expected.fixed_terms(), atol=1e-5)
    np.testing.assert_allclose(found.bands().iloc[:, 2:6], expected.bands().iloc[:, 2:6], atol=1e-3)
    assert found.nobs == (data.n > 0).sum()


def test_trials_equal_the_expanded_rows():
    data, rng = simulate(300), np.random.default_rng(0)
    data["n"] = rng.integers(1, 9, 300)
    data["y"] = rng.binomial(data.n, 1 / (1 + np.exp(-0.6 * data.x * (data.z > 5))))
    expanded = data.loc[data.index.repeat(data.n)]
    expanded = expanded.assign(y=expanded.groupby(level=0).cumcount() < expanded.y)
    model = lv.lvs(FORMULA, data, family="binomial", trials="n")
    found, expected = model.fit(cov_type="nonrobust"), fit(expanded, family="binomial")
    assert_same(found, expected, 1e-5)
    np.testing.assert_allclose(found.fittedvalues, expected.predict(data), atol=1e-5)
    assert model.fit()._fit.settings.cov_type == "robust"
    works_throughout(model.fit(), data)


def test_exposure_is_a_logged_offset(data):
    data = data.assign(t=1 + 4 * data.b, y=lambda d: (d.t * np.exp(d.y / 2)).round())
    found = fit(data, family="poisson", exposure="t")
    assert_same(found, fit(data, family="poisson", offset=np.log(data.t)))
    np.testing.assert_allclose(found.predict(data, exposure=2 * data.t), 2 * found.fittedvalues)
    works_throughout(found, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": "n"}, 'needs family="binomial"'),
        ({"exposure": "n"}, 'needs family="poisson"'),
        ({"exposure": "minus", "family": "poisson"}, "must be above 0"),
        ({"trials": "one", "family": "binomial"}, "counts the successes"),
        ({"freq_weights": "z"}, "whole numbers.*weights="),
        ({"groups": ["b", "g", "n"]}, "one grouping or two"),
        ({"groups": ["n", "g"], "cov_struct": "ar1"}, "crossed groups"),
    ],
)
def test_errors(data, options, message):
    with pytest.raises(lv.LVSelectError, match=message):
        fit(data.assign(y=2 * data.b, n=1 + data.index % 9, one=1, minus=data.b - 1), **options)
