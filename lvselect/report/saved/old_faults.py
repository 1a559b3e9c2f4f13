"""What a file of an old format may have got wrong. It keeps its numbers, and says so."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...design.coordinate.visits import MOST_VISITS
from ...fit import Fit


def _faults(fit: Fit, has_averages: bool, version: int) -> Iterator[str]:
    reference, settings, baseline = fit.schema.reference, fit.settings, fit.layout.baseline
    if version < 6 and any(note.startswith("The residual variance is") for note in fit.notes):
        yield "has too narrow intervals and too small p-values where the rows vary most"
    if version >= 5:
        return
    if (
        fit.schema.weights
        and settings.groups
        and (fit.free or settings.cov_struct != "independent")
    ):
        yield "compared rows within groups, which is wrong if the weights differ within them"
    if reference is not None and "second groups" in fit.recipe.roles and not settings.crossed:
        yield "took the reference in the coarser of two nested groupings"
    if (
        reference is not None
        and has_averages
        and baseline.low[0] < reference.low - reference.tolerance
    ):
        if baseline.high[0] > reference.high + reference.tolerance and not baseline.periodic:
            yield "counts the places before the reference in its average and its trend"
    if settings.crossed and has_averages and fit.recipe.family.is_linear:
        yield "has trends that depend on the order of the crossed groupings, if rows were missing"
    if fit.values is not None and baseline.size and len(fit.values) <= MOST_VISITS:
        if np.linalg.matrix_rank(baseline.values(fit.values[None]), 1e-6) < len(fit.values):
            yield "has a baseline that cannot follow the visits' means, which can hide an effect"


def known_faults(fit: Fit, has_averages: bool, version: int) -> Iterator[str]:
    for fault in _faults(fit, has_averages, version):
        yield f"This result was saved by an earlier version, and {fault}. Fit the model again."
