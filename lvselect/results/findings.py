"""Where there is an effect: the findings, and the permutation test behind them."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..errors import check_probability
from ..report.claims import findings
from ..report.claims.clusters import clusters
from ..report.estimands import choose_estimands
from ..report.names import term_number
from ..report.tables import tidy
from .base import ResultsBase, strict


class Findings(ResultsBase):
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
            term's columns together, and has no size. With a few visits, ``start`` and ``end`` are
            visits. Maps are described as in :meth:`regions`.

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
