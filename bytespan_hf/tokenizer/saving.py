"""A tokenizer's folder: a config that transformers 4.57 and 5 both read, and warnings of what would override it.

Writing it needs no transformers, which takes seconds to import.
"""

import json
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tokenizers import AddedToken, Tokenizer, models

from ..cards import write_card
from ..cards.manifest import MANIFEST_FILE, new_manifest, write_manifest
from ..core.errors import warn
from ..core.libraries import quiet_transformers
from ..core.output import atomic_folder, printable
from ..core.paths import PathLike
from .chat import CHAT_TEMPLATE_FILE
from .components import is_byte_wordpiece, is_export
from .special import ROLES

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast

# What transformers writes for a tokenizer with no limit.
_NO_MAX_LENGTH = int(1e30)
TOKENIZER_CONFIG = "tokenizer_config.json"
TOKENIZER_FILES = ("tokenizer.json", TOKENIZER_CONFIG, MANIFEST_FILE)

# In transformers 5, a model's own tokenizer class keeps only the vocabulary of a file, and builds its own tokenizer
# around that, which gives other ids. Each of these entries is read by such classes alone, and makes them fail.
_STOP = (
    "This tokenizer class would give wrong ids for a ByteSpan tokenizer. Load it with "
    "PreTrainedTokenizerFast.from_pretrained(folder), and pass that object on, as processing_class in TRL. "
    "Give a server a folder that holds the tokenizer alone"
)
_STOPS_BPE = {"merges": [[_STOP, ""]]}
# For the classes that are no BPE. Only the first shows the message, and only the second is saved again.
_STOPS_OTHERS = {"gguf_file": _STOP, "model": _STOP}


