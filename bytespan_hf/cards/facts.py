"""What a manifest records of some data or of a byte model, as rows that a person can read.

A manifest may have been edited, or written by a later release. So what is not known here is still shown, by its key.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from .manifest import NOT_DATA
from .tables import cell, code, label, part, rows

Row = tuple[str, str]
_ORIGIN = {
    "dataset": "Dataset",
    "config": "Configuration",
    "split": "Split",
    "files": "Files",
    "normalizer": "Normalized with",
    "signals": "Signals",
    "scored_bytes": "Bytes that were scored",
    "empty_rows": "Empty rows that were skipped",
}
_READING = {
    "plain_files": "Files read as plain text",
    "fields": "Text taken from",
    "unread_fields": "Fields that were not read",
    "roles": "Roles in chats",
    "replaced": "Damaged characters that were replaced",
    "records_read_as_plain_text": "JSON or CSV files read as plain text",
    "warnings": "Warnings while reading",
    "counting_warnings": "Warnings while counting",
}
_MODEL = {
    "order": "Bytes in an n-gram",
    "ngrams": "Distinct n-grams",
    "held_out_bits_per_byte": "Held-out bits per byte",
    "num_layers": "Layers",
    "num_heads": "Attention heads",
    "context": "Bytes of context",
}
_MODEL_KINDS = {"ngram": "An n-gram model of bytes", "transformer": "A Transformer over bytes"}


def data_facts(data: Mapping[str, Any]) -> Iterator[Row]:
    """
    >>> for row in data_facts({"files": ["a.csv"], "documents": 1, "bytes": 1200, "reading": {"fields": ["body"]}}):
    ...     print(*row, sep=": ")
    Files: `a.csv`
    Size: 1 document, 1,200 bytes
    Text taken from: `body`
    """
    yield from _named(data, _ORIGIN)
    sizes = [_amount(data[key], key) for key in ("documents", "bytes") if data.get(key) is not None]
    if sizes:
        yield "Size", ", ".join(sizes)
    # Scoring read the text itself. A later reading is of its shards, and is worth a row only where it lost something.
    before, reading = part(data, "reading_for_scoring"), part(data, "reading")
    if before:
        reading = {key: value for key, value in reading.items() if key not in ("files", "fields")}
        reading["left_out"] = {why: count for why, count in part(reading, "left_out").items() if why != NOT_DATA}
    yield from _reading_facts(before, data)
    for name, value in _reading_facts(reading, data):
        yield (f"{name}, in the scored data" if before else name), value
    for group, own in part(data, "sources").items():
        for name, value in data_facts(own) if isinstance(own, Mapping) else ():
            yield f"{name}, for {code(group)}", value
    yield from _others(data, *_ORIGIN, "documents", "bytes", "reading", "reading_for_scoring", "sources")


def _reading_facts(account: Mapping[str, Any], data: Mapping[str, Any]) -> Iterator[Row]:
    """The names of the files that were left out stay off the card."""
    names = data.get("files")
    if account.get("files") and not (isinstance(names, list) and len(names) == account["files"]):
        yield "Files read", cell(account["files"])
    yield from _named(account, _READING)
    left_out = []
    for reason, count in part(account, "left_out").items():
        what = "files that are not data, such as a README" if reason == NOT_DATA else label(reason)
        left_out.append(f"{what} ({cell(count)})")
    if left_out:
        yield "Left out", ", ".join(left_out)
    yield from _others(account, *_READING, "files", "left_out", "examples")


def model_facts(model: Mapping[str, Any]) -> Iterator[Row]:
    if "kind" in model:
        yield "Kind", _MODEL_KINDS.get(str(model["kind"])) or cell(model["kind"])
    yield from _named(model, _MODEL)
    yield from _others(model, *_MODEL, "kind", "data")
    for name, value in data_facts(part(model, "data")):
        yield f"Its training data: {name[0].lower()}{name[1:]}", value


def _amount(number: Any, plural_noun: str) -> str:
    return f"{cell(number)} {plural_noun[:-1] if number == 1 else plural_noun}"


def _named(facts: Mapping[str, Any], names: Mapping[str, str]) -> Iterator[Row]:
    return ((name, cell(facts[key])) for key, name in names.items() if facts.get(key))


def _others(facts: Mapping[str, Any], *known: str) -> Iterator[Row]:
    for key, value in facts.items():
        if key in known:
            continue
        if key == "lm" and isinstance(value, Mapping):
            yield from ((f"Scoring model: {name[0].lower()}{name[1:]}", own) for name, own in model_facts(value))
        else:
            yield from ((name[0].upper() + name[1:], own) for name, own in rows({key: value}))
