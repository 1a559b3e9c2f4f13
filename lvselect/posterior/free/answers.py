"""The `Answers` of a fit with free knots."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, log_expit

from ...datatypes import Array
from ...design.grid import Grid
from ...plain.bands import supported_cells
from ..answers import Contrasts, Hypotheses
from ..draws import DrawnPart, Draws
from ..logs import log
from .given_pattern import curves
from .marginals import FreeMarginals, TermCurves, estimable_cells, to_nodes, to_polynomials
from .posterior import FreePosterior, FreeTerm
from .prior import LOG_PRIOR_ODDS, PINNED
from .recursion import prior_silent

#: The marginals rest on this many of the kept states, each with twice _PAIRS curves.
_STATES, _PAIRS = 500, 4


def _log_odds(anywhere: float, silent: Array) -> Array:
    """Of an effect in a range, from the log odds of one anywhere and the probability that, given
    one, the range is `silent`."""
    on = log_expit(anywhere) + np.log1p(-np.minimum(silent, 1 - 1e-16))
    return on - np.logaddexp(log_expit(-anywhere), log_expit(anywhere) + log(silent))


class FreeAnswers:
    def __init__(self, free: FreePosterior, halves: Grid) -> None:
        self.free, self._halves, self._cell = free, halves, free.cells.locate(halves.centres)
        widths = [len(term.likelihood.to_user) for term in free.terms]
        self.term_of = np.repeat(np.arange(len(widths)), widths)
        # A term can be tested wherever any direction of it varies.
        self._testable = np.column_stack([self._varies(term) for term in free.terms])
        self.testable: Array = self._testable[self._cell]

    def _varies(self, term: FreeTerm) -> Array:
        cells, width = term.likelihood.score.shape
        informed: Any = term.likelihood.precision.diagonal().reshape(cells, width).any(axis=1)
        return supported_cells(informed, self.free.occupied) & informed.any()

    def _hypotheses(self, term: int, first: Array, last: Array) -> Hypotheses:
        """Of an effect in any of the cells from `first` to `last`."""
        free_term, cells = self.free.terms[term], self.free.cells.size
        odds = _log_odds(
            free_term.patterns.log_bf + LOG_PRIOR_ODDS, free_term.patterns.silent[first, last]
        )
        prior_odds = _log_odds(LOG_PRIOR_ODDS, prior_silent(cells)[first, last])
        information = free_term.likelihood.information
        most = np.array([information[a : b + 1].max() for a, b in zip(first, last, strict=True)])
        if free_term.likelihood.independent:  # each entry is for a quarter of the cells
            most *= np.maximum(4 * (last - first + 1) / cells, 1)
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
        everywhere = np.ones(self._halves.size, dtype=bool)
        by_term = [self.somewhere(term, everywhere) for term in range(len(self.free.terms))]
        return Hypotheses(*np.transpose(by_term))

    def somewhere(self, term: int, cells: Array) -> Hypotheses:
        if not (cells & self.testable[:, term]).any():
            return Hypotheses(*np.full(5, np.nan))
        inside = self._cell[cells]
        in_range = Hypotheses(*np.ravel(self._hypotheses(term, inside[:1], inside[-1:])))
        if not cells.all():
            return in_range
        # Given an effect, the whole range is never silent.
        log_bf = self.free.terms[term].patterns.log_bf
        chances = expit(np.array([log_bf, 0]) + LOG_PRIOR_ODDS)
        return in_range._replace(
            prob=chances[0], prior_prob=chances[1], log10_bf=log_bf / np.log(10)
        )

    def _term_curves(self, number: int) -> TermCurves:
        term, rng = self.free.terms[number], np.random.default_rng(0)
        likelihood, active = term.likelihood, term.patterns.active[:_STATES]
        noise = rng.standard_normal((_STATES, _PAIRS, likelihood.score.size))
        means, drawn = curves(likelihood, active, term.patterns.settings[:_STATES], noise)
        pinned = PINNED[term.patterns.settings[:_STATES]] == 1
        means = to_nodes(self.free, means, active, pinned)
        drawn = to_nodes(self.free, drawn, active[:, None], pinned[:, None])
        drawn = np.concatenate([drawn, 2 * means[:, None] - drawn], axis=1)  # and each one's mirror
        mean = means.sum(axis=0) / np.maximum(active.sum(axis=0), 1)[:, None, None]
        width = len(likelihood.to_user)
        return TermCurves(
            self._by_cell[0, :, number] * self._testable[:, number].any(),
            likelihood.information,
            estimable_cells(self.free, number, np.eye(width)) & self._testable[:, [number]],
            mean.reshape(-1, width),
            np.ascontiguousarray(drawn.reshape(2 * _PAIRS * _STATES, -1, width).T),
        )

    @functools.cached_property
    def _curves(self) -> dict[int, TermCurves]:
        return {number: self._term_curves(number) for number in range(len(self.free.terms))}

    @functools.cached_property
    def columns(self) -> FreeMarginals:
        return FreeMarginals(self.free, self._halves, self._curves)

    def contrasts(self, contrasts: Contrasts) -> FreeMarginals:
        term, weights = contrasts
        estimable = estimable_cells(self.free, term, weights)
        combined = self._curves[term].combined(weights, estimable & self._testable[:, [term]])
        return FreeMarginals(self.free, self._halves, {term: combined})

    @property
    def largest(self) -> int:
        return self.free.cells.size * len(self.term_of)

    def draw(self, size: int, rng: np.random.Generator) -> Draws:
        columns, parts = len(self.term_of), []
        polynomials = to_polynomials(self.free, self._halves).tocoo()
        half, power = np.divmod(polynomials.row, 2)
        for number, term in enumerate(self.free.terms):
            chance = np.nan_to_num(self.terms.prob[number])
            if not len(which := np.flatnonzero(rng.random(size) < chance)):
                continue
            states = rng.integers(len(term.patterns.active), size=len(which))
            noise = rng.standard_normal((len(which), 1, term.likelihood.score.size))
            active = term.patterns.active[states]
            drawn = curves(term.likelihood, active, term.patterns.settings[states], noise)[1][:, 0]
            pinned = PINNED[term.patterns.settings[states]] == 1
            nodes = (
                to_nodes(self.free, drawn, active, pinned).reshape(len(which), -1).T
            )  # (3 C d, draws)
            term_columns = np.flatnonzero(self.term_of == number)[:, None]
            source = polynomials.col * len(term_columns) + term_columns - term_columns[0]
            target = (half * columns + term_columns) * 2 + power
            entries = np.tile(polynomials.data, len(term_columns)), (source.ravel(), target.ravel())
            to_cells = sparse.csr_array(
                entries, shape=(len(nodes), self._halves.size * columns * 2)
            )
            parts.append(DrawnPart(which, np.ascontiguousarray(nodes), to_cells))
        return Draws(size, self._halves.size * columns * 2, parts)
