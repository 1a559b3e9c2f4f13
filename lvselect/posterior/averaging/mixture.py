"""The marginal posterior of effects under fixed knots: an atom at zero, and a mixture over the
resolutions and their models."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from ...datatypes import Array
from ...design.statistics import RegionStatistics
from ..answers import LEAST_INFORMATION, Contrasts, Effects
from ..logs import log_sum
from .quantiles import mass_below_zero, mixture_quantile
from .resolution import Resolution

if TYPE_CHECKING:
    from .average import Average

_BATCH = 2000  # (point, effect) pairs whose components are held at once


def normalised(log_weights: Array, allowed: Array) -> Array:
    """Log weights of the resolutions (the first axis), among those `allowed`."""
    between = tuple(range(1, 1 + allowed.ndim - log_weights.ndim))
    logs = np.where(allowed, np.expand_dims(log_weights, between), -np.inf)
    return logs - np.where(allowed.any(axis=0), log_sum(logs, axis=0), 0)


class _Slab(NamedTuple):
    """One resolution's posterior of k effects in each region, given that they are active."""

    mean: Array  # (regions, k, powers)
    covariance: Array  # (regions, k, powers, powers)
    component_mean: Array  # (regions, components, k, powers)
    component_covariance: Array
    component_weight: Array  # (regions, components, terms)


class _AtPoints(NamedTuple):
    """A `_Slab` at some points."""

    region: Array  # (points,)
    powers: Array  # (points, powers)
    mean: Array  # (points, k)
    variance: Array


def _slab(resolution: Resolution, contrasts: Contrasts | None) -> _Slab:
    posterior = resolution.posterior
    blocks = resolution.stats.region_blocks
    powers = resolution.stats.powers
    places = np.arange(len(blocks.term)).reshape(-1, powers)  # (columns, powers)
    means = [moment[..., places] for moment in (posterior.mean, posterior.component_mean)]
    flat = posterior.covariance, posterior.component_covariance
    if contrasts is None:
        # Where the covariances of one column's powers are among its term's.
        entries = blocks.diagonal[places][:, :, None] + places[:, None] - places[:, :, None]
        covariances = [covariance[..., entries] for covariance in flat]
    else:
        term, weights = contrasts
        width, mine = weights.shape[1], blocks.term[blocks.row] == term
        means = [weights @ mean[..., blocks.term[::powers] == term, :] for mean in means]
        whole = [
            covariance[..., mine].reshape(*covariance.shape[:-1], *(width, powers) * 2)
            for covariance in flat
        ]
        covariances = [
            np.einsum("ki,...ipjq,kj->...kpq", weights, covariance, weights, optimize=True)
            for covariance in whole
        ]
    return _Slab(means[0], covariances[0], means[1], covariances[1], posterior.component_weight)


def can_estimate_in_regions(stats: RegionStatistics, contrasts: Contrasts | None) -> Array:
    """(regions, k). A contrast a is estimable where the projection onto the identified
    directions, the basis times its inverse, leaves it as it is."""
    if contrasts is None:
        return stats.estimable_columns
    term, weights = contrasts
    if stats.pieces is not None:
        in_term = np.repeat(np.arange(len(stats.widths)), stats.widths) == term
        return ~(~stats.estimable_columns[:, in_term] @ (weights != 0).T)
    blocks, width = stats.blocks, stats.blocks.widths[term]
    basis, inverse = (
        flat[:, blocks.term[blocks.row] == term].reshape(-1, width, width)
        for flat in (stats.basis, stats.inverse)
    )
    wanted = np.kron(weights, np.eye(stats.powers))
    error = abs(wanted @ basis @ inverse - wanted).max(axis=2) / abs(wanted).max(axis=1)
    return (error < 1e-4).reshape(len(basis), len(weights), -1).all(axis=2)


