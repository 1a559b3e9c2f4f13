"""Clusters of scores, and p-values from the extremes of the null draws.

A cluster has a peak and a mass, and a term also has its windows, its average and its trend. Each is
turned into its tail among the null draws' extremes, and whatever is rarest counts. The same is done
to every draw, which calibrates that choice. Ties, which are many where the arrangements are few, go
by the second rarest. So a term's p-value is never above that of one of its clusters.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..datatypes import Array
from ..grid import Grid, connected
from .statistic import THRESHOLD

#: A file of format 3 has only the first three.
PEAK, MASS, WINDOW, AVERAGE, TREND = range(5)
#: Arrangements that mirror each other give the same statistic, up to this share of it.
_TIE = 1e-6
#: The first is above any tail with its cost, and their product is below the step between two tails.
_NO_TAIL, _TIE_BREAK = 10.0, 1e-7
#: The tail beyond the draws is fitted to this share of them, if that is at least so many.
_TAIL_SHARE, _FEWEST_IN_TAIL = 0.025, 10
#: No p-value is smaller, since the fit of the tail means little by then.
_LEAST_P = 1e-12

#: From (n, places) masks to the number of each True's connected set, as `label_connected` gives.
Labeller = Callable[[Array], Array]


def largest_masses(z: Array, label: Labeller) -> Array:
    """(B,): in each draw's (P,) scores, the largest sum over a cluster."""
    beyond = np.vstack([z > THRESHOLD, z < -THRESHOLD])
    draw, place = np.divmod(np.flatnonzero(beyond) % z.size, z.shape[1])
    labels = label(beyond)
    masses, largest = np.bincount(labels, abs(z[draw, place])), np.zeros(len(z))
    np.maximum.at(largest, draw, masses[labels])
    return largest


def extremes(
    at_places: Array, pooled: Array, averages: Array, trends: Array, label: Labeller
) -> Array:
    """(5, B): each draw's statistics."""
    peak, window, average, trend = (
        np.abs(scores.T, order="C").max(axis=0, initial=0)  # quicker than along the short axis
        for scores in (at_places, pooled, averages, trends)
    )
    return np.array([peak, largest_masses(at_places, label), window, average, trend])


@dataclass(frozen=True)
class Scan:
    """k contrasts of one term: their observed scores, and the extremes of their null draws."""

    scores: Array  # (k, P); 0 where a contrast is not estimable
    pooled: Array  # (k, W)
    whole: Array  # (k, 1 + trends); a file of format 3 has none
    overall: Array  # (k,): which is the statistic of all the term's columns together
    #: (k, 5, draws) for each scheme of drawing. The first draw is the observed one.
    nulls: list[Array]
    sampled: list[bool]  # for each scheme: whether there are other arrangements than its draws

    @property
    def estimable(self) -> bool:
        return bool(self.scores.any() or self.pooled.any() or self.whole.any())

    def critical_peak(self, alpha: float) -> float:
        """The score that the largest of the null draws' peaks passes with probability `alpha`."""
        peaks = (null[~self.overall, PEAK].max(axis=0) for null in self.nulls)
        return max(float(np.quantile(each, 1 - alpha)) for each in peaks)

    def take(self, contrasts: list[int], facing: list[int]) -> Scan:
        """Some of the `contrasts`, each times its sign in `facing`."""
        scores, pooled, whole = (
            values[contrasts] * np.c_[facing] for values in (self.scores, self.pooled, self.whole)
        )
        nulls = [null[contrasts] for null in self.nulls]
        return dataclasses.replace(
            self,
            scores=scores,
            pooled=pooled,
            whole=whole,
            overall=self.overall[contrasts],
            nulls=nulls,
        )


class Cluster(NamedTuple):
    contrast: int
    places: Array
    sign: int
    peak: int  # the place with the largest score
    p_value: float


class Verdicts(NamedTuple):
    """The verdicts of a scan's contrasts, corrected together."""

    p_value: float  # of an effect anywhere
    clusters: list[Cluster]  # all of them, significant or not
    windows: Array  # (k, W): each window's p-value
    whole: Array  # (k, 2): those of the average and of the trend

    def take(self, contrasts: list[int], facing: list[int]) -> Verdicts:
        """The verdicts on some contrasts. The p-values stay corrected for all of them."""
        clusters = [
            cluster._replace(contrast=number, sign=sign * cluster.sign)
            for number, (contrast, sign) in enumerate(zip(contrasts, facing, strict=True))
            for cluster in self.clusters
            if cluster.contrast == contrast
        ]
        return Verdicts(self.p_value, clusters, self.windows[contrasts], self.whole[contrasts])

    def bearing_on(self, shares: Array, members: Array) -> tuple[list[Cluster], Array]:
        """The evidence on a range that has these (P,) `shares` of the places: the clusters that
        meet it, and a mask of the windows, with their (P, W) `members`, that lie mostly within
        it."""
        met = [cluster for cluster in self.clusters if shares[cluster.places].any()]
        return met, shares @ members > members.sum(axis=0) / 2

    def within(self, p_value: float) -> Verdicts:
        """The verdicts as parts of a test with this `p_value`, which none can be below."""
        clusters = [each._replace(p_value=max(each.p_value, p_value)) for each in self.clusters]
        return Verdicts(
            p_value, clusters, np.maximum(self.windows, p_value), np.maximum(self.whole, p_value)
        )


def _tails(ordered: Array, values: Array) -> Array:
    """The share of the `ordered` draws that reach each of the `values`."""
    return 1 - np.searchsorted(ordered, values * (1 - _TIE)) / len(ordered)


