"""The sampler's inner loop, compiled by numba. Imported only when the sampler runs.

The coefficients are integrated out. The chain targets posterior^heat * reference^(1 - heat).
A heat of 1 samples the posterior, and lower ones link it to the reference, for the evidence.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...datatypes import Array
from ..compiled import compiled, leaf, merged
from ..linear_system import System
from .cholesky import State, add_option, explained, log_likelihood, rebuild, switch_off, switch_on


class Prior(NamedTuple):
    """The prior on the models, in logs, and what the moves need to know of the tests."""

    two_level: bool
    by_size: Array  # of the model; zeros under the two-level prior
    by_terms: Array
    rates: Array  # (rates, 3): its own probability, theta, 1 - theta
    tests: Array  # (units, terms)
    partners: Array  # (terms, 3): correlated terms to swap with, or -1
    rss: float
    shape: float  # df / 2; 0 when the variance is known


class Reference(NamedTuple):
    """A product distribution near the posterior, in logs. Tests are given a term in T."""

    options: Array
    off: Array
    terms: Array  # (terms, 2)
    rates: Array
    tau_rate: float


class Draws(NamedTuple):
    """The first axis of each runs over the draws."""

    states: Array
    included: Array
    rates: Array
    taus: Array


class Tally(NamedTuple):
    """Sums of conditional probabilities over the sweeps."""

    options: Array
    off: Array
    terms: Array  # (terms, 2): in T; no effect anywhere
    rates: Array
    tau: Array  # of tau and of 1 / tau


@leaf
def _update_test(
    m: System, p: Prior, q: Reference, s: State, heat: float, unit: int, term: int, choice: float
) -> float:
    """Draw a test's state given the rest, with the uniform `choice`; or, if that is negative, put
    it in the state -1 - choice. Fills the scratch, and returns the log of all states' weight."""
    switch_off(m, s, unit, term)
    part, first = 0 if m.coupled else unit, m.first_option[term]
    options, kept = m.first_option[term + 1] - first, s.sizes[0 if m.coupled else unit]
    prior = p.rates[s.totals[2], 1] + p.by_size[s.totals[0] + 1] - p.by_size[s.totals[0]]
    top = off = heat * p.rates[s.totals[2], 2] + (1 - heat) * q.off[unit, term]
    s.chances[unit, 0] = off
    for option in range(first, first + options):
        s.sizes[part] = kept
        weight = prior + m.option_prior[unit, option]
        if weight > -math.inf:
            weight = heat * (weight + add_option(m, s, unit, option))
            weight += (1 - heat) * q.options[unit, option]
        s.chances[unit, option - first + 1] = weight
        top = max(top, weight)
    total = 0.0
    for state in range(options + 1):
        s.chances[unit, state] = math.exp(s.chances[unit, state] - top)
        total += s.chances[unit, state]
    chosen = int(-1 - choice) if choice < 0 else 0
    for state in range(options + 1):
        s.chances[unit, state] /= total
        if choice >= 0 and s.chances[unit, state] > 0:
            chosen = state
            choice -= s.chances[unit, state]
    total = top + math.log(total)
    s.losses[unit, 0], s.losses[unit, 1] = off - total, 0.0
    if chosen == options:  # its columns are the ones still in the factor
        s.states[unit, term] = chosen
        s.totals[0] += 1
    else:
        s.sizes[part] = kept
        switch_on(m, s, unit, term, chosen)
    for i in range(kept, s.sizes[part]):
        s.losses[unit, 1] += s.solved[part, i] * s.solved[part, i]
    return total


@leaf
def _rare_chance(p: Prior, s: State, log_chance: float, loss: float) -> float:
    """A tiny chance of no effect, with the variance free to absorb the `loss` in u. Given the
    present variance it would be many orders of magnitude too small."""
    if log_chance < -10 and p.shape > 0:
        left = max(p.rss - explained(s), 1e-13 * p.rss)
        relief = s.tau[0] * loss / 2 - p.shape * math.log1p(loss / left)
        log_chance = min(log_chance + relief, -5.0)
    return math.exp(log_chance)


