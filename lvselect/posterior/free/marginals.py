"""The marginal posterior of effects under free knots, from draws of the curves.

A curve has a value at each cell's centre. Between the centres of two active cells it is a straight
line. At the end of a stretch it stays level up to the cell's edge, or goes to zero there if that
end is pinned. So it is described by three *nodes* a cell: its left edge, its centre and its right
edge.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...datatypes import Array
from ...design.grid import Grid, refine
from ...plain.bands import can_estimate, supported_cells
from ..answers import LEAST_INFORMATION, Effects
from .posterior import FreePosterior


def half_cells(cells: Grid, centres: Array) -> Grid:
    """The grid on which every curve is a polynomial of degree 1."""
    (edges,), margin = cells.breaks, 100 * cells.tolerance[0]
    inside = (centres > edges[:-1] + margin) & (centres < edges[1:] - margin)
    return refine([cells, Grid((centres[inside],), cells.tolerance)])


def to_nodes(free: FreePosterior, values: Array, active: Array, pinned: Array) -> Array:
    """(..., C, 3, d) nodes, from (..., C, d) values at the centres and (..., C) patterns.
    `pinned` says, as (...), whether each pattern's inner ends are zero."""
    inner, centres = free.cells.breaks[0][1:-1], free.centres
    share = ((inner - centres[:-1]) / np.diff(centres))[:, None]  # of the way to the next centre
    rise = np.diff(values, axis=-2) * (active[..., 1:] & active[..., :-1])[..., None]
    nodes = np.repeat(values[..., None, :], 3, axis=-2)
    nodes[..., :-1, 2, :] += share * rise
    nodes[..., 1:, 0, :] -= (1 - share) * rise
    ends = ((active[..., 1:] != active[..., :-1]) & pinned[..., None])[..., None]
    nodes[..., :-1, 2, :] *= ~ends
    nodes[..., 1:, 0, :] *= ~ends
    return nodes


def interpolation(free: FreePosterior, points: Array) -> sparse.csr_array:
    """(points, 3 C): takes the nodes to the values at (1, points) `points`."""
    cell, z = free.cells.locate(points), points[0]
    side = (z > free.centres[cell]).astype(int)
    reach = free.cells.breaks[0][cell + side] - free.centres[cell]
    share = np.clip((z - free.centres[cell]) / np.where(reach == 0, 1, reach), 0, 1)
    entries = (
        np.append(1 - share, share),
        (np.tile(np.arange(len(z)), 2), np.append(3 * cell + 1, 3 * cell + 2 * side)),
    )
    return sparse.csr_array(entries, shape=(len(z), 3 * free.cells.size))


def to_polynomials(free: FreePosterior, halves: Grid) -> sparse.csr_array:
    """(2 halves, 3 C): takes the nodes to each half cell's two coefficients."""
    points, _, projection = halves.quadrature(1)
    return sparse.csr_array(
        sparse.kron(sparse.identity(halves.size), projection) @ interpolation(free, points)
    )


class TermCurves(NamedTuple):
    """k effects of one term, given that it has an effect somewhere."""

    prob: Array  # (C,): of an effect in each cell, not given anything
    information: Array  # (C,)
    estimable: Array  # (C, k)
    mean: Array  # (3 C, k): the nodes' means, given an effect in their cell
    draws: Array  # (k, 3 C, draws): of the nodes; exactly 0 in silent cells

    def combined(self, weights: Array, estimable: Array) -> TermCurves:
        draws = np.tensordot(weights, self.draws, axes=1)
        return self._replace(estimable=estimable, mean=self.mean @ weights.T, draws=draws)


def estimable_cells(free: FreePosterior, term: int, weights: Array) -> Array:
    """(C, k). A cell that a rare level misses by chance is bridged by the curve."""
    known = can_estimate(free.terms[term].silent_columns, weights)
    return np.column_stack(
        [
            supported_cells(effect_known, free.occupied) & effect_known.any()
            for effect_known in known.T
        ]
    )


def _quantiles(draws: Array, prob: Array, levels: tuple[float, float]) -> Array:
    """(2, points): of a mixture that is 0, or with probability `prob` like the (points, N) `draws`
    that are not 0."""
    ends = np.zeros((2, len(draws)))
    for point, (point_draws, chance) in enumerate(zip(draws, prob.tolist(), strict=True)):
        ordered = np.sort(point_draws[point_draws != 0])
        negative, each = ordered.searchsorted(0), max(chance / max(len(ordered), 1), 1e-300)
        for end, level in enumerate(levels):
            if (from_below := level / each) < negative:
                ends[end, point] = ordered[int(from_below)]
            elif (from_above := (1 - level) / each) < len(ordered) - negative:
                ends[end, point] = ordered[-1 - int(from_above)]
    return ends


