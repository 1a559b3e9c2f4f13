"""The results' figures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..data.names import caller_context
from ..datatypes import Rows
from ..errors import DataError, reject_unknown
from ..report.claims.findings import Answer
from .base import ResultsBase, strict

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots(ResultsBase):
    def _plot_effects(self, answers: list[Answer], ax: Any, shrink: bool, **options: Any) -> Figure:
        from ..report.plots.effects import plot_effects

        fit = self._deferred.sizes(self._is_shown_shrunk(shrink))
        at_visits = None if shrink and fit.free is None else self._at_visits()
        return plot_effects(fit, self._bands(), answers, ax, at_visits=at_visits, **options)

    def _rows_to_draw(self, what: str, data: Any, context: Any) -> Rows:
        if (rows := self._rows(what, data, context, outcome=True)[0]) is None:
            raise DataError("No rows are left to draw: each has a missing value.")
        return rows

    @strict
    def plot(
        self,
        ax: Any = None,
        *,
        terms: Any = None,
        threshold: float = 0.95,
        alpha: float = 0.05,
        exponentiate: bool = False,
        shrink: bool = False,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Each term's effect, with its probability beneath it (beside it, for maps).

        The plain estimates of :meth:`bands` are drawn faintly behind the effect, and a bar marks
        each finding: dark where the posterior places it, and pale over a cluster of the test. A
        factor of five levels or more gets a panel for each column.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel, or for each term. The default is a new figure.
        terms : str or list of str, optional
            The terms to draw. The default is all of them, or the likeliest 12 of more than 24.
        threshold, alpha
            As in :meth:`findings`.
        exponentiate : bool, default False
            As in :meth:`effects`.
        shrink : bool, default False
            As in :meth:`effects`.
        labels : dict, optional
            New names for terms, columns, levels, the outcome and the coordinates, by their
            present ones.

        Returns
        -------
        matplotlib.figure.Figure

        See Also
        --------
        plot_effects, plot_probabilities, plot_fit

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> figure = res.plot()
        """
        answers = self._answers(terms, None, threshold, alpha)
        options = {"terms": terms, "exponentiate": exponentiate, "labels": labels}
        return self._plot_effects(answers, ax, shrink, strips=True, **options)

    @strict
    def plot_effects(
        self,
        ax: Any = None,
        *,
        terms: Any = None,
        pairs: Any = None,
        threshold: float = 0.95,
        alpha: float = 0.05,
        exponentiate: bool = False,
        shrink: bool = False,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Each term's effect, its interval and its findings; a map for two coordinates.

        Parameters
        ----------
        ax, terms, threshold, alpha, exponentiate, shrink, labels
            As in :meth:`plot`.
        pairs : "all" or list of pairs, optional
            Draw differences between levels, as in :meth:`contrasts`, a panel each.

        Returns
        -------
        matplotlib.figure.Figure

        See Also
        --------
        plot, effects

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> figure = res.plot_effects(labels={"height": "height (cm)"})
        """
        answers = self._answers(terms, pairs, threshold, alpha)
        options = {"terms": terms, "exponentiate": exponentiate, "labels": labels}
        return self._plot_effects(answers, ax, shrink, strips=False, **options)

    @strict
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

        See Also
        --------
        plot, tests

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> figure = res.plot_probabilities()
        """
        from ..report.plots.effects import plot_probabilities

        return plot_probabilities(self._fit, ax, terms, threshold, labels)

    def plot_fit(
        self,
        ax: Any = None,
        *,
        terms: Any = None,
        data: Any = None,
        shrink: bool = False,
        labels: Mapping[str, str] | None = None,
        **unknown: Any,
    ) -> Figure:
        """The data, with the fitted mean at each level of a term.

        For a Gaussian outcome the other terms are held at their means. For the other families,
        points and curves are the observed and the fitted means of the same rows, in bins. With
        two coordinates it maps the outcome and the fitted values.

        Parameters
        ----------
        ax, terms, shrink, labels
            As in :meth:`plot`.
        data : DataFrame, optional
            The rows to draw; the default is those of the fit.

        Returns
        -------
        matplotlib.figure.Figure

        See Also
        --------
        plot_diagnostics, predict

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> figure = res.plot_fit()
        """
        from ..report.plots.fitted import plot_fit

        reject_unknown(unknown, self.plot_fit)
        rows = self._rows_to_draw("plot_fit()", data, caller_context())
        shrink = self._is_shown_shrunk(shrink)
        return plot_fit(self._deferred.sizes(shrink), self._refit(shrink), rows, ax, terms, labels)

    def plot_diagnostics(
        self,
        ax: Any = None,
        *,
        data: Any = None,
        labels: Mapping[str, str] | None = None,
        **unknown: Any,
    ) -> Figure:
        """Five checks: the residuals and their spread along the (first) coordinate, their
        quantiles, their correlation with their neighbours', and the rows in each region.

        The regions are those of the most probable resolution. The residuals of a yes/no outcome
        are never Normal, so ignore their quantiles.

        Parameters
        ----------
        ax : sequence of five Axes, optional
            The default is a new figure.
        data, labels
            As in :meth:`plot_fit`.

        Returns
        -------
        matplotlib.figure.Figure

        See Also
        --------
        plot_fit, resid

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> figure = res.plot_diagnostics()
        """
        from ..report.plots.diagnostics import plot_diagnostics

        reject_unknown(unknown, self.plot_diagnostics)
        rows = self._rows_to_draw("plot_diagnostics()", data, caller_context())
        return plot_diagnostics(self._fit, self._refit(), rows, ax, labels)

    @strict
    def plot_sensitivity(
        self, ax: Any = None, *, terms: Any = None, labels: Mapping[str, str] | None = None
    ) -> Figure:
        """Each term's Bayes factor against the width of the prior on its effects.

        The width is the prior's standard deviation of an effect in one region, in the outcome's
        units. The fit's own is marked, and so are Kass and Raftery's grades of evidence.

        Parameters
        ----------
        ax, terms, labels
            As in :meth:`plot`.

        Returns
        -------
        Figure

        See Also
        --------
        sensitivity, bayes_factor

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> figure = res.plot_sensitivity()
        """
        from ..report.plots.sensitivity import plot_sensitivity

        return plot_sensitivity(self._fit, ax, terms, labels)
