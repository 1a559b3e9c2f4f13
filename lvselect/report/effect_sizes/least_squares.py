"""The unshrunk effects, averaged over the resolutions by how well each fits.

An average's variance is the resolutions' mean variance plus the variance between their estimates.
The probabilities stay the posterior's.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...datatypes import Array
from ...estimates.bands import Bands
from ...fit import Fit
from ...permutation.record import PermutationTest
from ...posterior.answers import Contrasts, Effects, Hypotheses
from ...posterior.averaging.mixture import can_estimate_in_regions, normalised
from ...posterior.draws import DrawnPart, Draws
from ...regression.covariance import KNOWN_DF
from ..estimands import point_weights
from .regions import CurveAverager, TermEstimates, column_df, from_statistics


class _Resolution(NamedTuple):
    mean: Array  # (S,): by region, column and power
    root: sparse.csr_array  # (any, S)
    log_weight: Array  # (terms,)
    #: For each term that comes from its plain curve, the regions' projectors onto what is not
    #: estimable.
    aliased: dict[int, Array]


def _resolutions(
    fit: Fit, test: PermutationTest | None, bands: Bands | None
) -> tuple[list[_Resolution], Array]:
    """Each resolution's estimates, and each column's degrees of freedom. A term whose places have
    no estimates, as beside a fixed level for each group, has those of the statistics."""
    layout, term_of, terms = fit.layout, fit.average.term_of, len(fit.schema.terms)
    df = np.full(len(term_of), min(KNOWN_DF, *(stats.df for stats in fit.statistics)))
    of_curves: dict[int, list[tuple[TermEstimates, Array]]] = {}
    for number, term in enumerate(test.terms if test else ()):
        if test and (own_df := column_df(term)).any():
            df[term_of == number] = own_df
            of_curves[number] = CurveAverager(test, term, layout.degree).in_regions(layout.grids)
    resolutions = []
    for index, stats in enumerate(fit.statistics):
        owner = np.tile(np.repeat(term_of, layout.powers), len(stats.rows))
        mean, roots, log_weight = np.zeros(len(owner)), [], np.zeros(terms)
        if len(of_curves) < terms:
            shown = bands.row_variance(layout.grids[index], fit.values) if bands else None
            mean, root, log_weight[:] = from_statistics(stats, shown)
            roots.append(root.multiply(~np.isin(owner, list(of_curves))[None]))
        for number, by_grid in of_curves.items():
            mean[owner == number], root, log_weight[number] = by_grid[index][0]
            roots.append(root @ sparse.eye(len(owner), format="csr")[owner == number])
        aliased = {number: by_grid[index][1] for number, by_grid in of_curves.items()}
        resolutions.append(
            _Resolution(mean, sparse.csr_array(sparse.vstack(roots)), log_weight, aliased)
        )
    return resolutions, df


class _Marginals:
    """The unshrunk marginals of some contrasts, side by side."""

    def __init__(self, answers: Unshrunk, by_term: Sequence[Contrasts]) -> None:
        self._answers, fit = answers, answers.fit
        self.term_of: Array = np.concatenate([[term] * len(weights) for term, weights in by_term])
        picks = sparse.eye(len(answers.term_of), format="csr")
        self._weights = sparse.csr_array(
            sparse.vstack(
                [sparse.csr_array(each) @ picks[answers.term_of == term] for term, each in by_term]
            )
        )
        self._df = np.concatenate(
            [
                np.where(each != 0, answers.df[answers.term_of == term], np.inf).min(axis=1)
                for term, each in by_term
            ]
        )
        known = np.concatenate(list(map(answers.can_estimate, by_term)), axis=2) & (self._df > 0)
        known &= fit.average.covered[..., None] & ~fit.excluded[self.term_of]
        self.estimable: Array = known.any(axis=0)
        # Predictions still need a value elsewhere, and take the smallest that fits the data.
        allowed = np.where(self.estimable, known, fit.average.covered[..., None])
        log_weights = np.array([each.log_weight for each in answers.resolutions])[:, self.term_of]
        #: (resolutions, tiles, k)
        self.shares: Array = np.exp(normalised(log_weights, allowed))

    @functools.cached_property
    def mean(self) -> Array:
        answers, (_, tiles, _) = self._answers, self.shares.shape
        total = np.zeros((*self.estimable.shape, answers.fit.layout.powers))
        for share, each, to_tiles in zip(
            self.shares, answers.resolutions, answers.to_tiles, strict=True
        ):
            by_column = (each.mean @ to_tiles).reshape(tiles, len(answers.term_of), -1)
            total += share[..., None] * np.array([self._weights @ tile for tile in by_column])
        return total.reshape(tiles, -1)

    def effects(self, points: Array, alpha: float | None) -> Effects:
        answers, count = self._answers, len(self.term_of)
        tiles, back = answers.fit.layout.tiles.locate(points), np.arange(points.shape[1])
        if answers.fit.layout.degree == 0 and answers.fit.schema.reference is None:
            tiles, first, back = np.unique(tiles, return_index=True, return_inverse=True)
            points = points[:, first]
        point, effect = np.indices((len(tiles), count)).reshape(2, -1)
        wanted = point_weights(answers.fit, points, point, self._weights[effect])
        moments = []
        for each, to_tiles in zip(answers.resolutions, answers.to_tiles, strict=True):
            own = to_tiles @ wanted
            moments.append([each.mean @ own, np.ravel((each.root @ own).power(2).sum(axis=0))])
        means, variances = np.reshape(moments, (-1, 2, len(tiles), count)).swapaxes(0, 1)
        shares = self.shares[:, tiles]
        estimate = (shares * means).sum(axis=0)
        sd = np.sqrt((shares * (variances + (means - estimate) ** 2)).sum(axis=0))
        margin = sd * special.stdtrit(self._df, 1 - (alpha or 1) / 2)
        numbers = [estimate, sd, estimate - margin, estimate + margin]
        return Effects(*np.where(self.estimable[tiles], numbers, np.nan)[:, back])

    def signs(self, points: Array) -> Array:
        estimate, sd, _, _ = self.effects(points, None)
        t = estimate / np.maximum(sd, 1e-300)
        return special.stdtr(self._df, np.array([-t, t]))


class Unshrunk:
    """The `Answers` of a `fit` with fixed knots. With groups they need its `test`. The
    `bands` of independent rows show where the model's one variance is too small."""

    def __init__(self, fit: Fit, test: PermutationTest | None, bands: Bands | None) -> None:
        self.fit, self._posterior = fit, fit.average
        self.term_of, self.testable = fit.average.term_of, fit.average.testable
        self.resolutions, self.df = _resolutions(fit, test, bands)
        self.to_tiles = fit.average.columns.to_tiles

    @property
    def tests(self) -> Hypotheses:
        return self._posterior.tests

    @property
    def terms(self) -> Hypotheses:
        return self._posterior.terms

    def somewhere(self, term: int, tiles: Array) -> Hypotheses:
        return self._posterior.somewhere(term, tiles)

    @property
    def largest(self) -> int:
        return max(max(each.root.shape) for each in self.resolutions)

    def weights(self, term: int) -> Array:
        """The weights of the resolutions."""
        return special.softmax([each.log_weight[term] for each in self.resolutions])

    def can_estimate(self, contrasts: Contrasts) -> Array:
        """(resolutions, tiles, k)."""
        by_region = []
        for stats, each in zip(self.fit.statistics, self.resolutions, strict=True):
            if (aliased := each.aliased.get(contrasts.term)) is None:
                by_region.append(can_estimate_in_regions(stats, contrasts))
            else:
                wanted = np.kron(contrasts.weights, np.eye(stats.powers))
                lost = abs(wanted @ aliased).max(axis=2) / abs(wanted).max(axis=1)
                by_region.append((lost < 1e-4).reshape(len(lost), -1, stats.powers).all(axis=2))
        return self._posterior.on_tiles(by_region)

    def contrasts(self, by_term: Sequence[Contrasts]) -> _Marginals:
        return _Marginals(self, by_term)

    @functools.cached_property
    def columns(self) -> _Marginals:
        widths = enumerate(self.fit.schema.widths)
        return self.contrasts([Contrasts(term, np.eye(width)) for term, width in widths])

    def draw(self, size: int, rng: np.random.Generator) -> Draws:
        """One uniform number a draw picks each effect's resolution, by their shares."""
        powers, pick, parts = self.fit.layout.powers, rng.random(size), []
        shares, pattern_of = np.unique(
            self.columns.shares.reshape(len(self.resolutions), -1), axis=1, return_inverse=True
        )
        pattern_of, edges = np.repeat(pattern_of.ravel(), powers), np.cumsum(shares, axis=0)
        dfs, df_of = np.unique(np.maximum(self.df, 1), return_inverse=True)
        stretch = np.sqrt(dfs[:, None] / special.chdtri(dfs[:, None], rng.random(size)))[df_of]
        for each, to_tiles, share, edge in zip(
            self.resolutions, self.to_tiles, shares, edges, strict=True
        ):
            chosen = (edge - share)[:, None] <= pick
            chosen &= pick < edge[:, None]
            needed = np.flatnonzero(chosen.any(axis=0))
            column = np.arange(len(each.mean)) // powers % len(self.df)
            errors = each.root.T @ rng.standard_normal((each.root.shape[0], len(needed)))
            values = each.mean[:, None] + errors * stretch[:, needed][column]
            for pattern in np.flatnonzero(chosen.any(axis=1)):
                served = sparse.csr_array(to_tiles.multiply((pattern_of == pattern)[None]))
                served.eliminate_zeros()
                own, mine = np.flatnonzero(np.diff(served.indptr)), chosen[pattern, needed]
                parts.append(DrawnPart(needed[mine], values[np.ix_(own, mine)], served[own]))
        return Draws(size, self.columns.mean.size, parts)
