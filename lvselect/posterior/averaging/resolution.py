"""Questions about one resolution that its stored posterior does not already answer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...datatypes import Array
from ...design.statistics import RegionStatistics
from ...priors import Priors
from .. import model_prior
from ..exact.enumeration import Enumeration
from ..given_model import Conditional
from ..logs import log, log_complement, log_sum
from ..posterior import Posterior
from ..sampler.engine import any_of


class Models(NamedTuple):
    states: Array
    log_bf: Array  # against the model with no effects
    log_probability: Array  # within the resolution


class Resolution(NamedTuple):
    stats: RegionStatistics
    posterior: Posterior
    priors: Priors

    def draw_models(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws of the states (size, units, terms) and of sigma^2."""
        chain = self.posterior.chain
        if chain is None:
            return Enumeration(self.stats, self.priors).draw(size, rng)
        picks = rng.permutation(max(size, len(chain.states)))[:size] % len(chain.states)
        return chain.states[picks], chain.variance[picks]

    def prior_odds(self, counts: Array) -> tuple[Array, Array]:
        """The log prior that some, and that none, of `counts` tests of a term are active."""
        return model_prior.none_active(self.priors.models, int(self.stats.tests.sum()), counts)

    def somewhere(self, term: int, regions: Array) -> tuple[float, float, float, float]:
        """log P(an effect in the mask `regions`) and log P(none), then the same a priori."""
        posterior, tests = self.posterior, self.stats.tests[:, term]
        regions = regions & self.stats.estimable[:, term]
        units = self.stats.units_of(regions) & tests
        if (units == tests).all():
            on, off = posterior.term_on[term], posterior.term_off[term]
        elif regions.sum() == 1:
            on, off = posterior.on[regions, term][0], posterior.off[regions, term][0]
        elif posterior.chain is not None:
            on, off = log(np.array(any_of(posterior.chain, units))[:, term])
            off = max(off, posterior.term_off[term])
        else:
            forbidden = units[:, None] & (np.arange(len(self.stats.widths)) == term)
            off = Enumeration(self.stats, self.priors, forbidden).log_bf[0] - posterior.log_bf
            each = posterior.on[regions, term]
            # The two integrals differ by 1e-5, so the tests' own probabilities bound a small one.
            on = log_complement(np.minimum(off, -1e-300))
            on, off = np.clip(on, each.max(), log_sum(each)), min(off, 0.0)
        prior_on, prior_off = self.prior_odds(units.sum())
        return float(on), float(off), float(prior_on), float(prior_off)

    def best_models(self, count: int) -> Models:
        """The likeliest models: the best of many draws, improved by changing one test at a time."""
        stats, conditional = self.stats, Conditional(self.stats, self.priors.effects)
        option_prior, first = conditional.system.option_prior, conditional.system.first_option
        drawn, _ = self.draw_models(2000, np.random.default_rng(0))
        seen: set[bytes] = set()

        def score(candidates: Array) -> Models:
            fresh = {model.tobytes(): i for i, model in enumerate(candidates)}
            states = candidates[[i for key, i in fresh.items() if key not in seen]]
            seen.update(fresh)
            if not len(states):
                return Models(states, np.zeros(0), np.zeros(0))
            options = option_prior[np.arange(len(option_prior))[:, None], first[:-1] + states - 1]
            prior = np.where(states > 0, options - stats.correction, 0).sum(axis=(1, 2))
            prior += model_prior.of_models(self.priors.models, stats.tests, states > 0)
            log_bf = conditional.log_bf(states)
            return Models(states, log_bf, prior + log_bf - self.posterior.log_bf)

        chain = self.posterior.chain
        doubt = (
            np.minimum(self.posterior.on, self.posterior.off)
            if chain is None
            else (np.minimum(chain.on, chain.off))
        )
        ranked = np.argsort(-np.where(stats.tests, doubt, -np.inf), axis=None)
        units, terms = np.unravel_index(ranked[: min(200, stats.tests.sum())], doubt.shape)
        moves = [
            (unit, term, state)
            for unit, term in zip(units, terms, strict=True)
            for state in range(first[term + 1] - first[term] + 1)
        ]
        unit, term, state = np.array(moves, dtype=int).reshape(-1, 3).T
        best, explored = score(drawn), set()
        while True:
            order = np.argsort(-best.log_probability, kind="stable")[:count]
            best = Models(*(part[order[best.log_probability[order] > -np.inf]] for part in best))
            model = next((m for m in best.states if m.tobytes() not in explored), None)
            if model is None:
                return best
            explored.add(model.tobytes())
            neighbours = np.repeat(model[None], len(unit), axis=0)
            neighbours[np.arange(len(unit)), unit, term] = state
            best = Models(*map(np.concatenate, zip(best, score(neighbours), strict=True)))
