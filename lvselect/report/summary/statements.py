"""What a summary says in words: where there is an effect, and what the rest of the range shows."""

from __future__ import annotations

import functools
import math
from collections import defaultdict

import numpy as np

from ...datatypes import Array
from ...design.grid import Grid
from ...plain.bands import Bands
from ...posterior.answers import LEAST_INFORMATION
from ..absence import LEVEL, Judge, overlaps
from ..evidence import NO_EFFECT, NOT_ESTIMABLE, TOO_LITTLE, checked_wording
from ..fit_record import RATIOS, Fit
from ..names import Names
from ..stretches import Discoveries, Stretch, bounds, connected, describe
from .numbers import number, percent, probability, ratio

#: Columns whose sizes one sentence gives, and ranges that it lists.
_MOST_LISTED = 4
_UNSIGNED = "an effect, but no column of sure sign"


def _bounded(fit: Fit, words: str, bound: float) -> str:
    """A claim of no effect, with the bound that the plain estimates put on it."""
    if math.isnan(bound):
        return words
    if name := RATIOS.get(fit.recipe.family):
        return f"{words} (the mean {name} is within {ratio(-bound).text} to {ratio(bound).text})"
    return f"{words} (the mean effect is within {number(-bound).text} to {number(bound).text})"


def verdicts(fit: Fit, judge: Judge) -> list[str]:
    """For each term, the evidence on an effect anywhere."""
    anywhere, cells = fit.answers.terms, fit.layout.cells
    out = []
    for term, (log10_bf, information) in enumerate(
        zip(anywhere.log10_bf, anywhere.information, strict=True)
    ):
        check = functools.partial(judge, term, cells, np.arange(cells.size))
        out.append(_bounded(fit, *checked_wording(log10_bf, information, check)))
    return out


def _where(fit: Fit, grid: Grid, mask: Array) -> str:
    if len(grid.shape) > 1:
        return f"{grid.volumes[mask].sum() / grid.volumes.sum():.1%} of the range"
    return ", ".join(describe(fit, grid, part) for part in connected(grid, mask))


def _at(fit: Fit, grid: Grid, mask: Array) -> str:
    return (
        f"at {fit.by} {_where(fit, grid, mask)}"
        if len(grid.shape) == 1
        else f"in {_where(fit, grid, mask)}"
    )


def _from_to(fit: Fit, names: Names, discoveries: Discoveries, alike: list[Stretch]) -> str:
    """Such as "from age 14.1 (13.5 to 14.6) to 18 (the end of the data)"."""
    limits = np.array([stretch.ends for stretch in alike])
    places, shown = np.ravel(bounds(discoveries.pieces.grid, alike[0].pieces)), []
    for place, low, high, edge in zip(
        places,
        limits[..., 0].min(axis=0),
        limits[..., 1].max(axis=0),
        ("start", "end"),
        strict=True,
    ):
        inside = fit.layout.baseline.low[0] < place < fit.layout.baseline.high[0]
        limit = f"the {edge} of the {'estimable range' if inside else 'data'}"
        interval = f"{fit.show(0, low)} to {fit.show(0, high)}"
        shown.append(f"{fit.show(0, place)} ({interval if low < high else limit})")
    return f"from {names.by} {shown[0]} to {shown[1]}"


def _claim(
    fit: Fit, names: Names, discoveries: Discoveries, alike: list[Stretch], alpha: float
) -> str:
    """The sentence on some stretches of one term that have the same extent."""
    term, on_link, sizes = alike[0].term, fit.recipe.family in RATIOS, []
    kind = "mean" if fit.schema.tests_the_mean else "mean effect"
    kind = names.scale(True) if on_link else kind
    for stretch in alike[:_MOST_LISTED]:
        size, low, high = (shown.text for shown in map(ratio if on_link else number, stretch.size))
        caption = names.column(stretch.effect)
        label = kind if caption == names.term(term) else f"{kind} of {caption}"
        sizes.append(f"{label} {size} ({percent(1 - alpha)} interval {low} to {high})")
    if len(alike) > _MOST_LISTED:
        sizes.append(f"{len(alike) - _MOST_LISTED} more columns below")
    least = min(stretch.prob for stretch in alike)
    sure = "above 0.999" if least > 0.999 else f"at least {probability(least).text}"
    where = describe(fit, discoveries.pieces.grid, alike[0].pieces)
    where = f"at {names.by} {where}" if len(fit.schema.coordinates) == 1 else f"in {where}"
    where = where if alike[0].ends is None else _from_to(fit, names, discoveries, alike)
    claim = f"{names.conditional(term)} has an effect"
    if fit.schema.tests_the_mean:
        claim = f"The mean differs from {'the offset' if fit.schema.offset else 'zero'}"
        if on_link and not fit.schema.offset:
            claim += " on the link scale"
    return f"{claim} {where}, with probability {sure}: {'; '.join(sizes)}."


