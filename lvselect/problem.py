"""A model that is ready to fit, and the options of a fit, both checked."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import cloudpickle

from . import limits
from .checks.knots import check_crowding, check_knots
from .data.frames import Dataset
from .data.reference import relative_to
from .data.same_points import note_same_points, with_same_points
from .datatypes import Array, Schema, Source
from .design.build import without_offset
from .design.coordinate.circle import fold_rows, on_circle
from .design.coordinate.histogram import Histogram, histogram_of
from .design.coordinate.subsets import Chooser, chosen_rows
from .design.layout import Layout, make_layout
from .design.likelihood.correlation import UNSTRUCTURED, Kernel, structure_of
from .design.likelihood.dispersion import Dispersion, table_dispersion
from .errors import DataError, Notes, OptionError, check_choice
from .estimates.repeated import RepeatedMeasures
from .formula.basis_options import BasisOptions, check_options
from .posterior.engines import choose_method
from .priors import Normal, Priors, TwoLevel
from .regression.units import Units
from .running import Running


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
    #: With an unstructured covariance: its model, and the rows as they were seen. `dataset` then
    #: has the completed curves.
    repeated: RepeatedMeasures | None = None
    seen: Dataset | None = None

    @property
    def rows(self) -> Source:
        """The rows as every regression takes them: a Gaussian outcome less its offset."""
        return without_offset(self.dataset.rows, self.dataset.recipe.family)

    @property
    def observed(self) -> Dataset:
        return self.seen or self.dataset

    @property
    def working_structure(self) -> str | Kernel:
        """The working covariance within a region."""
        return "auto" if self.cov_struct == UNSTRUCTURED else self.cov_struct

    @property
    def usually_robust(self) -> bool:
        """Whether the rows are of a kind whose variance a model seldom gets right."""
        recipe = self.dataset.recipe
        return (
            bool({"groups", "weights", "trials"} & set(recipe.roles)) or recipe.family.has_exposure
        )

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
    running: Running
    dispersion: Dispersion | None = None  # of a table of totals, whose cov_type is nonrobust
    completed: bool = False  # whether the rows are completed curves, whose spread gives the errors

    @property
    def robust(self) -> bool:
        """Whether the posterior is calibrated to a jackknife."""
        return self.cov_type == "robust" or self.completed


def _refuse_with_free_knots(unsupported: dict[str, bool]) -> None:
    for name in filter(unsupported.get, unsupported):
        raise OptionError(f'knots="free" is not supported with {name}.')


def _check_free(schema: Schema, cov_struct: str | Kernel, adjust: str) -> None:
    _refuse_with_free_knots(
        {
            "partition(). Use contrasts() to compare the levels": any(schema.partition_levels),
            'adjust="global"': adjust == "global",
            "cov_struct=. It estimates the whole covariance itself": cov_struct
            not in ("auto", UNSTRUCTURED),
        }
    )
    remedy = "Merge some levels, or use fixed knots."
    limits.check(
        max(schema.widths), limits.FREE_COLUMNS, "columns in a term for free knots", remedy
    )


def _free_method(problem: Problem, priors: Priors, cov_type: str, method: str) -> str:
    grouped = "groups" in problem.dataset.recipe.roles
    _refuse_with_free_knots(
        {
            f"the {type(priors.effects).__name__} prior": not isinstance(priors.effects, Normal),
            "another model_prior. It has a prior of its own": priors.models != TwoLevel(),
            'both groups= and method="exact"': grouped and method == "exact",
            'both groups= and cov_type="nonrobust"': grouped and cov_type == "nonrobust",
        }
    )
    if check_choice("method", method, ("auto", "exact", "mcmc")) != "auto":
        return method
    return "mcmc" if grouped else "exact"


def _arranged(dataset: Dataset, options: BasisOptions, notes: Notes) -> Dataset:
    """The rows on their points, on their circle and relative to their reference, unless they
    already are."""
    coordinate = dataset.schema.coordinates[0]
    if options.period and not coordinate.period:
        start = float(options.breaks[0][0][0]) if options.breaks else None
        coordinate = on_circle(dataset.rows, coordinate, options.period, start)
    elif len(dataset.schema.coordinates) == 1 and not (coordinate.points or coordinate.period):
        coordinate = with_same_points(dataset.rows, coordinate)
    if coordinate != dataset.schema.coordinates[0]:
        note_same_points(coordinate, notes)
        schema = dataclasses.replace(dataset.schema, coordinates=(coordinate,))
        dataset = dataclasses.replace(
            dataset,
            rows=dataset.rows.changed(functools.partial(fold_rows, coordinate=coordinate)),
            schema=schema,
        )
    if options.relative_to is not None and dataset.schema.reference is None:
        dataset = relative_to(dataset, options.relative_to, notes)
    return dataset


def _for_one_outcome_each(dataset: Dataset, cov_struct: str | Kernel, notes: Notes) -> str | Kernel:
    """An outcome that is constant within groups has nothing to compare within them. Its rows'
    correlation is 1, and a working covariance that followed it would leave no effect at all."""
    if not dataset.rows.has_one_outcome_each or not dataset.schema.outcome:
        return cov_struct
    if cov_struct not in ("auto", "independent"):
        raise OptionError(
            f"{dataset.schema.outcome!r} is the same throughout each group, so its rows have no "
            "correlation to model. Leave cov_struct= out."
        )
    notes.add(
        f"{dataset.schema.outcome!r} is the same throughout each group. An effect is the "
        "regression at that point alone, and is not adjusted for the term's values at other points."
    )
    return "independent"


def _check_unstructured(dataset: Dataset) -> None:
    recipe = dataset.recipe
    given = {f"{role}=": role in recipe.roles for role in ("weights", "freq_weights", "strata")}
    given["two groupings"] = "second groups" in recipe.roles
    given["several coordinates"] = len(dataset.schema.coordinates) > 1
    given[f'family="{recipe.family_name}"'] = not recipe.family.is_linear
    for name in filter(given.get, given):
        raise OptionError(
            f'cov_struct="unstructured" is not supported with {name}. Leave cov_struct= out, for '
            "errors that are robust to the groups."
        )


def _check_structure(rows: Source, cov_struct: str | Kernel, notes: Notes) -> None:
    if rows.groups is None:
        raise OptionError("cov_struct= describes the rows within a group, so it needs groups=.")
    if rows.crossed is not None or (rows.in_memory.copies is not None and callable(cov_struct)):
        other = "freq_weights=" if rows.crossed is None else "crossed groups"
        raise OptionError(f"This cov_struct= is not supported with {other}. Leave it out.")
    if Units(rows).levels is None:
        notes.warn(
            "cov_struct= is not used with strata=, or where the weights differ within groups. "
            "Comparing a group's rows with each other would undo the weights."
        )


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
    if (cov_struct := structure_of(cov_struct)) == UNSTRUCTURED:
        _check_unstructured(dataset)
    if cov_struct not in ("auto", "independent"):
        _check_structure(dataset.rows, cov_struct, notes)
    check_choice("adjust", adjust, ("local", "global"))
    options = check_options(schema.coordinates, **basis)
    dataset = _arranged(dataset, options, notes)
    schema = dataset.schema
    asked, cov_struct = cov_struct, _for_one_outcome_each(dataset, cov_struct, notes)
    layout, histograms = make_layout(dataset.rows, schema, options, dataset.recipe.family)
    repeated = seen = None
    if cov_struct == UNSTRUCTURED and schema.outcome:
        if schema.reference is not None and schema.reference.place is None:
            raise OptionError('With cov_struct="unstructured", relative_to= must be one visit.')
        seen, net = dataset, without_offset(dataset.rows, recipe.family).in_memory
        repeated = RepeatedMeasures(net, schema, adjust)
        dataset = dataclasses.replace(
            dataset, rows=repeated.completed(), index=None, positions=None
        )
        layout, histograms = make_layout(dataset.rows, schema, options, recipe.family)
    if options.free:
        _check_free(schema, asked, adjust)
    elif options.knots:
        if not options.default_knots:
            check_knots(options.knots, layout, schema, notes)
        check_crowding(layout, histograms, schema, notes)
    return Problem(
        formula,
        dataset,
        options,
        layout,
        histograms,
        cov_struct,
        adjust,
        tuple(notes.lines),
        repeated,
        seen,
    )


def _choose_cov_type(problem: Problem, cov_type: str | None) -> str:
    if cov_type is None:
        cov_type = "robust" if problem.usually_robust or problem.options.free else "nonrobust"
    if check_choice("cov_type", cov_type, ("nonrobust", "robust")) == "robust":
        if not problem.layout.cut:
            raise OptionError(
                'cov_type="robust", the default with groups=, weights= or counts, is not '
                'supported with cut=False. Pass cov_type="nonrobust".'
            )
    elif problem.dataset.schema.reference is not None:
        raise OptionError(
            'relative_to= needs cov_type="robust", which is its default: the noise of the '
            "reference is shared by all of a curve's rows."
        )
    elif problem.dataset.rows.crossed is not None:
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
    running = Running(seed=seed, n_jobs=n_jobs, progress=progress)
    priors, dispersion = Priors.from_options(prior, model_prior), None
    rows, family = problem.dataset.rows, problem.dataset.recipe.family
    if cov_type is None and not family.is_linear:
        dispersion = table_dispersion(rows.in_memory, problem.layout, family)
    asked, completed = cov_type or "nonrobust", problem.cov_struct == UNSTRUCTURED
    cov_type = _choose_cov_type(
        problem, "robust" if completed else "nonrobust" if dispersion else cov_type
    )
    if problem.options.free:
        method = _free_method(problem, priors, cov_type, method)
    else:
        method = choose_method(
            method, problem.layout, problem.dataset.schema, priors, problem.adjust
        )
    if completed:
        cov_type = check_choice("cov_type", asked, ("nonrobust", "robust"))
    return Plan(priors, cov_type, method, running, dispersion, completed)


def on_some_rows(problem: Problem, choose: Chooser) -> Problem:
    """The same model, on the rows of a part of the range."""
    if (rows := chosen_rows(problem.dataset.rows, choose)) is None:
        raise DataError("The range of over= holds no rows. Choose a range with data.")
    baseline = problem.layout.baseline
    histograms = [
        histogram_of(rows, axis, low, high)
        for axis, (low, high) in enumerate(zip(baseline.low, baseline.high, strict=True))
    ]
    circle, first = problem.histograms[0].circle, histograms[0]
    if first.low[0] == first.high[-1]:  # a single value has no width of its own
        first = dataclasses.replace(first, bounds=(baseline.low[0], baseline.high[0]))
    across = (
        first.low[0] == problem.histograms[0].low[0]
        and first.high[-1] == problem.histograms[0].high[-1]
    )
    histograms[0] = dataclasses.replace(first, circle=circle if across else None)
    dataset = dataclasses.replace(problem.dataset, rows=rows)
    return dataclasses.replace(problem, dataset=dataset, histograms=histograms)


def with_outcomes(problem: Problem, outcomes: Array) -> Problem:
    """The same model, with (K, n) Gaussian `outcomes` in place of its own. Each is centred here."""
    dataset = problem.dataset
    if not dataset.schema.tests_the_mean:
        outcomes = outcomes - outcomes.mean(axis=1, keepdims=True)
    rows = dataclasses.replace(dataset.rows.in_memory, outcome=outcomes)
    return dataclasses.replace(
        problem,
        dataset=dataclasses.replace(dataset, rows=rows),
        layout=dataclasses.replace(problem.layout, outcome_centre=0.0),
    )
