"""The ways in which a test can be active. A partition() term has one for each grouping of its
levels but the single group; every other term has just one."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..datatypes import Array
from ..design.statistics import RegionStatistics


@functools.cache
def groupings(levels: int) -> tuple[tuple[int, ...], ...]:
    """Each partition of the levels as their group numbers, from one group to all apart."""
    partitions: list[tuple[int, ...]] = [(0,)]
    for _ in range(levels - 1):
        partitions = [(*groups, new) for groups in partitions for new in range(max(groups) + 2)]
    return tuple(sorted(partitions, key=max))


def option_counts(levels: tuple[int, ...]) -> Array:
    return np.array([len(groupings(count)) - 1 if count else 1 for count in levels])


class Options(NamedTuple):
    """A term's options in each unit: orthonormal bases, padded with zeros, and log priors."""

    bases: list[Array] | None  # each (units, columns, width); None for the whole test
    log_prior: Array  # (units, options)


def term_options(stats: RegionStatistics) -> list[Options]:
    """Options are equally likely. Those that differ only in absent levels share one share."""
    blocks, out = stats.blocks, []
    allowed = np.where(stats.tests, 0.0, -np.inf)
    for term, levels in enumerate(stats.levels):
        if not levels:
            out.append(Options(None, allowed[:, term, None]))
            continue
        width = blocks.widths[term]
        inverse = stats.inverse[:, blocks.term[blocks.row] == term].reshape(-1, width, width)
        least = 1e-5 * np.linalg.norm(inverse, axis=(1, 2))[:, None]
        bases = []
        for groups in groupings(levels)[1:]:
            shared = np.equal.outer(groups[1:], np.arange(1, max(groups) + 1))
            span = inverse @ np.kron(shared, np.eye(stats.powers))
            vectors, values, _ = np.linalg.svd(span, full_matrices=False)
            bases.append(vectors * (values > least)[:, None])
        projections = np.stack([(u @ u.swapaxes(1, 2)).reshape(len(u), -1) for u in bases], axis=1)
        overlap = projections @ projections.swapaxes(1, 2)
        rank = np.einsum("boo->bo", overlap)
        twins = (rank[:, :, None] + rank[:, None] - 2 * overlap < 1e-6).sum(axis=2)
        weight = (rank > 0.5) / twins
        weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
        out.append(
            Options(bases, np.where(weight > 0, np.log(np.maximum(weight, 1e-300)), -np.inf))
        )
    return out
