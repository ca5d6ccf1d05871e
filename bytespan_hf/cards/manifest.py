"""bytespan.json: what may be published of how an artifact was made. A card is a view of it."""

import json
import re
from pathlib import Path
from typing import Any

from ..core.errors import ByteSpanError, check_format_version

MANIFEST_FILE = "bytespan.json"
FORMAT_VERSION = 1
# The reason that a manifest gives for leaving out a README, a licence or the like.
NOT_DATA = "files beside the data"


def _public(value: Any, rule: Any) -> Any:
    """The part of a JSON value that the rule allows, or None.

    A rule is a function, a pattern for the value's JSON, a list of one rule, or a dict from patterns for keys to rules.
    """
    if callable(rule):
        return rule(value)
    if isinstance(rule, str):
        return value if re.fullmatch(rule, json.dumps(value)) else None
    if not isinstance(value, type(rule)):
        return None
    if isinstance(rule, list):
        return [kept for item in value if (kept := _public(item, rule[0])) is not None] or None
    rules = {key: next((rule[keys] for keys in rule if re.fullmatch(keys, key)), None) for key in value}
    return {key: kept for key in value if (kept := _public(value[key], rules[key])) is not None}


def _numbered(rule: Any) -> Any:
    """For what is kept by label. A label may be a value from the data, or a file's name, so it becomes a number."""
    return lambda value: {str(n): own for n, own in enumerate((_public(value, {"(?s).*": rule}) or {}).values(), 1)}


def _origin(value: Any) -> Any:
    """A config or a split is named only if its dataset is on the Hub."""
    on_hub = _public(value, {"dataset": _HUB_NAME})
    return _public(value, _ORIGIN | ({"config|split": _AS_GIVEN} if on_hub else {}))


_NUMBER = r'-?[\d.]+(e[+-]\d+)?|true|false|"-?Infinity"'
_NUMBERS = {"[a-z][a-z0-9_]*": _NUMBER}
_HUB_NAME = r'"(\w[\w.-]*/)?\w[\w.-]*"'
# What the user wrote in order to publish it, or what the artifact's own files show anyway.
_AS_GIVEN = ".*"
_READING = {
    "files|plain_files|replaced|records_read_as_plain_text": _NUMBER,
    "formats|left_out": {r"[\w .,()+-]+": _NUMBER},
}
_MODEL: dict[str, Any] = {
    "kind|smoothing|fitted|architecture|preset|dtype": r'"[\w ,-]+"',
    "name": _HUB_NAME,
    "subfolder|revision": _AS_GIVEN,
    "data": _origin,
    **_NUMBERS,
}
_ORIGIN: dict[str, Any] = {
    "dataset": _HUB_NAME,
    "format_version|documents|bytes|scored_bytes|empty_rows": _NUMBER,
    "reading|reading_for_scoring": _READING,
    "normalizer": _AS_GIVEN,
    "lm": _MODEL,
    "sources": _numbered(_origin),
}
_SETTINGS = {
    "(special|added|required)_tokens|initial_alphabet|(pad|unk|bos|eos|sep|cls|mask)_token": _AS_GIVEN,
    "continuing_subword_prefix|pre_tokenizer|normalizer|template|method|constraint|sample_bytes": _AS_GIVEN,
    "signal": r'(?i)"((space|eos)[_ ])?(surprisal|entropy|probability)"',
    "forbidden": r'"[\d,]+ patterns?"',
    "weight_column|balance_by": lambda column: column and "(not published)",
    **_NUMBERS,
}
_EVALUATION = {
    "corpus": _origin,
    "ngram": {"order": _NUMBER, "corpus": _origin},
    # Any other name may be a folder's.
    "baseline": {"name": r'"(BPE|BPE-WP|Unigram|Two-stage BPE)( \((gpt2|cl100k|o200k)\))?( \d+)?"', **_NUMBERS},
    "change": {r"\w+": {"value": _NUMBER, "interval": [_NUMBER]}},
    "languages": _numbered(_NUMBERS),
    "parity": {"languages": _numbered(_NUMBERS), **_NUMBERS},
    **_NUMBERS,
}
_MANIFEST = {
    "vocab_size|threshold": _NUMBER,
    "tags|checkpoints": [_AS_GIVEN],
    "special_tokens": {r"\w+": _AS_GIVEN},
    "settings": _SETTINGS,
    "privacy": {"min_documents|protected_share": r"[\d.e-]+"},
    "groups": _numbered(_NUMBERS),
    "data": _origin,
    "model": _MODEL,
    "evaluation": _EVALUATION,
    "subsets": [{"config|split": _AS_GIVEN, "signals": [_AS_GIVEN], "rows": _NUMBER, "data": _origin}],
}


def new_manifest(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """All that is saved or pushed about an artifact passes here, and only what `_MANIFEST` lists is kept.

    >>> new_manifest("tokenizer", {"data": {"files": ["diary.txt"], "reading": {"files": 1, "roles": ["Ada"]}}})
    {'format_version': 1, 'kind': 'tokenizer', 'data': {'reading': {'files': 1}}}
    """
    text = json.dumps(fields, default=lambda value: value.tolist() if hasattr(value, "tolist") else None)
    # JSON has no NaN or infinity.
    return {"format_version": FORMAT_VERSION, "kind": kind, **_public(json.loads(text, parse_constant=str), _MANIFEST)}


def with_evaluation(manifest: dict[str, Any], evaluation: Any) -> dict[str, Any]:
    if not isinstance(evaluation, dict | None):
        raise ByteSpanError(f"evaluation= takes the dict that `evaluate` returns, not a {type(evaluation).__name__}.")
    return new_manifest(manifest["kind"], manifest | ({"evaluation": evaluation} if evaluation else {}))


def dump_manifest(manifest: dict[str, Any]) -> bytes:
    return json.dumps(manifest, indent=2).encode() + b"\n"


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    (folder / MANIFEST_FILE).write_bytes(dump_manifest(manifest))


def parse_manifest(content: bytes, kind: str, where: str) -> dict[str, Any]:
    """As it was stored, and so not fit to publish. Empty if there is no content, or it is of another kind."""
    try:
        manifest = json.loads(content or b'{"format_version": 1}')
        version = int(manifest["format_version"])
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise ByteSpanError(f"{where} is damaged ({error}). Restore it, or delete it to get a shorter card.") from error
    check_format_version(where, version, FORMAT_VERSION)
    return manifest if manifest.get("kind") == kind else {}
