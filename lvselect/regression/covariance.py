"""The covariance of some estimates of a `GLM`: the model's, and the sandwich of `leverage`.

Rows that are each a unit may come in partitions, so their degrees of freedom must be a sum over the
rows. With s_i a row's share of an estimate's variance and h_i its leverage,

    1 / df = sum of s_i^2 / (1 - h_i).

That is Satterthwaite's value for two equal samples, where it gives Student's t test, and a little
less elsewhere. Below, d is the number of estimates, c of their contrasts, and G of the groups.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..datatypes import Array, Rows
from ..linalg import GroupSums, orthonormaliser, transpose
from ..running import tick
from .glm import GLM, Block
from .leverage import corrected, satterthwaite
from .units import Units

#: More groups than this are added up in as many bundles, to bound the memory.
MOST_GROUPS = 20_000
#: The degrees of freedom of a variance that is known.
KNOWN_DF = 1e9
#: The share of an outcome's mean square that a perfect fit may leave, through rounding. No error
#: variance is taken to be less, so that rounding is never a finding.
ROUNDING = 1e-16
#: Keeps a row's part finite where it has all the leverage. Its degrees of freedom are then 0.
_LEAST_LEFT = 1e-6
#: Long tails take the degrees of freedom no lower than this.
_FEWEST_TAIL_DF = 2
#: The design of a batch of whole groups has about this many values.
_BATCH_VALUES = 2**21


def two_way(first: Array, second: Array, both: Array) -> Array:
    """The covariance under two crossed groupings, from that of each and of their intersections.

    It is first + second - both (Cameron, Gelbach and Miller, 2011), except that neither grouping
    may take variance away from the intersections. So it is never less than any of the three.
    """
    total = both.copy()
    for one in (first, second):
        values, vectors = np.linalg.eigh(one - both)
        total += (vectors * np.maximum(values, 0)[..., None, :]) @ transpose(vectors)
    return total


class GroupParts(NamedTuple):
    """What one grouping's groups have of the estimates that the contrasts involve."""

    groups: Array  # (n,)
    influence: Array  # (involved, n): b
    overlap: Array  # (involved, G, rank): t


class Errors(NamedTuple):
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
    return np.maximum(df * 2 / np.maximum(kurtosis - 1, 2), np.minimum(df, _FEWEST_TAIL_DF))


def _row_sums(fit: GLM, to_shares: Array, block: Block) -> list[Array]:
    """The middle of the sandwich; the count, and the sums of the residuals' squares and fourth
    powers; and each contrast's 1 / df. A row that stands for several copies counts as that many."""
    _, design, residual = fit.working(block)
    squares, copies = residual**2, np.ones(len(residual)) if block.copies is None else block.copies
    fitted = fit.inverse[block.columns][:, block.columns] @ design
    left = np.maximum(1 - np.einsum("kn,kn->n", design, fitted) / copies, _LEAST_LEFT) * copies
    shares, scores = (to_shares[:, block.columns] @ design) ** 2, design * np.sqrt(squares / left)
    return [
        scores @ scores.T,
        np.array([copies.sum(), squares.sum(), (squares**2 / copies).sum()]),
        shares**2 @ (1 / left),
    ]


def _of_rows(fit: GLM, on_basis: Array, contrasts: Array) -> Errors:
    directions = contrasts @ on_basis
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    visit = functools.partial(_row_sums, fit, directions @ fit.root.T)
    meat, (count, rss, fourth), concentration = fit.design.total(visit)
    df = _with_long_tails(
        1 / np.maximum(concentration, 1e-12), count * fourth / max(rss**2, 1e-300)
    )
    bread = on_basis @ fit.root.T
    sandwich = bread @ meat @ bread.T
    return Errors(on_basis @ on_basis.T, [sandwich], [], df, rss, count - fit.root.shape[1])


