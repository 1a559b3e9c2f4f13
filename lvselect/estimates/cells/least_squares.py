"""Least squares in each cell, from cross-products.

A smooth baseline is first taken off the outcome. Then each cell regresses what is left on a
constant, a slope in the coordinate where there are rows enough, the fixed terms and the tested
columns. All that is found is kept as linear maps of a cell's matrix M = [1, t, W0, A, X, y]', so
that a later pass over the rows needs one product for each.

Below, C is the number of cells and d the width of a term. A term's columns are whitened over all
rows, and its estimate in each cell is standardised: b = G^(-1/2) c, which is G^(1/2) times the
effect, plus an error of variance sigma^2 under the model. No coding of a factor changes that, up to
one rotation.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...datatypes import Array, Rows, Source, add_arrays
from ...design.baseline import MOST_KNOTS
from ...design.layout import Layout
from ...design.products import Block, Products, region_blocks, row_scale
from ...grid import Grid
from ...linalg import regress, transpose
from .edges import ROWS_A_COLUMN

#: A cell fits its slope when it has this many rows.
ROWS_FOR_A_SLOPE = 40
#: A cell that touches more spans of the baseline than this fits its splines in place of a slope.
_SPANS_OF_A_SLOPE = 3
#: Added to G, in shares of each column's sum of squares, so that it always has an inverse. A
#: direction varies when more than _VARIES of it is left, which is well above that.
_RIDGE = 1e-11
_VARIES = 1e-7


def cell_blocks(rows: Rows, layout: Layout, grid: Grid) -> Iterator[Block]:
    """Each cell's M, scaled for the weights. With groups a cell comes in one block."""
    splines, whole = layout.baseline.evaluate(rows.by), rows.groups is not None
    low, high = grid.corners
    for cell, index, reaching, columns in region_blocks(layout, grid, rows, splines, whole=whole):
        matrix, leading = np.empty((1 + len(low) + len(columns), len(index))), 1 + len(low)
        start, end = low[:, cell, None], high[:, cell, None]
        matrix[0], matrix[leading:] = 1, columns
        matrix[1:leading] = (2 * rows.by.take(index, axis=1) - start - end) / (end - start)
        if (scale := row_scale(layout, rows, index)) is not None:
            matrix *= scale
        yield Block(cell, index, reaching, matrix)


@dataclass(frozen=True)
class CellRows:
    """The rows, visited by cell. Those in memory are sorted once, if they are grouped or few."""

    source: Source
    layout: Layout
    grid: Grid
    weighted: bool  # whether the rows have sampling weights
    of_events: bool  # whether they hold the working response of a yes/no or count outcome
    summed: bool  # whether each holds so many events that a cell needs no residuals

    @functools.cached_property
    def held(self) -> list[Block] | None:
        rows = self.source
        if isinstance(rows, Rows) and (rows.groups is not None or len(rows) < 8 * rows.chunk_size):
            return list(cell_blocks(rows, self.layout, self.grid))
        return None

    def total(self, visit: Callable[[Rows, Iterable[Block]], list[Array]]) -> list[Array]:
        """The sum over chunks of what `visit` makes of a chunk and its blocks."""
        layout, grid = self.layout, self.grid
        if self.held is not None:
            return visit(self.source.in_memory, self.held)
        return self.source.reduce(
            lambda rows: visit(rows, cell_blocks(rows, layout, grid)), add_arrays
        )


class CellProducts(NamedTuple):
    grams: list[Array]  # M M' of each cell
    units: Array  # (C,): its rows, each counted as often as it stands for
    pilot: list[Array]  # the smooth baseline's coefficients on each cell's splines


def cell_products(cells: CellRows) -> CellProducts:
    layout, grid = cells.layout, cells.grid
    splines = list(map(layout.baseline.columns, *layout.baseline.reach(grid)))
    leading, later = 1 + len(grid.shape), len(layout.fixed_centre) + len(layout.tested_centre) + 1

    def visit(rows: Rows, blocks: Iterable[Block]) -> list[Array]:
        grams = [np.zeros((leading + len(reaching) + later,) * 2) for reaching in splines]
        units = np.zeros(grid.size)
        for cell, index, _, matrix in blocks:
            grams[cell] += matrix @ matrix.T
            units[cell] += rows.copies_of(index).sum()
        return [units, *grams]

    units, *grams = cells.total(visit)
    # The baseline is fitted beside constant effects, so that it does not take up their part.
    plain = Products([gram[leading:, leading:] for gram in grams], splines, units, grid.shape)
    whole = plain.whole(layout.baseline.size, np.arange(later))
    coefficients = layout.baseline.regress(whole, len(whole) - 1).coefficients[:, 0]
    return CellProducts(grams, units, [coefficients[reaching] for reaching in splines])


