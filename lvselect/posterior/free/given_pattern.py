"""Given a pattern and a setting: the curve's Normal posterior, and the Bayes factor.

With the prior precision L = inv(K) / amplitude^2 of the active cells, and P = L + Q on those,

    theta ~ N(inv(P) s, inv(P)),    BF = det(L)^(1/2) det(P)^(-1/2) exp(s' inv(P) s / 2).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...datatypes import Array
from ...design.cells.likelihood import CellLikelihood
from ...design.grid import runs_of
from .prior import AMPLITUDE, AMPLITUDES, LENGTH, PINNED, stretch_precision


class _System(NamedTuple):
    prior: Array  # L
    root: Array  # the lower Cholesky factor of P
    half_solved: Array  # inv(root) s
    places: Array  # the active entries of theta
    source: Array | slice  # the unknown that each of those takes its value from


def _system(likelihood: CellLikelihood, pattern: Array, setting: int) -> _System:
    (cells, width), stretches = likelihood.score.shape, runs_of(pattern).tolist()
    length, pinned = int(LENGTH[setting]), bool(PINNED[setting])
    places = np.flatnonzero(pattern.repeat(width))
    precision = likelihood.precision.take(places, 0).take(places, 1)
    score = likelihood.score.take(places)
    source: Array | slice = slice(None)
    if length == 0:  # each stretch has one value in each column
        stretch = np.repeat(np.arange(len(stretches)), [stop - start for start, stop in stretches])
        source = (stretch[:, None] * width + np.arange(width)).ravel()
        spread = np.eye(len(stretches) * width)[source]
        precision, score = spread.T @ precision @ spread, score @ spread
    prior, first = np.zeros(precision.shape), 0
    for start, stop in stretches:
        own = stretch_precision(
            cells, stop - start, length, pinned and start > 0, pinned and stop < cells
        )
        last = first + len(own) * width
        for column in range(first, first + width):
            prior[column:last:width, column:last:width] = own
        first = last
    prior /= AMPLITUDES[AMPLITUDE[setting]] ** 2
    root, _ = lapack.dpotrf(prior + precision, lower=True, overwrite_a=True)
    return _System(prior, root, lapack.dtrtrs(root, score, lower=True)[0], places, source)


def log_bf(likelihood: CellLikelihood, pattern: Array, setting: int) -> float:
    prior, root, half_solved, _, _ = _system(likelihood, pattern, setting)
    log_ratio = np.linalg.slogdet(prior)[1] / 2 - np.log(root.diagonal()).sum()
    return float(log_ratio + half_solved @ half_solved / 2)


def curves(
    likelihood: CellLikelihood, active: Array, settings: Array, noise: Array
) -> tuple[Array, Array]:
    """For each of S states, the mean curve (S, C, d) and k draws (S, k, C, d), in the user's
    columns. `noise` is (S, k, C d) standard Normal."""
    count, repeats, size = noise.shape
    found = np.zeros((count, 1 + repeats, size))
    alike: dict[bytes, list[int]] = {}
    for number, key in enumerate(np.column_stack([active, settings]).astype(np.int8)):
        alike.setdefault(key.tobytes(), []).append(number)
    padded = np.concatenate([np.zeros((count, 1, size)), noise], axis=1)  # the first is the mean
    for numbers in alike.values():
        _, root, half_solved, places, source = _system(
            likelihood, active[numbers[0]], settings[numbers[0]]
        )
        right = padded[numbers, :, : len(root)].reshape(-1, len(root)) + half_solved
        values = np.zeros((len(right), size))
        values[:, places] = lapack.dtrtrs(root, right.T, lower=True, trans=1)[0][source].T
        found[numbers] = values.reshape(len(numbers), -1, size)
    found = (found.reshape(-1, len(likelihood.to_user)) @ likelihood.to_user.T).reshape(
        count, 1 + repeats, *likelihood.score.shape
    )
    return found[:, 0], found[:, 1:]
