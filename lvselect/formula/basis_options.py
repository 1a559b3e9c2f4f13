"""The options of ``local()`` and ``baseline()``, checked."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import limits
from ..datatypes import Array, Coordinate
from ..errors import DataError, FormulaError, check_choice, listing
from .split import Parts

DEFAULT_CELLS = 48
#: Free knots use these fixed ones only to screen the terms and to check the assumptions.
_SCREENING = [5, 13]


@dataclass(frozen=True)
class BasisOptions:
    """How to cut the coordinates into regions. Exactly one of `knots` and `breaks` is filled."""

    knots: list[int]
    breaks: list[list[Array]]  # resolution -> coordinate -> positions
    degree: int
    cut: bool
    baseline_knots: int | None
    baseline_degree: int
    spacing: str
    most_cells: int  # of free knots; 0 for fixed ones
    default_knots: bool  # neither knots= nor breaks= was given
    relative_to: Any  # as the user gave it; None without one
    period: float  # 0 on a line

    @property
    def free(self) -> bool:
        """Whether the knots are free."""
        return self.most_cells > 0


def evaluate_options(parts: Parts, context: Mapping[str, Any]) -> dict[str, Any]:
    """The formula's options, under the names that the array constructor gives them."""
    pieces = {**parts.local_options}
    pieces.update({f"baseline_{key}": piece for key, piece in parts.baseline_options.items()})
    values = {}
    for key, piece in pieces.items():
        try:
            values[key] = eval(f"({piece.text})", {"np": np, **context})
        except Exception as error:  # the user's code may raise anything
            cause = f"{type(error).__name__}: {error}"
            raise piece.error(f"The value of this option cannot be evaluated ({cause}).") from None
    return values


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0


def _is_list(value: Any) -> bool:
    return (
        hasattr(value, "__len__")
        and not isinstance(value, str | Mapping)
        and (getattr(value, "ndim", 1) > 0)
    )


def _resolutions(values: Any, option: str) -> list[Any]:
    remedy = f"{option}= lists resolutions to average over; positions go in one list, in breaks=."
    limits.check(len(values), limits.RESOLUTIONS, "resolutions", remedy)
    return list(values)


def _counts(knots: Any, dimensions: int) -> list[int]:
    if knots is None:
        return [5, 10, 15] if dimensions == 1 else [3, 5, 7]
    counts = _resolutions(knots, "knots") if _is_list(knots) else [knots]
    if not counts or not all(_is_whole(count) and count >= 2 for count in counts):
        raise FormulaError(
            f"knots={knots!r}: each number is a count of knots, ends included, so a whole number "
            "of 2 or more, as in knots=[5, 10]. To give the knots' positions, use breaks=[...]."
        )
    remedy = f"knots={knots!r} counts knots; use fewer. To give positions, use breaks=[...]."
    regions = (int(max(counts)) - 1) ** dimensions
    limits.check(regions, limits.REGIONS, "regions in a resolution", remedy)
    return [int(count) for count in counts]


def _positions(values: Any, coordinate: Coordinate) -> Array:
    form = "Give at least two increasing positions, ends included, as in breaks=[18, 30, 50, 65]."
    if not _is_list(values) or len(values) < 2:
        raise FormulaError(f"breaks={values!r} is not a list of positions. {form}")
    limits.check(len(values) - 1, limits.REGIONS, "regions in a resolution", "Use fewer breaks.")
    try:
        positions = coordinate.to_numbers(list(values))
    except DataError as error:
        raise FormulaError(f"breaks=[{listing(values)}]: {error}") from None
    if not np.isfinite(positions).all() or (np.diff(positions) <= 0).any():
        raise FormulaError(f"breaks=[{listing(values)}] is not finite and increasing. {form}")
    return positions


def _nested(breaks: Any) -> bool:
    return _is_list(breaks) and any(
        _is_list(item) or isinstance(item, Mapping) for item in itertools.islice(breaks, 1)
    )


def _breaks(breaks: Any, coordinates: Sequence[Coordinate]) -> list[list[Array]]:
    names = [coordinate.name for coordinate in coordinates]
    out = []
    for entry in _resolutions(breaks, "breaks") if _nested(breaks) else [breaks]:
        if not isinstance(entry, Mapping) and len(names) == 1:
            entry = {names[0]: entry}
        if not isinstance(entry, Mapping) or set(entry) != set(names):
            form = ", ".join(f"{name!r}: [...]" for name in names)
            raise FormulaError(f"breaks= needs positions for each coordinate: breaks={{{form}}}.")
        out.append([_positions(entry[c.name], c) for c in coordinates])
        regions = np.prod([len(positions) - 1.0 for positions in out[-1]])
        limits.check(float(regions), limits.REGIONS, "regions in a resolution", "Use fewer breaks.")
    return out


