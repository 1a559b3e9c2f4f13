"""Small data sets of known truth, each of a kind that can mislead. Each takes a seed.

Unless a docstring says otherwise, fit "y ~ local(x, by=z)", with groups="id" where there is an id.
"""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

SHAPES = {
    "null": lambda z: 0 * z,
    "constant": lambda z: 0.2 + 0 * z,
    "line": lambda z: z,
    "sine": lambda z: 0.5 * np.sin(2 * np.pi * z),
    "step": lambda z: 0.5 * (z > 0.37),
    "ramp": lambda z: 0.6 * np.clip((z - 0.43) / 0.3, 0, 1),
    "bump": lambda z: 0.8 * np.sin(np.pi * np.clip((z - 0.32) / 0.2, 0, 1)).round(12),
}


def _frame(y, x, z, **others):
    return pd.DataFrame({"y": y, "x": x, "z": z, **others})


def _curves(values, **covariates):
    count, points = values.shape
    columns = {name: np.repeat(column, points) for name, column in covariates.items()}
    return pd.DataFrame({"y": values.ravel(), "z": np.tile(np.arange(points), count), **columns})


def shaped(seed, shape, n=5000):
    """Independent rows, with the effect SHAPES[shape]."""
    r = np.random.default_rng(seed)
    z, x = r.random(n), r.integers(0, 2, n)
    return _frame(np.sin(3 * z) + x * SHAPES[shape](z) + r.normal(size=n), x, z)


def planted(seed, curves, shape, subjects=None):
    """Real curves (columns id, z, y) with a made-up label, and an effect that peaks at four
    standard errors. `shape` is "null", "bump" (on 0.32 to 0.62) or "ramp" (from 0.43)."""
    r = np.random.default_rng(seed)
    d = curves.assign(z=(curves.z - curves.z.min()) / np.ptp(curves.z))
    if subjects:
        d = d[d.id.isin(r.choice(d.id.unique(), subjects, replace=False))]
    index = pd.factorize(d.id)[0]
    d = d.assign(x=(r.permutation(index.max() + 1) % 2)[index])
    middle = d[(d.z > 0.4) & (d.z < 0.7)]
    noise = (middle.y - np.polyval(np.polyfit(middle.z, middle.y, 4), middle.z)).std()
    effect = {
        "null": 0,
        "bump": np.sin(np.pi * np.clip((d.z - 0.32) / 0.3, 0, 1)).round(12),
        "ramp": np.clip((d.z - 0.43) / 0.3, 0, 1),
    }[shape]
    return d.assign(y=d.y + d.x * effect * 8 * noise / np.sqrt(middle.id.nunique()))


# Statements that mislead


def small_constant(seed):
    """A gap of 0.06 everywhere, which least squares finds at t = 4."""
    r = np.random.default_rng(seed)
    z, x = r.random(20000), r.integers(0, 2, 20000)
    return _frame(z + 0.06 * x + r.normal(size=20000), x, z)


def thin_tail(seed):
    """Five levels whose gaps never change, and few rows above z = 0.75."""
    r = np.random.default_rng(seed)
    z, level = np.r_[0, 1, r.beta(2, 4, 30000)], r.integers(0, 5, 30002)
    return _frame(0.12 * level + r.normal(size=len(z)), np.array(list("ABCDE"))[level], z)


def reversal(seed):
    """An effect of +1 before z = 50 and of -1 after."""
    r, x = np.random.default_rng(seed), np.repeat([0, 1], 20)
    effect = np.where(np.arange(101) <= 50, 1, -1)
    return _curves(x[:, None] * effect + r.normal(size=(40, 101)), x=x, id=range(40))


def early_and_late(seed):
    """B differs from A only below z = 0.5, and C only above."""
    r = np.random.default_rng(seed)
    z, x = r.random(3000), r.choice(list("ABC"), 3000)
    return _frame((x == "B") * (z < 0.5) + (x == "C") * (z > 0.5) + r.normal(size=3000), x, z)


def uneven_times(seed):
    """Eight sampling times; an effect at 1, 2, 4 and 8 only."""
    z, x = np.repeat([0, 0.5, 1, 2, 4, 8, 24, 48], 100), np.tile([0, 1], 400)
    return _frame(x * (z >= 1) * (z <= 8) + np.random.default_rng(seed).normal(0, 0.7, 800), x, z)


def one_group_ends(seed):
    """The group x = 1 has no rows above z = 0.6."""
    r = np.random.default_rng(seed)
    x = r.integers(0, 2, 2000)
    z = r.random(2000) * np.where(x == 1, 0.6, 1)
    return _frame(x + r.normal(size=2000), x, z)


