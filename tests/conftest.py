import os
import sys

# Parallel test workers are slowed down by BLAS threads of their own.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

import lvselect as lv

from .helpers import FORMULA, simulate

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def data():
    return simulate()


@pytest.fixture(scope="session")
def results():
    return lv.lvs(FORMULA, simulate()).fit()
