"""Each error names the cause."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import lvselect as lv

from .helpers import FORMULA, fit, simulate


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ local(xx, by=z)", "no column 'xx'. Did you mean 'x'"),
        ("y ~ local(x, by=Z)", "Did you mean 'z'"),
        ("y ~ local(np.log(aa), by=z)", r"'aa', used in 'np.log\(aa\)'"),
        ("y ~ local(centre(x), by=z)", "Did you mean 'center'"),
        ("y ~ local(x, by=z, knot=4)", "Did you mean 'knots'"),
        ("y ~ locl(x, by=z)", "Did you mean 'local'"),
        ("y ~ local(x, by=z) + fxed(a)", "Did you mean 'fixed'"),
        ("y ~ x", r"no local\(\)"),
        ("local(x, by=z)", "needs an outcome"),
        ("y + a ~ local(x, by=z)", "one column"),
        ("y ~ local(x)", "needs by="),
        ("y ~ local(x, z)", "name each option"),
        ("y ~ local(x, by=z) + local(a, by=z)", r"only one local\(\)"),
        ("y ~ a * local(x, by=z)", "must stand alone"),
        ("y ~ local(x, by=z", r"never closed[\s\S]*\n {13}\^"),
        ("y ~ local(x +, by=z)", "cannot be read"),
        ("y ~ local(., by=z)", "wildcard"),
        ("y ~ local(x, by=z, knots=1)", "knots=1.*2 or more"),
        ("y ~ local(x, by=z, knots=[2.5, 7.5])", r"knots=\[2.5, 7.5\].*breaks="),
        ("y ~ local(x, by=z, knots=nowhere)", "nowhere"),
        ("y ~ local(x, by=z, breaks=[0, 7, 5, 10])", r"breaks=\[0, 7, 5, 10\].*increasing"),
        ("y ~ local(x, by=z, breaks=[2, 5, 8])", "from 2 to 8, but 'z' runs from 0 to 10"),
        ("y ~ local(x, by=z, breaks=[0, 10], knots=3)", "not both"),
        ("y ~ local(x, by=[z, a], breaks=[0, 10])", "'z': .*'a': "),
        ("y ~ local(x, by=z, degree=4)", "degree=4"),
        ("y ~ local(x, by=z, degree=2) + baseline(degree=1)", "above baseline"),
        ("y ~ local(C(g, Treatment('D')), by=z)", "reference 'D'"),
        ("y ~ local(C(g, levels=['A', 'B']), by=z)", "leaves out 'C'"),
        ("y ~ local(x, by=g)", "'g' holds text, such as '[ABC]'"),
        ("g ~ local(x, by=z)", "'g' holds text, such as '[ABC]'"),
        ("y ~ local(comma, by=z)", r"'comma' holds numbers stored as text, such as '-?\d,\d"),
        ("y ~ local(x, by=z) + gaps", "'gaps'.*'n/a'"),
        ("y ~ local(day, by=z)", "'day' holds dates"),
        ("np.log(b) ~ local(x, by=z)", r"'np.log\(b\)' is infinite or undefined in \d+ rows"),
        ("y ~ local(center(np.log(x)), by=z)", "undefined in"),
        ("y ~ local(huge, by=z)", "'huge' is infinite or undefined in 1 row,"),
        ("y ~ local(I(x.mean()), by=z)", "one value for each"),
        ("y ~ local(empty, by=z)", r"0 of 400.*'empty' \(400\)"),
        ("one ~ local(x, by=z)", "outcome 'one' is constant.*400 rows"),
        ("y ~ local(x, by=one)", "coordinate 'one' is constant.*400 rows"),
        ("y ~ local(x, by=z) + y", "exactly"),
        ("y ~ local(C(a), by=z)", "for 400 rows: 400, and the limit is 200"),
        ("y ~ local(I(data.x), by=z)", "reads the frame 'data'"),
    ],
)
def test_formulas_and_columns(data, formula, message):
    data = data.assign(
        comma=data.x.map(lambda value: f"{value:.2f}".replace(".", ",")),
        gaps=data.x.astype(object).mask(data.index == 3, "n/a"),
        huge=data.x.mask(data.index == 3, np.inf),
        day=pd.date_range("2020", periods=400),
        empty=np.nan,
        one=1,
    )
    with pytest.raises(lv.LVSelectError, match=message):
        fit(data, formula)


@pytest.mark.parametrize(
    ("rows", "message"), [(0, "No rows"), (1, "1 row"), (5, "5 rows"), (9, "9 rows")]
)
def test_too_few_rows(data, rows, message):
    with pytest.raises(lv.DataError, match=message):
        fit(data.head(rows), "y ~ local(x, by=z, knots=8) + a")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, r: lv.lvs(FORMULA, d, group="b"), "Did you mean 'groups'"),
        (lambda d, r: lv.lvs(FORMULA, d, groups="bb"), "Did you mean 'b'"),
        (lambda d, r: lv.lvs(FORMULA, d, groups=[1, 2]), "2 values for 400 rows"),
        (lambda d, r: lv.lvs(FORMULA, d, adjust="globl"), "Did you mean 'global'"),
        (lambda d, r: lv.lvs(FORMULA, "file.csv"), "data frame"),
        (lambda d, r: lv.lvs(FORMULA, pd.concat([d, d.x], axis=1)), "several columns named 'x'"),
        (lambda d, r: lv.LocalSelection(d.y, d.x, d.z, knot=3), "Did you mean 'knots'"),
        (lambda d, r: lv.LocalSelection(d.y, d.x[:9], d.z), "9 values for 400 rows"),
        (lambda d, r: r.model.fit(prio="normal"), "Did you mean 'prior'"),
        (lambda d, r: r.model.fit(model_prior="betabinomial"), "Did you mean 'beta-binomial'"),
        (lambda d, r: r.model.fit(cov_type="HC3"), "'nonrobust', 'robust'"),
        (lambda d, r: r.model.fit(seed=-1), "seed=-1"),
        (lambda d, r: lv.Normal(g=0), "g must be above 0"),
        (lambda d, r: lv.ICAR(a=1), "below 1"),
        (lambda d, r: lv.Complexity(max_size=0), "max_size=0"),
        (lambda d, r: r.summary(treshold=0.9), "Did you mean 'threshold'"),
        (lambda d, r: r.regions(threshold=95), "between 0 and 1"),
        (lambda d, r: r.bayes_factor("G"), "Did you mean 'g'"),
        (lambda d, r: r.bayes_factor("x", (7, 2)), "low first"),
        (lambda d, r: r.bayes_factor("x", (20, 30)), "z = 20 is outside"),
        (lambda d, r: r.tests([11]), "z = 11 is outside the fitted range, 0 to 10"),
        (lambda d, r: r.predict(d.assign(g="D")), "'g' has 'D'"),
        (lambda d, r: r.predict(d.assign(g=1)), "'g' has 1,"),
        (lambda d, r: r.predict(d.assign(x="high")), "'x' holds text, such as 'high'"),
        (lambda d, r: r.predict(d.assign(z=10.5)), "z = 10.5 is outside"),
        (lambda d, r: r.predict(d.drop(columns="a")), "no column 'a'"),
        (
            lambda d, r: fit(d, "y ~ local(I(x - x.mean()), by=z)").predict(d),
            "all the rows at once",
        ),
        (lambda d, r: fit(d, "y ~ local(pd.qcut(x, 3), by=z)").predict(d), "all the rows at once"),
    ],
)
def test_options_and_new_data(data, results, call, message):
    with pytest.raises(lv.LVSelectError, match=message):
        call(data, results)


@pytest.mark.parametrize(
    ("formula", "options", "limit"),
    [
        ("local(x, by=z, knots=10**7)", {}, "2,000"),
        ("local(x, by=z, knots=range(2, 10**9))", {}, "20"),
        ("local(x, by=z, breaks=range(10**9))", {}, "2,000"),
        ("local(x, by=[z, a], knots=100)", {}, "2,000"),
        ("local(x, by=[z, a, b, y])", {}, "3"),
        ("local(x, by=z) + baseline(knots=10**7)", {}, "2,500"),
        ("local(C(id), by=z)", {}, "500"),
        ("local(x, by=z) + name", {}, "500"),
        ("local(C(id % 300):C(id % 299), by=z)", {}, "2,000"),
        ("local(C(id % 400), by=z, knots=1000)", {}, "40,000,000"),
        ("local((x + a + b)**40, by=z)", {}, "20,000"),
        (f"local({'(' * 500}x{')' * 500}, by=z)", {}, "30"),
        (f"local({' + '.join(f'I(x + {i})' for i in range(40))}, by=z)", {"method": "exact"}, "14"),
    ],
    ids=range(13),
)
def test_limits(formula, options, limit):
    data = simulate(3000).assign(id=np.arange(3000), name=lambda d: d.id.map("person {}".format))
    with pytest.raises(lv.LimitError, match=f"limit is {limit}"):
        lv.lvs(f"y ~ {formula}", data).fit(**options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ local(x, by=z) + (1|id)", {}, "groups='id'"),
        ("y ~ s(z) + s(z, by=x, k=20)", {}, r"local\(x, by=z\)"),
        ("y ~ local(x, by=z) + s(a)", {}, r"bs\(column"),
        ("y ~ local(x, by=z)", {"family": sm.families.NegativeBinomial(alpha=1)}, '"poisson"'),
        ("y ~ local(one, by=z)", {"groups": "id"}, "level patient of 'one' has a single group"),
        ("y ~ local(endless, by=z)", {}, "in 1 row, such as inf. Drop"),
        ("units ~ local(x, by=z) + gappy", {}, "because of '-'"),
    ],
)
def test_messages_point_to_the_cause(data, formula, options, message):
    first = data.index == 0
    data["id"] = np.arange(400) % 31
    data["one"] = np.where(data.id == 0, "patient", "control")
    data["endless"], data["gappy"] = data.x.mask(first, np.inf), data.a.mask(first)
    data["units"] = data.y.astype(str).mask(first, "-")
    with pytest.raises(lv.LVSelectError, match=message):
        lv.lvs(formula, data, **options).fit()


def test_the_size_is_checked_before_the_columns_are_built(monkeypatch):
    monkeypatch.setattr("lvselect.formula.language.code_terms", None)
    data = {"y": np.arange(2000.0), "z": np.arange(2000.0), "g": np.arange(2000) % 500}
    with pytest.raises(lv.LimitError, match="cross-products"):
        lv.lvs("y ~ local(C(g), by=z, knots=500)", data)
