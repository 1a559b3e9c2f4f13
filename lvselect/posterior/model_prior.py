"""Prior probabilities of models and of hypotheses."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln, roots_sh_legendre

from ..datatypes import Array
from ..priors import Complexity, ModelPrior
from .logs import log, log_complement, log_sum

#: The two-level prior's rates theta, and their probabilities.
RATES, RATE_WEIGHTS = roots_sh_legendre(6)


def _log_choose(n: Array | int, k: Array) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def by_size(prior: Complexity, tests: int) -> Array:
    """The log probability of one model of each size from 0 to `tests`."""
    sizes = np.arange(tests + 1)
    logs = np.where(
        sizes > (prior.max_size or tests), -np.inf, -prior.c * np.log(max(tests, 1)) * sizes
    )
    return logs - log_sum(logs) - _log_choose(tests, sizes)


def by_term_count(terms: int) -> Array:
    """The two-level prior's log probability of one set of terms of each size."""
    return by_size(Complexity(), terms)


def none_active(prior: ModelPrior, tests: int, counts: Array) -> tuple[Array, Array]:
    """The log prior that some, and that none, of `counts` tests of one term are active."""
    distinct, which = np.unique(counts, return_inverse=True)
    distinct = distinct[:, None]
    if isinstance(prior, Complexity):
        sizes = np.arange(tests + 1)
        mass = by_size(prior, tests) + _log_choose(tests, sizes)
        possible = sizes <= tests - distinct
        missed = _log_choose(tests - distinct, sizes * possible) - _log_choose(tests, sizes)
        missed = np.where(possible, missed, -np.inf)
        on, off = log_sum(mass + log_complement(missed)), log_sum(mass + missed)
    else:
        some = (1 - (1 - RATES) ** distinct) @ RATE_WEIGHTS / 2
        on, off = log(some), np.log1p(-some)
    return on[which].reshape(np.shape(counts)), off[which].reshape(np.shape(counts))


def of_models(prior: ModelPrior, tests: Array, active: Array) -> Array:
    """The log prior of each model in `active` (models, units, terms), among `tests`."""
    counts = active.sum(axis=1)
    if isinstance(prior, Complexity):
        return by_size(prior, int(tests.sum()))[counts.sum(axis=1)]
    # Each term is in T with a probability pi that is uniform, and the rule is exact in pi.
    shares, weights = roots_sh_legendre(tests.shape[1] // 2 + 1)
    totals, used = tests.sum(axis=0), counts > 0
    logs = []
    for rate, weight in zip(RATES, RATE_WEIGHTS, strict=True):
        inside = counts.sum(axis=1) * np.log(rate) + ((totals - counts) * used).sum(1) * np.log1p(
            -rate
        )
        log_unused = np.log(1 - shares + shares * (1 - rate) ** totals[:, None])
        terms = ~used @ log_unused + used.sum(axis=1)[:, None] * np.log(shares)
        logs.append(np.log(weight) + inside + log_sum(terms + np.log(weights)))
    return log_sum(np.array(logs), axis=0)
