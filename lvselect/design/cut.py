"""The orthogonal cut basis, from cross-products.

In region b the tested columns are regressed on the region's rows of [W0, A], which leaves
W_b; then G_b = W_b' W_b and c_b = W_b' y.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import DataError, counted
from ..formula.columns import Array, Schema
from .layout import Layout
from .linalg import Blocks, Regression, blocks_of, orthonormaliser, regress
from .products import Products
from .statistics import RegionStatistics

#: A tested direction has no variation left when less than this share of it remains.
ESTIMABLE_SHARE = 1e-9
LEAST_DF = 3
#: A region is crowded when its tested columns leave fewer rows than this.
_CROWDED = 5


class Orthonormal(NamedTuple):
    basis: Array
    inverse: Array
    identified: Array
    estimable: Array  # whether each coefficient can be estimated on its own


def orthonormalise(flat: Array, noise: Array, blocks: Blocks) -> Orthonormal:
    """For each test's block G of `flat`, a T with T' G T = I on the directions above `noise`."""
    basis, inverse = np.zeros((2, *flat.shape))
    identified, estimable = np.zeros((2, *noise.shape), dtype=bool)
    for _, columns, entries in blocks.groups:
        scale = noise[:, columns] ** -0.5
        scaled = flat[:, entries] * scale[..., None] * scale[..., None, :]
        scalar = columns.shape[1] == 1
        values, vectors = (
            (scaled[..., 0], np.ones(scaled.shape)) if scalar else np.linalg.eigh(scaled)
        )
        kept = values > 1
        null = vectors * ~kept[..., None, :]
        root = scale[..., None] * vectors * (kept / np.sqrt(np.maximum(values, 1)))[..., None, :]
        if (kept.any(axis=-1) & ~kept.all(axis=-1)).any():
            # Of the equivalent coefficients, take the smallest in a norm that no coding changes.
            free, metric = scale[..., None] * null, flat[:, entries].sum(axis=0)
            weighed = free.swapaxes(-1, -2) @ metric
            inner = weighed @ free
            values, vectors = np.linalg.eigh(inner)
            shrink = np.where(values > 1e3, 1 / np.maximum(values, 1), 0)[..., None, :]
            root -= free @ (vectors * shrink) @ vectors.swapaxes(-1, -2) @ weighed @ root
        basis[:, entries], identified[:, columns] = root, kept
        inverse[:, entries] = root.swapaxes(-1, -2) @ flat[:, entries]
        estimable[:, columns] = (null**2).sum(axis=-1) < 1e-8
    return Orthonormal(basis, inverse, identified, estimable)


class NullFit(NamedTuple):
    """The regression of the outcome on the baseline and the fixed terms, over all rows."""

    rss: float
    df: int
    fixed: Array  # cross-products of [A, y] after the baseline is taken out


def fit_null(products: Products, layout: Layout, schema: Schema) -> NullFit:
    fixed, size = len(schema.fixed), layout.baseline.size
    keep = np.append(np.arange(fixed), fixed + len(schema.columns) * layout.powers)
    whole = products.whole(size, keep)
    joint = regress(whole, size + fixed)
    rank, rss = joint.root.shape[1], float(joint.residual[0, 0])
    if layout.rows - rank < LEAST_DF:
        raise DataError(
            f"There are too few rows: {counted(layout.rows, 'row')}, and the baseline and the "
            f"fixed terms need at least {size + fixed + LEAST_DF:,} before anything is tested."
        )
    rest = regress(whole, size).residual
    dependent = np.append(rest.diagonal()[:-1] < ESTIMABLE_SHARE * whole.diagonal()[size:-1], False)
    rest[dependent] = rest[:, dependent] = 0
    return NullFit(rss if rss > 1e-13 * whole[-1, -1] else 0.0, layout.rows - rank, rest)


class CutFit(NamedTuple):
    """One resolution's statistics, with the steps that robust calibration and the checks reuse."""

    statistics: RegionStatistics
    regressions: list[Regression]
    fixed_fit: Array  # adjust="global": the fixed terms' coefficients beside all the tests


