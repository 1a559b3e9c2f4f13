"""The table of the most probable models."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..datatypes import Array
from ..design.build import describe_knots
from ..errors import check_whole
from ..posterior.logs import log_sum
from .fit_record import Fit
from .stretches import connected, describe
from .tidy import grouping_names


def _in_words(fit: Fit, resolution: int, states: Array) -> str:
    grid, pieces, parts = fit.layout.grids[resolution], fit.statistics[resolution].pieces, []
    for term, own in zip(fit.schema.terms, states.T, strict=True):
        for state in np.unique(own[own > 0]):
            active = own == state if pieces is None else pieces.any(axis=1) @ (own == state)
            where = " and ".join(describe(fit, grid, part) for part in connected(grid, active))
            grouping = f" {grouping_names(term.levels)[state]}" if term.partition else ""
            parts.append(f"{term.name}{grouping}: {where}")
    return "; ".join(parts) or "no effect"


def best_models(fit: Fit, count: int) -> pd.DataFrame:
    count, average = check_whole("n", count, 1), fit.average
    shares = average.log_bf - log_sum(average.log_bf)
    found: list[tuple[float, float, int, Array]] = []
    for number in map(int, np.argsort(-shares)):
        if len(found) == count and shares[number] < found[-1][0]:
            break
        best = average.resolutions[number].best_models(count)
        found += [
            (share + shares[number], bf, number, s) for s, bf, share in zip(*best, strict=True)
        ]
        found = sorted(found, key=lambda model: -model[0])[:count]
    rows = [
        (
            describe_knots(fit.layout.grids[number]),
            _in_words(fit, number, states),
            int(np.count_nonzero(states)),
            min(float(np.exp(share)), 1.0),
            (log_bf - found[0][1]) / np.log(10),
        )
        for share, log_bf, number, states in found
    ]
    return pd.DataFrame(rows, columns=["knots", "model", "size", "prob", "log10_bf"])
