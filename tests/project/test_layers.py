"""Imports flow one way, and the set-up of the tests is what it claims to be."""

import ast
import os
import re
from graphlib import TopologicalSorter

import numpy as np
import pytest
from paths import ROOT

import bytespan_hf
from bytespan_hf.core.jit import gather_ranges

PACKAGE = ROOT / "bytespan_hf"
# Each stage may import those before it.
STAGES = [
    "core",
    "cards",
    "tokenizer",
    "corpus",
    "encoding",
    "exporting",
    "lm",
    "spans",
    "vocab",
    "evaluation",
    "hub",
    "inspection",
    "settings",
    "pretrained",
    "trainer",
    "cli",
]


def stages_imported(node, depth):
    if isinstance(node, ast.Import):
        assert not any(alias.name.startswith("bytespan_hf") for alias in node.names), "Use a relative import."
    if not isinstance(node, ast.ImportFrom):
        return []
    assert node.level or not node.module.startswith("bytespan_hf"), "Use a relative import."
    if node.level != depth:
        return []
    if node.module:
        return [node.module.split(".")[0]]
    # `from .. import X` names a stage, or a public name that one of them defines.
    names = [alias.name for alias in node.names if alias.name != "__version__"]
    return [name if name in STAGES else getattr(bytespan_hf, name).__module__.split(".")[1] for name in names]


def test_a_stage_imports_only_the_stages_before_it():
    backwards = set()
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        if parts[0] in ("__init__", "__main__"):
            continue
        rank = STAGES.index(parts[0])
        for node in ast.walk(ast.parse(file.read_bytes())):
            for stage in stages_imported(node, depth=len(parts)):
                if STAGES.index(stage) > rank:
                    backwards.add(("/".join(parts), stage))
    assert backwards == set()


def modules_imported(file):
    """Those of this package, wherever in the file the import stands."""
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                inner = base / alias.name
                options = [
                    inner.with_suffix(".py"),
                    inner / "__init__.py",
                    base.with_suffix(".py"),
                    base / "__init__.py",
                ]
                yield next(option for option in options if option.is_file())


def test_no_modules_import_one_another_in_a_circle():
    # The package's own file only lists the public names.
    graph = {file: set(modules_imported(file)) for file in PACKAGE.rglob("*.py") if file != PACKAGE / "__init__.py"}
    assert PACKAGE / "settings.py" in graph[PACKAGE / "trainer.py"]
    TopologicalSorter(graph).prepare()


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="for the run with bounds checking")
@pytest.mark.hypothesis
def test_bounds_checking_is_really_on():
    with pytest.raises(IndexError):
        gather_ranges(np.zeros(4, np.uint8), np.array([0]), np.array([5]))


def test_the_lowest_constraints_are_the_declared_minimums():
    declared = re.findall(r'"(\w+)(?:\[\w+\])?>=([\d.]+)"', (ROOT / "pyproject.toml").read_text("utf-8"))
    pinned = re.findall(r"^(\w+)==(.*)", (ROOT / "constraints-lowest.txt").read_text("utf-8"), re.MULTILINE)
    assert dict(pinned) == {name: version for name, version in declared if name != "setuptools"}
