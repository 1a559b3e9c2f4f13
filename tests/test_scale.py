"""Dask frames, rows in several chunks, and many outcomes."""

import itertools
import re

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import special

import lvselect as lv
from lvselect import datatypes
from lvselect.design import products

from .helpers import FORMULA, assert_same, curves, fit, simulate

on_cluster = pytest.mark.xdist_group("cluster")
RIGHT = FORMULA.removeprefix("y ")


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def assert_same_report(found, expected):
    """Under Dask the test draws from the summed scores, so only its verdicts are the same."""
    for name in ("model", "resolutions", "fixed"):
        assert str(found.summary().tables[name]) == str(expected.summary().tables[name])
    pd.testing.assert_frame_equal(found.regions(), expected.regions())
    assert (found.p_values < 0.01).equals(expected.p_values < 0.01)


def partitioned(data, count=4):
    return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=count, sort=False)


@on_cluster
@pytest.mark.parametrize(
    "formula",
    [FORMULA, "np.exp(y / 9) ~ local(x:g + C(b), by=z, knots=[2, 3], degree=1) + I(a**2)"],
)
def test_dask_equals_memory(client, formula):
    data = simulate(2000).sort_values(
        "g", ascending=False, ignore_index=True
    )  # partitions lack levels
    data.loc[500:1010, "x"] = np.nan  # and one has no complete row
    found, expected = fit(partitioned(data), formula), fit(data, formula)
    assert_same(found, expected, 1e-8)
    assert_same_report(found, expected)
    np.testing.assert_allclose(found.predict(data), expected.predict(data), atol=1e-8)
    with pytest.raises(lv.DataError, match="Dask"):
        _ = found.fittedvalues


@on_cluster
def test_dask_keeps_the_order_of_categories(client):
    data = (
        simulate()
        .sort_values("g", ignore_index=True)
        .astype({"g": pd.CategoricalDtype(list("CXAB"))})
    )
    assert fit(partitioned(data, 8)).model.exog_names == ["x", "g[T.A]", "g[T.B]"]


@on_cluster
@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("center(x)", {}, r"'center\(x\)'"),
        ("bs(x, df=4)", {}, r"'bs\(x, df=4\)'"),
        ("I(x / x.std())", {}, "differ between the partitions"),
        ("xx", {}, "Did you mean 'x'"),
        ("x", {"groups": "b"}, "groups="),
        ("x", {"family": "poisson"}, "poisson"),
    ],
)
def test_dask_refuses_by_name(client, data, term, options, message):
    with pytest.raises(lv.LVSelectError, match=message):
        fit(partitioned(data), f"y ~ local({term}, by=z)", **options)


def test_chunks_add_up(monkeypatch):
    data = simulate(10_000)
    expected = fit(data)
    monkeypatch.setattr(datatypes, "_CHUNK_VALUES", 1)
    monkeypatch.setattr(products, "_BLOCK_VALUES", 1)
    found = fit(data)
    assert_same(found, expected, 1e-8)
    np.testing.assert_allclose(found.fittedvalues, expected.fittedvalues, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"groups": "id", "cov_struct": "independent"}])
def test_counts_that_are_built_twice_are_the_same(monkeypatch, options):
    data = simulate(5000).assign(id=np.arange(5000) % 200)
    data["y"] = np.random.default_rng(1).poisson(np.exp(0.3 * data.y))
    expected = fit(data, family="poisson", **options)
    monkeypatch.setattr(datatypes, "_CHUNK_VALUES", 1)
    assert_same(fit(data, family="poisson", **options), expected, 1e-8)


def test_fit_many_equals_single_fits_and_survives_failures(data):
    data = data.assign(flat=1.0, gaps=data.y.mask(data.z > 9.9), other=data.y[::-1].to_numpy())
    data.loc[5, "a"] = np.nan
    at, names = [1, 7], ["flat", "y", "g", "gaps", "absent", "other"]
    with pytest.warns(lv.LVSelectWarning, match="No fit for 'flat', 'g', 'absent'"):
        table = lv.fit_many(RIGHT, data, names, at=at, model_prior="beta-binomial")
    assert list(table.outcome.unique()) == names
    errors = table.dropna(subset="error").set_index("outcome").error
    assert (
        "constant" in errors["flat"] and "text" in errors["g"] and "no column" in errors["absent"]
    )
    for name in ("y", "gaps", "other"):
        single = lv.lvs(f"{name} {RIGHT}", data).fit(model_prior="beta-binomial")
        own, expected = table[table.outcome == name].reset_index(drop=True), single.effects(at)
        pd.testing.assert_frame_equal(own[list(expected)], expected, check_dtype=False)
        np.testing.assert_allclose(own.log10_bf, single.tests(at).log10_bf[[0, 1, 2, 2, 3, 3]])
        assert (own.nobs == single.nobs).all()


