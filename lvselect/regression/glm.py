"""The one weighted GLM, fitted by Newton's method from sums over blocks of rows.

With X the design, w the weights, mu the mean and v its variance, a step is

    inv(X diag(w v) X') X diag(w) (y - mu).

For a Gaussian outcome one step is least squares. Its information does not depend on the outcome, so
K outcomes can be fitted at once: they, and their coefficients, then have a first axis of length K.
Below, k is the number of the design's columns and n the rows of a block.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..datatypes import Array, Rows, Source, add_arrays
from ..linalg import RANK_TOLERANCE, matrix_power, orthonormaliser, weighted_gram
from ..running import tick
from .families import Family

#: Newton's steps end when the log likelihood would gain less than this.
_CONVERGED, _MOST_STEPS = 1e-9, 100
#: From this size on, Cholesky's factor is used, since eigenvectors take far longer.
_LARGE = 200
#: The events of prior data that each column gets where a level has none, as in Jeffreys's prior.
HALF_AN_EVENT = 0.5


class Block(NamedTuple):
    """Some rows of a design."""

    rows: slice | Array  # which, among those that the block was made from
    matrix: Array  # (k, n), or only the `columns`
    outcome: Array  # (n,) or (K, n)
    weights: Array
    copies: Array | None = None  # how many identical rows each one stands for
    columns: slice | Array = slice(None)  # those that are not zero in these rows


class Design:
    """Rows in memory or in partitions, and the way to their `size` columns."""

    source: Source
    size: int

    def blocks_of(self, rows: Rows) -> Iterable[Block]:
        raise NotImplementedError

    def blocks(self) -> Iterable[Block]:
        """All the blocks of rows in memory."""
        return self.blocks_of(self.source.in_memory)

    def total(self, visit: Callable[[Block], list[Array]]) -> list[Array]:
        """The sums of what `visit` makes of each block. The first has square matrices on the
        block's columns."""
        if isinstance(self.source, Rows):
            return self._added(visit, self.blocks())
        return self.source.reduce(lambda rows: self._added(visit, self.blocks_of(rows)), add_arrays)

    def _added(self, visit: Callable[[Block], list[Array]], blocks: Iterable[Block]) -> list[Array]:
        totals: list[Array] = []
        for block in blocks:
            gram, *others = visit(block)
            shape = (*gram.shape[:-2], self.size, self.size)
            totals = totals or [np.zeros(shape), *map(np.zeros_like, others)]
            if isinstance(block.columns, slice):
                totals[0] += gram
            else:
                totals[0][..., block.columns[:, None], block.columns] += gram
            totals[1:] = add_arrays(totals[1:], others)
            tick()
        return totals

    def matrix(self, index: Array) -> Array:
        """(k, rows): all the columns of some rows in memory."""
        matrix = np.zeros((self.size, len(index)))
        for block in self.blocks_of(self.source.in_memory.take(index)):
            columns, rows = np.arange(self.size)[block.columns], np.arange(len(index))[block.rows]
            matrix[np.ix_(columns, rows)] = block.matrix
        return matrix

    def root(self, gram: Array) -> Array:
        """R, of shape (k, rank), with R' gram R = I. It decides among equally good solutions."""
        return split_by_rank(gram)[0]


class GivenBlocks(Design):
    """A design that is already built."""

    def __init__(self, blocks: list[Block], size: int) -> None:
        self._blocks, self.size = blocks, size

    def blocks(self) -> Iterable[Block]:
        return self._blocks

    def total(self, visit: Callable[[Block], list[Array]]) -> list[Array]:
        return self._added(visit, self._blocks)


class GivenMatrix(GivenBlocks):
    """A (k, n) `matrix` for rows in memory. It and their outcome are already scaled and
    whitened."""

    def __init__(self, source: Rows, matrix: Array) -> None:
        block = Block(slice(None), matrix, source.outcome, np.ones(len(source)), source.copies)
        super().__init__([block], len(matrix))
        self.source = source

    def matrix(self, index: Array) -> Array:
        return self._blocks[0].matrix[:, index]


class _Basis(GivenBlocks):
    """Its columns are independent, so no rank needs to be found."""

    def root(self, gram: Array) -> Array:
        return matrix_power(gram + 1e-12 * np.eye(len(gram)), -0.5) if len(gram) else gram


