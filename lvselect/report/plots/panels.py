"""What all plots share: styles, the grid of panels, axes and legends."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker

from ...datatypes import Array
from ...errors import OptionError
from ...fit import Fit
from ...grid import Grid
from .. import estimands
from ..names import Names

# Grey for a reference level, then Okabe and Ito's colours and some of Paul Tol's. Each has a dash
# of its own, so that grey print tells them apart.
_COLOURS = ("#555555", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MORE_COLOURS = ("#332288", "#882255", "#999933", "#44AA99", "#AA4499")
_DASHES = ((0, (6, 1, 1, 1, 1, 1)), "-", "--", "-.", ":")
MISSING: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.7", "hatch": "///", "linewidth": 0}
#: Users' text is never read as mathematics.
PLAIN: dict[str, Any] = {"parse_math": False}
BAR: dict[str, Any] = {"linewidth": 4, "solid_capstyle": "butt"}
GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8}


_MOST_TICKS = 10


def style(number: int) -> dict[str, Any]:
    colours = _COLOURS + _MORE_COLOURS
    dash = _DASHES[number % len(_DASHES)]
    return {"color": colours[number % len(colours)], "linestyle": dash, "linewidth": 1.6}


def level_style(fit: Fit, names: Names, term: int, level: int) -> dict[str, Any]:
    """The style that a factor's level has in every plot."""
    levels, reference = fit.schema.terms[term].levels, names.reference(term)
    if reference is None:
        return style(level + 1)
    first = levels.index(reference)
    return style(0 if level == first else level + (level < first))


def choose_terms(fit: Fit, terms: Any) -> tuple[list[int], str]:
    """The terms to draw, and a remark if that is not all of them by the user's wish."""
    if len(fit.schema.coordinates) > 2:
        raise OptionError("Plots are not supported with three coordinates. Use effects(at=...).")
    count = len(fit.schema.terms)
    if terms is not None or count <= 24:
        return estimands.choose_terms(fit, terms), ""
    best = np.argsort(-np.nan_to_num(fit.answers.terms.prob), kind="stable")[:12]
    return sorted(map(int, best)), f"The likeliest 12 of {count} terms"