# False discoveries with no warning


def miscoded_age(seed):
    """Ages 20 to 80 and one 999; an effect above 50."""
    r = np.random.default_rng(seed)
    z, x = r.uniform(20, 80, 3000), r.integers(0, 2, 3000)
    return _frame(0.5 * x * (z > 50) + r.normal(size=3000), x, np.r_[999, z[1:]])


def skewed_coordinate(seed):
    """No effect. The outcome and the covariate both rise steeply where most rows are."""
    r = np.random.default_rng(seed)
    z = r.lognormal(0, 1.5, 20000)
    return _frame(np.log(z) + r.normal(size=20000), 1 * (r.random(20000) < z / (1 + z)), z)


def seasons(seed):
    """No effect. Twenty years of daily values that share a season."""
    r, z = np.random.default_rng(seed), np.arange(7300)
    season = np.sin(2 * np.pi * z / 365)
    return _frame(season + r.normal(size=7300), season + r.normal(0, 0.7, 7300), z)


def noisy_minority(seed):
    """No effect. A tenth of the rows have x = 1 and three times the spread."""
    r = np.random.default_rng(seed)
    z, x = r.random(2000), 1 * (r.random(2000) < 0.1)
    return _frame(z + r.normal(size=2000) * (1 + 2 * x), x, z)


def one_series(seed):
    """No effect. Two unrelated random walks."""
    y, x = np.random.default_rng(seed).normal(size=(2, 1000)).cumsum(axis=1)
    return _frame(y, x, np.arange(1000))


def drifting_confounder(seed):
    """No effect; add "+ a". Both a's effect and its tie to x grow with z."""
    r = np.random.default_rng(seed)
    z, a = r.random(100000), r.normal(size=100000)
    return _frame(3 * z * a + r.normal(size=len(z)), 2 * z * a + r.normal(0, 0.7, len(z)), z, a=a)


# Repeated measures


def unequal_trials(seed):
    """16 subjects with 2 to 6 trials of each condition; an effect of 0.5 everywhere."""
    r = np.random.default_rng(seed)
    subject, x = np.divmod(np.repeat(np.arange(32), r.integers(2, 7, 32)), 2)
    level = 3 * r.normal(size=16)[subject] + 0.5 * x
    return _curves(level[:, None] + r.normal(0, 0.3, (len(x), 40)), x=x, id=subject)


def irregular_within(seed):
    """50 subjects seen at random times; x changes within them, and matters above z = 0.5."""
    r, subject = np.random.default_rng(seed), np.repeat(np.arange(50), 40)
    z, x = r.random(2000), r.integers(0, 2, 2000)
    y = 3 * r.normal(size=50)[subject] + 0.6 * x * (z > 0.5) + r.normal(size=2000)
    return _frame(y, x, z, id=subject)


def brief_peak(seed):
    """Smooth noise, and a peak of ten standard deviations at z = 390."""
    r, x = np.random.default_rng(seed), np.repeat([0, 1], 12)
    peak = 10 * np.exp(-0.5 * ((np.arange(1000) - 390) / 10) ** 2)
    noise = 7 * gaussian_filter1d(r.normal(size=(24, 1000)), 15)
    return _curves(x[:, None] * peak + noise, x=x, id=range(24))


def crossed_items(seed):
    """No effect. 24 subjects see the same 16 words, and x is a property of the word."""
    r = np.random.default_rng(seed)
    subject, word = np.divmod(np.arange(24 * 16), 16)
    values = r.normal(size=(16, 30)).cumsum(axis=1)[word] / 6 + r.normal(size=(384, 30))
    return _curves(values, x=word % 2, id=subject, word=word)


# False discoveries under knots="free". None has an effect.


def rare_levels(seed):
    """Eight levels, from 45% of the rows down to 0.7%."""
    r, shares = np.random.default_rng(seed), 0.55 ** np.arange(8)
    x = r.choice(list("abcdefgh"), 1000, p=shares / shares.sum())
    return _frame(r.normal(size=1000), x, r.random(1000))


def rare_subjects(seed):
    """300 subjects with 2 to 5 visits, in five levels; the rarest has 2% of them."""
    r = np.random.default_rng(seed)
    subject = np.repeat(np.arange(300), r.integers(2, 6, 300))
    x = r.choice(list("abcde"), 300, p=[0.6, 0.2, 0.14, 0.04, 0.02])[subject]
    y = r.normal(size=300)[subject] + r.normal(size=len(subject))
    return _frame(y, x, r.random(len(subject)), id=subject)


