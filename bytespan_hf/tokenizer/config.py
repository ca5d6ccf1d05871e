"""One spelling of tokenizer_config.json that transformers 4.57 and 5 both read, whichever of them saved it."""

import json
from pathlib import Path
from typing import Any

from .special import ROLES

TOKENIZER_CONFIG = "tokenizer_config.json"

_GENERIC_CLASSES = ("ByteSpanTokenizer", "TokenizersBackend", "PreTrainedTokenizer")
# Version 5 notes how it loaded the tokenizer.
_LOADER_KEYS = ("backend", "is_local", "local_files_only")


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


def repair_config(path: Path, tokenizer: Any) -> None:
    """Make portable the config that transformers has just saved for this tokenizer."""
    config = json.loads(path.read_bytes()) | {"model_input_names": list(tokenizer.model_input_names)}
    if any(kind.__name__ == "ByteSpanTokenizer" for kind in type(tokenizer).__mro__):
        config["tokenizer_class"] = "ByteSpanTokenizer"
    # With this entry, loaders ignore any special_tokens_map.json that another tokenizer left in the folder.
    config["added_tokens_decoder"] = {i: token.__getstate__() for i, token in tokenizer.added_tokens_decoder.items()}
    path.write_bytes(json.dumps(portable_config(config), indent=2, sort_keys=True, ensure_ascii=False).encode() + b"\n")
