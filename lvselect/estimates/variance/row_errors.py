"""The steadied covariance of the cell estimates of independent rows, for the test and free knots.

A cell's own sandwich is too noisy for a rare level, which may have one row there. So the variance
of a row's scaled residual is modelled, and the last two parts are smoothed along the cells:

    variance_i = m_i * s_c * g_c(x_i).

m_i follows the row's weights (row_sizes.py), s_c is the level in cell c, and g_c is a quadratic in
the tested columns. That is all of the variance that a sandwich reads, since its middle,
sum_i a_i a_i' variance_i, is quadratic in them. Below, C is the number of cells, d the width of a
term, and a_i is row i's influence on the term's standardised estimate.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...datatypes import Array, Rows
from ...design.products import Block, root_weights
from ...grid import Grid
from ...linalg import matrix_power, transpose
from ...regression.covariance import FEWEST_TAIL_DF, KNOWN_DF
from ..cells.least_squares import CellFit, CellRows, TermFit
from .row_sizes import SizeModel, fit_size_model, square_efficiency

#: Smoothing widens until a variance has this many degrees of freedom, which make it good to 10%.
_DEGREES_OF_FREEDOM = 200
#: g is at least this share of its mean, where the quadratic would dip lower.
_LEAST_RATIO = 0.02
#: A ratio g below 1 is shrunk toward 1, as if by so many more squared residuals of the usual size.
#: A handful of rows then cannot claim to be quiet, and a level with hundreds of them can.
_PRIOR_DF = 10
#: Student's t with df degrees of freedom has an excess kurtosis of about this over df.
_KURTOSIS_OF_T = 6
#: A variance with fewer degrees of freedom than this needs the help of neighbouring cells.
FEW_RESIDUALS = 10
_MEDIAN_CHI_SQUARE = 0.455
#: The degrees of freedom that one second difference gives to a median of their squares.
_DF_A_DIFFERENCE = 0.3


class RowErrors(NamedTuple):
    variance: Array  # (C, d, d), of the standardised estimate
    df: Array  # (C,): of that variance
    #: (C, d + 1): the excess kurtosis of the estimate of each of the user's columns; and last, in
    #: the direction in which the cell's estimate lies. It is large where that rests on a few rows.
    kurtosis: Array

    def _student_df(self) -> Array:
        """The degrees of freedom of a Student's t whose tails cover the variance's noise and the
        errors' tails."""
        df = 1 / (1 / self.df[:, None] + self.kurtosis / _KURTOSIS_OF_T)
        return np.maximum(df, np.minimum(self.df[:, None], FEWEST_TAIL_DF))

    @property
    def column_df(self) -> Array:
        """(C, d): of each of the user's columns."""
        return self._student_df()[:, :-1]

    @property
    def estimate_df(self) -> Array:
        """(C,): in the direction of each cell's estimate, which no coding changes."""
        return self._student_df()[:, -1]


def tail_df(kurtosis: Array) -> Array:
    """The degrees of freedom of a Student's t whose tails cover those of an estimate with this
    excess `kurtosis`."""
    return np.maximum(_KURTOSIS_OF_T / np.maximum(kurtosis, 1 / KNOWN_DF), FEWEST_TAIL_DF)


def _smoother(grid: Grid, df: Array) -> tuple[Array, Array]:
    """(C, C) kernel weights, each row the narrowest with enough of the cells' `df`; and the
    degrees of freedom of the mean that each row gives."""
    places = np.indices(grid.shape).reshape(len(grid.shape), -1)
    distance = np.sum([np.subtract.outer(axis, axis) ** 2 for axis in places], axis=0)
    weights, reached = np.zeros(distance.shape), np.zeros(len(df))
    for width in 0.3 * 1.5 ** np.arange(20):
        if not (short := reached < _DEGREES_OF_FREEDOM).any():
            break
        weights[short] = kernel = np.exp(-distance[short] / (2 * width**2))
        reached[short] = (kernel @ df) ** 2 / np.maximum(kernel**2 @ df, 1e-300)
        if width > 3 * max(grid.shape):
            break
    return weights, reached


