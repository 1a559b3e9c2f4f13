"""The sums of `checks.residuals` for K outcomes. The tested columns' parts are found only once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..checks.confounding import Probe, probe
from ..checks.residuals import ResidualSums, nearest_pairs
from ..datatypes import Array, Rows
from ..design.build import Design
from ..design.coordinate.histogram import Histogram
from ..design.cut import ESTIMABLE_SHARE
from ..design.products import Block, root_weights
from ..linalg import orthonormaliser, regress


def _residual_maker(matrix: Array, nuisance: int) -> Array:
    """An orthonormal basis (k, n) of the nuisance columns and of the tested ones that vary."""
    gram = matrix @ matrix.T
    cut = regress(gram, nuisance)
    varies = cut.residual.diagonal() > ESTIMABLE_SHARE * gram.diagonal()[nuisance:]
    tested = matrix[nuisance:] - cut.coefficients.T @ matrix[:nuisance]
    root = orthonormaliser(cut.residual * varies * varies[:, None])
    return np.vstack([cut.root.T @ matrix[:nuisance], root.T @ tested])


class Probes:
    """The probes of resolution `number` of a `design`, which has these scaled `regions` of the
    `rows`."""

    def __init__(
        self, design: Design, number: int, rows: Rows, regions: Sequence[Block], of_by: Histogram
    ) -> None:
        layout, grid, products = design.layout, design.layout.grids[number], design.plain[number]
        self._shared = shared = probe(rows, layout, grid, of_by, products)
        everything, span = np.arange(len(rows)), layout.baseline.high - layout.baseline.low
        # The order in which a single fit meets the rows decides how ties pair off.
        met = np.concatenate([block.rows for block in products.blocks] or [everything])
        region_of = grid.locate(rows.by)
        places = (rows.by - grid.centres[:, region_of]) / span[:, None]  # t

        self._regions, pairs = [], [np.zeros((2, 0), dtype=int)]
        for region, index, splines, matrix in regions:
            if not shared.fits.variance[region]:  # no rows are left over
                continue
            nuisance = len(splines) + len(rows.fixed)
            squares = (shared.fits.to_residuals[region][:-1] @ matrix) ** 2  # of each w
            drifts = places[:, None, index] * matrix[len(splines) : nuisance]
            basis = _residual_maker(matrix[:-1], nuisance)
            self._regions.append((region, index, basis, squares, drifts))
            if rows.groups is None:
                in_order = met[region_of[met] == region]
                pairs.append(in_order[np.array(nearest_pairs(places[:, in_order], len(rows)))])
        self._pairs = np.hstack(pairs)
        scale = root_weights(layout, rows, everything) if len(rows.by) == 1 else np.zeros(len(rows))
        bin_of = shared.bins.locate(rows.by[:1])
        self._to_bins = sparse.csr_array(
            (scale, (bin_of, everything)), (shared.bins.size, len(rows))
        )

    def __call__(self, outcomes: Array) -> list[Probe | None]:
        """Each outcome's probe; None if some region fits it too exactly to leave any digits."""
        (fits, sums, *_), count = self._shared, outcomes.shape[1]

        def for_each(shared: Array) -> Array:
            return np.repeat(shared[None], count, axis=0)

        variance, drift, by_bin, neighbours = map(
            for_each, (np.zeros_like(fits.variance), sums.drift, sums.by_bin, sums.neighbours)
        )
        spread, (errors, standard) = for_each(sums.spread), np.zeros((2, *outcomes.shape))
        spread[:, 0] = 0
        least = 1e-8 * np.einsum("nk,nk->k", outcomes, outcomes) / len(outcomes) + 1e-300
        for region, index, basis, squares, drifts in self._regions:
            residuals = outcomes[index]
            residuals -= basis.T @ (basis @ residuals)
            errors[index], drift[:, region, ..., -1] = (
                residuals,
                np.moveaxis(drifts @ residuals, 2, 0),
            )
            variance[:, region] = np.einsum("nk,nk->k", residuals, residuals) / (
                len(index) - len(basis)
            )
            residuals /= np.sqrt(np.maximum(variance[:, region], least))
            standard[index] = residuals
            if fits.low_leverage[region]:
                residuals *= residuals
                spread[:, 0] += np.vstack(
                    [squares @ residuals, np.einsum("nk,nk->k", residuals, residuals)]
                ).T
        spread[:, 1, -1] = spread[:, 0, -1]
        by_bin[..., -2] = (self._to_bins @ errors).T
        pairs = standard[self._pairs]
        neighbours[..., -2] = np.einsum("nk,pnk->kp", pairs[0], pairs)
        exact = (variance[:, fits.variance > 0] < least[:, None]).any(axis=1)

        by_outcome = (
            ResidualSums(sums.moments, *parts)
            for parts in zip(drift, by_bin, spread, neighbours, strict=True)
        )
        return [
            None
            if exact[k]
            else self._shared._replace(fits=fits._replace(variance=variance[k]), sums=outcome_sums)
            for k, outcome_sums in enumerate(by_outcome)
        ]
