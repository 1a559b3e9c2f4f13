"""The draws for independent rows: Normal errors with the cell estimates' covariance.

A cell may have a row or two of a rare level, which no rearrangement within it can judge. The
modelled covariance of estimates/variance/row_errors.py can. It needs only sums over the rows, so
the test is the same for any number of them, for a table's totals and for a Dask frame.

Below, C is the number of cells, d the width of a term, k its contrasts and B the draws.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..datatypes import Array
from ..estimates.averages.record import Coefficients
from ..estimates.bands import can_estimate
from ..estimates.cells.term_cells import TermCells
from ..linalg import pseudo_power, unit_rows
from . import arrangements
from .arrangements import Scheme
from .record import NORMAL
from .statistic import normal_score


class NormalDraws:
    """The null draws of some (k, d) `contrasts` of one term. `whole` has its average and its
    trends, and `centres` the cells' (coordinates, C) places."""

    def __init__(
        self,
        term: TermCells,
        whole: list[Coefficients],
        levels: Array,
        contrasts: Array,
        windows: Array,
        centres: Array,
    ) -> None:
        assert term.errors is not None
        fit, self._windows = term.fit, windows
        varies = fit.root @ fit.inverse_root
        variance = term.errors.variance * np.reshape(term.printed.shortfall, (-1, 1, 1))
        root = pseudo_power(varies @ variance @ varies, 0.5, 0)  # (C, d, d)

        # The noise is drawn along the `levels`, in order of their size, so that no coding changes
        # it.
        strength = (((levels @ fit.to_user) @ fit.score[..., None]) ** 2).sum(axis=(0, 2))
        facing = np.where(np.sum(fit.estimate @ levels.T, axis=0) < 0, -1, 1)
        frame = (levels * facing[:, None])[np.argsort(strength)]
        left, _, right = np.linalg.svd(unit_rows(frame @ fit.whitening).T, full_matrices=False)
        loadings = (contrasts @ fit.to_user) @ root @ left @ right  # (C, k, levels)
        sd = np.linalg.norm(loadings, axis=2)
        known = can_estimate(fit.aliased, contrasts) & (sd > 0)
        precision = np.where(known, 1 / np.maximum(sd, 1e-150), 0).T  # (k, C)
        self._loadings = loadings.transpose(1, 0, 2) * precision[..., None]

        # A draw's average and trends are those of its cells, as far as the cells hold their
        # information. The rest is noise of their own, with the regression's correlations.
        self._means = unit_rows(precision)
        places = centres[: len(whole) - 1]
        means = [[each.of(contrast) for each in whole] for contrast in contrasts]
        self._from_cells = []
        for weights, mean, estimates in zip(precision, self._means, means, strict=True):
            shapes = np.vstack([np.ones(len(mean)), places - (places @ mean**2)[:, None]])
            linear = (weights * shapes).T * np.nan_to_num([each.se for each in estimates])
            self._from_cells.append(linear / np.maximum(np.linalg.norm(linear, axis=0), 1))
        to_whitened = np.linalg.inv(fit.whitening)
        whitened = to_whitened @ np.array([each.variance for each in whole]) @ to_whitened.T
        own = pseudo_power(whitened, 0.5, 0) @ left @ right
        self._own = unit_rows(contrasts @ fit.whitening @ own)
        self._shape = len(known) + len(whole), len(levels)

        # The data's variances are estimated, and their errors may have long tails. So Student's t
        # becomes a Normal score before anything is pooled.
        observed, known_columns = [], []
        for number, contrast in enumerate(contrasts):
            t_cells = fit.estimate @ contrast * precision[number]
            t_whole, whole_df = np.nan_to_num([(m.estimate / m.se, m.df) for m in means[number]]).T
            z_cells = normal_score(t_cells, term.errors.estimate_df)
            z = self._columns(number, z_cells[None], normal_score(t_whole, whole_df)[None])[0]
            # A constant effect must leave no departures, so those are taken from the estimates.
            departures = self._departures(number, t_cells[None])[0]
            z[-len(t_cells) :] = normal_score(departures, term.errors.estimate_df)
            observed.append(z)
            known_columns.append(z != 0)
        self.observed, self.known = np.array(observed), np.array(known_columns)

    def _departures(self, contrast: int, in_cells: Array) -> Array:
        """(B, C): each standardised estimate less the mean of all, and standardised again."""
        mean = self._means[contrast]
        left = 1 - mean**2
        scale = (left > 1e-9) / np.sqrt(np.maximum(left, 1e-9))
        return (in_cells - np.outer(in_cells @ mean, mean)) * scale

    def _columns(self, contrast: int, in_cells: Array, whole: Array) -> Array:
        """(B, K), in the order of `Columns`, from the scores of the cells and of the whole
        range."""
        pooled = in_cells @ unit_rows(self._windows.T * (self._means[contrast] > 0) * 1.0).T
        return np.hstack([in_cells, pooled, whole, self._departures(contrast, in_cells)])

    def scores(self, scheme: Scheme, contrast: int, noise: Array) -> Array:
        loadings, from_cells = self._loadings[contrast], self._from_cells[contrast]
        in_cells = (noise[:, : len(loadings)].swapaxes(0, 1) @ loadings[..., None])[..., 0].T
        own = np.einsum("bwl,wl->bw", noise[:, len(loadings) :], self._own[:, contrast])
        whole = in_cells @ from_cells + own * np.sqrt(
            np.maximum(1 - (from_cells**2).sum(axis=0), 0)
        )
        return self._columns(contrast, in_cells, whole) * self.known[contrast]

    def schemes(
        self, draws: int, block: int, rng: Callable[[], np.random.Generator]
    ) -> list[Scheme]:
        return [Scheme(NORMAL, arrangements.normal_noise(self._shape, draws, block, rng()))]
