"""Answers where two options meet, or where the coordinate has a few values."""

import warnings

import numpy as np
import pandas as pd
import pytest

import lvselect as lv

from . import cases

pytestmark = pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")
PLAIN = "y ~ local(x, by=z)"


def _fit(data, formula=PLAIN, **options):
    return lv.lvs(formula, data, **options).fit()


def _with_offset(count=5):
    data = cases.trial(0).assign(known=lambda d: 3.0 * d.x * d.z)
    noise = np.random.default_rng(1).normal(size=(count, len(data)))
    return data.assign(**{f"v{k}": data.known + each for k, each in enumerate(noise)})


@pytest.mark.parametrize("groups", [None, "id"])
def test_a_batch_takes_off_the_offset(groups):
    data, options = _with_offset(), {"offset": "known", "groups": groups}
    names = [f"v{k}" for k in range(5)]
    many = lv.fit_many(
        "~ local(x, by=z)", data, names, at=[3], p_values=True, averages=True, **options
    )
    alone = _fit(data, "v0 ~ local(x, by=z)", **options)
    assert many.average[0] == pytest.approx(alone.average_effects().estimate[0])
    assert many.p_value[0] == pytest.approx(alone.p_values["x"], abs=0.03)


def test_a_joint_test_takes_off_the_offset():
    joint = lv.fit_joint(
        "~ local(x, by=z)", _with_offset(), ["v0", "v1"], offset="known", groups="id"
    )
    assert joint.p_values["x"] > 0.05


def test_each_outcome_of_counts_has_its_own_dispersion():
    data, options = (
        cases.time_course(0, genes=4, counts=True)[0],
        {"family": "poisson", "exposure": "library"},
    )
    many = lv.fit_many("~ local(x, by=z)", data, ["g0", "g1", "g2", "g3"], at=[4], **options)
    alone = _fit(data, "g2 ~ local(x, by=z)", **options).effects([4])
    assert many.loc[2, ["estimate", "sd", "prob"]].tolist() == pytest.approx(
        alone.loc[0, ["estimate", "sd", "prob"]].tolist()
    )


@pytest.mark.parametrize("make", [cases.oversampled_survey, cases.oversampled_within_units])
def test_weights_enter_every_step(make):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = _fit(make(1), groups="id", weights="w")
    assert res.findings().empty and res.terms.prob["x"] < 0.5


def test_a_working_covariance_that_weights_rule_out_is_not_dropped_in_silence():
    with pytest.warns(lv.LVSelectWarning, match="cov_struct= is not used"):
        lv.lvs(
            PLAIN, cases.oversampled_survey(0), groups="id", weights="w", cov_struct="exchangeable"
        )


@pytest.mark.parametrize("groups", [["id", "county"], ["county", "id"]])
def test_the_reference_is_taken_within_the_finer_grouping(groups):
    res = _fit(cases.firms_in_counties(0), "y ~ local(x, by=z, relative_to=3)", groups=groups)
    assert abs(res.average_effects(over=(5, 7)).estimate[0]) < 0.15


def test_the_order_of_crossed_groupings_changes_no_trend():
    one, other = (
        _fit(cases.crossed_with_gaps(0), groups=groups).trends()
        for groups in (["id", "item"], ["item", "id"])
    )
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("period", [1, 1.5])
def test_a_shared_wave_does_not_pass_for_an_effect(period):
    data = cases.gaps_with_the_wave(0, period)
    assert _fit(data, groups="id").findings().empty
    p_values = [
        lv.fit_joint(
            "~ local(x, by=z)", data.assign(**{name: data.y}), [name, "y2"], groups="id"
        ).p_values["x"]
        for name in ("a", "zz")
    ]
    assert p_values[0] == p_values[1] > 0.01


@pytest.mark.parametrize("times", [(0, 2, 4, 8, 12, 24), (0, 6, 12, 24, 48)])
def test_an_effect_at_one_visit_is_found_there(times):
    (row,) = _fit(cases.one_time(0, times)).findings().itertuples()
    assert (row.start, row.end) == (12, 12) and row.estimate == pytest.approx(3, abs=0.4)


def test_a_jump_that_both_arms_share_hides_no_effect():
    (row,) = _fit(cases.shared_response(0)).findings().itertuples()
    assert (row.start, row.end) == (30, 60) and row.p_value < 0.001


def test_a_blocked_time_course_places_its_effect():
    (row,) = _fit(cases.blocked_time_course(0), PLAIN + " + C(batch)").findings().itertuples()
    assert (row.start, row.end) == (8, 24)


@pytest.mark.parametrize("knots", ["", ", knots='free'"])
def test_one_series_of_each_level_is_not_tested(knots):
    with pytest.warns(lv.LVSelectWarning, match="each level is one correlated series"):
        res = _fit(cases.two_probes(0), f"y ~ local(x, by=z{knots})")
    assert res.findings().empty and res.term_tests().isna().all(axis=None)


def test_a_large_step_between_two_series_of_independent_rows_is_tested():
    data = cases.two_probes(0)
    data["y"] = np.random.default_rng(0).normal(size=1000) + 8 * data.x * (data.z > 230)
    assert len(_fit(data).findings()) == 1


