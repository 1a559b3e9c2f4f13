"""A resolution's evidence from the sampler, by bridge sampling along a tempered path.

The path runs from a product distribution fitted to the chains, whose integral is 1, to the
posterior. Heats are added where neighbours overlap least, until the estimate is precise.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit

from ...datatypes import Array
from ..logs import log_sum
from . import kernel
from .chains import Batch, Runner, mean_tally

EVIDENCE_ERROR = 0.025
_MOST_HEATS = 40


def _fit_reference(runner: Runner, tally: kernel.Tally) -> kernel.Reference:
    system, least = runner.system, 1e-7
    inside = np.clip(tally.terms[:, 0], 1e-300, 1)
    owner = np.repeat(np.arange(len(inside)), np.diff(system.first_option))
    options = (tally.options / inside[owner] + least) * np.isfinite(system.option_prior)
    on = np.add.reduceat(options, system.first_option[:-1], axis=1)
    off = np.maximum(1 - on, least)
    inside, rates = np.clip(inside, least, 1 - least), tally.rates + least
    return kernel.Reference(
        options=np.log(np.maximum(options / (on + off)[:, owner], 1e-300)),
        off=np.log(off / (on + off)),
        terms=np.log(np.column_stack([1 - inside, inside])),
        rates=np.log(rates / rates.sum()),
        tau_rate=runner.prior.shape / tally.tau[0],
    )


def _draw_reference(runner: Runner, size: int) -> kernel.Draws:
    reference, prior, rng = runner.reference, runner.prior, runner.rng
    first, counts = runner.system.first_option[:-1], np.diff(runner.system.first_option)
    chances = np.exp(reference.options)
    edges = np.cumsum(chances, axis=1)
    points = rng.random((size, *prior.tests.shape)) + (edges - chances)[:, first]
    passed = np.add.reduceat(np.repeat(points, counts, axis=2) >= edges, first, axis=2, dtype=int)
    included = rng.random((size, len(counts))) < np.exp(reference.terms[:, 1] * prior.two_level)
    states = np.where(passed < counts, passed + 1, 0) * included[:, None] * prior.tests
    rates = rng.choice(len(reference.rates), size, p=np.exp(reference.rates))
    taus = (
        rng.standard_gamma(prior.shape, size) / reference.tau_rate if prior.shape else np.ones(size)
    )
    return kernel.Draws(states.astype(np.int8), included, rates, taus)


def _bridge(cold: Array, hot: Array) -> tuple[float, Array]:
    """log(Z_hot / Z_cold) by Bennett's equation, from the log density ratio at equally many draws
    of each, as (batches, draws). Also each batch's influence on the estimate."""
    cold = np.maximum(cold, hot.min() - 1e4)

    def imbalance(shift: float) -> float:
        return float(log_sum(log_expit(cold - shift), None) - log_sum(log_expit(shift - hot), None))

    shift = brentq(imbalance, min(cold.min(), hot.min()) - 1, max(cold.max(), hot.max()) + 1)
    up, down = expit(cold - shift), expit(shift - hot)
    if up.mean() < 0.02:  # too little overlap for the error to be estimated
        return shift, np.resize([-10.0, 10.0], len(up))
    # A few batches can agree by luck, so they vary at least as independent draws would.
    means, least = (up - down).mean(axis=1), math.sqrt((up.var() + down.var()) / up.shape[1])
    return shift, means * max(1.0, least / max(means.std(ddof=1), 1e-300)) / up.mean()


def evidence(runner: Runner, batches: list[Batch]) -> tuple[float, float]:
    """The log Bayes factor against no effects, and its standard error."""
    # The reference is fitted to half of the batches, and the other half stands for the posterior.
    fitted, held = batches[::2], batches[1::2]
    runner.reference = _fit_reference(runner, mean_tally([batch.tally for batch in fitted]))
    state, size = runner.empty_state(), len(held[0].draws.taus)

    def at_heat(heat: float) -> Array:
        """A short chain from each held batch, so that all the modes found are visited."""
        rows = []
        for batch in held:
            start = [runner.rng.integers(size)]
            first = kernel.Draws(*(values[start] for values in batch.draws))
            runner.log_excesses(state, first)  # which moves the state there
            runner.run(state, size // 2, heat)
            rows.append(runner.log_excesses(state, runner.run(state, size, heat).draws))
        return np.array(rows)

    levels = {
        0.0: np.array([runner.log_excesses(state, _draw_reference(runner, size)) for _ in held]),
        1.0: np.array([runner.log_excesses(state, batch.draws) for batch in held]),
    }
    most = min(_MOST_HEATS, 4 + 2 * runner.affordable / size)
    while True:
        pairs = list(itertools.pairwise(sorted(levels)))
        steps = [_bridge((b - a) * levels[a], (b - a) * levels[b]) for a, b in pairs]
        influence = np.array([step[1] for step in steps])
        # Neighbouring steps share draws, so their errors are added batch by batch.
        variance = max(influence.sum(axis=0).var(ddof=1), influence.var(axis=1, ddof=1).sum())
        error = math.sqrt(variance / len(held))
        if error < EVIDENCE_ERROR or len(levels) >= most:
            return sum(step[0] for step in steps), error
        heat = sum(pairs[influence.var(axis=1).argmax()]) / 2
        levels[heat] = at_heat(heat)