def split_by_rank(gram: Array) -> tuple[Array, Array]:
    """R with R' G R = I, as (k, rank); and N, with a combination c estimable where c' N = 0."""
    scale = np.where(gram.diagonal() > 1e-200, gram.diagonal(), 1) ** -0.5
    if len(gram) > _LARGE:
        root = orthonormaliser(gram)
        left_out = np.flatnonzero(~root.any(axis=1))
        directions = -root @ (root.T @ gram[:, left_out])
        directions[left_out, range(len(left_out))] = 1
        return root, np.linalg.qr(directions / scale[:, None])[0] * scale[:, None]
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept, vectors = values > RANK_TOLERANCE * values.max(initial=1), vectors * scale[:, None]
    return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept]


def _without(coefficients: Array, combinations: Array, root: Array) -> Array:
    """The nearest coefficients, by the information, whose `combinations` are zero."""
    excess = np.linalg.pinv(combinations @ root, 1e-8) @ combinations @ coefficients
    return coefficients - root @ excess


def with_prior_data(
    outcome: Array, weights: Array, share: Array | float, mean: Array
) -> tuple[Array, Array]:
    """The outcome and the weights, once each row is joined by a `share` of a row at some `mean`.
    That keeps a fit finite where a level has no events."""
    return (outcome + share * mean) / (1 + share), weights * (1 + share)


def predictor_variance(basis: Array, information: Array) -> Array:
    """The variance of each row's fitted predictor, in a regression on the rows of `basis` in which
    each row has this `information`."""
    return ((orthonormaliser(weighted_gram(basis, information)).T @ basis) ** 2).sum(axis=0)


