"""The mixed model for repeated measures, ``cov_struct="unstructured"``, and its completed curves.

Each visit has its own mean and effects, and a subject's visits are jointly Normal. The posterior
and the permutation test read *completed curves*: each subject's fitted means at all the visits,
plus residuals that give them the influence that they have on this model's estimates. A plain
regression of those curves then has the model's estimates, and about its errors. Below, n is the
number of subjects, V of the visits, and k of a visit's columns: a constant, the fixed and the
tested ones.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from .. import limits
from ..datatypes import Array, Rows, Schema
from ..errors import DataError, counted
from ..linalg import GroupSums, blocks_of, orthonormaliser, transpose
from ..regression.families import GAUSSIAN
from ..regression.glm import GLM, GivenMatrix, split_by_rank, start_glm
from ..regression.leverage import corrected
from ..regression.unstructured import Unstructured, fit_unstructured
from .averages.inference import Inference, Inferred
from .averages.record import Averages, unknown

_FEWER = "Leave out the thinnest visits, or leave cov_struct= out."


def shared_columns(count: int, shared: Array) -> Array:
    """(count, k): where a design has the columns of each of `count` bands. Those in the mask
    `shared` are the same for all bands, and come last."""
    own, columns = np.count_nonzero(~shared), np.empty((count, len(shared)), dtype=int)
    columns[:, ~shared] = np.arange(count * own).reshape(count, own)
    columns[:, shared] = count * own + np.arange(len(shared) - own)
    return columns


class VisitDesign:
    """The design of every subject at every visit. A visit that was missed takes the covariates of
    the subject's nearest earlier one."""

    def __init__(self, rows: Rows, schema: Schema, adjust: str) -> None:
        self.rows, self.schema = rows, schema
        self.used = np.flatnonzero(~schema.at_reference(rows.by))
        self.visits, visit = np.unique(rows.by[0, self.used], return_inverse=True)
        subject = np.unique(rows.subjects[self.used], return_inverse=True)[1]
        shape = (subject.max() + 1, len(self.visits))
        remedy = "Round the times to the planned visits, or leave cov_struct= out."
        limits.check(
            shape[1], limits.REPEATED_VISITS, 'visits for cov_struct="unstructured"', remedy
        )
        row = np.full(shape, -1)
        row[subject, visit] = self.used
        self.seen = row >= 0
        earlier = np.maximum.accumulate(np.where(self.seen, np.arange(shape[1]), -1), axis=1)
        stand_in = np.where(earlier < 0, self.seen.argmax(axis=1)[:, None], earlier)
        self.row = np.take_along_axis(row, stand_in, axis=1)  # (n, V)

        has_constant = int(not schema.tests_the_mean)
        values = np.vstack([rows.fixed, rows.tested])
        self.centre = values.mean(axis=1)
        self.centre[len(rows.fixed) :] *= has_constant
        values = np.vstack([np.ones((has_constant, len(rows))), values - self.centre[:, None]])
        counts = has_constant, len(rows.fixed), len(rows.tested)
        shared = np.repeat([False, adjust == "global", False], counts)
        self.columns = shared_columns(shape[1], shared)
        size = self.columns.max() + 1
        limits.check(
            row.size * size, limits.CROSS_PRODUCTS, "values in the design of the visits", _FEWER
        )
        full = np.zeros((*shape, size))
        full[:, np.arange(shape[1])[:, None], self.columns] = values.T[self.row]
        self._check(np.linalg.matrix_rank(values[~shared] @ values[~shared].T, hermitian=True))

        #: `root` takes the columns to independent ones, which `matrix` has. The rest are `open`.
        self.root, self.open = split_by_rank(full[self.seen].T @ full[self.seen])
        self.matrix = full @ self.root
        reach = np.linalg.norm(full @ self.open, axis=2)
        #: Where a subject's mean can be estimated. It cannot where nobody of their arm was seen.
        self.known = self.seen | (reach < 1e-6 * np.linalg.norm(self.matrix, axis=2))

    def _check(self, columns: int) -> None:
        coordinate, together = self.schema.coordinates[0], self.seen.T @ (1.0 * self.seen)

        def shown(visit: int) -> str:
            return (
                f"{coordinate.name} = "
                f"{coordinate.show(self.visits[visit], np.ptp(self.visits) or 1)}"
            )

        if np.count_nonzero(self.seen) < len(self.used):
            raise DataError(
                'cov_struct="unstructured" needs one row for each subject and visit, and some have '
                "several. Average those, or give each curve a group of its own."
            )
        if len(apart := np.argwhere(together == 0)):
            raise DataError(
                f"No subject was seen at both {shown(apart[0, 0])} and {shown(apart[0, 1])}, so "
                "their covariance cannot be estimated. Merge or leave out one of them, or leave "
                "cov_struct= out."
            )
        # A visit is in effect regressed on the columns, and on the visits that have more subjects.
        for before, visit in enumerate(np.argsort(-together.diagonal(), kind="stable")):
            if (count := int(together[visit, visit])) <= columns + before:
                raise DataError(
                    f"There are too few subjects for the covariance of {len(together)} visits: "
                    f"{shown(visit)} has {counted(count, 'subject')}, and needs "
                    f"{columns + before + 1}. {_FEWER}"
                )

    def curves(self, outcome: Array) -> Array:
        """(n, V), from one value a row. It is 0 where a subject was not seen."""
        return outcome[self.row] * self.seen

    def fit(self, outcome: Array) -> Unstructured | None:
        return fit_unstructured(self.matrix * self.seen[..., None], self.curves(outcome), self.seen)


