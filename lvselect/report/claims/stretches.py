"""The stretches in which an effect has one sign."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...datatypes import Array
from ...estimates.bands import Bands, Mean
from ...fit import Fit
from ...grid import Grid, connected
from ...posterior.free.marginals import FreeMarginals
from ..estimands import Estimands, draws_of_sum
from ..points import corner_values
from .pieces import Pieces, cut_into_pieces

#: Where a term has an effect, some of its columns may have none, and the prior does not allow for
#: that. So a column's sign must be this many times surer than the threshold asks. At 0.95, a column
#: with no effect then gets a stretch in 1 region in 100, and not in 1 in 10.
_AMONG_SEVERAL = 10


class Stretch(NamedTuple):
    """One effect's mean over a connected set of pieces."""

    term: int
    effect: int  # among the estimands
    sign: int
    pieces: Array
    prob: float  # the least
    ends: Array | None  # with free knots, (2, 2): intervals for the start and for the end
    size: tuple[float, float, float] = (np.nan, np.nan, np.nan)  # the mean and its interval


class Discoveries(NamedTuple):
    estimands: Estimands
    pieces: Pieces
    stretches: list[Stretch]
    threshold: float

    def in_stretch(self) -> Array:
        """(pieces, k): whether a piece is in a stretch of each effect."""
        mask = np.zeros(self.pieces.varies.shape, dtype=bool)
        for stretch in self.stretches:
            mask[stretch.pieces, stretch.effect] = True
        return mask


def bounds(grid: Grid, regions: Array) -> tuple[Array, Array]:
    return grid.corners[0][:, regions].min(axis=1), grid.corners[1][:, regions].max(axis=1)


def stated_ends(fit: Fit, grid: Grid, regions: Array) -> tuple[Array, Array]:
    """The `bounds` as users are given them. Across a circle's origin the start is above the end."""
    if fit.schema.coordinates[0].labels and len(held := values_held(fit, grid, regions)):
        return held[:1], held[-1:]
    if not grid.circular:
        return bounds(grid, regions)
    circle = fit.schema.coordinates[0]
    if len(regions) == grid.size:
        return np.array([circle.origin]), np.array([circle.origin + circle.period])
    return on_dial(fit, grid.corners[0][:, regions[0]], grid.corners[1][:, regions[-1]])


