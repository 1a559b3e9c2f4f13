"""From rows to the region statistics of every resolution."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..datatypes import Array, Rows, Schema, Source
from ..errors import DataError
from ..grid import Grid
from ..linalg import blocks_of
from ..regression.families import Family
from .calibration.jackknife import Jackknife
from .calibration.rescaling import calibrate, jackknife_regions, maps_by_region, stacked_regions
from .calibration.row_jackknife import jackknife_in_chunks
from .cut import CutFit, NullFit, cut_statistics, fit_null
from .layout import Layout
from .likelihood.correlation import Kernel, WorkingCovariance
from .likelihood.dispersion import Dispersion
from .likelihood.whitening import Events, SortedRows
from .overview import Overview, survey_terms
from .products import Products, plain_products
from .statistics import RegionStatistics
from .uncut import uncut_statistics


@dataclass(frozen=True)
class Likelihood:
    """The choices that change how the statistics are made."""

    family: Family
    adjust: str
    cov_struct: str | Kernel
    robust: bool
    dispersion: Dispersion | None = None  # of a table of totals


class Resolved(NamedTuple):
    """One resolution's statistics, and what was met on the way to them."""

    statistics: RegionStatistics
    lost: Array  # (regions, terms): tests with too few groups to calibrate
    fit: CutFit | None = None  # of a fit that takes all rows to have one variance
    events: Events | None = None  # if they came from the rows


@dataclass(frozen=True)
class Design:
    """The statistics of each resolution that groups the rows in its own way."""

    layout: Layout
    resolutions: list[Resolved]
    covariance: WorkingCovariance
    overview: Overview
    plain: dict[int, Products]  # of the rows as they are, for some or all of the resolutions
    twins: list[tuple[Grid, Grid]]  # resolutions left out, each with the one that stands for it

    @property
    def statistics(self) -> list[RegionStatistics]:
        return [resolution.statistics for resolution in self.resolutions]


def without_offset(source: Source, family: Family) -> Source:
    """A Gaussian offset is simply taken off the outcome."""
    if source.offset is not None and family.is_linear:
        rows = source.in_memory
        return dataclasses.replace(rows, outcome=rows.outcome - source.offset, offset=None)
    return source


def describe_knots(grid: Grid) -> int | str:
    counts = [len(breaks) for breaks in grid.breaks]
    return counts[0] if len(set(counts)) == 1 else " x ".join(map(str, counts))


def _representatives(layout: Layout, counts: Array) -> list[int]:
    """For each resolution, the coarsest one that groups the rows as it does."""
    occupied = layout.tiles.centres[:, counts > 0]
    kept: dict[bytes, int] = {}
    stand_in = {}
    for number, grid in sorted(enumerate(layout.grids), key=lambda item: item[1].size):
        _, first, groups = np.unique(grid.locate(occupied), return_index=True, return_inverse=True)
        key = first[groups] if layout.cut or not layout.degree else np.concatenate(grid.breaks)
        stand_in[number] = kept.setdefault(key.tobytes(), number)
    return [stand_in[number] for number in range(len(stand_in))]


def information_of(stats: RegionStatistics, column_variance: Array, unit: float | Array) -> Array:
    """How many independent rows would measure each test's mean effect as precisely."""
    blocks = stats.blocks
    variance = blocks.apply(stats.basis**2, np.ones(stats.score.shape))
    spread = blocks_of(stats.widths).total(variance[:, :: stats.powers] * column_variance)
    return stats.estimable * unit * np.array(stats.widths) / np.maximum(spread, 1e-150)


