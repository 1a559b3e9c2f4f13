"""The results' tidy tables."""

from __future__ import annotations

import functools
from typing import Any

import pandas as pd

from ..errors import DataError, check_flag, check_probability
from ..report.claims import evidence, findings, stretches
from ..report.claims.absence import Judge
from ..report.claims.clusters import clusters
from ..report.claims.evidence import BayesFactor
from ..report.claims.sizes import Sizes
from ..report.estimands import choose_estimands
from ..report.names import term_number
from ..report.tables import best_models, comparisons, tidy
from ..report.tables.sensitivity import sensitivity
from .base import ResultsBase, strict


class Tables(ResultsBase):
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

    @property
    def p_values(self) -> pd.Series:
        """The permutation test's p-value for an effect anywhere, indexed by term.

        Each is corrected for the places and the columns of its term, and not for the other terms.

        See Also
        --------
        p_value, term_tests

        References
        ----------
        The section "The permutation test" of :doc:`/method` specifies the test, and has its
        sources.

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> res.p_values.round(3)
        term
        sex    0.0
        Name: p_value, dtype: float64
        """
        names = pd.Index([term.name for term in self._fit.schema.terms], name="term")
        return pd.Series(self._deferred.test().p_values, names, name="p_value")

    @strict
    def p_value(self, term: str, over: Any = None) -> float:
        """The permutation test's p-value for an effect of a term somewhere in a range.

        In an event study, the range before the reference gives a test of no earlier trend.

        Parameters
        ----------
        term, over
            As in :meth:`bayes_factor`. The range includes both its ends. Choose it before you look
            at the results.

        Returns
        -------
        float
            It is corrected for the places in the range and for the term's columns.

        See Also
        --------
        p_values, average_effects

        References
        ----------
        The section "The permutation test" of :doc:`/method` specifies the test, and has its
        sources.

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> round(res.p_value("sex", over=(5, 10)), 2)
        0.18
        """
        return self._deferred.p_value(term_number(self._fit, term), over)

    @strict
    def findings(
        self,
        threshold: float = 0.95,
        alpha: float = 0.05,
        *,
        terms: Any = None,
        pairs: Any = None,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Where each term has an effect, by the posterior or by the permutation test.

        A finding is a longest stretch, of one sign, that :meth:`regions` has or that lies in a
        significant cluster. A cluster shows that there is an effect in it, and not at each of its
        points. Only the posterior says that. An effect that is significant on average, and is not
        shown to vary, is a single finding with that average as its size.

        Parameters
        ----------
        threshold : float, default 0.95
            The least probability of an effect, for the posterior.
        alpha : float, default 0.05
            The level of the test, which holds over all the terms by Holm's rule. The intervals
            have a probability of ``1 - alpha``.
        terms, exponentiate
            As in :meth:`effects`.
        pairs : "all" or list of pairs, optional
            Give the findings on differences between levels, as in :meth:`contrasts`.

        Returns
        -------
        DataFrame
            ``term``, ``column``, ``start``, ``end``, the ``estimate``, ``lower`` and ``upper`` of
            the mean effect, ``p_value``, ``prob``, and ``support``, which is "both", "posterior" or
            "test". ``p_value`` is corrected for all the terms. ``prob`` is the least in the
            posterior's stretch, or the largest at any point if there is none. ``start`` and ``end``
            are missing for an effect that cannot be placed. Its size is the average, and is missing
            too if only a trend or a part of the range shows the effect. The interval of a placed
            effect allows for the search that found it. A ``column`` of "any" stands for all of a
            term's columns together, and has no size. Maps are described as in :meth:`regions`.

        See Also
        --------
        summary, regions, clusters

        References
        ----------
        The section "The permutation test" of :doc:`/method` specifies the test, and has its
        sources.

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> res.findings()[["start", "end", "estimate", "p_value", "support"]].round(3)
           start   end  estimate  p_value support
        0   1.00   4.5     1.871     0.01    test
        1  13.75  18.0    10.951     0.00    both
        """
        self._deferred.test()
        answers = self._answers(terms, pairs, threshold, alpha, in_columns=True)
        tables = [findings.table(self._fit, each.findings) for each in answers if each.findings]
        return tidy.of_terms(self._fit, pd.concat(tables, ignore_index=True), terms, exponentiate)

    @strict
    def clusters(
        self,
        alpha: float = 0.05,
        draws: int = 2000,
        seed: int = 0,
        *,
        terms: Any = None,
        pairs: Any = None,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """The permutation test's significant clusters, each term at its own level.

        A cluster holds an effect somewhere. Its ends are not an onset or an offset.

        Parameters
        ----------
        alpha : float, default 0.05
            The level, for each term with all its columns or pairs. The intervals have a probability
            of ``1 - alpha``.
        draws : int, default 2000
            The null draws. Where there are no more arrangements than this, all are used.
        seed : int, default 0
            Seeds the draws.
        terms, exponentiate
            As in :meth:`effects`.
        pairs : "all" or list of pairs, optional
            Test differences between levels, as in :meth:`contrasts`.

        Returns
        -------
        DataFrame
            ``term``, ``column``, ``start``, ``end``, the ``peak``, which is where the statistic is
            largest, ``p_value``, and the ``estimate``, ``lower`` and ``upper`` of the plain mean
            effect. That interval does not allow for the choice of the cluster. A term of several
            columns also has rows whose ``column`` is "any", for all of them together.

        See Also
        --------
        findings, p_values

        References
        ----------
        The section "The permutation test" of :doc:`/method` specifies the test, and has its
        sources.

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> res.clusters()[["start", "end", "peak", "p_value"]].round(3)
           start   end  peak  p_value
        0   1.00   4.5   1.0     0.01
        1  13.75  18.0  18.0     0.00
        """
        alpha, sets = check_probability("alpha", alpha), choose_estimands(self._fit, terms, pairs)
        test = self._test_of(sets, draws=draws, seed=seed)
        bands, averages = self._bands(), self._deferred.averages()
        tables = [clusters(self._fit, bands, test, averages, each, alpha) for each in sets]
        return tidy.of_terms(self._fit, pd.concat(tables, ignore_index=True), terms, exponentiate)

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
    def effects(
        self,
        at: Any = None,
        alpha: float = 0.05,
        *,
        terms: Any = None,
        exponentiate: bool = False,
        shrink: bool = True,
    ) -> pd.DataFrame:
        """Each column's effect at each point.

        With fixed knots this is the effect's average over the region around the point. Its
        interval is not for the effect at that very point; see :meth:`bands`.
        With free knots it is the effect at the point, given that the term has an effect.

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
            A logarithm in the formula is undone in its own base, and a bare column is taken to
            be a natural logarithm. Standard deviations stay on the log scale.
        shrink : bool, default True
            Average over the models with and without each effect, as the paper does. In a small
            study that takes real effects almost to zero. With False, the estimates are given that
            the terms have effects, and follow the data. Free knots ignore it.

        Returns
        -------
        DataFrame
            ``term``, ``column``, the coordinate, ``estimate``, ``sd``, ``lower``, ``upper`` and
            the term's ``prob``.

        See Also
        --------
        average_effects, bands, plot_effects

        References
        ----------
        Rossell, D., Seung, A. K., Saez, I. and Guindani, M. (2024). Semi-parametric local variable
        selection under misspecification. arXiv:2401.10235.

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> res.effects([2, 17], shrink=False)[["age", "estimate", "lower", "upper"]].round(1)
            age  estimate  lower  upper
        0   2.0       1.9    0.7    3.1
        1  17.0      13.6   10.9   16.3
        """
        table = tidy.effects(self._sizes(shrink), at, check_probability("alpha", alpha))
        return tidy.of_terms(self._fit, table, terms, exponentiate)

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
    def bands(
        self, alpha: float = 0.05, *, terms: Any = None, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The plain least-squares estimates in narrow cells, with no prior and no shrinkage.

        Their standard errors are robust, except in a nonrobust fit with free knots or of a
        yes/no or count outcome. With several coordinates the cells are the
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

        See Also
        --------
        effects, clusters

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> res.bands()[["start", "end", "estimate", "se"]].tail(2).round(2)
            start    end  estimate    se
        29  17.25  17.75     13.65  1.35
        30  17.75  18.00     13.93  1.35
        """
        if (bands := self._bands()) is None:
            raise DataError(
                "bands() needs the original rows, and this result was saved in format 1, which "
                "does not hold the plain estimates. Fit the model again."
            )
        table = tidy.bands(self._fit, bands, check_probability("alpha", alpha))
        return tidy.of_terms(self._fit, table, terms, exponentiate)

    @strict
    def contrasts(
        self,
        term: str,
        pairs: Any = "all",
        at: Any = None,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        shrink: bool = True,
    ) -> pd.DataFrame:
        """Differences between a factor's levels, each as a refit with that reference would give it.

        The probabilities allow for having looked at many regions and terms. They do not allow for
        having looked at many pairs: where some levels differ, the prior lets all of them differ.

        Parameters
        ----------
        term : str
            A tested factor. For an interaction, the result has the simple effects: the first named
            factor's differences, or a number's slope, at each level of the other factors. With
            free knots, or with groups and ``shrink=False``, each level takes a refit, so that needs
            the rows.
        pairs : "all" or list of pairs, default "all"
            Such as ``[("C", "B")]`` or ``["C - B"]``, for level C less level B.
        at, alpha, exponentiate, shrink
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            ``contrast``, the coordinate, ``estimate``, ``sd``, ``lower``, ``upper``, and
            ``prob_sign``: the probability that the difference has its likelier sign.

        See Also
        --------
        effects, average_effects, partitions

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> wages["school"] = wages.education.clip(11, 13)
        >>> res = lv.lvs("np.log(wage) ~ local(C(school), by=age)", wages).fit()
        >>> res.contrasts("school", at=[50], shrink=False).round(2)
          contrast   age  estimate    sd  lower  upper  prob_sign
        0  12 - 11  50.0      0.18  0.04   0.09   0.26        1.0
        1  13 - 11  50.0      0.53  0.04   0.44   0.61        1.0
        2  13 - 12  50.0      0.35  0.03   0.29   0.41        1.0
        """
        alpha = check_probability("alpha", alpha)
        return comparisons.contrasts(
            self._sizes(shrink),
            term,
            pairs,
            at,
            alpha=alpha,
            exponentiate=exponentiate,
            recode=functools.partial(self._deferred.recoded, shrink=shrink),
        )

    @strict
    def change(
        self,
        term: str,
        start: Any,
        end: Any,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        shrink: bool = True,
    ) -> pd.DataFrame:
        """A term's effect at `end` less its effect at `start`.

        With groups and fixed knots it is never shrunk, and its interval allows for the correlation
        between a subject's two points.

        Parameters
        ----------
        term : str
            The term.
        start, end : scalar, or tuple for several coordinates
            Two points. With fixed knots they must not lie in one region, unless groups were
            observed at both.
        alpha, exponentiate, shrink
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            A row for each ``column``, with ``estimate``, ``sd``, ``lower``, ``upper``, and
            ``prob_sign``: the probability that the change has its likelier sign.

        See Also
        --------
        trends, effects

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> res.change("sex", 10, 18).round(1)
                column  estimate   sd  lower  upper  prob_sign
        0  sex[T.male]      12.5  0.7   11.1   14.0        1.0
        """
        alpha = check_probability("alpha", alpha)
        test = self._deferred.joint_curves()
        fit = self._sizes(
            check_flag("shrink", shrink) and not (test and self._deferred.can_unshrink)
        )
        return comparisons.change(fit, test, term, start, end, alpha, exponentiate)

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
    def sample(
        self,
        draws: int,
        at: Any = None,
        seed: int = 0,
        *,
        terms: Any = None,
        exponentiate: bool = False,
        shrink: bool = True,
    ) -> pd.DataFrame:
        """Joint posterior draws of the effects; with free knots, given that each term has one.

        With groups and fixed knots, the shrunk draws treat a subject's regions as independent. Use
        ``shrink=False`` for any sum or difference over regions.

        Parameters
        ----------
        draws : int
            How many.
        at : array_like or DataFrame, optional
            The points.
        seed : int, default 0
            Seeds the draws.
        terms, exponentiate, shrink
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            ``draw``, ``term``, ``column``, the coordinate and ``effect``. Each draw has the rows
            of ``effects(at)``, in their order. Above five million rows, ``term`` and ``column``
            are categorical.

        See Also
        --------
        effects, change

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> drawn = res.sample(2000, at=[25, 55], shrink=False)
        >>> drawn.groupby("age").effect.mean().round(1)
        age
        25.0   -0.1
        55.0   -0.5
        Name: effect, dtype: float64
        """
        return tidy.of_terms(
            self._fit, tidy.sample(self._sizes(shrink), draws, at, seed), terms, exponentiate
        )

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