class Mixture:
    """The `Marginals` of all the tested columns, or of some `contrasts`."""

    def __init__(self, average: Average, contrasts: Contrasts | None) -> None:
        self._average, self._layout = average, average.layout
        self._slabs = [_slab(resolution, contrasts) for resolution in average.resolutions]
        self.term_of = average.term_of
        if contrasts is not None:
            self.term_of = np.full(len(contrasts.weights), contrasts.term)
        known = average.on_tiles(
            [can_estimate_in_regions(r.stats, contrasts) for r in average.resolutions]
        )
        known &= average.covered[..., None]
        self.estimable: Array = np.asarray(known.any(axis=0))
        # Predictions still need a value elsewhere, and take the smallest that fits the data.
        self.allowed = np.where(self.estimable, known, average.can_test[:, :, self.term_of])
        log_bf = average.log_bf if average.log_bf.ndim == 1 else average.log_bf[:, self.term_of]
        #: (resolutions, tiles, k): the weight of a resolution, and of an effect in it.
        self._share = np.exp(normalised(log_bf, self.allowed))
        self._mass = self._share * np.exp(average.log_on[:, :, self.term_of])

    def _at(self, points: Array) -> tuple[Array, Array | slice, list[_AtPoints]]:
        """The tiles that need work, how to get the points' values from theirs, and the slabs."""
        layout, tiles = self._layout, self._layout.tiles.locate(points)
        back: Array | slice = slice(None)
        if layout.degree == 0:
            tiles, first, back = np.unique(tiles, return_index=True, return_inverse=True)
            points = points[:, first]
        at_points = []
        for grid, regions, slab in zip(
            layout.grids, self._average.regions, self._slabs, strict=True
        ):
            region = regions[tiles]
            powers = grid.powers(points, region, layout.degree).T
            mean = np.einsum("np,nkp->nk", powers, slab.mean[region])
            variance = np.einsum("np,nkpq,nq->nk", powers, slab.covariance[region], powers)
            at_points.append(_AtPoints(region, powers, mean, np.maximum(variance, 0)))
        return tiles, back, at_points

    def _components(
        self, slab: _Slab, there: _AtPoints, mass: Array, at: tuple[Array, Array]
    ) -> tuple[Array, Array, Array]:
        """One resolution's components at (point, effect) pairs, moved and stretched so that
        their mixture has the exact mean and variance."""
        point, effect = at
        region, powers = there.region[point], there.powers[point]
        mean, variance = there.mean[at], there.variance[at]
        weight = slab.component_weight[region, :, self.term_of[effect]]
        centres = np.einsum("np,ncp->nc", powers, slab.component_mean[region, :, effect])
        spreads = slab.component_covariance[region, :, effect]
        spreads = np.maximum(np.einsum("np,ncpq,nq->nc", powers, spreads, powers), 0)
        none = ~weight.any(axis=1)
        weight[none, 0], spreads[none, 0] = 1, variance[none]
        # A grouping that puts two levels together adds to the atom at zero.
        weight = weight / weight.sum(axis=1, keepdims=True) * (spreads > 1e-10 * variance[:, None])
        share = np.maximum(weight.sum(axis=1), 1e-100)
        mixed_mean = (weight * centres).sum(axis=1) / share
        centres -= mixed_mean[:, None]
        mixed_variance = np.maximum((weight * (spreads + centres**2)).sum(axis=1) / share, 1e-300)
        wanted = (variance - mean**2 * (1 - share) / share * (share < 1 - 1e-9)) / share
        stretch = np.sqrt(np.where(wanted > 0, wanted, mixed_variance) / mixed_variance)[:, None]
        return (
            mass[:, None] * weight,
            (mean / share)[:, None] + stretch * centres,
            stretch * np.sqrt(spreads),
        )

    def _mixtures(
        self, slabs: list[_AtPoints], mass: Array, wanted: Array
    ) -> Iterator[tuple[tuple[Array, Array], Array, Array, Array]]:
        """For batches of the (point, effect) pairs in the mask `wanted`: their places, and their
        components' weights, means and standard deviations."""
        point, effect = np.nonzero(wanted)
        for start in range(0, len(point), _BATCH):
            at = point[start : start + _BATCH], effect[start : start + _BATCH]
            parts = [
                self._components(slab, there, slab_mass[at], at)
                for slab, there, slab_mass in zip(self._slabs, slabs, mass, strict=True)
                if slab_mass[at].max() > 1e-9
            ]
            weight, mean, deviation = map(np.hstack, zip(*parts, strict=True))
            yield at, weight, mean, deviation

    def _interval(self, slabs: list[_AtPoints], mass: Array, wanted: Array, alpha: float) -> Array:
        ends, df = np.zeros((2, *wanted.shape)), self._average.resolutions[0].stats.df
        for at, weight, mean, deviation in self._mixtures(slabs, mass, wanted):
            ends[0][at] = mixture_quantile(weight, mean, deviation, df, alpha / 2)
            ends[1][at] = 0 - mixture_quantile(weight, -mean, deviation, df, alpha / 2)
        return ends

    def effects(self, points: Array, alpha: float | None) -> Effects:
        tiles, back, slabs = self._at(points)
        mass = self._mass[:, tiles]
        means, variances = np.array([(slab.mean, slab.variance) for slab in slabs]).swapaxes(0, 1)
        estimate = (mass * means).sum(axis=0)
        spread = (mass * (variances + (means - estimate) ** 2)).sum(axis=0)
        sd = np.sqrt(spread + np.maximum(1 - mass.sum(axis=0), 0) * estimate**2)
        lower, upper = np.zeros((2, *estimate.shape))
        if alpha is not None:
            lower, upper = self._interval(slabs, mass, mass.sum(axis=0) > alpha / 2, alpha)
            # With too little data, [0, 0] would be the prior speaking. Show what the data allow:
            # the interval given an effect, widened to take in zero.
            thin = self._average.tests.information[tiles][:, self.term_of] < LEAST_INFORMATION
            if (thin := thin & (lower == upper) & self.estimable[tiles]).any():
                allowed = self._interval(slabs, self._share[:, tiles], thin, alpha)
                lower, upper = lower + np.minimum(allowed[0], 0), upper + np.maximum(allowed[1], 0)
        return Effects(
            *np.where(self.estimable[tiles], [estimate, sd, lower, upper], np.nan)[:, back]
        )

    def signs(self, points: Array) -> Array:
        tiles, back, slabs = self._at(points)
        mass, df = self._mass[:, tiles], self._average.resolutions[0].stats.df
        chances = np.zeros((2, *mass.shape[1:]))
        for at, weight, mean, deviation in self._mixtures(slabs, mass, mass.sum(axis=0) > 1e-8):
            chances[0][at] = mass_below_zero(weight, mean, deviation, df)
            chances[1][at] = mass_below_zero(weight, -mean, deviation, df)
        return np.where(self.estimable[tiles], np.minimum(chances, 1), np.nan)[:, back]

    @functools.cached_property
    def to_tiles(self) -> list[sparse.csr_array]:
        """For each resolution, the map from its regions' polynomials to the tiles'."""
        layout, maps = self._layout, []
        points, tiles, projection = layout.tiles.quadrature(layout.degree)
        size, columns, powers = layout.tiles.size, len(self.term_of), layout.powers
        for grid, regions in zip(layout.grids, self._average.regions, strict=True):
            values = grid.powers(points, regions[tiles], layout.degree).reshape(powers, size, -1)
            tile, column, old, new = np.indices((size, columns, powers, powers), sparse=True)
            source, target = (regions[tile] * columns + column), tile * columns + column
            parts = (
                (values @ projection.T)[old, tile, new],
                source * powers + old,
                target * powers + new,
            )
            data, rows, targets = (part.ravel() for part in np.broadcast_arrays(*parts))
            shape = grid.size * columns * powers, size * columns * powers
            maps.append(sparse.csr_array((data, (rows, targets)), shape=shape))
        return maps

    @functools.cached_property
    def mean(self) -> Array:
        shape = (*self.estimable.shape, self._layout.powers)
        parts = zip(self._mass, self._slabs, self.to_tiles, strict=True)
        total = sum(
            m[:, :, None] * (slab.mean.ravel() @ to).reshape(shape) for m, slab, to in parts
        )
        return np.reshape(total, (shape[0], -1))
