"""bytespan.json: what is known about how an artifact was made. A card is a view of it."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..core.errors import ByteSpanError

RECORD_FILE = "bytespan.json"
FORMAT_VERSION = 1

_ACCESS_TOKEN = re.compile(r"\bhf_[A-Za-z0-9]{30,}")
_LOCAL_PATH = re.compile(r"/|~[/\\]|\.\.?[/\\]|[A-Za-z]:[/\\]|\\\\|file://")
# These hold token text, and a token may look like a path.
_VERBATIM = ("settings", "special_tokens")
_FIELD_TYPES = {
    "settings": dict,
    "special_tokens": dict,
    "data": dict,
    "evaluation": dict,
    "model": dict,
    "subsets": list,
    "tags": list,
    "checkpoints": list,
    "files": list,
}


def new_record(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """A record of plain JSON values that is safe to publish.

    >>> new_record("tokenizer", {"data": {"files": ["/home/ada/corpus.txt"]}})
    {'format_version': 1, 'kind': 'tokenizer', 'data': {'files': ['corpus.txt']}}
    """
    text = _ACCESS_TOKEN.sub("(removed)", json.dumps(fields, default=_plain))
    plain = json.loads(text, parse_constant=str)  # JSON has no NaN or infinity.
    public = {key: value if key in _VERBATIM else _without_paths(value) for key, value in plain.items()}
    return {"format_version": FORMAT_VERSION, "kind": kind, **public}


def with_evaluation(record: dict[str, Any], evaluation: Any) -> dict[str, Any]:
    if evaluation is None:
        return record
    if not isinstance(evaluation, Mapping):
        raise ByteSpanError(f"evaluation= takes the dict that `evaluate` returns, not a {type(evaluation).__name__}.")
    return new_record(record["kind"], record | {"evaluation": dict(evaluation)})


def _plain(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _without_paths(value: Any) -> Any:
    if isinstance(value, dict):
        return {_without_paths(key): _without_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_paths(item) for item in value]
    if isinstance(value, str) and _LOCAL_PATH.match(value):
        return re.split(r"[/\\]", value.rstrip("/\\"))[-1]
    return value


def dump_record(record: dict[str, Any]) -> bytes:
    return json.dumps(record, indent=2).encode() + b"\n"


def write_record(folder: Path, record: dict[str, Any]) -> None:
    (folder / RECORD_FILE).write_bytes(dump_record(record))


def parse_record(content: bytes, where: str) -> dict[str, Any]:
    try:
        record = json.loads(content)
        if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
            raise ValueError("it has no whole number as its format_version")
        if record["format_version"] <= FORMAT_VERSION:
            _check_fields(record)
            return record
    except (ValueError, RecursionError) as error:
        raise ByteSpanError(f"{where} is damaged ({error}). Restore it, or delete it to get a shorter card.") from error
    raise ByteSpanError(f"{where} was written by a later release of bytespan_hf. Upgrade the package.")


def _check_fields(record: dict[str, Any]) -> None:
    for field, kind in _FIELD_TYPES.items():
        if not isinstance(record.get(field, kind()), kind):
            raise ValueError(f"{field} is not a {kind.__name__}")
    for subset in record.get("subsets", []):
        if not (isinstance(subset, dict) and isinstance(subset.get("data"), dict)):
            raise ValueError("a subset has no data")


def read_record(folder: Path, kind: str) -> dict[str, Any]:
    """The folder's record if it has one of this kind, or else an empty one."""
    path = folder / RECORD_FILE
    record = parse_record(path.read_bytes(), str(path)) if path.is_file() else {}
    return new_record(kind, record if record.get("kind") == kind else {})
