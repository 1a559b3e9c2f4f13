"""The data with the fitted curves."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from ...datatypes import Array, Rows
from ...design.refit import Refit, cell_rows
from ...errors import DataError
from ..fit_record import Fit
from ..prediction import linear_predictor, to_mean
from . import maps, panels
from .panels import PLAIN

_MOST_POINTS = 4000
_MOST_CURVES = 150
_MOST_LEVELS = 8


def _classes(fit: Fit, rows: Rows, term: int) -> list[tuple[str, Array, Array]]:
    """Each curve's label, the term's columns on it, and the rows that go with it."""
    own, described = rows.tested[fit.average.term_of == term], fit.schema.terms[term]
    if term in rows.levels:
        codes, labels = rows.levels[term], list(described.levels)
    else:
        values, codes = np.unique(own, axis=1, return_inverse=True)
        codes, labels = (
            codes.ravel(),
            [", ".join(f"{v:g}" for v in row) for row in values.T[: _MOST_LEVELS + 1]],
        )
        if len(labels) > _MOST_LEVELS:  # a quantity: its lower and upper half, at their means
            upper = own[0] > np.median(own[0])
            halves = {"lower half": ~upper, "upper half": upper}
            return [
                (f"{name} (mean {own[0, half].mean():.3g})", own[:, half].mean(axis=1), half)
                for name, half in halves.items()
                if half.any()
            ]
    common = np.sort(np.argsort(-np.bincount(codes), kind="stable")[:_MOST_LEVELS])
    return [(labels[c], own[:, codes == c][:, 0], codes == c) for c in common if (codes == c).any()]


def _curve(fit: Fit, refitted: Refit, rows: Rows, term: int, values: Array, by: Array) -> Array:
    """The fitted mean with `term` at `values`, the other tested terms at their means given the
    coordinate, and the fixed terms and the offset at their overall means."""
    layout, size, own = fit.layout, by.shape[1], fit.average.term_of == term
    tested = np.tile(layout.tested_centre[:, None], size)
    fixed = np.tile(layout.fixed_centre[:, None], size)
    offset = None if rows.offset is None else np.full(size, rows.offset.mean())
    points = Rows(np.zeros(size), tested, fixed, by, offset=offset)
    for part in list(cell_rows(layout, fit.trend, points)):
        tested[:, part.rows] -= part.tested[:: layout.powers]
    tested[own] = values[:, None]
    mean = to_mean(fit.recipe.family, linear_predictor(fit, refitted, points)[0])
    cells = layout.cells.locate(by)
    known = fit.average.estimable[cells][:, own][:, values != 0].all(axis=1)
    return np.where(known & fit.average.testable.any(axis=0)[cells, term], mean, np.nan)


def _thinned(count: int, most: int) -> Array:
    return np.random.default_rng(0).permutation(count)[:most]


def _draw_data(fit: Fit, ax: Any, rows: Rows, member: Array, colour: str, marker: str) -> str:
    """Draw one class of rows, and say how they are shown if not each as it is."""
    z, y = panels.position(fit, rows.by[0]), rows.outcome
    if fit.recipe.family != "gaussian":
        bins = np.digitize(z[member], np.linspace(z.min(), z.max(), 21)[1:-1])
        weights = np.ones(len(bins)) if rows.weights is None else rows.weights[member]
        total = np.bincount(bins, weights)
        x, mean = (
            np.bincount(bins, weights * v[member])[total > 0] / total[total > 0] for v in (z, y)
        )
        ax.scatter(x, mean, s=14, color=colour, marker=marker, alpha=0.7, linewidths=0)
        return "points are means in 20 bins"
    if rows.groups is not None:
        groups = rows.group_count
        shown = np.flatnonzero(member & np.isin(rows.groups, _thinned(groups, _MOST_CURVES)))
        shown = shown[np.lexsort((z[shown], rows.groups[shown]))]
        same = np.diff(rows.groups[shown]) == 0
        if same.any() and (np.diff(z[shown])[same] > 0).mean() > 0.9:
            curves = np.split(np.column_stack([z[shown], y[shown]]), np.flatnonzero(~same) + 1)
            ax.add_collection(LineCollection(curves, colors=colour, alpha=0.22, linewidths=0.5))
            single = np.reshape([curve[0] for curve in curves if len(curve) == 1], (-1, 2))
            ax.scatter(*single.T, s=4, color=colour, alpha=0.3, linewidths=0)
            return f"{_MOST_CURVES} of {groups:,} curves" if groups > _MOST_CURVES else ""
    shown = _thinned(len(rows), _MOST_POINTS)
    shown = shown[member[shown]]
    faint = 0.15 if len(rows) > 1000 else 0.4
    ax.scatter(z[shown], y[shown], s=7, color=colour, marker=marker, alpha=faint, linewidths=0)
    return f"{_MOST_POINTS:,} of {len(rows):,} rows" if len(rows) > _MOST_POINTS else ""


def _map_fit(fit: Fit, refitted: Refit, rows: Rows, ax: Any) -> Any:
    figure, axes = panels.make_axes(ax, 2, 3.2)
    shown = rows.take(_thinned(len(rows), _MOST_POINTS))
    fitted = to_mean(fit.recipe.family, linear_predictor(fit, refitted, shown)[0])
    low, high = np.quantile(np.append(shown.outcome, fitted), [0.01, 0.99])
    remark = f" ({len(shown):,} of {len(rows):,} rows)" if len(shown) < len(rows) else ""
    for panel, values, title in zip(axes, (shown.outcome, fitted), ("data", "fitted"), strict=True):
        image = panel.scatter(
            *panels.positions(fit, shown.by),
            c=values,
            s=7,
            cmap="cividis",
            vmin=low,
            vmax=high,
            linewidths=0,
        )
        maps.label_map(fit, panel, image, title + remark, fit.schema.outcome)
    return figure


def plot_fit(fit: Fit, refitted: Refit, rows: Rows | None, ax: Any, terms: Any) -> Any:
    chosen, remark = panels.choose_terms(fit, terms)
    if rows is None:
        raise DataError("No rows are left to draw: each has a missing value.")
    if len(rows.by) == 2:
        return _map_fit(fit, refitted, rows, ax)
    if terms is None and ax is not None and np.size(ax) == 1:
        chosen = chosen[:1]
    figure, axes = panels.make_axes(ax, len(chosen), 3.0, remark)
    baseline = fit.layout.baseline
    x, inside = panels.trace(fit, 10)
    x = np.clip(x, *panels.position(fit, [baseline.low, baseline.high]))
    inside = np.clip(inside, baseline.low, baseline.high)
    for term, panel in zip(chosen, axes, strict=True):
        entries, how, markers = [], "", itertools.cycle("o^sDvP")
        classes = _classes(fit, rows, term)
        for (label, values, member), style, marker in zip(
            classes, panels.styles(), markers, strict=False
        ):
            how = _draw_data(fit, panel, rows, member, style["color"], marker)
            curve = _curve(fit, refitted, rows, term, values, inside)
            panel.plot(x, curve, color="white", linewidth=3.5, alpha=0.8, zorder=1.9)
            entries.append((panel.plot(x, curve, **{**style, "linewidth": 1.9})[0], label))
        levels = len(fit.schema.terms[term].levels)
        parts = [how, f"{_MOST_LEVELS} of {levels} levels" if levels > _MOST_LEVELS else ""]
        how = "; ".join(filter(None, parts))
        panels.title(panel, fit.schema.terms[term].name + (f" ({how})" if how else ""))
        panels.legend(
            panel,
            entries,
            ncols=1 + len(entries) // 5,
            framealpha=0.8,
            edgecolor="none",
            loc="upper left",
        )
        panels.label_axis(fit, panel.xaxis, 0)
        panel.set_ylabel(fit.schema.outcome, **PLAIN)
        panel.spines[["top", "right"]].set_visible(False)
    return figure