@dataclass(frozen=True)
class TermFit:
    """One term's estimates in all cells."""

    whitening: Array  # (d, d): the user's coefficients are this times the whitened ones
    root: Array  # (C, d, d): G^(1/2), with zeros in the directions that do not vary
    inverse_root: Array  # (C, d, d)
    score: Array  # (C, d): b
    influence: list[Array]  # (d, rows of M): b is this times M times the outcome

    @functools.cached_property
    def to_user(self) -> Array:
        """(C, d, d): takes b to the estimate in the user's columns."""
        return self.whitening @ self.inverse_root

    @functools.cached_property
    def estimate(self) -> Array:
        """(C, d): in the user's columns."""
        return (self.to_user @ self.score[..., None])[..., 0]

    def in_columns(self, variance: Array) -> Array:
        """The (C, d, d) `variance` of b, as that of the `estimate`."""
        return self.to_user @ variance @ transpose(self.to_user)

    @functools.cached_property
    def aliased(self) -> Array:
        """(C, d, d): a contrast a of the user's columns is estimable where a @ this is 0."""
        aliased = np.eye(self.score.shape[1]) - self.root @ self.inverse_root
        return self.whitening @ (aliased * (abs(aliased) > 1e-9))


class CellFit(NamedTuple):
    """One set of tested columns, fitted in all cells."""

    terms: dict[int, TermFit]
    columns: Array  # the tested columns in the set
    basis: list[Array]  # (rank, rows of M): gives an orthonormal basis of all the regressors
    residual: list[Array]  # (rows of M,): gives the residuals
    rss: Array  # (C,)
    df: Array  # (C,)

    @property
    def residual_variance(self) -> float:
        return float(self.rss.sum() / max(self.df.sum(), 1))


def _nuisance(cells: CellRows, products: CellProducts, cell: int) -> Array:
    """The rows of M that a cell adjusts for, beside the tested columns."""
    baseline, dimensions = cells.layout.baseline, len(cells.grid.shape)
    splines, fixed = len(products.pilot[cell]), len(cells.layout.fixed_centre)
    first_fixed = 1 + dimensions + splines
    # Where the baseline can turn within a cell, a slope is not enough. Taking it off the outcome
    # alone would also hide the errors of groups that lie side by side along the coordinate.
    refined = baseline.knots > MOST_KNOTS + cells.grid.size / 2
    turns = refined or splines > (baseline.degree + _SPANS_OF_A_SLOPE) ** dimensions
    if not baseline.size:  # the constant is what is tested
        smooth = np.arange(0)
    elif turns and products.units[cell] > ROWS_A_COLUMN * splines:
        smooth = np.arange(1 + dimensions, first_fixed)
    else:
        smooth = np.arange(1 + dimensions * (products.units[cell] >= ROWS_FOR_A_SLOPE))
    return np.concatenate([smooth, first_fixed + np.arange(fixed)])


def _term_fit(
    precision: Array, ridge: Array, cut: list[Array], score: Array, columns: Array, squares: Array
) -> TermFit:
    """Adjust some `columns` for the others in the set, from H = inv(G + ridge), as (C, q, q).

    What the others leave of them has the cross-products inv(H_jj) - ridge, and is inv(H_jj) H_j
    times all the columns. `cut` gives those from M, and `squares` is their raw (C, d, d) products.
    """
    left = np.linalg.inv(precision[:, columns][:, :, columns])
    weights = left @ precision[:, columns]  # (C, d, q)
    gram = left - ridge[:, columns, None] * np.eye(len(columns))

    # Whiten the columns by their spread over all cells.
    size = np.sqrt(squares.sum(axis=0).diagonal())
    size = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(squares.sum(axis=0) / size / size[:, None])
    whitening = vectors / np.sqrt(np.maximum(values, _VARIES)) / size[:, None]
    gram, raw = (whitening.T @ matrices @ whitening for matrices in (gram, squares))

    values, vectors = np.linalg.eigh((gram + transpose(gram)) / 2)
    total = np.einsum("cii->c", raw)[:, None]
    varies = values > _VARIES * (total + 1e-3 * total.mean()) + 1e-200
    lengths = np.sqrt(np.where(varies, values, 1))[:, None]
    root = (vectors * lengths * varies[:, None]) @ transpose(vectors)
    inverse_root = (vectors / lengths * varies[:, None]) @ transpose(vectors)
    weights = inverse_root @ whitening.T @ weights
    influence = [
        cell_weights @ cell_cut for cell_weights, cell_cut in zip(weights, cut, strict=True)
    ]
    return TermFit(whitening, root, inverse_root, (weights @ score[..., None])[..., 0], influence)


