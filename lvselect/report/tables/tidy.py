"""The tidy tables of a result."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ... import limits
from ...datatypes import Array
from ...design.build import describe_knots
from ...errors import OptionError, check_whole
from ...estimates.bands import Bands
from ...fit import DRAWN_AT_ONCE, Fit
from ...linalg import blocks_of
from ...posterior.free.kinds import STRETCHES
from ...posterior.free.prior import NO_EFFECT
from ...posterior.groupings import groupings, option_counts
from ..estimands import choose_terms, point_weights, tested_columns
from ..names import term_number
from ..points import coordinate_columns, corner_values, read_points
from ..ratios import as_ratios

#: Above this many rows, a table of draws holds its labels as categories, to halve its size.
_COMPACT_ROWS = 5_000_000


def _labels(names: list[str], which: Array) -> Any:
    return pd.Index(names).take(which).array


def terms(fit: Fit) -> pd.DataFrame:
    anywhere, names = fit.answers.terms, [term.name for term in fit.schema.terms]
    table = {"prob": anywhere.prob, "log10_bf": anywhere.log10_bf}
    if fit.free is not None:
        constant = [
            term.kind_chances[STRETCHES] * term.patterns.constant for term in fit.free.terms
        ]
        table["prob_constant"] = np.where(np.isnan(anywhere.prob), np.nan, constant)
    return pd.DataFrame(table, pd.Index(names, name="term"))


def resolutions(fit: Fit) -> pd.DataFrame:
    if fit.free is not None:  # the terms are independent, and each has an effect or has none
        log_bfs = np.array([term.log_bf for term in fit.free.terms])
        evidence = np.logaddexp(np.log(NO_EFFECT), np.log1p(-NO_EFFECT) + log_bfs).sum() / np.log(
            10
        )
        return pd.DataFrame(
            [{"knots": "free", "regions": fit.free.cells.size, "log10_bf": evidence, "prob": 1.0}]
        )
    table = {
        "knots": [describe_knots(grid) for grid in fit.layout.grids],
        "regions": [int(np.count_nonzero(stats.rows)) for stats in fit.statistics],
        "log10_bf": fit.average.log_bf / np.log(10),
        "prob": fit.average.weights,
    }
    if fit.settings.method == "mcmc":
        table["mcse"] = [posterior.log_bf_error / np.log(10) for posterior in fit.posteriors]
    return pd.DataFrame(table)


def tests(fit: Fit, at: Any) -> pd.DataFrame:
    points, by_tile = read_points(fit.schema, fit.layout, at), fit.answers.tests
    term, point = np.indices((len(fit.schema.terms), points.shape[1])).reshape(2, -1)
    place = fit.layout.tiles.locate(points)[point], term
    table = {
        "term": _labels([term.name for term in fit.schema.terms], term),
        **coordinate_columns(fit.schema, points[:, point]),
        "prob": by_tile.prob[place],
        "log10_bf": by_tile.log10_bf[place],
    }
    if fit.settings.method == "mcmc":
        table["mcse"] = by_tile.error[place]
    unknown = (blocks_of(fit.schema.widths).total(~fit.incomparable_at(points)) == 0)[point, term]
    table["prob"][unknown] = table["log10_bf"][unknown] = np.nan
    fixed_at_zero = fit.schema.at_reference(points)[point]  # there is nothing to test
    table["prob"][fixed_at_zero], table["log10_bf"][fixed_at_zero] = 0, np.nan
    return pd.DataFrame(table)


def effect_rows(fit: Fit, points: Array) -> tuple[Array, Array]:
    """The (point, column) of each row: by term, then by point, then by column."""
    point, column = np.indices((points.shape[1], len(fit.schema.columns))).reshape(2, -1)
    order = np.argsort(fit.answers.term_of[column], kind="stable")
    return point[order], column[order]


def _effect_labels(fit: Fit, points: Array, point: Array, column: Array) -> dict[str, Any]:
    return {
        "term": _labels([term.name for term in fit.schema.terms], fit.answers.term_of[column]),
        "column": _labels(fit.schema.columns, column),
        **coordinate_columns(fit.schema, points[:, point]),
    }


def effects(fit: Fit, at: Any, alpha: float) -> pd.DataFrame:
    points, average = read_points(fit.schema, fit.layout, at), fit.answers
    point, column = effect_rows(fit, points)
    tile = fit.layout.tiles.locate(points)[point]
    values = {
        name: v[point, column]
        for name, v in average.columns.effects(points, alpha)._asdict().items()
    }
    prob = average.tests.prob[tile, average.term_of[column]]
    values["prob"] = np.where(average.columns.estimable[tile, column], prob, np.nan)
    for numbers in values.values():
        numbers[fit.incomparable_at(points)[point, column]] = np.nan
        numbers[fit.schema.at_reference(points)[point]] = 0
    return pd.DataFrame(_effect_labels(fit, points, point, column) | values)


def sample(fit: Fit, draws: int, at: Any, seed: int) -> pd.DataFrame:
    draws, seed = check_whole("draws", draws, 1), check_whole("seed", seed, 0)
    points = read_points(fit.schema, fit.layout, at)
    point, column = effect_rows(fit, points)
    size = draws * max(len(point), *(stats.estimable.size for stats in fit.statistics), 1)
    limits.check(size, limits.DRAWN_VALUES, "values to draw", "Ask for fewer draws or points.")
    weights = point_weights(fit, points, point, tested_columns(fit).weights[column])
    rng = np.random.default_rng(seed)
    values = np.empty((draws, len(point)))
    batch = max(1, DRAWN_AT_ONCE // 2 // max(fit.answers.largest, len(point)))
    for start in range(0, draws, batch):
        part = values[start : start + batch]
        part[:] = fit.answers.draw(len(part), rng).project(weights)
    values[:, ~fit.answers.columns.estimable[fit.layout.tiles.locate(points)[point], column]] = (
        np.nan
    )
    compact = values.size > _COMPACT_ROWS
    table = {"draw": np.repeat(np.arange(draws, dtype=np.int32 if compact else int), len(point))}
    for name, labels in _effect_labels(fit, points, point, column).items():
        table[name] = _tiled(labels, draws, compact)
    return pd.DataFrame(table | {"effect": values.ravel()}, copy=False)


def _tiled(labels: Any, times: int, compact: bool) -> Any:
    """`labels` many times over, without an index array as long as the result."""
    series = pd.Series(labels)
    if compact and series.dtype.kind not in "fmM":
        codes, names = pd.factorize(series)
        return pd.Categorical.from_codes(np.tile(codes.astype(np.int16), times), names)
    if isinstance(series.dtype, np.dtype):
        return np.tile(series.to_numpy(), times)
    return series.array.take(np.tile(np.arange(len(series), dtype=np.int32), times))


def covariance(fit: Fit) -> pd.DataFrame:
    """The covariance of `by_tile`'s estimates: the draws' correlations, at the exact variances."""
    _, centres = fit.parameter_tiles
    column, point = np.indices((len(fit.schema.columns), centres.shape[1])).reshape(2, -1)
    remedy = "Use sample() at the points that you need."
    limits.check(len(point) ** 2, limits.DRAWN_VALUES, "entries for cov_params()", remedy)
    sd = by_tile(fit, None)["sd"]
    drawn = fit.draws.project(
        point_weights(fit, centres, point, tested_columns(fit).weights[column])
    )
    drawn -= drawn.mean(axis=0)
    drawn *= sd.to_numpy() / np.maximum(np.linalg.norm(drawn, axis=0), 1e-300)
    matrix = drawn.T @ drawn
    np.fill_diagonal(matrix, sd.to_numpy() ** 2)  # also of effects that no draw has
    return pd.DataFrame(matrix, sd.index, sd.index, copy=False)


def _rounded(breaks: Array, kind: str) -> Array:
    """Breaks for labels: to a hundredth of the narrowest tile, or for times to whole seconds, and
    with the ends kept inside the range."""
    scale = 10.0 ** max(0, np.ceil(2 - np.log10(np.diff(breaks).min())))
    if kind in ("date", "duration"):
        scale = 86_400.0 * (1 if np.diff(breaks).min() > 1e-3 else 1e6)
    steps = np.round(breaks * scale, 3)  # so that a round value is not moved by its own rounding
    rounded = (
        np.concatenate([np.ceil(steps[:1]), np.round(steps[1:-1]), np.floor(steps[-1:])]) / scale
    )
    return np.clip(rounded, breaks[0], breaks[-1])


def by_tile(fit: Fit, alpha: float | None) -> pd.DataFrame:
    """The effects at the tiles' centres, indexed by column and tile."""
    tiles, centres = fit.parameter_tiles
    intervals = [
        pd.IntervalIndex.from_breaks(
            _rounded(breaks, "number")
            if coordinate.labels
            else coordinate.to_values(_rounded(breaks, coordinate.kind))
        )
        for coordinate, breaks in zip(fit.schema.coordinates, tiles.breaks, strict=True)
    ]
    names = ["column", *coordinate_columns(fit.schema, tiles.centres)]
    index = pd.MultiIndex.from_product([fit.schema.columns, *intervals], names=names)
    moments = fit.answers.columns.effects(centres, alpha)._asdict()
    for values in moments.values():
        values[fit.schema.at_reference(centres)] = 0
    return pd.DataFrame({name: values.T.ravel() for name, values in moments.items()}, index)