@dataclass(frozen=True)
class _Builder:
    """The two ways to the statistics: from sums alone, and region by region from the rows."""

    layout: Layout
    schema: Schema
    likelihood: Likelihood
    null: NullFit
    overview: Overview

    @property
    def variance(self) -> float:
        """The variance of the outcome about the baseline and the fixed terms; 1 on a link scale."""
        return self.null.rss / self.null.df if self.likelihood.family.is_linear else 1.0

    def _cut(self, products: Products, null: NullFit) -> CutFit:
        adjust, excluded = self.likelihood.adjust, self.overview.excluded
        return cut_statistics(products, self.layout, self.schema, null, adjust, excluded)

    def _calibrate(self, fit: CutFit, by_region: dict[int, Jackknife]) -> RegionStatistics:
        return calibrate(fit.statistics, stacked_regions(fit.statistics, by_region), self.variance)

    def _finish(self, stats: RegionStatistics, products: Products, grid: Grid) -> RegionStatistics:
        unit = self.variance if self.likelihood.robust else 1.0
        information = information_of(stats, self.overview.variance, unit)
        stats = dataclasses.replace(stats, information=information)
        return stats if self.layout.cut else uncut_statistics(stats, products, self.layout, grid)

    def from_sums(self, source: Source, plain: list[Products]) -> list[Resolved]:
        """For independent Gaussian rows."""
        fits, grids = [self._cut(products, self.null) for products in plain], self.layout.grids
        statistics = [fit.statistics for fit in fits]
        if robust := self.likelihood.robust:
            maps, weighted = list(map(maps_by_region, fits)), self.schema.weights is not None
            jackknives = jackknife_in_chunks(source, self.layout, weighted, fits, plain, maps)
            statistics = [self._calibrate(*pair) for pair in zip(fits, jackknives, strict=True)]
        return [
            Resolved(
                self._finish(stats, products, grid),
                fit.statistics.estimable & ~stats.estimable,
                None if robust else fit,
            )
            for fit, stats, products, grid in zip(fits, statistics, plain, grids, strict=True)
        ]

    def from_rows(self, rows: SortedRows, covariance: WorkingCovariance, grid: Grid) -> Resolved:
        likelihood, gaussian = self.likelihood, self.likelihood.family.is_linear
        whitened, null = rows.whitened(grid, covariance), self.null
        # Whitening changes the null fit, but only these two cases read it.
        if likelihood.adjust == "global" or (gaussian and not likelihood.robust):
            null = fit_null(whitened.products, self.layout, self.schema)
        fit = self._cut(whitened.products, null)
        stats = fit.statistics
        if likelihood.robust:
            stats = self._calibrate(fit, jackknife_regions(fit, whitened.regions))
        df = stats.df if gaussian else np.inf
        stats = dataclasses.replace(
            stats, size=whitened.units, correction=whitened.correction, df=df
        )
        if likelihood.dispersion is not None:
            stats = likelihood.dispersion.applied_to(stats)
        lost = fit.statistics.estimable & ~stats.estimable
        return Resolved(self._finish(stats, whitened.products, grid), lost, events=whitened.events)


def build_design(
    source: Source, layout: Layout, schema: Schema, likelihood: Likelihood, untestable: str = ""
) -> Design:
    """The region statistics of every resolution. `untestable` is why no term can be tested."""
    gaussian = likelihood.family.is_linear
    source = without_offset(source, likelihood.family)
    rows = source if isinstance(source, Rows) else None
    by_rows = not gaussian or (rows is not None and rows.groups is not None)
    plain, counts = plain_products(source, layout, [layout.coarsest] if by_rows else layout.grids)
    null = fit_null(plain[0], layout, schema)
    if gaussian and null.rss == 0:
        raise DataError(
            f"The baseline and the fixed terms fit the outcome {schema.outcome!r} exactly in all "
            f"{layout.rows:,} rows, so nothing is left to test."
        )
    overview = survey_terms(source, plain[0], layout, schema, untestable)

    grids, stand_ins = layout.grids, _representatives(layout, counts)
    kept = sorted(set(stand_ins))
    twins = [
        (grids[number], grids[other]) for number, other in enumerate(stand_ins) if number != other
    ]
    layout = dataclasses.replace(layout, grids=tuple(grids[number] for number in kept))

    builder = _Builder(layout, schema, likelihood, null, overview)
    if rows is not None and by_rows:
        blocks = blocks_of(tuple(width * layout.powers for width in schema.widths))
        ordered = SortedRows.of(rows, layout, blocks, likelihood.family, likelihood.robust)
        covariance = ordered.covariance(likelihood.cov_struct)
        resolutions = [builder.from_rows(ordered, covariance, grid) for grid in layout.grids]
        by_number = {kept.index(min(kept, key=lambda number: grids[number].size)): plain[0]}
    else:
        covariance, by_number = WorkingCovariance(), dict(enumerate(plain[n] for n in kept))
        resolutions = builder.from_sums(source, list(by_number.values()))
    return Design(layout, resolutions, covariance, overview, by_number, twins)
