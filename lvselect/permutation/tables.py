"""One contrast's `Tables`, from the least squares of the places and of the whole range.

A contrast's *null residuals* are those of the fit in which it alone is zero. If the term is the
same throughout each group, x_g is the group's value and r_i the row's scale. Otherwise x_g is 1,
and r_i is the row's influence on the estimate. Below, G is the number of groups, P the places and k
the other regressors.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..datatypes import Array
from ..estimates.averages.regressions import Estimates, design_of
from ..estimates.bands import can_estimate
from ..estimates.places import RowScores, UnitPlaces, contrast_influence
from ..linalg import GroupSums
from ..regression.leverage import LEAST_DF
from .statistic import ROUNDING, Tables


class Sums(NamedTuple):
    """Each group's sums over its rows, in some columns of the test."""

    null: Array  # (G, K): of r_i times the null residuals
    full: Array  # (G, K): of r_i times the residuals of the whole fit
    w: Array  # (G, K)
    leverage: Array  # (K,)
    df: Array  # (K,): 0 where the contrast is not estimable
    overlap: Array  # (G, K, k); k is 0 if the term is the same throughout each group


def _sums(
    of_influence: Array, of_shape: Array | None, on_basis: Array, estimate: Array, known: Array
) -> Sums:
    """With a_i the standardised influence, `of_influence` has the (G, K) sums of a e and of a^2;
    `of_shape` those of r e, r a and r^2, if r is not a; and `on_basis` the (G, K, k) sums of a
    times an orthonormal basis of all the regressors."""
    parts, shares = of_influence
    concentration, leverage = (shares**2).sum(axis=0), (on_basis**2).sum(axis=(0, 2))
    df = known * (concentration > ROUNDING) * (1 - leverage) / np.maximum(concentration, ROUNDING)
    df, leverage = np.where(df >= LEAST_DF, df, 0), leverage - concentration
    if of_shape is None:
        overlap = on_basis - shares[..., None] * on_basis.sum(axis=0)  # without a itself
        return Sums(parts + shares * estimate, parts, shares, leverage, df, overlap)
    full, along, w = of_shape
    leverage = leverage - (along**2).sum(axis=0) / np.maximum(w.sum(axis=0), 1e-300)
    return Sums(full + along * estimate, full, w, np.maximum(leverage, 0), df, on_basis[..., :0])


def at_places(scores: RowScores, units: UnitPlaces, contrast: Array, between: bool) -> Sums:
    """Without a shape of their own, the sums are scaled so that the slope is in the user's
    units."""

    def tables(*values: Array) -> Array:
        return np.array([units.dense(units.sums(row)) for row in values])

    (a, length), e, r = contrast_influence(scores, contrast), scores.residual, scores.scale
    sums = _sums(
        tables(a * e, a * a),
        tables(r * e, r * a, r * r) if between else None,
        tables(*(a * scores.basis)).transpose(1, 2, 0),
        scores.by_place((a * scores.null_residual)[None])[:, 0],
        can_estimate(scores.aliased, contrast[None])[:, 0],
    )
    # Where all curves are equal, the residuals are rounding error.
    variance = (sums.null**2).sum(axis=0) / np.maximum(sums.w.sum(axis=0), 1e-300)
    sums = sums._replace(df=sums.df * (variance > ROUNDING * np.mean(scores.null_residual**2)))
    if between:
        return sums
    root = (length > 0) / np.maximum(length, 1e-300)  # of the information
    return sums._replace(null=sums.null * root, full=sums.full * root, w=sums.w * root**2)


def over_the_range(
    estimates: Estimates, unit: Array, count: int, contrasts: Array, between: bool
) -> list[Sums]:
    """The one column of an average or a trend, for each of some (m, d) `contrasts`. `unit` is the
    number, among `count`, of each of the model's rows."""
    fit = estimates.about_null
    combinations = contrasts @ estimates.combinations
    on_basis = combinations @ fit.root
    length = np.maximum(np.linalg.norm(on_basis, axis=1), 1e-300)
    sums = np.zeros((len(contrasts), 5 + fit.root.shape[1], count))
    for block in fit.design.blocks():
        (r, design, e), total = fit.working(block), GroupSums(unit[block.rows])
        if estimates.axis is not None:
            r = r * design_of(fit).along(block, estimates.axis)
        root = fit.root[block.columns]
        for own, a in zip(sums, (on_basis / length[:, None]) @ root.T @ design, strict=True):
            own[:5, total.present] += total(np.array([a * e, a * a, r * e, r * a, r * r]))
            own[5:, total.present] += root.T @ total(a * design)
    standardised, known = combinations @ fit.estimates / length, fit.can_estimate(combinations)
    if fit.family.is_linear and estimates.axis is not None:  # rounding error is no trend
        known &= standardised**2 + (sums[:, 0] ** 2).sum(axis=1) > estimates.rounding
    return [
        _sums(
            own[:2, :, None], own[2:5, :, None] if between else None, own[5:].T[:, None], *numbers
        )
        for own, *numbers in zip(sums, standardised[:, None], known[:, None], strict=True)
    ]


