"""Plots of the effects and their probabilities along one coordinate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_hex, to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from ...datatypes import Array
from ...errors import check_probability
from ...estimates.bands import Bands
from ...estimates.by_band.record import BandEffects
from ...fit import Fit
from ...grid import Grid, refine, runs_of
from ...posterior.answers import Effects
from ..claims.clusters import ANY
from ..claims.findings import Answer, Finding
from ..claims.pieces import at_reference
from ..claims.stretches import Discoveries, values_held
from ..names import Names
from ..ratios import check_exponentiate, exponential
from . import maps, panels
from .means import draw_points, mark_event, sizes_in_bands
from .panels import BAR, MISSING, PLAIN

_THRESHOLD: dict[str, Any] = {"color": "0.3", "linestyle": ":", "linewidth": 1}
_WHISKER: dict[str, Any] = {"color": "black", "linewidth": 0.9, "marker": "|", "markersize": 3}
_WHISKER_SHIFT = 0.02
_POINTS: dict[str, Any] = {"marker": "o", "markersize": 2.5, "markeredgewidth": 0, "linestyle": ""}
_REFERENCE: dict[str, Any] = {
    "marker": "D",
    "color": "black",
    "markerfacecolor": "white",
    "linestyle": "",
    "markersize": 5,
    "zorder": 3,
}
_AVERAGE: dict[str, Any] = {"linestyle": (0, (4, 3)), "linewidth": 1.1}
_WINDOW: dict[str, Any] = {"color": "0.92", "linewidth": 0}
#: A term with more columns gives each a panel, and draws at most _MOST_PANELS.
_MOST_LINES = 3
_MOST_PANELS = 28
_FEWEST_JOINED = 8


def _bar(ax: Any, ends: Array) -> dict[str, Any]:
    """A bar too short to be seen gets square ends."""
    brief = np.ptp(ends) < 0.01 * np.ptp(ax.get_xlim())
    return BAR | {"marker": "s", "markersize": 4, "markeredgewidth": 0} if brief else BAR


def _pale(colour: str) -> str:
    red, green, blue = (0.55 + 0.45 * part for part in to_rgb(colour))
    return to_hex((red, green, blue))


def _trace(fit: Fit, pieces: Grid) -> tuple[Array, Array]:
    """The curves are drawn piece by piece, so that they stop where the data stop varying."""
    return panels.trace(fit, 3 if fit.layout.degree and fit.free is None else 2, pieces)


def _centres_to_join(fit: Fit) -> Array | None:
    """The centres of the finest regions, if the unshrunk effects are an average over resolutions.
    Its many small steps lie at the knots, and say nothing of the effect."""
    finest = max(fit.layout.grids, key=lambda grid: grid.size)
    averaged = fit.unshrunk is not None and len(fit.layout.grids) > 1 and not fit.layout.degree
    is_fine = finest.size >= _FEWEST_JOINED and fit.schema.reference is None
    return finest.centres[0] if averaged and is_fine else None


class _Panel(NamedTuple):
    """Some effects of one term."""

    term: int
    answer: Answer
    curves: Effects  # of all the estimands, along the trace
    estimable: Array  # (tiles, estimands)
    numbers: Array  # those that this panel shows

    @property
    def discoveries(self) -> Discoveries:
        return self.answer.discoveries


def _found_on_average(panel: _Panel) -> list[Finding]:
    rows = (row for row in panel.answer.rows if row.effect in panel.numbers)
    return [row for row in rows if row.pieces is None and np.isfinite(row.size[0])]


@dataclass(frozen=True)
class _Painter:
    fit: Fit
    bands: Bands | None
    names: Names
    alpha: float
    exponentiate: bool
    at_visits: BandEffects | None = None  # the regression, unless the shrunk effects are wanted

    def _shown(self, values: Any) -> Array:
        return exponential(self.fit, values) if self.exponentiate else values

    def _spans(self, grid: Grid, mask: Array) -> list[Array]:
        """The ends of each run of the mask. One across a circle's origin is drawn as two."""
        ends = grid.breaks[0][runs_of(mask)]
        if self.fit.visits is not None:  # from the first visit in it to the last
            held = (values_held(self.fit, grid, np.arange(*run)) for run in runs_of(mask))
            ends = np.array(
                [self.fit.schema.coordinates[0].fold(each[[0, -1]]) for each in held if len(each)]
            )
        return list(panels.position(self.fit, ends))

    def frame(self, ax: Any, grid: Grid | None = None, missing: Any = None) -> None:
        """The coordinate's axis, with the pieces in the mask `missing` hatched."""
        whole = panels.position(self.fit, self.fit.layout.tiles.breaks[0][[0, -1]])
        if self.fit.visits is not None:  # a visit without an estimate simply has no point
            whole, grid = whole + 0.05 * np.ptp(whole) * np.array([-1, 1]), None
        for ends in [] if grid is None else self._spans(grid, missing):
            ax.axvspan(*ends, zorder=0, **MISSING)
        ax.set_xlim(*whole)
        ax.spines[["top", "right"]].set_visible(False)
        panels.label_axis(self.fit, self.names, ax.xaxis, 0)

    def _style(self, panel: _Panel, number: int) -> dict[str, Any]:
        estimands, term = panel.discoveries.estimands, self.fit.schema.terms[panel.term]
        if estimands.pairs:
            return panels.level_style(self.fit, self.names, panel.term, estimands.pairs[number][0])
        for level, name in enumerate(term.levels):
            if estimands.names[number] == f"{term.name}[T.{name}]":
                return panels.level_style(self.fit, self.names, panel.term, level)
        return panels.style(1 + int(np.count_nonzero(estimands.term_of[:number] == panel.term)))

    def _plain_estimates(self, ax: Any, panel: _Panel, number: int, colour: str) -> Array:
        """Draw one effect's plain estimates faintly, and return them."""
        if self.bands is None:
            return np.empty(0)
        weights = panel.discoveries.estimands.weights[[number]]
        estimate = self.bands.estimate[:, weights.indices] @ weights.data
        x = panels.position(self.fit, self.bands.grid.centres[0])
        if len(panel.numbers) == 1 and len(weights.data) == 1:
            margin = self.bands.margins(self.alpha)[0][:, weights.indices[0]] * abs(weights.data[0])
            ends = self._shown(estimate - margin), self._shown(estimate + margin)
            ax.vlines(x, *ends, color="0.5", alpha=0.12, linewidth=0.6, zorder=0.8)
        colour = "0.4" if len(panel.numbers) == 1 else colour
        ax.plot(x, self._shown(estimate), color=colour, alpha=0.4, zorder=0.9, **_POINTS)
        return estimate[np.isfinite(estimate)]

    def _bars(self, ax: Any, panel: _Panel, number: int, height: float, colour: str) -> None:
        """A slim bar under each stretch, and a pale one where a cluster goes beyond them."""
        grid, place = panel.discoveries.pieces.grid, {"transform": ax.get_xaxis_transform()}
        for ends in self._spans(panel.answer.grid, panel.answer.in_clusters(panel.term, [number])):
            ax.plot(ends, [height] * 2, color=_pale(colour), **_bar(ax, ends), **place)
        for stretch in panel.discoveries.stretches:
            if stretch.effect == number:
                for ends in self._spans(grid, np.isin(np.arange(grid.size), stretch.pieces)):
                    ax.plot(ends, [height] * 2, color=colour, **_bar(ax, ends), **place)
                if stretch.ends is None:
                    continue
                # The start's interval goes above the bar and the end's below, since they may
                # overlap.
                for limits, shift in zip(
                    stretch.ends, (_WHISKER_SHIFT, -_WHISKER_SHIFT), strict=True
                ):
                    for ends in self._whiskers(*limits):
                        x = panels.position(self.fit, ends)
                        ax.plot(x, [height + shift] * 2, **_WHISKER, **place)

    def _averages(self, ax: Any, panel: _Panel) -> None:
        """A dashed line at the average of each effect that is found as one and has no place."""
        for row in _found_on_average(panel):
            colour = self._style(panel, row.effect)["color"]
            ax.axhline(float(self._shown(row.size[0])), color=colour, **_AVERAGE)

    def _whiskers(self, low: float, high: float) -> list[Array]:
        """The interval of an end; on a circle also a turn earlier and later, for the axes to
        clip."""
        if low == high:
            return []
        period = self.fit.schema.coordinates[0].period
        ends = np.array([low, high + period if high < low else high])
        return [ends + turn for turn in {-period, 0.0, period}]

    def _reference(self, ax: Any) -> None:
        if (reference := self.fit.schema.reference) is None:
            return
        mark_event(self.fit, ax)
        if reference.place is not None:
            ax.plot(panels.position(self.fit, reference.place), self._shown(0.0), **_REFERENCE)
            return
        grid = refine(
            [
                self.fit.layout.tiles,
                Grid((np.sort(reference.edges),), self.fit.layout.tiles.tolerance),
            ]
        )
        low, high = reference.edges
        inside = (grid.centres[0] > low) ^ (grid.centres[0] > high) ^ (low > high)
        for ends in self._spans(grid, inside):
            ax.axvspan(*ends, zorder=0, **_WINDOW)

    def _points(self, ax: Any, panel: _Panel, row: int, style: dict[str, Any]) -> tuple[Any, Array]:
        """Draw one effect at the visits. Returns its line, and the values that must be in view."""
        fit, estimands, number = self.fit, panel.discoveries.estimands, panel.numbers[row]
        assert fit.visits is not None
        if self.at_visits is not None:
            sizes = sizes_in_bands(fit, self.at_visits, estimands, number, self.alpha)
        else:
            shrunk = estimands.marginals_in(fit).effects(fit.visits[None], self.alpha)
            sizes = np.where(
                fit.schema.at_reference(fit.visits[None]), 0, np.array(shrunk)[[0, 2, 3], :, number]
            )
        x = panels.position(fit, fit.visits)
        return draw_points(
            ax, x, self._shown(sizes), style, (row, len(panel.numbers))
        ), sizes.ravel()

    def _curve(
        self, ax: Any, panel: _Panel, number: int, known: Array, style: dict[str, Any]
    ) -> tuple[Any, Array]:
        """Draw one effect along the range, in the pieces in which it is `known`."""
        grid = panel.discoveries.pieces.grid
        x, points = _trace(self.fit, grid)
        drawn = known[grid.locate(points)]
        estimate, _, lower, upper = np.where(drawn, np.array(panel.curves)[..., number], np.nan)
        drawstyle = "default" if self.fit.layout.degree else "steps-post"
        if (centres := _centres_to_join(self.fit)) is not None:
            at = np.searchsorted(points[0], centres)
            if (usable := np.isfinite(estimate[at])).any():
                places = np.sort(np.append(points[0], centres))
                gaps = np.where(known[grid.locate(places[None])], 0, np.nan)
                x, drawstyle = panels.position(self.fit, places), "default"
                estimate, lower, upper = (
                    np.interp(places, centres[usable], each[at[usable]]) + gaps
                    for each in (estimate, lower, upper)
                )
        shade = 0.22 if len(panel.numbers) == 1 else 0.5 / (len(panel.numbers) + 1)
        ax.fill_between(
            x, *self._shown([lower, upper]), color=style["color"], alpha=shade, linewidth=0
        )
        (line,) = ax.plot(x, self._shown(estimate), drawstyle=drawstyle, **style)
        # A few wild plain estimates must not flatten the curve.
        plain = self._plain_estimates(ax, panel, number, style["color"])
        return line, np.concatenate(
            [lower, upper, np.quantile(plain, [0.04, 0.96]) if len(plain) else plain]
        )

    def effects(self, ax: Any, panel: _Panel) -> None:
        fit, (estimands, pieces, _, _) = self.fit, panel.discoveries
        known = panel.estimable[pieces.tile] & pieces.varies
        known |= at_reference(fit, pieces.grid)[:, None]
        self.frame(ax, pieces.grid, ~known[:, panel.numbers].any(axis=1))
        self._reference(ax)
        captions, entries, reach = estimands.captions(fit, self.names), [], [np.zeros(1)]
        for row, number in enumerate(panel.numbers):
            style = self._style(panel, number)
            style["linestyle"] = style["linestyle"] if len(panel.numbers) > 1 else "-"
            if fit.visits is not None:
                line, values = self._points(ax, panel, row, style)
            else:
                line, values = self._curve(ax, panel, number, known[:, number], style)
            entries.append((line, captions[number]))
            reach.append(values)
            self._bars(ax, panel, number, 0.04 + (0.07 if fit.free else 0.04) * row, style["color"])
        self._averages(ax, panel)
        together = self._spans(panel.answer.grid, panel.answer.in_clusters(panel.term, [ANY]))
        for ends in together:  # the clusters of all the columns, above the curves
            place = {"transform": ax.get_xaxis_transform(), "color": _pale("black")}
            ax.plot(ends, [0.98] * 2, **_bar(ax, ends), **place)
        ax.axhline(float(self._shown(0.0)), zorder=1, **panels.GUIDE)
        if self.exponentiate:
            ax.set_yscale("log")
        low, high = np.nanmin(np.concatenate(reach)), np.nanmax(np.concatenate(reach))
        if high > low:
            room = (high - low) * np.array(
                [-0.1 - (0.09 if fit.free else 0.05) * len(panel.numbers), 0.08]
            )
            ax.set_ylim(*self._shown(room + [low, high]))
        if self.exponentiate:
            panels.ratio_axis(ax)
        ax.set_ylabel(self.names.scale(self.exponentiate), **PLAIN)
        if len(entries) == 1:
            panels.title(ax, self.names.conditional(panel.term, entries[0][1]))
        else:
            panels.title(ax, self.names.conditional(panel.term), entries[:12])

    def probability(self, ax: Any, term: int, **style: Any) -> Any:
        x, _ = panels.trace(self.fit, 2)
        ax.set_ylim(-0.05, 1.08)
        if (visits := self.fit.visits) is not None:
            prob = self.fit.answers.tests.prob[self.fit.layout.tiles.locate(visits[None]), term]
            prob = np.where(self.fit.schema.at_reference(visits[None]), np.nan, prob)
            return ax.plot(
                panels.position(self.fit, visits), prob, marker="o", markersize=3, **style
            )[0]
        prob = np.repeat(self.fit.answers.tests.prob[:, term], 2)
        return ax.plot(x, prob, drawstyle="steps-post", **style)[0]

    def probability_panel(self, ax: Any, term: int, threshold: float) -> None:
        self.frame(ax, self.fit.layout.tiles, np.isnan(self.fit.answers.tests.prob[:, term]))
        self.probability(ax, term, color="black", linewidth=1.3)
        ax.axhline(threshold, **_THRESHOLD)


