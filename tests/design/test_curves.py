import math

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import lvselect as lv
from lvselect.design.calibration.rescaling import widening
from lvselect.design.likelihood.correlation import WorkingCovariance

from .. import brute_force as brute
from .. import simulations
from ..helpers import assert_same, curves, fit, notes, simulate

FORMULA = "y ~ local(x, by=z, knots=[3, 5])"


def irregular(seed=0):
    """Missing points, subjects with one visit, and a covariate that changes along a curve."""
    data = curves(seed=seed).sample(frac=0.6, random_state=seed)
    data = data[(data.id > 3) | ~data.id.duplicated()]
    return data.assign(v=np.random.default_rng(seed).normal(size=len(data)))


@pytest.mark.parametrize("name", ["ar1", "ma1", "exchangeable", "function"])
def test_whitening_inverts_the_covariance(name):
    z, group = np.array([0, 0.5, 2, 3, 1, 0, 1, 4.0]), np.array([0, 0, 0, 0, 1, 2, 2, 2])
    lags = abs(np.subtract.outer(z, z))
    expected = linalg.toeplitz([1, 0.4, 0, 0, 0, 0, 0, 0]) if name == "ma1" else 0.4 ** (lags / 2)
    expected = 0.4 + 0.6 * np.eye(8) if name == "exchangeable" else expected
    kernel = (lambda a, b: math.pow(0.4, abs(a - b) / 2)) if name == "function" else None
    root = WorkingCovariance(name, 0.4, 2, kernel).whiten(
        np.eye(8), z[None], np.diff(group, prepend=-1) > 0
    )
    np.testing.assert_allclose(
        np.linalg.inv(root @ root.T), expected * (group == group[:, None]), atol=1e-12
    )


@pytest.mark.parametrize(
    ("structure", "parameter"),
    [("ar1", 0.7), ("ma1", -0.4), ("independent", 0), ("exchangeable", 0.45)],
)
def test_bic_finds_the_covariance(structure, parameter):
    data = curves(60, 80, rho=0.7 if structure == "ar1" else 0)
    if structure == "ma1":
        shocks = np.random.default_rng(1).normal(size=(60, 81))
        data["y"] = (shocks[:, 1:] - 0.5 * shocks[:, :-1]).ravel()
    if structure == "exchangeable":
        data["y"] += np.random.default_rng(1).normal(size=60)[data.id]
    robust = fit(data, FORMULA, groups="id")._fit.settings.cov_struct
    assert robust in ("independent", "exchangeable")
    results = lv.lvs(FORMULA, data, groups="id").fit(cov_type="nonrobust")
    assert results._fit.settings.cov_struct == structure
    assert results._fit.settings.cov_parameter == pytest.approx(parameter, abs=0.05)
    header = " ".join(results.summary().tables[0].as_text().split())
    assert (
        "Groups: 60" in header
        and {"ar1": "AR(1), 0.", "ma1": "MA(1)"}.get(structure, structure) in header
    )


def test_a_working_covariance_matches_dense_gls():
    data = irregular().sort_values(["id", "z"])
    z, group = data.z.to_numpy(), data.id.to_numpy()
    region = brute.region_of(z, np.linspace(0, 10, 3))
    same = (group == group[:, None]) & (region == region[:, None])
    root = np.linalg.inv(np.linalg.cholesky(np.exp(-abs(z - z[:, None])) * same))
    nuisance = root @ brute.splines(z, 5)
    tests = {
        (j, b): [brute.cut_columns(root @ data[[name]].to_numpy(), region == b, nuisance)]
        for j, name in enumerate("xv")
        for b in range(2)
    }
    cells = len(set(zip(group, region, strict=True)))
    truth = brute.Posterior(root @ data.y.to_numpy(), nuisance, tests, g=cells / len(data))
    formula = "y ~ local(x + v, by=z, knots=3) + baseline(knots=5)"
    model = lv.lvs(
        formula,
        data.sample(frac=1, random_state=0),
        groups="id",
        cov_struct=lambda a, b: np.exp(-abs(a - b)),
    )
    found = model.fit(cov_type="nonrobust").tests([2, 8])
    np.testing.assert_allclose(
        found.log10_bf, [truth.log10_bf(j, [b]) for j, b in tests], atol=1e-3
    )


