"""Counts and yes/no outcomes on the scale of their link, so that a reference can be taken off.

Each value of the coordinate gets a GLM of its own. A row's new outcome is its linear predictor,
plus a residual that gives it the same influence under least squares as it has in that GLM. So a
plain regression has the GLM's estimates and its robust errors.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..datatypes import Array, Rows
from ..errors import DataError
from ..linalg import orthonormaliser, weighted_gram
from ..regression.families import Family, OnLinkScale
from ..regression.glm import HALF_AN_EVENT, maximise, predictor_variance, with_prior_data
from .frames import Dataset

#: Each value of the coordinate needs so many rows, on average.
_ROWS_A_VALUE = 4


def _at_one_value(rows: Rows, family: Family) -> Array:
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights / rows.weights.mean()
    weights = weights * rows.copies_of()
    in_glm = weights if rows.trials is None else weights * rows.trials
    columns = np.vstack([rows.fixed, rows.tested])
    columns = np.vstack([np.ones(len(rows)), columns - columns[:, :1]])
    basis = orthonormaliser(weighted_gram(columns, weights)).T @ columns

    outcome, start = rows.outcome, family.null_predictor(rows.outcome, in_glm, rows.offset_or_zeros)
    predictor = maximise(family, basis, start, outcome, in_glm)
    if family.information(predictor).min() < 1e-7 * family.information(start).min():  # separated
        share = HALF_AN_EVENT * predictor_variance(basis, family.information(start, in_glm))
        outcome, in_glm = with_prior_data(outcome, in_glm, share, family.mean(start))
        predictor = maximise(family, basis, start, outcome, in_glm)
    variance = predictor_variance(basis, family.information(predictor, in_glm))
    moved = variance * in_glm * (outcome - family.mean(predictor))  # each row's own predictor
    residual = moved / (weights * predictor_variance(basis, weights))
    return predictor + residual - (basis @ (weights * residual)) @ basis


def linearised(dataset: Dataset) -> Dataset:
    rows = dataset.rows.in_memory
    family = dataset.recipe.family
    coordinate = dataset.schema.coordinates[0]
    values, counts = np.unique(rows.by[0], return_counts=True)
    if len(rows) < _ROWS_A_VALUE * len(values):
        raise DataError(
            f'With family="{family.name}", relative_to= needs values of {coordinate.name!r} that '
            "the groups share. Round them to periods."
        )
    outcome, order = np.zeros(len(rows)), np.argsort(rows.by[0], kind="stable")
    for value, index in zip(values, np.split(order, np.cumsum(counts)[:-1]), strict=True):
        if dataset.schema.outcome:  # the design of many outcomes has none
            if not family.count_events(rows.outcome[index]):
                raise DataError(
                    f"{dataset.schema.outcome!r} has no events, or only events, at "
                    f"{coordinate.name} = {coordinate.show(value, np.ptp(values))}, so no ratio "
                    "can be taken there. Leave out those rows, or use longer periods."
                )
            outcome[index] = _at_one_value(rows.take(index), family)
    return dataclasses.replace(
        dataset,
        rows=dataclasses.replace(rows, outcome=outcome, trials=None),
        recipe=dataclasses.replace(dataset.recipe, family_name=OnLinkScale(family).name),
    )
