"""The exact engine: given sigma^2 the regions are independent, so all models can be summed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..design.statistics import RegionStatistics
from ..formula.columns import Array
from ..priors import PMOM, Complexity, Priors
from .effect_prior import moment_tilt, ridge
from .logs import draw, log_complement, log_sum, log_sums
from .options import option_counts, term_options
from .posterior import COMPONENTS, Posterior
from .subsets import enumerate_subsets, model_states
from .sums import SizeSum, TwoLevelSum
from .variance import variance_rule


class _Node(NamedTuple):
    """The posterior given one value of sigma^2."""

    total: float
    share: Array  # (regions, models)
    hypotheses: Array  # log shares: tests on, tests off, terms off


class Enumeration:
    """All models of one resolution, summed at each variance that matters.

    The tests in the (region, term) mask `forbidden` keep their place in the prior, but the models
    in which they are active are left out of the sum.
    """

    def __init__(
        self, stats: RegionStatistics, priors: Priors, forbidden: Array | None = None
    ) -> None:
        self.stats, self.tests = stats, stats.tests
        self.counts = option_counts(stats.levels)
        self.states = model_states(tuple(self.counts))
        self.active = self.states > 0
        precision = ridge(stats, priors.effects)
        self.subsets = enumerate_subsets(stats, precision, term_options(stats))
        self.possible = self.tests
        if forbidden is not None:
            self.subsets.log_weight[forbidden @ self.active.T] = -np.inf
            self.possible = self.tests & ~forbidden
        models = priors.models
        self.sum = (
            SizeSum(self.tests, models)
            if isinstance(models, Complexity)
            else TwoLevelSum(self.tests)
        )
        self.subset_of = self.active @ (1 << np.arange(len(self.counts)))
        self.masks = np.hstack([self.active, ~self.active]).astype(float)
        self.wanted = np.hstack([self.possible, np.ones(self.tests.shape, dtype=bool)])
        self.moments = self._moments(precision) if isinstance(priors.effects, PMOM) else None
        self._nodes: dict[float, _Node] = {}
        extra = int(self.tests.sum()) if self.moments else 0
        most = float(self.subsets.fit.max(axis=1).sum())
        self.rule = variance_rule(self._visit, stats.rss, stats.df, most, self._guess(), extra)
        self.nodes = [self._nodes[float(tau)] for tau in self.rule.nodes]
        self.totals = np.array([node.total for node in self.nodes])
        self.log_bf = float(log_sum(self.totals + self.rule.log_weights))
        self.node_shares = np.exp(self.totals + self.rule.log_weights - self.log_bf)

    def _moments(self, precision: Array) -> tuple[Array, Array]:
        """a and v, by term, of pMOM's factor tau a + v = E[eta' L eta] / (d sigma^2)."""
        blocks, subsets = self.stats.blocks, self.subsets
        scale = (precision / np.maximum(blocks.total(self.stats.identified), 1)).T[:, :, None]
        squares = np.add.reduceat(subsets.mean**2, blocks.starts) * scale
        traces = np.add.reduceat(subsets.variance[blocks.diagonal], blocks.starts) * scale
        return squares, np.where(traces > 0, traces, 1)

    def log_weights(self, tau: float) -> tuple[Array, Array]:
        """log w_b of each model of each region, and of each subset of terms."""
        logs = self.subsets.log_weight + tau / 2 * self.subsets.fit
        if self.moments:
            logs += np.log(tau * self.moments[0] + self.moments[1]).sum(axis=0)
        grouped = logs
        for term in np.flatnonzero(self.counts > 1):
            parts = grouped.reshape(-1, self.counts[term] + 1, 2**term)
            grouped = np.stack([parts[:, 0], log_sum(parts[:, 1:], axis=1)], axis=1)
        return logs, grouped.reshape(len(logs), -1)

    def _guess(self) -> float:
        """tau of a good model, found by choosing each region's best under a rough prior."""
        stats, subsets = self.stats, self.subsets
        if stats.known_variance:
            return 1.0
        base, tau = subsets.log_weight - self.active.sum(axis=1), stats.df / stats.rss
        for _ in range(3):
            best = (base + tau / 2 * subsets.fit).argmax(axis=1)
            explained = subsets.fit[np.arange(len(best)), best].sum()
            tau = stats.df / max(stats.rss - explained, 1e-13 * stats.rss)
        return float(tau)

    def _visit(self, tau: float) -> float:
        logs, grouped = self.log_weights(tau)
        total, rest, term_off = self.sum(grouped)
        logs = logs + (rest if rest.shape == logs.shape else rest[:, self.subset_of])
        on, off = np.hsplit(log_sums(logs, self.masks, self.wanted), 2)
        share = np.exp(np.maximum(logs, -700)) * (logs > -700)
        self._nodes[tau] = _Node(total, share, np.concatenate([on.ravel(), off.ravel(), term_off]))
        return total

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Independent draws of the states (size, regions, terms) and of sigma^2."""
        chosen = rng.choice(len(self.nodes), size, p=self.node_shares / self.node_shares.sum())
        models = np.empty((size, len(self.tests)), dtype=np.intp)
        for node in np.unique(chosen):
            logs, grouped = self.log_weights(self.rule.nodes[node])
            subsets = self.sum.draw(grouped, int((chosen == node).sum()), rng)
            if grouped.shape != logs.shape:  # choose among the options
                for region, drawn in enumerate(subsets.T):
                    for subset, these in [(s, drawn == s) for s in np.unique(drawn)]:
                        alike = np.flatnonzero(self.subset_of == subset)
                        picks = draw(logs[region, alike][None], int(these.sum()), rng)
                        drawn[these] = alike[picks[:, 0]]
            models[chosen == node] = subsets
        return self.states[models], 1 / self.rule.nodes[chosen]


def some_active(none: Array, each: Array) -> Array:
    """log P(some test is active), from log P(none is) and the sum of the tests' probabilities.
    The sum takes over where 1 - P(none) is lost to rounding."""
    return np.where(each < -16, each, log_complement(np.minimum(none, -1e-300)))


def _representatives(share: Array) -> tuple[Array, Array]:
    """Each region's likeliest models, and a systematic sample that stands for the others."""
    if share.shape[1] <= COMPONENTS:
        return np.broadcast_to(np.arange(share.shape[1]), share.shape), share
    half = COMPONENTS // 2
    order = np.argsort(-share, axis=1)
    ranked = np.take_along_axis(share, order, axis=1)
    edges = np.cumsum(ranked[:, half:], axis=1)
    points = (np.arange(half) + 0.5) / half
    picks = np.array([np.searchsorted(row, points * row[-1]) for row in edges]) + half
    models = np.hstack([order[:, :half], np.take_along_axis(order, picks, axis=1)])
    return models, np.hstack([ranked[:, :half], np.repeat(edges[:, -1:] / half, half, axis=1)])


