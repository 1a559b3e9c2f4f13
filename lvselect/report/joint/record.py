"""What a test of several outcomes found, and its effects as readers or tables name them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...comparisons import as_tested
from ...datatypes import Array
from ...fit import Fit
from ...grid import Grid
from ...permutation.joint import JointTerm
from ..estimands import for_readers, tested_columns
from ..names import Names


@dataclass(frozen=True)
class JointFit:
    fit: Fit  # of a stand-in outcome. It gives the names and the design, and none of the numbers.
    outcomes: list[str]
    pairs: int  # of neighbours
    grid: Grid  # the places
    extents: Array  # as in `PermutationTest`
    terms: list[JointTerm]
    draws: int
    notes: list[str]

    @property
    def p_values(self) -> Array:
        return np.array([term.p_value for term in self.terms])

    def names(self, labels: Mapping[str, str] | None) -> tuple[Names, list[str]]:
        """The names of the model's parts, and of the outcomes."""
        if not isinstance(labels, Mapping):
            return Names(self.fit, labels), self.outcomes
        others = {key: value for key, value in labels.items() if key not in self.outcomes}
        return Names(self.fit, others), [str(labels.get(name, name)) for name in self.outcomes]


class Effect(NamedTuple):
    term: int
    name: str
    contrast: Array  # of the term's columns
    tested: int  # the contrast of the test that it is a multiple of


def effects_of(fit: Fit, names: Names | None) -> list[Effect]:
    """The tested columns; or with `names`, the effects that readers are given."""
    estimands, effects = tested_columns(fit) if names is None else for_readers(fit), []
    captions = estimands.names if names is None else estimands.captions(fit, names)
    for number, (term, caption) in enumerate(
        zip(estimands.term_of.tolist(), captions, strict=True)
    ):
        contrast = estimands.contrast(fit, number)
        (tested,), _ = as_tested(fit.schema.terms[term], contrast[None])
        effects.append(Effect(term, caption, contrast, tested))
    return effects
