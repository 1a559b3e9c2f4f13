"""The sampler against the exact engine and brute force. One worker runs them, to compile once."""

import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import linalg

import lvselect as lv
from lvselect.posterior.sampler import chains

from ... import brute_force as brute
from ...helpers import curves, notes, simulate

pytestmark = pytest.mark.xdist_group("sampler")
AT = [1.0, 5.0, 9.0]
FORMULA = "y ~ local({}, by=z, knots=4{}) + fixed(a) + baseline(knots=4)"


def parts(data):
    z = data.z.to_numpy()
    return (
        brute.splines(z, 4),
        brute.region_of(z, np.linspace(0, 10, 4)),
        data[["x", "b"]].to_numpy(),
    )


def check(results, truth, units=lambda b: [b]):
    expected = [truth.probability(j, units(b)) for j in range(len(results.terms)) for b in range(3)]
    np.testing.assert_allclose(results.tests(AT).prob, expected, atol=0.03)
    anywhere = [truth.probability(j, range(9)) for j in range(len(results.terms))]
    np.testing.assert_allclose(results.terms.prob, anywhere, atol=0.03)
    assert results.resolutions.log10_bf[0] == pytest.approx(
        truth.log_evidence / np.log(10), abs=0.05
    )
    assert results.models(1).prob[0] == pytest.approx(truth.prob.max(), rel=0.1)


def check_effects(results, truth):
    expected = [truth.effect(j, b, np.ones(1)) for j in range(2) for b in range(3)]
    np.testing.assert_allclose(results.effects(AT)[["estimate", "sd"]], expected, atol=0.03)


@pytest.mark.parametrize("prior", ["two-level", "beta-binomial", lv.Complexity(c=0.3, max_size=2)])
@pytest.mark.parametrize("terms", ["x + g", "x + I(x + 0.3 * b)", "x + partition(g)"])
def test_agrees_with_the_exact_engine(data, terms, prior):
    data["y"] += 0.7 * (data.g == "C") * (data.z < 3)
    model = lv.lvs(f"y ~ local({terms}, by=z, knots=[3, 5]) + fixed(a)", data)
    exact, sampled = (
        model.fit(model_prior=prior, method=m, progress=False) for m in ("exact", "mcmc")
    )
    assert (exact.method, sampled.method) == ("exact", "mcmc")
    np.testing.assert_allclose(sampled.tests().prob, exact.tests().prob, atol=0.03)
    np.testing.assert_allclose(sampled.resolutions.log10_bf, exact.resolutions.log10_bf, atol=0.1)
    columns = ["estimate", "sd"]
    np.testing.assert_allclose(sampled.effects()[columns], exact.effects()[columns], atol=0.04)
    assert sampled.bayes_factor("x", (0, 5)).prob == pytest.approx(
        exact.bayes_factor("x", (0, 5)).prob, abs=0.03
    )


@pytest.mark.parametrize("prior", ["two-level", "beta-binomial"])
def test_icar(prior):
    data = simulate(90, 1, effect=0.7)
    splines, region, x = parts(data)
    nuisance = np.column_stack([splines, data.a])
    tests = {
        (j, b): [brute.cut_columns(x[:, [j]], region == b, nuisance)]
        for j in range(2)
        for b in range(3)
    }
    difference = np.array([[1, -1, 0], [-0.5, 1, -0.5], [0, -1, 1]])
    rough = difference.T @ difference * 3 / np.sum(difference**2)
    sizes = np.reshape([(w**2).sum() for (w,) in tests.values()], (2, 3))
    precision = linalg.block_diag(*(0.8 * rough * s.mean() + 0.2 * np.diag(s) for s in sizes)) / (
        0.1 * 90
    )
    truth = brute.Posterior(data.y.to_numpy(), nuisance, tests, prior, precision=precision)
    results = lv.lvs(FORMULA.format("x + b", ""), data).fit(
        prior=lv.ICAR(g=0.1, a=0.8), model_prior=prior
    )
    check(results, truth)
    check_effects(results, truth)


def test_icar_neighbours_in_two_coordinates():
    rng = np.random.default_rng(0)
    z, x = rng.uniform(size=(200, 2)), rng.normal(size=(200, 1))
    y = 0.35 * x[:, 0] * (z.sum(axis=1) > 0.6) + rng.normal(size=200)
    nuisance = np.column_stack([np.ones(200), z, z.prod(axis=1)])
    region = 2 * (z[:, 0] > 0.5) + (z[:, 1] > 0.5)
    tests = {(0, b): [brute.cut_columns(x, region == b, nuisance)] for b in range(4)}
    difference = np.eye(4) - np.array([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]]) / 2
    sizes = np.array([(w**2).sum() for (w,) in tests.values()])
    precision = (difference.T @ difference / 1.5 * sizes.mean() + np.diag(sizes)) / 2 / (0.02 * 200)
    truth = brute.Posterior(y, nuisance, tests, precision=precision)
    breaks = {"z1": [0, 0.5, 1], "z2": [0, 0.5, 1]}
    model = lv.LocalSelection(y, x, z, breaks=breaks, baseline_knots=2, baseline_degree=1)
    found = model.fit(prior=lv.ICAR(g=0.02)).tests([[0.2, 0.2], [0.2, 0.8], [0.8, 0.2], [0.8, 0.8]])
    np.testing.assert_allclose(found.prob, [truth.probability(0, [b]) for b in range(4)], atol=0.02)


