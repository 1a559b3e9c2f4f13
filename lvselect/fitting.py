"""The method's steps, in order. The model and ``fit_many`` both go through here."""

from __future__ import annotations

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from .checks import confounding
from .checks.knots import check_crowding, check_knots
from .checks.review import review_design, review_errors
from .checks.shortfalls import check_groups, check_separation
from .data.frames import Dataset
from .datatypes import Array, Rows
from .design.build import Design, Likelihood, build_design, without_offset
from .design.cells.bands import Bands, make_bands
from .design.cells.estimates import cell_estimates
from .design.cells.partition import DEFAULT_CELLS
from .design.grid import Grid
from .design.histogram import Histogram
from .design.layout import Layout, make_layout
from .design.rowwise.covariance import Kernel, structure_of
from .errors import Notes, OptionError, check_choice, check_whole
from .formula.basis_options import BasisOptions, check_options
from .posterior.engines import choose_method, find_posteriors
from .posterior.posterior import Posterior
from .priors import Priors
from .report.fit_record import Fit, Settings, note_sampler_errors


@dataclass(frozen=True)
class Problem:
    """A model that is ready to fit: its rows, its regions, and how the rows depend."""

    formula: str | None
    dataset: Dataset
    options: BasisOptions
    layout: Layout
    histograms: list[Histogram]  # of each coordinate
    cov_struct: str | Kernel
    adjust: str
    notes: tuple[str, ...]

    def __getstate__(self) -> dict[str, Any]:
        # A covariance function may be a lambda, which is beyond plain pickle.
        return {**self.__dict__, "cov_struct": cloudpickle.dumps(self.cov_struct)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, cov_struct=cloudpickle.loads(state["cov_struct"]))


@dataclass(frozen=True)
class Plan:
    """The options of a fit, checked, and with each default decided."""

    priors: Priors
    cov_type: str
    method: str
    seed: int
    n_jobs: int
    progress: bool | str


def pose_problem(
    formula: str | None,
    dataset: Dataset,
    basis: dict[str, Any],
    cov_struct: Any,
    adjust: str,
    notes: Notes,
) -> Problem:
    """Check the model's options, and place the knots on the data."""
    schema, recipe = dataset.schema, dataset.recipe
    cov_struct = structure_of(cov_struct)
    if isinstance(rows := dataset.rows, Rows) and cov_struct not in ("auto", "independent"):
        if rows.crossed is not None or (rows.copies is not None and callable(cov_struct)):
            other = "freq_weights=" if rows.crossed is None else "crossed groups"
            raise OptionError(f"This cov_struct= is not supported with {other}. Leave it out.")
    if "groups" not in recipe.roles and cov_struct not in ("auto", "independent"):
        raise OptionError("cov_struct= describes the rows within a group, so it needs groups=.")
    check_choice("adjust", adjust, ("local", "global"))
    options = check_options(schema.coordinates, **basis)
    layout, histograms = make_layout(dataset.rows, schema, options, recipe.family)
    if basis.get("knots") is not None:
        check_knots(options.knots, layout, schema, notes)
    if options.knots:
        check_crowding(layout, histograms, schema, notes)
    return Problem(
        formula, dataset, options, layout, histograms, cov_struct, adjust, tuple(notes.lines)
    )


def check_running(n_jobs: Any, progress: Any) -> None:
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise OptionError(f"n_jobs={n_jobs!r} must be a count of workers, or -1 for all cores.")
    if not isinstance(progress, bool) and progress != "auto":
        raise OptionError(f"progress={progress!r} must be True, False or 'auto'.")


def _choose_cov_type(problem: Problem, cov_type: str | None) -> str:
    recipe, rows = problem.dataset.recipe, problem.dataset.rows
    if cov_type is None:
        robust = {"groups", "weights", "trials"} & set(recipe.roles) or recipe.family == "poisson"
        cov_type = "robust" if robust else "nonrobust"
    if check_choice("cov_type", cov_type, ("nonrobust", "robust")) == "robust":
        if not problem.layout.cut:
            raise OptionError(
                'cov_type="robust", the default with groups=, weights= or counts, is not '
                'supported with cut=False. Pass cov_type="nonrobust".'
            )
        if not isinstance(rows, Rows):
            raise OptionError('cov_type="robust" is not supported with a Dask DataFrame.')
    elif isinstance(rows, Rows) and rows.crossed is not None:
        raise OptionError('Crossed groups need cov_type="robust", which is their default.')
    return cov_type


def make_plan(
    problem: Problem,
    *,
    prior: object,
    model_prior: object,
    cov_type: str | None,
    method: str,
    seed: int,
    n_jobs: int,
    progress: bool | str,
) -> Plan:
    """Check the options of `LocalSelection.fit` against the problem."""
    seed = check_whole("seed", seed, 0)
    check_running(n_jobs, progress)
    priors, cov_type = Priors.from_options(prior, model_prior), _choose_cov_type(problem, cov_type)
    method = choose_method(method, problem.layout, problem.dataset.schema, priors, problem.adjust)
    return Plan(priors, cov_type, method, seed, n_jobs, progress)


