"""What ``regression()`` returns."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..datatypes import Array
from ..errors import DataError, OptionError, check_flag, check_probability, listing
from ..estimates.by_band.record import BandEffects
from ..fit import Fit
from ..linalg import blocks_of
from ..report.breaks import band_names
from ..report.summary.numbers import count, limit_names, number, p_value
from ..report.summary.table import Cell, Number, Table
from ..report.tables.means import adjusted_means
from .base import strict

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults


class RegressionResults:
    """Each tested column's effect in each band of the coordinate, with no prior.

    :meth:`LocalSelectionResults.regression` returns it, and statsmodels' ``summary_col`` takes a
    list of them. A band in which a column cannot be compared has no coefficient, and neither has a
    reference. No p-value is corrected for the other bands.

    Attributes
    ----------
    params, bse, tvalues, pvalues, df : Series
        The first column's bands, then the second's. Each has its own degrees of freedom, ``df``.
    nobs : int
        The rows in the bands.

    Examples
    --------
    >>> import lvselect as lv
    >>> growth = lv.datasets.load_growth()
    >>> res = lv.lvs("height ~ local(sex, by=age)", growth, groups="child").fit()
    >>> fit = res.regression([1, 13, 18])
    >>> change = fit.t_test("sex[T.male]:age[13 to 18] = sex[T.male]:age[1 to 13]")
    >>> bool(change.pvalue < 0.001)
    True
    """

    def __init__(self, fit: Fit, effects: BandEffects) -> None:
        self._fit, self._effects, schema = fit, effects, fit.schema
        self._bands = band_names(fit, effects.breaks, as_typed=True)
        blocks = blocks_of(schema.widths)
        means, places = {}, []
        for column, term in enumerate(blocks.term):
            unit = 1.0 * (np.flatnonzero(blocks.term == term) == column)
            for band, terms in enumerate(effects.terms):
                if (mean := terms[term].of(unit)).se > 0:
                    means[f"{schema.columns[column]}:{fit.by}[{self._bands[band]}]"] = mean
                    places.append(band * len(blocks.term) + column)
        if len(means) < len(places):
            raise OptionError("Some breaks are too close to tell their bands apart. Use fewer.")
        self._places = np.array(places, dtype=int)
        table = pd.DataFrame(
            list(means.values()), list(means), ["params", "bse", "df"], dtype=float
        )
        self.params, self.bse, self.df = (table[name].rename(None) for name in table)
        self.tvalues = self.params / self.bse
        self.pvalues = 2 * special.stdtr(self.df, -abs(self.tvalues))
        self.nobs = effects.rows
        # What summary_col reads.
        data = SimpleNamespace(param_names=list(means))
        self.model = SimpleNamespace(endog_names=schema.outcome, exog_names=list(means), data=data)

    def __repr__(self) -> str:
        return f"<RegressionResults of {self._fit.schema.outcome!r}: {len(self.params)} effects>"

    @strict
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals of `params`.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have a confidence of ``1 - alpha``.

        Returns
        -------
        DataFrame
            The lower limits in the column ``0`` and the upper in ``1``.
        """
        margin = special.stdtrit(self.df, 1 - check_probability("alpha", alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`.

        Returns
        -------
        DataFrame
        """
        matrix = self._effects.covariance[np.ix_(self._places, self._places)]
        return pd.DataFrame(matrix, self.params.index, self.params.index)

    def _constraints(self, given: Any) -> tuple[Array, Array]:
        """The (c, all estimates) contrasts, and the (c,) values that they are tested against."""
        import patsy

        try:
            parsed = patsy.DesignInfo(list(self.params.index)).linear_constraint(given)
        except (patsy.PatsyError, ValueError) as error:
            reason = getattr(error, "message", error)
            raise OptionError(
                f"The constraints cannot be read ({reason}). Give a matrix with {len(self.params)} "
                f"columns, or text with the names {listing(self.params.index)}."
            ) from None
        contrasts = np.zeros((len(parsed.coefs), len(self._effects.covariance)))
        contrasts[:, self._places] = parsed.coefs
        return contrasts, parsed.constants[:, 0]

    @strict
    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test some linear combinations of `params`, each alone.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            As in statsmodels: a row of weights for each, or text such as ``"a = b, c = 2"`` with
            the names of `params`, or a pair of a matrix and its values.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Each combination has its own degrees of freedom, in ``df_denom``.
        """
        from statsmodels.stats.contrast import ContrastResults

        contrasts, values = self._constraints(r_matrix)
        effect, covariance = contrasts @ self._effects.estimate, self._effects.covariance
        se = np.sqrt((contrasts @ covariance * contrasts).sum(axis=1))
        df = np.array(list(map(self._effects.df, contrasts)))
        denominator = float(df[0]) if len(df) == 1 else df
        return ContrastResults(effect=effect, t=(effect - values) / se, sd=se, df_denom=denominator)

    @strict
    def wald_test(self, r_matrix: Any, scalar: bool = True) -> ContrastResults:
        """Test some linear combinations of `params` together, in the F form.

        With clustered errors this is the approximate Hotelling test of Pustejovsky and Tipton
        (2018).

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            As in :meth:`t_test`.
        scalar : bool, default True
            As in statsmodels: with False, the statistic is a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        statistic, rank, df = self._effects.joint_test(*self._constraints(r_matrix))
        if np.isnan(statistic):
            raise DataError(
                "There are too few groups to test so many constraints at once. Test fewer."
            )
        shaped = float(statistic) if check_flag("scalar", scalar) else np.array([[statistic]])
        return ContrastResults(F=shaped, df_denom=float(df), df_num=rank)

    @strict
    def f_test(self, r_matrix: Any) -> ContrastResults:
        """The same as :meth:`wald_test`.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            As in :meth:`t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix)

    def wald_test_terms(self) -> pd.DataFrame:
        """Test that all of a term's coefficients are zero.

        Returns
        -------
        DataFrame
            ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``, indexed by term. They are
            missing where the groups are too few for so many coefficients.
        """
        schema, rows = self._fit.schema, []
        term_of = blocks_of(schema.widths).term[self._places % len(schema.columns)]
        for term in range(len(schema.terms)):
            own = np.eye(len(self._effects.covariance))[self._places[term_of == term]]
            statistic, rank, df = np.nan, 0, np.nan
            if len(own):
                statistic, rank, df = self._effects.joint_test(own, np.zeros(len(own)))
            rows.append((statistic, rank, df, special.fdtrc(rank, df, statistic)))
        names = pd.Index([term.name for term in schema.terms], name="term")
        return pd.DataFrame(rows, names, ["statistic", "df_num", "df_denom", "pvalue"])

    @strict
    def means(self, term: str, alpha: float = 0.05) -> pd.DataFrame:
        """Each level's adjusted mean in each band.

        The other covariates are at their means over all rows, as with emmeans' proportional
        weights. Other families are on the outcome's scale, for an exposure of 1. With
        ``relative_to=``, a mean is the change since the reference, or for other families the ratio
        to it.

        Parameters
        ----------
        term : str
            A tested factor, or a column of 0 and 1.
        alpha : float, default 0.05
            The intervals have a confidence of ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``band``, ``level``, ``n``, ``estimate``, ``se``, ``lower`` and ``upper``. ``n`` counts
            the groups that were seen there; or the rows, without groups and in a survey.
        """
        alpha = check_probability("alpha", alpha)
        return adjusted_means(self._fit, self._effects, self._bands, term, alpha)

    @strict
    def summary(self, alpha: float = 0.05) -> Table:
        """The table of the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have a confidence of ``1 - alpha``.

        Returns
        -------
        Table
            It prints as text, and exports to LaTeX, HTML and CSV.
        """
        columns = self.params, self.bse, self.df, self.pvalues, *self.conf_int(alpha).T.to_numpy()
        rows: list[list[Cell]] = [
            [
                name,
                number(size),
                number(se),
                Number(df, f"{df:.1f}" if df < 1e6 else ""),
                p_value(tail),
                *map(number, limits),
            ]
            for name, size, se, df, tail, *limits in zip(self.params.index, *columns, strict=True)
        ]
        fit = self._fit
        title = f"Effects on {fit.schema.outcome} by {fit.by}, from {count(self.nobs).text} rows"
        title += f", as log {ratio}s" if (ratio := fit.recipe.family.ratio) else ""
        return Table(title, ["", "coef", "std err", "df", "P>|t|", *limit_names(alpha)], rows)

    @strict
    def plot(
        self,
        ax: Any = None,
        *,
        terms: Any = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Each level's adjusted mean with its ``n``, over the differences.

        Parameters
        ----------
        ax : array of Axes, optional
            Two for each term that has levels, and one for any other. The default is a new figure.
        terms, labels
            As in :meth:`LocalSelectionResults.plot`.
        alpha : float, default 0.05
            The intervals have a confidence of ``1 - alpha``.

        Returns
        -------
        Figure
        """
        from ..report.plots.means import plot_means

        alpha = check_probability("alpha", alpha)
        return plot_means(self._fit, self._effects, ax, terms, alpha, labels)
