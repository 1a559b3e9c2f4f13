"""Each of the permutation test's adjustments, on data that need it."""

import dataclasses
import itertools

import numpy as np
import pytest

import lvselect as lv
from lvselect.permutation import clusters, groups
from lvselect.permutation.clusters import AVERAGE, PEAK
from lvselect.permutation.statistic import normal_score

from .. import cases
from ..helpers import fit_case, simulate
from ..null_designs import scattered_counts

ONE_SAMPLE = "y ~ local(1, by=z)"


def scan_of(results, term=0):
    return results._deferred.test().terms[term].columns


def p_by_way(results):
    scan = scan_of(results)
    ways = (
        dataclasses.replace(scan, nulls=[null], sampled=[sampled])
        for null, sampled in zip(scan.nulls, scan.sampled, strict=True)
    )
    return [clusters.p_anywhere(way, 4, 0) for way in ways]


def test_the_statistic_beside_a_covariate_is_the_manuals_for_every_permutation():
    rng = np.random.default_rng(0)
    w, x, values = *rng.normal(size=(2, 6)), rng.normal(size=(6, 4))
    results = fit_case(cases._curves(values, x=x + w, w=w, id=range(6)), "y ~ local(x, by=z) + w")
    others = np.column_stack([np.ones(6), w - w.mean()])
    free_of_others = np.eye(6) - others @ np.linalg.pinv(others)
    x, e, peaks = free_of_others @ x, free_of_others @ values, []
    leverage = x**2 @ (1 - free_of_others.diagonal()) / (x @ x)
    for order in itertools.permutations(range(6)):
        u = free_of_others @ x[list(order)]
        concentration = (u**4).sum() / (u @ u) ** 2
        spare = max(1 - concentration - leverage, 0)
        parts = u[:, None] * (e - np.outer(u, u @ e / (u @ u)))
        t = u @ e * np.sqrt(spare / (parts**2).sum(axis=0))
        peaks.append(abs(normal_score(t, np.array(spare / concentration))).max())
    drawn = scan_of(results).nulls[1][0, PEAK]
    assert drawn[0] == pytest.approx(peaks[0], rel=1e-5)
    np.testing.assert_allclose(np.sort(drawn), np.sort(peaks), atol=1e-4)


def test_the_larger_p_value_is_kept():
    x = 1 * (np.arange(24) < 8)
    values = np.random.default_rng(3).normal(size=(24, 20)) * (1 + 2 * x[:, None])
    results = fit_case(cases._curves(values, x=x, id=range(24)))
    by_way = p_by_way(results)
    assert results.p_values["x"] == max(by_way) > 1.1 * min(by_way)


@pytest.mark.filterwarnings("ignore:The errors of")
def test_the_bootstrap_holds_the_level_of_one_skewed_sample():
    by_way = np.array(
        [p_by_way(fit_case(cases.skewed_one_sample(seed), ONE_SAMPLE)) for seed in range(60)]
    )
    assert (by_way[:, 0] <= 0.05).mean() > 0.12 > 0.07 > (by_way.max(axis=1) <= 0.05).mean()


def test_six_subjects_keep_their_power():
    values = np.random.default_rng(0).normal(3, 1, (6, 20))
    assert fit_case(cases._curves(values, id=range(6)), ONE_SAMPLE).p_values.iloc[0] == 1 / 32


def test_skewness_that_the_draws_cannot_allow_for_is_warned_of():
    data = cases.skewed_one_sample(0).query("id < 8")
    results = fit_case(data.assign(y=(data.y + 1) ** 2), ONE_SAMPLE)
    with pytest.warns(lv.LVSelectWarning, match="too skewed for this number of groups"):
        assert "too skewed" in " ".join(results.summary().notes)


def test_unequal_trials_are_compared_within_each_group_and_place():
    results = fit_case(cases.unequal_trials(0))
    (row,) = results.clusters().itertuples()
    assert (row.start, row.end) == (0, 39) and 0.45 < row.lower < 0.5 < row.upper < 0.55


def test_the_groups_levels_are_taken_off_where_visits_are_irregular():
    results = fit_case(cases.irregular_within(0))
    table = results.clusters()
    assert results.p_values["x"] < 0.001 and (table.start > 0.45).all()
    assert (table.end - table.start).sum() > 0.1


@pytest.mark.parametrize("order", [["id", "word"], ["word", "id"]])
def test_an_effect_must_stand_among_both_kinds_of_unit(order):
    data = cases.crossed_items(0)
    assert fit_case(data).p_values["x"] < 0.01 < 0.1 < fit_case(data, groups=order).p_values["x"]


