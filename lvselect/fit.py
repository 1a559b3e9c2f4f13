"""Everything that a fit found, without the rows. It is what a saved file holds."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .data.recipe import Recipe
from .datatypes import Array, Schema
from .design.coordinate.visits import nearest
from .design.layout import Layout
from .design.likelihood.dispersion import Dispersion
from .design.statistics import RegionStatistics
from .errors import Notes
from .grid import Grid
from .posterior.answers import Answers
from .posterior.averaging.average import Average
from .posterior.averaging.resolution import Resolution
from .posterior.draws import Draws
from .posterior.engines import find_posteriors
from .posterior.exact.engine import exact_evidence
from .posterior.free.answers import FreeAnswers
from .posterior.free.posterior import FreePosterior
from .posterior.posterior import Posterior
from .priors import Normal, Priors
from .running import Running

#: Draws behind what depends on several regions at once: stretches and predictions.
JOINT_DRAWS = 4000
#: Making a draw takes about 60 bytes a coefficient, so the largest models get fewer.
DRAWN_AT_ONCE = 8_000_000
_FEWEST_DRAWS = 400
#: The Normal prior's g in an averaged Bayes factor: from small effects to the paper's.
WIDTHS = (0.001, 0.01, 0.1, 1.0)


@dataclass(frozen=True)
class Settings:
    formula: str | None
    adjust: str
    cov_type: str
    groups: int  # their number; 0 without groups=
    crossed: int  # those of a second, crossed grouping
    method: str
    seed: int
    cov_struct: str = "independent"
    cov_parameter: float = 0.0
    cov_step: float = 1.0
    region_by_value: bool = False  # whether some resolution gives each value its own region
    dispersion: Dispersion | None = None  # of a table of totals
    strata: int = 0  # of a survey: their number
    design_units: int = 0  # and that of its sampling units, with rows or without
    seen: int = 0  # with an unstructured covariance: the rows before they were completed


@dataclass(frozen=True)
class Fit:
    schema: Schema
    recipe: Recipe
    settings: Settings
    priors: Priors
    layout: Layout
    trend: Array
    statistics: list[RegionStatistics]
    posteriors: list[Posterior]
    notes: list[str]
    excluded: Array  # (terms,): those that are not estimable anywhere, whatever the knots
    doubts: dict[int, str]  # why no effect may not be claimed of a term
    #: With free knots. There are then no statistics and no posteriors of resolutions, and the
    #: layout's tiles are the pieces on which the curves are straight.
    free: FreePosterior | None = None
    asides: Sequence[str] = ()  # those of the notes that only the full summary gives
    values: Array | None = None  # of a single coordinate whose values repeat, such as visits
    #: (visits, tested columns): where a column has nothing to compare. None without visits, and in
    #: a file before format 5.
    incomparable: Array | None = None
    #: In a copy of a fit whose effects are not shrunk, the answers that give them. It is not saved.
    unshrunk: Answers | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @functools.cached_property
    def answers(self) -> Answers:
        if self.unshrunk is not None:
            return self.unshrunk
        return self.average if self.free is None else FreeAnswers(self.free, self.layout.tiles)

    @functools.cached_property
    def average(self) -> Average:
        """The model average of the resolutions of fixed knots."""
        pairs = zip(self.statistics, self.posteriors, strict=True)
        return Average(self.layout, [Resolution(*pair, self.priors) for pair in pairs])

    @functools.cached_property
    def under_widths(self) -> list[Answers]:
        """The answers under each of the priors that an averaged Bayes factor is the mean over. Only
        their probabilities may be read."""
        if self.free is not None:  # they average over sizes already
            return [self.answers]
        answers = []
        for priors in (replace(self.priors, effects=Normal(g=g)) for g in WIDTHS):
            if self.settings.method != "exact" or priors == self.priors:
                answers.append(self.with_priors(priors).answers)
                continue
            pairs = zip(self.statistics, self.posteriors, strict=True)
            posteriors = [exact_evidence(stats, priors, like) for stats, like in pairs]
            answers.append(replace(self, priors=priors, posteriors=posteriors).answers)
        return answers

    def with_priors(self, priors: Priors) -> Fit:
        """This fit of fixed knots under other priors. The statistics stay, so only the engine
        runs."""
        if priors == self.priors:
            return self
        running = Running(seed=self.settings.seed)
        posteriors = find_posteriors(self.statistics, priors, self.settings.method, running)
        return replace(self, priors=priors, posteriors=posteriors)

    @functools.cached_property
    def draws(self) -> Draws:
        size = np.clip(DRAWN_AT_ONCE // self.answers.largest, _FEWEST_DRAWS, JOINT_DRAWS)
        return self.answers.draw(int(size), np.random.default_rng(0))

    @property
    def parameter_tiles(self) -> tuple[Grid, Array]:
        """The tiles, or free knots' cells, that ``params`` has a value for; and its points."""
        if self.free is None:
            return self.layout.tiles, self.layout.tiles.centres
        return self.free.cells, self.free.centres[None]

    @property
    def visits(self) -> Array | None:
        """The `values`, if each is a place of its own. A file before format 5 has none."""
        return None if self.incomparable is None else self.values

    def incomparable_at(self, points: Array) -> Array:
        """(points, tested columns): `incomparable` at the nearest visit."""
        if self.incomparable is None or self.values is None:
            return np.zeros((points.shape[1], len(self.schema.columns)), dtype=bool)
        return self.incomparable[nearest(self.values, points[0])]

    @property
    def nobs(self) -> int:
        return self.settings.seen or self.schema.rows or self.layout.rows

    @property
    def by(self) -> str:
        """The coordinates' names."""
        return ", ".join(coordinate.name for coordinate in self.schema.coordinates)

    @property
    def reference_range(self) -> str | None:
        """The place or the range that the curves are taken relative to, as short text."""
        if (reference := self.schema.reference) is None:
            return None
        if reference.place is not None:
            return self.show(0, reference.place)
        circle = self.schema.coordinates[0]
        ends = circle.fold(np.array([reference.low, reference.high]), circle.origin)
        return " to ".join(self.show(0, end) for end in ends)

    def show(self, axis: int, value: float) -> str:
        """A value of a coordinate, as short text."""
        baseline = self.layout.baseline
        return self.schema.coordinates[axis].show(value, baseline.high[axis] - baseline.low[axis])


def sampler_errors(fit: Fit) -> tuple[float, float]:
    """The largest Monte Carlo standard errors: of a probability, and of the log10 BF of a
    resolution, or under free knots of a term."""
    sampled = fit.posteriors if fit.free is None else [term.patterns for term in fit.free.terms]
    evidence = max(posterior.log_bf_error for posterior in sampled) / np.log(10)
    return float(np.nan_to_num(fit.answers.tests.error).max()), float(evidence)


def note_sampler_errors(fit: Fit, notes: Notes) -> None:
    if fit.settings.method != "mcmc":
        return
    probability, evidence = sampler_errors(fit)
    if probability > (0.025 if fit.free is None else 0.015) or evidence > 0.1:
        notes.warn(
            f"The sampler's Monte Carlo errors are large: up to {probability:.3f} in a probability "
            f"and {evidence:.2f} in a log10 Bayes factor. Compare with another seed, "
            "or use fewer knots, cells or correlated terms."
        )
