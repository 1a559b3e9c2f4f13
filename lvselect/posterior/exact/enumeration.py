"""The sum over all models of one resolution (docs/method.rst, "The exact posterior").

Write tau for 1 / sigma^2. Given tau the regions are independent, and a model S of region b has
the weight

    w_b(S) = det(L_S)^(1/2) det(P_S)^(-1/2) exp(tau u_b(S) / 2),    u_b(S) = c_S' inv(P_S) c_S,

where L is the prior precision and P = G_b + L. The Bayes factor against no effects is the integral
over tau of the sum over models of prior(model) times the product over b of w_b(S_b).

Below, K is the number of outcomes, B of regions, p the terms, and M the models of one region. M is
2^p, unless a partition() term has several ways to be active; a *subset* says only which terms are
active.
"""

from __future__ import annotations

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


class Nodes(NamedTuple):
    """The posterior given an outcome and a value of tau. The first axes run over such pairs."""

    total: Array  # the log of the sum over models
    share: Array  # (..., B, M): each model's probability
    #: (..., 2 B + 1, p): the log probabilities that each test is active, that it is not, and that
    #: none of its term's tests is.
    hypotheses: Array


def _likely_tau(log_weight: Array, fit: Array, active: Array, stats: RegionStatistics) -> Array:
    """Where the integral starts: tau of a good model, found by choosing in turn each region's
    best model, at a cost of 1 in logs for each test, and the tau that fits those.

    `log_weight` and `fit` are (K, B, M).
    """
    if stats.known_variance:
        return np.ones(len(fit))
    penalised, tau = log_weight - active.sum(axis=1), np.atleast_1d(stats.df / stats.rss)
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
    taus, nodes, node_shares : (nodes, K)
        Each tau of the integration `rule`, the posterior there, and that tau's posterior
        probability.
    log_bf : (K,)
        The log Bayes factor against no effects.
    """

    def __init__(
        self, stats: RegionStatistics, priors: Priors, forbidden: Array | None = None
    ) -> None:
        self.stats, self.tests = stats, stats.tests[: len(stats.score) // stats.outcomes]
        self.option_counts = option_counts(stats.levels)
        self.states = model_states(tuple(self.option_counts))
        self.active = self.states > 0
        self._subset_of = self.active @ (1 << np.arange(len(stats.widths)))  # (M,), as bits

        # 1. All of w_b(S) that does not depend on tau.
        precision = ridge(stats, priors.effects)
        self.subsets = enumerate_subsets(stats, precision, term_options(stats))
        self.moments = self._moments(precision) if isinstance(priors.effects, PMOM) else None
        self._log_weight, self._fit = map(self._by_outcome, self.subsets[:2])
        possible = self.tests
        if forbidden is not None:
            self._log_weight[:, forbidden @ self.active.T] = -np.inf
            possible = self.tests & ~forbidden

        # 2. How the prior on the models joins the regions, and which sums are wanted of each.
        if isinstance(priors.models, Complexity):
            self._sum: SizeSum | TwoLevelSum = SizeSum(self.tests, priors.models)
        else:
            self._sum = TwoLevelSum(self.tests)
        self._on_and_off = np.hstack([self.active, ~self.active]).astype(float)  # (M, 2 p)
        self._can_happen = np.hstack([possible, np.ones_like(possible)])  # (B, 2 p)

        # 3. The integral over tau. The rule chooses its nodes as it sees their totals.
        visited: list[tuple[Array, Array, Nodes]] = []

        def visit(outcomes: Array, taus: Array) -> Array:
            visited.append((outcomes, taus, nodes := self._nodes(outcomes, taus)))
            return nodes.total

        self.rule = variance_rule(
            visit,
            rss=np.atleast_1d(stats.rss),
            df=stats.df,
            most=self._fit.max(axis=2).sum(axis=1),
            guess=_likely_tau(self._log_weight, self._fit, self.active, stats),
            extra=int(self.tests.sum()) if self.moments else 0,
        )
        self.taus = self.rule.nodes[..., 0]
        self.nodes = Nodes(*(np.zeros(self.taus.shape + part.shape[1:]) for part in visited[0][2]))
        for outcomes, taus, nodes in visited:
            place = (self.taus[:, outcomes] == taus).argmax(axis=0)
            for table, part in zip(self.nodes, nodes, strict=True):
                table[place, outcomes] = part
        weighted = self.nodes.total + self.rule.log_weights
        self.log_bf = log_sum(weighted, axis=0)
        self.node_shares = np.exp(weighted - self.log_bf)

    def _by_outcome(self, table: Array) -> Array:
        """Reshape (..., K B, M), with one outcome's regions after another's, to (..., K, B, M)."""
        return table.reshape(*table.shape[:-2], -1, len(self.tests), table.shape[-1])

    def _moments(self, precision: Array) -> tuple[Array, Array]:
        """pMOM multiplies w_b(S), for each active test of d columns, by

            E[eta' L eta] / (d sigma^2) = tau a + v.

        Returns a and v, each (p, K, B, M). For a test that is not active they are 0 and 1.
        """
        blocks, subsets = self.stats.blocks, self.subsets
        per_column = precision / np.maximum(blocks.total(self.stats.identified), 1)  # L / d
        scale = per_column.T[:, :, None]
        squared_mean = np.add.reduceat(subsets.mean**2, blocks.starts) * scale
        trace = np.add.reduceat(subsets.variance[blocks.diagonal], blocks.starts) * scale
        return self._by_outcome(squared_mean), self._by_outcome(np.where(trace > 0, trace, 1))

    def _log_weights(self, outcomes: Array, taus: Array) -> tuple[Array, Array]:
        """For P pairs, log w_b of each model, (P, B, M), and of each subset, (P, B, 2^p)."""
        tau = taus[:, None, None]
        by_model = self._log_weight[outcomes] + tau / 2 * self._fit[outcomes]
        if self.moments:
            squared_mean, trace = (moment[:, outcomes] for moment in self.moments)
            by_model += np.log(tau * squared_mean + trace).sum(axis=0)
        by_subset = by_model
        for term in np.flatnonzero(self.option_counts > 1):
            # Earlier terms vary faster, and have two states each by now.
            by_state = by_subset.reshape(-1, self.option_counts[term] + 1, 2**term)
            by_subset = np.stack([by_state[:, 0], log_sum(by_state[:, 1:], axis=1)], axis=1)
        return by_model, by_subset.reshape(*by_model.shape[:2], -1)

    def _nodes(self, outcomes: Array, taus: Array) -> Nodes:
        by_model, by_subset = self._log_weights(outcomes, taus)
        # A model's probability is its own weight, times what the prior and the other regions
        # give to its subset.
        total, others, term_off = self._sum(by_subset)
        if others.shape != by_model.shape:
            others = others[..., self._subset_of]
        log_share = by_model + others
        on, off = np.dsplit(log_sums(log_share, self._on_and_off, self._can_happen), 2)
        share = np.exp(np.maximum(log_share, _UNDERFLOW)) * (log_share > _UNDERFLOW)
        return Nodes(total, share, np.hstack([on, off, term_off[:, None]]))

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
        """One outcome's independent draws of the states (size, B, p) and of sigma^2: first tau,
        then each region's subset, and then its model."""
        shares = self.node_shares[:, 0]
        nodes = rng.choice(len(shares), size, p=shares / shares.sum())
        models = np.empty((size, len(self.tests)), dtype=np.intp)
        for node in np.unique(nodes):
            (by_model,), (by_subset,) = self._log_weights(np.array([0]), self.taus[node])
            drawn = self._sum.draw(by_subset, int((nodes == node).sum()), rng)
            if by_subset.shape != by_model.shape:
                drawn = self._choose_options(drawn, by_model, rng)
            models[nodes == node] = drawn
        return self.states[models], 1 / self.taus[nodes, 0]
