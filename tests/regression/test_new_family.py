"""A family is one class. No other code may need to know its name."""

import io

import pandas as pd
import pytest

import lvselect as lv
from lvselect.regression import families

from .. import combinations

pytestmark = pytest.mark.filterwarnings("ignore::lvselect.LVSelectWarning")


@pytest.mark.parametrize("unit", ["rows", "subjects"])
@pytest.mark.parametrize("known", ["gaussian", "binomial", "poisson"])
def test_a_family_under_a_new_name_gives_the_same_on_every_route(known, unit, monkeypatch):
    twin = type("Twin", (type(families.FAMILIES[known]),), {"name": "twin"})()
    monkeypatch.setitem(families.FAMILIES, "twin", twin)
    design = combinations.choose(0)
    vars(design).update(family=known, unit=unit, grid="visits", knots="", terms="x")
    vars(design).update(standard=False, relative=unit == "subjects")
    data, (formula, options) = combinations.draw(0, design, 1.0), combinations.call(design)
    data = data[data.id < 60]

    def tables(family):
        options["family"] = family
        alone = lv.lvs(f"y {formula}", data, **options).fit()
        alone.save(file := io.BytesIO())
        many = lv.fit_many(formula, data, combinations.OUTCOMES, at=[8], averages=True, **options)
        joint = lv.fit_joint(formula, data, ["y", "v1"], draws=20, **options)
        loaded = lv.load(io.BytesIO(file.getvalue()))
        return [alone.effects(), alone.bands(), loaded.findings(), many, joint.findings()]

    for first, second in zip(tables(known), tables("twin"), strict=True):
        pd.testing.assert_frame_equal(first, second)
