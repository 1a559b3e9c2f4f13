"""``fit_joint``: read the outcomes, put them on one design, and test them together."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from .. import limits
from ..checks.review import review_rows
from ..data.names import caller_context
from ..data.partitioned import is_dask
from ..datatypes import Array, Rows
from ..deferred import DEFAULT_DRAWS, DEFAULT_SEED, check_draws
from ..design.coordinate.visits import is_balanced
from ..design.layout import mean_at_each_value
from ..design.likelihood.correlation import UNSTRUCTURED
from ..errors import DataError, Notes, OptionError, counted, kind_of, listing, reject_unknown
from ..estimates.places import extents_of
from ..fit import Fit
from ..fitting import can_hold_all_terms, solve, sources_of, sources_of_batch
from ..model import LocalSelection
from ..permutation.groups import BUNDLES
from ..permutation.joint import JointTester, OneOutcome
from ..permutation.record import skewness_warning
from ..permutation.sources import Sources
from ..problem import Problem, make_plan, with_outcomes
from ..report.joint.record import JointFit
from ..running import Running
from .joint_results import JointResults
from .neighbours import adjacency
from .reading import Outcome, Reader, outcome_names, pose_outcome, with_defaults


def _rows(problem: Problem) -> Rows:
    return problem.dataset.rows.in_memory


def _size(outcome: Outcome) -> float:
    """Its rows; infinite if they are the shared ones."""
    return np.inf if outcome.dataset is None else len(outcome.dataset.rows.in_memory)


def _values(outcome: Outcome) -> Array:
    values = outcome.values if outcome.dataset is None else outcome.dataset.rows.in_memory.outcome
    return cast(Array, values)


def _read(reader: Reader, name: str) -> Outcome:
    if np.ptp(_values(outcome := reader.read(name))) == 0:
        raise DataError(
            f"The outcome {name!r} is constant, so there is nothing to test. Leave it out."
        )
    return outcome


class _Design:
    """The rows that any outcome has, with a stand-in outcome. They fix the places and the units."""

    def __init__(
        self, reader: Reader, outcomes: list[Outcome], fitting: dict[str, Any], said: list[str]
    ) -> None:
        """`said` has the notes on the covariates, which need no repeating."""
        self._reader, self._fitting, self._said = reader, fitting, said
        self._basis = reader.basis
        # The test reads no knots, and free ones are slow.
        if isinstance(reader.basis.get("knots"), str):
            self._basis = {
                key: value for key, value in reader.basis.items() if key not in ("knots", "cells")
            }
        self.warnings: dict[str, list[tuple[str, str]]] = defaultdict(list)

        # The stand-in is the fullest outcome, with its gaps filled. No order, name or unit
        # of the outcomes changes it.
        def fullness(outcome: Outcome) -> tuple[float, bytes]:
            values = _values(outcome)
            return _size(outcome), np.argsort(abs(values - values.mean())).tobytes()

        stand_in = max(outcomes, key=fullness)
        if _size(stand_in) < reader.size:
            stand_in = reader.filled(stand_in.name)
        self.problem, self.fit, _ = self._solve(stand_in)
        histogram = self.problem.histograms[0]
        if not can_hold_all_terms(self.problem):
            raise DataError(
                "There are too few groups or rows to adjust each term for all the others, which a "
                "joint test does. Test fewer terms."
            )
        # No one outcome may choose the baseline that all share. It matters only where the levels
        # are unbalanced over the points, and there a mean for each point serves every outcome.
        self._can_share = is_balanced(_rows(self.problem))
        grouped = self.fit.recipe.family.is_linear and self.fit.settings.groups
        if (
            grouped
            and not self._can_share
            and (by_value := mean_at_each_value(self.fit.layout, histogram))
        ):
            self.fit, self._can_share = dataclasses.replace(self.fit, layout=by_value), True
        self.sources = self._sources(self.problem, self.fit, None)

    def _solve(self, outcome: Outcome) -> tuple[Problem, Fit, Notes]:
        problem = pose_outcome(self._reader.problem, self._basis, outcome, Notes())
        fit, notes, *_ = solve(problem, make_plan(problem, **self._fitting))
        return problem, fit, notes

    @staticmethod
    def _sources(problem: Problem, fit: Fit, like: Sources | None) -> Sources:
        """Independent rows are flipped and permuted too, since that keeps the outcomes'
        correlation."""
        sources = sources_of(problem, fit, like.places if like else None)
        sources.groupings = sources.groupings or [np.arange(len(sources.rows))]
        return sources

    def _note(self, name: str, notes: Notes) -> None:
        for text in (text for text in notes.pending if text not in self._said):
            self.warnings[kind_of(text, name)].append((name, text))

    def _positions(self, problem: Problem) -> Array:
        positions = problem.dataset.positions
        return np.arange(len(_rows(problem))) if positions is None else positions

    def _own_values(self, outcome: Outcome) -> Array | None:
        """Its values on the design's rows, if it has them all."""
        if outcome.dataset is None:
            return outcome.values
        if _size(outcome) < self._reader.size:
            return None
        return _rows(pose_outcome(self._reader.problem, self._basis, outcome, Notes())).outcome

    def members(self, outcomes: list[Outcome], running: Running) -> list[OneOutcome]:
        """Gaussian curves on a shared grid share all of the design, since no baseline bears on its
        points. Any other outcome is fitted and checked on its own rows."""
        on_points = self.sources.places.points is not None or self.fit.values is not None
        shares = self.fit.recipe.family.is_linear and self.fit.settings.groups and on_points
        shares = shares and (self._can_share or len(self.fit.schema.coordinates) > 1)
        members, shared = {}, {}
        for outcome in running.bar(iterable=outcomes, unit=" outcomes", desc="Reading"):
            self._note(outcome.name, outcome.notes or Notes())
            if shares and (values := self._own_values(outcome)) is not None:
                shared[outcome.name] = values
                continue
            problem, fit, notes = self._solve(outcome)
            if fit.schema.columns != self.fit.schema.columns:
                raise DataError(
                    f"The outcome {outcome.name!r} is missing for a whole level of a factor, so it "
                    "cannot be tested with the others. Leave it, or that level, out."
                )
            self._note(outcome.name, notes)
            rows = np.searchsorted(self._positions(self.problem), self._positions(problem))
            members[outcome.name] = OneOutcome(self._sources(problem, fit, self.sources), rows)
        if shared:
            batch, fit = with_outcomes(self.problem, np.array(list(shared.values()))), self.fit
            layout, said = (
                dataclasses.replace(fit.layout, outcome_centre=0.0),
                [Notes() for _ in shared],
            )
            review_rows(batch.rows.in_memory, layout, fit.schema, fit.recipe.family, said)
            each = sources_of_batch(batch, fit, self.sources)
            for name, sources, notes in zip(shared, each, said, strict=True):
                members[name] = OneOutcome(sources, slice(None))
                self._note(name, notes)
        return [members[outcome.name] for outcome in outcomes]


