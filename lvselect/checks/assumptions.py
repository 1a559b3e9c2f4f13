"""Checks of the data against the model, whose findings become notes and warnings."""

from __future__ import annotations

import numpy as np

from ..datatypes import Rows
from ..design.cut import CutFit
from ..design.layout import Layout
from ..design.products import region_blocks
from ..design.rowwise.regions import residuals
from ..errors import Notes

_HEAD = 5_000  # rows that the quick checks look at


def check_equal_variance(fit: CutFit, notes: Notes) -> None:
    """Warn when the residual variance differs threefold, and beyond chance, between regions."""
    stats = fit.statistics
    if stats.coupled:
        explained = np.zeros(len(stats.rows))
    else:
        ridged = stats.gram + 1e-9 * np.eye(stats.gram.shape[1])
        explained = (np.linalg.solve(ridged, stats.score[..., None])[..., 0] * stats.score).sum(1)
    df = stats.rows - [r.root.shape[1] for r in fit.regressions] - stats.identified.sum(axis=1)
    enough = df >= 20
    if enough.sum() < 2:
        return
    variance = (np.array([r.residual[-1, -1] for r in fit.regressions]) - explained)[enough]
    variance, df = np.maximum(variance / df[enough], 1e-12 * stats.rss / stats.df), df[enough]
    low, high = variance.argmin(), variance.argmax()
    ratio = variance[high] / variance[low]
    if ratio > 3 and np.log(ratio) > 5 * np.sqrt(2 / df[low] + 2 / df[high]):
        notes.warn(
            f"The residual variance is {ratio:.3g} times as large in one region as in another, "
            'which can give false discoveries. Use fit(cov_type="robust").'
        )


def check_serial_correlation(rows: Rows, layout: Layout, notes: Notes) -> None:
    """Warn when the rows are laid out as curves, and successive residuals are correlated."""
    head = rows.take(slice(_HEAD))
    points, rank, counts = np.unique(head.by[0], return_inverse=True, return_counts=True)
    repeated, rising = len(head) >= 5 * len(points), np.diff(rank) > 0
    if rising.mean() > 0.65 and (~rising).sum() >= 4:  # one curve after another
        before = np.flatnonzero(rising)
        after = before + 1
    elif repeated and (np.diff(rank) >= 0).all() and len(set(counts[:-1])) == 1:  # point by point
        after = np.arange(counts[0], len(head))
        before = after - counts[0]
    else:
        return
    errors, grid = np.empty(len(head)), layout.coarsest
    for block in region_blocks(layout, grid, head, layout.baseline.evaluate(head.by), whole=True):
        errors[block.rows] = residuals(block.matrix)
    if repeated:
        errors -= (np.bincount(rank, errors) / counts)[rank]
    spread = np.sqrt((errors[before] @ errors[before]) * (errors[after] @ errors[after]))
    correlation = errors[before] @ errors[after] / spread if spread > 1e-20 * len(head) else 0
    if correlation > max(0.3, 5 / np.sqrt(len(before))):
        notes.warn(
            f"The rows look like curves: successive residuals have a correlation of "
            f"{correlation:.2f}. Treating them as independent gives false discoveries. Pass "
            "groups= to say which rows belong to one curve."
        )
