"""The draws for rows in groups: what is flipped, dealt out and resampled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..datatypes import Array, Rows, varies_within
from ..estimates.averages.regressions import Estimates
from ..estimates.places import RowScores, UnitPlaces, contrast_influence, parts_and_df
from ..linalg import orthonormal_rows
from ..running import tick
from . import arrangements
from .arrangements import Scheme
from .record import BOOTSTRAP, FLIPS, PERMUTATIONS
from .statistic import statistic
from .tables import ContrastTables, at_places, contrast_tables, over_the_range

#: More groups than this are added up in as many bundles, which bounds the time. A term that can be
#: permuted is bundled, and then no longer permuted, only if every contrast has _MANY_DF degrees of
#: freedom in the typical place. The schemes of drawing agree by then.
BUNDLES, _MANY_DF = 400, 50
#: Permutations within strata are used if they can give a p-value below this.
_FEW_ARRANGEMENTS = 0.01
#: Skewed errors skew an estimate as far as sum a^3 / sum |a|^3 is from 0, with a the rows'
#: influence. That is 0 for equal samples, 0.5 for 10 against 17, and 1 for a single sample.
_LOPSIDED = 0.5
#: With fewer degrees of freedom, so many resamples repeat a few groups that no effect is ever
#: found.
BOOTSTRAP_DF = 8.5
#: The skewness of the groups' errors, as their sample shows it, above which the level fails:
#: without a bootstrap, and with one. From _AVERAGED_OUT degrees of freedom on it holds at any usual
#: skewness.
_SKEWED, _VERY_SKEWED, _AVERAGED_OUT = 0.6, 1.7, 100
#: Where a draw repeats the data with more than this chance, it needs the precision to tie with
#: them.
_MAY_TIE = 2e-5


class Term(NamedTuple):
    """What the draws need of one term."""

    scores: RowScores
    whole: list[Estimates]  # its average and its trends
    columns: Array  # a mask of its tested columns
    others: Array  # a mask of the other tested columns that it is adjusted for
    levels: Array  # (k, d): its `level_contrasts`
    averaged: Array  # (P,): the places of its average, among which it may vary


def _in_fixed_order(scores: RowScores, groups: Array) -> Array:
    """The rows' groups, numbered so that the order of the rows cannot change the draws."""
    squares = np.bincount(groups[scores.index], scores.null_residual**2)
    return np.argsort(np.argsort(squares, kind="stable"))[groups]


def _rests_on_many(term: Term, groups: Array) -> bool:
    scores = term.scores
    units, occupied = UnitPlaces(scores, groups[scores.index]), np.unique(scores.place)
    dfs = (
        parts_and_df(scores, units, contrast_influence(scores, row)[0])[1] for row in term.levels
    )
    return all(np.median(df[occupied]) >= _MANY_DF for df in dfs)


def _is_lopsided(scores: RowScores, contrast: Array) -> bool:
    influence = contrast_influence(scores, contrast)[0]
    return bool(abs(influence**2 @ influence) > _LOPSIDED * (influence**2 @ abs(influence)))


def _values(
    rows: Rows, unit: Array, term: Term, contrasts: Array
) -> tuple[Array, list[tuple[Array, Array]]]:
    """For a term that is the same throughout each group: its (d, G) orthonormal values; and for
    each contrast its (G,) x, and an orthonormal basis of the other such columns, which x is free
    of."""
    row = np.zeros(unit.max() + 1, dtype=int)
    row[unit] = np.arange(len(unit))
    nuisance = np.vstack([rows.tested[term.others], rows.fixed])
    nuisance = nuisance[~varies_within(nuisance, unit)][:, row]
    nuisance = orthonormal_rows(np.vstack([np.ones(len(row)), nuisance - nuisance[:, :1]]))
    values = rows.tested[term.columns][:, row]
    values = values - values.mean(axis=1, keepdims=True)
    values = values - values @ nuisance.T @ nuisance
    directions, size = orthonormal_rows(values), np.maximum(np.linalg.norm(values, axis=1), 1e-300)
    by_contrast = []
    for influence in (contrasts / size) @ np.linalg.pinv(values / size[:, None], 1e-5).T:
        influence = influence / max(np.linalg.norm(influence), 1e-300)
        rest = directions - np.outer(directions @ influence, influence)
        by_contrast.append((influence * np.sqrt(len(row)), np.vstack([nuisance, rest])))
    return directions, by_contrast


