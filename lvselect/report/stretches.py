"""Connected sets of cells: the stretches in which a term has an effect."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..datatypes import Array
from ..design.grid import Grid
from .fit_record import Fit


class Stretch(NamedTuple):
    """One column's mean effect over a connected set of cells."""

    term: int
    column: int
    cells: Array
    prob: float
    estimate: float
    lower: float
    upper: float


def connected(grid: Grid, mask: Array) -> list[Array]:
    """The regions of each set, within `mask`, whose members share sides."""
    from scipy import ndimage

    labels, count = ndimage.label(mask.reshape(grid.shape))
    return [np.flatnonzero(labels == label) for label in range(1, count + 1)]


def bounds(grid: Grid, regions: Array) -> tuple[Array, Array]:
    return grid.corners[0][:, regions].min(axis=1), grid.corners[1][:, regions].max(axis=1)


def describe(fit: Fit, grid: Grid, regions: Array) -> str:
    """A connected set of regions in words."""
    ranges = [
        f"{fit.show(axis, low)} to {fit.show(axis, high)}"
        for axis, (low, high) in enumerate(zip(*bounds(grid, regions), strict=True))
    ]
    if len(ranges) == 1:
        return ranges[0]
    low, high = bounds(grid, regions)
    filled = grid.volumes[regions].sum() / np.prod(high - low)
    box = ", ".join(f"{c.name} {r}" for c, r in zip(fit.schema.coordinates, ranges, strict=True))
    return box if filled > 1 - 1e-9 else f"{min(filled, 0.99):.0%} of {box}"


def _mean_effect(fit: Fit, cells: Array, column: int, alpha: float) -> tuple[float, float, float]:
    """The estimate is exact; the interval comes from joint draws, centred on it."""
    layout, cells = fit.layout, cells[fit.average.estimable[cells, column]]
    if not len(cells):
        return np.nan, np.nan, np.nan
    places = (cells * len(fit.schema.columns) + column) * layout.powers  # the polynomials' means
    weights = layout.cells.volumes[cells] / layout.cells.volumes[cells].sum()
    functional = np.bincount(places, weights, fit.average.mean.size)
    estimate = float(fit.average.mean.ravel() @ functional)
    draws = fit.draws.project(functional[:, None])[:, 0]
    if (active := draws != 0).mean() > 0.5:
        draws[active] += (estimate - draws.mean()) / active.mean()
    lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2])
    return estimate, float(lower), float(upper)


def find_stretches(fit: Fit, threshold: float, alpha: float) -> list[Stretch]:
    found = []
    for term, prob in enumerate(fit.average.tests.prob.T):
        for cells in connected(fit.layout.cells, prob >= threshold):
            for column in map(int, np.flatnonzero(fit.average.term_of == term)):
                effect = _mean_effect(fit, cells, column, alpha)
                found.append(Stretch(term, column, cells, float(prob[cells].min()), *effect))
    return found


def regions(fit: Fit, threshold: float, alpha: float) -> pd.DataFrame:
    grid, schema, found = fit.layout.cells, fit.schema, find_stretches(fit, threshold, alpha)

    def values(corners: Any) -> Any:
        axes = np.reshape(corners, (-1, len(schema.coordinates))).T
        own = [c.to_values(v) for c, v in zip(schema.coordinates, axes, strict=True)]
        return own[0] if len(own) == 1 else list(zip(*(v.tolist() for v in own), strict=True))

    boxes = [bounds(grid, stretch.cells) for stretch in found]
    table = {
        "term": pd.Series([schema.terms[stretch.term].name for stretch in found], dtype=str),
        "column": pd.Series([schema.columns[stretch.column] for stretch in found], dtype=str),
        "start": values([low for low, _ in boxes]),
        "end": values([high for _, high in boxes]),
    }
    for name in ("prob", "estimate", "lower", "upper"):
        table[name] = np.array([getattr(stretch, name) for stretch in found], dtype=float)
    if len(schema.coordinates) > 1:
        table["cells"] = [
            list(zip(*(values(corner[:, stretch.cells].T) for corner in grid.corners), strict=True))
            for stretch in found
        ]
    return pd.DataFrame(table)
