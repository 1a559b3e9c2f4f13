"""Cross-products of rows that are first linearised, weighted and whitened, region by region."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...datatypes import Array, Rows
from ...errors import OptionError
from ..baseline import SplineValues
from ..grid import Grid
from ..layout import Layout
from ..linalg import Blocks, regress
from ..products import Products, empty_products, region_blocks, root_weights
from .covariance import Kernel, WorkingCovariance, estimate_covariance
from .families import count_events, expand, statsmodels_family
from .jackknife import Whitened


class Weighted(NamedTuple):
    """One region's rows, ready for least squares but for their correlation."""

    region: int
    rows: Array
    matrix: Array
    first: Array  # marks the first row of each group
    separated: Array
    correction: Array
    events: float


class Events(NamedTuple):
    """What a yes/no or count outcome leaves to estimate from."""

    total: Array  # (regions,); infinite for a Gaussian outcome, and without rows
    separated: Array  # (regions, terms)


class RegionRows(NamedTuple):
    products: Products
    regions: list[Whitened]
    cells: int  # (group, region) pairs with data
    events: Events
    correction: Array


def residuals(matrix: Array) -> Array:
    """What a least-squares fit of all the other columns leaves of the last."""
    return matrix[-1] - regress(matrix @ matrix.T, len(matrix) - 1).coefficients[:, 0] @ matrix[:-1]


@dataclass(frozen=True)
class SortedRows:
    """Rows in order of group and coordinate."""

    rows: Rows
    layout: Layout
    splines: SplineValues
    blocks: Blocks
    family: Any  # None for a Gaussian outcome

    @classmethod
    def of(cls, rows: Rows, layout: Layout, blocks: Blocks, family: str) -> SortedRows:
        if rows.groups is not None:
            rows = rows.take(np.lexsort((*rows.by, rows.groups)))
        link = None if family == "gaussian" else statsmodels_family(family)
        return cls(rows, layout, layout.baseline.evaluate(rows.by), blocks, link)

    def weighted(self, grid: Grid, correct: bool = False) -> Iterator[Weighted]:
        rows, layout = self.rows, self.layout
        for region, index, _, matrix in region_blocks(layout, grid, rows, self.splines, whole=True):
            scale = root_weights(layout, rows, index)
            separated, events = np.zeros(len(self.blocks.widths), dtype=bool), np.inf
            correction = np.zeros(len(separated))
            if self.family is not None:
                if (events := count_events(self.family, matrix[-1])) > 0:
                    offset = np.zeros(len(index)) if rows.offset is None else rows.offset[index]
                    found = expand(self.family, matrix, scale**2, offset, self.blocks, correct)
                    matrix[-1], variance, separated, correction = found
                    scale *= np.sqrt(variance)
                else:
                    scale *= 0
            first = np.ones(len(index), dtype=bool)
            if rows.groups is not None:
                first[1:] = np.diff(rows.groups[index]) != 0
            if self.family is not None or rows.weights is not None:
                matrix *= scale
            yield Weighted(region, index, matrix, first, separated, correction, events)

    def covariance(self, structure: str | Kernel) -> WorkingCovariance:
        """The working covariance of the rows within a group and region."""
        rows, layout = self.rows, self.layout
        if callable(structure):
            return WorkingCovariance("function", kernel=structure)
        if rows.groups is None or structure == "independent":
            return WorkingCovariance()
        same = np.diff(rows.groups) == 0
        obstacle = ""
        if len(rows.by) > 1:
            obstacle = "there are several coordinates"
        elif (np.diff(rows.by[0])[same] <= layout.baseline.tolerance[0]).any():
            obstacle = "the coordinate repeats within a group"
        if obstacle and structure != "auto":
            raise OptionError(
                f"cov_struct={structure!r} is not supported when {obstacle}. Use 'independent', "
                "which the robust calibration corrects."
            )
        if obstacle:
            return WorkingCovariance(obstacle=obstacle)

        def leaves_pairs(grid: Grid) -> bool:
            return bool((same & (np.diff(grid.locate(rows.by)) == 0)).sum() > 0.7 * same.sum())

        # The flexible fit: the finest resolution that keeps most successive rows together.
        grids = sorted(layout.grids, key=lambda grid: -grid.size)
        regions = list(self.weighted(next(filter(leaves_pairs, grids), grids[-1])))
        index = np.concatenate([region.rows for region in regions])
        errors = np.concatenate([residuals(region.matrix) for region in regions])
        first = np.concatenate([region.first for region in regions])
        return estimate_covariance(structure, errors, rows.by[0, index], first)

    def whitened(self, grid: Grid, covariance: WorkingCovariance, robust: bool) -> RegionRows:
        products, regions, cells = empty_products(self.layout, grid), [], 0
        events = np.full(grid.size, np.inf)
        separated = np.zeros((grid.size, len(self.blocks.widths)), dtype=bool)
        correction = np.zeros(separated.shape)
        # Only a likelihood that is taken at its word can be corrected.
        for found in self.weighted(grid, not robust and covariance.name == "independent"):
            b, index = found.region, found.rows
            matrix = covariance.whiten(found.matrix, self.rows.by[:, index], found.first)
            products.grams[b][...], products.counts[b] = matrix @ matrix.T, len(index)
            starts = None if self.rows.groups is None else np.flatnonzero(found.first)
            scale = root_weights(self.layout, self.rows, index)
            regions.append(Whitened(b, matrix, starts, scale, found.separated))
            cells += int(found.first.sum())
            events[b], separated[b], correction[b] = found.events, found.separated, found.correction
        return RegionRows(products, regions, cells, Events(events, separated), correction)
