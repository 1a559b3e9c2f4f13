"""Factors' codings and design matrices, against patsy's."""

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest

import lvselect as lv

from ..helpers import assert_same, fit, notes


@pytest.mark.parametrize(
    "term",
    [
        "C(g, Treatment)", "C(g, patsy.Sum)", "C(g, Sum(omit='A'))", "C(g, Sum(omit=1))",
        "C(g, contrast=Treatment('B'))", "C(g, patsy.Treatment('C'))", "C(g, patsy.Helmert)",
        "C(g, Treatment, ['C', 'B', 'A'])",
    ],
)  # fmt: skip
def test_patsy_spellings(data, term):
    model, expected = lv.lvs(f"y ~ local({term}, by=z)", data), patsy.dmatrix(term, data)
    np.testing.assert_allclose(model.exog, expected[:, 1:])
    assert [name.rpartition("[")[2] for name in model.exog_names] == [
        name.rpartition("[")[2] for name in expected.design_info.column_names[1:]
    ]


def test_a_patsy_coding_gives_way_where_every_level_needs_a_column(data):
    found = lv.lvs("y ~ local(C(g, patsy.Sum):x, by=z)", data).exog
    np.testing.assert_allclose(found, patsy.dmatrix("0 + g:x", data))


def test_a_position_counts_unused_categories(data):
    declared = data.assign(g=pd.Categorical(data.g, ["none", "A", "B", "C"]))
    found = fit(declared, "y ~ local(C(g, Treatment(2)), by=z)")
    assert [name[-4:] for name in found.model.exog_names] == ["T.A]", "T.C]"]
    np.testing.assert_allclose(found.predict(data), found.fittedvalues)
    with pytest.raises(lv.FormulaError, match="the category 'none'"):
        fit(declared, "y ~ local(C(g, Treatment(0)), by=z)")


def test_codes_need_the_same_categories(data):
    found = fit(data.astype({"g": "category"}), "y ~ local(C(g.cat.codes), by=z)")
    with pytest.raises(lv.DataError, match="reads the codes of 'g'"):
        found.predict(data[data.g == "C"].astype({"g": "category"}))


def test_hashed_is_a_factor(data):
    data["word"] = np.arange(400) % 20
    data["bucket"] = np.asarray(formulaic.transforms.hashed(data.word, levels=8))
    formula = "y ~ local({}, by=z, knots=3)"
    found = fit(data, formula.format("hashed(word, levels=8)"))
    assert_same(found, fit(data, formula.format("C(bucket)")))


@pytest.mark.parametrize("output", ["pandas", "numpy", "sparse"])
def test_model_matrices_keep_their_terms(data, results, output):
    tested, fixed = (formulaic.model_matrix(f, data, output=output) for f in ("x + g", "a"))
    found = lv.LocalSelection(data.y, tested, data.z, fixed=fixed, knots=[3, 5]).fit()
    assert list(found.terms.index) == ["x", "g"]
    assert_same(found, results)
    np.testing.assert_allclose(found.predict(tested, by=data.z, fixed=fixed), results.fittedvalues)


def test_numbers_that_look_like_codes(data):
    data["race"] = np.arange(400) % 4 + 1
    assert "write C(race)" in notes(fit(data, "y ~ local(race, by=z)"))
    assert "write C(" not in notes(fit(data, "y ~ local(C(race) + b + x, by=z)"))


@pytest.mark.parametrize("knots", [[18, 30, 45, 65, 89], [30, 45, 65]])
def test_knots_that_look_like_positions(data, knots):
    data["z"] = 18 + 7.1 * data.z
    with pytest.warns(lv.LVSelectWarning, match=r"write breaks=\["):
        lv.lvs(f"y ~ local(x, by=z, knots={knots})", data)
    lv.lvs("y ~ local(x, by=z, knots=[5, 10, 15, 20])", data.assign(z=(data.z - 18) / 3))
