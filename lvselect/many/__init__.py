"""One right-hand side, many outcomes."""

from .outcomes import fit_many

__all__ = ["fit_many"]
