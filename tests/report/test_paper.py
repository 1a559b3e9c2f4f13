"""What goes into a paper: its table, its names, its methods and its checks."""

import io

import numpy as np
import pandas as pd
import pytest

import lvselect as lv

from .. import cases
from ..helpers import FORMULA, curves, fit, fit_case, simulate
from .test_summary import awkward_results

WAGES = lv.datasets.load_cps91()
LABELS = {"np.log(wage)": "log pay", "age": "Age", "sex": "Sex", "female": "women"}


@pytest.fixture(scope="module")
def wages():
    return fit(WAGES, "np.log(wage) ~ local(C(race, Treatment('black')) + sex, by=age) + union")


def test_the_table_has_each_bands_mean(wages):
    table = wages.table([18, 30, 59], LABELS)
    assert list(table.header) == ["Age", "18 to 30", "31 to 59"] and "log pay" in table.title
    found = pd.read_csv(io.StringIO(table.as_csv()), index_col=0)
    assert list(found.index) == ["race: nonblack vs black", "Sex: women vs male"]
    older = wages.average_effects((31, 59), terms="sex")[["estimate", "lower", "upper"]]
    np.testing.assert_allclose(found.iloc[1, 3:], older.iloc[0], atol=0.006)
    drawn = (
        wages.sample(8000, np.linspace(30.05, 58.95, 290), terms="sex")
        .groupby("draw")
        .effect.mean()
    )
    shrunk = pd.read_csv(io.StringIO(wages.table([18, 30, 59], shrink=True).as_csv()), index_col=0)
    np.testing.assert_allclose(
        shrunk.iloc[1, 3:], [drawn.mean(), *drawn.quantile([0.025, 0.975])], atol=0.004
    )
    for text in (table.as_text(), table.as_html(), table.as_latex()):
        assert f"{found.iloc[1, 3]:.3f}" in text and f"{found.iloc[1, 5]:.3f}]" in text
    ratios = pd.read_csv(
        io.StringIO(wages.table([18, 30, 59], exponentiate=True).as_csv()), index_col=0
    )
    np.testing.assert_allclose(ratios, np.exp(found))


def test_the_table_keeps_text_and_leaves_gaps_empty():
    table = awkward_results().table()
    assert "&lt;b&gt; vs $x$" in table.as_html() and r"50\% vs \$x\$" in table.as_latex()
    assert '"\'=1+1"' in table.as_csv()
    assert fit_case(cases.one_group_ends(0)).table().rows[0][-1].text == ""


def test_readers_see_levels_and_references(wages):
    summary = wages.summary(full=True, labels=LABELS)
    assert "Sex has an effect at Age" in " ".join(summary.findings) and "women vs male" in " ".join(
        summary.findings
    )
    assert (
        "race = black" in str(summary.tables["model"])
        and summary.tables["terms"] is summary.tables[1]
    )
    figure = wages.plot_effects(labels=LABELS)
    assert [ax.get_title() for ax in figure.axes] == [
        "race: nonblack vs black",
        "Sex: women vs male",
    ]
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == (
        "Age",
        "effect on log pay",
    )
    assert wages.effects([30]).column[1] == "sex[T.female]"
    with pytest.raises(lv.OptionError, match="Did you mean 'sex'"):
        wages.table(labels={"sexx": "Sex"})
    with pytest.raises(KeyError, match="Did you mean 'stretches'"):
        summary.tables["stretch"]


def test_ratios_are_in_the_outcomes_own_base(wages):
    decimal = fit(
        WAGES, "np.log10(wage) ~ local(C(race, Treatment('black')) + sex, by=age) + union"
    )
    for name in ("effects", "regions", "bands"):
        plain, ratio = (
            getattr(wages, name)(terms="sex", exponentiate=flag) for flag in (False, True)
        )
        np.testing.assert_allclose(ratio.estimate, np.exp(plain.estimate))
        np.testing.assert_allclose(
            getattr(decimal, name)(terms="sex", exponentiate=True).upper, ratio.upper, rtol=1e-4
        )
        assert set(ratio.term) == {"sex"}
    line = wages.plot_effects(terms="sex", exponentiate=True).axes[0].lines[0]
    assert line.get_ydata()[0] == pytest.approx(
        wages.effects([18], terms="sex", exponentiate=True, shrink=False).estimate[0]
    )


def test_methods_describe_this_fit(wages):
    for part in (
        "7,142 rows",
        "race (reference: black)",
        "5, 10 and 15 knots",
        "union",
        "arXiv:2401.10235",
    ):
        assert part in wages.methods()
    grouped = fit(curves(), "y ~ local(x, by=z, knots=4)", groups="id").methods(0.9)
    assert (
        "30 subjects (id) with one curve each, at 24 points" in grouped
        and "cluster-robust" in grouped
        and "at least 0.9." in grouped
    )
    assert "free knots" in fit(simulate(), 'y ~ local(x, by=z, knots="free")').methods()


@pytest.mark.parametrize("knots", ["[3, 5]", '"free"'])
def test_sensitivity_equals_refits(data, knots):
    model = lv.lvs(FORMULA.replace("[3, 5]", knots), data)
    table = model.fit().sensitivity()
    assert list(table.g[:5]) == [0.001, 0.01, 0.1, 1, 10] and table.stretches[3].endswith("to 10")
    expected = model.fit(prior=lv.Normal(g=0.01)).terms
    np.testing.assert_allclose(
        table[table.g == 0.01][["prob", "log10_bf"]], expected.iloc[:, :2], atol=1e-8
    )


def test_diagnostics():
    data = curves(60, 40, rho=0.8)
    results = fit(data, "y ~ local(x, by=z, knots=3)", groups="id")
    axes = results.plot_diagnostics().axes
    np.testing.assert_allclose(
        [bar.get_height() for bar in axes[3].patches[:3]], 0.8 ** np.arange(1, 4), atol=0.06
    )
    assert [bar.get_height() for bar in axes[4].patches] == [1200, 1200]
    np.testing.assert_allclose(axes[1].lines[0].get_ydata(), 1, atol=0.25)
    assert len(fit(simulate(), "y ~ local(x, by=[z, a], knots=3)").plot_diagnostics().axes) == 5


def test_labels_of_params_are_rounded(wages):
    assert "(18.0, 20.929]" in str(wages.params)


def test_many_levels_get_panels_and_keep_their_colours():
    data = simulate(2200).assign(g=np.resize(list("ABCDEFGHIJK"), 2200))
    results = fit(data, "y ~ local(C(g, Treatment('C')), by=z, knots=2)")
    panels = results.plot().axes
    colours = {ax.get_title()[3]: ax.lines[0].get_color() for ax in panels}
    assert len(set(colours.values())) == len(panels) == 10
    legend = results.plot_fit().axes[0].get_legend()
    for text, line in zip(legend.get_texts(), legend.get_lines(), strict=True):
        assert text.get_text() == "C" or colours[text.get_text()] == line.get_color()


def test_fitted_and_observed_means_are_comparable():
    data = simulate(6000).assign(y=lambda d: 1 * (d.y + 3 * d.a > -3))
    ax = fit(data, "y ~ local(b, by=z, knots=3) + a", family="binomial").plot_fit().axes[0]
    assert abs((ax.collections[0].get_offsets()[:, 1] - ax.lines[1].get_ydata()).mean()) < 0.01
