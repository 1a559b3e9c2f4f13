"""What a fit returns. The work is done in ``report``."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping
from typing import IO, TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from .data.arrays import is_array, new_arrays
from .data.frames import new_rows
from .data.names import caller_context
from .datatypes import Array, Rows
from .design.cells.bands import Bands
from .design.refit import Refit
from .errors import DataError, OptionError, check_probability, reject_unknown
from .fitting import plain_estimates
from .problem import Problem
from .report import best_models, comparisons, evidence, prediction, stretches, tidy
from .report.estimands import choose_estimands
from .report.evidence import BayesFactor
from .report.fit_record import Fit
from .report.prediction import Prediction
from .report.saved import archive
from .report.summary.document import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .model import LocalSelection

Method = TypeVar("Method", bound=Callable[..., Any])


def _strict(method: Method) -> Method:
    """Refuse a misspelt option with the nearest name."""

    @functools.wraps(method)
    def checked(self: Any, *args: Any, **options: Any) -> Any:
        reject_unknown(options, method)
        return method(self, *args, **options)

    return cast(Method, checked)


class LocalSelectionResults:
    """The posterior of a :class:`LocalSelection` model.

    Tables are in the formula's order of terms, and then in the order of `at`. What cannot be
    estimated is NaN. `at` is a list of values, or a frame for several coordinates; the default
    is an even grid.

    Attributes
    ----------
    model : LocalSelection or None
        The model; None for a result that was loaded from a file.
    """

    def __init__(
        self,
        fit: Fit,
        model: LocalSelection | None = None,
        problem: Problem | None = None,
        refit: Refit | None = None,
        bands: Bands | None = None,
    ) -> None:
        self._fit, self.model, self._problem = fit, model, problem
        self._stored_refit, self._stored_bands = refit, bands
        if problem is not None and not isinstance(problem.dataset.rows, Rows):
            # These wait until they are needed, except that a Dask frame's files may change.
            self._refit()
            self._bands()

    def __repr__(self) -> str:
        schema = self._fit.schema
        return f"<LocalSelectionResults of {schema.outcome!r}: {self.nobs:,} rows, {self.method}>"

    def _refit(self) -> Refit:
        if self._stored_refit is None:
            assert self._problem is not None
            self._stored_refit = prediction.refit_of(self._fit, self._problem.dataset.rows)
        return self._stored_refit

    def _bands(self) -> Bands | None:
        """None only for a file of format 1."""
        if self._stored_bands is None and self._problem is not None:
            self._stored_bands = plain_estimates(self._problem, self._fit)
        return self._stored_bands

    def _rows(
        self, what: str, data: Any = None, context: Any = None, **options: Any
    ) -> tuple[Rows | None, pd.Index, Array]:
        """The rows of `data`, or those of the fit: as numbers, with labels and positions."""
        if data is not None:
            return new_rows(self._fit.recipe, self._fit.schema, data, context, **options)
        for role in ("offset", "exposure"):
            if options.get(role) is not None:
                raise DataError(f"{role}= goes with new data. Pass the data too.")
        dataset = None if self._problem is None else self._problem.dataset
        if dataset is None or not isinstance(dataset.rows, Rows):
            holder = "a saved file" if dataset is None else "a fit to a Dask DataFrame"
            raise DataError(
                f"{what} needs the original rows, which {holder} does not hold. Pass them as "
                "a frame to predict(data), get_prediction(data) or plot_fit(data=data)."
            )
        return dataset.rows, dataset.index, np.arange(len(dataset.rows))

    @property
    def method(self) -> str:
        """The engine that ran: ``"exact"`` or ``"mcmc"``."""
        return self._fit.settings.method

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.nobs

    @property
    def scale(self) -> float:
        """The error variance: its posterior mean, or the mean squared residual of a robust or
        grouped fit. It is 1 for binomial and Poisson outcomes."""
        return self._refit().scale

    @property
    def terms(self) -> pd.DataFrame:
        """``prob`` and ``log10_bf`` of an effect anywhere, indexed by term.

        With free knots, ``prob_constant`` is the probability that an effect, if there is one, is
        the same over the whole range.
        """
        return tidy.terms(self._fit)

    @property
    def resolutions(self) -> pd.DataFrame:
        """``knots``, ``regions`` with rows, ``log10_bf`` against no effects, and ``prob``.

        After the sampler, ``mcse`` is the Monte Carlo standard error of ``log10_bf``.
        """
        return tidy.resolutions(self._fit)

    @_strict
    def tests(self, at: Any = None, *, terms: Any = None) -> pd.DataFrame:
        """The probability that each term has an effect at each point.

        Parameters
        ----------
        at : array_like or DataFrame, optional
            The points.
        terms : str or list of str, optional
            The terms to show. The default is all of them.

        Returns
        -------
        DataFrame
            ``term``, the coordinate, ``prob`` and ``log10_bf``. After the sampler, ``mcse`` is
            the Monte Carlo standard error of ``prob``.
        """
        return tidy.of_terms(self._fit, tidy.tests(self._fit, at), terms)

    @_strict
    def effects(
        self, at: Any = None, alpha: float = 0.05, *, terms: Any = None, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Each column's effect at each point, averaged over models.

        With fixed knots this is the effect's average over the region around the point, shrunk
        toward zero. Its interval is not for the effect at that very point; see :meth:`bands`.

        Parameters
        ----------
        at : array_like or DataFrame, optional
            The points.
        alpha : float, default 0.05
            The intervals hold ``1 - alpha`` of the posterior, part of which is exactly zero.
        terms : str or list of str, optional
            The terms to show. The default is all of them.
        exponentiate : bool, default False
            Give estimates and limits as odds ratios, rate ratios, or ratios of a logged outcome.
            An outcome written with ``log10`` or ``log2`` is undone in that base. Standard
            deviations stay on the log scale.

        Returns
        -------
        DataFrame
            ``term``, ``column``, the coordinate, ``estimate``, ``sd``, ``lower``, ``upper`` and
            the term's ``prob``.
        """
        table = tidy.effects(self._fit, at, check_probability("alpha", alpha))
        return tidy.of_terms(self._fit, table, terms, exponentiate)

    @_strict
    def regions(
        self,
        threshold: float = 0.95,
        alpha: float = 0.05,
        *,
        terms: Any = None,
        pairs: Any = None,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Each longest stretch in which a column has an effect of one sign.

        Parameters
        ----------
        threshold : float, default 0.95
            The least probability of an effect.
        alpha : float, default 0.05
            The intervals hold ``1 - alpha`` of the posterior.
        terms, exponentiate
            As in :meth:`effects`.
        pairs : "all" or list of pairs, optional
            Give the stretches of differences between levels, as in :meth:`contrasts`. ``column``
            then names the difference, and so does ``contrast``.

        Returns
        -------
        DataFrame
            ``term``, ``column``, ``start``, ``end``, the least ``prob``, and the ``estimate``,
            ``lower`` and ``upper`` of the mean effect over the stretch. With several
            coordinates a row is a connected set of cells: ``start`` and ``end`` are the corners
            of its bounding box, and ``cells`` lists each cell's own two corners. Free knots add
            ``start_lower``, ``start_upper``, ``end_lower`` and ``end_upper``. For an end at the
            edge of the data, both limits are that edge.
        """
        levels = check_probability("threshold", threshold), check_probability("alpha", alpha)
        found = [
            stretches.regions(self._fit, stretches.discover(self._fit, self._bands(), own, *levels))
            for own in choose_estimands(self._fit, terms, pairs)
        ]
        return tidy.of_terms(self._fit, pd.concat(found, ignore_index=True), terms, exponentiate)

    @_strict
    def bands(
        self, alpha: float = 0.05, *, terms: Any = None, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The plain least-squares estimates in narrow cells, with no prior and no shrinkage.

        Their standard errors are always robust. With several coordinates the cells are the
        regions of one resolution.

        Parameters
        ----------
        alpha : float, default 0.05
            Each interval misses its cell's effect with this probability. The simultaneous band
            misses in any of a column's cells with this probability.
        terms, exponentiate
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            ``term``, ``column``, the cell's ``start`` and ``end``, ``estimate``, ``se``, the
            pointwise ``lower`` and ``upper``, ``simultaneous_lower`` and ``simultaneous_upper``.
        """
        if (found := self._bands()) is None:
            raise DataError(
                "bands() needs the original rows, and this result was saved in format 1, which "
                "does not hold the plain estimates. Fit the model again."
            )
        table = tidy.bands(self._fit, found, check_probability("alpha", alpha))
        return tidy.of_terms(self._fit, table, terms, exponentiate)

    @_strict
    def contrasts(
        self,
        term: str,
        pairs: Any = "all",
        at: Any = None,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Differences between a factor's levels, each as a refit with that reference would give it.

        The probabilities allow for having looked at many regions and terms. They do not allow for
        having looked at many pairs: where some levels differ, the prior lets all of them differ.

        Parameters
        ----------
        term : str
            A tested factor.
        pairs : "all" or list of pairs, default "all"
            Such as ``[("C", "B")]`` or ``["C - B"]``, for level C less level B.
        at, alpha, exponentiate
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            ``contrast``, the coordinate, ``estimate``, ``sd``, ``lower``, ``upper``, and
            ``prob_sign``: the probability that the difference has its likelier sign.
        """
        alpha = check_probability("alpha", alpha)
        return comparisons.contrasts(self._fit, term, pairs, at, alpha, exponentiate)

    @_strict
    def change(
        self, term: str, start: Any, end: Any, alpha: float = 0.05, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """A term's effect at `end` less its effect at `start`.

        Parameters
        ----------
        term : str
            The term.
        start, end : scalar, or tuple for several coordinates
            Two points. With fixed knots they must not lie in one region.
        alpha, exponentiate
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            A row for each ``column``, with ``estimate``, ``sd``, ``lower``, ``upper``, and
            ``prob_sign``: the probability that the change has its likelier sign.
        """
        alpha = check_probability("alpha", alpha)
        return comparisons.change(self._fit, term, start, end, alpha, exponentiate)

    @_strict
    def bayes_factor(self, term: str, over: Any = None) -> BayesFactor:
        """The evidence that a term has an effect somewhere in an interval.

        Parameters
        ----------
        term : str
            The term's name.
        over : tuple, scalar or dict, optional
            ``(low, high)``, or one point. For several coordinates, a dict of those by name,
            where a coordinate left out is not restricted. The default is the whole range.

        Returns
        -------
        BayesFactor
        """
        return evidence.bayes_factor(self._fit, self._bands, term, over)

    @_strict
    def models(self, n: int = 10) -> pd.DataFrame:
        """The most probable configurations of active tests, over all resolutions.

        They are found by posterior draws and a local search; their probabilities are computed.

        Parameters
        ----------
        n : int, default 10
            How many.

        Returns
        -------
        DataFrame
            ``knots``, the ``model`` in words, its ``size``, ``prob``, and ``log10_bf`` against
            the most probable. That leaves out the prior, so it can be positive.
        """
        return best_models.best_models(self._fit, n)

    @_strict
    def partitions(self, term: str, at: Any = None) -> pd.DataFrame:
        """The probability of each grouping of a ``partition()`` term's levels.

        Parameters
        ----------
        term : str
            The term, as ``"partition(g)"`` or ``"g"``.
        at : array_like or DataFrame, optional
            The points.

        Returns
        -------
        DataFrame
            ``term``, the coordinate, ``partition`` (such as ``{A, B} {C}``) and ``prob``.
        """
        return tidy.partitions(self._fit, term, at)

    @_strict
    def sample(
        self,
        draws: int,
        at: Any = None,
        seed: int = 0,
        *,
        terms: Any = None,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Joint posterior draws of the effects.

        Parameters
        ----------
        draws : int
            How many.
        at : array_like or DataFrame, optional
            The points.
        seed : int, default 0
            Seeds the draws.
        terms, exponentiate
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            ``draw``, ``term``, ``column``, the coordinate and ``effect``. Each draw has the rows
            of ``effects(at)``, in their order. Above five million rows, ``term`` and ``column``
            are categorical.
        """
        return tidy.of_terms(
            self._fit, tidy.sample(self._fit, draws, at, seed), terms, exponentiate
        )

    @property
    def params(self) -> pd.Series:
        """Each column's effect at the centre of each cell between the knots of all resolutions."""
        return tidy.by_cell(self._fit, None)["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviations of `params`."""
        return tidy.by_cell(self._fit, None)["sd"].rename(None)

    @_strict
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Posterior intervals of `params`.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals hold ``1 - alpha`` of the posterior.

        Returns
        -------
        DataFrame
            The lower limits in the column ``0`` and the upper in ``1``.
        """
        table = tidy.by_cell(self._fit, check_probability("alpha", alpha))
        return table[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance of `params`.

        Its diagonal is the square of `bse`, and its correlations come from seeded draws.

        Returns
        -------
        DataFrame
        """
        return tidy.covariance(self._fit)

    @_strict
    def fixed_terms(self, alpha: float = 0.05) -> pd.DataFrame:
        """The fixed terms' coefficients, refitted given the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals hold ``1 - alpha`` of the posterior.

        Returns
        -------
        DataFrame
            ``estimate``, ``sd``, ``lower`` and ``upper``, indexed by column. A column that the
            baseline or the others make redundant is NaN.
        """
        return prediction.fixed_terms(self._fit, self._refit(), check_probability("alpha", alpha))

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row used, under the data's labels."""
        return prediction.predict(self._fit, self._refit(), *self._rows("fittedvalues"))

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`."""
        rows, _, _ = self._rows("resid")
        assert rows is not None
        return rows.outcome - self.fittedvalues

    def _new_data(self, data: Any, exog: Any, by: Any, fixed: Any) -> Any:
        """What was passed to `predict`, as something that has the model's columns."""
        if data is not None and exog is not None:
            raise OptionError("data and exog= are two names for the new rows. Give one.")
        data = exog if data is None else data
        apart = by is not None or fixed is not None
        if self._fit.settings.formula is not None or data is None:
            if apart:
                raise OptionError("by= and fixed= go with exog, for a model built from arrays.")
            return data
        return new_arrays(self._fit.recipe, data, by, fixed) if apart or is_array(data) else data

    def predict(
        self,
        data: Any = None,
        *,
        exog: Any = None,
        by: Any = None,
        fixed: Any = None,
        offset: Any = None,
        exposure: Any = None,
        **unknown: Any,
    ) -> pd.Series:
        """The mean of the outcome; with ``trials=``, the probability of a success.

        Parameters
        ----------
        data : DataFrame or dict, optional
            New rows; the default is those of the fit. A row with a missing value gives NaN.
        exog : DataFrame, dict or array_like, optional
            statsmodels' name for `data`. For a model built from arrays it may be an array: of
            the tested columns, or of those, the coordinates and the fixed columns side by side.
        by, fixed : array_like, optional
            For a model built from arrays, the new rows' coordinates and fixed columns.
        offset, exposure : array_like, optional
            Those of the new rows, if the model's was not a column.

        Returns
        -------
        Series
        """
        reject_unknown(unknown, self.predict)
        data = self._new_data(data, exog, by, fixed)
        rows = self._rows(
            "predict() without data", data, caller_context(), offset=offset, exposure=exposure
        )
        return prediction.predict(self._fit, self._refit(), *rows)

    def get_prediction(
        self,
        data: Any = None,
        *,
        exog: Any = None,
        by: Any = None,
        fixed: Any = None,
        offset: Any = None,
        exposure: Any = None,
        **unknown: Any,
    ) -> Prediction:
        """Predictions with intervals for the mean and for a new observation.

        Parameters
        ----------
        data, exog, by, fixed, offset, exposure
            As in :meth:`predict`.

        Returns
        -------
        Prediction
        """
        reject_unknown(unknown, self.get_prediction)
        data = self._new_data(data, exog, by, fixed)
        rows = self._rows(
            "get_prediction() without data",
            data,
            caller_context(),
            offset=offset,
            exposure=exposure,
        )
        return prediction.get_prediction(self._fit, self._refit(), *rows)

    @_strict
    def summary(
        self,
        threshold: float = 0.95,
        alpha: float = 0.05,
        *,
        labels: Mapping[str, str] | None = None,
    ) -> Summary:
        """The findings and the tables behind them.

        Parameters
        ----------
        threshold, alpha
            As in :meth:`regions`.
        labels : dict, optional
            New names for the findings, as in :meth:`plot`.

        Returns
        -------
        Summary
            It prints as text, displays in Jupyter, and exports to LaTeX, HTML and CSV.
        """
        levels = check_probability("threshold", threshold), check_probability("alpha", alpha)
        return summarise(self._fit, self._refit(), self._bands(), *levels, labels)

    @_strict
    def plot(
        self,
        ax: Any = None,
        *,
        terms: Any = None,
        threshold: float = 0.95,
        alpha: float = 0.05,
        exponentiate: bool = False,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Each term's effect, with its probability beneath it (beside it, for maps).

        The plain estimates of :meth:`bands` are drawn faintly behind the effect, and a bar marks
        each stretch. A factor of five levels or more gets a panel for each column.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel, or for each term. The default is a new figure.
        terms : str or list of str, optional
            The terms to draw. The default is all of them, or the likeliest 12 of more than 24.
        threshold, alpha
            As in :meth:`regions`.
        exponentiate : bool, default False
            As in :meth:`effects`.
        labels : dict, optional
            New names for terms, columns, levels, the outcome and the coordinates, by their
            present ones.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .report.plots.effects import plot_effects

        return plot_effects(
            self._fit, self._bands(), ax, strips=True, terms=terms, pairs=None,
            threshold=threshold, alpha=alpha, exponentiate=exponentiate, labels=labels,
        )  # fmt: skip

    @_strict
    def plot_effects(
        self,
        ax: Any = None,
        *,
        terms: Any = None,
        pairs: Any = None,
        threshold: float = 0.95,
        alpha: float = 0.05,
        exponentiate: bool = False,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Each term's effect, its interval and the stretches found; a map for two coordinates.

        Parameters
        ----------
        ax, terms, threshold, alpha, exponentiate, labels
            As in :meth:`plot`.
        pairs : "all" or list of pairs, optional
            Draw differences between levels, as in :meth:`contrasts`, a panel each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .report.plots.effects import plot_effects

        return plot_effects(
            self._fit, self._bands(), ax, strips=False, terms=terms, pairs=pairs,
            threshold=threshold, alpha=alpha, exponentiate=exponentiate, labels=labels,
        )  # fmt: skip

    @_strict
    def plot_probabilities(
        self,
        ax: Any = None,
        *,
        terms: Any = None,
        threshold: float = 0.95,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Each term's probability of an effect, with the threshold; a map for two coordinates.

        Parameters
        ----------
        ax, terms, threshold, labels
            As in :meth:`plot`. Given a single Axes, all terms share it.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .report.plots.effects import plot_probabilities

        return plot_probabilities(self._fit, ax, terms, threshold, labels)

    def plot_fit(
        self,
        ax: Any = None,
        *,
        terms: Any = None,
        data: Any = None,
        labels: Mapping[str, str] | None = None,
        **unknown: Any,
    ) -> Figure:
        """The data, with the fitted mean at each level of a term.

        For a Gaussian outcome the other terms are held at their means. For the other families,
        points and curves are the observed and the fitted means of the same rows, in bins. With
        two coordinates it maps the outcome and the fitted values.

        Parameters
        ----------
        ax, terms, labels
            As in :meth:`plot`.
        data : DataFrame, optional
            The rows to draw; the default is those of the fit.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .report.plots.fitted import plot_fit

        reject_unknown(unknown, self.plot_fit)
        rows, _, _ = self._rows("plot_fit()", data, caller_context(), outcome=True)
        return plot_fit(self._fit, self._refit(), rows, ax, terms, labels)

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the result to one file, atomically, without pickle or any of the data's rows.

        Parameters
        ----------
        path : str, path or binary file object
            The file. One that exists is replaced, and keeps its permissions. The usual suffix is
            ``.lvs``.
        """
        archive.save(self._fit, self._refit(), self._bands(), path)


def load(path: str | os.PathLike[str] | IO[bytes]) -> LocalSelectionResults:
    """Read a result that :meth:`LocalSelectionResults.save` wrote.

    Loading evaluates nothing. The file's formula is Python code, which ``predict``,
    ``get_prediction`` and ``plot_fit`` run on new data, so call those only on files you trust.

    Parameters
    ----------
    path : str, path or binary file object
        The file.

    Returns
    -------
    LocalSelectionResults
    """
    fit, refit, bands = archive.load(path)
    return LocalSelectionResults(fit, refit=refit, bands=bands)
