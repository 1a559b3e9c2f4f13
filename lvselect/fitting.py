"""The method's steps, in order. The model and ``fit_many`` both go through here."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from .checks import review
from .checks.baseline import Examined, examine
from .checks.shortfalls import check_groups, check_separation, note_terms
from .datatypes import Rows, Source
from .design.build import Design, Likelihood, build_design, without_offset
from .design.cells.bands import Bands, make_bands
from .design.cells.estimates import CellOptions, cell_estimates
from .design.cells.likelihood import cell_likelihood
from .errors import Notes
from .formula.basis_options import DEFAULT_CELLS
from .posterior.engines import find_posteriors
from .posterior.free.engine import find_patterns
from .posterior.free.marginals import half_cells
from .posterior.free.posterior import FreePosterior, FreeTerm
from .problem import Plan, Problem
from .report.fit_record import Fit, Settings, note_sampler_errors

#: Free knots give a wide term fewer cells, so that its cells times its columns stay within this:
#: for independent rows, and for groups, whose sampler factorises such a matrix at each step.
_MOST_UNKNOWNS = {False: 480, True: 128}
_FEWEST_CELLS = 6


class Solution(NamedTuple):
    fit: Fit
    notes: Notes  # their warnings are left for the caller to issue
    bands: Bands | None  # if they were needed on the way


def _rows(problem: Problem) -> Source:
    return without_offset(problem.dataset.rows, problem.dataset.recipe.family)


def _examine(problem: Problem, design: Design, number: int, notes: Notes) -> Examined:
    dataset, may_change = problem.dataset, problem.options.baseline_knots is None
    return examine(
        design, number, _rows(problem), dataset.schema, dataset.recipe.family,
        problem.histograms[0], may_change, notes,
    )  # fmt: skip


def _again(problem: Problem, plan: Plan, examined: Examined, notes: Notes) -> Solution:
    """Solve with a finer baseline, keeping the last note, which says so."""
    assert examined.finer is not None
    layout = dataclasses.replace(problem.layout, baseline=examined.finer.baseline)
    options = dataclasses.replace(problem.options, baseline_knots=layout.baseline.knots)
    said = (*problem.notes, notes.lines[-1])
    return solve(dataclasses.replace(problem, options=options, layout=layout, notes=said), plan)


def settings_of(problem: Problem, plan: Plan, design: Design) -> Settings:
    rows, values = problem.dataset.rows, problem.histograms[0].values
    groups = (
        [int(grouping.max()) + 1 for grouping in rows.groupings()] if isinstance(rows, Rows) else []
    )
    occupied = max(np.count_nonzero(stats.rows) for stats in design.statistics)
    return Settings(
        formula=problem.formula,
        adjust=problem.adjust,
        cov_type=plan.cov_type,
        groups=groups[0] if groups else 0,
        crossed=groups[1] if len(groups) > 1 else 0,
        cov_struct=design.covariance.name,
        cov_parameter=design.covariance.parameter,
        cov_step=design.covariance.step,
        method=plan.method,
        seed=plan.seed,
        own_regions=len(problem.histograms) == 1 and values is not None and occupied == len(values),
    )


def _with_fixed_knots(problem: Problem, plan: Plan, notes: Notes) -> Solution:
    schema, recipe, rows = problem.dataset.schema, problem.dataset.recipe, _rows(problem)

    # 1. The statistics of each resolution's regions.
    robust = plan.cov_type == "robust"
    likelihood = Likelihood(recipe.family, problem.adjust, problem.cov_struct, robust)
    design = build_design(rows, problem.layout, schema, likelihood)
    review.review_design(design, rows, schema, notes)

    # 2. Each resolution's posterior.
    posteriors = find_posteriors(
        design.statistics, plan.priors, plan.method,
        seed=plan.seed, n_jobs=plan.n_jobs, progress=plan.progress,
    )  # fmt: skip

    # 3. The assumptions, at the resolution that the results rest on most.
    likeliest = max(design.plain, key=lambda number: posteriors[number].log_bf)
    if (examined := _examine(problem, design, likeliest, notes)).finer:
        return _again(problem, plan, examined, notes)
    review.review_variance(design, examined.residuals, schema, notes)
    review.review_dependence(design, examined.residuals, rows, schema, recipe.family, notes)
    review.review_adjustment(examined.residuals, schema, recipe.family, notes)
    events = [resolution.events for resolution in design.resolutions]
    check_separation(
        events, [(posterior.log_bf, posterior.on) for posterior in posteriors], schema, notes
    )

    fit = Fit(
        schema, recipe, settings_of(problem, plan, design), plan.priors, design.layout,
        design.overview.trend, design.statistics, posteriors, notes.lines,
    )  # fmt: skip
    return Solution(fit, notes, None)


def _with_free_knots(problem: Problem, plan: Plan, notes: Notes) -> Solution:
    schema, recipe, rows = problem.dataset.schema, problem.dataset.recipe, _rows(problem)
    several, robust = len(schema.terms) > 1, plan.cov_type == "robust"

    # 1. Coarse fixed regions say which terms may matter, and whether the assumptions hold.
    layout = (
        problem.layout
        if several
        else dataclasses.replace(problem.layout, grids=problem.layout.grids[:1])
    )
    likelihood = Likelihood(recipe.family, "local", "auto", several and problem.usually_robust)
    design = build_design(rows, layout, schema, likelihood)
    note_terms(design.overview, schema, notes)
    if (examined := _examine(problem, design, min(design.plain), notes)).finer:
        return _again(problem, plan, examined, notes)
    if not robust:
        review.review_variance(design, examined.residuals, schema, notes)
    review.review_dependence(
        design, examined.residuals, rows, schema, recipe.family, notes, fixed_knots=False
    )

    # 2. Each term's estimates in narrow cells, and their covariance.
    room = _MOST_UNKNOWNS["groups" in recipe.roles] // max(schema.widths)
    options = CellOptions(
        family=recipe.family,
        most=min(problem.options.cells, max(room, _FEWEST_CELLS)),
        excluded=design.overview.excluded,
        robust=robust,
        cut_tails=True,
    )
    estimates = cell_estimates(
        rows, layout, schema, design.statistics, problem.histograms[0], options
    )
    bands, width = make_bands(estimates), np.sqrt(plan.priors.effects.g)
    likelihoods = [
        cell_likelihood(estimates, term).scaled(width) for term in range(len(schema.terms))
    ]
    review.review_cells(estimates, likelihoods, design.overview.excluded, schema, notes)

    # 3. Each term's posterior.
    patterns = find_patterns(
        likelihoods, plan.method, seed=plan.seed, n_jobs=plan.n_jobs, progress=plan.progress
    )
    terms = list(map(FreeTerm, likelihoods, patterns, bands.silent))
    free = FreePosterior(
        estimates.cells.grid,
        estimates.centres[0],
        terms,
        estimates.residual_variance,
        estimates.rows > 0,
    )
    curved = dataclasses.replace(layout, grids=(half_cells(free.cells, free.centres),), degree=1)
    settings = settings_of(problem, plan, design)
    fit = Fit(
        schema,
        recipe,
        settings,
        plan.priors,
        curved,
        design.overview.trend,
        [],
        [],
        notes.lines,
        free,
    )
    return Solution(fit, notes, bands)


def solve(problem: Problem, plan: Plan) -> Solution:
    """From the rows to the posterior."""
    notes, rows = Notes(list(problem.notes)), problem.dataset.rows
    if plan.cov_type == "robust" and isinstance(rows, Rows):
        check_groups(rows, problem.dataset.schema)
    solution = (_with_free_knots if problem.options.cells else _with_fixed_knots)(
        problem, plan, notes
    )
    note_sampler_errors(solution.fit, solution.notes)
    return solution


def plain_estimates(problem: Problem, fit: Fit) -> Bands:
    """The unshrunk estimates of a fit with fixed knots, with the baseline that it ended with."""
    excluded = ~np.any([stats.estimable.any(axis=0) for stats in fit.statistics], axis=0)
    # The likelihood of events fixes their variance, so a nonrobust fit of those keeps to it.
    trusted = fit.settings.cov_type == "nonrobust" and fit.recipe.family != "gaussian"
    trusted = trusted and not fit.settings.groups and not fit.schema.weights
    options = CellOptions(
        family=fit.recipe.family, most=DEFAULT_CELLS, excluded=excluded, robust=not trusted
    )
    estimates = cell_estimates(
        _rows(problem), fit.layout, fit.schema, fit.statistics, problem.histograms[0], options
    )
    return make_bands(estimates)
