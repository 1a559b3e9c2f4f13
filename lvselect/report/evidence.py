"""Bayes factors, and their wording."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..datatypes import Array
from ..errors import OptionError, suggest
from ..posterior.answers import LEAST_INFORMATION
from .absence import Judge, Verdict
from .fit_record import Fit
from .points import check_inside

_GRADES = ((150, "very strong"), (20, "strong"), (3, "positive"))  # Kass and Raftery (1995)

NO_EFFECT = "evidence for no effect"
NOT_ESTIMABLE = "not estimable"
TOO_LITTLE = "too little data to tell"
BARE_MENTION = "not worth more than a bare mention"


def wording(log10_bf: float, information: float) -> str:
    if math.isnan(log10_bf):
        return NOT_ESTIMABLE
    grade = next((name for odds, name in _GRADES if abs(log10_bf) >= math.log10(odds)), None)
    if grade and log10_bf > 0:
        return f"{grade} evidence for an effect"
    if information < LEAST_INFORMATION:
        return TOO_LITTLE
    return f"{grade} {NO_EFFECT}" if grade else BARE_MENTION


def checked_wording(
    log10_bf: float, information: float, judge: Callable[[], Verdict]
) -> tuple[str, float]:
    """The `wording`, unless it claims no effect and the plain estimates object; and their bound."""
    words = wording(log10_bf, information)
    if not words.endswith(NO_EFFECT):
        return words, math.nan
    objection, bound = judge()
    return (f"inconclusive, because {objection}" if objection else words), bound


@dataclass(frozen=True)
class BayesFactor:
    """The evidence that a term has an effect somewhere in a range.

    Attributes
    ----------
    term : str
        The term.
    prior_prob, prob : float
        The probability of an effect, before and after the data.
    log10_bf : float
        The log10 of the posterior odds over the prior odds. Below 0 it favours no effect.
    evidence : str
        Its grade on the scale of Kass and Raftery (1995) and its direction, such as
        "strong evidence for no effect"; or "too little data to tell", or "not estimable". Where
        the Bayes factor favours no effect but the permutation test or the plain estimates do not
        agree, it starts with "inconclusive" and says why.
    bound : float
        With evidence for no effect, the largest size of the mean effect over the range that the
        plain estimates' 95% interval allows. Otherwise NaN.
    """

    term: str
    prior_prob: float
    prob: float
    log10_bf: float
    evidence: str
    bound: float = math.nan


def _cells_within(fit: Fit, over: Any) -> Array:
    grid, coordinates = fit.layout.cells, fit.schema.coordinates
    names = [coordinate.name for coordinate in coordinates]
    if not isinstance(over, Mapping):
        if len(names) > 1:
            form = ", ".join(f"{name!r}: (low, high)" for name in names)
            raise OptionError(f"With several coordinates, write over={{{form}}}.")
        over = {names[0]: over}
    inside = np.ones(grid.size, dtype=bool)
    for name, given in over.items():
        if name not in names:
            raise OptionError(f"over= names no coordinate {name!r}. {suggest(name, names)}")
        axis = names.index(name)
        ends = coordinates[axis].to_numbers([given] * 2 if np.ndim(given) == 0 else list(given))
        if len(ends) != 2 or not ends[0] <= ends[1]:
            raise OptionError(f"over={given!r} must be one point, or (low, high) with low first.")
        breaks, tolerance = grid.breaks[axis], grid.tolerance[axis]
        if ends[1] < breaks[0] or ends[0] > breaks[-1]:
            points = grid.centres[:, :1].copy()
            points[axis] = ends[0]
            check_inside(fit.schema, grid, points)
        # The range is (low, high], as regions are.
        last = np.searchsorted(breaks[1:-1] + tolerance, ends[1])
        first = min(np.searchsorted(breaks[1:-1] - tolerance, ends[0]), last)
        place = np.unravel_index(np.arange(grid.size), grid.shape)[axis]
        inside &= (place >= first) & (place <= last)
    return inside


def bayes_factor(fit: Fit, judge: Callable[[], Judge], name: str, over: Any) -> BayesFactor:
    term = fit.term_number(name)
    cells = _cells_within(fit, {} if over is None else over)
    prob, prior, log10_bf, information, _ = map(float, fit.answers.somewhere(term, cells))
    words, bound = checked_wording(
        log10_bf,
        information,
        lambda: judge()(term, fit.layout.cells, np.flatnonzero(cells)),
    )
    return BayesFactor(fit.schema.terms[term].name, prior, prob, log10_bf, words, bound)
