"""From rows to the region statistics of every resolution."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..errors import DataError, Notes
from ..formula.columns import Array, Rows, Schema, Source
from . import checks, shortfalls
from .covariance import Kernel, WorkingCovariance
from .cut import CutFit, NullFit, cut_statistics, fit_null
from .grid import Grid
from .layout import Layout
from .linalg import blocks_of
from .products import Products, plain_products
from .robust import calibrate
from .rowwise import SortedRows
from .statistics import RegionStatistics
from .uncut import uncut_statistics


@dataclass(frozen=True)
class Likelihood:
    """The choices that change how the statistics are made."""

    family: str
    adjust: str
    cov_struct: str | Kernel
    robust: bool


@dataclass(frozen=True)
class Design:
    """The statistics of each resolution that groups the rows in its own way."""

    layout: Layout
    statistics: list[RegionStatistics]
    covariance: WorkingCovariance
    trend: Array


def without_offset(source: Source, family: str) -> Source:
    """A Gaussian offset is simply taken off the outcome."""
    if isinstance(source, Rows) and source.offset is not None and family == "gaussian":
        return dataclasses.replace(source, outcome=source.outcome - source.offset, offset=None)
    return source


def describe_knots(grid: Grid) -> int | str:
    counts = [len(breaks) for breaks in grid.breaks]
    return counts[0] if len(set(counts)) == 1 else " x ".join(map(str, counts))


def _distinct_resolutions(layout: Layout, counts: Array, notes: Notes) -> list[int]:
    """Of the resolutions that group the rows alike, keep the coarsest."""
    occupied = layout.cells.centres[:, counts > 0]
    kept: dict[bytes, int] = {}
    for number, grid in sorted(enumerate(layout.grids), key=lambda item: item[1].size):
        _, first, groups = np.unique(grid.locate(occupied), return_index=True, return_inverse=True)
        key = first[groups] if layout.cut or not layout.degree else np.concatenate(grid.breaks)
        if (twin := kept.setdefault(key.tobytes(), number)) != number:
            notes.add(
                f"The resolution with {describe_knots(grid)} knots groups the rows as the one "
                f"with {describe_knots(layout.grids[twin])} does, so they count once."
            )
    return sorted(kept.values())


def _information(stats: RegionStatistics, column_variance: Array, unit: float) -> Array:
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
    overview: checks.Overview
    notes: Notes

    @property
    def variance(self) -> float:
        """Of the outcome about the baseline and the fixed terms; 1 on a link scale."""
        return self.null.rss / self.null.df if self.likelihood.family == "gaussian" else 1.0

    def _cut(self, products: Products, null: NullFit) -> CutFit:
        adjust, excluded = self.likelihood.adjust, self.overview.excluded
        return cut_statistics(products, self.layout, self.schema, null, adjust, excluded)

    def _finish(self, stats: RegionStatistics, products: Products, grid: Grid) -> RegionStatistics:
        unit = self.variance if self.likelihood.robust else 1.0
        information = _information(stats, self.overview.variance, unit)
        stats = dataclasses.replace(stats, information=information)
        return stats if self.layout.cut else uncut_statistics(stats, products, self.layout, grid)

    def _design(
        self, statistics: list[RegionStatistics], covariance: WorkingCovariance, lost: Array
    ) -> Design:
        excluded = self.overview.excluded
        shortfalls.note_estimability(statistics, lost, excluded, self.schema, self.notes)
        return Design(self.layout, statistics, covariance, self.overview.trend)

    def from_sums(self, plain: list[Products], rows: Rows | None) -> Design:
        fits = [self._cut(products, self.null) for products in plain]
        coarse = min(fits, key=lambda fit: (len(fit.regressions) < 3, len(fit.regressions)))
        checks.check_equal_variance(coarse, self.notes)
        if rows is not None and len(rows.by) == 1:
            checks.check_serial_correlation(rows, self.layout, self.notes)
        statistics = map(self._finish, [fit.statistics for fit in fits], plain, self.layout.grids)
        return self._design(list(statistics), WorkingCovariance(), np.array(False))

    def from_rows(self, rows: Rows) -> Design:
        layout, schema, likelihood = self.layout, self.schema, self.likelihood
        gaussian = likelihood.family == "gaussian"
        if likelihood.robust:
            shortfalls.check_groups(rows, schema)
        blocks = blocks_of(tuple(width * layout.powers for width in schema.widths))
        ordered = SortedRows.of(rows, layout, blocks, likelihood.family)
        covariance, obstacle = ordered.covariance(likelihood.cov_struct)
        if obstacle:
            self.notes.add(f"The working covariance is independence, because {obstacle}.")
        # Whitening changes the null fit, but only these two cases read it.
        refit_null = likelihood.adjust == "global" or (gaussian and not likelihood.robust)
        statistics, lost, found = [], [], []
        for grid in layout.grids:
            own = ordered.whitened(grid, covariance, likelihood.robust)
            null = fit_null(own.products, layout, schema) if refit_null else self.null
            fit = self._cut(own.products, null)
            stats = (
                calibrate(fit, own.regions, self.variance) if likelihood.robust else fit.statistics
            )
            df = stats.df if gaussian else np.inf
            stats = dataclasses.replace(stats, size=own.cells, correction=own.correction, df=df)
            statistics.append(self._finish(stats, own.products, grid))
            lost.append(fit.statistics.estimable & ~stats.estimable)
            found.append(own._replace(regions=[]))
        shortfalls.note_events(found, schema, self.notes)
        shortfalls.note_calibration(statistics, lost, rows, layout, schema, self.notes)
        return self._design(statistics, covariance, np.any(np.concatenate(lost), axis=0))


def build_design(
    source: Source, layout: Layout, schema: Schema, likelihood: Likelihood, notes: Notes
) -> Design:
    """Compute the statistics, and note what the data cannot support."""
    gaussian = likelihood.family == "gaussian"
    source = without_offset(source, likelihood.family)
    rows = source if isinstance(source, Rows) else None
    by_rows = likelihood.robust or not gaussian or (rows is not None and rows.groups is not None)
    plain, counts = plain_products(source, layout, [layout.coarsest] if by_rows else layout.grids)
    null = fit_null(plain[0], layout, schema)
    if gaussian and null.rss == 0:
        raise DataError(
            f"The baseline and the fixed terms fit the outcome {schema.outcome!r} exactly in all "
            f"{layout.rows:,} rows, so nothing is left to test."
        )
    overview = checks.survey_terms(source, plain[0], layout, schema, notes)
    kept = _distinct_resolutions(layout, counts, notes)
    layout = dataclasses.replace(layout, grids=tuple(layout.grids[i] for i in kept))
    builder = _Builder(layout, schema, likelihood, null, overview, notes)
    if rows is not None and by_rows:
        return builder.from_rows(rows)
    return builder.from_sums([plain[number] for number in kept], rows)