def _merged(alike: list[tuple[str, str]]) -> str:
    """One warning, from the outcomes' names and texts of one kind."""
    text = alike[0][1]
    same = dict.fromkeys(name for name, own in alike if own == text)
    others = dict.fromkeys(name for name, own in alike if own != text)
    more = f" The same holds for {listing(others)}, with figures of their own." if others else ""
    return f"For {listing(same)}: {text}{more}"


def fit_joint(
    formula: str,
    data: Any,
    outcomes: Iterable[str],
    *,
    neighbours: Any = None,
    draws: int = DEFAULT_DRAWS,
    seed: int = DEFAULT_SEED,
    progress: bool | str = "auto",
    **options: Any,
) -> JointResults:
    """Test several outcomes together, such as the components of a force or the channels of an EEG.

    It is the permutation test of :func:`lvs`, with the same arrangements for every outcome. Its
    level holds over all the outcomes, places and terms.

    Parameters
    ----------
    formula : str
        A formula without a left side, such as ``"~ local(group, by=time)"``.
    data : DataFrame or dict
        The covariates and the outcomes, in memory. An outcome with missing values keeps its other
        rows.
    outcomes : list of str
        The outcomes' columns.
    neighbours : list of pairs, DataFrame or matrix, optional
        The outcomes across which a cluster may reach: pairs of names, or a matrix in the order of
        `outcomes`, as MNE's ``find_ch_adjacency`` gives. By default no outcome borders on another.
    draws, seed
        As in :meth:`LocalSelectionResults.clusters`.
    progress : bool or "auto", default "auto"
        Whether to show a bar. "auto" shows one after a few seconds.
    **options
        Any option of :func:`lvs` but `strata` and ``cov_struct="unstructured"``.

    Returns
    -------
    JointResults

    See Also
    --------
    fit_many : Screen many outcomes one by one.

    Examples
    --------
    >>> import lvselect as lv
    >>> growth = lv.datasets.load_growth()
    >>> growth["speed"] = growth.groupby("child").height.diff() / growth.age.diff()
    >>> joint = lv.fit_joint("~ local(sex, by=age)", growth, ["height", "speed"], groups="child")
    >>> sorted(set(joint.findings().outcome))
    ['any', 'height', 'speed']
    """
    reject_unknown(options, LocalSelection.from_formula, fit_joint)
    running, draws = Running(seed=seed, progress=progress), check_draws(draws)
    if is_dask(data):
        raise OptionError("fit_joint does not support a Dask DataFrame. Compute it first.")
    names, notes = outcome_names(outcomes, distinct=True), Notes()
    reader = Reader(formula, data, options, caller_context(), notes)
    if _rows(reader.problem).strata is not None or reader.problem.cov_struct == UNSTRUCTURED:
        raise OptionError(
            'fit_joint does not support strata= or cov_struct="unstructured". Use fit_many, which '
            "tests each outcome alone."
        )
    places = min(
        np.prod([len(each.count) for each in reader.problem.histograms], dtype=float), limits.PLACES
    )
    if (groups := _rows(reader.problem).group_count) > 0:
        remedy = "Test fewer outcomes at once, or average neighbouring points."
        limits.check(len(names) * places, limits.JOINT_PLACES, "outcomes times places", remedy)
        if reader.size >= groups * places / 2:  # curves on a shared grid, which has those places
            size = (
                min(groups, BUNDLES)
                * len(names)
                * places
                * max(reader.problem.dataset.schema.widths)
            )
            limits.check(size, limits.JOINT_VALUES, "units times outcomes times places", remedy)
    adjacent, read = adjacency(neighbours, names), [_read(reader, name) for name in names]

    design = _Design(
        reader, read, with_defaults(LocalSelection.fit, {"progress": False}), notes.lines
    )
    members, schema = design.members(read, running), design.fit.schema
    tester = JointTester(design.sources, members, adjacent, draws, running)
    terms = [tester.term(number) for number in range(len(schema.terms))]

    total = len(_rows(design.problem))
    lacking = {
        name: total - len(member.sources.rows) for name, member in zip(names, members, strict=True)
    }
    if gaps := [f"{name!r} ({counted(count, 'row')})" for name, count in lacking.items() if count]:
        notes.add(
            f"Missing values were left out of each outcome alone: {listing(gaps, quoted=False)}."
        )
    for alike in design.warnings.values():
        notes.warn(_merged(alike))
    if skewed := skewness_warning(schema, [term.too_skewed for term in terms]):
        notes.warn(skewed)
    notes.issue()
    sources = design.sources
    record = JointFit(
        fit=dataclasses.replace(
            design.fit, settings=dataclasses.replace(design.fit.settings, formula=formula)
        ),
        outcomes=names,
        pairs=int(adjacent.sum()) // 2,
        grid=sources.grid,
        extents=extents_of(sources.grid, sources.rows),
        terms=terms,
        draws=draws,
        notes=notes.lines,
    )
    return JointResults(record, reader.problem, reader.basis, read, progress)
