"""Predictions, and the fixed terms' coefficients."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...datatypes import Array, Rows, Source
from ...design.coordinate.histogram import Histogram
from ...errors import OptionError, check_probability, counted, warn_user
from ...fit import Fit
from ...grid import Grid
from ...prediction.bridges import UnknownSpaces
from ...prediction.refit import Refit, TileRows, predicted_rows, refit
from ...regression.leverage import LEAST_DF
from ..points import check_inside


def refit_of(fit: Fit, source: Source, histogram: Histogram) -> Refit:
    settings, scale = fit.settings, None  # without a scale, the covariance is a sandwich
    if settings.dispersion is not None:
        scale = settings.dispersion.factor
    elif settings.cov_type == "nonrobust" and not settings.groups:
        if fit.free is None:
            scale = float(fit.average.weights @ [posterior.scale for posterior in fit.posteriors])
        else:
            scale = fit.free.residual_variance if fit.recipe.family.is_linear else 1.0
    effects = fit.answers.columns.mean
    return refit(source, fit.layout, fit.trend, effects, fit.recipe.family, scale, histogram)


def equation_rows(fit: Fit, refitted: Refit, rows: Rows) -> Iterator[TileRows]:
    """Any rows, as columns of the prediction equation."""
    assert refitted.bridges is not None
    estimable = fit.answers.columns.estimable
    return predicted_rows(fit.layout, fit.trend, refitted.bridges, estimable, rows)


def _critical_value(fit: Fit, alpha: float) -> float:
    groups = min(fit.settings.groups, fit.settings.crossed or fit.settings.groups)
    df = groups - 1 if groups > 1 else min((stats.df for stats in fit.statistics), default=np.inf)
    return float(special.stdtrit(min(df, 1e9), 1 - alpha / 2))


def _moves(fit: Fit, refitted: Refit) -> Array:
    """(draws, alpha): how the baseline and the fixed terms move with each draw of the effects."""
    return -fit.draws.project(refitted.cross.T.tocsr()) @ refitted.inverse.T


def fixed_terms(fit: Fit, refitted: Refit, alpha: float) -> pd.DataFrame:
    fixed = slice(fit.layout.baseline.size, None)
    estimate = np.where(refitted.aliased, np.nan, refitted.coefficients[fixed])
    moved = _moves(fit, refitted)[:, fixed].var(axis=0) if len(estimate) else 0
    sd = np.where(refitted.aliased, np.nan, np.sqrt(refitted.covariance.diagonal()[fixed] + moved))
    margin = _critical_value(fit, alpha) * sd
    if refitted.fixed_df is not None:  # a column that only one unit has gets no interval
        df = np.where(refitted.fixed_df >= LEAST_DF, refitted.fixed_df, np.nan)
        margin = special.stdtrit(df, 1 - alpha / 2) * sd
    table = {"estimate": estimate, "sd": sd, "lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame(table, pd.Index(fit.schema.fixed, name="column"))


def linear_predictor(fit: Fit, refitted: Refit, rows: Rows, *, spread: bool = False) -> Array:
    """Each row's linear predictor, and its variance if `spread` is asked for, as (2, rows)."""
    layout, baseline, effects = fit.layout, fit.layout.baseline, fit.answers.columns.mean
    ends = Grid(tuple(np.column_stack([baseline.low, baseline.high])), baseline.tolerance)
    check_inside(fit.schema, ends, rows.by)
    moves = _moves(fit, refitted) if spread else np.empty(0)
    width = effects.shape[1]
    batch = max(1, 512 // width)  # tiles whose draws are held at once

    @functools.lru_cache(maxsize=1)
    def drawn(number: int) -> Array:
        places = np.arange(effects.size)[number * batch * width :][: batch * width]
        return fit.draws.take(places).reshape(fit.draws.size, -1, width)

    out = []
    for chunk in rows.chunks():
        moments = np.zeros((2, len(chunk)))
        for tile, index, columns, design, tested, _ in equation_rows(fit, refitted, chunk):
            moments[0, index] = refitted.coefficients[columns] @ design + effects[tile] @ tested
            if spread:
                tile_draws = drawn(tile // batch)[:, tile % batch]
                covariance = np.atleast_2d(np.cov(np.hstack([moves[:, columns], tile_draws]).T))
                given = refitted.covariance[np.ix_(columns, columns)]
                covariance[: len(columns), : len(columns)] += given
                both = np.vstack([design, tested])
                moments[1, index] = np.einsum("kn,kn->n", covariance @ both, both)
        moments[0] += layout.outcome_centre + (0 if chunk.offset is None else chunk.offset)
        moments[:, fit.schema.at_reference(chunk.by)] = 0
        out.append(moments)
    moments = np.hstack(out)
    if isinstance(spaces := refitted.bridges, UnknownSpaces):
        if doubtful := sum(int(spaces.in_doubt(chunk.by).sum()) for chunk in rows.chunks()):
            warn_user(
                f"The predictions for {counted(doubtful, 'row')} may be far from any data, where "
                "they can be wild. This result was saved in a format that does not say where the "
                "observed points were. Fit the model again."
            )
    return moments


def _all_rows(
    fit: Fit, refitted: Refit, rows: Rows | None, size: int, kept: Array, spread: bool
) -> Array:
    out = np.full((2, size), np.nan)
    if rows is not None:
        out[:, kept] = linear_predictor(fit, refitted, rows, spread=spread)
    return out


def predict(
    fit: Fit, refitted: Refit, rows: Rows | None, index: pd.Index, kept: Array
) -> pd.Series:
    predictor, _ = _all_rows(fit, refitted, rows, len(index), kept, spread=False)
    return pd.Series(fit.recipe.family.mean(predictor), index)


class Prediction:
    """Predictions with their uncertainty.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The mean of the outcome in each row, and its posterior standard deviation.
    """

    def __init__(
        self, fit: Fit, scale: float, predictor: Array, variance: Array, index: Any
    ) -> None:
        self._fit, self._scale, self._index = fit, scale, index
        self._predictor, self._variance = predictor, np.maximum(variance, 0)
        self.predicted_mean = fit.recipe.family.mean(predictor)
        self.se_mean = np.sqrt(self._variance)
        if not fit.recipe.family.is_linear:  # with a canonical link, the slope is the variance
            self.se_mean *= fit.recipe.family.variance(self.predicted_mean)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Intervals for the predictions.

        Parameters
        ----------
        obs : bool, default False
            Whether they are for a new observation of a Gaussian outcome, and not for the mean.
        alpha : float, default 0.05
            The intervals have a probability of ``1 - alpha``.

        Returns
        -------
        ndarray
            A row for each prediction, with its lower and its upper limit.
        """
        family = self._fit.recipe.family
        if not isinstance(obs, bool | np.bool_):
            raise OptionError(f"obs={obs!r} must be True or False. Did you mean alpha={obs!r}?")
        if obs and not family.is_linear:
            raise OptionError("obs=True is only for a Gaussian outcome.")
        critical = _critical_value(self._fit, check_probability("alpha", alpha))
        margin = critical * np.sqrt(self._variance + obs * self._scale)
        return family.mean(self._predictor[:, None] + np.outer(margin, [-1, 1]))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions as a table.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have a probability of ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``; for a Gaussian
            outcome also ``obs_ci_lower`` and ``obs_ci_upper``, for a new observation.
        """
        table = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for name in ("mean", "obs") if self._fit.recipe.family.is_linear else ("mean",):
            limits = self.conf_int(name == "obs", alpha)
            table[f"{name}_ci_lower"], table[f"{name}_ci_upper"] = limits.T
        return pd.DataFrame(table, self._index)


def get_prediction(
    fit: Fit, refitted: Refit, rows: Rows | None, index: pd.Index, kept: Array
) -> Prediction:
    predictor, variance = _all_rows(fit, refitted, rows, len(index), kept, spread=True)
    return Prediction(fit, refitted.scale, predictor, variance, index)
