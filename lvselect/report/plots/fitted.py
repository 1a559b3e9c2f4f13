"""The data with the fitted curves."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection

from ...datatypes import Array, Rows
from ...fit import Fit
from ...prediction.refit import Refit
from ..names import Names
from ..tables.prediction import equation_rows, linear_predictor
from . import maps, panels
from .panels import PLAIN

_MOST_POINTS = 4000
_MOST_CURVES = 150
_MOST_LEVELS, _MOST_CLASSES = 8, 12
_BINS = 20


class _Class(NamedTuple):
    """One curve, and the rows that go with it."""

    label: str
    columns: Array  # a mask of the tested columns that it sets
    values: Array  # of those
    member: Array
    style: dict[str, Any]


def _margins(names: Names, count: int, term: int) -> list[int]:
    """The terms whose factors are all among those of `term`."""
    factors = set(names.product(term))
    return [other for other in range(count) if set() < set(names.product(other)) <= factors]


def _combinations(fit: Fit, names: Names, rows: Rows, term: int, mains: list[int]) -> list[_Class]:
    """An interaction's classes: the combinations of those of its main effects."""
    columns = np.isin(fit.answers.term_of, _margins(names, len(fit.schema.terms), term))
    classes: list[_Class] = []
    for parts in itertools.product(*(_classes(fit, names, rows, main) for main in mains)):
        if (member := np.all([part.member for part in parts], axis=0)).any():
            label = ", ".join(
                part.label if main in rows.levels else f"{names.term(main)} {part.label}"
                for main, part in zip(mains, parts, strict=True)
            )
            values = rows.tested[columns][:, member].mean(axis=1)
            classes.append(_Class(label, columns, values, member, panels.style(1 + len(classes))))
    return classes


def _classes(fit: Fit, names: Names, rows: Rows, term: int) -> list[_Class]:
    by_product = {names.product(other): other for other in range(len(fit.schema.terms))}
    mains = [by_product.get((factor,), -1) for factor in names.product(term)]
    if len(mains) > 1 and min(mains) >= 0:
        return _combinations(fit, names, rows, term, mains)
    in_term, described = fit.answers.term_of == term, fit.schema.terms[term]
    columns = rows.tested[in_term]
    if term in rows.levels:
        codes, labels = rows.levels[term], [names.level(level) for level in described.levels]
        styles = [panels.level_style(fit, names, term, level) for level in range(len(labels))]
    else:
        values, codes = np.unique(columns, axis=1, return_inverse=True)
        codes = codes.ravel()
        labels = [", ".join(f"{v:g}" for v in row) for row in values.T[: _MOST_LEVELS + 1]]
        styles = [panels.style(number + (len(labels) == 1)) for number in range(len(labels))]
        if len(labels) > _MOST_LEVELS:  # a quantity: its lower and upper half, at their means
            upper = columns[0] > np.median(columns[0])
            halves = {"lower half": ~upper, "upper half": upper}
            return [
                _Class(
                    f"{name} (mean {columns[0, half].mean():.3g})",
                    in_term,
                    columns[:, half].mean(axis=1),
                    half,
                    style,
                )
                for (name, half), style in zip(halves.items(), styles, strict=False)
                if half.any()
            ]
    common = np.sort(np.argsort(-np.bincount(codes), kind="stable")[:_MOST_LEVELS])
    return [
        _Class(labels[c], in_term, columns[:, codes == c][:, 0], codes == c, styles[c])
        for c in common
        if (codes == c).any()
    ]


def _curve(fit: Fit, refitted: Refit, rows: Rows, term: int, shown: _Class, by: Array) -> Array:
    """The fitted mean of one class of `term`, with the other tested terms at their means given the
    coordinate, and the fixed terms and the offset at their overall means."""
    layout, size, in_term, values = fit.layout, by.shape[1], shown.columns, shown.values
    tested = np.tile(layout.tested_centre[:, None], size)
    fixed = np.tile(layout.fixed_centre[:, None], size)
    offset = None if rows.offset is None else np.full(size, rows.offset.mean())
    points = Rows(np.zeros(size), tested, fixed, by, offset=offset)
    for part in list(equation_rows(fit, refitted, points)):
        tested[:, part.rows] -= part.tested[:: layout.powers]
    tested[in_term] = values[:, None]
    mean, tiles = linear_predictor(fit, refitted, points)[0], layout.tiles.locate(by)
    known = fit.answers.columns.estimable[tiles][:, in_term][:, values != 0].all(axis=1)
    return np.where(known & fit.answers.testable[tiles, term], mean, np.nan)


