"""``regression()``, the table that prints it, ordered visits, and the averaged Bayes factor."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import linalg
from statsmodels.iolib.summary2 import summary_col

import lvselect as lv

from .. import cases
from ..helpers import simulate

pytestmark = pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")
PLAIN = "y ~ local(x, by=z)"


def _fit(data, formula=PLAIN, **options):
    return lv.lvs(formula, data, **options).fit()


def _loaded(results):
    results.save(file := io.BytesIO())
    return lv.load(io.BytesIO(file.getvalue()))


@pytest.fixture(scope="module")
def visits():
    """4 subjects against 12 at four visits, with gaps and a covariate."""
    data, rng = cases.trial(0, gap=1, gain=2), np.random.default_rng(0)
    data = data[(data.z < 4) & (data.id < 16)].assign(x=lambda d: 1 * (d.id < 4))
    return data.assign(a=rng.normal(size=len(data))).drop([17, 42, 83, 99])


def _by_definition(design, y, groups, contrasts):
    """Pustejovsky and Tipton's CR2 and its Wishart degrees of freedom, with every matrix in
    full."""
    bread = np.linalg.pinv(design)
    left, loadings = np.eye(len(y)) - design @ bread, []
    for inside in (groups == group for group in np.unique(groups)):
        adjusted = linalg.inv(linalg.sqrtm(left[inside][:, inside])).real
        loadings.append(contrasts @ bread[:, inside] @ adjusted @ left[inside])
    loadings = np.array(loadings)  # (groups, contrasts, rows)
    covariance = (loadings @ y).T @ (loadings @ y)
    unit = linalg.inv(linalg.sqrtm(np.einsum("gsn,gtn->st", loadings, loadings))) @ loadings
    products = np.einsum("gsn,htn->stgh", unit, unit)
    noise = np.einsum("stgh,tsgh->", products, products) + np.einsum(
        "ssgh,ttgh->", products, products
    )
    return contrasts @ bread @ y, covariance, len(contrasts) * (len(contrasts) + 1) / noise


@pytest.mark.parametrize(
    "adjust", ["local", pytest.param("global", marks=pytest.mark.xdist_group("sampler"))]
)
def test_clustered_tests_follow_their_definition(visits, adjust):
    at = pd.get_dummies(visits.z).to_numpy(float)
    fixed = visits[["a"]].to_numpy() * (at if adjust == "local" else 1)
    design = np.hstack([at * visits[["x"]].to_numpy(), at, fixed])
    effects, arguments = (
        np.eye(design.shape[1])[:4],
        (design, visits.y.to_numpy(), visits.id.to_numpy()),
    )
    results = _fit(visits, PLAIN + " + a", groups="id", adjust=adjust)
    for fit in (results.regression(), _loaded(results).regression()):
        estimate, covariance, df = _by_definition(*arguments, effects)
        np.testing.assert_allclose(fit.params, estimate)
        np.testing.assert_allclose(fit.cov_params(), covariance)
        assert fit.df.iloc[2] == pytest.approx(_by_definition(*arguments, effects[2:3])[2])
        change = fit.t_test("x:z[3] = x:z[0]")
        assert change.df_denom == pytest.approx(
            _by_definition(*arguments, effects[3:] - effects[:1])[2]
        )
        wald = estimate @ np.linalg.solve(covariance, estimate)
        expected = [wald / 4 * (df - 3) / df, 4, df - 3]
        assert fit.wald_test_terms().iloc[0, :3].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "options", "peer"),
    [
        (lambda y: y, {}, lambda *given: smf.ols(*given).fit()),
        (
            lambda y: y,
            {"weights": "w"},
            lambda formula, d: smf.wls(formula, d, weights=d.w).fit(cov_type="HC2"),
        ),
        (
            lambda y: 1 * (y > 0),
            {"family": "binomial"},
            lambda *given: smf.glm(*given, family=sm.families.Binomial()).fit(),
        ),
    ],
)
def test_independent_rows_equal_statsmodels(make, options, peer):
    data = cases.shaped(0, "constant", 600).assign(
        z=lambda d: (3 * d.z) // 1, w=lambda d: 1 + d.index % 3
    )
    data = data.assign(y=make(data.y - 0.5))
    fit = _fit(data, **options).regression()
    for visit, rows in data.groupby("z"):
        expected, name = peer("y ~ x", rows), f"x:z[{visit:g}]"
        assert [fit.params[name], fit.bse[name]] == pytest.approx(
            [expected.params.x, expected.bse.x], rel=1e-4
        )
        if not options:
            assert fit.t_test(f"{name} = 0.1").pvalue == pytest.approx(
                expected.t_test("x = 0.1").pvalue
            )
            assert fit.wald_test(name).pvalue == pytest.approx(expected.f_test("x").pvalue)


@pytest.mark.parametrize("local", ["x * g, by=z", 'x + g, by=z, knots="free"', "1, by=z"])
def test_a_band_is_the_average_over_it_in_every_output(local):
    results = _fit(simulate(), f"y ~ local({local}) + a")
    fit, average = results.regression([0, 4, 10]), results.average_effects(over=(4, 10))
    found = np.column_stack([fit.params, fit.conf_int(), fit.pvalues])[1::2]
    np.testing.assert_allclose(found, average[["estimate", "lower", "upper", "p_value"]])
    table = pd.read_csv(io.StringIO(results.table([0, 4, 10], p_values=True).as_csv()))
    np.testing.assert_allclose(table.iloc[:, 5:], found)


def test_adjusted_means_hold_the_covariates_at_their_means(visits):
    means = (
        _fit(visits, PLAIN + " + a + a:x", groups="id").regression().means("x").query("band == '1'")
    )
    rows = visits[visits.z == 1]
    expected = (
        smf.ols("y ~ x * a", rows).fit().predict(pd.DataFrame({"x": [0, 1], "a": visits.a.mean()}))
    )
    np.testing.assert_allclose(means.estimate, expected)
    assert means.n.tolist() == rows.groupby("x").size().tolist()


def test_means_of_counts_are_rates():
    data = cases.uneven_exposure(0).assign(z=lambda d: (2 * d.z) // 1)
    means = _fit(data, family="poisson", exposure="t").regression().means("x")
    totals = data.groupby(["z", "x"])[["y", "t"]].sum()
    np.testing.assert_allclose(means.estimate, totals.y / totals.t)


def test_what_cannot_be_compared_has_no_coefficient():
    assert list(_fit(cases.unshared_visits(0), groups="id").regression().params.index) == [
        "x:z[0]",
        "x:z[1]",
    ]
    relative = _fit(cases.trial(0), "y ~ local(x, by=z, relative_to=2)", groups="id").regression()
    assert "x:z[2]" not in relative.params and len(relative.params) == 7


def test_it_serves_as_a_statsmodels_result(visits):
    results = _fit(visits, groups="id")
    fit = results.regression()
    assert f"({fit.bse.iloc[0]:.4f})" in str(summary_col([fit, fit], stars=True))
    with pytest.raises(AttributeError, match=r"regression\(\).pvalues"):
        _ = results.pvalues
    with pytest.raises(lv.OptionError, match=r"x:z\[0\]"):
        fit.t_test("x = 0")
    with pytest.raises(lv.DataError, match="only the default bands"):
        _loaded(results).regression([0, 1, 3])
    with pytest.raises(lv.OptionError, match="several coordinates"):
        _fit(simulate(), "y ~ local(x, by=[z, a])").regression()


def test_dask_gives_the_same_and_computes_each_partition_few_times():
    dd, data, calls = pytest.importorskip("dask.dataframe"), simulate(), []
    frame = dd.from_pandas(data, 2).map_partitions(
        lambda part: calls.append(1) or part, meta=data[:0]
    )
    found, expected = (
        _fit(each, "y ~ local(x + g, by=z) + a").regression() for each in (frame, data)
    )
    pd.testing.assert_frame_equal(found.cov_params(), expected.cov_params())
    pd.testing.assert_frame_equal(found.means("g"), expected.means("g"))
    assert len(calls) <= 2 * 4


def test_the_table_follows_the_errors_and_names_its_visits(visits):
    results = _fit(visits.assign(z=visits.z**2, y=4 * visits.y), groups="id")
    assert list(results.table().header) == ["z", "0", "1", "4", "9"]
    assert list(results.table([0, 3, 9]).header) == ["z", "0 to 1", "4 to 9"]
    size = results.regression().params.iloc[0]
    assert results.table().rows[0][1].text.startswith(f"{size:.1f} [")
    assert results.table(digits=3).rows[0][1].text.startswith(f"{size:.3f} [")


def test_a_condition_survives_every_export():
    results = _fit(simulate(), "y ~ local(x * g, by=z)")
    for part in (results.table(), results.summary().tables["averages"]):
        for text in (part.as_text(), part.as_csv(), part.as_html(), part.as_latex()):
            assert "x (at g = " in text


def test_ordered_visits_speak_in_their_labels():
    data, labels = cases.trial(0, gain=6).query("z < 4"), ["start", "week 2", "week 10", "$end$"]
    named = data.assign(z=pd.Categorical.from_codes(data.z, labels, ordered=True))
    results, numbered = _loaded(_fit(named, groups="id")), _fit(data, groups="id")
    assert results.effects().z.tolist() == labels == list(results.table().header[1:])
    assert results.effects(["week 10"]).estimate[0] == pytest.approx(
        numbered.effects([2]).estimate[0]
    )
    assert (
        results.findings().end.tolist() == ["$end$"]
        and "per step of z" in results.summary().findings[0]
    )
    assert [text.get_text() for text in results.plot_effects().axes[0].get_xticklabels()] == labels
    with pytest.raises(lv.DataError, match="ordered=True"):
        lv.lvs(PLAIN, named.astype({"z": str}))
    with pytest.raises(lv.DataError, match="Did you mean 'week 2'"):
        results.effects(["week2"])


def test_visits_are_points_at_their_own_times(visits):
    results = _fit(visits.assign(z=visits.z**2), groups="id")
    fit = results.regression()
    for ax in (results.plot_effects().axes[0], fit.plot().axes[1]):
        (line,) = (each for each in ax.lines if each.get_marker() == "o")
        np.testing.assert_allclose(line.get_xydata(), np.c_[[0, 1, 4, 9], fit.params])
        assert not any(patch.get_hatch() for patch in ax.patches)
    counts = {text.get_text() for text in fit.plot().axes[0].texts}
    assert counts == {"n", *map(str, fit.means("x").n)}


def test_a_factor_gets_its_largest_difference():
    data = cases.thin_tail(0)[:3000]
    means = smf.ols("y ~ 0 + x", data).fit().params
    assert (
        f"largest difference is E vs A, {means.iloc[4] - means.iloc[0]:.1f}"
        in _fit(data).summary().findings[0]
    )


def test_the_averaged_bayes_factor_is_the_mean_over_four_widths():
    model = lv.lvs(PLAIN, cases.flat_gap(0, 3.5))
    fits, results = [model.fit(prior=lv.Normal(g=g)) for g in (0.001, 0.01, 0.1, 1)], model.fit()
    for over in (None, (20, 30)):
        expected = np.mean([10 ** each.bayes_factor("x", over).log10_bf for each in fits])
        assert 10 ** results.bayes_factor("x", over, averaged=True).log10_bf == pytest.approx(
            expected
        )
    assert results.summary().tables["tests"].rows[0][-1].value > 0 > results.terms.log10_bf["x"]
    curve, mark = results.plot_sensitivity().axes[0].lines[:2]
    assert np.interp(mark.get_xdata(), *curve.get_data()) == pytest.approx(
        results.terms.log10_bf["x"]
    )
    # A unit-information prior: about the residual sd over the column's, times the root of the
    # regions.
    assert mark.get_xdata()[0] == pytest.approx(1 / 0.5 * 2, rel=0.15)


def test_visits_that_are_too_thin_for_an_error_are_pooled():
    rng, litter = np.random.default_rng(0), np.arange(120) // 5
    data = pd.DataFrame(
        {"y": rng.normal(size=120), "x": litter % 2, "z": litter // 2, "id": litter}
    )
    assert len(_fit(data, groups="id").regression().params) == 4
