"""The significant clusters of a joint test, each with its size in each of its outcomes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...datatypes import Array
from ...estimates.bands import UNKNOWN, Mean
from ...permutation.record import holm, place_weights
from ..claims.clusters import ANY, ANY_NAME, NO_SIZE, place_columns
from ..claims.sizes import after_search
from ..claims.stretches import cell_corners
from ..names import Names
from .record import Effect, JointFit, effects_of


class Part(NamedTuple):
    """One outcome's part of a finding."""

    outcome: int  # or ANY
    places: Array | None  # None for an effect that cannot be placed
    size: tuple[float, float, float]
    score: float  # its mean over that mean's standard error


class JointFinding(NamedTuple):
    term: int
    effect: Effect | None  # None for all of a term's columns together
    parts: list[Part]
    p_value: float  # corrected for the other terms


def mean_effect(record: JointFit, effect: Effect, outcome: int, places: Array) -> Mean:
    plain, unit_variance, aliased = record.terms[effect.term].curves[outcome]
    weights = place_weights(unit_variance, aliased, effect.contrast)
    weights = weights * np.isin(np.arange(len(weights)), places)
    return plain.mean(effect.contrast, weights / weights.sum()) if weights.any() else UNKNOWN


def in_order(record: JointFit, places: Array) -> Array:
    """Some places from first to last. On a circle they start after the widest gap between them."""
    grid = record.grid
    if not grid.circular:
        return places
    return np.roll(places, -int(np.diff(places, prepend=places[-1] - grid.size).argmax()))


def _in_clusters(
    record: JointFit, number: int, own: list[Effect], alpha: float
) -> Iterator[JointFinding]:
    term, size = record.terms[number], record.grid.size
    critical_peak = term.peaks.critical_peak(alpha)
    for cluster in sorted(term.clusters, key=lambda each: (each.places % size).min()):
        if (
            cluster.p_value > alpha
            or (p_value := float(holm(record.p_values, number, cluster.p_value))) > alpha
        ):
            continue
        if term.peaks.overall[cluster.contrast]:
            parts = [Part(ANY, in_order(record, cluster.places), NO_SIZE, np.nan)]
            yield JointFinding(number, own[0] if len(own) == 1 else None, parts, p_value)
        for effect in (each for each in own if each.tested == cluster.contrast):
            (outcomes, places), parts = np.divmod(cluster.places, size), []
            for outcome in np.unique(outcomes).tolist():
                mean = mean_effect(record, effect, outcome, mine := places[outcomes == outcome])
                limits = after_search(mean, p_value, critical_peak, alpha)
                parts.append(Part(outcome, in_order(record, mine), limits, mean.estimate / mean.se))
            yield JointFinding(number, effect, parts, p_value)


def _unplaced(
    record: JointFit, number: int, own: list[Effect], alpha: float
) -> Iterator[JointFinding]:
    """What a window, an average or a trend finds in a term with no significant cluster."""
    term, everywhere = record.terms[number], np.arange(record.grid.size)
    corrected, found = holm(record.p_values, number, term.unplaced), False
    for effect in own:
        for outcome in np.flatnonzero(corrected[effect.tested] <= alpha).tolist():
            mean, found = mean_effect(record, effect, outcome, everywhere), True
            size = mean.interval(alpha) if mean.differs(alpha) else NO_SIZE
            parts = [Part(outcome, None, size, mean.estimate / mean.se)]
            yield JointFinding(number, effect, parts, float(corrected[effect.tested, outcome]))
    if not found and (p_value := float(holm(record.p_values, number, term.p_value))) <= alpha:
        yield JointFinding(
            number, own[0] if len(own) == 1 else None, [Part(ANY, None, NO_SIZE, np.nan)], p_value
        )


def find(record: JointFit, alpha: float, names: Names | None = None) -> list[JointFinding]:
    """By term, and then along the coordinate. With `names`, of the effects that readers are
    given."""
    effects, found = effects_of(record.fit, names), list[JointFinding]()
    for number in np.flatnonzero(np.isfinite(record.p_values)).tolist():
        own = [effect for effect in effects if effect.term == number]
        found += list(_in_clusters(record, number, own, alpha)) or _unplaced(
            record, number, own, alpha
        )
    return found


def table(record: JointFit, found: list[JointFinding]) -> pd.DataFrame:
    rows = [(number, each, part) for number, each in enumerate(found, 1) for part in each.parts]
    texts = {
        "outcome": [
            ANY_NAME if part.outcome == ANY else record.outcomes[part.outcome] for *_, part in rows
        ],
        "term": [record.fit.schema.terms[each.term].name for _, each, _ in rows],
        "column": [each.effect.name if each.effect else ANY_NAME for _, each, _ in rows],
    }
    columns: dict[str, object] = {"cluster": np.array([row[0] for row in rows], dtype=int)}
    columns |= {name: pd.Series(values, dtype=str) for name, values in texts.items()}
    columns |= place_columns(record.fit, record.grid, [part.places for *_, part in rows])
    numbers = np.reshape([(*part.size, each.p_value) for _, each, part in rows], (-1, 4)).T
    columns |= zip(("estimate", "lower", "upper", "p_value"), numbers, strict=True)
    if len(record.grid.shape) > 1:
        columns["cells"] = [
            [] if part.places is None else cell_corners(record.fit, record.grid, part.places)
            for *_, part in rows
        ]
    return pd.DataFrame(columns)
