"""Run the compiled sampler's chains until they are precise.

Run lengths follow from the precision reached and from a count of operations, never from the
clock, so that a seed gives the same answer on any machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import limits
from ...datatypes import Array
from ...design.statistics import RegionStatistics
from ...priors import Complexity, ModelPrior
from .. import model_prior
from ..linear_system import System
from ..model_prior import RATE_WEIGHTS, RATES
from . import kernel
from .cholesky import State

CHAINS = 4
BATCHES = 4  # in each chain
KEPT = 256  # draws in each batch
PROBABILITY_ERROR = 0.006
# In operations of roughly a nanosecond.
BUDGET = 6e9
_BETWEEN_INTERRUPTS = 1e8


class Batch(NamedTuple):
    """Means of the tallies over some sweeps, and the draws kept."""

    tally: kernel.Tally
    draws: kernel.Draws


def mean_tally(tallies: list[kernel.Tally]) -> kernel.Tally:
    return kernel.Tally(*(np.mean(parts, axis=0) for parts in zip(*tallies, strict=True)))


def all_draws(batches: list[Batch]) -> kernel.Draws:
    parts = zip(*(batch.draws for batch in batches), strict=True)
    return kernel.Draws(*map(np.concatenate, parts))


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
        self.length, self.affordable = 0, 0.0  # sweeps in a batch: so far, and at most

    @property
    def _fixed(self) -> tuple[System, kernel.Prior, kernel.Reference]:
        return self.system, self.prior, self.reference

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

    def empty_state(self) -> State:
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
            before=np.zeros((units, terms), dtype=np.int8),
            rate_logs=np.zeros(len(prior.rates)),
            losses=np.zeros((units, 2)),
        )

    def cost(self, state: State) -> float:
        """Roughly the operations in one sweep from `state`."""
        system, active = self.system, state.sizes + 1.0
        column = (
            200 + np.mean(active**2) * len(state.factor) + active.mean() * system.coupling.shape[1]
        )
        passes = 1 if self.prior.two_level and not system.coupled else 2
        return float(column * (passes * system.usable.sum() + 8 * state.sizes.sum()) + 3000)

    def check_room(self, state: State) -> None:
        if state.totals[3]:
            remedy = "Use fewer knots or terms, or a prior that leaves the regions independent."
            limit = limits.ACTIVE_COLUMNS
            limits.check(limit + 1, limit, "active columns in the sampler", remedy)

    def run(self, state: State, sweeps: int, heat: float = 1.0) -> Batch:
        """Sweep, coming back to Python often enough for Ctrl-C to be heard."""
        tally, kept, done = self._tally(), min(sweeps, KEPT), 0
        every, (units, terms) = sweeps // kept, state.states.shape
        draws = kernel.Draws(
            np.zeros((kept, units, terms), dtype=np.int8),
            np.zeros((kept, terms), dtype=bool),
            np.zeros(kept, dtype=np.intp),
            np.zeros(kept),
        )
        while done < kept:
            # A chain that starts empty gets dearer, so its first steps are short.
            step = int(np.clip(_BETWEEN_INTERRUPTS / self.cost(state) / every, 1, 4 * done + 8))
            part = kernel.Draws(*(values[done : done + step] for values in draws))
            kernel.run(*self._fixed, state, tally, heat, every, part, np.empty(0), self.rng)
            self.check_room(state)
            self.report(len(part.taus) * every)
            done += step
        return Batch(kernel.Tally(*(total / sweeps for total in tally)), draws)

    def log_excesses(self, state: State, draws: kernel.Draws) -> Array:
        """Each draw's log(posterior / reference). It leaves `state` at the last of them."""
        excesses = np.empty(len(draws.taus))
        kernel.run(*self._fixed, state, self._tally(), 1.0, 0, draws, excesses, self.rng)
        self.check_room(state)
        return excesses

    def errors(self, batches: list[Batch]) -> Array:
        """Standard errors of the tests' probabilities, by batch means."""
        return np.std([batch.tally.off for batch in batches], axis=0, ddof=1) / math.sqrt(
            len(batches)
        )

    def sample(self) -> list[Batch]:
        """Double the chains' length until the probabilities are precise or the budget is spent."""
        chains = [self.empty_state() for _ in range(CHAINS)]
        for state in chains:
            state.totals[2] = self.rng.integers(len(self.prior.rates))
            self.run(state, 100)
        self.affordable = BUDGET / max(map(self.cost, chains)) / (CHAINS * BATCHES)
        self.length = KEPT if self.affordable > 8 * KEPT else KEPT // 4

        def extend() -> list[Batch]:
            return [self.run(state, self.length) for state in chains for _ in range(BATCHES)]

        def join(pair: list[Batch]) -> Batch:
            thin = slice(None, None, 2 if self.length >= KEPT else 1)
            draws = kernel.Draws(*(values[thin] for values in all_draws(pair)))
            return Batch(mean_tally([batch.tally for batch in pair]), draws)

        batches = extend()
        while self.errors(batches).max() > PROBABILITY_ERROR and 2 * self.length <= self.affordable:
            both = batches + extend()
            batches = [join(both[start : start + 2]) for start in range(0, len(both), 2)]
            self.length *= 2
        return batches
