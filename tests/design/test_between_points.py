"""Predictions where the data do not determine the baseline."""

import io

import numpy as np
import pandas as pd
import pytest

import lvselect as lv

from ..helpers import DATA, fit

KNOTS = pytest.mark.parametrize("knots", ["", ', knots="free"'])


def visits(times, family="gaussian", each=150):
    """The mean rises in a line, and so does the share of x = 1, which has an effect of 1."""
    rng, z = np.random.default_rng(0), np.repeat(times, each)
    x = 1 * (rng.random(len(z)) < 0.3 + 0.4 * z / max(times))
    mean = 2 * z / max(times) + x - 1
    y = {
        "gaussian": rng.normal(mean, 0.3),
        "poisson": rng.poisson(np.exp(mean + 2)),
        "binomial": 1 * (rng.logistic(size=len(z)) < mean),
    }[family]
    return pd.DataFrame({"y": y, "x": x, "z": z})


def saved_and_loaded(results):
    results.save(file := io.BytesIO())
    return lv.load(io.BytesIO(file.getvalue()))


@KNOTS
@pytest.mark.parametrize("times", [[0, 1, 2], [0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]])
def test_a_line_is_followed_between_few_visits(times, knots):
    results = fit(visits(times), f"y ~ local(x, by=z{knots})")
    new = pd.DataFrame({"z": np.linspace(0, max(times), 97), "x": np.arange(97) % 2})
    table = results.get_prediction(new).summary_frame()
    np.testing.assert_allclose(table["mean"], 2 * new.z / max(times) + new.x - 1, atol=0.15)
    assert table.mean_se.between(0.01, 0.1).all()
    np.testing.assert_allclose(saved_and_loaded(results).predict(new), table["mean"])


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_events_stay_between_their_neighbours(family):
    results = fit(visits([0, 1, 2], family), "y ~ local(x, by=z)", family=family)
    predicted = results.predict({"z": np.linspace(0, 2, 9), "x": np.ones(9)}).to_numpy()
    assert (predicted > 0.95 * predicted[0]).all() and (predicted < 1.05 * predicted[-1]).all()


def test_observed_points_keep_their_means_and_x_keeps_its_effect():
    data = visits([0, 1, 2, 5])
    results = fit(data, "y ~ local(x, by=z)")
    np.testing.assert_allclose(
        results.fittedvalues.groupby(data.z).mean(), data.groupby("z").y.mean()
    )
    low, high = results.predict({"z": [1.1, 1.1], "x": [0, 1]})
    assert high - low == pytest.approx(results.effects([1.1]).estimate[0])


def test_a_sparse_tail():
    rng = np.random.default_rng(1)
    z = np.append(rng.uniform(0, 4, 400), [5.1, 5.2, 7.4, 7.5, 10])
    data = pd.DataFrame({"z": z, "x": np.arange(405) % 2, "y": rng.normal(size=405)})
    results = fit(data, "y ~ local(x, by=z)")
    predicted = results.predict({"z": np.linspace(4, 10, 200), "x": np.zeros(200)})
    assert predicted.abs().max() < 1.2 * data.y[400:].abs().max()


def test_a_circle_is_bridged_across_its_origin():
    rng, z = np.random.default_rng(0), np.repeat([1, 5, 9, 13, 17, 21], 60)
    data = pd.DataFrame(
        {"z": z, "x": np.arange(360) % 2, "y": rng.normal(np.cos(z * np.pi / 12), 0.1)}
    )
    hours = np.arange(0, 24, 0.25)
    predicted = fit(data, "y ~ local(x, by=z, period=24)").predict({"z": hours, "x": 0 * hours})
    np.testing.assert_allclose(predicted, np.cos(hours * np.pi / 12), atol=0.08)


def test_a_map_of_few_sites():
    rng = np.random.default_rng(0)
    u, v = np.repeat(np.indices((4, 4)).reshape(2, -1), 60, axis=1)
    data = pd.DataFrame({"u": u, "v": v, "x": np.arange(960) % 2, "y": rng.normal(u + v, 0.2)})
    results = fit(data, "y ~ local(x, by=[u, v])")
    at = dict(zip("uv", rng.uniform(0, 3, (2, 300)), strict=True)) | {"x": np.zeros(300)}
    np.testing.assert_allclose(results.predict(at), at["u"] + at["v"], atol=0.35)
    np.testing.assert_allclose(saved_and_loaded(results).predict(at), results.predict(at))
    assert results.resid.groupby([u, v]).mean().abs().max() < 1e-6


def test_an_old_file_is_bridged_if_its_cells_give_the_visits():
    results = lv.load(DATA / "format3_visits.lvs")
    new = pd.DataFrame({"z": np.linspace(0, 5, 21), "x": 0})
    np.testing.assert_allclose(
        results.predict(new), fit(visits([0, 1, 2, 5]), "y ~ local(x, by=z)").predict(new)
    )


def test_an_old_file_that_cannot_know_says_so():
    results = lv.load(DATA / "format3_tail.lvs")
    with pytest.warns(lv.LVSelectWarning, match="for 1 row may be far from any data"):
        inside, beyond = results.predict({"z": [2, 8.7], "x": [0, 0]})
    assert abs(inside) < 0.5 and np.isfinite(beyond)


def test_a_range_with_only_events():
    rng, z = np.random.default_rng(0), np.repeat(np.arange(60), 20)
    y = 1 * ((rng.random(1200) < 0.4) | (z > 48))
    y[-30] = 0
    results = fit(
        pd.DataFrame({"y": y, "x": np.arange(1200) % 2, "z": z}),
        "y ~ local(x, by=z, knots=3)",
        family="binomial",
    )
    at, between = (
        results.predict({"z": z, "x": 0 * z}).to_numpy()
        for z in (np.arange(60), np.arange(59) + 0.5)
    )
    assert (between > np.minimum(at[1:], at[:-1]) - 0.1).all()