@dataclass(frozen=True)
class GLM:
    """A design at some coefficients. The arrays by row are for rows in memory."""

    design: Design
    family: Family
    coefficients: Array  # (k,) or (K, k)
    gram: Array  # (k, k): the information
    root: Array  # (k, rank): times its transpose, the inverse of that
    offset: Array | None = None  # by row: the predictor where all coefficients are zero
    outcome: Array | None = None  # by row, in place of the design's
    prior: Array | None = None  # by row: its share of prior data, whose mean is that of the offset
    #: For a score test, the step from the `coefficients` of a null fit to the estimates.
    step: Array | None = None
    chosen: int | slice = field(default_factory=lambda: slice(None))  # among the design's outcomes

    @property
    def estimates(self) -> Array:
        return self.coefficients if self.step is None else self.coefficients + self.step

    def predictor(self, block: Block) -> Array:
        fitted = self.coefficients[..., block.columns] @ block.matrix
        return fitted if self.offset is None else fitted + self.offset[block.rows]

    def _data(self, block: Block) -> tuple[Array, Array]:
        outcome = block.outcome[self.chosen] if self.outcome is None else self.outcome[block.rows]
        if self.prior is None or self.offset is None:
            return outcome, block.weights
        mean = self.family.mean(self.offset[block.rows])
        return with_prior_data(outcome, block.weights, self.prior[block.rows], mean)

    def _weighted_residuals(self, block: Block, predictor: Array) -> tuple[Array, Array]:
        """The weights of least squares, and the residuals on the scale of the predictor."""
        (outcome, weights), mean = self._data(block), self.family.mean(predictor)
        if self.family.is_linear:
            return weights, outcome - mean
        variance = np.maximum(self.family.variance(mean), 1e-100)
        return weights * variance, (outcome - mean) / variance

    def working(self, block: Block) -> tuple[Array, Array, Array]:
        """What least squares multiplies each row by; the design times that; and the residuals."""
        weights, residual = self._weighted_residuals(block, self.predictor(block))
        if self.step is not None:
            residual = residual - self.step[block.columns] @ block.matrix
        if (weights == 1).all():
            return weights, block.matrix, residual
        scale = np.sqrt(weights)
        return scale, block.matrix * scale, residual * scale

    def by_row(self) -> tuple[Array, Array, float]:
        """`working` for all the rows in memory: their (n,) scale and (K, n) residuals. Last, the
        number of rows that they stand for."""
        scale, count = np.zeros(len(self.design.source.in_memory)), 0.0
        residuals = np.zeros((len(np.atleast_2d(self.coefficients)), len(scale)))
        for block in self.design.blocks():
            scale[block.rows], _, residuals[:, block.rows] = self.working(block)
            count += len(block.weights) if block.copies is None else block.copies.sum()
        return scale, residuals, count

    def _of_block(self, block: Block) -> list[Array]:
        predictor = self.predictor(block)
        weights, residual = self._weighted_residuals(block, predictor)
        score = np.zeros((*residual.shape[:-1], self.design.size))
        score[..., block.columns] = (weights * residual) @ block.matrix.T
        value = self.family.log_likelihood(predictor, *self._data(block))
        return [weighted_gram(block.matrix, weights), score, np.array(value)]

    def normal_equations(self) -> list[Array]:
        """The information, the score and the log likelihood."""
        return self.design.total(self._of_block)

    def solved(self, most_steps: int = _MOST_STEPS, held: Array | None = None) -> GLM:
        """The maximum of the likelihood. A step that lowers it is halved. Some (m, k) combinations
        of the coefficients may be `held` at their values."""
        fit, step, best = self, np.zeros(self.design.size), -np.inf
        for _ in range(1 if self.family.is_linear else most_steps):
            gram, score, value = fit.normal_equations()
            if not value >= best - 1e-10 * abs(best):
                step = step / 2
                fit = replace(fit, coefficients=fit.coefficients - step)
                continue
            root, best = fit.design.root(gram), float(value)
            step = score @ root @ root.T
            if held is not None:
                step = _without(step, held, root)
            fit = replace(fit, coefficients=fit.coefficients + step, gram=gram, root=root)
            if np.vdot(step, score) < _CONVERGED:
                break
        return fit

    def of_outcome(self, number: int) -> GLM:
        """The fit of one outcome, among any that were fitted at once."""
        if self.coefficients.ndim == 1:
            return self
        return replace(self, coefficients=self.coefficients[number], chosen=number)

    def about_null(self, combinations: Array) -> GLM:
        """For events, the least squares that expands the likelihood about the fit in which some
        (m, k) `combinations` are zero. Its residuals then do not depend on which group has which
        value, as a permutation needs."""
        if self.family.is_linear:
            return self
        start = replace(self, coefficients=_without(self.coefficients, combinations, self.root))
        null = start.solved(held=combinations)
        return replace(null, step=null.normal_equations()[1] @ null.root @ null.root.T)

    @functools.cached_property
    def inverse(self) -> Array:
        return self.root @ self.root.T

    @functools.cached_property
    def _null_space(self) -> Array:
        full_rank = self.root.shape[1] == len(self.root)
        return self.root[:, :0] if full_rank else split_by_rank(self.gram)[1]

    def aliasing(self, combinations: Array) -> tuple[Array, Array]:
        """How far each of some (m, k) combinations reaches into the directions that the data leave
        open, as (m, directions); and its (m,) size, in the same units."""
        lengths = np.sqrt(np.where(self.gram.diagonal() > 1e-200, self.gram.diagonal(), 1))
        return combinations @ self._null_space, np.linalg.norm(combinations / lengths, axis=1)

    def can_estimate(self, combinations: Array) -> Array:
        """Whether each of some (m, k) combinations of the coefficients is estimable."""
        reach, size = self.aliasing(combinations)
        return np.linalg.norm(reach, axis=1) <= 1e-4 * size


def start_glm(
    design: Design, family: Family, offset: Array | None = None, prior: Array | None = None
) -> GLM:
    """The GLM with all coefficients at zero, which is yet to be `solved`."""
    return GLM(design, family, np.zeros(design.size), np.zeros(0), np.zeros(0), offset, None, prior)


def glm_on_basis(family: Family, basis: Array, start: Array, outcome: Array, weights: Array) -> GLM:
    """The GLM of `start` plus the span of `basis`, at `start`."""
    return start_glm(
        _Basis([Block(slice(None), basis, outcome, weights)], len(basis)), family, start
    )


def maximise(family: Family, basis: Array, start: Array, outcome: Array, weights: Array) -> Array:
    """The linear predictor, within `start` plus the span of `basis`, of greatest likelihood."""
    return (
        start + glm_on_basis(family, basis, start, outcome, weights).solved().coefficients @ basis
    )