@merged
def _update_term(
    m: System, p: Prior, q: Reference, s: State, t: Tally, heat: float, term: int, rng: Any
) -> None:
    """Switch a whole term in or out of T, and update its tests.

    Adding the tests one by one gives a weight Z for the term's being in T. With independent
    regions Z is exact. Otherwise it is the importance weight of the tests' states, which are
    drawn in that way while the term is out, and the switch is still exact.
    """
    units = s.states.shape[0]
    exact = p.two_level and not m.coupled
    for unit in range(units):
        s.before[unit, term] = s.states[unit, term]
        switch_off(m, s, unit, term)
    fresh = exact or not s.included[term]
    log_in = log_aliased = loss = 0.0
    for unit in range(units):
        if p.tests[unit, term]:
            choice = rng.random() if fresh else -1.0 - s.before[unit, term]
            log_in += _update_test(m, p, q, s, heat, unit, term, choice)
            log_aliased += s.losses[unit, 0]
            loss += s.losses[unit, 1]
    inside, log_out = 1.0, -math.inf
    s.totals[1] -= s.included[term]
    if p.two_level:
        log_in += heat * (p.by_terms[s.totals[1] + 1] - p.by_terms[s.totals[1]])
        log_in += (1 - heat) * (q.terms[term, 1] - q.terms[term, 0])
        inside = 1 / (1 + math.exp(-log_in))
        log_out = -max(log_in, 0.0) - math.log1p(math.exp(-abs(log_in)))
    outside = _rare_chance(p, s, log_out, loss)
    t.terms[term, 0] += inside
    t.terms[term, 1] += outside + inside * _rare_chance(p, s, log_aliased, loss)
    first = m.first_option[term]
    for unit in range(units):
        if p.tests[unit, term]:
            if not exact:
                _update_test(m, p, q, s, heat, unit, term, rng.random())
            off = _rare_chance(p, s, s.losses[unit, 0], s.losses[unit, 1])
            t.off[unit, term] += outside + inside * off
            for option in range(first, m.first_option[term + 1]):
                t.options[unit, option] += inside * s.chances[unit, option - first + 1]
    s.included[term] = rng.random() < inside
    s.totals[1] += s.included[term]
    if not s.included[term]:
        for unit in range(units):
            switch_off(m, s, unit, term)


@leaf
def _exchange(m: System, q: Reference, s: State, a: int, b: int, start: int, stop: int) -> float:
    """Exchange two terms' states in some units; return the change in the reference's tests."""
    change = 0.0
    for unit in range(start, stop):
        first, second = np.intp(s.states[unit, a]), np.intp(s.states[unit, b])
        if first != second:
            gain = q.options[unit, m.first_option[a]] - q.off[unit, a]
            gain -= q.options[unit, m.first_option[b]] - q.off[unit, b]
            change += gain * float(second - first)
            for term, state in ((a, second), (b, first)):
                switch_off(m, s, unit, term)
                switch_on(m, s, unit, term, state)
    return change


@merged
def _swap(
    m: System, p: Prior, q: Reference, s: State, heat: float, a: int, b: int, rng: Any
) -> None:
    """Let two correlated terms trade places, in each unit and then in all. The prior cancels."""
    units = s.states.shape[0]
    for move in range(units + 1):
        whole, direction = move == units, int(s.included[b]) - int(s.included[a])
        if not whole and (direction != 0 or s.states[move, a] == s.states[move, b]):
            continue
        start, stop = (0, units) if whole else (move, move + 1)
        before = log_likelihood(m, s)
        reference = _exchange(m, q, s, a, b, start, stop)
        reference += direction * (q.terms[a, 1] - q.terms[a, 0] - q.terms[b, 1] + q.terms[b, 0])
        for unit in range(units):
            if p.tests[unit, a]:
                reference += direction * (q.off[unit, a] - q.off[unit, b])
        gain = log_likelihood(m, s) - before
        if math.log(rng.random()) < heat * gain + (1 - heat) * reference:
            s.included[a], s.included[b] = s.included[b], s.included[a]
        else:
            _exchange(m, q, s, a, b, start, stop)


@leaf
def _rate_logs(p: Prior, s: State) -> None:
    """The log prior of each rate together with the tests' states, in the scratch."""
    tests = 0
    for unit in range(s.states.shape[0]):
        for term in range(s.states.shape[1]):
            tests += p.tests[unit, term] and s.included[term]
    logs = s.rate_logs
    for rate in range(len(logs)):
        logs[rate] = p.rates[rate, 0] + s.totals[0] * p.rates[rate, 1]
        logs[rate] += (tests - s.totals[0]) * p.rates[rate, 2]


