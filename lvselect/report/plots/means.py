"""Effects in bands as points with intervals, and the figure of a trial report."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...datatypes import Array
from ...estimates.by_band.record import BandEffects
from ...fit import Fit
from ..breaks import band_names
from ..estimands import Estimands, for_readers
from ..names import Names
from ..ratios import exponential
from ..tables.means import level_names, on_outcome_scale
from . import panels
from .panels import PLAIN

#: Lines at one visit are set apart by this share of the range, so that their intervals can be seen.
_DODGE = 0.012
#: The counts are written under the means of up to so many levels.
_MOST_COUNTED = 6


def sizes_in_bands(
    fit: Fit, effects: BandEffects, estimands: Estimands, effect: int, alpha: float
) -> Array:
    """(3, bands): an effect and its limits. They are 0 in a reference."""
    term, contrast = estimands.term_of[effect], estimands.contrast(fit, effect)
    sizes = np.array([band[term].of(contrast).interval(alpha) for band in effects.terms]).T
    return np.where(_is_reference(fit, effects), 0, sizes)


def _is_reference(fit: Fit, effects: BandEffects) -> Array:
    if (reference := fit.schema.reference) is None:
        return np.zeros(len(effects.held), dtype=bool)
    first, last = reference.holds(fit.schema.coordinates[0].fold(effects.held)).T
    return first & last


def draw_points(
    ax: Any, x: Array, sizes: Array, style: dict[str, Any], place: tuple[int, int] = (0, 1)
) -> Any:
    """(3, points) `sizes` with their intervals, joined by a line. It is the first of `place` among
    its second."""
    x = x + _DODGE * np.ptp(x[np.isfinite(x)]) * (place[0] - (place[1] - 1) / 2) * min(
        1, 4 / place[1]
    )
    ax.vlines(x, sizes[1], sizes[2], color=style["color"], linewidth=1.1)
    return ax.plot(x, sizes[0], marker="o", markersize=4.5, **style)[0]


def mark_event(fit: Fit, ax: Any) -> None:
    """A line between a reference and what follows it."""
    if (reference := fit.schema.reference) is not None and reference.averaged == "after":
        ax.axvline(
            panels.position(fit, reference.edges[1]), color="0.4", linewidth=0.8, linestyle="--"
        )


class _Figure:
    def __init__(self, fit: Fit, effects: BandEffects, names: Names, alpha: float) -> None:
        self._fit, self._effects, self._names, self._alpha = fit, effects, names, alpha
        self._x = panels.position(fit, effects.held.mean(axis=1))

    def _frame(self, ax: Any) -> None:
        fit, known = self._fit, np.isfinite(self._x)
        panels.label_axis(fit, self._names, ax.xaxis, 0)
        if (self._effects.held[known, 0] < self._effects.held[known, 1]).any():
            names = np.array(band_names(fit, self._effects.breaks))[known]
            ax.set_xticks(self._x[known], names, fontsize="small", **PLAIN)
        low, high = self._x[known].min(), self._x[known].max()
        ax.set_xlim(np.array([low, high]) + 0.1 * (high - low or 1) * np.array([-1, 1]))
        ax.spines[["top", "right"]].set_visible(False)
        mark_event(fit, ax)

    def means(self, ax: Any, term: int) -> None:
        fit, names, means = self._fit, self._names, self._effects.means[term]
        at_reference = _is_reference(fit, self._effects)
        values, levels = on_outcome_scale(fit, means, self._alpha), level_names(fit, term)
        values[at_reference] = 1.0 if fit.recipe.family.ratio else 0.0
        entries, counted = [], len(levels) <= _MOST_COUNTED and len(means) <= 16
        for number, level in enumerate(levels):
            style = (
                panels.level_style(fit, names, term, number)
                if fit.schema.terms[term].levels
                else panels.style(number)
            )
            style["linestyle"] = (
                "--" if style["color"] == panels.style(0)["color"] else style["linestyle"]
            )
            line = draw_points(
                ax, self._x, values[:, number, [0, 2, 3]].T, style, (number, len(levels))
            )
            entries.append(
                (
                    line,
                    names.level(level)
                    if isinstance(level, str)
                    else f"{names.term(term)} = {level}",
                )
            )
            text = {"color": style["color"], "fontsize": "x-small", "ha": "center", "va": "bottom"}
            height = 0.02 + 0.06 * (len(levels) - 1 - number)
            for x, count in zip(self._x, means[:, number, 3], strict=True):
                if counted and np.isfinite(x):
                    ax.text(x, height, f"{count:,.0f}", transform=ax.get_xaxis_transform(), **text)
        if counted:
            low, high = ax.get_ylim()
            ax.set_ylim(low - 0.085 * len(levels) * (high - low), high)
            ax.text(
                0.01,
                0.02,
                "n",
                transform=ax.transAxes,
                fontsize="x-small",
                style="italic",
                va="bottom",
            )
        self._frame(ax)
        change = (
            "ratio to the reference"
            if fit.recipe.family.ratio
            else f"change in {names.plain_outcome}"
        )
        ax.set_ylabel(
            change if fit.schema.reference else f"adjusted mean of {names.plain_outcome}", **PLAIN
        )
        panels.title(ax, names.term(term), entries[:12])

    def differences(self, ax: Any, term: int) -> None:
        fit, names, estimands = self._fit, self._names, for_readers(self._fit)
        effects, entries = np.flatnonzero(estimands.term_of == term).tolist(), []
        captions, as_ratios = estimands.captions(fit, names), fit.recipe.family.ratio is not None
        for number, effect in enumerate(effects):
            sizes = sizes_in_bands(fit, self._effects, estimands, effect, self._alpha)
            sizes = exponential(fit, sizes) if as_ratios else sizes
            line = draw_points(ax, self._x, sizes, panels.style(1 + number), (number, len(effects)))
            entries.append((line, captions[effect]))
        ax.axhline(float(as_ratios), zorder=1, **panels.GUIDE)
        if as_ratios:
            panels.ratio_axis(ax)
        self._frame(ax)
        ax.set_ylabel(names.scale(as_ratios), **PLAIN)
        interval = f"with {100 * (1 - self._alpha):.4g}% intervals"
        if len(entries) == 1:
            panels.title(ax, f"{names.conditional(term, entries[0][1])}, {interval}")
        else:
            panels.title(ax, f"{names.conditional(term)}, {interval}", entries[:12])


def plot_means(
    fit: Fit, effects: BandEffects, ax: Any, terms: Any, alpha: float, labels: Any
) -> Any:
    """A column of two panels for each term."""
    chosen, remark = panels.choose_terms(fit, terms)
    drawing = _Figure(fit, effects, Names(fit, labels), alpha)
    wanted = [(drawing.means, term) for term in chosen if term in effects.means]
    across = len(chosen) if len(wanted) == len(chosen) <= 4 else None
    wanted += [(drawing.differences, term) for term in chosen]
    figure, axes = panels.make_axes(ax, len(wanted), 2.9, remark, across)
    if ax is None and across == 1:
        figure.set_figwidth(5.6)
    for (draw, term), panel in zip(wanted, axes, strict=True):
        draw(panel, term)
    return figure
