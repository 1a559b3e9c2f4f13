"""The most probable patterns of one term, with their probabilities computed and not counted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from ...datatypes import Array
from ..logs import log_sum
from .given_pattern import log_bf
from .kinds import STRETCHES
from .posterior import FreeTerm
from .prior import LOG_PRIOR_ODDS, log_prior


class Scored(NamedTuple):
    pattern: Array
    log_probability: float
    log_bf: float  # against no effect


def best_patterns(term: FreeTerm, count: int) -> list[Scored]:
    """The most often drawn, improved by moving one switch at a time."""
    active, cells = term.patterns.active, term.patterns.active.shape[1]
    prior, odds = log_prior(cells), term.log_bf + LOG_PRIOR_ODDS
    nothing = np.zeros(cells, dtype=bool)
    known = {nothing.tobytes(): Scored(nothing, float(log_expit(-odds)), 0.0)}

    def score(pattern: Array) -> None:
        switches = np.count_nonzero(np.diff(pattern))
        if pattern.tobytes() not in known and switches < len(prior):
            each = [log_bf(term.likelihood, pattern, setting) for setting in range(prior.shape[1])]
            weight = float(log_sum(prior[switches] + each)) + np.log(term.prior_of_stretches)
            chance = term.prior_of_stretches * np.exp(log_sum(prior[switches]))
            if pattern.all():  # the other kinds of effect are nowhere zero
                weight = float(log_sum(np.append(weight, term.log_weights[STRETCHES + 1 :])))
                chance += 1 - term.prior_of_stretches
            share = weight - term.log_bf + log_expit(odds)
            known[pattern.tobytes()] = Scored(pattern, share, weight - np.log(chance))

    if term.kinds is not None:
        score(~nothing)
    drawn, times = np.unique(active, axis=0, return_counts=True)
    for pattern in drawn[np.argsort(-times, kind="stable")[: 2 * count + 10]]:
        score(pattern)
    explored = {nothing.tobytes()}
    while True:
        best = sorted(known.values(), key=lambda scored: -scored.log_probability)[:count]
        fresh = next(
            (scored.pattern for scored in best if scored.pattern.tobytes() not in explored), None
        )
        if fresh is None:
            return best
        explored.add(fresh.tobytes())
        switches = np.flatnonzero(np.diff(fresh))
        for cell in {0, cells - 1, *switches, *(switches + 1)}:
            score(fresh ^ (np.arange(cells) == cell))
