"""One resolution's estimates with all the effects in, and how well they fit.

Independent rows have them in the region statistics. With groups those treat a subject's regions as
independent, so there the permutation test's plain curves are averaged within each region. Either
way the estimates are ordered by region, then column, then power.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...datatypes import Array
from ...design.statistics import RegionStatistics
from ...grid import Grid
from ...linalg import transpose
from ...permutation.record import PermutationTest, TermTest
from ...posterior.linear_system import make_system
from ...priors import Normal
from ...regression.covariance import contradicts, student_factor
from ...regression.leverage import LEAST_DF

#: A direction with less than this share of the largest information is not estimable.
_ALIASED = 1e-10


class TermEstimates(NamedTuple):
    """The estimates of one term, or of several, in its own S coefficients."""

    mean: Array  # (S,)
    root: sparse.csr_array  # (any, S): the error is standard Normals times this
    log_weight: float  # minus half of Akaike's criterion, up to a constant


def _diagonal(blocks: Array) -> sparse.csr_array:
    """The block-diagonal matrix of (n, a, b) `blocks`."""
    count, height, width = blocks.shape
    matrix = sparse.bsr_array(
        (blocks, np.arange(count), np.arange(count + 1)), shape=(count * height, count * width)
    )
    return sparse.csr_array(matrix)


def _inverse_root(values: Array, vectors: Array, floor: float) -> Array:
    """The symmetric one, so that seeded draws do not depend on the eigenvectors' signs."""
    return (vectors / np.sqrt(np.maximum(values, floor))[..., None, :]) @ transpose(vectors)


def from_statistics(stats: RegionStatistics, shown: tuple[Array, Array] | None) -> TermEstimates:
    """Least squares, inv(G) c, where G is the regions' blocks B less R R'. By Woodbury's identity,

    inv(G) = inv(B) + inv(B) R inv(I - R' inv(B) R) R' inv(B).

    The cells may have `shown` a row's variance in each region, as `Bands.row_variance` gives it. It
    replaces the model's one variance where it contradicts that, as for an average.
    """
    whole_terms = dataclasses.replace(stats, levels=(0,) * len(stats.widths))
    system, to_columns = make_system(whole_terms, Normal())

    # 1. Where terms are collinear, the data say less than the default prior, which then stands in.
    values, vectors = np.linalg.eigh(system.gram)
    floor = 1 / stats.size
    root = _diagonal(_inverse_root(values, vectors, floor))
    root = sparse.csr_array(root.multiply(system.usable[None]))
    if system.coupling.shape[1]:
        whitened = root @ system.coupling
        left, directions = np.linalg.eigh(np.eye(whitened.shape[1]) - whitened.T @ whitened)
        shared = root.T @ (whitened @ _inverse_root(left, directions, floor))
        root = sparse.csr_array(sparse.vstack([root, sparse.csr_array(shared.T)]))

    # 2. The estimates, and Akaike's criterion; with an unknown variance, its small-sample form.
    standardised, count = root @ system.score, int((values > floor).sum())
    explained = float(standardised @ standardised)
    variance, log_weight = 1.0, explained / 2 - count
    if not stats.known_variance:
        rss = max(stats.rss - explained, 1e-13 * stats.rss)
        variance = rss / max(stats.df - count, 1)
        penalty = (count + 1) * stats.df / max(stats.df - count - 2, 0.5)
        log_weight = -stats.df / 2 * np.log(rss / stats.rss) - penalty
    root = sparse.csr_array(root @ to_columns)
    sd = np.full(stats.estimable_columns.shape, np.sqrt(variance))
    if shown is not None:
        own, df = shown
        sd = np.where(contradicts(own, variance, df), np.sqrt(own) * student_factor(df.clip(1)), sd)
    errors = sparse.csr_array(root.multiply(np.repeat(sd, stats.powers)[None]))
    return TermEstimates(standardised @ root, errors, float(log_weight))


