"""The permutation test's clusters, in the terms of a table's effects."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...comparisons import as_tested, tested_contrasts
from ...datatypes import Array
from ...estimates.averages.record import Averages
from ...estimates.bands import Bands
from ...fit import Fit
from ...grid import Grid, connected, refine
from ...permutation.clusters import Scan, Verdicts
from ...permutation.record import PermutationTest
from ..estimands import Estimands
from ..points import corner_values
from .pieces import Pieces, cut_into_pieces
from .sizes import Sizes
from .stretches import stated_ends, values_held

#: In place of an effect's number, for all of a term's columns together; and its name in tables.
ANY, ANY_NAME = -1, "any"
NO_SIZE = (np.nan, np.nan, np.nan)


class Tested(NamedTuple):
    """The test of some effects of one term."""

    term: int
    effects: list[int]  # among the estimands, or ANY, for each contrast of the scan
    scan: Scan
    verdicts: Verdicts


def _pairs_scan(fit: Fit, test: PermutationTest, estimands: Estimands) -> Scan:
    """The estimands' pairs among all of them, each turned to face the way that was asked."""
    term = int(estimands.term_of[0])
    if term not in test.pairs:
        return test.pairs[term, tuple(estimands.pairs)]
    kept = list(itertools.combinations(range(len(fit.schema.terms[term].levels)), 2))
    rows = [kept.index((min(pair), max(pair))) for pair in estimands.pairs]
    return test.pairs[term].take(
        rows, [1 if level > other else -1 for level, other in estimands.pairs]
    )


def tested_terms(fit: Fit, test: PermutationTest, estimands: Estimands) -> list[Tested]:
    if estimands.pairs:
        term, scan = int(estimands.term_of[0]), _pairs_scan(fit, test, estimands)
        return [Tested(term, list(range(len(estimands.pairs))), scan, test.verdicts(term, scan))]
    tested = []
    for term, term_test in enumerate(test.terms):
        effects = np.flatnonzero(estimands.term_of == term).tolist()
        contrasts = np.array([estimands.contrast(fit, effect) for effect in effects])
        rows, facing = as_tested(fit.schema.terms[term], contrasts)
        if contrasts.shape[1] > 1:
            overall = len(tested_contrasts(fit.schema.terms[term]))
            effects, rows, facing = [*effects, ANY], [*rows, overall], [*facing, 1]
        scan = term_test.columns.take(rows, facing)
        tested.append(Tested(term, effects, scan, test.by_term[term].take(rows, facing)))
    return [each for each in tested if test.terms[each.term].estimable]


class Placed:
    """Pieces of the range that respect both a table's `pieces` and the places of the test."""

    def __init__(self, test: PermutationTest, estimands: Estimands, pieces: Pieces) -> None:
        self._estimands = estimands
        self.grid: Grid = refine([pieces.grid, test.grid])
        self.piece = pieces.grid.locate(self.grid.centres)
        self.place = test.grid.locate(self.grid.centres)
        self._inside = test.grid.covers(self.grid.centres).all(axis=0)
        self.pieces = Pieces(self.grid, *(field[self.piece] for field in pieces[1:]))

    def _effects(self, term: int, effect: int) -> Array:
        return (
            np.flatnonzero(self._estimands.term_of == term) if effect == ANY else np.array([effect])
        )

    def of_places(self, places: Array, term: int, effect: int) -> Array:
        """A mask of the pieces in some places, where the data vary in the effect's direction."""
        varies = self.pieces.varies[:, self._effects(term, effect)].any(axis=1)
        return np.isin(self.place, places) & self._inside & varies

    def parts(self, mask: Array, term: int, effect: int) -> list[Array]:
        """The connected parts of a mask, each with its ends on the data."""
        first = int(self._effects(term, effect)[0])
        parts = (self.pieces.on_data(part, first) for part in connected(self.grid, mask))
        return [part for part in parts if len(part)]


def _ends(fit: Fit, grid: Grid, part: Array) -> Array:
    """(2, coordinates): where a part starts and ends. With visits, those are two of them."""
    if fit.visits is not None and not grid.circular and len(held := values_held(fit, grid, part)):
        return held[[0, -1], None]
    return np.array(stated_ends(fit, grid, part))


def place_columns(fit: Fit, grid: Grid, parts: list[Array | None]) -> dict[str, object]:
    """A table's ``start`` and ``end``, which are missing for a part that is None."""
    nowhere = np.full((2, len(grid.shape)), np.nan)
    boxes = [nowhere if part is None else _ends(fit, grid, part) for part in parts]
    start, end = np.reshape(boxes, (-1, *nowhere.shape)).transpose(1, 2, 0)
    return {"start": corner_values(fit.schema, start), "end": corner_values(fit.schema, end)}


def label_columns(
    fit: Fit, estimands: Estimands, effects: list[tuple[int, int]]
) -> dict[str, object]:
    """A table's ``term`` and ``column``, from the numbers of each row's term and effect."""
    names = [ANY_NAME if effect == ANY else estimands.names[effect] for _, effect in effects]
    terms = [fit.schema.terms[term].name for term, _ in effects]
    return {"term": pd.Series(terms, dtype=str), "column": pd.Series(names, dtype=str)}


def clusters(
    fit: Fit,
    bands: Bands | None,
    test: PermutationTest,
    averages: Averages | None,
    estimands: Estimands,
    alpha: float,
) -> pd.DataFrame:
    """The significant clusters, by term, then along the coordinate, and then by effect."""
    pieces, rows = cut_into_pieces(fit, bands, estimands), []
    placed, sizes = Placed(test, estimands, pieces), Sizes(fit, test, averages, estimands, pieces)
    for term, effects, _, verdicts in tested_terms(fit, test, estimands):
        for cluster in sorted(verdicts.clusters, key=lambda c: (c.places[0], c.contrast)):
            effect = effects[cluster.contrast]
            parts = placed.parts(placed.of_places(cluster.places, term, effect), term, effect)
            if cluster.p_value <= alpha and parts:
                part = np.concatenate(parts)
                size = NO_SIZE if effect == ANY else sizes.mean(effect, part).interval(alpha)
                rows.append(
                    ((term, effect), part, test.centres[:, cluster.peak], cluster.p_value, *size)
                )
    labels, extents, peaks, *numbers = zip(*rows, strict=True) if rows else [()] * 7
    table = label_columns(fit, estimands, list(labels)) | place_columns(
        fit, placed.grid, list(extents)
    )
    first = fit.schema.coordinates[0]
    table["peak"] = corner_values(
        fit.schema, first.fold(np.reshape(peaks, (-1, len(test.grid.shape))).T, first.origin)
    )
    for name, values in zip(("p_value", "estimate", "lower", "upper"), numbers, strict=True):
        table[name] = np.array(values, dtype=float)
    return pd.DataFrame(table)
