"""From rows to the region statistics of every resolution."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..errors import DataError, Notes, counted, listing
from ..formula.columns import Array, Rows, Schema, Source
from . import checks
from .covariance import Kernel, WorkingCovariance
from .cut import NullFit, cut_statistics, fit_null
from .families import FEW_EVENTS
from .grid import Grid
from .layout import Layout
from .linalg import blocks_of
from .products import Products, plain_products
from .robust import calibrate
from .rowwise import RegionRows, SortedRows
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


def _note_events(found: list[RegionRows], schema: Schema, notes: Notes) -> None:
    events = np.concatenate([rows.events for rows in found])
    if empty := int((events == 0).sum()):
        notes.warn(
            f"Nothing is estimable in {counted(empty, 'region')} (over all resolutions) with no "
            "events, or with only events."
        )
    if few := int(((events > 0) & (events < FEW_EVENTS)).sum()):
        notes.add(
            f"The Laplace approximation is rough in {counted(few, 'region')} (over all "
            f"resolutions) with fewer than {FEW_EVENTS} events. Use fewer knots."
        )
    if (separated := np.any([rows.separated.any(axis=0) for rows in found], axis=0)).any():
        names = listing(schema.terms[j].name for j in np.flatnonzero(separated))
        notes.warn(
            f"There is perfect or nearly perfect separation by {names} in some regions. Only "
            "shrinkage keeps the estimate finite there, so its size means little."
        )


def _note_estimability(
    statistics: list[RegionStatistics], lost: Array, excluded: Array, schema: Schema, notes: Notes
) -> None:
    names = np.array([term.name for term in schema.terms], dtype=object)
    somewhere = np.any([stats.estimable.any(axis=0) for stats in statistics], axis=0)
    rows = int(statistics[0].rows.sum())
    most = max(int(stats.rows.max()) for stats in statistics)
    if not somewhere.any() and not excluded.all() and most <= len(schema.fixed) + 10:
        raise DataError(
            f"There are too few rows to test anything: {counted(rows, 'row')}, and at most "
            f"{most:,} in a region, where the baseline and the fixed terms use them up. Use "
            'fewer knots, a simpler baseline(), or adjust="global".'
        )
    if len(nowhere := names[~somewhere & ~excluded & ~lost]):
        notes.warn(f"{listing(nowhere)} is not estimable anywhere: no region leaves it variation.")
    regions = np.concatenate([stats.estimable[stats.rows > 0] for stats in statistics])
    columns = np.concatenate([stats.estimable_columns[stats.rows > 0] for stats in statistics])
    complete = blocks_of(schema.widths).total(~columns) == 0
    if len(partly := names[somewhere & ~(regions & complete).all(axis=0)]):
        notes.add(
            f"Not estimable in some regions, in whole or in part: {listing(partly)}. Results "
            "there average over the resolutions that can estimate them, and are "
            "missing if none can."
        )
    if any((stats.rows == 0).any() for stats in statistics):
        notes.add("Regions without rows are not estimable, and are left out.")


def _check_groups(rows: Rows, schema: Schema, nothing_left: bool = False) -> None:
    groups = len(rows) if rows.groups is None else int(rows.groups.max()) + 1
    needed, noun = len(schema.columns) + 2, "row" if rows.groups is None else "group"
    if nothing_left or (rows.groups is not None and groups < needed):
        raise DataError(
            f"There are too few {noun}s for a robust fit: {counted(groups, noun)} for "
            f"{counted(len(schema.columns), 'tested column')}. A region needs at least {needed}, "
            f"and two {noun}s or more at each level of a term. Test fewer terms."
        )


def build_design(
    source: Source, layout: Layout, schema: Schema, likelihood: Likelihood, notes: Notes
) -> Design:
    """Compute the statistics, and note what the data cannot support."""
    gaussian = likelihood.family == "gaussian"
    source = without_offset(source, likelihood.family)
    rows = source if isinstance(source, Rows) else None
    by_rows = likelihood.robust or not gaussian or (rows is not None and rows.groups is not None)
    coarsest = min(layout.grids, key=lambda grid: grid.size)
    plain, counts = plain_products(source, layout, [coarsest] if by_rows else layout.grids)
    null = fit_null(plain[0], layout, schema)
    if gaussian and null.rss == 0:
        raise DataError(
            f"The baseline and the fixed terms fit the outcome {schema.outcome!r} exactly in all "
            f"{layout.rows:,} rows, so nothing is left to test."
        )
    overview = checks.survey_terms(source, plain[0], layout, schema, notes)
    kept = _distinct_resolutions(layout, counts, notes)
    layout = dataclasses.replace(layout, grids=tuple(layout.grids[i] for i in kept))
    covariance, lost = WorkingCovariance(), np.zeros(len(schema.terms), dtype=bool)
    unit = null.rss / null.df if gaussian and likelihood.robust else 1.0

    def finish(stats: RegionStatistics, products: Products, grid: Grid) -> RegionStatistics:
        information = _information(stats, overview.variance, unit)
        stats = dataclasses.replace(stats, information=information)
        return stats if layout.cut else uncut_statistics(stats, products, layout, grid)

    statistics = []
    if rows is None or not by_rows:
        fits = []
        for number, grid in zip(kept, layout.grids, strict=True):
            products = plain[number]
            fit = cut_statistics(
                products, layout, schema, null, likelihood.adjust, overview.excluded
            )
            fits.append(fit)
            statistics.append(finish(fit.statistics, products, grid))
        fits.sort(key=lambda fit: (len(fit.regressions) < 3, len(fit.regressions)))
        checks.check_equal_variance(fits[0], notes)
        if rows is not None and len(rows.by) == 1:
            checks.check_serial_correlation(rows, layout, notes)
    else:
        if likelihood.robust:
            _check_groups(rows, schema)
        blocks = blocks_of(tuple(width * layout.powers for width in schema.widths))
        ordered = SortedRows.of(rows, layout, blocks, likelihood.family)
        covariance, obstacle = ordered.covariance(likelihood.cov_struct)
        if obstacle:
            notes.add(f"The working covariance is independence, because {obstacle}.")
        found = []
        for grid in layout.grids:
            own = ordered.whitened(grid, covariance, likelihood.robust)
            stats, uncalibrated = _from_rows(
                own, layout, schema, likelihood, null, overview.excluded
            )
            found.append(own._replace(regions=[]))
            lost |= uncalibrated.any(axis=0)
            statistics.append(finish(stats, own.products, grid))
        _note_events(found, schema, notes)
        if lost.any():
            _check_groups(rows, schema, not any(stats.estimable.any() for stats in statistics))
            notes.warn(
                f"Some regions have too few {'rows' if rows.groups is None else 'groups'} to "
                f"calibrate {listing(schema.terms[j].name for j in np.flatnonzero(lost))}, which "
                "is not estimable there."
            )
    _note_estimability(statistics, lost, overview.excluded, schema, notes)
    return Design(layout, statistics, covariance, overview.trend)


def _from_rows(
    own: RegionRows,
    layout: Layout,
    schema: Schema,
    likelihood: Likelihood,
    null: NullFit,
    excluded: Array,
) -> tuple[RegionStatistics, Array]:
    gaussian = likelihood.family == "gaussian"
    variance = null.rss / null.df if gaussian else 1.0
    if likelihood.adjust == "global" or (gaussian and not likelihood.robust):
        null = fit_null(own.products, layout, schema)
    fit = cut_statistics(own.products, layout, schema, null, likelihood.adjust, excluded)
    stats, lost = fit.statistics, np.zeros(fit.statistics.estimable.shape, dtype=bool)
    if likelihood.robust:
        stats, lost = calibrate(fit, own.regions, variance)
    return dataclasses.replace(
        stats, size=own.cells, correction=own.correction, df=stats.df if gaussian else np.inf
    ), lost
