"""The plot of a joint test: a panel for each of a few outcomes, and an image of many."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import special

from ...datatypes import Array
from ...errors import OptionError
from ...grid import runs_of
from ...permutation.record import place_weights
from ..claims.clusters import ANY
from ..plots import maps, panels
from ..plots.panels import PLAIN
from .findings import JointFinding, find
from .record import Effect, JointFit, effects_of

#: More outcomes than the first get an image. A figure has at most the second in panels.
_MOST_OUTCOMES, _MOST_PANELS = 6, 24
#: The image names at most this many of its rows.
_MOST_TICKS = 70
_TOGETHER = "0.35"


def _curve(record: JointFit, effect: Effect, outcome: int) -> tuple[Array, Array, Array]:
    """(P,): the estimates, their standard errors and their degrees of freedom."""
    plain, unit_variance, aliased = record.terms[effect.term].curves[outcome]
    contrast = effect.contrast
    variance = ((plain.shared @ contrast) ** 2).sum(axis=0)
    variance += ((contrast @ plain.separate) ** 2).sum(axis=1)
    known = (place_weights(unit_variance, aliased, contrast) > 0) & (variance > 0)
    estimate, se = np.where(known, [plain.estimate @ contrast, np.sqrt(variance)], np.nan)
    return estimate, se, np.maximum(plain.df[:, contrast != 0].min(axis=1), 1)


def _masks(record: JointFit, found: list[JointFinding], effect: Effect) -> Array:
    """(O + 1, P): where each outcome is in a cluster of an effect, and last all of them
    together."""
    masks = np.zeros((len(record.outcomes) + 1, record.grid.size), dtype=bool)
    for finding in (each for each in found if each.term == effect.term):
        for part in finding.parts:
            mine = part.outcome == ANY or (finding.effect and finding.effect.name == effect.name)
            if mine and part.places is not None:
                masks[part.outcome, part.places] = True
    return masks


def _bars(record: JointFit, ax: Any, mask: Array, height: float, colour: str) -> None:
    for ends in panels.position(record.fit, record.grid.breaks[0][runs_of(mask)]):
        ax.plot(
            ends,
            [height] * 2,
            color=colour,
            transform=ax.get_xaxis_transform(),
            clip_on=False,
            **panels.BAR,
        )


def _line(
    record: JointFit, ax: Any, effect: Effect, outcome: int, masks: Array, alpha: float
) -> None:
    (estimate, se, df), colour = _curve(record, effect, outcome), panels.style(1)["color"]
    x = panels.position(record.fit, record.extents[:, 0].mean(axis=0))
    margin = se * special.stdtrit(df, 1 - alpha / 2)
    ax.fill_between(x, estimate - margin, estimate + margin, color=colour, alpha=0.28, linewidth=0)
    ax.plot(x, estimate, color=colour)
    ax.axhline(0, zorder=1, **panels.GUIDE)
    ax.margins(x=0, y=0.14)
    _bars(record, ax, masks[outcome], 0.03, colour)
    _bars(record, ax, masks[ANY], 0.98, _TOGETHER)
    ax.spines[["top", "right"]].set_visible(False)


def _colours(values: Array) -> dict[str, Any]:
    reach = np.nanmax(abs(np.append(values, 1e-300)))
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}


def _image(record: JointFit, ax: Any, effect: Effect, outcomes: list[str], masks: Array) -> None:
    curves = np.array([_curve(record, effect, outcome)[:2] for outcome in range(len(outcomes))])
    x, y = panels.position(record.fit, record.grid.breaks[0]), np.arange(len(outcomes) + 1) - 0.5
    scores = curves[:, 0] / curves[:, 1]
    image = ax.pcolormesh(x, y, np.ma.masked_invalid(scores), rasterized=True, **_colours(scores))
    maps.outline_cells(ax, x, y, masks[:ANY].T, widths=(0, 0.8))
    _bars(record, ax, masks[ANY], 1.004, _TOGETHER)
    step = -(-len(outcomes) // _MOST_TICKS)
    ax.set_yticks(range(0, len(outcomes), step), outcomes[::step], fontsize="xx-small", **PLAIN)
    ax.invert_yaxis()
    ax.figure.colorbar(image, ax=ax, aspect=40).set_label("estimate over its standard error")


def plot(record: JointFit, ax: Any, terms: Any, alpha: float, labels: Any) -> Any:
    (names, outcomes), fit, grid = record.names(labels), record.fit, record.grid
    if len(grid.shape) > 2:
        raise OptionError("plot() is not supported with three coordinates. Use findings().")
    found, (chosen, remark) = find(record, alpha, names), panels.choose_terms(fit, terms)
    effects = [effect for effect in effects_of(fit, names) if effect.term in chosen]
    as_image = len(outcomes) > _MOST_OUTCOMES and len(grid.shape) == 1
    wanted = [
        (effect, k) for effect in effects for k in ([ANY] if as_image else range(len(outcomes)))
    ]
    if len(wanted) > _MOST_PANELS:
        wanted, remark = wanted[:_MOST_PANELS], f"The first {_MOST_PANELS} of {len(wanted)} panels"
    height = float(np.clip(0.09 * len(outcomes), 3, 6)) if as_image else 2.6
    across = None if as_image or len(outcomes) > 4 else len(outcomes)
    figure, axes = panels.make_axes(ax, len(wanted), height, remark, across)
    for (effect, outcome), panel in zip(wanted, axes, strict=True):
        masks, title = _masks(record, found, effect), names.conditional(effect.term, effect.name)
        scale = names.scale(False) if fit.recipe.family.ratio is not None else "effect"
        if len(grid.shape) > 1:
            estimate = _curve(record, effect, outcome)[0]
            image = maps.paint(fit, panel, grid.breaks, estimate, **_colours(estimate))
            maps.label_map(fit, names, panel, image, f"{outcomes[outcome]}: {title}", scale)
            maps.outline(fit, panel, grid, masks[ANY], "dotted")
            maps.outline(fit, panel, grid, masks[outcome])
            continue
        if as_image:
            _image(record, panel, effect, outcomes, masks)
        else:
            _line(record, panel, effect, outcome, masks, alpha)
            panel.set_ylabel(
                outcomes[outcome] if scale == "effect" else f"{outcomes[outcome]}, {scale}", **PLAIN
            )
        panels.title(panel, title)
        panels.label_axis(fit, names, panel.xaxis, 0)
    if ax is None:
        colour, cluster = panels.style(1)["color"], f"cluster (p ≤ {alpha:g})"
        key: list[tuple[Any, str]] = [
            (Patch(color=colour, alpha=0.28, linewidth=0), f"{100 * (1 - alpha):.4g}% interval"),
            (Line2D([], [], color=colour, linewidth=4), cluster),
        ]
        if as_image or len(grid.shape) > 1:
            key = [(Patch(facecolor="none", edgecolor="black"), cluster)]
        style = {"linewidth": 4} if len(grid.shape) == 1 else {"linestyle": ":"}
        panels.key(figure, [*key, (Line2D([], [], color=_TOGETHER, **style), "outcomes together")])  # type: ignore[arg-type]
    return figure
