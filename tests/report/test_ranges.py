"""Ranges and cells keep to their own rows, and a test is kept only when it is whole."""

import numpy as np
import pandas as pd
import pytest

import lvselect as lv
from lvselect.permutation import tester

from .. import cases
from ..helpers import curves, fit, fit_case


@pytest.mark.parametrize("knots", ["", ', knots="free"'])
def test_no_cell_reaches_across_the_reference(knots):
    results = fit_case(cases.gappy_panel(0), f"y ~ local(x, by=z, relative_to=122{knots})")
    bands = results.bands()
    assert not ((bands.start < 122) & (bands.end > 123)).any()
    assert results.findings().start.min() >= 122 and results.p_value("x", (0, 122)) > 0.05


@pytest.mark.filterwarnings("ignore:The residual variance")
def test_an_effect_just_after_a_range_is_not_in_it():
    rng = np.random.default_rng(0)
    z, x = rng.random(4000), np.arange(4000) % 2
    data = pd.DataFrame({"y": 30 * x * (z > 0.515) + rng.normal(size=4000), "x": x, "z": z})
    results = fit(data, "y ~ local(x, by=z)")
    assert all(results.p_value("x", (0, high)) > 0.05 for high in (0.505, 0.51, 0.515))
    assert results.p_value("x", (0, 0.53)) < 0.01


def hourly(hours):
    """The effect is at noon."""
    rng, z = np.random.default_rng(0), np.repeat(hours, 60)
    x = np.arange(len(z)) % 2
    data = pd.DataFrame({"y": 3 * x * (abs(z - 12) < 2) + rng.normal(size=len(z)), "x": x, "z": z})
    return fit(data, "y ~ local(x, by=z, period=24)")


def test_a_range_across_midnight_is_not_noon():
    results = hourly(np.arange(24))
    assert results.p_value("x", (23.9, 0.1)) == results.p_value("x", 0) > 0.05
    assert results.p_value("x", (22, 3)) > 0.05 > results.p_value("x", (22, 12))


def test_a_range_without_data_is_refused():
    with pytest.raises(lv.DataError, match="holds no rows"):
        hourly(np.arange(24) + 0.5).p_value("x", (23.9, 0.1))
    by_day = hourly(np.arange(6, 14))
    for ask in (by_day.p_value, by_day.bayes_factor):
        with pytest.raises(lv.DataError, match="outside the fitted range"):
            ask("x", (22, 3))
    assert by_day.p_value("x", (22, 8)) == by_day.p_value("x", (6, 8))


def test_one_pair_of_many_levels():
    rng = np.random.default_rng(0)
    level, z = np.arange(4200) % 70, np.arange(4200) // 70 % 3
    data = pd.DataFrame({"y": 3 * (level == 5) + rng.normal(size=4200), "x": level, "z": z})
    results = fit(data, "y ~ local(C(x), by=z)")
    found = results.findings(pairs=[(5, 9)])
    assert found.column.tolist() == ["5 - 9"] and found.estimate[0] == pytest.approx(3, abs=0.5)


def test_an_interrupted_test_leaves_nothing_half_done(monkeypatch):
    formula = "y ~ local(x, by=z, relative_to=(4, 5))"
    results = fit_case(curves(), formula)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(tester.Tester, "anywhere", interrupt)
        with pytest.raises(KeyboardInterrupt):
            results.summary()
    assert str(results.summary()) == str(fit_case(curves(), formula).summary())
