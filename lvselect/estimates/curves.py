"""A term's plain estimates along the range, with their joint error in a form that can be saved.

The covariance is kept as a few principal components and a remainder at each place, and never as
the groups' own parts. Below, P is the number of places, G the groups and d the width of a term.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..datatypes import Array
from ..linalg import pseudo_power, transpose
from ..regression.covariance import FEWEST_TAIL_DF, MOST_GROUPS
from ..regression.leverage import LEAST_DF
from ..regression.units import Units
from .bands import Mean
from .cells.term_cells import TermCells
from .places import Places, RowScores, UnitPlaces, contrast_influence, mean_places, parts_and_df
from .variance.group_parts import in_order

_COMPONENTS = 128
_MOST_BUNDLES = 1000


@dataclass(frozen=True)
class PlainCurve:
    """Estimates in the user's columns. What is not estimable has no error, and any estimate."""

    estimate: Array  # (P, d)
    shared: Array  # (components, P, d): the error is the sum of these times standard Normals,
    separate: Array  # (P, d, d): plus this times other ones, independently in each place
    df: Array  # (P, d)

    def draw_errors(self, size: int, rng: np.random.Generator) -> Array:
        """(size, P, d), with Student's tails at each column's typical degrees of freedom."""
        errors = np.tensordot(rng.standard_normal((size, len(self.shared))), self.shared, axes=1)
        levels = rng.permutation(np.arange(size) + 0.5) / size
        if self.separate.any():
            noise = rng.standard_normal((len(self.estimate), self.estimate.shape[1], size))
            errors += (self.separate @ noise).transpose(2, 0, 1)
        for column, df in enumerate(self.df.T):
            typical = max(np.median(df[df > 0]), FEWEST_TAIL_DF) if df.any() else FEWEST_TAIL_DF
            grid = np.linspace(-4, 4, 65)  # the quantile function is smooth on this scale
            stretch = np.sqrt(typical / special.chdtri(typical, special.ndtr(grid)))
            errors[..., column] *= np.interp(special.ndtri(levels), grid, stretch)[:, None]
        return errors

    def mean(self, contrast: Array, weights: Array) -> Mean:
        """The weighted sum of a contrast of the columns, with (P,) `weights`. For a mean they add
        up to 1."""
        variance = ((self.shared @ contrast @ weights) ** 2).sum()
        variance += weights**2 @ ((contrast @ self.separate) ** 2).sum(axis=1)
        shares = abs(weights) / abs(weights).sum()
        df = shares @ self.df[:, contrast != 0].min(axis=1)
        if not len(self.shared):  # independent places add up their degrees of freedom
            df = df / (shares @ shares)
        return Mean(float(weights @ self.estimate @ contrast), float(np.sqrt(variance)), max(df, 1))


def of_parts(estimate: Array, parts: Array, df: Array, least: Array | float = 0.0) -> PlainCurve:
    """A curve from the groups' (G, P, d) `parts` of its error. No variance is below `least`."""
    variance, components = (parts**2).sum(axis=0), np.zeros((0, *estimate.shape))
    if variance.any():
        sd = np.sqrt(np.maximum(variance, 1e-12 * variance.max(axis=0) + 1e-300))
        flat = in_order(parts / sd, _MOST_BUNDLES).reshape(-1, estimate.size)
        if len(flat) <= flat.shape[1]:
            values, vectors = np.linalg.eigh(flat @ flat.T)
            components = vectors.T @ flat
        else:
            values, vectors = np.linalg.eigh(flat.T @ flat)
            components = (vectors * np.sqrt(np.maximum(values, 0))).T
        components = components[values > 1e-10 * values[-1]][::-1][:_COMPONENTS]
        components *= np.where((components**3).sum(axis=1, keepdims=True) < 0, -1, 1)
        components = components.reshape(-1, *estimate.shape) * sd
    left = np.maximum(variance, least) - (components**2).sum(axis=0)
    left = np.where(left > 1e-6 * variance, left, 0)
    return PlainCurve(estimate, components, np.sqrt(left)[..., None] * np.eye(left.shape[1]), df)


def _parts_in_cells(term: TermCells) -> tuple[Array, Array, Array, Array]:
    """The arguments of `of_parts`. The parts of two crossed groupings follow one another."""
    parts = np.concatenate([grouping.by_column for grouping in term.parts[:2]])
    return term.fit.estimate, parts, term.printed.df, np.einsum("cii->ci", term.printed.variance)


