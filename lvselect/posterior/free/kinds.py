"""The two kinds of effect that are nowhere zero, and have closed forms (docs/free_knots.rst).

*A level and a curve* is a constant plus a Matern process, each with an amplitude of its own, so
that a large level does not flatten a trend. *Like the noise* has, in each eigenvector of the cell
estimates' covariance V, a heavy-tailed multiple of the noise there: real groups often differ in the
ways in which their members do. Below, C is the number of cells and d the width of a term.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...datatypes import Array
from ...estimates.cells.likelihood import CellLikelihood
from ...estimates.variance.group_covariance import matern
from ..logs import log, log_sum
from .prior import LENGTHS

STRETCHES, LEVEL_AND_CURVE, LIKE_THE_NOISE = range(3)
#: The kinds' prior probabilities given an effect. Independent cells have no shape of noise.
_WITH_GROUPS, _WITHOUT_GROUPS = (0.5, 0.25, 0.25), (0.5, 0.5, 0.0)

#: The settings of a level and a curve: the level's amplitude, and the curve's length and amplitude.
_SETTINGS = list(itertools.product((0.3, 2), LENGTHS[1:], (0.03, 0.1, 0.3, 1)))
#: Like the noise, a direction's prior variance is its noise's times three things: an overall size,
#: a power of its eigenvalue's share of the largest, and a factor of its own with these chances.
_SIZES, _DECAYS = np.array([3, 10, 30, 100, 300]), np.array([0, 0.5, 1, 2])
_FACTORS, _FACTOR_CHANCES = np.array([0.1, 1, 10, 100]), np.array([0.35, 0.45, 0.15, 0.05])


@dataclass(frozen=True)
class Kinds:
    """The evidence for those two kinds, against no effect."""

    prior: Array  # (3,): of each kind, given an effect
    by_setting: Array  # the log Bayes factor of each setting of a level and a curve
    like_the_noise: float  # its log Bayes factor

    def log_weights(self, of_stretches: float) -> Array:
        """(3,): each kind's log prior times Bayes factor, given that `of_stretches`."""
        level_and_curve = float(log_sum(self.by_setting)) - np.log(len(self.by_setting))
        return log(self.prior) + [of_stretches, level_and_curve, self.like_the_noise]


@functools.lru_cache(maxsize=4 * len(_SETTINGS))
def _prior_precision(cells: int, setting: int) -> tuple[Array, float]:
    """inv(K) of one column, and its log determinant."""
    level, length, amplitude = _SETTINGS[setting]
    distance = abs(np.subtract.outer(*[np.arange(cells) / cells] * 2))
    precision = np.linalg.inv(level**2 + amplitude**2 * matern(distance / length))
    return (precision + precision.T) / 2, float(np.linalg.slogdet(precision)[1])


def level_and_curve(likelihood: CellLikelihood, setting: int) -> tuple[Array, Array, float]:
    """With P = inv(K) + Q: its lower Cholesky factor R, inv(R) s, and the log Bayes factor."""
    cells, width = likelihood.score.shape
    prior, log_det = _prior_precision(cells, setting)
    precision = likelihood.precision.copy()
    for column in range(width):
        precision[column::width, column::width] += prior
    root, _ = linalg.lapack.dpotrf(precision, lower=True, overwrite_a=True)
    half_solved, _ = linalg.lapack.dtrtrs(root, likelihood.score.ravel(), lower=True)
    log_bf = width * log_det / 2 - np.log(root.diagonal()).sum() + half_solved @ half_solved / 2
    return root, half_solved, float(log_bf)


def _like_the_noise(likelihood: CellLikelihood, g: float) -> float:
    """The log Bayes factor. A direction with the estimate z, in standard errors, and a prior
    variance of r times its noise's, adds (z^2 r / (1 + r) - log(1 + r)) / 2."""
    informed = likelihood.informed
    if not informed.size:
        return 0.0
    precisions, vectors = np.linalg.eigh(informed.T @ likelihood.precision @ informed)
    precisions = np.maximum(precisions, 1e-14 * precisions[-1])
    z = (informed @ vectors).T @ likelihood.score.ravel() / np.sqrt(precisions)
    decay = (precisions[0] / precisions) ** _DECAYS[:, None]
    ratio = g * np.multiply.outer(np.multiply.outer(_SIZES, decay), _FACTORS)
    each = (z[:, None] ** 2 * ratio / (1 + ratio) - np.log1p(ratio)) / 2 + np.log(_FACTOR_CHANCES)
    by_setting = log_sum(each).sum(axis=-1)  # (sizes, decays)
    return float(log_sum(by_setting, axis=None)) - np.log(by_setting.size)


def find_kinds(likelihood: CellLikelihood, g: float) -> Kinds:
    """The other kinds of effect, for a `likelihood` that is already scaled by the prior's `g`."""
    by_setting = [level_and_curve(likelihood, setting)[2] for setting in range(len(_SETTINGS))]
    if likelihood.independent:
        return Kinds(np.array(_WITHOUT_GROUPS), np.array(by_setting), 0.0)
    return Kinds(np.array(_WITH_GROUPS), np.array(by_setting), _like_the_noise(likelihood, g))
