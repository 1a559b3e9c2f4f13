"""Checks of the data against the model, whose findings become notes and warnings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import Notes, listing
from ..formula.columns import Array, Rows, Schema, Source
from .cut import ESTIMABLE_SHARE, CutFit, orthonormalise
from .layout import Layout
from .linalg import blocks_of, regress
from .products import Products, region_blocks
from .rowwise import residuals

_HEAD = 5_000  # rows that the quick checks look at


class Overview(NamedTuple):
    """What the products over all rows say of the tested columns."""

    excluded: Array  # terms that cannot be estimated anywhere
    trend: Array  # m(z): each centred tested column's coefficients on the baseline
    variance: Array  # of each tested column


def _constant_at_each_point(rows: Rows) -> Array:
    """Which tested columns never differ between groups at one of a few, often repeated points."""
    constant = np.zeros(len(rows.tested), dtype=bool)
    for part in (rows.take(slice(500)), rows):
        order = np.lexsort(part.by)
        tied = (np.diff(part.by[:, order]) == 0).all(axis=0)
        points = len(part) - tied.sum()
        before, after = order[:-1][tied], order[1:][tied]
        constant = (part.tested[:, before] == part.tested[:, after]).all(axis=1)
        if points > 200 or not constant.any():
            return constant & False
    apart = (
        len(before) if rows.groups is None else (rows.groups[before] != rows.groups[after]).sum()
    )
    return constant & (apart >= 4 * points)


def survey_terms(
    source: Source, products: Products, layout: Layout, schema: Schema, notes: Notes
) -> Overview:
    """Find the terms that cannot be estimated anywhere, and those that cannot be told apart."""
    size, fixed, blocks = layout.baseline.size, len(schema.fixed), blocks_of(schema.widths)
    tested = fixed + np.arange(len(schema.columns)) * layout.powers
    whole = products.whole(size, np.append(np.arange(fixed), tested))
    smooth, adjusted = regress(whole, size), regress(whole, size + fixed)
    raw = whole.diagonal()[size + fixed :]
    of_coordinates = smooth.residual.diagonal()[fixed:] < 1e-6 * raw
    if isinstance(source, Rows):
        of_coordinates |= _constant_at_each_point(source)
    by = " and ".join(repr(coordinate.name) for coordinate in schema.coordinates)
    reasons = {
        "it is constant": raw <= 1e-28 * layout.rows * layout.tested_centre**2,
        f"it is a function of {by}, which the baseline already describes": of_coordinates
        | np.repeat([term.of_coordinates for term in schema.terms], schema.widths),
        "it is also in fixed(), or follows from the fixed terms": (
            adjusted.residual.diagonal() < ESTIMABLE_SHARE * raw
        ),
    }
    excluded = np.zeros(len(schema.terms), dtype=bool)
    for reason, columns in reasons.items():
        for j in np.flatnonzero((blocks.total(~columns) == 0) & ~excluded):
            notes.warn(f"The term {schema.terms[j].name!r} is not estimable anywhere: {reason}.")
            excluded[j] = True
    if len(raw) < layout.rows - adjusted.root.shape[1]:
        live = ~excluded[blocks.term]
        _check_collinear(adjusted.residual * live * live[:, None], raw, schema, notes)
    trend = smooth.coefficients[:, fixed:]
    return Overview(excluded, trend, raw / layout.rows)


def _check_collinear(gram: Array, raw: Array, schema: Schema, notes: Notes) -> None:
    blocks = blocks_of(schema.widths)
    noise = ESTIMABLE_SHARE * raw[None] + 1e-200
    basis, _, identified, _ = orthonormalise(gram[None, blocks.row, blocks.column], noise, blocks)
    values, vectors = np.linalg.eigh(
        blocks.congruence(basis, gram[None])[0] + np.diag(~identified[0])
    )
    involved = blocks.total((vectors[:, values < 1e-9] ** 2).sum(axis=1)) > 1e-6
    if involved.any():
        names = listing(
            [term.name for term, bad in zip(schema.terms, involved, strict=True) if bad]
        )
        notes.warn(
            f"The tested terms {names} are identical or collinear, so the data cannot tell their "
            "effects apart and they share the probability. Keep one of them."
        )


def check_knots(counts: list[int], layout: Layout, schema: Schema, notes: Notes) -> None:
    """Warn when the counts of knots look like positions, which is what mgcv's `knots` are.

    Positions rise, and lie within the range. They either reach both its ends, or are spread over
    it and are all too large to be a usual count.
    """
    coordinate, baseline = schema.coordinates[0], layout.baseline
    if len(schema.coordinates) > 1 or coordinate.kind != "number" or len(counts) < 2:
        return
    places = (np.array(counts) - baseline.low[0]) / (baseline.high[0] - baseline.low[0])
    inside = (np.diff(places) > 0).all() and places[0] > -0.25 and places[-1] < 1.25
    reaches_ends = len(counts) > 2 and places[0] < 0.1 and places[-1] > 0.9
    spread = counts[0] > 20 and places[-1] - places[0] > 0.2
    if inside and (reaches_ends or spread):
        notes.warn(
            f"knots={counts} looks like positions on {coordinate.name!r}, but each number is "
            f"read as a count of equally spaced knots. For positions, write breaks={counts}, "
            "with both ends of the range included."
        )


def check_equal_variance(fit: CutFit, notes: Notes) -> None:
    """Warn when the residual variance differs threefold, and beyond chance, between regions."""
    stats = fit.statistics
    if stats.coupled:
        explained = np.zeros(len(stats.rows))
    else:
        ridged = stats.gram + 1e-9 * np.eye(stats.gram.shape[1])
        explained = (np.linalg.solve(ridged, stats.score[..., None])[..., 0] * stats.score).sum(1)
    df = stats.rows - [r.root.shape[1] for r in fit.regressions] - stats.identified.sum(axis=1)
    enough = df >= 20
    if enough.sum() < 2:
        return
    variance = (np.array([r.residual[-1, -1] for r in fit.regressions]) - explained)[enough]
    variance, df = np.maximum(variance / df[enough], 1e-12 * stats.rss / stats.df), df[enough]
    low, high = variance.argmin(), variance.argmax()
    ratio = variance[high] / variance[low]
    if ratio > 3 and np.log(ratio) > 5 * np.sqrt(2 / df[low] + 2 / df[high]):
        notes.warn(
            f"The residual variance is {ratio:.3g} times as large in one region as in another, "
            'which can give false discoveries. Use fit(cov_type="robust").'
        )


def check_serial_correlation(rows: Rows, layout: Layout, notes: Notes) -> None:
    """Warn when the rows are laid out as curves, and successive residuals are correlated."""
    head = rows.take(slice(_HEAD))
    points, rank, counts = np.unique(head.by[0], return_inverse=True, return_counts=True)
    repeated, rising = len(head) >= 5 * len(points), np.diff(rank) > 0
    if rising.mean() > 0.65 and (~rising).sum() >= 4:  # one curve after another
        before = np.flatnonzero(rising)
        after = before + 1
    elif repeated and (np.diff(rank) >= 0).all() and len(set(counts[:-1])) == 1:  # point by point
        after = np.arange(counts[0], len(head))
        before = after - counts[0]
    else:
        return
    errors, grid = np.empty(len(head)), layout.coarsest
    for block in region_blocks(layout, grid, head, layout.baseline.evaluate(head.by), whole=True):
        errors[block.rows] = residuals(block.matrix)
    if repeated:
        errors -= (np.bincount(rank, errors) / counts)[rank]
    spread = np.sqrt((errors[before] @ errors[before]) * (errors[after] @ errors[after]))
    correlation = errors[before] @ errors[after] / spread if spread > 1e-20 * len(head) else 0
    if correlation > max(0.3, 5 / np.sqrt(len(before))):
        notes.warn(
            f"The rows look like curves: successive residuals have a correlation of "
            f"{correlation:.2f}. Treating them as independent gives false discoveries. Pass "
            "groups= to say which rows belong to one curve."
        )
