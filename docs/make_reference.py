"""Writes api.md from the docstrings, and commands.md from the command line's help. `make docs` runs it."""

import re
from pathlib import Path

import griffe
import griffe2md
from typer.testing import CliRunner

import bytespan_hf
from bytespan_hf import cli, evaluation

DOCS = Path(__file__).parent
GENERATED = "<!-- `make docs` writes this page. To change it, edit the {source}. -->\n"
API_INTRODUCTION = """# API reference

These names are public, and other modules are internal. Bad input raises `ByteSpanError`, which is a `ValueError`. Most
of the functions are also [commands](commands.md). [The guide](guide.md) shows how they fit together.
"""
COMMANDS_INTRODUCTION = """# Commands

This is what `bytespan -h` and `bytespan COMMAND -h` print. On bad input, a command prints the cause and exits with 1.
"""
SHARED_ENTRY = re.compile(r"^    ([\w*]+(?:, [\w*]+)+):(.*(?:\n {8}.*)*)", re.MULTILINE)
STYLE = griffe2md.default_config | {
    "heading_level": 3,
    "show_root_full_path": False,
    "show_root_members_full_path": False,
    "show_object_full_path": False,
    "show_signature_annotations": True,
    "show_if_no_docstring": False,
    "show_bases": False,
    "members_order": "source",
    "summary": False,
    # These serve other parts of the package.
    "filters": ["!^_", "!^(concurrent_calls|encoding|from_folder|group_sizes|kept|score_bytes)$"],
    # Otherwise the result would depend on whether black is installed.
    "line_length": 10_000,
}


class OurDocstrings(griffe.Extension):
    """Ours let several arguments share an entry, and end with an example that has no heading."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            prose, prompt, example = obj.docstring.value.partition("\n>>> ")
            prose = SHARED_ENTRY.sub(one_entry_each, prose)
            # Outside code, a token such as <s> would be taken for HTML.
            prose = re.sub(r"(`[^`]*`)|<", lambda found: found[1] or "&lt;", prose)
            obj.docstring.value = prose + (f"\n```pycon{prompt}{example}\n```" if example else "")


def wrapped(signature):
    """With a line for each parameter, if it is long."""
    name, _, rest = signature[0].partition("(")
    parameters, _, result = rest.rpartition(")")
    lines = [""]
    for part in parameters.split(", "):
        lines[-1] += f"{part}, "
        if sum(map(lines[-1].count, "([{")) == sum(map(lines[-1].count, ")]}")):
            lines.append("")
    return "\n".join([f"{name}(", *(f"    {line.rstrip()}" for line in lines[:-1]), f"){result}"])


def one_entry_each(entry):
    return "\n".join(f"    {name}:{entry[2]}" for name in entry[1].split(", "))


def section(title, members):
    rows = [f"| [`{each.name}`](#{each.name.lower()}) | {each.docstring.lines[0]} |" for each in members]
    table = "\n".join(["| Name | What it is |", "| --- | --- |", *rows])
    pages = [griffe2md.render_object_docs(each, STYLE, format_md=True) for each in members]
    return f"## {title}\n\n{table}\n\n" + "\n".join(pages)


def api():
    package = griffe.load(
        "bytespan_hf",
        search_paths=[DOCS.parent],
        docstring_parser="google",
        docstring_options={"warnings": False, "returns_multiple_items": False, "returns_named_value": False},
        extensions=griffe.load_extensions(OurDocstrings),
    )
    # The trainer wraps the `__init__` of its settings, whose signature is the one to show.
    package["ByteSpanTrainer"].final_target.members["__init__"] = package["settings.TrainerSettings.__init__"]
    main = [package[name].final_target for name in sorted(bytespan_hf.__all__)]
    main.append(package["pretrained.ByteSpanTokenizer"])
    others = [
        package["evaluation"][name].final_target for name in evaluation.__all__ if name not in bytespan_hf.__all__
    ]
    figures = [each for name, each in package["evaluation.plots"].members.items() if re.match("plot_|check_", name)]
    sections = {
        "In `bytespan_hf`": main,
        "In `bytespan_hf.evaluation`": others,
        "In `bytespan_hf.evaluation.plots`": [each for each in figures if not each.is_alias],
    }
    text = "\n".join(section(title, members) for title, members in sections.items())
    text = re.sub(r"(?<=```python\n).{101,}", wrapped, text)
    # The signature has the types, which would link to pages that do not exist.
    text = re.sub(r" \(<code>.*</code>\)(?= –)", "", text)
    text = re.sub(r"\[([\w.*]+)\]\(#[\w.]+\)", r"\1", text)
    return "\n".join([GENERATED.format(source="docstrings"), API_INTRODUCTION, text])


def help_of(*command):
    printed = CliRunner().invoke(cli.app, [*command, "-h"], prog_name="bytespan", terminal_width=100).output
    return f"```text\n{printed.rstrip()}\n```\n"


def commands():
    parts = [GENERATED.format(source="help in bytespan_hf/cli"), COMMANDS_INTRODUCTION, help_of()]
    for command in cli.app.registered_commands:
        parts += [f"## bytespan {command.name}\n", help_of(command.name)]
    return "\n".join(parts)


PAGES = {"api.md": api, "commands.md": commands}

if __name__ == "__main__":
    for name, make in PAGES.items():
        (DOCS / name).write_text(make(), encoding="utf-8")
