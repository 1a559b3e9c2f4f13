"""The prior of one term's effect under free knots (docs/free_knots.rst, "The model").

A *pattern* says which of the C cells are active. Given a pattern, the effect in each stretch of
active cells is a Gaussian process with a Matern 3/2 correlation, and one *setting* of its length,
its amplitude and its ends serves all stretches. The cells' index is scaled to [0, 1].
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from ...datatypes import Array
from ...estimates.variance.group_covariance import matern

NO_EFFECT = 0.5
LOG_PRIOR_ODDS = float(np.log(1 / NO_EFFECT - 1))  # of an effect anywhere
#: Given an effect: one constant; smooth and nowhere zero; and otherwise some switches. The second
#: is kept rare. It saves the cost of placing a switch, and so claims null stretches too readily.
CONSTANT, NOWHERE_ZERO = 0.12, 0.04
MOST_SWITCHES = 12

LENGTHS = np.array([np.inf, 1.5, 0.5, 0.2, 0.07])
#: In residual standard deviations over the term's. The small ones are why a small effect is found.
AMPLITUDES = 3.0 ** np.arange(-3.5, 1.6)
#: The settings' weights, as (inner ends free or pinned to zero, length, amplitude). A pinned end
#: lets the effect rise from zero, which a constant cannot do.
WEIGHTS = np.multiply.outer([[2, 1, 1, 1, 0.5], [0, 1, 1, 1, 0.5]], [1, 2, 3, 3, 2, 1])
WEIGHTS = WEIGHTS / WEIGHTS.sum()

#: These have a value for each of the H settings that have any weight.
PINNED, LENGTH, AMPLITUDE = np.nonzero(WEIGHTS)


@functools.lru_cache(maxsize=16)
def log_prior(cells: int) -> Array:
    """(switches, H): the log prior, given an effect, of one pattern with so many switches and of
    each setting. Each count of switches is half as likely as the one before."""
    weights, flat = WEIGHTS[PINNED, LENGTH, AMPLITUDE], LENGTH == 0
    switches = np.arange(1, min(MOST_SWITCHES, cells - 1) + 1)
    mass = (1 - CONSTANT - NOWHERE_ZERO) * 0.5**switches / max((0.5**switches).sum(), 0.5)
    patterns = 2 * special.comb(cells - 1, switches)  # the places, and whether it starts active
    whole = np.where(flat, CONSTANT / weights[flat].sum(), NOWHERE_ZERO / weights[~flat].sum())
    table = np.vstack([whole * weights, np.outer(mass / patterns, weights)])
    return np.log(table / (CONSTANT + NOWHERE_ZERO + mass.sum()))


@functools.lru_cache(maxsize=4096)
def stretch_precision(cells: int, size: int, length: int, left: bool, right: bool) -> Array:
    """inv(K) of a stretch of `size` cells at an amplitude of 1, given zeros at its `left` and
    `right` edges. An infinite length makes the stretch one value, with a precision of 1."""
    if length == 0:
        return np.ones((1, 1))
    places = (
        np.concatenate([np.arange(size) + 0.5, [0] if left else [], [size] if right else []])
        / cells
    )
    correlation = matern(abs(np.subtract.outer(places, places)) / LENGTHS[length])
    # Conditioning on the edges is taking a block of the joint precision.
    inverse = np.linalg.inv(correlation)[:size, :size]
    return (inverse + inverse.T) / 2
