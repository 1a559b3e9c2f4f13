"""Whether a term has an effect, and how large it is on average."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..errors import DataError, OptionError, check_flag, check_probability
from ..estimates.averages.record import Averages
from ..report.estimands import choose_estimands
from ..report.tables import averages, tidy
from .base import ResultsBase, strict


def _check_scale(exponentiate: bool, standardize: bool) -> None:
    if check_flag("standardize", standardize) and exponentiate:
        raise OptionError("standardize=True and exponentiate=True are two scales. Choose one.")


class AverageEffects(ResultsBase):
    def _averages(self, what: str, over: Any = None) -> Averages:
        if (record := self._deferred.averages(over)) is None:
            raise DataError(
                f"{what} needs a refit: this result was saved in a format that does not hold the "
                "averages and the trends. Fit the model again."
            )
        return record

    @strict
    def average_effects(
        self,
        over: Any = None,
        alpha: float = 0.05,
        *,
        terms: Any = None,
        pairs: Any = None,
        exponentiate: bool = False,
        standardize: bool = False,
    ) -> pd.DataFrame:
        """Each column's coefficient in an ordinary regression, or GLM, of the same design.

        The regression has the baseline, the fixed terms and all the tested terms. Its errors are
        clustered by the groups, robust, or the model's own, as the fit's are. With
        ``relative_to=`` the average is over the places after the reference. With
        ``cov_struct="unstructured"`` it is the mean of the visits' effects.

        Parameters
        ----------
        over : tuple or dict, optional
            Use only the rows in this range, with both its ends, as in :meth:`bayes_factor`. That
            needs the rows, which a loaded result does not have.
        alpha : float, default 0.05
            The intervals have a confidence of ``1 - alpha``.
        terms, exponentiate
            As in :meth:`effects`.
        pairs : "all" or list of pairs, optional
            Give differences between levels, as in :meth:`contrasts`.
        standardize : bool, default False
            Divide by the regression's residual standard deviation, which gives Cohen's d for two
            levels. It needs a Gaussian outcome.

        Returns
        -------
        DataFrame
            ``term``, ``column``, ``estimate``, ``se``, ``lower``, ``upper`` and ``p_value``. Each
            p-value is for one question that was fixed beforehand, and is not corrected.

        See Also
        --------
        trends : How each effect changes along the coordinate.
        findings : Where there is an effect.

        References
        ----------
        The section "The average and the trend" of :doc:`/method` has the equations and their
        sources.

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.average_effects().round(3)
          term         column  estimate     se  lower  upper  p_value
        0  sex  sex[T.female]    -0.312  0.013 -0.337 -0.288      0.0
        """
        _check_scale(exponentiate, standardize)
        sets, alpha = choose_estimands(self._fit, terms, pairs), check_probability("alpha", alpha)
        record = self._averages("average_effects()", over)
        table = averages.average_effects(self._fit, record, sets, alpha, standardize)
        return tidy.of_terms(self._fit, table, terms, exponentiate)

    @strict
    def trends(
        self,
        over: Any = None,
        alpha: float = 0.05,
        *,
        terms: Any = None,
        pairs: Any = None,
        exponentiate: bool = False,
        standardize: bool = False,
    ) -> pd.DataFrame:
        """The change of each effect with one unit of the coordinate, or with one day of a date.

        It is the coefficient of the column times the coordinate, in a regression in which every
        tested and fixed term has such a trend. Where groups are followed along the coordinate,
        each group of a Gaussian outcome has a level of its own.

        Parameters
        ----------
        over, alpha, terms, pairs, exponentiate, standardize
            As in :meth:`average_effects`.

        Returns
        -------
        DataFrame
            As :meth:`average_effects`. A map has a row for each ``coordinate``. A circle has no
            trend, and so no rows.

        See Also
        --------
        term_tests : Whether an effect varies in any way.
        change : The difference between two points.

        References
        ----------
        The section "The average and the trend" of :doc:`/method` has the equations and their
        sources.

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.trends().round(4)
          term         column  estimate      se   lower   upper  p_value
        0  sex  sex[T.female]   -0.0111  0.0013 -0.0137 -0.0084      0.0
        """
        _check_scale(exponentiate, standardize)
        sets, alpha = choose_estimands(self._fit, terms, pairs), check_probability("alpha", alpha)
        table = averages.trends(
            self._fit, self._averages("trends()", over), sets, alpha, standardize
        )
        return tidy.of_terms(self._fit, table, terms, exponentiate)

    def term_tests(self) -> pd.DataFrame:
        """Three p-values for each term. None is corrected for the other terms.

        Returns
        -------
        DataFrame
            Indexed by term. ``p_average`` tests that its average effects are zero, ``p_varies``
            that they are the same all along the coordinate, and ``p_anywhere``, which is
            :attr:`p_values`, that it has no effect anywhere. With ``relative_to=``, the first two
            are about the places after the reference, and ``p_before`` tests those before it.

        See Also
        --------
        average_effects, trends, findings

        References
        ----------
        The section "The permutation test" of :doc:`/method` specifies the test, and has its
        sources.

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
        >>> res.term_tests().round(3)
              p_average  p_varies  p_anywhere
        term
        sex         0.0       0.0         0.0
        """
        test = self._deferred.test()  # first, since it finds the averages on its way
        return averages.term_tests(self._fit, self._averages("term_tests()"), test)
