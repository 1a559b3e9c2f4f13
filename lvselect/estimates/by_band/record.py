"""The effects in the bands, without the rows. It is what a saved file holds.

Below, B is the number of bands and q of the tested columns. A contrast has B * q weights, band by
band.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...datatypes import Array, Coordinate
from ...linalg import blocks_of
from ...regression.noise import VarianceNoise
from ..averages.record import Coefficients


@dataclass(frozen=True)
class Breaks:
    """The bands (low, high] between some `edges`. The first also holds its low end."""

    edges: Array
    coordinate: Coordinate
    tolerance: float
    typed: bool  # whether the user gave them

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    def folded(self, values: Array) -> Array:
        return self.coordinate.fold(values, self.edges[0])

    def locate(self, points: Array) -> Array:
        """The band of each of some (1, n) `points`; -1 outside all."""
        values = self.folded(points[0])
        band = np.searchsorted(self.edges[1:] + self.tolerance, values)
        return np.where((values < self.edges[0] - self.tolerance) | (band == self.size), -1, band)


@dataclass(frozen=True)
class BandEffects:
    breaks: Breaks
    held: Array  # (B, 2): the least and the greatest value in each band; NaN without rows
    rows: int
    terms: list[list[Coefficients]]  # for each band, of each term
    covariance: Array  # (B * q, B * q)
    noise: VarianceNoise | None  # where that is known, and small enough to keep
    independent: bool  # whether the bands share no unit and no coefficient
    #: By term, (B, levels, 4): each level's adjusted mean on the link's scale, its standard error,
    #: its degrees of freedom, and the number of units.
    means: dict[int, Array]

    @property
    def estimate(self) -> Array:
        return np.concatenate([term.estimate for band in self.terms for term in band])

    @property
    def estimable_bands(self) -> int:
        """The number of bands in which some effect can be estimated."""
        return sum(
            any(term.of(contrast).se > 0 for term in band for contrast in term.contrasts)
            for band in self.terms
        )

    @property
    def is_sandwich(self) -> bool:
        return any(term.robust for band in self.terms for term in band)

    def df(self, contrast: Array) -> float:
        """The degrees of freedom of one contrast."""
        blocks = blocks_of(tuple(len(term.estimate) for term in self.terms[0]))
        by_band = contrast.reshape(len(self.terms), -1)
        used = np.argwhere(blocks.total(by_band != 0))
        if self.noise is not None and len(used) > 1:
            return self.noise.df(contrast[None])
        df = np.full(len(by_band), np.inf)
        for band, term in used:
            own = self.terms[band][term].df_of(by_band[band, blocks.term == term])
            df[band] = min(df[band], own)
        if not self.independent:
            return float(df.min())
        variance = (contrast * (self.covariance @ contrast)).reshape(by_band.shape).sum(axis=1)
        return float(variance.sum() ** 2 / (variance**2 / df).sum())  # as in Welch's test

    def joint_test(self, contrasts: Array, values: Array) -> tuple[float, int, float]:
        """Wald's F that some (c, B * q) `contrasts` have these `values`, and its two degrees of
        freedom. A sandwich takes Hotelling's distribution. F is NaN if the units are too few."""
        covariance = contrasts @ self.covariance @ contrasts.T
        scale = covariance.diagonal() ** -0.5
        sizes, vectors = np.linalg.eigh(covariance * scale * scale[:, None])
        kept = sizes > 1e-10
        to_independent = (vectors[:, kept] / np.sqrt(sizes[kept])).T * scale
        rank, standardised = int(kept.sum()), to_independent @ contrasts
        statistic = ((to_independent @ (contrasts @ self.estimate - values)) ** 2).mean()
        if len(contrasts) == 1:
            return statistic, 1, self.df(contrasts[0])

        if self.noise is not None and self.is_sandwich:
            df = self.noise.df(standardised)
        else:  # the F distribution with the statistic's mean (Fai and Cornelius, 1996)
            each = np.array(list(map(self.df, contrasts if self.noise is None else standardised)))
            df = each.min() if each.min() <= 2 else 2 + 1 / np.mean(1 / (each - 2))
        denominator = df - rank + 1 if self.is_sandwich else df
        if denominator <= 0 or rank < np.linalg.matrix_rank(contrasts * scale[:, None]):
            return np.nan, rank, np.nan
        return statistic * denominator / df, rank, denominator
