"""Clusters that join across neighbouring outcomes, at the same place."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..datatypes import Array
from ..grid import Grid, label_connected


class Network:
    """O outcomes on one grid of P places. `adjacent` is their symmetric (O, O) mask of neighbours.
    Masks and scores are by outcome and then by place."""

    def __init__(self, grid: Grid, adjacent: Array) -> None:
        self._grid, self._outcomes = grid, len(adjacent)
        # Each outcome's steps to its neighbours' places. The rows are filled up with steps of 0.
        self._steps = np.zeros((len(adjacent), adjacent.sum(axis=1).max()), dtype=int)
        for outcome, (steps, mask) in enumerate(zip(self._steps, adjacent, strict=True)):
            steps[: mask.sum()] = (np.flatnonzero(mask) - outcome) * grid.size

    def label(self, masks: Array) -> Array:
        """The numbers of the connected sets of (n, O P) masks, as in `label_connected`."""
        grid, flat = self._grid, masks.ravel()
        labels = label_connected(grid, masks.reshape(-1, grid.size))
        if not self._steps.size or not len(labels):
            return labels
        # Two runs overlap if and only if one of them starts within the other.
        where = np.flatnonzero(flat)
        starts = np.flatnonzero((np.diff(where, prepend=-2) > 1) | (where % grid.shape[-1] == 0))
        beside = where[starts, None] + self._steps[where[starts] // grid.size % self._outcomes]
        start, step = np.nonzero(flat[beside] & (beside != where[starts, None]))
        label_at = np.empty(len(flat), dtype=np.int32)
        label_at[where] = labels
        ends, size = (labels[starts[start]], label_at[beside[start, step]]), labels.max() + 1
        graph = sparse.csr_matrix((np.ones(len(start), dtype=bool), ends), shape=(size, size))
        return connected_components(graph, directed=False)[1][labels]

    def sets(self, mask: Array) -> list[Array]:
        """The members of each connected set within one `mask`."""
        where, labels = np.flatnonzero(mask), self.label(mask[None])
        order = np.argsort(labels, kind="stable")
        return (
            np.split(where[order], np.flatnonzero(np.diff(labels[order])) + 1) if len(where) else []
        )
