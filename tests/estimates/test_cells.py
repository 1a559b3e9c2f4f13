"""The plain estimates, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import lvselect as lv

from .. import cases
from ..helpers import DATA, curves, fit, fit_case, notes, simulate


def test_one_value_a_cell_is_least_squares_there():
    data = simulate(6000).assign(z=lambda d: d.z.round(), w=lambda d: 1 + d.b)
    data["y"] += np.random.default_rng(1).normal(size=6000) * 2 * (data.g == "C")
    bands, ratios = fit(data, weights="w").bands(), []
    for value, rows in data.groupby("z"):
        expected = smf.wls("y ~ x + g + a", rows, weights=rows.w).fit(cov_type="HC2")
        own = bands[(bands.start <= value) & (value <= bands.end)].set_index("column")
        np.testing.assert_allclose(own.estimate, expected.params[own.index], atol=1e-7)
        np.testing.assert_allclose(own.se, expected.bse[own.index], rtol=0.25)
        ratios.append(own.se / expected.bse[own.index])
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.04)


def test_two_equal_groups_give_a_t_test_at_each_point():
    data = curves(12)
    bands = fit(data, "y ~ local(x, by=z)", groups="id").bands(0.1)
    wide = data.pivot(index="id", columns="z", values="y").to_numpy()
    expected = stats.ttest_ind(wide[1::2], wide[::2]).confidence_interval(0.9)
    np.testing.assert_allclose(bands[["lower", "upper"]].T, expected, atol=1e-7)
    assert (bands.simultaneous_upper > bands.upper).all()


def test_the_band_is_near_a_permutation_test_of_the_largest_t():
    data, rng = curves(30, effect=0, rho=0.95), np.random.default_rng(0)
    bands = fit(data, "y ~ local(x, by=z)", groups="id").bands()
    wide = data.pivot(index="id", columns="z", values="y").to_numpy()
    shuffled = wide[np.array([rng.permutation(30) for _ in range(3000)])]
    largest = abs(stats.ttest_ind(shuffled[:, :15], shuffled[:, 15:], axis=1).statistic).max(axis=1)
    critical = (bands.simultaneous_upper - bands.estimate) / bands.se
    np.testing.assert_allclose(critical, np.quantile(largest, 0.95), rtol=0.04)


def test_levels_are_fitted_as_in_a_mixed_model():
    data = cases.irregular_within(0).assign(z=lambda d: (d.z * 3).astype(int))
    expected = smf.mixedlm("y ~ 0 + C(z) + C(z):x", data, groups="id").fit()
    bands = fit_case(data).bands()
    np.testing.assert_allclose(bands.estimate, expected.fe_params[3:], atol=2e-3)
    np.testing.assert_allclose(bands.se, expected.bse_fe[3:], rtol=0.3)


def test_a_yes_no_outcome_is_near_each_cells_logit():
    data = simulate(8000).assign(z=lambda d: (d.z / 2.5).round(), y=lambda d: 1 * (d.y > 0.5))
    bands = fit(data, "y ~ local(x, by=z) + a", family="binomial").bands()
    expected = [smf.logit("y ~ x + a", rows).fit(disp=0) for _, rows in data.groupby("z")]
    np.testing.assert_allclose(bands.estimate, [own.params["x"] for own in expected], atol=0.01)
    np.testing.assert_allclose(bands.se, [own.bse["x"] for own in expected], rtol=0.12)


def test_a_rare_noisy_level_is_calibrated():
    scores = []
    for rng in map(np.random.default_rng, range(25)):
        z, x = rng.random(2000), rng.random(2000) < 0.03
        data = {"z": z, "x": x, "y": rng.normal(size=2000) * (1 + 2 * x) * (0.3 + z)}
        bands = lv.lvs("y ~ local(x, by=z, knots=2)", data).fit(cov_type="robust").bands()
        scores += list((bands.estimate / bands.se).dropna())
    assert np.std(scores) == pytest.approx(1, abs=0.12)


def test_null_terms_are_not_adjusted_for_when_that_costs():
    data = curves(30)
    data["twin"] = data.x + np.random.default_rng(5).normal(0, 0.5, 30)[data.id]
    results = fit(data, "y ~ local(x + twin, by=z)", groups="id")
    alone = fit(data, "y ~ local(x, by=z)", groups="id").bands()
    np.testing.assert_allclose(results.bands(terms="x").estimate, alone.estimate, atol=1e-7)
    assert "not adjusted for 'twin'" in notes(results)


def test_maps_use_the_regions(data):
    bands = fit(data, "y ~ local(x, by=[z, a], knots=[2, 3])").bands()
    assert len(bands) == 4 and bands.start[0] == (0, data.a.min())


@pytest.mark.parametrize("groups", [None, "id"])
def test_order_and_units_change_nothing(groups):
    data = simulate(1500).assign(id=lambda d: d.index // 30)
    other = data.assign(y=1e3 * data.y + 1e6, z=1e-3 * data.z - 7).sample(frac=1, random_state=0)
    first, second = (fit(own, groups=groups).bands().iloc[:, 4:] for own in (data, other))
    np.testing.assert_allclose(first, second / 1e3, atol=1e-5)


def test_bands_are_saved(results, tmp_path):
    results.save(tmp_path / "fit.lvs")
    pd.testing.assert_frame_equal(lv.load(tmp_path / "fit.lvs").bands(0.1), results.bands(0.1))
    old = lv.load(DATA / "format1_exact.lvs")
    assert old.plot().axes and "evidence for no effect" not in str(old.summary())
    with pytest.raises(lv.DataError, match="format 1"):
        old.bands()
