"""Options that several commands share."""

import functools
import os
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..core.errors import ByteSpanError

if TYPE_CHECKING:
    from ..corpus.inputs import Corpus

# Headings in the help that several commands have.
READING, RUNNING = "Reading files", "Running"

_Command = Callable[..., None]
# Under each heading of the help, options by name, each declared as it would be in a command's signature.
OptionTable = dict[str, dict[str, Any]]


def option(help: str, metavar: str | None = "NAME", *flags: str, under: str | None = None, **details: Any) -> Any:
    """Every option is declared as `Annotated[TYPE, option(...)]`. `under` is its heading in the help."""
    return typer.Option(*flags, help=help, metavar=metavar, rich_help_panel=under, **details)


def as_typed(choice: object) -> Any:
    """A choice is handed on unchecked. The function that takes it refuses a wrong one, and lists the others."""
    return choice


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
OneTokenizer = Annotated[
    str, typer.Argument(metavar="TOKENIZER", help="A folder, a tokenizer.json or a Hub name.", show_default=False)
]
Quiet = Annotated[bool, option("Show no progress.", None, "--quiet", "-q")]
NumThreads = Annotated[
    int | None,
    option("Threads to use. Default: one for each core.", "N", under=RUNNING, min=1),
]
RayAddress = Annotated[
    str | None,
    option('Work on this running Ray cluster: HOST:PORT, or "auto".', "ADDRESS", under=RUNNING),
]
NORMALIZER_HELP = "nfc, nfkc, or a normalizer's JSON from a tokenizer.json."
PARALLEL_HELP = "Give rows with a column of labels, files that are named for their labels, or LABEL=PATH for each."


def with_options(parameter: str, *tables: OptionTable) -> Callable[[_Command], _Command]:
    """Add options to a command, which receives those that were given as one dict, in this parameter.

    None of them has a default here, so what is not given is left to the function that the command calls.
    """
    added = []
    for table in tables:
        for heading, options in table.items():
            for name, annotation in options.items():
                annotation.__metadata__[0].rich_help_panel = heading
                added.append(Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation))

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            values = {each.name: arguments.pop(each.name) for each in added}
            given = {name: value for name, value in values.items() if value is not None and value != []}
            command(**arguments, **{parameter: given})

        # typer finds a command's options in its signature.
        own = [each for each in signature(command).parameters.values() if each.name != parameter]
        run.__signature__ = Signature([*own, *added])  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in [*own, *added]}
        return run

    return decorate


_READING: OptionTable = {
    READING: {
        "text_column": Annotated[
            list[str] | None,
            option(
                "The field with the text, such as body or messages.content. Repeat it to join several. Default: "
                '"text", or the field with clearly the most text.'
            ),
        ],
        "encoding": Annotated[
            str | None, option("The encoding of files that are not UTF-8 or UTF-16, such as cp1252.")
        ],
        "errors": Annotated[
            str | None,
            option(
                "For damaged text: strict stops (the default), replace puts in U+FFFD, skip leaves out the record or "
                "line."
            ),
        ],
        "exclude": Annotated[
            list[str] | None,
            option("Leave these out of folders and archives, as in '*.min.js' or tests. May repeat.", "GLOB"),
        ],
        "format": Annotated[
            str | None,
            option(
                "text, json, jsonl, csv, tsv, tsv-unquoted, parquet, arrow, notebook or wet. Default: from each "
                "file's name and content."
            ),
        ],
        "config_name": Annotated[str | None, option("The configuration of a Hub dataset or a dataset folder.")],
        "split": Annotated[str | None, option("The split of a Hub dataset or a dataset folder. Default: train.")],
    },
}


# Declares the keywords of `read_files`, which the command receives as `reading`.
with_reading = with_options("reading", _READING)


def by_label(flag: str, pairs: list[str], what: str) -> dict[str, list[str]]:
    """From the values of an option that takes LABEL=WHAT."""
    found: dict[str, list[str]] = {}
    for pair in pairs:
        label, _, value = pair.partition("=")
        if not label or not value:
            raise ByteSpanError(f"{flag} takes LABEL={what}, and not {pair!r}.")
        found.setdefault(label, []).append(value)
    return found


def open_parallel(values: list[str], reading: dict[str, Any]) -> "Corpus":
    """Parallel text, in any of the forms that `PARALLEL_HELP` names. It takes only the options that suit any file."""
    from .. import read_files

    options = {name: reading[name] for name in ("encoding", "errors") if name in reading}
    if all("=" not in value or os.path.exists(value) for value in values):
        return read_files(values, **options)
    return {label: read_files(paths, **options) for label, paths in by_label("Parallel text", values, "PATH").items()}
