"""The regressions behind the averages (docs/method.rst, "The average and the trend")."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...comparisons import level_contrasts
from ...datatypes import Array, Rows, Schema, Source, add_arrays, varies_within
from ...design.coordinate.subsets import Chooser, chosen_rows
from ...design.layout import Layout
from ...design.products import root_weights
from ...linalg import GroupSums, blocks_of, group_means, slices_of
from ...regression.covariance import CONTRADICTED, ROUNDING
from ...regression.families import Family
from ...regression.glm import GLM
from ...regression.score import hausman
from ...regression.units import Units
from .design import WholeRange, fit_whole_range
from .inference import Assumptions, Inference, Inferred
from .record import Averages, Coefficients

#: Trends are compared within groups if those hold this share of each coordinate's variance.
#: Spouses' ages or a school's pupils differ too little for that.
_WITHIN_SHARE = 0.25


@dataclass(frozen=True)
class Estimates:
    """One term's averages, or its trends along one coordinate, with the fit behind them."""

    fit: GLM
    combinations: Array  # (d, k): of its coefficients
    axis: int | None = None  # of a trend
    rounding: float = 0.0  # the variance that rounding alone may leave

    @functools.cached_property
    def about_null(self) -> GLM:
        return self.fit.about_null(self.combinations)


def design_of(fit: GLM) -> WholeRange:
    assert isinstance(fit.design, WholeRange)
    return fit.design


def _sums(layout: Layout, rows: Rows) -> list[Array]:
    """The sums of the weights and of each outcome's squares, and those of the powers 0 to 4 of the
    coordinates and the tested columns."""
    origin = np.append(layout.baseline.low, layout.tested_centre)[:, None]
    values, copies = np.vstack([rows.by, rows.tested]) - origin, rows.copies_of()
    powers = itertools.accumulate([values] * 4, np.multiply, initial=np.ones(values.shape))
    return [
        root_weights(layout, rows, np.arange(len(rows))) ** 2 @ copies,
        (rows.outcomes - layout.outcome_centre) ** 2 @ copies,
        np.array([power @ copies for power in powers]),
    ]


def _steps(moments: Array) -> Array:
    """Each column's standard deviation, or the step between its values if it has only two.
    `moments` has the means of its powers 0 to 4."""
    _, mean, second, third, _ = moments
    variance = np.maximum(second - mean**2, 0)
    # Only a column of two values has a kurtosis of 1 plus its squared skewness.
    two_values = (
        np.linalg.det(np.array([moments[:3], moments[1:4], moments[2:]]).T) <= 1e-9 * variance**3
    )
    skew = (third - 3 * mean * second + 2 * mean**3) / np.maximum(variance, 1e-12 * second + 1e-300)
    return np.sqrt(np.where(two_values, 4 * variance + skew**2, variance))


def _follows_groups(source: Source, family: Family) -> bool:
    """Whether trends are compared within groups. Under a link, a level for each group would bias
    them."""
    if Units(source).levels is None or not family.is_linear:
        return False
    rows = source.in_memory
    within = (rows.by - group_means(rows.by, rows.subjects)).var(axis=1)
    enough = (within >= _WITHIN_SHARE * rows.by.var(axis=1)).all()
    return bool(enough) and not rows.has_one_outcome_each


def _share_between_groups(estimates: Estimates, columns: Array) -> float:
    """`Averages.between` of the term that has these tested `columns`."""
    fit, rows = estimates.fit, estimates.fit.design.source
    if rows.groups is None or rows.has_one_outcome_each:
        return np.nan
    if not varies_within(rows.in_memory.tested[columns], rows.groups).any():
        return np.nan
    to_influence, squares = estimates.combinations @ fit.inverse, 0.0
    sums = np.zeros((1 + len(to_influence), rows.group_count))
    for block in fit.design.blocks():
        (scale, design, _), total = fit.working(block), GroupSums(rows.groups[block.rows])
        influence = to_influence @ design
        sums[:, total.present] += total(np.vstack([scale, influence]) * scale)
        squares += (influence**2).sum()
    return float((sums[1:] ** 2 / np.maximum(sums[0], 1e-300)).sum() / max(squares, 1e-300))


