"""Values that come apart from the frame must give what the same values give as a column."""

import types

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvselect as lv

from ..helpers import simulate

ROWS = 120
FORMULA = "y ~ local(x, by=z, knots=3) + a"
INDEXES = {
    "shuffled": lambda order: pd.Index(order),
    "repeated": lambda order: pd.Index(order // 2),
    "concatenated": lambda order: pd.Index(np.arange(ROWS) % (ROWS // 2)),
    "text": lambda order: pd.Index([f"r{i}" for i in order]),
    "levels": lambda order: pd.MultiIndex.from_arrays([order // 10, order % 10]),
}
CONTAINERS = {
    "array": lambda s: s.to_numpy(),
    "list": lambda s: s.tolist(),
    "tuple": tuple,
    "masked": lambda s: np.ma.array(s.to_numpy()),
    "extension": lambda s: s.convert_dtypes().array,
    "index": pd.Index,
    "series": lambda s: s,
    "reordered": lambda s: s[::-1] if s.index.is_unique else s.reset_index(drop=True),
    "polars": lambda s: pytest.importorskip("polars").Series(s.to_numpy()),
    "arrow": lambda s: pytest.importorskip("pyarrow").array(s.to_numpy()),
}


def indexed(seed, index):
    rng = np.random.default_rng(seed)
    data = simulate(ROWS, seed).assign(w=rng.uniform(1, 3, ROWS), id=rng.integers(0, 30, ROWS))
    return data.set_axis(INDEXES[index](rng.permutation(ROWS)))


def numbers(model):
    return model.fit().tests([2, 8]).log10_bf


def in_formula(name):
    def pair(data, given):
        apart = given(data[name])  # noqa: F841
        formula = FORMULA.replace("by=z", "by=apart") if name == "z" else None
        formula = formula or FORMULA.replace(f"{name} ~", "apart ~").replace(f"({name},", "(apart,")
        return numbers(lv.lvs(formula, data)), numbers(lv.lvs(FORMULA, data))

    return pair


def as_option(option, name):
    def pair(data, given):
        forms = given(data[name]), name
        return [numbers(lv.lvs(FORMULA, data, **{option: form})) for form in forms]

    return pair


def inside_an_object(data, given):
    holder = types.SimpleNamespace(w=given(data.w))  # noqa: F841
    formulas = FORMULA + " + I(x * a * holder.w)", FORMULA + " + I(x * a * w)"
    return numbers(lv.lvs(formulas[0], data)), numbers(lv.lvs(formulas[1], data))


def mask(data, given):
    chosen = data.a > -1
    return numbers(lv.lvs(FORMULA, data, given(chosen))), numbers(lv.lvs(FORMULA, data[chosen]))


def new_offset(data, given):
    results = lv.lvs(FORMULA, data, offset="w").fit()
    return results.predict(data.drop(columns="w"), offset=given(data.w)), results.fittedvalues


def constructor(data, given):
    model = lv.LocalSelection(
        data.y, given(data.x), given(data.z), fixed=data[["a"]], knots=3, weights=given(data.w)
    )
    return numbers(model), numbers(lv.lvs(FORMULA, data, weights="w"))


def in_a_dict(data, given):
    columns = {"y": data.y, **{name: given(data[name]) for name in "xza"}}
    return numbers(lv.lvs(FORMULA, columns)), numbers(lv.lvs(FORMULA, data))


def wide(data, given):
    return lv.long_frame(data[["y"]], {"w": given(data.w)}).w, data.w


ARGUMENTS = {
    **{name: in_formula(name) for name in "yxz"},
    "weights": as_option("weights", "w"),
    "groups": as_option("groups", "id"),
    "offset": as_option("offset", "w"),
    **{f.__name__: f for f in (inside_an_object, mask, new_offset, constructor, in_a_dict, wide)},
}


@pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")
@pytest.mark.parametrize("argument", ARGUMENTS)
@pytest.mark.parametrize("container", CONTAINERS)
@settings(max_examples=1)
@given(seed=st.integers(1, 10_000))
def test_apart_equals_a_column(argument, container, seed):
    for index in INDEXES:
        found, expected = ARGUMENTS[argument](indexed(seed, index), CONTAINERS[container])
        np.testing.assert_allclose(found, expected, atol=1e-8, err_msg=index)


def test_sorting_keeps_a_certain_effect():
    wages = lv.datasets.load_cps91().sort_values("wage")
    y = np.log(wages.wage.to_numpy())  # noqa: F841
    found = lv.lvs("y ~ local(sex, by=age)", wages).fit()
    assert found.terms.log10_bf["sex"] == pytest.approx(141.9, abs=0.05)


def test_data_without_labels_match_a_series_by_position():
    data = indexed(0, "shuffled")
    arrays = {name: data[name].to_numpy() for name in data}
    expected = numbers(lv.lvs(FORMULA, data, weights="w"))
    np.testing.assert_allclose(numbers(lv.lvs(FORMULA, arrays, weights=data.w)), expected)
    np.testing.assert_array_equal(lv.long_frame(np.ones((ROWS, 1)), data.w).w, data.w)


def test_ambiguous_subsets_are_refused():
    data = indexed(0, "repeated")
    with pytest.raises(lv.DataError, match="Pass a boolean mask"):
        lv.lvs(FORMULA, data, data.index[data.a > 0])
    with pytest.raises(lv.DataError, match=r"astype\(bool\)"):
        lv.lvs(FORMULA, data, data.b)


def with_null(ids):
    return [None, *map(int, ids[1:])]


@pytest.mark.parametrize(
    "form",
    [
        lambda ids: pytest.importorskip("polars").Series(with_null(ids)),
        lambda ids: pytest.importorskip("pyarrow").array(with_null(ids)),
        lambda ids: np.ma.array(ids, mask=np.arange(ROWS) == 0),
        lambda ids: pd.array(with_null(ids.astype(np.uint64) + np.uint64(2**63)), "UInt64"),
        lambda ids: [None, *(int(i) * 2**30 + int(i) % 64 for i in ids[1:])],
        with_null,
    ],
)
def test_large_identifiers_stay_apart(form):
    data = indexed(0, "shuffled")
    found = lv.lvs(FORMULA, data, groups=form(data.id.to_numpy() + 2**60))
    np.testing.assert_allclose(numbers(found), numbers(lv.lvs(FORMULA, data[1:], groups="id")))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_large_identifiers_in_a_frame(library):
    data, module = indexed(0, "shuffled"), pytest.importorskip(library)
    columns = data.to_dict("list") | {"id": with_null(data.id.to_numpy() + 2**60)}
    frame = module.DataFrame(columns) if library == "polars" else module.table(columns)
    expected = numbers(lv.lvs(FORMULA, data[1:], groups="id"))
    np.testing.assert_allclose(numbers(lv.lvs(FORMULA, frame, groups="id")), expected)


def test_identifiers_that_are_already_floats_warn():
    data = indexed(0, "shuffled")
    with pytest.warns(lv.LVSelectWarning, match="floats above 2"):
        lv.lvs(FORMULA, data, groups=data.id * 1e3 + 2**60)


def test_long_frame_from_a_csv():
    curves = pd.DataFrame([[1, 2], [3, 4]], ["p", "q"], ["0", "2.5"])
    long = lv.long_frame(curves, pd.Series({"q": "for q", "p": "for p"}, name="g"))
    assert list(long.t) == [0, 2.5, 0, 2.5] and list(long.g) == ["for p"] * 2 + ["for q"] * 2
