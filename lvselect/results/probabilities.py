"""The posterior's probabilities and Bayes factors."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..errors import check_flag, check_probability
from ..report.claims import evidence, stretches
from ..report.claims.absence import Judge
from ..report.claims.evidence import BayesFactor
from ..report.claims.sizes import Sizes
from ..report.estimands import choose_estimands
from ..report.tables import best_models, tidy
from ..report.tables.sensitivity import sensitivity
from .base import ResultsBase, strict


class Probabilities(ResultsBase):
    @property
    def terms(self) -> pd.DataFrame:
        """``prob`` and ``log10_bf`` of an effect anywhere, indexed by term.

        With free knots, ``prob_constant`` is the probability that an effect, if there is one, is
        the same over the whole range.

        See Also
        --------
        bayes_factor, p_values

        References
        ----------
        Rossell, D., Seung, A. K., Saez, I. and Guindani, M. (2024). Semi-parametric local variable
        selection under misspecification. arXiv:2401.10235.

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.terms.round(1)
              prob  log10_bf
        term
        sex    1.0     133.0
        """
        return tidy.terms(self._fit)

    @property
    def resolutions(self) -> pd.DataFrame:
        """``knots``, ``regions`` with rows, ``log10_bf`` against no effects, and ``prob``.

        After the sampler, ``mcse`` is the Monte Carlo standard error of ``log10_bf``.

        See Also
        --------
        models

        References
        ----------
        Rossell, D., Seung, A. K., Saez, I. and Guindani, M. (2024). Semi-parametric local variable
        selection under misspecification. arXiv:2401.10235.

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.resolutions.round(2)
           knots  regions  log10_bf  prob
        0      5        4    133.11   1.0
        1     10        9    126.43   0.0
        2     15       14    119.35   0.0
        """
        return tidy.resolutions(self._fit)

    @strict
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

        See Also
        --------
        regions, bayes_factor

        References
        ----------
        Rossell, D., Seung, A. K., Saez, I. and Guindani, M. (2024). Semi-parametric local variable
        selection under misspecification. arXiv:2401.10235.

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> res.tests([8, 16]).round(2)
          term   age  prob  log10_bf
        0  sex   8.0  0.05     -0.84
        1  sex  16.0  1.00     10.77
        """
        return tidy.of_terms(self._fit, tidy.tests(self._fit, at), terms)

    @strict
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
            ``lower`` and ``upper`` of the mean effect over the stretch, which with groups and
            fixed knots is not shrunk. With several
            coordinates a row is a connected set of cells: ``start`` and ``end`` are the corners
            of its bounding box, and ``cells`` lists each cell's own two corners. Free knots add
            ``start_lower``, ``start_upper``, ``end_lower`` and ``end_upper``. For an end at the
            edge of the data, both limits are that edge.

        See Also
        --------
        findings, tests

        References
        ----------
        Rossell, D., Seung, A. K., Saez, I. and Guindani, M. (2024). Semi-parametric local variable
        selection under misspecification. arXiv:2401.10235.

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> res.regions()[["start", "end", "prob", "estimate"]].round(2)
           start   end  prob  estimate
        0  14.36  18.0   1.0     11.68
        """
        levels = check_probability("threshold", threshold), check_probability("alpha", alpha)
        fit, tables = self._fit, []
        for estimands in choose_estimands(fit, terms, pairs):
            found, plain = stretches.discover(fit, self._bands(), estimands, *levels), None
            if found.stretches and (test := self._deferred.joint_curves()):
                plain = Sizes(
                    fit, test, self._deferred.averages(), estimands, found.pieces
                ).of_stretch
            found = stretches.with_sizes(fit, found, alpha, plain)
            tables.append(stretches.regions(fit, found))
        return tidy.of_terms(self._fit, pd.concat(tables, ignore_index=True), terms, exponentiate)

    @strict
    def bayes_factor(self, term: str, over: Any = None, averaged: bool = False) -> BayesFactor:
        """The evidence that a term has an effect somewhere in an interval.

        Parameters
        ----------
        term : str
            The term's name.
        over : tuple, scalar or dict, optional
            ``(low, high)``, or one point. For several coordinates, a dict of those by name,
            where a coordinate left out is not restricted. On a circle, ``(22, 3)`` runs across the
            origin. The default is the whole range.
        averaged : bool, default False
            Give the mean of the Bayes factors under :class:`Normal` priors with ``g`` of 0.001,
            0.01, 0.1 and 1. The default prior expects large effects, and can favour no effect
            against a modest one. Free knots average over sizes already, and ignore it.

        Returns
        -------
        BayesFactor

        See Also
        --------
        terms, p_value, sensitivity

        References
        ----------
        Rossell, D., Seung, A. K., Saez, I. and Guindani, M. (2024). Semi-parametric local variable
        selection under misspecification. arXiv:2401.10235.

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> res.bayes_factor("sex", over=(15, 18)).evidence
        'very strong evidence for an effect'
        """
        deferred = self._deferred
        return evidence.bayes_factor(
            self._fit,
            lambda: Judge(self._fit, deferred.bands(), deferred.test_if_any(), deferred.averages()),
            term,
            over,
            check_flag("averaged", averaged),
        )

    @strict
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

        See Also
        --------
        resolutions, regions

        References
        ----------
        Rossell, D., Seung, A. K., Saez, I. and Guindani, M. (2024). Semi-parametric local variable
        selection under misspecification. arXiv:2401.10235.

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.models(2)[["knots", "size", "prob"]].round(2)
           knots  size  prob
        0      5     4  0.98
        1      5     3  0.02
        """
        return best_models.best_models(self._fit, n)

    @strict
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

        See Also
        --------
        contrasts

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> wages["school"] = wages.education.clip(11, 13)
        >>> res = lv.lvs("np.log(wage) ~ local(partition(school), by=age)", wages).fit()
        >>> res.partitions("school", at=[50])[["partition", "prob"]].round(2)
                partition  prob
        0    {11, 12, 13}  0.00
        1   {11, 12} {13}  0.02
        2   {11, 13} {12}  0.00
        3   {11} {12, 13}  0.00
        4  {11} {12} {13}  0.98
        """
        return tidy.partitions(self._fit, term, at)

    @strict
    def sensitivity(self, g: Any = None, threshold: float = 0.95) -> pd.DataFrame:
        """Each term's probability and stretches under narrower and wider priors on the effects.

        Parameters
        ----------
        g : list of float, optional
            The prior variances to try, as in :class:`Normal`. The default is the fit's own times
            0.001, 0.01, 0.1, 1 and 10.
        threshold : float, default 0.95
            As in :meth:`regions`.

        Returns
        -------
        DataFrame
            ``term``, ``g``, the ``prob`` and ``log10_bf`` of an effect anywhere, and the
            ``stretches`` in words.

        See Also
        --------
        terms, regions

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> res.sensitivity([0.01, 1])[["g", "prob", "stretches"]].round(2)
              g  prob           stretches
        0  0.01   1.0  1 to 2; 14.5 to 18
        1  1.00   1.0          14.5 to 18
        """
        return sensitivity(self._fit, self._bands(), g, check_probability("threshold", threshold))
