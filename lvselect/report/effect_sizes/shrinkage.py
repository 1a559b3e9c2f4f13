"""Has the average over models shrunk away an effect that a regression is sure of?"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from ...datatypes import Array
from ...errors import listing
from ...estimates.averages.record import Averages
from ...fit import Fit

#: Over all the columns. It is stricter than a finding's, since every fit is asked unprompted.
_LEVEL = 0.01
#: The regression is only run where the statistics show this share of the score that it would need.
_SCREEN = 0.75


def _means_over_regions(fit: Fit) -> tuple[Array, Array, Array]:
    """Each column's effect if it were the same in all of the coarsest regions, beside the other
    terms; that effect's score; and the mean of the shrunk effects, weighted by information."""
    coarsest = int(np.argmin([grid.size for grid in fit.layout.grids]))
    stats, average = fit.statistics[coarsest], fit.average
    (gram, score), constant = stats.in_users_columns(), slice(None, None, stats.powers)

    # 1. Pool the regions' normal equations.
    gram, score = gram[:, constant, constant], score[:, constant]  # (B, q, q) and (B, q)
    weights = np.einsum("bqq->bq", gram)
    total = np.maximum(weights.sum(axis=0), 1e-300)
    unit = np.outer(np.sqrt(total), np.sqrt(total))
    covariance = np.linalg.pinv(gram.sum(axis=0) / unit, hermitian=True) / unit
    plain = covariance @ score.sum(axis=0)
    variance = np.diag(covariance) * stats.variance

    # 2. Give each tile its share of its region's information.
    region, volumes = average.regions[coarsest], fit.layout.tiles.volumes
    on_tiles = weights[region] * (volumes / np.bincount(region, volumes)[region])[:, None]
    shrunk = (on_tiles * average.columns.mean[:, constant]).sum(axis=0) / total
    return plain, plain / np.sqrt(np.maximum(variance, 1e-300)), shrunk


def lost_effects(fit: Fit, averages: Callable[[], Averages | None]) -> str:
    """A warning, or an empty string."""
    if fit.free is not None or not fit.layout.cut:
        return ""
    plain, score, shrunk = _means_over_regions(fit)
    level, term_of = _LEVEL / len(plain), fit.answers.term_of
    suspect = (abs(score) > -_SCREEN * special.ndtri(level / 2)) & (abs(shrunk) < 0.75 * abs(plain))
    if not suspect.any() or (record := averages()) is None:
        return ""
    lost = []
    for column in np.flatnonzero(suspect):
        contrast = (np.arange(len(plain)) == column)[term_of == term_of[column]] * 1.0
        mean = record.average[term_of[column]].of(contrast)
        if mean.p_value < level and shrunk[column] / mean.estimate < 0.5:
            lost.append(fit.schema.columns[column])
    if not lost:
        return ""
    return (
        f"Averaging over models shrinks the effect of {listing(lost)} to under half of its size in "
        "a regression, which is sure of it. For sizes that follow the data, pass shrink=False to "
        "effects(), contrasts() or predict(), or use average_effects()."
    )
