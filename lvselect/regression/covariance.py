"""The covariance of some estimates of a `GLM`: the model's, and the sandwich of `leverage`.

Rows that are each a unit may come in partitions, so their degrees of freedom must be a sum over the
rows. With s_i a row's share of an estimate's variance and h_i its leverage,

    1 / df = sum of s_i^2 / (1 - h_i).

That is Satterthwaite's value for two equal samples, where it gives Student's t test, and a little
less elsewhere. Below, d is the number of estimates, c of their contrasts, G of the groups and K of
the outcomes.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..datatypes import BLOCK_VALUES, Array
from ..linalg import (
    GroupSums,
    group_means,
    orthonormaliser,
    pseudo_power,
    transpose,
    unit_rows,
    weighted_gram,
)
from ..running import tick
from .glm import GLM, Block
from .leverage import ALL, satterthwaite, unit_errors
from .units import Units

#: More groups than this are added up in as many bundles, to bound the memory.
MOST_GROUPS = 20_000
#: The degrees of freedom of a variance that is known.
KNOWN_DF = 1e9
#: The share of an outcome's mean square that a perfect fit may leave, through rounding. No error
#: variance is taken to be less, so that rounding is never a finding.
ROUNDING = 1e-16
#: Long tails take the degrees of freedom no lower than this, where Student's t loses its variance.
FEWEST_TAIL_DF = 2
#: The level at which the data must contradict the ordinary regression, or a model of the variance,
#: before either is given up.
CONTRADICTED = 0.001
#: A sandwich that is less than this many times the model's variance leaves the level near 5%.
_TOLERATED_RATIO = 1.15
#: A posterior matches its Normal tail to Student's at this two-sided level, which is about where a
#: stretch is found.
_STUDENT_LEVEL = 0.005


def two_way(first: Array, second: Array, both: Array) -> Array:
    """The covariance under two crossed groupings, from that of each and of their intersections.

    It is first + second - both (Cameron, Gelbach and Miller, 2011), except that neither grouping
    may take variance away from the intersections. So it is never less than any of the three.
    """
    return both + pseudo_power(first - both, 1, 0) + pseudo_power(second - both, 1, 0)


def at_least(covariance: Array, floor: Array) -> Array:
    """A `covariance`, raised to the `floor` in each direction in which it is below it."""
    whitening = orthonormaliser(covariance + floor)
    shares, directions = np.linalg.eigh(whitening.T @ floor @ whitening)  # the floor's, of the sum
    back = (covariance + floor) @ whitening @ directions
    return covariance + (back * np.maximum(2 * shares - 1, 0)) @ back.T


def contradicts(of_sandwich: Array, of_model: Array | float, df: Array) -> Array:
    """Where a sandwich's variance, with its `df`, is too large for the model's to stand. Its noise
    is taken at the model's variance, which is what is doubted."""
    by_chance = special.chdtri(np.maximum(df, 1), CONTRADICTED) / np.maximum(df, 1)
    return of_sandwich > np.maximum(by_chance, _TOLERATED_RATIO) * of_model


def student_factor(df: Array | float) -> Array:
    """The factor on a standard error with these degrees of freedom that lets it pass for known."""
    return special.stdtrit(np.minimum(df, KNOWN_DF), _STUDENT_LEVEL / 2) / special.ndtri(
        _STUDENT_LEVEL / 2
    )


class GroupParts(NamedTuple):
    """What one grouping's groups have of the estimates that the contrasts involve."""

    groups: Array  # (n,)
    influence: Array  # (involved, n): b
    overlap: Array  # (involved, G, rank): t


class Errors(NamedTuple):
    """The errors of one outcome's estimates."""

    model: Array  # (d, d): the covariance under the model, for a dispersion of 1
    sandwiches: list[Array]  # each (d, d): one for rows or for groups, and three for crossed groups
    parts: list[Array]  # each (G, d): the groups' parts of the errors; none for rows
    df: Array  # (c,)
    rss: float
    residual_df: float
    of_groups: GroupParts | None = None  # with a single grouping

    def robust(self, chosen: slice | Array = slice(None)) -> Array:
        """The sandwich of some of the estimates. No coding of them changes it."""
        model, *sandwiches = (each[chosen][:, chosen] for each in (self.model, *self.sandwiches))
        if len(sandwiches) == 1:
            return sandwiches[0]
        whitening = orthonormaliser(model)
        back = model @ whitening
        return back @ two_way(*(whitening.T @ each @ whitening for each in sandwiches)) @ back.T


def _with_long_tails(df: Array, kurtosis: Array | float) -> Array:
    """Long tails make a squared error vary by the kurtosis less 1, and not by 2."""
    return np.maximum(df * 2 / np.maximum(kurtosis - 1, 2), np.minimum(df, FEWEST_TAIL_DF))


def row_sums(
    columns: Array, leverage: Array, influence: Array, residuals: Array, copies: Array
) -> list[Array]:
    """What some rows add to HC2, and to the arguments of `row_df`.

    The first is the (K, k, k) middle of the sandwich, on the (k, n) `columns`. The (c, n)
    `influence` on each contrast has a length of 1 over all rows. A row that stands for several
    `copies` counts as that many.
    """
    squares, left = residuals**2, np.maximum(1 - leverage / copies, 1 - ALL) * copies
    middle = np.array([weighted_gram(columns, each / left) for each in squares])
    moments = np.broadcast_arrays(copies.sum(), squares.sum(axis=1), squares**2 @ (1 / copies))
    return [middle, np.array(moments), (influence**2) ** 2 @ (1 / left)]


