"""One term's evidence in every outcome (docs/method.rst, "Screening many outcomes").

An outcome's t are its m = B d estimates, of d columns in B bands, standardised within each band.
With no effect they are jointly Student's t, with a scale matrix N that all outcomes share. An
effect in a stretch of the bands adds a *shape* to N. The statistic is the Bayes factor, averaged
over the shapes. Below, K is the number of outcomes and S that of the stretches.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..datatypes import Array
from ..linalg import pseudo_power, transpose

#: An effect's sizes in standard errors, and its correlations between neighbouring bands.
_SIZES, _SMOOTHNESS = (2, 4, 8), (0.95, 0.0)
#: The null is estimated from this share of the outcomes, if there are so many for each t.
_QUIET, _OUTCOMES_A_T = 0.8, 10
#: Half of the null draws have a tail probability that is even on the log scale, down to the least.
_DRAWS, _LEAST_TAIL = 30_000, 1e-30
_BLOCK_VALUES = 2**18


class Standardiser:
    """Takes a term's estimates to t with the design's own correlations, whatever rows are
    missing."""

    def __init__(self, covariance: Array, width: int) -> None:
        self.bands, self.width = len(covariance) // width, width
        typical = np.einsum("bibj->ij", covariance.reshape((self.bands, width) * 2)) / self.bands
        scale = np.where(typical.diagonal() > 0, typical.diagonal(), 1) ** -0.5
        # One whitening for all bands, so that no coding of a factor changes the result.
        self._whitening = pseudo_power(typical * scale * scale[:, None], -0.5) * scale
        within = self._within_bands(covariance[None])[0]
        self.correlation: Array = within @ covariance @ within.T

    def _within_bands(self, covariance: Array) -> Array:
        blocks = np.einsum("kbibj->kbij", covariance.reshape(-1, *(self.bands, self.width) * 2))
        roots = pseudo_power(self._whitening @ blocks @ self._whitening.T, -0.5) @ self._whitening
        return np.einsum("kbij,bc->kbicj", roots, np.eye(self.bands)).reshape(covariance.shape)

    def __call__(self, covariance: Array) -> Array:
        """The (k, m, m) maps for estimates with these covariances."""
        within = self._within_bands(covariance)
        own = pseudo_power(within @ covariance @ transpose(within), -0.5)
        return pseudo_power(self.correlation, 0.5) @ own @ within


def _radius(tail: Array, rank: int, df: Array | float) -> Array:
    """The squared length that a standard Student vector exceeds with this probability."""
    share = special.betaincinv(np.divide(df, 2), rank / 2, tail)
    return df * (1 - share) / np.maximum(share, 1e-300)


class Evidence(NamedTuple):
    p_value: Array  # (K,)
    log_bf: Array  # (K,)
    p_varies: Array  # (K,)
    prob: Array  # (K, B): of an effect in each band
    stretch: Array  # (K, 2): the first and the last band of the likeliest one
    peak: Array  # (K,): the band in that with the largest t
    inflation: float  # the null's mean variance over the design's


class Weigher:
    """Weighs the evidence of (K, m) `t`, each with its own `df`, that have this `correlation` by
    design."""

    def __init__(self, t: Array, df: Array, correlation: Array, bands: int) -> None:
        values, vectors = np.linalg.eigh(correlation)
        kept, self._bands = values > 1e-9, bands
        self._to_white, self._t = (vectors[:, kept] / np.sqrt(values[kept])).T, t
        self._white, self._own_df, self._rank = t @ self._to_white.T, df, int(kept.sum())

        # Outcomes that lack some rows are given the length that is as rare with all of them.
        self._df, lengths = float(df.max()), (self._white**2).sum(axis=1)
        fewer = np.flatnonzero((df < self._df) & (lengths > 0))
        tails = special.fdtrc(self._rank, df[fewer], lengths[fewer] / self._rank).clip(1e-300)
        self._scaled = self._white.copy()
        self._scaled[fewer] *= np.sqrt(_radius(tails, self._rank, self._df) / lengths[fewer])[
            :, None
        ]

    @functools.cached_property
    def _null(self) -> Array:
        """N on the white scale. Samples share noise that no column explains, which the quietest
        outcomes show. It is never below the design's."""
        null, cut = np.eye(self._rank), special.chdtri(self._rank, 1 - _QUIET)
        if len(self._t) < _OUTCOMES_A_T * self._rank:
            return null
        tails = special.stdtr(self._df, -abs(some := self._scaled[:: 1 + len(self._t) // 20_000]))
        scores = -np.sign(some) * special.ndtri(tails.clip(1e-300))
        for _ in range(30):
            quiet = scores[(scores @ np.linalg.pinv(null) * scores).sum(axis=1) < cut]
            if len(quiet) <= self._rank:  # nearly every outcome has an effect
                return np.eye(self._rank)
            null = quiet.T @ quiet / len(quiet) * _QUIET / special.chdtr(self._rank + 2, cut)
        values, vectors = np.linalg.eigh(null)
        return vectors * np.maximum(values, 1) @ vectors.T

    @functools.cached_property
    def _shapes(self) -> tuple[Array, Array]:
        """N and then N plus each shape, on the white scale; and each shape's (S,) stretch, as a
        matrix of indicators."""
        at, width = np.arange(self._bands), self._t.shape[1] // self._bands
        # What a subject's visits share cancels in a change, so sizes are in the errors that remain.
        precision = (self._to_white**2).sum(axis=0)
        unit, shapes, owners = 1 / precision[precision > 1e-9].mean(), [self._null], []
        for number, (first, last) in enumerate(zip(*np.triu_indices(self._bands), strict=True)):
            inside = (at >= first) & (at <= last)
            for smoothness in _SMOOTHNESS if last > first else _SMOOTHNESS[-1:]:
                shape = np.kron(
                    np.outer(inside, inside) * smoothness ** abs(at[:, None] - at), np.eye(width)
                )
                shape = self._to_white @ shape @ self._to_white.T
                shapes += [self._null + unit * size**2 * shape for size in _SIZES]
                owners += [number] * len(_SIZES)
        return np.array(shapes), np.eye(owners[-1] + 1)[owners]

    def _factors(self, white: Array) -> tuple[Array, Array]:
        """The log Bayes factors, and the (K, S) probabilities of the stretches given an effect."""
        (shapes, owners), (row, column) = self._shapes, np.triu_indices(self._rank)
        forms = np.linalg.inv(shapes)[:, row, column] * np.where(row == column, 1, 2) / self._df
        log_dets, factors, chances = np.linalg.slogdet(shapes)[1] / 2, [], []
        for block in np.array_split(white, 1 + len(white) * max(forms.shape) // _BLOCK_VALUES):
            logs = np.log1p((block[:, row] * block[:, column]) @ forms.T)
            logs = logs * (-(self._df + self._rank) / 2) - log_dets
            top = logs[:, 1:].max(axis=1, initial=-np.inf)
            by_stretch = np.exp(logs[:, 1:] - top[:, None]) @ owners
            factors.append(top + np.log(by_stretch.sum(axis=1) / len(owners)) - logs[:, 0])
            chances.append((by_stretch / by_stretch.sum(axis=1, keepdims=True)).astype(np.float32))
        return np.concatenate(factors), np.concatenate(chances)

    def _p_values(self, log_bf: Array, rng: np.random.Generator) -> Array:
        """The p-values from one set of null draws, of which half lie far out and count for less."""
        even = (np.arange(_DRAWS // 2) + 0.5) / (_DRAWS // 2)
        tails = np.concatenate([even, _LEAST_TAIL**even])
        weights = 1 / (1 - 1 / (tails * np.log(_LEAST_TAIL)))
        directions = rng.standard_normal((len(tails), self._rank))
        # The radius is smooth in the tail's logit, so a few hundred exact values give them all.
        logits = np.linspace(special.logit(_LEAST_TAIL), special.logit(tails.max()), 600)
        exact = np.log(_radius(special.expit(logits), self._rank, self._df))
        radius = np.exp(np.interp(special.logit(tails), logits, exact))
        directions *= np.sqrt(radius / (directions**2).sum(axis=1))[:, None]
        drawn = self._factors(directions @ linalg.cholesky(self._null))[0]
        order = np.argsort(-drawn)
        return np.interp(-log_bf, -drawn[order], np.cumsum(weights[order]) / weights.sum())

    def _p_varies(self, constant: Array, ranks: Array) -> Array:
        """The moderated F test against an effect that is the same in all bands, which would move
        the t by (K, m, d) `constant`. `ranks` is the number of each outcome's estimates."""
        whitening = pseudo_power(self._null, -0.5)
        t, basis = self._white @ whitening, whitening @ self._to_white @ constant
        basis = basis / np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-300)
        basis = basis @ pseudo_power(transpose(basis) @ basis, -0.5)
        left = (t**2).sum(axis=1) - ((t[:, None] @ basis) ** 2).sum(axis=(1, 2))
        df = ranks - (basis**2).sum(axis=(1, 2)).round()
        return np.where(
            df > 0, special.fdtrc(df.clip(1), self._own_df, left.clip(0) / df.clip(1)), np.nan
        )

    def weigh(self, constant: Array, ranks: Array, rng: np.random.Generator) -> Evidence:
        log_bf, chances = self._factors(self._scaled)
        # The share of the outcomes that have an effect, by EM, with one more of each kind.
        share, anywhere = 0.1, np.zeros(0)
        for _ in range(100):
            anywhere = special.expit(special.logit(share) + log_bf)
            share = (anywhere.sum() + 1) / (len(anywhere) + 2)

        stretches, at = np.transpose(np.triu_indices(self._bands)), np.arange(self._bands)
        holds, best = (stretches[:, :1] <= at) & (at <= stretches[:, 1:]), chances.argmax(axis=1)
        sizes = (self._t**2).reshape(len(self._t), self._bands, -1).sum(axis=2)
        return Evidence(
            p_value=self._p_values(log_bf, rng),
            log_bf=log_bf,
            p_varies=self._p_varies(constant, ranks),
            prob=np.minimum(anywhere[:, None] * (chances @ holds), 1),
            stretch=stretches[best],
            peak=np.where(holds[best], sizes, -1).argmax(axis=1),
            inflation=float(self._null.diagonal().mean()),
        )
