"""The posterior by dense enumeration of every model. It shares no code with the package."""

import itertools
from math import comb

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline


def splines(z, knots, degree=3):
    inner = np.linspace(z.min(), z.max(), knots)
    vector = np.r_[[inner[0]] * degree, inner, [inner[-1]] * degree]
    return BSpline.design_matrix(z, vector, degree).toarray()


def region_of(z, breaks):
    return np.digitize(z, breaks[1:-1], right=True)


def residualise(columns, on):
    return columns - on @ np.linalg.lstsq(on, columns, rcond=1e-11)[0]


def cut_columns(columns, inside, nuisance):
    out = np.zeros(columns.shape)
    out[inside] = residualise(columns[inside], nuisance[inside])
    return out


def model_prior(active, terms, kind):
    """The prior of a model, from its definition. `terms` is each test's term."""
    tests, size = len(active), int(sum(active))
    if kind != "two-level":
        c, most = (0, tests) if kind == "beta-binomial" else (kind.c, kind.max_size or tests)
        total = sum(float(tests) ** (-c * k) for k in range(min(most, tests) + 1))
        return (size <= most) * float(tests) ** (-c * size) / total / comb(tests, size)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    rate, count, total = (nodes + 1) / 2, max(terms) + 1, 0
    for chosen in itertools.product([False, True], repeat=count):
        inside = np.array(chosen)[terms]
        if not (np.array(active) & ~inside).any():
            given = weights / 2 @ (rate**size * (1 - rate) ** (inside.sum() - size))
            total += given / (count + 1) / comb(count, sum(chosen))
    return total


class Posterior:
    """`tests` maps (term, unit) to its options, each a matrix of columns.

    The options' prior precisions are their own cross-products over n, unless `precision` gives
    the matrix for all the tests' columns together. `moment` makes the prior pMOM.
    """

    def __init__(self, y, nuisance, tests, prior="two-level", g=1, precision=None, moment=False):
        n, self.keys = len(y), list(tests)
        e, df = residualise(y, nuisance), n - np.linalg.matrix_rank(nuisance)
        starts = np.cumsum([0, *(options[0].shape[1] for options in tests.values())])
        self.states = np.array(
            list(itertools.product(*(range(len(o) + 1) for o in tests.values())))
        )
        self.prior, self.log_bf, self.moments = [], [], []
        for state in self.states:
            chosen = {k: tests[k][s - 1] for k, s in zip(self.keys, state, strict=True) if s}
            share = np.prod([1 / len(tests[key]) for key in chosen])
            self.prior.append(share * model_prior(state > 0, [k[0] for k in self.keys], prior))
            if not chosen:
                self.log_bf.append(0)
                self.moments.append({})
                continue
            blocks = [w.T @ w / (g * n) * (w.shape[1] + 2) ** moment for w in chosen.values()]
            ridge, w = linalg.block_diag(*blocks), np.hstack(list(chosen.values()))
            if precision is not None:
                used = np.repeat(state > 0, np.diff(starts))
                ridge = precision[np.ix_(used, used)]
            w = residualise(w, nuisance)
            inverse = np.linalg.inv(w.T @ w + ridge)
            mean = inverse @ w.T @ e
            left = e @ e - e @ w @ mean
            log_bf = np.linalg.slogdet(ridge @ inverse)[1] / 2 - df / 2 * np.log(left / (e @ e))
            ends = np.cumsum([0, *map(len, blocks)])
            parts = [slice(*pair) for pair in itertools.pairwise(ends)]
            if moment:  # a polynomial in the precision, averaged over its Gamma posterior
                factor = np.polynomial.Polynomial([1.0])
                for part, block in zip(parts, blocks, strict=True):
                    own = [np.trace(block @ inverse[part, part]), mean[part] @ block @ mean[part]]
                    factor *= np.polynomial.Polynomial(own) / len(block)
                powers = np.arange(len(factor.coef))
                log_bf += np.log(
                    factor.coef @ (special.poch(df / 2, powers) * (2 / left) ** powers)
                )
            self.log_bf.append(log_bf)
            covariance = inverse * left / (df - 2)
            self.moments.append(
                {k: (mean[p], covariance[p, p]) for k, p in zip(chosen, parts, strict=True)}
            )
        self.prior, self.log_bf = np.array(self.prior), np.array(self.log_bf)
        self.log_evidence = special.logsumexp(self.log_bf, b=self.prior)
        self.prob = self.prior * np.exp(np.minimum(self.log_bf - self.log_evidence, 700))

    def active(self, term, units):
        columns = [i for i, key in enumerate(self.keys) if key[0] == term and key[1] in units]
        return (self.states[:, columns] > 0).any(axis=1)

    def probability(self, term, units):
        return self.prob[self.active(term, units)].sum()

    def log10_bf(self, term, units):
        on = self.active(term, units)
        odds = [
            special.logsumexp(self.log_bf[m], b=self.prior[m] / self.prior[m].sum())
            for m in (on, ~on)
        ]
        return (odds[0] - odds[1]) / np.log(10)

    def effect(self, term, unit, weights):
        """The mean and sd of a combination of one test's coefficients."""
        first = second = 0
        for prob, moments in zip(self.prob, self.moments, strict=True):
            if (term, unit) in moments:
                mean, covariance = moments[term, unit]
                first += prob * (weights @ mean)
                second += prob * ((weights @ mean) ** 2 + weights @ covariance @ weights)
        return first, np.sqrt(second - first**2)