def skewed_covariate(seed):
    r = np.random.default_rng(seed)
    return _frame(r.normal(size=2000), r.lognormal(0, 1.5, 2000), r.random(2000))


def uneven_exposure(seed):
    """Overdispersed counts; family="poisson", exposure="t"."""
    r = np.random.default_rng(seed)
    t = r.lognormal(0, 1.5, 2000)
    return _frame(
        r.poisson(5 * t * r.gamma(2, 0.5, 2000)), r.integers(0, 2, 2000), r.random(2000), t=t
    )


def weak_confounders(seed):
    """Test x + w0 + ... + w11. Each w has a small effect, and x follows their sum."""
    r = np.random.default_rng(seed)
    w = r.normal(size=(12, 1000))
    x = w.sum(axis=0) / np.sqrt(12) + 0.7 * r.normal(size=1000)
    return _frame(
        0.05 * w.sum(axis=0) + r.normal(size=1000),
        x,
        r.random(1000),
        **{f"w{j}": w[j] for j in range(12)},
    )


# Plain estimates that are wrong


def skewed_counts(seed):
    """No effect. 40 subjects with 8 very skewed counts each; family="poisson"."""
    r = np.random.default_rng(seed)
    counts = r.poisson(22 * r.gamma(0.3, 1 / 0.3, (40, 8)) * r.lognormal(0, 1, (40, 1)))
    return _curves(counts, x=np.arange(40) % 2, id=range(40))


def one_count(seed):
    """As skewed_counts, with a single count above zero. Nothing can be estimated."""
    data = skewed_counts(seed).assign(y=0)
    data.loc[np.random.default_rng(seed).integers(320), "y"] = 37
    return data


def sharp_rate(seed):
    """family="poisson". The rate ratio is 20 at z = 15, and 1 elsewhere."""
    z, x = np.repeat(np.arange(30), 400), np.arange(12000) % 2
    return _frame(np.random.default_rng(seed).poisson(np.where((x == 1) & (z == 15), 40, 2)), x, z)


def time_at_risk(seed):
    """Survival by months; family="poisson", exposure="t". The hazard ratio is 0.5 before month
    8."""
    r, x = np.random.default_rng(seed), np.arange(1500) % 2
    alive, months = np.arange(1500), []
    for month in range(24):
        wait = r.exponential(20 * np.where((x[alive] == 1) & (month < 8), 2, 1))
        months.append(_frame(1 * (wait < 1), x[alive], month + 0.5, t=np.minimum(wait, 1)))
        alive = alive[wait >= 1]
    return pd.concat(months, ignore_index=True)


def summed_table(seed):
    """family="binomial", trials="n". The log odds ratio is 1 at ages 31 and 32, and 0 elsewhere."""
    z, x = np.repeat(np.arange(20, 50), 2), np.tile([0, 1], 30)
    chance = 1 / (1 + np.exp(1 - x * np.isin(z, [31, 32])))
    return _frame(np.random.default_rng(seed).binomial(1000, chance), x, z, n=1000)


def unshared_times(seed):
    """An effect of 2 up to hour 6. After that there is none, and the groups share no hour."""
    x, z = np.repeat([0, 1], 24), np.repeat([1, 2, 3, 4, 5, 6, 8, 21, 1, 2, 3, 4, 5, 6, 7, 23], 3)
    noise = np.random.default_rng(seed).normal(0, 0.4, 48)
    return _frame(5 * np.sin(z * np.pi / 12) + 2 * x * (z < 7) + noise, x, z)


def islands(seed):
    """Rows lie in six narrow islands. The effect is in those at 30 and 55 only."""
    r = np.random.default_rng(seed)
    island, x = r.choice([2, 9, 30, 55, 80, 99], 1800), r.integers(0, 2, 1800)
    return _frame(
        x * np.isin(island, [30, 55]) + r.normal(size=1800), x, island + r.uniform(0, 0.3, 1800)
    )


# Effects that are lost or shrunk


def personal_gain(seed):
    """Fit "y ~ local(1, by=z)". Each subject has the same bump at a height of their own; the mean
    height is 1, at z = 50."""
    r, bump = np.random.default_rng(seed), np.exp(-(((np.arange(101) - 50) / 15) ** 2))
    noise = 0.42 * gaussian_filter1d(r.normal(size=(30, 161)), 5)[:, 30:131]
    return _curves(r.normal(1, 0.7, (30, 1)) * bump + noise, id=range(30))


