"""What a file before format 4 can tell of the points between which its baseline is bridged."""

from __future__ import annotations

import numpy as np

from ...datatypes import Array
from ...design.baseline import Baseline
from ...fit import Fit
from ...grid import Grid
from ...prediction.bridges import Bridges, UnknownSpaces, line_bridges
from ...prediction.refit import Refit

#: The largest variance of a baseline that is taken to be determined. At an observed point it is at
#: most that of one row, to which the fixed terms add. On a link scale a row's variance is not
#: known, but a standard deviation of 10 leaves nothing of a prediction.
_MOST_IN_ROWS, _MOST_ON_LINK_SCALE = 9.0, 100.0


def _observed_values(baseline: Baseline, grid: Grid) -> Array | None:
    """If each region of `grid` held one value, its inner edges lie midway between the values."""
    (edges,), values = grid.breaks, [baseline.low[0]]
    for edge in edges[1:-1]:
        values.append(2 * edge - values[-1])
    slack = 1e3 * baseline.tolerance[0]
    apart = len(values) > 1 and np.diff(values).min() > slack
    return np.array(values) if apart and abs(values[-1] - baseline.high[0]) < slack else None


def old_bridges(fit: Fit, refitted: Refit, grids: list[Grid]) -> Bridges:
    """`grids` are the file's cells and places."""
    baseline = fit.layout.baseline
    splines = slice(baseline.size)
    variance = refitted.inverse[splines, splines]
    if np.trace(variance) < 0:  # format 1 does not hold it
        variance = refitted.covariance[splines, splines] / refitted.scale
    root = np.sqrt(np.maximum(variance.diagonal(), 1e-300))
    rank = np.linalg.matrix_rank(variance / root / root[:, None], 1e-13) if baseline.size else 0

    if len(baseline.low) == 1 and baseline.size and not baseline.periodic:
        for grid in (*grids, *fit.layout.grids):
            # Values that are fewer than the baseline's rank cannot be all of them.
            if (values := _observed_values(baseline, grid)) is not None and len(values) >= rank:
                return line_bridges(baseline, values)

    left_out = (refitted.coefficients[splines] == 0) & (variance.diagonal() == 0)
    if baseline.periodic:  # what was left out is a combination of all the splines
        left_out = left_out | (rank < baseline.joined.shape[1])
    most = _MOST_IN_ROWS if fit.recipe.family.is_linear else _MOST_ON_LINK_SCALE
    return UnknownSpaces(baseline, left_out, variance, most)