def _conditions(fit: Fit, discoveries: Discoveries, term: int) -> dict[str, Array]:
    """Masks of the pieces, in order of precedence. The empty name is for the stretches."""
    pieces, in_term = discoveries.pieces, discoveries.estimands.term_of == term
    prob, _, log10_bf, information, _ = (values[pieces.cell, term] for values in fit.answers.tests)
    return {
        "": discoveries.in_stretch()[:, in_term].any(axis=1),
        NOT_ESTIMABLE: np.isnan(prob) | ~pieces.varies[:, in_term].any(axis=1),
        _UNSIGNED if in_term.sum() > 1 else "an effect, but of no sure sign": prob
        >= discoveries.threshold,
        "some evidence for an effect": log10_bf >= math.log10(3),
        TOO_LITTLE: information < LEAST_INFORMATION,
        NO_EFFECT: log10_bf <= -math.log10(3),
        "undecided": np.ones(len(prob), dtype=bool),
    }


def _first_that_holds(conditions: dict[str, Array]) -> Array:
    return np.array(list(conditions), dtype=object)[np.argmax(list(conditions.values()), axis=0)]


def readings(fit: Fit, discoveries: Discoveries, judge: Judge, term: int) -> list[tuple[str, str]]:
    """What the range outside a term's stretches shows, and where. Evidence for no effect is kept
    apart from a lack of evidence."""
    grid, words = discoveries.pieces.grid, _first_that_holds(_conditions(fit, discoveries, term))
    absent = words == NO_EFFECT
    for part in connected(grid, absent) if len(grid.shape) == 1 else [np.flatnonzero(absent)]:
        if len(part):
            objection, bound = judge(term, grid, part)
            claim = f"inconclusive, because {objection}" if objection else NO_EFFECT
            words[part] = _bounded(fit, claim, bound)
    return [
        (reading, _where(fit, grid, words == reading))
        for reading in dict.fromkeys(words)
        if reading
    ]


def _band_only(fit: Fit, names: Names, bands: Bands, discoveries: Discoveries) -> list[str]:
    """Where the simultaneous band excludes zero, and less than half of the cell was found."""
    excluded, discovered, lines = bands.excludes_zero(LEVEL) != 0, discoveries.in_stretch(), []
    for column in map(int, np.flatnonzero(excluded.any(axis=0))):
        covered = overlaps(
            bands.grid, discoveries.pieces.grid, np.flatnonzero(discovered[:, column])
        )
        if (missed := excluded[:, column] & (covered < 0.5)).any():
            heading = names.heading(fit.answers.term_of[column], names.column(column))
            lines.append(
                f"{heading}: the 95% simultaneous band of the plain "
                f"estimates excludes zero {_at(fit, bands.grid, missed)}, where no stretch was "
                "found. See bands()."
            )
    return lines


def findings(
    fit: Fit,
    names: Names,
    bands: Bands | None,
    discoveries: Discoveries,
    anywhere: list[str],
    alpha: float,
) -> list[str]:
    """For each term: where it has an effect, how large, and how sure."""
    lines, others = [], defaultdict(list)
    for j in range(len(fit.schema.terms)):
        extents = defaultdict(list)
        for stretch in discoveries.stretches:
            if stretch.term == j:
                extents[stretch.pieces.tobytes()].append(stretch)
        lines += [_claim(fit, names, discoveries, alike, alpha) for alike in extents.values()]
        if extents:
            continue
        words_by_piece = _first_that_holds(_conditions(fit, discoveries, j))
        if (unsigned := words_by_piece == _UNSIGNED).any():
            where = _at(fit, discoveries.pieces.grid, unsigned)
            claim = f"{names.conditional(j)} has an effect {where}"
            lines.append(f"{claim}, but none of its columns has a sure sign.")
        else:
            others[anywhere[j]].append(names.conditional(j))
    for words, terms in others.items():
        shown = ", ".join(terms[:12]) + (f" and {len(terms) - 12} more" if len(terms) > 12 else "")
        verdict = f"no stretch reaches {discoveries.threshold:g}. Over the whole range: {words}"
        lines.append(f"{shown}: {words if words == NOT_ESTIMABLE else verdict}.")
    return lines + ([] if bands is None else _band_only(fit, names, bands, discoveries))
