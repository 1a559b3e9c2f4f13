"""An effect's plain size over a part of the range, and an interval that allows for the search."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from ...datatypes import Array
from ...estimates.averages.record import Averages
from ...estimates.bands import UNKNOWN, Mean
from ...fit import Fit
from ...grid import Grid, refine
from ...permutation.record import PermutationTest
from ..estimands import Estimands
from .pieces import Pieces
from .stretches import Stretch

#: Beyond this Normal score, the choice of a place no longer moves its interval.
_SURE = 30.0


def after_search(
    mean: Mean, p_value: float, critical_peak: float, alpha: float
) -> tuple[float, float, float]:
    """The estimate and its limits, for a `mean` that was chosen because it is large.

    With z its Normal score, and c the score at which it would just have been found, the limit
    nearer to zero is the mu with P(Z > z | Z > c) = alpha / 2, for Z ~ N(mu, 1). It is kept above
    z - c and zero, and below the usual limit. `p_value` is the finding's, with all corrections.
    """
    if not mean.se > 0 or mean.p_value < 2 * special.ndtr(-_SURE):
        return mean.interval(alpha)
    z, of_finding, usual = -special.ndtri(np.array([mean.p_value, p_value, alpha]) / 2)
    found_at = np.clip(z - (of_finding - usual), usual, max(critical_peak, usual))
    lowest, highest = max(z - found_at, 0), max(z - usual, 0)

    def excess(mu: float) -> float:
        return special.log_ndtr(mu - z) - special.log_ndtr(mu - found_at) - np.log(alpha / 2)

    near = lowest
    if excess(lowest) < 0:
        near = highest if excess(highest) <= 0 else optimize.brentq(excess, lowest, highest)
    # The distance from the estimate goes back to Student's scale.
    size, sign = abs(mean.estimate), np.sign(mean.estimate)
    inner = max(size + mean.se * special.stdtrit(mean.df, special.ndtr(near - z)), 0) * (near > 0)
    lower, upper = np.sort(sign * np.array([inner, size + mean.margin(alpha)])) + 0.0
    return mean.estimate, float(lower), float(upper)


class Sizes:
    """The plain sizes of some `estimands`, on pieces of the range that respect both theirs and the
    test's places."""

    def __init__(
        self,
        fit: Fit,
        test: PermutationTest,
        averages: Averages | None,
        estimands: Estimands,
        pieces: Pieces,
    ) -> None:
        self._fit, self._test, self._averages, self._estimands = fit, test, averages, estimands
        self._coarse, self.grid = pieces.grid, refine([pieces.grid, test.grid])

    def average(self, effect: int) -> Mean:
        """Unknown for a file before format 4."""
        if self._averages is None:
            return UNKNOWN
        term = self._estimands.term_of[effect]
        contrast = self._estimands.contrast(self._fit, effect)
        return self._averages.average[term].of(contrast)

    def _shares(self, grid: Grid, part: Array) -> Array:
        """(P,): how much of each place's rows lie in a `part` of `grid`, which refines the
        places."""
        test, place = self._test, self._test.grid.locate(grid.centres[:, part])
        if test.extents is None or len(grid.shape) > 1:
            return np.bincount(place, grid.volumes[part], test.grid.size) / test.grid.volumes
        slack, (least, most) = grid.tolerance[0], test.extents[:, 0, place]
        low, high = (corner[0, part] for corner in grid.corners)
        overlap = np.maximum(np.minimum(high, most) - np.maximum(low, least), 0)
        spread = overlap / np.maximum(most - least, slack)
        # A place of one value is in or out. At a break of fixed knots, it is in the earlier region.
        opens = np.isclose(low[:, None], self._breaks(grid), rtol=0, atol=slack).any(axis=1)
        holds = (least > low + np.where(opens, slack, -slack)) & (least <= high + slack)
        shares = np.where(most - least > 100 * slack, spread, holds)
        return np.minimum(np.bincount(place, np.nan_to_num(shares), test.grid.size), 1)

    def _breaks(self, grid: Grid) -> Array:
        """The inner breaks that a value on them lies before."""
        own = self._fit.layout.tiles.breaks[0][1:-1] if self._fit.free is None else np.zeros(0)
        return np.append(own, [] if grid is self.grid else grid.breaks[0][1:-1])

    def mean(self, effect: int, part: Array, grid: Grid | None = None) -> Mean:
        """Over a `part` of the pieces, or of a finer `grid`, with each row counting by its
        information. Over the whole range that is the average, if both make the same comparison."""
        tested = self._test.terms[self._estimands.term_of[effect]]
        contrast = self._estimands.contrast(self._fit, effect)
        shares = self._shares(grid or self.grid, part)
        information = tested.weights(contrast)
        if tested.unit_variance is None:
            information = information * self._test.grid.volumes
        whole = shares[information > 0] if information.any() else shares
        is_whole = (whole > 1 - 1e-6).all()
        if (reference := self._fit.schema.reference) is not None and reference.averaged != "all":
            averaged = reference.is_averaged(self._test.centres[0])
            is_whole = np.allclose(shares[information > 0], averaged[information > 0], atol=1e-6)
        if is_whole and not tested.within_groups:
            if np.isfinite((average := self.average(effect)).se):
                return average
        if not (weights := shares * information).any():
            return UNKNOWN
        mean = tested.curve.mean(contrast, weights / weights.sum())
        return mean if mean.se > 0 else UNKNOWN

    def of_stretch(self, stretch: Stretch) -> Mean:
        inside = np.isin(self._coarse.locate(self.grid.centres), stretch.pieces)
        return self.mean(stretch.effect, np.flatnonzero(inside))
