"""The integral over sigma^2: the trapezoid rule in its logarithm, on the nodes that matter.

With tau = 1 / sigma^2, the integrand is the null model's Gamma density times exp(g(tau)), where
g, the log of the sum over models, is convex with g(0) <= 0 and a slope of at most u / 2 for the
full model. Chords therefore bound g at every node not yet visited, whatever the number of modes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaln

from ...datatypes import Array
from ..logs import log, log_sum

# Nodes this far below the peak, in logs, are left out. Hypotheses that deny a real effect have
# their mass at larger variances, so that side goes deeper: enough for Bayes factors of 10^10.
_DEPTH_SMALL_VARIANCE = 11
_DEPTH_LARGE_VARIANCE = 27


@dataclass(frozen=True)
class VarianceRule:
    """Increasing nodes of tau, and the log weights that turn exp(g) into a Bayes factor."""

    nodes: Array
    log_weights: Array
    step: float
    rss: float
    df: float
    most: float

    def integrate(self, logs: Array) -> Array:
        """The log integral for each column of g, given as (nodes, columns).

        Mass at larger variances than the nodes' is added by continuing g in a straight line,
        which keeps astronomically large Bayes factors near their true size.
        """
        inside = log_sum(logs + self.log_weights[:, None], axis=0)
        if len(self.nodes) < 2:
            return inside
        finite = np.isfinite(logs[:2]).all(axis=0)
        first, second = np.where(finite, logs[:2], 0)
        slope = np.clip((second - first) / (self.nodes[1] - self.nodes[0]), 0, self.most / 2)
        edge, left = self.nodes[0] * math.exp(-self.step / 2), self.rss / 2 - slope
        tail = first - slope * self.nodes[0] - self.df / 2 * np.log(2 * left / self.rss)
        tail += log(gammainc(self.df / 2, left * edge))
        return np.logaddexp(inside, np.where(finite, tail, -np.inf))


def variance_rule(
    g: Callable[[float], float], rss: float, df: float, most: float, guess: float, extra: int = 0
) -> VarianceRule:
    """Choose the nodes, calling `g` once at each.

    `most` is the full model's u and `guess` a likely tau. Under pMOM, exp(g) also holds a
    polynomial in tau, of degree `extra` at most.
    """
    if math.isinf(df):
        g(1.0)
        return VarianceRule(np.ones(1), np.zeros(1), 0.0, rss, df, most)
    shape, most = df / 2, min(most, rss * (1 - 1e-13))
    step = 1.3 * math.sqrt(2 / df) / (1 + 3 / math.sqrt(df))
    margin = 8 * math.sqrt(2 / df) + 60 / df
    first = math.log(df / rss / guess) - margin
    last = math.log((df + 2 * extra) / (rss - most) / guess) + margin
    offsets = np.arange(math.floor(first / step), math.ceil(last / step) + 1)
    nodes = guess * np.exp(step * offsets)
    ratio = nodes * rss / df
    log_weights = shape * (np.log(ratio) - (ratio - 1))
    log_weights += shape * (math.log(shape) - 1) - gammaln(shape) + math.log(step)
    values, seen = np.zeros(len(nodes)), np.zeros(len(nodes), dtype=bool)
    at = int(np.abs(offsets).argmin())
    while True:
        values[at], seen[at] = g(float(nodes[at])), True
        known, heights = nodes[seen], values[seen]
        beyond = np.maximum(nodes, known[-1])
        bound = np.interp(nodes, np.append(0, known), np.append(0, heights)) + log_weights
        bound += (beyond - known[-1]) * most / 2 + extra * np.log(beyond / known[-1])
        peak = int(np.where(seen, bound, -np.inf).argmax())
        depth = np.where(nodes < nodes[peak], _DEPTH_LARGE_VARIANCE, _DEPTH_SMALL_VARIANCE)
        open_nodes = ~seen & (bound > bound[peak] - depth)
        if not open_nodes.any():
            return VarianceRule(known, log_weights[seen], step, rss, df, most)
        at = int(np.where(open_nodes, bound, -np.inf).argmax())
