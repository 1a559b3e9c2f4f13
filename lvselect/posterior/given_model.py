"""Given models: the coefficients' posterior, draws from it, and the marginal likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..datatypes import Array
from ..design.statistics import RegionStatistics
from ..priors import PMOM, EffectPrior
from .effect_prior import moment_tilt
from .linear_system import System, make_system
from .logs import log_sum


class _Batch(NamedTuple):
    """Independent parts of some models that have equally many columns."""

    models: Array
    columns: Array  # (models, k)
    mean: Array
    root: Array  # inv(P) = root root'
    log_ratio: Array  # half the log of det(L) / det(P)
    same: Array  # (models, k, k): pairs of columns of one test


def _matrices(system: System, columns: Array) -> tuple[Array, Array, Array]:
    """G and L of the (models, k) `columns`, and which pairs are of one test."""
    block, place = np.divmod(columns, system.gram.shape[1])
    unit, term = columns // len(system.term), system.term[columns % len(system.term)]
    gram = system.gram[block[:, :, None], place[:, :, None], place[:, None]]
    gram *= block[:, :, None] == block[:, None]
    if system.coupling.shape[1]:
        gram -= system.coupling[columns] @ system.coupling[columns].swapaxes(1, 2)
    prior = system.ridge[columns][:, None] * np.eye(columns.shape[1])
    one_term = term[:, :, None] == term[:, None]
    if len(system.roughness):
        rough = system.roughness[system.pattern[term][:, :, None], unit[:, :, None], unit[:, None]]
        prior += (
            rough * one_term * (system.vectors[columns] @ system.vectors[columns].swapaxes(1, 2))
        )
    return gram, prior, one_term & (unit[:, :, None] == unit[:, None])


def _batches(system: System, states: Array) -> Iterator[_Batch]:
    active = (states[:, :, system.term] == system.state).reshape(len(states), -1) & system.usable
    parts = 1 if system.coupled else states.shape[1]
    active = active.reshape(len(states) * parts, -1)
    sizes = np.count_nonzero(active, axis=1)
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        step = max(1, 2**20 // (size * (size + system.coupling.shape[1])))
        for start in range(0, len(alike), step):
            rows = alike[start : start + step]
            models, part = np.divmod(rows, parts)
            columns = (
                np.nonzero(active[rows])[1].reshape(-1, size) + part[:, None] * active.shape[1]
            )
            gram, prior, same = _matrices(system, columns)
            if size == 1:
                root = 1 / np.sqrt(gram + prior)
            else:
                root = np.triu(np.linalg.inv(np.linalg.cholesky(gram + prior)).swapaxes(1, 2))
            mean = root @ (root.swapaxes(1, 2) @ system.score[columns][:, :, None])
            pivots = np.linalg.cholesky(prior) if len(system.roughness) else np.sqrt(prior)
            log_ratio = np.log(np.einsum("mii,mii->mi", root, pivots)).sum(axis=1)
            yield _Batch(models, columns, mean[:, :, 0], root, log_ratio, same)


class Conditional:
    """Computations on models given as states of shape (models, units, terms)."""

    def __init__(self, stats: RegionStatistics, prior: EffectPrior) -> None:
        self.stats, self.moment = stats, isinstance(prior, PMOM)
        self.system, self.loading = make_system(stats, prior)

    def _loaded(self, parts: list[tuple[Array, Array, Array]], size: int) -> sparse.csr_array:
        """Gather (rows, columns, values) into `size` rows of the user's coefficients."""
        flat = [[a.ravel() for a in np.broadcast_arrays(*part)] for part in parts]
        if not flat:
            return sparse.csr_array((size, self.loading.shape[1]))
        rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
        shape = size, len(self.system.score)
        return sparse.csr_array((values, (rows, columns)), shape=shape) @ self.loading

    def draw(self, states: Array, variance: Array, rng: np.random.Generator) -> sparse.csr_array:
        """One draw for each model, as (models, regions * columns)."""
        parts = []
        for models, columns, mean, root, _, same in _batches(self.system, states):
            root = root * np.sqrt(variance[models])[:, None, None]
            noise = root @ rng.standard_normal((*mean.shape, 1))
            if self.moment:
                before = root @ root.swapaxes(1, 2) * same
                mean, after = moment_tilt(mean, before, same)
                noise = np.linalg.cholesky(after) @ np.linalg.solve(
                    np.linalg.cholesky(before), noise
                )
            parts.append((models[:, None], columns, mean + noise[:, :, 0]))
        return self._loaded(parts, len(states))

    def moments(self, states: Array, variance: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Each model's means, and each term's covariance block in each region (flat)."""
        blocks, regions = self.stats.region_blocks, len(self.stats.rows)
        offsets = len(blocks.term) * np.arange(regions)[:, None]
        first, second = (offsets + blocks.row).ravel(), (offsets + blocks.column).ravel()
        means, covariance = [], sparse.csr_array((len(states), len(first)))
        for models, columns, mean, root, _, _ in _batches(self.system, states):
            means.append((models[:, None], columns, mean))
            rows = np.arange(columns.size).reshape(len(columns), 1, -1)
            spread = self._loaded([(rows, columns[:, :, None], root)], columns.size)
            owner = np.repeat(models, columns.shape[1])
            total = sparse.csr_array(
                (variance[owner], (owner, rows.ravel())), shape=(len(states), columns.size)
            )
            covariance += total @ spread[:, first].multiply(spread[:, second])
        return self._loaded(means, len(states)), covariance

    def log_bf(self, states: Array) -> Array:
        """Each model's log Bayes factor against the model with no effects."""
        stats, system = self.stats, self.system
        log_ratio, fit = np.einsum("mut,ut->m", states > 0, stats.correction), np.zeros(len(states))
        factors = []
        for models, columns, mean, root, ratio, same in _batches(system, states):
            np.add.at(log_ratio, models, ratio)
            np.add.at(fit, models, (mean * system.score[columns]).sum(axis=1))
            if self.moment:  # each column carries 1 / d of its test's log factor
                width = same.sum(axis=2)
                scale = (system.ridge[columns] / width)[:, :, None]
                squares, traces = (
                    scale * (same @ v[:, :, None]) for v in (mean**2, (root**2).sum(2))
                )
                factors.append((models, squares, traces, width[:, :, None]))
        if stats.known_variance:
            log_bf, tau, log_weights = log_ratio + fit / 2, np.ones((len(states), 1)), np.zeros(1)
        else:
            left = np.maximum(stats.rss - fit, 1e-13 * stats.rss)
            log_bf = log_ratio - stats.df / 2 * np.log(left / stats.rss)
            steps = np.linspace(-12, 12, 49) * np.sqrt(2 / stats.df)
            tau = (stats.df / left)[:, None] * np.exp(steps)
            log_weights = stats.df / 2 * (steps - np.expm1(steps))
        logs = np.tile(log_weights - log_sum(log_weights), (len(states), 1))
        for models, squares, traces, width in factors:
            np.add.at(logs, models, (np.log(tau[models, None] * squares + traces) / width).sum(1))
        return log_bf + log_sum(logs)
