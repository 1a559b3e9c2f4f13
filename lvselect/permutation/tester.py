"""The steps of the permutation test (docs/method.rst, "The permutation test")."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..datatypes import Array
from ..estimates.places import extents_of
from ..grid import label_connected
from ..running import Running
from .arrangements import Scheme, block_size
from .clusters import Scan, extremes, p_anywhere
from .groups import GroupDraws, Term
from .normal import NormalDraws
from .record import PermutationTest, TermTest, pooling_cost
from .sources import Sources
from .statistic import overall_score

Source = GroupDraws | NormalDraws


class Nulls(NamedTuple):
    """For each scheme of drawing, what `summarise` made of its draws, which are along the last
    axis."""

    by_scheme: list[Array]
    schemes: list[Scheme]

    @property
    def least_p(self) -> float:
        return max(scheme.arrangements.least_p for scheme in self.schemes)

    @property
    def sampled(self) -> list[bool]:
        return [not scheme.arrangements.exhaustive for scheme in self.schemes]

    @property
    def names(self) -> str:
        return " and ".join(dict.fromkeys(scheme.name for scheme in self.schemes))


def least_in_size(by_grouping: Sequence[Array]) -> Array:
    """The smallest of the groupings' scores, since an effect must stand among each kind of unit."""
    each = np.array(by_grouping)
    return np.take_along_axis(each, abs(each).argmin(axis=0)[None], axis=0)[0]


def draw_nulls(
    sources: Sequence[Source],
    summarise: Callable[[int, Scheme, Array], Array],
    first: Array,
    *,
    draws: int,
    block: int,
    running: Running,
    label: str,
) -> Nulls:
    """`summarise` takes the number of a source, one of its schemes, and a block of that scheme's
    arrangements. `first` is the same of the data. Every term and every scheme gets the same seed,
    so that the order of the terms changes nothing."""
    rng = functools.partial(np.random.default_rng, running.seed)
    schemes = [
        (k, scheme)
        for k, source in enumerate(sources)
        for scheme in source.schemes(draws, block, rng)
    ]
    total, by_scheme = sum(scheme.arrangements.draws - 1 for _, scheme in schemes), []
    with running.bar(total=total, unit=" draws", desc=f"Testing {label}") as bar:
        for number, scheme in schemes:
            parts = [first]
            for arranged in scheme.arrangements.blocks:
                parts.append(summarise(number, scheme, arranged))
                bar.update(len(arranged))
            by_scheme.append(np.concatenate(parts, axis=-1))
    return Nulls(by_scheme, [scheme for _, scheme in schemes])


class _Drawn(NamedTuple):
    """The scores and the draws of k contrasts, and last of the overall score if there is one."""

    of_effect: Scan
    of_shape: Scan  # with the extremes of the departures from a constant effect
    can_vary: bool
    nulls: Nulls
    too_skewed: bool


