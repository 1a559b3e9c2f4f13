"""The table of a batch of outcomes: together where they can be, and otherwise one at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..datatypes import Array
from ..deferred import DEFAULT_DRAWS, DEFAULT_SEED, Deferred
from ..errors import LVSelectError, Notes
from ..estimates.averages.record import Averages
from ..fit import Fit
from ..fitting import can_hold_all_terms, solve, sources_of, sources_of_batch
from ..linalg import blocks_of
from ..permutation.record import skewness_warning
from ..permutation.tester import Tester
from ..problem import Problem, make_plan
from ..report.points import apart_from, read_points
from ..report.tables import tidy
from ..running import Running
from ..sizes import regressions_of
from .batch import FEWEST, Batch, are_usual, batch_size, solve_batch
from .q_values import simes_p_values
from .reading import Outcome, pose_outcome

#: No column may explain the stand-in outcome, as a simulated one with the same seed would.
_SEED = 0x9C4F_61D2_7AB3_08E5_D1F6_42C7
#: What ``averages=True`` adds.
_AVERAGE_COLUMNS = ("average", "average_se", "p_average")


#: What the q-values read, and where they go.
WORKING_COLUMNS = ["term_prob", "term_log10_bf", "term_p", "q_value"]


class Report(NamedTuple):
    rows: int  # of the table
    warnings: str | None
    error: str | None


def _joined(warnings: list[str | None]) -> str | None:
    return " ".join(filter(None, warnings)) or None


class Fitter:
    """A function from outcomes to their table and their reports, which can be sent to a worker.

    `problem` has no outcome, and `count` is how many there will be. `fitting` has the options of
    ``fit``.
    """

    def __init__(
        self,
        problem: Problem,
        fitting: dict[str, Any],
        basis: dict[str, Any],
        at: Any,
        alpha: float,
        count: int,
        p_values: bool,
        averages: bool,
    ) -> None:
        self._problem, self._fitting, self._basis = problem, fitting, basis
        self._plan = plan = make_plan(problem, **fitting)
        self._at, self._alpha, self._p_values = at, alpha, p_values
        self._averages, self.batch_size = averages, 1
        self.added = [*(_AVERAGE_COLUMNS if averages else ()), *(["p_value"] if p_values else ())]
        can_share = can_hold_all_terms(problem) or not p_values
        if count >= FEWEST and can_share and (size := batch_size(problem, plan)):
            rows, notes = problem.dataset.rows.in_memory, Notes()
            noise = np.random.default_rng(_SEED).normal(size=len(rows))
            try:
                self._stand_in = self._pose(Outcome("noise", noise), notes)
                self._shared_warnings, self.batch_size = notes.pending, size
            except LVSelectError:  # each outcome will meet this error too, and report it
                pass

    def _pose(self, outcome: Outcome, notes: Notes) -> Problem:
        return pose_outcome(self._problem, self._basis, outcome, notes)

    def _table(self, fit: Fit, p_values: Array | None, added: Array) -> pd.DataFrame:
        """`p_values` are Simes's, if they are at hand, and `added` has a row for each tested
        column."""
        if p_values is None and fit.settings.groups and fit.free is None and fit.layout.cut:
            p_values = simes_p_values(fit.statistics)
        points, answers = read_points(fit.schema, fit.layout, self._at), fit.answers
        point, column = tidy.effect_rows(fit, points)
        term = answers.term_of[column]
        log10_bf = answers.tests.log10_bf[fit.layout.tiles.locate(points)[point], term]
        table = tidy.effects(fit, self._at, self._alpha)
        return apart_from(table, [*self.added, *WORKING_COLUMNS]).assign(
            log10_bf=np.where(fit.incomparable_at(points)[point, column], np.nan, log10_bf),
            nobs=fit.nobs,
            term_p=np.nan if p_values is None else p_values[term],
            term_prob=answers.terms.prob[term],
            term_log10_bf=answers.terms.log10_bf[term],
            **dict(zip(self.added, added[column].T, strict=True)),
        )

    def _added(self, fit: Fit, p_values: Array | None, averages: Averages | None) -> Array:
        """(tested columns, added): one outcome's values of the columns that were asked for."""
        term_of, added = blocks_of(fit.schema.widths).term, []
        if averages is not None:
            means = [
                term.of(column)
                for term in averages.average
                for column in np.eye(len(term.estimate))
            ]
            added += np.transpose(
                [(mean.estimate, mean.se, mean.p_value) for mean in means]
            ).tolist()
        if p_values is not None:
            added.append(p_values[term_of])
        return np.reshape(added, (len(self.added), len(term_of))).T

    def _tests(self, batch: Batch) -> Iterator[tuple[Array, str]]:
        """For each outcome of a batch, its `_added` values and the test's warning."""
        fit = batch.outline
        if not self._p_values:
            records = regressions_of(batch.problem, fit).records if self._averages else None
            for number in range(len(batch.warnings)):
                yield self._added(fit, None, records[number] if records else None), ""
            return
        shared = sources_of(self._stand_in, fit) if fit.settings.groups else None
        for number, sources in enumerate(sources_of_batch(batch.problem, fit, shared)):
            tester = Tester(sources, DEFAULT_DRAWS, Running(seed=DEFAULT_SEED, progress=False))
            p_values, too_skewed = np.transpose(
                list(map(tester.anywhere, range(len(fit.excluded))))
            )
            record = sources.regressions.records[number] if self._averages else None
            yield self._added(fit, p_values, record), skewness_warning(fit.schema, too_skewed)

    def _alone(self, outcome: Outcome) -> tuple[pd.DataFrame, Report]:
        message, reading_notes = outcome.error, outcome.notes or Notes()
        if message is None:
            try:
                problem = self._pose(outcome, reading_notes)
                fit, notes, bands, places = solve(problem, make_plan(problem, **self._fitting))
                deferred = Deferred(
                    fit, problem, False, saved_bands=bands, places=places, warns=False
                )
                test = deferred.test() if self._p_values else None
                averages = deferred.averages() if self._averages else None
                added = self._added(fit, None if test is None else test.p_values, averages)
                table = self._table(fit, None, added)
                skewed = skewness_warning(fit.schema, test.too_skewed) if test else ""
                warnings = _joined([*reading_notes.pending, *notes.pending, skewed])
                return table, Report(len(table), warnings, None)
            except Exception as error:  # whatever it is, the other outcomes go on
                message = str(error) if isinstance(error, LVSelectError) else repr(error)
        return pd.DataFrame({"prob": [np.nan]}), Report(1, None, message)

    def _together(self, outcomes: list[Outcome]) -> tuple[list[pd.DataFrame], dict[int, Report]]:
        """The table of those that can be fitted together, if any, and their reports by number."""
        values = {k: each.values for k, each in enumerate(outcomes) if each.values is not None}
        if self.batch_size == 1 or not values:
            return [], {}
        usual = are_usual(self._stand_in, matrix := np.array(list(values.values())))
        if usual.sum() < 2:
            return [], {}
        try:
            batch = solve_batch(self._stand_in, self._plan, matrix[usual])
            added, skewed = zip(*self._tests(batch), strict=True)
        except (LVSelectError, np.linalg.LinAlgError):  # one's trouble must not be the others'
            return [], {}
        if not (good := np.array([own is not None for own in batch.warnings])).any():
            return [], {}
        table, reports = self._table(batch.fit, batch.p_values, np.vstack(added)), {}
        size, numbers = len(table) // len(good), itertools.compress(values, usual)
        for k, own, last in zip(numbers, batch.warnings, skewed, strict=True):
            if own is not None:
                read = (outcomes[k].notes or Notes()).pending
                reports[k] = Report(
                    size, _joined([*read, *self._shared_warnings, *own, last]), None
                )
        return [table if good.all() else table[np.repeat(good, size)]], reports

    def __call__(self, outcomes: list[Outcome]) -> tuple[pd.DataFrame, list[Report]]:
        tables, reports = self._together(outcomes)
        for number, outcome in enumerate(outcomes):
            if number not in reports:
                table, reports[number] = self._alone(outcome)
                tables.append(table)
        owner = np.repeat(list(reports), [report.rows for report in reports.values()])
        table = pd.concat(tables, ignore_index=True).take(np.argsort(owner, kind="stable"))
        return table, [reports[number] for number in range(len(outcomes))]
