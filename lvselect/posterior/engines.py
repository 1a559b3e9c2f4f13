"""Choose an engine, and run it on each resolution."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .. import limits
from ..datatypes import Schema
from ..design.layout import Layout
from ..design.statistics import RegionStatistics
from ..errors import LimitError, OptionError, check_choice
from ..priors import ICAR, PMOM, Priors
from ..running import Running
from .exact.engine import exact_posterior
from .groupings import option_counts
from .posterior import Posterior
from .sampler.engine import sampled_posterior


def _too_large(layout: Layout, schema: Schema) -> str:
    """Why the models cannot be enumerated, if they cannot."""
    if len(schema.terms) > limits.EXACT_TERMS:
        return f"{len(schema.terms)} terms (the exact engine's limit is {limits.EXACT_TERMS})"
    widths = np.array(schema.widths) * layout.powers
    states = option_counts(schema.partition_levels) + 1.0
    models = np.prod(states) * max(grid.size for grid in layout.grids)
    if (size := models * (50 + 3 * (widths.sum() + widths @ widths))) > limits.EXACT_TABLE:
        return f"tables of {size:,.0f} numbers (the exact engine's limit is {limits.EXACT_TABLE:,})"
    return ""


def choose_method(method: str, layout: Layout, schema: Schema, priors: Priors, adjust: str) -> str:
    """Resolve "auto", and refuse by name the combinations that no engine serves."""
    check_choice("method", method, ("auto", "exact", "mcmc"))
    couplers = {
        "the ICAR prior": isinstance(priors.effects, ICAR),
        "cut=False": not layout.cut,
        'adjust="global"': adjust == "global" and bool(schema.fixed),
    }
    coupler = next((name for name, present in couplers.items() if present), "")
    too_large = _too_large(layout, schema)
    if any(term.partition for term in schema.terms):
        clash = "the pMOM prior" if isinstance(priors.effects, PMOM) else coupler
        if clash and clash != 'adjust="global"':
            raise OptionError(f"partition() is not supported with {clash}.")
    if method == "exact" and coupler:
        raise OptionError(
            f'method="exact" is not supported with {coupler}, which couples the regions. '
            'Use method="auto".'
        )
    if method == "exact" and too_large:
        raise LimitError(f'method="exact" cannot take {too_large}. Use method="auto" or "mcmc".')
    reason = 'method="mcmc"' if method == "mcmc" else coupler or too_large
    if reason and isinstance(priors.effects, PMOM):
        raise OptionError(
            f"The pMOM prior needs the exact engine, so it is not supported with {reason}. "
            'Use prior="normal".'
        )
    return "mcmc" if reason else "exact"


@contextlib.contextmanager
def sampling_bar(running: Running, unit: str) -> Iterator[Any]:
    """A bar for a sampler in this process, which says so while numba compiles."""
    from numba.core import event

    class Announcer(event.Listener):
        depth = 0  # functions compile those that they call

        def on_start(self, _: Any) -> None:
            self.depth += 1
            if self.depth == 1 and not bar.disable:
                self.before, bar.delay = bar.desc, 0
                bar.set_description_str("Compiling the sampler, which happens once")

        def on_end(self, _: Any) -> None:
            self.depth -= 1
            if self.depth == 0 and not bar.disable:
                bar.set_description_str(self.before)

    with running.bar(unit=unit, unit_scale=True) as bar:
        with event.install_listener("numba:compile", Announcer()):
            yield bar


def find_posteriors(
    statistics: Sequence[RegionStatistics], priors: Priors, method: str, running: Running
) -> list[Posterior]:
    n_jobs, seed = running.n_jobs, running.seed
    if method == "exact" and n_jobs == 1:
        return [exact_posterior(stats, priors) for stats in statistics]
    from joblib import Parallel, delayed

    if method == "exact":
        tasks = (delayed(exact_posterior)(stats, priors) for stats in statistics)
        return list(Parallel(n_jobs, prefer="threads")(tasks))
    seeded = list(zip(statistics, np.random.SeedSequence(seed).spawn(len(statistics)), strict=True))
    if n_jobs != 1:
        tasks = (delayed(sampled_posterior)(stats, priors, stream) for stats, stream in seeded)
        done = running.in_parallel(tasks, max_nbytes=None)
        return list(running.bar(iterable=done, total=len(seeded), unit=" resolutions"))
    posteriors = []
    with sampling_bar(running, " sweeps") as bar:
        for number, (stats, stream) in enumerate(seeded, start=1):
            bar.set_description_str(f"Sampling resolution {number} of {len(seeded)}", refresh=False)
            posteriors.append(sampled_posterior(stats, priors, stream, bar.update))
    return posteriors
