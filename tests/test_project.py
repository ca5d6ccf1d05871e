"""Promises about the project as a whole: its docs run, and its imports flow one way."""

import ast
import inspect
import os
import re
import shlex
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
    "inspection",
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
        with mock.patch("bytespan_hf.corpus.demo_text.python_documentation", return_value=texts):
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
        if parts[0] in ("__init__", "__main__", "errors"):
            continue
        rank = STAGES.index(parts[0])
        for node in ast.walk(ast.parse(file.read_bytes())):
            for stage in stages_imported(node, depth=len(parts)):
                if STAGES.index(stage) > rank:
                    backwards.add(("/".join(parts), stage))
    # The tokenizer that training returns can push itself and train another, as those of transformers can.
    assert backwards == {("tokenizer/pretrained", "hub"), ("tokenizer/pretrained", "trainer")}


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="for the run with bounds checking")
@pytest.mark.hypothesis
def test_bounds_checking_is_really_on():
    with pytest.raises(IndexError):
        gather_ranges(np.zeros(4, np.uint8), np.array([0]), np.array([5]))


def test_the_lowest_constraints_are_the_declared_minimums():
    declared = re.findall(r'"(\w+)(?:\[\w+\])?>=([\d.]+)"', (ROOT / "pyproject.toml").read_text("utf-8"))
    pinned = re.findall(r"^(\w+)==(.*)", (ROOT / "constraints-lowest.txt").read_text("utf-8"), re.MULTILINE)
    assert dict(pinned) == {name: version for name, version in declared if name != "setuptools"}