def on_dial(fit: Fit, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Starts and ends within one period of a circle's origin. An end is never at the origin."""
    circle = fit.schema.coordinates[0]
    return circle.fold(starts, circle.origin), -circle.fold(
        -ends, -circle.origin - circle.period
    ) + 0.0


def cell_corners(fit: Fit, grid: Grid, regions: Array) -> list[tuple[Any, Any]]:
    """The two corners of each of some regions of a map, in the user's units."""
    low, high = (corner_values(fit.schema, corner[:, regions]) for corner in grid.corners)
    return list(zip(low, high, strict=True))


def row_shares(fit: Fit, grid: Grid) -> Array:
    """Roughly the share of the rows in each region of `grid`, from the resolutions' counts.
    It is 0 where any resolution knows that there are none."""
    densities = [
        (stats.rows / resolution.volumes)[resolution.locate(grid.centres)]
        for stats, resolution in zip(fit.statistics, fit.layout.grids, strict=True)
    ]
    finest = int(np.argmax([resolution.size for resolution in fit.layout.grids]))
    rows = densities[finest] * np.all(densities, axis=0) * grid.volumes
    return rows / rows.sum()


def values_held(fit: Fit, grid: Grid, regions: Array) -> Array:
    """The coordinate's own values in a run of regions, in the run's order; none if it has no such
    values. A value on a break of fixed knots is in the region before it."""
    if fit.values is None:
        return np.zeros(0)
    start, slack, held = grid.breaks[0][regions[0]], grid.tolerance[0], []
    if fit.free is not None or (abs(fit.layout.tiles.breaks[0][1:-1] - start) > slack).all():
        held.append(fit.values[abs(fit.values - start) <= slack])
    region = grid.locate(fit.values[None])
    held += [fit.values[region == each] for each in regions]
    circle = fit.schema.coordinates[0]
    return circle.fold(np.concatenate(held), circle.origin)


def describe(fit: Fit, grid: Grid, regions: Array) -> str:
    """A connected set of regions in words. On a map, only its part with rows counts."""
    shares = row_shares(fit, grid) if len(grid.shape) > 1 else np.ones(grid.size)
    regions = regions[shares[regions] > 0] if shares[regions].any() else regions
    low, high = stated_ends(fit, grid, regions)
    if len(held := values_held(fit, grid, regions)) and not (
        grid.circular and len(regions) == grid.size
    ):
        return " to ".join(dict.fromkeys(fit.show(0, value) for value in held[[0, -1]]))
    ranges = [
        f"{fit.show(axis, low[axis])} to {fit.show(axis, high[axis])}" for axis in range(len(low))
    ]
    if len(ranges) == 1:
        return ranges[0]
    if len(regions) == np.count_nonzero(shares):
        return "all places that have rows"
    box = ", ".join(f"{c.name} {r}" for c, r in zip(fit.schema.coordinates, ranges, strict=True))
    if grid.volumes[regions].sum() > (1 - 1e-9) * np.prod(high - low):
        return box
    share = np.clip(shares[regions].sum(), 0.01, 0.99)
    return f"an area with about {share:.0%} of the rows, within {box}"


def mean_effect(
    fit: Fit, estimands: Estimands, number: int, grid: Grid, pieces: Array, alpha: float
) -> tuple[float, float, float]:
    """The mean of one effect over some pieces of `grid`, and its interval."""
    points, owner, projection = grid.quadrature(fit.layout.degree // 2)
    weights = np.tile(projection[0], grid.size) * grid.volumes[owner]
    inside = np.isin(owner, pieces)
    weights = weights[inside] / weights[inside].sum()
    estimate, draws = draws_of_sum(fit, estimands, number, points[:, inside], weights)
    lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2])
    return estimate, float(lower), float(upper)


def _signs(fit: Fit, estimands: Estimands, pieces: Pieces, threshold: float) -> tuple[Array, Array]:
    """(pieces, k): the sign of each effect where it is found, and 0 elsewhere; and how sure."""
    active = fit.answers.tests.prob[pieces.tile][:, estimands.term_of]
    likely = np.flatnonzero((active >= threshold).any(axis=1))
    chances = np.zeros((2, *active.shape))
    if len(likely):
        chances[:, likely] = estimands.marginals.signs(pieces.grid.centres[:, likely])
    several = np.array(fit.schema.widths)[estimands.term_of] > 1
    doubt = (1 - threshold) / np.where(several, _AMONG_SEVERAL, 1)
    one_sign = chances.max(axis=0)
    discovered = (active >= threshold) & (one_sign >= active * (1 - doubt)) & pieces.varies
    if fit.free is not None:  # a curve may be all but zero, and yet active
        discovered = (one_sign >= threshold) & pieces.varies & (discovered | ~several)
    sign = np.where(chances[1] > chances[0], 1, -1)
    if isinstance(estimands.marginals, FreeMarginals):  # never against the estimate
        discovered &= sign * estimands.marginals.cell_estimates(pieces.grid.centres) > 0
    return sign * discovered, np.where(several, np.minimum(one_sign, active), active)


