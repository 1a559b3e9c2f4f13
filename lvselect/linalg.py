"""Least squares from cross-products, and block-diagonal matrices stored flat."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator, Sized
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .datatypes import Array

#: A column is dependent when the others leave less than this share of its sum of squares.
RANK_TOLERANCE = 1e-10


def orthonormaliser(gram: Array) -> Array:
    """M, of shape (columns, rank), with M' gram M = I. Dependent columns get rows of zeros."""
    if len(gram) == 1 and gram[0, 0] > 0:  # as often as not, a cell has only its constant
        return gram**-0.5
    diagonal = gram.diagonal()
    used = np.flatnonzero(diagonal > 0)
    if not len(used):
        return np.zeros((len(gram), 0))
    scale = diagonal[used] ** -0.5
    scaled = gram.take(used, 0).take(used, 1) * scale * scale[:, None]
    # The pivots are chosen by size, so ties are broken by position and not by rounding.
    scaled.flat[:: len(used) + 1] = 1.0
    factor, pivots, rank, _ = lapack.dpstrf(scaled, tol=RANK_TOLERANCE)
    inverse, _ = lapack.dtrtri(factor[:rank, :rank])
    kept = pivots[:rank] - 1
    out = np.zeros((len(gram), rank))
    out[used[kept]] = inverse * _upper(rank) * scale[kept, None]
    return out


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """M diag(w) M', in slices of the rows that stay in the cache."""
    if (weights == 1).all():
        return matrix @ matrix.T
    slices = (slice(start, start + 4096) for start in range(0, len(weights), 4096))
    parts = (matrix[:, rows] * np.sqrt(weights[rows]) for rows in slices)
    return sum((part @ part.T for part in parts), np.zeros((len(matrix),) * 2))


def orthonormal_rows(matrix: Array) -> Array:
    """(rank, n): an orthonormal basis of the rows of a (k, n) `matrix`."""
    return orthonormaliser(matrix @ matrix.T).T @ matrix


def residuals_of(design: Array, values: Array) -> Array:
    """What least squares on a (k, n) `design` leaves of some (m, n) `values`."""
    basis = orthonormal_rows(design)
    return values - values @ basis.T @ basis


@functools.lru_cache(maxsize=64)
def _upper(size: int) -> Array:
    return np.tri(size, dtype=bool).T


class Regression(NamedTuple):
    """The later columns of a cross-product matrix, regressed on the first ones."""

    root: Array  # the first columns' orthonormaliser
    coefficients: Array
    residual: Array  # cross-products of the residuals


def regress(gram: Array, first: int) -> Regression:
    root = orthonormaliser(gram[:first, :first])
    explained = root.T @ gram[:first, first:]
    return Regression(root, root @ explained, gram[first:, first:] - explained.T @ explained)


def transpose(matrices: Array) -> Array:
    """Each matrix of a stack, transposed."""
    return matrices.swapaxes(-1, -2)


def unit_rows(matrix: Array) -> Array:
    """Each row at a length of 1, or of 0."""
    return matrix / np.maximum(np.linalg.norm(matrix, axis=-1, keepdims=True), 1e-300)


def slices_of(parts: Iterable[Sized]) -> list[slice]:
    """Where each of some `parts` lies, once they are stacked."""
    ends = itertools.accumulate(map(len, parts), initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def matrix_power(matrices: Array, power: float) -> Array:
    """A power of each symmetric positive definite matrix in a stack."""
    if matrices.shape[-1] == 1:
        return np.maximum(matrices, 1e-300) ** power
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-15 * values[..., -1:] + 1e-300)
    return (vectors * values[..., None, :] ** power) @ vectors.swapaxes(-1, -2)


def pseudo_power(matrices: Array, power: float, least: float = 1e-9) -> Array:
    """A power of symmetric matrices, in the directions with an eigenvalue above `least`. The
    default suits eigenvalues near 1."""
    values, vectors = np.linalg.eigh(matrices)
    powers = np.where(values > least, np.maximum(values, least) ** power, 0)
    return (vectors * powers[..., None, :]) @ transpose(vectors)


class GroupSums:
    """Sums over the rows of each group that is `present`. For the few rows of a cell, this costs
    far less than building a sparse matrix."""

    def __init__(self, groups: Array) -> None:
        in_order = (groups[1:] >= groups[:-1]).all()
        self.order: Array | slice = slice(None) if in_order else np.argsort(groups, kind="stable")
        ordered = groups[self.order]
        self.starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        self.present: Array = ordered[self.starts]

    def __call__(self, values: Array) -> Array:
        """(..., present), from (..., rows) `values`."""
        return np.add.reduceat(values[..., self.order], self.starts, axis=-1)