def _whole_groups(groups: Array, size: int) -> Iterator[Array]:
    """The rows in batches of about this `size`, without splitting a group."""
    order, ends = np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))
    return filter(len, np.split(order, ends[np.flatnonzero(np.diff(ends // size))]))


def _of_one_grouping(
    fit: GLM, on_basis: Array, contrasts: Array, groups: Array, scale: Array, residual: Array
) -> tuple[Array, Array, GroupParts]:
    """The (G, d) parts, the contrasts' degrees of freedom, and what is behind those."""
    involved = contrasts.any(axis=0)
    count, wanted, contrasts = groups.max() + 1, on_basis[involved], contrasts[:, involved]
    scores, influence = np.zeros((count, fit.root.shape[1])), np.zeros((len(wanted), len(groups)))
    overlap = np.zeros((len(wanted), *scores.shape))
    for index in _whole_groups(groups, max(_BATCH_VALUES // len(fit.root), 1)):
        basis = fit.root.T @ fit.design.matrix(index) * scale[index]
        total = GroupSums(groups[index])
        tick()
        # The correction is symmetric, so the parts can take it from the residuals.
        both = corrected(basis, np.vstack([residual[index], wanted @ basis]), total)
        influence[:, index] = both[1:]
        for sums, row in zip((scores, *overlap), both, strict=True):
            sums[total.present] = total(basis * row).T

    parts, df = scores @ on_basis.T, np.zeros(len(contrasts))
    for number, contrast in enumerate(contrasts):
        used = np.flatnonzero(contrast)
        squares = np.bincount(groups, (contrast[used] @ influence[used]) ** 2)
        variance = ((contrast @ wanted) ** 2).sum()
        df[number] = satterthwaite(
            squares, np.tensordot(contrast[used], overlap[used], 1), variance
        )
        # Under a link, an outlying group moves an estimate more than its error.
        if not fit.family.is_linear:
            seen = (parts[:, involved] @ contrast) ** 2
            shares = (each / max(each.sum(), 1e-300) for each in (seen, squares))
            of_data, of_design = (max(each @ each, 1e-300) for each in shares)
            df[number] = _with_long_tails(df[number], of_data / of_design)
    return parts, df, GroupParts(groups, influence, overlap)


def _of_survey(fit: GLM, rows: Rows, strata: Array, scaled_residual: Array) -> Array:
    """(units, rank): the parts of Taylor's linearisation. Each unit's score is taken less its
    stratum's mean, and times the root of n / (n - 1) for a stratum of n units."""
    assert rows.groups is not None
    scores, sizes = np.zeros((len(strata), len(fit.root))), np.bincount(strata)[strata, None]
    for block in fit.design.blocks():
        total, columns = GroupSums(rows.groups[block.rows]), np.arange(len(fit.root))[block.columns]
        scores[np.ix_(total.present, columns)] += total(
            block.matrix * scaled_residual[block.rows]
        ).T
    means = GroupSums(strata)(scores.T).T[strata] / sizes
    return (scores - means) * np.sqrt(sizes / (sizes - 1)) @ fit.root


def errors_of(fit: GLM, combinations: Array, contrasts: Array) -> Errors:
    """The errors of (d, k) `combinations` of the coefficients, with the degrees of freedom of some
    (c, d) `contrasts` of those."""
    on_basis = combinations @ fit.root
    if not (units := Units.of(fit.design.source)).groupings:
        return _of_rows(fit, on_basis, contrasts)
    rows = fit.design.source.in_memory
    (scale, residual), count = np.zeros((2, len(rows))), 0.0
    for block in fit.design.blocks():
        scale[block.rows], _, residual[block.rows] = fit.working(block)
        count += len(block.weights) if block.copies is None else block.copies.sum()

    model = on_basis @ on_basis.T
    rss = float(residual @ residual)
    residual_df = count - len(on_basis.T)
    if units.strata is not None:
        linear = _of_survey(fit, rows, units.strata, residual * scale) @ on_basis.T
        df = np.full(len(contrasts), len(units.strata) - units.strata.max() - 1.0)
        return Errors(model, [linear.T @ linear], [linear], df, rss, residual_df)

    # The intersections of crossed groups are many, so they do not bear on the degrees of freedom.
    parts, dfs, behind = zip(
        *(
            _of_one_grouping(fit, on_basis, wanted, groups % MOST_GROUPS, scale, residual)
            for groups, wanted in zip(
                units.groupings, (contrasts, contrasts, contrasts[:0]), strict=False
            )
        ),
        strict=True,
    )
    return Errors(
        model=model,
        sandwiches=[each.T @ each for each in parts],
        parts=list(parts),
        df=np.min(dfs[:2], axis=0),
        rss=rss,
        residual_df=residual_df,
        of_groups=behind[0] if len(parts) == 1 else None,
    )
