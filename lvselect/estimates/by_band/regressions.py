"""The regressions behind the bands' effects (docs/method.rst, "The effects in bands").

Each band has the regression of its own rows, unless the bands share the fixed terms or a model of
the visits. Below, B is the number of bands, q of the tested columns, and k of a band's columns,
which are the baseline's, the fixed and the tested ones.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ... import limits
from ...datatypes import Array, Schema, Source
from ...design.coordinate.subsets import among
from ...design.layout import Layout
from ...errors import DataError
from ...linalg import blocks_of, pseudo_power, slices_of
from ...regression.covariance import ROUNDING, Errors
from ...regression.glm import GLM
from ...regression.leverage import LEAST_DF
from ...regression.noise import VarianceNoise, noise_of_sandwich
from ...regression.units import Units, has_lone_events
from ..averages.design import fit_whole_range
from ..averages.inference import Assumptions, Inference
from ..averages.record import Coefficients, unknown
from ..averages.regressions import Regressions
from ..repeated import RepeatedMeasures, VisitInference
from .design import Banded
from .levels import BandSums, band_sums, level_rows
from .record import BandEffects, Breaks

#: A sandwich's noise is kept for up to so many pairs of estimates. From _MANY_DF degrees of freedom
#: on it makes no difference.
_MOST_PAIRS, _MANY_DF = 640, 500


class _Band(NamedTuple):
    """How to estimate in one band."""

    terms: list[Coefficients]
    fit: GLM
    inference: Inference
    embed: Callable[[Array], Array]  # from (m, k) rows of the band's columns to the coefficients


def _in_band(breaks: Breaks, schema: Schema, bands: list[int], points: Array) -> Array:
    return np.isin(breaks.locate(points), bands) & ~schema.at_reference(points)


def _with_blocks(covariance: Array, blocks: list[Array]) -> Array:
    """The `covariance` with these diagonal `blocks`, and with the correlations that it had."""

    def root(block: Array, power: float) -> Array:
        """A root of the block's correlations, with its standard deviations to the power on the
        left."""
        sd = np.sqrt(np.where(block.diagonal() > 0, block.diagonal(), 1))
        return sd[:, None] ** power * pseudo_power(block / sd / sd[:, None], power / 2, 1e-12)

    out = covariance.copy()
    for own, block in zip(slices_of(blocks), blocks, strict=True):
        rescale = root(block, 1) @ root(covariance[own, own], -1).T
        out[own] = rescale @ out[own]
        out[:, own] = out[:, own] @ rescale.T
        out[own, own] = block
    return out


def _covariance(errors: list[Errors], robust: list[bool]) -> Array:
    """The joint covariance of regressions on different rows, up to the scale of each."""
    if not errors[0].parts:
        each = zip(errors, robust, strict=True)
        return linalg.block_diag(
            *(own.robust() if is_robust else own.model for own, is_robust in each)
        )
    sandwiches = []
    for parts in zip(*(own.parts for own in errors), strict=True):
        count = max(map(len, parts))
        joined = np.hstack([np.pad(part, [(0, count - len(part)), (0, 0)]) for part in parts])
        sandwiches.append(joined.T @ joined)
    model = linalg.block_diag(*(own.model for own in errors))
    return errors[0]._replace(model=model, sandwiches=sandwiches).robust()


def _noise(numbers: list[Array], errors: list[Errors], fit: GLM) -> VarianceNoise | None:
    parts = [own.of_groups for own in errors if own.of_groups is not None]
    few = sum(len(own) ** 2 for own in numbers) <= _MOST_PAIRS
    matters = any(((own.df >= LEAST_DF) & (own.df < _MANY_DF)).any() for own in errors)
    if not (parts and few and matters and fit.family.is_linear):
        return None
    return noise_of_sandwich(list(zip(numbers, parts, strict=True)))


def _spread_over(columns: Array, size: int, rows: Array) -> Array:
    out = np.zeros((len(rows), size))
    out[:, columns] = rows
    return out


@dataclasses.dataclass(frozen=True)
class BandRegressions:
    source: Source  # as observed, less a Gaussian offset
    layout: Layout
    schema: Schema
    assumed: Assumptions
    breaks: Breaks

    @functools.cached_property
    def _sums(self) -> BandSums:
        return band_sums(self.source, self.layout, self.schema, self.breaks)

    @functools.cached_property
    def _used(self) -> list[int]:
        """The bands that have rows outside the reference."""
        used, reference = self._sums.weights > 0, self.schema.reference
        if reference is not None:
            ends = np.where(used, self._sums.ends.T * [[-1], [1]], 0)
            ends = self.breaks.coordinate.fold(ends)
            used &= ~(reference.holds(ends[0]) & reference.holds(ends[1]))
        return np.flatnonzero(used).tolist()

    def _rows(self, bands: list[int]) -> Source:
        source = self.source
        if source.crossed is not None:  # number their pairs once
            source = dataclasses.replace(source.in_memory, inner=Units(source).groupings[2])
        return among(source, functools.partial(_in_band, self.breaks, self.schema, bands))

    def _numbers(self, bands: list[int]) -> Array:
        """Where some bands' estimates are among all."""
        count = len(self.schema.columns)
        return (np.array(bands, dtype=int)[:, None] * count + np.arange(count)).ravel()

    def _assumed_in(self, rows: Source) -> Assumptions:
        excluded = self.assumed.excluded | has_lone_events(rows, self.assumed.family)
        return dataclasses.replace(self.assumed, excluded=excluded)

    def separate(self) -> BandEffects:
        """The effects from a separate regression in each band."""
        bands, errors = [], []
        for rows in (self._rows([band]) for band in self._used):
            own = Regressions(
                rows, self.layout, self.schema, self._assumed_in(rows), with_trends=False
            )
            bands.append(_Band(own.averages[0], own.flat, own.inference, np.asarray))
            errors.append(own.ordinary[0].errors)
        robust = [any(term.robust for term in band.terms) for band in bands]
        noise = _noise([self._numbers([band]) for band in self._used], errors, bands[0].fit)
        return self._record(bands, _covariance(errors, robust), noise, not errors[0].parts)

    def sharing_fixed_terms(self) -> BandEffects:
        rows = self._rows(self._used)
        design = Banded(rows, self.layout, breaks=self.breaks, shares_fixed=True)
        fit = fit_whole_range(design, self.assumed.family)
        squares = fit.coefficients[None] @ fit.gram @ fit.coefficients / self.layout.rows
        inference = Inference(self.schema, self.layout, self._assumed_in(rows), ROUNDING * squares)
        embeds = [
            functools.partial(_spread_over, design.columns[band], design.size)
            for band in self._used
        ]
        return self._of_one_fit(fit, inference, list(embeds))

    def of_visits(self, model: RepeatedMeasures) -> BandEffects:
        """A band's effect is the mean of those at its visits."""
        band = self.breaks.locate(model.visits[None])
        shares = ((band == number) / np.count_nonzero(band == number) for number in self._used)
        inference = VisitInference(self.schema, self.layout, self.assumed, np.zeros(1), model.reml)
        embeds = [functools.partial(model.combinations, each) for each in shares]
        return self._of_one_fit(model.fit, inference, list(embeds), model)

    def _of_one_fit(
        self,
        fit: GLM,
        inference: Inference,
        embeds: list[Callable[[Array], Array]],
        model: RepeatedMeasures | None = None,
    ) -> BandEffects:
        term_of, count = blocks_of(self.schema.widths).term, len(self.schema.terms)
        size = self._sums.splines.shape[1] + len(self._sums.means)
        tested = np.eye(size)[-len(term_of) :]
        combinations = [embed(tested[term_of == term]) for embed in embeds for term in range(count)]
        terms, errors = inference.of_terms(fit, combinations, list(range(count)) * len(embeds))[0]
        bands = [
            _Band(terms[number * count :][:count], fit, inference, embed)
            for number, embed in enumerate(embeds)
        ]
        numbers, robust = self._numbers(self._used), any(term.robust for term in terms)
        noise = _noise([numbers], [errors], fit) if robust else None
        if model is not None and not robust and len(numbers) ** 2 <= 2 * _MOST_PAIRS:
            noise = model.reml.noise(np.vstack(combinations)[:, : len(model.reml.inverse)])
            noise = dataclasses.replace(noise, pairs=numbers[noise.pairs])
        return self._record(bands, errors.robust() if robust else errors.model, noise, False, model)

    def _means(self, number: int, band: _Band, term: int, model: RepeatedMeasures | None) -> Array:
        """(levels, 3): a term's adjusted means in one band, their errors and degrees of freedom."""
        layout, sums, fit = self.layout, self._sums, band.fit
        centre = (
            np.append(layout.fixed_centre, layout.tested_centre) if model is None else model.centre
        )
        columns = level_rows(self.schema, term, sums.means) - centre
        splines = np.tile(sums.splines[number] / sums.weights[number], (len(columns), 1))
        if model is not None:  # its baseline is a constant
            splines = np.ones((len(columns), 1))
        combinations = band.embed(np.hstack([splines, np.nan_to_num(columns)]))
        variance, df = band.inference.of_each(fit, combinations, band.terms[term].robust)
        constant = layout.outcome_centre if model is None else model.outcome_centre
        if fit.offset is not None:
            constant = fit.offset[0] - fit.design.source.in_memory.offset_or_zeros[0]
        known = fit.can_estimate(combinations) & np.isfinite(columns).all(axis=1) & (df >= LEAST_DF)
        numbers = [combinations @ fit.coefficients + constant, np.sqrt(variance), df]
        return np.where(known, numbers, np.nan).T

    def _record(
        self,
        bands: list[_Band],
        covariance: Array,
        noise: VarianceNoise | None,
        independent: bool,
        model: RepeatedMeasures | None = None,
    ) -> BandEffects:
        sums, size, numbers = self._sums, self.breaks.size, self._numbers(self._used)
        terms = [list(map(unknown, self.schema.widths))] * size
        whole = np.zeros((size * len(self.schema.columns),) * 2)
        blocks = [term.variance for band in bands for term in band.terms]
        whole[np.ix_(numbers, numbers)] = _with_blocks(covariance, blocks)
        means = {
            term: np.dstack([np.full((*units.shape, 3), np.nan), units])
            for term, units in sums.units.items()
        }
        for number, band in zip(self._used, bands, strict=True):
            terms[number] = band.terms
            for term, table in means.items():
                table[number, :, :3] = self._means(number, band, term, model)
        return BandEffects(
            self.breaks, sums.held, sums.rows, terms, whole, noise, independent, means
        )

    def check(self) -> None:
        if not self._used:
            raise DataError("No band holds rows outside the reference. Choose other breaks.")
        count = self.breaks.size * len(self.schema.columns)
        limits.check(count, limits.BAND_EFFECTS, "effects in bands", "Use fewer breaks or levels.")