def exact_posterior(stats: RegionStatistics, priors: Priors) -> Posterior:
    found, blocks = Enumeration(stats, priors), stats.blocks
    hypotheses = np.array([node.total + node.hypotheses for node in found.nodes])
    logs = np.minimum(found.rule.integrate(hypotheses) - found.log_bf, 0)
    on, off = logs[: 2 * found.tests.size].reshape(2, *found.tests.shape)
    term_off = logs[2 * found.tests.size :]
    shares = np.array([node.share for node in found.nodes])
    weights = np.array([found.node_shares, found.node_shares / found.rule.nodes])
    share, scaled = (weights @ shares.reshape(len(shares), -1)).reshape(2, *shares.shape[1:])
    mean = found.subsets.mean
    covariance = found.subsets.variance
    covariance *= scaled / np.maximum(share, 1e-300)
    if found.moments:
        for _, columns, entries in blocks.groups:
            own = (
                np.moveaxis(mean[columns], 1, -1),
                np.moveaxis(covariance[entries], (1, 2), (3, 4)),
            )
            centre, spread = moment_tilt(*own, np.ones(entries.shape[1:]))
            mean[columns] = np.moveaxis(centre, -1, 1)
            covariance[entries] = np.moveaxis(spread, (3, 4), (1, 2))
    mass = np.maximum(share @ found.masks[:, : len(stats.widths)], 1e-300)
    weighted = mean * share
    first = weighted.sum(axis=2).T / mass[:, blocks.term]
    pairs = (weighted, mean) if blocks.scalar else (weighted[blocks.row], mean[blocks.column])
    second = np.einsum("ebs,ebs->be", *pairs) + np.einsum("ebs,bs->be", covariance, share)
    second = (
        second / mass[:, blocks.term[blocks.row]] - first[:, blocks.row] * first[:, blocks.column]
    )
    models, parts = _representatives(share)
    picked = np.arange(len(models))[:, None] * share.shape[1] + models

    def pick(values: Array) -> Array:
        return np.moveaxis(values.reshape(len(values), -1).take(picked, axis=1), 0, -1)

    terms = np.repeat(np.arange(len(found.counts)), found.counts)
    options = np.concatenate([np.arange(1, count + 1) for count in found.counts])
    return Posterior(
        log_bf=found.log_bf,
        log_bf_error=0.0,
        on=on,
        off=off,
        error=np.zeros(on.shape),
        term_on=some_active(term_off, log_sum(on, axis=0)),
        term_off=term_off,
        options=share @ (found.states[:, terms] == options),
        mean=blocks.apply(stats.basis, first),
        covariance=blocks.sandwich(stats.basis, second),
        component_weight=parts[:, :, None] * found.active[models],
        component_mean=blocks.apply(stats.basis, pick(mean)),
        component_covariance=blocks.sandwich(stats.basis, pick(covariance)),
        scale=float(weights[1].sum()),
    )
