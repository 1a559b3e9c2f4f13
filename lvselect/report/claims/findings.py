"""One list of findings, from the posterior's stretches and the permutation test.

A finding is a longest stretch, of one sign, that the posterior finds or that lies in a significant
cluster. An effect that is significant on average and is not shown to vary is a single finding, and
so is one that the test finds but cannot place. The findings of all terms together hold the level,
by Holm's rule over the terms.
"""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...datatypes import Array
from ...estimates.averages.record import Averages
from ...estimates.bands import UNKNOWN, Bands
from ...fit import Fit
from ...grid import Grid
from ...permutation.record import PermutationTest
from ...permutation.statistic import windows
from ..estimands import Estimands
from ..tables.averages import term_p_value
from .clusters import ANY, NO_SIZE, Placed, Tested, label_columns, place_columns, tested_terms
from .sizes import Sizes, after_search
from .stretches import Discoveries, Stretch, cell_corners, discover, with_sizes

BOTH, POSTERIOR, TEST = "both", "posterior", "test"
#: A cluster of all a term's columns is a finding if its columns' findings leave this share of it.
_UNEXPLAINED = 0.1


class Finding(NamedTuple):
    term: int
    effect: int  # among the estimands, or ANY
    pieces: Array | None  # None for an effect that cannot be placed
    size: tuple[float, float, float]  # the mean effect and its interval
    p_value: float  # corrected for the other terms
    prob: float
    support: str
    stretches: list[Stretch]  # those of the posterior within it
    wider: bool  # whether the test takes it beyond those
    flat: bool = False  # whether it stands for an effect that is not shown to vary


@dataclass(frozen=True)
class Findings:
    discoveries: Discoveries
    placed: Placed
    sizes: Sizes
    test: PermutationTest
    averages: Averages | None
    alpha: float
    shares: Array  # of the rows, in each of the placed pieces
    rows: list[Finding]


