"""The permutation test, against SciPy and against loops that refit each arrangement."""

import itertools

import numpy as np
import pytest
from scipy import ndimage, stats

import lvselect as lv
from lvselect.grid import Grid, label_connected
from lvselect.permutation import arrangements, clusters
from lvselect.permutation.statistic import normal_score

from .. import cases
from ..helpers import curves, fit, fit_case, notes, simulate
from ..null_designs import three_by_three

PEAK, MASS = clusters.PEAK, clusters.MASS


def two_samples(each, points=12, effect=1.0, seed=0):
    x = np.arange(2 * each) % 2
    values = np.random.default_rng(seed).normal(size=(2 * each, points)) + effect * x[:, None]
    return cases._curves(values, x=x, id=range(2 * each)), values[x == 1], values[x == 0]


def scan_of(results):
    return results._deferred.test().terms[0].columns


def as_normal(t, df):
    return np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), df))


def test_normal_scores_have_students_tails():
    t, df = np.meshgrid([-4, 1, 2.5, 6], [4.0, 10, 100])
    np.testing.assert_allclose(normal_score(t, df), as_normal(t, df), rtol=0.025)


def test_the_statistic_and_its_permutations_are_scipys():
    data, treated, others = two_samples(5)
    scan = scan_of(fit_case(data))

    def largest(first, second):
        return abs(stats.ttest_ind(first, second, equal_var=False).statistic).max()

    welch = stats.ttest_ind(treated, others, equal_var=False).statistic
    np.testing.assert_allclose(scan.scores[0], normal_score(welch, np.array(8.0)), rtol=1e-7)
    theirs = stats.permutation_test(
        (np.arange(5), np.arange(5, 10)),
        lambda a, b: largest(*(np.vstack([treated, others])[rows] for rows in (a, b))),
        alternative="greater",
        vectorized=False,
    )
    expected = normal_score(np.sort(theirs.null_distribution), np.array(8.0))
    np.testing.assert_allclose(np.sort(scan.nulls[1][0, PEAK]), expected, rtol=1e-5)


def test_flips_of_one_sample_are_t_tests_of_the_flipped_curves():
    values = np.random.default_rng(1).normal(0.5, 1, (7, 15))
    scan = scan_of(fit_case(cases._curves(values, id=range(7)), "y ~ local(1, by=z)"))
    masses = []
    for signs in itertools.product([1, -1], repeat=6):
        t = stats.ttest_1samp(values * np.c_[[1, *signs]], 0).statistic
        z = normal_score(t, np.array(6.0))
        runs = [ndimage.label(sign * z > 1.959964) for sign in (1, -1)]
        masses.append(
            max([0] + [abs(z[at == n + 1]).sum() for at, count in runs for n in range(count)])
        )
    np.testing.assert_allclose(np.sort(scan.nulls[0][0, MASS]), np.sort(masses), rtol=1e-5)


def test_a_paired_design_is_the_test_of_its_differences():
    first, second = np.random.default_rng(2).normal(size=(2, 8, 15))
    both = cases._curves(
        np.vstack([first, first + second + 0.8]), x=np.repeat([0, 1], 8), id=np.tile(range(8), 2)
    )
    alone = fit_case(cases._curves(second + 0.8, id=range(8)), "y ~ local(1, by=z)")
    np.testing.assert_allclose(scan_of(fit_case(both)).scores, scan_of(alone).scores, rtol=1e-7)


@pytest.mark.parametrize(("circular", "mass"), [(False, 7), (True, 10)])
def test_clusters_join_across_the_origin_of_a_circle(circular, mass):
    z = np.array([[3.0, 0, -3, -3, 0, 3, 4]])
    grid = Grid((np.arange(8.0),), np.zeros(1), circular)
    assert clusters.largest_masses(z, lambda masks: label_connected(grid, masks))[0] == mass


def test_every_arrangement_is_used_once():
    values = np.array([[0.0, 0, 1, 1, 2]])
    made = arrangements.permutations(values, 2000, 7, np.random.default_rng(0))
    dealt = np.vstack([values, values[0][np.vstack(list(made.blocks))]])  # with the data's own
    assert len(np.unique(dealt, axis=0)) == len(dealt) == made.draws == 30


def test_three_against_three_cannot_go_below_a_tenth():
    results = fit_case(two_samples(3, effect=8)[0])
    assert results.p_values["x"] == pytest.approx(0.1) and results.clusters().empty
    assert "least possible p-value is 0.1" in notes(results)


def test_fewer_subjects_than_columns_are_tested():
    data, formula, _ = three_by_three(0, interaction=6)
    assert (fit_case(data, formula).p_values <= 2 / 64).all()
    with pytest.warns(lv.LVSelectWarning, match="cannot be calibrated"):
        results = fit_case(three_by_three(0, subjects=4)[0], formula)
    assert np.isnan(results.terms.prob.iloc[-1]) and results.p_values.between(0.125, 1).all()


def test_draws_follow_the_seed_and_not_the_rows_order():
    data = curves(effect=0.8)
    first, second = (fit_case(rows) for rows in (data, data.sample(frac=1, random_state=0)))
    assert first.p_values["x"] == second.p_values["x"]
    by_seed = [first.clusters(0.5, seed=seed).p_value.tolist() for seed in (1, 1, 2)]
    assert by_seed[0] == by_seed[1] != by_seed[2]


def test_a_terms_p_value_is_never_above_a_clusters():
    results = fit(simulate(effect=0.3))
    table = results.clusters(0.99)
    assert len(table) > 2 and (table.p_value >= table.term.map(results.p_values)).all()


def test_the_level_holds():
    tails = np.array(
        [
            fit_case(curves(12, 12, seed, 0), "y ~ local(x, by=z, knots=2)").p_values.iloc[0]
            for seed in range(40)
        ]
    )
    assert (
        stats.kstest(tails, "uniform", alternative="greater").pvalue > 0.05 and tails.mean() < 0.7
    )


def test_a_range_is_tested_on_its_own():
    data = curves()
    results = fit_case(data)
    assert results.p_value("x") == results.p_values["x"] and results.p_value("x", (6, 10)) < 0.01
    early = fit_case(data[data.z < 4]).p_values["x"]
    assert results.p_value("x", (0, 4)) == pytest.approx(early, abs=0.05) and early > 0.1


def test_a_small_noisy_level_is_warned_of():
    x = 1 * (np.arange(20) < 4)
    values = np.random.default_rng(0).normal(size=(20, 30)) * (1 + x[:, None])
    with pytest.warns(lv.LVSelectWarning, match="only 4 groups.*p-value can then be too small"):
        fit_case(cases._curves(values, x=x, id=range(20)))


@pytest.mark.parametrize(
    ("options", "message"), [({"draws": 10**9}, "limit is 100,000"), ({"draws": 5}, "draws")]
)
def test_bad_draws_are_refused(results, options, message):
    with pytest.raises(lv.LVSelectError, match=message):
        results.clusters(**options)