def _cells(knots: Any, cells: Any, dimensions: int, degree: int, cut: bool) -> int:
    """The most cells if the knots are free, and otherwise 0."""
    if not isinstance(knots, str):
        if cells is not None:
            raise FormulaError(f'cells={cells!r} goes with knots="free".')
        return 0
    if knots != "free":
        raise FormulaError(f'knots={knots!r} must be counts, as in knots=[5, 10], or knots="free".')
    refused = {"several coordinates": dimensions > 1, "degree=": degree > 0, "cut=False": not cut}
    for name in filter(refused.get, refused):
        raise FormulaError(f'knots="free" is not supported with {name}. Use fixed knots for that.')
    cells = DEFAULT_CELLS if cells is None else cells
    if not _is_whole(cells) or cells < 2:
        raise FormulaError(f"cells={cells!r} must be a whole number, 2 or more.")
    limits.check(cells, limits.FREE_CELLS, "cells for free knots", "Use fewer.")
    return int(cells)


def _period(period: Any, coordinates: Sequence[Coordinate], cut: bool) -> float:
    if len(coordinates) > 1 or not cut:
        raise FormulaError(
            f"period= is not supported with {'several coordinates' if cut else 'cut=False'}."
        )
    name, kind = coordinates[0].name, coordinates[0].kind
    if kind == "date":
        raise FormulaError(
            f"period= needs a number or a duration, and {name!r} holds dates. Take the place in "
            f"the cycle from it, as in by={name}.dt.hour, period=24."
        )
    try:
        (length,) = [np.nan] if isinstance(period, bool) else coordinates[0].to_numbers([period])
    except DataError:
        length = np.nan
    if not 0 < length < np.inf:
        raise FormulaError(
            f"period={period!r} must be one {kind} above 0, in the units of {name!r}."
        )
    return float(length)


def _closed(breaks: list[list[Array]], period: float) -> list[list[Array]]:
    """Each resolution's breaks on a circle, with a last one where the first comes round again."""
    closed = []
    for (positions,) in breaks:
        end = positions[0] + period
        if positions[0] != breaks[0][0][0] or positions[-1] > end + 1e-10 * period:
            raise FormulaError(
                "With period=, each list of breaks= must start at the same place, and stay within "
                "one period of it."
            )
        closed.append([np.append(positions[positions < end - 1e-10 * period], end)])
    return closed


def check_options(
    coordinates: Sequence[Coordinate],
    *,
    knots: Any = None,
    breaks: Any = None,
    degree: Any = 0,
    cut: Any = True,
    baseline_knots: Any = None,
    baseline_degree: Any = 3,
    spacing: Any = "even",
    cells: Any = None,
    relative_to: Any = None,
    period: Any = None,
) -> BasisOptions:
    """Check the options, whether they came from a formula or from the array constructor."""
    if knots is not None and breaks is not None:
        raise FormulaError("Give knots= (counts) or breaks= (positions), not both.")
    for label, value in (("degree={!r}", degree), ("baseline(degree={!r})", baseline_degree)):
        if not _is_whole(value) or not 0 <= value <= 3:
            raise FormulaError(f"{label.format(value)}: the degree must be 0, 1, 2 or 3.")
    if degree > baseline_degree:
        raise FormulaError(
            f"degree={degree} is above baseline(degree={baseline_degree}), which would make the "
            "tests depend on where a covariate's zero lies. Raise the baseline's degree."
        )
    if not isinstance(cut, bool | np.bool_):
        raise FormulaError(f"cut={cut!r} must be True or False.")
    cells = _cells(knots, cells, len(coordinates), degree, bool(cut))
    knots = _SCREENING if cells else knots
    if baseline_knots is not None:
        if not _is_whole(baseline_knots) or baseline_knots < 2:
            raise FormulaError(
                f"baseline(knots={baseline_knots!r}) must be one count of knots, 2 or more, "
                "as in baseline(knots=20)."
            )
        baseline_knots = int(baseline_knots)
        columns = (baseline_knots + int(baseline_degree) - 1) ** len(coordinates)
        remedy = f"Use fewer than baseline(knots={baseline_knots})."
        limits.check(columns, limits.BASELINE_COLUMNS, "baseline columns", remedy)
    length = 0.0 if period is None else _period(period, coordinates, bool(cut))
    positions = [] if breaks is None else _breaks(breaks, coordinates)
    return BasisOptions(
        knots=_counts(knots, len(coordinates)) if breaks is None else [],
        breaks=_closed(positions, length) if length else positions,
        degree=int(degree),
        cut=bool(cut),
        baseline_knots=baseline_knots,
        baseline_degree=int(baseline_degree),
        spacing=check_choice("spacing", spacing, ("even", "quantile")),
        most_cells=cells,
        default_knots=knots is None and breaks is None,
        relative_to=relative_to,
        period=length,
    )
