"""The integral over sigma^2: the trapezoid rule in its logarithm, on the nodes that matter.

With tau = 1 / sigma^2, the integrand is the null model's Gamma density times exp(g(tau)), where
g, the log of the sum over models, is convex with g(0) <= 0 and a slope of at most u / 2 for the
full model. Chords therefore bound g at every node not yet visited, whatever the number of modes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaln

from ...datatypes import Array
from ..logs import log, log_sum

# Nodes this far below the peak, in logs, are left out. Hypotheses that deny a real effect have
# their mass at larger variances, so that side goes deeper: enough for Bayes factors of 10^10.
_DEPTH_SMALL_VARIANCE = 11
_DEPTH_LARGE_VARIANCE = 27
#: The least share of the null model's rss that any model leaves, up to rounding error.
LEAST_RSS = 1e-13


@dataclass(frozen=True)
class VarianceRule:
    """Increasing nodes of tau, and the log weights that turn exp(g) into a Bayes factor.

    The nodes are (nodes, K, 1) for K outcomes, the weights (nodes, K), and `rss` and `most` are
    (K, 1). An outcome that needs fewer nodes has weights of zero for the last ones.
    """

    nodes: Array
    log_weights: Array
    step: float
    rss: Array
    df: float
    most: Array

    def integrate(self, logs: Array) -> Array:
        """The log integral for each column of g, given as (nodes, K, columns).

        Mass at larger variances than the nodes' is added by continuing g in a straight line,
        which keeps astronomically large Bayes factors near their true size.
        """
        inside = log_sum(logs + self.log_weights[..., None], axis=0)
        if len(self.nodes) < 2:
            return inside
        finite = np.isfinite(logs[:2]).all(axis=0)
        first, second = np.where(finite, logs[:2], 0)
        slope = np.clip((second - first) / (self.nodes[1] - self.nodes[0]), 0, self.most / 2)
        edge, left = self.nodes[0] * math.exp(-self.step / 2), self.rss / 2 - slope
        tail = first - slope * self.nodes[0] - self.df / 2 * np.log(2 * left / self.rss)
        tail += log(gammainc(self.df / 2, left * edge))
        return np.logaddexp(inside, np.where(finite, tail, -np.inf))


class _Lattice(NamedTuple):
    """All the nodes that could matter, along the last axis."""

    nodes: Array
    log_weights: Array
    needed: Array  # outcomes share the lattice's length, and each needs only a part of it
    start: int  # the node at the guess
    step: float


def _lattice(rss: Array, df: float, most: Array, guess: Array, extra: int) -> _Lattice:
    """`rss`, `most` and `guess` are (K, 1)."""
    step = 1.3 * math.sqrt(2 / df) / (1 + 3 / math.sqrt(df))
    margin = 8 * math.sqrt(2 / df) + 60 / df
    first = np.floor((np.log(df / rss / guess) - margin) / step)
    last = np.ceil((np.log((df + 2 * extra) / (rss - most) / guess) + margin) / step)
    offsets = np.arange(first.min(), last.max() + 1)
    nodes, shape = guess * np.exp(step * offsets), df / 2
    ratio = nodes * rss / df
    log_weights = shape * (np.log(ratio) - (ratio - 1))
    log_weights += shape * (math.log(shape) - 1) - gammaln(shape) + math.log(step)
    needed = (first <= offsets) & (offsets <= last)
    return _Lattice(nodes, log_weights, needed, int(abs(offsets).argmin()), step)


def _chord_bounds(nodes: Array, values: Array, seen: Array, most: Array) -> Array:
    """(K, nodes): the most that g can be, given its `values` at the nodes that were `seen`."""
    if len(nodes) == 1:  # NumPy has a quicker way for one row
        known, heights = np.append(0, nodes[seen]), np.append(0, values[seen])
        return np.interp(nodes, known, heights) + np.maximum(nodes - known[-1], 0) * most / 2
    places, rows = np.arange(nodes.shape[1]), np.arange(len(nodes))[:, None]
    before = np.maximum.accumulate(np.where(seen, places, -1), axis=1)
    after = np.minimum.accumulate(np.where(seen, places, len(places))[:, ::-1], axis=1)[:, ::-1]
    beyond, after = after == len(places), np.minimum(after, len(places) - 1)
    tau, height = (np.where(before < 0, 0, table[rows, before]) for table in (nodes, values))
    slope = (values[rows, after] - height) / np.where(seen | beyond, 1, nodes[rows, after] - tau)
    return height + np.where(beyond, most / 2, slope) * (nodes - tau)


def variance_rule(
    g: Callable[[Array, Array], Array],
    *,
    rss: Array,
    df: float,
    most: Array,
    guess: Array,
    extra: int = 0,
) -> VarianceRule:
    """Choose the nodes of K outcomes side by side, visiting each time the one with the highest
    bound.

    `g` takes the numbers of some outcomes, and a tau for each. `most` is the full model's u and
    `guess` a likely tau. Under pMOM, exp(g) also holds a polynomial in tau, of degree `extra` at
    most.
    """
    count, rss, most = len(rss), rss[:, None], np.minimum(most, rss * (1 - LEAST_RSS))[:, None]
    if math.isinf(df):  # the variance is known, and tau = 1 is the one node
        g(np.arange(count), np.ones(count))
        return VarianceRule(np.ones((1, count, 1)), np.zeros((1, count)), 0.0, rss, df, most)
    nodes, log_weights, needed, start, step = _lattice(rss, df, most, guess[:, None], extra)
    values, seen = np.zeros(nodes.shape), np.zeros(nodes.shape, dtype=bool)
    busy, at = np.arange(count), np.full(count, start)
    while len(busy):
        values[busy, at], seen[busy, at] = g(busy, nodes[busy, at]), True
        taus, visited = nodes[busy], seen[busy]
        bound = _chord_bounds(taus, values[busy], visited, most[busy]) + log_weights[busy]
        if extra:
            last = (taus * visited).max(axis=1, keepdims=True)
            bound += extra * np.log(np.maximum(taus / last, 1))
        heights = np.where(visited, bound, -np.inf)
        left = np.arange(nodes.shape[1]) < heights.argmax(axis=1)[:, None]
        depth = np.where(left, _DEPTH_LARGE_VARIANCE, _DEPTH_SMALL_VARIANCE)
        open_nodes = needed[busy] & ~visited & (bound > heights.max(axis=1, keepdims=True) - depth)
        more = open_nodes.any(axis=1)
        busy, at = busy[more], np.where(open_nodes, bound, -np.inf).argmax(axis=1)[more]
    chosen = np.argsort(~seen, axis=1, kind="stable")[:, : seen.sum(axis=1).max()]
    nodes, log_weights = (
        np.take_along_axis(table, chosen, axis=1).T
        for table in (nodes, np.where(seen, log_weights, -np.inf))
    )
    return VarianceRule(nodes[..., None], log_weights, step, rss, df, most)
