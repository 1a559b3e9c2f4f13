"""The table of the most probable models."""

from __future__ import annotations

import operator

import numpy as np
import pandas as pd

from ..datatypes import Array
from ..design.build import describe_knots
from ..errors import check_whole
from ..posterior.free.best_patterns import best_patterns
from ..posterior.free.posterior import FreePosterior
from ..posterior.logs import log_sum
from .fit_record import Fit
from .stretches import connected, describe
from .tidy import grouping_names

_COLUMNS = ["knots", "model", "size", "prob", "log10_bf"]


def _in_words(fit: Fit, resolution: int, states: Array) -> str:
    grid, pieces, parts = fit.layout.grids[resolution], fit.statistics[resolution].pieces, []
    for term, term_states in zip(fit.schema.terms, states.T, strict=True):
        for state in np.unique(term_states[term_states > 0]):
            active = (
                term_states == state
                if pieces is None
                else pieces.any(axis=1) @ (term_states == state)
            )
            where = " and ".join(describe(fit, grid, part) for part in connected(grid, active))
            grouping = f" {grouping_names(term.levels)[state]}" if term.partition else ""
            parts.append(f"{term.name}{grouping}: {where}")
    return "; ".join(parts) or "no effect"


def _best_free(fit: Fit, free: FreePosterior, count: int) -> pd.DataFrame:
    """The terms are independent, so the best models combine each term's best patterns."""
    best: list[tuple[float, float, int, tuple[str, ...]]] = [(0.0, 0.0, 0, ())]
    for term, free_term, testable in zip(
        fit.schema.terms, free.terms, np.isfinite(fit.answers.terms.prob), strict=True
    ):
        options = []
        for pattern, share, log_bf in best_patterns(free_term, count) if testable else ():
            parts = [describe(fit, free.cells, part) for part in connected(free.cells, pattern)]
            options.append(
                (share, log_bf, len(parts), (f"{term.name}: {' and '.join(parts)}",) * bool(parts))
            )
        joined = [tuple(map(operator.add, old, new)) for old in best for new in options]
        best = sorted(joined, key=lambda model: -model[0])[:count] or best  # type: ignore[arg-type]
    rows = [
        (
            "free",
            "; ".join(words) or "no effect",
            size,
            min(np.exp(share), 1),
            (log_bf - best[0][1]) / np.log(10),
        )
        for share, log_bf, size, words in best
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def best_models(fit: Fit, count: int) -> pd.DataFrame:
    count = check_whole("n", count, 1)
    if fit.free is not None:
        return _best_free(fit, fit.free, count)
    average = fit.average
    shares = average.log_bf - log_sum(average.log_bf)
    ranked: list[tuple[float, float, int, Array]] = []
    for number in map(int, np.argsort(-shares)):
        if len(ranked) == count and shares[number] < ranked[-1][0]:
            break
        best = average.resolutions[number].best_models(count)
        ranked += [
            (share + shares[number], bf, number, s) for s, bf, share in zip(*best, strict=True)
        ]
        ranked = sorted(ranked, key=lambda model: -model[0])[:count]
    rows = [
        (
            describe_knots(fit.layout.grids[number]),
            _in_words(fit, number, states),
            int(np.count_nonzero(states)),
            min(float(np.exp(share)), 1.0),
            (log_bf - ranked[0][1]) / np.log(10),
        )
        for share, log_bf, number, states in ranked
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)
