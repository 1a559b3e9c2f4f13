"""``C()`` and its codings, in formulaic's spelling or in patsy's."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C, hashed
from formulaic.transforms.contrasts import CustomContrasts, SumContrasts, TreatmentContrasts

from ..datatypes import Array
from ..errors import FormulaError, listing


@dataclasses.dataclass(frozen=True)
class Categories:
    """A factor's values, and how the formula asked for them to be coded."""

    values: Any
    contrasts: Any = None
    spans_intercept: bool = True


def declare(
    data: Any, contrasts: Any = None, levels: Any = None, *, contrast: Any = None, **options: Any
) -> Categories:
    """``C()``, with its coding put off until the levels have been checked."""
    if isinstance(data, Categories):
        data, contrasts = data.values, data.contrasts if contrasts is None else contrasts
    contrasts = contrasts if contrast is None else contrast
    if callable(contrasts):  # a coding named without its brackets
        contrasts = contrasts()
    if levels is not None:
        levels = list(levels)
        if outside := set(pd.unique(pd.Series(data))).difference(levels):
            raise ValueError(f"levels= leaves out {listing(outside)}")
        data = pd.Categorical(np.asarray(data, dtype=object), categories=levels)
    return Categories(data, contrasts, **options)


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> Categories:
    return declare(np.asarray(hashed(data, levels, **options)), contrasts)


def _sum(omit: Any = None) -> Any:
    if omit is None:
        return SumContrasts()
    from patsy import Sum

    return Sum(omit)


#: What these names mean in a formula, in place of formulaic's own.
NAMES = {"C": declare, "hashed": _hashed, "Sum": _sum, "partition": lambda data: declare(data)}


def _position(given: Any, levels: list[Any], categories: list[Any], name: str) -> int:
    """Where the reference `given` is among the `levels` that occur.

    As in patsy, a whole number that is no category is a position among all the declared ones.
    """
    level = given
    if given not in categories and isinstance(given, int | np.integer):
        level = categories[given] if -len(categories) <= given < len(categories) else given
    if level not in levels:
        meaning = "" if level == given else f" (the category {level!r})"
        raise FormulaError(
            f"The reference {given!r}{meaning} in {name} is not among the levels that occur: "
            f"{listing(levels)}."
        )
    return levels.index(level)


def _formulaic_coding(coding: Any, levels: list[Any], categories: list[Any], name: str) -> Any:
    if isinstance(coding, TreatmentContrasts) and coding.base != TreatmentContrasts().base:
        return TreatmentContrasts(levels[_position(coding.base, levels, categories, name)])
    if not hasattr(coding, "code_without_intercept") and not hasattr(coding, "column_suffixes"):
        return coding
    import patsy

    if isinstance(coding, patsy.Treatment):
        reference = levels[0] if coding.reference is None else coding.reference
        return TreatmentContrasts(levels[_position(reference, levels, categories, name)])
    if isinstance(coding, patsy.Sum) and coding.omit is not None:
        coding = patsy.Sum(levels[_position(coding.omit, levels, categories, name)])
    if not isinstance(coding, patsy.ContrastMatrix):
        coding = coding.code_without_intercept(levels)
    names = [suffix.removeprefix("[").removesuffix("]") for suffix in coding.column_suffixes]
    return _PatsyContrasts(coding.matrix, names)


class _PatsyContrasts(CustomContrasts):
    """A coding from patsy. Where a term needs a column for every level, it gets indicators."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def apply(
        self, dummies: Any, levels: Any, reduced_rank: bool = True, output: Any = None
    ) -> Any:
        coding: Any = super() if reduced_rank else TreatmentContrasts()
        return coding.apply(dummies, levels, reduced_rank, output)


def categorical(
    codes: Array, levels: list[Any], categories: list[Any], declared: Categories | None, name: str
) -> Any:
    """Checked codes into `levels` as formulaic wants them."""
    values = pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))
    if declared is None:
        return values
    coding = _formulaic_coding(declared.contrasts, levels, categories, name)
    return C(values, coding, spans_intercept=declared.spans_intercept)
