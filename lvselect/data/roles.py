"""The options that give one value a row: groups, weights, offsets, trials and the like."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..datatypes import Array
from ..errors import DataError, Notes, OptionError, counted, listing
from ..regression.families import FAMILIES
from . import clean
from .containers import Table, library_of
from .recipe import Recipe, take_rows

ROLES = ("groups", "weights", "offset", "trials", "freq_weights", "exposure", "strata")
#: A row in which one of these is 0 stands for nothing, and is dropped.
SIZES = ("weights", "trials", "freq_weights", "exposure")


def role_key(recipe: Recipe, role: str) -> str:
    """The name under which a role's values are kept and reported."""
    return recipe.roles[role] or f"{role}="


def size_columns(recipe: Recipe) -> dict[str, str]:
    return {role: role_key(recipe, role) for role in SIZES if role in recipe.roles}


def _groupings(given: Any, rows: int) -> list[Any]:
    """``groups=`` as one grouping, or as several names or columns."""
    if library_of(given) == "polars" and hasattr(given, "columns"):
        return given.get_columns()
    if isinstance(given, list | tuple) and 0 < len(given) < min(rows, 9):
        if all(isinstance(item, str) or np.ndim(item) == 1 for item in given):
            return list(given)
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    return list(given.T) if isinstance(given, np.ndarray) and given.ndim == 2 else [given]


def role_columns(recipe: Recipe, table: Table, roles: Mapping[str, Any]) -> dict[str, Any]:
    """The values of the roles that are given; the recipe records which those are."""
    given = {role: value for role, value in roles.items() if value is not None}
    for role in filter(given.__contains__, ("trials", "exposure")):
        takers = [name for name, family in FAMILIES.items() if getattr(family, f"has_{role}")]
        if recipe.family_name not in takers:
            raise OptionError(f'{role}= needs family="{takers[0]}".')
    if "groups" in given:
        if len(groupings := _groupings(given["groups"], len(table))) > 2:
            raise OptionError(f"groups= takes one grouping or two, not {len(groupings)}.")
        given |= zip(("groups", "second groups"), groupings, strict=False)
    if "strata" in given:
        if "second groups" in given:
            raise OptionError("With strata=, groups= is one column: the primary sampling units.")
        given.setdefault("groups", np.arange(len(table)))
    columns = {}
    for role, value in given.items():
        named = isinstance(value, str)
        recipe.roles[role] = value if named else None
        values = table.column(value) if named else table.align(value, role)
        if values.ndim != 1:
            raise DataError(f"{role}= must be a column's name, or one value a row.")
        columns[role_key(recipe, role)] = values
    return columns


def check_sizes(values: Array, role: str, name: str) -> None:
    """Weights, trials and frequencies are 0 or more, and the last two are whole."""
    if count := int(np.count_nonzero(values < 0)):
        raise DataError(
            f"The {role} {name!r} are negative in {counted(count, 'row')} "
            f"(down to {values.min():g}). They must be 0 or more."
        )
    if role != "weights" and (values % 1).any():
        advice = " Sampling weights belong in weights=." if role == "freq_weights" else ""
        raise DataError(
            f"The {role} {name!r} must be whole numbers, and {values[values % 1 > 0][0]:g} is "
            f"not.{advice}"
        )


def _nested_in(inner: Array, outer: Array) -> bool:
    owner = np.zeros(inner.max() + 1, dtype=outer.dtype)
    owner[inner] = outer
    return bool((owner[inner] == outer).all())


def _group_fields(codes: dict[str, Array], notes: Notes) -> dict[str, Array]:
    """The groupings. Of two nested groupings the outer one gives the errors, since it allows for
    the inner."""
    if len(codes) == 2:
        for (inner, within), (outer, around) in (codes.items(), reversed(codes.items())):
            if _nested_in(within, around):
                notes.add(
                    f"The groups {inner!r} are nested in {outer!r}, so {outer!r} gives the errors."
                )
                return {"groups": around, "inner": within}
    return dict(zip(("groups", "crossed"), codes.values(), strict=False))


def role_fields(recipe: Recipe, variables: Mapping[str, Any], notes: Notes) -> dict[str, Any]:
    """The fields of `Rows` that the roles fill."""
    keys = {role: role_key(recipe, role) for role in recipe.roles}
    keys = {role: key for role, key in keys.items() if key in variables and role != "strata"}
    groups = [keys.pop(role) for role in ("groups", "second groups") if role in keys]
    codes = {key: clean.group_codes(variables[key], key, notes) for key in groups}
    by_role = {
        role: np.array(clean.numbers(variables[key], key, role)) for role, key in keys.items()
    }
    if (exposure := by_role.pop("exposure", None)) is not None:
        if count := int(np.count_nonzero(exposure <= 0)):
            raise DataError(
                f"The exposure {keys['exposure']!r} must be above 0, and is not in "
                f"{counted(count, 'row')}. Pass the exposure itself, not its logarithm."
            )
        by_role["offset"] = by_role.get("offset", 0) + np.log(exposure)
    if "freq_weights" in by_role:
        by_role["copies"] = by_role.pop("freq_weights")
    return by_role | _group_fields(codes, notes)


def survey_fields(recipe: Recipe, columns: Mapping[str, Any], kept: Array) -> dict[str, Any]:
    """`Rows.groups` and `Rows.strata` of the rows at the positions `kept`. The design is read from
    all rows, so a unit stays in it when none of its rows is used."""
    names = [role_key(recipe, role) for role in ("strata", "groups")]
    known = np.flatnonzero(
        ~clean.missing_rows({n: columns[n] for n in names}, len(columns[names[0]]))[0]
    )
    (stratum, labels), (label, _) = (
        pd.factorize(clean.plain(take_rows(columns[name], known), name)) for name in names
    )
    pairs, unit = np.unique(stratum * (label.max() + 1) + label, return_inverse=True)
    strata = pairs // (label.max() + 1)
    if len(lone := np.flatnonzero(np.bincount(strata) == 1)):
        raise DataError(
            f"The stratum {listing(map(clean.label, labels[lone]))} of {names[0]!r} has a single "
            "sampling unit, so its variance is unknown. Merge it with a similar stratum. To "
            "analyse a part of a survey, pass all of its rows, and choose with subset=."
        )
    unit = unit[np.searchsorted(known, kept)]
    order = np.argsort(np.bincount(unit, minlength=len(strata)) == 0, kind="stable")
    return {"groups": np.argsort(order)[unit], "strata": strata[order]}


def as_proportion(successes: Array, trials: Array, name: str) -> Array:
    if count := int(np.count_nonzero((successes < 0) | (successes > trials) | (successes % 1 > 0))):
        raise DataError(
            f"With trials=, the outcome {name!r} counts the successes: a whole number from 0 to "
            f"the row's trials. It is not in {counted(count, 'row')}."
        )
    return successes / trials
