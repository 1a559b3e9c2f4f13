"""Cross-products of rows that are first linearised, weighted and whitened, region by region."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...datatypes import Array, Rows
from ...errors import OptionError
from ...grid import Grid
from ...linalg import Blocks, orthonormal_rows
from ...regression.families import Family
from ...regression.units import Units, units_with_events
from ..baseline import SplineValues
from ..calibration.jackknife import Whitened
from ..layout import Layout
from ..products import Products, empty_products, region_blocks, root_weights, row_scale
from .correlation import Exchangeable, Kernel, Pooled, WorkingCovariance, estimate_covariance
from .expansion import expand

#: The share of successive rows that must stay in one region, to show their correlation.
_TOGETHER = 0.7
#: Times that an exchangeable correlation is fitted again, in an unbalanced design.
_REFITS = 3


class Weighted(NamedTuple):
    """One region's rows, ready for least squares but for their correlation."""

    region: int
    rows: Array
    matrix: Array  # as in `Block`
    scale: Array | None  # of each row, and already in the matrix
    first: Array  # marks the first row of each group
    separated: Array  # (2, terms), as in `Expansion`
    correction: Array
    events: float


class Events(NamedTuple):
    """What a yes/no or count outcome leaves to estimate from."""

    total: Array  # (regions,); infinite without rows
    separated: Array  # (regions, terms)
    beyond_chance: Array  # likewise: separated, and by more than chance would do


class RegionRows(NamedTuple):
    products: Products
    regions: Iterable[Whitened]
    units: int  # (group, region) pairs with data
    events: Events
    correction: Array


