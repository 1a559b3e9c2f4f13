"""Where one visit is noisier than the rest, every size there takes that visit's own variance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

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
