"""Numbers as a summary shows them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .table import Number


def number(value: float) -> Number:
    """Three significant digits, or all of a moderately large whole part."""
    if not math.isfinite(value) or value == 0:
        return Number(value, "0" if value == 0 else "")
    if 1e-4 <= abs(value) < 1e7:
        return Number(value, f"{value:.{max(0, 2 - math.floor(math.log10(abs(value))))}f}")
    return Number(value, f"{value:.2e}")


def probability(value: float) -> Number:
    text = ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else f"{value:.3f}"
    return Number(value, "" if math.isnan(value) else text)


def log10(value: float) -> Number:
    return Number(value, "" if math.isnan(value) else f"{value:.2f}")


def count(value: int) -> Number:
    return Number(int(value), f"{value:,}")


def limit_names(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.3g}", f"{1 - alpha / 2:.4g}]"]


def ratio(value: float) -> Number:
    """An effect on a log scale, as the ratio that it stands for."""
    return number(math.exp(min(value, 700)) if not math.isnan(value) else value)


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def p_value(value: float) -> Number:
    return Number(value, "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}")


def p_equals(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {p_value(value).text}"


def p_beside_terms(own: float, corrected: Any, alpha: float) -> str:
    """A term's p-value without a finding. If it is small, the `corrected` one says why."""
    but = f", but {p_equals(float(corrected))} over all the terms" if own <= alpha else ""
    return p_equals(own) + but


def probability_is(value: float) -> str:
    """The wording of the least probability in a stretch."""
    return "probability above 0.999" if value > 0.999 else f"probability at least {value:.3f}"


def joined(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
