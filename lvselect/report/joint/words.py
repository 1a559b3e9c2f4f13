"""The summary and the methods paragraph of a joint test."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ...errors import counted
from ...permutation.record import holm
from ...version import __version__
from ..claims.clusters import ANY, ANY_NAME
from ..claims.stretches import describe
from ..summary import brief
from ..summary.document import Summary, Tables
from ..summary.methods import adjusting_for, drawing, tested_terms
from ..summary.numbers import (
    joined,
    limit_names,
    number,
    p_beside_terms,
    p_equals,
    p_value,
    percent,
    ratio,
)
from ..summary.table import Cell, Table
from .findings import JointFinding, Part, find, in_order
from .record import JointFit

#: The outcomes that a sentence names, the sentences on one term, and the rows of the printed table.
_MOST_NAMED, _MOST_SENTENCES, _MOST_ROWS = 8, 10, 20


class _Writer:
    def __init__(self, record: JointFit, alpha: float, labels: Mapping[str, str] | None) -> None:
        self._record, self._fit, self._alpha = record, record.fit, alpha
        self.names, self._outcomes = record.names(labels)
        self._shown = ratio if record.fit.recipe.family.ratio is not None else number

    def _subject(self, finding: JointFinding) -> str:
        return self.names.conditional(finding.term, finding.effect.name if finding.effect else None)

    def _where(self, parts: list[Part]) -> str:
        if not (placed := [part.places for part in parts if part.places is not None]):
            return "not placed"
        return describe(
            self._fit, self._record.grid, in_order(self._record, np.unique(np.concatenate(placed)))
        )

    def _size(self, part: Part) -> str:
        size, low, high = (self._shown(value).text for value in part.size)
        scale = self.names.scale(True) if self._shown is ratio else "mean effect"
        scale = "mean" if self._fit.schema.tests_the_mean and self._shown is number else scale
        return f"{scale} is {size} ({percent(1 - self._alpha)} interval {low} to {high})"

    def sentence(self, finding: JointFinding) -> str:
        parts, subject = finding.parts, self._subject(finding)
        where = "that the data do not place"
        if parts[0].places is not None:
            where = f"within a cluster {self.names.at(self._where(parts))}"
        sure = p_equals(finding.p_value)
        claim = "differs from zero" if self._fit.schema.tests_the_mean else "has an effect"
        if parts[0].outcome == ANY:
            return f"{subject} {claim} in the outcomes together, {where} ({sure})."
        widest = sorted(parts, key=lambda part: -np.size(part.places))  # type: ignore[arg-type]
        in_given_order = sorted(part.outcome for part in widest[:_MOST_NAMED])
        named = [self._outcomes[outcome] for outcome in in_given_order]
        named += [f"{len(parts) - _MOST_NAMED} more"] if len(parts) > _MOST_NAMED else []
        text = f"{subject} {claim} in {joined(named)}, {where} ({sure})."
        if not (sized := [part for part in parts if math.isfinite(part.size[0])]):
            return text
        clearest = max(sized, key=lambda part: abs(part.score))
        which = (
            f"It is clearest in {self._outcomes[clearest.outcome]}, whose"
            if len(parts) > 1
            else "The"
        )
        return f"{text} {which} {self._size(clearest)}."

    def of_term(self, term: int, found: list[JointFinding]) -> list[str]:
        own, tested = [each for each in found if each.term == term], self._record.p_values[term]
        subject = self.names.conditional(term)
        if math.isnan(tested):
            return [f"{subject}: not estimable."]
        if not own:
            text = p_beside_terms(tested, holm(self._record.p_values, term, tested), self._alpha)
            return [f"{subject}: no finding in any outcome ({text})."]
        rarest = sorted(np.argsort([each.p_value for each in own], kind="stable")[:_MOST_SENTENCES])
        sentences = [self.sentence(own[position]) for position in rarest]
        if left := len(own) - len(rarest):
            sentences.append(f"{subject} has {left} more in findings().")
        return sentences

    def table(self, found: list[JointFinding]) -> Table:
        rows: list[list[Cell]] = [
            [
                str(cluster),
                ANY_NAME if part.outcome == ANY else self._outcomes[part.outcome],
                self._subject(finding),
                self._where([part]),
                *map(self._shown, part.size),
                p_value(finding.p_value),
            ]
            for cluster, finding in enumerate(found, 1)
            for part in finding.parts
        ]
        size = self.names.scale(True) if self._shown is ratio else "estimate"
        header = [
            "cluster",
            "outcome",
            "effect",
            self.names.by,
            size,
            *limit_names(self._alpha),
            "p",
        ]
        return Table("Findings, with p-values that allow for the search", header, rows)


def _notes(record: JointFit, alpha: float) -> list[str]:
    lines = list(record.notes)
    for term, tested in zip(record.fit.schema.terms, record.terms, strict=True):
        if tested.least_p * np.isfinite(record.p_values).sum() > alpha:
            lines.append(
                f"The least possible p-value of {term.name!r} is {tested.least_p:.2g}, which is "
                "too large for a finding. There are too few groups."
            )
    return lines


def summarise(record: JointFit, alpha: float, labels: Mapping[str, str] | None) -> Summary:
    writer, terms = _Writer(record, alpha, labels), range(len(record.terms))
    found = find(record, alpha, writer.names)
    sentences = [line for term in terms for line in writer.of_term(term, found)]
    rows: list[list[Cell]] = [
        [writer.names.conditional(j), p_value(record.p_values[j])] for j in terms
    ]
    tables = {"terms": Table("Terms: an effect in any outcome, anywhere", ["term", "p"], rows)}
    if found:
        tables["findings"] = writer.table(found)
    model = f"Model of {counted(len(record.outcomes), 'outcome')}: {brief.model(record.fit)}"
    printed = [
        table
        for table in tables.values()
        if table is tables["terms"] or len(table.rows) <= _MOST_ROWS
    ]
    return Summary(sentences, Tables(tables), _notes(record, alpha), [*sentences, model], printed)


def methods(record: JointFit, alpha: float, labels: Mapping[str, str] | None) -> str:
    (names, outcomes), fit = record.names(labels), record.fit
    shown = joined(outcomes) if len(outcomes) <= _MOST_NAMED else f"{len(outcomes):,} outcomes"
    question = (
        "differ from zero" if fit.schema.tests_the_mean else f"depend on {tested_terms(fit, names)}"
    )
    groups = (
        f" from {fit.settings.groups:,} {names.units('groups', 'subjects')}"
        if fit.settings.groups
        else ""
    )
    text = (
        f"We tested where, along {names.by}, {shown} {question}{adjusting_for(fit, names)} "
        f"(lvselect {__version__}). We used {fit.nobs:,} rows{groups}."
    )
    if fit.reference_range:
        text += f" Curves were taken relative to {names.by} {fit.reference_range}."
    schemes = " ".join(term.scheme for term in record.terms)
    draws = drawing(schemes, any(term.exhaustive for term in record.terms), record.draws)
    text += (
        f" A cluster-based permutation test of regression estimates at "
        f"{np.isfinite(record.extents[0, 0]).sum():,} "
        f"places used the same arrangements for every outcome ({draws})."
    )
    if record.pairs:
        text += f" Clusters joined across {counted(record.pairs, 'pair')} of neighbouring outcomes."
    if len(outcomes) > 1:
        allowing = (
            ", allowing for their correlation" if all(t.whitened for t in record.terms) else ""
        )
        text += f" A further statistic summed the evidence over the outcomes{allowing}."
    over_terms = ", and over terms by Holm's rule" if len(record.terms) > 1 else ""
    return (
        f"{text} The familywise error was held at {alpha:g} over all outcomes and "
        f"places{over_terms}. A significant cluster contains an effect, though perhaps not "
        "throughout."
    )
