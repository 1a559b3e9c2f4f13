"""The effects along the coordinate."""

from __future__ import annotations

import functools
from typing import Any

import pandas as pd

from ..errors import DataError, check_flag, check_probability
from ..report.tables import comparisons, tidy
from .base import ResultsBase, strict


class Effects(ResultsBase):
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
