"""The sum over all models, given each region's log weights w_b(S) of its M = 2^p subsets.

The weights are (P, B, M), for P pairs of an outcome and a variance, and B regions.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...datatypes import Array
from ...priors import Complexity
from .. import model_prior
from ..logs import draw, log, log_sum, log_sums
from ..model_prior import RATE_WEIGHTS, RATES
from .subsets import model_states

#: Weights that span less than this, in logs, can be added without logs.
_NARROW = 600


class Sum(NamedTuple):
    """All in logs; the last two are shares of the first."""

    total: Array  # (P,)
    rest: Array  # (P, B, M): times w_b(S), the posterior of S in region b
    term_off: Array  # (P, p)


@functools.lru_cache(maxsize=8)
def _containment(terms: int) -> Array:
    """1 where the row's subset lies within the column's."""
    return functools.reduce(np.kron, [np.array([[1.0, 1.0], [0.0, 1.0]])] * terms)


def _transform(values: Array, terms: int, *, supersets: bool) -> Array:
    """Sum the last axis over each set's subsets or supersets, a few terms at a time."""
    shape, below = values.shape, 1
    steps = -(-terms // 4)
    for step in range(steps):
        matrix = _containment((terms + steps - 1 - step) // steps)
        matrix = matrix.T if supersets else matrix
        if below == 1:
            values = values.reshape(-1, len(matrix)) @ matrix
        else:
            values = matrix.T @ values.reshape(-1, len(matrix), below)
        below *= len(matrix)
    return values.reshape(shape)


def _log_subset_sums(logs: Array, terms: int) -> Array:
    for term in range(terms):
        pairs = logs.reshape(-1, 2, 2**term)
        pairs[:, 1] = np.logaddexp(pairs[:, 0], pairs[:, 1])
    return logs


class TwoLevelSum:
    """Z_b(T) is (1 - theta)^|T| times the sum over subsets S of T of w_b(S) odds(theta)^|S|."""

    def __init__(self, tests: Array) -> None:
        self.terms = terms = tests.shape[1]
        members = model_states((1,) * terms).astype(float)
        sizes = members.sum(axis=1).astype(int)
        self.absent = 1 - members
        self.log_odds = np.log(RATES / (1 - RATES))[:, None] * sizes
        self.odds = np.exp(self.log_odds)
        self.log_no_test = np.log1p(-RATES)[:, None] * tests.sum(axis=0)  # no test of a term is on
        by_count = model_prior.by_term_count(terms)
        self.log_prior = np.log(RATE_WEIGHTS)[:, None] + by_count[sizes]
        self.log_prior += self.log_no_test @ members.T
        self.log_one_more = np.append(np.diff(by_count), 0)[sizes]

    def _joint(self, logs: Array) -> tuple[Array, Array, Array, Array]:
        """The log of the (P, rate, T) weights; each region's largest log weight; its Z_b over
        that, and the same in logs for the regions where it underflows."""
        top = logs.max(axis=2)
        wide, relative = top > _NARROW, logs - top[..., None]
        weights = np.exp(np.maximum(relative, -650))
        sums = _transform(weights[:, :, None] * self.odds, self.terms, supersets=False)
        exact = relative[wide, None] + self.log_odds
        joint = self.log_prior + top.sum(axis=1)[:, None, None]
        if len(exact):
            exact, sums[wide] = _log_subset_sums(exact, self.terms), 1
            np.add.at(joint, np.nonzero(wide)[0], exact)
        # Multiply as many regions as stay within range before taking each logarithm.
        product, used = np.ones(joint.shape), 0.0
        for region, span in enumerate((top * ~wide).max(axis=0) + 4.1 * self.terms):
            if used + span > 690:
                joint += np.log(product)
                product[:], used = 1, 0
            product *= sums[:, region]
            used += span
        return joint + np.log(product), top, sums, exact

    def __call__(self, logs: Array) -> Sum:
        joint, top, sums, exact = self._joint(logs)
        peak = joint.max(axis=(1, 2), keepdims=True)
        share = np.exp(np.maximum(joint - peak, -690))
        mass = share.sum(axis=(1, 2), keepdims=True)
        total = peak + np.log(mass)
        joint -= total
        others = np.divide(np.where(joint > -680, share / mass, 0)[:, None], sums, out=sums)
        if len(exact):
            wide = np.nonzero(top > _NARROW)
            others[wide] = np.exp(joint[wide[0]] - exact)
        others = _transform(others, self.terms, supersets=True)
        rest = np.einsum("pbrs,rs->pbs", others, self.odds)
        # A term has no effect if it is outside T, or inside with none of its tests active.
        outside = log_sums(np.hstack([joint, joint + self.log_one_more]), self.absent)
        outside[:, len(RATES) :] += self.log_no_test
        return Sum(total.ravel(), log(rest) - top[..., None], log_sum(outside, axis=1))

    def draw(self, logs: Array, size: int, rng: np.random.Generator) -> Array:
        """Posterior draws of each region's subset, as (size, B), from (B, M) weights."""
        chosen = draw(self._joint(logs[None])[0].reshape(1, -1), size, rng)[:, 0]
        out, subsets = np.empty((size, len(logs)), dtype=np.intp), np.arange(logs.shape[1])
        for choice in np.unique(chosen):
            rate, terms = divmod(choice, logs.shape[1])
            within, these = subsets[subsets & ~terms == 0], np.flatnonzero(chosen == choice)
            out[these] = within[
                draw(logs[:, within] + self.log_odds[rate, within], len(these), rng)
            ]
        return out


class SizeSum:
    """Priors that depend on the model's size alone: a convolution of the regions, by size."""

    def __init__(self, tests: Array, prior: Complexity) -> None:
        self.terms = terms = tests.shape[1]
        members = model_states((1,) * terms)
        self.sizes = members.sum(axis=1)
        # One convolution for all subsets, and one for those without each term.
        allowed = np.column_stack([np.ones(len(members)), 1 - members])
        of_size = self.sizes[:, None] == np.arange(terms + 1)
        self.masks = (allowed[:, :, None] * of_size[:, None]).reshape(len(members), -1)
        room = tests.sum(axis=1)[:, None] - np.column_stack([np.zeros(len(tests)), tests])
        self.wanted = (np.arange(terms + 1) <= room[:, :, None]).reshape(len(tests), -1)
        log_prior = model_prior.by_size(prior, int(tests.sum()))
        self.log_prior = log_prior[np.isfinite(log_prior)]

    def _by_size(self, logs: Array) -> Array:
        return log_sums(logs, self.masks, self.wanted).reshape(len(logs), self.terms + 1, -1)

    def _ahead(self, later: Array) -> Array:
        """(size so far, size added): the message `later` at their sum."""
        return sliding_window_view(np.append(later, [-np.inf] * self.terms), self.terms + 1)

    def _backward(self, weights: Array) -> list[Array]:
        """For each region and size so far, the log weight of it and all later regions."""
        messages = [self.log_prior]
        for by_size in weights[::-1]:
            messages.append(log_sum(self._ahead(messages[-1]) + by_size))
        return messages[::-1]

    def __call__(self, logs: Array) -> Sum:
        return Sum(*map(np.array, zip(*map(self._convolved, logs), strict=True)))

    def _convolved(self, logs: Array) -> Sum:
        """The sum for one pair, from its (B, M) weights."""
        weights = self._by_size(logs)
        backward = self._backward(weights[:, 0])
        forward, rest = np.zeros((self.terms + 1, 1)), []
        edge = np.full((self.terms + 1, self.terms), -np.inf)
        for by_size, later in zip(weights, backward[1:], strict=True):
            rest.append(
                log_sum(self._ahead(later)[: forward.shape[1]] + forward[0, :, None], axis=0)
            )
            windows = sliding_window_view(np.hstack([edge, forward, edge]), self.terms + 1, axis=1)
            forward = log_sum(windows[:, : len(self.log_prior)] + by_size[:, None, ::-1])
        totals = log_sum(forward + self.log_prior[: forward.shape[1]])
        return Sum(totals[0], np.array(rest)[:, self.sizes] - totals[0], totals[1:] - totals[0])

    def draw(self, logs: Array, size: int, rng: np.random.Generator) -> Array:
        """Posterior draws of each region's subset, as (size, B), from (B, M) weights."""
        weights = self._by_size(logs)[:, 0]
        out, so_far = np.empty((size, len(logs)), dtype=np.intp), np.zeros(size, dtype=np.intp)
        for region, later in enumerate(self._backward(weights)[1:]):
            added = draw(self._ahead(later)[so_far] + weights[region], 1, rng)[0]
            for count in np.unique(added):
                alike, these = np.flatnonzero(self.sizes == count), np.flatnonzero(added == count)
                out[these, region] = alike[draw(logs[region, alike][None], len(these), rng)[:, 0]]
            so_far += added
        return out