def test_global_adjustment():
    data = simulate(90, 2, effect=0.7)
    data["a"] += 2 * data.x
    splines, region, x = parts(data)
    tests = {
        (j, b): [brute.cut_columns(x[:, [j]], region == b, splines)]
        for j in range(2)
        for b in range(3)
    }
    truth = brute.Posterior(data.y.to_numpy(), np.column_stack([splines, data.a]), tests)
    results = lv.lvs(FORMULA.format("x + b", ""), data, adjust="global").fit()
    check(results, truth)
    check_effects(results, truth)


@pytest.mark.parametrize("degree", [0, 1])
def test_uncut_basis(degree):
    data = simulate(90, 3, effect=0.7)
    splines, _, x = parts(data)
    nuisance, basis = (
        np.column_stack([splines, data.a]),
        brute.splines(data.z.to_numpy(), 4, degree),
    )
    tests = {
        (j, k): [brute.residualise((x - x.mean(axis=0))[:, [j]] * basis[:, [k]], nuisance)]
        for j in range(2)
        for k in range(3 + degree)
    }
    truth = brute.Posterior(data.y.to_numpy(), nuisance, tests)
    results = lv.lvs(FORMULA.format("x + b", f", cut=False, degree={degree}"), data).fit()
    check(results, truth, lambda b: range(b, b + degree + 1))
    last = results.effects([10]).iloc[0]  # only the last spline reaches the end
    np.testing.assert_allclose(
        [last.estimate, last.sd], truth.effect(0, 2 + degree, np.ones(1)), atol=0.03
    )


def test_many_terms_go_to_the_sampler_and_seeds_agree():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(800, 30)), rng.uniform(size=800)
    model = lv.LocalSelection(0.22 * x.sum(axis=1) + rng.normal(size=800), x, z, knots=5)
    first, second = model.fit(seed=1, progress=False), model.fit(seed=2, progress=False)
    assert first.method == "mcmc" and first.terms.prob.median() > 0.95
    assert 0 < abs(first.tests().prob - second.tests().prob).max() < 0.05
    assert "Monte Carlo standard errors" in notes(first) and first.tests().mcse.max() < 0.02


def test_a_seed_fixes_the_result_whatever_the_workers(data):
    model = lv.lvs("y ~ local(x + b, by=z, knots=[3, 4])", data)
    assert (
        model.fit(method="mcmc", seed=3)
        .effects()
        .equals(model.fit(method="mcmc", seed=3, n_jobs=2).effects())
    )


def test_large_errors_warn(data, monkeypatch):
    monkeypatch.setattr(
        chains.Runner, "errors", lambda self, _: np.full(self.prior.tests.shape, 0.2)
    )
    monkeypatch.setattr(chains, "BUDGET", 1e7)
    with pytest.warns(lv.LVSelectWarning, match="Monte Carlo errors are large"):
        lv.lvs("y ~ local(x, by=z, knots=3)", data).fit(method="mcmc")


def test_progress_bar(data, capsys):
    model = lv.lvs("y ~ local(x, by=z, knots=3)", data)
    model.fit(method="mcmc", progress=False)
    assert not capsys.readouterr().err
    model.fit(method="mcmc", progress=True)
    assert "sweeps" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "options"), [({}, {"prior": "icar"}), ({"adjust": "global"}, {})]
)
def test_coupled_models_with_groups(model, options, tmp_path):
    data, formula = curves(40), "y ~ local(x, by=z, knots=[3, 5]) + fixed(w)"
    results = lv.lvs(formula, data, groups="id", **model).fit(**options)
    plain = lv.lvs(formula, data, groups="id").fit()
    assert results.method == "mcmc"
    np.testing.assert_allclose(
        results.effects([2, 9]).estimate, plain.effects([2, 9]).estimate, atol=0.2
    )
    results.save(tmp_path / "fit.lvs")
    assert str(lv.load(tmp_path / "fit.lvs").summary()) == str(results.summary())


@pytest.mark.parametrize(
    ("formula", "model", "options", "named"),
    [
        ("local(x, by=z)", {}, {"prior": "icar", "method": "exact"}, "ICAR"),
        ("local(x, by=z, cut=False)", {}, {"method": "exact"}, "cut=False"),
        ("local(x, by=z) + a", {"adjust": "global"}, {"prior": "pmom"}, "pMOM.*global"),
        ("local(partition(g), by=z)", {}, {"prior": "icar"}, "partition.*ICAR"),
        ("local(partition(g), by=z)", {}, {"prior": "pmom"}, "partition.*pMOM"),
        ("local(x, by=z, cut=False)", {}, {"cov_type": "robust"}, "robust.*cut=False"),
    ],
)
def test_unsupported_combinations_are_named(data, formula, model, options, named):
    with pytest.raises(lv.OptionError, match=named):
        lv.lvs(f"y ~ {formula}", data, **model).fit(**options)


def test_the_default_path_loads_neither_numba_nor_matplotlib():
    code = (
        "import sys, lvselect as lv; data = lv.datasets.load_growth();"
        "lv.lvs('height ~ local(sex, by=age)', data, groups='child').fit().summary();"
        "print({'numba', 'matplotlib', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_compiling_needs_no_writable_folder():
    code = (
        "from numba.core import caching; caching.CacheImpl._locator_classes = [];"
        "from lvselect.posterior.sampler import kernel; print(type(kernel.run._cache).__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "NullCache"


def test_the_bar_says_when_it_compiles(capsys):
    from lvselect.posterior.engines import sampling_bar
    from lvselect.running import Running

    with sampling_bar(Running(), " sweeps"):
        numba.njit(lambda: 1)()
    assert "Compiling the sampler" in capsys.readouterr().err


def test_numbas_private_options_are_only_used_where_they_exist():
    from lvselect.posterior.compiled import _offered

    assert _offered(nogil=True, _no_such_option=False) == {"nogil": True}