class _Finder:
    """The findings of one term."""

    def __init__(self, fit: Fit, findings: Findings, term: int, tested: Tested | None) -> None:
        self._fit, self._term, self._tested, self._findings = fit, term, tested, findings
        self._test, self._placed, self._alpha = findings.test, findings.placed, findings.alpha
        self._discoveries, self._sizes = findings.discoveries, findings.sizes

    def _corrected(self, p_value: float) -> float:
        return float(self._test.across_terms(self._term, p_value))

    def _in_clusters(self, effect: int, sign: int) -> list[Array]:
        """The masks of an effect's significant clusters with that sign."""
        if self._tested is None:
            return []
        wanted = self._tested.effects.index(effect), sign
        return [
            self._placed.of_places(cluster.places, self._term, effect)
            for cluster in self._tested.verdicts.clusters
            if (cluster.contrast, cluster.sign) == wanted and cluster.p_value <= self._alpha
            if self._corrected(cluster.p_value) <= self._alpha
        ]

    def _p_value(self, effect: int, sign: int, part: Array) -> float:
        """The least of the clusters and the windows of that sign that bear on a `part`."""
        if (tested := self._tested) is None:
            return np.nan
        grid, contrast = self._test.grid, tested.effects.index(effect)
        inside = np.bincount(self._placed.place[part], minlength=grid.size) > 0
        met, within = tested.verdicts.bearing_on(inside * 1.0, windows(grid.shape, grid.circular))
        of_clusters = [
            each.p_value for each in met if (each.contrast, each.sign) == (contrast, sign)
        ]
        of_windows = tested.verdicts.windows[
            contrast, within & (sign * tested.scan.pooled[contrast] > 0)
        ]
        return self._corrected(min([1.0, *of_clusters, *of_windows]))

    def _size(
        self, effect: int, part: Array, p_value: float, alone: Stretch | None
    ) -> tuple[float, float, float]:
        """The size of a finding, which may be one stretch `alone`. Fixed knots shrink a stretch's
        own size."""
        mean = UNKNOWN if effect == ANY else self._sizes.mean(effect, part)
        if alone is not None and (self._fit.free is not None or np.isnan(mean.se)):
            return alone.size
        if self._tested is None or not p_value <= self._alpha:
            return mean.interval(self._alpha)
        return after_search(
            mean, p_value, self._tested.scan.critical_peak(self._alpha), self._alpha
        )

    def _of_one_sign(self, effect: int, sign: int) -> Iterator[Finding]:
        placed = self._placed
        stretches = [s for s in self._discoveries.stretches if (s.effect, s.sign) == (effect, sign)]
        # In a panel the posterior may compare within groups, and the test between them.
        stretches = [s for s in stretches if not self._sizes.of_stretch(s).estimate * sign < 0]
        masks = [np.isin(placed.piece, stretch.pieces) for stretch in stretches]
        by_posterior = np.any([np.zeros(placed.grid.size, dtype=bool), *masks], axis=0)
        found = np.any([by_posterior, *self._in_clusters(effect, sign)], axis=0)
        for part in placed.parts(found, self._term, effect) if found.any() else ():
            p_value = self._p_value(effect, sign, part)
            within = [s for s, mask in zip(stretches, masks, strict=True) if mask[part].any()]
            pointwise = self._fit.answers.tests.prob[placed.pieces.tile[part], self._term]
            prob = min(s.prob for s in within) if within else float(np.fmax.reduce(pointwise))
            support = TEST if not within else BOTH if p_value <= self._alpha else POSTERIOR
            wider = not by_posterior[part].all()
            alone = within[0] if len(within) == 1 and not wider else None
            size = self._size(effect, part, p_value, alone)
            yield Finding(self._term, effect, part, size, p_value, prob, support, within, wider)

    def _unplaced(self, effect: int, p_value: float) -> Finding:
        """Its size is the average, unless that is no evidence of the effect."""
        average = UNKNOWN if effect == ANY else self._sizes.average(effect)
        if effect != ANY and self._findings.averages is None:
            average = self._sizes.mean(effect, np.arange(self._placed.grid.size))
        size = average.interval(self._alpha) if average.differs(self._alpha) else NO_SIZE
        prob = float(self._fit.answers.terms.prob[self._term])
        by_posterior, by_test = prob >= self._discoveries.threshold, p_value <= self._alpha
        support = POSTERIOR if not by_test else BOTH if by_posterior else TEST
        return Finding(self._term, effect, None, size, p_value, prob, support, [], wider=True)

    def _is_flat(self, tested: Tested, effect: int, rows: list[Finding]) -> bool:
        """Whether the average is significant, the effect is not shown to vary, and no cluster is
        rarer than the average."""
        if self._findings.averages is None or self._test.terms[self._term].p_varies <= self._alpha:
            return False
        if effect == ANY:
            p_average = term_p_value(self._fit, self._findings.averages.average, self._term)
        else:
            p_average = (average := self._sizes.average(effect)).p_value
            if any(row.size[0] * average.estimate < 0 for row in rows):
                return False
        contrast = tested.effects.index(effect)
        rarest = min([1, *(c.p_value for c in tested.verdicts.clusters if c.contrast == contrast)])
        no_rarer = rarest > self._alpha or tested.verdicts.whole[contrast, 0] <= rarest
        return p_average <= self._alpha and no_rarer

    def _of_effect(self, effect: int) -> list[Finding]:
        rows = [row for sign in (-1, 1) for row in self._of_one_sign(effect, sign)]
        if (tested := self._tested) is None:
            return rows
        contrast = tested.effects.index(effect)
        p_whole = self._corrected(tested.verdicts.whole[contrast].min())
        p_value = min([p_whole, *(row.p_value for row in rows)])
        if not rows and p_value > self._alpha:
            return []
        # An effect that begins after a reference has a place, however flat it is from then on.
        begins = self._fit.schema.reference and self._fit.schema.reference.averaged != "all"
        if not (begins and rows) and self._is_flat(tested, effect, rows):
            flat = self._unplaced(effect, p_value)._replace(flat=True)
            for row in rows:
                if self._findings.shares[row.pieces].sum() > 0.5:
                    support = (
                        TEST if not row.stretches else BOTH if p_value <= self._alpha else POSTERIOR
                    )
                    return [
                        row._replace(size=flat.size, p_value=p_value, support=support, flat=True)
                    ]
            return [flat]
        # A stretch of the posterior must not hide what only the test's average or trend shows.
        if p_whole <= self._alpha and not any(row.p_value <= self._alpha for row in rows):
            return [self._unplaced(effect, p_whole), *rows]
        return rows

    def _of_all_columns(self, rows: list[Finding]) -> list[Finding]:
        """The findings of the columns together, where their own `rows` do not account for them."""
        if any(row.flat or row.pieces is None for row in rows):
            return []
        left = (volumes := self._placed.grid.volumes).copy()
        for row in rows:
            left[row.pieces] = 0
        return [
            row
            for row in self._of_effect(ANY)
            if not rows
            or (
                row.pieces is not None
                and left[row.pieces].sum() > _UNEXPLAINED * volumes[row.pieces].sum()
            )
        ]

    def find(self) -> list[Finding]:
        effects = np.flatnonzero(self._discoveries.estimands.term_of == self._term).tolist()
        rows, tested = [row for effect in effects for row in self._of_effect(effect)], self._tested
        if tested is not None and ANY in tested.effects:
            rows += self._of_all_columns(rows)
        if tested is not None and not any(row.p_value <= self._alpha for row in rows):
            # What is left is a window, or a difference between two levels that no column is.
            if (p_value := self._corrected(tested.verdicts.p_value)) <= self._alpha:
                by_window = tested.verdicts.windows.min(axis=1)
                effect = tested.effects[int(by_window.argmin())]
                if ANY in tested.effects and self._corrected(by_window.min()) > self._alpha:
                    effect = ANY
                rows = [row for row in rows if not (row.flat and row.effect == effect)]
                rows.append(self._unplaced(effect, p_value))
        return sorted(
            rows,
            key=lambda row: (
                -1 if row.pieces is None else row.pieces.min(),
                row.effect == ANY,
                row.effect,
            ),
        )


