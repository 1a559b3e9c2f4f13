"""Trials with dropout, surveys and event studies, each against its definition."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize

import lvselect as lv

from .. import cases

pytestmark = pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")
PLAIN, MMRM = "y ~ local(x, by=z)", {"groups": "id", "cov_struct": "unstructured"}


def _fit(data, formula=PLAIN, **options):
    return lv.lvs(formula, data, **options).fit()


def _reml(data):
    """The effects and their errors, from a general optimiser on the full covariance of the rows."""
    at = pd.get_dummies(data.z).to_numpy(float)
    design, y, visits = np.hstack([at * data[["x"]].to_numpy(), at]), data.y.to_numpy(), at.shape[1]
    same, lower = np.equal.outer(*[data.id.to_numpy()] * 2), np.tril_indices(visits)

    def at_root(entries):
        root = np.zeros((visits, visits))
        root[lower] = entries
        precision = np.linalg.inv(at @ root @ root.T @ at.T * same)
        inverse = np.linalg.inv(design.T @ precision @ design)
        residual = y - design @ (coefficients := inverse @ design.T @ precision @ y)
        logs = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(inverse)[1]
        return (
            residual @ precision @ residual - logs,
            coefficients[:visits],
            inverse.diagonal()[:visits] ** 0.5,
        )

    return at_root(optimize.minimize(lambda entries: at_root(entries)[0], np.eye(visits)[lower]).x)[
        1:
    ]


def test_repeated_measures_are_reml_in_every_output():
    data = cases.small_trial(0).query("z < 3").drop([0, 6], errors="ignore")
    results, (estimate, se) = _fit(data, **MMRM), _reml(data)
    fit = results.regression()
    np.testing.assert_allclose([fit.params, fit.bse], [estimate, se], atol=1e-4)
    np.testing.assert_allclose(results.bands().estimate, fit.params)
    np.testing.assert_allclose(results.bands().se, fit.bse, rtol=0.2)
    assert results.average_effects(over=2).p_value[0] == pytest.approx(fit.pvalues.iloc[2])
    assert results.average_effects().estimate[0] == pytest.approx(fit.params.mean())
    assert results.nobs == len(results.resid) == len(data) and "MMRM" in results.methods()
    results.save(file := io.BytesIO())
    loaded = lv.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.regression().wald_test_terms(), fit.wald_test_terms())


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_without_dropout_each_visit_has_its_own_test(cov_type):
    data = cases.trial(0).query("z < 3 and id < 23")
    fit = lv.lvs(PLAIN, data, **MMRM).fit(cov_type=cov_type).regression()
    peer = smf.ols("y ~ x", data[data.z == 1]).fit(
        cov_type="HC2" if cov_type == "robust" else cov_type
    )
    assert fit.bse.iloc[1] == pytest.approx(peer.bse.x, rel=1e-4)
    assert fit.df.iloc[1] == pytest.approx(21, abs=0.3)


@pytest.mark.parametrize(
    "knots", ["", pytest.param(', knots="free"', marks=pytest.mark.xdist_group("free sampler"))]
)
def test_dropout_is_corrected(knots):
    results = _fit(cases.tumour_limit(0).query("z <= 10"), f"y ~ local(x, by=z{knots})", **MMRM)
    fit = results.regression()
    assert results.effects([10], shrink=False).estimate[0] == pytest.approx(
        fit.params.iloc[-1], abs=0.1
    )
    assert fit.conf_int().iloc[-1, 0] < -0.9 < fit.conf_int().iloc[-1, 1]


def test_a_default_fit_names_the_remedy_where_it_would_move_an_estimate():
    rng, x = np.random.default_rng(0), np.arange(40) % 2
    y = 3 * rng.normal(size=(40, 1)) + rng.normal(0, 0.3, (40, 3))
    leaves = (np.where(x, 1, -1) * y[:, 0] > 1) & (np.arange(40) < 30)
    data = cases._curves(y, x=x, id=range(40))
    data = data[(data.z < 2) | ~leaves[data.id]]
    with pytest.warns(lv.LVSelectWarning, match='move the estimate.*cov_struct="unstructured"'):
        _fit(data, groups="id")


def test_a_visit_that_one_arm_lacks_is_not_made_up():
    results = _fit(cases.trial(0, gap=3).query("z < 3 or (z == 3 and x == 0)"), **MMRM)
    assert len(results.regression().params) == 3 and np.isnan(results.effects([3]).estimate[0])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[d.id < 8], {}, "too few subjects for the covariance of 8 visits"),
        (lambda d: d[d.z != d.id % 4 // 2], {}, "No subject was seen at both z = 0 and z = 1"),
        (lambda d: d.assign(y=d.y * (d.z > 0)), {}, "does not converge"),
        (lambda d: d.assign(id=d.id // 2), {}, "one row for each subject and visit"),
        (lambda d: d.assign(z=d.z + d.id / 100), {}, "Round the times"),
        (lambda d: d, {"weights": "z"}, "not supported with weights="),
        (
            lambda d: d.assign(y=d.y > 0),
            {"family": "binomial"},
            'not supported with family="binomial"',
        ),
    ],
)
def test_what_the_model_cannot_take_is_refused(change, options, message):
    with pytest.raises(lv.LVSelectError, match=message):
        lv.lvs(PLAIN, change(cases.trial(0)), **MMRM, **options)


@pytest.fixture(scope="module")
def survey():
    data = cases.oversampled_within_units(0)[:2000]
    return data.assign(stratum=data.id % 20 % 8, id=data.id % 20 // 8)


def test_a_survey_has_taylors_errors_and_keeps_its_empty_units(survey):
    chosen = (survey.stratum != 0) | (survey.id != 1)
    results = _fit(survey, subset=chosen, groups="id", strata="stratum", weights="w")
    rows = survey[chosen & (survey.z == 2)]
    peer = smf.wls("y ~ x", rows, weights=rows.w).fit()
    influence = (peer.normalized_cov_params.to_numpy() @ peer.model.exog.T)[1] * rows.w * peer.resid
    totals = (
        influence.reindex(survey.index, fill_value=0).groupby([survey.stratum, survey.id]).sum()
    )
    variance = totals.groupby("stratum").apply(lambda u: len(u) * u.var()).sum()
    fit, average = results.regression(), results.average_effects(over=2).iloc[0]
    assert [fit.params.iloc[2], fit.bse.iloc[2], fit.df.iloc[2]] == pytest.approx(
        [peer.params.x, variance**0.5, 12]
    )
    assert average.se == pytest.approx(variance**0.5)
    words = results.methods()
    assert (
        "20 sampling units in 8 strata" in words and "subject" not in words and "curve" not in words
    )


def test_a_survey_permutes_within_its_strata():
    data = cases.oversampled_survey(0).assign(stratum=lambda d: d.id // 4)
    assert "permutations within strata" in _fit(data, groups="id", strata="stratum").methods()
    values, strata = np.arange(6.0)[None], np.array([0, 1, 0, 1, 2, 2])
    (orders,) = lv.permutation.arrangements.within_strata(
        values, strata, 50, 64, np.random.default_rng(0)
    ).blocks
    assert (strata[orders] == strata).all() and len(np.unique(orders, axis=0)) == 8


def test_a_survey_that_cannot_be_served_is_refused(survey):
    with pytest.raises(lv.DataError, match="stratum 3 of 'stratum' has a single sampling unit"):
        lv.lvs(PLAIN, survey.query("stratum != 3 or id == 0"), groups="id", strata="stratum")
    with pytest.raises(lv.OptionError, match="does not support strata="):
        lv.fit_joint("~ local(x, by=z)", survey, ["y", "w"], groups="id", strata="stratum")


def test_an_event_study_is_averaged_after_its_reference():
    data = cases.event_study(0)
    results = _fit(data, "y ~ local(x, by=z, relative_to=2009)", groups="id")
    wide = data.pivot(index=["x", "id"], columns="z", values="y")
    change = (wide.loc[:, 2010:].mean(axis=1) - wide[2009]).groupby("x").mean()
    assert results.average_effects().estimate[0] == pytest.approx(change[1] - change[0])
    tests = results.term_tests().loc["x"]
    assert tests.p_before == results.p_value("x", (2000, 2008)) and tests.p_varies > 0.05
    assert "on average after the reference" in results.summary().findings[0]
    assert np.isnan(results.average_effects(over=2009).estimate[0])


def test_counts_relative_to_a_reference_are_ratios_of_ratios():
    data = cases.count_event_study(0)
    results = _fit(data, "y ~ local(x, by=z, relative_to=3)", groups="id", family="poisson")
    rows = data[data.z.isin([3, 6])].assign(late=lambda d: 1 * (d.z == 6))
    peer = smf.poisson("y ~ x * late", rows).fit(
        disp=False, cov_type="cluster", cov_kwds={"groups": rows.id}
    )
    fit = results.regression()
    assert fit.params["x:z[6]"] == pytest.approx(peer.params["x:late"])
    assert fit.bse["x:z[6]"] == pytest.approx(peer.bse["x:late"], rel=0.02)
    assert "rate ratio" in results.summary().findings[0]


@pytest.mark.parametrize(("never", "missing"), [(60, 0), (60, 0.1), (0, 0)])
def test_a_staggered_panel_gives_the_mean_of_its_cohorts_comparisons(never, missing):
    panel = cases.staggered(0, never)
    panel = panel[
        (np.random.default_rng(0).random(len(panel)) >= missing) | (panel.z == panel.start - 1)
    ]
    before = panel.copy()
    frame = lv.event_frame(panel, "y", "z", "id", "start")
    results = _fit(frame, "y ~ local(treated, by=since, relative_to=-1)", groups="id")
    wide, start = (
        panel.pivot(index="id", columns="z", values="y"),
        panel.groupby("id").start.first(),
    )
    is_control, differences = start.isna() if never else start == 7, []
    for first in (3, 5, 7) if never else (3, 5):
        change = wide[first + 1] - wide[first - 1]
        differences.append(change[start == first] - change[is_control].mean())
    assert results.regression().params["treated:since[1]"] == pytest.approx(
        pd.concat(differences).mean()
    )
    assert "Callaway" in results.methods()
    pd.testing.assert_frame_equal(panel, before)


def test_a_panel_says_what_it_drops_and_what_it_refuses():
    panel = cases.staggered(0)
    with pytest.warns(lv.LVSelectWarning, match="Dropped 40 units with no value of 'y' before"):
        lv.event_frame(panel[panel.z >= 3], "y", "z", "id", "start")
    with pytest.raises(lv.DataError, match="'start' changes within id"):
        lv.event_frame(panel.assign(start=panel.start + (panel.z > 8)), "y", "z", "id", "start")
    with pytest.raises(lv.DataError, match="several rows at z = 0"):
        lv.event_frame(pd.concat([panel, panel[:1]]), "y", "z", "id", "start")