class Tester:
    """Tests the terms of one model."""

    def __init__(self, sources: Sources, draws: int, running: Running) -> None:
        self._sources, self._draws, self._running = sources, draws, running
        self._columns, self._cost = sources.columns, pooling_cost(bool(sources.groupings))
        self._label = functools.partial(label_connected, sources.grid)

    def _extremes(self, scores: Array, shape: bool) -> Array:
        """(2, 5, B): of an effect; and if its `shape` is wanted, of departures from a constant
        one."""
        places, pooled, whole, departures = (scores[:, part] for part in self._columns)
        out = np.zeros((2, 5, len(scores)), dtype=np.float32)
        out[0] = extremes(places, pooled, whole[:, :1], whole[:, 1:], self._label)
        if shape:
            out[1] = extremes(departures, pooled[:, :0], whole[:, :0], whole[:, 1:], self._label)
        return out

    def _draw(
        self, number: int, term: Term | None, contrasts: Array, levels: list[int], shape: bool
    ) -> _Drawn:
        """`levels` has the numbers of the `level_contrasts` among the `contrasts`, or none."""
        sources, width = self._sources.draws(number, term, contrasts, shape), contrasts.shape[1]
        observed = least_in_size([source.observed for source in sources])
        observed = observed * (not self._sources.is_excluded(number))
        count, several = sources[0].known[levels].sum(axis=0), len(levels) > 1

        def summarise(by_contrast: Iterable[Array]) -> Array:
            """(k, 2, 5, B)."""
            found, squares = [], np.zeros(1, np.float32)
            for contrast, z in enumerate(by_contrast):
                found.append(self._extremes(z, shape and contrast in levels))
                if several and contrast in levels:
                    squares = squares + z**2
            if several:
                found.append(self._extremes(overall_score(squares, count, width), shape))
            return np.array(found)

        def of_block(source: int, scheme: Scheme, block: Array) -> Array:
            return summarise(
                sources[source].scores(scheme, k, block) for k in range(len(contrasts))
            )

        units = max(
            (each.design.count for each in sources if isinstance(each, GroupDraws)), default=0
        )
        nulls = draw_nulls(
            sources,
            of_block,
            summarise(observed[:, None]),
            draws=self._draws,
            block=block_size(max(self._columns.departures.stop, units)),
            running=self._running,
            label=self._sources.schema.terms[number].name,
        )
        if several:
            overall = overall_score((observed[levels] ** 2).sum(axis=0), count, width)
            observed = np.vstack([observed, overall])
        places, pooled, whole, departures = (observed[:, part] for part in self._columns)
        is_overall = np.arange(len(observed)) >= len(contrasts)
        of_effect, of_shape = (
            Scan(
                places,
                pooled,
                whole,
                is_overall,
                [null[:, k] for null in nulls.by_scheme],
                nulls.sampled,
            )
            for k in range(2)
        )
        too_skewed = any(
            isinstance(source, GroupDraws) and source.is_too_skewed(k, self._columns.places)
            for source in sources
            for k in levels
        )
        return _Drawn(
            of_effect, of_shape, bool(departures.any() or whole[:, 1:].any()), nulls, too_skewed
        )

    def _of_levels(self, scan: Scan, levels: list[int], cost: float, least_p: float) -> float:
        """A term's own p-value. It comes from the contrasts of levels, which no coding changes."""
        family = [*levels, *np.flatnonzero(scan.overall).tolist()]
        return p_anywhere(scan.take(family, [1] * len(family)), cost, least_p)

    def _term(self, number: int) -> TermTest:
        term = self._sources.term(number)
        contrasts, shown, facing, levels = self._sources.contrasts(number)
        of_effect, of_shape, can_vary, nulls, too_skewed = self._draw(
            number, term, contrasts, levels, True
        )
        overall, least_p = np.flatnonzero(of_effect.overall).tolist(), nulls.least_p
        curve = self._sources.curve(number, term)
        return TermTest(
            columns=of_effect.take([*shown, *overall], [*facing, *[1] * len(overall)]),
            curve=curve.plain,
            aliased=curve.aliased,
            scheme=nulls.names,
            least_p=least_p,
            exhaustive=not all(nulls.sampled),
            p_levels=self._of_levels(of_effect, levels, self._cost, least_p) if overall else None,
            p_varies=self._of_levels(of_shape, levels, 1.0, least_p) if can_vary else np.nan,
            too_skewed=too_skewed,
            unit_variance=curve.unit_variance,
            within_groups=term is not None and term.scores.within_groups,
        )

    def test(self) -> PermutationTest:
        sources = self._sources
        return PermutationTest(
            grid=sources.grid,
            centres=sources.centres,
            at_points=sources.places.points is not None,
            of_groups=bool(sources.groupings),
            draws=self._draws,
            seed=self._running.seed,
            terms=list(map(self._term, range(len(sources.schema.terms)))),
            adjusted=sources.places.estimates.adjusted,
            pairs={},
            ranges={},
            extents=extents_of(sources.grid, sources.places.estimates.source),
        )

    def anywhere(self, number: int) -> tuple[float, bool]:
        """One term's p-value, which is NaN if it is not estimable; and whether its errors are too
        skewed."""
        contrasts, _, _, levels = self._sources.contrasts(number)
        drawn = self._draw(number, self._sources.term(number), contrasts, levels, False)
        p_value = self._of_levels(drawn.of_effect, levels, self._cost, drawn.nulls.least_p)
        return p_value if drawn.of_effect.estimable else np.nan, drawn.too_skewed

    def contrasts(self, number: int, contrasts: Array) -> Scan:
        """The test of some (k, d) `contrasts` of a term's columns."""
        return self._draw(number, self._sources.term(number), contrasts, [], False).of_effect
