"""The design of the regression on all the rows, and its fit.

It has the baseline's splines, the fixed columns and the tested ones. For trends it goes on with
each centred coordinate, alone and times each of those columns. Below, k is the number of its
columns and n the rows of a block.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...datatypes import BLOCK_VALUES, Array, Rows, Source
from ...design.coordinate.subsets import Chooser
from ...design.layout import Layout
from ...design.products import row_weights
from ...grid import Grid
from ...linalg import GroupSums
from ...regression.families import Family
from ...regression.glm import GLM, HALF_AN_EVENT, Block, Design, start_glm

#: The whole design is kept if it is at most so many blocks.
_KEPT_BLOCKS = 8
#: A baseline with this many splines is taken in patches, each of so many spans along a coordinate.
_MANY_SPLINES, _SPANS_A_PATCH = 100, 2
#: An estimate is separated when the fit leaves it this many times the variance that it had with no
#: effects at all.
_SEPARATED = 1e4


@dataclass(frozen=True)
class WholeRange(Design):
    """Effects that are constant over the rows, or that have a trend along each coordinate."""

    source: Source
    layout: Layout
    #: For each coordinate that has a trend: its middle, and the unit in which the design has it.
    middle: Array | tuple[()] = ()
    spread: Array | tuple[()] = ()
    counted: Chooser | None = None  # the rows that have weight, if that is not all
    within: bool = False  # whether each of the finest groups has its own means taken off

    @property
    def tested(self) -> Array:
        """(1 + trends, tested columns): where the design has each column, and each of its
        trends."""
        layout = self.layout
        fixed, tested = len(layout.fixed_centre), len(layout.tested_centre)
        first = layout.baseline.joined.shape[1] + fixed
        starts = first + (1 + fixed + tested) * np.arange(1 + len(self.middle))
        return starts[:, None] + np.arange(tested)

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(self.tested.max()) + 1

    def along(self, block: Block, axis: int) -> Array:
        """(n,): one coordinate as a block has it."""
        return block.matrix[self.tested[axis, -1] + 1 - self.size]

    def _pooled_matrix(self, rows: Rows, splines: Array | None = None) -> Array:
        """The design's (k, n) columns, with all the splines unless some are given."""
        layout, baseline = self.layout, self.layout.baseline
        if splines is None:
            splines = baseline.values(rows.by)
            splines = baseline.joined.T @ splines if baseline.periodic else splines
        centre = np.array([*layout.fixed_centre, *layout.tested_centre])
        parts = [splines, columns := np.vstack([rows.fixed, rows.tested]) - centre[:, None]]
        for values, middle, spread in zip(rows.by, self.middle, self.spread, strict=False):
            coordinate = (values - middle) / spread
            parts += [coordinate[None] * bool(baseline.size), columns * coordinate]
        return np.vstack(parts)

    @functools.cached_property
    def _group_means(self) -> Array:
        """(k + K, groups): the means of the design and of the outcomes."""
        rows = self.source.in_memory
        sums = np.zeros((self.size + rows.outcome_count + 1, rows.subjects.max() + 1))
        for block in replace(self, within=False).blocks_of(rows):
            total = GroupSums(rows.subjects[block.rows])
            values = np.vstack([block.matrix, block.outcome, np.ones(len(block.weights))])
            sums[:, total.present] += total(values * block.weights)
        return sums[:-1] / np.maximum(sums[-1], 1e-300)

    def _weights(self, rows: Rows) -> Array:
        weights = row_weights(self.layout, rows, np.arange(len(rows)))
        return weights if self.counted is None else weights * self.counted(rows.by)

    @functools.cached_property
    def _patches(self) -> Grid | None:
        """On a map of independent rows, patches that only a few of the splines reach."""
        baseline = self.layout.baseline
        if len(baseline.low) == 1 or baseline.size < _MANY_SPLINES or self.source.group_count:
            return None
        return Grid(
            tuple(np.append(each[:-1:_SPANS_A_PATCH], each[-1]) for each in baseline.positions),
            baseline.tolerance,
        )

    def _in_patches(self, rows: Rows, patches: Grid) -> Iterator[Block]:
        baseline, patch = self.layout.baseline, patches.locate(rows.by)
        splines, later = baseline.evaluate(rows.by), np.arange(baseline.size, self.size)
        members = np.split(np.argsort(patch, kind="stable"), np.cumsum(np.bincount(patch))[:-1])
        for index, start, stop in zip(members, *baseline.reach(patches), strict=False):
            if len(index):
                some, columns = rows.take(index), np.append(baseline.columns(start, stop), later)
                matrix = self._pooled_matrix(some, splines.dense(index, start, stop))
                outcome = some.outcome - self.layout.outcome_centre
                yield Block(index, matrix, outcome, self._weights(some), some.copies, columns)

    def blocks_of(self, rows: Rows) -> Iterator[Block]:
        if self._patches is not None:
            yield from self._in_patches(rows, self._patches)
            return
        step = max(BLOCK_VALUES // self.size, 256)
        for index in (slice(start, start + step) for start in range(0, len(rows), step)):
            some = rows.take(index)
            matrix, outcome = self._pooled_matrix(some), some.outcome - self.layout.outcome_centre
            if self.within:
                means, before = self._group_means.take(some.subjects, axis=1), _squares(matrix)
                matrix -= means[: self.size]
                outcome -= means[self.size :].reshape(outcome.shape)
                # A column that is the same throughout each group leaves only rounding error.
                matrix[_squares(matrix) <= 1e-24 * before] = 0
            weights, copies = self._weights(some), some.copies
            if self.counted is not None:
                copies = (weights > 0) * some.copies_of()
            yield Block(index, matrix, outcome, weights, copies)

    @functools.cached_property
    def _kept(self) -> list[Block] | None:
        rows = self.source.in_memory
        width = self.size if self._patches is None else 8 ** len(self.layout.baseline.low)
        small = len(rows) * width <= BLOCK_VALUES * _KEPT_BLOCKS
        return list(self.blocks_of(rows)) if small else None

    def blocks(self) -> Iterator[Block]:
        return iter(self._kept or super().blocks())

    def matrix(self, index: Array) -> Array:
        if self._patches is not None:
            return super().matrix(index)
        if self._kept and len(self._kept) == 1:
            return self._kept[0].matrix.take(index, axis=1)
        return np.hstack(
            [block.matrix for block in self.blocks_of(self.source.in_memory.take(index))]
        )


def _squares(matrix: Array) -> Array:
    return np.einsum("kn,kn->k", matrix, matrix)


def fit_whole_range(design: WholeRange, family: Family) -> GLM:
    """The GLM, with prior data if a tested column separates the events."""
    if family.is_linear:
        return start_glm(design, family).solved()
    rows = design.source.in_memory
    null = rows.offset_or_zeros
    if design.layout.baseline.size:  # otherwise the constant is what is tested
        weights = row_weights(design.layout, rows, np.arange(len(rows)))
        null = family.null_predictor(rows.outcome, weights, null)
    start = start_glm(design, family, null)
    first, fit = start.solved(1), start.solved()

    tested = np.eye(design.size)[design.tested.ravel()]
    before, after = (((tested @ each.root) ** 2).sum(axis=1) for each in (first, fit))
    lost = first.can_estimate(tested) & (~fit.can_estimate(tested) | (after > _SEPARATED * before))
    if not lost.any():
        return fit
    # A row's leverage over its information is the variance of its predictor.
    variance = np.zeros(len(rows))
    for block in design.blocks():
        variance[block.rows] = ((first.root[block.columns].T @ block.matrix) ** 2).sum(axis=0)
    return replace(start, prior=HALF_AN_EVENT * variance).solved()
