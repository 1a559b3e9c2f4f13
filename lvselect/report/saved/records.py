"""The one mapping between a saved file's records and the package's classes.

The left-hand names are the format, and never change within one. Renaming a class or an attribute
changes only the right-hand side. Any other change needs a new `FORMAT`, an entry in `_UPGRADES`,
and a saved file of the new format among the tests.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ... import priors
from ...data.recipe import Recipe
from ...datatypes import Coding, Coordinate, Reference, Schema, Term
from ...design.baseline import Baseline
from ...design.coordinate.sampling import Sampling
from ...design.layout import Layout
from ...design.likelihood.dispersion import Dispersion
from ...design.statistics import RegionStatistics
from ...estimates.averages.record import Averages, Coefficients
from ...estimates.bands import Bands
from ...estimates.by_band.record import BandEffects, Breaks
from ...estimates.cells.likelihood import CellLikelihood
from ...estimates.curves import PlainCurve
from ...fit import Fit, Settings
from ...formula.expressions import Factor
from ...formula.logarithms import logarithm_scale
from ...grid import Grid
from ...permutation.clusters import Scan
from ...permutation.record import PermutationTest, TermTest
from ...posterior.free.kinds import Kinds
from ...posterior.free.posterior import FreePosterior, FreeTerm, Patterns
from ...posterior.posterior import Chain, Posterior
from ...prediction.bridges import LineBridges, MapBridges, UnknownSpaces
from ...prediction.refit import Refit
from ...regression.noise import VarianceNoise

FORMAT = 6
Fields = dict[str, Any]


class Record(NamedTuple):
    """A class, and the attribute that holds each saved field."""

    kind: type
    attributes: dict[str, str]


def _record(kind: type, same: str = "", **renamed: str) -> Record:
    """The fields in `same` have their attribute's name; the others are ``saved="attribute"``."""
    return Record(kind, {name: name for name in same.split()} | renamed)


RECORDS = {
    "Fit": _record(
        Fit,
        "schema recipe settings priors layout trend statistics posteriors notes excluded doubts "
        "free asides values incomparable",
    ),
    "Settings": _record(
        Settings,
        "formula adjust cov_type groups cov_struct cov_parameter cov_step method seed crossed "
        "dispersion strata design_units seen",
        own_regions="region_by_value",
    ),
    "Schema": _record(
        Schema,
        "outcome terms fixed coordinates dropped weights offset rows log_scale reference staggered",
    ),
    "Term": _record(Term, "name columns levels partition of_coordinates coding factors"),
    "Coding": _record(Coding, "text levels columns rows"),
    "Reference": _record(Reference, "low high tolerance place edges parallel moving averaged"),
    "Coordinate": _record(
        Coordinate, "name kind zone epsilon period origin seam points slack labels"
    ),
    "Recipe": _record(
        Recipe,
        "outcome by tested fixed variables context unsaved digests roles state levels "
        "categories contextual outcome_labels coded_together",
        family="family_name",
    ),
    "Factor": _record(Factor, "text method"),
    "Layout": _record(
        Layout,
        "grids baseline degree cut rows outcome_centre tested_centre fixed_centre mean_weight "
        "unlogged",
    ),
    "Grid": _record(Grid, "breaks tolerance circular"),
    "Baseline": _record(Baseline, "low high tolerance knots degree breaks periodic"),
    "RegionStatistics": _record(
        RegionStatistics,
        "widths levels powers shape gram coupling score basis inverse identified correction rss "
        "df size pieces rows estimable estimable_columns information",
    ),
    "Posterior": _record(
        Posterior,
        "log_bf log_bf_error on off error term_on term_off options mean covariance "
        "component_weight component_mean component_covariance scale chain",
    ),
    "Chain": _record(Chain, "states variance on off"),
    "Refit": _record(Refit, "coefficients covariance inverse cross aliased scale bridges fixed_df"),
    "LineBridges": _record(LineBridges, "baseline anchors"),
    "MapBridges": _record(MapBridges, "baseline gram"),
    "UnknownSpaces": _record(UnknownSpaces, "baseline left_out variance most"),
    "Dispersion": _record(Dispersion, "factor df"),
    "FreePosterior": _record(
        FreePosterior, "cells centres terms residual_variance occupied points"
    ),
    "FreeTerm": _record(
        FreeTerm, "likelihood patterns kinds plain first", silent_columns="aliased_columns"
    ),
    "Kinds": _record(Kinds, "prior by_setting like_the_noise"),
    "PlainCurve": _record(PlainCurve, "estimate shared separate df"),
    "CellLikelihood": _record(
        CellLikelihood, "precision score to_user information independent circular"
    ),
    "Patterns": _record(
        Patterns, "log_bf constant active settings error log_bf_error", silent="inactive"
    ),
    "Bands": _record(
        Bands,
        "grid rows estimate se df information covariance least_tails varying adjusted "
        "has_own_errors",
        silent="aliased",
    ),
    "PermutationTest": _record(
        PermutationTest,
        "grid centres at_points of_groups draws seed terms adjusted pairs ranges extents",
    ),
    "TermTest": _record(
        TermTest,
        "columns curve least_p exhaustive p_levels p_varies too_skewed unit_variance within_groups",
        silent="aliased",
        way="scheme",
    ),
    "Sampling": _record(Sampling, "points curves complete within"),
    "Scan": _record(Scan, "scores pooled whole overall nulls sampled"),
    "Averages": _record(
        Averages, "average trends within drifting between residual_sd spreads units"
    ),
    "Coefficients": _record(
        Coefficients, "estimate variance contrasts df robust", silent="aliased"
    ),
    "BandEffects": _record(
        BandEffects, "breaks held rows terms covariance noise independent means"
    ),
    "Breaks": _record(Breaks, "edges coordinate tolerance typed"),
    "VarianceNoise": _record(VarianceNoise, "pairs expected directions"),
    "Priors": _record(priors.Priors, "effects models"),
    "TwoLevel": _record(priors.TwoLevel),
    "Normal": _record(priors.Normal, "g"),
    "ICAR": _record(priors.ICAR, "g a"),
    "PMOM": _record(priors.PMOM, "g"),
    "Complexity": _record(priors.Complexity, "c max_size"),
}
NAMES = {record.kind: name for name, record in RECORDS.items()}


