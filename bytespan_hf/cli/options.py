"""Options that several commands share."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import ByteSpanError

# Headings in the help that several commands have.
READING, RUNNING = "Reading files", "Running"

Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILES...",
        help="Files, folders, archives, globs, URLs, - for standard input, or the name of one Hub dataset.",
        show_default=False,
    ),
]
# For commands that take --group in their place.
OptionalFiles = Annotated[list[str] | None, Files.__metadata__[0]]  # type: ignore[attr-defined]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]
NumThreads = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="Threads to use. Default: one for each core.", rich_help_panel=RUNNING),
]
RayAddress = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help='Work on this running Ray cluster: HOST:PORT, or "auto".', rich_help_panel=RUNNING
    ),
]
NORMALIZER_HELP = "nfc, nfkc, or a normalizer's JSON from a tokenizer.json."
PARALLEL_HELP = "Give rows with a column of labels, files that are named for their labels, or LABEL=PATH for each."

_Command = Callable[..., None]


def under(group: str, help: str, metavar: str | None = "NAME", *flags: str, **details: Any) -> Any:
    """An option under a heading of the help."""
    return typer.Option(*flags, help=help, metavar=metavar, rich_help_panel=group, **details)


def option(group: str, kind: Any, help: str, metavar: str | None = None, *, flags: Sequence[str] = ()) -> Any:
    """The annotation of an option that has no default here: what is not given is left to the function called."""
    metavar = metavar or {bool: None, int: "N", float: "X"}.get(kind, "NAME")
    return Annotated[kind | None, under(group, help, metavar, *flags, show_default=False)]


def grouped(group: str, specs: Mapping[str, tuple[Any, ...]]) -> dict[str, Any]:
    """Annotations under one heading of the help, from each option's type, help and, if it is not the usual, metavar."""
    return {name: option(group, *spec, flags=[f"--{name.replace('_', '-')}"]) for name, spec in specs.items()}


def option_group(parameter: str, annotations: Mapping[str, Any]) -> Callable[[_Command], _Command]:
    """Declare options on a command, which receives those that were given as one dict, in this parameter."""

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            values = {name: arguments.pop(name) for name in annotations}
            command(**arguments, **{parameter: {name: v for name, v in values.items() if v is not None and v != []}})

        own = [each for each in inspect.signature(command).parameters.values() if each.name != parameter]
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            for name, annotation in annotations.items()
        ]
        run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in [*own, *added]}
        return run

    return decorate


_READING: dict[str, tuple[Any, ...]] = {
    "text_column": (
        list[str],
        'The field with the text, such as body or messages.content. Repeat it to join several. Default: "text", '
        "or the field with clearly the most text.",
    ),
    "encoding": (str, "The encoding of files that are not UTF-8 or UTF-16, such as cp1252."),
    "errors": (
        str,
        "For damaged text: strict stops (the default), replace puts in U+FFFD, skip leaves out the record or line.",
    ),
    "exclude": (list[str], "Leave these out of folders and archives, as in '*.min.js' or tests. May repeat.", "GLOB"),
    "format": (
        str,
        "text, json, jsonl, csv, tsv, tsv-unquoted, parquet, arrow, notebook or wet. "
        "Default: from each file's name and content.",
    ),
    "config_name": (str, "The configuration of a Hub dataset or a dataset folder."),
    "split": (str, "The split of a Hub dataset or a dataset folder. Default: train."),
}


def with_reading(command: _Command) -> _Command:
    """Declare the keywords of `read_files`, which the command receives as `reading`. Its output is not read back."""

    @functools.wraps(command)
    def run(*, reading: dict[str, Any], **arguments: Any) -> None:
        outputs = output if isinstance(output := arguments.get("output") or [], list) else [output]
        if written := [Path(path) for path in outputs if os.path.exists(path)]:
            reading["exclude"] = [*reading.get("exclude", ()), *written]
        command(**arguments, reading=reading)

    return option_group("reading", grouped(READING, _READING))(run)


def by_label(option: str, pairs: list[str], what: str) -> dict[str, list[str]]:
    """From the values of an option that takes LABEL=WHAT."""
    found: dict[str, list[str]] = {}
    for pair in pairs:
        label, _, value = pair.partition("=")
        if not label or not value:
            raise ByteSpanError(f"{option} takes LABEL={what}, and not {pair!r}.")
        found.setdefault(label, []).append(value)
    return found


def open_parallel(values: list[str], reading: dict[str, Any]) -> Any:
    """Parallel text, in any of the forms that `PARALLEL_HELP` names. It takes only the options that suit any file."""
    from .. import read_files

    options = {name: reading[name] for name in ("encoding", "errors") if name in reading}
    if all("=" not in value or os.path.exists(value) for value in values):
        return read_files(values, **options)
    return {label: read_files(paths, **options) for label, paths in by_label("Parallel text", values, "PATH").items()}
