"""Yes/no and count outcomes as weighted least squares, expanded about a smooth fit.

A cell may have too few events for a fit of its own. So the log likelihood is expanded about a
predictor eta with a smooth baseline and smooth effects. With mean mu and variance function v, the
working response is eta + (y - mu) / v(mu), and its weight is v(mu).
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ...datatypes import Array, Rows
from ..grid import Grid
from ..layout import Layout
from ..linalg import orthonormaliser
from ..products import region_blocks, row_weights
from ..rowwise.families import PRIOR_EVENTS, mean_of, null_predictor, statsmodels_family

#: A smooth effect gets one knot for this many events a tested column, up to _MOST_KNOTS.
_EVENTS_A_KNOT = 40
_MOST_KNOTS = 16
#: The most that one step may move the linear predictor.
_LONGEST_STEP = 3


def _embeddings(layout: Layout, grid: Grid, events: float) -> list[Array]:
    """For each cell, the map from the smooth fit's coefficients to those of its own columns."""
    size, fixed, tested = layout.baseline.size, len(layout.fixed_centre), len(layout.tested_centre)
    knots = min(events // (_EVENTS_A_KNOT * tested), _MOST_KNOTS, grid.size, 400 // tested)
    knots = max(int(knots), 1) if len(grid.shape) == 1 else 1
    places = np.linspace(0, knots - 1, grid.size)
    hats = np.maximum(1 - abs(places[:, None] - np.arange(knots)), 0)  # (cells, knots)
    maps = []
    for hat, start, stop in zip(hats, *layout.baseline.reach(grid), strict=True):
        shared = np.append(layout.baseline.columns(start, stop), size + np.arange(fixed))
        own = np.zeros((len(shared) + tested, size + fixed + tested * knots))
        own[np.arange(len(shared)), shared] = 1
        own[len(shared) :, size + fixed :] = np.kron(np.eye(tested), hat)
        maps.append(own)
    return maps


def working_rows(rows: Rows, layout: Layout, grid: Grid, family_name: str, events: float) -> Rows:
    """`rows` with the working response as their outcome, and its weight among their `trials`."""
    family = statsmodels_family(family_name)
    weights = row_weights(layout, rows, np.arange(len(rows)))
    offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
    blocks = list(region_blocks(layout, grid, rows, layout.baseline.evaluate(rows.by)))
    maps = _embeddings(layout, grid, events)

    # A little prior data at the overall mean keeps the fit finite under separation.
    predictor = null_predictor(family, rows.outcome, weights, offset)
    prior_mean = mean_of(family, predictor)
    share = PRIOR_EVENTS * maps[0].shape[1] / (weights @ family.variance(prior_mean))
    shrunk = (rows.outcome + share * prior_mean) / (1 + share)
    for _ in range(50):  # iteratively reweighted least squares
        mean = mean_of(family, predictor)
        variance = family.variance(mean)
        response = predictor - offset + (shrunk - mean) / variance
        gram, right = np.zeros((maps[0].shape[1],) * 2), np.zeros(maps[0].shape[1])
        for cell, index, _, matrix in blocks:
            weighted = matrix[:-1] * (weights[index] * variance[index])
            gram += maps[cell].T @ (weighted @ matrix[:-1].T) @ maps[cell]
            right += maps[cell].T @ (weighted @ response[index])
        root = orthonormaliser(gram)
        coefficients, step = root @ (root.T @ right), offset - predictor
        for cell, index, _, matrix in blocks:
            step[index] += (maps[cell] @ coefficients) @ matrix[:-1]
        predictor = predictor + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        if abs(step).max() < 1e-6:
            break

    mean = mean_of(family, predictor)
    variance = family.variance(mean)
    return dataclasses.replace(
        rows,
        outcome=predictor - offset + (rows.outcome - mean) / variance,
        offset=None,
        trials=variance if rows.trials is None else variance * rows.trials,
    )