def make_axes(
    ax: Any, count: int, height: float, remark: str = "", across: int | None = None
) -> tuple[Any, list[Any]]:
    """The figure and its `count` axes: the user's, or new ones."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count:
            raise OptionError(
                f"This plot has {count} panels, but ax= gives {len(axes)}. Pass one Axes for "
                "each, or choose with terms=."
            )
        figure: Any = axes[0].figure
        return getattr(figure, "figure", figure), axes[:count]
    import matplotlib.pyplot as plt

    across = across or (1 if count == 1 else 2 if count in (2, 4) else 3 if count < 10 else 4)
    down = math.ceil(count / across)
    width, height = (5.6, 1.25 * height) if count == 1 else (3.7 * across, height)
    figure = plt.figure(figsize=(width, height * down + 0.4), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.08)
    if remark:
        figure.suptitle(remark, fontsize="medium")
    return figure, [figure.add_subplot(down, across, number + 1) for number in range(count)]


def position(fit: Fit, values: Any, number: int = 0) -> Array:
    """Where values of a coordinate go on a matplotlib axis, whose date epoch may not be 1970."""
    dated = fit.schema.coordinates[number].kind == "date"
    return np.asarray(values) + (dates.date2num(np.datetime64("1970-01-01")) if dated else 0.0)


def positions(fit: Fit, points: Any) -> list[Array]:
    """`position` for each coordinate."""
    return [position(fit, values, number) for number, values in enumerate(points)]


def _are_apart(visits: Array) -> bool:
    return bool(np.diff(visits).min() >= np.ptp(visits) / _MOST_TICKS)


def label_axis(fit: Fit, names: Names, axis: Any, number: int) -> None:
    """Make a matplotlib axis speak in the coordinate's own terms."""
    coordinate = fit.schema.coordinates[number]
    if coordinate.kind == "date":
        zone = coordinate.to_values([0]).tz
        locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=6)
        axis.axis_date(zone)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    elif coordinate.kind == "duration":
        span = fit.layout.baseline.high[number] - fit.layout.baseline.low[number]
        units = {"d": 1, "h": 24, "min": 1440, "s": 86_400, "ms": 86_400e3}
        unit, per_day = next(
            (item for item in units.items() if span * item[1] >= 3), ("ms", 86_400e3)
        )
        ends = np.array(fit.layout.tiles.breaks[number][[0, -1]]) * per_day
        axis.set_major_locator(
            ticker.FixedLocator(
                [tick / per_day for tick in ticker.MaxNLocator(5).tick_values(*ends)]
            )
        )
        axis.set_major_formatter(lambda value, _: f"{value * per_day:g} {unit}")
    elif coordinate.labels:
        shown = np.arange(fit.layout.baseline.low[number], fit.layout.baseline.high[number] + 1)
        shown = shown[:: -(-len(shown) // _MOST_TICKS)]
        axis.set_ticks(shown, [coordinate.show(each, 1) for each in shown], **PLAIN)
    elif fit.visits is not None and not coordinate.period and _are_apart(fit.visits):
        axis.set_ticks(fit.visits, [fit.show(0, visit) for visit in fit.visits])
    else:
        steps = [1, 2, 5, 10] if fit.visits is not None else [1, 2, 2.5, 5, 10]
        axis.set_major_locator(ticker.MaxNLocator(6, steps=steps))
    axis.set_label_text(names.coordinate(number), **PLAIN)


def ratio_axis(ax: Any) -> None:
    """Make the vertical axis logarithmic, with plain numbers."""
    ax.set_yscale("log")
    narrow = np.divide(*ax.get_ylim()[::-1]) < 8
    ticks = ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if narrow else ticker.LogLocator(subs=(1, 3))
    ax.yaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_locator=ticker.NullLocator())


def title(ax: Any, text: str, entries: Sequence[tuple[Any, str]] = ()) -> None:
    """A panel's title, and between it and the panel a legend of `entries`, clear of the lines."""
    across = max(1, min(len(entries), 44 // (6 + max((len(e[1]) for e in entries), default=0))))
    if entries:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
        legend(ax, entries, ncols=across, frameon=False, columnspacing=1, **place)
    text = "\n".join(textwrap.wrap(text, 48, break_long_words=False)) or text
    pad = 6 + 13 * math.ceil(len(entries) / across)
    ax.set_title(text, fontsize="medium" if len(text) < 36 else "small", pad=pad, **PLAIN)


def legend(owner: Any, entries: Sequence[tuple[Any, str]], **options: Any) -> None:
    """A legend whose labels stay literal, even with a leading underscore or a dollar sign."""
    handles = [handle for handle, _ in entries]
    box = owner.legend(handles, ["x"] * len(entries), fontsize="small", **options)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **PLAIN)


def key(figure: Any, entries: Sequence[tuple[Any, str]]) -> None:
    """The legend that the panels of a new figure share."""
    across = min(len(entries), int(figure.get_figwidth() / 1.45))
    legend(
        figure,
        entries,
        loc="outside lower center",
        ncols=across,
        frameon=False,
        handlelength=1.4,
        columnspacing=1.4,
    )


def trace(fit: Fit, points: int, grid: Grid | None = None) -> tuple[Array, Array]:
    """Positions on the axis, `points` in each tile or piece of a `grid` with both its ends; and the
    coordinate's values there, moved just inside the tile, so that steps are drawn as steps."""
    low, high = (corner[0][:, None] for corner in (grid or fit.layout.tiles).corners)
    x = low + (high - low) * np.linspace(0, 1, points)
    margin = np.minimum(3 * fit.layout.tiles.tolerance[0], (high - low) / 2)
    return position(fit, x.ravel()), np.clip(x, low + margin, high).reshape(1, -1)