def in_cells(term: TermCells) -> PlainCurve:
    if term.parts:
        return of_parts(*_parts_in_cells(term))
    sd = np.sqrt(np.einsum("cii->ci", term.printed.variance))[..., None]
    correlation = term.printed.variance / np.maximum(sd * transpose(sd), 1e-300)
    root, none = sd * pseudo_power(correlation, 0.5, 0), np.zeros((0, *term.fit.score.shape))
    return PlainCurve(term.fit.estimate, none, root, term.printed.df)


def parts_at_places(scores: RowScores, groupings: list[Array]) -> tuple[Array, Array, Array]:
    """The (P, d) estimate, its (G, P, d) parts and their (P, d) degrees of freedom. The parts of
    two crossed `groupings` follow one another."""
    estimate = (scores.to_user @ scores.standardised[..., None])[..., 0]
    parts, dfs = [], []
    for groups in groupings:
        units, by_column = UnitPlaces(scores, groups[scores.index] % MOST_GROUPS), []
        for contrast in np.eye(estimate.shape[1]):
            influence, length = contrast_influence(scores, contrast)
            standardised, df = parts_and_df(scores, units, influence)
            by_column.append(standardised * length * (df >= LEAST_DF))
            dfs.append(df)
        parts.append(np.stack(by_column, axis=2))
    df = np.reshape(dfs, (len(groupings), -1, scores.size)).min(axis=0).T
    return estimate, np.concatenate(parts), df


def unseen_variance(parts: Array, df: Array, unit_variance: Array) -> Array:
    """(P, d): for an estimate that rests on one group, and so shows no variance, the variance that
    the other estimates suggest. It is 0 for those others."""
    shown = (df >= LEAST_DF) & (unit_variance > 0)
    if not shown.any():
        return np.zeros(df.shape)
    typical = np.median((parts**2).sum(axis=0)[shown] / unit_variance[shown])
    return np.where(shown, 0, typical * unit_variance)


def _detail(values: Array, known: Array, cell: Array, points: Array, period: float | None) -> Array:
    """What the (..., P) `values` have beyond a line through their cells' means; 0 where not
    `known`."""
    detail = np.zeros(values.shape)
    if known.any():
        values, points = values[..., known], points[known]
        _, first, count = np.unique(cell[known], return_index=True, return_counts=True)
        means = np.add.reduceat(values, first, axis=-1) / count
        centres = np.add.reduceat(points, first) / count
        lines = np.array(
            [np.interp(points, centres, unit, period=period) for unit in np.eye(len(first))]
        )
        detail[..., known] = values - means @ lines
    return detail


def curves_of_groups(places: Places) -> tuple[list[PlainCurve], Array]:
    """Each term's estimates in the cells, followed by their detail at the points of a finer shared
    grid, if there is one; and those points."""
    estimates, points, fine = places.estimates, np.zeros(0), {}
    rows = estimates.source.in_memory
    if places.points is not None:
        occupied = np.isfinite(points := mean_places(places.points, rows)[0])
        points = points[occupied]
        cell = estimates.cells.grid.locate(points[None])
        for number in range(len(estimates.terms)):
            at_places = parts_at_places(places.scores(number), Units(rows).independent)
            fine[number] = [values[..., occupied, :] for values in at_places]

    curves, whole = [], estimates.cells.grid
    period = float(np.ptp(whole.breaks[0])) if whole.circular else None
    for number, term in enumerate(estimates.terms):
        estimate, parts, df, least = _parts_in_cells(term)
        if fine:
            fine_estimate, fine_parts, fine_df = fine[number]
            stacked = np.concatenate([fine_estimate[None], fine_parts])
            by_column = zip(np.moveaxis(stacked, 2, 0), (fine_df >= LEAST_DF).T, strict=True)
            detail = np.stack(
                [_detail(*column, cell, points, period) for column in by_column], axis=2
            )
            estimate, parts = np.vstack([estimate, detail[0]]), np.hstack([parts, detail[1:]])
            df, least = np.vstack([df, fine_df]), np.vstack([least, np.zeros(fine_df.shape)])
        curves.append(of_parts(estimate, parts, df, least))
    return curves, points
