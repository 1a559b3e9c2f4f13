"""The regressions behind a fit's sizes: its averages and trends, and its effects in bands."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from .datatypes import Array, Reference, Schema, Source
from .design.build import without_offset
from .design.coordinate.subsets import Chooser, chosen_rows
from .errors import DataError
from .estimates.averages.inference import Assumptions
from .estimates.averages.record import Averages, unknown
from .estimates.averages.regressions import Regressions
from .estimates.by_band.record import BandEffects, Breaks
from .estimates.by_band.regressions import BandRegressions
from .estimates.repeated import VisitInference
from .fit import Fit
from .problem import Problem
from .regression.units import has_lone_events


def _assumptions(rows: Source, fit: Fit) -> Assumptions:
    settings = fit.settings
    return Assumptions(
        family=fit.recipe.family,
        robust=settings.cov_type == "robust" or settings.groups > 0,
        dispersion=settings.dispersion,
        excluded=fit.excluded | has_lone_events(rows, fit.recipe.family),
    )


def _is_averaged(reference: Reference, points: Array) -> Array:
    return reference.is_averaged(points[0])


def regressions_of(problem: Problem, fit: Fit) -> Regressions:
    """The regressions of the average and the trends, with the baseline that a fit ended with."""
    rows, counted = problem.rows, None
    if (reference := fit.schema.reference) is not None:
        # A range that lies before the reference is averaged over its own rows.
        for rule in (reference, dataclasses.replace(reference, averaged="others")):
            if counted is None and rule.is_averaged(rows.in_memory.by[0]).any():
                counted = functools.partial(_is_averaged, rule)
    return Regressions(rows, fit.layout, fit.schema, _assumptions(rows, fit), counted=counted)


def averages_of(
    problem: Problem, fit: Fit, whole: Regressions | None = None, over: Chooser | None = None
) -> Averages:
    """The averages of the whole range, whose regressions may be at hand; or of the rows that are
    chosen `over` a part of it. A single reference place is zero by construction, and never
    counts."""
    schema = fit.schema
    choose = over and functools.partial(_apart_from_reference, schema, over)
    if choose is None:
        record = (whole or regressions_of(problem, fit)).records[0]
    elif (rows := chosen_rows(problem.rows, choose)) is not None:
        record = Regressions(rows, fit.layout, schema, _assumptions(rows, fit)).records[0]
    elif over and schema.reference and chosen_rows(problem.rows, over) is not None:
        record, nothing = regressions_of(problem, fit).records[0], list(map(unknown, schema.widths))
        return dataclasses.replace(record, average=nothing, trends=[nothing] * len(record.trends))
    else:
        raise DataError("The range of over= holds no rows. Choose a range with data.")
    if (model := problem.repeated) is None:
        return record
    inside = (
        np.ones(len(model.visits), dtype=bool) if choose is None else choose(model.visits[None])
    )
    if choose is None and schema.reference is not None:
        inside = schema.reference.is_averaged(model.visits)
    inference = VisitInference(
        schema, fit.layout, _of_visits(problem, fit), np.zeros(1), model.reml
    )
    return model.averages(inference, inside, record)


def _apart_from_reference(schema: Schema, choose: Chooser, points: Array) -> Array:
    return choose(points) & ~schema.at_reference(points)


def _of_visits(problem: Problem, fit: Fit) -> Assumptions:
    robust = fit.settings.cov_type == "robust"
    return dataclasses.replace(_assumptions(problem.rows, fit), robust=robust)


def band_effects_of(problem: Problem, fit: Fit, breaks: Breaks) -> BandEffects:
    rows = without_offset(problem.observed.rows, fit.recipe.family)
    assumed = _of_visits(problem, fit) if problem.repeated else _assumptions(rows, fit)
    bands = BandRegressions(rows, fit.layout, fit.schema, assumed, breaks)
    bands.check()
    if problem.repeated is not None:
        return bands.of_visits(problem.repeated)
    shared = problem.adjust == "global" and fit.schema.fixed
    return bands.sharing_fixed_terms() if shared else bands.separate()