def test_flips_allow_for_what_the_other_regressors_take_of_them():
    rng = np.random.default_rng(0)
    covariates = {f"w{j}": rng.normal(size=16) for j in range(7)}
    data = cases._curves(rng.normal(size=(16, 60)), id=range(16), **covariates)
    scan = scan_of(fit_case(data, f"{ONE_SAMPLE} + {' + '.join(covariates)}"))
    # The largest of 60 independent Normal scores has a median of 2.53.
    assert np.median(scan.nulls[0][0, PEAK]) == pytest.approx(2.53, abs=0.25)


def test_bundles_of_many_groups_bound_the_work_and_keep_the_answer(monkeypatch):
    rng, x = np.random.default_rng(0), np.arange(1200) % 2
    data = cases._curves(rng.normal(size=(1200, 4)) + 0.06 * x[:, None], x=x, id=range(1200))
    widths, statistic = [], groups.statistic

    def spy(tables, values, counts=None):
        widths.append(values.shape[1])
        return statistic(tables, values, counts)

    monkeypatch.setattr(groups, "statistic", spy)
    bundled = fit_case(data).p_values["x"]
    assert set(widths) == {400}
    monkeypatch.setattr(groups, "BUNDLES", 10**6)
    assert fit_case(data).p_values["x"] == pytest.approx(bundled, abs=0.06)


def test_the_average_of_counts_has_the_same_draws_under_any_labels():
    data = cases.skewed_counts(1).query("id < 10")
    drawn = [
        np.sort(scan_of(fit_case(data.assign(x=1 * x), family="poisson")).nulls[1][0, AVERAGE])
        for x in (data.id < 5, data.id % 2)
    ]
    np.testing.assert_allclose(*drawn, atol=0.02)


@pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")
def test_windows_of_skewed_counts_are_no_wider_than_their_draws():
    scans = [scan_of(fit_case(scattered_counts(seed), family="poisson")) for seed in range(25)]
    assert np.mean([np.mean(scan.pooled**2) for scan in scans]) < 1.1


def test_one_more_row_or_term_changes_little():
    data = cases.one_more_row(0).assign(w=np.random.default_rng(1).normal(size=6001))
    fits = [(data[:6000], "x"), (data, "x"), (data[:3000], "x"), (data[:3001], "x + w")]
    with pytest.warns(lv.LVSelectWarning, match="varian"):
        p_values = [fit_case(rows, f"y ~ local({x}, by=z)").p_values["x"] for rows, x in fits]
    assert abs(np.diff(p_values)[[0, 2]]).max() < 0.1


def test_the_tail_beyond_the_draws_is_small_and_conservative():
    rng = np.random.default_rng(0)
    peaks = abs(rng.normal(size=(200_000, 20))).max(axis=1)
    beyond = np.quantile(peaks, 1 - 5e-5)
    fitted = [clusters.tail_beyond(draws, beyond, PEAK) for draws in peaks.reshape(-1, 2000)]
    assert np.min(fitted) > 5e-5 and np.median(fitted) < 5e-4
    wages = lv.datasets.load_cps91()
    results = lv.lvs(
        "np.log(wage) ~ local(race + sex, by=age) + union", wages, groups="couple"
    ).fit()
    assert results.p_values["race"] < 1e-4


def test_a_cluster_of_all_columns_is_a_finding_only_where_they_have_none():
    rng, x = np.random.default_rng(0), np.repeat(list("ABC"), 12)
    early, late = np.arange(40) < 10, np.arange(40) >= 30
    values = 3 * np.outer(x == "B", early) + 0.1 * rng.normal(size=(36, 40))
    assert list(fit_case(cases._curves(values, x=x, id=range(36))).findings().column) == ["x[T.B]"]
    # B and C move apart late, and A is so noisy there that neither differs from it.
    noise = np.tile([3, -3], 18) * (x == "A")
    values += np.outer(noise + 0.5 * (x == "B") - 0.5 * (x == "C"), late)
    table = fit_case(cases._curves(values, x=x, id=range(36))).findings()
    assert list(table.column) == ["x[T.B]", "any"] and table.start[1] > 28


def test_a_splines_effect_is_found_though_its_columns_are_correlated():
    results = fit_case(simulate(600), "y ~ local(bs(x, df=4), by=a)")
    assert results.term_tests().p_average.iloc[0] < 0.001 and results.p_values.iloc[0] < 0.01
