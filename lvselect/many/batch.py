"""A batch of Gaussian outcomes that have the same rows. It takes the steps of `fitting`."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ..checks.series import are_lone_series
from ..datatypes import Array, varies_within
from ..errors import Notes
from ..fit import Fit
from ..fitting import blank_fit, fit_regions
from ..priors import Normal, TwoLevel
from ..problem import Plan, Problem
from .q_values import simes_p_values

#: A batch has as many outcomes as keep its largest table within this many values, and a design
#: that leaves room for fewer than FEWEST gains nothing.
_BATCH_VALUES, FEWEST, _MOST = 2**22, 4, 128
#: With more terms the models' tables are the cost, and one fit at a time sums them faster.
_MOST_TERMS = 5


def batch_size(problem: Problem, plan: Plan) -> int:
    """How many outcomes to fit at once; 0 if this kind of model must take them one at a time."""
    rows, schema, layout = problem.rows.in_memory, problem.dataset.schema, problem.layout
    # These make each outcome's design its own, beyond what a correlation does.
    shares_design = problem.dataset.recipe.family.is_linear and not problem.options.free
    if rows.groups is not None:
        shares_design &= plan.robust and schema.reference is None
        shares_design &= problem.cov_struct in ("auto", "exchangeable", "independent")
    has_engine = (
        plan.method == "exact"
        and isinstance(plan.priors.effects, Normal)
        and isinstance(plan.priors.models, TwoLevel)
        and len(schema.terms) <= _MOST_TERMS
        and not any(schema.partition_levels)
    )
    if not (shares_design and has_engine):
        return 0
    # An outcome's rows; its models at each rate and about ten variances; its cross-products with
    # the other outcomes; and its groups' influences.
    tested, regions = len(schema.columns) * layout.powers, max(grid.size for grid in layout.grids)
    start, stop = layout.baseline.reach(layout.coarsest)
    columns = np.prod(stop - start, axis=1).max() + len(schema.fixed) + tested
    largest = max(
        len(rows),
        regions * 2 ** len(schema.terms) * max(30, tested**2) * 4,
        sum(grid.size for grid in layout.grids) * _MOST,
        rows.group_count * columns * max(tested * 4, columns),
    )
    size = min(int(_BATCH_VALUES // largest), _MOST)
    return size if size >= FEWEST else 0


def are_usual(problem: Problem, outcomes: Array) -> Array:
    """Which of the (K, n) `outcomes` leave the model as it is. One that is constant, or constant
    within groups, or of lone series, changes what can be tested."""
    rows = problem.dataset.rows.in_memory
    within = np.zeros(len(rows), dtype=int) if rows.group_count in (0, len(rows)) else rows.groups
    assert within is not None
    net = (outcomes - rows.offset_or_zeros).T
    return varies_within(outcomes, within) & ~are_lone_series(rows, problem.layout, net)


class Batch(NamedTuple):
    fit: Fit  # with the outcomes' terms side by side
    warnings: list[list[str] | None]  # None for an outcome that needs a finer baseline
    p_values: Array | None  # with groups, as `simes_p_values` gives them


def solve_batch(problem: Problem, plan: Plan, outcomes: Array) -> Batch:
    """Fit the (K, n) `outcomes` in place of the `problem`'s own."""
    dataset, schema, count = problem.dataset, problem.dataset.schema, len(outcomes)
    centred = outcomes - (0 if schema.tests_the_mean else outcomes.mean(axis=1, keepdims=True))
    rows = dataclasses.replace(dataset.rows.in_memory, outcome=centred)
    problem = dataclasses.replace(
        problem,
        dataset=dataclasses.replace(dataset, rows=rows),
        layout=dataclasses.replace(problem.layout, outcome_centre=0.0),
    )
    design, posteriors, notes, finer = fit_regions(problem, plan)
    fit = blank_fit(problem, plan, design, Notes())
    fit = dataclasses.replace(
        fit,
        schema=dataclasses.replace(schema, terms=schema.terms * count),
        statistics=[stats.as_further_terms() for stats in design.statistics],
        posteriors=posteriors,
        incomparable=None if fit.incomparable is None else np.tile(fit.incomparable, count),
    )
    warnings = [None if again else said.pending for said, again in zip(notes, finer, strict=True)]
    return Batch(fit, warnings, simes_p_values(design.statistics) if rows.group_count else None)
