"""The test of several outcomes at once (docs/method.rst, "Several outcomes").

Every outcome goes through the one statistic, under the same arrangements, and a draw's extremes are
taken over all of them. Below, O is the number of outcomes, P the places and K the test's columns.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import limits
from ..datatypes import Array
from ..grid import connected, label_connected
from ..linalg import pseudo_power, transpose
from ..running import Running
from .arrangements import Scheme, block_size
from .clusters import AVERAGE, TREND, WINDOW, Cluster, Judgement, Scan, extremes
from .groups import GroupDraws
from .network import Network
from .record import pooling_cost
from .sources import Curve, Sources, TermContrasts
from .statistic import overall_score
from .tester import draw_nulls, least_in_size

#: The outcomes' correlation is allowed for with more than this many units for each outcome. With
#: fewer, its inverse is mostly noise.
_UNITS_AN_OUTCOME = 2
#: A block of draws holds at most about this many scores of all the outcomes.
_BLOCK_SCORES = 2**22
#: A few of many outcomes look too skewed by chance, so it takes this share of them.
_SKEWED_SHARE = 0.2


class OneOutcome(NamedTuple):
    sources: Sources
    rows: Array | slice  # its rows, among those of the design


@dataclass(frozen=True)
class JointTerm:
    """One term's test. The contrasts are its `tested_contrasts`, and then the overall statistic."""

    p_value: float  # of an effect in any outcome, anywhere; NaN if it is not estimable
    #: A contrast's places count by outcome and then by place, and the overall ones by place alone.
    clusters: list[Cluster]
    #: (contrasts, O): the least p-value of each outcome's windows, average and trends.
    unplaced: Array
    peaks: Scan  # with only its null draws
    curves: list[Curve]  # of each outcome
    scheme: str
    least_p: float
    exhaustive: bool
    whitened: bool  # whether the overall statistic allows for the outcomes' correlation
    too_skewed: bool


def _correlations(draws: Sequence[GroupDraws], contrast: int) -> Array:
    """(K, O, O): of the units' null residuals, which no flip or permutation changes."""
    residuals = np.stack([each.tables[contrast].null.e * each.known[contrast] for each in draws], 2)
    residuals = residuals.transpose(1, 0, 2)
    return transpose(residuals) @ residuals


def _whitened(draws: Sequence[GroupDraws]) -> list[GroupDraws]:
    """The same number of outcomes, mixed in each column so that they are uncorrelated. The sum of
    their squared scores then plays the part of Hotelling's statistic."""
    by_contrast = []
    for contrast in range(len(draws[0].tables)):
        own = [each.tables[contrast] for each in draws]
        mixing = pseudo_power(_correlations(draws, contrast), -0.5, 1e-8)
        null, full = (
            np.einsum("kij,jgk->igk", mixing, np.array(parts))
            for parts in ([each.null.e for each in own], [each.full for each in own])
        )
        by_contrast.append(
            [
                each._replace(null=dataclasses.replace(each.null, e=e), full=of_full)
                for each, e, of_full in zip(own, null, full, strict=True)
            ]
        )
    return [
        GroupDraws(each.design, list(tables))
        for each, *tables in zip(draws, *by_contrast, strict=True)
    ]


def _effective_outcomes(draws: Sequence[GroupDraws], contrast: int, places: slice) -> float:
    """Satterthwaite's count, from the outcomes' correlation over all the places."""
    residuals = np.array([each.tables[contrast].null.e[:, places].ravel() for each in draws])
    products = residuals @ residuals.T
    return float(max(np.trace(products) ** 2 / max((products**2).sum(), 1e-300), 1))


class _Outcomes:
    """One term's draws of all the outcomes, with one grouping."""

    def __init__(
        self, draws: list[GroupDraws], levels: list[int], width: int, places: slice
    ) -> None:
        self.draws, self._levels = draws, levels
        tables = draws[0].tables[levels[0]].null
        units = np.count_nonzero(tables.w[:, places], axis=0)[tables.known[places]]
        suffice = len(units) > 0 and np.median(units) > _UNITS_AN_OUTCOME * len(draws)
        self.whitened = _whitened(draws) if suffice and len(draws) > 1 else None
        self._count = np.sum([each.known[levels].sum(axis=0) for each in draws], axis=0)
        outcomes = len(draws) if self.whitened else _effective_outcomes(draws, levels[0], places)
        self._rank = width * outcomes

    def scores(self, of: Callable[[GroupDraws, int], Array]) -> Iterator[Array]:
        """Each contrast's (B, O, K) scores, and then the (B, 1, K) overall ones."""
        squares = np.zeros(1, np.float32)
        for contrast in range(len(self.draws[0].tables)):
            yield (z := np.stack([of(each, contrast) for each in self.draws], axis=1))
            if contrast in self._levels:
                if self.whitened:
                    z = np.stack([of(each, contrast) for each in self.whitened], axis=1)
                squares = squares + np.einsum("bok,bok->bk", z, z)
        if len(self.draws) * len(self._levels) > 1:
            yield overall_score(squares, self._count, self._rank)[:, None]