def rounding_noise(raw: Array, nuisance: Array, coefficients: Array) -> Array:
    """How much of the sums of squares `raw` may remain of columns with no variation of their own.

    The second part bounds the rounding error of a regression on nearly dependent columns.
    """
    return ESTIMABLE_SHARE * raw + 1e-14 * nuisance @ coefficients**2 + 1e-200


def _limit_rank(gram: Array, score: Array, spare: Array, identified: Array) -> None:
    """Remove, in place, the directions of G that are only rounding error.

    G has at most as many directions as its region has spare rows. With so few rows the nuisance
    columns are nearly dependent too, and the error can make an eigenvalue negative.
    """
    for region in np.flatnonzero((spare > 0) & (spare < identified.sum(axis=1) + _CROWDED)):
        values, vectors = np.linalg.eigh(gram[region])  # in rising order
        real = (np.arange(len(values)) >= len(values) - spare[region]) & (values > 0)
        directions = vectors[:, real] * identified[region][:, None]
        gram[region] = (directions * values[real]) @ directions.T
        score[region] = directions @ (score[region] @ directions)


def cut_statistics(
    products: Products, layout: Layout, schema: Schema, null: NullFit, adjust: str, excluded: Array
) -> CutFit:
    """The statistics of one resolution, without the terms in the mask `excluded`."""
    blocks = blocks_of(tuple(width * layout.powers for width in schema.widths))
    shared = len(schema.fixed) if adjust == "global" else 0  # fixed columns left for later
    tested = slice(shared, -1)
    regressions, noise = [], []
    for gram, splines in zip(products.grams, products.splines, strict=True):
        first = len(splines) + len(schema.fixed) - shared
        regressions.append(fit := regress(gram, first))
        squares = gram.diagonal()
        noise.append(rounding_noise(squares[first:], squares[:first], fit.coefficients)[tested])
    residual = np.array([fit.residual for fit in regressions])
    spare = products.counts - [fit.root.shape[1] for fit in regressions]
    live = (spare > 0)[:, None] & ~excluded[blocks.term]
    raw = residual[:, tested, tested] * live[:, :, None] * live[:, None, :]
    floor = np.array(noise)
    floor += 1e-6 * floor.mean(axis=0)
    flat = raw[:, blocks.row, blocks.column]
    basis, inverse, identified, estimable = orthonormalise(flat, floor, blocks)
    transposed = basis[:, blocks.transposed]
    gram, score = blocks.congruence(basis, raw), blocks.apply(transposed, residual[:, -1, tested])
    _limit_rank(gram, score, spare, identified)
    coupling, fixed_fit = np.zeros((score.size, 0)), np.zeros(shared)
    if shared:
        root = orthonormaliser(null.fixed[:-1, :-1])
        cross = blocks.apply(transposed, residual[:, :shared, tested]).swapaxes(1, 2) @ root
        explained = root.T @ null.fixed[:-1, -1]
        solved = np.linalg.pinv(gram, 1e-9, hermitian=True) @ cross
        left = np.eye(len(explained)) - np.einsum("bqr,bqs->rs", cross, solved)
        right = explained - np.einsum("bqr,bq->r", solved, score)
        fixed_fit = root @ np.linalg.lstsq(left, right, rcond=1e-9)[0]
        score, coupling = score - cross @ explained, cross.reshape(score.size, -1)
    statistics = RegionStatistics(
        widths=schema.widths,
        levels=schema.partition_levels,
        powers=layout.powers,
        shape=products.shape,
        gram=gram,
        coupling=coupling,
        score=score,
        basis=basis,
        inverse=inverse,
        identified=identified,
        correction=np.zeros((len(score), len(schema.terms))),
        rss=null.rss,
        df=float(null.df),
        size=layout.rows,
        pieces=None,
        rows=products.counts,
        estimable=blocks.total(identified) > 0,
        estimable_columns=np.all(estimable.reshape(len(score), -1, layout.powers), axis=2),
        information=np.zeros((len(score), len(schema.terms))),
    )
    return CutFit(statistics, regressions, fixed_fit)
