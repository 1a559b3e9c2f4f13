"""The `Answers` of a fit with free knots."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, log_expit

from ...datatypes import Array
from ...estimates.bands import supported_cells
from ...grid import Grid
from ..answers import Contrasts, Hypotheses
from ..draws import DrawnPart, Draws
from ..logs import log
from .curves import Drawn, draw_curves, draw_stretches_alone
from .kinds import STRETCHES
from .marginals import FreeMarginals, TermCurves, estimable_cells
from .nodes import to_polynomials
from .posterior import FreePosterior, FreeTerm
from .prior import LOG_PRIOR_ODDS
from .search.recursion import prior_inactive

#: The marginals rest on this many of the kept states, each with twice _PAIRS curves.
_STATES, _PAIRS = 500, 4


def _log_odds(anywhere: float, inactive: Array) -> Array:
    """The log odds of an effect in a range, from the log odds of one anywhere and the probability
    that, given one, the range is `inactive`."""
    on = log_expit(anywhere) + np.log1p(-np.minimum(inactive, 1 - 1e-16))
    return on - np.logaddexp(log_expit(-anywhere), log_expit(anywhere) + log(inactive))


def _inactive(table: Array, first: Array, last: Array) -> Array:
    """The probability of no effect from `first` to `last`. For a range across the opening of a
    circle, the two sides are taken to be independent."""
    return np.where(first <= last, table[first, last], table[first, -1] * table[0, last])


def _with_mirrors(values: Array) -> Array:
    """(d, nodes, draws): the draws in (S, 1 + k, nodes, d), and each one's mirror about its
    mean."""
    draws = np.concatenate([values[:, 1:], 2 * values[:, :1] - values[:, 1:]], axis=1)
    return np.ascontiguousarray(draws.reshape(-1, *values.shape[2:]).T)


class FreeAnswers:
    def __init__(self, free: FreePosterior, pieces: Grid) -> None:
        self.free, self._pieces, self._cell = free, pieces, free.cells.locate(pieces.centres)
        widths = [len(term.likelihood.to_user) for term in free.terms]
        self.term_of = np.repeat(np.arange(len(widths)), widths)
        # A term can be tested wherever any direction of it varies.
        self._testable = np.column_stack([self._varies(term) for term in free.terms])
        self.testable: Array = self._testable[self._cell]

    def _varies(self, term: FreeTerm) -> Array:
        cells, width = term.likelihood.score.shape
        informed: Any = term.likelihood.precision.diagonal().reshape(cells, width).any(axis=1)
        return supported_cells(np.roll(informed, term.first), self.free.occupied) & informed.any()

    def _hypotheses(self, term: int, first: Array, last: Array) -> Hypotheses:
        """The probability of an effect in any of the cells from `first` to `last`, which on a
        circle may come round."""
        free_term, cells = self.free.terms[term], self.free.cells.size
        first, last = (first - free_term.first) % cells, (last - free_term.first) % cells
        inactive = free_term.kind_chances[STRETCHES] * _inactive(
            free_term.patterns.inactive, first, last
        )
        odds = _log_odds(free_term.log_bf + LOG_PRIOR_ODDS, inactive)
        inactive = free_term.prior_of_stretches * _inactive(prior_inactive(cells), first, last)
        prior_odds = _log_odds(LOG_PRIOR_ODDS, inactive)
        information = free_term.likelihood.information
        sizes = (last - first) % cells + 1
        most = np.array(
            [np.roll(information, -a)[:size].max() for a, size in zip(first, sizes, strict=True)]
        )
        if free_term.likelihood.independent:  # each entry is for a quarter of the cells
            most *= np.maximum(4 * sizes / cells, 1)
        log10_bf = (odds - prior_odds) / np.log(10)
        return Hypotheses(
            expit(odds), expit(prior_odds), log10_bf, most, free_term.patterns.error[first]
        )

    @functools.cached_property
    def _by_cell(self) -> Array:
        """(fields of `Hypotheses`, C, terms)."""
        cells = np.arange(self.free.cells.size)
        return np.stack(
            [self._hypotheses(j, cells, cells) for j in range(len(self.free.terms))], axis=2
        )

    @functools.cached_property
    def tests(self) -> Hypotheses:
        return Hypotheses(*np.where(self._testable, self._by_cell, np.nan)[:, self._cell])

    @functools.cached_property
    def terms(self) -> Hypotheses:
        everywhere = np.ones(self._pieces.size, dtype=bool)
        by_term = [self.somewhere(term, everywhere) for term in range(len(self.free.terms))]
        return Hypotheses(*np.transpose(by_term))

    def somewhere(self, term: int, cells: Array) -> Hypotheses:
        if not (cells & self.testable[:, term]).any():
            return Hypotheses(*np.full(5, np.nan))
        starts = np.flatnonzero(cells & ~np.roll(cells, 1))
        inside = np.roll(self._cell, -starts[0])[: cells.sum()] if len(starts) else self._cell
        first, last = inside[:1], inside[-1:]
        if len(np.unique(inside)) == self.free.cells.size:  # the whole of the term's own line
            first = np.array([self.free.terms[term].first])
            last = first - 1
        in_range = Hypotheses(*np.ravel(self._hypotheses(term, first, last)))
        if not cells.all():
            return in_range
        # Given an effect, the whole range is never inactive.
        log_bf = self.free.terms[term].log_bf
        chances = expit(np.array([log_bf, 0]) + LOG_PRIOR_ODDS)
        return in_range._replace(
            prob=chances[0], prior_prob=chances[1], log10_bf=log_bf / np.log(10)
        )

    def _term_curves(self, number: int) -> TermCurves:
        term, rng = self.free.terms[number], np.random.default_rng(0)
        prob = self._by_cell[0, :, number] * self._testable[:, number].any()
        if term.kinds is None:  # its sizes were not given an effect
            drawn = draw_stretches_alone(self.free, term, np.arange(_STATES), _PAIRS, rng)
            nonzero = prob
        else:
            drawn = draw_curves(self.free, term, _STATES, _PAIRS, rng)
            inactive = np.roll(term.patterns.inactive.diagonal(), term.first)
            nonzero = 1 - term.kind_chances[STRETCHES] * inactive
        states = np.maximum(drawn.active.sum(axis=0), 1).repeat(3)[:, None]  # behind each node
        if term.plain is not None:
            nonzero, states = np.ones(len(prob)), np.full((1, 1), _STATES)
        width = len(term.likelihood.to_user)
        return TermCurves(
            prob=prob,
            nonzero=nonzero * self._testable[:, number].any(),
            information=np.roll(term.likelihood.information, term.first),
            estimable=estimable_cells(self.free, number, np.eye(width))
            & self._testable[:, [number]],
            mean=drawn.sizes[:, 0].sum(axis=0) / states,
            draws=_with_mirrors(drawn.sizes),
            centre_mean=drawn.centre_means.mean(axis=0),
            sign_draws=_with_mirrors(drawn.for_signs),
        )

    @functools.cached_property
    def _curves(self) -> dict[int, TermCurves]:
        return {number: self._term_curves(number) for number in range(len(self.free.terms))}

    @functools.cached_property
    def columns(self) -> FreeMarginals:
        return FreeMarginals(self.free, self._pieces, self._curves)

    def contrasts(self, by_term: Sequence[Contrasts]) -> FreeMarginals:
        combined = {}
        for term, weights in by_term:
            estimable = estimable_cells(self.free, term, weights) & self._testable[:, [term]]
            combined[term] = self._curves[term].combined(weights, estimable)
        return FreeMarginals(self.free, self._pieces, combined)

    @property
    def largest(self) -> int:
        return (self.free.cells.size + len(self.free.points)) * len(self.term_of)

    def _draw_term(
        self, number: int, size: int, rng: np.random.Generator
    ) -> tuple[Array, Drawn | None]:
        """Which of `size` draws have a curve of this term, and those curves."""
        term, chance = self.free.terms[number], np.nan_to_num(self.terms.prob[number])
        if term.kinds is not None:
            testable = self._testable[:, number].any()
            return np.arange(size), draw_curves(self.free, term, size, 1, rng) if testable else None
        if not len(which := np.flatnonzero(rng.random(size) < chance)):
            return which, None
        states = rng.integers(len(term.patterns.active), size=len(which))
        return which, draw_stretches_alone(self.free, term, states, 1, rng)

    def draw(self, size: int, rng: np.random.Generator) -> Draws:
        columns, parts = len(self.term_of), []
        polynomials = to_polynomials(self.free, self._pieces).tocoo()
        piece, power = np.divmod(polynomials.row, 2)
        for number in range(len(self.free.terms)):
            which, drawn = self._draw_term(number, size, rng)
            if drawn is None:
                continue
            nodes = drawn.sizes[:, 1].reshape(len(which), -1).T  # (nodes * d, draws)
            term_columns = np.flatnonzero(self.term_of == number)[:, None]
            source = polynomials.col * len(term_columns) + term_columns - term_columns[0]
            target = (piece * columns + term_columns) * 2 + power
            entries = np.tile(polynomials.data, len(term_columns)), (source.ravel(), target.ravel())
            to_cells = sparse.csr_array(
                entries, shape=(len(nodes), self._pieces.size * columns * 2)
            )
            parts.append(DrawnPart(which, np.ascontiguousarray(nodes), to_cells))
        return Draws(size, self._pieces.size * columns * 2, parts)
