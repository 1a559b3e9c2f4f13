"""The marginal posterior of effects under free knots, from draws of the curves."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...datatypes import Array
from ...estimates.bands import can_estimate, supported_cells
from ...grid import Grid
from ..answers import LEAST_INFORMATION, Effects
from .nodes import interpolation, to_polynomials
from .posterior import FreePosterior


class TermCurves(NamedTuple):
    """k effects of one term. Sizes and signs have draws of their own: see curves.py."""

    prob: Array  # (C,): of an effect in each cell
    nonzero: Array  # (C,): the probability that the size there is not exactly zero
    information: Array  # (C,)
    estimable: Array  # (C, k)
    mean: Array  # (nodes, k): the nodes' means, given that they are not zero
    draws: Array  # (k, nodes, draws): of the nodes
    centre_mean: Array  # (C, k): of the size at the cells' centres, before any finer detail
    sign_draws: Array  # (k, C, draws): exactly 0 in inactive cells

    def combined(self, weights: Array, estimable: Array) -> TermCurves:
        return self._replace(
            estimable=estimable,
            mean=self.mean @ weights.T,
            draws=np.tensordot(weights, self.draws, axes=1),
            centre_mean=self.centre_mean @ weights.T,
            sign_draws=np.tensordot(weights, self.sign_draws, axes=1),
        )


def estimable_cells(free: FreePosterior, term: int, weights: Array) -> Array:
    """(C, k). A cell that a rare level misses by chance is bridged by the curve."""
    known = can_estimate(free.terms[term].aliased_columns, weights)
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

    def __init__(self, free: FreePosterior, pieces: Grid, terms: dict[int, TermCurves]) -> None:
        self._free, self._pieces, self._terms = free, pieces, list(terms.values())
        self.term_of = np.repeat(list(terms), [len(term.draws) for term in self._terms])
        self._known = np.hstack([term.estimable for term in self._terms])
        self.estimable: Array = self._known[free.cells.locate(pieces.centres)]

    @functools.cached_property
    def mean(self) -> Array:
        cell = self._free.cells.locate(self._pieces.centres).repeat(2)
        to_pieces = to_polynomials(self._free, self._pieces)
        coefficients = np.hstack([to_pieces @ t.mean * t.nonzero[cell, None] for t in self._terms])
        by_piece = coefficients.reshape(self._pieces.size, 2, -1)
        return by_piece.swapaxes(1, 2).reshape(self._pieces.size, -1)

    def effects(self, points: Array, alpha: float | None) -> Effects:
        cell = self._free.cells.locate(points)
        weights = interpolation(self._free, points)
        columns = []
        for term in self._terms:
            prob, thin = term.nonzero[cell], term.information[cell] < LEAST_INFORMATION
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
            centres = term.sign_draws
            counts = np.array([(centres < 0).sum(axis=2), (centres > 0).sum(axis=2)])
            by_term.append(term.prob * counts / np.maximum(counts.sum(axis=0), 1))
        return np.where(self._known, np.concatenate(by_term, axis=1).swapaxes(1, 2), np.nan)

    def signs(self, points: Array) -> Array:
        """The signs' probabilities in each point's cell, at its centre."""
        return self._cell_signs[:, self._free.cells.locate(points)]

    def cell_estimates(self, points: Array) -> Array:
        """(points, k): the estimate at the centre of each point's cell."""
        means = np.hstack([term.centre_mean for term in self._terms])
        return means[self._free.cells.locate(points)]

    def end_intervals(self, effect: int, first: int, last: int, sign: int, alpha: float) -> Array:
        """(2, 2): intervals for the start and for the end of a stretch found in the cells `first`
        to `last`. Among the draws that have its sign at its strongest cell, they are quantiles of
        where that run of one sign begins and ends, widened by a cell."""
        centres = [draws for term in self._terms for draws in term.sign_draws][effect]
        edges = self._free.cells.breaks[0]
        if self._free.period:  # open the circle opposite the stretch
            cells, length = len(centres), (last - first) % len(centres)
            start = (first - (cells - length - 1) // 2) % cells
            centres, first = np.roll(centres, -start, axis=0), (first - start) % cells
            edges = np.append(edges[start:-1], edges[: start + 1] + self._free.period)
            last = first + length
        inside = sign * centres[first : last + 1]
        strongest = first + int((inside.mean(axis=1) / (inside.std(axis=1) + 1e-300)).argmax())
        same = (sign * centres > 0)[:, sign * centres[strongest] > 0]  # (C, draws)
        begins = strongest + 1 - np.cumprod(same[strongest::-1], axis=0).sum(axis=0)
        ends = strongest + np.cumprod(same[strongest:], axis=0).sum(axis=0)
        intervals = []
        for places, reported in ((begins, first), (ends, last + 1)):
            low, high = np.quantile(places, [alpha / 2, 1 - alpha / 2], method="nearest")
            intervals.append(
                edges[np.clip([min(low - 1, reported), max(high + 1, reported)], 0, len(edges) - 1)]
            )
        return np.array(intervals)