def _has_own_regions(problem: Problem, design: Design) -> bool:
    values = problem.histograms[0].values
    occupied = max(np.count_nonzero(stats.rows) for stats in design.statistics)
    return len(problem.histograms) == 1 and values is not None and occupied == len(values)


def plain_estimates(problem: Problem, fit: Fit) -> Bands:
    """The unshrunk estimates in narrow cells, with the baseline that the fit ended with."""
    family = fit.recipe.family
    rows = without_offset(problem.dataset.rows, family)
    found = cell_estimates(
        rows, fit.layout, fit.schema, family, fit.statistics, problem.histograms[0], DEFAULT_CELLS
    )
    return make_bands(found)


def _examine(
    problem: Problem, design: Design, posteriors: list[Posterior]
) -> tuple[confounding.Probe, Array]:
    """The residuals of the resolution that the results rest on most, if its products are at hand;
    and the tested columns for which the baseline is too coarse."""
    family, histogram = problem.dataset.recipe.family, problem.histograms[0]
    rows = without_offset(problem.dataset.rows, family)
    number = max(design.plain, key=lambda number: posteriors[number].log_bf if posteriors else 0)
    layout, grid = design.layout, design.layout.grids[number]
    linear = confounding.on_linear_scale(rows, family)
    products = design.plain[number] if linear is rows else None
    found = confounding.probe(linear, layout, grid, histogram, products)
    missed = np.zeros(len(layout.tested_centre), dtype=bool)
    if len(problem.histograms) == 1 and layout.baseline.size and layout.cut:
        missed = confounding.baseline_misses(found)
    return found, missed


def _with_finer_baseline(
    problem: Problem, grid: Grid, missed: Array, notes: Notes
) -> Problem | None:
    """The problem with a baseline that fits, if the user chose none and one can be found."""
    schema, family = problem.dataset.schema, problem.dataset.recipe.family
    rows = confounding.on_linear_scale(without_offset(problem.dataset.rows, family), family)
    shared = (
        f"misses a pattern along {schema.coordinates[0].name!r} that the outcome shares with "
        f"{confounding.term_names(missed, schema)}"
    )
    if problem.options.baseline_knots is None:
        if finer := confounding.finer_baseline(rows, problem.layout, grid, problem.histograms[0]):
            note = (
                f"The default baseline {shared}, which would give false discoveries. A finer one "
                f"is used, with {finer.baseline.knots} knots that follow the rows."
            )
            options = dataclasses.replace(problem.options, baseline_knots=finer.baseline.knots)
            return dataclasses.replace(
                problem, options=options, layout=finer, notes=(*problem.notes, note)
            )
    notes.warn(
        f"The baseline {shared}, which can give false discoveries. Give baseline() more knots, "
        'try spacing="quantile", or add the pattern, such as the month, to fixed().'
    )
    return None


def solve(problem: Problem, plan: Plan) -> tuple[Fit, Notes]:
    """From the rows to the posterior. The notes' warnings are left for the caller to issue."""
    schema, recipe = problem.dataset.schema, problem.dataset.recipe
    rows = without_offset(problem.dataset.rows, recipe.family)
    notes, robust = Notes(list(problem.notes)), plan.cov_type == "robust"
    if robust and isinstance(rows, Rows):
        check_groups(rows, schema)

    likelihood = Likelihood(recipe.family, problem.adjust, problem.cov_struct, robust)
    design = build_design(rows, problem.layout, schema, likelihood)
    review_design(design, rows, schema, notes)
    posteriors = find_posteriors(
        design.statistics, plan.priors, plan.method,
        seed=plan.seed, n_jobs=plan.n_jobs, progress=plan.progress,
    )  # fmt: skip

    found, missed = _examine(problem, design, posteriors)
    if missed.any() and (finer := _with_finer_baseline(problem, found.grid, missed, notes)):
        return solve(finer, plan)
    review_errors(design, found, rows, schema, recipe.family == "gaussian", notes)
    events = [own.events for own in design.resolutions]
    check_separation(events, [(own.log_bf, own.on) for own in posteriors], schema, notes)

    settings = Settings(
        formula=problem.formula,
        adjust=problem.adjust,
        cov_type=plan.cov_type,
        groups=rows.group_count if isinstance(rows, Rows) else 0,
        crossed=int(rows.crossed.max()) + 1
        if isinstance(rows, Rows) and rows.crossed is not None
        else 0,
        cov_struct=design.covariance.name,
        cov_parameter=design.covariance.parameter,
        cov_step=design.covariance.step,
        method=plan.method,
        seed=plan.seed,
        own_regions=_has_own_regions(problem, design),
    )
    fit = Fit(
        schema, recipe, settings, plan.priors, design.layout, design.overview.trend,
        design.statistics, posteriors, notes.lines,
    )  # fmt: skip
    note_sampler_errors(fit, notes)
    return fit, notes
