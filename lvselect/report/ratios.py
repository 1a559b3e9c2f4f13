"""Effects on a log scale, as the ratios that they stand for."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from ..datatypes import Array
from ..errors import OptionError, check_flag, warn_user
from ..fit import Fit

_SIZES = ["estimate", "effect", "lower", "upper", "simultaneous_lower", "simultaneous_upper"]


def check_exponentiate(fit: Fit, exponentiate: Any) -> None:
    """Refuse ratios of an outcome whose base is unknown, and warn if it is plainly no logarithm."""
    if not check_flag("exponentiate", exponentiate) or fit.recipe.family.ratio:
        return
    outcome, scale = fit.schema.outcome, fit.schema.log_scale
    if scale is not None and math.isnan(scale):
        raise OptionError(
            f"exponentiate=True cannot undo {outcome!r}, which is not a plain multiple of a "
            "logarithm. Write the outcome as np.log(y), np.log10(y) or np.log2(y)."
        )
    if scale is None and (fit.layout.unlogged or re.search(r"(?i)log_?(2|10)(?!\d)", outcome)):
        warn_user(
            f"exponentiate=True takes {outcome!r} to be a natural logarithm, and it does not look "
            "like one, so these ratios may mean nothing. Take the logarithm in the formula, as in "
            "np.log(y) ~ local(...)."
        )


def exponential(fit: Fit, values: Any) -> Array:
    """Effects as ratios. An outcome's logarithm is undone in its own base."""
    scale = None if fit.recipe.family.ratio else fit.schema.log_scale
    return np.exp(np.minimum(np.asarray(values, dtype=float) / (scale or 1), 700))


def as_ratios(fit: Fit, table: pd.DataFrame, exponentiate: bool) -> pd.DataFrame:
    """A table of effects as ratios, if asked. Standard deviations stay on the log scale."""
    check_exponentiate(fit, exponentiate)
    for name in table.columns.intersection(_SIZES) if exponentiate else ():
        table[name] = exponential(fit, table[name])
    return table
