"""What a screen found. Below, K is the number of outcomes, B of the bands and q of the columns."""

from __future__ import annotations

from dataclasses import dataclass

from ..datatypes import Array
from ..estimates.by_band.record import Breaks
from ..fit import Fit
from .evidence import Evidence


@dataclass(frozen=True)
class Screened:
    fit: Fit  # for its names and its layout
    breaks: Breaks
    held: Array  # (B, 2): the least and the greatest value in each band
    names: list[str]
    estimate: Array  # (K, B, q); NaN where it is not estimable
    se: Array  # likewise
    df: Array  # (K,): with the prior's
    prior_df: float
    correlation: float | None  # within groups
    tested: list[Array]  # for each term, the numbers of the outcomes that could be tested
    evidence: list[Evidence | None]  # of those
    errors: Array  # (K,): why an outcome could not be tested at all, or None
    notes: list[str]
