"""Both engines of free knots, against an enumeration written straight from the model."""

import itertools

import numpy as np
import pytest
from scipy import linalg, special, stats

from lvselect.estimates.cells.likelihood import CellLikelihood
from lvselect.posterior.free import given_pattern, kinds, prior
from lvselect.posterior.free.search import chains
from lvselect.posterior.free.search.recursion import exact_patterns, prior_inactive

sampler = pytest.mark.xdist_group("free sampler")


def prior_covariance(pattern, pinned, length, amplitude):
    cells, out = len(pattern), np.zeros((len(pattern),) * 2)
    for on, run in itertools.groupby(range(cells), pattern.__getitem__):
        run = np.array(list(run))
        edges = [edge for edge in (run[0], run[-1] + 1) if pinned and 0 < edge < cells]
        places = np.append(run + 0.5, edges) / cells
        d = np.sqrt(3) * abs(places - places[:, None]) / length
        k, n = (1 + d) * np.exp(-d), len(run)
        given = k[:n, n:] @ np.linalg.solve(k[n:, n:], k[n:, :n])
        out[np.ix_(run, run)] = on * amplitude**2 * (k[:n, :n] - given)
    return out


def enumerate_all(estimate, covariance):
    """The patterns, their posterior and prior given an effect, the log BF, and the mean curve."""
    cells, width = estimate.shape
    weights = np.multiply.outer([[2, 1, 1, 1, 0.5], [0, 1, 1, 1, 0.5]], [1, 2, 3, 3, 2, 1])
    null = stats.multivariate_normal.logpdf(estimate.ravel(), cov=covariance)
    rows = []
    for pattern in list(itertools.product([0, 1], repeat=cells))[1:]:
        m = np.count_nonzero(np.diff(pattern))
        for pinned, length, size in np.argwhere(weights):
            weight = weights[pinned, length, size]
            if m:
                mass = 0.84 * 0.5**m / (1 - 0.5 ** (cells - 1)) / (2 * special.comb(cells - 1, m))
                chance = mass * weight / weights.sum()
            elif length:
                chance = 0.04 * weight / weights[:, 1:].sum()
            else:
                chance = 0.12 * weight / weights[:, 0].sum()
            k = prior_covariance(
                pattern, pinned, [np.inf, 1.5, 0.5, 0.2, 0.07][length], 3 ** (size - 3.5)
            )
            k = np.kron(k, np.eye(width))
            solved = np.linalg.solve(k + covariance, estimate.ravel())
            log = (
                -(np.linalg.slogdet(2 * np.pi * (k + covariance))[1] + estimate.ravel() @ solved)
                / 2
            )
            rows.append((pattern, chance, log - null, k @ solved, m == 0 and length == 0))
    patterns, chance, logs, means, constant = map(np.array, zip(*rows, strict=True))
    log_bf = special.logsumexp(logs, b=chance)
    posterior = chance * np.exp(logs - log_bf)
    return patterns, posterior, chance, log_bf, posterior @ means, posterior @ constant


