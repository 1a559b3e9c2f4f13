"""How long work is run: its seed, its workers and its progress bar."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from .errors import OptionError, check_whole

#: The bar of the step that is under way, if it has one.
_BAR: ContextVar[Any] = ContextVar("bar", default=None)


def tick() -> None:
    """Count one block of rows toward the step that is under way."""
    if (bar := _BAR.get()) is not None:
        bar.update()


@dataclass(frozen=True, kw_only=True)
class Running:
    seed: int = 0
    n_jobs: int = 1
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_whole("seed", self.seed, 0))
        if not isinstance(self.n_jobs, numbers.Integral) or self.n_jobs == 0:
            raise OptionError(
                f"n_jobs={self.n_jobs!r} must be a count of workers, or -1 for all cores."
            )
        if not isinstance(self.progress, bool) and self.progress != "auto":
            raise OptionError(f"progress={self.progress!r} must be True, False or 'auto'.")

    def bar(self, **options: Any) -> Any:
        """A tqdm bar; "auto" shows it only once the work has taken a few seconds."""
        from tqdm.auto import tqdm

        auto = self.progress == "auto"
        return tqdm(disable=not self.progress, delay=3 if auto else 0, leave=not auto, **options)

    @contextlib.contextmanager
    def step(self, name: str) -> Iterator[None]:
        """A step of unknown length, whose bar counts the blocks of rows that it has read."""
        if _BAR.get() is not None or not self.progress:
            yield
            return
        with Running().bar(desc=name, unit=" blocks") as bar:
            token = _BAR.set(bar)
            try:
                yield
            finally:
                _BAR.reset(token)

    def in_parallel(self, tasks: Iterable[Any], **options: Any) -> Iterable[Any]:
        """The results of joblib's `tasks`, in order: as they come, if the backend can do that."""
        from joblib import Parallel

        try:
            parallel = Parallel(self.n_jobs, return_as="generator", **options)
        except ValueError:  # the multiprocessing backend only returns lists
            parallel = Parallel(self.n_jobs, **options)
        return parallel(tasks)