@pytest.mark.parametrize("size", [1, 3, 20])
def test_calibration_matches_a_jackknife_of_refits(size):
    data = simulate(120, 1).assign(id=np.arange(120) // size)
    data["y"] *= 1 + data.b
    groups, nuisance = (
        data.id.to_numpy(),
        np.column_stack([brute.splines(data.z.to_numpy(), 3), data.a]),
    )
    design, count = np.column_stack([data[["x", "b"]], nuisance]), 120 // size
    solve = lambda rows: np.linalg.lstsq(design[rows], data.y[rows], rcond=None)[0][:2]  # noqa: E731
    beta, left_out = solve(groups >= 0), np.array([solve(groups != g) for g in range(count)])
    influence, member = np.linalg.pinv(design), groups == np.arange(count)[:, None]
    variance, df = np.zeros((2, 2))
    for j in range(2):  # each group's part of the estimate, as the residuals see it
        parts = member * influence[j]
        seen = parts - parts @ design @ influence
        spare = (seen**2).sum(axis=1) / (parts**2).sum(axis=1)
        variance[j] = spare @ (left_out[:, j] - beta[j]) ** 2
        covariance = seen @ seen.T / np.sqrt(np.outer(spare, spare))
        df[j] = np.trace(covariance) ** 2 / (covariance**2).sum()
    expected = stats.norm.isf(stats.t.sf(abs(beta) / np.sqrt(variance), df))
    formula = "y ~ local(x + b, by=z, knots=2) + fixed(a) + baseline(knots=3)"
    options = {"groups": "id", "cov_struct": "independent"} if size > 1 else {}
    found = lv.lvs(formula, data, **options).fit(cov_type="robust")._fit.statistics[0]
    inverse = np.linalg.inv(found.gram[0])
    np.testing.assert_allclose(found.basis[0] * (inverse @ found.score[0]), beta, rtol=1e-8)
    np.testing.assert_allclose(
        abs(inverse @ found.score[0]) / np.sqrt(inverse.diagonal()), expected, rtol=1e-4
    )


def test_two_equal_groups_give_students_t_test():
    data = simulations.random_levels(np.random.default_rng(0), 10, 8).assign(x=lambda d: d.id % 2)
    found = fit(data, "y ~ local(x, by=z, knots=2)", groups="id", cov_struct="independent")
    means = data.groupby("id").y.mean()
    tail = 2 * stats.norm.sf(abs(found._fit.statistics[0].score[0, 0]))
    assert tail == pytest.approx(stats.ttest_ind(means[::2], means[1::2]).pvalue, rel=1e-4)


def test_widening_is_continuous_where_the_tail_underflows():
    statistic = np.geomspace(1, 1e6, 400)
    for rank in (1, 3):
        factor = widening(statistic, np.full(400, rank), np.full(400, 500.0))
        assert (factor >= 1).all() and (np.diff(statistic / factor) > 0).all()
        assert np.diff(np.log(factor)).max() < 0.04


def test_robust_tests_of_several_columns_are_calibrated_and_ignore_the_coding():
    def wald(seed, term="g"):
        rng = np.random.default_rng(seed)
        data = simulations.random_levels(rng, 12, 12)
        data = data.assign(
            g=np.array(list("ABC"))[data.id % 3], y=data.y * (1 + (data.id % 3 == 2))
        )
        found = fit(data, f"y ~ local({term}, by=z, knots=2)", groups="id")._fit.statistics[0]
        return found.score[0] @ np.linalg.solve(found.gram[0], found.score[0])

    rejected = sum(wald(seed) > stats.chi2.isf(0.05, 2) for seed in range(300))
    assert 0 < rejected <= stats.binom.isf(0.01, 300, 0.05)
    assert (
        wald(0)
        == pytest.approx(wald(0, "C(g, Treatment('C'))"))
        == pytest.approx(wald(0, "C(g, Sum)"))
    )


@pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")
@pytest.mark.parametrize("subjects", [10, 50])
def test_a_made_up_label_is_rarely_discovered(subjects):
    shares = []
    for rng in map(np.random.default_rng, range(40)):
        data = simulations.labelled(rng, simulations.random_levels(rng, subjects, 40))
        shares.append((fit(data, "y ~ local(x, by=z)", groups="id").tests().prob >= 0.95).mean())
    assert np.mean(shares) <= 0.02


def test_copies_of_a_curve_add_no_evidence():
    data = curves(points=200, effect=0.4)
    once = fit(data, FORMULA, groups="id", cov_struct="independent")
    assert_same(once, fit(pd.concat([data] * 5), FORMULA, groups="id"), 1e-2)
    assert_same(once, fit(pd.concat([data] * 5), FORMULA, groups="id", cov_struct="independent"))


def test_a_paired_design_uses_the_pairing():
    rng = np.random.default_rng(0)
    data = pd.concat([curves(12, effect=0, rho=0.99).assign(x=x) for x in (0, 1)])
    data["y"] += 0.15 * data.x * (data.z > 5) + rng.normal(0, 0.1, len(data))
    assert fit(data, FORMULA, groups="id").regions()[["start", "end"]].to_numpy().tolist() == [
        [5, 10]
    ]


def test_irregular_curves_work_throughout():
    data = irregular()
    results = fit(data, "y ~ local(x + v, by=z, knots=[3, 5]) + fixed(w)", groups="id")
    assert results.regions()[["term", "start", "end"]].to_numpy().tolist() == [["x", 5, 10]]
    pd.testing.assert_series_equal(results.predict(data), results.fittedvalues)
    assert results.scale == pytest.approx(1, abs=0.3)


def test_curves_that_start_equal():
    data = curves()
    data["y"] = np.where(data.z <= 2.5, np.cos(7 * data.z), data.y)
    found = fit(data, "y ~ local(x, by=z, knots=5)", groups="id").effects([1, 9])
    assert abs(found.estimate[0]) < 1e-8 and found.prob[0] < 0.5 and found.prob[1] > 0.95


def test_boys_are_taller_from_about_fifteen():
    results = fit(lv.datasets.load_growth(), "height ~ local(sex, by=age)", groups="child")
    last = results.regions().iloc[-1]
    assert 13 < last.start <= 15.6 and last.end == 18 and last.lower > 5
    assert (results.tests([6, 9, 11]).prob < 0.95).all()


def test_a_region_with_too_few_groups_says_so():
    data = curves().query("z <= 5 or x == 0 or id == 1")
    with pytest.warns(lv.LVSelectWarning, match="too few groups to calibrate 'x'"):
        results = fit(data, "y ~ local(x + w, by=z, knots=3)", groups="id")
    assert results.tests([2, 8]).prob.isna().tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (curves(2), {}, "too few groups.*2 groups"),
        (curves(8).query("x == 0 or id == 1"), {}, "too few groups"),
        (curves(), {"cov_struct": lambda a, b: 1 - 3 * abs(a - b)}, "positive definite"),
        (curves(), {"cov_struct": lambda a, b: np.exp(a - b)}, "positive definite"),
        (curves(), {"cov_struct": lambda a: a}, r"k\(z1, z2\)"),
        (curves(), {"cov_struct": "ar"}, "Did you mean 'ar1'"),
        (pd.concat([curves()] * 2), {"cov_struct": "ar1"}, "repeats within a group"),
        (curves(), {"cov_struct": "ar1", "groups": None}, "needs groups="),
    ],
)
def test_errors(data, options, message):
    with pytest.raises(lv.LVSelectError, match=message):
        fit(data, FORMULA, **{"groups": "id", **options})


