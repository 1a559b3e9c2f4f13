"""``fit_many``: read the outcomes, deal them out in batches, and join their tables."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data.names import caller_context
from ..data.partitioned import is_dask
from ..errors import (
    Notes,
    OptionError,
    check_probability,
    listing,
    reject_unknown,
)
from ..model import LocalSelection
from ..report.points import apart_from, coordinate_columns, read_points
from ..running import Running
from .fitter import WORKING_COLUMNS, Fitter
from .q_values import q_values
from .reading import Outcome, Reader, outcome_names, with_defaults


def _batches(outcomes: Iterator[Outcome], size: int) -> Iterator[list[Outcome]]:
    while batch := list(itertools.islice(outcomes, size)):
        yield batch


def fit_many(
    formula: str,
    data: Any,
    outcomes: Iterable[str],
    *,
    at: Any = None,
    alpha: float = 0.05,
    p_values: bool = False,
    averages: bool = False,
    n_jobs: int = 1,
    progress: bool | str = "auto",
    **options: Any,
) -> pd.DataFrame:
    """Fit one right-hand side to many outcomes, such as electrodes or genes.

    The design is built and checked once. Each outcome gets the result that :func:`lvs` would
    give it alone. Only ``q_value`` draws on all of the outcomes.

    Parameters
    ----------
    formula : str
        A formula without a left side, such as ``"~ local(x, by=t) + fixed(a)"``.
    data : DataFrame or dict
        The covariates and the outcomes, in memory.
    outcomes : list of str
        The outcomes' columns.
    at, alpha
        As in :meth:`LocalSelectionResults.effects`. The default is an even grid of 100 points. If
        the coordinate has a few visits, pass those, so that each counts once in the q-values.
    p_values : bool, default False
        Add a last column ``p_value``, with each term's :attr:`LocalSelectionResults.p_values`. It
        is not corrected for the other outcomes.
    averages : bool, default False
        Add each column's ``average``, its ``average_se`` and its ``p_average``, as
        :meth:`LocalSelectionResults.average_effects` gives them.
    n_jobs : int, default 1
        Processes that share the outcomes; -1 for all cores. The work runs through joblib, so
        ``joblib.parallel_config(backend="dask")`` spreads it over a cluster.
    progress : bool or "auto", default "auto"
        Whether to show a bar. "auto" shows one after a few seconds.
    **options
        Any option of :func:`lvs` but `subset`, or of :meth:`LocalSelection.fit`.

    Returns
    -------
    DataFrame
        ``outcome``, the columns of :meth:`LocalSelectionResults.effects`, ``log10_bf``,
        ``nobs``, ``warnings``, ``error`` and ``q_value``, the share of false discoveries to
        expect among the rows of one column whose ``q_value`` is no larger. An outcome that
        fails has a single row, with its message in ``error``, and is named in a warning.

    Examples
    --------
    >>> import lvselect as lv
    >>> wages = lv.datasets.load_cps91()
    >>> table = lv.fit_many("~ local(sex, by=age)", wages, ["union", "college"], at=[30, 50])
    >>> table[["outcome", "age"]].to_numpy().tolist()
    [['union', 30.0], ['union', 50.0], ['college', 30.0], ['college', 50.0]]
    """
    from joblib import delayed, effective_n_jobs

    reject_unknown(options, LocalSelection.from_formula, LocalSelection.fit)
    running = Running(n_jobs=n_jobs, progress=progress)
    alpha = check_probability("alpha", alpha)
    if is_dask(data) or "subset" in options:
        raise OptionError("fit_many does not support a Dask DataFrame or subset=. Select first.")
    names, notes = outcome_names(outcomes), Notes()
    reader = Reader(formula, data, options, caller_context(), notes)
    problem = reader.problem
    fitting = with_defaults(LocalSelection.fit, {**options, "progress": False})
    schema = problem.dataset.schema
    empty = coordinate_columns(schema, read_points(schema, problem.layout, at)[:, :0])
    fitter = Fitter(problem, fitting, reader.basis, at, alpha, len(names), p_values, averages)

    size = min(fitter.batch_size, -(-len(names) // effective_n_jobs(n_jobs)))
    tables, reports = [], []
    with running.bar(total=len(names), unit=" outcomes") as bar:
        tasks = map(delayed(fitter), _batches(map(reader.try_to_read, names), size))
        for part, batch_reports in running.in_parallel(tasks):
            tables.append(part)
            reports += batch_reports
            bar.update(len(batch_reports))
    sizes, warnings, errors = map(list, zip(*reports, strict=True))
    if failed := list(itertools.compress(names, errors)):
        notes.warn(f"No fit for {listing(failed)}. The column 'error' says why.")
    if warned := list(itertools.compress(names, warnings)):
        notes.warn(f"The fits of {listing(warned)} have warnings, in the column 'warnings'.")
    notes.issue()

    by = apart_from(pd.DataFrame(empty), [*(added := fitter.added), *WORKING_COLUMNS])
    order = ["term", "column", *by, *"estimate sd lower upper prob log10_bf nobs".split()]
    joined = pd.concat(tables, ignore_index=True)
    tables.clear()
    tested = joined.reindex(columns=added)
    joined = joined.reindex(columns=[*order, *WORKING_COLUMNS[:-1]])
    joined.insert(0, "outcome", pd.Index(names).repeat(sizes))
    # As objects, an outcome's rows share its one string.
    joined["warnings"] = pd.Series(np.repeat(np.array(warnings, dtype=object), sizes), dtype=object)
    joined["error"] = pd.Index([text or np.nan for text in errors]).repeat(sizes)
    joined["q_value"] = q_values(joined)
    joined[added] = tested
    return joined.drop(columns=WORKING_COLUMNS[:-1])
