"""The exact sum over all patterns, for independent cells.

A pattern is a chain of stretches, inactive and active in turn, and its Bayes factor is the product
of its active stretches'. Its prior depends only on the number of switches. So a forward and a
backward recursion over that number sum all patterns.

Below, a stretch runs from edge i to edge j, of C + 1 edges. `state` is 0 for an inactive stretch
and 1 for an active one, m counts switches, and H is the number of settings.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ....datatypes import Array
from ....estimates.cells.likelihood import CellLikelihood
from ...logs import draw_by_weight, log, log_sum
from ..posterior import STATES, Patterns
from ..prior import LENGTH, log_prior
from .stretch_evidence import stretch_log_bfs


class _Sums(NamedTuple):
    weights: Array  # (state, H, i, j): each stretch's Bayes factor, rescaled
    starts: Array  # (m, state, H, i): of all chains that reach edge i, where stretch m then starts
    ends: Array  # (m, state, H): the posterior of the last stretch and the setting
    inactive: Array  # (i, j): the posterior that an inactive stretch runs from i to j
    log_bf: float


def _rescaled(active: Array) -> tuple[Array, Array]:
    """The stretches' Bayes factors, out of logs, and the (H,) log of what was taken out of a chain.

    Let best_j be the log weight of the best chain up to edge j. Each stretch is divided by
    exp(best_j - best_i), which cancels along a chain, and keeps those that matter near 1.
    """
    count, edges, _ = active.shape
    ending = np.full((2, count, edges), -np.inf)  # the best chain that ends in each state
    ending[:, :, 0] = 0
    for edge in range(1, edges):
        ending[0, :, edge] = ending[1, :, :edge].max(axis=1)
        ending[1, :, edge] = (ending[0, :, :edge] + active[:, :edge, edge]).max(axis=1)
    best = ending.max(axis=0)
    rise = best[:, None, :] - best[:, :, None]
    weights, possible = np.zeros((2, *active.shape)), np.isfinite(active)
    for out, logs in zip(weights, (-rise, active - rise), strict=True):
        np.exp(np.minimum(logs, 40), out=out, where=possible & (logs > -700))
    return weights, best[:, -1]


def _sum_patterns(active: Array) -> _Sums:
    weights, taken_out = _rescaled(active)
    prior, (_, count, edges, _) = log_prior(active.shape[1] - 1), weights.shape

    # Forward. Either state may start at the first edge, and then they alternate.
    starts = np.zeros((len(prior), 2, count, edges))
    starts[0, :, :, 0] = 1
    reach_end = np.empty(starts.shape[:3])
    for m in range(len(prior)):
        reached = (starts[m, :, :, None] @ weights)[:, :, 0]
        reach_end[m] = reached[:, :, -1]
        if m + 1 < len(prior):
            starts[m + 1] = reached[::-1]

    # A chain that reaches the last edge gets its prior. The one inactive stretch is no effect.
    log_final = np.repeat((prior + taken_out)[:, None], 2, axis=1)
    log_final[0, 0] = -np.inf
    log_bf = float(log_sum(log(reach_end) + log_final, axis=None))
    final = np.exp(np.minimum(log_final - log_bf, 600)) * (reach_end > 0)

    # Backward: the weight of all that can follow stretch m, if it ends at edge j.
    follows = np.zeros(starts.shape)
    follows[..., -1] = final
    for m in range(len(prior) - 2, -1, -1):
        follows[m] += (weights @ follows[m + 1, ..., None])[::-1, :, :, 0]

    around = starts[:, 0].transpose(1, 2, 0) @ follows[:, 0].transpose(1, 0, 2)  # (H, i, j)
    return _Sums(weights, starts, reach_end * final, (around * weights[0]).sum(axis=0), log_bf)


def inactive_over(stretches: Array) -> Array:
    """(C, C): the probability that an inactive stretch covers all the cells from the row's to the
    column's, from the (i, j) probabilities of inactive `stretches`."""
    ends_later = np.cumsum(stretches[:, ::-1], axis=1)[:, ::-1]
    return np.minimum(np.triu(np.cumsum(ends_later, axis=0)[:-1, 1:]), 1)


@functools.lru_cache(maxsize=16)
def prior_inactive(cells: int) -> Array:
    """`inactive_over` under the prior, given an effect somewhere."""
    flat = np.where(np.tri(cells + 1, dtype=bool), -np.inf, np.zeros((len(LENGTH), 1, 1)))
    return inactive_over(_sum_patterns(flat).inactive)


def _draw_patterns(sums: _Sums, rng: np.random.Generator) -> tuple[Array, Array]:
    """Independent draws: the setting and the last stretch first, and then each start in turn."""
    # Evenly spaced quantiles give each setting and count of switches nearly its exact share.
    levels = rng.permutation(np.arange(STATES) + rng.random()) / STATES
    cumulative = np.cumsum(sums.ends)
    chosen = np.searchsorted(cumulative, levels * cumulative[-1])
    m, state, setting = np.unravel_index(chosen, sums.ends.shape)
    cells = np.arange(sums.weights.shape[-1] - 1)
    active, end = np.zeros((STATES, len(cells)), dtype=bool), np.full(STATES, len(cells))
    while len(k := np.flatnonzero(m >= 0)):
        chances = (
            sums.starts[m[k], state[k], setting[k]] * sums.weights[state[k], setting[k], :, end[k]]
        )
        start = draw_by_weight(chances, 1, rng)[0]
        active[k] |= (cells >= start[:, None]) & (cells < end[k, None]) & (state[k, None] == 1)
        end[k], m, state = start, m - 1, 1 - state
    return active, setting


def exact_patterns(likelihood: CellLikelihood, rng: np.random.Generator) -> Patterns:
    sums = _sum_patterns(stretch_log_bfs(likelihood))
    active, settings = _draw_patterns(sums, rng)
    constant = float(sums.ends[0, 1, LENGTH == 0].sum())
    no_error = np.zeros(len(likelihood.score))
    return Patterns(
        sums.log_bf, inactive_over(sums.inactive), constant, active, settings, no_error, 0.0
    )
