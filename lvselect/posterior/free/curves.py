"""Draws of one term's curve, given that the term has an effect (docs/free_knots.rst, "The
estimate").

A lump of prior on zero serves a test and spoils an estimate. So a size leaves it out, and lets the
prior remove only the noise that a cell does not share with its neighbours. With theta a posterior
draw, b* a draw about the plain estimates, and M the rows of Q = inv(V) divided by their diagonal
blocks, a draw of the size is

    (I - M) b* + M theta.

For independent rows M = I, and this is the posterior. For smooth curves it is the plain estimate.
Below, S is the number of states, k the draws for each, C the cells and d the width of a term.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import softmax

from ...datatypes import Array
from ...estimates.bands import can_estimate
from ...estimates.cells.likelihood import CellLikelihood
from .given_pattern import curves
from .kinds import LEVEL_AND_CURVE, LIKE_THE_NOISE, STRETCHES, level_and_curve
from .nodes import between, to_nodes
from .posterior import FreePosterior, FreeTerm
from .prior import PINNED

#: Where no place is zero a sign is cheap, so it is counted with a standard deviation this much
#: larger.
_SIGN_WIDENING = 1.2


class Drawn(NamedTuple):
    """Curves in the user's columns. The second axis has a state's mean, and then its k draws."""

    sizes: Array  # (S, 1 + k, nodes, d)
    centre_means: Array  # (S, C, d)
    for_signs: Array  # (S, 1 + k, C, d)
    active: Array  # (S, C)


def _spread_over(chances: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` draws of a choice, in which each gets nearly its exact share."""
    levels = (np.arange(count) + rng.random()) / count
    return np.searchsorted(np.cumsum(chances)[:-1], rng.permutation(levels))


def _level_and_curve(likelihood: CellLikelihood, settings: Array, noise: Array) -> Array:
    """(S, 1 + k, C, d), from (S, 1 + k, C d) `noise`."""
    drawn = np.empty(noise.shape)
    for setting in np.unique(settings).tolist():
        root, half_solved, _ = level_and_curve(likelihood, setting)
        right = noise[settings == setting] + half_solved
        solved = linalg.lapack.dtrtrs(root, right.reshape(-1, len(root)).T, lower=True, trans=1)[0]
        drawn[settings == setting] = solved.T.reshape(right.shape)
    return drawn.reshape(*noise.shape[:2], *likelihood.score.shape) @ likelihood.to_user.T


def _posterior_curves(
    term: FreeTerm, kind: Array, state: Array, repeats: int, rng: np.random.Generator
) -> Array:
    """theta, as (S, 1 + k, C, d), for the first two kinds."""
    assert term.kinds is not None
    facing = -1 if term.likelihood.leans_left else 1
    likelihood = term.likelihood.mirrored() if facing < 0 else term.likelihood
    noise = rng.standard_normal((len(kind), 1 + repeats, likelihood.score.size))
    noise[:, 0] = 0
    theta = np.zeros((len(kind), 1 + repeats, *likelihood.score.shape))
    if (these := kind == STRETCHES).any():
        active, settings = term.patterns.active[state[these]], term.patterns.settings[state[these]]
        theta[these, 0], theta[these, 1:] = curves(
            likelihood, active[:, ::facing], settings, noise[these, 1:]
        )
    if (these := kind == LEVEL_AND_CURVE).any():
        settings = _spread_over(softmax(term.kinds.by_setting), these.sum(), rng)
        theta[these] = _level_and_curve(likelihood, settings, noise[these])
    return theta[:, :, ::facing]


def _shared_noise(likelihood: CellLikelihood) -> Array:
    """I - M in the user's columns. It is 0 in the directions of a cell that have no data."""
    informed, precision = likelihood.informed, likelihood.precision
    within_cells = informed.T @ linalg.block_diag(*likelihood.blocks) @ informed
    matrix = informed @ (informed.T - np.linalg.solve(within_cells, informed.T @ precision))
    to_user = np.kron(np.eye(len(likelihood.score)), likelihood.to_user)
    return to_user @ matrix @ np.linalg.inv(to_user)


def draw_curves(
    free: FreePosterior, term: FreeTerm, count: int, repeats: int, rng: np.random.Generator
) -> Drawn:
    """`count` states, each with `repeats` draws."""
    cells, kept = free.cells.size, len(term.patterns.active)

    # 1. Each state's kind and pattern, and theta.
    kind = _spread_over(term.kind_chances, count, rng)
    state = rng.permutation(max(count, kept))[:count] % kept
    active = np.roll(term.patterns.active[state], term.first, axis=1) | (kind != STRETCHES)[:, None]
    theta = np.roll(_posterior_curves(term, kind, state, repeats, rng), term.first, axis=2)

    # 2. The sizes.
    if term.plain is None:
        pinned = PINNED[term.patterns.settings[state]] == 1
        nodes = to_nodes(free, theta, active[:, None], pinned[:, None])
        sizes, at_centres = nodes.reshape(count, 1 + repeats, 3 * cells, -1), theta
    else:
        plain = np.tile(term.plain.estimate, (count, 1 + repeats, 1, 1))  # b*
        plain[:, 1:] += term.plain.draw_errors(count * repeats, rng).reshape(plain[:, 1:].shape)
        in_cells, detail = plain[:, :, :cells], plain[:, :, cells:]
        theta[kind == LIKE_THE_NOISE] = _bridged(free, term, in_cells[kind == LIKE_THE_NOISE])
        gap = (in_cells - theta).reshape(count * (1 + repeats), -1)
        sizes = at_centres = theta + (
            gap @ _shared_noise(term.likelihood.opened_at(-term.first)).T
        ).reshape(theta.shape)
        if len(free.points):
            to_points = between(free.centres[free.occupied], free.points, free.period).toarray()
            coarse = np.tensordot(at_centres[:, :, free.occupied], to_points, axes=(2, 1))
            sizes = detail + coarse.swapaxes(2, 3)

    # 3. The draws from which signs are counted.
    widening = np.where(kind == STRETCHES, 1, _SIGN_WIDENING)[:, None, None, None]
    for_signs = theta[:, :1] + widening * (theta - theta[:, :1])
    return Drawn(sizes, at_centres[:, 0], for_signs, active)


def _bridged(free: FreePosterior, term: FreeTerm, values: Array) -> Array:
    """Plain estimates (..., C, d), with a straight line over the cells that lack a column."""
    bridged, width = values.copy(), values.shape[-1]
    for column, known in enumerate(can_estimate(term.aliased_columns, np.eye(width)).T):
        if known.any() and not known.all():
            lines = between(free.centres[known], free.centres[~known], free.period).toarray()
            bridged[..., ~known, column] = values[..., known, column] @ lines.T
    return bridged


def draw_stretches_alone(
    free: FreePosterior, term: FreeTerm, state: Array, repeats: int, rng: np.random.Generator
) -> Drawn:
    """`draw_curves` for a file of format 2, which keeps the numbers that it was saved with."""
    active, settings = term.patterns.active[state], term.patterns.settings[state]
    noise = rng.standard_normal((len(state), repeats, term.likelihood.score.size))
    means, draws = curves(term.likelihood, active, settings, noise)
    theta = np.concatenate([means[:, None], draws], axis=1)
    nodes = to_nodes(free, theta, active[:, None], (PINNED[settings] == 1)[:, None])
    return Drawn(nodes.reshape(len(state), 1 + repeats, -1, theta.shape[-1]), means, theta, active)
