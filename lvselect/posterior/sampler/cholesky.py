"""The sampler's state: a model, and the Cholesky factors that are updated with it.

Each independent part of the model (a region, or everything when the regions are coupled) keeps
the factor of P on its active columns, so adding or removing a column costs the square of their
number. numba caches by file: after changing this one, touch kernel.py, which inlines it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...datatypes import Array
from ..compiled import leaf, merged
from ..linear_system import System


class State(NamedTuple):
    states: Array
    included: Array  # the set T
    factor: Array  # (1 or 2, parts, k, k): of P, and of L when it is not diagonal
    solved: Array  # (parts, k): the factor's inverse times c
    columns: Array
    sizes: Array  # active columns in each part
    totals: Array  # active tests, terms in T, the rate's number, and 1 after an overflow
    tau: Array
    chances: Array  # (units, most states): scratch
    before: Array  # like `states`: scratch for undoing a move
    rate_logs: Array  # (rates,): scratch
    losses: Array  # (units, 2): scratch for a test's log chance of being off, and its share of u


@leaf
def _append(m: System, s: State, column: int) -> float:
    """Add a column, and return the gain in the log likelihood."""
    width, side = len(m.term), m.gram.shape[1]
    unit = column // width
    part = 0 if m.coupled else unit
    k = s.sizes[part]
    if k == s.columns.shape[1]:
        s.totals[3] = 1
        return -math.inf
    s.columns[part, k] = column
    block, place = divmod(column, side)
    term, smoothed = m.term[column - unit * width], len(m.roughness) > 0
    value = m.score[column]
    pivot = prior_entry = 0.0
    for i in range(k + 1):
        other = s.columns[part, i]
        prior_entry = m.ridge[column] if i == k else 0.0
        if smoothed:
            if m.term[other % width] == term:
                dot = 0.0
                for r in range(m.vectors.shape[1]):
                    dot += m.vectors[column, r] * m.vectors[other, r]
                prior_entry += dot * m.roughness[m.pattern[term], unit, other // width]
        pivot = prior_entry
        if 0 <= other - block * side < side:
            pivot += m.gram[block, place, other - block * side]
        for r in range(m.coupling.shape[1]):
            pivot -= m.coupling[column, r] * m.coupling[other, r]
        for r in range(i):
            pivot -= s.factor[0, part, i, r] * s.factor[0, part, k, r]
        if smoothed:
            for r in range(i):
                prior_entry -= s.factor[1, part, i, r] * s.factor[1, part, k, r]
        if i < k:
            s.factor[0, part, k, i] = pivot / s.factor[0, part, i, i]
            value -= s.factor[0, part, k, i] * s.solved[part, i]
            if smoothed:
                s.factor[1, part, k, i] = prior_entry / s.factor[1, part, i, i]
    pivot = max(pivot, prior_entry)
    s.factor[0, part, k, k] = math.sqrt(pivot)
    if smoothed:
        s.factor[1, part, k, k] = math.sqrt(prior_entry)
    s.solved[part, k] = value / s.factor[0, part, k, k]
    s.sizes[part] = k + 1
    return 0.5 * (math.log(prior_entry / pivot) + s.tau[0] * value * value / pivot)


@leaf
def _delete(s: State, part: int, position: int) -> None:
    """Remove the column at `position`, and make the factors triangular again by rotations."""
    k = s.sizes[part] - 1
    for i in range(position, k):
        s.columns[part, i] = s.columns[part, i + 1]
    for f in range(s.factor.shape[0]):
        for i in range(position, k):
            for r in range(i + 2):
                s.factor[f, part, i, r] = s.factor[f, part, i + 1, r]
        for i in range(position, k):
            a, b = s.factor[f, part, i, i], s.factor[f, part, i, i + 1]
            norm = math.sqrt(a * a + b * b)
            cos, sin = a / norm, b / norm
            for r in range(i, k):
                a, b = s.factor[f, part, r, i], s.factor[f, part, r, i + 1]
                s.factor[f, part, r, i] = cos * a + sin * b
                s.factor[f, part, r, i + 1] = cos * b - sin * a
            if f == 0:
                a, b = s.solved[part, i], s.solved[part, i + 1]
                s.solved[part, i], s.solved[part, i + 1] = cos * a + sin * b, cos * b - sin * a
    s.sizes[part] = k


@merged
def add_option(m: System, s: State, unit: int, option: int) -> float:
    gain, start = 0.0, unit * len(m.term)
    for column in range(start + m.first_column[option], start + m.first_column[option + 1]):
        if m.usable[column]:
            gain += _append(m, s, column)
    return gain


@leaf
def switch_off(m: System, s: State, unit: int, term: int) -> None:
    """Take a test out of the model, if it is in."""
    if s.states[unit, term] > 0:
        part, option = 0 if m.coupled else unit, m.first_option[term] + s.states[unit, term] - 1
        for i in range(s.sizes[part] - 1, -1, -1):
            place = s.columns[part, i] - unit * len(m.term)
            if m.first_column[option] <= place < m.first_column[option + 1]:
                _delete(s, part, i)
        s.totals[0] -= 1
        s.states[unit, term] = 0


@leaf
def switch_on(m: System, s: State, unit: int, term: int, state: Any) -> None:
    """Put a test that is out of the model in `state`, which may be 0."""
    s.states[unit, term] = state
    if state > 0:
        add_option(m, s, unit, m.first_option[term] + state - 1)
        s.totals[0] += 1


@leaf
def rebuild(m: System, s: State) -> None:
    """Factorise anew from the states."""
    for part in range(len(s.sizes)):
        s.sizes[part] = 0
    s.totals[0] = s.totals[1] = 0
    for term in range(s.states.shape[1]):
        s.totals[1] += s.included[term]
    for unit in range(s.states.shape[0]):
        for term in range(s.states.shape[1]):
            switch_on(m, s, unit, term, np.intp(s.states[unit, term]))


@leaf
def explained(s: State) -> float:
    """u, the sum of squares that the model explains."""
    fit = 0.0
    for part in range(len(s.sizes)):
        for i in range(s.sizes[part]):
            fit += s.solved[part, i] * s.solved[part, i]
    return fit


@leaf
def log_likelihood(m: System, s: State) -> float:
    """Half the log of det(L) / det(P), plus tau u / 2."""
    total = s.tau[0] * explained(s) / 2
    for part in range(len(s.sizes)):
        for i in range(s.sizes[part]):
            if len(m.roughness):
                total += math.log(s.factor[1, part, i, i] / s.factor[0, part, i, i])
            else:
                total += math.log(math.sqrt(m.ridge[s.columns[part, i]]) / s.factor[0, part, i, i])
    return total
