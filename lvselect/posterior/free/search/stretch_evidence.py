"""The Bayes factor of every stretch under every setting, for independent cells.

A Matern 3/2 process f is Markov in the state (f, f' / lambda), with lambda = sqrt(3) / length. Its
stationary covariance is amplitude^2 I, and over a step h, with u = lambda h, it moves by

    A = exp(-u) [[1 + u, u], [-u, 1 - u]],    with noise of covariance amplitude^2 (I - A A').

So one Kalman filter from each first cell gives the likelihood of every stretch that starts there.
All the filters run side by side: the last two axes below are (first cell, setting). C is the number
of cells, H of settings, and d of the term's columns, each of which has a process of its own.
"""

from __future__ import annotations

import numpy as np

from ....datatypes import Array
from ....estimates.cells.likelihood import CellLikelihood
from ....estimates.variance.group_covariance import matern
from ..prior import AMPLITUDE, AMPLITUDES, LENGTH, LENGTHS, PINNED

_VARIANCE = AMPLITUDES[AMPLITUDE] ** 2
_PINNED = slice(int(PINNED.argmax()), None)  # those settings come last


def _step(length: float) -> tuple[Array, Array]:
    """A and the noise's covariance, each (2, 2, H), for a step of `length`."""
    u = np.sqrt(3) * length / LENGTHS[LENGTH]
    move = np.exp(-u) * np.array([[1 + u, u], [-u, 1 - u]])
    return move, (np.eye(2)[..., None] - np.einsum("ikh,jkh->ijh", move, move)) * _VARIANCE


def _moved(move: Array, values: Array) -> Array:
    """A times the first axis of (2, ..., H) `values`."""
    return np.einsum("abh,b...h->a...h", move, values)


def _observations(likelihood: CellLikelihood) -> list[list[tuple[Array, float]]]:
    """Each cell's likelihood as observations y = r' theta + N(0, 1): a list of (r, y)."""
    values, vectors = np.linalg.eigh(likelihood.blocks)
    return [
        [
            (vector * np.sqrt(value), float(vector @ score / np.sqrt(value)))
            for value, vector in zip(cell_values, cell_vectors.T, strict=True)
            if value > 1e-10 * max(cell_values[-1], 1e-200)
        ]
        for cell_values, cell_vectors, score in zip(values, vectors, likelihood.score, strict=True)
    ]


def _log_density_at_zero(mean: Array, covariance: Array) -> Array:
    """The log density at zero of a Normal with a (d, ...) mean and a (d, d, ...) covariance,
    without the constant."""
    if len(mean) == 1:
        return -(np.log(covariance[0, 0]) + mean[0] ** 2 / covariance[0, 0]) / 2
    matrices, vectors = np.moveaxis(covariance, (0, 1), (-2, -1)), np.moveaxis(mean, 0, -1)
    solved = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    return -(np.linalg.slogdet(matrices)[1] + (solved * vectors).sum(axis=-1)) / 2


def stretch_log_bfs(likelihood: CellLikelihood) -> Array:
    """(H, C + 1, C + 1): of the stretch from edge i to edge j, against zero; -inf if j <= i."""
    (cells, width), count = likelihood.score.shape, len(LENGTH)
    (half, half_noise), (move, noise) = _step(0.5 / cells), _step(1 / cells)
    identity = np.eye(width)[:, :, None, None]

    # A stretch starts at an edge, where a pinned one is zero unless the data start there too.
    at_edge = np.eye(2)[..., None, None] * _VARIANCE * np.ones((cells, 1))
    at_edge[0, 0, 1:, _PINNED] = 0
    at_centre = _moved(half, _moved(half, at_edge).swapaxes(0, 1)) + half_noise[:, :, None]
    covariance = at_centre[:, :, None, None] * identity  # (2, 2, d, d, first, H)
    mean, log_bf = np.zeros((2, width, cells, count)), np.zeros((cells, count))
    out = np.full((cells + 1, cells + 1, count), -np.inf)

    # The prior's log density of a zero at a stretch's end, by the stretch's size. The first row
    # is for the first stretch, which has no zero at its start.
    prior_share = 1 - matern(np.arange(cells)[:, None] / cells / LENGTHS[LENGTH[_PINNED]]) ** 2
    prior_share[0] = 1
    at_zero = -width * np.log(prior_share * _VARIANCE[_PINNED]) / 2

    for cell, observations in enumerate(_observations(likelihood)):
        old, begun = slice(cell), slice(cell + 1)
        # 1. Move the stretches that began earlier on to this cell.
        mean[..., old, :] = _moved(move, mean[..., old, :])
        halfway = _moved(move, covariance[..., old, :]).swapaxes(0, 1)
        moved = _moved(move, halfway).swapaxes(0, 1)
        covariance[..., old, :] = moved + noise[:, :, None, None, None] * identity
        m, p = mean[..., begun, :], covariance[..., begun, :]

        # 2. Take in its observations, each against its density at an effect of zero.
        for row, y in observations:
            shared = np.einsum("aij...,j->ai...", p[:, 0], row)  # of the state with y
            variance = 1 + np.einsum("i,i...->...", row, shared[0])
            surprise = y - np.einsum("i,i...->...", row, m[0])
            log_bf[begun] += (y * y - surprise**2 / variance - np.log(variance)) / 2
            gain = shared / variance
            m += gain * surprise
            p -= gain[:, None, :, None] * shared[None, :, None]
        out[begun, cell + 1] = log_bf[begun]

        # 3. A pinned stretch that ends here, inside the range, is also zero at the next edge.
        if cell + 1 < cells:
            to_edge = half[:1, :, _PINNED]
            edge_mean = _moved(to_edge, m[..., _PINNED])[0]
            edge_covariance = _moved(to_edge, _moved(to_edge, p[..., _PINNED])[0])[0]
            edge_covariance += half_noise[0, 0, _PINNED] * identity
            before = np.vstack([at_zero[0], at_zero[cell:0:-1]])
            out[begun, cell + 1, _PINNED] += (
                _log_density_at_zero(edge_mean, edge_covariance) - before
            )
    return np.ascontiguousarray(out.transpose(2, 0, 1))
