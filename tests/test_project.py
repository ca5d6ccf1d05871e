"""Promises about the project as a whole: its docs run, its imports flow one way, and its kernels start anywhere."""

import ast
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from stand_in_hub import against_hub

import bytespan_hf
from bytespan_hf.core.jit import gather_ranges

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "bytespan_hf"
# Each stage may import those before it.
STAGES = [
    "core",
    "cards",
    "tokenizer",
    "corpus",
    "lm",
    "spans",
    "vocab",
    "evaluation",
    "hub",
    "settings",
    "trainer",
    "cli",
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)


@against_hub
def test_the_snippets_of_the_readme_and_the_guide_run(hub, texts):
    from unittest import mock

    for page in ("README.md", "docs/guide.md"):
        Path("corpus.txt").write_text("\n\n".join(texts), "utf-8")
        variables = {}
        with mock.patch("bytespan_hf.corpus.sample.python_documentation", return_value=texts):
            for block in blocks(page, "python"):
                exec(block, variables)
        assert variables["tokenizer"].decode(variables["tokenizer"].encode("### café")) == "### café"
    assert "tokenizer.json" in hub.files("me/my-tokenizer")


@pytest.mark.filterwarnings("ignore:The vocabulary has")
def test_the_commands_of_the_readme_run(run_cli, texts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("corpus.txt").write_text("\n\n".join(texts[::2]), "utf-8")
    Path("held_out.txt").write_text("\n\n".join(texts[1::2]), "utf-8")
    commands = [
        line for block in blocks("README.md", "sh") for line in block.splitlines() if line.startswith("bytespan")
    ]
    assert len(commands) >= 2
    for command in commands:
        result = run_cli(*shlex.split(command, comments=True)[1:])
        assert result.code == 0, result.err


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], (
                    page.name
                )


@pytest.mark.parametrize("name", bytespan_hf.__all__)
def test_every_public_name_has_an_example_and_is_in_the_reference(name):
    assert ">>>" in inspect.getdoc(getattr(bytespan_hf, name))
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text("utf-8")


def test_a_stage_imports_only_the_stages_before_it():
    backwards = set()
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        if parts[0] in ("__init__", "__main__", "errors"):
            continue
        rank = STAGES.index(parts[0])
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                stage = node.module.split(".")[0]
                if stage in STAGES[rank + 1 :]:
                    backwards.add(("/".join(parts), stage))
    assert backwards == set()


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="for the run with bounds checking")
@pytest.mark.hypothesis
def test_bounds_checking_is_really_on():
    with pytest.raises(IndexError):
        gather_ranges(np.zeros(4, np.uint8), np.array([0]), np.array([5]))


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_kernels_work_from_a_read_only_install(tmp_path, home_is_writable):
    # Files where the cache folders would go stop even root from writing there.
    shutil.copytree(PACKAGE, tmp_path / "bytespan_hf", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("NUMBA_", "XDG_"))}
    code = "from bytespan_hf.spans.threshold import *; print(threshold_of(np.ones(3, np.float32), 50))"
    options = {"cwd": tmp_path, "env": environment | {"HOME": str(home)}, "capture_output": True, "text": True}
    result = subprocess.run([sys.executable, "-c", code], check=False, **options)
    assert result.stdout == "1.0\n", result.stderr
    assert any(tmp_path.rglob("*.nbi")) == home_is_writable


def test_the_lowest_constraints_are_the_declared_minimums():
    declared = re.findall(r'"(\w+)(?:\[\w+\])?>=([\d.]+)"', (ROOT / "pyproject.toml").read_text("utf-8"))
    pinned = re.findall(r"^(\w+)==(.*)", (ROOT / "constraints-lowest.txt").read_text("utf-8"), re.MULTILINE)
    assert dict(pinned) == {name: version for name, version in declared if name != "setuptools"}
