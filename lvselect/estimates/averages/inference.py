"""From a fitted regression to each term's coefficients, with the errors that the fit asks for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...comparisons import level_contrasts, tested_contrasts
from ...datatypes import Array, Schema
from ...design.layout import Layout
from ...design.likelihood.dispersion import Dispersion
from ...linalg import blocks_of, slices_of, unit_rows
from ...regression.covariance import KNOWN_DF, Errors, at_least, contradicts, errors_of
from ...regression.families import Family
from ...regression.glm import GLM
from .record import Coefficients

#: The pairs of a factor with up to this many levels get degrees of freedom of their own.
MOST_PAIRED = 20


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    family: Family
    robust: bool
    dispersion: Dispersion | None
    excluded: Array  # (terms,): those that are known not to be estimable


class Inferred(NamedTuple):
    """What a regression says of one outcome."""

    terms: list[Coefficients]
    errors: Errors  # of all of those together


@dataclass(frozen=True)
class Inference:
    schema: Schema
    layout: Layout
    assumed: Assumptions
    rounding: Array  # (K,): for each outcome, the variance that rounding alone may leave

    def contrasts(self, number: int) -> Array:
        """The contrasts of a term that get degrees of freedom of their own."""
        term = self.schema.terms[number]
        centre = self.layout.tested_centre[blocks_of(self.schema.widths).term == number]
        of_levels = level_contrasts(term, centre), level_contrasts(term, centre, MOST_PAIRED)
        return unit_rows(np.vstack([tested_contrasts(term), *of_levels]))

    def _model_variance(self, errors: Errors) -> tuple[float, float]:
        """The dispersion, and its degrees of freedom."""
        if self.assumed.family.is_linear:
            return errors.rss / max(errors.residual_df, 1), errors.residual_df
        dispersion = self.assumed.dispersion or Dispersion(1.0, np.inf)
        return dispersion.factor, min(dispersion.df, KNOWN_DF)

    def _covariance(
        self, fit: GLM, errors: Errors, own: slice, contrasts: Array, df: Array
    ) -> tuple[Array, Array, bool]:
        """The covariance of a term's `own` estimates, its `contrasts`' degrees of freedom, and
        whether it is the sandwich, which has `df`."""
        dispersion, model_df = self._model_variance(errors)
        model, sandwich = dispersion * errors.model[own, own], errors.robust(own)
        robust = self.assumed.robust
        if not robust and fit.family.is_linear:  # unless the data contradict the model
            of_sandwich, of_model = (
                np.maximum(((contrasts @ each) * contrasts).sum(axis=1), 1e-300)
                for each in (sandwich, model)
            )
            robust = bool(contradicts(of_sandwich, of_model, df).any())
        if not robust:
            return model, np.full(len(contrasts), model_df), False
        # Separated residuals say nothing of the variance.
        return sandwich if fit.prior is None else at_least(sandwich, model), df, True

    def of_terms(self, fit: GLM, combinations: list[Array], terms: list[int]) -> list[Inferred]:
        """Each outcome's coefficients of some `terms`, which each have their (d, k) `combinations`.
        It takes one pass over the rows."""
        contrasts = list(map(self.contrasts, terms))
        all_errors = errors_of(fit, np.vstack(combinations), linalg.block_diag(*contrasts))
        found = [Inferred([], errors) for errors in all_errors]
        for term, rows, own, judged, own_df in zip(
            terms,
            combinations,
            slices_of(combinations),
            contrasts,
            slices_of(contrasts),
            strict=True,
        ):
            reach, size = fit.aliasing(rows)
            aliased = reach / max(size.max(), 1e-300)
            aliased = np.eye(len(size)) if self.assumed.excluded[term] else aliased
            estimates = np.atleast_2d(fit.coefficients) @ rows.T
            for (so_far, errors), estimate, rounding in zip(
                found, estimates, self.rounding, strict=True
            ):
                variance, df, robust = self._covariance(fit, errors, own, judged, errors.df[own_df])
                variance = variance + rounding * errors.model[own, own]
                so_far.append(Coefficients(estimate, variance, aliased, judged, df, robust))
        return found

    def of_each(self, fit: GLM, combinations: Array, robust: bool) -> tuple[Array, Array]:
        """The variances of some (m, k) `combinations` for one outcome, and their degrees of
        freedom."""
        (errors,) = errors_of(fit, combinations, np.eye(len(combinations)))
        if robust:
            each = [errors.robust(np.array([number]))[0, 0] for number in range(len(combinations))]
            return np.array(each), errors.df
        dispersion, df = self._model_variance(errors)
        return dispersion * errors.model.diagonal(), np.full(len(combinations), df)
