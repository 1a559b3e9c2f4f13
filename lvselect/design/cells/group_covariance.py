"""The covariance of the cell estimates over all cells, from the groups' parts.

It is where the power comes from, since smooth noise cannot imitate a local change. But the sum S of
the parts' squares is far too noisy to invert. So, with m groups and n estimates:

1. S is shrunk toward a simple shape. The shape and the weight are chosen by the likelihood of
   groups that are left out.
2. The shape's standard deviations are smoothed along the cells. Raw ones would pass for
   information on the level of a constant effect.
3. The result V is enlarged until it covers what left-out groups show.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...datatypes import Array
from ..linalg import matrix_power
from .group_parts import in_order

#: The shapes: a level common to all cells; a rough, smooth or brief correlation; and white noise.
_COMMON = (0, 0.4, 0.9)
_ROUGH = (0.02, 0.06, 0.2, 0.6, 2)
_SMOOTH = (0.03, 0.06, 0.12, 0.3)
_BRIEF = (0.03, 0.05, 0.1)  # Gaussian correlations, such as a low-pass filter leaves
_WHITE = (0.01, 0.1, 0.4, 0.95)
_WEIGHTS = np.array([0.03, 0.06, 0.12, 0.25, 0.5, 0.75, 0.9])
#: Of the kernel that smooths the standard deviations, as a share of the cells.
_BANDWIDTH = 0.15
#: V must cover the left-out variance for this share of the boxes and bumps, and on average.
_COVERED = 0.8
#: More groups are added up in bundles, and left out in folds.
_MOST_GROUPS = 1000
_MOST_FOLDS = 50
#: Eigenvalues' factors are smoothed over the logarithm of their rank, by this much.
_RANK_BANDWIDTH = 0.35
#: One leading direction is trusted for this many groups, and at most _MOST_LEADING are.
_GROUPS_A_DIRECTION = 25
_MOST_LEADING = 3


class Coordinates(NamedTuple):
    """What each of the n estimates is."""

    place: Array  # (n,): its cell's place, from 0 to 1
    direction: Array  # (n, d): among the term's whitened columns
    white: Array  # (n,): the relative variance that white noise would give it


def matern(distance: Array) -> Array:
    """The Matern correlation of smoothness 3/2, at a distance in units of its length."""
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)


def _smoothed_sd(squares: Array, place: Array) -> Array:
    kernel = np.exp(-((np.subtract.outer(place, place) / _BANDWIDTH) ** 2) / 2)
    return np.sqrt(kernel @ squares / kernel.sum(axis=1))


def _shapes(scaled: Array, at: Coordinates) -> Iterator[Array]:
    """The candidate correlation matrices. Between a term's columns they have the mean one."""
    distance, width = abs(np.subtract.outer(at.place, at.place)), at.direction.shape[1]
    own = at.direction.T @ ((scaled.T @ scaled) * (distance == 0)) @ at.direction
    scale = matrix_power(at.direction.T @ at.direction + 1e-9 * np.eye(width), -0.5)
    # A few groups cannot tell many columns' correlations, so those are shrunk too.
    trust = len(scaled) / (len(scaled) + 2 * width)
    own = scale @ own @ scale
    own = trust * own * width / np.trace(own) + (1 - trust) * np.eye(width)
    between = at.direction @ own @ at.direction.T
    noise = (distance == 0) * at.white
    curves = [np.exp(-distance / a) for a in _ROUGH] + [matern(distance / a) for a in _SMOOTH]
    curves += [np.exp(-((distance / a) ** 2)) for a in _BRIEF]
    for common, curve, white in itertools.product(_COMMON, curves, _WHITE):
        yield between * (common + (1 - common) * ((1 - white) * curve + white * noise))


def _best_shrinkage(scaled: Array, at: Coordinates, df: float) -> tuple[Array, float]:
    """The shape T and the weight w for which (1 - w) S + w T best predicts left-out groups.

    Leaving a group out takes m / df of its square with it, since the residuals are dependent. By
    the Sherman-Morrison formula that needs no new inverse.
    """
    groups, best = len(scaled), (np.inf, np.empty(0), 0.0)
    for shape in _shapes(scaled, at):
        root = linalg.cholesky(shape, lower=True, check_finite=False)
        whitened = linalg.solve_triangular(root, scaled.T, lower=True, check_finite=False)
        # S has the same non-zero eigenvalues in either order of the product.
        if groups < len(shape):
            values, vectors = np.linalg.eigh(whitened.T @ whitened)
            projected = vectors**2 * values
        else:
            values, vectors = np.linalg.eigh(whitened @ whitened.T)
            projected = (whitened.T @ vectors) ** 2
        spectrum = np.outer(values, 1 - _WEIGHTS) + _WEIGHTS  # (eigenvalues, weights)
        distances = projected @ (1 / spectrum)  # (groups, weights)
        spare = np.maximum(1 - (1 - _WEIGHTS) * distances * groups / df, 1e-3)
        log_det = np.log(spectrum).sum(axis=0) + (len(shape) - len(values)) * np.log(_WEIGHTS)
        log_det += 2 * np.log(root.diagonal()).sum() + np.log(spare).mean(axis=0)
        loss = log_det + (distances / spare).sum(axis=0)
        if loss.min() < best[0]:
            best = loss.min(), shape, float(_WEIGHTS[loss.argmin()])
    return best[1], best[2]


