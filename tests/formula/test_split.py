import formulaic
import numpy as np
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvselect as lv
from lvselect.errors import Notes
from lvselect.formula.parse import parse_formula
from lvselect.formula.split import split_formula

from ..helpers import simulate

DATA = simulate(60).assign(h=lambda d: np.where(d.b, "u", "v"), **{"my col": lambda d: d.x**2})
TOKENS = [
    *"y~+-*:/^(),=[]{}'\"`\\ \n.|01",
    "local(",
    "fixed(",
    "baseline(",
    "by=z",
    "knots=",
    "x",
    "**",
    "é",
    "C(",
]
FRAGMENTS = st.lists(st.sampled_from(TOKENS), max_size=14).map("".join)


@settings(max_examples=600)
@given(
    st.text(max_size=30)
    | FRAGMENTS
    | FRAGMENTS.map("y ~ local({}, by=z)".format)
    | FRAGMENTS.map("y ~ local(x, by={})".format)
    | FRAGMENTS.map("y ~ local(x, by=z) + {}".format)
    | FRAGMENTS.map("{} ~ local(x, by=z)".format)
)
def test_any_text_parses_or_is_pointed_at(text):
    try:
        recipe = parse_formula(split_formula(text), Notes())
    except lv.FormulaError as error:
        assert str(error).splitlines()[-1].strip().startswith("^")
    else:
        assert recipe.tested and recipe.by and recipe.outcome


ATOMS = st.sampled_from(
    [
        "x",
        "a",
        "g",
        "h",
        "C(b)",
        "np.exp(a)",
        "`my col`",
        "I(x + a)",
        "{x * 2}",
        "center(a)",
        "poly(x, 2)",
        "C(g, Sum)",
    ]
)
BODIES = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("++:*/"), inner)
        | st.builds("({} + {}){}2".format, ATOMS, ATOMS, st.sampled_from(["**", "^"]))
    ),
    max_leaves=4,
)


@settings(max_examples=80)
@given(BODIES)
def test_a_body_gives_formulaics_columns(body):
    model = lv.lvs(f"y ~ local({body}, by=z)", DATA)
    expected = formulaic.model_matrix(body, DATA).drop(columns="Intercept")
    kept = [name in expected for name in model.exog_names]  # a term that adds nothing keeps a place
    assert list(np.array(model.exog_names)[kept]) == list(expected)
    np.testing.assert_allclose(model.exog[:, kept], expected)


@pytest.mark.parametrize(
    "body",
    [
        "C(g, Treatment('B'))", 'C(g, Treatment(reference="C"))', "C(g, Treatment(1))", "C(g, Sum)",
        "C(g, Helmert)", "C(g, Poly)", "C(g, Diff)", "C(g, levels=['C', 'A', 'B'])", "C(b)",
        'Q("my col")', 'np.log(Q("my col"))', "I(x ** 2)", "center(x)", "standardize(x)",
        "bs(x, df=4)", "cr(x, df=3)", "g * x", "g:x", "x / g", "(x + a + b) ** 2", "g * h",
        "I(x > 0)",
    ],
)  # fmt: skip
def test_patsys_spellings_give_patsys_columns(body):
    ours = lv.lvs(f"y ~ local({body}, by=z)", DATA).exog
    np.testing.assert_allclose(ours, np.asarray(patsy.dmatrix(body, DATA))[:, 1:], atol=1e-10)


def test_the_pieces():
    parts = split_formula("""np.log(y) ~ a*b - a:b
        + local(x:C(g, Treatment("a, (b")) + `by=`, by=[u, `v w`], knots=[3, 4],)
        + fixed(c + d) + baseline(knots=6)""")
    assert parts.tested.text == 'x:C(g, Treatment("a, (b")) + `by=`'
    assert [piece.text for piece in parts.by] == ["u", "`v w`"]
    assert [sign + piece.text for sign, piece in parts.fixed] == ["+a*b", "-a:b", "+c + d"]
    assert (
        parts.local_options["knots"].text == "[3, 4]"
        and parts.baseline_options["knots"].text == "6"
    )


def test_the_callers_functions_and_variables():
    def double(values):
        values *= 2
        return values

    counts, shift, extra, scale = [3, 4], 1.5, DATA.a.to_numpy(), 0  # noqa: F841
    before = DATA.copy()
    model = lv.lvs(
        "y ~ local(double(x) + I(x + shift) + extra + scale(a), by=z, knots=counts)", DATA
    )
    expected = np.column_stack(
        [2 * DATA.x, DATA.x + 1.5, DATA.a, (DATA.a - DATA.a.mean()) / DATA.a.std()]
    )
    np.testing.assert_allclose(model.exog, expected)
    assert DATA.equals(before)


def test_the_array_constructor_keeps_names():
    expected = lv.lvs("y ~ local(g + x, by=z, knots=3) + fixed(a)", DATA).fit().effects()
    matrices = patsy.dmatrix("g + x", DATA), patsy.dmatrix("g + x", DATA, return_type="dataframe")
    for exog in (*matrices, formulaic.model_matrix("g + x", DATA), DATA[["g", "x"]]):
        found = lv.LocalSelection(DATA.y, exog, DATA.z, fixed=DATA[["a"]], knots=3).fit().effects()
        assert found[["term", "column", "z"]].equals(expected[["term", "column", "z"]])
        np.testing.assert_allclose(found.estimate, expected.estimate, atol=1e-10)
    bare = lv.LocalSelection(DATA.y.to_numpy(), DATA[["x", "a"]].to_numpy(), list(DATA.z), knots=3)
    assert (bare.endog_names, bare.exog_names) == ("y", ["x1", "x2"])
    assert bare.fit().predict({"x1": DATA.x, "x2": DATA.a, "z": DATA.z}).notna().all()
