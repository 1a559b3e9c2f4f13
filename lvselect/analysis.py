"""The parts of a result that read the rows again. Each is computed when it is first needed."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

from . import limits
from .datatypes import Rows
from .design.refit import Refit
from .errors import DataError, check_whole
from .fitting import plain_cells, terms_held_in_tests
from .plain.bands import Bands, make_bands
from .plain.estimates import CellEstimates
from .plain.permutation.record import PermutationTest
from .plain.permutation.tester import Tester
from .problem import Problem
from .report import prediction
from .report.estimands import all_pairs
from .report.fit_record import Fit
from .running import Running

DEFAULT_DRAWS, DEFAULT_SEED = 2000, 0
#: Fewer draws cannot give a p-value of 0.05.
_FEWEST_DRAWS = 20
#: The tests of all pairs are kept, for a saved file or a Dask frame, up to this many levels.
_MOST_KEPT_LEVELS = 8


@dataclass
class Analysis:
    """A fit, with its `problem` if the rows are at hand, and otherwise with the parts as saved."""

    fit: Fit
    problem: Problem | None = None
    progress: bool | str = "auto"
    saved_refit: Refit | None = None
    saved_bands: Bands | None = None
    tests: dict[tuple[int, int], PermutationTest] = field(default_factory=dict)  # by draws and seed

    def __post_init__(self) -> None:
        if self.problem is not None and not isinstance(self.problem.dataset.rows, Rows):
            self.complete()  # a Dask frame's files may change

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cells"}

    def complete(self) -> None:
        """Compute all that a saved file holds."""
        self.refit()
        if self.problem is not None:
            self.bands()
            terms = enumerate(self.fit.schema.terms)
            self.test(
                pairs_of=[j for j, term in terms if 2 <= len(term.levels) <= _MOST_KEPT_LEVELS]
            )

    def refit(self) -> Refit:
        if self.saved_refit is None:
            assert self.problem is not None
            self.saved_refit = prediction.refit_of(self.fit, self.problem.dataset.rows)
        return self.saved_refit

    @functools.cached_property
    def _cells(self) -> dict[bytes, CellEstimates]:
        """The cell estimates that a test may still need, by the terms that they adjust for."""
        return {}

    def bands(self) -> Bands | None:
        """None only for a file of format 1."""
        if self.saved_bands is None and self.problem is not None:
            cells = plain_cells(self.problem, self.fit)
            self.saved_bands, self._cells[cells.adjusted.tobytes()] = make_bands(cells), cells
        return self.saved_bands

    def _tester(self, draws: int, seed: int) -> Tester:
        bands = self.bands()
        assert self.problem is not None and bands is not None
        adjusted = terms_held_in_tests(self.problem, bands)
        cells = self._cells.get(adjusted.tobytes()) or plain_cells(self.problem, self.fit, adjusted)
        self._cells.clear()
        if not isinstance(cells.source, Rows):  # they are small, and a second pass is not
            self._cells[adjusted.tobytes()] = cells
        return Tester(cells, self.fit.schema, draws, Running(seed=seed, progress=self.progress))

    def test_if_any(self) -> PermutationTest | None:
        """The default test; None for a file of format 1 or 2."""
        return self.test() if self.problem is not None or self.tests else None

    def test(
        self,
        draws: int = DEFAULT_DRAWS,
        seed: int = DEFAULT_SEED,
        pairs_of: list[int] | None = None,
    ) -> PermutationTest:
        """The permutation test, with all pairs of levels of the factors `pairs_of`."""
        key = check_whole("draws", draws, _FEWEST_DRAWS), check_whole("seed", seed, 0)
        limits.check(draws, limits.DRAWS, "draws for a permutation test", "Ask for fewer.")
        test = self.tests.get(key)
        lacking = [term for term in pairs_of or [] if test is None or term not in test.pairs]
        if test is not None and not lacking:
            return test
        if self.problem is None:
            raise DataError(self._why_not_saved())
        tester = self._tester(*key)
        test = self.tests[key] = test or tester.test()
        for term in lacking:
            test.pairs[term] = tester.contrasts(term, all_pairs(self.fit, term))
        return test

    def _why_not_saved(self) -> str:
        if not self.tests:
            return (
                "The permutation test needs a refit: this result was saved in a format that does "
                "not hold it. Fit the model again."
            )
        return (
            f"This test needs a refit. A saved result holds the test with draws={DEFAULT_DRAWS} "
            "and "
            f"seed={DEFAULT_SEED}, and the pairs of factors with up to {_MOST_KEPT_LEVELS} levels."
        )
