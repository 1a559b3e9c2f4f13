"""Where one visit is noisier than the rest, every size there takes that visit's own variance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Binomial

import lvselect as lv
from lvselect.report.saved.old_faults import known_faults

pytestmark = pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")


@pytest.fixture(scope="module")
def data():
    row, z = np.indices((40, 6)).reshape(2, -1)
    noise = np.random.default_rng(0).normal(size=len(z))
    return pd.DataFrame({"x": row % 2, "z": z, "y": noise * np.where(z == 3, 4, 1)})


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_the_sizes_have_the_error_of_that_visits_regression(data, cov_type):
    results = lv.lvs("y ~ local(x, by=z)", data).fit(cov_type=cov_type)
    peer = smf.ols("y ~ x", data[data.z == 3]).fit(cov_type="HC2")
    band, average = results.bands().iloc[3], results.average_effects(over=(3, 3)).iloc[0]
    for size in (band, average):
        assert [size.estimate, size.se] == pytest.approx([peer.params.x, peer.bse.x], 1e-4)
    effect = results.effects([3], shrink=False).iloc[0]
    assert effect.upper - effect.lower == pytest.approx(average.upper - average.lower, 0.15)


def test_such_a_fit_warns_if_an_earlier_format_saved_it(data):
    fit = lv.lvs("y ~ local(x, by=z)", data).fit()._fit
    (fault,) = known_faults(fit, True, version=5)
    assert "too narrow" in fault and not list(known_faults(fit, True, version=6))


def _scores(results):
    return results._deferred.test().terms[0].columns.scores[0]


def test_the_test_takes_that_visits_own_variance(data):
    score = _scores(lv.lvs("y ~ local(x, by=z)", data).fit())[3]
    peer = smf.ols("y ~ x", data[data.z == 3]).fit(cov_type="HC2")
    assert score == pytest.approx(peer.tvalues.x, 0.05)


def test_the_test_allows_for_weights_that_go_with_the_outcome():
    rng, (row, z) = np.random.default_rng(0), np.indices((600, 20)).reshape(2, -1)
    x = row % 2
    share = np.where(x == 1, 0.7, 0.3)  # of the sample, where 0.3 of the people are poor
    poor = rng.random(len(z)) < share
    data = pd.DataFrame({"x": x, "z": z, "w": np.where(poor, 0.3 / share, 0.7 / (1 - share))})
    data["y"] = 1 * (rng.random(len(z)) < np.where(poor, 0.05, 0.35))
    results = lv.lvs("y ~ local(x, by=z)", data, family="binomial", weights="w").fit()
    peers = [
        smf.glm("y ~ x", rows, family=Binomial(), var_weights=rows.w).fit(cov_type="HC0").tvalues.x
        for _, rows in data.groupby("z")
    ]
    assert np.linalg.norm(_scores(results)) == pytest.approx(np.linalg.norm(peers), 0.04)
