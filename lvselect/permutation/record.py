"""What a permutation test found, without the rows. It is what a saved file holds."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..datatypes import Array, Schema
from ..errors import listing
from ..estimates.bands import can_estimate
from ..estimates.curves import PlainCurve
from ..grid import Grid
from .clusters import Scan, Verdicts, judge

#: The schemes of drawing.
FLIPS, PERMUTATIONS, BOOTSTRAP, NORMAL = "flips", "permutations", "bootstrap", "normal"
#: In curves, what a window or an average finds a cluster mostly finds too. So there those must be
#: this many times rarer to count the same, which leaves most of the level to the clusters.
_COST_IN_CURVES = 4.0


def pooling_cost(of_groups: bool) -> float:
    return _COST_IN_CURVES if of_groups else 1.0


def place_weights(unit_variance: Array | None, aliased: Array, contrast: Array) -> Array:
    """(P,): the weight that a regression gives each place's estimate of a contrast."""
    known = can_estimate(aliased, contrast[None])[:, 0]
    if unit_variance is None:
        return known * 1.0
    variance = contrast @ unit_variance @ contrast
    return np.divide(known, variance, out=np.zeros(len(known)), where=variance > 0)


def holm(of_terms: Array, term: int, p_values: Array | float) -> Array:
    """Some `p_values` within one term, corrected for the other terms, whose own are `of_terms`."""
    ordered = np.sort(of_terms[np.isfinite(of_terms)])
    rank = int(np.count_nonzero(ordered < of_terms[term]))
    earlier = (ordered * np.arange(len(ordered), 0, -1))[:rank].max(initial=0)
    return np.minimum(np.maximum(np.multiply(p_values, len(ordered) - rank), earlier), 1)


@dataclass(frozen=True)
class TermTest:
    columns: Scan  # the `tested_contrasts`, and then the overall statistic of several columns
    curve: PlainCurve
    aliased: Array  # (P, d, d): a contrast a is estimable where a @ this is 0
    scheme: str  # the schemes of drawing, joined by " and "
    least_p: float  # the smallest p-value that the draws can give
    exhaustive: bool  # whether some scheme of drawing used every arrangement
    #: For a term of several columns, the p-value of its `level_contrasts`, which no coding changes.
    p_levels: float | None
    p_varies: float  # that the effect is constant; NaN in a file of format 3
    too_skewed: bool  # whether the errors are more skewed than the draws allow for
    #: (P, d, d): the curve's variance in each place, were the rows independent with a variance of
    #: 1. None in a file of format 3.
    unit_variance: Array | None
    within_groups: bool  # whether the places compare within groups only

    def weights(self, contrast: Array) -> Array:
        return place_weights(self.unit_variance, self.aliased, contrast)

    @property
    def estimable(self) -> bool:
        return self.columns.estimable


@dataclass(frozen=True)
class PermutationTest:
    grid: Grid  # the places
    centres: Array  # (coordinates, P): where each one's rows lie on average
    at_points: bool  # whether those are the points of a shared grid, and not cells
    of_groups: bool  # whether the units are groups, and not rows
    draws: int
    seed: int
    terms: list[TermTest]
    adjusted: Array  # (terms,): whether the other terms' tests are adjusted for it
    #: By factor, of all its pairs of levels; or by factor and by some pairs, of those.
    pairs: dict[Any, Scan]
    #: By term and by the places of a range that has been asked about, the p-value of an effect
    #: there.
    ranges: dict[tuple[Any, ...], float]
    #: (2, coordinates, P): the least and the greatest value in each place; NaN without rows.
    extents: Array | None

    @property
    def too_skewed(self) -> list[bool]:
        return [term.too_skewed for term in self.terms]

    def verdicts(self, term: int, scan: Scan | None = None) -> Verdicts:
        """The verdicts of a term's columns, or of another `scan` of it."""
        tested = self.terms[term]
        cost = pooling_cost(self.of_groups)
        verdicts = judge(scan or tested.columns, self.grid, cost, tested.least_p)
        return verdicts if scan or tested.p_levels is None else verdicts.within(tested.p_levels)

    @functools.cached_property
    def by_term(self) -> list[Verdicts]:
        return [self.verdicts(term) for term in range(len(self.terms))]

    @property
    def p_values(self) -> Array:
        """The p-values of an effect of each term anywhere; NaN where it is not estimable."""
        anywhere = [verdicts.p_value for verdicts in self.by_term]
        return np.where([term.estimable for term in self.terms], anywhere, np.nan)

    def across_terms(self, term: int, p_values: Array | float) -> Array:
        return holm(self.p_values, term, p_values)


def skewness_warning(schema: Schema, too_skewed: Iterable[bool]) -> str:
    """The warning of the terms in a mask. It is empty if the test holds its level."""
    if not (names := [term.name for term in itertools.compress(schema.terms, too_skewed)]):
        return ""
    return (
        f"The errors of {listing(names)} are too skewed for this number of groups, so its p-values "
        "can be too small and its intervals too short. Transform the outcome, as with a logarithm, "
        "or trust a p-value only if it is well below your level."
    )
