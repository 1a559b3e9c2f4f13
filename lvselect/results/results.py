"""What a fit returns. The work is done in ``report``."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import IO, Any

from ..deferred import Deferred
from ..errors import check_flag, check_probability
from ..report.saved import archive
from ..report.summary.document import Summary, summarise
from ..report.summary.methods import methods
from ..report.summary.paper_table import paper_table
from ..report.summary.table import Table
from .averages import AverageEffects
from .base import strict
from .plots import Plots
from .predictions import Predictions
from .tables import Tables


class LocalSelectionResults(AverageEffects, Tables, Predictions, Plots):
    """The results of a :class:`LocalSelection` model.

    Tables are in the formula's order of terms, and then in the order of `at`. What cannot be
    estimated is NaN. `at` is a list of values, or a frame for several coordinates; the default
    is an even grid.

    Attributes
    ----------
    model : LocalSelection or None
        The model; None for a result that was loaded from a file.
    """

    def __repr__(self) -> str:
        schema = self._fit.schema
        return f"<LocalSelectionResults of {schema.outcome!r}: {self.nobs:,} rows, {self.method}>"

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
        *,
        terms: Any = None,
        alpha: float = 0.05,
        exponentiate: bool = False,
        threshold: float = 0.95,
        shrink: bool = False,
    ) -> Table:
        """The table of a paper: each column's mean effect, with its interval, in each range.

        The findings of :meth:`findings` are listed beneath it.

        Parameters
        ----------
        breaks : list, optional
            The edges of the ranges of the coordinate. The default is the coarsest resolution if it
            has at most five regions, and otherwise four equal ranges.
        labels : dict, optional
            As in :meth:`plot`.
        terms, alpha, exponentiate
            As in :meth:`effects`.
        threshold : float, default 0.95
            As in :meth:`findings`.
        shrink : bool, default False
            As in :meth:`effects`. With groups the means are never shrunk, since their intervals
            must allow for a subject's correlation along the range.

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
        (answer,) = self._answers(None, None, threshold, alpha)
        return paper_table(
            self._deferred.sizes(self._is_shown_shrunk(shrink)),
            answer,
            breaks=breaks,
            labels=labels,
            terms=terms,
            exponentiate=exponentiate,
        )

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
    fit, refit, bands, test, sampling, averages, unshrunk_refit = archive.load(path)
    tests = {} if test is None else {(test.draws, test.seed): test}
    return LocalSelectionResults(
        Deferred(
            fit,
            saved_refit=refit,
            saved_bands=bands,
            saved_sampling=sampling,
            saved_averages=averages,
            saved_unshrunk_refit=unshrunk_refit,
            tests=tests,
        )
    )