class FreeMarginals:
    """The `Marginals` of some effects of some terms."""

    def __init__(self, free: FreePosterior, halves: Grid, terms: dict[int, TermCurves]) -> None:
        self._free, self._halves, self._terms = free, halves, list(terms.values())
        self.term_of = np.repeat(list(terms), [len(term.draws) for term in self._terms])
        self._known = np.hstack([term.estimable for term in self._terms])
        self.estimable: Array = self._known[free.cells.locate(halves.centres)]

    @functools.cached_property
    def mean(self) -> Array:
        nodes = np.hstack([term.mean * term.prob.repeat(3)[:, None] for term in self._terms])
        coefficients = to_polynomials(self._free, self._halves) @ nodes
        return (
            coefficients.reshape(self._halves.size, 2, -1)
            .swapaxes(1, 2)
            .reshape(self._halves.size, -1)
        )

    def effects(self, points: Array, alpha: float | None) -> Effects:
        cell, weights, columns = (
            self._free.cells.locate(points),
            interpolation(self._free, points),
            [],
        )
        for term in self._terms:
            prob, thin = term.prob[cell], term.information[cell] < LEAST_INFORMATION
            for mean, nodes in zip((weights @ term.mean).T, term.draws, strict=True):
                draws = weights @ nodes  # (points, N)
                count = np.maximum(np.count_nonzero(draws, axis=1), 1)
                variance = (
                    np.einsum("pn,pn->p", draws, draws) / count - (draws.sum(axis=1) / count) ** 2
                )
                sd = np.sqrt(prob * np.maximum(variance, 0) + prob * (1 - prob) * mean**2)
                ends = np.zeros((2, len(cell)))
                if alpha is not None:
                    levels = alpha / 2, 1 - alpha / 2
                    ends = _quantiles(draws, prob, levels)
                    # With too little data, [0, 0] would be the prior speaking.
                    if (empty := thin & (ends[0] == ends[1])).any():
                        low, high = _quantiles(draws[empty], np.ones(empty.sum()), levels)
                        ends[:, empty] = np.minimum(low, 0), np.maximum(high, 0)
                columns.append([prob * mean, sd, *ends])
        return Effects(*np.where(self._known[cell], np.transpose(columns, (1, 2, 0)), np.nan))

    @functools.cached_property
    def _cell_signs(self) -> Array:
        by_term = []
        for term in self._terms:
            centres = term.draws[:, 1::3]
            counts = np.array([(centres < 0).sum(axis=2), (centres > 0).sum(axis=2)])
            by_term.append(term.prob * counts / np.maximum(counts.sum(axis=0), 1))
        return np.where(self._known, np.concatenate(by_term, axis=1).swapaxes(1, 2), np.nan)

    def signs(self, points: Array) -> Array:
        """Those of each point's cell, at its centre."""
        return self._cell_signs[:, self._free.cells.locate(points)]

    def end_intervals(self, effect: int, first: int, last: int, sign: int, alpha: float) -> Array:
        """(2, 2): intervals for the start and for the end of a stretch found in the cells `first`
        to `last`. Among the draws that have its sign at its strongest cell, they are quantiles of
        where that run of one sign begins and ends, widened by a cell."""
        centres = [nodes[1::3] for term in self._terms for nodes in term.draws][effect]
        inside = sign * centres[first : last + 1]
        strongest = first + int((inside.mean(axis=1) / (inside.std(axis=1) + 1e-300)).argmax())
        same = (sign * centres > 0)[:, sign * centres[strongest] > 0]  # (C, draws)
        begins = strongest + 1 - np.cumprod(same[strongest::-1], axis=0).sum(axis=0)
        ends = strongest + np.cumprod(same[strongest:], axis=0).sum(axis=0)
        edges, intervals = self._free.cells.breaks[0], []
        for places, reported in ((begins, first), (ends, last + 1)):
            low, high = np.quantile(places, [alpha / 2, 1 - alpha / 2], method="nearest")
            intervals.append(
                edges[np.clip([min(low - 1, reported), max(high + 1, reported)], 0, len(edges) - 1)]
            )
        return np.array(intervals)
