"""Which format a file is in, from its content and its name."""

import json
import re
from collections.abc import Sequence

from ..columns import find_column
from ..fields import TEXT_NAMES

FORMATS = ("text", "json", "jsonl", "csv", "tsv", "tsv-unquoted", "parquet", "arrow")
COLUMNAR = ("parquet", "arrow")
SUFFIXES = {
    ".txt": "text",
    ".text": "text",
    ".json": "json",
    ".jsonl": "json",
    ".ndjson": "json",
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".parquet": "parquet",
    ".parq": "parquet",
    ".pq": "parquet",
    ".arrow": "arrow",
    ".arrows": "arrow",
    ".feather": "arrow",
    ".ipc": "arrow",
}
_JSON_KEY = re.compile(r'("(?:[^"\\\n]|\\.){1,100}")\s*:')


def columnar_format(head: bytes, suffix: str) -> str | None:
    if re.match(rb"PAR1[\x00-\x08\x0e-\x1f]", head):
        return "parquet"
    if re.match(rb"ARROW1\0\0|\xff{4}...\0", head, re.DOTALL):
        return "arrow"
    return SUFFIXES[suffix] if SUFFIXES.get(suffix) in COLUMNAR else None


def text_format(start: str, suffix: str, fields: Sequence[str], *, piped: bool) -> str:
    r"""A name that says "records" is believed. Any other file is plain text, unless it clearly has a text column.

    >>> text_format('{"id": 1, "text": "Hello"}\n', ".out", [], piped=False)
    'json'
    >>> text_format('{"name": "left-pad"}\n', ".lock", [], piped=False)
    'text'
    """
    if SUFFIXES.get(suffix, "text") != "text":
        return SUFFIXES[suffix]
    start = start.lstrip()
    line = re.split(r"[\r\n]", start, maxsplit=1)[0]
    # A pipe has no name to go by, and a user who names a column expects records.
    expected = piped or bool(fields)
    if re.match(r'(\[\s*)?\{\s*"[^"\n]*"\s*:', start):
        keys = [key[1:-1] for key in _JSON_KEY.findall(line)]
        # Shards often have no extension. Elsewhere, lines of JSON may be a log that is meant as text.
        in_lines = re.match(r"[^\r\n]*(\}\s*[\r\n]\s*\{|\Z)", start) and not re.search("[a-z]", suffix)
        named = find_column("text", keys) or (start != line and any(find_column(name, keys) for name in TEXT_NAMES))
        if (expected or in_lines or named) and _starts_with_json(start):
            return "json"
    for delimiter, format in (("\t", "tsv"), (",", "csv"), (";", "csv")):
        cells = [cell.strip('"') for cell in line.split(delimiter)]
        header = len(cells) > 1 and all(re.fullmatch(r"([\w.-]+( [\w.-]+)?)?", cell) for cell in cells)
        if header and (expected or format == "tsv") and find_column(next(iter(fields), "text"), cells):
            return format
    return "text"


def _starts_with_json(start: str) -> bool:
    try:
        json.JSONDecoder().raw_decode(start)
    except json.JSONDecodeError as error:
        return error.msg.startswith("Unterminated") or error.pos > len(start) - 16
    except (RecursionError, ValueError):
        return False
    return True
