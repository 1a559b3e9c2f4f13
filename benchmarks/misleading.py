"""Fixed knots on data that can mislead: what is said, what is warned of, and repeated measures."""

from pathlib import Path

import numpy as np
import pandas as pd

from . import cases
from .common import discovered, fit_case, in_stretches, options, over_seeds, show

NO_EFFECT = "evidence for no effect"
ONE = "y ~ local(x, by=z)"


def statements(runs):
    def said(make, over=None):
        def run(seed):
            results, _ = fit_case(make(seed))
            return NO_EFFECT in results.bayes_factor("x", over).evidence, NO_EFFECT in str(
                results.summary()
            )

        return over_seeds(run, runs)

    def wrong_level(seed):
        found = fit_case(cases.early_and_late(seed))[0].regions()
        return np.where(found.column == "x[T.B]", found.end > 0.6, found.start < 0.4).any()

    rows = {
        "small_constant": said(cases.small_constant),
        "thin_tail, 0.8 to 1": said(cases.thin_tail, (0.8, 1)),
        "brief_peak": said(cases.brief_peak),
        "null, n = 50,000": said(lambda seed: cases.shaped(seed, "null", 50_000)),
    }
    show(f"Runs that say {NO_EFFECT!r}", rows, ["of that range", "of any range"])
    print("early_and_late, runs with a stretch for the wrong level:", over_seeds(wrong_level, runs))


def assumptions(runs, folder):
    def outcome(make, warning, formula=ONE, null=slice(None), **model):
        def run(seed):
            data = make(seed)
            own = {key: value(data) for key, value in model.items()}
            results, warned = fit_case(data, formula, **own)
            false = discovered(results)[0, null].any()
            return false, warning in warned, false and warning not in warned

        return over_seeds(run, runs)

    rows = {
        "miscoded_age": outcome(cases.miscoded_age, "One region", null=slice(2)),
        "skewed_coordinate": outcome(cases.skewed_coordinate, "baseline"),
        "seasons": outcome(cases.seasons, "baseline"),
        "noisy_minority": outcome(cases.noisy_minority, "variance differs"),
        "one_series": outcome(cases.one_series, "Neighbours"),
        "  in blocks of 25": outcome(cases.one_series, "Neighbours", groups=lambda d: d.z // 25),
        "drifting_confounder": outcome(cases.drifting_confounder, "drifts", ONE + " + a"),
        "  with a:z": outcome(cases.drifting_confounder, "drifts", ONE + " + a + a:z"),
    }
    if folder:
        ames = pd.read_csv(Path(folder, "ames.csv.gz"))

        def labelled(seed):
            districts = np.random.default_rng(seed).permutation(ames.Neighborhood.unique())
            return ames.assign(x=ames.Neighborhood.isin(districts[::2]))

        formula = "np.log(Sale_Price) ~ local(x, by=[Longitude, Latitude])"
        rows["ames"] = outcome(labelled, "Neighbours", formula)
        rows["  by neighbourhood"] = outcome(
            labelled, "Neighbours", formula, groups=lambda d: d.Neighborhood
        )
    show("Broken assumptions", rows, ["false discovery", "warned", "false and silent"])
    shapes = list(cases.SHAPES)
    warned = over_seeds(
        lambda seed: bool(fit_case(cases.shaped(seed, shapes[seed % 7]))[1]), 7 * runs
    )
    print("shaped, runs with any warning:", warned)


def designs(runs):
    def within(make, effect):
        def run(seed):
            data = make(seed)
            points = np.linspace(data.z.min(), data.z.max(), 100)
            active = effect(points) != 0
            fits = (
                fit_case(data),
                fit_case(data, ONE + " + C(id)"),
                fit_case(data.assign(y=data.y - data.x * effect(data.z))),
            )
            default, dummies, null = (in_stretches(results, points) for results, _ in fits)
            return default[active].mean(), dummies[active].mean(), null.mean()

        return over_seeds(run, runs)

    def crossed(seed):
        data, both = cases.crossed_items(seed), {"groups": ["id", "word"]}
        real = fit_case(data.assign(y=data.y + 1.5 * data.x * (data.z < 15)), **both)[0]
        false = (discovered(fit_case(data, **own)[0]).any() for own in ({}, both))
        return *false, in_stretches(real, range(15)).mean()

    rows = {
        "unequal_trials": within(cases.unequal_trials, lambda z: 0.5 + 0 * z),
        "irregular_within": within(cases.irregular_within, lambda z: 0.6 * (z > 0.5)),
    }
    show("Repeated measures", rows, ["power", "power with C(id)", "false share"])
    peak = over_seeds(
        lambda seed: in_stretches(fit_case(cases.brief_peak(seed))[0], [390])[0], runs
    )
    print("brief_peak, runs that find it:", peak)
    show(
        "Crossed items",
        {"": over_seeds(crossed, runs)},
        ["false, by id", "false, by both", "power"],
    )

    def separation(seed):
        rng = np.random.default_rng(seed)
        data = {"z": rng.random(600), "x": rng.integers(0, 2, 600), "y": rng.poisson(0.1, 600)}
        return "separation" in fit_case(data, family="poisson")[1]

    print("Sparse null counts, runs warned of separation:", over_seeds(separation, runs))


if __name__ == "__main__":
    given = options(
        __doc__, 200, data="a folder with ames.csv.gz", only="statements, assumptions or designs"
    )
    if given.only in (None, "statements"):
        statements(given.runs)
    if given.only in (None, "assumptions"):
        assumptions(given.runs, given.data)
    if given.only in (None, "designs"):
        designs(given.runs)
