"""The results' members that statsmodels' results also have."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..data.arrays import is_array, new_arrays
from ..data.names import caller_context
from ..errors import OptionError, check_probability, reject_unknown
from ..report.tables import prediction, tidy
from ..report.tables.prediction import Prediction
from .base import ResultsBase, strict


class Predictions(ResultsBase):
    @property
    def params(self) -> pd.Series:
        """Each column's effect at the centre of each cell between the knots of all resolutions.

        See Also
        --------
        effects, bse, conf_int

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.params.head(2).round(2)
        column         age
        sex[T.female]  (18.0, 20.929]     -0.12
                       (20.929, 22.556]   -0.12
        dtype: float64
        """
        return tidy.by_tile(self._sizes(), None)["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviations of `params`.

        See Also
        --------
        params, cov_params

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.bse.head(2).round(2)
        column         age
        sex[T.female]  (18.0, 20.929]      0.04
                       (20.929, 22.556]    0.04
        dtype: float64
        """
        return tidy.by_tile(self._sizes(), None)["sd"].rename(None)

    @strict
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

        See Also
        --------
        params, effects

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.conf_int().tail(2).round(2)
                                           0     1
        column        age
        sex[T.female] (54.444, 56.071] -0.49 -0.38
                      (56.071, 59.0]   -0.49 -0.38
        """
        table = tidy.by_tile(self._sizes(), check_probability("alpha", alpha))
        return table[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance of `params`.

        Its diagonal is the square of `bse`, and its correlations come from seeded draws. With
        groups and fixed knots it leaves out the correlation between a subject's regions; take that
        from ``sample(..., shrink=False)``.

        Returns
        -------
        DataFrame

        See Also
        --------
        bse, sample

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.cov_params().shape
        (24, 24)
        """
        return tidy.covariance(self._fit)

    @strict
    def fixed_terms(self, alpha: float = 0.05, *, shrink: bool = True) -> pd.DataFrame:
        """The fixed terms' coefficients, refitted given the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have a confidence of ``1 - alpha``. They allow for the uncertainty of the
            effects, and in a robust or grouped fit their errors are CR2.
        shrink : bool, default True
            Which effects they are refitted given, as in :meth:`effects`. The summary has False.

        Returns
        -------
        DataFrame
            ``estimate``, ``sd``, ``lower`` and ``upper``, indexed by column. A column that the
            baseline or the others make redundant is NaN.

        See Also
        --------
        average_effects

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.fixed_terms().round(2)
                estimate    sd  lower  upper
        column
        union       0.14  0.02   0.11   0.17
        """
        alpha = check_probability("alpha", alpha)
        if not self._fit.schema.fixed:
            columns, index = ["estimate", "sd", "lower", "upper"], pd.Index([], name="column")
            return pd.DataFrame(index=index, columns=columns, dtype=float)
        return prediction.fixed_terms(self._deferred.sizes(shrink), self._refit(shrink), alpha)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row used, under the data's labels.

        See Also
        --------
        predict, resid

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.fittedvalues.head(2).round(2)
        0    2.56
        1    2.14
        dtype: float64
        """
        return prediction.predict(self._sizes(), self._refit(), *self._rows("fittedvalues"))

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`.

        See Also
        --------
        fittedvalues, plot_diagnostics

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.resid.head(2).round(2)
        0    0.09
        1   -0.24
        dtype: float64
        """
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
        shrink: bool = True,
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
        shrink : bool, default True
            As in :meth:`effects`. Pass False for predictions that follow a small study's data.

        Returns
        -------
        Series

        See Also
        --------
        get_prediction, plot_fit

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> new = {"age": [25, 55], "sex": ["male", "male"], "union": [0, 0]}
        >>> res.predict(new, shrink=False).round(2)
        0    2.16
        1    2.57
        dtype: float64
        """
        reject_unknown(unknown, self.predict)
        data = self._new_data(data, exog, by, fixed)
        rows = self._rows(
            "predict() without data", data, caller_context(), offset=offset, exposure=exposure
        )
        return prediction.predict(self._sizes(shrink), self._refit(shrink), *rows)

    def get_prediction(
        self,
        data: Any = None,
        *,
        exog: Any = None,
        by: Any = None,
        fixed: Any = None,
        offset: Any = None,
        exposure: Any = None,
        shrink: bool = True,
        **unknown: Any,
    ) -> Prediction:
        """Predictions with intervals for the mean and for a new observation.

        Parameters
        ----------
        data, exog, by, fixed, offset, exposure, shrink
            As in :meth:`predict`.

        Returns
        -------
        Prediction

        See Also
        --------
        predict

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> new = {"age": [25, 55], "sex": ["male", "male"], "union": [0, 0]}
        >>> res.get_prediction(new).conf_int().round(1)
        array([[2.1, 2.2],
               [2.5, 2.6]])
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
        return prediction.get_prediction(self._sizes(shrink), self._refit(shrink), *rows)