def _row_shares(bands: Bands, grid: Grid) -> Array:
    """Roughly the share of the rows in each piece of `grid`."""
    cell = bands.grid.locate(grid.centres)
    rows = bands.rows[cell] * grid.volumes / np.bincount(cell, grid.volumes)[cell]
    return rows / rows.sum()


class Answer(NamedTuple):
    """What is found of one set of effects. A file of an old format has no test, and so no
    findings."""

    discoveries: Discoveries
    findings: Findings | None
    alpha: float

    @property
    def test(self) -> PermutationTest | None:
        return None if self.findings is None else self.findings.test

    @property
    def averages(self) -> Averages | None:
        return None if self.findings is None else self.findings.averages

    @property
    def grid(self) -> Grid:
        """The pieces that `rows` are made of."""
        return self.discoveries.pieces.grid if self.findings is None else self.findings.placed.grid

    @property
    def rows(self) -> list[Finding]:
        """The findings; without a test, the posterior's stretches in their place."""
        if self.findings is not None:
            return self.findings.rows
        return [
            Finding(s.term, s.effect, s.pieces, s.size, np.nan, s.prob, POSTERIOR, [s], wider=False)
            for s in self.discoveries.stretches
        ]

    def in_clusters(self, term: int, effects: Container[int] | None = None) -> Array:
        """A mask of the pieces in the findings of a term, or of some of its `effects`, that a
        cluster takes beyond the posterior's stretches."""
        mask = np.zeros(self.grid.size, dtype=bool)
        for row in self.rows:
            if row.term == term and row.wider and row.pieces is not None:
                mask[row.pieces] |= effects is None or row.effect in effects
        return mask


def answer(
    fit: Fit,
    bands: Bands | None,
    test: PermutationTest | None,
    averages: Averages | None,
    estimands: Estimands,
    threshold: float,
    alpha: float,
) -> Answer:
    """The findings are by term, then along the coordinate, and then by effect."""
    discoveries = discover(fit, bands, estimands, threshold, alpha)
    if test is None or bands is None:
        return Answer(with_sizes(fit, discoveries, alpha), None, alpha)
    placed = Placed(test, estimands, discoveries.pieces)
    sizes = Sizes(fit, test, averages, estimands, discoveries.pieces)
    discoveries = with_sizes(fit, discoveries, alpha, None if fit.free else sizes.of_stretch)
    shares = _row_shares(bands, placed.grid)
    findings = Findings(discoveries, placed, sizes, test, averages, alpha, shares, [])
    tested = {each.term: each for each in tested_terms(fit, test, estimands)}
    for term in np.unique(estimands.term_of).tolist():
        findings.rows.extend(_Finder(fit, findings, term, tested.get(term)).find())
    return Answer(discoveries, findings, alpha)


def table(fit: Fit, findings: Findings) -> pd.DataFrame:
    rows, grid = findings.rows, findings.placed.grid
    columns = label_columns(fit, findings.discoveries.estimands, [row[:2] for row in rows])
    columns |= place_columns(fit, grid, [row.pieces for row in rows])
    numbers = np.reshape([(*row.size, row.p_value, row.prob) for row in rows], (-1, 5)).T
    columns |= zip(("estimate", "lower", "upper", "p_value", "prob"), numbers, strict=True)
    columns["support"] = pd.Series([row.support for row in rows], dtype=str)
    if len(grid.shape) > 1:
        columns["cells"] = [
            [] if row.pieces is None else cell_corners(fit, grid, row.pieces) for row in rows
        ]
    return pd.DataFrame(columns)