def _probes(at: Coordinates) -> Array:
    """(probes, d, n): boxes and bumps of several widths, in each of the term's columns."""
    found = []
    for width, middle in itertools.product((0.1, 0.2, 0.4, 0.8, 2), np.linspace(0, 1, 11)):
        t = abs(at.place - middle) / width * 2
        found += [t < 1, np.cos(np.pi / 2 * np.minimum(t, 1)) * (t < 1)]
    return np.array([probe for probe in found if probe.any()])[:, None] * at.direction.T


def _calibrated(
    covariance: Array, without: list[Array], folds: list[Array], probes: Array, df: float
) -> Array:
    """Step 3. `without` has V without each fold, and `folds` has the parts that were left out.

    Shrinkage errs most in V's small directions, and one factor for all would inflate the large
    ones, which the plain estimates rest on. So each eigenvalue gets its own.
    """
    width, (values, vectors) = probes.shape[1], np.linalg.eigh(covariance)
    rank, probes = np.arange(len(values))[::-1], probes.reshape(-1, len(values))
    spectra = [np.linalg.eigh(own) for own in without]
    seen = [own.T @ parts.T for (_, own), parts in zip(spectra, folds, strict=True)]  # (n, fold)

    # a. Along each eigenvector, the variance of the left-out parts over the eigenvalue.
    ratio = sum((x**2).sum(axis=1) / own for x, (own, _) in zip(seen, spectra, strict=True))
    kernel = np.exp(-((np.subtract.outer(*[np.log(rank + 2)] * 2) / _RANK_BANDWIDTH) ** 2) / 2)
    factor = np.maximum(kernel @ ratio / kernel.sum(axis=1), 1)

    def shortfall() -> float:
        """For a probe a, the variance of a' inv(V) u over left-out parts u, over a' inv(V) a."""
        solved = [
            own @ (x / (size * factor)[:, None])
            for x, (size, own) in zip(seen, spectra, strict=True)
        ]
        actual = ((probes @ np.hstack(solved)) ** 2).reshape(len(probes) // width, -1).sum(axis=1)
        claimed = ((probes @ vectors) ** 2 / (values * factor)).reshape(len(actual), -1).sum(axis=1)
        return max(np.quantile(actual / claimed, _COVERED), (actual / claimed).mean())

    # b. What boxes and bumps still show goes first to the directions after the leading ones, which
    # many groups measure well; and what then remains goes to all.
    leading = width * min(df / _GROUPS_A_DIRECTION, _MOST_LEADING)
    exposed = np.minimum((rank + width) / (leading + width), 1) ** 2
    for _ in range(3):
        factor = factor * max(shortfall(), 1) ** exposed
    return shortfall() * (vectors * (values * factor)) @ vectors.T


def covariance_of_groups(parts: Array, at: Coordinates, columns: int) -> Array:
    """V from the (m, n) `parts`, each of a regression with `columns` columns between groups."""
    parts = in_order(parts, _MOST_GROUPS)
    if len(parts) < 2:
        return np.zeros((parts.shape[1],) * 2)
    squares = (parts**2).sum(axis=0)
    floor = 1e-6 * squares + 1e-12 * squares.mean()  # keeps each standard deviation above 0
    sd = _smoothed_sd(squares + floor, at.place)
    parts, floor = parts / sd, floor / sd**2
    groups, total, df = len(parts), parts.T @ parts, max(len(parts) - columns, 2)
    shape, weight = _best_shrinkage(parts, at, df)

    def shrunk(sample: Array) -> Array:
        own = _smoothed_sd(np.maximum(sample.diagonal(), floor) * sd**2, at.place) / sd
        return (1 - weight) * sample + weight * shape * np.outer(own, own)

    # V without each fold of groups. No more can be taken out than the fold's own leverage.
    left, values, _ = np.linalg.svd(parts, full_matrices=False)
    left, count = left[:, values > 1e-4 * values[0]], min(groups, _MOST_FOLDS)
    folds, without = [parts[start::count] for start in range(count)], []
    for start, fold in enumerate(folds):
        share = min(groups / df, 1 / max(np.linalg.norm(left[start::count], 2) ** 2, 1e-9))
        without.append(shrunk(total - share * fold.T @ fold))
    return _calibrated(shrunk(total), without, folds, _probes(at) / sd, df) * np.outer(sd, sd)
