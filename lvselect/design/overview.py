"""What the cross-products over all rows say of the tested terms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..datatypes import Array, Rows, Schema, Source
from ..linalg import blocks_of
from .cut import ESTIMABLE_SHARE, orthonormalise
from .layout import Layout
from .products import Products


class Overview(NamedTuple):
    reasons: dict[int, str]  # why a term cannot be estimated anywhere
    excluded: Array  # the same terms, as a mask
    collinear: Array  # terms that cannot be told apart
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
            return np.zeros_like(constant)
    apart = (
        len(before) if rows.groups is None else (rows.groups[before] != rows.groups[after]).sum()
    )
    return constant & (apart >= 4 * points)


def _collinear(gram: Array, raw: Array, schema: Schema) -> Array:
    """The terms that take part in a linear dependence between different terms."""
    blocks = blocks_of(schema.widths)
    noise = ESTIMABLE_SHARE * raw[None] + 1e-200
    basis, _, identified, _ = orthonormalise(gram[None, blocks.row, blocks.column], noise, blocks)
    correlation = blocks.congruence(basis, gram[None])[0] + np.diag(~identified[0])
    values, vectors = np.linalg.eigh(correlation)
    return blocks.total((vectors[:, values < ESTIMABLE_SHARE] ** 2).sum(axis=1)) > 1e-6


def survey_terms(
    source: Source, products: Products, layout: Layout, schema: Schema, untestable: str
) -> Overview:
    """Find the terms that cannot be estimated anywhere, and those that cannot be told apart."""
    size, fixed, blocks = layout.baseline.size, len(schema.fixed), blocks_of(schema.widths)
    tested = fixed + np.arange(len(schema.columns)) * layout.powers
    whole = products.whole(size, np.append(np.arange(fixed), tested))
    smooth = layout.baseline.regress(whole, size)
    adjusted = layout.baseline.regress(whole, size + fixed)
    raw = whole.diagonal()[size + fixed :]
    of_coordinates = smooth.residual.diagonal()[fixed:] < 1e-6 * raw
    if isinstance(source, Rows) and not schema.tests_the_mean:
        of_coordinates |= _constant_at_each_point(source)
    by = " and ".join(repr(coordinate.name) for coordinate in schema.coordinates)
    causes = {
        "it is constant": raw <= 1e-28 * layout.rows * layout.tested_centre**2,
        f"it is a function of {by}, which the baseline already describes": of_coordinates
        | np.repeat([term.of_coordinates for term in schema.terms], schema.widths),
        "it is also in fixed(), or follows from the fixed terms": (
            adjusted.residual.diagonal() < ESTIMABLE_SHARE * raw
        ),
        untestable: np.full(len(raw), bool(untestable)),
    }
    reasons: dict[int, str] = {}
    for cause, columns in causes.items():
        for term in np.flatnonzero(blocks.total(~columns) == 0):
            reasons.setdefault(int(term), cause)
    excluded = np.isin(np.arange(len(schema.terms)), list(reasons))
    collinear = np.zeros_like(excluded)
    if len(raw) < layout.rows - adjusted.root.shape[1]:
        live = ~excluded[blocks.term]
        collinear = _collinear(adjusted.residual * live * live[:, None], raw, schema)
    return Overview(reasons, excluded, collinear, smooth.coefficients[:, fixed:], raw / layout.rows)
