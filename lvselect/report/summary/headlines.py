"""What a summary says first of each term: whether it matters, how much, and where."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ...datatypes import Array
from ...design.coordinate.sampling import CURVE_ROWS
from ...estimates.averages.inference import MOST_PAIRED
from ...estimates.averages.record import WITHIN_ONLY
from ...estimates.bands import Mean
from ...fit import Fit
from ...grid import connected
from ..claims.clusters import ANY
from ..claims.evidence import NO_EFFECT, NOT_ESTIMABLE
from ..claims.findings import Answer, Finding
from ..claims.stretches import describe
from ..names import Names
from ..tables.averages import term_p_value
from .numbers import joined, number, p_beside_terms, p_equals, percent, probability_is, ratio

#: A term with more effects than the first leaves its sizes to the table, and one with more findings
#: than the second gives only where they lie together.
_MOST_SIZES, _MOST_PLACES = 2, 3


class Headlines:
    """The opening sentences of an answer that has findings and averages."""

    def __init__(self, fit: Fit, names: Names, answer: Answer) -> None:
        assert answer.findings is not None and answer.averages is not None
        self._fit, self._names, self._answer = fit, names, answer
        self._test, self._averages = answer.findings.test, answer.averages
        self._estimands = answer.discoveries.estimands
        self._as_ratios = fit.recipe.family.ratio is not None
        # Groups of a row or two, such as couples, are no panel.
        is_panel = fit.nobs >= CURVE_ROWS * fit.settings.groups and not fit.settings.strata
        self._between = np.where(is_panel, self._averages.between, np.nan)
        self._captions, self._sizes = self._estimands.captions(fit, names), answer.findings.sizes

    def _effects(self, term: int) -> list[int]:
        return np.flatnonzero(self._estimands.term_of == term).tolist()

    def _texts(self, mean: Mean) -> list[str]:
        shown = ratio if self._as_ratios else number
        return [shown(value).text for value in mean.interval(self._answer.alpha)]

    def _on_average(self, term: int) -> str:
        """The words "on average", with the comparison that it makes if the term varies within
        groups."""
        if self._names.averaged_over:
            return f"on average {self._names.averaged_over}"
        if math.isnan(between := self._between[term]):
            return "on average"
        return f"on average {'within' if between < WITHIN_ONLY else 'within and between'} groups"

    def _how_much(self, term: int, name_the_level: bool) -> str:
        """Such as "sex, female vs male: -0.313 on average (-0.335 to -0.290; p < 0.001)"."""
        names, effects, average = self._names, self._effects(term), self._on_average(term)
        subject, means = names.conditional(term), list(map(self._sizes.average, effects))
        scale = f"{names.scale(True)} " if self._as_ratios else ""
        level = f"{percent(1 - self._answer.alpha)} interval " if name_the_level else ""
        if len(effects) == 1 and self._captions[effects[0]] != names.term(term):
            subject += f", {self._captions[effects[0]]}"
        if math.isnan(p_value := term_p_value(self._fit, self._averages.average, term)):
            return f"{subject}: the average is not estimable"
        if len(effects) == 1:
            size, low, high = self._texts(means[0])
            return (
                f"{subject}: {scale}{size} {average} ({level}{low} to {high}; {p_equals(p_value)})"
            )
        differ = "its levels differ" if self._fit.schema.terms[term].levels else "it has an effect"
        if p_value > self._answer.alpha:
            differ = f"no evidence that {differ}"
        text = f"{subject}: {differ} {average} ({p_equals(p_value)})"
        if len(effects) > _MOST_SIZES:
            return text + self._largest(term, scale)
        sizes = [
            "{} {}{} ({} to {})".format(self._captions[effect], scale, *self._texts(mean))
            for effect, mean in zip(effects, means, strict=True)
            if mean.se > 0
        ]
        return f"{text}, with {joined(sizes)}" if sizes else text

    def _largest(self, term: int, scale: str) -> str:
        """A factor's largest difference, or any other term's largest effect. A rare level's is
        large by chance, so those that differ from zero come first."""
        described, average = self._fit.schema.terms[term], self._averages.average[term]
        means = {
            self._captions[effect]: self._sizes.average(effect) for effect in self._effects(term)
        }
        if described.levels and described.factors and len(described.levels) <= MOST_PAIRED:
            levels = zip(
                map(self._names.level, described.levels),
                np.array(described.factors[0].rows),
                strict=True,
            )
            pairs = itertools.permutations(levels, 2)
            means = {f"{a} vs {b}": average.of(one - other) for (a, one), (b, other) in pairs}
            means = {name: mean for name, mean in means.items() if mean.estimate > 0}
        if not (known := {name: mean for name, mean in means.items() if mean.se > 0}):
            return ""
        name = max(
            known,
            key=lambda name: (known[name].differs(self._answer.alpha), abs(known[name].estimate)),
        )
        kind = "difference" if described.levels else "effect"
        return "; the largest {} is {}, {}{} ({} to {})".format(
            kind, name, scale, *self._texts(known[name])
        )

    def _slope(self, term: int) -> str:
        """The trend of a single effect on a line, if that is what shows it to vary."""
        effect, *others = self._effects(term)
        if others or len(self._averages.trends) != 1:
            return ""
        trend = self._averages.trends[0][term].of(self._estimands.contrast(self._fit, effect))
        if not trend.differs(self._answer.alpha):
            return ""
        scale = " on the log scale" if self._as_ratios else ""
        return f", by {number(trend.estimate).text} {self._names.step}{scale}"

    def _whether_it_varies(self, term: int) -> str:
        p_value, by = self._test.terms[term].p_varies, self._names.by
        if math.isnan(p_value):
            return "."
        if p_value > self._answer.alpha:
            link = ", with" if len(self._effects(term)) == 1 else ". There is"
            return f"{link} no clear sign that it varies with {by} ({p_equals(p_value)})."
        return f". It varies with {by} ({p_equals(p_value)}){self._slope(term)}."

    def _at(self, parts: list[Array]) -> str:
        places = [describe(self._fit, self._answer.grid, part) for part in parts[:_MOST_PLACES]]
        if len(parts) > _MOST_PLACES:
            places.append(f"{len(parts) - _MOST_PLACES} more")
        return self._names.at(joined(places))

    def _one_place(self, row: Finding, signed: bool) -> str:
        """A test's cluster holds an effect somewhere. Only the posterior says that each point
        does."""
        effect = "an effect"
        if signed and row.effect != ANY and not math.isnan(row.size[0]):
            effect = "a positive effect" if row.size[0] > 0 else "a negative effect"
        assert row.pieces is not None
        grid = self._answer.grid
        if grid.circular and len(row.pieces) == grid.size:
            where = f"all round the cycle of {self._names.by}"
        else:
            where = self._at([row.pieces])
        if not row.wider:
            return f"{effect} {where} ({probability_is(row.prob)})"
        return f"{effect} within a cluster {where} ({p_equals(row.p_value)})"

    def _where(self, term: int, rows: list[Finding]) -> str:
        several = len(self._effects(term)) > 1
        placed = [row for row in rows if row.pieces is not None and not (several and row.flat)]
        if not placed:
            if all(row.flat for row in rows):
                return ""
            p_value = min(row.p_value for row in rows)
            by = self._names.by
            return (
                f" There is an effect ({p_equals(p_value)}), though no one range of {by} stands "
                "out."
            )
        opening = "There is"
        if not math.isnan(self._between[term]) and any(row.wider for row in placed):
            if self._test.terms[term].within_groups:
                opening = "Within groups, there is"
            elif self._between[term] >= WITHIN_ONLY:
                opening = f"Comparing the groups at each {self._names.by}, there is"
        if not several and len(placed) <= _MOST_PLACES:
            signed = len({row.size[0] > 0 for row in placed}) > 1
            signed |= placed[0].size[0] * self._sizes.average(placed[0].effect).estimate < 0
            return f" {opening} {joined([self._one_place(row, signed) for row in placed])}."
        mask = np.zeros(self._answer.grid.size, dtype=bool)
        for row in placed:
            mask[row.pieces] = True
        where = self._at(connected(self._answer.grid, mask))
        return f" {opening.removesuffix('is')}are findings {where}."

    def _nothing_found(self, term: int, verdict: str) -> str:
        if math.isnan(own := self._test.p_values[term]):
            return ""
        if NO_EFFECT in verdict and not verdict.startswith("inconclusive"):
            return f" There is {verdict}."
        tested = p_beside_terms(own, self._test.across_terms(term, own), self._answer.alpha)
        return f" The search along {self._names.by} gives no finding ({tested})."

    def of_term(self, term: int, verdict: str, name_the_level: bool) -> str:
        """`verdict` is the posterior's evidence on an effect anywhere."""
        rows = [row for row in self._answer.rows if row.term == term]
        no_average = math.isnan(term_p_value(self._fit, self._averages.average, term))
        if verdict == NOT_ESTIMABLE and no_average and not rows:
            return f"{self._names.conditional(term)}: {NOT_ESTIMABLE}."
        where = self._where(term, rows) if rows else self._nothing_found(term, verdict)
        return self._how_much(term, name_the_level) + self._whether_it_varies(term) + where
