"""Each cell's own HC2, for independent rows. It is printed, and it checks the test's errors.

The steadied errors of `row_errors` are smoothed along the cells, so they are too small in a cell
that is noisier than its neighbours. But a cell's own error is erratic where it rests on a few rows
or events, and there it is kept no smaller than the steadied one. Below, C is the number of cells, d
the width of a term and q the columns of all the terms.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...datatypes import Array, Rows
from ...design.likelihood.expansion import FEW_EVENTS
from ...design.products import Block
from ...linalg import pseudo_power, slices_of, transpose
from ...regression.covariance import KNOWN_DF, at_least, contradicts, row_df, row_sums
from ...regression.leverage import LEAST_DF
from ..cells.least_squares import CellFit, CellRows
from .row_errors import FEW_RESIDUALS


class ColumnErrors(NamedTuple):
    """One term's errors in each cell alone, in the user's columns."""

    variance: Array  # (C, d, d)
    df: Array  # (C, d)
    #: (C,): the factor by which the rows show the steadied variance to be too small; usually 1.
    shortfall: Array | float = 1.0


def _shortfall(variance: Array, df: Array, steadied: Array) -> Array:
    """(C,): the own `variance` over the `steadied` one, where it contradicts that. First in each
    cell alone, as at a noisy visit. Then in the others together, as under weights that go with the
    outcome, which make the model too small by a little everywhere."""
    sd = np.sqrt(np.maximum(np.einsum("cdd->cd", steadied), 1e-300))[..., None]
    own, model = (each / sd / transpose(sd) for each in (variance, steadied))
    inverse = pseudo_power(model, -1)
    rank = np.einsum("cde,ced->c", inverse, model).round()
    ratio = np.einsum("cde,ced->c", inverse, own) / np.maximum(rank, 1)
    alone = contradicts(ratio, 1.0, df := df * (df >= LEAST_DF) * (rank > 0))
    pooled_df = df @ ~alone
    pooled = df @ (ratio * ~alone) / max(pooled_df, 1)
    return np.where(alone, ratio, pooled if contradicts(pooled, 1.0, pooled_df) else 1.0)


def own_errors(cells: CellRows, fit: CellFit, steadied: list[ColumnErrors]) -> list[ColumnErrors]:
    """Each term's errors, given its `steadied` ones."""
    terms, size = fit.terms.values(), cells.grid.size
    unit = np.hstack([np.linalg.norm(term.to_user, axis=2) for term in terms])  # (C, q)
    to_influence = [
        np.vstack([term.to_user[cell] @ term.influence[cell] for term in terms])
        for cell in range(size)
    ]

    def visit(rows: Rows, blocks: Iterable[Block]) -> list[Array]:
        count = unit.shape[1]
        sums = [np.zeros((size, *shape)) for shape in ((1, count, count), (3, 1), (count,), ())]
        for cell, index, _, matrix in blocks:
            influence, residuals = to_influence[cell] @ matrix, fit.residual[cell][None] @ matrix
            leverage = ((fit.basis[cell] @ matrix) ** 2).sum(axis=0)
            standard = influence / np.maximum(unit[cell], 1e-300)[:, None]
            found = row_sums(influence, leverage, standard, residuals, rows.copies_of(index))
            has_few_events = cells.of_events and (matrix[0] ** 2 < FEW_EVENTS * leverage).any()
            for total, part in zip(sums, (*found, has_few_events), strict=True):
                total[cell] += part
        return sums

    sandwich, moments, concentration, few_events = cells.total(visit)
    df = row_df(moments[..., 0].T, concentration)
    is_erratic = (df < FEW_RESIDUALS) | (few_events > 0)[:, None] | (unit == 0)  # (C, q)
    errors = []
    for own, least in zip(slices_of(each.df.T for each in steadied), steadied, strict=True):
        variance, own_df = sandwich[:, 0, own, own], df[:, own]
        least_df = np.where(unit[:, own] > 0, own_df, np.inf).min(axis=1, initial=KNOWN_DF)
        shortfall = _shortfall(variance, least_df, least.variance)
        is_lower = np.einsum("cdd->cd", variance - least.variance) <= 0
        keeps_df = is_erratic[:, own] & (is_lower | (own_df < LEAST_DF))
        for cell in np.flatnonzero(is_erratic[:, own].any(axis=1)):
            variance[cell] = at_least(variance[cell], least.variance[cell])
        errors.append(ColumnErrors(variance, np.where(keeps_df, least.df, own_df), shortfall))
    return errors
