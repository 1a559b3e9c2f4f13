"""Routes to one model that must give one answer, for both kinds of knots."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import lvselect as lv

from .helpers import assert_same, simulate

pytestmark = pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")
both_kinds = pytest.mark.parametrize("knots", ["[3, 6]", "'free'"])
seeds, few = st.integers(0, 10**6), settings(max_examples=3)


def fit(formula, knots, data, cov_type=None, **model):
    return lv.lvs(formula.format(f"by=z, knots={knots}"), data, **model).fit(cov_type=cov_type)


def assert_same_bands(first, second, tolerance):
    bands = [results.bands().iloc[:, 2:] for results in (first, second)]
    np.testing.assert_allclose(*bands, atol=tolerance)


@both_kinds
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@few
@given(seed=seeds)
def test_a_summed_table_equals_its_rows(knots, family, seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"z": rng.integers(0, 12, 3000), "x": rng.integers(0, 2, 3000), "n": 1})
    predictor = 0.8 * rows.x * (rows.z > 6) - 0.5
    if family == "binomial":
        rows["y"], size = rng.binomial(1, expit(predictor)), {}
    else:
        rows["n"], size = rng.uniform(0.2, 2, 3000), {"exposure": "n"}
        rows["y"] = rng.poisson(rows.n * np.exp(predictor))
    table = rows.groupby(["z", "x"], as_index=False).sum()
    expanded = fit("y ~ local(x, {})", knots, rows, "nonrobust", family=family, **size)
    summed = fit(
        "y ~ local(x, {})", knots, table, "nonrobust", family=family, **size or {"trials": "n"}
    )
    assert len(summed.regions())
    assert_same(summed, expanded, 1e-4)
    assert_same_bands(summed, expanded, 1e-4)


@both_kinds
@few
@given(seed=seeds)
def test_frequencies_equal_copies(knots, seed):
    data = simulate(200, seed).assign(n=lambda d: 1 + 4 * (d.x > 0) + d.b)
    formula = "y ~ local(standardize(x) * b, {}) + bs(a, df=5) + I((x - x.mean()) ** 2)"
    weighted = fit(formula, knots, data, freq_weights="n")
    copied = fit(formula, knots, data.loc[data.index.repeat(data.n)])
    assert_same(weighted, copied, 1e-4)
    assert_same_bands(weighted, copied, 1e-5)


@pytest.mark.xdist_group("free sampler")
@both_kinds
@pytest.mark.parametrize("design", ["rows", "ages", "grid", "visits"])
@few
@given(seed=seeds)
def test_a_mirrored_coordinate_gives_the_mirrored_answer(knots, design, seed):
    data, model = simulate(287, seed, effect=1), {}
    if design == "ages":  # the values are uneven, and none lies on a knot
        data["z"] = (data.z**2 / 4.35).round()
    elif design == "grid":
        data["z"] = np.sort(data.index % 54)[data.z.rank().astype(int) - 1]
    elif design == "visits":
        model = {"groups": data.index % 40}
    first, second = (
        fit("y ~ local(x, {})", knots, data.assign(z=sign * data.z), **model) for sign in (1, -1)
    )
    at = data.z.quantile([0.1, 0.45, 0.8], interpolation="nearest").to_numpy()
    columns = ["estimate", "sd", "lower", "upper", "prob"]
    tolerance = 0.02 if model else 1e-5
    np.testing.assert_allclose(
        first.effects(at)[columns], second.effects(-at)[columns], atol=tolerance
    )
    np.testing.assert_allclose(first.bands().start, -second.bands().end[::-1], atol=1e-9)
    np.testing.assert_allclose(first.bands().estimate, second.bands().estimate[::-1], atol=1e-6)


@both_kinds
@few
@given(seed=seeds, order=st.permutations([1, 2, 5]))
def test_each_container_of_a_categorical_keeps_its_order_in_arrow_and_polars(knots, seed, order):
    arrow, polars = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    data = simulate(600, seed)
    data["g"] = pd.Categorical(data.g.map({"A": 1, "B": 2, "C": 5}), order)
    data["y"] = pd.Categorical(np.where(data.y > 0, "no", "yes"), ["yes", "no"])
    table = arrow.Table.from_pandas(data)
    enums = {
        name: polars.Series(list(data[name].astype(str)), dtype=polars.Enum(map(str, levels)))
        for name, levels in (("g", order), ("y", ["yes", "no"]))
    }
    containers = [
        table,
        table.to_pandas(types_mapper=pd.ArrowDtype),
        {name: table[name] for name in table.column_names},
        polars.DataFrame({"z": data.z.to_numpy(), **enums}),
    ]
    expected = fit("y ~ local(g, {})", knots, data, family="binomial")
    for container in containers:
        results = fit("y ~ local(g, {})", knots, container, family="binomial")
        assert_same(results, expected)
        assert list(results.effects([1]).column) == [f"g[T.{level}]" for level in order[1:]]
