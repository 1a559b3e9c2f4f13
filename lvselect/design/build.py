"""From rows to the region statistics of every resolution."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..datatypes import Array, Schema, Source
from ..errors import DataError
from ..grid import Grid
from ..linalg import blocks_of
from ..regression.families import Family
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
    events: Events | None = None  # of a yes/no or count outcome


@dataclass(frozen=True)
class Design:
    """The statistics of each resolution that groups the rows in its own way."""

    layout: Layout
    resolutions: list[Resolved]
    covariance: WorkingCovariance  # in a batch, that of the first outcome
    overview: Overview
    plain: dict[int, Products]  # of the rows as they are, for some or all of the resolutions
    twins: list[tuple[Grid, Grid]]  # resolutions left out, each with the one that stands for it

    @property
    def statistics(self) -> list[RegionStatistics]:
        return [resolution.statistics for resolution in self.resolutions]

    def of_outcome(self, number: int) -> Design:
        """The design with the statistics of one outcome of a batch."""
        own = [
            Resolved(stats.of_outcome(number), np.split(lost, stats.outcomes)[number], None, events)
            for stats, lost, _, events in self.resolutions
        ]
        return dataclasses.replace(self, resolutions=own)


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


def _information(stats: RegionStatistics, column_variance: Array, unit: float | Array) -> Array:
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

    def _variance(self, stats: RegionStatistics) -> Array:
        """(regions, 1): the outcome's, about the baseline and the fixed terms; 1 on a link
        scale."""
        variance = np.where(self.likelihood.family.is_linear, self.null.rss / self.null.df, 1)
        return np.repeat(variance, len(stats.score) // len(variance))[:, None]

    def _cut(self, products: Products, null: NullFit) -> CutFit:
        adjust, excluded = self.likelihood.adjust, self.overview.excluded
        return cut_statistics(products, self.layout, self.schema, null, adjust, excluded)

    def _resolved(
        self, fit: CutFit, stats: RegionStatistics, products: Products, grid: Grid
    ) -> Resolved:
        """`stats` are the `fit`'s, calibrated if that is wanted."""
        unit = self._variance(stats) if self.likelihood.robust else 1.0
        lost = fit.statistics.estimable & ~stats.estimable
        information = _information(stats, self.overview.variance, unit)
        stats = dataclasses.replace(stats, information=information)
        stats = stats if self.layout.cut else uncut_statistics(stats, products, self.layout, grid)
        return Resolved(stats, lost)

    def from_sums(self, source: Source, plain: list[Products]) -> Iterator[Resolved]:
        """Each resolution's statistics, for independent Gaussian rows."""
        fits, weighted = [self._cut(each, self.null) for each in plain], bool(self.schema.weights)
        if robust := self.likelihood.robust:
            maps = list(map(maps_by_region, fits))
            jackknives = jackknife_in_chunks(source, self.layout, weighted, fits, plain, maps)
        for fit, products, grid in zip(fits, plain, self.layout.grids, strict=True):
            stats = fit.statistics
            if robust:
                stats = calibrate(
                    stats, stacked_regions(fit, next(jackknives)), self._variance(stats)
                )
            yield self._resolved(fit, stats, products, grid)._replace(fit=None if robust else fit)

    def from_rows(
        self, rows: SortedRows, covariances: list[WorkingCovariance], grid: Grid
    ) -> Resolved:
        """A batch whose outcomes differ in their `covariances` is robust, and they are all
        exchangeable or independent. Those are allowed for in the jackknife."""
        likelihood, gaussian = self.likelihood, self.likelihood.family.is_linear
        shared, rho = covariances[0], np.zeros(len(covariances))
        if any(each != shared for each in covariances):
            shared, rho = WorkingCovariance(), np.array([each.parameter for each in covariances])
        whitened, null = rows.whitened(grid, shared), self.null
        # Whitening changes the null fit, but only these two cases read it.
        if likelihood.adjust == "global" or (gaussian and not likelihood.robust):
            null = fit_null(whitened.products, self.layout, self.schema)
        fit = self._cut(whitened.products, null)
        stats = dataclasses.replace(fit.statistics, size=whitened.units)
        if likelihood.robust:
            jackknife = jackknife_regions(fit, whitened.regions, rho)
            stats = calibrate(stats, jackknife, self._variance(stats))
        if gaussian:
            return self._resolved(fit, stats, whitened.products, grid)
        stats = dataclasses.replace(stats, correction=whitened.correction, df=np.inf)
        if likelihood.dispersion is not None:
            stats = likelihood.dispersion.applied_to(stats)
        return self._resolved(fit, stats, whitened.products, grid)._replace(events=whitened.events)


def build_design(
    source: Source, layout: Layout, schema: Schema, likelihood: Likelihood, untestable: str = ""
) -> Design:
    """The region statistics of every resolution. `untestable` is why no term can be tested."""
    gaussian = likelihood.family.is_linear
    source = without_offset(source, likelihood.family)
    by_rows = not gaussian or source.groups is not None
    plain, counts = plain_products(source, layout, [layout.coarsest] if by_rows else layout.grids)
    null = fit_null(plain[0], layout, schema)
    if gaussian and not null.rss.all():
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
    if by_rows:
        blocks = blocks_of(tuple(width * layout.powers for width in schema.widths))
        ordered = SortedRows.of(
            source.in_memory, layout, blocks, likelihood.family, likelihood.robust
        )
        covariances = ordered.covariances(likelihood.cov_struct)
        resolutions = [builder.from_rows(ordered, covariances, grid) for grid in layout.grids]
        by_number = {kept.index(min(kept, key=lambda number: grids[number].size)): plain[0]}
    else:
        covariances, by_number = [WorkingCovariance()], dict(enumerate(plain[n] for n in kept))
        resolutions = list(builder.from_sums(source, list(by_number.values())))
    return Design(layout, resolutions, covariances[0], overview, by_number, twins)
