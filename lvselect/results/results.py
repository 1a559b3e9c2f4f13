"""What a fit returns. The work is done in ``report``."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import IO, Any

from ..deferred import Deferred
from ..errors import DataError, OptionError, check_flag, check_probability, check_whole
from ..report.breaks import check_one_coordinate, read_breaks
from ..report.saved import archive
from ..report.summary.document import Summary, summarise
from ..report.summary.methods import methods
from ..report.summary.paper_table import paper_table
from ..report.summary.table import Table
from .averages import AverageEffects
from .base import strict
from .effects import Effects
from .findings import Findings
from .plots import Plots
from .predictions import Predictions
from .probabilities import Probabilities
from .regression import RegressionResults


class LocalSelectionResults(AverageEffects, Findings, Probabilities, Effects, Predictions, Plots):
    """The results of a :class:`LocalSelection` model.

    Tables are in the formula's order of terms, and then in the order of `at`. What cannot be
    estimated is NaN. `at` is a list of values, or a frame for several coordinates; the default
    is an even grid.

    Read it with :meth:`summary`, :meth:`regression`, :meth:`table`, :meth:`findings`,
    :meth:`average_effects`, :meth:`bayes_factor`, :meth:`plot` and :meth:`methods`.

    Attributes
    ----------
    model : LocalSelection or None
        The model; None for a result that was loaded from a file.
    """

    def __repr__(self) -> str:
        schema = self._fit.schema
        return f"<LocalSelectionResults of {schema.outcome!r}: {self.nobs:,} rows, {self.method}>"

    def __getattr__(self, name: str) -> Any:
        if name in ("pvalues", "tvalues", "t_test", "wald_test", "f_test", "wald_test_terms"):
            raise AttributeError(
                f"The result's own params are averages over models, and have no {name}. Use "
                f"regression().{name}, for each effect in each band."
            )
        return object.__getattribute__(self, name)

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

    @strict
    def summary(
        self,
        threshold: float = 0.95,
        alpha: float = 0.05,
        full: bool = False,
        *,
        labels: Mapping[str, str] | None = None,
    ) -> Summary:
        """Whether each term has an effect, how large it is, and where.

        Parameters
        ----------
        threshold, alpha
            As in :meth:`findings`.
        full : bool, default False
            Also print the settings, the posterior's stretches, what the rest of the range shows,
            the resolutions, and notes on how to read them.
        labels : dict, optional
            New names for the findings, as in :meth:`plot`.

        Returns
        -------
        Summary
            It prints as text, displays in Jupyter, and exports to LaTeX, HTML and CSV.

        See Also
        --------
        findings, table, methods

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> print(res.summary().tables["averages"])
        Average effects
        ================================================================================
        effect                   estimate      [0.025      0.975]           p
        --------------------------------------------------------------------------------
        sex: female vs male        -0.312      -0.337      -0.288      <0.001
        """
        full, (answer,) = check_flag("full", full), self._answers(None, None, threshold, alpha)
        fixed = self.fixed_terms(alpha, shrink=self._is_shown_shrunk(False))
        return summarise(self._fit, fixed, self._bands(), answer, labels, full)

    @strict
    def table(
        self,
        breaks: Any = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        p_values: bool = False,
        *,
        terms: Any = None,
        alpha: float = 0.05,
        exponentiate: bool = False,
        threshold: float = 0.95,
        shrink: bool = False,
    ) -> Table:
        """The table of a paper: each column's effect in each band, from :meth:`regression`.

        The findings of :meth:`findings` are listed beneath it.

        Parameters
        ----------
        breaks : list, optional
            As in :meth:`regression`. With these, a loaded result gives means of its curves.
        labels : dict, optional
            As in :meth:`plot`.
        digits : int, optional
            The decimals. The default shows two digits of each row's least standard error.
        p_values : bool, default False
            Give each effect's p-value too. It is not corrected for the other bands.
        terms, alpha, exponentiate
            As in :meth:`effects`.
        threshold : float, default 0.95
            As in :meth:`findings`.
        shrink : bool, default False
            Give the means of the shrunk :meth:`effects` in place of the regression. It applies to
            fixed knots without groups.

        Returns
        -------
        Table
            It prints as text, and exports to LaTeX, HTML and CSV.

        See Also
        --------
        summary, average_effects

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> latex = res.table([18, 30, 45, 59], exponentiate=True).as_latex()
        """
        fit, deferred = self._fit, self._deferred
        check_one_coordinate(fit, "table()")
        (answer,) = self._answers(None, None, threshold, alpha)
        shrunk = check_flag("shrink", shrink) and fit.free is None and not fit.settings.groups
        effects = None if shrunk else deferred.band_effects(breaks)
        if check_flag("p_values", p_values) and effects is None:
            raise OptionError(
                "p_values=True needs regression(), which shrink=True does not use, and which a "
                "loaded result holds only for its default bands. Fit the model again."
            )
        return paper_table(
            fit if effects else deferred.sizes(self._is_shown_shrunk(shrink)),
            answer,
            effects or read_breaks(fit, breaks),
            labels=labels,
            terms=terms,
            exponentiate=exponentiate,
            digits=None if digits is None else check_whole("digits", digits, 0),
            p_values=p_values,
        )

    @strict
    def regression(self, breaks: Any = None) -> RegressionResults:
        """Each column's effect in each band of the coordinate, as a statsmodels result.

        There is no prior. A band's coefficient is that of a regression on its rows, as in
        ``average_effects(over=band)``, and the covariance is joint over the bands. With
        ``adjust="global"`` the bands share the fixed terms. With ``cov_struct="unstructured"`` it
        is the mixed model's effect at a visit, or the mean of those in a band.

        Parameters
        ----------
        breaks : list, optional
            The edges of the bands. A value on an edge is in the band before it. By default each of
            up to 16 visits is a band; otherwise there are four or five. Other bands need the rows,
            which a loaded result does not have.

        Returns
        -------
        RegressionResults

        See Also
        --------
        table : The same numbers, for a paper.
        average_effects

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.regression([18, 30, 45, 59]).params.round(2)
        sex[T.female]:age[18 to 30]   -0.15
        sex[T.female]:age[30 to 45]   -0.31
        sex[T.female]:age[45 to 59]   -0.44
        dtype: float64
        """
        check_one_coordinate(self._fit, "regression()")
        if (effects := self._deferred.band_effects(breaks)) is None:
            raise DataError(
                "regression() needs a refit: a saved result holds only the default bands, and none "
                "before format 5. Fit the model again."
            )
        return RegressionResults(self._fit, effects)

    @strict
    def methods(
        self,
        threshold: float = 0.95,
        *,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """A paragraph that describes this fit, with the citation.

        Parameters
        ----------
        threshold : float, default 0.95
            The probability at which you report an effect.
        alpha : float, default 0.05
            The level of the permutation test.
        labels : dict, optional
            As in :meth:`plot`. The column of ``groups=`` takes a plural, as in
            ``{"id": "participants"}``.

        Returns
        -------
        str

        See Also
        --------
        summary, table

        References
        ----------
        Rossell, D., Seung, A. K., Saez, I. and Guindani, M. (2024). Semi-parametric local variable
        selection under misspecification. arXiv:2401.10235.

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> res.methods().split(", adjusting")[0]
        'We asked whether, and where along age, np.log(wage) depends on sex (reference: male)'
        """
        levels = check_probability("threshold", threshold), check_probability("alpha", alpha)
        sampling, test = self._deferred.sampling(), self._deferred.test_if_any()
        has_averages = self._deferred.averages() is not None
        return methods(self._fit, sampling, test, *levels, labels, has_averages=has_averages)

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the result to one file, atomically, without pickle or any of the data's rows.

        Parameters
        ----------
        path : str, path or binary file object
            The file. One that exists is replaced, and keeps its permissions. The usual suffix is
            ``.lvs``.

        See Also
        --------
        load

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(sex, by=age) + union", wages).fit()
        >>> import io
        >>> res.save(file := io.BytesIO())
        >>> lv.load(io.BytesIO(file.getvalue())).nobs
        7142
        """
        (deferred := self._deferred).complete()
        contents = archive.Contents(
            fit=self._fit,
            refit=deferred.refit(),
            bands=deferred.bands(),
            test=deferred.test_if_any(),
            sampling=deferred.sampling(),
            averages=deferred.averages(),
            unshrunk_refit=deferred.saved_unshrunk_refit,
            band_effects=deferred.saved_band_effects,
        )
        archive.save(contents, path)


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
    fit, refit, bands, test, sampling, averages, unshrunk_refit, band_effects = archive.load(path)
    tests = {} if test is None else {(test.draws, test.seed): test}
    return LocalSelectionResults(
        Deferred(
            fit,
            saved_refit=refit,
            saved_bands=bands,
            saved_sampling=sampling,
            saved_averages=averages,
            saved_unshrunk_refit=unshrunk_refit,
            saved_band_effects=band_effects,
            tests=tests,
        )
    )
