"""Whether, how much and where: flat findings, intervals after a search, and the short summary."""

import numpy as np
import pytest
from scipy import stats

import lvselect as lv
from lvselect.estimates.bands import Mean
from lvselect.report.claims.sizes import after_search

from .. import cases
from ..helpers import fit, fit_case

SIZE = ["estimate", "lower", "upper"]


def said(results):
    return " ".join(results.summary().findings)


@pytest.mark.parametrize("knots", ["", ', knots="free"'])
def test_a_flat_gap_is_one_finding_with_its_average(knots):
    results = fit(cases.flat_gap(1, 6), f"y ~ local(x, by=z{knots})")
    np.testing.assert_array_equal(results.findings()[SIZE], results.average_effects()[SIZE])
    assert "with no clear sign that it varies with z" in said(results)


def test_a_trend_alone_is_a_finding_without_a_place_or_a_size():
    results = fit_case(
        cases.trial(1, gain=1.2).assign(y=lambda d: d.y - d.groupby("x").y.transform("mean"))
    )
    (row,) = results.findings().itertuples()
    assert np.isnan([row.start, row.estimate]).all() and row.p_value < 0.001
    assert "It varies with z (p < 0.001), by 0.1" in said(results) and "no effect" not in said(
        results
    )


def test_the_near_limit_is_that_of_a_truncated_normal():
    _, lower, upper = after_search(Mean(3.5, 1, 1e9), 0.01, 4, 0.05)
    found_at = 3.5 - (stats.norm.isf(0.005) - stats.norm.isf(0.025))
    assert upper == pytest.approx(3.5 + 1.96, abs=1e-3)
    assert lower == pytest.approx(3.5 - found_at)  # the floor
    _, lower, _ = after_search(Mean(5, 1, 1e9), 0.01, 3, 0.05)  # c is the critical peak
    assert stats.norm.sf(5 - lower) / stats.norm.sf(3 - lower) == pytest.approx(0.025)
    assert after_search(Mean(-9, 1, 1e9), 1e-12, 3, 0.05)[2] == pytest.approx(-9 + 1.96, abs=0.01)


def test_no_effect_is_said_only_of_a_narrow_interval_over_most_of_the_range():
    assert "evidence for no effect" in said(fit_case(cases.shaped(1, "null")))
    for data, reason in (
        (cases.shaped(1, "null", 300), "leaves room for an effect"),
        (cases.unshared_visits(0), "only a part of the range"),
    ):
        results = fit_case(data)
        assert "no effect" not in said(results) and reason in results.bayes_factor("x").evidence


def test_the_wage_summary_fits_a_screen():
    formula = "np.log(wage) ~ local(race + sex, by=age) + fixed(union)"
    results = lv.lvs(formula, lv.datasets.load_cps91(), groups="couple").fit()
    short, full = results.summary(), results.summary(full=True)
    assert len(str(short).splitlines()) <= 45 and not short.notes
    assert list(results.findings().term) == ["race", "sex"]
    names = ["model", "terms", "stretches", "outside", "resolutions", "fixed"]
    assert [name for name in short.tables.keys() if name != "outside"][:5] == names[:3] + names[4:]
    assert short.tables.keys() == full.tables.keys()
    assert all(table.as_text() in str(full) for table in full.tables)
    assert len(results.methods().split()) < 200


def test_places_are_the_datas_own_values():
    results = fit_case(cases.event_study(0), "y ~ local(x, by=z, relative_to=2009)")
    assert "at z 2010 to 2019 " in said(results)
    assert "at z 15 " in said(fit_case(cases.sharp_rate(0), family="poisson"))
    assert list(results.table().header[1:3]) == ["2000 to 2004", "2005 to 2008"]


def test_a_panel_names_its_comparison():
    rng = np.random.default_rng(0)
    level = rng.normal(size=(60, 1))
    x = level + rng.normal(size=(60, 8))
    data = cases._curves(x - 3 * level + rng.normal(size=(60, 8)), id=range(60)).assign(x=x.ravel())
    with pytest.warns(lv.LVSelectWarning, match="within groups and between groups differ"):
        pooled = fit_case(data)
    assert "on average within and between groups" in said(pooled)
    assert (pooled.findings().upper < 0).all()
    within = fit_case(data, "y ~ local(x, by=z) + C(id)")
    assert "on average within groups" in said(within)
    assert within.findings().estimate.tolist() == pytest.approx([1], abs=0.1)
    assert np.reshape(within.table().values, (-1, 3))[:, 0] == pytest.approx(1, abs=0.3)
    summary = within.summary()
    assert "that term's means by group" in summary.notes[-1]
    assert "(49 more in fixed_terms())" in str(summary) and len(summary.tables["fixed"].rows) == 59


def test_no_estimate_is_drawn_in_a_hatched_range():
    ax = fit_case(cases.one_group_ends(0)).plot_effects().axes[0]
    x, y = ax.lines[0].get_data()
    corners = [
        each.get_patch_transform().transform(each.get_path().vertices) for each in ax.patches
    ]
    assert x[np.isfinite(y)].max() <= np.vstack(corners)[:, 0].min() < 0.61
