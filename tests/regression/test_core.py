"""The one GLM and its covariance, against statsmodels and R's clubSandwich."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from lvselect.datatypes import Rows
from lvselect.regression.covariance import errors_of
from lvselect.regression.families import FAMILIES, GAUSSIAN
from lvselect.regression.glm import GivenMatrix, start_glm
from lvselect.regression.score import score_test

HERE = Path(__file__).parent
DATA = pd.read_csv(HERE / "clusters.csv")
DESIGN = np.array([np.ones(len(DATA)), DATA.x, DATA.a])
Y, GROUPS = DATA.y.to_numpy(), DATA.id.to_numpy()


def solve(outcome, family=GAUSSIAN, **units):
    rows = Rows(outcome, DESIGN[1:], DESIGN[:0], np.zeros((1, len(DATA))), **units)
    fit = start_glm(GivenMatrix(rows, DESIGN), family).solved()
    return fit, errors_of(fit, np.eye(3), np.eye(3))


def test_groups_equal_club_sandwich():
    expected = json.loads((HERE / "club_sandwich.json").read_text())
    fit, (errors,) = solve(Y, groups=GROUPS)
    np.testing.assert_allclose(fit.coefficients, expected["estimate"], 1e-8)
    np.testing.assert_allclose(errors.robust(), expected["covariance"], 1e-7)
    np.testing.assert_allclose(errors.df, expected["df"], 1e-7)


@pytest.mark.parametrize(
    ("name", "outcome"), [("gaussian", Y), ("binomial", 1.0 * (Y > 0)), ("poisson", abs(Y).round())]
)
def test_rows_equal_statsmodels(name, outcome):
    peer = sm.GLM(outcome, DESIGN.T, getattr(sm.families, name.title())()).fit(tol=1e-12)
    fit, (errors,) = solve(outcome, FAMILIES[name])
    np.testing.assert_allclose(fit.coefficients, peer.params, 1e-6)
    np.testing.assert_allclose(errors.model, peer.normalized_cov_params, 1e-4)
    # HC2 is that of the least squares in the last of Newton's steps.
    working = peer.predict(which="linear") + peer.resid_working
    last_step = sm.WLS(working, DESIGN.T, peer.model.weights).fit(cov_type="HC2")
    np.testing.assert_allclose(errors.robust(), last_step.cov_params(), 1e-4)


@pytest.mark.parametrize(
    "units",
    [
        {},
        {"groups": GROUPS},
        {"groups": GROUPS, "crossed": np.arange(len(DATA)) % 5},
        {"groups": GROUPS, "strata": np.arange(9) // 3},
    ],
    ids=["rows", "groups", "crossed", "survey"],
)
def test_outcomes_as_columns_get_what_each_gets_alone(units):
    outcomes = np.array([Y, Y**3, np.random.default_rng(0).normal(size=len(Y))])
    together, errors = solve(outcomes, **units)
    for outcome, coefficients, own in zip(outcomes, together.coefficients, errors, strict=True):
        fit, (alone,) = solve(outcome, **units)
        np.testing.assert_allclose(coefficients, fit.coefficients)
        np.testing.assert_allclose(own.robust(), alone.robust())
        np.testing.assert_allclose([*own.df, own.rss], [*alone.df, alone.rss])


def test_the_score_test_equals_statsmodels():
    basis = np.linalg.qr(DESIGN[:2].T)[0].T
    null, full = sm.OLS(Y, DESIGN[:2].T).fit(), sm.OLS(Y, DESIGN.T).fit()
    score = score_test(basis, DESIGN[2:], null.resid[None], None)
    assert score.explained[0] == pytest.approx(null.ssr - full.ssr)
    # Wooldridge's robust form: n less the rss of a constant on the products of the residuals.
    products = null.resid * sm.OLS(DESIGN[2], DESIGN[:2].T).fit().resid
    robust = len(Y) - sm.OLS(np.ones(len(Y)), products).fit().ssr
    assert score.value.item() ** 2 / score.variance.item() == pytest.approx(robust)