def fit_cells(
    cells: CellRows, products: CellProducts, term_of: Array, included: Array, wanted: Iterable[int]
) -> CellFit:
    """Regress on the terms in the mask `included`, and keep the estimates of those `wanted`."""
    columns = np.flatnonzero(included[term_of])
    leading = 1 + len(cells.grid.shape)

    # 1. Take the nuisance columns out of [X, y - pilot].
    maps, nuisance_bases, residual, raw = [], [], [], []
    for cell, (gram, pilot) in enumerate(zip(products.grams, products.pilot, strict=True)):
        nuisance = _nuisance(cells, products, cell)
        tested = len(gram) - 1 - len(term_of) + columns
        pick = np.eye(len(gram))[np.concatenate([nuisance, tested, [-1]])]
        pick[-1, leading : leading + len(pilot)] = -pilot
        picked = pick @ gram @ pick.T
        fit = regress(picked, len(nuisance))
        maps.append(pick[len(nuisance) :] - fit.coefficients.T @ pick[: len(nuisance)])
        nuisance_bases.append(fit.root.T @ pick[: len(nuisance)])
        residual.append(fit.residual)
        raw.append(picked[len(nuisance) : -1, len(nuisance) : -1])
    left, squares = np.array(residual), np.array(raw)

    # 2. Invert G in all cells at once, in units of each column's raw size.
    size = np.einsum("cii->ci", squares)
    size = np.sqrt(size + 1e-3 * size.mean(axis=0) + 1e-200)
    values, vectors = np.linalg.eigh(left[:, :-1, :-1] / size[:, None] / size[:, :, None])
    vectors = vectors / size[:, :, None]
    varies = values > _VARIES
    values = np.where(varies, values, 0)
    precision = (vectors / (values + _RIDGE)[:, None]) @ transpose(vectors)
    directions = transpose(vectors) * (varies / np.sqrt(values + _RIDGE))[..., None]  # orthonormal

    # 3. The residuals of the whole set.
    score, cut = left[:, :-1, -1], [cell_map[:-1] for cell_map in maps]
    fitted = (directions @ score[..., None])[..., 0]
    bases, residuals = [], []
    for cell, cell_map in enumerate(maps):
        tested_basis = directions[cell, varies[cell]] @ cut[cell]
        bases.append(np.vstack([nuisance_bases[cell], tested_basis]))
        residuals.append(cell_map[-1] - fitted[cell, varies[cell]] @ tested_basis)
    df = np.maximum(products.units - [len(basis) for basis in bases], 0)
    rss = np.maximum(left[:, -1, -1] - (fitted**2).sum(axis=1), 0) * (df > 0)

    terms, usable = {}, products.units > 0 if cells.summed else df > 0
    for term in wanted:
        places = np.flatnonzero(term_of[columns] == term)
        term_squares = squares[:, places][:, :, places] * usable[:, None, None]
        term_fit = _term_fit(precision, _RIDGE * size**2, cut, score, places, term_squares)
        terms[term] = without_cells(term_fit, ~usable)
    return CellFit(terms, columns, bases, residuals, rss, df)


def fit_sets(
    cells: CellRows, products: CellProducts, term_of: Array, adjusted: Array
) -> Iterator[CellFit]:
    """The terms in the mask `adjusted` together, and then each of the others beside them."""
    numbers = np.arange(len(adjusted))
    if adjusted.any():
        yield fit_cells(cells, products, term_of, adjusted, numbers[adjusted].tolist())
    for other in numbers[~adjusted].tolist():
        yield fit_cells(cells, products, term_of, adjusted | (numbers == other), [other])


def without_cells(fit: TermFit, dropped: Array) -> TermFit:
    """The same fit, with no information in the cells of the mask `dropped`."""
    kept = ~dropped[:, None, None]
    influence = [cell_map * keep for cell_map, keep in zip(fit.influence, ~dropped, strict=True)]
    return TermFit(
        fit.whitening, fit.root * kept, fit.inverse_root * kept, fit.score * kept[:, 0], influence
    )
