"""The regressions behind the averages (docs/method.rst, "The average and the trend")."""

from __future__ import annotations

import copy
import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from ...comparisons import level_contrasts
from ...datatypes import Array, Rows, Schema, Source, add_arrays, varies_within
from ...design.coordinate.subsets import Chooser, chosen_rows
from ...design.layout import Layout
from ...design.products import root_weights
from ...linalg import GroupSums, blocks_of
from ...regression.covariance import ROUNDING, Errors
from ...regression.families import Family
from ...regression.glm import GLM
from ...regression.score import hausman
from ...regression.units import Units
from .design import WholeRange, fit_whole_range
from .inference import CONTRADICTED, Assumptions, Inference
from .record import Averages, Coefficients

#: Trends are compared within groups if those hold this share of each coordinate's variance.
#: Spouses' ages or a school's pupils differ too little for that.
_WITHIN_SHARE = 0.25


@dataclass(frozen=True)
class Estimates:
    """One term's averages, or its trends along one coordinate, with the fit behind them."""

    fit: GLM
    combinations: Array  # (d, k): of its coefficients
    axis: int | None  # of a trend
    rounding: float  # the variance that rounding alone may leave

    @functools.cached_property
    def about_null(self) -> GLM:
        return self.fit.about_null(self.combinations)


def design_of(fit: GLM) -> WholeRange:
    assert isinstance(fit.design, WholeRange)
    return fit.design


def _moments(layout: Layout, rows: Rows) -> list[Array]:
    """The count and the sum of the weights; and the sums of the first four powers of the
    coordinates, of the tested columns and of the outcome."""
    values = np.vstack(
        [
            rows.by - layout.baseline.low[:, None],
            rows.tested - layout.tested_centre[:, None],
            rows.outcome - layout.outcome_centre,
        ]
    )
    copies, squares = rows.copies_of(), values**2
    return [
        copies.sum(),
        root_weights(layout, rows, np.arange(len(rows))) ** 2 @ copies,
        values @ copies,
        squares @ copies,
        (squares * values) @ copies,
        squares**2 @ copies,
    ]


def _follows_groups(source: Source, family: Family) -> bool:
    """Whether trends are compared within groups. Under a link, a level for each group would bias
    them."""
    if Units.of(source).levels is None or not family.is_linear:
        return False
    rows, groups = source.in_memory, source.in_memory.subjects
    left = [z - np.bincount(groups, z)[groups] / np.bincount(groups)[groups] for z in rows.by]
    enough = (np.var(left, axis=1) >= _WITHIN_SHARE * rows.by.var(axis=1)).all()
    return bool(enough) and not rows.has_one_outcome_each


