"""The range in pieces, within each of which every statement about an effect is the same."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..datatypes import Array
from ..design.cells.bands import Bands, can_estimate
from ..design.grid import Grid, refine, runs_of
from .estimands import Estimands
from .fit_record import Fit

#: A polynomial may change its sign within a cell, so such cells are cut into this many pieces.
_CUTS = 8


class Pieces(NamedTuple):
    grid: Grid
    cell: Array  # of the layout, for each piece
    varies: Array  # (pieces, k): False where the data show that an effect's column does not vary


def _varying(fit: Fit, bands: Bands, estimands: Estimands, number: int) -> Array:
    """(ranges, 2): where the data vary in the direction of one effect."""
    term, weights = estimands.term_of[number], estimands.weights[[number]].toarray()[0]
    own = weights[None, fit.answers.term_of == term]
    supported = bands.support(can_estimate(bands.silent[term], own)[:, 0])
    involved = bands.varying[:, weights != 0]
    known = np.isfinite(bands.estimate[:, weights != 0].sum(axis=1, keepdims=True))
    exact = np.column_stack([involved[..., 0].max(axis=1), involved[..., 1].min(axis=1)])
    ends = np.where(known, exact, np.column_stack([corner[0] for corner in bands.grid.corners]))
    runs = runs_of(supported)
    return np.column_stack([ends[runs[:, 0], 0], ends[runs[:, 1] - 1, 1]])


def cut_into_pieces(fit: Fit, bands: Bands | None, estimands: Estimands) -> Pieces:
    cells, count = fit.layout.cells, len(estimands.names)
    if len(cells.shape) > 1:
        return Pieces(cells, np.arange(cells.size), np.ones((cells.size, count), dtype=bool))
    (breaks,), (low,), (high,) = cells.breaks, fit.layout.baseline.low, fit.layout.baseline.high
    ranges = [np.array([[low, high]])] * count
    if bands is not None:
        ranges = [_varying(fit, bands, estimands, number) for number in range(count)]
    ends = np.concatenate(ranges).ravel()
    # Breaks may lie beyond the data. A stretch then still ends at its break.
    cuts = [breaks, ends[(ends > low) & (ends < high)]]
    if fit.layout.degree and fit.free is None:
        cuts.append(np.linspace(breaks[:-1], breaks[1:], _CUTS, endpoint=False).ravel())
    grid = refine([Grid((own,), cells.tolerance) for own in cuts])
    middle = np.clip(grid.centres[0], low, high)[:, None]
    varies = [((own[:, 0] <= middle) & (middle <= own[:, 1])).any(axis=1) for own in ranges]
    return Pieces(grid, cells.locate(grid.centres), np.column_stack(varies))
