"""The method's steps, in order. `solve` is the way in.

With fixed knots the rows may have a batch of outcomes, which takes the same steps as one.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from . import limits
from .checks import review
from .checks.baseline import check_baseline
from .checks.confounding import on_linear_scale, probe_of
from .checks.series import LONE_SERIES, are_lone_series
from .checks.shortfalls import check_groups, check_separation, note_terms
from .datatypes import Array, Rows, varies_within
from .design.build import Design, Likelihood, build_design
from .design.coordinate.visits import MOST_VISITS, incomparable, visits_of
from .design.layout import Layout
from .design.likelihood.correlation import UNSTRUCTURED
from .errors import Notes
from .estimates.bands import Bands, make_bands
from .estimates.cells.edges import even_map_cells
from .estimates.cells.likelihood import cell_likelihood
from .estimates.cells.term_cells import CellEstimates, CellOptions, cell_estimates
from .estimates.curves import PlainCurve, curves_of_groups
from .estimates.places import Places
from .fit import Fit, Settings, note_sampler_errors
from .formula.basis_options import DEFAULT_CELLS
from .linalg import blocks_of
from .permutation.sources import Sources
from .posterior.engines import find_posteriors
from .posterior.free.circle import first_cell
from .posterior.free.kinds import find_kinds
from .posterior.free.nodes import straight_pieces
from .posterior.free.posterior import FreePosterior, FreeTerm
from .posterior.free.search.engine import find_patterns
from .posterior.posterior import Posterior
from .problem import Plan, Problem
from .regression.units import Units, total_events
from .sizes import regressions_of

#: Free knots give a wide term fewer cells, so that its cells times its columns stay within this.
#: With groups it is less, since their sampler factorises such a matrix at each step.
_MOST_UNKNOWNS, _MOST_UNKNOWNS_WITH_GROUPS = 480, 128
_FEWEST_CELLS = 6
#: With fewer than these for each column, a test is adjusted only for the terms that may matter.
_ROWS_A_TESTED_COLUMN, _GROUPS_A_TESTED_COLUMN = 10, 2


class Solution(NamedTuple):
    fit: Fit
    notes: Notes  # their warnings are left for the caller to issue
    bands: Bands | None  # if they were needed on the way
    places: Places | None = None  # likewise


class Regions(NamedTuple):
    """What fixed knots make of K outcomes."""

    design: Design
    posteriors: list[Posterior]  # of each resolution, with the outcomes' terms side by side
    notes: list[Notes]  # of each outcome
    finer: dict[int, Layout]  # of the outcomes that must be fitted again


def solve(problem: Problem, plan: Plan) -> Solution:
    """Take the rows of one outcome to its posterior."""
    solution = (_with_free_knots if problem.options.free else _with_fixed_knots)(problem, plan)
    note_sampler_errors(solution.fit, solution.notes)
    return solution


def fit_regions(problem: Problem, plan: Plan) -> Regions:
    """The steps of fixed knots, for one outcome or a batch."""
    schema, family, rows = problem.dataset.schema, problem.dataset.recipe.family, problem.rows
    _check_enough_groups(problem, plan)

    # 1. The statistics of each resolution's regions, with notes on what the data cannot support.
    likelihood = Likelihood(
        family, problem.adjust, problem.working_structure, plan.robust, plan.dispersion
    )
    design = build_design(rows, problem.layout, schema, likelihood, _untestable(problem))
    notes = review.review_design(design, rows, schema, Notes(list(problem.notes)))

    # 2. Each resolution's posterior.
    posteriors = find_posteriors(design.statistics, plan.priors, plan.method, plan.running)

    # 3. The assumptions, at the resolution that each outcome's results rest on most, among those
    # whose plain products were kept.
    log_bf = np.vstack([posteriors[number].log_bf for number in design.plain])
    likeliest = np.take(list(design.plain), log_bf[:, :: len(schema.terms)].argmax(axis=0))
    finer = _check_assumptions(problem, plan, design, likeliest, notes)
    return Regions(design, posteriors, notes, finer)


def _with_fixed_knots(problem: Problem, plan: Plan) -> Solution:
    design, posteriors, (notes,), finer = fit_regions(problem, plan)
    if finer:
        return _again(problem, plan, finer[0], notes)
    tests = [(posterior.log_bf, posterior.on) for posterior in posteriors]
    check_separation(design, tests, problem.dataset.schema, notes)
    fit = blank_fit(problem, plan, design, notes)
    fit = dataclasses.replace(fit, statistics=design.statistics, posteriors=posteriors)
    return Solution(fit, notes, bands=None)


def _with_free_knots(problem: Problem, plan: Plan) -> Solution:
    notes = Notes(list(problem.notes))
    schema, recipe, rows = problem.dataset.schema, problem.dataset.recipe, problem.rows
    _check_enough_groups(problem, plan)

    # 1. Coarse fixed regions say which terms may matter, and whether the assumptions hold.
    layout, several = problem.layout, len(schema.terms) > 1
    if not several:
        layout = dataclasses.replace(layout, grids=layout.grids[:1])
    # One term needs no screening.
    structure = problem.working_structure if several else "independent"
    robust = several and problem.usually_robust and plan.dispersion is None
    screening = Likelihood(recipe.family, "local", structure, robust, plan.dispersion)
    design = build_design(rows, layout, schema, screening, _untestable(problem))
    note_terms(design.overview, schema, notes)
    if finer := _check_assumptions(problem, plan, design, np.array([min(design.plain)]), [notes]):
        return _again(problem, plan, finer[0], notes)

    # 2. Each term's estimates in narrow cells, and their covariance.
    unknowns = _MOST_UNKNOWNS_WITH_GROUPS if "groups" in recipe.roles else _MOST_UNKNOWNS
    options = CellOptions(
        family=recipe.family,
        most=min(problem.options.most_cells, max(unknowns // max(schema.widths), _FEWEST_CELLS)),
        excluded=design.overview.excluded,
        robust=plan.robust,
        dispersion=plan.dispersion,
        cut_tails=True,
    )
    cells = cell_estimates(rows, layout, schema, design.statistics, problem.histograms[0], options)
    bands, amplitude = make_bands(cells), np.sqrt(plan.priors.effects.g)
    likelihoods = [cell_likelihood(cells, j).scaled(amplitude) for j in range(len(schema.terms))]
    review.review_cells(cells, likelihoods, options.excluded, schema, notes)

    # 3. With groups, the plain estimates that the sizes will follow.
    curves: Sequence[PlainCurve | None] = [None] * len(likelihoods)
    points, places = np.zeros(0), None
    if "groups" in recipe.roles:
        curves, points = curves_of_groups(places := Places(cells, schema))

    # 4. Each term's posterior: the patterns of stretches, and the two other kinds of effect. A
    # circle is opened into a line for this.
    firsts = list(map(first_cell, likelihoods))
    likelihoods = [each.opened_at(first) for each, first in zip(likelihoods, firsts, strict=True)]
    patterns = find_patterns(likelihoods, plan.method, plan.running)
    kinds = [find_kinds(likelihood, plan.priors.effects.g) for likelihood in likelihoods]
    free = FreePosterior(
        cells=bands.grid,
        centres=cells.centres[0],
        terms=list(map(FreeTerm, likelihoods, patterns, bands.aliased, kinds, curves, firsts)),
        residual_variance=cells.residual_variance,
        occupied=cells.rows > 0,
        points=points,
    )
    curved = dataclasses.replace(layout, grids=(straight_pieces(free),), degree=1)
    fit = dataclasses.replace(blank_fit(problem, plan, design, notes), layout=curved, free=free)
    # At the points of a shared grid the test does not read the cells, so it can take these.
    serves_test = places is not None and places.points is not None and options.most == DEFAULT_CELLS
    return Solution(fit, notes, bands, places if serves_test else None)


def plain_cells(problem: Problem, fit: Fit, adjusted: Array | None = None) -> CellEstimates:
    """The unshrunk estimates, with the baseline that a fit ended with. Unless they are given, the
    terms to adjust for are chosen from the statistics of fixed knots. The test gives them, and on a
    map it gets cells of its own."""
    grid = None
    if adjusted is not None and len(problem.histograms) > 1:
        units = min(
            problem.histograms[0].count.sum(), total_events(problem.rows, fit.recipe.family)
        )
        columns = len(fit.schema.columns) + len(fit.schema.fixed)
        grid = even_map_cells(problem.histograms, fit.layout, units, columns)
    # The likelihood of events fixes their variance, so a nonrobust fit of those keeps to it.
    trusted = fit.settings.cov_type == "nonrobust" and not fit.recipe.family.is_linear
    trusted = trusted and not fit.settings.groups and not fit.schema.weights
    options = CellOptions(
        family=fit.recipe.family,
        most=DEFAULT_CELLS,
        excluded=fit.excluded,
        robust=not trusted,
        dispersion=fit.settings.dispersion,
        adjusted=adjusted,
        grid=grid,
    )
    return cell_estimates(
        problem.rows, fit.layout, fit.schema, fit.statistics, problem.histograms[0], options
    )


def can_hold_all_terms(problem: Problem) -> bool:
    """Whether the groups or the rows can afford to adjust each term for all the others."""
    rows, columns = problem.dataset.rows, len(problem.dataset.schema.columns)
    affordable = problem.layout.rows >= _ROWS_A_TESTED_COLUMN * columns
    if rows.groups is not None:
        between = np.count_nonzero(~varies_within(rows.in_memory.tested, rows.groups))
        return affordable and rows.group_count >= _GROUPS_A_TESTED_COLUMN * int(between)
    return affordable


def terms_held_in_tests(problem: Problem, bands: Bands) -> Array:
    """The terms that the permutation test adjusts for. A choice by the data would bear on its
    p-values, so they are all kept if they can be."""
    return bands.adjusted | can_hold_all_terms(problem)


def sources_of(problem: Problem, fit: Fit, like: Places | None = None) -> Sources:
    """What the test reads of one outcome, with all the terms held. `fit` gives the baseline and the
    settings, and may be that of another outcome."""
    cells = plain_cells(problem, fit, np.ones(len(fit.schema.terms), dtype=bool))
    return Sources(Places(cells, fit.schema, like), regressions_of(problem, fit), fit.schema)


def sources_of_batch(problem: Problem, fit: Fit, shared: Sources | None) -> Iterator[Sources]:
    """What the test reads of each outcome of a batch. They share the regressions, and the places'
    design too if some `shared` sources have it. The errors of independent rows are each one's
    own."""
    layout = dataclasses.replace(fit.layout, outcome_centre=problem.layout.outcome_centre)
    regressions = regressions_of(problem, fit := dataclasses.replace(fit, layout=layout))
    if shared is not None:
        yield from shared.of_outcomes(regressions)
        return
    for number in range(problem.rows.outcome_count):
        rows = problem.dataset.rows.of_outcomes(number)
        own = dataclasses.replace(problem, dataset=dataclasses.replace(problem.dataset, rows=rows))
        cells = plain_cells(own, fit, np.ones(len(fit.schema.terms), dtype=bool))
        yield Sources(Places(cells, fit.schema), regressions, fit.schema, number)


def outline(problem: Problem, plan: Plan) -> Fit:
    """The record of a fit, with only what is known before any outcome is read."""
    dataset, values = problem.dataset, problem.histograms[0].values
    groups, crossed, *_ = *Units(dataset.rows).counts, 0, 0
    on_line, strata = len(problem.histograms) == 1, dataset.rows.strata
    settings = Settings(
        formula=problem.formula,
        adjust=problem.adjust,
        cov_type=plan.cov_type,
        groups=groups,
        crossed=crossed,
        method=plan.method,
        seed=plan.running.seed,
        dispersion=plan.dispersion,
        strata=0 if strata is None else int(strata.max()) + 1,
        design_units=0 if strata is None else len(strata),
        seen=len(problem.seen.rows.in_memory) if problem.seen else 0,
    )
    return Fit(
        schema=dataset.schema,
        recipe=dataset.recipe,
        settings=settings,
        priors=plan.priors,
        layout=problem.layout,
        trend=np.zeros(0),
        statistics=[],
        posteriors=[],
        notes=[],
        doubts={},
        values=values if on_line and _repeat(values, problem.layout.rows) else None,
        excluded=np.zeros(len(dataset.schema.terms), dtype=bool),
        incomparable=_incomparable(problem),
    )


def blank_fit(problem: Problem, plan: Plan, design: Design, notes: Notes) -> Fit:
    """The record of a fit, as yet without its posterior."""
    fit, values = outline(problem, plan), problem.histograms[0].values
    occupied = max(np.count_nonzero(stats.rows) for stats in design.statistics)
    settings = dataclasses.replace(
        fit.settings,
        cov_struct=UNSTRUCTURED if plan.completed else design.covariance.name,
        cov_parameter=design.covariance.parameter,
        cov_step=design.covariance.step,
        region_by_value=len(problem.histograms) == 1
        and values is not None
        and occupied == len(values),
    )
    return dataclasses.replace(
        fit,
        settings=settings,
        layout=design.layout,
        trend=design.overview.trend,
        notes=notes.lines,
        doubts=notes.doubts,
        asides=notes.asides,
        excluded=design.overview.excluded,
    )


def _incomparable(problem: Problem) -> Array | None:
    most = limits.REPEATED_VISITS + 1 if problem.cov_struct == UNSTRUCTURED else MOST_VISITS
    schema, visits = problem.dataset.schema, visits_of(problem.histograms[0], most)
    if visits is None or len(problem.histograms) > 1:
        return None
    if schema.tests_the_mean:
        return np.zeros((len(visits), 1), dtype=bool)
    term_of = blocks_of(schema.widths).term
    return incomparable(problem.dataset.rows, visits, problem.layout.tested_centre, term_of)


def _repeat(values: Array | None, rows: int) -> bool:
    """Whether a coordinate's distinct values are a design's. Otherwise they are the rows' own,
    which a saved file must not hold."""
    return values is not None and len(values) <= min(rows / 2, limits.PLACES)


def _untestable(problem: Problem) -> str:
    """Why the rows allow no test at all; usually empty."""
    rows = problem.rows
    if not isinstance(rows, Rows) or not problem.dataset.recipe.family.is_linear:
        return ""
    return LONE_SERIES if are_lone_series(rows, problem.layout, rows.outcomes.T).any() else ""


def _check_enough_groups(problem: Problem, plan: Plan) -> None:
    if plan.robust and isinstance(rows := problem.dataset.rows, Rows):
        check_groups(rows, problem.dataset.schema)


def _check_assumptions(
    problem: Problem, plan: Plan, design: Design, resolutions: Array, notes: list[Notes]
) -> dict[int, Layout]:
    """Review each outcome's residuals at one of the `resolutions`. Returns the finer layouts that
    some outcomes must be fitted again with."""
    schema, family, rows = problem.dataset.schema, problem.dataset.recipe.family, problem.rows
    layout, histogram, linear = design.layout, problem.histograms[0], on_linear_scale(rows, family)
    probes, finer = [], dict[int, Layout]()
    for number in np.unique(resolutions):
        own = linear.of_outcomes(these := np.flatnonzero(resolutions == number))
        products = design.plain[number].of_outcomes(these) if linear is rows else None
        probe = probe_of(own, layout, layout.grids[number], histogram, products)
        probes.append((these, probe))
        found = check_baseline(
            probe,
            own,
            layout,
            schema,
            histogram=histogram,
            may_change=problem.options.baseline_knots is None,
            notes=[notes[outcome] for outcome in these],
        )
        finer |= {int(these[place]): each for place, each in found.items()}
    if len(finer) < len(notes):
        review.review_outcomes(
            design, rows, schema, probes, family, plan.robust, not problem.options.free, notes
        )
    return finer


def _again(problem: Problem, plan: Plan, finer: Layout, notes: Notes) -> Solution:
    """Solve with the `finer` layout's baseline, keeping the last note, which says so."""
    layout = dataclasses.replace(problem.layout, baseline=finer.baseline)
    options = dataclasses.replace(problem.options, baseline_knots=layout.baseline.knots)
    said = (*problem.notes, notes.lines[-1])
    return solve(dataclasses.replace(problem, options=options, layout=layout, notes=said), plan)