def wrapper_options(backend: Tokenizer, roles: dict[str, Any], training: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the transformers class. `roles` are those for special tokens, such as `eos_token`."""
    # Version 4 overwrites a top-level pre-tokenizer's add_prefix_space with the wrapper's, so they must agree.
    wanted = training.get("settings", {}).get("add_prefix_space", False)
    return {
        "add_prefix_space": bool(getattr(backend.pre_tokenizer, "add_prefix_space", wanted)),
        "clean_up_tokenization_spaces": False,
        "model_input_names": ["input_ids", "attention_mask"],
        **{role: token for role, token in roles.items() if token},
    }


def tokenizer_manifest(size: int, roles: dict[str, Any], training: dict[str, Any]) -> dict[str, Any]:
    named = {role: token for role, token in sorted(roles.items()) if isinstance(token, str)}
    return new_manifest("tokenizer", {"vocab_size": size, "special_tokens": named} | training)


@contextmanager
def tokenizer_folder(path: PathLike, manifest: dict[str, Any], saved: list[str]) -> Iterator[Path]:
    """Yield a folder for the stock files, add the manifest and card, and publish it whole. `saved` gets the paths."""
    folder = Path(path).expanduser()
    with atomic_folder(path) as staged:
        yield staged
        write_manifest(staged, manifest)
        write_card(staged, manifest, folder)
        saved += sorted(str(folder / file.relative_to(staged)) for file in staged.rglob("*") if file.is_file())
    warn_about_neighbours(folder, saved, manifest["vocab_size"])


def save_tokenizer_files(
    path: PathLike, backend: Tokenizer, roles: dict[str, Any], training: dict[str, Any], chat_template: str | None
) -> None:
    """Write what `save_pretrained` would for a tokenizer that has just been trained."""
    config = {"tokenizer_class": "PreTrainedTokenizerFast", "model_max_length": _NO_MAX_LENGTH}
    with tokenizer_folder(path, tokenizer_manifest(backend.get_vocab_size(), roles, training), []) as staged:
        write_tokenizer_file(staged / "tokenizer.json", backend)
        config |= wrapper_options(backend, roles, training)
        write_config(staged / TOKENIZER_CONFIG, config, backend, backend.get_added_tokens_decoder())
        if chat_template:
            (staged / CHAT_TEMPLATE_FILE).write_bytes(chat_template.encode())


def write_tokenizer_file(path: Path, backend: Tokenizer) -> None:
    file = json.loads(backend.to_str())
    if is_byte_wordpiece(backend) or is_export(backend):
        file["model"] |= _STOPS_BPE
    path.write_bytes(json.dumps(file, indent=2, ensure_ascii=False).encode())


_GENERIC_CLASSES = ("ByteSpanTokenizer", "TokenizersBackend", "PreTrainedTokenizer")
# Version 5 notes how it loaded the tokenizer.
_LOADER_KEYS = ("backend", "is_local", "local_files_only")
# transformers takes a vocabulary of over this size, beside such a model, for Mistral's own.
_MISTRAL_VOCAB_SIZE, _MISTRAL_TYPES = 100_000, ("mistral", "mistral3", "ministral", "pixtral", "voxtral")
# What other tokenizers are saved as.
_OTHERS_FILES = (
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
    extra = config.pop("extra_special_tokens", None)
    listed = config.pop("additional_special_tokens", None)
    if not listed and isinstance(extra, list):
        listed = extra
    if listed:
        config["additional_special_tokens"] = listed
    other_roles = [key for key in config if key.endswith("_token") and key not in ROLES]
    named = {role: config[role] for role in other_roles if isinstance(config[role], str)}
    if named:
        config["extra_special_tokens"] = named
    return config


def repair_config(
    path: Path, tokenizer: "PreTrainedTokenizerFast", added_tokens: dict[int, AddedToken] | None = None
) -> None:
    """Make portable the config that transformers has just saved for this tokenizer, or for an export of it."""
    config = json.loads(path.read_bytes()) | {"model_input_names": list(tokenizer.model_input_names)}
    if hasattr(tokenizer, "training_record"):  # Ours, or a user's subclass of it.
        config["tokenizer_class"] = "ByteSpanTokenizer"
    write_config(path, config, tokenizer.backend_tokenizer, added_tokens or tokenizer.added_tokens_decoder)


def write_config(path: Path, config: dict[str, Any], backend: Tokenizer, added_tokens: dict[int, AddedToken]) -> None:
    config |= _framing_keys(config, backend)
    if is_byte_wordpiece(backend) or is_export(backend):
        config |= _STOPS_BPE | _STOPS_OTHERS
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
            "changes the ids and loses text."
        )
    if isinstance(model_type, str) and model_type and _swaps_in_another_class(model_type):
        warn(
            f"Beside a config.json with model_type {model_type!r}, AutoTokenizer swaps in that model's own tokenizer "
            "class, which cannot read this file. Load this tokenizer with PreTrainedTokenizerFast.from_pretrained, or "
            "give a server a folder that holds the tokenizer alone."
        )


@cache
def _swaps_in_another_class(model_type: str) -> bool:
    """The rule changes with each release of transformers, so we let the installed one load a tiny file like ours."""
    with quiet_transformers():
        from transformers import AutoTokenizer, PretrainedConfig

    config = PretrainedConfig()
    config.model_type = model_type
    probe = Tokenizer(models.WordPiece({"?": 0, "a": 1, "b": 2, "ab": 3}, unk_token="?"))
    with tempfile.TemporaryDirectory() as folder:
        probe.save(str(Path(folder, "tokenizer.json")))
        Path(folder, TOKENIZER_CONFIG).write_text(json.dumps({"tokenizer_class": "PreTrainedTokenizerFast"}))
        try:
            loaded = AutoTokenizer.from_pretrained(folder, config=config, trust_remote_code=False)
            return loaded.encode("ab ab") != probe.encode("ab ab").ids or loaded.encode("ab") != [3]
        except Exception:  # Whatever the other class makes of a file that is not its own.
            return True


def warn_about_neighbours(folder: Path, saved: Collection[str], vocab_size: int) -> None:
    """Name the files, other than those just saved, that change how the tokenizer in this folder loads."""
    found = {path for pattern in _OTHERS_FILES for path in folder.glob(pattern) if str(path) not in saved}
    left = sorted(path.relative_to(folder).as_posix() for path in found)
    if left:
        warn(
            printable(
                f"{folder} also holds {', '.join(left)}, which this tokenizer did not write. A chat template there "
                "loads as its own, and some tools prefer such files to tokenizer.json. Nothing was deleted: remove "
                "what belongs to another tokenizer, or save to a new folder."
            )
        )
    with suppress(OSError):
        warn_about_model_config((folder / "config.json").read_bytes(), vocab_size)