def bands(fit: Fit, plain: Bands, alpha: float) -> pd.DataFrame:
    occupied = np.flatnonzero(plain.rows)
    point, column = effect_rows(fit, plain.grid.centres[:, occupied])
    cell = occupied[point]
    estimate = plain.estimate[cell, column]
    pointwise, simultaneous = (margin[cell, column] for margin in plain.margins(alpha))
    se = plain.se[cell, column]
    if (reference := fit.schema.reference) is not None and reference.place is not None:
        low, high = (corner[0, cell] for corner in plain.grid.corners)
        alone = (low >= reference.edges[0] - reference.tolerance) & (
            high <= reference.edges[1] + reference.tolerance
        )
        for numbers in (estimate, se, pointwise, simultaneous):
            numbers[alone] = 0
    start = corner_values(fit.schema, plain.grid.corners[0][:, cell], lower=True)
    end = corner_values(fit.schema, plain.grid.corners[1][:, cell])
    labels = _effect_labels(fit, plain.grid.centres, cell, column)
    table = {"term": labels["term"], "column": labels["column"], "start": start, "end": end}
    table |= {"estimate": estimate, "se": se}
    table |= {"lower": estimate - pointwise, "upper": estimate + pointwise}
    table["simultaneous_lower"] = estimate - simultaneous
    table["simultaneous_upper"] = estimate + simultaneous
    return pd.DataFrame(table)