@dataclass(frozen=True)
class SortedRows:
    """Rows in order of group and coordinate."""

    rows: Rows
    layout: Layout
    splines: SplineValues
    blocks: Blocks
    family: Family
    robust: bool

    @classmethod
    def of(
        cls, rows: Rows, layout: Layout, blocks: Blocks, family: Family, robust: bool
    ) -> SortedRows:
        if rows.groups is not None:
            rows = rows.take(np.lexsort((*rows.by, rows.groups)))
        return cls(rows, layout, layout.baseline.evaluate(rows.by), blocks, family, robust)

    def _events(self, index: Array, outcome: Array) -> float:
        """The events in some rows. A robust variance needs events in two groups or rows, or they
        count as none."""
        rows = self.rows
        if self.robust and self.layout.baseline.size:
            if units_with_events(rows, index, self.family) < 2:
                return 0.0
        return self.family.count_events(outcome, rows.observations(index))

    def weighted(self, grid: Grid, correct: bool = False) -> Iterator[Weighted]:
        rows, layout, terms = self.rows, self.layout, len(self.blocks.widths)
        for region, index, _, matrix in region_blocks(layout, grid, rows, self.splines, whole=True):
            scale, events = row_scale(layout, rows, index), np.inf
            separated, correction = np.zeros((2, terms), dtype=bool), np.zeros(terms)
            if not self.family.is_linear:
                scale = np.ones(len(index)) if scale is None else scale
                if (events := self._events(index, matrix[-1])) > 0:
                    offset = np.zeros(len(index)) if rows.offset is None else rows.offset[index]
                    expansion = expand(
                        self.family,
                        matrix,
                        scale**2,
                        offset,
                        self.blocks,
                        correct,
                        layout.baseline.size > 0,
                    )
                    matrix[-1], variance, separated, correction = expansion
                    scale *= np.sqrt(variance)
                else:
                    scale *= 0
            first = np.ones(len(index), dtype=bool)
            if rows.groups is not None:
                groups = rows.groups[index]
                first[1:] = groups[1:] != groups[:-1]
            if scale is not None:
                matrix *= scale
            yield Weighted(region, index, matrix, scale, first, separated, correction, events)

    def _candidates(self, structure: str) -> list[str]:
        """The structures to choose from.

        AR(1) near 1 weighs only the ends of a region, and so misses a peak between them. A robust
        fit does not need it, and keeps to those that weigh all points alike.
        """
        rows, obstacle = self.rows, ""
        assert rows.groups is not None
        gaps = np.diff(rows.by[0])[np.diff(rows.groups) == 0]
        if len(rows.by) > 1:
            obstacle = "there are several coordinates"
        elif rows.copies is not None or (gaps <= self.layout.baseline.tolerance[0]).any():
            obstacle = "the coordinate repeats within a group"
        if obstacle and structure in ("ar1", "ma1"):
            raise OptionError(
                f"cov_struct={structure!r} is not supported when {obstacle}. Use 'exchangeable' or "
                "'independent', which the robust calibration corrects."
            )
        if structure != "auto":
            return [structure]
        return ["independent", "exchangeable"] + ([] if self.robust or obstacle else ["ar1", "ma1"])

    def _flexible_regions(self) -> list[Weighted]:
        """The regions of the finest resolution that keeps most successive rows together. The
        working covariance is fitted to their residuals."""
        rows = self.rows
        assert rows.groups is not None
        same = np.diff(rows.groups) == 0
        among_copies = (rows.copies_of() - 1).sum()

        def leaves_pairs(grid: Grid) -> bool:
            together = (same & (np.diff(grid.locate(rows.by)) == 0)).sum()
            return bool(together + among_copies > _TOGETHER * (same.sum() + among_copies))

        grids = sorted(self.layout.grids, key=lambda grid: -grid.size)
        return list(self.weighted(next(filter(leaves_pairs, grids), grids[-1])))

    def covariances(self, structure: str | Kernel) -> list[WorkingCovariance]:
        """Each outcome's working covariance of the rows within a group and region."""
        rows, count = self.rows, self.rows.outcome_count
        if rows.groups is None or structure == "independent":
            return [WorkingCovariance()] * count
        if Units(rows).levels is None:
            obstacle = "the weights differ within groups"
            if rows.crossed is not None or rows.strata is not None:
                obstacle = "the groups are crossed" if rows.strata is None else "it is a survey"
            return [WorkingCovariance(obstacle=obstacle)] * count
        if callable(structure):
            return [WorkingCovariance("function", kernel=structure)] * count
        return self._estimated(self._candidates(structure))

    def _estimated(self, candidates: list[str]) -> list[WorkingCovariance]:
        rows, count, regions = self.rows, self.rows.outcome_count, self._flexible_regions()
        bases = [orthonormal_rows(region.matrix[:-count]) for region in regions]
        residuals = [
            region.matrix[-count:] - region.matrix[-count:] @ basis.T @ basis
            for region, basis in zip(regions, bases, strict=True)
        ]
        index = np.concatenate([region.rows for region in regions])
        first = np.concatenate([region.first for region in regions])
        pairing = np.diff(rows.by[0, index], prepend=0), first, rows.copies_of(index)
        found = [
            estimate_covariance(candidates, Pooled(own, *pairing)) for own in np.hstack(residuals)
        ]

        # In an unbalanced design, least squares spreads some of the groups' levels over the rows,
        # which hides part of their correlation. The residuals of the whitened fit do not.
        again = [number for number, each in enumerate(found) if each.name == "exchangeable"]
        for _ in range(_REFITS if again and not self._is_balanced(regions) else 0):
            rho, refitted = np.array([found[number].parameter for number in again]), []
            for region, basis, own in zip(regions, bases, residuals, strict=True):
                starts, copies = np.flatnonzero(region.first), rows.copies_of(region.rows)
                refitted.append(Exchangeable(basis, starts, copies, rho).refitted(own[again])[1])
            for number, own in zip(again, np.hstack(refitted), strict=True):
                found[number] = estimate_covariance(["exchangeable"], Pooled(own, *pairing))
        return found

    def _is_balanced(self, regions: list[Weighted]) -> bool:
        """Whether whitening would leave the fit as it is: where the groups' means of each column
        are either all equal, or are all there is to the column, and the groups are of one size."""
        for region in regions:
            starts = np.flatnonzero(region.first)
            columns = region.matrix[: -self.rows.outcome_count]
            size, remainder = divmod(len(region.rows), len(starts))
            if remainder or (np.diff(starts) != size).any():
                return False
            means = columns.reshape(len(columns), -1, size).mean(axis=2)
            total, between = np.einsum("kn,kn->k", columns, columns), size * (means**2).sum(axis=1)
            if (
                np.minimum(total - between, len(region.rows) * means.var(axis=1)) > 1e-9 * total
            ).any():
                return False
        return True

    def _units(self, region: Weighted) -> float:
        """A region's part of N, the sample size that scales the prior: its independent units."""
        rows, index, robust = self.rows, region.rows, self.robust
        if rows.crossed is not None:
            return min(int(region.first.sum()), len(np.unique(rows.crossed[index])))
        if rows.groups is not None:
            return int(region.first.sum())
        # Rows with an exposure can be split or summed at will, so their events are counted.
        if not robust and rows.offset is not None and self.family.has_exposure:
            return region.events
        # A robust fit does not take the trials of one row to be independent.
        return round(rows.copies_of(index).sum()) if robust else rows.count(index)

    def _rebuilt(self, grid: Grid, regions: list[Whitened]) -> Iterator[Whitened]:
        """Give each region its matrix again, from its rows' scale and its last column."""
        blocks = region_blocks(self.layout, grid, self.rows, self.splines, whole=True)
        for region, (*_, matrix) in zip(regions, blocks, strict=True):
            scale, matrix[-1] = region.matrix
            matrix[:-1] *= scale
            yield region._replace(matrix=matrix)

    def whitened(self, grid: Grid, covariance: WorkingCovariance) -> RegionRows:
        rows, robust, regions, units = self.rows, self.robust, [], 0.0
        products = empty_products(self.layout, grid, rows.outcome_count)
        events = np.full(grid.size, np.inf)
        separated = np.zeros((2, grid.size, len(self.blocks.widths)), dtype=bool)
        correction = np.zeros(separated.shape[1:])
        # The jackknife reads the matrices again. Large ones are built twice rather than all held.
        independent = covariance.name == "independent"
        rebuild = (
            robust and independent and not self.family.is_linear and len(rows) > rows.chunk_size
        )
        # Only a likelihood that is taken at its word can be corrected.
        for weighted in self.weighted(grid, not robust and independent):
            b, index = weighted.region, weighted.rows
            copies = None if rows.copies is None else rows.copies[index]
            matrix = covariance.whiten(weighted.matrix, rows.by[:, index], weighted.first, copies)
            products.grams[b][...], products.counts[b] = matrix @ matrix.T, rows.count(index)
            if rebuild and weighted.scale is not None:
                matrix = np.array([weighted.scale, matrix[-1]])
            if robust:
                starts = None if rows.groups is None else np.flatnonzero(weighted.first)
                crossed = None if rows.crossed is None else rows.crossed[index]
                scale = root_weights(self.layout, rows, index)
                regions.append(
                    Whitened(
                        b,
                        matrix,
                        starts,
                        scale,
                        weighted.separated[0],
                        crossed,
                        rows.copies_of(index),
                    )
                )
            units += self._units(weighted)
            events[b] = weighted.events
            separated[:, b] = weighted.separated
            correction[b] = weighted.correction
            del weighted  # before the next region's matrix is built
        kept = self._rebuilt(grid, regions) if rebuild else regions
        return RegionRows(
            products, kept, max(round(units), 1), Events(events, *separated), correction
        )
