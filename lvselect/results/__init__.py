"""What users inspect. It only checks arguments, and delegates to ``report``."""

from .results import LocalSelectionResults, load

__all__ = ["LocalSelectionResults", "load"]