@dataclass(frozen=True)
class UnitDesign:
    """What the draws rearrange, for some contrasts of one term. It does not depend on the outcome,
    except for the order of the units, so several outcomes can share it."""

    unit: Array  # of each row
    count: int
    directions: Array | None  # of a term that can be permuted, as `_values` gives them
    values: list[tuple[Array, Array]]  # likewise
    lopsided: list[bool]
    strata: Array | None  # of a survey: each unit's, within which it is permuted

    @classmethod
    def of(
        cls, rows: Rows, groups: Array, term: Term, contrasts: Array, has_constant: bool
    ) -> UnitDesign:
        between = has_constant and not varies_within(rows.tested[term.columns], groups).any()
        unit = _in_fixed_order(term.scores, groups)
        if unit.max() >= BUNDLES and (not between or _rests_on_many(term, unit)):
            unit, between = unit % BUNDLES, False
        count = int(unit.max()) + 1
        directions, values = None, [(np.ones(count), np.zeros((0, count)))] * len(contrasts)
        if between:
            directions, values = _values(rows, unit, term, contrasts)
        strata = None
        if between and rows.strata is not None:
            strata = np.zeros(count, dtype=int)
            strata[unit] = rows.strata[groups]
        lopsided = [_is_lopsided(term.scores, contrast) for contrast in contrasts]
        return cls(unit, count, directions, values, lopsided, strata)

    def tables(
        self, term: Term, contrasts: Array, windows: Array, departures: bool
    ) -> list[ContrastTables]:
        scores, between = term.scores, self.directions is not None
        units = UnitPlaces(scores, self.unit[scores.index], self.count)
        whole = [
            over_the_range(each, self.unit, self.count, contrasts, between) for each in term.whole
        ]
        tables, varying = [], term.averaged if departures else None
        for contrast, (x, _), *own in zip(contrasts, self.values, *whole, strict=True):
            places = at_places(scores, units, contrast, between)
            tables.append(contrast_tables(places, own, windows, x, between, varying))
            tick()
        return tables


class GroupDraws:
    """The null draws of some contrasts of one term, with one grouping."""

    def __init__(self, design: UnitDesign, tables: list[ContrastTables]) -> None:
        self.design, self.tables = design, tables
        self._resampled = [
            each.of_bootstrap(BOOTSTRAP_DF if lopsided else np.inf)
            for each, lopsided in zip(tables, design.lopsided, strict=True)
        ]
        self.known = np.array([each.null.known for each in tables])  # (k, K)
        self.observed = np.vstack(
            [
                statistic(each.null, x[None])
                for each, (x, _) in zip(tables, design.values, strict=True)
            ]
        )

    def schemes(
        self, draws: int, block: int, rng: Callable[[], np.random.Generator]
    ) -> list[Scheme]:
        """Flips fail when the errors are skewed, and permutations when their spread differs
        between the levels. A bootstrap allows for both, but only with enough groups."""
        count, directions = self.design.count, self.design.directions
        schemes = [Scheme(FLIPS, arrangements.flips(count, draws, block, rng()))]
        if directions is not None and (strata := self.design.strata) is not None:
            within = arrangements.within_strata(directions, strata, draws, block, rng())
            if within.least_p < _FEW_ARRANGEMENTS:  # a term may hardly vary within the strata
                schemes.append(Scheme(PERMUTATIONS, within))
        elif directions is not None:
            schemes.append(
                Scheme(PERMUTATIONS, arrangements.permutations(directions, draws, block, rng()))
            )
        if any(each.known.any() for each in self._resampled):
            schemes.append(Scheme(BOOTSTRAP, arrangements.resamples(count, draws, block, rng())))
        return schemes

    def scores(self, scheme: Scheme, contrast: int, block: Array) -> Array:
        """(B, K), for a `block` of signs, of orders or of counts."""
        (x, others), resampled = self.design.values[contrast], self._resampled[contrast]
        precision = np.float64 if scheme.arrangements.least_p > _MAY_TIE else np.float32
        if scheme.name == BOOTSTRAP:
            if not resampled.known.any():
                return np.zeros((len(block), len(resampled.known)), precision)
            return statistic(resampled, x[None].astype(precision), block.astype(precision))
        # The new values are freed of the other columns, as the data's own were.
        x = block * x if scheme.name == FLIPS else x[block]
        return statistic(self.tables[contrast].null, (x - x @ others.T @ others).astype(precision))

    def is_too_skewed(self, contrast: int, places: slice) -> bool:
        """Whether the groups' parts of the error in the typical place, taken as if they had equal
        shares, are more skewed than the draws allow for."""
        own, x = self.tables[contrast], self.design.values[contrast][0]
        known = own.null.known[places]
        if not self.design.lopsided[contrast] or not known.any():
            return False
        parts, df = (x[:, None] * own.full[:, places])[:, known], own.df[places][known]
        of_estimate = (parts**3).sum(axis=0) / np.maximum((parts**2).sum(axis=0), 1e-100) ** 1.5
        skewness, typical = abs(np.mean(of_estimate * np.sqrt(df + 1))), np.median(df)
        most = _SKEWED if typical < BOOTSTRAP_DF else _VERY_SKEWED
        return bool(typical < _AVERAGED_OUT and skewness > most)