@on_cluster
def test_fit_many_on_a_cluster(client, capsys):
    data = curves().assign(twice=lambda d: 2 * d.y)
    arguments = "~ local(x, by=z)", data, ["y", "twice"]
    with joblib.parallel_config(backend="dask"):
        table = lv.fit_many(*arguments, groups="id", n_jobs=2, progress=True)
    pd.testing.assert_frame_equal(table, lv.fit_many(*arguments, groups="id"))
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {}, "Leave the outcome out"),
        (RIGHT, {"prior": "norm"}, "'normal'"),
        (RIGHT, {"grops": "b"}, "'groups'"),
    ],
)
def test_fit_many_raises_what_is_wrong_for_all(data, formula, options, message):
    with pytest.raises(lv.LVSelectError, match=message):
        lv.fit_many(formula, data, ["y"], **options)


@pytest.mark.parametrize("term", ["I(year - year.min())", "C(kind.cat.codes)"])
def test_dask_sees_what_no_single_partition_shows(data, term):
    data["year"] = 2000 + np.arange(400) // 100
    frame = partitioned(data).map_partitions(lambda d: d.assign(kind=pd.Categorical(d.year)))
    with pytest.raises(lv.FormulaError, match=re.escape(term)):
        fit(frame, f"y ~ local({term}, by=z)")


@pytest.mark.parametrize(
    "change", [lambda d, r: d[r.random(len(d)) < 0.9], lambda d, r: d.assign(x=r.permutation(d.x))]
)
def test_dask_passes_are_compared(data, change):
    dask, seeds = pytest.importorskip("dask"), itertools.count()
    frame = partitioned(data[["y", "x", "z"]]).map_partitions(
        lambda d: change(d, np.random.default_rng(next(seeds)))
    )
    with dask.config.set(scheduler="sync"), pytest.raises(lv.DataError, match="between two passes"):
        fit(frame, "y ~ local(x, by=z)")


def test_fit_many_under_multiprocessing(data):
    with joblib.parallel_config(backend="multiprocessing"):
        table = lv.fit_many(RIGHT, data, ["y", "b"], n_jobs=2)
    pd.testing.assert_frame_equal(table, lv.fit_many(RIGHT, data, ["y", "b"]))


@on_cluster
@pytest.mark.parametrize("weights", [None, "w"])
def test_robust_dask_fits_equal_memory(client, weights):
    data = simulate(2000).assign(w=lambda d: d.index % 4 * 1.5)
    found, expected = (
        lv.lvs(FORMULA, own, weights=weights).fit(cov_type="robust")
        for own in (partitioned(data), data)
    )
    assert_same(found, expected, 1e-8)
    assert_same_report(found, expected)


def test_rows_as_their_own_groups_equal_a_robust_fit(data):
    options = {"weights": 1 + data.b + (data.g == "A")}
    grouped = fit(data, groups=data.index, **options)
    assert_same(fit(data, **options), grouped, 1e-5)


def test_q_values_learn_how_many_outcomes_are_active():
    rng, base = np.random.default_rng(0), simulate(150)[["x", "z"]]
    outcomes = rng.normal(size=(150, 60)) + np.outer(base.x, 0.7 * (np.arange(60) < 4))
    data = base.join(pd.DataFrame(outcomes).add_prefix("y"))
    table = lv.fit_many("~ local(x, by=z, knots=2)", data, data.columns[2:], at=[5])
    assert list(table.outcome[table.q_value <= 0.05]) == ["y0", "y1", "y2", "y3"]
    shares = np.linspace(0, 1, 20_001)[1:-1, None]
    mixed = shares * 10 ** table.log10_bf.to_numpy()
    posterior = special.softmax(np.log(1 - shares + mixed).sum(axis=1))
    false = np.sort(1 - posterior @ (mixed / (1 - shares + mixed)))
    expected = np.cumsum(np.where(false > 0.5, 1, false)) / np.arange(1, 61)
    np.testing.assert_allclose(np.sort(table.q_value), expected, atol=1e-6)
