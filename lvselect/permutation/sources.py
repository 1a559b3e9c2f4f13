"""What the test reads of one outcome: its terms' contrasts, their draws and their curves."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..comparisons import level_contrasts, tested_contrasts
from ..datatypes import Array, Rows, Schema, varies_within
from ..estimates.averages.regressions import Regressions
from ..estimates.curves import PlainCurve, in_cells, of_parts, parts_at_places, unseen_variance
from ..estimates.places import Places, RowScores, mean_places
from ..linalg import blocks_of, transpose, unit_rows
from ..regression.units import Units
from .groups import GroupDraws, Term, UnitDesign
from .normal import NormalDraws
from .statistic import Columns, windows


class TermContrasts(NamedTuple):
    """The columns, which findings are about, and the contrasts of levels, which no coding
    changes."""

    distinct: Array  # (k, d): none is a multiple of another
    shown: list[int]  # which of those each of the `tested_contrasts` is a multiple of
    facing: list[int]  # that multiple's sign
    levels: list[int]  # likewise for the `level_contrasts`


class Curve(NamedTuple):
    """A term's plain estimates, as a `TermTest` keeps them."""

    plain: PlainCurve
    unit_variance: Array
    aliased: Array


class Sources:
    """What the test reads of one model's rows."""

    def __init__(
        self, places: Places, regressions: Regressions, schema: Schema, number: int = 0
    ) -> None:
        """`number` is the outcome's, among those of the `regressions`."""
        self.places, self.regressions, self.schema = places, regressions, schema
        self.grid, self.windows = places.grid, windows(places.grid.shape, places.grid.circular)
        self.columns = Columns.of(
            self.grid.size, self.windows.shape[1], 1 + len(regressions.trends)
        )
        self._estimates, self._term_of = places.estimates, blocks_of(schema.widths).term
        #: What is rearranged. Independent rows have none, and get Normal draws.
        self.groupings = Units(places.estimates.source).independent
        self._number = number
        self._outcome: Array | None = None  # in place of the rows' own, less the baseline
        self._shared_scores = functools.cache(places.null_scores)

    @property
    def rows(self) -> Rows:
        return self._estimates.source.in_memory

    @property
    def centres(self) -> Array:
        at_points = self.places.points is not None
        return mean_places(self.grid, self.rows) if at_points else self._estimates.centres

    def is_excluded(self, number: int) -> bool:
        return bool(self._estimates.options.excluded[number])

    def of_outcomes(self, regressions: Regressions) -> Iterator[Sources]:
        """Share the places' design with each of the Gaussian outcomes of other `regressions`."""
        for number, outcome in enumerate(regressions.less_baseline()):
            other = copy.copy(self)
            other.regressions, other._number, other._outcome = regressions, number, outcome
            yield other

    def _levels(self, number: int) -> Array:
        """The `level_contrasts`. A spline has no levels, and its columns are so correlated that
        none may show its effect. So it gets contrasts whose estimates are about uncorrelated."""
        term = self.schema.terms[number]
        if (
            len(term.columns) > 1
            and not term.levels
            and not any(each.levels for each in term.factors)
        ):
            return np.linalg.inv(self._estimates.terms[number].fit.whitening)
        return level_contrasts(
            term, self._estimates.cells.layout.tested_centre[self._term_of == number]
        )

    def contrasts(self, number: int) -> TermContrasts:
        shown = tested_contrasts(self.schema.terms[number])
        every = np.vstack([shown, self._levels(number)])
        cosine = unit_rows(every) @ unit_rows(every).T
        first = (abs(cosine) > 1 - 1e-12).argmax(axis=1)
        kept, which = np.unique(first, return_inverse=True)
        facing = np.sign(cosine[range(len(shown)), first[: len(shown)]]).astype(int)
        return TermContrasts(
            every[kept], which[: len(shown)].tolist(), facing.tolist(), which[len(shown) :].tolist()
        )

    def term(self, number: int) -> Term | None:
        """What is rearranged of a term; None for Normal draws."""
        if not self.groupings:
            return None
        if self._outcome is None:
            scores = self.places.null_scores(number)
        else:
            scores = self._shared_scores(number).of_outcome(self._outcome)
        whole = self.regressions.estimates(self._number, number)
        columns = self._term_of == number
        others = self._estimates.adjusted[self._term_of] & ~columns
        averaged = np.ones(self.grid.size, dtype=bool)
        if self.schema.reference is not None:
            averaged = self.schema.reference.is_averaged(mean_places(self.grid, self.rows)[0])
        return Term(scores, whole, columns, others, self._levels(number), averaged)

    def designs(self, term: Term, contrasts: Array) -> list[UnitDesign]:
        """One for each grouping."""
        has_constant = not self.schema.tests_the_mean
        return [
            UnitDesign.of(self.rows, groups, term, contrasts, has_constant)
            for groups in self.groupings
        ]

    def draws(
        self, number: int, term: Term | None, contrasts: Array, departures: bool
    ) -> list[GroupDraws] | list[NormalDraws]:
        """What draws the contrasts' scores: one for each grouping."""
        if term is not None:
            return [
                GroupDraws(design, design.tables(term, contrasts, self.windows, departures))
                for design in self.designs(term, contrasts)
            ]
        record, cells = self.regressions.records[self._number], self._estimates.terms[number]
        whole = [each[number] for each in (record.average, *record.trends)]
        return [
            NormalDraws(
                cells, whole, self._levels(number), contrasts, self.windows, self._estimates.centres
            )
        ]

    def curve_of_rows(self, number: int, null_scores: RowScores) -> Curve:
        gaussian = self._estimates.options.family.is_linear
        scores = null_scores if gaussian else self.places.scores(number)
        estimate, parts, df = parts_at_places(scores, self.groupings)
        unit_variance = scores.to_user @ transpose(scores.to_user)
        least = unseen_variance(parts, df, np.einsum("pii->pi", unit_variance))
        return Curve(of_parts(estimate, parts, df, least), unit_variance, scores.aliased)

    def curve(self, number: int, term: Term | None) -> Curve:
        """The plain estimates in the places. They are for the same comparison as the test, which
        for a term that varies within groups the cells' are not."""
        if term is not None:
            within = varies_within(self.rows.tested[term.columns], self.groupings[0]).any()
            if within or self.places.points is not None:
                return self.curve_of_rows(number, term.scores)
        cells = self._estimates.terms[number]
        return Curve(
            in_cells(cells), cells.fit.to_user @ transpose(cells.fit.to_user), cells.fit.aliased
        )
