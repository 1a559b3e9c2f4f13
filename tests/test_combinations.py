"""Seeded designs of known truth, drawn from all the options."""

import io

import numpy as np
import pytest

import lvselect as lv

from . import combinations

pytestmark = pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")


@pytest.mark.xdist_group("free sampler")
@pytest.mark.parametrize("seed", range(8))
def test_options_that_are_right_alone_are_right_together(seed):
    # A right test gives p < 0.001 now and then. A wrong one gives it again on new data.
    kinds = {kind for kind, _ in combinations.faults_of(seed)}
    assert not kinds or (kinds == {"false"} and not combinations.faults_of(seed, redraw=1))


@pytest.mark.parametrize("seed", range(100, 112))
def test_every_route_gives_one_outcome_the_same_numbers(seed):
    design = combinations.choose(seed)
    design.knots, design.grid = "", "visits"
    data, (formula, options) = combinations.draw(seed, design, 0.2), combinations.call(design)
    alone = lv.lvs(f"y {formula}", data, **options).fit()
    alone.save(file := io.BytesIO())
    table = lv.fit_many(formula, data, combinations.OUTCOMES[:4], at=[8], averages=True, **options)
    table, others = table.query("outcome == 'y'"), [lv.load(io.BytesIO(file.getvalue()))]
    np.testing.assert_allclose(
        table[["average", "average_se"]], alone.average_effects()[["estimate", "se"]], 1e-6
    )
    np.testing.assert_allclose(
        table[["estimate", "prob"]], alone.effects([8])[["estimate", "prob"]], atol=1e-4
    )
    if design.route == "joint":
        others.append(lv.fit_joint(formula, data, ["y", "v1"], draws=20, **options)["y"])
    for other in others:
        np.testing.assert_allclose(other.regression().conf_int(), alone.regression().conf_int())