def _kurtosis_sums(term: TermFit, cell: int, influence: Array, row_kurtosis: Array) -> Array:
    """(2, d + 1): a sum of independent parts has the excess kurtosis of the first of these over the
    square of the second. `influence` has each row's standard deviation in it."""
    shares = (np.vstack([term.to_user[cell], term.score[cell]]) @ influence) ** 2
    return np.array([shares**2 @ row_kurtosis, shares.sum(axis=1)])


def _kurtosis(sums: Array) -> Array:
    return sums[:, 0] / np.maximum(sums[:, 1] ** 2, 1e-300)


def _event_kurtosis(rows: Rows, index: Array, dispersion: Array | float) -> Array | float:
    """A count with mean t has the excess kurtosis 1 / t, and a yes/no outcome has less. A rate of
    its own, drawn from a gamma distribution, adds the rest."""
    if rows.trials is None:
        return 0.0
    return (1 + 6 * np.maximum(dispersion - 1, 0)) / rows.trials[index]


def model_errors(cells: CellRows, fit: CellFit, variance: float, df: float) -> list[RowErrors]:
    """Each term's covariance when all rows have one `variance`, which rests on `df`."""
    terms, size = list(fit.terms.values()), cells.grid.size

    def visit(rows: Rows, blocks: Iterable[Block]) -> list[Array]:
        sums = [np.zeros((size, 2, term.score.shape[1] + 1)) for term in terms]
        for cell, index, _, matrix in blocks:
            row_kurtosis = _event_kurtosis(rows, index, variance) / rows.copies_of(index)
            for total, term in zip(sums, terms, strict=True):
                total[cell] += _kurtosis_sums(
                    term, cell, term.influence[cell] @ matrix, row_kurtosis
                )
        return sums

    kurtosis = [np.zeros((size, term.score.shape[1] + 1)) for term in terms]
    if cells.of_events:
        kurtosis = [_kurtosis(sums) for sums in cells.total(visit)]
    dfs = np.full(size, min(df, KNOWN_DF))
    return [
        RowErrors(variance * term.root @ term.inverse_root, dfs, own)
        for term, own in zip(terms, kurtosis, strict=True)
    ]


def dispersion_between_cells(fit: CellFit) -> tuple[float, float]:
    """The dispersion of a table whose cells leave no residuals, and its degrees of freedom.

    Extra variation between rows shows in the second differences of the estimates along the cells.
    A smooth effect hardly changes those, and their median passes over a few jumps.
    """
    squares = []
    for term in fit.terms.values():
        for estimate, variance in zip(
            term.estimate.T, (term.to_user**2).sum(axis=2).T, strict=True
        ):
            estimate, variance = estimate[variance > 0], variance[variance > 0]
            expected = variance[:-2] + 4 * variance[1:-1] + variance[2:]
            squares += list(np.diff(estimate, 2) ** 2 / expected)
    if not squares:
        return 1.0, 1.0
    dispersion = float(np.median(squares)) / _MEDIAN_CHI_SQUARE
    return max(dispersion, 1.0), max(_DF_A_DIFFERENCE * len(squares), 1.0)


class _Ratio(NamedTuple):
    """g_c for one term, as a regression on k features."""

    slopes: Array  # (C, k)
    covariance: Array  # (C, k, k): f' this f is 1 over the degrees of freedom of f' slopes
    df: Array  # (C,)


