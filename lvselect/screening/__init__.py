"""Thousands of outcomes with few rows each, which lend each other strength."""

from .results import ScreenResults
from .screen import screen

__all__ = ["ScreenResults", "screen"]
