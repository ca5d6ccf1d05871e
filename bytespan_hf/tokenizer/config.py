"""How transformers will load a folder: a config that 4.57 and 5 both read, and warnings of what would override it."""

import json
import tempfile
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer, models

from ..core.errors import warn
from ..core.output import printable
from .special import ROLES

TOKENIZER_CONFIG = "tokenizer_config.json"

_GENERIC_CLASSES = ("ByteSpanTokenizer", "TokenizersBackend", "PreTrainedTokenizer")
# Version 5 notes how it loaded the tokenizer.
_LOADER_KEYS = ("backend", "is_local", "local_files_only")
# transformers takes a vocabulary of over this size, beside such a model, for Mistral's own.
_MISTRAL_VOCAB_SIZE, _MISTRAL_TYPES = 100_000, ("mistral", "mistral3", "ministral", "pixtral", "voxtral")
# What other tokenizers are saved as.
_TOKENIZER_FILES = (
    *("vocab.json", "vocab.txt", "merges.txt", "added_tokens.json", "special_tokens_map.json", "tekken.json"),
    *("tokenizer.model*", "spiece.model", "sentencepiece*.model", "tiktoken.model", "*.tiktoken"),
    *("chat_template.jinja", "chat_template.json", "additional_chat_templates/*.jinja"),
)


def portable_config(config: dict[str, Any]) -> dict[str, Any]:
    """Name the class and list the extra special tokens as version 4 does. A model's own class is left as it is.

    >>> portable_config({"tokenizer_class": "TokenizersBackend", "extra_special_tokens": ["<a>"]})
    {'tokenizer_class': 'PreTrainedTokenizerFast', 'additional_special_tokens': ['<a>']}
    """
    if config.get("tokenizer_class") not in _GENERIC_CLASSES:
        return config
    config = {key: value for key, value in config.items() if key not in _LOADER_KEYS}
    config["tokenizer_class"] = "PreTrainedTokenizerFast"
    config.pop("model_specific_special_tokens", None)
    extra, listed = config.pop("extra_special_tokens", None), config.pop("additional_special_tokens", None)
    if listed := listed or (extra if isinstance(extra, list) else None):
        config["additional_special_tokens"] = listed
    named = {key: value for key, value in config.items() if key.endswith("_token") and isinstance(value, str)}
    if named := {key: value for key, value in named.items() if key not in ROLES}:
        config["extra_special_tokens"] = named
    return config


def repair_config(path: Path, tokenizer: Any, added_tokens: dict[int, Any] | None = None) -> None:
    """Make portable the config that transformers has just saved for this tokenizer, or for an export of it."""
    config = json.loads(path.read_bytes()) | {"model_input_names": list(tokenizer.model_input_names)}
    if any(kind.__name__ == "ByteSpanTokenizer" for kind in type(tokenizer).__mro__):
        config["tokenizer_class"] = "ByteSpanTokenizer"
    write_config(path, config, tokenizer.backend_tokenizer, added_tokens or tokenizer.added_tokens_decoder)


def write_config(path: Path, config: dict[str, Any], backend: Tokenizer, added_tokens: dict[int, Any]) -> None:
    config |= _framing_keys(config, backend)
    # With this entry, loaders ignore any special_tokens_map.json that another tokenizer left in the folder.
    config["added_tokens_decoder"] = {index: token.__getstate__() for index, token in added_tokens.items()}
    path.write_bytes(json.dumps(portable_config(config), indent=2, sort_keys=True, ensure_ascii=False).encode() + b"\n")


def _framing_keys(config: dict[str, Any], backend: Tokenizer) -> dict[str, bool]:
    """transformers needs none of these. Without them, other loaders, such as litgpt's, strip the template's BOS."""
    if backend.post_processor is None:
        return {}
    text = Tokenizer(models.WordLevel({"a": 0}, "a")).encode("a")
    framed = backend.post_processor.process(text)
    keys = {}
    for role, place in (("bos_token", 0), ("eos_token", -1)):
        if framed.special_tokens_mask[place] and framed.tokens[place] == config.get(role):
            keys[f"add_{role}"] = True
    return keys


def warn_about_model_config(content: bytes | None, vocab_size: int) -> None:
    """Warn if transformers would not load our file as it is beside a config.json with this content."""
    try:
        model_type = json.loads(content or b"")["model_type"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return
    if model_type in _MISTRAL_TYPES and vocab_size > _MISTRAL_VOCAB_SIZE:
        warn(
            f"Beside a config.json with model_type {model_type!r}, transformers may call this tokenizer's pattern "
            "incorrect and advise fix_mistral_regex=True. Ignore that advice: it swaps in Mistral's pattern, which "
            "changes the ids and loses text. Load with fix_mistral_regex=False to silence it."
        )
    if isinstance(model_type, str) and (outcome := _swap_beside(model_type)):
        warn(
            f"Beside a config.json with model_type {model_type!r}, AutoTokenizer {outcome}. Load this tokenizer with "
            "PreTrainedTokenizerFast.from_pretrained, or give a server a folder that holds the tokenizer alone."
        )


@cache
def _swap_beside(model_type: str) -> str | None:
    """The rule changes with each release of transformers, so we let the installed one load a tiny file like ours."""
    from transformers import AutoTokenizer, PretrainedConfig

    config = PretrainedConfig()
    config.model_type = model_type
    probe = Tokenizer(models.WordPiece({"?": 0, "a": 1, "b": 2, "ab": 3}, unk_token="?"))
    with tempfile.TemporaryDirectory() as folder:
        probe.save(str(Path(folder, "tokenizer.json")))
        Path(folder, TOKENIZER_CONFIG).write_text('{"tokenizer_class": "PreTrainedTokenizerFast"}')
        try:
            loaded = AutoTokenizer.from_pretrained(folder, config=config, trust_remote_code=False)
            if loaded.encode("ab ab") == probe.encode("ab ab").ids and loaded.encode("ab") == [3]:
                return None
        except Exception:  # Whatever the other class makes of a file that is not its own.
            return "swaps in that model's own tokenizer class, which cannot read this file"
    return f"swaps in {type(loaded).__name__}, which gives other ids and no error"


def warn_about_neighbours(folder: Path, saved: Collection[str], vocab_size: int) -> None:
    """Name the files, other than those just saved, that change how the tokenizer in this folder loads."""
    found = {path for pattern in _TOKENIZER_FILES for path in folder.glob(pattern) if str(path) not in saved}
    if left := sorted(path.relative_to(folder).as_posix() for path in found):
        warn(
            printable(
                f"{folder} also holds {', '.join(left)}, which this tokenizer did not write. A chat template there "
                "loads as its own, and some tools prefer such files to tokenizer.json. Nothing was deleted: remove "
                "what belongs to another tokenizer, or save to a new folder."
            )
        )
    with suppress(OSError):
        warn_about_model_config((folder / "config.json").read_bytes(), vocab_size)