def large_with_trend(seed):
    """The effect is 3 + z / 2."""
    r = np.random.default_rng(seed)
    z, x = r.random(2000), r.integers(0, 2, 2000)
    return _frame(np.sin(3 * z) + x * (3 + z / 2) + r.normal(size=2000), x, z)


def narrow_peak(seed):
    """20 spectra of 900 points. The effect is a peak of 0.05 at z = 565, three points wide."""
    r, x, z = np.random.default_rng(seed), np.arange(20) % 2, np.arange(900)
    lines = np.exp(-0.5 * ((z - np.c_[[175, 270, 588, 615, 738]]) / np.c_[[38, 5, 6, 5, 12]]) ** 2)
    spectra = (
        r.normal(0.5, 0.03, (20, 5)) @ lines
        + r.normal(0, 0.01, (20, 1))
        + r.normal(0, 0.002, (20, 900))
    )
    return _curves(
        spectra + 0.05 * np.outer(x, np.exp(-0.5 * ((z - 565) / 1.5) ** 2)), x=x, id=range(20)
    )


def few_animals(seed):
    """8 animals with 20 trials of each condition, zeroed at the first point. The effect is a bump
    of 1.5 between z = 30 and 50."""
    r, animal, x = np.random.default_rng(seed), np.repeat(np.arange(8), 40), np.tile([0, 1], 160)
    bump = np.sin(np.pi * np.clip((np.arange(80) - 30) / 20, 0, 1)) ** 2
    y = 3.3 * gaussian_filter1d(r.normal(size=(320, 80)), 3) + np.outer(
        x * r.normal(1.5, 0.3, 8)[animal], bump
    )
    return _curves(y - y[:, :1], x=x, id=animal)


def one_stray_label(seed):
    """An effect of 3 from z = 6 on, and one row with a label of its own, which sorts first."""
    x = np.array(["control", "patient"] * 8)
    y = np.random.default_rng(seed).normal(size=(16, 12)) + 3 * np.outer(
        x == "patient", np.arange(12) >= 6
    )
    data = _curves(y, x=x, id=range(16))
    data.loc[0, "x"] = "Unknown"
    return data


# Designs


def coded_levels(seed):
    """x holds the codes 0, 1 and 2 of three groups. The middle one is higher by 5 from z = 40 to
    59."""
    x, z = np.repeat([0, 1, 2], 10), np.arange(100)
    y = np.random.default_rng(seed).normal(size=(30, 100)) + 5 * np.outer(
        x == 1, (z >= 40) & (z < 60)
    )
    return _curves(y, x=x, id=range(30))


def event_study(seed):
    """50 firms with levels of their own, 2000 to 2019. Those with x = 1 start higher by 3, and gain
    1 from 2010 on."""
    r, x = np.random.default_rng(seed), np.arange(50) % 2
    y = (r.normal(0, 2, 50) + 3 * x)[:, None] + r.normal(0, 0.5, 20) + r.normal(0, 0.5, (50, 20))
    data = _curves(y + np.outer(x, np.arange(20) >= 10), x=x, id=range(50))
    return data.assign(z=data.z + 2000)


def around_midnight(seed):
    """Hours of the day. The effect is 0.6 from 22 to 3."""
    r = np.random.default_rng(seed)
    z, x = r.uniform(0, 24, 4000), r.integers(0, 2, 4000)
    return _frame(
        np.cos(z * np.pi / 12) + 0.6 * x * ((z > 22) | (z < 3)) + r.normal(size=4000), x, z
    )


# Sizes, trends and wide effects


def _smooth(r, shape, width=2):
    """Noise of variance 1, correlated along every axis but the first."""
    noise = r.normal(size=shape)
    for axis in range(1, len(shape)):
        noise = gaussian_filter1d(noise, width, axis=axis, mode="wrap") * np.sqrt(
            2 * width * np.sqrt(np.pi)
        )
    return noise


def trial(seed, gap=0.0, gain=0.0):
    """30 against 30 at 8 visits, with large personal levels. The effect goes from `gap` to
    `gap + gain` in a line."""
    r, x = np.random.default_rng(seed), np.arange(60) % 2
    y = (
        r.normal(0, 2, (60, 1))
        + r.normal(0, 0.5, (60, 8))
        + np.outer(x, gap + gain * np.arange(8) / 7)
    )
    return _curves(y, x=x, id=range(60))


def crossing(seed):
    """The effect is 0.35 z, for z from -1 to 1, so its average is 0."""
    r = np.random.default_rng(seed)
    z, x = r.uniform(-1, 1, 1000), np.arange(1000) % 2
    return _frame(0.35 * x * z + r.normal(size=1000), x, z)


