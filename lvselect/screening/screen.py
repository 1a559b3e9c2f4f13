"""``screen``: fit every outcome, moderate the variances, and weigh the evidence."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .. import limits
from ..data.names import caller_context
from ..data.partitioned import is_dask
from ..datatypes import Array
from ..errors import DataError, Notes, OptionError, counted, reject_unknown
from ..estimates.by_band.design import Banded
from ..estimates.by_band.levels import band_sums
from ..estimates.by_band.record import Breaks
from ..fit import Fit
from ..fitting import outline
from ..linalg import blocks_of
from ..many.reading import Reader
from ..model import LocalSelection
from ..priors import Priors
from ..problem import Plan, Problem
from ..regression.columns import SharedLeastSquares, common_correlation
from ..regression.covariance import ROUNDING
from ..report.breaks import read_breaks
from ..running import Running
from .evidence import Evidence, Standardiser, Weigher
from .moderation import PRIOR_COUNT, count_variances, moderated
from .reading import Outcomes, read_outcomes, unpack
from .record import Screened
from .results import ScreenResults

#: With fewer outcomes, the spread of their variances cannot be told.
_FEWEST_OUTCOMES = 20


def _check_supported(problem: Problem) -> None:
    recipe, schema = problem.dataset.recipe, problem.dataset.schema
    given = {f"{role}=": role in recipe.roles for role in ("strata", "trials", "freq_weights")}
    given |= {
        "two groupings": "second groups" in recipe.roles,
        "several coordinates": len(schema.coordinates) > 1,
        "relative_to=": schema.reference is not None,
        f'family="{recipe.family_name}"': not (
            recipe.family.is_linear or recipe.family.has_exposure
        ),
        "this cov_struct=": problem.cov_struct not in ("auto", "exchangeable", "independent"),
        "partition()": any(schema.partition_levels),
    }
    for name in filter(given.get, given):
        raise OptionError(f"screen does not support {name}. Use fit_many, which fits each alone.")
    remedy = "With so many, each outcome can estimate its own variance: use fit_many."
    limits.check(problem.layout.rows, limits.SCREENED_ROWS, "rows for screen", remedy)


def _on_linear_scale(problem: Problem, outcomes: Outcomes) -> tuple[Array, Array]:
    """The (K, n) values that least squares takes, and why some outcomes cannot be tested."""
    rows, values, errors = problem.dataset.rows.in_memory, outcomes.values, outcomes.errors.copy()
    is_count = not problem.dataset.recipe.family.is_linear
    least, most = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    for reason, mask in {
        "It has no values.": np.isnan(least),
        "It has infinite values, as the logarithm of zero would be.": np.isinf(values).any(axis=1),
        "It has negative counts.": is_count & (least < 0),
        "It is zero in every row.": (least == 0) & (most == 0),
        "It is constant.": least == most,
    }.items():
        errors[mask & ~errors.astype(bool)] = reason
    values = np.where(errors.astype(bool)[:, None], np.nan, values)
    offset = rows.offset_or_zeros
    if not is_count:
        return values - offset, errors
    return np.log(values / np.exp(offset - offset.mean()) + PRIOR_COUNT) - offset.mean(), errors


def _least_squares(
    problem: Problem, breaks: Breaks, centred: Array
) -> tuple[SharedLeastSquares, float | None]:
    """The regression of ``regression()``, and the correlation within groups."""
    rows, shares = problem.dataset.rows.in_memory, problem.adjust == "global"
    design = Banded(rows, problem.layout, breaks=breaks, shares_fixed=shares)
    matrix, groups, correlation = design.matrix(np.arange(len(rows))).T, np.arange(len(rows)), None
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights / rows.weights.mean()
    if rows.groups is not None and problem.cov_struct != "independent":
        groups, correlation = rows.groups, common_correlation(matrix, weights, rows.groups, centred)
    fit = SharedLeastSquares(matrix, design.tested.ravel(), weights, groups, correlation or 0.0)
    if fit.df < 1 or not fit.estimable.any():
        raise DataError(
            f"The {len(rows)} rows leave nothing to compare, or no residuals, in {breaks.size} "
            'bands. Give fewer breaks= in local(), or use adjust="global" for the fixed terms.'
        )
    return fit, correlation


class _TermScores:
    """One term's standardised estimates, gathered batch by batch."""

    def __init__(self, places: Array, width: int, covariance: Array, count: int) -> None:
        limits.check(
            len(places),
            limits.SCREENED_EFFECTS,
            "effects of a term for screen",
            "Merge some levels.",
        )
        self._places, self._to_t = places, Standardiser(covariance[np.ix_(places, places)], width)
        self.scores = np.zeros((count, len(places)))
        self.constant = np.zeros((count, len(places), width))
        self.ranks = np.zeros(count)

    def add(self, numbers: Array, estimate: Array, covariance: Array, sd: Array) -> None:
        """`sd` has the factors by which the estimates' errors differ from what `covariance`
        says."""
        own = covariance[:, self._places][:, :, self._places]
        maps, to_t = self._to_t(own) / sd[:, None, self._places], self._to_t
        self.scores[numbers] = (maps @ estimate[:, self._places, None])[..., 0]
        self.constant[numbers] = maps @ np.tile(np.eye(to_t.width), (to_t.bands, 1))
        self.ranks[numbers] = np.count_nonzero(np.einsum("kii->ki", own), axis=1)

    def weigh(self, variance: Array, df: Array, seed: int) -> Evidence | None:
        if not (used := self.ranks > 0).any():
            return None
        t = self.scores[used] / np.sqrt(variance[used, None])
        weigher = Weigher(t, df[used], self._to_t.correlation, self._to_t.bands)
        return weigher.weigh(self.constant[used], self.ranks[used], np.random.default_rng(seed))


