"""The exact posteriors of K outcomes at once, under the Normal and two-level priors.

With few terms, one outcome's sums are so small that Python's overhead is nearly all their cost.
Here they are the sums of `enumeration` and `model_sums`, at the same nodes, with a last axis that
runs over P pairs of an outcome and a tau. They stay in logs throughout, which small tables can
afford.

Below, B is the number of regions, p the terms, M = 2^p the subsets and R the prior's rates.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...datatypes import Array
from ...design.statistics import RegionStatistics, side_by_side
from ...priors import Priors
from ..effect_prior import ridge
from ..groupings import term_options
from ..logs import log_add, log_sum
from ..posterior import Posterior
from .engine import ByModel, effects_if_active, exact_probabilities
from .enumeration import likely_tau
from .model_sums import TwoLevelSum
from .subsets import enumerate_subsets, model_states
from .variance_integral import variance_rule


def _sum_within(logs: Array, terms: int) -> Array:
    """Along the first axis, the log of the sum over each set's subsets. Reversing that axis
    takes complements, and so gives the sums over supersets."""
    logs = np.ascontiguousarray(logs)
    for term in range(terms):
        pairs = logs.reshape(len(logs) >> term + 1, 2, -1)
        pairs[:, 1] = log_add(pairs[:, 0], pairs[:, 1])
    return logs


def _joint(prior: TwoLevelSum, logs: Array) -> tuple[Array, Array]:
    """From the (M, B, P) log w_b(S): each region's log Z_b(T), as (M, R, B, P), and the log
    weight of each set T and rate, as (M, R, P)."""
    sums = _sum_within(logs[:, None] + prior.log_odds.T[..., None, None], prior.terms)
    return sums, prior.log_prior.T[..., None] + sums.sum(axis=2)


def _given_tau(prior: TwoLevelSum, logs: Array, active: Array) -> tuple[Array, Array, Array]:
    """The log of the sum over models, (P,). Each model's probability, (M, B, P). And as
    (2 B + 1, p, P), the log probabilities that each test is on, that it is off, and that its term
    is off everywhere."""
    sums, joint = _joint(prior, logs)
    total = log_sum(joint, axis=(0, 1))
    joint -= total
    others = _sum_within((joint[:, :, None] - sums)[::-1], prior.terms)[::-1]
    log_share = logs + log_sum(others + prior.log_odds.T[..., None, None], axis=1)
    by_term = []
    for has, aliased in zip(active.T, prior.log_aliased.T, strict=True):
        # A term has no effect if it is outside T, or inside with none of its tests active.
        inside = joint[~has] + prior.log_one_more[~has, None, None] + aliased[:, None]
        nowhere = log_sum(np.logaddexp(joint[~has], inside), axis=(0, 1))
        on, off = log_sum(log_share[has], axis=0), log_sum(log_share[~has], axis=0)
        by_term.append(np.vstack([on, off, nowhere]))
    return total, np.exp(log_share), np.stack(by_term, axis=1)


def exact_posteriors(stats: RegionStatistics, priors: Priors) -> Posterior:
    """`stats` has one outcome's regions after another's, and an rss for each. In the result their
    terms stand side by side, each with its outcome's `log_bf`."""
    rss, terms = np.asarray(stats.rss), len(stats.widths)
    count, active = len(rss), model_states((1,) * terms) > 0
    regions = len(stats.score) // count

    # 1. All of w_b(S) that does not depend on tau, as (K, B, M).
    subsets = enumerate_subsets(stats, ridge(stats, priors.effects), term_options(stats))
    log_weight, fit = (table.reshape(count, regions, -1) for table in subsets[:2])
    prior = TwoLevelSum(stats.tests[:regions])

    def log_weights(outcome: Array, tau: Array) -> Array:
        return np.ascontiguousarray(log_weight[outcome].T + tau / 2 * fit[outcome].T)

    # 2. Each outcome's nodes, and the posterior given each.
    rule = variance_rule(
        lambda *pairs: log_sum(_joint(prior, log_weights(*pairs))[1], axis=(0, 1)),
        rss=rss,
        df=stats.df,
        most=fit.max(axis=2).sum(axis=1),
        guess=likely_tau(log_weight, fit, active, stats),
    )
    outcome, node = np.nonzero(np.isfinite(rule.log_weights.T))
    tau = rule.nodes[node, outcome, 0]
    total, share, logs = _given_tau(prior, log_weights(outcome, tau), active)

    # 3. The integral over tau, of the sum over all models and over those of each hypothesis.
    joint = np.full((len(rule.nodes), count, 1 + logs[..., 0].size), -np.inf)
    joint[node, outcome] = (total + np.vstack([np.zeros(len(tau)), logs.reshape(-1, len(tau))])).T
    log_bf = log_sum(joint[..., 0] + rule.log_weights, axis=0)
    logs = np.minimum(rule.integrate(joint[..., 1:]) - log_bf[:, None], 0)
    logs = side_by_side(logs.reshape(-1, terms), count)
    on, off, term_off = logs[:regions], logs[regions:-1], logs[-1]

    # 4. Each model's probability and E[sigma^2 | model], and from those the effects.
    weight = np.exp(total + rule.log_weights[node, outcome] - log_bf[outcome])
    share, share_times_variance = (
        np.add.reduceat(share * node_weight, np.flatnonzero(node == 0), axis=2).T.reshape(
            -1, len(active)
        )
        for node_weight in (weight, weight / tau)
    )
    covariance = subsets.variance * (share_times_variance / np.maximum(share, 1e-300))
    effects = effects_if_active(stats, ByModel(share, subsets.mean, covariance), active)
    fields: dict[str, Any] = {name: side_by_side(values, count) for name, values in effects.items()}
    fields["log_bf"] = np.repeat(log_bf, terms)
    fields["scale"] = np.repeat(np.bincount(outcome, weight / tau), terms)
    return Posterior(options=np.exp(on), **exact_probabilities(on, off, term_off), **fields)
