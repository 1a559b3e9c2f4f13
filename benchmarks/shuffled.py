"""Data with no effect: real data sets whose tested term is shuffled, and cases that can mislead.

Each design gives a data frame, a formula with a place for the knots, and the model's options.
"""

import functools
from pathlib import Path

import numpy as np
import pandas as pd

from . import cases
from .common import fit_case, options, over_seeds

ONE = "y ~ local(x, by=z{})"
POISSON, BINOMIAL = {"family": "poisson"}, {"family": "binomial"}


def uneven(seed, role):
    """Rows of very different sizes, each with its own rate or mean."""
    r = np.random.default_rng(seed)
    data = cases.uneven_exposure(seed)
    if role == "trials":
        trials = np.ceil(10 * data.t).astype(int)
        return data.assign(t=trials, y=r.binomial(trials, r.beta(2, 5, len(data))))
    if role == "offset":
        return data.assign(t=np.log(data.t))
    return data.assign(y=r.gamma(2, 1, len(data))) if role == "weights" else data


def in_family(data, family, seed):
    """The same design with a yes/no or a count outcome, which follows the Gaussian one."""
    if family == "binomial":
        return data.assign(y=1 * (data.y > 0.8))
    if family == "poisson":
        return data.assign(y=np.random.default_rng([seed, 1]).poisson(np.exp(0.6 * data.y)))
    return data


def overdispersed_table(seed):
    """As summed_table, with no effect, and with a chance of its own in each row."""
    r, data = np.random.default_rng(seed), cases.summed_table(seed)
    return data.assign(y=r.binomial(1000, r.beta(60, 160, len(data))))


def scattered_counts(seed):
    """Four large and very skewed counts at each of 30 values: rows, though shaped like a table."""
    r, row = np.random.default_rng(seed), np.arange(120)
    y = r.poisson(22 * r.gamma(0.3, 1 / 0.3, 120) * r.lognormal(0, 1, 120))
    return pd.DataFrame({"y": y, "x": row % 2, "z": row // 4})


def many_skewed_counts(seed):
    """As skewed, in 7,000 rows, of which a tenth have x = 1."""
    r = np.random.default_rng(seed)
    y = r.poisson(22 * r.gamma(0.3, 1 / 0.3, 7000) * r.lognormal(0, 1, 7000))
    return pd.DataFrame({"y": y, "x": 1 * (r.random(7000) < 0.1), "z": r.random(7000)})


def simulated():
    designs = {}
    for make in (cases.rare_levels, cases.skewed_covariate, cases.rare_subjects):
        for family in ("gaussian", "binomial", "poisson"):
            designs[f"{make.__name__}, {family}"] = lambda seed, make=make, family=family: (
                in_family(make(seed), family, seed),
                ONE,
                {"family": family},
            )
    roles = {"exposure": POISSON, "offset": POISSON, "trials": BINOMIAL, "weights": {}}
    for role, family in roles.items():
        designs[f"uneven {role}"] = lambda seed, role=role, family=family: (
            uneven(seed, role),
            ONE,
            {role: "t", **family},
        )
    designs["uneven exposure, 100 groups"] = lambda seed: (
        cases.uneven_exposure(seed).assign(id=np.arange(2000) // 20, x=np.arange(2000) // 20 % 2),
        ONE,
        {"exposure": "t", **POISSON},
    )
    beside = ONE.replace("(x", "(x + " + " + ".join(f"w{j}" for j in range(12)))
    designs["weak_confounders"] = lambda seed: (cases.weak_confounders(seed), beside, {})
    designs["skewed_counts"] = lambda seed: (cases.skewed_counts(seed), ONE, POISSON)
    designs["skewed_counts, without groups"] = lambda seed: (
        cases.skewed_counts(seed).assign(
            y=lambda d: np.random.default_rng(seed).permutation(d.y.to_numpy())
        ),
        ONE,
        {"groups": None, **POISSON},
    )
    designs["scattered counts"] = lambda seed: (scattered_counts(seed), ONE, POISSON)
    designs["many skewed counts"] = lambda seed: (many_skewed_counts(seed), ONE, POISSON)
    designs["overdispersed table"] = lambda seed: (
        overdispersed_table(seed),
        ONE,
        {"trials": "n", **BINOMIAL},
    )
    return designs


def shuffle(data, term, seed):
    """`data` with the column x, which is `term` dealt out anew among the rows or the groups."""
    r = np.random.default_rng(seed)
    if "id" not in data:
        return data.assign(x=r.permutation(data[term].to_numpy()))
    labels = data.groupby("id")[term].first()
    return data.assign(x=data.id.map(pd.Series(r.permutation(labels.to_numpy()), labels.index)))


def real(folder):
    def salary():
        return pd.read_csv(Path(folder, "salary2019.csv.gz")).assign(
            y=lambda d: np.log10(d.income), z=lambda d: d.age
        )

    def wages():
        return pd.read_csv(Path(folder, "nlsy_wages.csv.gz")).assign(
            y=lambda d: d.lnw, z=lambda d: d.exper
        )

    def insurance():
        return pd.read_csv(Path(folder, "meps_insurance.csv.gz")).assign(
            y=lambda d: d.insurance, z=lambda d: d.age
        )

    def curves(name):
        return lambda: pd.read_csv(Path(folder, "curves", f"{name}.csv.gz"))

    def design(load, term, model=None, rows=None):
        def make(seed):
            data = load() if rows is None else load().sample(rows, random_state=seed)
            return shuffle(data, term, seed), ONE, model or {}

        return make

    return {
        "salary, race": design(salary, "race"),
        "salary, 2,000 rows, occupation": design(salary, "occupation", rows=2000),
        "wage histories, schooling": design(wages, "hgc"),
        "wage histories, schooling as a factor": design(
            lambda: wages().assign(hgc=lambda d: d.hgc.astype("category")), "hgc"
        ),
        "wage histories, high pay": design(
            lambda: wages().assign(y=lambda d: d.lnw > 2.4), "black", BINOMIAL
        ),
        "insurance, ethnicity": design(insurance, "ethnicity", BINOMIAL),
        "insurance, education": design(insurance, "education", BINOMIAL),
        "family size, ethnicity": design(
            lambda: insurance().assign(y=lambda d: d.family - 1), "ethnicity", POISSON
        ),
        **{f"{name} curves": design(curves(name), "label") for name in ("knee", "weather", "cca")},
    }


def designs(folder):
    return simulated() | (real(folder) if folder else {})


def false_claims(make, seed):
    """Under free and then fixed knots: whether x has a stretch, and the share of its columns whose
    simultaneous band excludes zero."""
    data, formula, model = make(seed)
    claims = []
    for knots in (', knots="free"', ""):
        results = fit_case(data, formula.format(knots), **model)[0]
        bands = results.bands(terms="x")
        excludes = (bands.simultaneous_lower > 0) | (bands.simultaneous_upper < 0)
        claims += [len(results.regions(terms="x")) > 0, excludes.groupby(bands.column).any().mean()]
    return claims


if __name__ == "__main__":
    given = options(
        __doc__,
        200,
        data="a folder with the salary, wage and insurance files, and curves/",
        only="a part of the designs' names",
        first="the first seed; the default is 10,000",
    )
    seeds = int(given.first or 10_000) + np.arange(given.runs)
    print(f"{'Share of runs with a false claim':40} free: stretch, band; fixed: stretch, band")
    for name, make in designs(given.data).items():
        if (given.only or "") in name:
            shares = over_seeds(functools.partial(false_claims, make), given.runs, seeds)
            print(f"{name:40}", *(f"{share:10.3f}" for share in shares), flush=True)
