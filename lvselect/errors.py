"""Errors, warnings and the notes that a summary repeats."""

from __future__ import annotations

import difflib
import inspect
import numbers
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


class LVSelectError(ValueError):
    """Base class of the errors that bad input raises."""


class FormulaError(LVSelectError):
    """The formula cannot be read or evaluated."""


class DataError(LVSelectError):
    """The data cannot support the model or the request."""


class OptionError(LVSelectError, TypeError):
    """An option is unknown, has a bad value, or does not combine with another."""


class NoSuchKey(OptionError, KeyError):
    """A name in brackets that a result does not have."""

    __str__ = OptionError.__str__


class LimitError(LVSelectError):
    """The request is past one of the documented limits."""


class SavedFileError(LVSelectError):
    """A file is damaged, is not a saved result, or has a newer format."""


class LVSelectWarning(UserWarning):
    """The fit ran, but something deserves a look. The summary's notes repeat it."""


@dataclass
class Notes:
    """What the summary must say; the serious part is also issued as warnings."""

    lines: list[str] = field(default_factory=list)
    pending: list[str] = field(default_factory=list)
    asides: list[str] = field(default_factory=list)
    #: Why a term may not be said to have no effect.
    doubts: dict[int, str] = field(default_factory=dict)

    def add(self, text: str) -> None:
        if text not in self.lines:
            self.lines.append(text)

    def aside(self, text: str) -> None:
        """A note on how the fit was made, which asks nothing of the reader."""
        self.add(text)
        self.asides.append(text)

    def warn(self, text: str) -> None:
        if text not in self.lines:
            self.lines.append(text)
            self.pending.append(text)

    def issue(self) -> None:
        """Issue the pending warnings."""
        while self.pending:
            warn_user(self.pending.pop(0))


def warn_user(text: str) -> None:
    """Issue a warning at the line that called into the package."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, LVSelectWarning, stacklevel=level)


def kind_of(warning: str, outcome: str) -> str:
    """What warnings of one kind have in common: all but their figures and their outcome's name."""
    quoted_or_figure = r"""('[^']*'|"[^"]*")|-?\d[\d.,]*(?:e[-+]?\d+)?"""
    return re.sub(quoted_or_figure, r"\1", warning.replace(repr(outcome), ""))


def listing(values: Iterable[Any], most: int = 8, *, quoted: bool = True) -> str:
    """Name the first few values, and count the rest."""
    items = list(values)
    shown = ", ".join(repr(v) if quoted and isinstance(v, str) else str(v) for v in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def counted(number: int, noun: str) -> str:
    """'1 row', '2,000 rows'."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest of `choices`, or lists them."""
    names = [str(choice) for choice in choices]
    folded = {choice.strip().casefold(): choice for choice in names}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from {listing(names, 12)}."


def check_choice(option: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`."""
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise OptionError(f"{option}={value!r} is not known. {suggest(value, names)}")
    return value


def check_whole(option: str, value: Any, least: int) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{option}={value!r} must be a whole number, {least} or more.")
    return int(value)


def check_flag(option: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{option}={value!r} must be True or False.")
    return bool(value)


def check_probability(option: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise OptionError(f"{option}={value!r} must be a number between 0 and 1.")
    return float(value)


def keywords(function: Callable[..., Any]) -> list[str]:
    """The names of a function's parameters."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.name != "self" and p.kind is not p.VAR_KEYWORD]


def reject_unknown(unknown: Mapping[str, Any], *functions: Callable[..., Any]) -> None:
    """Refuse options that none of `functions` has, offering the nearest one."""
    for name in unknown:
        known = [option for function in functions for option in keywords(function)]
        if name not in known:
            raise OptionError(f"There is no option {name!r}. {suggest(name, known)}")
