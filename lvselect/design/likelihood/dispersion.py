"""Tables of totals, whose rows are too few for a sandwich (docs/families.rst, "Tables of totals").

Their variance is the family's own times one dispersion, as in a quasi-likelihood fit. Unlike that
one it is at least 1, since totals cannot vary less than their events do.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...datatypes import Array, Rows
from ...grid import tensor_product
from ...linalg import orthonormal_rows
from ...regression.covariance import student_factor
from ...regression.families import Family
from ...regression.glm import maximise
from ..layout import Layout
from ..statistics import RegionStatistics

#: A sandwich wants this many rows for each column at each value, or in each of so many regions.
_ROWS_A_COLUMN, _REGIONS = 6, 7
#: With this many residual degrees of freedom, the effects need not be taken to be lines.
_ENOUGH_DF = 10
#: A row whose total has less variance than this is all but certain, and shows no dispersion.
_LEAST_VARIANCE = 0.05
#: Totals differ by chance, and by a little more. Rows whose own log rates or log odds have a larger
#: standard deviation than this are single skewed observations, however large their counts.
MOST_SPREAD = 0.35
#: Huber's limit, in standard deviations, on a residual about effects that are taken to be lines.
_HUBER = 2.5


@dataclass(frozen=True)
class Dispersion:
    factor: float  # at least 1
    df: float  # Satterthwaite's. Only the part above 1 is estimated, so at 1 it is infinite.

    def applied_to(self, stats: RegionStatistics) -> RegionStatistics:
        """The statistics with a variance this much larger, and wider still for its own noise."""
        stretch = np.sqrt(self.factor) * student_factor(self.df)
        return dataclasses.replace(
            stats,
            score=stats.score / stretch,
            basis=stats.basis * stretch,
            inverse=stats.inverse / stretch,
            correction=stats.correction / stretch**2,
        )


def _may_be_table(rows: Rows, family: Family) -> bool:
    """Whether the rows are totals, and too few for a sandwich. Counts are taken for totals where
    the values of the coordinates repeat."""
    if any(given is not None for given in (rows.groups, rows.weights, rows.copies)):
        return False
    wanted = _ROWS_A_COLUMN * (1 + len(rows.tested) + len(rows.fixed))
    if len(rows) >= wanted * _REGIONS:
        return False
    values = np.unique(rows.by, axis=1).shape[1]
    totals = rows.trials is not None if family.has_trials else len(rows) >= 2 * values
    return totals and len(rows) < wanted * values


def _has_pairs(rows: Rows) -> bool:
    """Whether each level has two rows at a typical value. With fewer there is no sandwich at
    all."""
    return len(rows) >= 2 * (1 + len(rows.tested)) * np.unique(rows.by, axis=1).shape[1]


def _designs(rows: Rows, layout: Layout) -> Iterator[Array]:
    """Designs whose effects are free at each point, then lines, and then constants."""
    point = np.unique(rows.by, axis=1, return_inverse=True)[1].ravel()
    lines = np.vstack([np.ones(len(rows)), rows.by - rows.by.mean(axis=1, keepdims=True)])
    tested = rows.tested - layout.tested_centre[:, None]
    nuisance = [layout.baseline.values(rows.by), rows.fixed - layout.fixed_centre[:, None]]
    for shapes in (np.equal.outer(np.arange(point.max() + 1), point), lines, lines[:1]):
        yield np.vstack([*nuisance, tensor_product([tested, shapes])])


def _squared_residuals(rows: Rows, family: Family, design: Array) -> tuple[Array, Array]:
    """Pearson's, and each one's expectation under the family: 1 less its row's leverage."""
    basis = orthonormal_rows(design)
    trials = np.ones(len(rows)) if rows.trials is None else rows.trials
    offset = rows.offset_or_zeros
    start = family.null_predictor(rows.outcome, trials, offset)
    # A trace of prior data keeps the fit finite where a level has no events.
    pooled = rows.outcome + 1e-6 * (family.mean(start) - rows.outcome)
    mean = family.mean(maximise(family, basis, start, pooled, trials))
    variance = trials * family.variance(mean)
    unfitted = 1 - (orthonormal_rows(basis * np.sqrt(variance)) ** 2).sum(axis=0)
    shows = (variance > _LEAST_VARIANCE) & (unfitted > 1e-6)
    return (trials * (rows.outcome - mean))[shows] ** 2 / variance[shows], unfitted[shows]


def _huber_variance(squares: Array, unfitted: Array) -> float:
    """Huber's proposal 2, so that an effect at a few points does not pass for dispersion."""
    inside = special.chdtr(1, _HUBER**2)
    expected = special.chdtr(3, _HUBER**2) + _HUBER**2 * (1 - inside)  # of a limited square
    variance = squares.sum() / unfitted.sum()
    for _ in range(50):
        variance = (
            np.minimum(squares, _HUBER**2 * variance * unfitted).sum() / unfitted.sum() / expected
        )
    return float(variance)


def table_dispersion(rows: Rows, layout: Layout, family: Family) -> Dispersion | None:
    """The dispersion about the first of the `_designs` that leaves enough residuals; None if this
    is no table."""
    if not _may_be_table(rows, family):
        return None
    for number, design in enumerate(_designs(rows, layout)):
        squares, unfitted = _squared_residuals(rows, family, design)
        if (df := float(unfitted.sum())) > (0.5 if number else _ENOUGH_DF):
            factor = _huber_variance(squares, unfitted) if number else float(squares.sum()) / df
            excess = (factor - 1) / rows.outcome.mean()  # the variance of the rows' own log rates
            if family.has_exposure and not number and excess > MOST_SPREAD**2 and _has_pairs(rows):
                return None
            if factor > 1:
                return Dispersion(factor, df * (factor / (factor - 1)) ** 2)
            break
    return Dispersion(1.0, np.inf)
