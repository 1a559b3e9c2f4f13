"""Each group's part of the error of the cell estimates.

With a_i a row's influence on an estimate and e_i its residual, group g's part is the sum of a_i e_i
over its rows, divided by sqrt(1 - h_g) for its leverage. The sum of the parts' squares estimates
the covariance over all cells, whatever the dependence within a group.

Where a term varies within groups, the cells are fitted together with a random level for each group.
Below, C is the number of cells, G the groups and d the width of a term.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ...datatypes import Array
from ...design.products import Block
from ...linalg import GroupSums, transpose
from ...regression.covariance import MOST_GROUPS
from ...regression.leverage import satterthwaite, unit_errors
from ..cells.least_squares import CellFit, TermFit

#: Keeps a part finite where its group has nearly all the leverage.
_LEAST_UNFITTED = 0.05
#: The most coefficients, over all cells, that are fitted together with the groups' levels.
JOINT_COEFFICIENTS = 3000
#: Sparse products are quicker below this share of entries. Dense ones take so many groups at once.
_SPARSE, _GROUPS_AT_ONCE = 0.05, 1000


class Parts(NamedTuple):
    """The groups' parts of the errors of one term and one grouping."""

    standard: Array  # (G, C, d): of the standardised estimate, with one leverage for all columns
    df: Array  # (C,)
    by_column: Array  # (G, C, d): of the estimate in the user's columns, as CR2 has them
    column_df: Array  # (C, d)


def _by_group(blocks: list[Block], values: list[Array], groups: Array) -> sparse.csr_array:
    """(G, all cells' columns): each group's sums of the cells' (columns, rows) `values`."""
    entries, start = [], 0
    for block, cell_values in zip(blocks, values, strict=True):
        places = np.broadcast_arrays(
            groups[block.rows], start + np.arange(len(cell_values))[:, None]
        )
        entries.append([cell_values.ravel(), *map(np.ravel, places)])
        start += len(cell_values)
    data, *indices = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((data, tuple(indices)), shape=(groups.max() + 1, start))


class Levels(NamedTuple):
    """The fit of all cells together, with a random level for each group."""

    change: Array  # of the coefficients on each cell's orthonormal basis, from least squares
    residuals: list[Array]  # of each block, with the levels taken out
    solve: Callable[[Array], Array]  # the normal equations, for some right-hand sides


def _solver(totals: sparse.csr_array) -> Callable[[Array], Callable[[Array], Array]]:
    """Given k, what solves I - T' diag(k) T. With fewer groups than coefficients, Woodbury's
    identity makes that a system of the groups."""
    groups, size = totals.shape
    if groups < size:
        dense = totals.toarray()
        products = dense @ dense.T

        def of_groups(shrink: Array) -> Callable[[Array], Array]:
            factor = linalg.cho_factor(np.diag(1 / shrink) - products)
            return lambda right: right + dense.T @ linalg.cho_solve(factor, dense @ right)

        return of_groups

    def of_coefficients(shrink: Array) -> Callable[[Array], Array]:
        normal = np.eye(size)
        if totals.nnz < _SPARSE * groups * size:
            normal -= (totals.T @ totals.multiply(shrink[:, None])).toarray()
            return functools.partial(linalg.cho_solve, linalg.cho_factor(normal))
        for start in range(0, groups, _GROUPS_AT_ONCE):
            some = slice(start, start + _GROUPS_AT_ONCE)
            scaled = totals[some].toarray() * np.sqrt(shrink[some, None])
            normal -= scaled.T @ scaled
        return functools.partial(linalg.cho_solve, linalg.cho_factor(normal))

    return of_coefficients


def fit_levels(blocks: list[Block], fit: CellFit, groups: Array) -> Levels | None:
    """Generalised least squares; None if the groups' levels do not vary.

    Let v be the rows' scale, n_g its sum of squares in group g, and T the groups' sums of v times
    the bases. The normal equations are I - T' diag(k) T, with k_g = r / (1 + n_g r), where r is the
    ratio of the levels' variance to the rows'. r comes from moments, in turns with the fit.
    """
    bases = [fit.basis[block.region] @ block.matrix for block in blocks]
    plain = np.concatenate([fit.residual[block.region] @ block.matrix for block in blocks])
    scale = np.concatenate([block.matrix[0] for block in blocks])
    member = np.concatenate([groups[block.rows] for block in blocks])
    size = np.maximum(np.bincount(member, scale**2), 1e-300)
    within_df = fit.df.sum() - len(size)
    if within_df < 1 or sum(map(len, bases)) > JOINT_COEFFICIENTS:
        return None
    scaled = [basis * block.matrix[0] for basis, block in zip(bases, blocks, strict=True)]
    totals, splits = _by_group(blocks, scaled, groups), np.cumsum([len(b) for b in bases])[:-1]
    solver = _solver(totals)
    residual, plain_sums = plain, np.bincount(member, scale * plain)
    for _ in range(3):
        between = np.bincount(member, scale * residual) ** 2 / size
        variance = max(residual @ residual - between.sum(), 1e-12 * (plain @ plain)) / within_df
        if not (variance > 0 and between.mean() > variance):
            return None
        ratio = min((between.mean() / variance - 1) / size.mean(), 1e7 / size.max())
        shrink = ratio / (1 + size * ratio)
        solve = solver(shrink)
        change = solve(-totals.T @ (shrink * plain_sums))
        moved = [
            cell_change @ basis
            for cell_change, basis in zip(np.split(change, splits), bases, strict=True)
        ]
        residual = plain - np.concatenate(moved)
    residual = residual - scale * (shrink * np.bincount(member, scale * residual))[member]
    ends = np.cumsum([len(block.rows) for block in blocks])[:-1]
    return Levels(change, np.split(residual, ends), solve)


