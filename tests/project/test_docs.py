"""The manual's snippets run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from paths import ROOT, blocks
from stand_in_hub import against_hub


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