def test_a_code_for_missing_is_named_on_every_route():
    data = cases.blinks_as_minus_one(0)
    text = f"exactly -1 in {(data.y == -1).sum()} rows"
    with pytest.warns(lv.LVSelectWarning, match=text):
        lv.lvs(PLAIN, data, groups="id")
    data = data.assign(a=data.y, b=data.y, c=data.y)
    assert text in lv.fit_many("~ local(x, by=z)", data, list("yabc"), groups="id").warnings[0]
    with pytest.warns(lv.LVSelectWarning, match=f"For 'y': 'y' is {text}.*The same holds for 'a'"):
        lv.fit_joint("~ local(x, by=z)", data, ["y", "a"], groups="id")


def test_weights_outside_a_range_change_nothing_in_it():
    data = cases.shaped(0, "constant", 600)
    sizes = [
        _fit(data, weights=np.where(data.z > 0.5, weight, 1.0))
        .average_effects(over=(0, 0.5), standardize=True)
        .estimate[0]
        for weight in (1.0, 10.0)
    ]
    assert sizes[0] == pytest.approx(sizes[1])


def test_a_visit_that_one_arm_lacks_has_no_estimate():
    data = cases.trial(0, gap=5).assign(a=lambda d: d.y.where((d.z != 7) | (d.x == 0)))
    table = lv.fit_many("~ local(x, by=z)", data, ["a"], at=[6, 7], groups="id")
    assert table[["estimate", "prob", "q_value"]].isna().to_numpy().tolist() == [
        [False] * 3,
        [True] * 3,
    ]


@pytest.mark.parametrize("groups", [None, "id"])
def test_rounding_error_is_no_finding(groups):
    res = _fit(cases.trial(0).assign(y=lambda d: 0.3 * d.x), groups=groups)
    assert not res.term_tests().p_varies["x"] < 0.5 and not res.trends().p_value[0] < 0.5


def test_a_label_that_is_both_a_number_and_text_is_one_label():
    data = cases.trial(0, gap=1)
    as_text = {
        name: data[name].astype(object).where(data.z < 4, data[name].astype(str))
        for name in ("id", "x")
    }
    mixed, clean = (
        _fit(each, "y ~ local(C(x), by=z)", groups="id") for each in (data.assign(**as_text), data)
    )
    pd.testing.assert_frame_equal(mixed.average_effects(), clean.average_effects())


def test_a_coordinate_named_as_a_column_of_the_table_is_kept():
    data = cases.trial(0).rename(columns={"z": "average"})
    table = lv.fit_many("~ local(x, by=average)", data, ["y"], at=[2], averages=True)
    assert table.average_[0] == 2 and table.average[0] == pytest.approx(
        data.y[data.x == 1].mean() - data.y[data.x == 0].mean()
    )


def test_a_reference_may_be_typed_to_three_decimals():
    typed, exact = (
        _fit(cases.fractional_months(0), f"y ~ local(x, by=z, relative_to={place})", groups="id")
        for place in (2018.583, 2018 + 7 / 12)
    )
    pd.testing.assert_frame_equal(typed.average_effects(), exact.average_effects())


def test_rows_without_exposure_or_events_are_dropped_with_a_note():
    data, options = cases.uneven_exposure(0)[:400].copy(), {"family": "poisson", "exposure": "t"}
    data.loc[:2, ["t", "y"]] = 0
    res = _fit(data, **options)
    assert res.nobs == 397 and "Dropped 3 rows with an exposure" in " ".join(res.summary().notes)
    data.loc[0, "y"] = 2
    with pytest.raises(lv.DataError, match="must be above 0"):
        _fit(data, **options)
    assert "must be above 0" in lv.fit_many("~ local(x, by=z)", data, ["y"], **options).error[0]


def test_a_short_last_exposure_is_no_dropout_by_the_outcome():
    data, rng = cases.trial(0), np.random.default_rng(0)
    last = rng.integers(2, 12, 60)[data.id]
    data = data.assign(t=np.where(data.z == last, 0.1, 1.0))[data.z <= last]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = _fit(
            data.assign(y=rng.poisson(30 * data.t)), family="poisson", exposure="t", groups="id"
        )
    assert res.p_values["x"] > 0.05


def test_a_header_of_zero_needs_no_unit():
    frame = lv.long_frame(pd.DataFrame([[1.0, 2, 3, 4]], columns=["0", "30min", "1h", "2h"]))
    assert frame.t.dt.total_seconds().tolist() == [0, 1800, 3600, 7200]


def test_an_xarray_keeps_its_own_condition_and_times():
    xarray = pytest.importorskip("xarray")
    coords = {"condition": ("who", ["ill", "well"]), "ms": ("point", [10, 20, 40])}
    frame = lv.long_frame(xarray.DataArray(np.ones((2, 2, 3)), coords, ("who", "trial", "point")))
    assert frame.t[:3].tolist() == [10, 20, 40] and frame.trial[:6].tolist() == [0, 0, 0, 1, 1, 1]
    assert frame.condition.tolist() == ["ill"] * 6 + ["well"] * 6
