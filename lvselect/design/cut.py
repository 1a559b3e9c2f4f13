"""The orthogonal cut basis, from cross-products (docs/method.rst, "The orthogonal cut basis").

In region b the tested columns X are regressed on the region's rows of the baseline W0 and the
fixed terms A. What is left is W_b, and

    G_b = W_b' W_b,    c_b = W_b' y.

Below, B is the number of regions and q the number of tested columns in each. Block-diagonal
matrices, with a block for each term, are stored flat: see `linalg.Blocks`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..datatypes import Array, Schema
from ..errors import DataError, counted
from ..linalg import Blocks, Regression, blocks_of, orthonormaliser, regress, transpose
from .layout import Layout
from .products import Products
from .statistics import RegionStatistics

#: A tested direction has no variation left when less than this share of it remains.
ESTIMABLE_SHARE = 1e-9
#: With fewer residual degrees of freedom, the error variance has no posterior mean.
_FEWEST_RESIDUALS = 3
#: Relative rounding error of a cross-product, with room for a few dozen operations on it.
_ROUNDING = 1e-14
#: A region's noise is at least this share of the mean region's. Otherwise a column that happens
#: to be near its overall mean in one region would count its rounding error as variation.
_SHARED_NOISE = 1e-6
#: A coefficient is estimable when less than this share of it lies in unidentified directions.
_UNIDENTIFIED_SHARE = 1e-8
#: A direction counts as measured in other regions when it is this far above the noise there.
_MEASURED_ELSEWHERE = 1e3
#: A region is crowded when its tested columns leave fewer rows than this.
_CROWDED = 5


class Orthonormal(NamedTuple):
    """For each test's block G, a T with T' G T = I on the directions that vary."""

    basis: Array  # (B, entries): T, with columns of zeros for the other directions
    inverse: Array  # (B, entries): T' G, which takes the user's coefficients to T's
    identified: Array  # (B, q): which columns of T are not zero
    estimable: Array  # (B, q): whether each of the user's coefficients can be estimated alone


def _least_norm(root: Array, free: Array, metric: Array) -> Array:
    """Choose one of the bases that differ from `root` only along the unidentified directions
    `free`, the one with the smallest coefficients in `metric`: root - F (F' M F)^+ F' M root.

    M is the term's G summed over regions, so no coding of a factor changes the choice.
    """
    weighed = transpose(free) @ metric  # F' M
    values, vectors = np.linalg.eigh(weighed @ free)
    reciprocal = np.where(values > _MEASURED_ELSEWHERE, 1 / np.maximum(values, 1), 0)
    pseudo_inverse = (vectors * reciprocal[..., None, :]) @ transpose(vectors)
    return root - free @ pseudo_inverse @ weighed @ root


def orthonormalise(flat: Array, noise: Array, blocks: Blocks) -> Orthonormal:
    """Orthonormalise each test's block of `flat` (B, entries), above the `noise` (B, q).

    With D = diag(noise)^(-1/2) and D G D = V diag(values) V', the directions with values above 1
    vary by more than the noise, and T = D V diag(values)^(-1/2) on those.
    """
    basis, inverse = np.zeros((2, *flat.shape))
    identified, estimable = np.zeros((2, *noise.shape), dtype=bool)
    for _, columns, entries in blocks.groups:  # all the terms of one width d at once
        gram = flat[:, entries]  # (B, terms, d, d)
        scale = noise[:, columns, None] ** -0.5
        scaled = scale * gram * transpose(scale)
        if columns.shape[1] == 1:
            values, vectors = scaled[..., 0], np.ones(scaled.shape)
        else:
            values, vectors = np.linalg.eigh(scaled)
        varies = values > 1
        aliased = vectors * ~varies[..., None, :]
        root = scale * vectors * (varies / np.sqrt(np.maximum(values, 1)))[..., None, :]
        if (varies.any(axis=-1) & ~varies.all(axis=-1)).any():  # such as with an absent level
            root = _least_norm(root, scale * aliased, gram.sum(axis=0))
        basis[:, entries], inverse[:, entries] = root, transpose(root) @ gram
        identified[:, columns] = varies
        estimable[:, columns] = (aliased**2).sum(axis=-1) < _UNIDENTIFIED_SHARE
    return Orthonormal(basis, inverse, identified, estimable)


class NullFit(NamedTuple):
    """The regression of K outcomes on the baseline and the fixed terms, over all rows."""

    rss: Array  # (K,)
    df: int
    fixed: Array  # cross-products of [A, Y] after the baseline is taken out


def fit_null(products: Products, layout: Layout, schema: Schema) -> NullFit:
    fixed, size = len(schema.fixed), layout.baseline.size
    outcomes = fixed + len(schema.columns) * layout.powers + np.arange(products.outcomes)
    keep = np.append(np.arange(fixed), outcomes)
    whole = products.whole(size, keep)
    joint = layout.baseline.regress(whole, size + fixed)
    rank, rss = joint.root.shape[1], joint.residual.diagonal()
    if layout.rows - rank < _FEWEST_RESIDUALS:
        raise DataError(
            f"There are too few rows: {counted(layout.rows, 'row')}, and the baseline and the "
            f"fixed terms need at least {size + fixed + _FEWEST_RESIDUALS:,} before anything is "
            "tested."
        )
    rest = layout.baseline.regress(whole, size).residual
    of_fixed, of_outcomes = np.split(whole.diagonal()[size:], [fixed])
    dependent = np.flatnonzero(rest.diagonal()[:fixed] < ESTIMABLE_SHARE * of_fixed)
    rest[dependent] = rest[:, dependent] = 0
    return NullFit(np.where(rss > 10 * _ROUNDING * of_outcomes, rss, 0), layout.rows - rank, rest)


class CutFit(NamedTuple):
    """One resolution's statistics, with the steps that robust calibration and the checks reuse."""

    statistics: RegionStatistics
    regressions: list[Regression]
    fixed_fit: Array  # adjust="global": the fixed terms' coefficients beside all the tests
    residual_df: Array  # (B,): the rows that each region's nuisance columns leave


def rounding_noise(raw: Array, nuisance: Array, coefficients: Array) -> Array:
    """How much of the sums of squares `raw` may remain of columns with no variation of their own.

    The second part bounds the rounding error of a regression on nearly dependent columns.
    """
    return ESTIMABLE_SHARE * raw + _ROUNDING * nuisance @ coefficients**2 + 1e-200


def _limit_rank(gram: Array, score: Array, residual_df: Array, identified: Array) -> None:
    """Remove, in place, the directions of G that are only rounding error.

    G has at most as many directions as its region has rows left. With so few rows the nuisance
    columns are nearly dependent too, and the error can make an eigenvalue negative.
    """
    for region in np.flatnonzero(
        (residual_df > 0) & (residual_df < identified.sum(axis=1) + _CROWDED)
    ):
        values, vectors = np.linalg.eigh(gram[region])  # in rising order
        real = (np.arange(len(values)) >= len(values) - residual_df[region]) & (values > 0)
        directions = vectors[:, real] * identified[region][:, None]
        gram[region] = (directions * values[real]) @ directions.T
        score[region] = score[region] @ directions @ directions.T


def _residualise(products: Products, local: int) -> tuple[list[Regression], Array]:
    """Regress each region's later columns on its splines and the first `local` fixed columns.

    Also returns, as (B, later columns), how much of each could be left by rounding alone.
    """
    regressions, noise = [], []
    for gram, splines in zip(products.grams, products.splines, strict=True):
        nuisance, squares = len(splines) + local, gram.diagonal()
        regressions.append(fit := regress(gram, nuisance))
        noise.append(rounding_noise(squares[nuisance:], squares[:nuisance], fit.coefficients))
    return regressions, np.array(noise)


def _adjust_globally(
    gram: Array, score: Array, overlap: Array, null: NullFit
) -> tuple[Array, Array, Array]:
    """Take the fixed terms out over all rows, and not region by region.

    Let U be an orthonormal basis of the fixed terms after the baseline, and R_b = W_b' U. Then G
    is the blocks G_b less R R', and c_b loses R_b U' y. `overlap` is W_b' A, as (B, q, fixed).
    Returns c, R, and the fixed terms' coefficients in the model with all the tests.
    """
    to_orthonormal = orthonormaliser(null.fixed[:-1, :-1])
    coupling = overlap @ to_orthonormal  # R, (B, q, rank)
    explained = to_orthonormal.T @ null.fixed[:-1, -1]  # U' y
    # Eliminating the tests from the normal equations: (I - R' G^+ R) a = U' y - R' G^+ c.
    solved = np.linalg.pinv(gram, ESTIMABLE_SHARE, hermitian=True) @ coupling
    left = np.eye(len(explained)) - np.einsum("bqr,bqs->rs", coupling, solved)
    right = explained - np.einsum("bqr,bq->r", solved, score)
    fixed_fit = to_orthonormal @ np.linalg.lstsq(left, right, rcond=ESTIMABLE_SHARE)[0]
    return score - coupling @ explained, coupling.reshape(score.size, -1), fixed_fit


def cut_statistics(
    products: Products, layout: Layout, schema: Schema, null: NullFit, adjust: str, excluded: Array
) -> CutFit:
    """G_b and c_b of one resolution, without the terms in the mask `excluded`."""
    blocks = blocks_of(tuple(width * layout.powers for width in schema.widths))
    shared = len(schema.fixed) if adjust == "global" else 0  # fixed columns left for step 4
    outcomes = slice(-products.outcomes, None)
    tested = slice(shared, outcomes.start)

    # 1. What each region's nuisance columns leave of [shared fixed columns, X, Y].
    regressions, noise = _residualise(products, len(schema.fixed) - shared)
    residual = np.array([fit.residual for fit in regressions])
    residual_df = products.counts - [fit.root.shape[1] for fit in regressions]  # rows left, (B,)
    live = (residual_df > 0)[:, None] & ~excluded[blocks.term]  # (B, q)
    raw_gram = residual[:, tested, tested] * live[:, :, None] * live[:, None, :]  # (B, q, q)
    raw_score = residual[:, outcomes, tested]  # (B, K, q)

    # 2. Make each test's own columns orthonormal, and find those with no variation left.
    floor = noise[:, tested] + _SHARED_NOISE * noise[:, tested].mean(axis=0)
    term_blocks = raw_gram[:, blocks.row, blocks.column]
    basis, inverse, identified, estimable = orthonormalise(term_blocks, floor, blocks)

    # 3. In those columns, G_b is T' G T and c_b is T' c.
    basis_transposed = basis[:, blocks.transposed]
    gram = blocks.congruence(basis, raw_gram)
    score = blocks.apply(basis_transposed, raw_score)
    _limit_rank(gram, score, residual_df, identified)

    # 4. Fixed terms that are adjusted for over all rows couple the regions. No batch has them.
    coupling, fixed_fit = np.zeros((identified.size, 0)), np.zeros(0)
    if shared:
        overlap = transpose(blocks.apply(basis_transposed, residual[:, :shared, tested]))
        score[:, 0], coupling, fixed_fit = _adjust_globally(gram, score[:, 0], overlap, null)

    statistics = RegionStatistics(
        widths=schema.widths,
        levels=schema.partition_levels,
        powers=layout.powers,
        shape=products.shape,
        gram=gram,
        coupling=coupling,
        score=score[:, 0],
        basis=basis,
        inverse=inverse,
        identified=identified,
        correction=np.zeros((len(score), len(schema.terms))),
        rss=null.rss[0],
        df=float(null.df),
        size=layout.rows,
        pieces=None,
        rows=products.counts,
        estimable=blocks.total(identified) > 0,
        estimable_columns=np.all(estimable.reshape(len(score), -1, layout.powers), axis=2),
        information=np.zeros((len(score), len(schema.terms))),
    )
    statistics = statistics.for_outcomes(score.swapaxes(0, 1), null.rss)
    return CutFit(statistics, regressions, fixed_fit, residual_df)
