"""bytespan.json: what is known about how an artifact was made. A card is a view of it."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..core.errors import ByteSpanError, check_format_version

MANIFEST_FILE = "bytespan.json"
FORMAT_VERSION = 1
# The reason that a manifest gives for leaving out a README, a licence or the like.
NOT_DATA = "files beside the data"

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


def new_manifest(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """A manifest of plain JSON values that is safe to publish.

    >>> new_manifest("tokenizer", {"data": {"files": ["/home/ada/corpus.txt"]}})
    {'format_version': 1, 'kind': 'tokenizer', 'data': {'files': ['corpus.txt']}}
    """
    text = _ACCESS_TOKEN.sub("(removed)", json.dumps(fields, default=_plain))
    plain = json.loads(text, parse_constant=str)  # JSON has no NaN or infinity.
    public = {key: value if key in _VERBATIM else _without_paths(value) for key, value in plain.items()}
    return {"format_version": FORMAT_VERSION, "kind": kind, **public}


def with_evaluation(manifest: dict[str, Any], evaluation: Any) -> dict[str, Any]:
    if evaluation is None:
        return manifest
    if not isinstance(evaluation, Mapping):
        raise ByteSpanError(f"evaluation= takes the dict that `evaluate` returns, not a {type(evaluation).__name__}.")
    return new_manifest(manifest["kind"], manifest | {"evaluation": dict(evaluation)})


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


def dump_manifest(manifest: dict[str, Any]) -> bytes:
    return json.dumps(manifest, indent=2).encode() + b"\n"


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    (folder / MANIFEST_FILE).write_bytes(dump_manifest(manifest))


def parse_manifest(content: bytes, where: str) -> dict[str, Any]:
    try:
        manifest = json.loads(content)
        if not isinstance(manifest, dict) or not isinstance(manifest.get("format_version"), int):
            raise ValueError("it has no whole number as its format_version")
        check_format_version(where, manifest["format_version"], FORMAT_VERSION)
        _check_fields(manifest)
    except ByteSpanError:
        raise
    except (ValueError, RecursionError) as error:
        raise ByteSpanError(f"{where} is damaged ({error}). Restore it, or delete it to get a shorter card.") from error
    return manifest


def _check_fields(manifest: dict[str, Any]) -> None:
    for field, kind in _FIELD_TYPES.items():
        if not isinstance(manifest.get(field, kind()), kind):
            raise ValueError(f"{field} is not a {kind.__name__}")
    for subset in manifest.get("subsets", []):
        if not (isinstance(subset, dict) and isinstance(subset.get("data"), dict)):
            raise ValueError("a subset has no data")


def read_manifest(folder: Path, kind: str) -> dict[str, Any]:
    """The folder's manifest if it has one of this kind, or else an empty one."""
    path = folder / MANIFEST_FILE
    manifest = parse_manifest(path.read_bytes(), str(path)) if path.is_file() else {}
    return new_manifest(kind, manifest if manifest.get("kind") == kind else {})
