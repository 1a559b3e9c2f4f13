"""Each term's Bayes factor against the width of the prior."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...fit import Fit
from ...linalg import blocks_of
from ..claims.evidence import GRADES
from ..estimands import choose_terms
from ..names import Names
from ..tables.sensitivity import with_g
from . import panels
from .panels import PLAIN

#: Multiples of the fit's g. The sampler takes every other one.
_MULTIPLES = 10 ** np.arange(-4, 1.1, 0.5)


def _width(fit: Fit, term: int) -> float:
    """The prior standard deviation of a term's typical column in a typical region, at the fit's
    g."""
    if fit.free is not None:
        to_user = fit.free.terms[term].likelihood.to_user
        return float(np.sqrt((to_user**2).sum(axis=-1).mean()))
    number = int(fit.average.weights.argmax())
    stats, own = fit.statistics[number], blocks_of(fit.schema.widths).term == term
    variance = stats.blocks.apply(stats.basis**2, np.ones(stats.score.shape))
    variance = variance[:, :: stats.powers if stats.pieces is None else 1][:, own]
    scale = 1.0 if stats.known_variance else fit.posteriors[number].scale
    typical = np.median(variance[variance > 0]) if variance.any() else np.nan
    return float(np.sqrt(fit.priors.effects.g * stats.size * scale * typical))


def _grades(ax: Any) -> None:
    """Dotted lines between the grades, which are named where there is room."""
    ax.axhline(0, **panels.GUIDE)
    height, place = np.ptp(ax.get_ylim()), ax.get_yaxis_transform()
    for odds, name in GRADES:
        for sign, side in ((1, "bottom"), (-1, "top")):
            if min(ax.get_ylim()) < (level := sign * np.log10(odds)) < max(ax.get_ylim()):
                ax.axhline(level, color="0.7", linewidth=0.7, linestyle=":")
                if height < 12:
                    text = f"{name} evidence {'for' if sign > 0 else 'against'}"
                    ax.text(
                        0.01, level, text, transform=place, va=side, fontsize="x-small", color="0.4"
                    )


def plot_sensitivity(fit: Fit, ax: Any, terms: Any, labels: Any) -> Any:
    names, chosen = Names(fit, labels), choose_terms(fit, terms)
    multiples = _MULTIPLES[:: 1 if fit.settings.method == "exact" else 2]
    log10_bfs = np.array(
        [with_g(fit, fit.priors.effects.g * each).answers.terms.log10_bf for each in multiples]
    )
    figure, axes = panels.make_axes(ax, len(chosen), 2.8)
    for term, panel in zip(chosen, axes, strict=True):
        width, own = _width(fit, term), fit.answers.terms.log10_bf[term]
        panels.title(panel, names.conditional(term))
        if not width > 0 or np.isnan(own):
            panel.text(0.5, 0.5, "not estimable", ha="center", transform=panel.transAxes)
            continue
        panel.semilogx(width * np.sqrt(multiples), log10_bfs[:, term], **panels.style(1))
        (mark,) = panel.plot(width, own, "o", color="black")
        low, high = panel.get_ylim()
        panel.set_ylim(min(low, -1), max(high, 1))
        _grades(panel)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.set_xlabel(f"prior sd of the {names.scale(False)}", **PLAIN)
        panel.set_ylabel("log10 Bayes factor")
        panel.spines[["top", "right"]].set_visible(False)
        panels.title(panel, names.conditional(term), [(mark, "this fit's prior")])
    return figure
