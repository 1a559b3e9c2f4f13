"""The sum over all models of one resolution (docs/method.rst, "The exact posterior").

Write tau for 1 / sigma^2. Given tau the regions are independent, and a model S of region b has
the weight

    w_b(S) = det(L_S)^(1/2) det(P_S)^(-1/2) exp(tau u_b(S) / 2),    u_b(S) = c_S' inv(P_S) c_S,

where L is the prior precision and P = G_b + L. The Bayes factor against no effects is the integral
over tau of the sum over models of prior(model) times the product over b of w_b(S_b).

Below, B is the number of regions, p the terms, and M the models of one region. M is 2^p, unless a
partition() term has several ways to be active; a *subset* says only which terms are active.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...datatypes import Array
from ...design.statistics import RegionStatistics
from ...priors import PMOM, Complexity, Priors
from ..effect_prior import ridge
from ..groupings import option_counts, term_options
from ..logs import draw, log_sum, log_sums
from .model_sums import SizeSum, TwoLevelSum
from .subsets import enumerate_subsets, model_states
from .variance_integral import LEAST_RSS, variance_rule

#: exp() of less than this is a denormal number, which is slow and is as good as 0.
_UNDERFLOW = -700


class Node(NamedTuple):
    """The posterior given one value of tau."""

    total: float  # the log of the sum over models
    share: Array  # (B, M): each model's probability
    on: Array  # (B, p): the log probability that a test is active
    off: Array  # and that it is not
    term_off: Array  # (p,): that none of a term's tests is


def likely_tau(log_weight: Array, fit: Array, active: Array, stats: RegionStatistics) -> Array:
    """Where the integral starts: tau of a good model, found by choosing in turn each region's
    best model, at a cost of 1 in logs for each test, and the tau that fits those.

    `log_weight` and `fit` are (B, M), or (K, B, M) for K outcomes.
    """
    if stats.known_variance:
        return np.ones(fit.shape[:-2])
    penalised, tau = log_weight - active.sum(axis=1), np.asarray(stats.df / stats.rss)
    for _ in range(3):
        best = (penalised + tau[..., None, None] / 2 * fit).argmax(axis=-1, keepdims=True)
        explained = np.take_along_axis(fit, best, axis=-1).sum(axis=(-2, -1))
        tau = stats.df / np.maximum(stats.rss - explained, LEAST_RSS * stats.rss)
    return tau


class Enumeration:
    """All models of one resolution, summed at each variance that matters.

    The tests in the (B, p) mask `forbidden` keep their place in the prior, but the models in which
    they are active are left out of the sum.

    Attributes
    ----------
    states, active : (M, p)
        Each term's state in each model, and whether that is an effect.
    taus, nodes, node_shares
        Each tau of the integration `rule`, the posterior there, and that tau's posterior
        probability.
    log_bf
        The log Bayes factor against no effects.
    """

    def __init__(
        self, stats: RegionStatistics, priors: Priors, forbidden: Array | None = None
    ) -> None:
        self.stats, self.tests = stats, stats.tests
        self.option_counts = option_counts(stats.levels)
        self.states = model_states(tuple(self.option_counts))
        self.active = self.states > 0
        self._subset_of = self.active @ (1 << np.arange(len(stats.widths)))  # (M,), as bits

        # 1. All of w_b(S) that does not depend on tau.
        precision = ridge(stats, priors.effects)
        self.subsets = enumerate_subsets(stats, precision, term_options(stats))
        self.moments = self._moments(precision) if isinstance(priors.effects, PMOM) else None
        possible = self.tests
        if forbidden is not None:
            self.subsets.log_weight[forbidden @ self.active.T] = -np.inf
            possible = self.tests & ~forbidden

        # 2. How the prior on the models joins the regions, and which sums are wanted of each.
        if isinstance(priors.models, Complexity):
            self._sum: SizeSum | TwoLevelSum = SizeSum(self.tests, priors.models)
        else:
            self._sum = TwoLevelSum(self.tests)
        self._on_and_off = np.hstack([self.active, ~self.active]).astype(float)  # (M, 2 p)
        self._can_happen = np.hstack([possible, np.ones_like(possible)])  # (B, 2 p)

        # 3. The integral over tau. The rule chooses its nodes as it sees their totals.
        node_at = functools.cache(self._node)
        guess = likely_tau(self.subsets.log_weight, self.subsets.fit, self.active, stats)
        self.rule = variance_rule(
            lambda _, tau: node_at(float(tau[0])).total,
            rss=np.array([stats.rss]),
            df=stats.df,
            most=self.subsets.fit.max(axis=1).sum(keepdims=True),
            guess=np.reshape(guess, 1),
            extra=int(self.tests.sum()) if self.moments else 0,
        )
        self.taus = self.rule.nodes.ravel()
        self.nodes = [node_at(tau) for tau in self.taus.tolist()]
        weighted = np.array([node.total for node in self.nodes]) + self.rule.log_weights[:, 0]
        self.log_bf = float(log_sum(weighted))
        self.node_shares = np.exp(weighted - self.log_bf)

    def _moments(self, precision: Array) -> tuple[Array, Array]:
        """pMOM multiplies w_b(S), for each active test of d columns, by

            E[eta' L eta] / (d sigma^2) = tau a + v.

        Returns a and v, each (p, B, M). For a test that is not active they are 0 and 1.
        """
        blocks, subsets = self.stats.blocks, self.subsets
        per_column = precision / np.maximum(blocks.total(self.stats.identified), 1)  # L / d
        scale = per_column.T[:, :, None]
        squared_mean = np.add.reduceat(subsets.mean**2, blocks.starts) * scale
        trace = np.add.reduceat(subsets.variance[blocks.diagonal], blocks.starts) * scale
        return squared_mean, np.where(trace > 0, trace, 1)

    def _log_weights(self, tau: float) -> tuple[Array, Array]:
        """log w_b of each model, (B, M), and of each subset of the terms, (B, 2^p)."""
        by_model = self.subsets.log_weight + tau / 2 * self.subsets.fit
        if self.moments:
            by_model += np.log(tau * self.moments[0] + self.moments[1]).sum(axis=0)
        by_subset = by_model
        for term in np.flatnonzero(self.option_counts > 1):
            # Earlier terms vary faster, and have two states each by now.
            by_state = by_subset.reshape(-1, self.option_counts[term] + 1, 2**term)
            by_subset = np.stack([by_state[:, 0], log_sum(by_state[:, 1:], axis=1)], axis=1)
        return by_model, by_subset.reshape(len(by_model), -1)

    def _node(self, tau: float) -> Node:
        by_model, by_subset = self._log_weights(tau)
        # A model's probability is its own weight, times what the prior and the other regions
        # give to its subset.
        total, others, term_off = self._sum(by_subset)
        if others.shape != by_model.shape:
            others = others[:, self._subset_of]
        log_share = by_model + others
        on, off = np.hsplit(log_sums(log_share, self._on_and_off, self._can_happen), 2)
        share = np.exp(np.maximum(log_share, _UNDERFLOW)) * (log_share > _UNDERFLOW)
        return Node(total, share, on, off, term_off)

    def _choose_options(self, subsets: Array, by_model: Array, rng: np.random.Generator) -> Array:
        """For each drawn subset (draws, B), one of the models that have it, by their weights."""
        models = np.empty_like(subsets)
        for region, drawn in enumerate(subsets.T):
            for subset in np.unique(drawn):
                these, alike = drawn == subset, np.flatnonzero(self._subset_of == subset)
                picks = draw(by_model[region, alike][None], int(these.sum()), rng)[:, 0]
                models[these, region] = alike[picks]
        return models

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Independent draws of the states (size, B, p) and of sigma^2: first tau, then each
        region's subset, and then its model."""
        nodes = rng.choice(len(self.nodes), size, p=self.node_shares / self.node_shares.sum())
        models = np.empty((size, len(self.tests)), dtype=np.intp)
        for node in np.unique(nodes):
            by_model, by_subset = self._log_weights(self.taus[node])
            drawn = self._sum.draw(by_subset, int((nodes == node).sum()), rng)
            if by_subset.shape != by_model.shape:
                drawn = self._choose_options(drawn, by_model, rng)
            models[nodes == node] = drawn
        return self.states[models], 1 / self.taus[nodes]