def group_means(values: Array, groups: Array, weights: Array | None = None) -> Array:
    """Some (..., n) `values`, with each replaced by the weighted mean of its group."""
    weighted = np.atleast_2d(values if weights is None else values * weights)
    size = np.maximum(np.bincount(groups, weights), 1e-300)
    means = np.array([np.bincount(groups, row) / size for row in weighted])
    return means.reshape(*values.shape[:-1], len(size)).take(groups, axis=-1)


def mid_ranks(values: Array) -> Array:
    """The ranks within each row of (k, n) `values`, scaled to (-1, 1). Ties share their mean."""
    ranks = np.empty(values.shape)
    for out, row in zip(ranks, values, strict=True):
        _, place, counts = np.unique(row, return_inverse=True, return_counts=True)
        out[:] = ((2 * np.cumsum(counts) - counts) / len(row) - 1)[place]
    return ranks


def runs_by_length(starts: Array, total: int) -> Iterator[tuple[Array, Array]]:
    """For each length, the runs of that length and their (runs, length) rows."""
    lengths = np.append(starts[1:], total) - starts
    for length in np.flatnonzero(np.bincount(lengths)):
        runs = np.flatnonzero(lengths == length)
        yield runs, starts[runs, None] + np.arange(length)


class SameWidth(NamedTuple):
    """The blocks of one width d: their numbers (t,), columns (t, d) and entries (t, d, d)."""

    terms: Array
    columns: Array
    entries: Array


class Blocks:
    """Indexes a block-diagonal matrix, one block a term, that is stored as a flat array."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        self.widths = sizes = np.array(widths, dtype=np.intp)
        self.starts = np.cumsum(sizes) - sizes
        self.term = np.repeat(np.arange(len(sizes)), sizes)
        first = np.cumsum(sizes**2) - sizes**2
        self.row, self.column = np.empty((2, int(sizes @ sizes)), dtype=np.intp)
        self.groups = []
        for width in np.unique(sizes):
            terms = np.flatnonzero(sizes == width)
            columns = self.starts[terms, None] + np.arange(width)
            entries = first[terms, None, None] + np.arange(width**2).reshape(width, width)
            self.row[entries], self.column[entries] = columns[:, :, None], columns[:, None, :]
            self.groups.append(SameWidth(terms, columns, entries))
        self.diagonal = np.flatnonzero(self.row == self.column)
        self.transposed = np.lexsort((self.row, self.column))
        self.scalar = len(self.row) == len(sizes)

    def flat(self, matrices: Array) -> Array:
        """The diagonal blocks of some full (..., columns, columns) `matrices`."""
        return matrices[..., self.row, self.column]

    def full(self, flat: Array) -> Array:
        """The full matrices that have these blocks, and zeros elsewhere."""
        out = np.zeros((*flat.shape[:-1], len(self.term), len(self.term)))
        out[..., self.row, self.column] = flat
        return out

    def total(self, values: Array) -> Array:
        """Sum the last axis over each term's columns."""
        counts = values.astype(int) if values.dtype == bool else values
        return np.add.reduceat(counts, self.starts, axis=-1)

    def apply(self, matrix: Array, vectors: Array) -> Array:
        """T v for each region's T (regions, entries) and its vectors (regions, ..., columns)."""
        if self.scalar:
            return vectors * np.expand_dims(matrix, tuple(range(1, vectors.ndim - 1)))
        out = np.empty(vectors.shape)
        for _, columns, entries in self.groups:
            blocks, parts = matrix.take(entries, axis=1), vectors[..., columns]
            by_term = parts.reshape(len(parts), -1, *columns.shape)
            stacked = np.moveaxis(by_term, 1, -1)  # (b, t, j, any)
            out[..., columns] = np.moveaxis(blocks @ stacked, -1, 1).reshape(parts.shape)
        return out

    def sandwich(self, matrix: Array, flat: Array) -> Array:
        """T C T' for each region's T and its block-diagonal C (regions, ..., entries)."""
        matrix = np.expand_dims(matrix, tuple(range(1, flat.ndim - 1)))
        if self.scalar:
            return flat * matrix**2
        out = np.empty(flat.shape)
        for _, _, entries in self.groups:
            blocks = matrix.take(entries, axis=-1)  # contiguous, as a fast product needs
            out[..., entries] = blocks @ flat.take(entries, axis=-1) @ blocks.swapaxes(-1, -2)
        return out

    def congruence(self, matrix: Array, gram: Array) -> Array:
        """T' G T for each region's T and its full matrix G."""
        transposed = matrix[:, self.transposed]
        return self.apply(transposed, self.apply(transposed, gram).swapaxes(1, 2))


@functools.lru_cache(maxsize=16)
def blocks_of(widths: tuple[int, ...]) -> Blocks:
    return Blocks(widths)
