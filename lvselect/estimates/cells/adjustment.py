"""Which tested terms the cell estimates of the other terms are adjusted for.

Adjusting for a term that matters nowhere costs cells and power, but leaving out a real confounder
is worse. So all are kept where that is cheap, and otherwise any that a test vouches for.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...datatypes import Array, Schema
from ...design.statistics import RIDGE, RegionStatistics, wald
from ...regression.score import hausman

#: Adjusting is cheap while it inflates no term's variance by more than this.
_CHEAP = 1.25
#: A term is vouched for at this level beside all the others; or at the second, beside those kept.
_BESIDE_ALL = 0.05
_BESIDE_KEPT = 0.01
#: A term that passes this level only while others are left out may owe its effect to them.
_DISCOVERY = 0.001
#: With this many rows or groups for each tested column, all terms can be afforded in case of doubt.
_UNITS_A_COLUMN = 10


def interacting(schema: Schema) -> Array:
    """The terms that are part of another, or have another as a part. Leaving one of those out would
    change what the other means."""
    factors = [set(term.name.split(":")) for term in schema.terms]
    return np.array([any(a < b or b < a for b in factors) for a in factors])


def _pooled(stats: RegionStatistics) -> tuple[Array, Array]:
    """G and c of effects that are the same in all regions, scaled to a diagonal of 1."""
    gram, score = (each.sum(axis=0) for each in stats.in_users_columns())
    scale = np.maximum(gram.diagonal(), 1e-300) ** -0.5
    return (gram * scale * scale[:, None])[None], (score * scale)[None]


def _p_values(
    statistics: Sequence[RegionStatistics], given: Array, grouped: bool, wanted: Array
) -> Array:
    """For each `wanted` term, beside the terms `given`: the lesser of the p-values of a constant
    effect, and of an effect in some region with Bonferroni's correction."""
    p_values = np.ones(len(given))
    coarsest = min(statistics, key=lambda stats: len(stats.score))
    for stats in statistics:
        term, ranks = stats.blocks.term, stats.blocks.total(stats.identified)
        pooled = _pooled(stats) if stats is coarsest else None
        for j in np.flatnonzero(ranks.any(axis=0) & wanted):
            columns, live = (term == j, given[term]), ranks[:, j] > 0
            squares = wald(stats.gram[live], stats.score[live], *columns) / stats.variance
            tests = live.sum() * len(statistics)
            p_values[j] = min(p_values[j], special.chdtrc(ranks[live, j], squares).min() * tests)
            if pooled is not None:
                # A group's errors may be the same in all regions, so those then count once.
                squares = (
                    wald(*pooled, *columns)[0] / stats.variance / (live.sum() if grouped else 1)
                )
                p_values[j] = min(p_values[j], special.chdtrc(ranks[:, j].max(), squares))
    return p_values


def _inflation(stats: RegionStatistics) -> float:
    """The largest factor by which adjusting for all terms raises a constant effect's variance."""
    gram = stats.gram.sum(axis=0) + RIDGE * np.eye(stats.gram.shape[1])
    return float((np.linalg.inv(gram).diagonal() * gram.diagonal()).max())


def _shifted(stats: RegionStatistics, kept: Array, doubtful: Array, grouped: bool) -> bool:
    """Whether the terms that are left out, all together, move a kept term's constant effect.

    This is Hausman's test: if they have no effect, the shift has the variance of the estimate with
    them less that of the estimate without them. A `doubtful` term showed an effect only once some
    were left out, so a milder test does if the shift is what made that effect. It needs none
    where there are units enough to afford all the terms.
    """
    (gram,), (score,) = _pooled(stats)
    gram, term = gram + RIDGE * np.eye(len(gram)), stats.blocks.term
    regions = max(stats.estimable.any(axis=1).sum(), 1) if grouped else 1  # as in _p_values
    variance = stats.variance * regions
    affordable = stats.size / regions >= _UNITS_A_COLUMN * len(gram)
    short = kept[term]
    with_all, with_kept = np.linalg.inv(gram), np.linalg.inv(gram[np.ix_(short, short)])
    shift = with_kept @ score[short] - (with_all @ score)[short]
    excess = (with_all.diagonal()[short] - with_kept.diagonal()) * variance
    outward = shift * (with_kept @ score[short]) > 0
    level = np.where(doubtful[term][short] & outward, 1 if affordable else 2 * _BESIDE_ALL, 0)
    level = np.maximum(level, _BESIDE_KEPT / short.sum())
    chance = np.maximum(excess, 1e-12 * variance)
    return bool(hausman(shift, chance, with_kept.diagonal() * variance, level).any())


def terms_to_adjust_for(
    statistics: Sequence[RegionStatistics], room: float, grouped: bool
) -> Array:
    """A mask of the terms. `room` is the tested columns that the finest cells have rows for."""
    everything = np.ones(len(statistics[0].widths), dtype=bool)
    if len(everything) == 1 or statistics[0].pieces is not None:
        return everything
    if sum(statistics[0].widths) <= room and _inflation(statistics[0]) <= _CHEAP:
        return everything
    beside_all = _p_values(statistics, everything, grouped, everything)
    kept = beside_all < _BESIDE_ALL
    numbers, doubtful = np.arange(len(kept)), ~everything
    while (tails := _p_values(statistics, kept, grouped, ~kept)).min() < _BESIDE_KEPT:
        # Terms that stand in for each other may all fail that test. Take the strongest of them,
        # and any other beside which it would no longer be needed.
        best = numbers == tails.argmin()
        rivals = [
            other
            for other in np.flatnonzero((tails < _BESIDE_KEPT) & ~best)
            if _p_values(statistics, kept | (numbers == other), grouped, best).min() > _BESIDE_ALL
        ]
        kept, doubtful = kept | best | np.isin(numbers, rivals), doubtful | best
    # Terms that are each too weak to be kept can confound together.
    doubtful |= _p_values(statistics, kept, grouped, kept & (beside_all > _DISCOVERY)) < _DISCOVERY
    coarsest = min(statistics, key=lambda stats: len(stats.score))
    return everything if kept.any() and _shifted(coarsest, kept, doubtful, grouped) else kept
