"""What an estimate borrows when its own groups cannot show its variance.

A level that few groups have leaves few residuals, and one group alone in a cell leaves none. A
level with few events leaves residuals that are all alike. Both would pass for precision.
Below, C is the number of cells, G the groups and d the width of a term.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...datatypes import Array, varies_within
from ...design.likelihood.expansion import FEW_EVENTS
from ...linalg import GroupSums, transpose
from ...regression.covariance import MOST_GROUPS
from ..cells.least_squares import CellFit, CellRows, TermFit
from .group_parts import Levels

#: The other groups' covariance counts as much as so many groups of the level's own.
_PRIOR_GROUPS = 10


class Borrowed(NamedTuple):
    """What is borrowed for the variance of one term's standardised estimates, and one grouping."""

    root_share: Array  # (C, d, d): the root of the least share of the others' covariance to keep
    others: Array | None  # (G, C): all groups' parts of a mean; None if the term varies within them
    white: float  # the variance that stands in for those parts then
    unseen: Array  # (C, d, d): the least variance: the model's, from the rows with few events
    kurtosis: Array  # (C,): the excess kurtosis of each cell's estimate, in its own direction


def _concentration(influence: Array, total: GroupSums) -> Array:
    """(d, d): for one cell, the sum of the S_g^2, with S_g a group's part of the information."""
    by_group = np.array([total(influence * row) for row in influence]).reshape(len(influence), -1)
    return by_group @ by_group.T


def _root_share(concentration: Array, groups: Array) -> Array:
    """(C, d, d), for cells with so many `groups`.

    The `concentration` has the eigenvalue 1 / n in a direction that n groups share equally. The
    fewer those are, of all groups, the more is borrowed.
    """
    values, vectors = np.linalg.eigh(concentration)
    sharing = np.clip(1 / np.maximum(values, 1e-12), 1, groups[:, None])
    share = _PRIOR_GROUPS / (_PRIOR_GROUPS + sharing - 1) * (1 - sharing / groups[:, None])
    return (vectors * np.sqrt(share)[:, None]) @ transpose(vectors)


def borrow(
    cells: CellRows,
    fit: CellFit,
    term: TermFit,
    columns: Array,
    groups: Array,
    levels: Levels | None,
) -> Borrowed:
    """What is borrowed for the `term` whose (d, rows) `columns` are given."""
    assert cells.held is not None
    bundles, dispersion = groups % MOST_GROUPS, max(fit.residual_variance, 1)
    (squared_shares, unseen), counts = np.zeros((2, *term.root.shape)), np.ones(cells.grid.size)
    others = np.zeros((bundles.max() + 1, cells.grid.size))
    concentration, fourth_powers = np.zeros(cells.grid.size), []
    for cell, index, _, matrix in cells.held:
        influence, scale = term.influence[cell] @ matrix, matrix[0]
        total = GroupSums(bundles[index])
        present = total.present
        squared_shares[cell], counts[cell] = _concentration(influence, total), len(present)
        unfitted = max(1 - (len(fit.columns) + 1) / len(present), 0.5)
        residual_sums = total(scale * (fit.residual[cell] @ matrix))
        others[present, cell] = residual_sums / np.sqrt(unfitted * (scale @ scale))
        shares = total((term.score[cell] @ influence) ** 2)
        concentration[cell] = (shares @ shares) / max(shares.sum() ** 2, 1e-300)
        squares = residual_sums**2 / np.maximum(total(scale**2), 1e-300)
        if squares.any():
            fourth_powers.append((squares / squares.mean()) ** 2)
        if cells.of_events:
            leverage = ((fit.basis[cell] @ matrix) ** 2).sum(axis=0)
            events = scale**2 / np.maximum(leverage, 1e-100) / dispersion
            # Residuals show a row's variance once its fitted mean rests on twice FEW_EVENTS.
            doubt = np.clip(2 - events / FEW_EVENTS, 0, 1)
            unseen[cell] = dispersion * (influence * doubt) @ influence.T

    white = fit.residual_variance
    if levels is not None:
        white = sum(block @ block for block in levels.residuals) / max(fit.df.sum(), 1)
    within = varies_within(columns, groups).any()
    kurtosis = max(np.concatenate(fourth_powers or [[0.0]]).mean() - 3, 0) * concentration
    return Borrowed(
        _root_share(squared_shares, counts), None if within else others, white, unseen, kurtosis
    )
