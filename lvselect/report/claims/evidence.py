"""Bayes factors, and their wording."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...datatypes import Array
from ...fit import Fit
from ...posterior.answers import LEAST_INFORMATION
from ..names import term_number
from ..ranges import cells_within
from .absence import Judge, Verdict

GRADES = ((150, "very strong"), (20, "strong"), (3, "positive"))  # Kass and Raftery (1995)

NO_EFFECT = "evidence for no effect"
NOT_ESTIMABLE = "not estimable"
TOO_LITTLE = "too little data to tell"
BARE_MENTION = "not worth more than a bare mention"


def wording(log10_bf: float, information: float) -> str:
    if math.isnan(log10_bf):
        return NOT_ESTIMABLE
    grade = next((name for odds, name in GRADES if abs(log10_bf) >= math.log10(odds)), None)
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


def _mean_of(log10_bfs: list[Any]) -> Array:
    return special.logsumexp(
        np.multiply(log10_bfs, np.log(10)), axis=0, b=1 / len(log10_bfs)
    ) / np.log(10)


def has_averaged_factor(fit: Fit) -> bool:
    """Whether a summary gives one. It would take the sampler three more runs."""
    return fit.free is None and fit.settings.method == "exact"


def cited_log10_bfs(fit: Fit) -> Array:
    """Each term's Bayes factor as a summary's sentences cite it."""
    if not has_averaged_factor(fit):
        return fit.answers.terms.log10_bf
    return _mean_of([answers.terms.log10_bf for answers in fit.under_widths])


def bayes_factor(
    fit: Fit, judge: Callable[[], Judge], name: str, over: Any, averaged: bool
) -> BayesFactor:
    term = term_number(fit, name)
    tiles = cells_within(fit, over)
    prob, prior, log10_bf, information, _ = map(float, fit.answers.somewhere(term, tiles))
    if averaged and fit.free is None:
        log10_bf = float(
            _mean_of([each.somewhere(term, tiles).log10_bf for each in fit.under_widths])
        )
        prob = float(special.expit(special.logit(prior) + log10_bf * np.log(10)))
    words, bound = checked_wording(
        log10_bf,
        information,
        lambda: judge()(term, fit.layout.tiles, np.flatnonzero(tiles)),
    )
    return BayesFactor(fit.schema.terms[term].name, prior, prob, log10_bf, words, bound)
