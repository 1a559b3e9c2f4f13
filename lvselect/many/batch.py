"""The steps of `fitting`, for a batch of Gaussian outcomes that have the same rows.

What does not depend on the outcome is found once, from a fit to a stand-in outcome of pure noise.
An outcome that needs anything unusual, such as a finer baseline, is handed back to be fitted alone.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..checks.assumptions import RegionSquares, coarse_resolution
from ..checks.baseline import missed_columns
from ..checks.review import Residuals, review_outcomes
from ..checks.series import are_lone_series
from ..datatypes import Array, Rows
from ..design.build import information_of
from ..design.calibration.rescaling import calibrate
from ..design.cut import cut_statistics, fit_null
from ..design.likelihood.whitening import SortedRows
from ..design.products import plain_products, root_weights, scaled_blocks
from ..design.statistics import RegionStatistics
from ..errors import Notes
from ..fit import Fit
from ..fitting import blank_fit, design_regions, likeliest_resolution
from ..linalg import orthonormaliser
from ..posterior.exact.batch import exact_posteriors, side_by_side
from ..priors import Normal, TwoLevel
from ..problem import Plan, Problem
from ..regression.families import GAUSSIAN
from ..regression.units import Units
from .groups import Correlations, GroupJackknives
from .probes import Probes
from .q_values import simes_p_values
from .scores import BY_REGION, RowJackknives, Scores, repeated

#: A batch has as many outcomes as keep its largest table within this many values, and a design
#: that leaves room for fewer than FEWEST gains nothing.
_BATCH_VALUES, FEWEST, _MOST = 2**20, 4, 128
#: With more terms the models' tables are the cost, and one fit at a time sums them faster.
_MOST_TERMS = 5
#: An outcome of which the baseline leaves a smaller share has lost too many digits.
_LEAST_LEFT = 1e-6
_CANDIDATES: dict[Any, list[str]] = {
    "auto": ["independent", "exchangeable"],
    "exchangeable": ["exchangeable"],
    "independent": ["independent"],
}


def batch_size(problem: Problem, plan: Plan) -> int:
    """How many outcomes to fit at once; 0 if this kind of model must take them one at a time."""
    rows, schema, layout = problem.dataset.rows, problem.dataset.schema, problem.layout
    assert isinstance(rows, Rows)
    usual = (
        problem.dataset.recipe.family.is_linear
        and plan.method == "exact"
        and not problem.options.free
        and isinstance(plan.priors.effects, Normal)
        and isinstance(plan.priors.models, TwoLevel)
        and len(schema.terms) <= _MOST_TERMS
        and not any(schema.partition_levels)
        and (problem.adjust == "local" or not schema.fixed)
        and rows.copies is None
        and schema.reference is None
        and not layout.baseline.periodic
        and len(rows) <= rows.chunk_size
    )
    if rows.groups is not None:
        usual &= plan.robust and problem.cov_struct in list(_CANDIDATES)
        usual &= Units.of(rows).levels is not None and rows.weights is None
    if not usual:
        return 0
    tested = len(schema.columns) * layout.powers
    # The rows; the models at each rate and about ten variances; the groups' leverages.
    values = [len(rows)]
    for grid in layout.grids:
        values.append(grid.size * 2 ** len(schema.terms) * max(30, tested**2))
        if rows.groups is not None:
            start, stop = layout.baseline.reach(grid)
            columns = np.prod(stop - start, axis=1).max() + len(schema.fixed) + tested
            pairs = np.unique(grid.locate(rows.by) * rows.group_count + rows.groups)
            values.append(np.bincount(pairs // rows.group_count).max() * columns**2 * 2)
    size = min(int(_BATCH_VALUES // max(values)), _MOST)
    return size if size >= FEWEST else 0


class Solutions(NamedTuple):
    """The fits of the outcomes of a batch that could be fitted together."""

    fitted: Array  # their numbers
    fit: Fit | None  # with their terms side by side
    warnings: list[str | None]  # None where the fit must be set aside after all
    p_values: Array | None = None  # with groups, as `simes_p_values` gives them


class SharedDesign:
    """All that the outcomes share. `problem` has the stand-in outcome."""

    def __init__(self, problem: Problem, plan: Plan, notes: Notes) -> None:
        rows, schema = problem.dataset.rows, problem.dataset.schema
        assert isinstance(rows, Rows)
        self._robust, self._priors = plan.robust, plan.priors
        rows = dataclasses.replace(rows, offset=None)

        # 1. The design, and what it cannot support. Each outcome will have its own correlation.
        dataset = dataclasses.replace(problem.dataset, rows=rows)
        unwhitened = dataclasses.replace(
            problem, dataset=dataset, cov_struct="independent", adjust="local"
        )
        self._design = design = design_regions(unwhitened, plan, notes)
        self._warnings, layout = notes.pending, design.layout
        self._blank = blank_fit(problem, plan, design, Notes())

        # 2. Each resolution's rows, in order of group, and their least-squares fit.
        self._order = np.arange(len(rows))
        if rows.groups is not None:
            self._order = np.lexsort((*rows.by, rows.groups))
        self._rows = rows = rows.take(self._order)
        self._scale = root_weights(layout, rows, np.arange(len(rows)))
        splines = layout.baseline.evaluate(rows.by)
        regions = [list(scaled_blocks(layout, grid, rows, splines, True)) for grid in layout.grids]
        plain = plain_products(rows, layout, layout.grids)[0]
        null, excluded = fit_null(plain[0], layout, schema), design.overview.excluded
        self._fits = [
            cut_statistics(products, layout, schema, null, "local", excluded) for products in plain
        ]
        self._null_regions, self._null_df = regions[0], null.df
        self._null_root = orthonormaliser(
            plain[0].whole(layout.baseline.size, np.arange(len(schema.fixed)))
        )

        # 3. The maps from the outcomes to their statistics, and to what the checks read.
        pairs = list(zip(self._fits, regions, strict=True))
        if rows.groups is not None:
            ordered = SortedRows(
                rows, layout, splines, design.statistics[0].blocks, GAUSSIAN, robust=True
            )
            self._correlations = Correlations(ordered, _CANDIDATES[problem.cov_struct])
            self._of_groups = [GroupJackknives(*pair, rows.groups) for pair in pairs]
            design = dataclasses.replace(design, plain={n: plain[n] for n in design.plain})
        elif self._robust:
            self._of_rows = [RowJackknives(*pair, self._scale) for pair in pairs]
        else:
            self._scores = [Scores(*pair) for pair in pairs]
        self._probes = {
            number: Probes(design, number, rows, regions[number], problem.histograms[0])
            for number in design.plain
        }

    def _null_rss(self, scaled: Array) -> Array:
        """What the baseline and the fixed terms leave of each outcome's sum of squares."""
        cross = np.zeros((len(self._null_root), scaled.shape[1]))
        fixed = np.arange(self._design.layout.baseline.size, len(cross))
        for _, index, splines, matrix in self._null_regions:
            columns = np.concatenate([splines, fixed])
            cross[columns] += matrix[: len(columns)] @ scaled[index]
        return np.einsum("nk,nk->k", scaled, scaled) - ((self._null_root.T @ cross) ** 2).sum(
            axis=0
        )

    def _calibrated(self, scaled: Array, variance: Array) -> tuple[list[RegionStatistics], Array]:
        """Each resolution's robust statistics, and which outcomes have the design's own tests."""
        usual, statistics = np.ones(len(variance), dtype=bool), []
        if self._rows.groups is None:
            jackknives = [jackknife(scaled) for jackknife in self._of_rows]
        else:
            rho = self._correlations(scaled)
            usual = rho < min(jackknife.most_correlation for jackknife in self._of_groups)
            jackknives = [jackknife(scaled, rho * usual) for jackknife in self._of_groups]
        for (stats, jackknife), shared in zip(jackknives, self._design.statistics, strict=True):
            unit = np.repeat(variance, len(shared.score))[:, None]
            stats = calibrate(stats, jackknife, unit)
            information = information_of(stats, self._design.overview.variance, unit)
            statistics.append(dataclasses.replace(stats, size=shared.size, information=information))
            usual &= (stats.estimable.reshape(len(usual), -1) == shared.estimable.ravel()).all(
                axis=1
            )
        return statistics, usual

    def _review(
        self, centred: Array, likeliest: Array, coarse: list[RegionSquares | None]
    ) -> list[str | None]:
        """Each outcome's warnings, from its `likeliest` resolution. None where it needs what only a
        single fit does: another baseline, or a second estimate."""
        residuals = {}
        for resolution in np.unique(likeliest):
            these = np.flatnonzero(likeliest == resolution)
            probes = self._probes[resolution](centred.take(these, axis=1) * self._scale[:, None])
            for outcome, probe in zip(these.tolist(), probes, strict=True):
                if probe is not None and not missed_columns(probe, self._design.layout).any():
                    residuals[outcome] = Residuals(probe, coarse[outcome], statistics=None)
        notes = [Notes(pending=list(self._warnings)) for _ in residuals]
        incomplete = review_outcomes(
            self._design,
            self._rows,
            self._blank.schema,
            centred[:, list(residuals)],
            list(residuals.values()),
            family=GAUSSIAN,
            fixed_knots=True,
            notes=notes,
        )
        warnings: list[str | None] = [None] * len(likeliest)
        for outcome, said, lacking in zip(residuals, notes, incomplete, strict=True):
            warnings[outcome] = None if lacking else " ".join(said.pending)
        return warnings

    def _plain(self, scaled: Array, rss: Array) -> tuple[list[RegionStatistics], list[Any]]:
        """Each resolution's nonrobust statistics, and each outcome's `RegionSquares`."""
        scores = [to_scores(scaled) for to_scores in self._scores]
        statistics = [
            dataclasses.replace(repeated(stats, len(rss)), score=np.concatenate(score))
            for stats, (score, _) in zip(self._design.statistics, scores, strict=True)
        ]
        number = coarse_resolution(self._fits)
        shared, residual_df = self._fits[number].statistics, self._fits[number].residual_df
        return statistics, [
            RegionSquares(dataclasses.replace(shared, score=score, rss=total), residual_df, left)
            for score, left, total in zip(*scores[number], rss, strict=True)
        ]

    def solve(self, outcomes: Array) -> Solutions:
        """Fit the (n, K) `outcomes`, from which any offset has been taken."""
        schema, varies = self._blank.schema, outcomes.min(axis=0) < outcomes.max(axis=0)
        centred = outcomes[self._order] - (0 if schema.tests_the_mean else outcomes.mean(axis=0))
        scaled = centred * self._scale[:, None]
        rss, squares = self._null_rss(scaled), np.einsum("nk,nk->k", scaled, scaled)
        fitted = np.flatnonzero(varies & (rss > _LEAST_LEFT * squares))
        if not (count := len(fitted)):
            return Solutions(fitted, None, [])
        centred, scaled, rss = centred.take(fitted, 1), scaled.take(fitted, 1), rss[fitted]

        # 1. The statistics of each resolution's regions.
        coarse, usual = [None] * count, np.ones(count, dtype=bool)
        if self._robust:
            statistics, usual = self._calibrated(scaled, rss / self._null_df)
        else:
            statistics, coarse = self._plain(scaled, rss)

        # 2. Each resolution's posterior.
        statistics = [dataclasses.replace(stats, rss=rss) for stats in statistics]
        posteriors = [exact_posteriors(stats, self._priors) for stats in statistics]

        # 3. The assumptions, at the resolution that each outcome's results rest on most.
        likeliest = likeliest_resolution(self._design, posteriors)[:: len(schema.terms)]
        warnings = self._review(centred, likeliest, list(coarse))
        usual &= ~are_lone_series(self._rows, self._design.layout, centred)
        fit = dataclasses.replace(
            self._blank,
            schema=dataclasses.replace(schema, terms=schema.terms * count),
            statistics=[_terms_side_by_side(stats, count) for stats in statistics],
            posteriors=posteriors,
        )
        if fit.incomparable is not None:
            fit = dataclasses.replace(fit, incomparable=np.tile(fit.incomparable, count))
        kept = [text if ok else None for text, ok in zip(warnings, usual, strict=True)]
        return Solutions(
            fitted, fit, kept, simes_p_values(statistics) if fit.settings.groups else None
        )


def _terms_side_by_side(stats: RegionStatistics, count: int) -> RegionStatistics:
    """As if each outcome's terms were further terms of one model. That serves the average over
    resolutions, which treats each term on its own and does not read G."""
    fields: dict[str, Any] = {
        name: side_by_side(getattr(stats, name), count)
        for name in BY_REGION
        if name not in ("gram", "rows")
    }
    fields |= {"gram": np.zeros(0), "rows": stats.rows[: len(stats.rows) // count]}
    return dataclasses.replace(
        stats, widths=stats.widths * count, levels=stats.levels * count, **fields
    )