def _end_intervals(
    fit: Fit,
    estimands: Estimands,
    number: int,
    pieces: Pieces,
    part: Array,
    sign: int,
    alpha: float,
) -> Array | None:
    """With free knots, intervals for a stretch's start and end. Where the data end too, the effect
    may well go on, so no end is estimated: both limits are then that edge."""
    if fit.free is None or not isinstance(estimands.marginals, FreeMarginals):
        return None
    first, last = map(int, fit.free.cells.locate(pieces.grid.centres[:, part[[0, -1]]]))
    intervals = estimands.marginals.end_intervals(number, first, last, sign, alpha)
    known = pieces.varies[:, number] & estimands.marginals.estimable[pieces.tile, number]
    known = np.pad(known, 1, "wrap") if pieces.grid.circular else np.pad(known, 1)
    at_edge = ~known[[part[0], part[-1] + 2]] | (len(part) == pieces.grid.size)
    if pieces.grid.circular:
        intervals = np.column_stack(on_dial(fit, *intervals.T))
    return np.where(
        at_edge[:, None], np.reshape(stated_ends(fit, pieces.grid, part), (2, 1)), intervals
    )


def discover(
    fit: Fit, bands: Bands | None, estimands: Estimands, threshold: float, alpha: float
) -> Discoveries:
    """All the stretches, by term, then along the coordinate, and then by effect. They have no sizes
    yet."""
    pieces, stretches = cut_into_pieces(fit, bands, estimands), []
    signs, sureness = _signs(fit, estimands, pieces, threshold)
    for number in map(int, np.flatnonzero(signs.any(axis=0))):
        for sign in (-1, 1):
            for part in connected(pieces.grid, signs[:, number] == sign):
                if not len(part := pieces.on_data(part, number)):
                    continue
                least = float(sureness[part, number].min())
                ends = _end_intervals(fit, estimands, number, pieces, part, sign, alpha)
                term = int(estimands.term_of[number])
                stretches.append(Stretch(term, number, sign, part, least, ends))
    stretches.sort(key=lambda stretch: (stretch.term, stretch.pieces[0], stretch.effect))
    return Discoveries(estimands, pieces, stretches, threshold)


def with_sizes(
    fit: Fit, found: Discoveries, alpha: float, plain: Callable[[Stretch], Mean] | None = None
) -> Discoveries:
    """Each stretch's size is its `plain` mean, where that has its sign, or else the posterior's."""
    stretches = []
    for stretch in found.stretches:
        if plain is not None and (mean := plain(stretch)).estimate * stretch.sign > 0:
            size = mean.interval(alpha)
        else:
            size = mean_effect(
                fit, found.estimands, stretch.effect, found.pieces.grid, stretch.pieces, alpha
            )
        stretches.append(stretch._replace(size=size))
    return found._replace(stretches=stretches)


def regions(fit: Fit, discoveries: Discoveries) -> pd.DataFrame:
    grid, schema, stretches = discoveries.pieces.grid, fit.schema, discoveries.stretches
    boxes = np.reshape(
        [stated_ends(fit, grid, s.pieces) for s in stretches], (-1, 2, len(schema.coordinates))
    )
    table = {
        "term": pd.Series([schema.terms[stretch.term].name for stretch in stretches], dtype=str),
        "column": pd.Series([discoveries.estimands.names[s.effect] for s in stretches], dtype=str),
        "start": corner_values(schema, boxes[:, 0].T),
        "end": corner_values(schema, boxes[:, 1].T),
    }
    numbers = np.reshape([(stretch.prob, *stretch.size) for stretch in stretches], (-1, 4))
    table |= zip(("prob", "estimate", "lower", "upper"), numbers.T, strict=True)
    if fit.free is not None:
        limits = np.reshape([stretch.ends for stretch in stretches], (-1, 4)).T  # type: ignore[arg-type]
        for name, limit in zip(
            ("start_lower", "start_upper", "end_lower", "end_upper"), limits, strict=True
        ):
            table[name] = corner_values(schema, limit[None])
    if discoveries.estimands.pairs:
        table["contrast"] = table["column"]
    if len(schema.coordinates) > 1:
        table["cells"] = [cell_corners(fit, grid, stretch.pieces) for stretch in stretches]
    return pd.DataFrame(table)
