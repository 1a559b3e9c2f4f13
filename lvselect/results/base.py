"""What all parts of the results share: the fit, and what is computed from the rows when needed."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from ..data.frames import new_rows
from ..datatypes import Array, Rows
from ..design.refit import Refit
from ..errors import DataError, reject_unknown
from ..fitting import plain_estimates
from ..plain.bands import Bands
from ..problem import Problem
from ..report import prediction
from ..report.fit_record import Fit

if TYPE_CHECKING:
    from ..model import LocalSelection

Method = TypeVar("Method", bound=Callable[..., Any])


def strict(method: Method) -> Method:
    """Refuse a misspelt option with the nearest name."""

    @functools.wraps(method)
    def checked(self: Any, *args: Any, **options: Any) -> Any:
        reject_unknown(options, method)
        return method(self, *args, **options)

    return cast(Method, checked)


class ResultsBase:
    def __init__(
        self,
        fit: Fit,
        model: LocalSelection | None = None,
        problem: Problem | None = None,
        refit: Refit | None = None,
        bands: Bands | None = None,
    ) -> None:
        self._fit, self.model, self._problem = fit, model, problem
        self._stored_refit, self._stored_bands = refit, bands
        if problem is not None and not isinstance(problem.dataset.rows, Rows):
            # These wait until they are needed, except that a Dask frame's files may change.
            self._refit()
            self._bands()

    def _refit(self) -> Refit:
        if self._stored_refit is None:
            assert self._problem is not None
            self._stored_refit = prediction.refit_of(self._fit, self._problem.dataset.rows)
        return self._stored_refit

    def _bands(self) -> Bands | None:
        """None only for a file of format 1."""
        if self._stored_bands is None and self._problem is not None:
            self._stored_bands = plain_estimates(self._problem, self._fit)
        return self._stored_bands

    def _rows(
        self, what: str, data: Any = None, context: Any = None, **options: Any
    ) -> tuple[Rows | None, pd.Index, Array]:
        """The rows of `data`, or those of the fit: as numbers, with labels and positions."""
        if data is not None:
            return new_rows(self._fit.recipe, self._fit.schema, data, context, **options)
        for role in ("offset", "exposure"):
            if options.get(role) is not None:
                raise DataError(f"{role}= goes with new data. Pass the data too.")
        dataset = None if self._problem is None else self._problem.dataset
        if dataset is None or not isinstance(dataset.rows, Rows):
            holder = "a saved file" if dataset is None else "a fit to a Dask DataFrame"
            raise DataError(
                f"{what} needs the original rows, which {holder} does not hold. Pass them as "
                "a frame to predict(data), get_prediction(data) or plot_fit(data=data)."
            )
        return dataset.rows, dataset.index, np.arange(len(dataset.rows))
