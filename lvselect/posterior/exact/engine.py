"""The exact posterior: probabilities and effects, averaged over the enumerated models and tau.

Given a model S and tau = 1 / sigma^2, the coefficients are Normal, with mean inv(P_S) c_S and
covariance inv(P_S) / tau. Below, B is the number of regions, p the terms, q the tested columns and
M the models of one region. With K outcomes, one's regions follow another's until the end, where
their terms are put side by side.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ...datatypes import Array
from ...design.statistics import RegionStatistics, side_by_side
from ...linalg import Blocks
from ...priors import Priors
from ..effect_prior import moment_tilt
from ..logs import log_sum, some_active
from ..posterior import COMPONENTS, Posterior
from .enumeration import Enumeration

_TINY = 1e-300  # keeps 0 / 0 at 0


class _ByModel(NamedTuple):
    """Each model's posterior, with tau integrated out."""

    share: Array  # (B, M): its probability
    mean: Array  # (q, B, M)
    covariance: Array  # (entries, B, M): each test's own block


def _per_outcome(values: Array, enumeration: Enumeration) -> Any:
    """A number for one outcome, and for many the number of each term's outcome."""
    return values.item() if len(values) == 1 else np.repeat(values, enumeration.tests.shape[1])


def _evidence(enumeration: Enumeration) -> dict[str, Any]:
    """The Bayes factor and the log probabilities of a `Posterior`, without Monte Carlo error.

    Each probability is the integral over tau of the sum over its own models, over that of all.
    """
    nodes, log_bf = enumeration.nodes, enumeration.log_bf
    joint = nodes.total[..., None] + nodes.hypotheses.reshape(*nodes.total.shape, -1)
    logs = np.minimum(enumeration.rule.integrate(joint) - log_bf[:, None], 0)
    regions, terms = enumeration.tests.shape
    logs = side_by_side(logs.reshape(-1, terms), len(log_bf))
    on, off, term_off = logs[:regions], logs[regions:-1], logs[-1]
    return {
        "log_bf": _per_outcome(log_bf, enumeration),
        "log_bf_error": 0.0,
        "on": on,
        "off": off,
        "error": np.zeros(on.shape),
        "term_on": some_active(term_off, log_sum(on, axis=0)),
        "term_off": term_off,
    }


def _tilt(mean: Array, covariance: Array, blocks: Blocks) -> None:
    """Turn each test's Normal moments into pMOM's, in place."""
    for _, columns, entries in blocks.groups:
        test_mean = np.moveaxis(mean[columns], 1, -1)  # (terms, B, M, d)
        test_covariance = np.moveaxis(covariance[entries], (1, 2), (3, 4))
        centre, spread = moment_tilt(test_mean, test_covariance, np.ones(entries.shape[1:]))
        mean[columns] = np.moveaxis(centre, -1, 1)
        covariance[entries] = np.moveaxis(spread, (3, 4), (1, 2))


def _by_model(enumeration: Enumeration) -> _ByModel:
    """Integrate over tau. It reuses the enumeration's tables, which may be very large."""
    given_tau = enumeration.nodes.share.reshape(*enumeration.taus.shape, -1)  # (nodes, K, B M)
    weights = np.array([enumeration.node_shares, enumeration.node_shares / enumeration.taus])
    sums = weights.transpose(2, 0, 1) @ given_tau.swapaxes(0, 1)  # (K, 2, B M)
    share, share_times_variance = sums.swapaxes(0, 1).reshape(2, -1, len(enumeration.active))
    mean, covariance = enumeration.subsets.mean, enumeration.subsets.variance
    covariance *= share_times_variance / np.maximum(share, _TINY)  # E[sigma^2 | model]
    if enumeration.moments:
        _tilt(mean, covariance, enumeration.stats.blocks)
    return _ByModel(share, mean, covariance)


def _moments_if_active(models: _ByModel, active: Array, blocks: Blocks) -> tuple[Array, Array]:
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
    """The (k, B, M) `values` of the (B, components) `models`, as (B, components, k)."""
    places = np.arange(len(models))[:, None] * values.shape[2] + models
    return np.moveaxis(values.reshape(len(values), -1).take(places, axis=1), 0, -1)


def _has_option(enumeration: Enumeration) -> Array:
    """(M, options): whether each model has each option of being active, of each term in turn."""
    counts = enumeration.option_counts
    term = np.repeat(np.arange(len(counts)), counts)
    state = np.concatenate([np.arange(1, count + 1) for count in counts])
    return enumeration.states[:, term] == state


def exact_posterior(stats: RegionStatistics, priors: Priors) -> Posterior:
    """One resolution's posterior, with the effects taken back to the user's columns."""
    enumeration = Enumeration(stats, priors)
    models, blocks = _by_model(enumeration), stats.blocks
    mean, covariance = _moments_if_active(models, enumeration.active, blocks)
    chosen, weights = _representatives(models.share)
    effects: dict[str, Any] = {
        "options": models.share @ _has_option(enumeration),
        "mean": blocks.apply(stats.basis, mean),
        "covariance": blocks.sandwich(stats.basis, covariance),
        "component_weight": weights[:, :, None] * enumeration.active[chosen],
        "component_mean": blocks.apply(stats.basis, _pick(models.mean, chosen)),
        "component_covariance": blocks.sandwich(stats.basis, _pick(models.covariance, chosen)),
    }
    effects = {name: side_by_side(table, stats.outcomes) for name, table in effects.items()}
    scale = (enumeration.node_shares / enumeration.taus).sum(axis=0)
    return Posterior(scale=_per_outcome(scale, enumeration), **_evidence(enumeration), **effects)


def exact_evidence(stats: RegionStatistics, priors: Priors, like: Posterior) -> Posterior:
    """A posterior `like` another, with the Bayes factor and the probabilities of these `priors`.
    The effects stay the other's, since they take most of the time."""
    return dataclasses.replace(like, **_evidence(Enumeration(stats, priors)))
