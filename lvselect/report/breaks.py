"""The bands of ``regression()`` and ``table()``: their breaks, and their names."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ..datatypes import Array
from ..errors import OptionError
from ..estimates.by_band.record import Breaks
from ..fit import Fit

#: More bands than this do not fit across a page, so the default then has _EVEN_BANDS equal ones.
_MOST_BANDS, _EVEN_BANDS = 5, 4


def _default_edges(fit: Fit, by_visit: bool) -> Array:
    (tiles,) = fit.layout.tiles.breaks
    (coarsest,) = fit.layout.coarsest.breaks
    reference = fit.schema.reference
    if by_visit and (visits := fit.visits) is not None:
        return np.concatenate([tiles[:1], (visits[1:] + visits[:-1]) / 2, tiles[-1:]])
    edges = np.linspace(tiles[0], tiles[-1], _EVEN_BANDS + 1)
    if fit.free is None and len(coarsest) <= _MOST_BANDS + 1:
        edges = coarsest
    if reference is not None and reference.averaged != "all":  # it is a band of its own
        inner = edges[1:-1][
            (edges[1:-1] < min(reference.edges)) | (edges[1:-1] > max(reference.edges))
        ]
        edges = np.unique([edges[0], *inner, *reference.edges, edges[-1]])
    if fit.values is None:
        return edges
    # A band without any of the coordinate's values joins the next one.
    held = np.unique(np.searchsorted(edges[1:-1] + fit.layout.tiles.tolerance[0], fit.values))
    return np.concatenate([edges[:1], edges[held[:-1] + 1], edges[-1:]])


def read_breaks(fit: Fit, breaks: Any, by_visit: bool = True) -> Breaks:
    """`by_visit` says whether each visit is a band by default."""
    (tiles,), (coordinate,) = fit.layout.tiles.breaks, fit.schema.coordinates
    tolerance = 100 * float(fit.layout.tiles.tolerance[0])
    if breaks is None:
        return Breaks(_default_edges(fit, by_visit), coordinate, tolerance, typed=False)
    edges = coordinate.to_numbers(list(breaks)) if np.ndim(breaks) == 1 else np.empty(0)
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise OptionError(f"breaks={breaks!r} must be at least two increasing positions.")
    if not coordinate.period and (edges[1] < tiles[0] or edges[-2] >= tiles[-1]):
        whole = f"{fit.show(0, tiles[0])} to {fit.show(0, tiles[-1])}"
        raise OptionError(f"breaks={breaks!r} has a range outside the fitted range, {whole}.")
    return Breaks(edges, coordinate, tolerance, typed=True)


def band_names(fit: Fit, breaks: Breaks, *, as_typed: bool = False) -> list[str]:
    """Each band's first and last value, where the values repeat; and otherwise its edges. The
    user's own breaks may stay `as_typed`, unless the values are visits."""
    edges, circle, names = breaks.edges, fit.schema.coordinates[0], []
    as_typed = as_typed and breaks.typed and fit.visits is None
    if not as_typed and not circle.period:
        edges = np.clip(edges, *fit.layout.tiles.breaks[0][[0, -1]])
    values = np.zeros(0) if fit.values is None or as_typed else np.sort(breaks.folded(fit.values))
    for number, ends in enumerate(itertools.pairwise(edges)):
        if len(held := values[breaks.locate(values[None]) == number]):
            ends = tuple(circle.fold(held[[0, -1]], circle.origin))
        names.append(" to ".join(dict.fromkeys(fit.show(0, end) for end in ends)))
    days = [name.replace(" 00:00:00", "") for name in names]
    return days if circle.kind == "date" and ":" not in "".join(days) else names


def check_one_coordinate(fit: Fit, what: str) -> None:
    if len(fit.schema.coordinates) > 1:
        raise OptionError(f"{what} is not supported with several coordinates. Use findings().")
