"""relative_to=: baseline windows and event studies."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lvselect as lv

from .. import cases
from ..helpers import assert_same, fit, fit_case

EVENT = "y ~ local(x, by=z, relative_to=2009)"


@pytest.fixture
def firms():
    return cases.event_study(0)


def test_bands_are_a_two_way_fixed_effects_regression(firms):
    terms = " + ".join(f"I(x * (z == {year}))" for year in range(2000, 2020) if year != 2009)
    model = smf.ols(f"y ~ C(id) + C(z) + {terms}", firms)
    plain = model.fit(cov_type="cluster", cov_kwds={"groups": firms.id, "use_correction": False})
    bands = fit_case(firms, EVENT).bands()
    assert (bands.loc[9, "estimate":] == 0).all()
    np.testing.assert_allclose(bands.estimate.drop(9), plain.params[-19:], atol=1e-9)
    np.testing.assert_allclose(bands.se.drop(9), plain.bse[-19:] * np.sqrt(25 / 24), rtol=1e-6)


@pytest.mark.xdist_group("free sampler")
@pytest.mark.parametrize("knots", ["", ', knots="free"'])
@pytest.mark.parametrize("reference", [2009, (2005, 2009)])
def test_an_event_study(firms, reference, knots):
    before = firms.copy()
    results = fit_case(firms, f"y ~ local(x, by=z, relative_to={reference}{knots})")
    (row,) = results.findings().itertuples()
    assert (row.start, row.end) == (2009.5, 2019) and row.lower < 1 < row.upper
    np.testing.assert_allclose(results.effects([2002, 2016]).estimate, [0, 1], atol=0.2)
    results.save(file := io.BytesIO())
    loaded = lv.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(results.summary()) and firms.equals(before)
    np.testing.assert_allclose(loaded.predict(firms[["x", "z"]]), results.fittedvalues)
    assert abs(loaded.plot_fit(data=firms).axes[0].get_ylim()[1]) < 5
    assert "reference" in [text.get_text() for text in loaded.plot().legends[0].texts]
    if reference == 2009:
        assert (loaded.effects([2009]).loc[0, "estimate":] == 0).all()
        assert loaded.p_value("x", (2000, 2008)) == loaded.p_value("x", (2000, 2009)) > 0.05


def test_an_earlier_trend_is_found(firms):
    results = fit_case(firms.eval("y = y + 0.15 * x * z"), EVENT)
    assert results.p_value("x", (2000, 2008)) < 0.01
    assert results.summary().findings[-1].startswith("Before the reference, at z 2000 to 2008")


def test_each_condition_has_its_own_baseline():
    data = cases.unequal_trials(0).eval("y = y + 2 * x * (z >= 20)")
    window = data.y.where(data.z <= 9).groupby([data.id, data.x]).transform("mean")
    relative = fit_case(data, "y ~ local(x, by=z, relative_to=(0, 9), breaks=[0, 9, 19, 39])")
    assert_same(
        relative,
        fit_case(data.assign(y=data.y - window), "y ~ local(x, by=z, breaks=[0, 9, 19, 39])"),
    )
    assert relative.effects([30]).estimate[0] == pytest.approx(2, abs=0.1)


def test_a_control_that_changes_is_taken_relative_too(firms):
    firms["w"] = np.random.default_rng(1).normal(size=1000) + 0.5 * firms.x * (firms.z == 2009)
    results = fit_case(firms.eval("y = y + 2 * w"), f"{EVENT} + w")
    assert results.fixed_terms().estimate["w"] == pytest.approx(2, abs=0.1)
    assert results.findings().start.tolist() == [2009.5]
    np.testing.assert_allclose(results.predict(firms), results.fittedvalues)


def test_curves_without_the_reference_are_dropped_aloud(firms):
    with pytest.warns(lv.LVSelectWarning, match=r"Dropped 3 curves \(57 rows\)"):
        results = fit_case(firms.query("id > 2 or z != 2009"), EVENT)
    assert_same(results, fit_case(firms.query("id > 2"), EVENT))
    assert results.resid.index.equals(firms.index[60:])


def test_many_outcomes_each_have_their_reference(firms):
    table = lv.fit_many(
        EVENT[1:], firms.assign(a=firms.y, b=firms.y, c=firms.y), list("yabc"), groups="id"
    )
    np.testing.assert_allclose(
        table[table.outcome == "c"].estimate, fit_case(firms, EVENT).effects().estimate
    )


def test_dates_can_be_the_reference(firms):
    dated = firms.assign(z=pd.to_datetime(firms.z.astype(str)))
    bands = fit_case(dated, 'y ~ local(x, by=z, relative_to="2009-01-01")').bands()
    np.testing.assert_allclose(bands.estimate, fit_case(firms, EVENT).bands().estimate, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (EVENT, {"groups": None}, "needs groups="),
        (EVENT.replace("2009", "1990"), {}, "nearest is 2000"),
        (EVENT.replace("2009", "(2009, 2005)"), {}, "low first"),
        (EVENT.replace("2009", "(1990, 2030)"), {}, "every value"),
        (EVENT.replace("(x", "(I(x * (z > 2009))"), {}, "ever treated"),
        (f"{EVENT} + C(id)", {}, "Leave that term out"),
    ],
)
def test_refusals(firms, formula, options, message):
    with pytest.raises(lv.LVSelectError, match=message):
        fit(firms, formula, **{"groups": "id"} | options)


@pytest.mark.parametrize("kind", ["yes or no", "continuous", "one repeated visit"])
def test_a_control_that_changes_is_no_label_of_curves(kind):
    data = cases.changing_control(0)
    if kind != "yes or no":
        more = np.random.default_rng(1).normal(size=len(data))
        data = data.assign(blink=data.blink + more, y=data.y + 3 * more)
    if kind == "one repeated visit":
        data = data.assign(id=data.index // 60)
        data = pd.concat([data, data.iloc[[30]].assign(blink=0.5)], ignore_index=True)
    results = fit_case(data, "y ~ local(x, by=z, relative_to=(0, 19)) + blink")
    assert results.fixed_terms().estimate["blink"] == pytest.approx(3, abs=0.1)
    assert results.nobs == len(data)
