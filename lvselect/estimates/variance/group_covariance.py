"""The covariance of the cell estimates over all cells, from the groups' parts.

It is where the power comes from, since smooth noise cannot imitate a local change. But the sum S of
the parts' squares is far too noisy to invert. So, with m groups and n estimates:

1. S is shrunk toward a simple shape: a mixture of correlations, fitted by maximum likelihood. The
   weight is chosen by the likelihood of groups that are left out.
2. The shape's standard deviations are smoothed along the cells. Raw ones would pass for
   information on the level of a constant effect.
3. The result V is enlarged until it covers what left-out groups show.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...datatypes import Array
from ...linalg import matrix_power, transpose
from .group_parts import in_order

#: The lengths of the shape's exponential, Matern and Gaussian correlations, as shares of the cells.
#: It also has a level common to all cells, and white noise.
_ROUGH = (0.03, 0.15, 1)
_SMOOTH = (0.06, 0.15, 0.4)
_FILTERED = (0.025, 0.04, 0.065, 0.1, 0.17, 0.3, 0.6)
#: The least share of white noise. It keeps very smooth curves from claiming endless precision.
_LEAST_WHITE = 1e-3
_MIXTURE_STEPS = 40
_WEIGHTS = np.array([0.03, 0.06, 0.12, 0.25, 0.5, 0.75, 0.9])
#: The width of the kernel that smooths the standard deviations, as a share of the cells.
_BANDWIDTH = 0.15
#: V must cover the left-out variance for boxes and bumps of these widths, about these middles.
_PROBE_WIDTHS, _PROBE_MIDDLES = (0.1, 0.2, 0.4, 0.8, 2), np.linspace(0, 1, 11)
_PROBE_STEPS = 5
#: Leaving out an ordinary group raises a probe's claim by less than this. So many folds may be odd.
_USUAL_RISE, _ODD_FOLDS = 1.25, 2
#: More groups are added up in bundles, and left out in folds.
_MOST_GROUPS = 1000
_MOST_FOLDS = 50
#: Eigenvalues' factors are smoothed over the logarithm of their rank, by this much.
_RANK_BANDWIDTH = 0.35


class Coordinates(NamedTuple):
    """What each of the n estimates is."""

    place: Array  # (n,): its cell's place, from 0 to 1
    direction: Array  # (n, d): among the term's whitened columns
    white: Array  # (n,): the relative variance that white noise would give it
    circular: bool

    def distances(self, places: Array) -> Array:
        """(places, n). On a circle they are chords, which keeps every correlation valid."""
        apart = abs(np.subtract.outer(places, self.place))
        return np.sin(np.pi * apart) / np.pi if self.circular else apart


def matern(distance: Array) -> Array:
    """The Matern correlation of smoothness 3/2, at a distance in units of its length."""
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)


def _smoothed_sd(squares: Array, at: Coordinates) -> Array:
    kernel = np.exp(-((at.distances(at.place) / _BANDWIDTH) ** 2) / 2)
    return np.sqrt(kernel @ squares / kernel.sum(axis=1))


def _components(scaled: Array, at: Coordinates) -> Array:
    """(K, n, n): the shape's correlations, with white noise last.

    Between a term's columns they all have the mean correlation over the cells.
    """
    distance, width = at.distances(at.place), at.direction.shape[1]
    of_columns = at.direction.T @ ((scaled.T @ scaled) * (distance == 0)) @ at.direction
    scale = matrix_power(at.direction.T @ at.direction + 1e-9 * np.eye(width), -0.5)
    # A few groups cannot tell many columns' correlations, so those are shrunk too.
    trust = len(scaled) / (len(scaled) + 2 * width)
    of_columns = scale @ of_columns @ scale
    of_columns = trust * of_columns * width / np.trace(of_columns) + (1 - trust) * np.eye(width)
    between = at.direction @ of_columns @ at.direction.T
    curves = [np.exp(-distance / a) for a in (np.inf, *_ROUGH)]
    curves += [matern(distance / a) for a in _SMOOTH]
    curves += [np.exp(-((distance / a) ** 2)) for a in _FILTERED]
    return between * np.array([*curves, (distance == 0) * at.white])


def _best_shape(sample: Array, components: Array) -> Array:
    """The mixture T = sum_k theta_k K_k under which the groups' parts are most likely.

    At the maximum, tr(inv(T) K_k inv(T) S) = tr(inv(T) K_k) for each theta_k above 0. Each step
    multiplies theta_k by the ratio of the two sides.
    """
    flat = components.reshape(len(components), -1)
    theta = np.full(len(flat), 1 / len(flat))
    for _ in range(_MIXTURE_STEPS):
        inverse = np.linalg.inv((theta @ flat).reshape(sample.shape))
        theta *= (flat @ (inverse @ sample @ inverse).ravel()) / (flat @ inverse.ravel())
        theta = np.maximum(theta, 0)
        theta[-1] = max(theta[-1], _LEAST_WHITE * theta.sum())
    return (theta @ flat).reshape(sample.shape) / theta.sum()


def _best_weight(scaled: Array, shape: Array, df: float) -> float:
    """The weight w for which (1 - w) S + w T best predicts left-out groups.

    Leaving a group out takes m / df of its square with it, since the residuals are dependent. By
    the Sherman-Morrison formula that needs no new inverse.
    """
    whitened = linalg.solve_triangular(np.linalg.cholesky(shape), scaled.T, lower=True)
    values, vectors = np.linalg.eigh(whitened @ whitened.T)
    spectrum = np.outer(values, 1 - _WEIGHTS) + _WEIGHTS  # (eigenvalues, weights)
    distances = (whitened.T @ vectors) ** 2 @ (1 / spectrum)  # (groups, weights)
    unfitted = np.maximum(1 - (1 - _WEIGHTS) * distances * len(scaled) / df, 1e-3)
    log_det = np.log(spectrum).sum(axis=0) + np.log(unfitted).mean(axis=0)
    return float(_WEIGHTS[(log_det + (distances / unfitted).sum(axis=0)).argmin()])


def _probes(at: Coordinates) -> tuple[Array, Array]:
    """(probes, d, n): boxes and bumps in each of the term's columns. And the kind of each, which
    is its form and its width."""
    shapes, kinds = [], []
    for kind, (width, box) in enumerate(itertools.product(_PROBE_WIDTHS, (True, False))):
        t = at.distances(_PROBE_MIDDLES) / width * 2
        profiles = (t < 1) * (1.0 if box else np.cos(np.pi / 2 * np.minimum(t, 1)))
        shapes.append(profiles[profiles.any(axis=1)])
        kinds += [kind] * len(shapes[-1])
    return np.vstack(shapes)[:, None] * at.direction.T, np.array(kinds)


def _cover_eigenvalues(covariances: Array, folds: list[Array]) -> Array:
    """Step 3a. `covariances` has V and then V without each fold, whose parts are in `folds`.

    Shrinkage errs most in V's small directions, and one factor for all would inflate the large
    ones, which the plain estimates rest on. So each eigenvalue gets its own: the variance of the
    left-out parts along its eigenvector, over the eigenvalue.
    """
    values, vectors = np.linalg.eigh(covariances)
    ratio = sum(
        ((parts @ eigenvectors) ** 2).sum(axis=0) / size
        for parts, eigenvectors, size in zip(folds, vectors[1:], values[1:], strict=True)
    )
    log_rank = np.log(np.arange(values.shape[1])[::-1] + 2)
    kernel = np.exp(-((np.subtract.outer(log_rank, log_rank) / _RANK_BANDWIDTH) ** 2) / 2)
    factor = np.maximum(kernel @ ratio / kernel.sum(axis=1), 1)
    return (vectors * (values * factor)[:, None]) @ transpose(vectors)


def _cover_probes(covariances: Array, folds: list[Array], probes: Array, kinds: Array) -> Array:
    """Step 3b: V, with variance added along the probes that still claim too little.

    A probe a is estimated by a' inv(V) b, which claims the variance c = a' inv(V) a. The left-out
    parts u show the variance of a' inv(V) u to be r c. Adding (r - 1) a a' / c to V brings r to 1,
    and costs the probes of other widths little. A few groups measure one probe's r badly, so it
    is the mean of its kind. Probes that overlap share the addition.

    Without one odd group, such as the only curve that does not start at zero, V may claim far more
    than with it. That group's a' inv(V) u then grows by the same factor, though the estimate, which
    is divided by the claim, does not. So that factor is taken out.
    """
    width, flat = probes.shape[1], probes.reshape(-1, probes.shape[2])

    def by_probe(values: Array) -> Array:
        return values.reshape(len(probes), -1).sum(axis=1)

    def measure(covariances: Array) -> tuple[Array, Array]:
        """Each probe's r, and a' inv(V) b for each pair of probes."""
        solved = [np.linalg.solve(v, u.T) for v, u in zip(covariances[1:], folds, strict=True)]
        cross = flat @ np.linalg.solve(covariances[0], flat.T)
        claims = by_probe(cross.diagonal())
        actual = np.array([by_probe((flat @ u) ** 2) for u in solved])
        for fold in np.argsort(-(actual / claims).sum(axis=1))[:_ODD_FOLDS]:
            without = by_probe(flat * np.linalg.solve(covariances[1 + fold], flat.T).T)
            actual[fold] /= np.maximum(without / claims / _USUAL_RISE, 1) ** 2
        by_kind = np.bincount(kinds, actual.sum(axis=0) / claims) / np.maximum(
            np.bincount(kinds), 1
        )
        return np.repeat(by_kind[kinds], width), cross

    for _ in range(_PROBE_STEPS):
        ratio, cross = measure(covariances)
        claimed = np.maximum(cross.diagonal(), 1e-12 * cross.max())
        overlap = np.maximum((cross**2 / np.outer(claimed, claimed)).sum(axis=1), 1)
        covariances = covariances + (flat.T * (np.maximum(ratio - 1, 0) / overlap / claimed)) @ flat
    return covariances[0] * max(measure(covariances)[0].mean(), 1)


def covariance_of_groups(parts: Array, at: Coordinates, columns: int) -> Array:
    """V from the (m, n) `parts`, each of a regression with `columns` columns between groups."""
    parts = in_order(parts, _MOST_GROUPS)
    if len(parts) < 2:
        return np.zeros((parts.shape[1],) * 2)
    squares = (parts**2).sum(axis=0)
    floor = 1e-6 * squares + 1e-12 * squares.mean()  # keeps each standard deviation above 0
    sd = _smoothed_sd(squares + floor, at)
    parts, floor = parts / sd, floor / sd**2
    groups, total, df = len(parts), parts.T @ parts, max(len(parts) - columns, 2)
    shape = _best_shape(total, _components(parts, at))
    weight = _best_weight(parts, shape, df)

    def shrunk(sample: Array) -> Array:
        smoothed_sd = _smoothed_sd(np.maximum(sample.diagonal(), floor) * sd**2, at) / sd
        return (1 - weight) * sample + weight * shape * np.outer(smoothed_sd, smoothed_sd)

    # V without each fold of groups. No more can be taken out than the fold's own leverage.
    left, values, _ = np.linalg.svd(parts, full_matrices=False)
    left, count = left[:, values > 1e-4 * values[0]], min(groups, _MOST_FOLDS)
    folds, without = [parts[start::count] for start in range(count)], []
    for start, fold in enumerate(folds):
        share = min(groups / df, 1 / max(np.linalg.norm(left[start::count], 2) ** 2, 1e-9))
        without.append(shrunk(total - share * fold.T @ fold))
    probes, kinds = _probes(at)
    covariances = _cover_eigenvalues(np.array([shrunk(total), *without]), folds)
    return _cover_probes(covariances, folds, probes / sd, kinds) * np.outer(sd, sd)
