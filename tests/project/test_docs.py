"""The manual's snippets run, and its links lead somewhere."""

import re
import runpy
import shlex
import shutil
from importlib.metadata import version
from pathlib import Path

import pytest
from paths import ROOT, blocks
from stand_in_hub import against_hub

# In the order in which a newcomer follows them. Later pages use the files that earlier ones wrote.
PAGES = [
    "README.md",
    *(f"docs/{name}.md" for name in ("training", "privacy", "settings", "evaluation", "tokenizing", "publishing")),
]


def write_the_readers_files(texts):
    Path("corpus.txt").write_text("\n\n".join(texts[::2]), "utf-8")
    Path("held_out.txt").write_text("\n\n".join(texts[1::2]), "utf-8")
    shutil.copytree(ROOT / "examples", "my-project")


@against_hub
def test_the_python_of_the_manual_runs(hub, texts):
    from unittest import mock

    write_the_readers_files(texts)
    for page in PAGES:
        variables = {}
        with mock.patch("bytespan_hf.corpus.demo_text.python_library", return_value=texts):
            for block in blocks(page, "python"):
                exec(block, variables)
        tokenizer = variables.get("tokenizer") or variables["encoder"]
        assert tokenizer.decode(tokenizer.encode("### café")).removeprefix("<s>").startswith("### café")
    assert "tokenizer.json" in hub.files("me/my-tokenizer")


@pytest.mark.filterwarnings("ignore:The vocabulary has", "ignore:The corpus is too small", "ignore:The prefix costs")
def test_the_commands_of_the_manual_run(run_cli, texts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_the_readers_files(texts)
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [line for line in lines if line.startswith("bytespan")]
    assert len(commands) >= 10
    for command in commands:
        result = run_cli(*shlex.split(command, comments=True)[1:])
        assert result.code == 0, f"{command}: {result.err}"


def test_the_map_names_modules_that_exist():
    table = (ROOT / "docs/contributing.md").read_text("utf-8").partition("| To add |")[0]
    rows = re.findall(r"^\| (?:`(.*?)` )?\|.*\|(.*)\|$", table, re.M)
    assert len(rows) > 15
    for named, modules in rows:
        if named:
            place = ROOT / "bytespan_hf" / named
            assert place.exists()
        for module in re.findall("`(.*?)`", modules):
            assert (place / module).is_dir() or (place / f"{module}.py").is_file(), module


def test_links_in_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], (
                    page.name
                )


@pytest.mark.integration
def test_the_reference_pages_are_those_of_the_docstrings_and_the_help():
    if version("typer") not in (ROOT / "constraints.txt").read_text("utf-8"):
        pytest.skip("Another typer may lay out the help in another way.")
    for name, make in runpy.run_path(ROOT / "docs" / "make_reference.py")["PAGES"].items():
        assert (ROOT / "docs" / name).read_text("utf-8") == make(), "Run `make docs`."