def _binned_means(fit: Fit, rows: Rows, member: Array, fitted: Array) -> list[Array]:
    """The place, the mean outcome and the mean fitted value of one class of rows, in bins.

    Under a link, the mean at average covariates is not the average of the means. So the curve is
    the average fitted value of the very rows that each point averages.
    """
    z, observations = panels.position(fit, rows.by[0]), rows.observations()
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    weights = (weights if observations is None else weights * observations)[member]
    bins = np.digitize(z[member], np.linspace(z.min(), z.max(), _BINS + 1)[1:-1])
    total = np.bincount(bins, weights)
    sums = (np.bincount(bins, weights * variable[member]) for variable in (z, rows.outcome, fitted))
    return [bin_sums[total > 0] / total[total > 0] for bin_sums in sums]


def _thinned(count: int, most: int) -> Array:
    return np.random.default_rng(0).permutation(count)[:most]


def _draw_data(fit: Fit, ax: Any, rows: Rows, member: Array, colour: str, marker: str) -> str:
    """Draw one class of rows, and say how they are shown if not each as it is."""
    z, y = panels.position(fit, rows.by[0]), rows.outcome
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


def _map_fit(fit: Fit, names: Names, refitted: Refit, rows: Rows, ax: Any) -> Any:
    figure, axes = panels.make_axes(ax, 2, 3.2)
    shown = rows.take(_thinned(len(rows), _MOST_POINTS))
    fitted = fit.recipe.family.mean(linear_predictor(fit, refitted, shown)[0])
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
        maps.label_map(fit, names, panel, image, title + remark, names.outcome)
    return figure


def plot_fit(fit: Fit, refitted: Refit, rows: Rows, ax: Any, terms: Any, labels: Any) -> Any:
    names, (chosen, remark) = Names(fit, labels), panels.choose_terms(fit, terms)

    if len(rows.by) == 2:
        return _map_fit(fit, names, refitted, rows, ax)
    if terms is None and ax is not None and np.size(ax) == 1:
        chosen = chosen[:1]
    figure, axes = panels.make_axes(ax, len(chosen), 3.2, remark)
    baseline, family = fit.layout.baseline, fit.recipe.family
    x, inside = panels.trace(fit, 10)
    x = np.clip(x, *panels.position(fit, [baseline.low, baseline.high]))
    inside = np.clip(inside, baseline.low, baseline.high)
    if fit.values is not None and not baseline.periodic:  # no steps between the observed values
        x, inside = panels.position(fit, fit.values), fit.values[None]
    fitted = None if family.is_linear else family.mean(linear_predictor(fit, refitted, rows)[0])
    for term, panel in zip(chosen, axes, strict=True):
        entries, how, classes = [], "", _classes(fit, names, rows, term)
        for shown, marker in zip(classes[:_MOST_CLASSES], itertools.cycle("o^sDvP")):
            colour, places = shown.style["color"], x
            if fitted is None:
                how = _draw_data(fit, panel, rows, shown.member, colour, marker)
                curve = _curve(fit, refitted, rows, term, shown, inside)
            else:
                places, observed, curve = _binned_means(fit, rows, shown.member, fitted)
                panel.scatter(places, observed, 14, colour, marker=marker, alpha=0.7, linewidths=0)
                how = f"observed and fitted means in {_BINS} bins"
            panel.plot(places, curve, color="white", linewidth=3.5, alpha=0.8, zorder=1.9)
            entries.append(
                (panel.plot(places, curve, **shown.style | {"linewidth": 1.9})[0], shown.label)
            )
        levels = len(fit.schema.terms[term].levels)
        parts = [how, f"{_MOST_LEVELS} of {levels} levels" if levels > _MOST_LEVELS else ""]
        parts.append(
            f"{_MOST_CLASSES} of {len(classes)} cells" if len(classes) > _MOST_CLASSES else ""
        )
        how = "; ".join(filter(None, parts))
        panels.title(
            panel,
            names.term(term) + (f" ({how})" if how else ""),
            entries if len(entries) > 1 else [],
        )
        panels.label_axis(fit, names, panel.xaxis, 0)
        panel.set_ylabel(names.outcome, **PLAIN)
        panel.spines[["top", "right"]].set_visible(False)
    return figure
