"""Free knots as a user meets them."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import lvselect as lv

from ... import cases
from ...helpers import assert_same, curves, fit, fit_case, notes, simulate

sampler = pytest.mark.xdist_group("free sampler")
ONE = 'y ~ local(x, by=z, knots="free")'
TWO = 'y ~ local(x + g, by=z, knots="free") + a'


@pytest.fixture(scope="module")
def step():
    return fit(cases.shaped(0, "step"), ONE)


def test_a_step_and_its_onset(step):
    (row,) = step.regions().itertuples()
    assert row.start_lower < 0.37 < row.start_upper < 0.5 and row.lower < 0.5 < row.upper
    assert row.end_lower == row.end == row.end_upper == cases.shaped(0, "step").z.max()
    assert (
        "from z 0." in step.summary(full=True).findings[0]
        and "(the end of the data)" in step.summary(full=True).findings[0]
    )
    assert step.terms.prob_constant["x"] < 0.001
    assert fit(cases.shaped(0, "constant"), ONE).terms.prob_constant["x"] > 0.2


def test_everything_comes_from_one_posterior(step):
    at = [0.2, 0.4, 0.7]
    table, drawn = step.effects(at), step.sample(20_000, at).effect.to_numpy().reshape(-1, 3)
    np.testing.assert_allclose((drawn != 0).mean(axis=0), table.prob, atol=0.04)
    np.testing.assert_allclose(drawn.mean(axis=0), table.estimate, atol=0.02)
    np.testing.assert_allclose(np.quantile(drawn, 0.975, axis=0), table.upper, atol=0.04)
    early = step.sample(20_000, np.linspace(0.01, 0.3, 40)).effect.to_numpy().reshape(-1, 40)
    assert step.bayes_factor("x", (0.01, 0.3)).prob == pytest.approx(
        early.any(axis=1).mean(), abs=0.04
    )
    assert step.bayes_factor("x").log10_bf == step.terms.log10_bf["x"]
    assert step.change("x", 0.1, 0.8).lower[0] > 0.2

    best, centres = step.models(3), step.params.index.levels[1].mid
    active = step.sample(20_000, centres).effect.to_numpy().reshape(-1, len(centres)) != 0
    shares = np.sort(np.unique(active, axis=0, return_counts=True)[1])[::-1] / 20_000
    np.testing.assert_allclose(best.prob, shares[:3], atol=0.04)
    np.testing.assert_allclose(np.sqrt(np.diag(step.cov_params())), step.bse)


def test_predictions_are_smooth_and_rise_by_the_effect():
    results, z = fit(cases.shaped(0, "line"), ONE), np.linspace(0.4, 0.95, 400)
    rise = results.predict({"z": z, "x": np.ones(400)}) - results.predict(
        {"z": z, "x": np.zeros(400)}
    )
    np.testing.assert_allclose(rise, results.effects(z).estimate, atol=1e-9)
    assert abs(np.diff(rise)).max() < 0.01 and abs(rise - z).max() < 0.15


def test_the_exact_path_compiles_nothing():
    code = (
        "import sys, lvselect as lv; w = lv.datasets.load_cps91();"
        """lv.lvs('wage ~ local(sex, by=age, knots="free")', w).fit().summary();"""
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@sampler
def test_the_sampler_agrees_on_independent_rows(step):
    sampled = step.model.fit(method="mcmc")
    np.testing.assert_allclose(sampled.tests().prob, step.tests().prob, atol=0.02)
    assert sampled.terms.log10_bf["x"] == pytest.approx(step.terms.log10_bf["x"], abs=0.03)
    assert sampled.tests().mcse.max() < 0.015


@sampler
def test_a_sampler_that_stops_short_warns(monkeypatch):
    monkeypatch.setattr("lvselect.posterior.free.search.chains.BUDGET", 0)
    monkeypatch.setattr("lvselect.posterior.free.search.chains._KEPT", 32)
    with pytest.warns(lv.LVSelectWarning, match="Monte Carlo errors are large"):
        fit(curves(points=48, effect=0.9), ONE, groups="id")


def test_coding_order_and_units_change_no_probability():
    data = simulate(1500).assign(y=lambda d: d.y + (d.g == "C") * (d.z < 4))
    other = data.assign(y=1e3 * data.y + 1e5, x=7 - data.x / 50, z=data.z / 9 - 4).sample(
        frac=1, random_state=0
    )
    expected = fit(data, TWO)
    assert_same(fit(other, TWO.replace("+ g", "+ C(g, Sum)")), expected, 1e-3, effects=False)
    found = expected.regions(terms="g", pairs="all")
    assert list(found.column) == ["C - A", "C - B"] and (abs(found.end - 4) < 0.5).all()


def variants():
    data, rng = simulate(3000, effect=0.8), np.random.default_rng(0)
    mean = 0.8 * data.x * (data.z > 5)
    yield (
        "weights",
        data.assign(w=1 + data.b, y=data.y + data.b),
        TWO,
        {"weights": "w", "offset": "b"},
    )
    yield (
        "binomial",
        data.assign(y=rng.random(3000) < 1 / (1 + np.exp(-mean))),
        TWO,
        {"family": "binomial"},
    )
    counts = data.assign(t=1 + data.b, y=rng.poisson((1 + data.b) * np.exp(mean)))
    yield "poisson", counts, TWO, {"family": "poisson", "exposure": "t"}
    trials = data.assign(n=5, y=rng.binomial(5, 1 / (1 + np.exp(-mean))))
    yield "trials", trials, ONE, {"family": "binomial", "trials": "n"}
    yield "interaction", data, ONE.replace("(x", "(x * b"), {}
    yield "the mean", data.assign(y=rng.normal(0.8 * (data.z > 5))), ONE.replace("(x", "(1"), {}
    yield (
        "groups",
        curves(effect=1.6, rho=0.98).assign(y=lambda d: d.y / 2),
        ONE + " + w",
        {"groups": "id"},
    )
    crossed = cases.crossed_items(0).assign(
        z=lambda d: d.z / 2.9, y=lambda d: d.y / 2 + 0.8 * d.x * (d.z > 5)
    )
    yield "crossed", crossed, ONE, {"groups": ["id", "word"]}


@sampler
@pytest.mark.parametrize(
    ("data", "formula", "options"), [pytest.param(*v[1:], id=v[0]) for v in variants()]
)
def test_each_kind_of_model_works_throughout(data, formula, options):
    results = fit(data, formula, **options)
    early, late = results.effects([2, 7])[:2].itertuples()
    assert early.prob < 0.9 and late.prob > 0.95 and abs(late.estimate - 0.8) < 3 * late.sd + 0.05
    results.save(file := io.BytesIO())
    loaded = lv.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(results.summary()) and loaded.bands().equals(
        results.bands()
    )
    np.testing.assert_allclose(loaded.predict(data), results.fittedvalues)
    assert np.isfinite(loaded.get_prediction(data.head()).summary_frame()).all(axis=None)
    assert loaded.plot().axes[0].lines and loaded.plot_fit(data=data).axes[0].lines


def test_dates():
    data = simulate(1500, effect=1)
    start = pd.Timestamp("2020-01-01")
    found = fit(data.assign(z=start + pd.to_timedelta(data.z * 30, "D")), ONE)
    assert_same(found, fit(data, ONE), 1e-4, effects=False)
    assert (
        found.regions().start_lower[0]
        < start + pd.Timedelta(days=150)
        < found.regions().start_upper[0]
    )


def test_dask_and_fit_many():
    data = simulate(1500)
    expected, frame = (
        fit(data, TWO),
        pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3),
    )
    found = fit(frame, TWO)
    assert_same(found, expected, 1e-6)
    np.testing.assert_allclose(found.fixed_terms(), expected.fixed_terms(), atol=1e-6)
    table = lv.fit_many(TWO.removeprefix("y"), data, ["y"])
    np.testing.assert_allclose(table.estimate, expected.effects().estimate)


def test_cases_that_mislead_fixed_knots():
    found = fit_case(cases.uneven_times(0), ONE).regions()
    np.testing.assert_allclose(found[["start", "end"]], [[0.75, 8]], atol=1e-5)
    ends = fit_case(cases.one_group_ends(0), ONE)
    assert (
        ends.regions().end_upper[0] == pytest.approx(0.6, abs=0.005)
        and ends.tests([0.8]).prob.isna()[0]
    )
    assert fit_case(cases.noisy_minority(0), ONE).regions().empty
    assert fit_case(cases.skewed_coordinate(0), ONE).regions().empty
    assert fit_case(cases.thin_tail(0), ONE).effects([0.85]).estimate.iloc[-1] == pytest.approx(
        0.48, abs=0.15
    )


def test_a_term_that_is_not_estimable(data):
    with pytest.warns(lv.LVSelectWarning, match="not estimable anywhere"):
        found = fit(data, TWO.replace("+ g", "+ a"))
    assert found.terms.prob.isna().tolist() == [False, True] and "also in fixed" in notes(found)
    assert found.effects(terms="a").estimate.isna().all() and np.isfinite(found.fittedvalues).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (ONE.replace("=z", "=[z, a]"), {}, "several coordinates"),
        (ONE.replace("(x", "(partition(g)"), {}, r"partition\(\)"),
        (ONE.replace("=z", "=z, degree=1"), {}, "degree="),
        (ONE.replace("=z", "=z, cut=False"), {}, "cut=False"),
        (ONE, {"prior": "icar"}, "ICAR"),
        (ONE, {"prior": "pmom"}, "PMOM"),
        (ONE, {"model_prior": "beta-binomial"}, "model_prior"),
        (ONE.replace("free", "fre"), {}, 'knots="free"'),
        ("y ~ local(x, by=z, cells=20)", {}, 'goes with knots="free"'),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(lv.LVSelectError, match=message):
        lv.lvs(formula, data).fit(**options)


@sampler
def test_an_effect_is_not_carried_into_a_tail_that_one_group_reaches():
    rng = np.random.default_rng(0)
    ids = np.append(np.repeat(np.arange(12), 20), [1] * 5)
    z = np.append(np.tile(np.linspace(0, 0.5, 20), 12), np.linspace(0.6, 1, 5))
    y = 3.0 * (ids % 2) * ((z > 0.25) & (z <= 0.5)) + rng.normal(size=len(z))
    results = fit(pd.DataFrame({"id": ids, "x": ids % 2, "z": z, "y": y}), ONE, groups="id")
    assert results.regions().end.max() < 0.6 and results.effects([0.8]).estimate.isna().all()
    assert "(the end of the estimable range)" in results.summary(full=True).findings[0]
