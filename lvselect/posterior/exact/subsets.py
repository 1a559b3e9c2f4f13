"""Every model of every region at once, by elimination on [[P, c], [c', 0]].

Each step takes one term and keeps a copy of what remains for each of its states: dropped, or
eliminated. The eliminated rows are carried along, which gives each model's coefficients and
variances too. The first term's state varies fastest in the models' order.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...datatypes import Array
from ...design.statistics import RegionStatistics
from ..groupings import Options


class Subsets(NamedTuple):
    """Arrays end in (regions, models)."""

    log_weight: Array  # log of det(L_S)^(1/2) det(P_S)^(-1/2), times the options' prior
    fit: Array  # u = c_S' inv(P_S) c_S
    mean: Array  # inv(P_S) c_S, for each column
    variance: Array  # each test's block of inv(P_S), flat


@functools.lru_cache(maxsize=8)
def model_states(counts: tuple[int, ...]) -> Array:
    """(models, terms): each term's state, from 0 (no effect) to its count of options."""
    shape = [count + 1 for count in counts[::-1]]
    return np.indices(shape, dtype=np.int8).reshape(len(counts), -1)[::-1].T


def _pivot(block: Array, ridge: Array, basis: Array | None) -> tuple[Array, Array]:
    """inv(P) of a term's block within the span of `basis`, and half the log of det(L) / det(P)."""
    if len(block) == 1 and basis is None:
        inverse = 1 / (block + ridge[:, None])
        return inverse, 0.5 * np.log(inverse[0, 0] * ridge[:, None])
    matrices = block.transpose(2, 3, 0, 1)
    if basis is not None:
        basis = basis[:, None]
        matrices = basis.swapaxes(2, 3) @ matrices @ basis
    matrices = matrices / ridge[:, None, None, None] + np.eye(matrices.shape[-1])
    inverse = np.linalg.inv(matrices) / ridge[:, None, None, None]
    if basis is not None:
        inverse = basis @ inverse @ basis.swapaxes(2, 3)
    return inverse.transpose(2, 3, 0, 1), -0.5 * np.linalg.slogdet(matrices)[1]


def _product(left: Array, right: Array) -> Array:
    """Matrix products over the first two axes."""
    return left * right if len(right) == 1 else np.einsum("ik...,kj...->ij...", left, right)


def enumerate_subsets(stats: RegionStatistics, ridge: Array, options: list[Options]) -> Subsets:
    blocks, (regions, columns) = stats.blocks, stats.score.shape
    rest = np.zeros((columns + 1, columns + 1, regions, 1))
    rest[:-1, :-1, :, 0] = stats.gram.transpose(1, 2, 0)
    rest[:-1, -1, :, 0] = rest[-1, :-1, :, 0] = stats.score.T
    solved = np.zeros((0, columns + 1, regions, 1))  # inv(P_S) times the columns that remain
    variance, log_weight = np.zeros((0, regions, 1)), np.zeros((regions, 1))
    for term, (bases, log_prior) in enumerate(options):
        d, done, entries = blocks.widths[term], len(solved), len(variance)
        states = (regions, log_prior.shape[1] + 1, log_weight.shape[1])
        left = len(rest) - d
        new_rest = np.empty((left, left, *states))
        new_solved = np.empty((done + d, left, *states))
        new_variance, new_weight = np.empty((entries + d * d, *states)), np.empty(states)
        new_rest[..., 0, :], new_weight[:, 0] = rest[d:, d:], log_weight
        new_solved[:done, :, :, 0], new_solved[done:, :, :, 0] = solved[:, d:], 0
        new_variance[:entries, :, 0], new_variance[entries:, :, 0] = variance, 0
        live = stats.identified[:, done : done + d].T[:, :, None]
        for state in range(1, states[1]):
            inverse, log_ratio = _pivot(
                rest[:d, :d], ridge[:, term], bases[state - 1] if bases else None
            )
            inverse = inverse * live
            step, pivot_columns = _product(inverse, rest[:d, d:]), solved[:, :d]
            np.subtract(rest[d:, d:], _product(rest[d:, :d], step), out=new_rest[..., state, :])
            np.subtract(
                solved[:, d:], _product(pivot_columns, step), out=new_solved[:done, :, :, state]
            )
            new_solved[done:, :, :, state] = step
            spread = _product(pivot_columns, inverse)
            if entries > done:
                spread = spread[blocks.row[:entries]]
                pivot_columns = pivot_columns[blocks.column[:entries]]
            gain = (
                (spread * pivot_columns)[:, 0] if d == 1 else (spread * pivot_columns).sum(axis=1)
            )
            np.add(variance, gain, out=new_variance[:entries, :, state])
            new_variance[entries:, :, state] = inverse.reshape(d * d, regions, -1)
            constant = log_prior[:, state - 1] + stats.correction[:, term]
            new_weight[:, state] = log_weight + log_ratio + constant[:, None]
        rest, solved, variance, log_weight = (
            array.reshape(*array.shape[:-2], -1)
            for array in (new_rest, new_solved, new_variance, new_weight)
        )
    return Subsets(log_weight, -rest[0, 0], solved[:, 0], variance)