class Regressions:
    """The regressions of one model's rows. The permutation test reads their fits, and the reports
    their record."""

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
        self._schema, self._layout = schema, layout
        used = source if counted is None else chosen_rows(source, counted) or source
        count, weight, *sums = used.reduce(functools.partial(_moments, layout), add_arrays)
        mean, second, third, fourth = np.array(sums)[:, :-1] / count
        self._mean_weight = weight / count
        self.inference = Inference(schema, layout, assumed, ROUNDING * sums[1][-1] / count)
        variance, axes = np.maximum(second - mean**2, 0), len(schema.coordinates)
        # Only a column of two values has a kurtosis of 1 plus its squared skewness.
        moments = np.array(
            [[mean**0, mean, second], [mean, second, third], [second, third, fourth]]
        )
        two_values = np.linalg.det(moments.transpose(2, 0, 1)) <= 1e-9 * variance**3
        of_factor = np.repeat([bool(term.levels) for term in schema.terms], schema.widths)
        skew = (third - 3 * mean * second + 2 * mean**3) / np.maximum(
            variance, 1e-12 * second + 1e-300
        )
        step = np.sqrt(np.where(two_values, 4 * variance + skew**2, variance))
        self._units = np.where(of_factor | schema.tests_the_mean, 1, step[axes:])

        trends = 0 if layout.baseline.periodic else axes
        middle, spread = (layout.baseline.low + mean[:axes])[:trends], np.sqrt(variance[:trends])
        span = (layout.baseline.high - layout.baseline.low)[:trends]
        unit = np.where(spread > 1e-6 * span, spread, np.inf)
        design = WholeRange(source, layout, middle, unit, counted)
        self._spreads = spread
        self.within = with_trends and trends > 0 and _follows_groups(used, assumed.family)
        self._columns = [blocks_of(schema.widths).term == j for j in range(len(schema.terms))]

        # The ordinary regression; and that in which every term has a trend, within the groups if
        # they are followed. Another term's trend may pass for an average, so it may be needed
        # pooled.
        flat = WholeRange(source, layout, middle[:0], spread[:0], counted)
        self.flat = fit_whole_range(flat, assumed.family)
        self._sloped: GLM | None = None
        self._pooled: GLM | None = None
        may_drift = (len(schema.terms) > 1 or schema.fixed) and np.isfinite(unit).any()
        if trends and (may_drift or (with_trends and not self.within)):
            self._sloped = self._pooled = fit_whole_range(design, assumed.family)
        if self.within:
            self._sloped = fit_whole_range(dataclasses.replace(design, within=True), assumed.family)
        self._read_fits()

    def _read_fits(self) -> None:
        terms, sloped = range(len(self._columns)), self._sloped
        self.average = [self._estimates(self.flat, term, None) for term in terms]
        self.trends: list[list[Estimates]] = []
        if sloped is not None:
            axes = range(len(self._spreads))
            self.trends = [[self._estimates(sloped, term, axis) for term in terms] for axis in axes]
        self._drifting = np.zeros(len(terms), dtype=bool)
        if self._pooled is not None and (len(terms) > 1 or self._schema.fixed):
            self._allow_for_drift(self._pooled)

    @functools.cached_property
    def ordinary(self) -> tuple[list[Coefficients], Errors]:
        """Each term's coefficients in the regression without trends, and all of their errors."""
        terms = list(range(len(self._columns)))
        combinations = [self._estimates(self.flat, term, None).combinations for term in terms]
        return self.inference.of_terms(self.flat, combinations, terms)

    @property
    def averages(self) -> list[Coefficients]:
        return self._coefficients(self.average) if self._drifting.any() else self.ordinary[0]

    def of_outcome(self, outcome: Array) -> Regressions:
        """The regressions of another centred Gaussian `outcome` on the same rows. It costs no new
        design."""
        other = copy.copy(self)
        for found in ("record", "ordinary"):
            vars(other).pop(found, None)
        other.flat = self.flat.of_outcome(outcome)
        other.inference = dataclasses.replace(self.inference, rounding=ROUNDING * outcome.var())
        other._sloped, other._pooled = (
            fit and fit.of_outcome(design_of(fit).centred(outcome))
            for fit in (self._sloped, self._pooled)
        )
        other._read_fits()
        return other

    def baseline(self) -> Array:
        """(n,): as the ordinary regression fits it."""
        fit, size = self.flat, self._layout.baseline.joined.shape[1]
        splines = np.where(np.arange(len(fit.coefficients)) < size, fit.coefficients, 0)
        fitted = np.empty(len(fit.design.source.in_memory))
        for block in fit.design.blocks():
            fitted[block.rows] = splines[block.columns] @ block.matrix
        return fitted

    def _estimates(self, fit: GLM, term: int, axis: int | None) -> Estimates:
        columns = design_of(fit).tested[0 if axis is None else 1 + axis, self._columns[term]]
        unit = 1.0 if axis is None else design_of(fit).spread[axis]
        return Estimates(
            fit, np.eye(len(fit.coefficients))[columns] / unit, axis, self.inference.rounding
        )

    def _allow_for_drift(self, sloped: GLM) -> None:
        """Adjust a term's average for the other terms' trends, if that moves it by more than a
        standard error and beyond chance. This is Hausman's test."""
        inverse = sloped.inverse
        for term, ordinary in enumerate(self.ordinary[0]):
            average, own = (
                design_of(sloped).tested[rows][:, self._columns[term]].ravel()
                for rows in (slice(1), slice(1, None))
            )
            # The coefficients that this fit would have without the term's own trends.
            combinations = np.eye(len(inverse))[average]
            combinations[:, own] = -inverse[np.ix_(average, own)] @ np.linalg.pinv(
                inverse[np.ix_(own, own)], 1e-10
            )
            if not sloped.can_estimate(combinations).all():
                continue
            family = level_contrasts(
                self._schema.terms[term], self._layout.tested_centre[self._columns[term]]
            )
            shift = family @ (combinations @ sloped.coefficients - ordinary.estimate)
            shift /= [ordinary.of(contrast).se for contrast in family]
            adjusted, plain = (
                ((family @ each) ** 2).sum(axis=1)
                for each in (
                    combinations @ sloped.root,
                    self.average[term].combinations @ self.flat.root,
                )
            )
            chance = adjusted / np.maximum(plain, 1e-300) - 1
            if hausman(shift, chance, 1, CONTRADICTED / len(family)).any():
                self.average[term] = Estimates(sloped, combinations, None, self.inference.rounding)
                self._drifting[term] = True

    def _coefficients(self, estimates: list[Estimates]) -> list[Coefficients]:
        """Each term's, in order. Those of one fit share a pass over the rows."""
        out: dict[int, Coefficients] = {}
        for fit in {id(each.fit): each.fit for each in estimates}.values():
            chosen = [number for number, each in enumerate(estimates) if each.fit is fit]
            terms = [number % len(self._columns) for number in chosen]
            combinations = [estimates[number].combinations for number in chosen]
            out |= zip(chosen, self.inference.of_terms(fit, combinations, terms)[0], strict=True)
        return [out[number] for number in range(len(estimates))]

    def _between_groups(self, term: int) -> float:
        rows, estimates = self.flat.design.source, self.average[term]
        if rows.groups is None or rows.has_one_outcome_each:
            return np.nan
        if not varies_within(rows.in_memory.tested[self._columns[term]], rows.groups).any():
            return np.nan
        fit, squares = estimates.fit, 0.0
        to_influence = estimates.combinations @ fit.root @ fit.root.T
        sums = np.zeros((1 + len(to_influence), rows.group_count))
        for block in fit.design.blocks():
            (scale, design, _), total = fit.working(block), GroupSums(rows.groups[block.rows])
            influence = to_influence @ design
            sums[:, total.present] += total(np.vstack([scale, influence]) * scale)
            squares += (influence**2).sum()
        return float((sums[1:] ** 2 / np.maximum(sums[0], 1e-300)).sum() / max(squares, 1e-300))

    @functools.cached_property
    def record(self) -> Averages:
        terms, errors = len(self._columns), self.ordinary[1]
        trends = self._coefficients([each for axis in self.trends for each in axis])
        return Averages(
            average=self.averages,
            trends=[trends[start : start + terms] for start in range(0, len(trends), terms)],
            within=self.within,
            drifting=self._drifting,
            between=np.array([self._between_groups(term) for term in range(terms)]),
            residual_sd=float(np.sqrt(errors.rss / max(errors.residual_df, 1) / self._mean_weight)),
            spreads=self._spreads,
            units=self._units,
        )
