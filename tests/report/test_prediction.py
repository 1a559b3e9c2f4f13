import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import lvselect as lv

from .. import brute_force as brute
from ..helpers import FORMULA, curves, fit, simulate

FORMULAS = [
    FORMULA,
    "y ~ local(x + C(g, Sum), by=z, knots=[3, 4], degree=2) + bs(a, df=4) + C(b)",
    "y ~ local(x + center(a):g, by=[z, a], knots=[2, 3])",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_predict_repeats_the_fit_and_moves_by_the_effect(data, formula):
    results = fit(data, formula)
    pd.testing.assert_series_equal(results.predict(data), results.fittedvalues)
    np.testing.assert_allclose(results.resid, data.y - results.predict())
    for one in (data.iloc[[7]], data.iloc[7], data.iloc[7].to_dict()):
        assert results.predict(one).iloc[0] == pytest.approx(results.fittedvalues[7])
    moved = results.predict(data.assign(x=data.x + 1)) - results.fittedvalues
    np.testing.assert_allclose(
        moved, results.effects(data).query("term == 'x'").estimate, atol=1e-10
    )


def test_the_definition(data, results):
    splines = brute.splines(data.z.to_numpy(), 20)
    effects = (
        results.effects(data)
        .pivot_table("estimate", "z", "column")
        .loc[data.z, results.model.exog_names]
    )
    local = (brute.residualise(results.model.exog, splines) * effects.to_numpy()).sum(axis=1)
    refit = sm.OLS(data.y.to_numpy() - local, np.column_stack([data.a, splines])).fit()
    np.testing.assert_allclose(results.fittedvalues, local + refit.fittedvalues, atol=1e-9)
    np.testing.assert_allclose(
        results.fixed_terms().iloc[0, :2], [refit.params[0], refit.bse[0]], rtol=0.02
    )


def test_intervals_equal_least_squares_when_one_model_is_sure():
    data = simulate(1000).assign(y=lambda d: d.y + 2 * d.x)
    results = fit(data, "y ~ local(x, by=z, knots=2) + a + baseline(knots=6)")
    design = np.column_stack([data.x, data.a, brute.splines(data.z.to_numpy(), 6)])
    expected = sm.OLS(data.y, design).fit().get_prediction().summary_frame(alpha=0.1)
    found = results.get_prediction().summary_frame(alpha=0.1)
    assert list(found) == list(expected)
    np.testing.assert_allclose(found, expected, atol=0.02)
    np.testing.assert_allclose(found.mean_se, expected.mean_se, rtol=0.03)


def test_fixed_terms_of_curves_have_clustered_errors():
    data = curves(effect=0)
    found = fit(
        data, "y ~ local(x, by=z, knots=3) + w + baseline(knots=4)", groups="id"
    ).fixed_terms()
    design = np.column_stack([data.w, brute.splines(data.z.to_numpy(), 4)])
    expected = sm.OLS(data.y.to_numpy(), design).fit(
        cov_type="cluster", cov_kwds={"groups": data.id}
    )
    assert found.sd["w"] == pytest.approx(expected.bse[0], rel=0.05)


def test_a_missing_value_gives_nan(data, results):
    new = data.head(4).assign(x=[np.nan, 1, 1, 1], g=["A", None, "A", "A"], z=[1, 1, np.nan, 1])
    assert results.predict(new).isna().tolist() == [True, True, True, False]
    assert results.get_prediction(new.head(1)).summary_frame().isna().all(axis=None)
    assert results.predict(new.head(0)).empty


def test_the_spellings_of_statsmodels(data, results):
    found = results.get_prediction(exog=data)
    table = found.summary_frame(0.1)
    np.testing.assert_allclose(results.predict(exog=data), table["mean"])
    np.testing.assert_allclose(found.conf_int(alpha=0.1), table.filter(like="mean_ci"))
    np.testing.assert_allclose(found.conf_int(obs=True, alpha=0.1), table.filter(like="obs_ci"))


def test_arrays_predict_from_arrays(data):
    y, z, a, x = *data[["y", "z", "a"]].to_numpy().T, data[["x", "b"]].to_numpy()
    found = lv.LocalSelection(y, x, z, fixed=a).fit()
    np.testing.assert_allclose(found.predict(x, by=z, fixed=a), found.fittedvalues)
    np.testing.assert_allclose(found.predict(np.column_stack([x, z, a])), found.fittedvalues)
    with pytest.raises(lv.DataError, match="'x1', 'x2', 'z', 'a1'"):
        found.predict(x)


def test_cov_params(results):
    found, centres = results.cov_params(), [1.25, 3.75, 6.25, 8.75]
    np.testing.assert_allclose(np.sqrt(np.diag(found)), results.bse)
    drawn = results.sample(20_000, centres, seed=1).query("term == 'x'").effect
    expected = np.cov(drawn.to_numpy().reshape(-1, 4).T)
    np.testing.assert_allclose(found.loc["x", "x"], expected, atol=0.05 * expected.max())