class JointTester:
    """`design` has the rows of all the `outcomes`, and numbers the units for them."""

    def __init__(
        self,
        design: Sources,
        outcomes: list[OneOutcome],
        adjacent: Array,
        draws: int,
        running: Running,
    ) -> None:
        self._design, self._outcomes, self._draws, self._running = design, outcomes, draws, running
        self._columns, self._network = design.columns, Network(design.grid, adjacent)
        self._cost = pooling_cost(design.rows.groups is not None)

    def _groupings(
        self, number: int, contrasts: TermContrasts
    ) -> tuple[list[_Outcomes], list[Curve]]:
        shared, (distinct, _, _, levels) = self._design.term(number), contrasts
        assert shared is not None
        designs, by_outcome, curves = self._design.designs(shared, distinct), [], []
        size = max(each.count for each in designs) * len(self._outcomes) * self._design.grid.size
        what, remedy = "units times outcomes times places", "Test fewer outcomes or levels at once."
        limits.check(size * len(distinct), limits.JOINT_VALUES, what, remedy)
        for sources, rows in self._outcomes:
            term = sources.term(number)
            assert term is not None
            own = [dataclasses.replace(each, unit=each.unit[rows]) for each in designs]
            by_outcome.append(
                [
                    GroupDraws(each, each.tables(term, distinct, sources.windows, False))
                    for each in own
                ]
            )
            curves.append(sources.curve_of_rows(number, term.scores))
        return [
            _Outcomes(list(draws), levels, distinct.shape[1], self._columns.places)
            for draws in zip(*by_outcome, strict=True)
        ], curves

    def _parts(self, z: Array) -> list[Array]:
        """The places, the windows, the averages and the trends of (B, O, K) scores, each (B,
        any)."""
        places, pooled, whole, _ = (z[..., part] for part in self._columns)
        return [
            part.reshape(len(z), -1) for part in (places, pooled, whole[..., :1], whole[..., 1:])
        ]

    def _extremes(self, by_contrast: Iterable[Array]) -> Array:
        """(contrasts, 5, B)."""
        found, alone = [], functools.partial(label_connected, self._design.grid)
        for z in by_contrast:
            places, pooled, averages, trends = self._parts(z)
            label = self._network.label if z.shape[1] > 1 else alone
            found.append(extremes(places, pooled, averages, trends, label))
        return np.array(found, dtype=np.float32)

    def _unplaced(self, judgement: Judgement, z: Array, overall: bool) -> Array:
        """(O,), from (O, K) scores."""
        pooled, whole = abs(z[:, self._columns.windows]), abs(z[:, self._columns.whole])
        largest = {
            WINDOW: pooled.max(axis=1),
            AVERAGE: whole[:, 0],
            TREND: whole[:, 1:].max(axis=1, initial=0),
        }
        p_values = [judgement.of({(overall, kind): values}) for kind, values in largest.items()]
        return np.broadcast_to(np.min(p_values, axis=0), len(self._outcomes))

    def term(self, number: int) -> JointTerm:
        contrasts, grid = self._design.contrasts(number), self._design.grid
        groupings, curves = self._groupings(number, contrasts)

        # 1. The scores of the data, and the extremes of the draws.
        by_grouping = [
            list(each.scores(lambda draws, k: draws.observed[k][None])) for each in groupings
        ]
        observed = [
            least_in_size(z) * (not self._design.is_excluded(number))
            for z in zip(*by_grouping, strict=True)
        ]

        def of_block(grouping: int, scheme: Scheme, block: Array) -> Array:
            return self._extremes(
                groupings[grouping].scores(lambda draws, k: draws.scores(scheme, k, block))
            )

        width = max(self._columns.whole.stop, groupings[0].draws[0].design.count)
        nulls = draw_nulls(
            [max(each.draws, key=lambda draws: draws.tables[0].df.sum()) for each in groupings],
            of_block,
            self._extremes(observed),
            draws=self._draws,
            block=min(block_size(width), max(_BLOCK_SCORES // (width * len(curves)), 16)),
            running=self._running,
            label=self._design.schema.terms[number].name,
        )

        # 2. The term's p-value comes from the contrasts of levels, and its findings from its
        # columns.
        is_overall = np.arange(len(observed)) >= len(contrasts.distinct)
        overall, none = np.flatnonzero(is_overall).tolist(), np.zeros((len(observed), 0))
        scan = Scan(none, none, none, is_overall, nulls.by_scheme, nulls.sampled)
        of_levels, of_columns = (
            scan.take(family, [1] * len(family))
            for family in (contrasts.levels + overall, contrasts.shown + overall)
        )
        p_value = Judgement(of_levels, self._cost, nulls.least_p).anywhere()
        judgement = Judgement(of_columns, self._cost, p_value)
        clusters, unplaced = [], []
        for position, (k, sign) in enumerate(
            zip(contrasts.shown + overall, [*contrasts.facing, 1], strict=False)
        ):
            z = sign * observed[k][0]
            sets = functools.partial(connected, grid) if k in overall else self._network.sets
            clusters += judgement.clusters(
                position, z[:, self._columns.places].ravel(), k in overall, sets
            )
            unplaced.append(self._unplaced(judgement, z, k in overall))

        skewed = [
            any(draws.is_too_skewed(k, self._columns.places) for k in contrasts.levels)
            for draws in groupings[0].draws
        ]
        return JointTerm(
            p_value=p_value if any(z.any() for z in observed) else np.nan,
            clusters=clusters,
            unplaced=np.array(unplaced),
            peaks=of_columns,
            curves=curves,
            scheme=nulls.names,
            least_p=nulls.least_p,
            exhaustive=not all(nulls.sampled),
            whitened=groupings[0].whitened is not None,
            too_skewed=bool(np.mean(skewed) >= _SKEWED_SHARE),
        )