def tail_beyond(draws: Array, values: Array, statistic: int) -> Array:
    """The chance of reaching `values` that are beyond all the `draws`; and 1 for the others.

    The draws' largest 2.5% are taken to exceed the next by an exponential amount: in the mass, or
    in the square of a score. Its mean is raised by two standard errors, and for a square it is at
    least 2, as in a Normal tail.
    """
    if (count := int(_TAIL_SHARE * len(draws))) < _FEWEST_IN_TAIL or np.all(values <= draws.max()):
        return np.ones(np.shape(values))
    power = 1 if statistic == MASS else 2
    start, *top = np.sort(draws)[-count - 1 :].astype(float) ** power
    excess = max(np.mean(top) - start, 2) * (1 + 2 / np.sqrt(count))
    beyond = np.asarray(values, dtype=float) ** power
    tail = _TAIL_SHARE * np.exp(-np.maximum(beyond - start, 0) / excess)
    return np.where(beyond * (1 - 10 * _TIE) > top[-1], tail, 1)


def _rarest(tails: list[Array]) -> Array:
    """The least of some `tails`, plus too little of the next to matter unless there is a tie."""
    ordered = np.sort([*tails, np.full(np.shape(tails[0]), _NO_TAIL)], axis=0)
    return ordered[0] + _TIE_BREAK * ordered[1]


#: Some values of statistics: by whether they are of the overall score, and by the statistic.
Values = dict[tuple[bool, int], Array]


class _Calibration:
    """One scheme of drawing. The overall statistic is on a scale of its own."""

    def __init__(self, null: Array, overall: Array, sampled: bool, cost: float) -> None:
        self._sampled, self._cost = sampled, np.array([1, 1, cost, cost, cost])
        self._draws: Values = {
            (kind, statistic): drawn
            for kind in set(overall.tolist())
            for statistic, drawn in enumerate(null[overall == kind].max(axis=0))
        }
        self._ordered = {key: np.sort(drawn) for key, drawn in self._draws.items()}
        self._rarest = np.sort(self._rarity(self._draws))
        self.observed: Values = {key: drawn[0] for key, drawn in self._draws.items()}

    def _rarity(self, values: Values) -> Array:
        return _rarest(
            [_tails(self._ordered[key], each) * self._cost[key[1]] for key, each in values.items()]
        )

    def p_values(self, values: Values) -> Array:
        """Beyond the draws, Bonferroni's rule joins the statistics."""
        counted = np.searchsorted(self._rarest, self._rarity(values) + 1e-14) / len(self._rarest)
        if not self._sampled:
            return counted
        shares = sum(1 / self._cost[statistic] for _, statistic in self._draws)
        bounds = [
            tail_beyond(self._draws[key][1:], each, key[1]) * self._cost[key[1]] * shares
            for key, each in values.items()
        ]
        return np.maximum(np.min([counted, *bounds], axis=0), _LEAST_P)


class Judgement:
    """The p-values of a scan. Each is the largest over the schemes of drawing. A window, an average
    or a trend must be `cost` times rarer than a cluster to count the same."""

    def __init__(self, scan: Scan, cost: float, least_p: float) -> None:
        pairs, self._least_p = zip(scan.nulls, scan.sampled, strict=True), least_p
        self._schemes = [_Calibration(null, scan.overall, sampled, cost) for null, sampled in pairs]

    def anywhere(self) -> float:
        return max(
            self._least_p, *(float(scheme.p_values(scheme.observed)) for scheme in self._schemes)
        )

    def of(self, values: Values) -> Array:
        return np.maximum(
            np.max([scheme.p_values(values) for scheme in self._schemes], axis=0), self._least_p
        )

    def clusters(
        self, contrast: int, z: Array, overall: bool, sets: Callable[[Array], list[Array]]
    ) -> list[Cluster]:
        """The clusters of one contrast's scores. `sets` gives the connected sets of a mask."""
        found = []
        for sign in (-1, 1):
            if members := [np.sort(places) for places in sets(sign * z > THRESHOLD)]:
                peaks = np.array([places[abs(z[places]).argmax()] for places in members])
                masses = np.array([abs(z[places]).sum() for places in members])
                tails = self.of({(overall, PEAK): abs(z[peaks]), (overall, MASS): masses})
                found += [
                    Cluster(contrast, places, sign, int(peak), float(tail))
                    for places, peak, tail in zip(members, peaks, tails, strict=True)
                ]
        return found


def p_anywhere(scan: Scan, cost: float, least_p: float) -> float:
    return Judgement(scan, cost, least_p).anywhere()


def judge(scan: Scan, grid: Grid, cost: float, least_p: float) -> Verdicts:
    judgement, clusters, windows = Judgement(scan, cost, least_p), [], []
    whole = np.ones((len(scan.scores), 2))
    for contrast, (z, overall) in enumerate(zip(scan.scores, scan.overall.tolist(), strict=True)):
        windows.append(judgement.of({(overall, WINDOW): abs(scan.pooled[contrast])}))
        if len(of_range := abs(scan.whole[contrast])):
            whole[contrast, 0] = judgement.of({(overall, AVERAGE): of_range[0]})
            whole[contrast, 1] = judgement.of({(overall, TREND): of_range[1:].max(initial=0)})
        clusters += judgement.clusters(contrast, z, overall, functools.partial(connected, grid))
    return Verdicts(judgement.anywhere(), clusters, np.array(windows), whole)
