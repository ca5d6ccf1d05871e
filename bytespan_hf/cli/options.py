"""Options that several commands share."""

import os
from typing import Any

from ..core.errors import ByteSpanError
from .command import READING, REQUIRED, RUNNING, Option, under

_FILES_HELP = "Files, folders, archives, globs, URLs, - for standard input, or the name of one Hub dataset."
_FORMATS = "text, json, jsonl, csv, tsv, tsv-unquoted, parquet, arrow, notebook or wet"
PARALLEL_HELP = "Give rows with a column of labels, files that are named for their labels, or LABEL=PATH for each."

FILES = Option("FILES...", list[str], _FILES_HELP, REQUIRED)
TOKENIZER = Option("TOKENIZER", str, "A folder, a tokenizer.json or a Hub name.", REQUIRED)
NORMALIZER = Option("--normalizer NAME", str, "nfc, nfkc, or a normalizer's JSON from a tokenizer.json.")
QUIET = Option("--quiet -q", bool, "Show no progress.")
THREADS, RAY = under(
    RUNNING,
    Option("--num-threads N", int, "Threads to use. Default: one for each core.", min=1),
    Option("--ray-address ADDRESS", str, 'Work on this running Ray cluster: HOST:PORT, or "auto".'),
)
# The keywords of `read_files`.
READER = under(
    READING,
    Option(
        "--text-column NAME",
        list[str],
        'The field with the text, such as body or messages.content. Repeat it to join several. Default: "text", or the '
        "field with clearly the most text.",
    ),
    Option("--encoding NAME", str, "The encoding of files that are not UTF-8 or UTF-16, such as cp1252."),
    Option(
        "--errors NAME",
        str,
        "For damaged text: strict stops (the default), replace puts in U+FFFD, skip leaves out the record or line.",
    ),
    Option(
        "--exclude GLOB", list[str], "Leave these out of folders and archives, as in '*.min.js' or tests. May repeat."
    ),
    Option("--format NAME", str, f"{_FORMATS}. Default: from each file's name and content."),
    Option("--config-name NAME", str, "The configuration of a Hub dataset or a dataset folder."),
    Option("--split NAME", str, "The split of a Hub dataset or a dataset folder. Default: train."),
    into="reading",
)


def by_label(flag: str, pairs: list[str], what: str) -> dict[str, list[str]]:
    """From the values of an option that takes LABEL=WHAT."""
    found: dict[str, list[str]] = {}
    for pair in pairs:
        label, _, value = pair.partition("=")
        if not label or not value:
            raise ByteSpanError(f"{flag} takes LABEL={what}, and not {pair!r}.")
        found.setdefault(label, []).append(value)
    return found


def open_parallel(values: list[str], reading: dict[str, Any]) -> Any:
    """Parallel text, in any of the forms that `PARALLEL_HELP` names. It takes only the options that suit any file."""
    from .. import read_files

    options = {name: reading[name] for name in ("encoding", "errors") if name in reading}
    if all("=" not in value or os.path.exists(value) for value in values):
        return read_files(values, **options)
    return {label: read_files(paths, **options) for label, paths in by_label("Parallel text", values, "PATH").items()}
