"""Given a pattern and a setting: the curve's Normal posterior, and the Bayes factor.

With the prior precision L = inv(K) / amplitude^2 of the active cells, and P = L + Q on those,

    theta ~ N(inv(P) s, inv(P)),    BF = det(L)^(1/2) det(P)^(-1/2) exp(s' inv(P) s / 2).
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...datatypes import Array
from ...estimates.cells.likelihood import CellLikelihood
from ...grid import runs_of
from .prior import AMPLITUDE, AMPLITUDES, LENGTH, PINNED, stretch_precision

#: Each setting's length, ends and variance, as Python's numbers, which are quicker one at a time.
_SETTINGS = [
    (int(length), bool(pinned), float(AMPLITUDES[amplitude] ** 2))
    for length, pinned, amplitude in zip(LENGTH, PINNED, AMPLITUDE, strict=True)
]


class _System(NamedTuple):
    prior: Array  # L
    root: Array  # the lower Cholesky factor of P
    half_solved: Array  # inv(root) s
    places: Array | slice  # the active entries of theta
    source: Array | slice  # the unknown that each of those takes its value from


def _system(likelihood: CellLikelihood, stretches: list[list[int]], setting: int) -> _System:
    """The equations of a pattern, whose `stretches` are given by their first and last edges."""
    cells, width = likelihood.score.shape
    length, pinned, variance = _SETTINGS[setting]
    places: Array | slice = slice(stretches[0][0] * width, stretches[0][1] * width)
    if len(stretches) > 1:
        places = np.concatenate([np.arange(i * width, j * width) for i, j in stretches])
    precision, score = likelihood.precision[places][:, places], likelihood.score.ravel()[places]
    source: Array | slice = slice(None)
    if length == 0:  # each stretch has one value in each column
        stretch = np.arange(len(stretches)).repeat([stop - start for start, stop in stretches])
        source = (stretch[:, None] * width + np.arange(width)).ravel()
        spread = np.eye(len(stretches) * width)[source]
        precision, score = spread.T @ precision @ spread, score @ spread
    prior, first = np.zeros(precision.shape), 0
    for start, stop in stretches:
        stretch_prior = stretch_precision(
            cells, stop - start, length, pinned and start > 0, pinned and stop < cells
        )
        last = first + len(stretch_prior) * width
        for column in range(first, first + width):
            prior[column:last:width, column:last:width] = stretch_prior
        first = last
    prior /= variance
    root, _ = lapack.dpotrf(prior + precision, lower=True, overwrite_a=True)
    return _System(prior, root, lapack.dtrtrs(root, score, lower=True)[0], places, source)


def _stretches(patterns: Array) -> Iterator[list[list[int]]]:
    """Each of the (S, C) patterns' active stretches."""
    padded = np.pad(patterns, ((0, 0), (0, 1)))
    owners, edges = np.divmod(runs_of(padded.ravel()), padded.shape[1])
    bounds = np.searchsorted(owners[:, 0], np.arange(len(patterns) + 1)).tolist()
    return (edges[start:stop].tolist() for start, stop in pairwise(bounds))


def log_bf(likelihood: CellLikelihood, pattern: Array, setting: int) -> float:
    prior, root, half_solved, _, _ = _system(likelihood, runs_of(pattern).tolist(), setting)
    log_ratio = np.linalg.slogdet(prior)[1] / 2 - np.log(root.diagonal()).sum()
    return float(log_ratio + half_solved @ half_solved / 2)


def curves(
    likelihood: CellLikelihood, active: Array, settings: Array, noise: Array
) -> tuple[Array, Array]:
    """For each of S states, the mean curve (S, C, d) and k draws (S, k, C, d), in the user's
    columns. `noise` is (S, k, C d) standard Normal."""
    count, repeats, size = noise.shape
    # States that are alike are put side by side, and share one factorisation.
    keys = np.column_stack([active, settings]).astype(np.int8)
    order = np.argsort(keys.view(f"S{keys.shape[1]}").ravel(), kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=-1).any(axis=1))
    bounds = pairwise((np.append(firsts, count) * (1 + repeats)).tolist())
    padded = np.pad(noise[order], ((0, 0), (1, 0), (0, 0))).reshape(-1, size)  # first, the mean
    values = np.zeros(padded.shape)
    for stretches, setting, (start, stop) in zip(
        _stretches(active[order[firsts]]), settings[order[firsts]].tolist(), bounds, strict=True
    ):
        _, root, half_solved, places, source = _system(likelihood, stretches, setting)
        right = padded[start:stop, : len(root)] + half_solved
        values[start:stop, places] = lapack.dtrtrs(root, right.T, lower=True, trans=1)[0][source].T
    values = values.reshape(count, -1)[np.argsort(order)]
    values = (values.reshape(-1, len(likelihood.to_user)) @ likelihood.to_user.T).reshape(
        count, 1 + repeats, *likelihood.score.shape
    )
    return values[:, 0], values[:, 1:]
