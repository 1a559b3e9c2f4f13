"""The caller's objects that a formula names: keeping them as they were, and knowing them again."""

from __future__ import annotations

import copy
import inspect
from typing import Any

import numpy as np

from ..errors import FormulaError, Notes


def is_code(value: Any) -> bool:
    """Whether `value` is a module, function or class, as opposed to something that holds data."""
    if inspect.ismethod(value):
        return is_code(value.__self__)
    value = inspect.unwrap(value) if callable(value) else value
    plain = inspect.ismodule(value) or inspect.isfunction(value) or inspect.isclass(value)
    return plain or inspect.isbuiltin(value) or isinstance(value, np.ufunc | np.vectorize)


def snapshot(value: Any) -> Any:
    """A copy that later changes to `value` cannot reach."""
    try:
        return value if is_code(value) else copy.deepcopy(value)
    except Exception:  # such as an open connection
        return value


def digest(value: Any) -> str:
    """A hash of the contents of `value`; empty for code, and where there can be none."""
    import joblib

    try:
        return "" if is_code(value) else joblib.hash(snapshot(value))
    except Exception:  # it does not pickle
        return ""


def recall(name: str, expected: str | None, context: Any, notes: Notes) -> Any:
    """The caller's object in place of one that a saved file does not hold."""
    if name not in context:
        raise FormulaError(
            f"The formula uses {name!r}, which a saved file does not hold. Define or "
            "import it under that name before this call."
        )
    value = context[name]
    if expected and digest(value) != expected:
        raise FormulaError(
            f"{name!r} is not what it was in the fit, and the saved file cannot hold such an "
            "object. Restore it, or fit the model again."
        )
    if not expected and not is_code(value):
        notes.warn(
            f"The saved file does not hold {name!r}, so its present value is used. The "
            "predictions are wrong if it has changed since the fit."
        )
    return value
