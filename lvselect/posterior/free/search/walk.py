"""The inner loop of the sampler over patterns and settings, compiled by numba.

It is a Metropolis walk with the curve integrated out, among the patterns that have an effect. Its
main move flips the cells between two edges. Those are drawn mostly at the present switches, which
moves, adds or removes a whole stretch; uniform edges mix badly.

Such steps seldom cross between two explanations, such as a bump, and a level with a dip around it.
So the walk also knows a *pool* of states from earlier rounds. When it is at one of them it may draw
another by their weights, which is a Gibbs step within the pool.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ....datatypes import Array
from ...compiled import compiled, leaf, vectorised

#: How much likelier an edge is drawn at a switch, and at an end of the range.
_AT_SWITCH, _AT_END = 15.0, 8.0
#: Shares of the moves: flip a few cells beside an edge; flip between two edges; the rest change
#: only the setting. A flip also changes the setting with the last probability.
_SHORT, _LONG, _ALSO_SETTING = 0.45, 0.35, 0.3
#: Steps between two visits to the pool.
_BETWEEN_JUMPS = 3


class Target(NamedTuple):
    precision: Array  # Q
    score: Array  # s, (C, d)
    log_prior: Array  # (switches, H)
    number: Array  # (ends, length, amplitude) -> the setting's number, or -1
    choices: Array  # (H, 3): the reverse
    variance: Array  # (H,): the squared amplitude
    kernels: Array  # every stretch's inv(K), flat
    offsets: Array  # (length, pinned left, pinned right, size) -> its place in `kernels`
    log_dets: Array  # likewise -> log det inv(K)
    codes: Array  # (C + H,) random integers, whose exclusive or identifies a state


class Chain(NamedTuple):
    active: Array  # (C,)
    setting: Array  # (1,)
    proposal: Array  # scratch, like `active`
    slots: Array  # scratch: each cell's unknown
    matrix: Array  # scratch for P, with s as its last row
    known_keys: Array  # a cache of states' log weights, which the chains share
    known_values: Array


class Trace(NamedTuple):
    """The kept states."""

    active: Array
    settings: Array
    keys: Array
    log_weights: Array


@vectorised
def _log_weight(t: Target, c: Chain, active: Array, setting: int) -> float:
    """The log of the prior times the Bayes factor, as in given_pattern.py."""
    cells, width = t.score.shape
    pinned, length = t.choices[setting, 0], t.choices[setting, 1]
    switches = unknowns = 0
    for cell in range(cells):
        begins = cell == 0 or active[cell] != active[cell - 1]
        switches += begins and cell > 0
        unknowns += active[cell] and (begins or length > 0)
        c.slots[cell] = unknowns - 1
    if unknowns == 0 or switches >= len(t.log_prior):
        return -math.inf
    size, m = unknowns * width, c.matrix
    for i in range(size + 1):
        for j in range(size + 1):
            m[i, j] = 0.0

    total, start = t.log_prior[switches, setting], 0
    for cell in range(cells):
        if not active[cell]:
            start = cell + 1
            continue
        for a in range(width):  # Q and s
            row = c.slots[cell] * width + a
            m[size, row] += t.score[cell, a]
            for other in range(cells if length == 0 else cell + 1):
                if active[other]:
                    for b in range(width):
                        m[row, c.slots[other] * width + b] += t.precision[
                            cell * width + a, other * width + b
                        ]
        if cell + 1 == cells or not active[cell + 1]:  # L of the stretch that ends here
            first, count = c.slots[start], c.slots[cell] - c.slots[start] + 1
            left, right = pinned * (start > 0), pinned * (cell + 1 < cells)
            at, scale = t.offsets[length, left, right, count], 1 / t.variance[setting]
            total += width * (t.log_dets[length, left, right, count] + count * math.log(scale)) / 2
            for i in range(count):
                for j in range(i + 1):
                    for a in range(width):
                        m[(first + i) * width + a, (first + j) * width + a] += (
                            scale * t.kernels[at + i * count + j]
                        )

    # Cholesky's method. The last row becomes inv(root) s.
    for j in range(size):
        for i in range(j, size + 1):
            value = m[i, j]
            for k in range(j):
                value -= m[i, k] * m[j, k]
            m[i, j] = math.sqrt(max(value, 1e-300)) if i == j else value / m[j, j]
        total += m[size, j] ** 2 / 2 - math.log(m[j, j])
    return total


@leaf
def _key(t: Target, active: Array, setting: int) -> int:
    key = t.codes[len(active) + setting]
    for cell in range(len(active)):
        if active[cell]:
            key ^= t.codes[cell]
    return key


@leaf
def _edge_weight(active: Array, edge: int) -> float:
    if edge == 0 or edge == len(active):
        return _AT_END
    return _AT_SWITCH if active[edge] != active[edge - 1] else 1.0


@leaf
def _total_weight(active: Array) -> float:
    total = 0.0
    for edge in range(len(active) + 1):
        total += _edge_weight(active, edge)
    return total


@leaf
def _draw_edge(active: Array, point: float) -> int:
    for edge in range(len(active)):
        point -= _edge_weight(active, edge)
        if point < 0:
            return edge
    return len(active)


@leaf
def _position(values: Array, value: float) -> int:
    """The position of the first of the rising `values` that is at least `value`; the last if there
    is none."""
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < value else (low, middle)
    return low


@compiled
def walk(
    t: Target, c: Chain, pool: Trace, shares: Array, every: int, trace: Trace, rng: Any
) -> None:
    """Fill `trace`, with `every` steps before each of its states. The `pool` is in order of its
    keys, and `shares` are the cumulative shares of its weights."""
    active, new, cells = c.active, c.proposal, len(c.active)
    setting = c.setting[0]
    now = _log_weight(t, c, active, setting)
    for step in range(every * len(trace.keys)):
        for cell in range(cells):
            new[cell] = active[cell]
        kind, odds, other = rng.random(), 1.0, setting
        if kind < _SHORT + _LONG:
            before = _total_weight(active)
            a = b = _draw_edge(active, rng.random() * before)
            if kind < _SHORT:  # a geometric distance, either way
                reach = 1 + int(-math.log(1 - rng.random()) * (1 + cells / 48))
                b += reach if rng.random() < 0.5 else -reach
            else:
                b = _draw_edge(active, rng.random() * before)
            if 0 <= b <= cells:
                for cell in range(min(a, b), max(a, b)):
                    new[cell] = not active[cell]
                wa, wb = _edge_weight(active, a) / before, _edge_weight(active, b) / before
                after = _total_weight(new)
                va, vb = _edge_weight(new, a) / after, _edge_weight(new, b) / after
                odds = (va + vb) / (wa + wb) if kind < _SHORT else va * vb / (wa * wb)
        if kind >= _SHORT + _LONG or rng.random() < _ALSO_SETTING:
            ends = t.choices[setting, 0]
            length = t.choices[setting, 1]
            amplitude = t.choices[setting, 2]
            ends = 1 - ends if rng.random() < 0.3 else ends
            length = int(rng.random() * t.number.shape[1]) if rng.random() < 0.5 else length
            if rng.random() < 0.5:
                amplitude = (amplitude + (1 if rng.random() < 0.5 else -1)) % t.number.shape[2]
            other = t.number[ends, length, amplitude]
        if other >= 0:
            key = _key(t, new, other)
            place = key % len(c.known_keys)
            if c.known_keys[place] != key:
                c.known_keys[place], c.known_values[place] = key, _log_weight(t, c, new, other)
            if math.log(1 - rng.random()) < c.known_values[place] - now + math.log(odds):
                setting, now = other, c.known_values[place]
                for cell in range(cells):
                    active[cell] = new[cell]
        if step % _BETWEEN_JUMPS == 0 and len(shares):
            key = _key(t, active, setting)
            if pool.keys[_position(pool.keys, key)] == key:
                drawn = _position(shares, rng.random())
                setting, now = pool.settings[drawn], pool.log_weights[drawn]
                for cell in range(cells):
                    active[cell] = pool.active[drawn, cell]
        if step % every == every - 1:
            kept = step // every
            trace.settings[kept], trace.log_weights[kept] = setting, now
            trace.keys[kept] = _key(t, active, setting)
            for cell in range(cells):
                trace.active[kept, cell] = active[cell]
    c.setting[0] = setting
