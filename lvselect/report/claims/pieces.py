"""The range in pieces, within each of which every statement about an effect is the same."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...datatypes import Array
from ...estimates.bands import Bands, can_estimate
from ...fit import Fit
from ...grid import Grid, refine, runs_of
from ..estimands import Estimands

#: A polynomial may change its sign within a tile, so such tiles are cut into this many pieces.
_CUTS = 8


class Pieces(NamedTuple):
    grid: Grid
    tile: Array  # of the layout, for each piece
    varies: Array  # (pieces, k): False where the data show that an effect's column does not vary
    blank: Array  # (pieces, k): in a wide space between values, where no stretch starts or ends

    def on_data(self, part: Array, effect: int) -> Array:
        """A run of pieces, without the blank ones at its ends."""
        inside = np.flatnonzero(~self.blank[part, effect])
        return part[inside[0] : inside[-1] + 1] if len(inside) else part[:0]


def _varying(fit: Fit, bands: Bands, estimands: Estimands, number: int) -> tuple[Array, Array]:
    """Each (ranges, 2): where the data vary in the direction of one effect, and the wide spaces
    between values within that."""
    term, weights = estimands.term_of[number], estimands.weights[[number]].toarray()[0]
    contrast = weights[None, fit.answers.term_of == term]
    supported = bands.support(can_estimate(bands.aliased[term], contrast)[:, 0])
    involved = bands.varying[:, weights != 0]
    known = np.isfinite(bands.estimate[:, weights != 0].sum(axis=1, keepdims=True))
    exact = np.column_stack([involved[..., 0].max(axis=1), involved[..., 1].min(axis=1)])
    ends = np.where(known, exact, np.column_stack([corner[0] for corner in bands.grid.corners]))
    runs = runs_of(supported)
    spaces = np.column_stack([ends[:-1, 1], ends[1:, 0]])[supported[:-1] & supported[1:]]
    ranges = np.column_stack([ends[runs[:, 0], 0], ends[runs[:, 1] - 1, 1]])
    return ranges, spaces[spaces[:, 0] < spaces[:, 1]]


def _within(points: Array, ranges: Array) -> Array:
    inside = (ranges[:, 0] <= points[:, None]) & (points[:, None] <= ranges[:, 1])
    return np.count_nonzero(inside, axis=1) > 0


def cut_into_pieces(fit: Fit, bands: Bands | None, estimands: Estimands) -> Pieces:
    tiles, count = fit.layout.tiles, len(estimands.names)
    if len(tiles.shape) > 1:
        everywhere = np.ones((tiles.size, count), dtype=bool)
        return Pieces(tiles, np.arange(tiles.size), varies=everywhere, blank=~everywhere)
    (breaks,), (low,), (high,) = tiles.breaks, fit.layout.baseline.low, fit.layout.baseline.high
    by_effect = [(np.array([[low, high]]), np.empty((0, 2)))] * count
    if bands is not None:
        by_effect = [_varying(fit, bands, estimands, number) for number in range(count)]
    ends = np.concatenate([part for both in by_effect for part in both]).ravel()
    # Breaks may lie beyond the data. A stretch then still ends at its break.
    cuts = [breaks, ends[(ends > low) & (ends < high)]]
    reference, fixed_at_zero = fit.schema.reference, np.empty((0, 2))
    if reference is not None and reference.place is not None:
        fixed_at_zero = np.array([reference.edges])
        cuts.append(fixed_at_zero[0])
    if fit.layout.degree and fit.free is None:
        cuts.append(np.linspace(breaks[:-1], breaks[1:], _CUTS, endpoint=False).ravel())
    grid = refine([Grid((positions,), tiles.tolerance, tiles.circular) for positions in cuts])
    middle = np.clip(grid.centres[0], low, high)
    return Pieces(
        grid,
        tiles.locate(grid.centres),
        varies=np.column_stack([_within(middle, ranges) for ranges, _ in by_effect])
        & ~_within(middle, fixed_at_zero)[:, None],
        blank=np.column_stack([_within(middle, spaces) for _, spaces in by_effect]),
    )


def at_reference(fit: Fit, grid: Grid) -> Array:
    """A mask of the pieces of `grid` that stand for a single reference place."""
    reference = fit.schema.reference
    if reference is None or reference.place is None:
        return np.zeros(grid.size, dtype=bool)
    return _within(grid.centres[0], np.array([reference.edges]))
