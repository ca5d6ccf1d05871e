"""A trained tokenizer's folder. Writing it needs no transformers, which takes seconds to import."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer

from ..cards import write_card
from ..cards.record import new_record, write_record
from ..core.output import atomic_folder
from .config import TOKENIZER_CONFIG, warn_about_neighbours, write_config

# What transformers writes for a tokenizer with no limit.
_NO_MAX_LENGTH = int(1e30)


def wrapper_options(backend: Tokenizer, roles: dict[str, Any], record: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the transformers class. `roles` are those for special tokens, such as `eos_token`."""
    # Version 4 overwrites a top-level pre-tokenizer's add_prefix_space with the wrapper's, so they must agree.
    wanted = record.get("settings", {}).get("add_prefix_space", False)
    return {
        "add_prefix_space": bool(getattr(backend.pre_tokenizer, "add_prefix_space", wanted)),
        "clean_up_tokenization_spaces": False,
        "model_input_names": ["input_ids", "attention_mask"],
        **{role: token for role, token in roles.items() if token},
    }


def tokenizer_record(size: int, roles: dict[str, Any], training: dict[str, Any]) -> dict[str, Any]:
    named = {role: token for role, token in sorted(roles.items()) if isinstance(token, str)}
    return new_record("tokenizer", {"vocab_size": size, "special_tokens": named} | training)


@contextmanager
def tokenizer_folder(path: str | os.PathLike[str], record: dict[str, Any], saved: list[str]) -> Iterator[Path]:
    """Yield a folder for the stock files, add the record and the card, and publish it whole. `saved` gets the paths."""
    folder = Path(path).expanduser()
    with atomic_folder(path) as staged:
        yield staged
        write_record(staged, record)
        write_card(staged, record, folder)
        saved += sorted(str(folder / file.relative_to(staged)) for file in staged.rglob("*") if file.is_file())
    warn_about_neighbours(folder, saved, record["vocab_size"])


def save_tokenizer_files(
    backend: Tokenizer, roles: dict[str, Any], training: dict[str, Any], path: str | os.PathLike[str]
) -> None:
    """Write what `save_pretrained` would for a tokenizer that has just been trained."""
    config = {"tokenizer_class": "PreTrainedTokenizerFast", "model_max_length": _NO_MAX_LENGTH}
    with tokenizer_folder(path, tokenizer_record(backend.get_vocab_size(), roles, training), []) as staged:
        backend.save(str(staged / "tokenizer.json"))
        config |= wrapper_options(backend, roles, training)
        write_config(staged / TOKENIZER_CONFIG, config, backend, backend.get_added_tokens_decoder())