def row_df(moments: Array, concentration: Array) -> Array:
    """(K, c), from the (3, K) count and sums of the residuals' squares and fourth powers, and from
    each contrast's 1 / df under Normal errors."""
    count, rss, fourth = moments[..., None]
    kurtosis = count * fourth / np.maximum(rss**2, 1e-300)
    return _with_long_tails(1 / np.maximum(concentration, 1e-12), kurtosis)


def _of_block(fit: GLM, to_influence: Array, block: Block) -> list[Array]:
    _, design, residuals = fit.working(block)
    leverage = np.einsum("kn,kn->n", design, fit.inverse[block.columns][:, block.columns] @ design)
    copies = np.ones(len(leverage)) if block.copies is None else block.copies
    influence = to_influence[:, block.columns] @ design
    return row_sums(design, leverage, influence, np.atleast_2d(residuals), copies)


def _of_rows(fit: GLM, on_basis: Array, contrasts: Array) -> list[Errors]:
    visit = functools.partial(_of_block, fit, unit_rows(contrasts @ on_basis) @ fit.root.T)
    middles, moments, concentration = fit.design.total(visit)
    model, bread, dfs = on_basis @ on_basis.T, on_basis @ fit.root.T, row_df(moments, concentration)
    return [
        Errors(model, [bread @ middle @ bread.T], [], df, rss, count - fit.root.shape[1])
        for middle, df, (count, rss, _) in zip(middles, dfs, moments.T, strict=True)
    ]


def _whole_groups(groups: Array, size: int) -> Iterator[Array]:
    """The rows in batches of about this `size`, without splitting a group."""
    order, ends = np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))
    return filter(len, np.split(order, ends[np.flatnonzero(np.diff(ends // size))]))


def _of_one_grouping(
    fit: GLM, on_basis: Array, contrasts: Array, groups: Array, scale: Array, residuals: Array
) -> tuple[Array, Array, GroupParts]:
    """The (K, G, d) parts, the contrasts' degrees of freedom, and what is behind those."""
    involved, count = contrasts.any(axis=0), groups.max() + 1
    wanted, contrasts = on_basis[involved], contrasts[:, involved]
    parts = np.zeros((len(residuals), count, len(on_basis)))
    influence = np.zeros((len(wanted), len(groups)))
    overlap = np.zeros((len(wanted), count, fit.root.shape[1]))
    for index in _whole_groups(groups, max(BLOCK_VALUES // len(fit.root), 1)):
        basis = fit.root.T @ fit.design.matrix(index) * scale[index]
        total = GroupSums(groups[index])
        found = unit_errors(basis, on_basis @ basis, residuals[:, index], total, involved)
        parts[:, total.present] = transpose(found.parts)
        influence[:, index], overlap[:, total.present] = found.influence, found.overlap
        tick()

    df = np.zeros(len(contrasts))
    for number, contrast in enumerate(contrasts):
        used = np.flatnonzero(contrast)
        squares = np.bincount(groups, (contrast[used] @ influence[used]) ** 2)
        own_overlap = np.tensordot(contrast[used], overlap[used], 1)
        df[number] = satterthwaite(squares, own_overlap, ((contrast @ wanted) ** 2).sum())
        # Under a link, an outlying group moves an estimate more than its error.
        if not fit.family.is_linear:
            seen = (parts[0][:, involved] @ contrast) ** 2
            shares = (each / max(each.sum(), 1e-300) for each in (seen, squares))
            of_data, of_design = (max(each @ each, 1e-300) for each in shares)
            df[number] = _with_long_tails(df[number], of_data / of_design)
    return parts, df, GroupParts(groups, influence, overlap)


def _of_survey(fit: GLM, groups: Array, strata: Array, scaled_residual: Array) -> Array:
    """(units, rank): the parts of Taylor's linearisation. Each unit's score is taken less its
    stratum's mean, and times the root of n / (n - 1) for a stratum of n units."""
    scores, sizes = np.zeros((len(fit.root), len(strata))), np.bincount(strata)[strata]
    for block in fit.design.blocks():
        total, columns = GroupSums(groups[block.rows]), np.arange(len(fit.root))[block.columns]
        scores[np.ix_(columns, total.present)] += total(block.matrix * scaled_residual[block.rows])
    return ((scores - group_means(scores, strata)) * np.sqrt(sizes / (sizes - 1))).T @ fit.root


def errors_of(fit: GLM, combinations: Array, contrasts: Array) -> list[Errors]:
    """Each outcome's errors of (d, k) `combinations` of the coefficients, with the degrees of
    freedom of some (c, d) `contrasts` of those."""
    on_basis, source = combinations @ fit.root, fit.design.source
    if not (groupings := Units(source).groupings):
        return _of_rows(fit, on_basis, contrasts)
    scale, residuals, count = fit.by_row()
    if (strata := source.strata) is not None:
        scores = np.array([_of_survey(fit, groupings[0], strata, e * scale) for e in residuals])
        parts, df = [scores @ on_basis.T], np.full(len(contrasts), len(strata) - strata.max() - 1.0)
        behind = None
    else:
        # The intersections of crossed groups are many, so they do not bear on the degrees of
        # freedom.
        found = [
            _of_one_grouping(fit, on_basis, judged, groups % MOST_GROUPS, scale, residuals)
            for groups, judged in zip(
                groupings, (contrasts, contrasts, contrasts[:0]), strict=False
            )
        ]
        parts, df = [each[0] for each in found], np.min([each[1] for each in found[:2]], axis=0)
        behind = found[0][2] if len(found) == 1 else None
    model, residual_df = on_basis @ on_basis.T, count - fit.root.shape[1]
    return [
        Errors(model, [each.T @ each for each in own], own, df, e @ e, residual_df, behind)
        for e, *own in zip(residuals, *parts, strict=True)
    ]
