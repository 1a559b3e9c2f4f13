"""Local variable selection: where, along a coordinate, a covariate matters.

Only the names listed here are public.
"""

from . import datasets
from .data.curves import long_frame
from .data.events import event_frame
from .errors import (
    DataError,
    FormulaError,
    LimitError,
    LVSelectError,
    LVSelectWarning,
    OptionError,
    SavedFileError,
)
from .many import JointResults, fit_joint, fit_many
from .model import LocalSelection, lvs
from .priors import ICAR, PMOM, Complexity, Normal
from .results import LocalSelectionResults, load
from .results.regression import RegressionResults
from .screening import ScreenResults, screen
from .version import __version__

__all__ = [
    "ICAR",
    "PMOM",
    "Complexity",
    "DataError",
    "FormulaError",
    "JointResults",
    "LVSelectError",
    "LVSelectWarning",
    "LimitError",
    "LocalSelection",
    "LocalSelectionResults",
    "Normal",
    "OptionError",
    "RegressionResults",
    "SavedFileError",
    "ScreenResults",
    "__version__",
    "datasets",
    "event_frame",
    "fit_joint",
    "fit_many",
    "load",
    "long_frame",
    "lvs",
    "screen",
]
