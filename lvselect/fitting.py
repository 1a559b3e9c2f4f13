"""The method's steps, in order. The model and ``fit_many`` both go through here."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import cloudpickle

from .checks.knots import check_knots
from .checks.review import review_design
from .checks.shortfalls import check_groups
from .data.frames import Dataset
from .datatypes import Rows
from .design.build import Likelihood, build_design, without_offset
from .design.layout import Layout, make_layout
from .design.rowwise.covariance import STRUCTURES, Kernel
from .errors import Notes, OptionError, check_choice, check_whole
from .formula.basis_options import check_options
from .posterior.engines import choose_method, find_posteriors
from .priors import Priors
from .report.fit_record import Fit, Settings, note_sampler_errors


@dataclass(frozen=True)
class Problem:
    """A model that is ready to fit: its rows, its regions, and how the rows depend."""

    formula: str | None
    dataset: Dataset
    layout: Layout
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
    if not callable(cov_struct):
        check_choice("cov_struct", cov_struct, STRUCTURES)
    if "groups" not in recipe.roles and cov_struct not in ("auto", "independent"):
        raise OptionError("cov_struct= describes the rows within a group, so it needs groups=.")
    check_choice("adjust", adjust, ("local", "global"))
    options = check_options(schema.coordinates, **basis)
    layout = make_layout(dataset.rows, schema, options, recipe.family)
    if basis.get("knots") is not None:
        check_knots(options.knots, layout, schema, notes)
    return Problem(formula, dataset, layout, cov_struct, adjust, tuple(notes.lines))


def check_running(n_jobs: Any, progress: Any) -> None:
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise OptionError(f"n_jobs={n_jobs!r} must be a count of workers, or -1 for all cores.")
    if not isinstance(progress, bool) and progress != "auto":
        raise OptionError(f"progress={progress!r} must be True, False or 'auto'.")


def _choose_cov_type(problem: Problem, cov_type: str | None) -> str:
    recipe = problem.dataset.recipe
    if cov_type is None:
        robust = {"groups", "weights"} & set(recipe.roles) or recipe.family == "poisson"
        cov_type = "robust" if robust else "nonrobust"
    if check_choice("cov_type", cov_type, ("nonrobust", "robust")) == "robust":
        if not problem.layout.cut:
            raise OptionError(
                'cov_type="robust", the default with groups=, weights= or counts, is not '
                'supported with cut=False. Pass cov_type="nonrobust".'
            )
        if not isinstance(problem.dataset.rows, Rows):
            raise OptionError('cov_type="robust" is not supported with a Dask DataFrame.')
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


def solve(problem: Problem, plan: Plan) -> tuple[Fit, Notes]:
    """From the rows to the posterior. The notes' warnings are left for the caller to issue."""
    schema, rows, recipe = problem.dataset.schema, problem.dataset.rows, problem.dataset.recipe
    notes, robust = Notes(list(problem.notes)), plan.cov_type == "robust"
    if robust and isinstance(rows, Rows):
        check_groups(rows, schema)

    likelihood = Likelihood(recipe.family, problem.adjust, problem.cov_struct, robust)
    design = build_design(rows, problem.layout, schema, likelihood)
    review_design(design, without_offset(rows, recipe.family), schema, notes)
    posteriors = find_posteriors(
        design.statistics, plan.priors, plan.method,
        seed=plan.seed, n_jobs=plan.n_jobs, progress=plan.progress,
    )  # fmt: skip

    settings = Settings(
        formula=problem.formula,
        adjust=problem.adjust,
        cov_type=plan.cov_type,
        groups=rows.group_count if isinstance(rows, Rows) else 0,
        cov_struct=design.covariance.name,
        cov_parameter=design.covariance.parameter,
        cov_step=design.covariance.step,
        method=plan.method,
        seed=plan.seed,
    )
    fit = Fit(
        schema, recipe, settings, plan.priors, design.layout, design.overview.trend,
        design.statistics, posteriors, notes.lines,
    )  # fmt: skip
    note_sampler_errors(fit, notes)
    return fit, notes
