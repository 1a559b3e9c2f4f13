"""What the reports may ask of a posterior, whichever engine found it.

Answers are given on the layout's tiles. In each tile an effect is a polynomial, whose coefficients
are ordered by column and then by power.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..datatypes import Array
from .draws import Draws


class Hypotheses(NamedTuple):
    """Posterior and prior probabilities of an effect, and how much data bear on it."""

    prob: Array
    prior_prob: Array
    log10_bf: Array
    information: Array  # the number of independent rows that would say as much
    error: Array  # Monte Carlo standard error of `prob`


#: With less information than this many rows, a 95% interval cannot exclude that one standard
#: deviation of a term moves the outcome by half of its own. The prior widens as the data thin
#: out, so a Bayes factor would favour no effect there whatever the truth.
LEAST_INFORMATION = 16


class Effects(NamedTuple):
    """Each is (points, k)."""

    estimate: Array
    sd: Array
    lower: Array
    upper: Array


class Contrasts(NamedTuple):
    """k linear combinations of one term's columns."""

    term: int
    weights: Array  # (k, the term's columns)


class Marginals(Protocol):
    """The posterior of k effects, one at a time: all the tested columns, or some contrasts."""

    term_of: Array  # (k,)
    estimable: Array  # (tiles, k)

    @property
    def mean(self) -> Array:
        """The mean effects' polynomials, as (tiles, k * powers)."""

    def effects(self, points: Array, alpha: float | None) -> Effects:
        """The moments at `points`; their equal-tailed intervals too, given an `alpha`."""

    def signs(self, points: Array) -> Array:
        """(2, points, k): the probabilities of a negative and of a positive effect."""


class Answers(Protocol):
    term_of: Array  # of each tested column
    testable: Array  # (tiles, terms)

    @property
    def columns(self) -> Marginals: ...

    @property
    def tests(self) -> Hypotheses:
        """The probability of an effect of each term in each tile, as (tiles, terms)."""

    @property
    def terms(self) -> Hypotheses:
        """The probability of an effect of each term anywhere."""

    @property
    def largest(self) -> int:
        """The most coefficients that one draw can hold."""

    def somewhere(self, term: int, tiles: Array) -> Hypotheses:
        """The probability of an effect of `term` in any of the mask `tiles`."""

    def contrasts(self, by_term: Sequence[Contrasts]) -> Marginals: ...

    def draw(self, size: int, rng: np.random.Generator) -> Draws:
        """Joint draws of all the columns' polynomials."""