def _in_windows(places: Sums, windows: Array) -> tuple[Sums, Array]:
    """Each place counts in units of its own noise, which no draw changes. Also returns the (P, W)
    shares that the places have of each window."""
    noise = np.maximum(np.linalg.norm(places.null, axis=0), 1e-300)
    weights = windows * np.where(places.df > 0, 1 / noise, 0)[:, None]
    w = places.w @ weights
    shares = weights * places.w.sum(axis=0)[:, None] / np.maximum(w.sum(axis=0), 1e-300)
    pooled = Sums(
        places.null @ weights,
        places.full @ weights,
        w,
        places.leverage @ shares,
        places.df @ shares,
        places.overlap[:, :0],
    )
    return pooled, shares


def _departures(places: Sums, x: Array, between: bool) -> Sums:
    """Each place's estimate less the mean of all of them, which weighs them by their information.
    The residuals are those of a constant effect."""
    x, known = x[:, None], places.df > 0
    if between:
        x = x - (x * places.w).sum(axis=0) / np.maximum(places.w.sum(axis=0), 1e-300)
    information = (x**2 * places.w).sum(axis=0) * known
    total = max(information.sum(), 1e-300)
    constant = (x * places.null).sum(axis=0) @ known / total
    null, full = (
        e - np.outer(e @ known, information / total)
        for e in (places.null - constant * x * places.w, places.full)
    )
    left = (null**2).sum(axis=0) > ROUNDING * (places.null**2).sum(axis=0)
    return places._replace(null=null, full=full, df=places.df * left)


def _unit_overlap(sums: Sums) -> tuple[Array, sparse.csr_array]:
    """The overlaps that are not zero, as (G, m), and the (m, K) indicator of their columns."""
    column, which = np.nonzero((sums.overlap**2).sum(axis=0) > ROUNDING)
    owner = sparse.csr_array(
        (np.ones(len(column)), (np.arange(len(column)), column)), (len(column), len(sums.df))
    )
    return sums.overlap[:, column, which], owner


def _overlaps(places: Sums, whole: list[Sums], shares: Array, columns: int) -> tuple[Array, Any]:
    """`Tables.overlap` and its `overlap_of`. The places' serve their windows and departures too."""
    if not any(
        (each.overlap**2).sum(axis=0).max(initial=0) > ROUNDING for each in (places, *whole)
    ):
        return places.null[:, :0], np.zeros((0, columns))
    (of_places, owner), *others = map(_unit_overlap, (places, *whole))
    to_whole = sparse.block_diag([each for _, each in others])
    served = sparse.csr_array(owner @ shares)
    overlap_of = sparse.bmat([[owner, served, None, owner], [None, None, to_whole, None]], "csr")
    return np.hstack([of_places, *(each for each, _ in others)]), overlap_of[:, :columns]


class ContrastTables(NamedTuple):
    null: Tables
    full: Array  # (G, K): in place of e, for a bootstrap
    df: Array  # (K,)

    def of_bootstrap(self, least_df: float) -> Tables:
        """About the whole fit, in the columns that have enough degrees of freedom."""
        return dataclasses.replace(self.null, e=self.full, known=self.df >= least_df)


def contrast_tables(
    places: Sums, whole: list[Sums], windows: Array, x: Array, between: bool, varying: Array | None
) -> ContrastTables:
    """A contrast's tables in the order of `Columns`, for the data's own (G,) values `x`. Departures
    are among the places in the mask `varying`, and are left out without one."""
    pooled, shares = _in_windows(places, windows)
    parts = [places, pooled, *whole]
    if varying is not None:
        parts.append(_departures(places._replace(df=places.df * varying), x, between))
    null, full, w, leverage, df = (np.hstack(each) for each in list(zip(*parts, strict=True))[:5])
    overlap, overlap_of = _overlaps(places, whole, shares, len(df))

    size, leverage = w.sum(axis=0), leverage * ((df > 0) & (leverage > 1e-9))
    w = np.where(df > 0, w / np.maximum(size, 1e-300), 1 / len(w))
    w = np.where(abs(w * len(w) - 1) < 1e-9, 1 / len(w), w)  # equal weights are exactly so
    noise = np.maximum(np.linalg.norm(null, axis=0), 1e-300)
    tables = Tables(null / noise, w, between, leverage, overlap, overlap_of, df > 0)
    return ContrastTables(tables, full / noise, df)