def grouping_names(levels: tuple[str, ...]) -> list[str]:
    return [
        " ".join(
            "{"
            + ", ".join(
                level
                for level, level_group in zip(levels, groups, strict=True)
                if level_group == group
            )
            + "}"
            for group in range(max(groups) + 1)
        )
        for groups in groupings(len(levels))
    ]


def grouping_chances(fit: Fit, number: int) -> Array:
    """(tiles, groupings) of the partition() term `number`."""
    counts = option_counts(fit.statistics[0].levels)
    return fit.average.options(number, int(counts[:number].sum()), int(counts[number]))


def partitions(fit: Fit, name: str, at: Any) -> pd.DataFrame:
    number = term_number(fit, name)
    term, points = fit.schema.terms[number], read_points(fit.schema, fit.layout, at)
    if not term.partition:
        raise OptionError(
            f"{term.name!r} is not a partition() term. Fit local(partition({term.name}), ...)."
        )
    chances = grouping_chances(fit, number)[fit.layout.tiles.locate(points)]
    point, grouping = np.indices(chances.shape).reshape(2, -1)
    return pd.DataFrame(
        {
            "term": term.name,
            **coordinate_columns(fit.schema, points[:, point]),
            "partition": _labels(grouping_names(term.levels), grouping),
            "prob": chances.ravel(),
        }
    )


def of_terms(fit: Fit, table: pd.DataFrame, terms: Any, exponentiate: bool = False) -> pd.DataFrame:
    """A table's rows for the chosen `terms`, with its effects as ratios if asked."""
    if terms is not None:
        names = [fit.schema.terms[number].name for number in choose_terms(fit, terms)]
        table = table[table["term"].isin(names)].reset_index(drop=True)
    return as_ratios(fit, table, exponentiate)