def flat_gap(seed, t=4.5):
    """The same gap at every age: t / sqrt(1000), which is `t` standard errors of least squares."""
    r = np.random.default_rng(seed)
    z, x = r.integers(18, 60, 4000), r.integers(0, 2, 4000)
    return _frame(z / 20 + t / np.sqrt(1000) * x + r.normal(size=4000), x, z)


def four_conditions(seed):
    """13 subjects in 4 conditions. Only C differs, by 1, for z from 41 to 59."""
    r, subject, x = np.random.default_rng(seed), np.arange(52) // 4, np.tile(list("ABCD"), 13)
    y = 2 * _smooth(r, (13, 101), 5)[subject] + 0.5 * _smooth(r, (52, 101), 5)
    return _curves(y + np.outer(x == "C", abs(np.arange(101) - 50) < 10), x=x, id=subject)


# Skewed errors, with no effect


def _power(r, shape):
    """Like spectral power: exponential, with a mean of 1."""
    return (_smooth(r, shape) ** 2 + _smooth(r, shape) ** 2) / 2


def skewed_one_sample(seed):
    """Fit "y ~ local(1, by=z)". The mean is 0 everywhere."""
    return _curves(_power(np.random.default_rng(seed), (20, 40)) - 1, id=range(20))


def oddball(seed):
    """16 subjects, each with 3 rare trials and 27 usual ones, all alike."""
    trials = np.arange(480)
    return _curves(
        _power(np.random.default_rng(seed), (480, 20)), x=1 * (trials % 30 < 3), id=trials // 30
    )


