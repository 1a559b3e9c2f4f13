"""The region statistics: all that an engine needs to know of the data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..datatypes import Array
from ..linalg import Blocks, blocks_of

_BY_REGION = (
    "gram score basis inverse identified correction rows estimable estimable_columns information"
).split()
#: Added to G, whose diagonal is 1, so that it always has an inverse.
RIDGE = 1e-8


def side_by_side(values: Array, count: int) -> Array:
    """Reshape (K B, ..., columns), with one outcome's regions after another's, to (B, ..., K
    columns)."""
    by_outcome = values.reshape(count, -1, *values.shape[1:])
    return np.moveaxis(by_outcome, 0, -2).reshape(*by_outcome.shape[1:-1], -1)


def explained(gram: Array, score: Array, columns: Array) -> Array:
    """For each of a stack of (G, c): the squares c' inv(G) c of the `columns` in a mask."""
    block = gram[:, columns][:, :, columns] + RIDGE * np.eye(columns.sum())
    return (np.linalg.solve(block, score[:, columns, None])[..., 0] * score[:, columns]).sum(axis=1)


def wald(gram: Array, score: Array, tested: Array, others: Array) -> Array:
    """What the `tested` columns have `explained` beside the `others`."""
    both, without = (explained(gram, score, each) for each in (tested | others, others & ~tested))
    return np.maximum(both - without, 0)


@dataclass(frozen=True)
class RegionStatistics:
    """G, c, rss and df of one resolution.

    A test is a term in a *unit*: a region, or one B-spline when the basis is not cut. Each
    test's columns are made orthonormal, so that the default prior is a multiple of the identity.
    `basis` maps coefficients back to the user's columns, and directions with no variation are
    columns of zeros that are not `identified`.

    In a batch of K outcomes, one outcome's regions follow another's. They are all treated alike
    until the posterior.
    """

    widths: tuple[int, ...]  # columns of each term
    levels: tuple[int, ...]  # of each partition() term; 0 for the others
    powers: int  # coefficients of one column in one region
    shape: tuple[int, ...]  # of the grid of units
    gram: Array  # diagonal blocks of G: one a region, or a single one when not cut
    coupling: Array  # R, of shape (units * columns, r): G is the blocks less R R'
    score: Array  # c, of shape (units, columns)
    basis: Array  # (units, entries of `blocks`)
    inverse: Array  # likewise; maps the user's coefficients to the orthonormal ones
    identified: Array  # (units, columns)
    correction: Array  # (units, terms): added to the log likelihood when a test is active
    rss: Any  # a float; (K,) in a batch
    df: float  # infinite when the variance is known to be 1
    size: int  # N, the sample size that scales the prior
    pieces: Array | None  # when not cut: each unit's polynomial, (regions, powers, units)
    rows: Array  # in each region
    estimable: Array  # (regions, terms)
    estimable_columns: Array  # (regions, user's columns)
    information: Array  # (regions, terms): the equivalent number of independent rows

    @property
    def blocks(self) -> Blocks:
        """The tests' columns within a unit."""
        return self.region_blocks if self.pieces is None else blocks_of(self.widths)

    @property
    def region_blocks(self) -> Blocks:
        """The terms' polynomial coefficients within a region."""
        return blocks_of(tuple(width * self.powers for width in self.widths))

    @property
    def tests(self) -> Array:
        """Which (unit, term) pairs are in the model space."""
        return self.blocks.total(self.identified) > 0

    @property
    def known_variance(self) -> bool:
        return math.isinf(self.df)

    @property
    def variance(self) -> Any:
        """The errors' variance, were there no effects; (K,) in a batch."""
        return np.ones(np.shape(self.rss)) if self.known_variance else self.rss / self.df

    def in_users_columns(self) -> tuple[Array, Array]:
        """Each region's G and c, for the coefficients that the user has."""
        blocks = self.blocks
        score = blocks.apply(self.inverse[:, blocks.transposed], self.score)
        return blocks.congruence(self.inverse, self.gram), score

    @property
    def coupled(self) -> bool:
        return self.pieces is not None or self.coupling.shape[1] > 0

    def units_of(self, regions: Array) -> Array:
        """A mask of the units whose tests give an effect in any of `regions` (also a mask)."""
        return regions if self.pieces is None else np.any(self.pieces[regions], axis=(0, 1))

    @property
    def outcomes(self) -> int:
        return int(np.size(self.rss))

    def _with_each(self, change: Callable[[Array], Array], **others: Any) -> RegionStatistics:
        others |= {name: change(getattr(self, name)) for name in _BY_REGION if name not in others}
        return replace(self, **others)

    def for_outcomes(self, score: Array, rss: Array) -> RegionStatistics:
        """The same design, for outcomes with the (K, B, q) `score` and the (K,) `rss`."""
        count = len(rss)
        return self._with_each(
            lambda values: np.concatenate([values] * count),
            coupling=np.tile(self.coupling, (count, 1)),
            score=np.concatenate(score),
            rss=rss if count > 1 else float(rss[0]),
        )

    def of_outcome(self, number: int) -> RegionStatistics:
        if self.outcomes == 1:
            return self
        size = len(self.score) // self.outcomes
        own = slice(number * size, (number + 1) * size)
        coupling = self.coupling[: self.score[own].size]  # a batch has none
        return self._with_each(lambda values: values[own], coupling=coupling, rss=self.rss[number])

    def as_further_terms(self) -> RegionStatistics:
        """The statistics as if each outcome's terms were further terms of one model. That serves
        the average over resolutions, which treats each term on its own and does not read G."""
        count = self.outcomes
        return self._with_each(
            lambda values: side_by_side(values, count),
            gram=np.zeros(0),
            rows=self.of_outcome(0).rows,
            widths=self.widths * count,
            levels=self.levels * count,
        )