def _screened(
    problem: Problem, fit: Fit, outcomes: Outcomes, running: Running, notes: Notes
) -> Screened:
    schema, (values, errors) = fit.schema, _on_linear_scale(problem, outcomes)
    if len(usable := np.flatnonzero(~errors.astype(bool))) < _FEWEST_OUTCOMES:
        raise DataError(
            f"screen learns from the outcomes, and {counted(len(usable), 'usable outcome')} is too "
            f"few: it needs {_FEWEST_OUTCOMES}, and wants hundreds. Use fit_joint for a few "
            "outcomes."
        )
    breaks = read_breaks(fit, None)
    if problem.options.breaks:
        breaks = dataclasses.replace(breaks, edges=fit.layout.coarsest.breaks[0])

    # 1. Each outcome's regression.
    level = np.nanmean(values := values[usable], axis=1)
    values = values if schema.tests_the_mean else values - level[:, None]
    regression, correlation = _least_squares(problem, breaks, values)
    term_of = np.tile(blocks_of(schema.widths).term, breaks.size)
    terms = [
        _TermScores(np.flatnonzero(term_of == term), width, regression.covariance, len(usable))
        for term, width in enumerate(schema.widths)
    ]
    estimate, unscaled = np.zeros((2, len(usable), len(term_of)))
    rss, df = np.zeros((2, len(usable)))
    with running.bar(total=len(usable) * (1 + len(terms)), unit=" outcomes") as bar:
        batches = []
        for batch in regression.fits(values):
            estimate[batch.numbers] = batch.estimate
            rss[batch.numbers] = batch.rss
            df[batch.numbers] = batch.df
            batches.append(batch)
            bar.update(len(batch.numbers))

        relative = np.ones((len(usable), breaks.size))  # each band's variance over their mean
        if not fit.recipe.family.is_linear:
            band = breaks.locate(problem.dataset.rows.in_memory.by)
            residual = rss / np.where(df > 0, df, np.nan)
            shown, given = count_variances(outcomes.values[usable], band, breaks.size, residual)
            typical = shown[:, band].mean(axis=1, keepdims=True)
            level, relative = np.log(typical[:, 0]), given / typical
            # Unequal variances leave their mean fewer degrees of freedom (Satterthwaite).
            rss, df = np.array([rss, df]) / ((shown / typical)[:, band] ** 2).mean(axis=1)
        relative = np.repeat(relative, len(schema.columns), axis=1)
        for numbers, own, covariance, *_ in batches:
            unscaled[numbers] = np.einsum("kii->ki", covariance) * relative[numbers]
            for term in terms:
                term.add(numbers, own, covariance, np.sqrt(relative[numbers]))

        # 2. The variances, and each term's evidence.
        rss *= rss > 1e4 * ROUNDING * np.nansum(values**2, axis=1)
        if np.count_nonzero(rss) < _FEWEST_OUTCOMES:
            raise DataError("Too few outcomes have residuals. Give fewer breaks= in local().")
        variance, prior_df = moderated(rss, df, level)
        evidence = []
        for term in terms:
            evidence.append(term.weigh(variance, df + prior_df, running.seed))
            bar.update(len(usable))

    sizes = np.full((2, len(errors), len(term_of)), np.nan)
    sizes[:, usable] = np.where(
        unscaled > 0, [estimate, np.sqrt(unscaled * variance[:, None])], np.nan
    )
    total_df = np.full(len(errors), np.nan)
    total_df[usable] = df + prior_df
    by_band = sizes.reshape(2, len(errors), breaks.size, -1)
    return Screened(
        fit=fit,
        breaks=breaks,
        held=band_sums(problem.dataset.rows, fit.layout, schema, breaks).held,
        names=outcomes.names,
        estimate=by_band[0],
        se=by_band[1],
        df=total_df,
        prior_df=prior_df,
        correlation=correlation,
        tested=[usable[term.ranks > 0] for term in terms],
        evidence=evidence,
        errors=errors,
        notes=notes.lines,
    )