def column_df(term: TermTest) -> Array:
    """(d,): the degrees of freedom of each column in the typical place; 0 if it has none."""
    return np.array(
        [np.median(df[df >= LEAST_DF]) if (df >= LEAST_DF).any() else 0 for df in term.curve.df.T]
    )


class CurveAverager:
    """Averages one term's plain curve within regions, weighing the places as a regression would.

    Below, P is the number of places, d the term's width, and m its columns times the powers.
    """

    def __init__(self, test: PermutationTest, term: TermTest, degree: int) -> None:
        assert term.unit_variance is not None
        curve, width = term.curve, term.aliased.shape[1]
        self._points = np.where(np.isfinite(test.centres), test.centres, test.grid.centres)
        self._degree = degree

        # Everything is taken to units in which the places' information is the identity.
        estimable = np.eye(width) - term.aliased @ np.linalg.pinv(term.aliased, 1e-6)
        estimable[abs(estimable) < 1e-9] = 0
        values, vectors = np.linalg.eigh(estimable @ term.unit_variance @ estimable)
        live = values > _ALIASED * values[:, -1:]
        self._whitening = (
            transpose(vectors) * (live / np.sqrt(np.where(live, values, 1)))[..., None]
        )
        self._rank = int(live.sum())
        self._estimate = (self._whitening @ curve.estimate[..., None]).ravel()
        shared = np.einsum("pij,cpj->cpi", self._whitening, curve.shared)
        self._root = sparse.csr_array(
            sparse.vstack(
                [
                    sparse.csr_array(shared.reshape(len(shared), self._estimate.size)),
                    _diagonal(transpose(self._whitening @ curve.separate)),
                ]
            )
        )

    def _projection(self, grid: Grid) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """An orthonormal (P d, regions m) basis of the regions' polynomials; the map from its
        coefficients to the user's; and each region's (m, m) projector onto what is not
        estimable."""
        region = grid.locate(self._points)
        powers = grid.powers(self._points, region, self._degree).T
        design = (self._whitening[..., None] * powers[:, None, None]).reshape(
            *self._whitening.shape[:2], -1
        )
        gram = np.zeros((grid.size, design.shape[2], design.shape[2]))
        np.add.at(gram, region, transpose(design) @ design)
        values, vectors = np.linalg.eigh(gram)
        live = values > _ALIASED * values[:, -1:]
        inverse_root = vectors * (live / np.sqrt(np.where(live, values, 1)))[:, None]
        basis = sparse.bsr_array(
            (design @ inverse_root[region], region, np.arange(len(region) + 1)),
            shape=(self._estimate.size, gram[..., 0].size),
        )
        aliased = (vectors * ~live[:, None]) @ transpose(vectors)
        return sparse.csr_array(basis), _diagonal(transpose(inverse_root)), aliased

    def in_regions(self, grids: tuple[Grid, ...]) -> list[tuple[TermEstimates, Array]]:
        """For each grid, the estimates and the projectors onto what is not estimable.

        The weights are those of Mallows's Cp: the squares that a resolution explains, less twice
        those that noise would give it, in units of the noise that the coarsest one leaves.
        """
        fits, noise, ranks, parts = [], [], [], []
        for basis, to_columns, aliased in map(self._projection, grids):
            mean, root = self._estimate @ basis, self._root @ basis
            fits.append(mean @ mean)
            noise.append(root.power(2).sum())
            ranks.append(round(basis.power(2).sum()))
            parts.append((mean @ to_columns, sparse.csr_array(root @ to_columns), aliased))
        coarsest, total = int(np.argmin(ranks)), self._root.power(2).sum()
        unit = (total - noise[coarsest]) / max(self._rank - ranks[coarsest], 1)
        unit = max(unit, 1e-9 * max(total, *fits), 1e-300)
        return [
            (TermEstimates(mean, root, (fit - 2 * by_chance) / (2 * unit)), aliased)
            for (mean, root, aliased), fit, by_chance in zip(parts, fits, noise, strict=True)
        ]
