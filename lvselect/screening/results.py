"""What ``screen`` returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..datatypes import Array
from ..errors import DataError, check_probability
from ..many.reading import Outcome, known_outcome, model_of, outcome_names, with_outcome
from ..problem import Problem
from ..report.summary.document import Summary
from ..results import LocalSelectionResults
from ..results.base import strict
from . import report
from .record import Screened

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ScreenResults:
    """The ranking of many outcomes, from :func:`screen`.

    ``screened["name"]`` is one outcome's own :class:`LocalSelectionResults`. It is fitted when it
    is asked for, and borrows nothing from the other outcomes. The results can be pickled, and then
    hold the rows.
    """

    def __init__(
        self,
        record: Screened,
        shared: Problem,
        basis: dict[str, Any],
        values: Array,
        progress: bool | str,
    ) -> None:
        self._record, self._shared, self._basis = record, shared, basis
        self._values, self._progress = values, progress
        self._numbers = {name: number for number, name in enumerate(record.names)}

    def __repr__(self) -> str:
        return f"<ScreenResults of {len(self._numbers):,} outcomes: {self._record.fit.nobs:,} rows>"

    def __getitem__(self, name: str) -> LocalSelectionResults:
        number = self._numbers[name := known_outcome(name, self._numbers)]
        if error := self._record.errors[number]:
            raise DataError(f"The outcome {name!r} cannot be fitted. {error}")
        whole = with_outcome(self._shared.dataset, name, values := self._values[number])
        kept = np.flatnonzero(np.isfinite(values))
        dropped = whole.schema.dropped + len(values) - len(kept)
        dataset = dataclasses.replace(
            whole,
            rows=whole.rows.in_memory.subset(kept),
            schema=dataclasses.replace(whole.schema, dropped=dropped),
            index=cast(pd.Index, whole.index)[kept],
        )
        formula, outcome = str(self._shared.formula), Outcome(name, dataset=dataset)
        return model_of(formula, self._shared, self._basis, outcome).fit(progress=self._progress)

    def ranking(self) -> pd.DataFrame:
        """A row for each outcome and term, the surest first.

        Returns
        -------
        DataFrame
            ``outcome``, ``term``, the ``p_value`` of an effect anywhere, its ``q_value`` among the
            term's outcomes, and ``p_varies``, which tests that the effect is the same in all bands.
            Then come the ``start`` and ``end`` of the likeliest stretch, its ``peak``, the
            ``estimate`` there of the clearest ``column``, and the statistic ``log10_bf``. An
            outcome that cannot be tested has its reason in ``error``.
        """
        return report.ranking(self._record)

    @strict
    def effects(self, outcomes: Iterable[str] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each column's effect in each band.

        Parameters
        ----------
        outcomes : str or list of str, optional
            The default is all of them.
        alpha : float, default 0.05
            The intervals have a confidence of ``1 - alpha``. They use the moderated variance, and
            allow neither for the search nor for noise that the samples share.

        Returns
        -------
        DataFrame
            ``outcome``, ``term``, ``column``, ``band``, ``estimate``, ``se``, ``lower``, ``upper``,
            and the ``prob`` that the term has an effect in the band.
        """
        chosen = np.arange(len(self._numbers))
        if outcomes is not None:
            names = (known_outcome(name, self._numbers) for name in outcome_names(outcomes))
            chosen = np.array([self._numbers[name] for name in names])
        return report.effects(self._record, chosen, check_probability("alpha", alpha))

    @strict
    def summary(self, alpha: float = 0.05) -> Summary:
        """How many outcomes are called for each term, and the first rows of the ranking.

        Parameters
        ----------
        alpha : float, default 0.05
            The false discovery rate.

        Returns
        -------
        Summary
        """
        return report.summary(self._record, check_probability("alpha", alpha))

    @strict
    def methods(self, alpha: float = 0.05) -> str:
        """A paragraph that describes this screen.

        Parameters
        ----------
        alpha : float, default 0.05
            The false discovery rate.

        Returns
        -------
        str
        """
        return report.methods(self._record, check_probability("alpha", alpha))

    @strict
    def plot(
        self,
        ax: Any = None,
        *,
        terms: Any = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """An image of the called outcomes' effects by band, in the order of their onsets.

        Parameters
        ----------
        ax, terms, labels
            As in :meth:`LocalSelectionResults.plot`. Each column has a panel.
        alpha : float, default 0.05
            The false discovery rate.

        Returns
        -------
        Figure
        """
        return report.plot(self._record, ax, terms, check_probability("alpha", alpha), labels)
