"""Run the compiled sampler: chains until they are precise, and annealing for the evidence.

Run lengths follow from the precision reached and from a count of operations, never from the
clock, so that a seed gives the same answer on any machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..design.statistics import RegionStatistics
from ..formula.columns import Array
from ..priors import Complexity, ModelPrior
from . import kernel, model_prior
from .factors import State, rebuild
from .logs import log_sum
from .model_prior import RATE_WEIGHTS, RATES
from .system import System

CHAINS = 4
BATCHES = 4  # in each chain
KEPT = 256  # draws in each batch
PROBABILITY_ERROR = 0.006
EVIDENCE_ERROR = 0.02
# In operations of roughly a nanosecond.
_BUDGET = 4e9
_BETWEEN_INTERRUPTS = 1e8


class Batch(NamedTuple):
    """Means of the tallies over some sweeps, and the draws kept."""

    tally: kernel.Tally
    states: Array
    taus: Array


def mean_tally(tallies: list[kernel.Tally]) -> kernel.Tally:
    return kernel.Tally(*(np.mean(parts, axis=0) for parts in zip(*tallies, strict=True)))


def _partners(stats: RegionStatistics) -> Array:
    """For each term, up to three strongly correlated terms with the same tests."""
    terms, blocks = len(stats.widths), stats.blocks
    if stats.pieces is not None or terms == 1:
        return np.full((terms, 3), -1)
    overlap = blocks.total(blocks.total(np.einsum("bij,bij->ij", stats.gram, stats.gram)).T)
    size = np.maximum(overlap.diagonal(), 1)
    overlap = overlap / np.minimum.outer(size, size)
    kinds = np.unique(stats.tests.T, axis=0, return_inverse=True)[1].ravel()
    plain = np.array(stats.levels) == 0
    overlap *= (kinds == kinds[:, None]) & plain & plain[:, None] & ~np.eye(terms, dtype=bool)
    best = np.argsort(-overlap, axis=1)[:, np.arange(3) % (terms - 1)]
    best = np.where(np.take_along_axis(overlap, best, axis=1) > 0.4, best, -1)
    return np.where(best < 0, best[:, :1], best)


class Runner:
    """The sampler of one resolution. `report` is told the sweeps as they are done."""

    def __init__(
        self,
        stats: RegionStatistics,
        system: System,
        models: ModelPrior,
        rng: np.random.Generator,
        report: Callable[[int], object],
    ) -> None:
        self.system, self.rng, self.report = system, rng, report
        tests = np.ascontiguousarray(stats.tests)
        count, terms = int(tests.sum()), tests.shape[1]
        by_size, rates = np.zeros(count + 1), np.log([RATE_WEIGHTS, RATES, 1 - RATES]).T.copy()
        if isinstance(models, Complexity):
            by_size, rates = model_prior.by_size(models, count), np.zeros((1, 3))
        self.prior = kernel.Prior(
            two_level=not isinstance(models, Complexity),
            by_size=np.append(by_size, -np.inf),
            by_terms=model_prior.by_term_count(terms),
            rates=rates,
            tests=tests,
            partners=np.ascontiguousarray(_partners(stats)),
            rss=float(stats.rss),
            shape=0.0 if stats.known_variance else stats.df / 2,
        )
        self.reference = kernel.Reference(*self._tally()[:4], 0.0)

    def _tally(self) -> kernel.Tally:
        tests = self.prior.tests.shape
        shapes: tuple[Any, ...] = (
            self.system.option_prior.shape,
            tests,
            (tests[1], 2),
            len(self.prior.rates),
            2,
        )
        return kernel.Tally(*(np.zeros(shape) for shape in shapes))

    def _empty_state(self) -> State:
        system, prior, (units, terms) = self.system, self.prior, self.prior.tests.shape
        parts = 1 if system.coupled else units
        room = min(len(system.score) // parts, limits.ACTIVE_COLUMNS)
        return State(
            states=np.zeros((units, terms), dtype=np.int8),
            included=np.full(terms, not prior.two_level),
            factor=np.zeros((2 if len(system.roughness) else 1, parts, room, room)),
            solved=np.zeros((parts, room)),
            columns=np.zeros((parts, room), dtype=np.intp),
            sizes=np.zeros(parts, dtype=np.intp),
            totals=np.zeros(4, dtype=np.intp),
            tau=np.array([2 * prior.shape / prior.rss if prior.shape else 1.0]),
            chances=np.zeros((units, np.diff(system.first_option).max() + 1)),
            losses=np.zeros((units, 2)),
        )

    def _cost(self, state: State) -> float:
        """Roughly the operations in one sweep from `state`."""
        system, active = self.system, state.sizes + 1.0
        column = (
            100 + np.mean(active**2) * len(state.factor) + active.mean() * system.coupling.shape[1]
        )
        passes = 1 if self.prior.two_level and not system.coupled else 2
        return float(column * (passes * system.usable.sum() + 8 * state.sizes.sum()) + 3000)

    def _run(self, state: State, heats: Array, kept: int = 0) -> tuple[Batch, float]:
        """Sweep at `heats`, coming back to Python often enough for Ctrl-C to be heard."""
        tally, log_weight, sweeps, done = self._tally(), 0.0, len(heats) - 1, 0
        states, taus = np.zeros((kept, *state.states.shape), dtype=np.int8), np.zeros(kept)
        every = sweeps // kept if kept else 1
        while done < sweeps and log_weight > -np.inf:
            step = min(int(_BETWEEN_INTERRUPTS / self._cost(state)), max(done * 4, 16))
            stop = min(done + max(step // every, 1) * every, sweeps)
            slots = slice(done // every, stop // every)
            rebuild(self.system, state)
            log_weight += kernel.run(
                *(self.system, self.prior, self.reference, state, tally),
                *(heats[done : stop + 1], states[slots], taus[slots], self.rng),
            )
            if state.totals[3]:
                remedy = "Use fewer knots or terms, or a prior that leaves the regions independent."
                limit = limits.ACTIVE_COLUMNS
                limits.check(limit + 1, limit, "active columns in the sampler", remedy)
            self.report(stop - done)
            done = stop
        return Batch(kernel.Tally(*(part / sweeps for part in tally)), states, taus), log_weight

    def errors(self, batches: list[Batch]) -> Array:
        """Standard errors of the tests' probabilities, by batch means."""
        return np.std([batch.tally.off for batch in batches], axis=0, ddof=1) / math.sqrt(
            len(batches)
        )

    def sample(self) -> list[Batch]:
        """Double the chains' length until the probabilities are precise or the budget is spent."""
        chains = [self._empty_state() for _ in range(CHAINS)]
        for state in chains:
            state.totals[2] = self.rng.integers(len(self.prior.rates))
            self._run(state, np.ones(101))
        self.sweep_cost = max(map(self._cost, chains))
        affordable = _BUDGET / self.sweep_cost / (CHAINS * BATCHES)
        length = KEPT if affordable > 2 * KEPT else KEPT // 4

        def extend() -> list[Batch]:
            heats, kept = np.ones(length + 1), min(length, KEPT)
            return [self._run(state, heats, kept)[0] for state in chains for _ in range(BATCHES)]

        def join(first: Batch, second: Batch) -> Batch:
            thin = slice(None, None, 2 if len(first.taus) == KEPT else 1)
            states, taus = (
                np.concatenate(pair)[thin] for pair in zip(first[1:], second[1:], strict=True)
            )
            return Batch(mean_tally([first.tally, second.tally]), states, taus)

        batches = extend()
        while self.errors(batches).max() > PROBABILITY_ERROR and 2 * length <= affordable:
            both = batches + extend()
            batches = list(map(join, both[::2], both[1::2]))
            length *= 2
        return batches

    def _fit_reference(self, tally: kernel.Tally) -> None:
        system, least = self.system, 1e-7
        inside = np.clip(tally.terms[:, 0], 1e-300, 1)
        owner = np.repeat(np.arange(len(inside)), np.diff(system.first_option))
        options = (tally.options / inside[owner] + least) * np.isfinite(system.option_prior)
        on = np.add.reduceat(options, system.first_option[:-1], axis=1)
        off = np.maximum(1 - on, least)
        inside = np.clip(inside, least, 1 - least)
        rates = tally.rates + least
        self.reference = kernel.Reference(
            options=np.log(np.maximum(options / (on + off)[:, owner], 1e-300)),
            off=np.log(off / (on + off)),
            terms=np.log(np.column_stack([1 - inside, inside])),
            rates=np.log(rates / rates.sum()),
            tau_rate=self.prior.shape / tally.tau[0],
        )

    def _anneal(self, state: State, steps: int) -> float:
        """Draw from the reference and anneal to the posterior; return the log weight."""
        reference, rng, first = self.reference, self.rng, self.system.first_option
        if self.prior.two_level:
            state.included[:] = rng.random(len(state.included)) < np.exp(reference.terms[:, 1])
            state.totals[2] = np.argmax(reference.rates + rng.gumbel(size=len(reference.rates)))
        if self.prior.shape:
            state.tau[0] = rng.standard_gamma(self.prior.shape) / reference.tau_rate
        chances = np.exp(reference.options)
        edges = np.cumsum(chances, axis=1)
        counts = np.diff(first)
        points = np.repeat(
            rng.random(state.states.shape) + (edges - chances)[:, first[:-1]], counts, 1
        )
        passed = np.add.reduceat((points >= edges) + 0, first[:-1], axis=1)
        state.states[:] = (
            np.where(passed < counts, passed + 1, 0) * state.included * self.prior.tests
        )
        return self._run(state, np.linspace(0, 1, steps + 1) ** 2)[1]

    def evidence(self, tally: kernel.Tally) -> tuple[float, float]:
        """The log Bayes factor and its standard error, by annealed importance sampling.

        Runs start from independent draws of a product distribution fitted to the chains. Pilot
        runs lengthen the path until the weights vary little; only later runs are averaged.
        """
        self._fit_reference(tally)
        state, steps, pilot = self._empty_state(), 4, 24
        affordable = _BUDGET / self.sweep_cost
        while 2 * steps * 6 * pilot < affordable:
            logs = np.array([self._anneal(state, steps) for _ in range(pilot)])
            if np.std(logs[np.isfinite(logs)]) < 0.7:
                break
            steps *= 2
        logs = np.zeros(0)
        while True:
            logs = np.append(
                logs, [self._anneal(state, steps) for _ in range(max(len(logs) // 2, 96))]
            )
            estimate = float(log_sum(logs)) - math.log(len(logs))
            error = float(np.std(np.exp(logs - estimate), ddof=1)) / math.sqrt(len(logs))
            if error < EVIDENCE_ERROR or 1.5 * len(logs) * steps > affordable or len(logs) > 4000:
                return estimate, error