def rare_looks(seed):
    """Yes/no curves, with family="binomial": 20 subjects, each with 5 trials against 20."""
    r, trials = np.random.default_rng(seed), np.arange(500)
    y = _smooth(r, (500, 20)) + r.normal(0, 0.4, (20, 1))[trials // 25] > 1.5
    return _curves(1 * y, x=1 * (trials % 25 < 5), id=trials // 25)


def noisy_patients(seed):
    """10 patients against 50 controls, with twice their spread and the same mean."""
    x = 1 * (np.arange(60) < 10)
    y = np.exp(0.7 * _smooth(np.random.default_rng(seed), (60, 30))) - np.exp(0.245)
    return _curves(y * (1 + x[:, None]), x=x, id=range(60))


def one_more_row(seed):
    """A rare, noisy level with long tails. The first 6,000 rows and all 6,001 must agree."""
    r = np.random.default_rng(seed)
    z, x = r.random(6001), 1 * (r.random(6001) < 0.05)
    return _frame(r.standard_t(3, 6001) * (1 + x) + x * ((z > 0.4) & (z < 0.5)), x, z)


# Assumptions that real studies break


def dropout(seed):
    """No effect. In one arm, a low value at one visit makes it likelier to be the last."""
    r, x = np.random.default_rng(seed), np.arange(200) % 2
    y = r.normal(size=(200, 1)) + r.normal(0, 0.6, (200, 8))
    leaves = r.random(y.shape) < np.where(x[:, None], 0.04, 1 / (1 + np.exp(3.3 + 1.3 * y)))
    return _curves(y, x=x, id=range(200))[(leaves.cumsum(axis=1) == leaves).ravel()]


def tumour_limit(seed):
    """Log volumes. A mouse leaves once its tumour passes a limit. The effect is -0.09 z."""
    r, x = np.random.default_rng(seed), np.arange(60) % 2
    rate = 0.36 - 0.09 * x + r.normal(0, 0.09, 60)
    y = r.normal(0, 0.2, (60, 1)) + np.outer(rate, np.arange(15)) + r.normal(0, 0.1, (60, 15))
    return _curves(y, x=x, id=range(60))[((y > 2.7).cumsum(axis=1) == (y > 2.7)).ravel()]


def u_shape(seed):
    """The outcome rises with the square of x, so the slope is 0."""
    r = np.random.default_rng(seed)
    z, x = r.random(500), r.uniform(-1.7, 1.7, 500)
    return _frame(0.6 * x**2 + r.normal(size=500), x, z)


def curved_confounder(seed):
    """No effect. Fit with "+ fixed(w)": x and y both depend on the logarithm of w."""
    r = np.random.default_rng(seed)
    z, u = r.random(600), r.normal(size=600)
    return _frame(u + r.normal(size=600), 1 * (r.logistic(size=600) < 1.5 * u), z, w=np.exp(u))


def patchy_map(seed):
    """No effect. Fit with by=[z, w]: x and y are independent fields with small patches."""
    r = np.random.default_rng(seed)
    sites = r.random((600, 2))
    x, y = (
        np.cos(sites @ r.normal(0, 25, (2, 100)) + r.uniform(0, 2 * np.pi, 100)).sum(axis=1)
        / np.sqrt(50)
        for _ in "xy"
    )
    return _frame(y + r.normal(0, 0.7, 600), x + r.normal(0, 0.3, 600), sites[:, 0], w=sites[:, 1])


def unshared_visits(seed):
    """The arms meet at the first two of four visits, where there is no effect. Later it is 3."""
    r, x = np.random.default_rng(seed), np.arange(200) % 2
    data = _curves(
        r.normal(size=(200, 1)) + r.normal(size=(200, 4)) + np.outer(x, [0, 0, 3, 3]),
        x=x,
        id=range(200),
    )
    return data[data.z != 3 - data.x]


def one_outcome_each(seed):
    """An exposure x along z, and one outcome each, which falls with x at z = 15 to 19."""
    r = np.random.default_rng(seed)
    x = _smooth(r, (500, 37), 3)
    data = _curves(
        x, id=range(500), outcome=3300 - 5 * x[:, 15:20].sum(axis=1) + r.normal(0, 300, 500)
    )
    return data.rename(columns={"y": "x", "outcome": "y"})


# Coordinates


def offset_clocks(seed):
    """One group's clock is 1 ms late, on a grid of 10 ms. The effect is 1.5 from 0.5 to 0.7."""
    x = np.arange(30) % 2
    y = 0.7 * _smooth(np.random.default_rng(seed), (30, 100), 5) + 1.5 * np.outer(
        x, abs(np.arange(100) - 60) < 10
    )
    return _curves(y, x=x, id=range(30)).assign(z=lambda data: data.z / 100 + data.x / 1000)


def gappy_panel(seed):
    """Fit with relative_to=122. The effect is 2 after that day, and 30% of the rows are missing."""
    r, x = np.random.default_rng(seed), np.arange(80) % 2
    y = r.normal(size=(80, 1)) + r.normal(0, 0.5, (80, 240)) + 2 * np.outer(x, np.arange(240) > 122)
    data = _curves(y, x=x, id=range(80))
    return data[(r.random(len(data)) < 0.7) | (data.z == 122)]


def changing_control(seed):
    """No effect. Fit with relative_to=(0, 19) and "+ blink", whose coefficient is 3."""
    r = np.random.default_rng(seed)
    blink = r.integers(0, 2, (48, 60))
    data = _curves(3 * blink + r.normal(size=(48, 60)), x=np.arange(48) % 2, id=np.arange(48) // 2)
    return data.assign(blink=blink.ravel())


def time_frequency(seed):
    """Fit with by=[z, hz]. 20 paired subjects; an effect of 1.3 at z = 14 to 24 and 4 to 8 Hz."""
    z, hz = np.meshgrid(np.arange(36), np.geomspace(2, 80, 24), indexing="ij")
    x, burst = np.arange(40) % 2, (abs(z - 19) <= 5) & (hz > 4) & (hz < 8)
    y = _smooth(np.random.default_rng(seed), (40, 36, 24), 1.5) + 1.3 * x[:, None, None] * burst
    data = _curves(y.reshape(40, -1), x=x, id=np.arange(40) // 2)
    return data.assign(z=np.tile(z.ravel(), 40), hz=np.tile(hz.ravel(), 40))


def vectors(seed, correlation=0.8):
    """No effect. 20 subjects' curves in the outcomes a, b and c, which are correlated."""
    r = np.random.default_rng(seed)
    common, *own = (_smooth(r, (20, 50), 3).ravel() for _ in range(4))
    outcomes = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * np.array(own)
    data = _curves(np.zeros((20, 50)), x=np.arange(20) % 2, id=range(20)).drop(columns="y")
    return data.assign(**dict(zip("abc", outcomes, strict=True)))


# Trials, panels and surveys


def small_trial(seed):
    """No effect. 40 patients at five visits; about 45% leave, the ill in one arm and the well in the other."""
    r, x = np.random.default_rng(seed), np.arange(40) % 2
    y = r.normal(size=(40, 1)) + r.normal(0, 0.5, (40, 5)).cumsum(axis=1)
    leaves = r.random(y.shape) < 1 / (1 + np.exp(2.1 + np.where(x[:, None], 0.8, -0.8) * y))
    return _curves(y, x=x, id=range(40))[(leaves.cumsum(axis=1) == leaves).ravel()]


def _oversampled(r, x, z, unit):
    """The poor are oversampled where x is 1, and the weights w undo that."""
    share = np.where(x == 1, 0.8, 0.2)
    poor = r.random(len(x)) < share
    y = r.normal(0, 0.5, unit.max() + 1)[unit] - 2 * poor + r.normal(size=len(x))
    return _frame(y, x, z, id=unit, w=np.where(poor, 0.2 / share, 0.8 / (1 - share)))


def oversampled_survey(seed):
    """No effect. Fit with weights="w". x belongs to the 40 sampling units."""
    r = np.random.default_rng(seed)
    unit = r.integers(0, 40, 6000)
    return _oversampled(r, unit % 2, r.uniform(20, 70, 6000), unit)


def oversampled_within_units(seed):
    """No effect. Fit with weights="w". x varies within the 300 sampling units, over seven waves."""
    r = np.random.default_rng(seed)
    return _oversampled(r, r.integers(0, 2, 6000), r.integers(0, 7, 6000), r.integers(0, 300, 6000))


def firms_in_counties(seed):
    """No effect. Fit with groups=["id", "county"] and relative_to=3. Treated counties lose their weak firms."""
    r, county = np.random.default_rng(seed), np.arange(600) // 15
    level = r.normal(0, 2, 600)
    data = _curves(
        level[:, None] + r.normal(0, 0.5, (600, 8)),
        id=range(600),
        county=county,
        x=county % 2,
        level=level,
    )
    return data[(data.x == 0) | (data.level > -1) | (data.z < 5)].drop(columns="level")


def two_probes(seed):
    """No effect. One long series for each level of x, and no id: each row follows on the one before."""
    r = np.random.default_rng(seed)
    return _curves(_smooth(r, (2, 500), 12) + r.normal(0, 0.2, (2, 500)), x=[0, 1])


def blocked_time_course(seed):
    """Fit with "+ C(batch)", and no groups. Each of 4 batches has a sample of each arm at each time. The effect is 3 at the last two."""
    r = np.random.default_rng(seed)
    batch, x, visit = np.indices((4, 2, 6)).reshape(3, -1)
    y = r.normal(size=4)[batch] + 3 * x * (visit >= 4) + r.normal(0, 0.4, 48)
    return _frame(y, x, np.array([0, 1, 2, 4, 8, 24])[visit], batch=batch)


def fractional_months(seed):
    """Fit with relative_to=2018.583, as a user types August 2018. The effect is 1 from the next month."""
    r, x = np.random.default_rng(seed), np.arange(60) % 2
    data = _curves(
        r.normal(size=(60, 1)) + r.normal(0, 0.5, (60, 24)) + np.outer(x, np.arange(24) > 7),
        x=x,
        id=range(60),
    )
    return data.assign(z=2018 + data.z / 12)


def blinks_as_minus_one(seed):
    """No effect. A pupil of about 4 mm is coded -1 in a blink, and one condition blinks more late on."""
    r, x = np.random.default_rng(seed), np.arange(60) % 2
    y = 4 + np.repeat(r.normal(0, 0.4, (30, 1)), 2, axis=0) + 0.2 * _smooth(r, (60, 80), 6)
    blink = r.random(y.shape) < 0.03 + 0.2 * np.outer(x, np.arange(80) > 50)
    return _curves(np.where(blink, -1, y), x=x, id=np.arange(60) // 2)


def staggered(seed, never=60):
    """Units start in year 3, 5 or 7, or never. The effect is 0.5 * (1 + years since), and twice that in the first cohort."""
    r, start = np.random.default_rng(seed), np.repeat([3, 5, 7, np.nan], [40, 40, 40, never])
    since = np.arange(10) - start[:, None]
    effect = np.where(since >= 0, 0.5 * (1 + since), 0) * np.where(start == 3, 2, 1)[:, None]
    y = (
        r.normal(size=(len(start), 1))
        + np.sin(np.arange(10))
        + r.normal(0, 0.5, effect.shape).cumsum(axis=1)
        + effect
    )
    return _curves(y, start=start, id=range(len(start)))


def count_event_study(seed):
    """Fit with family="poisson" and relative_to=3. The rate is 1.5 times as high from z = 4, in units of unlike size."""
    r, x = np.random.default_rng(seed), np.arange(120) % 2
    rate = np.exp(r.normal(1 + 0.7 * x, 0.8)[:, None] + 0.05 * np.arange(8)) * np.where(
        np.outer(x, np.arange(8) > 3), 1.5, 1
    )
    return _curves(r.poisson(rate), x=x, id=range(120))


def five_visits(seed):
    """Fit with breaks=[0, 5, 12]. 40 subjects have five visits each, at times of their own. The effect is 0, and 5 from z = 5."""
    r, x = np.random.default_rng(seed), np.repeat(np.arange(40) % 2, 5)
    z = r.uniform(0, 12, 200)
    return _frame(
        np.repeat(r.normal(size=40), 5) + 5 * x * (z >= 5) + r.normal(size=200),
        x,
        z,
        id=np.arange(200) // 5,
    )


def gaps_with_the_wave(seed, period=1.5):
    """No effect. One arm loses rows at the crests of a quick wave that all share. y2 is noise, for fit_joint."""
    r, x = np.random.default_rng(seed), np.arange(40) % 2
    wave = np.sin(np.arange(100) / period)
    data = _curves(5 * wave + r.normal(size=(40, 100)), x=x, id=range(40)).assign(
        y2=r.normal(size=4000)
    )
    return data[(data.x == 0) | (wave[data.z] < 0) | (r.random(4000) < 0.6)]


def crossed_with_gaps(seed):
    """No effect. groups=["id", "item"] and groups=["item", "id"] are the same model."""
    r = np.random.default_rng(seed)
    subject, item, z = np.indices((16, 12, 10)).reshape(3, -1)
    y = r.normal(0, 2, 16)[subject] + r.normal(0, 2, 12)[item] + r.normal(size=len(z))
    return _frame(y, (subject + item) % 2, z, id=subject, item=item)[r.random(len(z)) > 0.3]


def one_time(seed, times=(0, 2, 4, 8, 12, 24), at=12, replicates=3):
    """Independent samples. The effect is 3 at one time, and 0 at the others."""
    x, z = np.reshape(np.meshgrid(np.repeat([0, 1], replicates), times), (2, -1))
    return _frame(np.random.default_rng(seed).normal(0, 0.2, len(z)) + 3 * x * (z == at), x, z)


# Many outcomes


def planted_effects(r, genes, times):
    """(times, genes). A tenth of the genes get a step, a ramp, a bump or a reversal, in a stretch of its own."""
    effect, at = np.zeros((times, genes)), np.arange(times)
    for gene in range(genes // 10):
        first, last = np.sort(r.integers(0, times, 2))
        inside, width = (at >= first) & (at <= last), last - first + 1
        ramp = (at - first + 1) / width * (at >= first)
        shapes = [
            inside,
            np.minimum(ramp, 1),
            inside * np.sin(np.pi * ramp * width / (width + 1)),
            inside * np.where(ramp > 0.5, 1, -0.7),
        ]
        effect[:, gene] = shapes[gene % 4] * r.uniform(0.3, 1.5) * r.choice([-1, 1])
    return effect


def time_course(seed, genes=2000, replicates=3, counts=False, followed=0):
    """A frame with a column a gene, and the (times, genes) true effects. A third of the genes respond in both arms.

    With counts, fit family="poisson" and exposure="library". With followed, a subject's level has that many
    standard deviations of the noise: fit groups="id".
    """
    r, times = np.random.default_rng(seed), np.array([0, 1, 2, 4, 8, 24])
    x, visit, replicate = np.indices((2, 6, replicates)).reshape(3, -1)
    subject, effect = x * replicates + replicate, planted_effects(r, genes, 6)
    mean = (r.normal(size=(6, genes)).cumsum(axis=0) * (r.random(genes) < 1 / 3))[visit] + x[
        :, None
    ] * effect[visit]
    noise = r.normal(size=mean.shape) + followed * r.normal(size=(2 * replicates, genes))[subject]
    values = mean + noise * 0.25 / np.sqrt(r.chisquare(5, genes) / 5)
    design = pd.DataFrame(
        {"x": x, "z": times[visit], "id": subject, "library": r.lognormal(0, 0.3, len(x))}
    )
    if counts:
        values = r.poisson(
            np.exp(values + r.normal(4.5, 1.5, genes)) * design.library.to_numpy()[:, None]
        )
    return design.join(pd.DataFrame(values).add_prefix("g")), effect


def shared_response(seed):
    """Both arms jump at the second time, by 30 standard deviations. The effect is 1 at z = 30 and 60."""
    x, visit, _ = np.indices((2, 6, 3)).reshape(3, -1)
    y = (
        np.random.default_rng(seed).normal(0, 0.2, 36)
        + np.array([0, 6, 5, 1, 0.5, 0])[visit]
        + x * np.isin(visit, [2, 3])
    )
    return _frame(y, x, np.array([0, 15, 30, 60, 120, 180])[visit])
