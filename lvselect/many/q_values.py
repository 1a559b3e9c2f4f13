"""Error control across many outcomes.

Each outcome is fitted under a prior that expects an effect about half of the time. Among thousands
of genes that may be far too often. So the share pi of outcomes in which a term has an effect is
learnt from all of them. With a uniform prior on pi, and each outcome's Bayes factor B_i,

    p(pi | data) is proportional to the product over i of (1 - pi + pi B_i),
    P(an effect in outcome i) = E[pi B_i / (1 - pi + pi B_i)].
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit, log_expit, softmax

from ..datatypes import Array
from ..design.statistics import RegionStatistics, wald

#: The grid on the logit of pi. Its step is a third of pi's standard error at 20,000 outcomes of
#: which 5% are active.
_LOGITS = np.arange(-13, 13, 0.01)


def shared_probabilities(log_bf: Array) -> Array:
    """Each outcome's probability of an effect anywhere."""
    logs = np.array([np.logaddexp(log_expit(-x), log_expit(x) + log_bf).sum() for x in _LOGITS])
    weights = softmax(logs + log_expit(_LOGITS) + log_expit(-_LOGITS))
    matter = np.flatnonzero(weights > 1e-12)
    return np.sum([weights[i] * expit(_LOGITS[i] + log_bf) for i in matter], axis=0)


def _running_mean(false: Array) -> Array:
    """For each row, the mean of `false` over the rows that are at least as sure.

    A row that is more likely false than not counts as false in full. Otherwise the room that the
    sure rows leave would be filled with such rows, and be overdrawn whenever all of them are false.
    """
    false = false.round(10)  # so that rounding error does not split a tie
    values, which, counts = np.unique(false, return_inverse=True, return_counts=True)
    return (np.cumsum(np.where(values > 0.5, 1, values) * counts) / np.cumsum(counts))[which]


def benjamini_hochberg(p_values: Array) -> Array:
    order = np.argsort(-p_values, kind="stable")
    ranks, out = np.arange(len(order), 0, -1), np.empty(len(order))
    out[order] = np.minimum.accumulate(p_values[order] * len(order) / ranks)
    return out


def simes_p_values(statistics: list[RegionStatistics]) -> Array:
    """(outcomes * terms,): Simes's p-value of an effect in any region, from Wald's test in each."""
    tails = []
    for stats in statistics:
        term_of, terms = stats.blocks.term, range(len(stats.widths))
        squares = [wald(stats.gram, stats.score, term_of == j, term_of != j) for j in terms]
        by_region = np.where(stats.estimable.T, squares, np.nan)
        by_region = by_region.reshape(len(terms), stats.outcomes, -1)
        tails.append(chdtrc(stats.blocks.widths, by_region.T / np.reshape(stats.variance, (-1, 1))))
    ordered = np.sort(np.concatenate(tails), axis=0)  # (regions, outcomes, terms), untested last
    ranks = np.arange(1, 1 + len(ordered))[:, None, None]
    return np.fmin.reduce(ordered * np.isfinite(ordered).sum(axis=0) / ranks, initial=1).ravel()


def q_values(table: pd.DataFrame) -> Array:
    """For each row of ``fit_many``'s table, among the rows of its column.

    The table also has its term's ``term_prob`` and ``term_log10_bf``, of an effect anywhere.
    Fixed knots treat a subject's regions as independent, and so can count one chance difference
    several times. There the table has ``term_p``, which holds under such dependence, and no q-value
    is below that of Benjamini and Hochberg for it.
    """
    out = np.full(len(table), np.nan)
    known = table.reset_index(drop=True).dropna(subset=["prob", "term_log10_bf"])
    for _, rows in known.groupby("column", sort=False):
        _, first, outcome = np.unique(
            pd.factorize(rows["outcome"])[0], return_index=True, return_inverse=True
        )
        anywhere = shared_probabilities(rows["term_log10_bf"].to_numpy(float)[first] * np.log(10))
        given_anywhere = np.minimum(rows["prob"] / np.maximum(rows["term_prob"], 1e-300), 1)
        out[rows.index] = _running_mean(1 - anywhere[outcome] * given_anywhere.to_numpy(float))
        if np.isfinite(tails := rows["term_p"].to_numpy(float)[first]).all():
            out[rows.index] = np.maximum(out[rows.index], benjamini_hochberg(tails)[outcome])
    return out
