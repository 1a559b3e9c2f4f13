"""Several outcomes at once, beside MNE and spm1d; and maps. It needs both packages."""

import resource
import time
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import spm1d
from scipy import sparse, stats

import lvselect as lv
from lvselect.permutation.clusters import MASS
from lvselect.permutation.statistic import THRESHOLD
from tests import cases

from .common import fit_case, options, over_seeds, show


def read_eeg(folder):
    data, pairs = (
        pd.read_csv(Path(folder, name)) for name in ("eeg_channels.csv.gz", "eeg_neighbours.csv")
    )
    return data, list(data.columns[3:]), pairs


def beside_mne(folder):
    """MNE's own t statistics are timed. Its clusters are compared on Normal scores, which add up to
    our masses."""
    data, channels, pairs = read_eeg(folder)
    values = data[channels].to_numpy().reshape(data.subject.nunique(), -1, len(channels))
    first = (data.groupby("subject").group.first() == data.group.iloc[0]).to_numpy()
    ends = pairs.map(channels.index).to_numpy().T
    adjacency = sparse.coo_matrix((np.ones(len(pairs)), tuple(ends)), shape=(len(channels),) * 2)
    shared = {
        "n_permutations": 2000,
        "adjacency": adjacency + adjacency.T,
        "rng": 0,
        "verbose": "error",
    }
    designs = {
        "group": (
            mne.stats.spatio_temporal_cluster_test,
            [values[~first], values[first]],
            mne.stats.ttest_ind_no_p,
            18,
        ),
        "1": (mne.stats.spatio_temporal_cluster_1samp_test, values, mne.stats.ttest_1samp_no_p, 19),
    }
    rows = {}
    for term, (test, samples, student, df) in designs.items():
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            joint = lv.fit_joint(
                f"~ local({term}, by=time)",
                data,
                channels,
                groups="subject",
                neighbours=pairs,
                progress=False,
            )
            joint.findings()
            middle = time.perf_counter()
            test(samples, stats.t.isf(0.025, df), stat_fun=student, tail=0, **shared)
            seconds.append((middle - start, time.perf_counter() - middle))

        def normal(*x, student=student, df=df):
            t = student(*x)
            size = np.sqrt(df * np.log1p(t * t / df)) * (8 * df + 1) / (8 * df + 3)
            return np.sign(t) * size if len(x) == 1 else size

        # For two samples, MNE's null has only the positive clusters. So it is given their size.
        tail = int(term == "group")
        scores, theirs, tails, _ = test(samples, THRESHOLD, stat_fun=normal, tail=tail, **shared)
        tested = joint._record.terms[0]
        ours = {each.places.tobytes() for each in tested.clusters if each.contrast == 0}
        same = [
            np.sort(channel * len(scores) + point).tobytes() in ours for point, channel in theirs
        ]
        null = tested.peaks.nulls[term == "group"][0, MASS]  # the permutations, or the flips
        by_mass = np.array(
            [(null >= abs(scores[each]).sum() * (1 - 1e-6)).mean() for each in theirs]
        )
        ours, peer = np.min(seconds, axis=0)
        rows[term] = (
            len(same),
            np.mean(same),
            abs(by_mass - tails).max(),
            tails.min(),
            joint.p_values.iloc[0],
            ours,
            peer,
            ours / peer,
        )
    columns = [
        "clusters",
        "same",
        "p by mass, gap",
        "MNE's p",
        "our p",
        "seconds",
        "MNE's",
        "ratio",
    ]
    show("Beside MNE", rows, columns)


