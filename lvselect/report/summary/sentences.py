"""The findings in words: where, how large, how sure, and what supports each."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from ...fit import Fit
from ..claims.clusters import ANY
from ..claims.findings import BOTH, POSTERIOR, TEST, Answer, Finding
from ..claims.stretches import Stretch, describe, stated_ends
from ..names import Names
from ..ratios import exponential
from .numbers import number, p_equals, percent, probability

#: Columns whose sizes one sentence gives, and sentences on one term.
_MOST_SIZES, _MOST_SENTENCES = 4, 8
_SUPPORT = {
    BOTH: "both the test and the posterior",
    POSTERIOR: "the posterior alone",
    TEST: "the test alone",
}
CLUSTER_CAUTION = (
    "A cluster of the permutation test holds an effect, but need not have one at each of its "
    "points, and its ends are not an onset. It lies where the estimates are largest, so its mean "
    "tends to overstate a weak effect. Its interval allows for that."
)


class Sentences:
    """The sentences of one answer. Sizes are given as ratios for a yes/no or count outcome, or if
    asked."""

    def __init__(self, fit: Fit, names: Names, answer: Answer, exponentiate: bool = False) -> None:
        self._fit, self._names, self._answer = fit, names, answer
        self._as_ratios = exponentiate or fit.recipe.family.ratio is not None
        self._captions = answer.discoveries.estimands.captions(fit, names)

    def _from_to(self, alike: list[Stretch]) -> str:
        """Such as "from age 14.1 (13.5 to 14.6) to 18 (the end of the data)"."""
        fit, limits, shown = self._fit, np.array([stretch.ends for stretch in alike]), []
        places = np.ravel(stated_ends(fit, self._answer.discoveries.pieces.grid, alike[0].pieces))
        # The widest limits on each side, which on a circle may lie across its origin.
        period = fit.schema.coordinates[0].period or np.inf
        reach = (limits - places[:, None]) * [-1, 1]
        widest = np.where(reach < -1e-9 * abs(places).max(), reach + period, reach).argmax(axis=0)
        lows, highs = np.take_along_axis(limits, widest[None], axis=0)[0].T
        for place, low, high, edge in zip(places, lows, highs, ("start", "end"), strict=True):
            inside = fit.layout.baseline.low[0] < place < fit.layout.baseline.high[0]
            limit = f"the {edge} of the {'estimable range' if inside else 'data'}"
            if fit.schema.reference and fit.schema.reference.place is not None:
                beside = np.isclose(
                    place, fit.schema.reference.edges, rtol=0, atol=fit.schema.reference.tolerance
                )
                limit = "next to the reference" if beside.any() else limit
            interval = f"{fit.show(0, low)} to {fit.show(0, high)}"
            shown.append(f"{fit.show(0, place)} ({interval if low != high else limit})")
        return f"from {self._names.by} {shown[0]} to {shown[1]}"

    def _where(self, alike: list[Finding]) -> str:
        first, grid = alike[0], self._answer.grid
        if first.pieces is None:
            nowhere = (
                f"over the range as a whole, though no one range of {self._names.by} stands out"
            )
            return "on average" if first.flat else nowhere
        at = self._names.at(describe(self._fit, grid, first.pieces))
        if not first.wider:
            stretches = [finding.stretches[0] for finding in alike]
            if grid.circular and len(first.pieces) == grid.size:
                return f"all round the cycle of {self._names.by}"
            if stretches[0].ends is not None:
                return self._from_to(stretches)
            return at
        where = f"within a cluster {at}"
        if not first.stretches:
            return where
        if len(grid.shape) > 1 or len(first.stretches) > _MOST_SIZES:
            return f"{where}, and the posterior places it in a part of that"
        coarse = self._answer.discoveries.pieces.grid
        ranges = [describe(self._fit, coarse, stretch.pieces) for stretch in first.stretches]
        return f"{where}, and the posterior places it at {', '.join(ranges)}"

    def _size(self, finding: Finding) -> str:
        fit, names = self._fit, self._names
        if finding.effect == ANY:
            return "its levels or columns differ when taken together"
        kind = "mean" if fit.schema.tests_the_mean else "mean effect"
        kind = names.scale(True) if self._as_ratios else kind
        if (caption := self._captions[finding.effect]) != names.term(finding.term):
            kind += f" of {caption}"
        if finding.pieces is None or finding.flat:
            kind = f"{self._names.averaged_over or 'over the whole range'}, {kind}"
        if math.isnan(finding.size[0]):
            return f"{kind} not {'clear of zero' if finding.pieces is None else 'estimable'}"
        values = exponential(fit, np.array(finding.size)) if self._as_ratios else finding.size
        size, low, high = (number(value).text for value in values)
        return f"{kind} {size} ({percent(1 - self._answer.alpha)} interval {low} to {high})"

    def _evidence(self, alike: list[Finding]) -> str:
        """The weakest of the p-values and of the probabilities."""
        first, parts = alike[0], []
        if not math.isnan(first.p_value):
            parts.append(p_equals(max(finding.p_value for finding in alike)))
        if not math.isnan(first.prob) and first.support != TEST:
            prob = min(finding.prob for finding in alike)
            bound = "" if first.pieces is None else "at least "
            text = probability(prob).text
            extreme = {">0.999": "above 0.999", "<0.001": "below 0.001"}
            parts.append(f"probability {extreme.get(text, bound + text)}")
        if self._answer.findings is not None:
            parts.append(f"supported by {_SUPPORT[first.support]}")
        return ", ".join(parts)

    def _claim(self, term: int) -> str:
        schema = self._fit.schema
        if not schema.tests_the_mean:
            return f"{self._names.conditional(term)} has an effect"
        if schema.offset:
            return "The mean differs from the offset"
        on_link = not self._fit.recipe.family.is_linear
        return "The mean differs from zero" + (" on the link scale" if on_link else "")

    def _sentence(self, alike: list[Finding]) -> str:
        """A sentence on some findings of one term that have the same extent and support."""
        sizes = [self._size(finding) for finding in alike[:_MOST_SIZES]]
        if len(alike) > _MOST_SIZES:
            sizes.append(f"{len(alike) - _MOST_SIZES} more in findings()")
        where = self._where(alike)
        if self._fit.schema.tests_the_mean and alike[0].pieces is None:
            where = "somewhere"
        return f"{self._claim(alike[0].term)} {where}: {'; '.join(sizes)}; {self._evidence(alike)}."

    def of_term(self, term: int) -> list[str]:
        """A sentence for each finding. Of very many, the widest are given."""
        extents: dict[tuple[object, ...], list[Finding]] = defaultdict(list)
        for row in self._answer.rows:
            if row.term == term:
                parts = [row.pieces, *(stretch.pieces for stretch in row.stretches)]
                extents[(row.support, *(np.asarray(part).tobytes() for part in parts))].append(row)
        sets, volumes = list(extents.values()), self._answer.grid.volumes
        if len(sets) <= _MOST_SENTENCES:
            return list(map(self._sentence, sets))
        widest = np.argsort([-volumes[alike[0].pieces].sum() for alike in sets], kind="stable")
        left = sum(len(sets[number]) for number in widest[_MOST_SENTENCES - 1 :])
        lines = [self._sentence(sets[number]) for number in sorted(widest[: _MOST_SENTENCES - 1])]
        return [
            *lines,
            f"{self._names.conditional(term)} has {left} narrower findings in findings().",
        ]
