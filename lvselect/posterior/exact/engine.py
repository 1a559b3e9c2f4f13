"""The exact posterior: probabilities and effects, averaged over the enumerated models and tau.

Given a model S and tau = 1 / sigma^2, the coefficients are Normal, with mean inv(P_S) c_S and
covariance inv(P_S) / tau. Below, B is the number of regions, p the terms, q the tested columns and
M the models of one region.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ...datatypes import Array
from ...design.statistics import RegionStatistics
from ...linalg import Blocks
from ...priors import Priors
from ..effect_prior import moment_tilt
from ..logs import log_sum, some_active
from ..posterior import COMPONENTS, Posterior
from .enumeration import Enumeration

_TINY = 1e-300  # keeps 0 / 0 at 0


class ByModel(NamedTuple):
    """Each model's posterior, with tau integrated out."""

    share: Array  # (B, M): its probability
    mean: Array  # (q, B, M)
    covariance: Array  # (entries, B, M): each test's own block


def _log_probabilities(enumeration: Enumeration) -> tuple[Array, Array, Array]:
    """The log probabilities of each test's being on and off, (B, p), and of each term's being off
    everywhere, (p,).

    Each is the integral over tau of the sum over its own models, over that of all models.
    """
    joint = [
        node.total + np.vstack([node.on, node.off, node.term_off]).ravel()
        for node in enumeration.nodes
    ]
    logs = np.minimum(enumeration.rule.integrate(np.array(joint)[:, None]) - enumeration.log_bf, 0)
    regions, terms = enumeration.tests.shape
    logs = logs.reshape(2 * regions + 1, terms)
    return logs[:regions], logs[regions:-1], logs[-1]


def _tilt(mean: Array, covariance: Array, blocks: Blocks) -> None:
    """Turn each test's Normal moments into pMOM's, in place."""
    for _, columns, entries in blocks.groups:
        test_mean = np.moveaxis(mean[columns], 1, -1)  # (terms, B, M, d)
        test_covariance = np.moveaxis(covariance[entries], (1, 2), (3, 4))
        centre, spread = moment_tilt(test_mean, test_covariance, np.ones(entries.shape[1:]))
        mean[columns] = np.moveaxis(centre, -1, 1)
        covariance[entries] = np.moveaxis(spread, (3, 4), (1, 2))


def _by_model(enumeration: Enumeration) -> ByModel:
    """Integrate over tau. It reuses the enumeration's tables, which may be very large."""
    given_tau = np.array([node.share.ravel() for node in enumeration.nodes])  # (nodes, B * M)
    weights = np.array([enumeration.node_shares, enumeration.node_shares / enumeration.taus])
    share, share_times_variance = (weights @ given_tau).reshape(2, len(enumeration.tests), -1)
    mean, covariance = enumeration.subsets.mean, enumeration.subsets.variance
    covariance *= share_times_variance / np.maximum(share, _TINY)  # E[sigma^2 | model]
    if enumeration.moments:
        _tilt(mean, covariance, enumeration.stats.blocks)
    return ByModel(share, mean, covariance)


def _moments_if_active(models: ByModel, active: Array, blocks: Blocks) -> tuple[Array, Array]:
    """Each test's mean (B, q) and covariance (B, entries), given that it is active.

    A model without the test adds zeros to both sums, so they are divided by P(active).
    """
    chance = np.maximum(models.share @ active.astype(float), _TINY)[:, blocks.term]  # (B, q)
    weighted = models.mean * models.share
    mean = weighted.sum(axis=2).T / chance
    left, right = weighted, models.mean
    if not blocks.scalar:
        left, right = left[blocks.row], right[blocks.column]
    between = np.einsum("ebm,ebm->be", left, right)
    within = np.einsum("ebm,bm->be", models.covariance, models.share)
    second_moment = (between + within) / chance[:, blocks.row]
    return mean, second_moment - mean[:, blocks.row] * mean[:, blocks.column]


def _representatives(share: Array) -> tuple[Array, Array]:
    """At most COMPONENTS models of each region, and their weights, both (B, components).

    Half are the likeliest. The others are a systematic sample of the rest, and share its weight.
    """
    if share.shape[1] <= COMPONENTS:
        return np.broadcast_to(np.arange(share.shape[1]), share.shape), share
    half = COMPONENTS // 2
    order = np.argsort(-share, axis=1)
    ranked = np.take_along_axis(share, order, axis=1)
    cumulative = np.cumsum(ranked[:, half:], axis=1)
    levels = (np.arange(half) + 0.5) / half
    sampled = half + np.array([np.searchsorted(row, levels * row[-1]) for row in cumulative])
    models = np.hstack([order[:, :half], np.take_along_axis(order, sampled, axis=1)])
    rest = np.repeat(cumulative[:, -1:] / half, half, axis=1)
    return models, np.hstack([ranked[:, :half], rest])


def _pick(values: Array, models: Array) -> Array:
    """From (k, B, M) values, those of the (B, components) `models`, as (B, components, k)."""
    places = np.arange(len(models))[:, None] * values.shape[2] + models
    return np.moveaxis(values.reshape(len(values), -1).take(places, axis=1), 0, -1)


def _has_option(enumeration: Enumeration) -> Array:
    """(M, options): whether each model has each way of being active, of each term in turn."""
    counts = enumeration.option_counts
    term = np.repeat(np.arange(len(counts)), counts)
    state = np.concatenate([np.arange(1, count + 1) for count in counts])
    return enumeration.states[:, term] == state


def exact_probabilities(on: Array, off: Array, term_off: Array) -> dict[str, Any]:
    """The log probabilities of a `Posterior`, which here have no Monte Carlo error."""
    return {
        "log_bf_error": 0.0,
        "on": on,
        "off": off,
        "error": np.zeros(on.shape),
        "term_on": some_active(term_off, log_sum(on, axis=0)),
        "term_off": term_off,
    }


def effects_if_active(stats: RegionStatistics, models: ByModel, active: Array) -> dict[str, Any]:
    """The moments and components of a `Posterior`, taken back to the user's columns."""
    blocks, (chosen, weights) = stats.blocks, _representatives(models.share)
    mean, covariance = _moments_if_active(models, active, blocks)
    return {
        "mean": blocks.apply(stats.basis, mean),
        "covariance": blocks.sandwich(stats.basis, covariance),
        "component_weight": weights[:, :, None] * active[chosen],
        "component_mean": blocks.apply(stats.basis, _pick(models.mean, chosen)),
        "component_covariance": blocks.sandwich(stats.basis, _pick(models.covariance, chosen)),
    }


def exact_posterior(stats: RegionStatistics, priors: Priors) -> Posterior:
    """One resolution's posterior."""
    enumeration = Enumeration(stats, priors)
    probabilities = exact_probabilities(*_log_probabilities(enumeration))
    models = _by_model(enumeration)
    return Posterior(
        log_bf=enumeration.log_bf,
        options=models.share @ _has_option(enumeration),
        scale=float((enumeration.node_shares / enumeration.taus).sum()),
        **probabilities,
        **effects_if_active(stats, models, enumeration.active),
    )


def exact_evidence(stats: RegionStatistics, priors: Priors, like: Posterior) -> Posterior:
    """A posterior `like` another, with the Bayes factor and the probabilities of these `priors`.
    The effects stay the other's, since they take most of the time."""
    enumeration = Enumeration(stats, priors)
    probabilities = exact_probabilities(*_log_probabilities(enumeration))
    return dataclasses.replace(like, log_bf=enumeration.log_bf, **probabilities)