def _strip_under(ax: Any) -> Any:
    """Axes half an inch high that hang beneath `ax`, so that each term needs only one Axes."""
    inches = ax.figure.dpi_scale_trans + ScaledTranslation(0, 0, ax.transAxes)
    place = blended_transform_factory(ax.transAxes, inches)
    return ax.inset_axes([0, -0.62, 1, 0.5], transform=place, sharex=ax)


def plot_probabilities(fit: Fit, ax: Any, terms: Any, threshold: float, labels: Any) -> Any:
    threshold, names = check_probability("threshold", threshold), Names(fit, labels)
    chosen, remark = panels.choose_terms(fit, terms)
    if len(fit.schema.coordinates) == 2:
        return maps.plot(fit, names, ax, chosen, remark, threshold, [], probabilities=True)
    painter = _Painter(fit, None, names, 0.05, False)
    if ax is not None and np.size(ax) == 1 < len(chosen):  # all terms share the one Axes
        figure, (ax,) = panels.make_axes(ax, 1, 0)
        painter.frame(ax)
        entries = [
            (painter.probability(ax, term, **panels.style(1 + number)), names.conditional(term))
            for number, term in enumerate(chosen)
        ]
        entries.append((ax.axhline(threshold, **_THRESHOLD), f"threshold {threshold:g}"))
        panels.title(ax, "", entries)
        ax.set_ylabel("probability of an effect")
        return figure
    figure, axes = panels.make_axes(ax, len(chosen), 2.1, remark)
    for term, panel in zip(chosen, axes, strict=True):
        painter.probability_panel(panel, term, threshold)
        panels.title(panel, names.conditional(term))
        panel.set_ylabel("probability of an effect")
    if ax is None:
        key: list[tuple[Any, str]] = [(Line2D([], [], **_THRESHOLD), f"threshold {threshold:g}")]
        panels.key(figure, key + _hatching_key(axes))
    return figure


