"""The public interface only grows, and the parts of the package import in one direction."""

import ast
import inspect
import json
from pathlib import Path

import pytest

import lvselect as lv

from .helpers import DATA

RELEASED = json.loads((DATA / "public.json").read_text())
ORDER = "version errors limits priors running datatypes grid linalg comparisons regression".split()
ORDER += "formula data design prediction estimates permutation checks posterior fit report".split()
ORDER += "problem sizes fitting deferred results model many screening datasets __init__".split()


@pytest.mark.parametrize("name", RELEASED)
def test_released_signatures_still_hold(name):
    found = lv
    for part in name.split("."):
        found = getattr(found, part)
    if not RELEASED[name]:
        return
    parameters = inspect.signature(found).parameters
    for position, (argument, positional, default) in enumerate(RELEASED[name]):
        assert repr(parameters[argument].default) == default
        assert not positional or list(parameters)[position] == argument


def test_each_part_imports_only_from_those_above_it():
    root = Path(lv.__file__).parent
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in [node.module] if node.module else [n.name for n in node.names]:
                    assert ORDER.index(target.split(".")[0]) <= ORDER.index(parts[0]), path
        assert ("from formulaic" in path.read_text()) <= (parts[0] == "formula"), path