def _with(**added: Callable[[], Any]) -> Callable[[Fields], Fields]:
    """An upgrade that adds fields."""
    return lambda fields: fields | {name: make() for name, make in added.items()}


def _refit_from_1(fields: Fields) -> Fields:
    """Format 1 held the product ``slope = -inverse @ cross``."""
    slope = fields.pop("slope")
    return fields | {
        "inverse": -np.eye(len(fields["covariance"])),
        "cross": sparse.csr_array(slope),
    }


def _schema_from_2(fields: Fields) -> Fields:
    return fields | {"log_scale": logarithm_scale(fields["outcome"], {}), "reference": None}


def _fit_from_2(fields: Fields) -> Fields:
    return fields | {"excluded": np.zeros(len(fields["schema"].terms), bool), "doubts": {}}


def _free_from_2(fields: Fields) -> Fields:
    return fields | {"occupied": np.ones(len(fields["centres"]), dtype=bool), "points": np.zeros(0)}


def _test_from_3(fields: Fields) -> Fields:
    """Format 3 tested whole places, and took each to lie at its rows' mean."""
    ranges = {(term, places, ()): p_value for (term, places), p_value in fields["ranges"].items()}
    return fields | {"ranges": ranges, "extents": None}


def _scan_from_3(fields: Fields) -> Fields:
    """Format 3 had no average or trend, and no p-value beyond its draws."""
    return fields | {"whole": fields["pooled"][:, :0], "sampled": [False] * len(fields["nulls"])}


#: For each old format, how its records become those of the next one.
_UPGRADES: dict[int, dict[str, Callable[[Fields], Fields]]] = {
    1: {
        "Recipe": _with(digests=dict, categories=dict),
        "Settings": _with(own_regions=bool, crossed=int),
        "Fit": _with(free=lambda: None),
        "Schema": _with(rows=int),
        "Term": _with(coding=tuple),
        "Baseline": _with(breaks=tuple),
        "Refit": _refit_from_1,
    },
    2: {
        "Recipe": _with(outcome_labels=lambda: None, coded_together=bool),
        "Schema": _schema_from_2,
        "Term": _with(factors=tuple),
        "Coordinate": _with(period=float, origin=float, seam=float),
        "Grid": _with(circular=bool),
        "Baseline": _with(periodic=bool),
        "Layout": _with(unlogged=bool),
        "Fit": _fit_from_2,
        "CellLikelihood": _with(circular=bool),
        "FreePosterior": _free_from_2,
        "FreeTerm": _with(kinds=lambda: None, plain=lambda: None, first=int),
    },
    3: {
        "Fit": _with(asides=list, values=lambda: None),
        "Refit": _with(bridges=lambda: None),
        "Settings": _with(dispersion=lambda: None),
        "Coordinate": _with(points=tuple, slack=float),
        "PermutationTest": _test_from_3,
        "TermTest": _with(
            p_levels=lambda: None,
            p_varies=lambda: np.nan,
            too_skewed=bool,
            unit_variance=lambda: None,
            within_groups=bool,
        ),
        "Scan": _scan_from_3,
    },
    4: {
        "Fit": _with(incomparable=lambda: None),
        "Settings": _with(strata=int, design_units=int, seen=int),
        "Reference": _with(averaged=lambda: "all"),
        "Schema": _with(staggered=bool),
        "Coordinate": _with(labels=tuple),
        "Refit": _with(fixed_df=lambda: None),
    },
    5: {"Bands": _with(has_own_errors=bool)},
}


def to_fields(value: Any) -> tuple[str, Fields]:
    """The name and the fields of the record that holds `value`."""
    name = NAMES[type(value)]
    return name, {
        field: getattr(value, attribute) for field, attribute in RECORDS[name].attributes.items()
    }


def from_fields(name: str, fields: Fields, version: int) -> Any:
    """The object that a record of format `version` holds."""
    for old in range(version, FORMAT):
        fields = _UPGRADES[old].get(name, dict)(fields)
    kind, attributes = RECORDS[name]
    return kind(**{attribute: fields[field] for field, attribute in attributes.items()})