def beside_spm1d():
    """The share of the points that spm1d's nonparametric test finds, which the findings hold."""
    sets, tests, rows = spm1d.data.mv1d, spm1d.stats.nonparam, {}
    examples = [
        (sets.hotellings_paired.Neptune1999kneekin, tests.hotellings_paired),
        (sets.hotellings_paired.Pataky2014cop, tests.hotellings_paired),
        (sets.hotellings2.Besier2009muscleforces, tests.hotellings2),
        (sets.cca.Dorn2012, tests.cca),
        (sets.manova1.Dorn2012, tests.manova1),
    ]
    for example, test in examples:
        first, second = example().get_data()
        np.random.seed(0)
        theirs = test(first, second)
        theirs.permuter.build_pdf(-1 if theirs.nPermUnique < 2000 else 2000)
        critical = np.quantile(theirs.permuter.Z, 0.95, method="midpoint")
        values, x = (
            (first, second)
            if second.ndim == 1
            else (np.vstack([first, second]), np.repeat([0, 1], [len(first), len(second)]))
        )
        subject = np.arange(len(x)) % (len(first) if test is tests.hotellings_paired else len(x))
        data = cases._curves(values[..., 0], x=x, id=subject)
        data = data.assign(**{f"v{k}": values[..., k].ravel() for k in range(values.shape[2])})
        formula = f"~ local({'C(x)' if test is tests.manova1 else 'x'}, by=z)"
        joint = lv.fit_joint(formula, data, data.columns[4:], groups="id")
        found, points = joint.findings(), np.flatnonzero(theirs.z > critical)
        held = [((found.start <= point) & (point <= found.end)).any() for point in points]
        rows[f"{example.__name__}, {test.__name__}"] = (
            len(points),
            np.sum(held),
            joint.p_values.iloc[0],
        )
    rows["all"] = *np.sum(list(rows.values()), axis=0)[:2], np.nan
    show("Beside spm1d", rows, ["its points", "held", "our p"])


def shuffled_groups(seed, data, channels, pairs):
    labels = np.random.default_rng(seed).permutation(20) % 2
    data = data.assign(group=labels[pd.factorize(data.subject)[0]])
    return (
        len(
            lv.fit_joint(
                "~ local(group, by=time)",
                data,
                channels,
                groups="subject",
                neighbours=pairs,
                progress=False,
            ).findings()
        )
        > 0
    )


def null_vectors(seed):
    data = cases.vectors(seed)
    designs = ("x", "id"), ("1", "id"), ("x", None)
    rows = data.sample(frac=1, random_state=seed).groupby("id").head(1)
    many = pd.concat(
        [cases.vectors([seed, k]).groupby("id").sample(1, random_state=k) for k in range(10)]
        + [rows]
    )
    return [
        len(
            lv.fit_joint(
                f"~ local({term}, by=z)", data if groups else many, list("abc"), groups=groups
            ).findings()
        )
        > 0
        for term, groups in designs
    ]


def time_frequency(seed):
    data = cases.time_frequency(seed)
    burst = data.z.between(14, 24) & data.hz.between(4, 8)
    twin = data.assign(y=data.y - 1.3 * data.x * burst)
    return [
        len(fit_case(rows, "y ~ local(x, by=[z, hz])")[0].findings()) > 0 for rows in (data, twin)
    ]


def scale():
    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, resource.RLIM_INFINITY))
    rows, rng = {}, np.random.default_rng(0)
    for count in (32, 64, 128):
        names = [f"c{k}" for k in range(count)]
        channels = pd.DataFrame({name: cases._smooth(rng, (40, 500), 5).ravel() for name in names})
        data = cases._curves(np.zeros((40, 500)), x=np.arange(40) % 2, id=range(40)).join(channels)
        start, pairs = (
            time.perf_counter(),
            [(names[k - step], names[k]) for k in range(count) for step in (1, 8)],
        )
        lv.fit_joint(
            "~ local(x, by=z)", data, names, groups="id", neighbours=pairs, progress=False
        ).findings()
        rows[count] = (
            time.perf_counter() - start,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        )
    show("Channels of 500 points, with 40 subjects", rows, ["seconds", "peak MB"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = options(
        __doc__, 200, data="the folder with the EEG", only="mne, spm1d, level, maps or scale"
    )
    if given.data and given.only in (None, "mne"):
        beside_mne(given.data)
    if given.only in (None, "spm1d"):
        beside_spm1d()
    if given.only in (None, "level"):
        shares = dict(
            zip(
                ("two groups", "one sample", "independent rows"),
                over_seeds(null_vectors, given.runs),
                strict=True,
            )
        )
        if given.data:
            eeg = read_eeg(given.data)
            shares["shuffled EEG"] = over_seeds(
                lambda seed: shuffled_groups(seed, *eeg), given.runs
            )
        show("Null runs", {name: [float(share)] for name, share in shares.items()}, ["a finding"])
    if given.only in (None, "maps"):
        show(
            "Runs with a finding",
            {"time_frequency": over_seeds(time_frequency, given.runs)},
            ["effect", "null twin"],
        )
    if given.only in (None, "scale"):
        scale()
