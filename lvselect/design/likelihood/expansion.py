"""Yes/no and count outcomes: a quadratic expansion of each region's log likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...datatypes import Array
from ...linalg import Blocks, orthonormaliser, regress, weighted_gram
from ...regression.families import Family
from ...regression.glm import glm_on_basis, maximise, with_prior_data

#: Events that the shrinkage adds for each column of a region.
PRIOR_EVENTS = 0.1
#: An estimate that rests on fewer events is far from Normal, and its residuals show little of its
#: variance.
FEW_EVENTS = 10
#: The log likelihood ratio of a test of one column with a p-value of 0.001.
_BEYOND_CHANCE = 5.4


class _Quadratic(NamedTuple):
    """The log likelihood's expansion at some linear predictor, along the rows of a basis."""

    step: Array  # Newton's, in the basis
    peak: float  # the expansion's greatest value
    log_det: float  # of the curvature


def _quadratic(
    family: Family, basis: Array, predictor: Array, outcome: Array, weights: Array
) -> _Quadratic:
    fit = glm_on_basis(family, basis, predictor, outcome, weights)
    curvature, gradient, value = fit.normal_equations()
    curvature += 1e-12 * np.eye(len(basis))
    step = np.linalg.solve(curvature, gradient)
    return _Quadratic(step, float(value + gradient @ step / 2), np.linalg.slogdet(curvature)[1])


class Expansion(NamedTuple):
    response: Array  # the working response
    variance: Array  # the working weights, before the sampling weights
    # (2, terms): whether only the shrinkage keeps an estimate finite; and whether the term then
    # also has a likelihood ratio beyond chance.
    separated: Array
    correction: Array  # by term: what the expansion misses of its log Bayes factor


def expand(
    family: Family,
    matrix: Array,
    weights: Array,
    offset: Array,
    blocks: Blocks,
    correct: bool,
    intercept: bool,
) -> Expansion:
    """Expand the log likelihood of one region around a slightly shrunken fit of all its columns.

    The shrinkage is prior data at the region's mean, spread over the rows by their leverage. So
    the fit is finite under separation, and no coding or unit of the columns changes it. The
    expansion is of the real data's likelihood, so it takes nearly all of the shrinkage back.

    The expansion is poor far from the fit, which is where a test has no effect. To `correct` it,
    the region is refitted without each test, and expanded there too. `intercept` says whether the
    region still has one then, as it does unless the mean itself is tested.
    """
    design, outcome = matrix[:-1], matrix[-1]
    gram = weighted_gram(design, weights)
    root = orthonormaliser(gram)
    basis = root.T @ design
    start = family.null_predictor(outcome, weights, offset)
    prior_mean = family.mean(start)
    share = PRIOR_EVENTS * np.einsum("kn,kn->n", basis, basis) / family.variance(prior_mean)
    pooled = with_prior_data(outcome, weights, share, prior_mean)
    predictor = maximise(family, basis, start, *pooled)
    full = _quadratic(family, basis, predictor, outcome, weights)
    variance = family.information(predictor)
    response = family.working_response(predictor, outcome) - offset
    # Under separation a Newton step on the real data moves the predictor by about 1, forever.
    owner = np.append(np.full(len(design) - len(blocks.term), -1), blocks.term)
    step, by_term = root @ full.step, owner == np.arange(len(blocks.widths))[:, None]
    moves = (step[in_term] @ design[in_term] for in_term in by_term)
    separated = np.array([np.ptp(move) if intercept else abs(move).max() for move in moves]) > 0.8
    correction, log_ratio = np.zeros((2, len(separated)))
    if correct or separated.any():
        working = weighted_gram(np.vstack([design, response]), weights * variance)
        rss = regress(working, len(design)).residual[0, 0]
        for term in np.flatnonzero(correct | separated):
            kept = np.flatnonzero(owner != term)
            without = working[np.ix_(np.append(kept, -1), np.append(kept, -1))]
            wald = regress(without, len(kept)).residual[0, 0] - rss
            if wald > 1 or separated[term]:  # nearer than that, the expansion is good
                rest = orthonormaliser(gram[np.ix_(kept, kept)]).T @ design[kept]
                nested = maximise(family, rest, start if intercept else offset, *pooled)
                there = _quadratic(family, rest, nested, outcome, weights)
                here = _quadratic(family, rest, predictor, outcome, weights)
                log_ratio[term] = full.peak - there.peak
                correction[term] = log_ratio[term] + (there.log_det - here.log_det - wald) / 2
    flags = np.array([separated, separated & (log_ratio > _BEYOND_CHANCE)])
    return Expansion(response, variance, flags, correction * correct)
