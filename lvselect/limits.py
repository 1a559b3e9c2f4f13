"""Size limits, checked before anything large is allocated. See docs/limits.rst."""

from .errors import LimitError

FORMULA_LENGTH = 100_000
NESTING = 30
EXPANSION = 20_000  # products that the operators of a formula may multiply out
TERMS = 2_000
LEVELS = 500
FEW_LEVELS = 20  # more than this need two rows each, on average
COLUMNS = 2_000
COORDINATES = 3
REGIONS = 2_000
RESOLUTIONS = 20
TILES = 50_000
BASELINE_COLUMNS = 2_500
PARTITION_LEVELS = 5
FREE_CELLS = 128
FREE_COLUMNS = 50  # of one term
PLACES = 2_000  # of a shared grid; more points are pooled
DRAWS = 100_000  # of a permutation test
JOINT_PLACES = 500_000  # outcomes times places, in a joint test
JOINT_VALUES = 30_000_000  # those times the groups and the contrasts
BAND_EFFECTS = 8_000  # bands times tested columns, in regression()
REPEATED_VISITS = 30  # of an unstructured covariance
SCREENED_ROWS = 4_000
SCREENED_EFFECTS = 200  # bands times a term's columns, in screen()
PAIRS = 2_000
UNCUT_COLUMNS = 3_000
CROSS_PRODUCTS = 40_000_000
EXACT_TERMS = 14
EXACT_TABLE = 80_000_000
ACTIVE_COLUMNS = 2_000
DRAWN_VALUES = 100_000_000
SAVED_BYTES = 2**30


def check(count: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a `count` of `what` above `limit`."""
    if count > limit:
        shown = f"{int(count):,}" if count < 1e15 else "more than 10^15"
        raise LimitError(f"Too many {what}: {shown}, and the limit is {limit:,}. {remedy}")
