"""From the cell estimates to the posterior of every term."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ....estimates.cells.likelihood import CellLikelihood
from ....running import Running
from ...engines import sampling_bar
from ..posterior import Patterns
from .recursion import exact_patterns


def _patterns(
    likelihood: CellLikelihood,
    method: str,
    seed: np.random.SeedSequence,
    report: Callable[[int], object] = int,
) -> Patterns:
    if likelihood.leans_left:
        return _patterns(likelihood.mirrored(), method, seed, report).mirrored()
    if method == "exact" or not likelihood.precision.any():
        return exact_patterns(likelihood, np.random.default_rng(seed))
    from .chains import sampled_patterns  # this loads numba

    return sampled_patterns(likelihood, np.random.default_rng(seed), report)


def find_patterns(
    likelihoods: Sequence[CellLikelihood], method: str, running: Running
) -> list[Patterns]:
    # Every term gets the same seed, so that the order of the terms changes nothing.
    sequence = np.random.SeedSequence(running.seed)
    if running.n_jobs != 1:
        from joblib import delayed

        tasks = (delayed(_patterns)(likelihood, method, sequence) for likelihood in likelihoods)
        return list(running.in_parallel(tasks))
    if method == "exact":
        return [_patterns(likelihood, method, sequence) for likelihood in likelihoods]
    patterns = []
    with sampling_bar(running, " steps") as bar:
        for number, likelihood in enumerate(likelihoods, start=1):
            bar.set_description_str(f"Sampling term {number} of {len(likelihoods)}", refresh=False)
            patterns.append(_patterns(likelihood, method, sequence, bar.update))
    return patterns
