"""Plots of the effects and their probabilities along one coordinate."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from ...datatypes import Array
from ...errors import check_probability
from ...posterior.averaging.average import Effects
from ..fit_record import Fit
from ..stretches import bounds, connected
from . import maps, panels
from .panels import FOUND, MISSING, PLAIN

_THRESHOLD: dict[str, Any] = {"color": "0.3", "linestyle": ":", "linewidth": 1}


def _shade(fit: Fit, ax: Any, cells: Array, **style: Any) -> None:
    for part in connected(fit.layout.cells, cells):
        ends = panels.position(fit, np.ravel(bounds(fit.layout.cells, part)))
        ax.axvspan(*ends, **{"zorder": 0, **style})


def _frame(fit: Fit, ax: Any, term: int | None, threshold: float) -> None:
    """The coordinate's axis, the stretches found and the parts that are not estimable."""
    if term is not None:
        prob = fit.average.tests.prob[:, term]
        _shade(fit, ax, prob >= threshold, **FOUND)
        _shade(fit, ax, np.isnan(prob), **MISSING)
    ax.set_xlim(*panels.position(fit, fit.layout.cells.breaks[0][[0, -1]]))
    ax.spines[["top", "right"]].set_visible(False)
    panels.label_axis(fit, ax.xaxis, 0)


def _draw_effect(fit: Fit, ax: Any, term: int, threshold: float, x: Array, found: Effects) -> None:
    _frame(fit, ax, term, threshold)
    columns, entries = np.flatnonzero(fit.average.term_of == term), []
    prob, estimable = fit.average.tests.prob[:, term], fit.average.estimable[:, columns]
    _shade(fit, ax, ~estimable.all(axis=1) & ~np.isnan(prob), **MISSING, ymax=0.08, zorder=0.5)
    _shade(fit, ax, prob >= threshold, color="0.15", linewidth=0, ymin=0.98, zorder=3)
    ax.axhline(0, color="0.4", linewidth=0.8)
    drawstyle = "default" if fit.layout.degree else "steps-post"
    for column, style in zip(columns, panels.styles(), strict=False):
        band = found.lower[:, column], found.upper[:, column]
        shade = 0.28 if len(columns) == 1 else 0.5 / (len(columns) + 1)
        ax.fill_between(x, *band, color=style["color"], alpha=shade, linewidth=0)
        (line,) = ax.plot(x, found.estimate[:, column], drawstyle=drawstyle, **style)
        entries.append((line, fit.schema.columns[column]))
    name = fit.schema.terms[term].name
    panels.title(ax, entries[0][1] if len(entries) == 1 else name)
    if 1 < len(entries) <= 12:
        short = [(line, label.removeprefix(name)) for line, label in entries]
        panels.legend(ax, short, ncols=1 + len(entries) // 5, framealpha=0.7, edgecolor="none")
    ax.set_ylabel(maps.effect_label(fit), **PLAIN)
    # Show at least the size that an effect would have, so that no effect looks like none.
    chance = np.repeat(prob, len(x) // len(prob))[:, None]
    sizes = found.sd[:, columns] / np.sqrt(np.maximum(chance, 1e-300))
    if np.isfinite(sizes).any() and not (prob >= threshold).any():
        ax.update_datalim([(x[0], sign * np.nanmedian(sizes)) for sign in (-1, 1)])
    ax.margins(y=0.1)


def _draw_probability(fit: Fit, ax: Any, term: int, **style: Any) -> Any:
    x, _ = panels.trace(fit, 2)
    prob = np.repeat(fit.average.tests.prob[:, term], 2)
    ax.set_ylim(-0.05, 1.08)
    return ax.plot(x, prob, drawstyle="steps-post", **style)[0]


def _probability_panel(fit: Fit, ax: Any, term: int, threshold: float) -> None:
    _frame(fit, ax, term, threshold)
    _draw_probability(fit, ax, term, color="black", linewidth=1.3)
    ax.axhline(threshold, **_THRESHOLD)


def _strip_under(ax: Any) -> Any:
    """Axes half an inch high that hang beneath `ax`, so that each term needs only one Axes."""
    inches = ax.figure.dpi_scale_trans + ScaledTranslation(0, 0, ax.transAxes)
    place = blended_transform_factory(ax.transAxes, inches)
    return ax.inset_axes([0, -0.62, 1, 0.5], transform=place, sharex=ax)


def _overlay(fit: Fit, ax: Any, terms: list[int], threshold: float) -> Any:
    figure, (ax,) = panels.make_axes(ax, 1, 0)
    _frame(fit, ax, None, threshold)
    entries = [
        (_draw_probability(fit, ax, term, **style), fit.schema.terms[term].name)
        for term, style in zip(terms, panels.styles(), strict=False)
    ]
    entries.append((ax.axhline(threshold, **_THRESHOLD), f"threshold {threshold:g}"))
    panels.legend(ax, entries, ncols=1 + len(entries) // 7)
    ax.set_ylabel("probability of an effect")
    return figure


def plot(fit: Fit, kind: str, ax: Any, terms: Any, threshold: float, alpha: float) -> Any:
    """Draw "effects", "probabilities" or "both", a panel for each term."""
    threshold, alpha = check_probability("threshold", threshold), check_probability("alpha", alpha)
    chosen, remark = panels.choose_terms(fit, terms)
    if len(fit.schema.coordinates) == 2:
        return maps.plot(fit, kind, ax, chosen, remark, threshold)
    if kind == "probabilities" and ax is not None and np.size(ax) == 1 < len(chosen):
        return _overlay(fit, ax, chosen, threshold)
    height = {"both": 3.3, "effects": 2.6, "probabilities": 2.1}[kind]
    figure, axes = panels.make_axes(ax, len(chosen), height, remark)
    x, inside = panels.trace(fit, 12 if fit.layout.degree else 2)
    found = fit.average.effects(inside, None if kind == "probabilities" else alpha)
    for term, panel in zip(chosen, axes, strict=True):
        if kind == "probabilities":
            _probability_panel(fit, panel, term, threshold)
            panels.title(panel, fit.schema.terms[term].name)
            panel.set_ylabel("probability of an effect")
            continue
        _draw_effect(fit, panel, term, threshold, x, found)
        if kind == "both":
            strip = _strip_under(panel)
            _probability_panel(fit, strip, term, threshold)
            strip.set(ylabel="prob.", yticks=[0, 1])
            panel.set_xlabel("")
            panel.tick_params(labelbottom=False)
            panel.xaxis.get_offset_text().set_visible(False)
    if ax is None:
        entries: list[tuple[Any, str]] = [(Patch(**FOUND), f"effect found (prob. ≥ {threshold:g})")]
        if kind != "probabilities":
            band = Patch(color=next(panels.styles())["color"], alpha=0.28, linewidth=0)
            entries.insert(0, (band, f"{100 * (1 - alpha):.4g}% interval"))
        if kind != "effects":
            entries.append((Line2D([], [], **_THRESHOLD), "threshold"))
        if not fit.average.estimable[:, np.isin(fit.average.term_of, chosen)].all():
            entries.append((Patch(**MISSING), "not estimable"))
        panels.key(figure, entries)
    return figure