def test_notes_point_to_the_remedy():
    with pytest.warns(lv.LVSelectWarning, match='cov_type="robust"'):
        fit(simulations.unequal_variance(np.random.default_rng(0)), FORMULA)
    for data in (curves(), curves().sort_values(["z", "id"])):
        with pytest.warns(lv.LVSelectWarning, match="groups="):
            assert "groups=" in notes(fit(data, FORMULA))
    assert "groups=" not in notes(fit(curves(rho=0), FORMULA))


def test_long_frame():
    wide = pd.DataFrame([[1, 2], [3, np.nan]], index=["p", "q"], columns=[0.5, 2])
    long = lv.long_frame(wide, pd.DataFrame({"g": ["for q", "for p"]}, index=["q", "p"]))
    expected = {
        "subject": [0, 0, 1, 1],
        "t": [0.5, 2] * 2,
        "y": [1, 2, 3, np.nan],
        "g": ["for p"] * 2 + ["for q"] * 2,
    }
    pd.testing.assert_frame_equal(long, pd.DataFrame(expected))
    for options, message in [
        ({"at": [1]}, "2 points"),
        ({"covariates": {"g": [1]}}, "2 curves"),
        ({"by": "y"}, "'y'"),
    ]:
        with pytest.raises(lv.DataError, match=message):
            lv.long_frame(wide, **options)
