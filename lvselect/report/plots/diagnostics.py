"""Plots of the residuals, and of where the rows lie."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from ...datatypes import Array, Rows
from ...fit import Fit
from ...prediction.refit import Refit
from ..names import Names
from ..tables.prediction import linear_predictor
from . import panels
from .panels import PLAIN

_MOST_POINTS = 3000
_BINS = 25
_LAGS = 10
_COLOUR = panels.style(1)["color"]


def _residuals(fit: Fit, refitted: Refit, rows: Rows) -> Array:
    """Pearson's residuals, which have a variance of 1 if the model is right."""
    family = fit.recipe.family
    mean = family.mean(linear_predictor(fit, refitted, rows)[0])
    variance = refitted.scale if family.is_linear else family.variance(mean)
    return (rows.outcome - mean) / np.sqrt(variance / (1 if rows.trials is None else rows.trials))


def _in_bins(z: Array, values: Array) -> list[Array]:
    """The means of `z` and of `values` in bins of about equally many rows."""
    count = int(np.clip(len(z) // 20, 1, _BINS))
    bins = np.searchsorted(np.quantile(z, np.linspace(0, 1, count + 1)[1:-1]), z)
    rows = np.bincount(bins)
    return [np.bincount(bins, variable)[rows > 0] / rows[rows > 0] for variable in (z, values)]


def _correlations(rows: Rows, errors: Array) -> tuple[Array, str]:
    """The correlation of a residual with its k-th neighbour's, for k from 1; and what a neighbour
    is."""
    rng = np.random.default_rng(0)
    if rows.groups is None and len(rows.by) > 1:
        places = (rows.by / np.ptp(rows.by, axis=1, keepdims=True)).T
        near = KDTree(places).query(
            places[rng.permutation(len(rows))[: 4 * _MOST_POINTS]], _LAGS + 1
        )[1]
        pairs = [(near[:, 0], other) for other in near.T[1 : len(rows)]]
        meaning = "k-th nearest row"
    else:
        groups = np.zeros(len(rows)) if rows.groups is None else rows.groups
        order = np.lexsort((rng.random(len(rows)), rows.by[0], groups))  # ties in random order
        pairs = [(order[:-lag], order[lag:]) for lag in range(1, _LAGS + 1)]
        pairs = [(a[groups[a] == groups[b]], b[groups[a] == groups[b]]) for a, b in pairs]
        meaning = "rows apart" if rows.groups is None else "rows apart, within a group"
    correlations = [
        errors[a] @ errors[b] / (np.linalg.norm(errors[a]) * np.linalg.norm(errors[b]))
        if len(a) > 2
        else np.nan
        for a, b in pairs
    ]
    return np.array(correlations), meaning


def _along(fit: Fit, names: Names, axes: list[Any], z: Array, errors: Array) -> None:
    shown = np.random.default_rng(0).permutation(len(z))[:_MOST_POINTS]
    axes[0].scatter(z[shown], errors[shown], 5, "0.5", alpha=0.25, linewidths=0)
    axes[0].plot(*_in_bins(z, errors), color=_COLOUR)
    axes[0].axhline(0, **panels.GUIDE)
    axes[0].set(title="Residuals, and their mean", ylabel="standardised residual")
    places, squares = _in_bins(z, errors**2)
    axes[1].plot(places, np.sqrt(squares), "o-", color=_COLOUR, markersize=3)
    axes[1].axhline(1, **panels.GUIDE)
    axes[1].set(
        title="Their spread",
        ylabel="root mean square",
        ylim=(0, 1.15 * max(1, squares.max() ** 0.5)),
    )
    for ax in axes:
        panels.label_axis(fit, names, ax.xaxis, 0)


def _rows_by_region(fit: Fit, names: Names, ax: Any, rows: Rows) -> None:
    grid = (
        fit.layout.grids[int(fit.average.weights.argmax())] if fit.free is None else fit.free.cells
    )
    counts = np.bincount(grid.locate(rows.by), minlength=grid.size)
    if len(grid.shape) == 1:
        edges = panels.position(fit, grid.breaks[0])
        ax.bar(edges[:-1], counts, np.diff(edges), align="edge", color=_COLOUR, edgecolor="white")
        panels.label_axis(fit, names, ax.xaxis, 0)
    else:
        ax.bar(np.arange(grid.size) + 1, np.sort(counts)[::-1], color=_COLOUR)
        ax.set_xlabel("regions, fullest first")
    ax.set(title=f"Rows in each {'region' if fit.free is None else 'cell'}", ylabel="rows")


def plot_diagnostics(fit: Fit, refitted: Refit, rows: Rows, ax: Any, labels: Any) -> Any:
    names, errors = Names(fit, labels), _residuals(fit, refitted, rows)
    figure, axes = panels.make_axes(ax, 5, 2.8)
    _along(fit, names, axes[:2], panels.position(fit, rows.by[0]), errors)

    normal = special.ndtri((np.arange(len(errors)) + 0.5) / len(errors))
    ranks = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 400)))
    axes[2].scatter(normal[ranks], np.sort(errors)[ranks], 6, _COLOUR, linewidths=0)
    axes[2].axline((0, 0), slope=1, **panels.GUIDE)
    axes[2].set(title="Quantiles", xlabel="Normal quantile", ylabel="standardised residual")

    correlations, meaning = _correlations(rows, errors)
    axes[3].bar(np.arange(len(correlations)) + 1, correlations, color=_COLOUR)
    axes[3].axhline(0, **panels.GUIDE)
    low = min(-0.1, np.nan_to_num(correlations).min() - 0.05)
    axes[3].set(
        title="Correlation of residuals",
        ylabel="correlation",
        ylim=(low, 1),
        xlim=(0.3, _LAGS + 0.7),
    )
    axes[3].set_xlabel(meaning, **PLAIN)

    _rows_by_region(fit, names, axes[4], rows)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.title.set_fontsize("medium")
    return figure