def case(cells, width, size, dense=False):
    rng = np.random.default_rng(cells)
    roots = rng.normal(size=(cells, width, width + 2)) / 5
    covariance = linalg.block_diag(*(roots @ roots.swapaxes(1, 2)))
    if dense:
        covariance += 0.3 * 0.8 ** abs(np.subtract.outer(*[np.arange(cells * width)] * 2))
    estimate = rng.multivariate_normal(np.zeros(cells * width), covariance).reshape(cells, width)
    estimate[cells // 2 :] += size
    precision = np.linalg.inv(covariance)
    score = (precision @ estimate.ravel()).reshape(cells, width)
    return (
        CellLikelihood(precision, score, np.eye(width), np.ones(cells), not dense, False),
        estimate,
        covariance,
    )


def silent(patterns, chance):
    ranges = np.triu_indices(patterns.shape[1])
    return [
        chance @ ~patterns[:, a : b + 1].any(axis=1) for a, b in zip(*ranges, strict=True)
    ], ranges


@pytest.mark.parametrize(
    ("cells", "width", "size"), [(6, 1, 0.8), (5, 1, 0), (4, 2, 0.6), (4, 1, 30), (2, 1, 1)]
)
def test_the_exact_engine(cells, width, size):
    likelihood, *data = case(cells, width, size)
    patterns, posterior, chance, log_bf, mean, constant = enumerate_all(*data)
    found = exact_patterns(likelihood, np.random.default_rng(0))
    expected, ranges = silent(patterns, posterior)
    np.testing.assert_allclose(found.inactive[ranges], expected, atol=1e-9)
    np.testing.assert_allclose(
        prior_inactive(cells)[ranges], silent(patterns, chance)[0], atol=1e-9
    )
    assert (found.log_bf, found.constant) == pytest.approx((log_bf, constant), abs=1e-7)
    np.testing.assert_allclose(found.active.mean(axis=0), posterior @ patterns, atol=0.05)
    noise = np.zeros((len(found.active), 1, cells * width))
    means = given_pattern.curves(likelihood, found.active, found.settings, noise)[0]
    np.testing.assert_allclose(means.mean(axis=0).ravel(), mean, atol=0.02, rtol=0.01)


def test_a_curve_given_its_pattern():
    likelihood, estimate, covariance = case(7, 2, 1, dense=True)
    pattern = np.array([1, 1, 0, 1, 1, 1, 0], dtype=bool)
    for setting in range(0, len(prior.LENGTH), 5):
        length, amplitude = (
            prior.LENGTHS[prior.LENGTH[setting]],
            prior.AMPLITUDES[prior.AMPLITUDE[setting]],
        )
        k = np.kron(prior_covariance(pattern, prior.PINNED[setting], length, amplitude), np.eye(2))
        gain = np.linalg.solve(k + covariance, k).T
        mean, drawn = given_pattern.curves(
            likelihood, pattern[None], np.array([setting]), np.eye(14)[None]
        )
        errors = (drawn[0] - mean).reshape(14, 14)
        np.testing.assert_allclose(mean.ravel(), gain @ estimate.ravel(), atol=1e-8)
        np.testing.assert_allclose(errors.T @ errors, k - gain @ k, atol=1e-8)


@sampler
@pytest.mark.parametrize(("cells", "width"), [(6, 1), (4, 2)])
def test_the_sampler_on_correlated_cells(cells, width):
    likelihood, *data = case(cells, width, 1.2, dense=True)
    patterns, posterior, _, log_bf, _, constant = enumerate_all(*data)
    found = chains.sampled_patterns(likelihood, np.random.default_rng(0))
    expected, ranges = silent(patterns, posterior)
    np.testing.assert_allclose(found.inactive[ranges], expected, atol=0.02)
    assert (found.log_bf, found.constant) == pytest.approx((log_bf, constant), abs=0.02)


@pytest.mark.parametrize("width", [1, 2])
def test_a_level_and_a_curve(width):
    likelihood, estimate, covariance = case(6, width, 1, dense=True)
    distance, logs = np.sqrt(3) * abs(np.subtract.outer(*[np.arange(6) / 6] * 2)), []
    for level, length, size in itertools.product(
        (0.3, 2), (1.5, 0.5, 0.2, 0.07), (0.03, 0.1, 0.3, 1)
    ):
        k = level**2 + size**2 * (1 + distance / length) * np.exp(-distance / length)
        total = covariance + np.kron(k, np.eye(width))
        logs.append(stats.multivariate_normal.logpdf(estimate.ravel(), cov=total))
    null = stats.multivariate_normal.logpdf(estimate.ravel(), cov=covariance)
    np.testing.assert_allclose(kinds.find_kinds(likelihood, 1).by_setting, logs - null, atol=1e-6)


def test_an_effect_like_the_noise():
    likelihood, estimate, covariance = case(3, 1, 2, dense=True)
    values, vectors = np.linalg.eigh(covariance)
    factors, total = {0.1: 0.35, 1: 0.45, 10: 0.15, 100: 0.05}, 0
    for size, decay in itertools.product((3, 10, 30, 100, 300), (0, 0.5, 1, 2)):
        for chosen in itertools.product(factors, repeat=3):
            spread = values * size * (values / values.max()) ** decay * chosen
            density = stats.multivariate_normal.pdf(
                estimate.ravel(), cov=covariance + vectors * spread @ vectors.T
            )
            total += density * np.prod([factors[factor] for factor in chosen]) / 20
    expected = np.log(total) - stats.multivariate_normal.logpdf(estimate.ravel(), cov=covariance)
    assert kinds.find_kinds(likelihood, 1).like_the_noise == pytest.approx(expected)
