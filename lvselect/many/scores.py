"""The region statistics of K outcomes with independent rows, from a design that is made once.

G and the leverages do not depend on the outcome, and c = W' y is linear in it. The outcomes are the
columns of an (n, K) matrix, centred and scaled by the rows' weights. Their statistics are held as
those of K B regions, one outcome after another, since regions are treated alike until the
posterior.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..datatypes import Array
from ..design.calibration.jackknife import ALL, Jackknife, Whitened
from ..design.calibration.rescaling import maps_by_region, stacked_regions
from ..design.calibration.row_jackknife import leave_rows_out
from ..design.cut import CutFit
from ..design.products import Block
from ..design.statistics import RegionStatistics

BY_REGION = (
    "gram score basis inverse identified correction rows estimable estimable_columns information"
).split()


def repeated(stats: RegionStatistics, count: int) -> RegionStatistics:
    """The same regions, `count` times over."""
    fields: dict[str, Any] = {
        name: np.concatenate([getattr(stats, name)] * count) for name in BY_REGION
    }
    return dataclasses.replace(stats, coupling=np.zeros((stats.score.size * count, 0)), **fields)


class Scores:
    """One resolution's maps from outcomes to c, and to what the nuisance columns leave of y' y."""

    def __init__(self, fit: CutFit, regions: Sequence[Block]) -> None:
        self._stats, blocks, self._maps = fit.statistics, fit.statistics.blocks, []
        for region, index, _, matrix in regions:
            root, coefficients, _ = fit.regressions[region]
            nuisance, tested = matrix[: len(root)], matrix[len(root) : -1]
            cut = tested.T - nuisance.T @ coefficients[:, :-1]  # W_b, in the user's columns
            cut = blocks.apply(self._stats.basis[region, blocks.transposed][None], cut[None])[0]
            self._maps.append((region, index, np.vstack([cut.T, root.T @ nuisance])))

    def __call__(self, outcomes: Array) -> tuple[Array, Array]:
        """c as (K, B, q), and the squares that are left as (K, B)."""
        score = np.zeros((outcomes.shape[1], *self._stats.score.shape))
        left = np.zeros(score.shape[:2])
        for region, index, linear in self._maps:
            in_region = outcomes[index]
            tests, nuisance = np.split(linear @ in_region, [score.shape[2]])
            score[:, region] = tests.T
            left[:, region] = np.einsum("nk,nk->k", in_region, in_region) - (nuisance**2).sum(
                axis=0
            )
        return score, left


class RowJackknives:
    """One resolution's jackknife of single rows. Only the estimates and the residuals vary."""

    def __init__(self, fit: CutFit, regions: Sequence[Block], root_weights: Array) -> None:
        self._stats, blocks, maps = fit.statistics, fit.statistics.blocks, maps_by_region(fit)
        self._regions, shared = [], {}
        for region, index, _, matrix in (block for block in regions if block.region in maps):
            rows = Whitened(region, matrix, None, root_weights[index], np.zeros(0), None, None)
            shared[region] = leave_rows_out(maps[region], rows, blocks)
            basis = maps[region].basis @ matrix  # U'
            effects = maps[region].effects_of(basis.T).T  # each row's influence on beta
            unfitted = np.maximum(1 - (basis**2).sum(axis=0), 1 - ALL)
            to_variance = effects[blocks.row] * effects[blocks.column] / unfitted
            self._regions.append((region, index, basis, effects, to_variance))
        self._shared = stacked_regions(self._stats, shared)

    def __call__(self, outcomes: Array) -> tuple[RegionStatistics, Jackknife]:
        count, size = outcomes.shape[1], len(self._stats.score)
        jackknife = Jackknife(*(np.concatenate([part] * count) for part in self._shared))
        for region, index, basis, effects, to_variance in self._regions:
            in_region = outcomes[index]
            jackknife.estimate[region::size] = (effects @ in_region).T
            jackknife.variance[region::size] = (
                to_variance @ (in_region - basis.T @ (basis @ in_region)) ** 2
            ).T
        return repeated(self._stats, count), jackknife
