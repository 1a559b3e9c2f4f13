"""Ordinary inputs whose meaning is easy to get wrong."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy import log10 as lg  # noqa: F401

import lvselect as lv

from ..helpers import assert_same, fit

pytestmark = pytest.mark.filterwarnings("ignore:The residual variance")
WAGES = lv.datasets.load_cps91()


def ratio(outcome, data=WAGES):
    results = lv.lvs(f"{outcome} ~ local(sex, by=age)", data).fit()
    results.save(file := io.BytesIO())
    return lv.load(io.BytesIO(file.getvalue())).effects([40], exponentiate=True).estimate[0]


@pytest.mark.parametrize(
    "outcome",
    [
        "I(np.log10(wage))",
        "center(np.log2(wage))",
        "I(100 * np.log(wage))",
        "I(np.log(wage) / np.log(10) + 3)",
        "{np.log2(wage) - np.log2(wage).mean()}",
        "lg(wage)",
    ],
)
def test_a_ratio_is_the_same_in_any_base(outcome):
    assert ratio(outcome) == pytest.approx(0.681, abs=1e-3)


@pytest.mark.parametrize(
    "outcome", ["standardize(np.log(wage))", "I(np.log(wage) ** 2)", "wage.apply(np.log10)"]
)
def test_an_unclear_logarithm_is_refused(outcome):
    with pytest.raises(lv.OptionError, match="cannot undo"):
        ratio(outcome)


def test_a_bare_column_is_a_natural_logarithm_unless_it_plainly_is_none():
    data = WAGES.assign(logged=np.log(WAGES.wage), log10_wage=np.log10(WAGES.wage))
    assert ratio("logged", data) == pytest.approx(0.681, abs=1e-3)
    for column in ("wage", "union", "log10_wage"):
        with pytest.warns(lv.LVSelectWarning, match="does not look like one") as caught:
            ratio(column, data)
        assert caught[-1].filename == __file__


CLIPPED = "np.log(wage) ~ local(sex, by=age) + np.clip(education, *education.quantile([.1, .9]))"


def test_clipping_at_quantiles_is_not_repeated_on_new_rows():
    with pytest.raises(lv.FormulaError, match="all the rows"):
        lv.lvs(CLIPPED, WAGES).fit().predict(WAGES.head())


def test_clipping_at_quantiles_is_refused_under_dask():
    frame = pytest.importorskip("dask.dataframe").from_pandas(WAGES, npartitions=3)
    with pytest.raises(lv.FormulaError, match="all the rows"):
        lv.lvs(CLIPPED, frame)


@pytest.mark.parametrize(
    ("tested", "fixed"), [("sex:education", "sex + education"), ("sex", "race + sex:race")]
)
def test_tested_and_fixed_terms_are_coded_as_one_formula(tested, fixed):
    results = fit(WAGES, f"np.log(wage) ~ local({tested}, by=age) + {fixed}")
    matrix = patsy.dmatrix(f"{tested} + {fixed}", WAGES, return_type="dataframe")
    (column,) = results.model.exog_names
    by_hand = lv.LocalSelection(
        np.log(WAGES.wage), matrix[[column]], WAGES.age, fixed=matrix.drop(columns=column)
    )
    assert results.effects().estimate.notna().all()
    assert_same(results, by_hand.fit())


def test_plot_fit_keeps_the_outcomes_labels(data):
    labels = np.where(data.y > 0, "a", "b")
    results = fit(data.assign(y=pd.Categorical(labels, ["b", "a"])), family="binomial")

    def observed(rows):
        return results.plot_fit(terms="g", data=rows).axes[0].collections[0].get_offsets()[:, 1]

    np.testing.assert_allclose(observed(data.assign(y=labels)), observed(None))
    assert (observed(data.assign(y=labels)[labels == "a"]) == 1).all()
    with pytest.raises(lv.DataError, match="not among its levels"):
        observed(data.assign(y="c"))


def test_a_scalar_stands_for_every_row(data):
    counts = data.assign(y=np.exp(data.y / 2).round(), t=1 + data.b)
    results = fit(counts, family="poisson", exposure="t")
    np.testing.assert_allclose(results.predict(counts, exposure=1) * counts.t, results.fittedvalues)
    new = {"z": [1, 9], "x": 0.5, "g": "B", "a": np.float64(0), "t": np.array(2)}
    expected = results.predict(pd.DataFrame({**new, "t": 2}))
    np.testing.assert_allclose(results.predict(new), expected)
    mean = "y ~ local(1, by=z)"
    assert_same(fit(data, mean, offset=0.3), fit(data.assign(y=data.y - 0.3), mean))


def test_a_period_coordinate_takes_periods(data):
    months = pd.period_range("2020-01", periods=41, freq="M")
    results = fit(data.assign(z=months[(data.z * 4).astype(int)]))
    some, days = months[[2, 20, 38]], months[[2, 20, 38]].to_timestamp()
    for at in (some, list(some), pd.Series(some), pd.DataFrame({"z": some})):
        pd.testing.assert_frame_equal(results.effects(at), results.effects(days))
    assert results.change("x", *some[::2]).equals(results.change("x", *days[::2]))
    assert str(results.table(some)) == str(results.table(days))
    assert (
        results.bayes_factor("x", tuple(some[1:])).prob
        == results.bayes_factor("x", tuple(days[1:])).prob
    )
    assert results.bayes_factor("x", some[2]).prob == results.tests(some[2], terms="x").prob[0]