def loadings(blocks: list[Block], fit: CellFit, term: TermFit) -> Array:
    """(all cells' basis columns, C * d): takes coefficients on the bases to the term's b."""
    width = term.score.shape[1]
    out = np.zeros((sum(len(fit.basis[block.region]) for block in blocks), term.score.size))
    start = 0
    for cell, _, _, matrix in blocks:
        cell_loadings = (fit.basis[cell] @ matrix) @ (term.influence[cell] @ matrix).T
        out[start : start + len(cell_loadings), cell * width : (cell + 1) * width] = cell_loadings
        start += len(cell_loadings)
    return out


def _unfitted(shares: Array, fitted: Array) -> tuple[Array, Array]:
    """1 - h_g from the (groups, ...) |A_g|^2 and |A_g U_g|^2; and Satterthwaite's degrees of
    freedom. For two equal sets of groups those are the number of groups less 2."""
    total = np.maximum(shares.sum(axis=0), 1e-150)
    df = (1 - fitted.sum(axis=0) / total) / np.maximum(((shares / total) ** 2).sum(axis=0), 1e-150)
    unfitted = np.maximum(1 - fitted / np.maximum(shares, 1e-12 * total), _LEAST_UNFITTED)
    return unfitted, df * (shares.sum(axis=0) > 0)


def group_parts(
    blocks: list[Block], fit: CellFit, term: TermFit, groups: Array, levels: Levels | None
) -> Parts:
    cells, width = term.score.shape
    bundles = groups % MOST_GROUPS
    to_user = term.to_user
    raw = np.zeros((bundles.max() + 1, cells, width))
    unfitted, gain, by_column = np.ones(raw.shape[:2]), np.ones(raw.shape), np.zeros(raw.shape)
    df, column_df, scores = np.zeros(cells), np.zeros((cells, width)), []
    for number, (cell, index, _, matrix) in enumerate(blocks):
        influence, basis = term.influence[cell] @ matrix, fit.basis[cell] @ matrix
        total, plain = GroupSums(bundles[index]), to_user[cell] @ influence
        present, residual = total.present, fit.residual[cell] @ matrix
        errors = unit_errors(basis, plain, residual[None], total)
        if levels is None:
            raw[present, cell] = total(influence * residual).T
            by_column[present, cell] = errors.parts[0].T
        else:
            scores.append(basis * levels.residuals[number])
        projected = np.array([total(basis * column) for column in influence])  # A_g U_g, (d, k, G)
        shares, fitted = total((influence**2).sum(axis=0)), (projected**2).sum(axis=(0, 1))
        unfitted[present, cell], df[cell] = _unfitted(shares, fitted)

        variances = total(plain**2)
        column_df[cell] = satterthwaite(errors.squares, errors.overlap, variances.sum(axis=1))
        gain[present, cell] = np.sqrt(errors.squares / np.maximum(variances, 1e-300)).T

    if levels is not None:  # each part then grows as its influence does under least squares
        to_estimates = levels.solve(loadings(blocks, fit, term))
        raw = (_by_group(blocks, scores, bundles) @ to_estimates).reshape(raw.shape)
        by_column = (raw.swapaxes(0, 1) @ transpose(to_user)).swapaxes(0, 1) * np.maximum(gain, 1)
    return Parts(raw / np.sqrt(unfitted)[..., None], df, by_column, column_df)


def in_order(parts: Array, most: int) -> Array:
    """The (G, ...) `parts` that are not zero, in an order that the rows' order cannot change, and
    added up in at most `most` bundles."""
    size = (parts.reshape(len(parts), -1) ** 2).sum(axis=1)
    parts = parts[np.argsort(-size)[: np.count_nonzero(size > 1e-24 * size.max())]]
    if len(parts) <= most:
        return parts
    padded = np.concatenate([parts, np.zeros((-len(parts) % most, *parts.shape[1:]))])
    return padded.reshape(-1, most, *parts.shape[1:]).sum(axis=0)
