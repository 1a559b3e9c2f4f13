"""Hold a claim of no effect against the permutation test and the plain estimates.

A Bayes factor for no effect compares zero with effects of the size that the prior expects. It can
therefore favour zero against a small effect that a regression finds easily, against a brief one,
or where the data are too thin to show the effect that the term has elsewhere.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...comparisons import Comparison, comparisons, level_contrasts
from ...datatypes import Array
from ...estimates.averages.record import Averages
from ...estimates.bands import Bands, Mean, can_estimate
from ...fit import Fit
from ...grid import Grid
from ...permutation.record import PermutationTest
from ...permutation.statistic import windows
from ...posterior.answers import LEAST_INFORMATION
from ..tables.averages import term_p_value

LEVEL = 0.05
#: The summary picks out the ranges whose estimates are nearest to zero. So their interval must
#: exclude the size found elsewhere at this stricter level, or it would do so too often by chance.
_SELECTED_LEVEL = 0.001
#: A stretch of the posterior sets the size found elsewhere from this probability on.
_FOUND = 0.95
#: No effect is not claimed of a range when more than this share of it has too little data.
_MOST_THIN = 1 / 3
#: No effect is claimed of the whole range only if the average's interval is within so many residual
#: standard deviations of zero, which is Cohen's small effect; or for a ratio, within 0.8 to 1.25.
#: So must the trend's, over one standard deviation of the coordinate.
_NEGLIGIBLE, _NEGLIGIBLE_RATIO = 0.2, np.log(1.25)


class Verdict(NamedTuple):
    objection: str  # empty if the plain estimates agree that there is no effect
    bound: float = np.nan  # on the size of any column's, or any difference's, mean effect, at 95%


def _reach(mean: Mean) -> float:
    """The largest size that its interval allows."""
    return abs(mean.estimate) + mean.margin(LEVEL)


def overlaps(cells: Grid, grid: Grid, pieces: Array) -> Array:
    """The share of each of `cells` that some `pieces` of `grid` cover."""
    covered = np.zeros(grid.size)
    covered[pieces] = 1
    covered = covered.reshape(grid.shape)
    for cell_edges, other in zip(cells.breaks, grid.breaks, strict=True):  # each axis in turn
        low = np.maximum.outer(other[:-1], cell_edges[:-1])
        high = np.minimum.outer(other[1:], cell_edges[1:])
        covered = np.tensordot(
            covered, np.maximum(high - low, 0) / np.diff(cell_edges), axes=(0, 0)
        )
    # Rounding error would leave slivers of cells, which count as covered or as lying elsewhere.
    return np.round(covered.ravel(), 6)


def _largest_difference(
    test: PermutationTest, term: int, compared: list[Comparison], shares: Array
) -> float:
    """The bound on the mean of any difference between levels, over `shares` of the test's
    places."""
    tested, bounds = test.terms[term], []
    for _, contrast in compared:
        weights = shares * test.grid.volumes * can_estimate(tested.aliased, contrast[None])[:, 0]
        if weights.any():
            mean = tested.curve.mean(contrast, weights / weights.sum())
            bounds.append(_reach(mean))
    return max(bounds, default=np.nan)


class Judge:
    """Judges ranges of one fit against its permutation test and its plain estimates."""

    def __init__(
        self, fit: Fit, bands: Bands | None, test: PermutationTest | None, averages: Averages | None
    ) -> None:
        self._fit, self._bands, self._test, self._averages = fit, bands, test, averages

    @functools.cached_property
    def _excluded(self) -> Array:
        return np.empty(0) if self._bands is None else self._bands.excludes_zero(LEVEL)

    def _sizes_elsewhere(self, bands: Bands, column: int, shares: Array) -> list[Mean]:
        """The column's means over other parts of the range, where those differ from zero.

        The first of these that does is taken: what the posterior found, the rest of the range, all
        of it, or where the band excludes zero.
        """
        fit, outside = self._fit, 1 - np.minimum(shares, 1)
        active = fit.answers.tests.prob[:, fit.answers.term_of[column]] >= _FOUND
        discovered = overlaps(bands.grid, fit.layout.tiles, np.flatnonzero(active)) * outside
        signs = np.sign(np.nan_to_num(bands.estimate[:, column]))
        by_sign = [discovered * (signs == sign) for sign in (-1, 1)]  # for an effect that reverses
        excluded = [outside * (self._excluded[:, column] == sign) for sign in (-1, 1)]
        for parts in ([discovered], by_sign, [outside], [np.ones(len(shares))], excluded):
            means = [bands.mean(column, part) for part in parts]
            if real := [mean for mean in means if mean and mean.differs(LEVEL)]:
                return real
        return []

    def _test_objects(self, test: PermutationTest, term: int, shares: Array) -> bool:
        """Whether the test finds an effect in a range with these `shares` of its places."""
        verdicts = test.by_term[term]
        met, within = verdicts.bearing_on(shares, windows(test.grid.shape, test.grid.circular))
        whole = [verdicts.p_value] if (shares > 0).all() else []
        p_values = [
            *(cluster.p_value for cluster in met),
            *whole,
            *verdicts.windows[:, within].ravel(),
        ]
        return min(p_values, default=1) <= LEVEL

    def _of_whole_range(self, term: int, bands: Bands, averages: Averages) -> Verdict:
        """What the average and the trends say against no effect anywhere."""
        fit, in_term = self._fit, self._fit.answers.term_of == term
        compared = np.isfinite(bands.se[:, in_term]).T
        if len(bands.grid.shape) == 1:  # a rare level misses some cells by chance
            compared = np.array(list(map(bands.support, compared)))
        if compared[:, bands.rows > 0].mean(axis=1).min() < 1 - _MOST_THIN:
            return Verdict("it can be compared over only a part of the range")
        if any(term_p_value(fit, trends, term) <= LEVEL for trends in averages.trends):
            return Verdict("its trend differs from zero")
        if self._test is not None and self._test.terms[term].p_varies <= LEVEL:
            return Verdict("the permutation test finds that its effect varies")
        described, bound = fit.schema.terms[term], 0.0
        negligible = (
            _NEGLIGIBLE_RATIO
            if fit.recipe.family.ratio is not None
            else _NEGLIGIBLE * averages.residual_sd
        )
        differences = [each.weights for each in comparisons(described)]
        for contrast in differences or level_contrasts(
            described, fit.layout.tested_centre[in_term]
        ):
            mean = averages.average[term].of(contrast)
            unit = averages.units[in_term][contrast != 0].max()
            if mean.differs(LEVEL):
                return Verdict("its average differs from zero")
            if not _reach(mean) * unit <= negligible:
                return Verdict("the interval of its average leaves room for an effect")
            for trends, spread in zip(averages.trends, averages.spreads, strict=True):
                if _reach(trends[term].of(contrast)) * spread * unit > negligible:
                    return Verdict("the interval of its trend leaves room for an effect")
            bound = max(bound, _reach(mean))
        return Verdict("", bound)

    def _mostly_thin(self, term: int, grid: Grid, pieces: Array) -> bool:
        cells = self._fit.layout.tiles
        size = overlaps(cells, grid, pieces) * cells.volumes * self._fit.answers.testable[:, term]
        thin = self._fit.answers.tests.information[:, term] < LEAST_INFORMATION
        return bool(size @ thin > _MOST_THIN * size.sum())

    def __call__(self, term: int, grid: Grid, pieces: Array) -> Verdict:
        """Whether the data on `term` over some `pieces` of `grid` agree with zero."""
        if (bands := self._bands) is None:
            return Verdict("this saved result has no plain estimates to check it against")
        if self._test is None:
            return Verdict("this saved result has no permutation test to check it against")
        if self._test_objects(self._test, term, overlaps(self._test.grid, grid, pieces)):
            return Verdict("the permutation test finds an effect")
        if term in self._fit.doubts:
            return Verdict(self._fit.doubts[term])
        if self._test.terms[term].least_p > LEVEL:
            return Verdict("there are too few units for the permutation test to find an effect")
        if self._mostly_thin(term, grid, pieces):
            return Verdict("much of the range has too little data to tell")
        shares, bound = overlaps(bands.grid, grid, pieces), 0.0
        for column in map(int, np.flatnonzero(self._fit.answers.term_of == term)):
            if (mean := bands.mean(column, shares)) is None:
                return Verdict("there are too few data for a plain estimate")
            if mean.differs(LEVEL):
                return Verdict("the mean of the plain estimates differs from zero")
            if self._excluded[shares > 0, column].any():
                return Verdict("the band of the plain estimates excludes zero")
            for size in self._sizes_elsewhere(bands, column, shares):
                within_bound = abs(size.estimate) <= _reach(mean)
                if within_bound or abs(size.estimate - mean.estimate) <= mean.margin(
                    _SELECTED_LEVEL
                ):
                    return Verdict("the data allow an effect as large as elsewhere")
            bound = max(bound, _reach(mean))
        if self._averages is not None:
            if (shares[bands.rows > 0] > 0).all():
                return self._of_whole_range(term, bands, self._averages)
            if self._test.by_term[term].whole.min() <= LEVEL and not any(
                cluster.p_value <= LEVEL for cluster in self._test.by_term[term].clusters
            ):
                return Verdict("the permutation test finds an effect that it cannot place")
        if compared := comparisons(self._fit.schema.terms[term]):
            bound = _largest_difference(
                self._test, term, compared, overlaps(self._test.grid, grid, pieces)
            )
        return Verdict("", bound)
