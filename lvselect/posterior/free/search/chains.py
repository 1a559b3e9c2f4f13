"""Run the sampler over patterns until it is precise, for cells whose errors are correlated.

Run lengths follow from the precision reached and from a count of operations, never from the clock,
so that a seed gives the same answer on any machine.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from ....datatypes import Array
from ....estimates.cells.likelihood import CellLikelihood
from ...logs import log_sum
from .. import prior
from ..posterior import STATES, Patterns
from .recursion import inactive_over
from .walk import Chain, Target, Trace, walk

CHAINS = 8
BATCHES = 4  # in each chain
_KEPT = 250  # states in each batch
#: The chains run until each probability's standard error is below this. That leaves room under
#: the 0.015 that is promised, since the errors are themselves estimates.
PRECISION = 0.012
#: In multiplications, of which a step takes about (C d)^3 / 6 at most.
BUDGET = 1.5e11
_MOST_STEPS = 16_000_000
_CACHE = 2**17 - 1


@functools.lru_cache(maxsize=4)
def _kernel_tables(cells: int) -> tuple[Array, Array, Array]:
    shape = len(prior.LENGTHS), 2, 2, cells + 1
    offsets, log_dets, kernels, used = np.zeros(shape, dtype=np.intp), np.zeros(shape), [], 0
    for at in itertools.product(range(shape[0]), (0, 1), (0, 1), range(1, cells + 1)):
        length, left, right, size = at
        precision = prior.stretch_precision(cells, size, length, bool(left), bool(right))
        offsets[at], log_dets[at] = used, np.linalg.slogdet(precision)[1]
        kernels.append(precision.ravel())
        used += precision.size
    return np.concatenate(kernels), offsets, log_dets


def _target(likelihood: CellLikelihood, rng: np.random.Generator) -> Target:
    cells = len(likelihood.score)
    choices = np.column_stack([prior.PINNED, prior.LENGTH, prior.AMPLITUDE])
    number = np.full(prior.WEIGHTS.shape, -1)
    number[prior.PINNED, prior.LENGTH, prior.AMPLITUDE] = np.arange(len(choices))
    return Target(
        np.array(likelihood.precision, order="C"),
        np.array(likelihood.score, order="C"),
        prior.log_prior(cells),
        number,
        np.ascontiguousarray(choices),
        prior.AMPLITUDES[prior.AMPLITUDE] ** 2,
        *_kernel_tables(cells),
        rng.integers(1, 2**62, cells + len(choices)),
    )


def _start(likelihood: CellLikelihood, rng: np.random.Generator) -> list[Chain]:
    """Chains that start apart: everything active, or one stretch at random."""
    cells, size = len(likelihood.score), likelihood.score.size
    cache, chains = (np.zeros(_CACHE, dtype=np.int64), np.zeros(_CACHE)), []
    for number in range(CHAINS):
        start, stop = (0, cells) if number % 2 else np.sort(rng.choice(cells + 1, 2, replace=False))
        active = (np.arange(cells) >= start) & (np.arange(cells) < stop)
        scratch = active.copy(), np.zeros(cells, dtype=np.intp), np.zeros((size + 1, size + 1))
        chains.append(Chain(active, rng.integers(len(prior.LENGTH), size=1), *scratch, *cache))
    return chains


def _evidence(trace: Trace) -> tuple[float, float]:
    """The log Bayes factor and its standard error.

    For any set A of states, it is the sum of their weights over the posterior probability of A.
    Half of the chains choose A, the others say how often it is visited, and then they swap.
    """
    halves = np.arange(len(trace.keys)).reshape(2, -1)
    totals, visits = [], []
    for choosing, counting in (halves, halves[::-1]):
        keys, first = np.unique(trace.keys[choosing], return_index=True)
        totals.append(log_sum(trace.log_weights[choosing[first]]))
        inside = np.isin(trace.keys[counting], keys).reshape(CHAINS * BATCHES // 2, -1)
        visits.append(inside.mean(axis=1))
    if min(shares.mean() for shares in visits) == 0:  # the halves have never met
        return float(max(totals)), 10.0
    log_bf = np.mean(
        [total - np.log(shares.mean()) for total, shares in zip(totals, visits, strict=True)]
    )
    relative = np.concatenate([shares / shares.mean() for shares in visits])
    return float(log_bf), float(relative.std(ddof=1) / np.sqrt(len(relative)))


def _errors(trace: Trace, log_bf: float, log_bf_error: float) -> Array:
    """The Monte Carlo error of each cell's probability. Chains that disagree count for more than
    their batches show."""
    batches = trace.active.reshape(CHAINS, BATCHES, -1, trace.active.shape[1]).mean(axis=2)
    by_batch = batches.var(axis=(0, 1), ddof=1) / (CHAINS * BATCHES)
    by_chain = batches.mean(axis=1).var(axis=0, ddof=1) / CHAINS
    effect = expit(log_bf + prior.LOG_PRIOR_ODDS)
    of_effect = effect * (1 - effect) * log_bf_error * batches.mean(axis=(0, 1))
    return np.sqrt(effect**2 * np.maximum(by_batch, (by_batch + by_chain) / 2) + of_effect**2)


def _inactive_stretches(active: Array) -> Array:
    """(i, j): the share of the states with an inactive stretch from edge i to edge j."""
    edges = active.shape[1] + 1
    changes = np.diff(active, axis=1, prepend=True, append=True)
    start, stop = np.nonzero(changes)[1].reshape(-1, 2).T
    return np.bincount(start * edges + stop, minlength=edges**2).reshape(edges, -1) / len(active)


def sampled_patterns(
    likelihood: CellLikelihood, rng: np.random.Generator, report: Callable[[int], object] = int
) -> Patterns:
    target, chains, cells = _target(likelihood, rng), _start(likelihood, rng), len(likelihood.score)

    pool = Trace(
        np.zeros((0, cells), dtype=bool),
        *(np.zeros(0, dtype=kind) for kind in (np.intp, np.int64, float)),
    )

    def run(every: int) -> Trace:
        nonlocal pool
        shares = np.cumsum(np.exp(pool.log_weights - log_sum(pool.log_weights)))
        shape = CHAINS, BATCHES, _KEPT
        trace = Trace(
            active=np.zeros((*shape, cells), dtype=bool),
            settings=np.zeros(shape, dtype=np.intp),
            keys=np.zeros(shape, dtype=np.int64),
            log_weights=np.zeros(shape),
        )
        for at in np.ndindex(CHAINS, BATCHES):  # batch by batch, so that Ctrl-C is heard
            walk(
                target,
                chains[at[0]],
                pool,
                shares,
                every,
                Trace(*(part[at] for part in trace)),
                rng,
            )
            report(every * _KEPT)
        seen = [
            np.concatenate([old, new.reshape(-1, *old.shape[1:])])
            for old, new in zip(pool, trace, strict=True)
        ]
        _, distinct = np.unique(Trace(*seen).keys, return_index=True)
        pool = Trace(*(part[distinct] for part in seen))
        return Trace(*(part.reshape(CHAINS, -1, *part.shape[3:]) for part in trace))

    # Each round doubles the chains' length, and keeps every other state. The first is a warm-up.
    every, steps = 3, CHAINS * BATCHES * _KEPT
    affordable = min(BUDGET / (likelihood.score.size**3 / 6 + 1000), _MOST_STEPS)
    run(every)
    kept = run(every)
    while True:
        trace = Trace(*(part.reshape(steps, *part.shape[2:]) for part in kept))
        log_bf, log_bf_error = _evidence(trace)
        error = _errors(trace, log_bf, log_bf_error)
        if (error.max() < PRECISION and log_bf_error < 0.05) or 2 * every * steps > affordable:
            break
        both = zip(kept, run(every), strict=True)
        kept, every = Trace(*(np.concatenate(pair, axis=1)[:, 1::2] for pair in both)), 2 * every

    # What no state shows is given the weight of half a state, which keeps Bayes factors finite.
    inactive = np.triu(np.maximum(inactive_over(_inactive_stretches(trace.active)), 0.5 / steps))
    constant = float((trace.active.all(axis=1) & (prior.LENGTH[trace.settings] == 0)).mean())
    picks = rng.permutation(np.arange(STATES) * (steps // STATES))
    return Patterns(
        log_bf, inactive, constant, trace.active[picks], trace.settings[picks], error, log_bf_error
    )
