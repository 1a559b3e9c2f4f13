"""The sampler's posterior, for coupled regions and for more terms than can be enumerated."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...datatypes import Array
from ...design.statistics import RegionStatistics
from ...priors import Priors
from ..given_model import Conditional
from ..logs import some_active
from ..posterior import COMPONENTS, Chain, Posterior

#: The sampler's smallest probability, which keeps its Bayes factors finite.
_LEAST = 1e-300


def any_of(chain: Chain, units: Array) -> tuple[Array, Array]:
    """By term, the probability that some test in the mask `units` is active, and that none is.

    It is the share of draws, held within the bounds that the single tests' probabilities give.
    If no draw lacks an effect, the second is an upper bound.
    """
    some = chain.states[:, units].any(axis=1).mean(axis=0)
    on, off = chain.on[units], chain.off[units]
    none = np.maximum(1 - some, 1 / len(chain.states))
    none = np.minimum(np.maximum(none, 1 - on.sum(axis=0)), off.min(axis=0))
    some = np.where(none < 0.999, 1 - none, np.clip(some, on.max(axis=0), on.sum(axis=0)))
    return np.maximum(some, _LEAST), np.maximum(none, _LEAST)


def _effects(
    conditional: Conditional, states: Array, variance: Array, active: Array
) -> dict[str, Array]:
    """The effects' moments and components: exact given each draw's model, averaged over draws."""
    stats, regions = conditional.stats, active.shape[1]
    blocks = stats.region_blocks
    means, covariances = conditional.moments(states, variance)
    offsets = len(blocks.term) * np.arange(regions)[:, None]
    row, column = (offsets + blocks.row).ravel(), (offsets + blocks.column).ravel()
    count, owner = active.sum(axis=0), blocks.term[blocks.row]
    mean = means.sum(axis=0).reshape(regions, -1) / np.maximum(count, 1)[:, blocks.term]
    second = (covariances + means[:, row].multiply(means[:, column])).sum(axis=0)
    covariance = second.reshape(regions, -1) / np.maximum(count, 1)[:, owner]
    covariance -= mean[:, blocks.row] * mean[:, blocks.column]
    if stats.pieces is None:  # a test that was never active: the spread that its data allow
        unit = np.tile(blocks.row == blocks.column, (regions, 1)) * variance.mean()
        covariance += blocks.sandwich(stats.basis, unit) * (count == 0)[:, owner]
    picks = np.linspace(0, len(states) - 1, COMPONENTS).astype(int)
    return {
        "mean": mean,
        "covariance": covariance,
        "component_weight": active[picks].swapaxes(0, 1) / COMPONENTS,
        "component_mean": means[picks].toarray().reshape(COMPONENTS, regions, -1).swapaxes(0, 1),
        "component_covariance": (
            covariances[picks].toarray().reshape(COMPONENTS, regions, -1).swapaxes(0, 1)
        ),
    }


def sampled_posterior(
    stats: RegionStatistics,
    priors: Priors,
    seed: np.random.SeedSequence,
    report: Callable[[int], object] = int,
) -> Posterior:
    from .bridge import evidence  # these load numba
    from .chains import Runner, all_draws, mean_tally

    conditional = Conditional(stats, priors.effects)
    system, tests = conditional.system, stats.tests
    runner = Runner(stats, system, priors.models, np.random.default_rng(seed), report)
    batches = runner.sample()
    tally = mean_tally([batch.tally for batch in batches])
    log_bf, log_bf_error = evidence(runner, batches)
    on = np.add.reduceat(tally.options, system.first_option[:-1], axis=1)
    draws = all_draws(batches)
    chain = Chain(
        draws.states,
        1 / draws.taus,
        np.maximum(on, _LEAST) * tests,
        np.where(tests, np.maximum(tally.off, _LEAST), 1),
    )
    on, off, error, active = chain.on, chain.off, runner.errors(batches), chain.states > 0
    if stats.pieces is not None:
        reach = np.any(stats.pieces, axis=1)
        on, off = np.array([any_of(chain, units) for units in reach]).swapaxes(0, 1)
        active = reach @ active
        shares = active.reshape(len(batches), -1, *on.shape).mean(axis=1)
        error = shares.std(axis=0, ddof=1) / np.sqrt(len(batches))
    # Moments cost the square of a model's size for each draw, so large models use fewer draws.
    sizes = (chain.states[::16] > 0) @ stats.blocks.widths
    cost = np.mean((sizes.sum(axis=1) ** 2.0) if system.coupled else (sizes**2.0).sum(axis=1))
    some = slice(None, None, int(np.clip(cost * len(active) / 5e6, 1, len(active) // 256)))
    term_off = np.log(np.clip(tally.terms[:, 1], _LEAST, 1))
    return Posterior(
        log_bf=log_bf,
        log_bf_error=log_bf_error,
        on=np.log(np.clip(on, _LEAST, 1)),
        off=np.log(np.clip(off, _LEAST, 1)),
        error=error,
        term_on=some_active(term_off, np.log(np.maximum(chain.on.sum(axis=0), _LEAST))),
        term_off=term_off,
        options=tally.options if stats.pieces is None else on,
        scale=float(tally.tau[1]),
        chain=chain,
        **_effects(conditional, chain.states[some], chain.variance[some], active[some]),
    )