def screen(
    formula: str,
    data: Any,
    outcomes: Any = None,
    *,
    seed: int = 0,
    progress: bool | str = "auto",
    **options: Any,
) -> ScreenResults:
    """Rank hundreds or thousands of outcomes that have few rows each, such as genes in a time
    course.

    Each outcome gets the regression of :meth:`LocalSelectionResults.regression`, with its variance
    moderated toward those of the others. The statistic favours an effect in neighbouring bands, and
    gives each band's probability of one.

    Parameters
    ----------
    formula : str
        A formula without a left side, such as ``"~ local(strain, by=minute) + batch"``. Each of up
        to 16 visits is a band. Any other coordinate is cut into four, or at its ``breaks=``.
    data : DataFrame, dict or AnnData
        A row for each sample.
    outcomes : list of str, or DataFrame, optional
        The outcomes' columns in `data`. Or a matrix with a row for each outcome, whose columns are
        the samples: by the labels of the index or of a column of `data`, or for an array by
        position. With an AnnData object the default is all of its variables.
    seed : int, default 0
        Seeds the null draws.
    progress : bool or "auto", default "auto"
        Whether to show a bar. "auto" shows one after a few seconds.
    **options
        ``groups``, ``adjust``, ``offset``, ``subset``, ``missing``, ``weights``, ``family`` and
        ``exposure``, as in :func:`lvs`. One correlation within groups serves all the outcomes.
        Weights are precisions here. Counts, with ``family="poisson"``, are taken as logarithms per
        exposure.

    Returns
    -------
    ScreenResults

    See Also
    --------
    fit_many, fit_joint

    References
    ----------
    Smyth, G. K. (2004). Linear models and empirical Bayes methods for assessing differential
    expression in microarray experiments. Statistical Applications in Genetics and Molecular
    Biology 3, article 3.

    Examples
    --------
    >>> import numpy as np
    >>> import lvselect as lv
    >>> samples = {"treated": np.arange(24) % 2, "hour": np.arange(24) // 6}
    >>> genes = np.random.default_rng(0).normal(size=(500, 24))
    >>> genes[7] += 5 * samples["treated"] * (samples["hour"] >= 2)
    >>> ranking = lv.screen("~ local(treated, by=hour)", samples, genes).ranking()
    >>> ranking[["outcome", "start", "end"]].head(1)
      outcome  start  end
    0       7    2.0  3.0
    """
    reject_unknown(options, LocalSelection.from_formula, screen)
    running, notes = Running(seed=seed, progress=progress), Notes()
    if is_dask(data):
        raise OptionError("screen does not support a Dask DataFrame. Compute it first.")
    data, outcomes = unpack(data, outcomes)
    reader = Reader(formula, data, options, caller_context(), notes)
    _check_supported(problem := dataclasses.replace(reader.problem, formula=formula))
    read = read_outcomes(reader.table, data, outcomes)
    read = read._replace(values=read.values[:, reader.positions])
    if options.get("missing") == "raise" and np.isnan(read.values).any():
        raise DataError(
            "Some outcomes have missing values. Pass missing='drop' to leave those out."
        )

    plan = Plan(Priors.from_options("normal", "two-level"), "nonrobust", "exact", running)
    record = _screened(problem, outline(problem, plan), read, running, notes)
    for term, evidence in zip(record.fit.schema.terms, record.evidence, strict=True):
        if evidence is None:
            notes.warn(f"The term {term.name!r} cannot be compared in any band.")
    notes.issue()
    return ScreenResults(record, problem, reader.basis, read.values, progress)
