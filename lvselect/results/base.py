"""What all parts of the results share: the fit, and what is computed from the rows when needed."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from ..data.frames import new_rows
from ..data.reference import relative_rows
from ..datatypes import Array, Rows
from ..deferred import Deferred
from ..design.coordinate.circle import fold_rows
from ..errors import DataError, check_flag, check_probability, reject_unknown
from ..estimates.bands import Bands
from ..estimates.by_band.record import BandEffects
from ..fit import Fit
from ..permutation.record import PermutationTest
from ..prediction.refit import Refit
from ..report.claims.findings import Answer, answer
from ..report.estimands import Estimands, choose_estimands, for_readers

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
    def __init__(self, deferred: Deferred, model: LocalSelection | None = None) -> None:
        self._deferred, self._fit, self.model = deferred, deferred.fit, model

    def _refit(self, shrink: bool = True) -> Refit:
        return self._deferred.refit(shrink)

    def _sizes(self, shrink: bool = True) -> Fit:
        """The fit that sizes are read from."""
        if (fit := self._deferred.sizes(shrink)) is self._fit:
            self._deferred.warn_of_shrinking()
        return fit

    def _is_shown_shrunk(self, shrink: bool) -> bool:
        """Whether a table or a plot has the shrunk effects. A file of an old format has no
        others."""
        return check_flag("shrink", shrink) or not self._deferred.can_unshrink

    def _bands(self) -> Bands | None:
        return self._deferred.bands()

    def _at_visits(self) -> BandEffects | None:
        """The effects at the visits, if the coordinate has such."""
        if (visits := self._fit.visits) is None:
            return None
        effects = self._deferred.band_effects()
        return effects if effects and effects.breaks.size == len(visits) else None

    def _test_of(self, sets: list[Estimands], **drawing: Any) -> PermutationTest:
        """The permutation test, with the pairs that some sets of estimands need."""
        factors = {int(each.term_of[0]): each.pairs for each in sets if each.pairs}
        return self._deferred.test(pairs_of=factors, **drawing)

    def _answers(
        self, terms: Any, pairs: Any, threshold: float, alpha: float, *, in_columns: bool = False
    ) -> list[Answer]:
        """The stretches of some pairs, or else of each term's effects, each with its findings if
        there is a test. Those effects are the ones that readers are given, unless `in_columns`."""
        levels = check_probability("threshold", threshold), check_probability("alpha", alpha)
        if pairs is None and not in_columns:
            sets = [for_readers(self._fit)]
        else:
            sets = choose_estimands(self._fit, terms, pairs)
        test = self._deferred.test_if_any() and self._test_of(sets)
        bands, averages = self._bands(), self._deferred.averages()
        return [answer(self._fit, bands, test, averages, each, *levels) for each in sets]

    def _rows(
        self, what: str, data: Any = None, context: Any = None, **options: Any
    ) -> tuple[Rows | None, pd.Index, Array]:
        """The rows of `data`, or those of the fit: as numbers, with labels and positions."""
        if data is not None:
            schema = self._fit.schema
            rows, index, kept = new_rows(self._fit.recipe, schema, data, context, **options)
            rows = rows and fold_rows(rows, schema.coordinates[0])
            if rows is not None and rows.groups is not None and schema.reference is not None:
                rows, reaching, _ = relative_rows(rows, schema.reference)
                return rows if len(reaching) else None, index, kept[reaching]
            return rows, index, kept
        for role in ("offset", "exposure"):
            if options.get(role) is not None:
                raise DataError(f"{role}= goes with new data. Pass the data too.")
        dataset = None if self._deferred.problem is None else self._deferred.problem.observed
        if dataset is None or not isinstance(dataset.rows, Rows):
            holder = "a saved file" if dataset is None else "a fit to a Dask DataFrame"
            raise DataError(
                f"{what} needs the original rows, which {holder} does not hold. Pass them as "
                "a frame to predict(data), get_prediction(data) or plot_fit(data=data)."
            )
        return dataset.rows, dataset.index, np.arange(len(dataset.rows))