class Regressions:
    """The regressions of one model's rows, for each of their K outcomes. The permutation test reads
    the `estimates`, and the reports the `records`."""

    def __init__(
        self,
        source: Source,
        layout: Layout,
        schema: Schema,
        assumed: Assumptions,
        *,
        counted: Chooser | None = None,
        with_trends: bool = True,
    ) -> None:
        """Only the `counted` rows have weight, if that is not all of them."""
        self._schema, self._layout, self._terms = schema, layout, list(range(len(schema.terms)))
        self._columns = [blocks_of(schema.widths).term == term for term in self._terms]

        # 1. The sizes of the weights, the outcomes, the tested columns and the coordinates.
        used = source if counted is None else chosen_rows(source, counted) or source
        weight, squares, sums = used.reduce(functools.partial(_sums, layout), add_arrays)
        count, axes = sums[0, 0], len(schema.coordinates)
        self._mean_weight = weight / count
        self.inference = Inference(schema, layout, assumed, ROUNDING * squares / count)
        of_factor = np.repeat([bool(term.levels) for term in schema.terms], schema.widths)
        self._units = np.where(of_factor | schema.tests_the_mean, 1, _steps(sums[:, axes:] / count))
        trends = 0 if layout.baseline.periodic else axes
        mean, second = sums[1:3, :trends] / count
        self._spreads = np.sqrt(np.maximum(second - mean**2, 0))
        low, high = layout.baseline.low[:trends], layout.baseline.high[:trends]
        unit = np.where(self._spreads > 1e-6 * (high - low), self._spreads, np.inf)

        # 2. The ordinary regression; and that in which every term has a trend, within the groups if
        # they are followed. Another term's trend may pass for an average, so it may be needed
        # pooled.
        fit = functools.partial(fit_whole_range, family=assumed.family)
        self.flat = fit(WholeRange(source, layout, counted=counted))
        design = WholeRange(source, layout, low + mean, unit, counted)
        self.within = with_trends and trends > 0 and _follows_groups(used, assumed.family)
        may_drift = (len(schema.terms) > 1 or bool(schema.fixed)) and np.isfinite(unit).any()
        sloped = (
            fit(design) if trends and (may_drift or (with_trends and not self.within)) else None
        )
        self._pooled = sloped if may_drift else None
        sloped = fit(dataclasses.replace(design, within=True)) if self.within else sloped

        self._plain = [self._estimates(self.flat, term, None) for term in self._terms]
        #: For each coordinate, each term's.
        self.trends: list[list[Estimates]] = [
            [self._estimates(sloped, term, axis) for term in self._terms]
            for axis in range(trends)
            if sloped is not None
        ]

    def _estimates(self, fit: GLM, term: int, axis: int | None) -> Estimates:
        columns = design_of(fit).tested[0 if axis is None else 1 + axis, self._columns[term]]
        unit = 1.0 if axis is None else design_of(fit).spread[axis]
        return Estimates(fit, np.eye(fit.design.size)[columns] / unit, axis)

    def _inferred(self, estimates: list[Estimates], terms: list[int]) -> list[Inferred]:
        """Each outcome's coefficients, for some `estimates` of one fit."""
        combinations = [each.combinations for each in estimates]
        return self.inference.of_terms(estimates[0].fit, combinations, terms)

    @functools.cached_property
    def ordinary(self) -> list[Inferred]:
        """Each outcome's coefficients in the regression without trends."""
        return self._inferred(self._plain, self._terms)

    def _beside_trends(self, term: int) -> Estimates:
        """A term's averages, as the pooled fit would have them without the term's own trends."""
        assert self._pooled is not None
        inverse, tested = (
            self._pooled.inverse,
            design_of(self._pooled).tested[:, self._columns[term]],
        )
        average, own = tested[0], tested[1:].ravel()
        combinations = np.eye(len(inverse))[average]
        of_trends = np.linalg.pinv(inverse[np.ix_(own, own)], 1e-10)
        combinations[:, own] = -inverse[np.ix_(average, own)] @ of_trends
        return Estimates(self._pooled, combinations)

    def _drifts(self, term: int) -> Array:
        """(K,): whether the other terms' trends move a term's average by more than a standard
        error, and beyond chance. This is Hausman's test."""
        both = adjusted, _ = self._beside_trends(term), self._plain[term]
        if not adjusted.fit.can_estimate(adjusted.combinations).all():
            return np.zeros(len(self.ordinary), dtype=bool)
        centre = self._layout.tested_centre[self._columns[term]]
        contrasts = level_contrasts(self._schema.terms[term], centre)
        after, before = (each.fit.coefficients @ (contrasts @ each.combinations).T for each in both)
        errors = [[own.terms[term].of(row).se for row in contrasts] for own in self.ordinary]
        wider, narrower = (
            ((contrasts @ each.combinations @ each.fit.root) ** 2).sum(axis=1) for each in both
        )
        chance = wider / np.maximum(narrower, 1e-300) - 1
        moved = hausman((after - before) / errors, chance, 1, CONTRADICTED / len(contrasts))
        return moved.max(axis=1)

    @functools.cached_property
    def _drifting(self) -> Array:
        """(K, terms): whose average is adjusted for the other terms' trends."""
        if self._pooled is None:
            return np.zeros((len(self.inference.rounding), len(self._terms)), dtype=bool)
        return np.column_stack([self._drifts(term) for term in self._terms])

    @functools.cached_property
    def averages(self) -> list[list[Coefficients]]:
        """Each term's average, for each outcome."""
        found = [list(own.terms) for own in self.ordinary]
        if terms := np.flatnonzero(self._drifting.any(axis=0)).tolist():
            adjusted = self._inferred(list(map(self._beside_trends, terms)), terms)
            for outcome, place in np.argwhere(self._drifting[:, terms]):
                found[outcome][terms[place]] = adjusted[outcome].terms[place]
        return found

    def _average(self, term: int, drifts: bool) -> Estimates:
        return self._beside_trends(term) if drifts else self._plain[term]

    def estimates(self, outcome: int, term: int) -> list[Estimates]:
        """A term's averages and then its trends, for one outcome."""
        average = self._average(term, self._drifting[outcome, term])
        rounding = self.inference.rounding[outcome]
        return [
            dataclasses.replace(each, fit=each.fit.of_outcome(outcome), rounding=rounding)
            for each in (average, *(by_term[term] for by_term in self.trends))
        ]

    def less_baseline(self) -> Array:
        """(K, n): the centred outcomes, less the baseline of the ordinary regression."""
        fit, size = self.flat, self._layout.baseline.joined.shape[1]
        splines = np.where(np.arange(fit.design.size) < size, fit.coefficients, 0)
        left = np.empty(fit.design.source.in_memory.outcomes.shape)
        for block in fit.design.blocks():
            left[:, block.rows] = block.outcome - splines[..., block.columns] @ block.matrix
        return left

    @functools.cached_property
    def records(self) -> list[Averages]:
        """Each outcome's averages and trends, as a result keeps them."""

        @functools.cache
        def between(term: int, drifts: bool) -> float:
            return _share_between_groups(self._average(term, drifts), self._columns[term])

        of_trends = self.ordinary
        if self.trends:
            of_trends = self._inferred(sum(self.trends, []), self._terms * len(self.trends))
        return [
            Averages(
                average=average,
                trends=[trends[place] for place in slices_of(self.trends)],
                within=self.within,
                drifting=drifting,
                between=np.array(list(map(between, self._terms, drifting))),
                residual_sd=math.sqrt(errors.rss / max(errors.residual_df, 1) / self._mean_weight),
                spreads=self._spreads,
                units=self._units,
            )
            for average, (trends, _), (_, errors), drifting in zip(
                self.averages, of_trends, self.ordinary, self._drifting, strict=True
            )
        ]