@dataclass(frozen=True)
class _VarianceModel:
    """The passes over the rows that fit the model of the variance, and that apply it."""

    cells: CellRows
    fit: CellFit
    spread: Array  # of each tested column
    sizes: SizeModel

    @property
    def terms(self) -> list[TermFit]:
        return list(self.fit.terms.values())

    @property
    def feature_count(self) -> int:
        return 2 * len(self.fit.columns) + 1

    def features(self, rows: Rows, index: Array) -> Array:
        """What g is linear in: 1, the standardised columns, and their squares."""
        columns = self.fit.columns
        tested = rows.tested if len(columns) == len(rows.tested) else rows.tested[columns]
        out = np.ones((self.feature_count, len(index)))
        values = tested.take(index, axis=1, out=out[1 : 1 + len(columns)], mode="clip")
        values -= self.cells.layout.tested_centre[columns, None]
        values /= self.spread[columns, None]
        np.square(values, out=out[1 + len(columns) :])
        return out

    def squared_residuals(self) -> list[Array]:
        """In each cell: the normal equations of e^2 / m on the features, in which a row counts by
        its efficiency times 1 - leverage; the moments of e^2 / m; and how few rows each term rests
        on."""
        fit, size, count = self.fit, self.cells.grid.size, self.feature_count

        def visit(rows: Rows, blocks: Iterable[Block]) -> list[Array]:
            gram, right = np.zeros((size, count, count)), np.zeros((size, count))
            moments, concentration = np.zeros((size, 4)), np.zeros((size, len(fit.terms)))
            for cell, index, _, matrix in blocks:
                copies, efficiency = rows.copies_of(index), square_efficiency(rows, index)
                relative, features = self.sizes.variance(rows, index), self.features(rows, index)
                basis = fit.basis[cell] @ matrix
                residual_df = efficiency * np.maximum(
                    copies - np.einsum("kn,kn->n", basis, basis), 0
                )
                squares = efficiency * (fit.residual[cell] @ matrix) ** 2 / relative
                gram[cell] += (features * residual_df) @ features.T
                right[cell] += features @ squares
                fourth = squares @ (squares / copies)
                moments[cell] += residual_df.sum(), squares.sum(), fourth, residual_df @ efficiency
                for number, term in enumerate(self.terms):
                    shares = ((term.influence[cell] @ matrix) ** 2).sum(axis=0)
                    concentration[cell, number] += (shares**2 / copies / efficiency).sum()
            return [gram, right, moments, concentration]

        return self.cells.total(visit)

    def sandwiches(self, ratios: list[_Ratio]) -> list[Array]:
        """For each term, (2, C, d, d): sum_i a_i a_i' m_i, with g and without it."""

        def visit(rows: Rows, blocks: Iterable[Block]) -> list[Array]:
            sums = [np.zeros((2, *term.root.shape)) for term in self.terms]
            for cell, index, _, matrix in blocks:
                relative, features = self.sizes.variance(rows, index), self.features(rows, index)
                for total, term, ratio in zip(sums, self.terms, ratios, strict=True):
                    influence = term.influence[cell] @ matrix
                    weighted = influence * relative
                    g = np.maximum(ratio.slopes[cell] @ features, _LEAST_RATIO)
                    total[0, cell] += (weighted * g) @ influence.T
                    total[1, cell] += weighted @ influence.T
            return sums

        return self.cells.total(visit)

    def rows_behind(
        self, directions: list[Array], level: Array, kurtosis: float
    ) -> tuple[list[Array], ...]:
        """For each term: the (C, d, k) mean features of the rows that each of its (C, d, d)
        `directions` rests on; and `RowErrors.kurtosis`, if the errors have `kurtosis`."""
        layout, size, count = self.cells.layout, self.cells.grid.size, self.feature_count
        widths = [term.score.shape[1] for term in self.terms]

        def visit(rows: Rows, blocks: Iterable[Block]) -> list[Array]:
            means = [np.zeros((size, width, count)) for width in widths]
            tails = [np.zeros((size, 2, width + 1)) for width in widths]
            for cell, index, _, matrix in blocks:
                relative, features = self.sizes.variance(rows, index), self.features(rows, index)
                dispersion = level[cell] * relative / root_weights(layout, rows, index) ** 2
                row_kurtosis = kurtosis + _event_kurtosis(rows, index, dispersion)
                row_kurtosis = row_kurtosis / rows.copies_of(index)
                for number, term in enumerate(self.terms):
                    influence = term.influence[cell] @ matrix * np.sqrt(relative)
                    means[number][cell] += (directions[number][cell] @ influence) ** 2 @ features.T
                    tails[number][cell] += _kurtosis_sums(term, cell, influence, row_kurtosis)
            return means + tails

        sums = self.cells.total(visit)
        return sums[: len(widths)], [_kurtosis(tails) for tails in sums[len(widths) :]]


