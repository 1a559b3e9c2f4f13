"""Outcomes that are fitted together must get what each would get alone."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest

import lvselect as lv
from lvselect.many import batch, fitter

AT = [0.05, 0.3, 0.55, 0.95]
TWO = "~ local(a + b, by=z, knots=[3, 6])"
GROUPS = {"groups": "id"}


def frame(ragged=False, groups=30, points=20):
    rng, n = np.random.default_rng(0), groups * points
    ids = rng.integers(groups, size=n) if ragged else np.repeat(np.arange(groups), points)
    z = rng.random(n) if ragged else np.tile(np.linspace(0, 1, points), groups)
    b, c, level = *rng.normal(size=(2, n)), rng.normal(size=groups)[ids]
    data = pd.DataFrame({"id": ids, "z": z, "a": ids % 2, "b": b, "c": c, "w": 0.2 + rng.random(n)})
    data["f"] = np.where(z > 0.7, "u", rng.choice(list("uvw"), n))  # two levels go missing
    e = rng.normal(size=(5, n))
    outcomes = {
        "null": e[0],
        "effect": e[1] + data.a * (z > 0.5),
        "strong": e[2] + 30 * b * z,
        "levels": 0.3 * e[3] + level,
        "uneven": e[4] * (1 + 5 * z) * (1 + b**2),
    }
    return data.assign(**outcomes), list(outcomes)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lv.LVSelectWarning)
        return function(*arguments, **options), " ".join(str(own.message) for own in caught)


def assert_as_alone(table, formula, data, name, options, **priors):
    results, said = quietly(lambda: lv.lvs(name + formula, data, **options).fit(**priors))
    rows, expected = table[table.outcome == name].reset_index(), results.effects(AT)
    pd.testing.assert_frame_equal(rows[expected.columns], expected, rtol=1e-7, atol=1e-8)
    tests = rows[["term", "z"]].merge(results.tests(AT), how="left")
    np.testing.assert_allclose(rows.log10_bf, tests.log10_bf, rtol=1e-7, atol=1e-8)
    assert (rows.warnings[0] or "") == said and rows.nobs[0] == results.nobs


@pytest.fixture
def alone(monkeypatch):
    """The names of the outcomes that were not fitted in a batch."""
    names, fit = [], fitter.Fitter._alone
    monkeypatch.setattr(
        fitter.Fitter, "_alone", lambda self, own: names.append(own.name) or fit(self, own)
    )
    return names


@pytest.mark.parametrize(
    ("formula", "ragged", "options"),
    [
        (TWO, False, {}),
        ("~ local(f + b, by=z, knots=[3, 6]) + c", True, {"offset": "w"}),
        ("~ local(f, by=z, knots=4, degree=1)", True, {"weights": "w"}),
        (TWO, False, GROUPS),
        ("~ local(f + a, by=z, knots=[3, 6]) + c", True, GROUPS),
        ("~ local(1, by=z, knots=4)", True, GROUPS | {"cov_struct": "exchangeable"}),
    ],
)
def test_a_batch_equals_single_fits(formula, ragged, options, alone):
    data, names = frame(ragged)
    table, _ = quietly(lv.fit_many, formula, data, names, at=AT, **options)
    assert not alone
    for name in names:
        assert_as_alone(table, formula, data, name, options)


@pytest.mark.parametrize("options", [{}, GROUPS])
@pytest.mark.parametrize("priors", [{"prior": "pmom"}, {"model_prior": "beta-binomial"}])
def test_a_batch_takes_the_other_exact_priors(priors, options, alone):
    data, names = frame()
    table, _ = quietly(lv.fit_many, TWO, data, names, at=AT, **options, **priors)
    assert not alone
    for name in names:
        assert_as_alone(table, TWO, data, name, options, **priors)


@pytest.mark.parametrize("options", [{}, GROUPS])
def test_a_batch_has_the_averages_and_p_values_of_single_fits(options, alone):
    data, names = frame()
    asked = {"at": AT[:1], "averages": True, "p_values": True}
    table, _ = quietly(lv.fit_many, TWO, data, names, **asked, **options)
    assert not alone
    for name, rows in table.groupby("outcome"):
        results, _ = quietly(lambda name=name: lv.lvs(name + TWO, data, **options).fit())
        expected = results.average_effects()[["estimate", "se"]]
        np.testing.assert_allclose(rows[["average", "average_se"]], expected, 1e-6)
        np.testing.assert_allclose(rows.p_value, results.p_values, 1e-6)


def test_unusual_outcomes_keep_their_places(alone, monkeypatch):
    monkeypatch.setattr(batch, "_MOST", 4)
    data, _ = frame(ragged=True, points=60)
    wiggle, formula = np.sin(60 * data.z), "~ local(x, by=z, knots=4)"
    data = data.assign(x=wiggle + data.b / 2, constant=1.0, gaps=data.null.where(data.c < 1))
    data = data.assign(wiggly=data.null + 3 * wiggle)
    names = ["constant", "null", "gaps", "effect", "f", "wiggly", "uneven"]
    table, said = quietly(lv.fit_many, formula, data, names, at=AT)
    assert list(table.outcome.unique()) == names
    assert alone == ["constant", "gaps", "f", "wiggly"]
    assert list(table.outcome[table.error.notna()]) == ["constant", "f"] and "No fit" in said
    assert "variance" in table.warnings[table.outcome == "uneven"].iloc[0]
    for name in ["null", "gaps", "effect", "wiggly", "uneven"]:
        assert_as_alone(table, formula, data, name, {})


def test_batches_go_to_workers():
    data, names = frame()
    with joblib.parallel_config(backend="multiprocessing"):
        table = lv.fit_many(TWO, data, names, at=AT, n_jobs=2, **GROUPS)
    pd.testing.assert_frame_equal(table, lv.fit_many(TWO, data, names, at=AT, **GROUPS))
