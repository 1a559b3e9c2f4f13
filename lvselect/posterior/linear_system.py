"""The statistics and the effects' prior as one linear system, for work on single models.

Each option of a test gets columns of its own, and columns are numbered unit by unit. P is never
formed: an entry comes from the diagonal blocks, the low-rank coupling and the prior's smoothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..datatypes import Array
from ..design.statistics import RegionStatistics
from ..priors import ICAR, EffectPrior
from .effect_prior import ridge, smoothing
from .groupings import term_options


class System(NamedTuple):
    gram: Array  # diagonal blocks
    coupling: Array  # (columns, r)
    score: Array
    ridge: Array
    usable: Array
    roughness: Array  # ICAR+: (patterns, units, units); no patterns otherwise
    pattern: Array  # of each term
    vectors: Array  # of each column
    term: Array  # of each of a unit's columns
    state: Array  # likewise: the state in which the column is active
    first_option: Array  # of each term, and one past the last
    first_column: Array  # of each option within a unit, and one past the last
    option_prior: Array  # (units, options), in logs, with the statistics' correction
    coupled: bool


def make_system(stats: RegionStatistics, prior: EffectPrior) -> tuple[System, sparse.csr_array]:
    """The system, and the matrix that takes its coefficients to each region's, in the user's
    columns."""
    blocks, options = stats.blocks, term_options(stats)
    units, columns = stats.score.shape
    widths = [
        [width] if bases is None else [basis.shape[2] for basis in bases]
        for width, (bases, _) in zip(blocks.widths, options, strict=True)
    ]
    term = np.repeat(np.arange(len(widths)), [sum(option_widths) for option_widths in widths])
    state = np.concatenate(
        [np.repeat(np.arange(1, len(option_widths) + 1), option_widths) for option_widths in widths]
    )
    offsets = columns * np.arange(units)[:, None]
    places = (offsets + blocks.column).ravel(), (offsets + blocks.row).ravel()
    loading = sparse.csr_array((stats.basis.ravel(), places), shape=(units * columns,) * 2)
    gram, coupling, score, usable = stats.gram, stats.coupling, stats.score, stats.identified
    if any(stats.levels):
        expand = np.zeros((units, columns, len(term)))
        for j, (start, width) in enumerate(zip(blocks.starts, blocks.widths, strict=True)):
            bases = options[j].bases
            option_bases = np.eye(width) if bases is None else np.concatenate(bases, axis=2)
            expand[:, start : start + width, term == j] = option_bases
        expand *= usable[:, :, None]
        across = expand.swapaxes(1, 2)
        gram = across @ gram @ expand
        score = across @ score[:, :, None]
        usable = np.any(expand, axis=1)
        coupling = (across @ coupling.reshape(units, columns, coupling.shape[1])).reshape(
            score.size, coupling.shape[1]
        )
        rotation = sparse.csr_array(
            sparse.block_diag([sparse.coo_array(block) for block in across])
        )
        size, loading = abs(rotation) @ abs(loading), rotation @ loading
        loading = loading.multiply((abs(loading) - 1e-9 * size) > 0)  # levels that share a mean
    if stats.pieces is not None:
        spread = np.einsum("bku,ij->uibjk", stats.pieces, np.eye(columns))
        loading = loading @ sparse.csr_array(spread.reshape(units * columns, -1))
    smoothed = isinstance(prior, ICAR) and prior.a > 0
    roughness, pattern, vectors = np.zeros((0, 0, 0)), np.zeros(0, np.intp), np.zeros((0, 0))
    if isinstance(prior, ICAR) and smoothed:
        roughness, pattern, vectors = smoothing(stats, prior)
    system = System(
        gram=np.ascontiguousarray(gram),
        coupling=np.ascontiguousarray(coupling),
        score=score.flatten(),
        ridge=ridge(stats, prior)[:, term].flatten(),
        usable=usable.flatten(),
        roughness=roughness,
        pattern=pattern,
        vectors=vectors,
        term=term,
        state=state,
        first_option=np.cumsum([0, *map(len, widths)]),
        first_column=np.cumsum(
            [0, *(width for option_widths in widths for width in option_widths)]
        ),
        option_prior=np.ascontiguousarray(
            np.hstack(
                [option.log_prior + stats.correction[:, [j]] for j, option in enumerate(options)]
            )
        ),
        coupled=stats.coupled or smoothed,
    )
    return system, sparse.csr_array(loading)
