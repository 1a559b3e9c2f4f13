"""The levels' adjusted means in the bands."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ...datatypes import Array
from ...errors import OptionError
from ...estimates.by_band.record import BandEffects
from ...fit import Fit
from ..names import term_number


def on_outcome_scale(fit: Fit, means: Array, alpha: float) -> Array:
    """(..., 4): the estimate, its error and its limits, from `BandEffects.means`."""
    family, (predictor, se, df) = fit.recipe.family, np.moveaxis(means[..., :3], -1, 0)
    margin = special.stdtrit(df, 1 - alpha / 2) * se
    values = np.array([predictor, predictor - margin, predictor + margin])
    if family.ratio and family.is_linear:  # relative to a reference
        estimate, lower, upper = np.exp(values)
        return np.stack([estimate, se * estimate, lower, upper], axis=-1)
    estimate, lower, upper = family.mean(values)
    return np.stack([estimate, se * family.variance(estimate), lower, upper], axis=-1)


def level_names(fit: Fit, term: int) -> list[str | int]:
    return list(fit.schema.terms[term].levels) or [0, 1]


def adjusted_means(
    fit: Fit, effects: BandEffects, bands: list[str], name: str, alpha: float
) -> pd.DataFrame:
    if (term := term_number(fit, name)) not in effects.means:
        raise OptionError(
            f"means() needs a single factor, or a column of 0 and 1, and {name!r} is neither. For "
            f"numeric codes write C({name}). params has its effect in each band."
        )
    means, levels = effects.means[term], level_names(fit, term)
    band, level = np.indices(means.shape[:2]).reshape(2, -1)
    shown = np.isin(band, band[np.isfinite(means[band, level, 0])])
    band, level = band[shown], level[shown]
    table = {"band": np.array(bands)[band], "level": np.array(levels)[level]}
    table["n"] = means[band, level, 3].round().astype(int)
    numbers = on_outcome_scale(fit, means[band, level], alpha).T
    return pd.DataFrame(
        table | dict(zip(("estimate", "se", "lower", "upper"), numbers, strict=True))
    )
