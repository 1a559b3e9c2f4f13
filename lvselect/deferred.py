"""The parts of a result that read the rows again. Each is computed when it is first needed."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from . import limits
from .data.partitioned import read_once
from .datatypes import Array, Rows
from .design.coordinate.sampling import Sampling, describe_sampling
from .errors import DataError, LimitError, check_flag, check_whole, warn_user
from .estimates.averages.record import Averages
from .estimates.bands import Bands, make_bands
from .estimates.by_band.record import BandEffects
from .estimates.places import Places
from .fit import Fit
from .fitting import plain_cells, solve, terms_held_in_tests
from .permutation.record import PermutationTest, skewness_warning
from .permutation.sources import Sources
from .permutation.tester import Tester
from .prediction.refit import Refit
from .problem import Plan, Problem, on_some_rows
from .report.breaks import read_breaks
from .report.effect_sizes.least_squares import Unshrunk
from .report.effect_sizes.shrinkage import lost_effects
from .report.estimands import all_pairs, pair_contrasts
from .report.ranges import Range, before_reference, holds, in_range, range_of
from .report.tables import prediction
from .running import Running
from .sizes import averages_of, band_effects_of, regressions_of

DEFAULT_DRAWS, DEFAULT_SEED = 2000, 0
#: Fewer draws cannot give a p-value of 0.05.
_FEWEST_DRAWS = 20
#: The tests of all pairs are kept, for a saved file or a Dask frame, up to this many levels.
_MOST_KEPT_LEVELS = 8


def check_draws(draws: int) -> int:
    draws = check_whole("draws", draws, _FEWEST_DRAWS)
    limits.check(draws, limits.DRAWS, "draws for a permutation test", "Ask for fewer.")
    return draws


@dataclass
class Deferred:
    """A fit, with its `problem` if the rows are at hand, and otherwise with the parts as saved."""

    fit: Fit
    problem: Problem | None = None
    progress: bool | str = "auto"
    saved_refit: Refit | None = None
    saved_bands: Bands | None = None
    saved_sampling: Sampling | None = None
    saved_averages: Averages | None = None
    saved_unshrunk_refit: Refit | None = None
    saved_band_effects: BandEffects | None = None
    warns: bool = True  # whether the test issues its own warning
    has_warned_of_shrinking: bool = False
    places: Places | None = None  # plain estimates that a test may still need
    tests: dict[tuple[int, int], PermutationTest] = field(default_factory=dict)  # by draws and seed

    def __post_init__(self) -> None:
        if self.problem is not None and not isinstance(self.problem.dataset.rows, Rows):
            self.complete()  # a Dask frame's files may change

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"places": None}
        return {name: value for name, value in state.items() if name != "_unshrunk"}

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        """A step that reads the rows, perhaps several times."""
        assert self.problem is not None
        with Running(progress=self.progress).step(name), read_once(self.problem.dataset.rows):
            yield

    def complete(self) -> None:
        """Compute all that a saved file holds."""
        self.refit()
        if self.problem is not None:
            self.bands()
            terms = enumerate(self.fit.schema.terms)
            self.test(
                pairs_of={j: () for j, term in terms if 2 <= len(term.levels) <= _MOST_KEPT_LEVELS}
            )
            self.refit(shrink=False)
            if len(self.fit.schema.coordinates) == 1:
                # A loaded result then says that it lacks them.
                with contextlib.suppress(LimitError):
                    self.band_effects()

    @property
    def can_unshrink(self) -> bool:
        """False only for a file before format 4, with fixed knots."""
        return (self.fit.free or self.problem or self.saved_averages) is not None

    @functools.cached_property
    def _unshrunk(self) -> Fit:
        fit, test, bands = self.fit, None, None
        if fit.settings.groups:
            test = self.test()
        elif not fit.statistics[0].known_variance:
            bands = self.bands()
        answers = Unshrunk(fit, test, bands if bands and bands.has_own_errors else None)
        return dataclasses.replace(fit, unshrunk=answers)

    def sizes(self, shrink: bool) -> Fit:
        """The fit, or its copy whose effects are not shrunk. Free knots have only one kind."""
        if check_flag("shrink", shrink) or self.fit.free is not None:
            return self.fit
        if not self.can_unshrink:
            raise DataError(
                "shrink=False needs a refit: this result was saved in a format that does not hold "
                "the unshrunk effects. Fit the model again."
            )
        return self._unshrunk

    def warn_of_shrinking(self) -> None:
        if not self.has_warned_of_shrinking:
            self.has_warned_of_shrinking = True
            if text := lost_effects(self.fit, self.averages):
                warn_user(text)

    def _refitted(self, fit: Fit) -> Refit:
        assert self.problem is not None
        with self._reading("Refitting the baseline"):
            return prediction.refit_of(fit, self.problem.dataset.rows, self.problem.histograms[0])

    def refit(self, shrink: bool = True) -> Refit:
        """The baseline and the fixed terms that go with the `sizes`."""
        if (fit := self.sizes(shrink)) is self.fit:
            self.saved_refit = self.saved_refit or self._refitted(fit)
            return self.saved_refit
        self.saved_unshrunk_refit = self.saved_unshrunk_refit or self._refitted(fit)
        return self.saved_unshrunk_refit

    def joint_curves(self) -> PermutationTest | None:
        """The test, where what spans regions must come from its plain curves. That is with groups
        and fixed knots, whose posterior treats a subject's regions as independent."""
        return self.test_if_any() if self.fit.settings.groups and self.fit.free is None else None

    def sampling(self) -> Sampling | None:
        """Where the groups were sampled. It is None without groups, and before format 3."""
        if self.saved_sampling is None and self.problem is not None and self.fit.settings.groups:
            rows = self.problem.observed.rows.in_memory
            self.saved_sampling = describe_sampling(rows, self.fit.schema)
        return self.saved_sampling

    def recoded(self, recoding: Array, shrink: bool = True) -> Fit:
        """The same model, fitted with the tested columns replaced by `recoding` times them."""
        if self.problem is None or not isinstance(rows := self.problem.dataset.rows, Rows):
            raise DataError(
                "With free knots, or with groups and shrink=False, simple effects need a refit to "
                "rows in memory, which a saved result or a Dask frame does not have. Fit the model "
                "again."
            )
        problem, settings = self.problem, self.fit.settings
        rows = dataclasses.replace(rows, tested=recoding @ rows.tested)
        problem = dataclasses.replace(
            problem,
            dataset=dataclasses.replace(problem.dataset, rows=rows),
            layout=dataclasses.replace(
                problem.layout, tested_centre=recoding @ problem.layout.tested_centre
            ),
        )
        running = Running(seed=settings.seed, progress=self.progress)
        plan = Plan(
            self.fit.priors,
            settings.cov_type,
            settings.method,
            running,
            settings.dispersion,
            bool(settings.seen),
        )
        return Deferred(solve(problem, plan).fit, problem, self.progress).sizes(shrink)

    def bands(self) -> Bands | None:
        """The cells' estimates, which only a file of format 1 lacks."""
        if self.saved_bands is None and self.problem is not None:
            with self._reading("Estimating in the cells"):
                cells = plain_cells(self.problem, self.fit)
            self.saved_bands, self.places = make_bands(cells), Places(cells, self.fit.schema)
        return self.saved_bands

    def averages(self, over: Any = None) -> Averages | None:
        """The averages of the whole range, where it is None for a file before format 4; or of a
        part of it."""
        if over is not None:
            if self.problem is None:
                raise DataError(
                    "over= needs the rows, which a saved result does not hold. Fit the model again."
                )
            with self._reading("Averaging"):
                return averages_of(self.problem, self.fit, over=in_range(self.fit, over))
        if self.saved_averages is None and self.problem is not None:
            with self._reading("Averaging"):
                self.saved_averages = averages_of(self.problem, self.fit)
        return self.saved_averages

    def band_effects(self, breaks: Any = None) -> BandEffects | None:
        """The regression in some bands; None where that needs rows that are not at hand."""
        if breaks is None and self.saved_band_effects is not None:
            return self.saved_band_effects
        if self.problem is None:
            return None
        with self._reading("Estimating in the bands"):
            found = band_effects_of(self.problem, self.fit, read_breaks(self.fit, breaks))
        if breaks is None:
            # Most visits may be too thin for an error, as they are beside a level for each group.
            if self.fit.visits is not None and 2 * found.estimable_bands < found.breaks.size - 1:
                wider = read_breaks(self.fit, None, by_visit=False)
                found = band_effects_of(self.problem, self.fit, wider)
            self.saved_band_effects = found
        return found

    def _tester(self, draws: int, seed: int, problem: Problem | None = None) -> Tester:
        """The tester of the fit's rows, or of those of another `problem`."""
        bands, places = self.bands(), self.places
        assert self.problem is not None and bands is not None
        adjusted = terms_held_in_tests(self.problem, bands)
        is_other = problem is not None or len(self.fit.schema.coordinates) > 1
        if is_other or places is None or (places.estimates.adjusted != adjusted).any():
            places = Places(
                plain_cells(problem or self.problem, self.fit, adjusted), self.fit.schema
            )
        # Rows in memory are let go of. A Dask frame's sums are small, and a second pass is not.
        if problem is None:
            self.places = None if isinstance(places.estimates.source, Rows) else places
        regressions = regressions_of(problem or self.problem, self.fit)
        if problem is None and self.saved_averages is None:
            self.saved_averages = averages_of(self.problem, self.fit, regressions)
        elif problem is None and self.saved_averages is not None and not self.problem.repeated:
            regressions.records = [self.saved_averages]
        running = Running(seed=seed, progress=self.progress)
        return Tester(Sources(places, regressions, self.fit.schema), draws, running)

    def _tester_within(self, test: PermutationTest, chosen: Range) -> Tester:
        if self.problem is None:
            raise DataError(self._why_not_saved())
        within = on_some_rows(self.problem, functools.partial(holds, test.grid, chosen))
        return self._tester(test.draws, test.seed, within)

    def test_if_any(self) -> PermutationTest | None:
        """The default test; None for a file of format 1 or 2."""
        return self.test() if self.problem is not None or self.tests else None

    def test(
        self,
        draws: int = DEFAULT_DRAWS,
        seed: int = DEFAULT_SEED,
        pairs_of: Mapping[int, Sequence[tuple[int, int]]] | None = None,
    ) -> PermutationTest:
        """The permutation test, with some pairs of levels of the factors in `pairs_of`.

        Each part is kept only once it is whole, so that an interruption or another thread never
        finds half of one.
        """
        key = check_draws(draws), check_whole("seed", seed, 0)
        test, pairs_of = self.tests.get(key), pairs_of or {}
        lacking = [
            term
            for term, pairs in pairs_of.items()
            if test is None or not test.pairs.keys() & {term, (term, tuple(pairs))}
        ]
        if test is not None and not lacking:
            return test
        if self.problem is None:
            raise DataError(self._why_not_saved())
        with self._reading("Preparing the test"):
            tester = self._tester(*key)
            whole = test or tester.test()
        if test is None:
            test = whole
            if (before := before_reference(self.fit, test)) is not None:
                within = self._tester_within(test, before)
                for term in range(len(test.terms)):
                    test.ranges[term, *before] = within.anywhere(term)[0]
            test = self.tests.setdefault(key, test)
            if (
                self.warns
                and len(self.tests) == 1
                and (text := skewness_warning(self.fit.schema, test.too_skewed))
            ):
                warn_user(text)
        for term in lacking:
            if len(self.fit.schema.terms[term].levels) <= _MOST_KEPT_LEVELS:
                test.pairs[term] = tester.contrasts(term, all_pairs(self.fit, term))
            else:
                contrasts = pair_contrasts(self.fit, term, pairs_of[term])
                test.pairs[term, tuple(pairs_of[term])] = tester.contrasts(term, contrasts)
        return test

    def p_value(self, term: int, over: Any) -> float:
        """The p-value of an effect of `term` in a range, from the rows of that range alone."""
        test = self.test()
        chosen = range_of(self.fit, test, over)
        if chosen == range_of(self.fit, test, None):
            return float(test.p_values[term])
        if (term, *chosen) not in test.ranges:
            with self._reading("Preparing the test"):
                test.ranges[term, *chosen] = self._tester_within(test, chosen).anywhere(term)[0]
        return test.ranges[term, *chosen]

    def _why_not_saved(self) -> str:
        if not self.tests:
            return (
                "The permutation test needs a refit: this result was saved in a format that does "
                "not hold it. Fit the model again."
            )
        return (
            f"This test needs a refit. A saved result holds the test with draws={DEFAULT_DRAWS} "
            f"and seed={DEFAULT_SEED}, the pairs of factors with up to {_MOST_KEPT_LEVELS} "
            "levels, the range before a reference, and the ranges that were tested before it "
            "was saved."
        )
