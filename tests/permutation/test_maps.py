"""The test on two coordinates."""

import numpy as np
from matplotlib.collections import LineCollection, QuadMesh

from .. import cases
from ..helpers import fit, fit_case, simulate


def test_a_shared_grid_is_tested_and_drawn_at_its_own_points():
    data = cases.time_frequency(0).query("8 <= z < 30 and hz < 20")
    fits = [
        fit_case(data, f"y ~ local(x, by=[z, hz], knots={k}) + baseline(knots=3)") for k in (2, 4)
    ]
    assert fits[0].p_values["x"] == fits[1].p_values["x"] < 0.001
    (row,) = fits[0].findings().itertuples()
    np.testing.assert_allclose([row.start, row.end], [(13.5, 4.1), (24.5, 7.8)], atol=0.1)
    assert row.lower < 1.3 < row.upper
    drawn = fits[0].plot_effects().axes[0].collections
    assert isinstance(drawn[0], QuadMesh) and drawn[0].get_array().size == 22 * 15
    assert any(isinstance(each, LineCollection) and each.get_segments() for each in drawn)


def test_scattered_rows_get_places_that_do_not_depend_on_the_knots():
    data = simulate(1500, effect=0.12)
    p_values = [fit(data, f"y ~ local(x, by=[z, a], knots={k})").p_values["x"] for k in (2, 3, 5)]
    assert np.ptp(p_values) == 0 and 0.001 < p_values[0] < 0.9