def _hatching_key(axes: list[Any]) -> list[tuple[Any, str]]:
    hatched = any(patch.get_hatch() for ax in axes for patch in ax.patches)
    return [(Patch(**MISSING), "not estimable")] if hatched else []


def _split(whole: list[_Panel], ax: Any) -> tuple[list[_Panel], str]:
    """A panel for each effect of a wide term and for each pair, if the user's axes allow it."""
    split, remark = [], ""
    for panel in whole:
        count = len(panel.numbers)
        if count <= _MOST_LINES and not panel.discoveries.estimands.pairs:
            split.append(panel)
            continue
        split += [
            panel._replace(numbers=panel.numbers[[i]]) for i in range(min(count, _MOST_PANELS))
        ]
        remark = f"The first {_MOST_PANELS} of {count} effects" if count > _MOST_PANELS else remark
    return (whole, "") if ax is not None and np.size(ax) < len(split) else (split, remark)


def plot_effects(
    fit: Fit,
    bands: Bands | None,
    answers: list[Answer],
    ax: Any,
    *,
    at_visits: BandEffects | None,
    strips: bool,
    terms: Any,
    exponentiate: bool,
    labels: Any,
) -> Any:
    """Each term's effects; with `strips`, its probability too."""
    threshold, alpha = answers[0].discoveries.threshold, answers[0].alpha
    check_exponentiate(fit, exponentiate)
    names, (chosen, remark) = Names(fit, labels), panels.choose_terms(fit, terms)
    if len(fit.schema.coordinates) == 2:
        return maps.plot(fit, names, ax, chosen, remark, threshold, answers, strips, exponentiate)
    painter, whole = _Painter(fit, bands, names, alpha, exponentiate, at_visits), []
    for answer in answers:
        estimands = answer.discoveries.estimands
        marginals = estimands.marginals_in(fit)
        curves = marginals.effects(_trace(fit, answer.discoveries.pieces.grid)[1], alpha)
        whole += [
            _Panel(
                term, answer, curves, marginals.estimable, np.flatnonzero(estimands.term_of == term)
            )
            for term in chosen
            if term in estimands.term_of
        ]
    shown, cut_short = _split(whole, ax)
    figure, axes = panels.make_axes(ax, len(shown), 3.3 if strips else 2.6, remark or cut_short)
    for panel, effect_ax in zip(shown, axes, strict=True):
        painter.effects(effect_ax, panel)
        if strips:
            painter.probability_panel(strip := _strip_under(effect_ax), panel.term, threshold)
            strip.set(ylabel="prob.", yticks=[0, 1])
            effect_ax.set_xlabel("")
            effect_ax.tick_params(labelbottom=False)
            effect_ax.xaxis.get_offset_text().set_visible(False)
    if ax is None:
        # The levels of one factor are read against each other, so they share a scale.
        for term in {panel.term for panel in shown}:
            alike = [
                panel_ax for panel, panel_ax in zip(shown, axes, strict=True) if panel.term == term
            ]
            limits = np.array([sibling.get_ylim() for sibling in alike])
            for sibling in alike:
                sibling.set_ylim(limits.min(), limits.max())
        colour, as_points = panels.style(1)["color"], fit.visits is not None
        interval = Patch(color=colour, alpha=0.22, linewidth=0)
        whisker = Line2D([], [], color=colour, marker="|", markersize=9, linestyle="")
        key: list[tuple[Any, str]] = [
            (whisker if as_points else interval, f"{100 * (1 - alpha):.4g}% interval")
        ]
        if any(s.effect in panel.numbers for panel in shown for s in panel.discoveries.stretches):
            key.append(
                (Line2D([], [], color=colour, **BAR), f"effect found (prob. ≥ {threshold:g})")
            )
        if any(panel.answer.in_clusters(panel.term, panel.numbers).any() for panel in shown):
            key.append((Line2D([], [], color=_pale(colour), **BAR), f"cluster (p ≤ {alpha:g})"))
        if any(panel.answer.in_clusters(panel.term, [ANY]).any() for panel in shown):
            key.append((Line2D([], [], color=_pale("black"), **BAR), "cluster of all columns"))
        if any(map(_found_on_average, shown)):
            key.append((Line2D([], [], color=colour, **_AVERAGE), "significant average"))
        if fit.free is not None:
            key.append((Line2D([], [], **_WHISKER), "interval of an end"))
        if bands is not None and not as_points:
            key.append((Line2D([], [], color="0.55", **_POINTS), "plain estimates"))
        if (reference := fit.schema.reference) is not None:
            mark = Patch(**_WINDOW) if reference.place is None else Line2D([], [], **_REFERENCE)
            key.append((mark, "reference"))
        panels.key(figure, key + _hatching_key(axes))
        if fit.free is None and fit.unshrunk is None:
            meaning = "Estimates are averages over regions, shrunk toward zero."
            figure.legends[0].set_title(meaning, prop={"size": "small"})
    return figure
