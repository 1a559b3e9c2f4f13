"""The model that users build and fit."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, Self

import numpy as np
from statsmodels.base.model import Model

from .data.arrays import load_arrays
from .data.containers import Table
from .data.events import is_event_frame
from .data.frames import load_frame
from .data.names import bind_names, caller_context
from .data.partitioned import is_dask, load_partitions, read_once
from .data.recipe import Recipe
from .data.roles import ROLES
from .datatypes import Rows
from .deferred import Deferred
from .design.layout import check_size_early
from .errors import Notes, reject_unknown
from .fitting import solve
from .formula.basis_options import evaluate_options
from .formula.parse import parse_formula
from .formula.split import split_formula
from .priors import ICAR, PMOM, Complexity, Normal
from .problem import Problem, make_plan, pose_problem
from .regression.families import family_name
from .results import LocalSelectionResults


class LocalSelection(Model):
    """Local variable selection: test each term in each region of a coordinate.

    Most users build it from a formula, with :func:`lvs`.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like, DataFrame or design matrix
        The tested columns, each a term of its own. A patsy or formulaic design matrix keeps
        its terms, and a frame's text columns become factors. Unnamed columns are ``x1``,
        ``x2`` and so on.
    by : array_like or DataFrame
        One to three coordinates. Unnamed ones are ``z``, or ``z1``, ``z2``.
    fixed : array_like, DataFrame or design matrix, optional
        Columns that are adjusted for and never tested. Unnamed ones are ``a1``, ``a2``.
    knots : int, list of int or "free", optional
        The count of knots, ends included, of each resolution. The default is ``[5, 10, 15]``,
        or ``[3, 5, 7]`` with several coordinates. "free" estimates where each effect starts and
        ends, and its smooth shape.
    breaks : list or dict, optional
        The knots' positions, in place of `knots`; a list of them for several resolutions.
    degree : {0, 1, 2, 3}, default 0
        The degree of an effect within a region.
    cut : bool, default True
        False gives ordinary splines, which make false discoveries.
    cells : int, optional
        With ``knots="free"``, the most cells to cut the coordinate into. The default is 48.
    spacing : {"even", "quantile"}, default "even"
        Whether counted knots, the baseline's too, are equally spaced or at quantiles.
    relative_to : scalar or (low, high), optional
        Take each curve less its own mean at this place, or over this range with both its ends. It
        needs `groups`.
    period : float, optional
        Make the coordinate a circle of this length.
    baseline_knots : int, optional
        The count of the baseline's knots. The default grows with the rows, up to 20.
    baseline_degree : {0, 1, 2, 3}, default 3
        The baseline's degree.
    groups, cov_struct, adjust, family, weights, offset, missing, trials, freq_weights, exposure
        As in :func:`lvs`.
    strata
        Likewise.

    Attributes
    ----------
    endog, exog : ndarray
        The outcome and the tested columns, in the rows used. Empty for a Dask DataFrame.
    formula : str or None
        The formula, if the model was built from one.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        by: Any,
        *,
        fixed: Any = None,
        knots: Any = None,
        breaks: Any = None,
        degree: int = 0,
        cut: bool = True,
        cells: int | None = None,
        spacing: str = "even",
        relative_to: Any = None,
        period: Any = None,
        baseline_knots: int | None = None,
        baseline_degree: int = 3,
        groups: Any = None,
        cov_struct: Any = "auto",
        adjust: str = "local",
        family: Any = None,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
        trials: Any = None,
        freq_weights: Any = None,
        exposure: Any = None,
        strata: Any = None,
        **unknown: Any,
    ) -> None:
        reject_unknown(unknown, LocalSelection.__init__)
        notes, given = Notes(), (groups, weights, offset, trials, freq_weights, exposure, strata)
        roles = dict(zip(ROLES, given, strict=True))
        basis = {"knots": knots, "breaks": breaks, "degree": degree, "cut": cut}
        basis |= {"baseline_knots": baseline_knots, "baseline_degree": baseline_degree}
        basis |= {"spacing": spacing, "cells": cells, "relative_to": relative_to, "period": period}
        vet = functools.partial(check_size_early, basis)
        dataset = load_arrays(
            endog,
            exog,
            by,
            fixed,
            family_name(family),
            notes,
            roles=roles,
            missing=missing,
            vet=vet,
        )
        self._set_up(pose_problem(None, dataset, basis, cov_struct, adjust, notes))
        notes.issue()

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        groups: Any = None,
        cov_struct: Any = "auto",
        adjust: str = "local",
        family: Any = None,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
        trials: Any = None,
        freq_weights: Any = None,
        exposure: Any = None,
        strata: Any = None,
        **unknown: Any,
    ) -> Self:
        """Build a model from a formula and data.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ local(x1 + x2, by=z, knots=[5, 10]) + fixed(a)"``. A formula is
            Python code, and is evaluated among the caller's variables.
        data : DataFrame or dict
            A pandas, polars or Dask frame, or a dict of arrays. It is never changed.
        subset : array_like, optional
            The rows to use: a boolean mask, or index labels.
        groups : str, array_like or a list of two of those, optional
            Which rows belong to one curve, subject or cluster. Two groupings may be crossed, as
            subjects and items are, or nested.
        cov_struct : str, statsmodels CovStruct or callable, default "auto"
            The working covariance within a group and region: "independent", "exchangeable",
            "ar1", "ma1", or a function ``k(z1, z2)`` that gives the covariance of two points.
            "auto" chooses by BIC, and in a robust fit only between the first two.
            "unstructured" is the mixed model for repeated measures (MMRM): any covariance between
            up to 30 shared visits, by REML. It is right where dropout depends on earlier values.
        adjust : {"local", "global"}, default "local"
            Whether the fixed terms are adjusted for within each region, or once over all rows.
        family : {"gaussian", "binomial", "poisson"} or statsmodels family, optional
            The outcome's distribution. The default is Gaussian.
        weights : str or array_like, optional
            Sampling weights. Their scale has no effect.
        offset : str or array_like, optional
            Added to the linear predictor, with a coefficient of 1.
        missing : {"drop", "raise"}, default "drop"
            What to do about rows with a missing value in a column that the model uses.
        trials : str or array_like, optional
            For a binomial outcome that counts successes, the number of trials in each row.
        freq_weights : str or array_like, optional
            The number of identical rows that each row stands for.
        exposure : str or array_like, optional
            For a Poisson outcome, the time or size at risk. Its logarithm is added to `offset`.
        strata : str or array_like, optional
            A survey's strata. `groups` are then its primary sampling units, whose labels may start
            afresh in each stratum; without `groups`, each row is one. Rows that are left out, also
            by `subset`, leave their units in the design.

        Returns
        -------
        LocalSelection

        Examples
        --------
        >>> import lvselect as lv
        >>> wages = lv.datasets.load_cps91()
        >>> res = lv.lvs("np.log(wage) ~ local(race + sex, by=age)", wages).fit()
        >>> res.terms["prob"].round(2).to_dict()
        {'race': 0.31, 'sex': 1.0}
        """
        reject_unknown(unknown, cls.from_formula)
        notes, context, parts = Notes(), caller_context(), split_formula(formula)
        basis = evaluate_options(parts, context)
        recipe = Recipe(*parse_formula(parts, notes), family_name(family))
        choice: dict[str, Any] = {"missing": missing, "subset": subset}
        given = groups, weights, offset, trials, freq_weights, exposure, strata
        choice["roles"] = dict(zip(ROLES, given, strict=True))
        choice["vet"] = functools.partial(check_size_early, basis)
        if is_dask(data):
            dataset = load_partitions(recipe, data, context, notes, **choice)
        else:
            table = Table(data)
            dataset = load_frame(recipe, table, bind_names(recipe, table, context), notes, **choice)
        if is_event_frame(data, dataset.schema):
            dataset = replace(dataset, schema=replace(dataset.schema, staggered=True))
        model = cls.__new__(cls)
        model._set_up(pose_problem(formula, dataset, basis, cov_struct, adjust, notes))
        notes.issue()
        return model

    def _set_up(self, problem: Problem) -> None:
        schema, rows = problem.dataset.schema, problem.observed.rows
        self._problem, self.formula = problem, problem.formula
        if isinstance(rows, Rows):
            super().__init__(rows.outcome, rows.tested.T, hasconst=False)
        else:
            super().__init__(np.empty(0), np.empty((0, len(schema.columns))), hasconst=False)
        self.data.ynames, self.data.xnames = schema.outcome, schema.columns

    def fit(
        self,
        *,
        prior: str | Normal | ICAR | PMOM = "normal",
        model_prior: str | Complexity = "two-level",
        cov_type: str | None = None,
        method: str = "auto",
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool | str = "auto",
        **unknown: Any,
    ) -> LocalSelectionResults:
        """Find the posterior over all models and resolutions.

        Parameters
        ----------
        prior : {"normal", "icar", "pmom"}, Normal, ICAR or PMOM, default "normal"
            The prior on the effects.
        model_prior : {"two-level", "beta-binomial"} or Complexity, default "two-level"
            The prior on which tests are active.
        cov_type : {"nonrobust", "robust"}, optional
            Whether each test is calibrated to its jackknife variance. The default is robust
            with `groups`, `weights`, `trials` or a Poisson outcome, and with free knots. With
            ``cov_struct="unstructured"`` it chooses the errors of the sizes, and is nonrobust.
        method : {"auto", "exact", "mcmc"}, default "auto"
            The engine. "auto" is exact wherever that is feasible.
        seed : int, default 0
            Seeds the sampler. An exact fit uses it only for the draws behind free knots' curves.
        n_jobs : int, default 1
            Resolutions fitted at once, through joblib; -1 for all cores. It changes no result.
        progress : bool or "auto", default "auto"
            Whether the sampler and the permutation test show a bar. "auto" shows one after a few
            seconds.

        Returns
        -------
        LocalSelectionResults
        """
        reject_unknown(unknown, self.fit)
        plan = make_plan(
            self._problem,
            prior=prior,
            model_prior=model_prior,
            cov_type=cov_type,
            method=method,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        with read_once(self._problem.dataset.rows):
            with plan.running.step("Fitting"):
                fit, notes, bands, places = solve(self._problem, plan)
            notes.issue()
            deferred = Deferred(fit, self._problem, progress, saved_bands=bands, places=places)
        return LocalSelectionResults(deferred, self)


lvs = LocalSelection.from_formula
