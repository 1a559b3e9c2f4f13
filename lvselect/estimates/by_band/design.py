"""The design of one regression over all the bands. Below, k is the number of a band's columns."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from ...datatypes import Array, Rows
from ...regression.glm import Block, Design
from ..averages.design import WholeRange
from ..repeated import shared_columns
from .record import Breaks


@dataclasses.dataclass(frozen=True)
class Banded(WholeRange):
    """Each band has its own baseline and effects, and perhaps its own fixed terms."""

    breaks: Breaks = dataclasses.field(kw_only=True)
    shares_fixed: bool = dataclasses.field(kw_only=True)

    @functools.cached_property
    def columns(self) -> Array:
        """(B, k): where the design has each band's columns."""
        layout = self.layout
        counts = (
            layout.baseline.joined.shape[1],
            len(layout.fixed_centre),
            len(layout.tested_centre),
        )
        return shared_columns(
            self.breaks.size, np.repeat([False, self.shares_fixed, False], counts)
        )

    @property
    def tested(self) -> Array:
        return self.columns[:, -len(self.layout.tested_centre) :]

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(self.columns.max()) + 1

    def blocks_of(self, rows: Rows) -> Iterator[Block]:
        for index, matrix, outcome, weights, copies, _ in super().blocks_of(rows):
            band = self.breaks.locate(rows.by[:, index])
            for number in np.unique(band):
                own = np.flatnonzero(band == number)
                values = matrix[:, own], outcome[own], weights[own]
                place = np.arange(len(rows))[index][own]
                yield Block(
                    place, *values, None if copies is None else copies[own], self.columns[number]
                )

    def matrix(self, index: Array) -> Array:
        return Design.matrix(self, index)
