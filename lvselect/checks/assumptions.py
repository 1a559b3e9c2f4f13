"""Are the errors independent, and of equal variance?"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..datatypes import Array, Rows, Schema
from ..design.build import Design
from ..design.layout import Layout
from ..design.products import region_blocks
from ..design.statistics import explained
from ..errors import Notes
from ..linalg import blocks_of, group_means, residuals_of
from .confounding import Probe, flagged, term_names

DEPENDENT = "neighbouring rows are not independent"
HEAD = 5_000  # rows that the quick checks look at
#: A test whose true variance is this many times the model's passes z = 3.5 by chance nine times
#: as often as it should.
_INFLATION = 1.5
#: Lower, since real correlations reach further than the geometric decay that is assumed.
_NEIGHBOURS_INFLATION = 1.3
#: In standard errors. Squared residuals have long tails, so this is more than it seems.
_BEYOND_CHANCE = 5
#: Likewise for the neighbours' correlation, which the residuals and a term must both reach.
_CORRELATED = 3


def check_equal_variance(design: Design, notes: Sequence[Notes]) -> None:
    """Warn when the residual variance differs threefold, and beyond chance, between regions. They
    are those of the coarsest resolution that has three."""
    fits = (each.fit for each in design.resolutions if each.fit is not None)
    fit = min(fits, key=lambda fit: (len(fit.regressions) < 3, len(fit.regressions)))
    stats, count = fit.statistics, len(notes)
    rss = np.transpose([each.residual.diagonal()[-count:] for each in fit.regressions])  # (K, B)
    if not stats.coupled:
        rss -= explained(stats.gram, stats.score, stats.blocks.term >= 0).reshape(rss.shape)
    df = fit.residual_df - stats.of_outcome(0).identified.sum(axis=1)
    if (enough := df >= 20).sum() < 2:
        return
    df, floor = df[enough], 1e-12 * np.reshape(stats.variance, (-1, 1))
    variance = np.maximum(rss[:, enough] / df, floor)
    ratio = variance.max(axis=1) / variance.min(axis=1)
    error = np.sqrt(2 / df[variance.argmin(axis=1)] + 2 / df[variance.argmax(axis=1)])
    for outcome in np.flatnonzero((ratio > 3) & (np.log(ratio) > _BEYOND_CHANCE * error)).tolist():
        notes[outcome].warn(
            f"The residual variance is {ratio[outcome]:.3g} times as large in one region as in "
            'another, which can give false discoveries. Use fit(cov_type="robust").'
        )


def serial_correlations(rows: Rows, layout: Layout) -> Array:
    """For each outcome, the correlation of successive residuals; or 0,
    unless the rows are laid out as curves and it is large."""
    if len(rows.by) > 1:
        return np.zeros(rows.outcome_count)
    head = rows.take(slice(HEAD))
    points, rank, counts = np.unique(head.by[0], return_inverse=True, return_counts=True)
    repeated, rising = len(head) >= 5 * len(points), np.diff(rank) > 0
    if rising.mean() > 0.65 and (~rising).sum() >= 4:  # one curve after another
        before = np.flatnonzero(rising)
        after = before + 1
    elif repeated and (np.diff(rank) >= 0).all() and len(set(counts[:-1])) == 1:  # point by point
        after = np.arange(counts[0], len(head))
        before = after - counts[0]
    else:
        return np.zeros(rows.outcome_count)
    errors, splines = np.empty((len(head), rows.outcome_count)), layout.baseline.evaluate(head.by)
    for _, index, _, matrix in region_blocks(layout, layout.coarsest, head, splines, whole=True):
        errors[index] = residuals_of(*np.split(matrix, [-rows.outcome_count])).T
    if repeated:
        errors -= group_means(errors.T, rank).T
    one, other = errors[before], errors[after]
    spread = np.sqrt(np.einsum("nk,nk->k", one, one) * np.einsum("nk,nk->k", other, other))
    spread[spread <= 1e-20 * len(head)] = np.inf
    correlation = np.einsum("nk,nk->k", one, other) / spread
    return correlation * (correlation > max(0.3, 5 / np.sqrt(len(before))))


def _alike_neighbours(probe: Probe, schema: Schema) -> tuple[Array, Array]:
    """(K, q): where neighbours have alike residuals, and alike values of a tested column; and the
    (K,) correlation of their residuals.

    It takes both. On a line, correlations r and s that decay geometrically multiply a test's
    variance by (1 + r s) / (1 - r s). On a map a row has about twice as many near neighbours.
    """
    (squares, products), tested = probe.sums.neighbours, len(schema.columns)
    ratios = products / np.maximum(squares, 1e-300)
    correlation = ratios[:-1] - ratios[-1]  # beyond what fitting the baseline brings about
    sides = min(len(schema.coordinates), 2)  # on a map most pairs count twice, once from each end
    real = correlation * (correlation > _CORRELATED / np.sqrt(max(float(squares[-1]), 1) / sides))
    both = sides * np.outer(real[tested:], real[:tested])
    return 1 + both > _NEIGHBOURS_INFLATION * (1 - both), correlation[tested:]


def check_independence(serial: Array, probe: Probe, schema: Schema, notes: Sequence[Notes]) -> None:
    """Warn of curves where there is a `serial` correlation, and otherwise look at the
    neighbours."""
    for outcome in np.flatnonzero(serial).tolist():
        notes[outcome].doubts |= dict.fromkeys(range(len(schema.terms)), DEPENDENT)
        notes[outcome].warn(
            f"The rows look like curves: successive residuals have a correlation of "
            f"{serial[outcome]:.2f}. Treating them as independent gives false discoveries. Pass "
            "groups= to say which rows belong to one curve."
        )
    inflated, correlation = _alike_neighbours(probe, schema)
    by = " and ".join(repr(coordinate.name) for coordinate in schema.coordinates)
    for outcome, columns in flagged(inflated & (serial == 0)[:, None]):
        terms = blocks_of(schema.widths).term[columns].tolist()
        notes[outcome].doubts |= dict.fromkeys(terms, DEPENDENT)
        notes[outcome].warn(
            f"Neighbours along {by} have correlated residuals ({correlation[outcome]:.2f}) and "
            f"similar values of {term_names(columns, schema)}. Treating them as independent gives "
            'false discoveries, and cov_type="robust" alone makes that worse. Pass groups= with '
            "blocks of neighbouring rows, such as years or districts, each wider than the "
            "correlation reaches."
        )


def check_variance_by_term(probe: Probe, schema: Schema, notes: Sequence[Notes]) -> None:
    """Warn when the error variance differs with a tested term enough to change its test.

    The test's true variance over the model's is sum(w^2 e^2) / sum(w^2), with e of variance 1.
    """
    weighted, fourth = probe.sums.spread
    rows = max(probe.fits.rows[probe.fits.low_leverage].sum(), 1)
    squares = np.maximum(probe.fits.squares[probe.fits.low_leverage].sum(axis=0), 1e-150)
    ratio = weighted[:, :-1] / squares
    variance_of_square = np.maximum(fourth[:, -1:] / rows - 1, 2)  # of e^2
    error = (
        np.sqrt(variance_of_square * np.maximum(fourth[:, :-1] - squares**2 / rows, 0)) / squares
    )
    large = (ratio > _INFLATION) | (ratio < 1 / _INFLATION**2)
    real = (abs(ratio - 1) > _BEYOND_CHANCE * error) & (ratio > 1e-9)
    for outcome, differs in flagged(large & real):
        worst = ratio[outcome, differs].max()
        notes[outcome].warn(
            f"The residual variance differs with {term_names(differs, schema)}, so that a test's "
            f"variance is {worst:.2g} times what the model assumes. That can "
            f"{'give false discoveries' if worst > 1 else 'hide real effects'}. "
            'Use fit(cov_type="robust").'
        )
