"""Rare levels, uneven rows, few events and ranges with nothing to compare."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import lvselect as lv

from .. import cases, null_designs
from ..helpers import fit, fit_case, notes

pytestmark = pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")
FREE, FIXED = 'y ~ local(x, by=z, knots="free")', "y ~ local(x, by=z)"
sampler = pytest.mark.xdist_group("free sampler")
both_kinds = pytest.mark.parametrize("formula", [FREE, FIXED])


def ends(results):
    return results.regions()[["start", "end"]].to_numpy()


@sampler
@pytest.mark.parametrize(
    ("name", "runs"),
    [
        ("rare_levels, gaussian", 10),
        ("skewed_covariate, gaussian", 12),
        ("rare_subjects, gaussian", 3),
        ("uneven exposure", 5),
        ("uneven trials", 5),
        ("weak_confounders", 8),
    ],
)
def test_no_stretch_without_an_effect(name, runs):
    for data, formula, model in map(null_designs.simulated()[name], range(runs)):
        assert fit_case(data, formula.format(', knots="free"'), **model).regions(terms="x").empty


@pytest.mark.parametrize("name", ["uneven exposure", "skewed_counts"])
def test_the_band_of_skewed_counts_holds_zero(name):
    misses = 0
    for data, formula, model in map(null_designs.simulated()[name], range(12)):
        bands = fit_case(data, formula.format(", knots=2"), **model).bands()
        misses += ((bands.simultaneous_lower > 0) | (bands.simultaneous_upper < 0)).any()
    assert misses <= 2


def test_a_level_that_really_is_quieter_keeps_its_precision():
    rng = np.random.default_rng(0)
    z, x = rng.integers(0, 10, 6000), rng.choice(list("abc"), 6000, p=[0.3, 0.2, 0.5])
    data = pd.DataFrame({"z": z, "x": x, "y": rng.normal(size=6000) * np.where(x == "c", 1, 0.25)})
    errors = fit(data, FREE).bands().query("column == 'x[T.b]'").se
    assert errors.mean() == pytest.approx(0.25 * np.sqrt(1 / 180 + 1 / 120), rel=0.3)


@sampler
@both_kinds
def test_one_count_estimates_nothing(formula):
    results = fit_case(cases.one_count(0), formula, family="poisson")
    assert results.bands().estimate.isna().all() and results.effects().estimate.isna().all()
    assert results.summary().findings == ["x: not estimable."]


@both_kinds
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_cell_with_many_events_is_its_own_glm(formula, family):
    data, link = cases.sharp_rate(0), sm.families.Poisson()
    if family == "binomial":
        chance = expit(2.5 * data.x * (data.z == 15) - 1)
        data["y"], link = np.random.default_rng(0).binomial(1, chance), sm.families.Binomial()
    expected = [smf.glm("y ~ x", data[data.z == z], family=link).fit() for z in (14, 15, 16)]
    results = fit(data, formula, family=family)
    bands = results.bands()[14:17]
    np.testing.assert_allclose(bands.estimate, [glm.params["x"] for glm in expected], atol=1e-6)
    np.testing.assert_allclose(bands.se, [glm.bse["x"] for glm in expected], rtol=0.15)
    if formula == FREE:
        np.testing.assert_allclose(ends(results), [[14.5, 15.5]])
        assert results.effects([15]).estimate[0] == pytest.approx(bands.estimate[15], abs=0.1)


@both_kinds
def test_nothing_is_claimed_where_the_levels_share_no_time(formula):
    results = fit(cases.unshared_times(0), formula)
    np.testing.assert_allclose(ends(results), [[1, 6]])
    assert results.summary().tables["outside"].rows == [["x", "not estimable", "6 to 23"]]


@both_kinds
def test_stretches_stay_on_their_islands(formula):
    results = fit(cases.islands(0), formula)
    np.testing.assert_allclose(ends(results), [[30, 30.3], [55, 55.3]], atol=0.01)
    assert (
        "30.3 to 55"
        in {row[1]: row[2] for row in results.summary().tables["outside"].rows}["not estimable"]
    )
    assert formula == FIXED or results.effects([42]).estimate.isna().all()


def test_a_table_of_many_trials_has_a_cell_for_each_age():
    model = {"family": "binomial", "trials": "n"}
    np.testing.assert_allclose(ends(fit(cases.summed_table(0), FREE, **model)), [[30.5, 32.5]])
    assert "no effect" not in fit(cases.summed_table(0), FIXED, **model).bayes_factor("x").evidence
    noisy = fit(null_designs.overdispersed_table(0), FREE, **model)
    assert noisy.regions().empty and noisy.bands().se.mean() > 0.15  # a binomial's is 0.1


def test_large_skewed_counts_are_not_taken_for_the_totals_of_a_table():
    fits = [fit(null_designs.scattered_counts(seed), FIXED, family="poisson") for seed in range(12)]
    assert all(len(results.bands()) <= 10 for results in fits)  # six rows a level in each cell
    assert sum(results.p_values["x"] <= 0.05 for results in fits) <= 2


def test_skewed_counts_do_not_pull_a_rare_level_down_in_every_cell():
    fits = [
        fit(null_designs.many_skewed_counts(seed), FIXED, family="poisson") for seed in range(6)
    ]
    bands = pd.concat(results.bands() for results in fits)
    assert abs(bands.estimate.mean()) < 3 * bands.estimate.sem()


def test_free_knots_find_a_hazard_ratio():
    results = fit(cases.time_at_risk(0), FREE, family="poisson", exposure="t")
    (row,) = results.regions(exponentiate=True).itertuples()
    assert row.lower < 0.5 < row.upper and row.start < 2 and row.end_lower < 8 < row.end_upper


@sampler
@both_kinds
def test_a_stray_label_is_not_made_the_reference(formula):
    results = fit_case(cases.one_stray_label(0), formula)
    (row,) = results.regions().itertuples()
    assert (row.column, row.start, row.end) == ("x[T.patient]", 5.5, 11)
    assert "reference level of 'x' is 'control'" in notes(results)


def test_a_stray_label_under_dask_and_a_chosen_reference():
    data = cases.one_stray_label(0)
    chosen = lv.lvs("y ~ local(C(x, Treatment('Unknown')), by=z)", data)
    assert chosen.exog_names[0].endswith("[T.control]")
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    assert lv.lvs(FIXED, frame).exog_names == ["x[T.Unknown]", "x[T.patient]"]
