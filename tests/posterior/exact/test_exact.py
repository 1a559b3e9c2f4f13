import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lvselect as lv

from ... import brute_force as brute
from ...helpers import DATA, simulate

PRIORS = ["two-level", "beta-binomial", lv.Complexity(c=0.7, max_size=3)]
FORMULA = "y ~ local(x + g, by=z, knots=4, degree={}) + fixed(a) + baseline(knots=4)"
AT = [1.0, 5.0, 9.0]  # one point in each region


def dense(data, degree=0, **options):
    z = data.z.to_numpy()
    nuisance = np.column_stack([brute.splines(z, 4), data.a])
    region = brute.region_of(z, np.linspace(0, 10, 4))
    terms = [data[["x"]].to_numpy(), np.column_stack([data.g == "B", data.g == "C"]) * 1.0]
    tests = {}
    for j, x in enumerate(terms):
        for b in range(3):
            columns = np.hstack([x * (z[:, None] - AT[b]) ** k for k in range(degree + 1)])
            if abs(own := brute.cut_columns(columns, region == b, nuisance)).max() > 1e-8:
                tests[j, b] = [own]
    return brute.Posterior(data.y.to_numpy(), nuisance, tests, **options)


def check_tests(results, truth, tolerance=1e-5):
    table = results.tests(AT)
    for j, b in truth.keys:
        assert table.prob[3 * j + b] == pytest.approx(truth.probability(j, [b]), abs=tolerance)
        assert table.log10_bf[3 * j + b] == pytest.approx(truth.log10_bf(j, [b]), abs=0.005)
    assert results.resolutions.log10_bf[0] == pytest.approx(
        truth.log_evidence / np.log(10), abs=1e-4
    )


