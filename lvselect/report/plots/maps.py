"""Maps of the effects and their probabilities over two coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from ...datatypes import Array
from ..fit_record import RATIOS, Fit
from . import panels
from .panels import MISSING, PLAIN

_DOTS: dict[str, Any] = {
    "linestyle": "",
    "marker": "o",
    "ms": 3,
    "mfc": "k",
    "mec": "w",
    "mew": 0.5,
}


def effect_label(fit: Fit) -> str:
    if ratio := RATIOS.get(fit.recipe.family):
        return f"log {ratio}"
    outcome = fit.schema.outcome
    return f"effect on {outcome}" if len(outcome) < 18 else "effect"


def label_map(fit: Fit, ax: Any, image: Any, title: str, scale: str) -> None:
    panels.label_axis(fit, ax.xaxis, 0)
    panels.label_axis(fit, ax.yaxis, 1)
    panels.title(ax, title)
    if fit.schema.coordinates[0].kind == "number":
        ax.locator_params(axis="x", nbins=3)
    ax.figure.colorbar(image, ax=ax).set_label(scale, **PLAIN)


def _empty(fit: Fit) -> Array:
    """The cells that some resolution knows to have no rows."""
    pairs = zip(fit.statistics, fit.average.regions, strict=True)
    return np.any([stats.rows[regions] == 0 for stats, regions in pairs], axis=0)


def _outline(fit: Fit, ax: Any, cells: Array) -> None:
    """Outline the cells in the mask, and dot those with rows."""
    ax.plot(*panels.positions(fit, fit.layout.cells.centres[:, cells & ~_empty(fit)]), **_DOTS)
    u, v = panels.positions(fit, fit.layout.cells.breaks)
    inside = np.pad(cells.reshape(fit.layout.cells.shape), 1)
    across, up = np.diff(inside, axis=0)[:, 1:-1], np.diff(inside, axis=1)[1:-1]
    sides = [[(u[i], v[j]), (u[i], v[j + 1])] for i, j in np.argwhere(across)]
    sides += [[(u[i], v[j]), (u[i + 1], v[j])] for i, j in np.argwhere(up)]
    for colour, width in (("white", 3.2), ("black", 1.6)):
        lines = LineCollection(sides, colors=colour, linewidths=width, capstyle="projecting")
        ax.add_collection(lines, autolim=False).set_clip_on(False)


def _paint(ax: Any, edges: list[Array], values: Array, **options: Any) -> Any:
    ax.add_patch(Rectangle((0, 0), 1, 1, transform=ax.transAxes, zorder=0, **MISSING))
    values = values.reshape(len(edges[0]) - 1, -1).T
    return ax.pcolormesh(*edges, np.ma.masked_invalid(values), **options)


def plot(fit: Fit, kind: str, ax: Any, terms: list[int], remark: str, threshold: float) -> Any:
    average, cells, steps = fit.average, fit.layout.cells, 5 if fit.layout.degree else 1
    edges = [
        np.interp(np.arange((len(b) - 1) * steps + 1) / steps, range(len(b)), b)
        for b in cells.breaks
    ]
    centres = np.array(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"))
    estimate = average.effects(centres.reshape(2, -1), None).estimate
    blank = np.where(_empty(fit), np.nan, 0)
    estimate += blank[cells.locate(centres.reshape(2, -1)), None]
    wanted: list[tuple[int, int | None]] = []
    for term in terms:
        if kind != "probabilities":
            wanted += [(term, int(column)) for column in np.flatnonzero(average.term_of == term)]
        if kind != "effects":
            wanted.append((term, None))
    across = (
        (2 if len(terms) < 4 else 4) if kind == "both" and len(wanted) == 2 * len(terms) else None
    )
    figure, axes = panels.make_axes(ax, len(wanted), 2.9, remark, across)
    for (term, column), panel in zip(wanted, axes, strict=True):
        prob = average.tests.prob[:, term]
        if column is None:
            image = _paint(
                panel,
                panels.positions(fit, cells.breaks),
                prob + blank,
                cmap="cividis",
                vmin=0,
                vmax=1,
            )
            label_map(fit, panel, image, fit.schema.terms[term].name, "probability of an effect")
        else:
            values = estimate[:, column]
            low, high = np.nanmin(np.append(values, 0)), np.nanmax(np.append(values, 0))
            # With both signs, a scale whose lightness runs one way keeps them apart in grey.
            reach = max(-low, high) or 1
            if min(-low, high) > 0.1 * reach:
                scale = {"cmap": "viridis", "vmin": -reach, "vmax": reach}
            else:
                scale = {"cmap": "Blues" if high > -low else "Oranges_r", "vmin": low, "vmax": high}
            image = _paint(panel, panels.positions(fit, edges), values, **scale)
            label_map(fit, panel, image, fit.schema.columns[column], effect_label(fit))
        _outline(fit, panel, prob >= threshold)
    if ax is None:
        found = (
            Line2D([], [], **{**_DOTS, "linestyle": "-"}, color="black"),
            f"effect found (prob. ≥ {threshold:g})",
        )
        panels.key(figure, [found, (Patch(**MISSING), "no rows, or not estimable")])
    return figure
