"""Level and coverage where options meet, and in trials, surveys and event studies.

    python -m benchmarks.designs [--runs 200] [--only dropout] [--free]

Each line gives the shares of the runs in which something happened.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

import lvselect as lv
from tests import cases

FIRST_SEED = 7000  # no choice was made on these seeds


def fit(data, free, *, reference=None, fixed="", by="z", tested="x", **options):
    local = f"by={by}" + (', knots="free"' if free else "")
    local += "" if reference is None else f", relative_to={reference}"
    return lv.lvs(f"y ~ local({tested}, {local}){fixed}", data, **options).fit(progress=False)


def covers(res, over, truth):
    row = res.average_effects(over=over).iloc[0]
    return np.nan if np.isnan(row.estimate) else row.lower <= truth <= row.upper


def null(make, **options):
    return lambda seed, free: {"a finding": len(fit(make(seed), free, **options).findings()) > 0}


def repeated(make, visit, truth):
    def run(seed, free):
        res = fit(make(seed), free, groups="id", cov_struct="unstructured")
        return {"a finding": len(res.findings()) > 0, "covers": covers(res, visit, truth)}

    return run


def three_arms(seed):
    """No effect. A low value makes the next visit likelier to be missed, in one arm only."""
    rng, arm = np.random.default_rng(seed), np.arange(90) % 3
    y = rng.normal(size=(90, 1)) + rng.normal(0, 0.5, (90, 5)).cumsum(axis=1)
    missed = rng.random(y.shape) < np.where((arm[:, None] == 0) & (y[:, :1] < 0), 0.5, 0.15)
    missed[:, 0] = False
    data = cases._curves(y, x=np.array(list("ABC"))[arm], id=range(90))
    return data[~missed.ravel()]


def survey(seed):
    """No effect. 15 strata of two units, with levels of their own, and weights that matter."""
    rng = np.random.default_rng(seed)
    unit = rng.integers(0, 30, 3000)
    x = 1 * (rng.random(3000) < rng.uniform(0.2, 0.8, 30)[unit])
    data = cases._oversampled(rng, x, rng.integers(20, 70, 3000), unit)
    return data.assign(y=data.y + rng.normal(size=15)[unit // 2], stratum=unit // 2, id=unit % 2)


def wave_joint(seed, _):
    data = cases.gaps_with_the_wave(seed, 1)
    joint = lv.fit_joint("~ local(x, by=z)", data, ["y", "y2"], groups="id", progress=False)
    return {"a finding": len(joint.findings()) > 0}


def one_place(make, start, end, fixed=""):
    def run(seed, free):
        found = fit(make(seed), free, fixed=fixed).findings()
        return {"found just there": found[["start", "end"]].to_numpy().tolist() == [[start, end]]}

    return run


def five_visits(seed, _):
    res = lv.lvs(
        "y ~ local(x, by=z, breaks=[0, 5, 12])", cases.five_visits(seed), groups="id"
    ).fit()
    _, lower, upper = res.table().values[0][:3]
    return {"covers": lower <= 0 <= upper}


def twelve_groups(seed, _):
    rng, group = np.random.default_rng(seed), np.arange(240) // 20
    a = rng.normal(size=12)[group] + rng.normal(0, 0.5, 240)
    y = a + rng.normal(size=12)[group] + rng.normal(size=240)
    data = pd.DataFrame({"y": y, "x": group % 2, "z": np.arange(240) % 20, "a": a, "id": group})
    row = fit(data, False, fixed=" + a", groups="id").fixed_terms(shrink=False).iloc[0]
    return {"a fixed term covers": row.lower <= 1 <= row.upper}


def event_study(seed, free):
    res = fit(cases.event_study(seed), free, reference=2009, groups="id")
    return {
        "covers": covers(res, None, 1),
        "p_before <= 0.05": res.term_tests().p_before["x"] <= 0.05,
    }


def counts(seed, free):
    res = fit(cases.count_event_study(seed), free, reference=3, groups="id", family="poisson")
    early = res.term_tests().p_before["x"] <= 0.05
    return {"covers": covers(res, None, np.log(1.5)), "p_before <= 0.05": early}


def staggered(never, missing):
    def run(seed, free):
        panel = cases.staggered(seed, never)
        panel = panel[np.random.default_rng(seed).random(len(panel)) >= missing]
        frame = lv.event_frame(panel, "y", "z", "id", "start")
        res = fit(frame, free, reference=-1, by="since", tested="treated", groups="id")
        treated, found = frame[frame.treated == 1], res.regression()
        since = [int(name.split("[")[1][:-1]) for name in found.params.index]
        # The estimand is the mean over the cohorts that are seen at each time.
        starts = np.array([3, 5, 7] if never else [3, 5])
        seen = (starts[np.isin(starts, treated.start[treated.since == s])] for s in since)
        truth = 0.5 * np.maximum(np.add(since, 1), 0) * [np.mean(1 + (each == 3)) for each in seen]
        inside = (found.conf_int()[0] <= truth) & (truth <= found.conf_int()[1])
        bias = {
            f"bias at {s}": each
            for s, each in zip(since, found.params - truth, strict=True)
            if s in (0, 3)
        }
        return {f"at {s}": each for s, each in zip(since, inside, strict=True) if s >= -3} | bias

    return run


STUDIES = {
    "oversampled survey": null(cases.oversampled_survey, groups="id", weights="w"),
    "oversampled within units": null(cases.oversampled_within_units, groups="id", weights="w"),
    "firms in counties": null(cases.firms_in_counties, reference=3, groups=["county", "id"]),
    "gaps with the wave": null(cases.gaps_with_the_wave, groups="id"),
    "gaps with the wave, joint": wave_joint,
    "two probes": null(cases.two_probes),
    "six visits, no effect": null(lambda seed: cases.one_time(seed, at=-1)),
    "one time": one_place(cases.one_time, 12, 12),
    "shared response": one_place(cases.shared_response, 30, 60),
    "blocked time course": one_place(cases.blocked_time_course, 8, 24, " + C(batch)"),
    "five visits": five_visits,
    "twelve groups": twelve_groups,
    "dropout": repeated(cases.dropout, 7, 0),
    "small trial": repeated(cases.small_trial, 4, 0),
    "tumour limit": repeated(lambda seed: cases.tumour_limit(seed).query("z <= 10"), 10, -0.9),
    "three arms": repeated(three_arms, 4, 0),
    "stratified survey": null(survey, groups="id", strata="stratum", weights="w"),
    "event study": event_study,
    "counts in an event study": counts,
    "staggered": staggered(60, 0),
    "staggered, no controls": staggered(0, 0),
    "staggered, with gaps": staggered(60, 0.1),
}


def one_run(name, seed, free):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lv.LVSelectWarning)
        try:
            return STUDIES[name](seed, free)
        except lv.LVSelectError as error:
            return {f"refused ({str(error)[:30]})": 1}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only", nargs="*", default=list(STUDIES))
    parser.add_argument("--free", action="store_true")
    args = parser.parse_args()
    with joblib.Parallel(-1) as parallel:
        for name in args.only:
            seeds = range(FIRST_SEED, FIRST_SEED + args.runs)
            runs = pd.DataFrame(
                parallel(joblib.delayed(one_run)(name, s, args.free) for s in seeds)
            )
            refused = runs.columns.str.startswith("refused")
            runs.loc[:, refused] = runs.loc[:, refused].fillna(0)
            print(f"{name}: {runs.astype(float).mean().round(3).to_dict()}", flush=True)
