"""The average over resolutions, on the tiles between all their knots.

Each quantity is averaged over the resolutions that can estimate it, and is NaN if none can.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import expit

from ...datatypes import Array
from ...design.layout import Layout
from ...linalg import blocks_of
from ..answers import Contrasts, Effects, Hypotheses, Marginals
from ..draws import DrawnPart, Draws
from ..given_model import Conditional
from ..logs import log, log_sum
from .mixture import Mixture, normalised
from .resolution import Resolution


class _SideBySide:
    """The `Marginals` of several terms' contrasts."""

    def __init__(self, parts: list[Mixture]) -> None:
        self._parts = parts
        self.term_of: Array = np.concatenate([part.term_of for part in parts])
        self.estimable: Array = np.hstack([part.estimable for part in parts])

    @property
    def mean(self) -> Array:
        return np.hstack([part.mean for part in self._parts])

    def effects(self, points: Array, alpha: float | None) -> Effects:
        return Effects(
            *np.concatenate([part.effects(points, alpha) for part in self._parts], axis=2)
        )

    def signs(self, points: Array) -> Array:
        return np.concatenate([part.signs(points) for part in self._parts], axis=2)


class Average:
    """The `Answers` of a fit with fixed knots."""

    def __init__(self, layout: Layout, resolutions: Sequence[Resolution]) -> None:
        self.layout, self.resolutions = layout, list(resolutions)
        #: (resolutions,). Where several outcomes' terms stand side by side, (resolutions, terms).
        self.log_bf = np.array([r.posterior.log_bf for r in resolutions])
        self.weights = np.exp(self.log_bf - log_sum(self.log_bf, axis=0))
        self.term_of = blocks_of(resolutions[0].stats.widths).term
        centres = layout.tiles.centres
        self.regions = [grid.locate(centres) for grid in layout.grids]
        self.covered = np.array([grid.covers(centres).all(axis=0) for grid in layout.grids])
        #: (resolutions, tiles, terms): whether a resolution can test a term in a tile.
        self.can_test = (
            self.on_tiles([r.stats.estimable for r in resolutions]) & self.covered[..., None]
        )
        self.testable: Array = self.can_test.any(axis=0)
        self.log_on = self.on_tiles([r.posterior.on for r in resolutions])

    @functools.cached_property
    def columns(self) -> Mixture:
        return Mixture(self, None)

    def contrasts(self, by_term: Sequence[Contrasts]) -> Marginals:
        return _SideBySide([Mixture(self, contrasts) for contrasts in by_term])

    def on_tiles(self, by_region: Sequence[Array]) -> Array:
        return np.array([a[regions] for a, regions in zip(by_region, self.regions, strict=True)])

    def _combine(self, allowed: Array, logs: Array, information: Array, error: Array) -> Hypotheses:
        """Average the `logs` of on, off, prior on and prior off, each (resolutions, ...)."""
        weights = normalised(self.log_bf, allowed)
        equal = normalised(np.zeros_like(self.log_bf), allowed)
        known = allowed.any(axis=0)
        on, off = np.where(known, log_sum(logs[:2] + weights, axis=1), np.nan)
        prior_on, prior_off = np.where(known, log_sum(logs[2:] + equal, axis=1), np.nan)
        prob, shares = expit(on - off), np.exp(weights)
        errors = np.array([r.posterior.log_bf_error for r in self.resolutions])
        moved = (np.exp(logs[0]) - prob) * errors.reshape(-1, *[1] * (allowed.ndim - 1))
        return Hypotheses(
            prob,
            np.exp(prior_on),
            (on - off - prior_on + prior_off) / np.log(10),
            (shares * information).sum(axis=0),
            np.sqrt((shares**2 * (error**2 + moved**2)).sum(axis=0)),
        )

    @functools.cached_property
    def tests(self) -> Hypotheses:
        """The probability of an effect of each term in each tile, as (tiles, terms)."""
        priors = []
        for r in self.resolutions:
            tests, pieces = r.stats.tests.astype(int), r.stats.pieces
            priors.append(
                np.stack(r.prior_odds(tests if pieces is None else pieces.any(1) @ tests), 1)
            )
        off = self.on_tiles([r.posterior.off for r in self.resolutions])
        logs = np.array([self.log_on, off, *np.moveaxis(self.on_tiles(priors), 2, 0)])
        information = self.on_tiles([r.stats.information for r in self.resolutions])
        error = self.on_tiles([r.posterior.error for r in self.resolutions])
        return self._combine(self.can_test, logs, information, error)

    @functools.cached_property
    def terms(self) -> Hypotheses:
        """The probability of an effect of each term anywhere."""
        logs = [
            [r.posterior.term_on, r.posterior.term_off, *r.prior_odds(r.stats.tests.sum(axis=0))]
            for r in self.resolutions
        ]
        information = np.array([r.stats.information.sum(axis=0) for r in self.resolutions])
        allowed = self.can_test.any(axis=1)
        return self._combine(
            allowed, np.swapaxes(logs, 0, 1), information, np.zeros_like(information)
        )

    def somewhere(self, term: int, tiles: Array) -> Hypotheses:
        """The probability of an effect of `term` in any of the mask `tiles`."""
        allowed = (self.can_test[:, :, term] & tiles).any(axis=1)
        logs, information = np.zeros((4, len(allowed))), np.zeros(len(allowed))
        for i in np.flatnonzero(allowed):
            resolution = self.resolutions[i]
            regions = np.zeros(len(resolution.stats.rows), dtype=bool)
            regions[self.regions[i][tiles & self.can_test[i, :, term]]] = True
            logs[:, i] = resolution.somewhere(term, regions)
            information[i] = resolution.stats.information[regions, term].sum()
        return self._combine(allowed, logs, information, np.zeros_like(information))

    def options(self, term: int, first: int, count: int) -> Array:
        """(tiles, 1 + count): the probability of no effect and of each of a term's options."""
        complete = self.on_tiles([r.stats.estimable_columns for r in self.resolutions])
        allowed = self.can_test[:, :, term] & complete[:, :, self.term_of == term].all(axis=2)
        chances = self.on_tiles(
            [
                np.column_stack([np.exp(p.off[:, term]), p.options[:, first : first + count]])
                for _, p, _ in self.resolutions
            ]
        )
        mixed = np.einsum("rc,rco->co", np.exp(normalised(self.log_bf, allowed)), chances)
        return mixed / np.where(allowed.any(axis=0), mixed.sum(axis=1), np.nan)[:, None]

    @property
    def largest(self) -> int:
        """The most coefficients that one draw can hold."""
        return max(resolution.posterior.mean.size for resolution in self.resolutions)

    def draw(self, size: int, rng: np.random.Generator) -> Draws:
        """Joint draws of the effects' polynomials.

        Each draw ranks the resolutions at random, by their weights, and each effect takes the
        first of them that can estimate it.
        """
        count = len(self.resolutions)
        keys = self.log_bf + rng.gumbel(size=(size, count))
        # Effects that the same resolutions can estimate share a pattern.
        patterns, which = np.unique(
            self.columns.allowed.reshape(count, -1), axis=1, return_inverse=True
        )
        pattern_of = np.repeat(which.ravel(), self.layout.powers)
        first = (keys[:, :, None] + log(patterns * 1.0)).argmax(axis=1)  # (size, patterns)
        first[:, ~patterns.any(axis=0)] = -1
        parts = []
        for number, resolution in enumerate(self.resolutions):
            if not len(needed := np.flatnonzero((first == number).any(axis=1))):
                continue
            conditional = Conditional(resolution.stats, resolution.priors.effects)
            drawn = conditional.draw(*resolution.draw_models(len(needed), rng), rng)
            served, kind = np.unique(first[needed] == number, axis=0, return_inverse=True)
            for code, patterns_served in enumerate(served):
                alike = np.flatnonzero(kind.ravel() == code)
                to_tiles = sparse.csr_array(
                    self.columns.to_tiles[number].multiply(patterns_served[pattern_of])
                )
                parts.append(DrawnPart(needed[alike], drawn[alike].T.tocsr(), to_tiles))
        return Draws(size, self.columns.mean.size, parts)
