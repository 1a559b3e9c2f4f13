"""What ``fit_joint`` returns. The work is done in ``report/joint``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..errors import check_probability
from ..problem import Problem
from ..report.joint import findings, words
from ..report.joint.record import JointFit
from ..report.summary.document import Summary
from ..results import LocalSelectionResults
from ..results.base import strict
from .reading import Outcome, known_outcome, model_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointResults:
    """The test of several outcomes together, from :func:`fit_joint`.

    ``joint["name"]`` is one outcome's own :class:`LocalSelectionResults`, which is fitted when it
    is first asked for. Its p-values are not corrected for the other outcomes. The results can be
    pickled, and then hold the rows.
    """

    def __init__(
        self,
        record: JointFit,
        shared: Problem,
        basis: dict[str, Any],
        outcomes: list[Outcome],
        progress: bool | str,
    ) -> None:
        self._record, self._shared, self._basis, self._progress = record, shared, basis, progress
        self._outcomes = {outcome.name: outcome for outcome in outcomes}
        self._fitted: dict[str, LocalSelectionResults] = {}

    def __repr__(self) -> str:
        return f"<JointResults of {len(self._outcomes):,} outcomes: {self._record.fit.nobs:,} rows>"

    def __getitem__(self, name: str) -> LocalSelectionResults:
        if (name := known_outcome(name, self._outcomes)) not in self._fitted:
            formula = str(self._record.fit.settings.formula)
            model = model_of(formula, self._shared, self._basis, self._outcomes[name])
            self._fitted[name] = model.fit(progress=self._progress)
        return self._fitted[name]

    @property
    def p_values(self) -> pd.Series:
        """The p-value for an effect in any outcome, anywhere, indexed by term.

        Each is corrected for the outcomes, the places and its term's columns, and not for the other
        terms.

        See Also
        --------
        findings

        References
        ----------
        The section "The permutation test" of :doc:`/method` specifies the test, and has its
        sources.

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> growth["speed"] = growth.groupby("child").height.diff() / growth.age.diff()
        >>> outcomes = ["height", "speed"]
        >>> joint = lv.fit_joint("~ local(sex, by=age)", growth, outcomes, groups="child")
        >>> joint.p_values.round(3)
        term
        sex    0.0
        Name: p_value, dtype: float64
        """
        names = pd.Index([term.name for term in self._record.fit.schema.terms], name="term")
        return pd.Series(self._record.p_values, names, name="p_value")

    @strict
    def findings(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each significant cluster, with a row for each outcome in it.

        A cluster holds an effect somewhere. It need not have one in each of its outcomes, or at
        each of its points.

        Parameters
        ----------
        alpha : float, default 0.05
            The level, which holds over all the outcomes and terms. The intervals have a confidence
            of ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``cluster`` (a number), ``outcome``, ``term``, ``column``, ``start``, ``end``, the
            ``estimate``, ``lower`` and ``upper`` of the outcome's mean effect in the cluster, and
            the cluster's ``p_value``. An ``outcome`` of "any" is for all of them together, and has
            no size. ``start`` and ``end`` are missing for an effect that cannot be placed.

        See Also
        --------
        summary, plot

        References
        ----------
        The section "The permutation test" of :doc:`/method` specifies the test, and has its
        sources.

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> growth["speed"] = growth.groupby("child").height.diff() / growth.age.diff()
        >>> outcomes = ["height", "speed"]
        >>> joint = lv.fit_joint("~ local(sex, by=age)", growth, outcomes, groups="child")
        >>> joint.findings()[["outcome", "start", "end", "estimate"]].round(1)
          outcome  start   end  estimate
        0  height    1.0   4.5       1.9
        1     any    1.0   7.5       NaN
        2     any    9.2  11.8       NaN
        3   speed   10.2  11.8      -1.5
        4   speed   12.2  18.0       2.5
        5     any   12.2  18.0       NaN
        6  height   13.8  18.0      11.0
        """
        found = findings.find(self._record, check_probability("alpha", alpha))
        return findings.table(self._record, found)

    @strict
    def summary(self, alpha: float = 0.05, *, labels: Mapping[str, str] | None = None) -> Summary:
        """A sentence for each cluster: which outcomes, where, how large, and its p-value.

        Parameters
        ----------
        alpha : float, default 0.05
            As in :meth:`findings`.
        labels : dict, optional
            New names for the outcomes, terms, levels and coordinates.

        Returns
        -------
        Summary

        See Also
        --------
        findings, methods

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> growth["speed"] = growth.groupby("child").height.diff() / growth.age.diff()
        >>> outcomes = ["height", "speed"]
        >>> joint = lv.fit_joint("~ local(sex, by=age)", growth, outcomes, groups="child")
        >>> print(joint.summary().tables["terms"])
        Terms: an effect in any outcome, anywhere
        ================================================================================
        term           p
        --------------------------------------------------------------------------------
        sex       <0.001
        """
        return words.summarise(self._record, check_probability("alpha", alpha), labels)

    @strict
    def methods(self, alpha: float = 0.05, *, labels: Mapping[str, str] | None = None) -> str:
        """A paragraph that describes this test.

        Parameters
        ----------
        alpha, labels
            As in :meth:`summary`.

        Returns
        -------
        str

        See Also
        --------
        summary

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> growth["speed"] = growth.groupby("child").height.diff() / growth.age.diff()
        >>> outcomes = ["height", "speed"]
        >>> joint = lv.fit_joint("~ local(sex, by=age)", growth, outcomes, groups="child")
        >>> joint.methods().split(" (")[0]
        'We tested where, along age, height and speed depend on sex'
        """
        return words.methods(self._record, check_probability("alpha", alpha), labels)

    @strict
    def plot(
        self,
        ax: Any = None,
        *,
        terms: Any = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Each outcome's plain effect, with the findings marked.

        Up to six outcomes get a panel each. More get an image of the outcomes by the coordinate, in
        standard errors. With two coordinates, each outcome gets a map.

        Parameters
        ----------
        ax, terms
            As in :meth:`LocalSelectionResults.plot`.
        alpha, labels
            As in :meth:`summary`.

        Returns
        -------
        matplotlib.figure.Figure

        See Also
        --------
        findings

        Examples
        --------
        >>> import lvselect as lv
        >>> growth = lv.datasets.load_growth()
        >>> growth["speed"] = growth.groupby("child").height.diff() / growth.age.diff()
        >>> outcomes = ["height", "speed"]
        >>> joint = lv.fit_joint("~ local(sex, by=age)", growth, outcomes, groups="child")
        >>> figure = joint.plot()
        """
        from ..report.joint.plot import plot

        return plot(self._record, ax, terms, check_probability("alpha", alpha), labels)
