"""Yes/no and count outcomes as weighted least squares.

The log likelihood is expanded about a predictor eta. With mean mu and variance function v, the
working response is eta + (y - mu) / v(mu), and its weight is v(mu). In a cell with many events, eta
is the cell's own fit, so the estimates are those of its own GLM. A cell with few events has no
stable fit, and there eta is drawn toward one with a smooth baseline and smooth effects.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ...datatypes import Array, Rows
from ...design.layout import Layout
from ...design.likelihood.expansion import PRIOR_EVENTS
from ...design.products import Block, region_blocks, row_weights
from ...grid import Grid
from ...linalg import orthonormal_rows
from ...regression import glm
from ...regression.families import Family
from .least_squares import ROWS_FOR_A_SLOPE

#: A smooth effect gets one knot for this many events a tested column, up to _MOST_KNOTS.
_EVENTS_A_KNOT = 40
_MOST_KNOTS = 16
#: A cell's own fit stands where it rests on this many events. Below that, prior data at the smooth
#: fit make up the rest. Weights that follow fewer events would bias a mean over the cells.
_MANY_EVENTS = 20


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
        embedding = np.zeros((len(shared) + tested, size + fixed + tested * knots))
        embedding[np.arange(len(shared)), shared] = 1
        embedding[len(shared) :, size + fixed :] = np.kron(np.eye(tested), hat)
        maps.append(embedding)
    return maps


def _smooth_predictor(
    family: Family, rows: Rows, blocks: list[Block], maps: list[Array], weights: Array, null: Array
) -> Array:
    """The linear predictor with a smooth baseline and smooth effects, from the `null` one."""
    size, parts = maps[0].shape[1], []
    for cell, index, _, matrix in blocks:
        used = np.flatnonzero(maps[cell].any(axis=0))
        columns = maps[cell][:, used].T @ matrix[:-1]
        parts.append(glm.Block(index, columns, rows.outcome[index], weights[index], columns=used))

    # A little prior data at the overall mean keeps the fit finite under separation.
    share = PRIOR_EVENTS * size / family.information(null, weights).sum()
    start = glm.start_glm(glm.GivenBlocks(parts, size), family, null, np.full(len(rows), share))
    fit, predictor = start.solved(), np.empty(len(rows))
    for part in parts:
        predictor[part.rows] = fit.predictor(part)
    return predictor


def _cell_predictor(
    family: Family,
    columns: Array,
    outcome: Array,
    weights: Array,
    *,
    smooth: Array,
    null: Array,
    units: float,
) -> Array:
    """One cell's fit on its `columns`, with as much prior data at the `smooth` fit as it needs.
    Its dispersion is measured on so many `units`; with none, it is 1."""
    basis = orthonormal_rows(columns)

    def events_behind(predictor: Array) -> Array:
        """Where the fit compares levels, this is about the fitted events at each row's level."""
        variance = glm.predictor_variance(basis, family.information(predictor, weights))
        return 1 / np.maximum(variance, 1e-100)

    # 1. Under separation the smooth fit runs off, and an expansion there has no curvature left.
    shortfall = np.log(glm.HALF_AN_EVENT / events_behind(smooth))
    reach = np.maximum(shortfall, 0)
    centre = smooth + np.clip(null - smooth, -reach, reach)
    centre_mean = family.mean(centre)
    centre_events = events_behind(centre)

    def fit(prior_events: Array | float) -> Array:
        prior = prior_events / centre_events  # in multiples of each row
        pooled = glm.with_prior_data(outcome, weights, prior, centre_mean)
        return glm.maximise(family, basis, centre, *pooled)

    # 2. Count the events behind the cell's own fit, and make up what they lack. Overdispersed
    # events count as fewer: the log of a skewed mean is too low, however many events it holds.
    # The excess counts twice, as a gamma rate is twice as skewed as a count of the same spread.
    unshrunk, dispersion = fit(glm.HALF_AN_EVENT), 1.0
    if (df := units - len(basis)) >= 1:
        mean = family.mean(unshrunk)
        dispersion = max(weights @ ((outcome - mean) ** 2 / family.variance(mean)) / df, 1)
    events = events_behind(unshrunk)
    return fit(np.maximum(_MANY_EVENTS * (2 * dispersion - 1) - events, 0))


def working_rows(
    rows: Rows, layout: Layout, grid: Grid, family: Family, events: float, *, dispersed: bool
) -> Rows:
    """`rows` with the working response as their outcome, and its weight among their `trials`.
    Unless the rows may be `dispersed`, their events are taken at their word."""
    weights = row_weights(layout, rows, np.arange(len(rows)))
    offset = rows.offset_or_zeros
    splines = layout.baseline.evaluate(rows.by)
    blocks = list(region_blocks(layout, grid, rows, splines, whole=True))
    null = family.null_predictor(rows.outcome, weights, offset)
    maps = _embeddings(layout, grid, events)
    predictor = _smooth_predictor(family, rows, blocks, maps, weights, null)

    for cell, index, reaching, matrix in blocks:
        columns = [matrix[len(reaching) : -1]]  # the fixed and the tested ones
        units = rows.copies_of(index).sum()
        if layout.baseline.size:
            columns.append(np.ones((1, len(index))))
            if units >= ROWS_FOR_A_SLOPE:
                columns.append(rows.by[:, index] - grid.centres[:, [cell]])
        predictor[index] = _cell_predictor(
            family,
            np.vstack(columns),
            rows.outcome[index],
            weights[index],
            smooth=predictor[index],
            null=null[index],
            units=units if dispersed else 0,
        )

    outcome = family.working_response(predictor, rows.outcome) - offset
    trials = family.information(predictor, 1.0 if rows.trials is None else rows.trials)
    return dataclasses.replace(rows, outcome=outcome, offset=None, trials=trials)
