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
from ..problem import Plan, Problem, with_outcomes
from .q_values import simes_p_values

#: A batch has as many outcomes as keep its largest table within this many values, and a design
#: that leaves room for fewer than FEWEST gains nothing.
_BATCH_VALUES, FEWEST, _MOST = 2**22, 4, 128


def batch_size(problem: Problem, plan: Plan) -> int:
    """How many outcomes to fit at once; 0 if this kind of model must take them one at a time."""
    rows, schema, layout = problem.rows.in_memory, problem.dataset.schema, problem.layout
    # These make each outcome's design its own, beyond what a correlation does.
    shares_design = problem.dataset.recipe.family.is_linear and not problem.options.free
    if rows.groups is not None:
        shares_design &= plan.robust and schema.reference is None
        shares_design &= problem.cov_struct in ("auto", "exchangeable", "independent")
    has_engine = plan.method == "exact" and not any(schema.partition_levels)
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
    problem: Problem  # with all the outcomes
    outline: Fit  # what their fits have in common
    fit: Fit  # with the outcomes' terms side by side
    warnings: list[list[str] | None]  # None for an outcome that needs a design of its own
    p_values: Array | None  # with groups, as `simes_p_values` gives them


def solve_batch(problem: Problem, plan: Plan, outcomes: Array) -> Batch:
    """Fit the (K, n) `outcomes` in place of the `problem`'s own."""
    problem, count = with_outcomes(problem, outcomes), len(outcomes)
    design, posteriors, notes, finer = fit_regions(problem, plan)
    blank = blank_fit(problem, plan, design, Notes())
    fit = dataclasses.replace(
        blank,
        schema=dataclasses.replace(blank.schema, terms=blank.schema.terms * count),
        statistics=[stats.as_further_terms() for stats in design.statistics],
        posteriors=posteriors,
        incomparable=None if blank.incomparable is None else np.tile(blank.incomparable, count),
    )
    # The prior on the models is that of the first outcome's tests.
    tests = np.hstack([stats.tests.reshape(count, -1) for stats in design.statistics])
    alone = {*finer, *np.flatnonzero((tests != tests[0]).any(axis=1))}
    warnings = [None if number in alone else said.pending for number, said in enumerate(notes)]
    p_values = simes_p_values(design.statistics) if blank.settings.groups else None
    return Batch(problem, blank, fit, warnings, p_values)
