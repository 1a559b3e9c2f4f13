"""From a fitted regression to each term's coefficients, with the errors that the fit asks for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ...comparisons import level_contrasts, tested_contrasts
from ...datatypes import Array, Schema
from ...design.layout import Layout
from ...design.likelihood.dispersion import Dispersion
from ...linalg import blocks_of
from ...regression.covariance import KNOWN_DF, Errors, errors_of
from ...regression.families import Family
from ...regression.glm import GLM
from .record import Coefficients

#: The level at which the data must contradict the ordinary regression, or the model's variance,
#: before either is given up.
CONTRADICTED = 0.001
#: A sandwich that is less than this many times the model's variance leaves the level near 5%.
_TOLERATED_RATIO = 1.15
#: The pairs of a factor with up to this many levels get degrees of freedom of their own.
MOST_PAIRED = 20


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    family: Family
    robust: bool
    dispersion: Dispersion | None
    excluded: Array  # (terms,): those that are known not to be estimable


def _at_least(variance: Array, floor: Array) -> Array:
    """A covariance, raised to the `floor` in each direction in which it is below it."""
    values, vectors = np.linalg.eigh(floor)
    root = vectors * np.sqrt(np.maximum(values, 0))
    inverse_root = np.linalg.pinv(root, 1e-7)
    ratios, directions = np.linalg.eigh(inverse_root @ variance @ inverse_root.T)
    return variance + (root @ directions * np.maximum(1 - ratios, 0)) @ (root @ directions).T


@dataclass(frozen=True)
class Inference:
    schema: Schema
    layout: Layout
    assumed: Assumptions
    rounding: float  # the variance that rounding alone may leave

    def contrasts(self, number: int) -> Array:
        """Those of a term that get degrees of freedom of their own."""
        term = self.schema.terms[number]
        centre = self.layout.tested_centre[blocks_of(self.schema.widths).term == number]
        contrasts = np.vstack(
            [
                tested_contrasts(term),
                level_contrasts(term, centre),
                level_contrasts(term, centre, MOST_PAIRED),
            ]
        )
        return contrasts / np.maximum(np.linalg.norm(contrasts, axis=1, keepdims=True), 1e-300)

    def _model_variance(self, errors: Errors) -> tuple[float, float]:
        """The dispersion, and its degrees of freedom."""
        if self.assumed.family.is_linear:
            return errors.rss / max(errors.residual_df, 1), errors.residual_df
        dispersion = self.assumed.dispersion or Dispersion(1.0, np.inf)
        return dispersion.factor, min(dispersion.df, KNOWN_DF)

    def _one(
        self, fit: GLM, combinations: Array, term: int, errors: Errors, own: Array, df: Array
    ) -> Coefficients:
        """`own` is a mask of the term's estimates among the `errors`."""
        contrasts = self.contrasts(term)
        dispersion, model_df = self._model_variance(errors)
        unscaled, variance = errors.model[own][:, own], errors.robust(own)
        model, robust = dispersion * unscaled, self.assumed.robust
        if not robust and fit.family.is_linear:  # unless the data contradict the model
            of_sandwich, of_model = (
                np.maximum(((contrasts @ each) * contrasts).sum(axis=1), 1e-300)
                for each in (variance, model)
            )
            # The sandwich's noise is taken at the model's variance, which is what is doubted.
            by_chance = special.chdtri(np.maximum(df, 1), CONTRADICTED) / np.maximum(df, 1)
            robust = bool((of_sandwich > np.maximum(by_chance, _TOLERATED_RATIO) * of_model).any())
        if not robust:
            variance, df = model, np.full(len(contrasts), model_df)
        elif fit.prior is not None:  # separated residuals say nothing of the variance
            variance = _at_least(variance, model)
        variance = variance + self.rounding * unscaled
        reach, size = fit.aliasing(combinations)
        aliased = (
            np.eye(len(size)) if self.assumed.excluded[term] else reach / max(size.max(), 1e-300)
        )
        return Coefficients(
            combinations @ fit.coefficients, variance, aliased, contrasts, df, robust
        )

    def of_terms(
        self, fit: GLM, combinations: list[Array], terms: list[int]
    ) -> tuple[list[Coefficients], Errors]:
        """Some `terms`, each with its (d, k) `combinations` of the coefficients; and the errors of
        all of those together. It takes one pass over the rows."""
        contrasts = list(map(self.contrasts, terms))
        errors = errors_of(fit, np.vstack(combinations), linalg.block_diag(*contrasts))
        dfs = np.split(errors.df, np.cumsum(list(map(len, contrasts))))
        owner = np.repeat(range(len(terms)), list(map(len, combinations)))
        return [
            self._one(fit, own, term, errors, owner == number, df)
            for number, (own, term, df) in enumerate(zip(combinations, terms, dfs, strict=False))
        ], errors

    def of_each(self, fit: GLM, combinations: Array, robust: bool) -> tuple[Array, Array]:
        """The variances of some (m, k) `combinations`, and their degrees of freedom."""
        errors = errors_of(fit, combinations, np.eye(len(combinations)))
        if robust:
            each = [errors.robust(np.array([number]))[0, 0] for number in range(len(combinations))]
            return np.array(each), errors.df
        dispersion, df = self._model_variance(errors)
        return dispersion * errors.model.diagonal(), np.full(len(combinations), df)
