"""A saved tokenizer or model: which of a folder's files are published, and in what form."""

import json
import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from types import SimpleNamespace
from typing import Any

from safetensors import SafetensorError, safe_open

from ..cards.readme import read_edited
from ..cards.record import new_record, read_record
from ..core.errors import ByteSpanError
from ..tokenizer.config import TOKENIZER_CONFIG, portable_config

# Nothing else leaves a folder: not optimizer state, pickles, logs, or whatever else is kept there.
_TOKENIZER_FILES = (
    "tokenizer.json",
    TOKENIZER_CONFIG,
    "special_tokens_map.json",
    "added_tokens.json",
    "chat_template.jinja",
    "additional_chat_templates/*.jinja",
)
_MODEL_FILES = (
    "config.json",
    "generation_config.json",
    "model.safetensors",
    "model-*-of-*.safetensors",
    "model.safetensors.index.json",
)
PUBLISHED = {"tokenizer": _TOKENIZER_FILES, "model": _MODEL_FILES + _TOKENIZER_FILES}

# A file with one of these names is part of the weights, or restates tokenizer.json, whoever wrote it.
_WEIGHTS = re.compile(r"model(-\d+-of-\d+)?\.safetensors|model\.safetensors\.index\.json")
_TOKEN_LISTS = ("special_tokens_map.json", "added_tokens.json")

# transformers copies these from the arguments of from_pretrained into the configs that it saves.
_PRIVATE_KEYS = re.compile(r"_?name_or_path|token|use_auth_token|cache_dir|\w+_file")
# 256 bytes, with room for special tokens.
_LARGEST_BYTE_VOCABULARY = 512


@dataclass(frozen=True)
class Saved:
    kind: str
    files: dict[str, bytes | Path]
    record: dict[str, Any]
    edited_readme: bytes | None

    def would_load(self, name: str) -> bool:
        """Whether loaders take a file at this path, from the artifact's folder, for a part of it."""
        path = PurePosixPath("/", name)
        return any(path.match(f"/{pattern}") for pattern in PUBLISHED[self.kind])

    def replaces(self, name: str, earlier: dict[str, Any]) -> bool:
        """Whether the file belongs to an earlier push of this kind, whose record lies in the same folder."""
        if earlier.get("kind") != self.kind:
            return False
        if name in earlier.get("files", ()):
            return True
        return self.would_load(name) and (name in _TOKEN_LISTS or bool(_WEIGHTS.fullmatch(name)))


def read_saved(folder: Path) -> Saved:
    kind = "model" if (folder / "config.json").is_file() else "tokenizer"
    # An index may give its shards any names.
    patterns = [*PUBLISHED[kind], *["model*.safetensors"] * (kind == "model")]
    paths = sorted({path for pattern in patterns for path in folder.glob(pattern)})
    files = {path.relative_to(folder).as_posix(): _public_form(path) for path in paths}
    record = read_record(folder, kind)
    if kind == "model":
        record = new_record(kind, {"model": _describe_model(folder, trusted="model" in record)} | record)
    return Saved(kind, files, record, read_edited(folder))


def _public_form(path: Path) -> bytes | Path:
    """Also checks that the file is whole."""
    if path.suffix == ".safetensors":
        try:
            with safe_open(path, "numpy"):
                return path
        except SafetensorError as error:
            raise ByteSpanError(f"{path} is damaged ({error}). Save the model again.") from error
    if path.suffix != ".json":
        return path
    content = _read_json(path)
    if not path.name.endswith("config.json"):
        return path
    public = {key: value for key, value in portable_config(content).items() if not _PRIVATE_KEYS.fullmatch(key)}
    return path if public == content else json.dumps(public, indent=2, ensure_ascii=False).encode() + b"\n"


def _read_json(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    try:
        # The Hub's loaders take UTF-8 with no byte-order mark, and nothing else.
        value = json.loads(content.decode())
    except (ValueError, RecursionError) as error:
        raise ByteSpanError(f"{path} is not JSON in plain UTF-8 ({error}). Save it again.") from error
    if not isinstance(value, dict):
        raise ByteSpanError(f"{path} is not a JSON object. Save it again.")
    return value


def _describe_model(folder: Path, trusted: bool) -> dict[str, Any]:
    """What the config alone says, for a model that was saved without a record."""
    config = _read_json(folder / "config.json")
    index = folder / "model.safetensors.index.json"
    weights = set(_read_json(index).get("weight_map", {}).values()) if index.is_file() else {"model.safetensors"}
    if missing := sorted(name for name in weights if not (folder / name).is_file()):
        raise ByteSpanError(f"{folder} has a config.json but no {missing[0]}. Save the model again, as safetensors.")
    if config.get("model_type") == "bytespan_ngram":
        return {"kind": "ngram", "order": config.get("order")}
    size = config.get("vocab_size")
    if not trusted and not (isinstance(size, int) and size <= _LARGEST_BYTE_VOCABULARY):
        raise ByteSpanError(
            f"{folder} holds a model that is not byte-level (vocab_size is {size!r}). Send it with its own "
            "push_to_hub, and the tokenizer beside it with tokenizer.push_to_hub."
        )
    from ..lm.transformer import record

    # A checkpoint keeps its run's settings, data and progress in its config.
    run = record.summarize_record(record.read_run_record(SimpleNamespace(bytespan=config.get("bytespan"))))
    shown = ("model_type", "num_hidden_layers", "num_attention_heads", "hidden_size", "max_position_embeddings")
    return {"kind": "transformer"} | (run or {key: config[key] for key in shown if key in config})
