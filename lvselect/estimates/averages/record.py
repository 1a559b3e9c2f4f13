"""The averages and the trends of a fit, without the rows. It is what a saved file holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ...datatypes import Array
from ...regression.leverage import LEAST_DF
from ..bands import UNKNOWN, Mean

#: Wald's test of d estimates needs this many degrees of freedom more than d, in every contrast.
_FURTHER_DF = 10
#: An average with less of its information between groups is as good as within them.
WITHIN_ONLY = 0.02


@dataclass(frozen=True)
class Coefficients:
    """One term's d coefficients in a regression."""

    estimate: Array  # (d,)
    variance: Array  # (d, d)
    aliased: Array  # (d, any): a contrast c is estimable where c @ this is 0
    contrasts: Array  # (m, d), of length 1, beginning with the columns
    df: Array  # (m,)
    robust: bool  # whether the variance is a sandwich

    def df_of(self, contrast: Array) -> float:
        """A contrast's own degrees of freedom, or else the least of its columns'."""
        alike = abs(self.contrasts @ contrast) > (1 - 1e-9) * np.linalg.norm(contrast)
        return self.df[alike][0] if alike.any() else self.df[np.flatnonzero(contrast)].min()

    def of(self, contrast: Array) -> Mean:
        """NaN if it is not estimable, or rests on a single unit."""
        df = self.df_of(contrast)
        lost, variance = contrast @ self.aliased, contrast @ self.variance @ contrast
        if lost @ lost > 1e-8 * (contrast @ contrast) or df < LEAST_DF or not variance > 0:
            return UNKNOWN
        return Mean(float(contrast @ self.estimate), float(np.sqrt(variance)), float(df))

    def p_value(self, family: Array) -> float:
        """That all the (m, d) contrasts of a `family` are zero; NaN if none is estimable.

        It is Wald's test, with Hotelling's distribution for a sandwich. A small level would erase
        that, so then it is the least of the contrasts' p-values, with Bonferroni's correction.
        """
        means = list(map(self.of, family))
        if not (known := np.isfinite([mean.se for mean in means])).any():
            return np.nan
        basis = linalg.orth(family[known].T).T
        rank, df = len(basis), np.nanmin([mean.df for mean in means])
        if self.robust and df < rank + _FURTHER_DF:
            return float(min(np.nanmin([mean.p_value for mean in means]) * known.sum(), 1))
        estimate = basis @ self.estimate
        wald = estimate @ np.linalg.lstsq(basis @ self.variance @ basis.T, estimate, rcond=None)[0]
        denominator_df = df - rank + 1 if self.robust else df
        return float(special.fdtrc(rank, denominator_df, wald / rank * denominator_df / df))


def unknown(width: int) -> Coefficients:
    """A term of which nothing can be estimated."""
    zeros, identity = np.zeros(width), np.eye(width)
    return Coefficients(zeros, 0 * identity, identity, identity, zeros, robust=False)


@dataclass(frozen=True)
class Averages:
    average: list[Coefficients]  # of each term
    trends: list[list[Coefficients]]  # for each coordinate, of each term; none on a circle
    within: bool  # whether the trends are compared within groups
    drifting: Array  # (terms,): whether its average is adjusted for the other terms' trends
    #: (terms,): of a term that varies within groups, the share of its average's information that
    #: comes from comparing them with each other. It is NaN for any other term.
    between: Array
    residual_sd: float
    spreads: Array  # the standard deviation of each coordinate that has a trend
    units: Array  # (tested columns,): a number's standard deviation, or the step between levels