def row_errors(cells: CellRows, fit: CellFit, spread: Array) -> list[RowErrors]:
    """Each term's robust covariance. `spread` is each tested column's standard deviation."""
    model = _VarianceModel(cells, fit, spread, fit_size_model(cells, fit))
    grid, count = cells.grid, model.feature_count
    gram, right, moments, concentration = model.squared_residuals()
    residual_df, squares, fourth, residual_df_twice = moments.T

    # 1. s_c. Long tails leave squared residuals fewer degrees of freedom.
    total_residual_df = max(residual_df.sum(), 1e-300)

    def smoothed(kernel: Array) -> Array:
        mean = kernel @ squares / np.maximum(kernel @ residual_df, 1e-300)
        return np.maximum(mean, 1e-12 * squares.sum() / total_residual_df + 1e-150)

    rough = smoothed(_smoother(grid, residual_df)[0])
    variance_of_square = max(
        ((fourth / rough**2).sum() - residual_df_twice.sum()) / total_residual_df, 2
    )
    efficiency = 2 / variance_of_square
    kernel, level_df = _smoother(grid, efficiency * residual_df)
    level = smoothed(kernel)

    # 2. g_c, smoothed for each term by the rows that its estimates rest on.
    ratios = []
    for number, term in enumerate(model.terms):
        rank = np.einsum("cij,cji->c", term.root, term.inverse_root)
        effective = np.minimum(rank**2 / np.maximum(concentration[:, number], 1e-300), residual_df)
        kernel, df = _smoother(grid, efficiency * effective / np.maximum(rank, 1))
        pooled = (kernel @ gram.reshape(grid.size, -1)).reshape(gram.shape)
        inverse = np.linalg.inv(pooled + 1e-9 * (pooled[:, :1, :1] + 1e-100) * np.eye(count))
        slopes = (inverse @ (kernel @ (right / level[:, None]))[..., None])[..., 0]
        ratios.append(_Ratio(slopes, inverse / efficiency, np.maximum(np.minimum(df, level_df), 1)))

    # 3. The sandwich, in the directions in which g alone stretches or shrinks it.
    directions, backs, stretches = [], [], []
    for with_g, without_g in model.sandwiches(ratios):
        floor = 1e-12 * (np.einsum("cii->c", without_g) + 1e-100)[:, None, None]
        padded = without_g + floor * np.eye(without_g.shape[1])
        whiten = matrix_power(padded, -0.5)
        values, vectors = np.linalg.eigh(whiten @ with_g @ whiten)
        directions.append(transpose(vectors) @ whiten)
        backs.append(without_g @ whiten @ vectors)
        stretches.append(values)

    # 4. Shrink each direction's mean g toward 1, by its degrees of freedom, where it is below 1.
    means, kurtosis = model.rows_behind(directions, level, variance_of_square - 2)
    errors = []
    for j in range(len(fit.terms)):
        one_over_df = np.maximum(((means[j] @ ratios[j].covariance) * means[j]).sum(axis=2), 0)
        trust = 1 / (1 + _PRIOR_DF * one_over_df)
        shrunk = np.maximum(stretches[j], trust * stretches[j] + 1 - trust)
        variance = (backs[j] * shrunk[:, None]) @ transpose(backs[j]) * level[:, None, None]
        errors.append(RowErrors(variance, ratios[j].df, kurtosis[j]))
    return errors