class RepeatedMeasures:
    """The fitted model. Its coefficients are those of the design's independent columns, followed by
    one for each direction that the data leave open."""

    def __init__(self, rows: Rows, schema: Schema, adjust: str) -> None:
        self._design = design = VisitDesign(rows, schema, adjust)
        self.visits, self.centre = design.visits, design.centre
        self.outcome_centre = 0.0 if schema.tests_the_mean else float(rows.outcome.mean())
        if (reml := design.fit(rows.outcome - self.outcome_centre)) is None:
            raise DataError(
                'The model of cov_struct="unstructured" does not converge. Some visit may be '
                "constant, or follow exactly from the others, as a baseline that is also a fixed "
                f"term does, or have too few subjects. {_FEWER}"
            )
        self.reml = reml

    @functools.cached_property
    def fit(self) -> GLM:
        """The least squares of the whitened rows."""
        design, reml = self._design, self.reml
        rows = design.rows.take(design.row[design.seen])
        rows = dataclasses.replace(rows, outcome=reml.white_outcome[design.seen])
        columns = np.pad(reml.white_design[design.seen].T, [(0, design.open.shape[1]), (0, 0)])
        return start_glm(GivenMatrix(rows, columns), GAUSSIAN).solved()

    def combinations(self, shares: Array, rows: Array) -> Array:
        """Some (m, columns) `rows` of a band's design, summed over the visits with their (V,)
        `shares`. The baseline's columns come first, and add up to the constant."""
        design, later = self._design, len(self.centre)
        constant = rows[:, :-later].sum(axis=1, keepdims=True)
        own = np.hstack([constant, rows[:, -later:]])[:, -design.columns.shape[1] :]
        out = np.zeros((len(rows), len(design.root)))
        for share, columns in zip(shares, design.columns, strict=True):
            out[:, columns] += share * own
        return out @ np.hstack([design.root, design.open])

    def completed(self) -> Rows:
        """The completed curves."""
        design, reml = self._design, self.reml
        seen, known, matrix = design.seen, design.known, design.matrix * design.known[..., None]

        # 1. Each subject's W r, with the residuals corrected for their leverage.
        basis = reml.white_design[seen] @ np.linalg.cholesky(reml.inverse)
        residual = np.zeros(seen.shape)
        residual[seen] = corrected(
            basis.T, reml.white_residual[seen][None], GroupSums(np.nonzero(seen)[0])
        )[0]
        scores = transpose(reml.whitening) @ residual[..., None]

        # 2. The residuals e that move a subject's own means as far under plain least squares:
        # H e = X C X' W r, where H is the subject's block of the hat matrix.
        plain = matrix @ orthonormaliser(np.tensordot(matrix, matrix, ((0, 1), (0, 1))))
        moved = matrix @ (reml.inverse @ (transpose(matrix) @ scores))
        errors = (np.linalg.pinv(plain @ transpose(plain), 1e-10, hermitian=True) @ moved)[..., 0]
        errors -= plain @ np.tensordot(errors, plain, 2)

        rows, curves = design.rows, matrix @ reml.coefficients + errors + self.outcome_centre
        at_reference = np.setdiff1d(np.arange(len(rows)), design.used)
        return dataclasses.replace(
            rows.subset(np.append(design.row[known], at_reference)),
            outcome=np.append(curves[known], rows.outcome[at_reference]),
            by=np.append(self.visits[np.nonzero(known)[1]], rows.by[0, at_reference])[None],
        )

    def averages(self, inference: VisitInference, inside: Array, plain: Averages) -> Averages:
        """The means of the effects at the visits in the mask `inside`, and their slopes. The rest
        is from the `plain` regression of the completed curves."""
        term_of = blocks_of(inference.schema.widths).term
        tested, by_term = np.eye(1 + len(self.centre))[-len(term_of) :], []
        for term in range(term_of.max() + 1):
            own = tested[term_of == term]
            each = (self.combinations(visit, own) for visit in np.eye(len(inside)))
            complete = inside & [self.fit.can_estimate(rows).all() for rows in each]
            used = complete if complete.any() else inside
            centred = used * (self.visits - self.visits @ used / max(used.sum(), 1))
            shares = used / max(used.sum(), 1), centred / (centred @ centred or 1)
            found = inference.of_terms(
                self.fit, [self.combinations(each, own) for each in shares], [term] * 2
            )[0].terms
            by_term.append(
                [
                    one if each.any() else unknown(len(own))
                    for one, each in zip(found, shares, strict=True)
                ]
            )
        average, trends = map(list, zip(*by_term, strict=True))
        variance = self.reml.covariance.diagonal()[inside if inside.any() else slice(None)].mean()
        return dataclasses.replace(
            plain,
            average=average,
            trends=[trends][: len(plain.trends)],
            drifting=np.zeros_like(plain.drifting),
            residual_sd=float(np.sqrt(variance)),
        )


@dataclass(frozen=True)
class VisitInference(Inference):
    """Takes the model's errors and Satterthwaite's degrees of freedom, unless they are robust."""

    reml: Unstructured

    def df(self, combinations: Array) -> Array:
        return self.reml.df(combinations[:, : len(self.reml.inverse)])

    def of_terms(self, fit: GLM, combinations: list[Array], terms: list[int]) -> list[Inferred]:
        (found,) = super().of_terms(fit, combinations, terms)
        for number, own in enumerate(() if self.assumed.robust else combinations):
            variance, df = own @ fit.inverse @ own.T, self.df(found.terms[number].contrasts @ own)
            found.terms[number] = dataclasses.replace(
                found.terms[number], variance=variance, df=df, robust=False
            )
        return [found]

    def of_each(self, fit: GLM, combinations: Array, robust: bool) -> tuple[Array, Array]:
        if robust:
            return super().of_each(fit, combinations, robust)
        return ((combinations @ fit.root) ** 2).sum(axis=1), self.df(combinations)
