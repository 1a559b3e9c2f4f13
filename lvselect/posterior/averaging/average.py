"""The average over resolutions, on the cells between all their knots.

Each quantity is averaged over the resolutions that can estimate it, and is NaN if none can.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from ...datatypes import Array
from ...design.layout import Layout
from ...design.linalg import blocks_of
from ..draws import DrawnPart, Draws
from ..given_model import Conditional
from ..logs import log, log_sum
from .quantiles import mixture_quantile
from .resolution import Resolution


class Hypotheses(NamedTuple):
    """Posterior and prior probabilities of an effect, and how much data bear on it."""

    prob: Array
    prior_prob: Array
    log10_bf: Array
    information: Array
    error: Array  # Monte Carlo standard error of `prob`


class Effects(NamedTuple):
    """Each is (points, columns)."""

    estimate: Array
    sd: Array
    lower: Array
    upper: Array


def _normalised(log_weights: Array, allowed: Array) -> Array:
    """Log weights of the resolutions (the first axis), among those `allowed`."""
    logs = np.where(allowed, log_weights.reshape(-1, *[1] * (allowed.ndim - 1)), -np.inf)
    return logs - np.where(allowed.any(axis=0), log_sum(logs, axis=0), 0)


class Average:
    def __init__(self, layout: Layout, resolutions: Sequence[Resolution]) -> None:
        self.layout, self.resolutions = layout, list(resolutions)
        self.log_bf = np.array([r.posterior.log_bf for r in resolutions])
        self.weights = np.exp(self.log_bf - log_sum(self.log_bf))
        stats, centres = resolutions[0].stats, layout.cells.centres
        self.term_of = blocks_of(stats.widths).term
        self.regions = [grid.locate(centres) for grid in layout.grids]
        covered = np.array([grid.covers(centres).all(axis=0) for grid in layout.grids])[:, :, None]
        self.testable = self._on_cells([r.stats.estimable for r in resolutions]) & covered
        columns = self._on_cells([r.stats.estimable_columns for r in resolutions]) & covered
        #: (cells, columns): whether the effect can be reported.
        self.estimable = columns.any(axis=0)
        # Predictions still need a value there, and take the smallest that fits the data.
        self._allowed = np.where(self.estimable, columns, self.testable[:, :, self.term_of])
        self._on = self._on_cells([r.posterior.on for r in resolutions])
        self._shares = np.exp(_normalised(self.log_bf, self._allowed))
        self._mass = self._shares * np.exp(self._on[:, :, self.term_of])

    def _on_cells(self, by_region: Sequence[Array]) -> Array:
        return np.array([a[regions] for a, regions in zip(by_region, self.regions, strict=True)])

    def _combine(self, allowed: Array, logs: Array, information: Array, error: Array) -> Hypotheses:
        """Average the `logs` of on, off, prior on and prior off, each (resolutions, ...)."""
        weights, equal = _normalised(self.log_bf, allowed), _normalised(0 * self.log_bf, allowed)
        missing = np.where(allowed.any(axis=0), 0, np.nan)
        on, off = log_sum(logs[:2] + weights, axis=1) + missing
        prior_on, prior_off = log_sum(logs[2:] + equal, axis=1) + missing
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
        """Of an effect of each term in each cell, as (cells, terms)."""
        priors = []
        for r in self.resolutions:
            tests, pieces = r.stats.tests.astype(int), r.stats.pieces
            priors.append(
                np.stack(r.prior_odds(tests if pieces is None else pieces.any(1) @ tests), 1)
            )
        off = self._on_cells([r.posterior.off for r in self.resolutions])
        logs = np.array([self._on, off, *np.moveaxis(self._on_cells(priors), 2, 0)])
        information = self._on_cells([r.stats.information for r in self.resolutions])
        error = self._on_cells([r.posterior.error for r in self.resolutions])
        return self._combine(self.testable, logs, information, error)

    @functools.cached_property
    def terms(self) -> Hypotheses:
        """Of an effect of each term anywhere."""
        logs = [
            [r.posterior.term_on, r.posterior.term_off, *r.prior_odds(r.stats.tests.sum(axis=0))]
            for r in self.resolutions
        ]
        information = np.array([r.stats.information.sum(axis=0) for r in self.resolutions])
        allowed = self.testable.any(axis=1)
        return self._combine(allowed, np.swapaxes(logs, 0, 1), information, 0 * information)

    def somewhere(self, term: int, cells: Array) -> Hypotheses:
        """Of an effect of `term` in any of the mask `cells`."""
        allowed = (self.testable[:, :, term] & cells).any(axis=1)
        logs, information = np.zeros((4, len(allowed))), np.zeros(len(allowed))
        for i in np.flatnonzero(allowed):
            resolution = self.resolutions[i]
            regions = np.zeros(len(resolution.stats.rows), dtype=bool)
            regions[self.regions[i][cells & self.testable[i, :, term]]] = True
            logs[:, i] = resolution.somewhere(term, regions)
            information[i] = resolution.stats.information[regions, term].sum()
        return self._combine(allowed, logs, information, 0 * information)

    def options(self, term: int, first: int, count: int) -> Array:
        """(cells, 1 + count): the probability of no effect and of each of a term's options."""
        complete = self._on_cells([r.stats.estimable_columns for r in self.resolutions])
        allowed = self.testable[:, :, term] & complete[:, :, self.term_of == term].all(axis=2)
        chances = self._on_cells(
            [
                np.column_stack([np.exp(p.off[:, term]), p.options[:, first : first + count]])
                for _, p, _ in self.resolutions
            ]
        )
        mixed = np.einsum("rc,rco->co", np.exp(_normalised(self.log_bf, allowed)), chances)
        return mixed / np.where(allowed.any(axis=0), mixed.sum(axis=1), np.nan)[:, None]

    def effects(self, points: Array, alpha: float | None) -> Effects:
        """The effects' moments at `points`; their equal-tailed intervals too, given an `alpha`."""
        layout, cells = self.layout, self.layout.cells.locate(points)
        back: Array | slice = slice(None)
        if layout.degree == 0:
            cells, first, back = np.unique(cells, return_index=True, return_inverse=True)
            points = points[:, first]
        blocks = self.resolutions[0].stats.region_blocks
        places = np.arange(len(blocks.term)).reshape(-1, layout.powers)
        # Where the covariances of one column's powers are among its term's.
        entries = blocks.diagonal[places][:, :, None] + places[:, None] - places[:, :, None]
        mass, slabs = self._mass[:, cells], []
        for grid, regions, (_, posterior, _) in zip(
            layout.grids, self.regions, self.resolutions, strict=True
        ):
            own = regions[cells]
            powers = grid.powers(points, own, layout.degree).T
            mean = np.einsum("nk,nck->nc", powers, posterior.mean[own][:, places])
            variance = np.einsum(
                "nk,nckl,nl->nc", powers, posterior.covariance[own][:, entries], powers
            )
            slabs.append((own, powers, mean, np.maximum(variance, 0)))
        means, variances = (
            np.array([slab[2] for slab in slabs]),
            np.array([slab[3] for slab in slabs]),
        )
        estimate = (mass * means).sum(axis=0)
        spread = (mass * (variances + (means - estimate) ** 2)).sum(axis=0)
        sd = np.sqrt(spread + np.maximum(1 - mass.sum(axis=0), 0) * estimate**2)
        lower, upper = np.zeros((2, *estimate.shape))
        if alpha is not None:
            point, column = np.nonzero(mass.sum(axis=0) > alpha / 2)
            df = self.resolutions[0].stats.df
            for start in range(0, len(point), 2000):
                at = point[start : start + 2000], column[start : start + 2000]
                parts = [
                    self._components(r, slab, mass[r][at], at, places, entries)
                    for r, slab in enumerate(slabs)
                    if mass[r][at].max() > 1e-9
                ]
                weight, mean, deviation = map(np.hstack, zip(*parts, strict=True))
                lower[at] = mixture_quantile(weight, mean, deviation, df, alpha / 2)
                upper[at] = 0 - mixture_quantile(weight, -mean, deviation, df, alpha / 2)
        missing = np.where(self.estimable[cells], 0, np.nan)
        return Effects(*((values + missing)[back] for values in (estimate, sd, lower, upper)))

    def _components(
        self,
        number: int,
        slab: tuple[Array, ...],
        mass: Array,
        at: tuple[Array, Array],
        places: Array,
        entries: Array,
    ) -> tuple[Array, Array, Array]:
        """One resolution's components at (point, column) pairs, moved and stretched so that
        their mixture has the exact mean and variance."""
        posterior, (point, column) = self.resolutions[number].posterior, at
        region, powers, mean, variance = slab[0][point], slab[1][point], slab[2][at], slab[3][at]
        weight = posterior.component_weight[region, :, self.term_of[column]]
        centres = posterior.component_mean[region[:, None], :, places[column]]
        spreads = posterior.component_covariance[region[:, None, None], :, entries[column]]
        centres = np.einsum("nk,nkc->nc", powers, centres)
        spreads = np.maximum(np.einsum("nk,nklc,nl->nc", powers, spreads, powers), 0)
        none = ~weight.any(axis=1)
        weight[none, 0], spreads[none, 0] = 1, variance[none]
        # A grouping that puts a level with the reference adds to the atom at zero.
        weight = weight / weight.sum(axis=1, keepdims=True) * (spreads > 1e-10 * variance[:, None])
        share = np.maximum(weight.sum(axis=1), 1e-100)
        own_mean = (weight * centres).sum(axis=1) / share
        centres -= own_mean[:, None]
        own_variance = np.maximum((weight * (spreads + centres**2)).sum(axis=1) / share, 1e-300)
        wanted = (variance - mean**2 * (1 - share) / share * (share < 1 - 1e-9)) / share
        stretch = np.sqrt(np.where(wanted > 0, wanted, own_variance) / own_variance)[:, None]
        return (
            mass[:, None] * weight,
            (mean / share)[:, None] + stretch * centres,
            stretch * np.sqrt(spreads),
        )

    @functools.cached_property
    def _to_cells(self) -> list[sparse.csr_array]:
        """For each resolution, the map from its regions' polynomials to the cells'."""
        layout, maps = self.layout, []
        points, cells, projection = layout.cells.quadrature(layout.degree)
        size, columns, powers = layout.cells.size, len(self.term_of), layout.powers
        for grid, regions in zip(layout.grids, self.regions, strict=True):
            values = grid.powers(points, regions[cells], layout.degree).reshape(powers, size, -1)
            cell, column, old, new = np.indices((size, columns, powers, powers), sparse=True)
            source, target = (regions[cell] * columns + column), cell * columns + column
            parts = (
                (values @ projection.T)[old, cell, new],
                source * powers + old,
                target * powers + new,
            )
            data, rows, targets = (part.ravel() for part in np.broadcast_arrays(*parts))
            shape = grid.size * columns * powers, size * columns * powers
            maps.append(sparse.csr_array((data, (rows, targets)), shape=shape))
        return maps

    @functools.cached_property
    def mean(self) -> Array:
        """The mean effects' polynomials, as (cells, columns * powers)."""
        shape = (*self.estimable.shape, self.layout.powers)
        parts = zip(self._mass, self.resolutions, self._to_cells, strict=True)
        total = sum(
            m[:, :, None] * (r.posterior.mean.ravel() @ to).reshape(shape) for m, r, to in parts
        )
        return np.reshape(total, (shape[0], -1))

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
        patterns, which = np.unique(self._allowed.reshape(count, -1), axis=1, return_inverse=True)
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
            for code, own in enumerate(served):
                alike = np.flatnonzero(kind.ravel() == code)
                to_cells = sparse.csr_array(self._to_cells[number].multiply(own[pattern_of]))
                parts.append(DrawnPart(needed[alike], drawn[alike].T.tocsr(), to_cells))
        return Draws(size, self.mean.size, parts)