@merged
def _update_rate(
    m: System, p: Prior, q: Reference, s: State, t: Tally, heat: float, rng: Any
) -> None:
    """Draw theta given the tests; then propose a neighbouring theta together with new tests.

    With hundreds of tests the first move alone is stuck. The second hands the tests over to the
    new rate one at a time, each summed out and drawn again, and accepts by the product of the
    ratios. Moves up and down go through the tests in opposite orders, as reversibility needs.
    """
    _rate_logs(p, s)
    chances, top, total = s.rate_logs, -math.inf, 0.0
    for rate in range(len(chances)):
        chances[rate] = heat * chances[rate] + (1 - heat) * q.rates[rate]
        top = max(top, chances[rate])
    for rate in range(len(chances)):
        chances[rate] = math.exp(chances[rate] - top)
        total += chances[rate]
    choice = rng.random()
    for rate in range(len(chances)):
        chances[rate] /= total
        t.rates[rate] += chances[rate]
        if choice >= 0:
            s.totals[2] = rate
        choice -= chances[rate]
    old = s.totals[2]
    new = old + (1 if rng.random() < 0.5 else -1)
    if not 0 <= new < len(chances):
        return
    units, terms = s.states.shape
    log_ratio = heat * (p.rates[new, 0] - p.rates[old, 0]) + (1 - heat) * (
        q.rates[new] - q.rates[old]
    )
    on = math.exp(heat * (p.rates[old, 1] - p.rates[new, 1]))
    off = math.exp(heat * (p.rates[old, 2] - p.rates[new, 2]))
    s.totals[2] = new
    for step in range(units * terms):
        unit, term = divmod(step if new > old else units * terms - 1 - step, terms)
        s.before[unit, term] = s.states[unit, term]
        if s.included[term] and p.tests[unit, term]:
            _update_test(m, p, q, s, heat, unit, term, rng.random())
            log_ratio -= math.log(on + (off - on) * s.chances[unit, 0])
    if math.log(rng.random()) >= log_ratio:
        s.totals[2] = old
        for unit in range(units):
            for term in range(terms):
                s.states[unit, term] = s.before[unit, term]
        rebuild(m, s)


@merged
def _log_excess(m: System, p: Prior, q: Reference, s: State) -> float:
    """log(posterior / reference), where the posterior integrates to the Bayes factor."""
    total = log_likelihood(m, s) + p.by_size[s.totals[0]]
    if p.shape > 0:
        total += p.shape * math.log(p.rss / 2 / q.tau_rate) - s.tau[0] * (p.rss / 2 - q.tau_rate)
    if p.two_level:
        _rate_logs(p, s)
        total += p.by_terms[s.totals[1]] + s.rate_logs[s.totals[2]] - q.rates[s.totals[2]]
    for term in range(s.states.shape[1]):
        if p.two_level:
            total -= q.terms[term, int(s.included[term])]
        for unit in range(s.states.shape[0]):
            if s.states[unit, term] > 0:
                option = m.first_option[term] + s.states[unit, term] - 1
                total += m.option_prior[unit, option] - q.options[unit, option]
            elif s.included[term] and p.tests[unit, term]:
                total -= q.off[unit, term]
    return total


@leaf
def _log_excesses(m: System, p: Prior, q: Reference, s: State, draws: Draws, out: Array) -> None:
    """Put the state at each of `draws` in turn, and fill `out` with its `_log_excess`."""
    for number in range(len(out)):
        for term in range(s.states.shape[1]):
            s.included[term] = draws.included[number, term]
            for unit in range(s.states.shape[0]):
                s.states[unit, term] = draws.states[number, unit, term]
        s.totals[2], s.tau[0] = draws.rates[number], draws.taus[number]
        rebuild(m, s)
        out[number] = _log_excess(m, p, q, s)


@compiled
def run(
    m: System,
    p: Prior,
    q: Reference,
    s: State,
    t: Tally,
    heat: float,
    every: int,
    draws: Draws,
    excesses: Array,
    rng: Any,
) -> None:
    """Fill `draws`, with `every` sweeps before each. Or, if `excesses` is not empty, fill that
    with each draw's `_log_excess`, and leave the state at the last of them.

    The two share one function because each that Python calls compiles the factors' code anew.
    """
    if len(excesses):
        _log_excesses(m, p, q, s, draws, excesses)
        return
    terms = s.states.shape[1]
    rebuild(m, s)  # which clears the rounding errors of earlier updates
    for number in range(len(draws.taus)):
        for _ in range(every):
            start = int(rng.random() * terms)
            for step in range(terms):
                term = (start + step) % terms
                _update_term(m, p, q, s, t, heat, term, rng)
                partner = p.partners[term, int(rng.random() * p.partners.shape[1])]
                if partner >= 0 and (s.included[term] or s.included[partner]):
                    _swap(m, p, q, s, heat, term, partner, rng)
            if p.two_level:
                _update_rate(m, p, q, s, t, heat, rng)
            if p.shape > 0:
                left = max(p.rss - explained(s), 1e-13 * p.rss)
                s.tau[0] = rng.standard_gamma(p.shape) / (heat * left / 2 + (1 - heat) * q.tau_rate)
            t.tau[0] += s.tau[0]
            t.tau[1] += 1 / s.tau[0]
        draws.rates[number], draws.taus[number] = s.totals[2], s.tau[0]
        for term in range(terms):
            draws.included[number, term] = s.included[term]
            for unit in range(s.states.shape[0]):
                draws.states[number, unit, term] = s.states[unit, term]