@pytest.mark.parametrize("prior", PRIORS[:2])
def test_reference_case(prior):
    reference = json.loads((DATA / "small.json").read_text())
    results = lv.lvs(reference["formula"], pd.read_csv(DATA / "small.csv")).fit(model_prior=prior)
    tests, effects = results.tests(reference["at"]), results.effects(reference["at"])
    found = {
        k: tests.pivot(index="z", columns="term", values=k)[reference["terms"]]
        for k in ("prob", "log10_bf")
    }
    for name in ("estimate", "sd"):
        found[name] = effects.pivot(index="z", columns="column", values=name)[reference["columns"]]
    found |= {"term_prob": results.terms.prob, "term_log10_bf": results.terms.log10_bf}
    found["resolution_prob"] = results.resolutions.prob
    for name, expected in reference[prior].items():
        np.testing.assert_allclose(found[name], expected, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(("seed", "degree"), [(0, 0), (1, 0), (2, 1), (3, 2), (4, 3)])
def test_random_problems_match_brute_force(seed, degree, prior):
    data = simulate(70 + 40 * degree, seed, effect=0.3 * (seed + 1))
    results = lv.lvs(FORMULA.format(degree), data).fit(
        model_prior=prior, prior=lv.Normal(g=1 + seed)
    )
    truth = dense(data, degree, prior=prior, g=1 + seed)
    check_tests(results, truth)
    effects = results.effects(AT).set_index(["column", "z"])
    for j, column, place in [(0, "x", 0), (1, "g[T.B]", 0), (1, "g[T.C]", 1)]:
        for b, z in enumerate(AT):
            expected = truth.effect(j, b, np.eye((j + 1) * (degree + 1))[place])
            np.testing.assert_allclose(
                effects.loc[(column, z), ["estimate", "sd"]].astype(float), expected, atol=2e-5
            )


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(("n", "effect"), [(60, 0), (60, 2.5), (300, 0.9)])
def test_bayes_factors_of_intervals_and_terms(n, effect, prior):
    data = simulate(n, 5, effect)
    results = lv.lvs(FORMULA.format(0), data).fit(model_prior=prior)
    truth = dense(data, prior=prior)
    for j, term in enumerate(["x", "g"]):
        for over, units in [(None, [0, 1, 2]), ((0, 5), [0, 1]), ((4, 9), [1, 2]), (8.0, [2])]:
            found = results.bayes_factor(term, over)
            assert found.log10_bf == pytest.approx(truth.log10_bf(j, units), abs=0.01)
            assert found.prob == pytest.approx(truth.probability(j, units), abs=1e-4)
            assert found.prior_prob == pytest.approx(truth.prior[truth.active(j, units)].sum())


@pytest.mark.parametrize("prior", PRIORS[:2])
def test_astronomical_bayes_factors_stay_finite_and_close(prior):
    data = simulate(6000, 0, effect=0)
    data["y"] += 3 * data.x * (data.z > 10 / 3)
    results = lv.lvs(FORMULA.format(0), data).fit(model_prior=prior)
    truth = dense(data, prior=prior)
    assert truth.log10_bf(0, [2]) > 400
    assert results.tests([9]).log10_bf[0] == pytest.approx(truth.log10_bf(0, [2]), rel=0.005)
    assert results.terms.log10_bf["x"] == pytest.approx(truth.log10_bf(0, [0, 1, 2]), rel=0.005)
    assert results.terms.log10_bf["g"] == pytest.approx(truth.log10_bf(1, [0, 1, 2]), abs=0.01)


@pytest.mark.parametrize("prior", PRIORS)
def test_a_test_that_is_not_estimable_leaves_the_model_space(prior):
    data = simulate(90, 1)
    data.loc[data.z < 10 / 3, "x"] = 2.0
    results = lv.lvs(FORMULA.format(0), data).fit(model_prior=prior)
    truth = dense(data, prior=prior)
    assert (0, 0) not in truth.keys and np.isnan(results.tests(AT).prob[0])
    check_tests(results, truth)
    assert results.terms.log10_bf["x"] == pytest.approx(truth.log10_bf(0, [1, 2]), abs=1e-3)


@pytest.mark.parametrize("prior", PRIORS[:2])
def test_pmom_matches_brute_force(prior):
    data = simulate(80, 2, effect=0.8)
    results = lv.lvs(FORMULA.format(0), data).fit(prior="pmom", model_prior=prior)
    truth = dense(data, prior=prior, moment=True)
    check_tests(results, truth)
    np.testing.assert_allclose(results.models(5).prob, np.sort(truth.prob)[::-1][:5], atol=1e-4)


def test_pmom_effect_is_the_tilted_posterior():
    data = simulate(2000, 3, effect=0.15)
    formula = "y ~ local(x, by=z, knots=2) + baseline(knots=8)"
    found = lv.lvs(formula, data).fit(prior="pmom").effects([5]).iloc[0]
    nuisance = brute.splines(data.z.to_numpy(), 8)
    w, e = (brute.residualise(data[name].to_numpy(), nuisance) for name in "xy")
    beta = np.linspace(-1, 1, 4001)
    left = e @ e - 2 * beta * (w @ e) + beta**2 * (w @ w) * (1 + 3 / 2000)
    density = beta**2 * (left / left.min()) ** -((1990 + 3) / 2)
    assert found.estimate / found.prob == pytest.approx(np.average(beta, weights=density), rel=1e-3)


def test_two_modes_in_the_variance_are_both_found():
    """A huge g makes the null model as likely as one that explains most of the variance."""
    data = simulate(60, 0, effect=12)
    odds = lambda g: dense(data, prior="beta-binomial", g=g).probability(0, [0, 1, 2])  # noqa: E731
    g = min(10.0 ** np.arange(6, 30), key=lambda g: abs(odds(g) - 0.5))
    assert 0.05 < odds(g) < 0.95
    results = lv.lvs(FORMULA.format(0), data).fit(model_prior="beta-binomial", prior=lv.Normal(g=g))
    assert results.terms.prob["x"] == pytest.approx(odds(g), abs=1e-4)


def test_intervals_are_quantiles_of_the_mixture():
    data = simulate(50, 4, effect=0.8)
    effects = lv.lvs(FORMULA.format(0), data).fit().effects(AT, alpha=0.1)
    truth, df = dense(data), 50 - 7
    for b in range(3):
        parts = [
            (p, *m[0, b]) for p, m in zip(truth.prob, truth.moments, strict=True) if (0, b) in m
        ]
        weight, mean, variance = (np.ravel(part) for part in zip(*parts, strict=True))
        for limit, level in [(effects.lower[b], 0.05), (effects.upper[b], 0.95)]:
            below = weight @ stats.t.cdf(limit, df, mean, np.sqrt(variance * (df - 2) / df))
            atom = 1 - weight.sum()
            assert below + atom * (limit > 0) - 1e-4 <= level <= below + atom * (limit >= 0) + 1e-4


@pytest.mark.parametrize("prior", PRIORS)
def test_best_models(prior):
    data = simulate(80, 6, effect=0.6)
    table, truth = (
        lv.lvs(FORMULA.format(0), data).fit(model_prior=prior).models(8),
        dense(data, prior=prior),
    )
    best = np.argsort(-truth.prob)[:8]
    np.testing.assert_allclose(table.prob, truth.prob[best], rtol=1e-4)
    np.testing.assert_allclose(
        table.log10_bf * np.log(10), truth.log_bf[best] - truth.log_bf[best[0]], atol=1e-6
    )
    assert list(table["size"]) == list((truth.states[best] > 0).sum(axis=1))


def test_many_terms_match_brute_force():
    """Seven terms take the subset sums through more than one matrix product."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(100, 7)) + rng.normal(size=(100, 1)), rng.uniform(size=100)
    y = 0.4 * x[:, 1] - 0.3 * x[:, 6] + rng.normal(size=100)
    nuisance = brute.splines(z, 3)
    truth = brute.Posterior(
        y, nuisance, {(j, 0): [brute.residualise(x[:, [j]], nuisance)] for j in range(7)}
    )
    effects = lv.LocalSelection(y, x, z, knots=2, baseline_knots=3).fit().effects([0.5])
    np.testing.assert_allclose(
        effects.prob, [truth.probability(j, [0]) for j in range(7)], atol=1e-5
    )
    np.testing.assert_allclose(
        effects[["estimate", "sd"]], [truth.effect(j, 0, np.ones(1)) for j in range(7)], atol=1e-5
    )
