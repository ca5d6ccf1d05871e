"""Any fast tokenizer, from an object, a file, a folder or a Hub name."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Union

from tokenizers import Encoding, Tokenizer, models

from ..core.errors import ByteSpanError
from ..core.libraries import quiet_transformers
from ..core.output import printable
from ..core.paths import PathLike, repository_and_subfolder, similar_path
from .components import as_json, steps_of
from .saving import warn_if_loaded_otherwise

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast

# A fast tokenizer, or its folder, its tokenizer.json or its Hub name.
TokenizerLike = Union["PreTrainedTokenizerFast", Tokenizer, PathLike]

# What slow tokenizers are saved as. transformers can convert these.
_SLOW_FILES = ("vocab.txt", "vocab.json", "*.model")


def load_tokenizer(tokenizer: TokenizerLike) -> Tokenizer:
    """The `tokenizers.Tokenizer` behind it, with no truncation, padding or dropout. The original is not changed."""
    backend = backend_of(tokenizer)
    if isinstance(tokenizer, str | os.PathLike) and is_byte_wordpiece(backend):
        name = os.fspath(tokenizer)
        warn_if_loaded_otherwise(name, partial(file_beside, name))
    return backend


def backend_of(tokenizer: TokenizerLike) -> Tokenizer:
    """`load_tokenizer` without its warning, for which transformers may have to be imported."""
    if isinstance(tokenizer, str | os.PathLike):
        backend = _from_name(os.fspath(tokenizer))
    else:
        backend = getattr(tokenizer, "backend_tokenizer", tokenizer)
    if not isinstance(backend, Tokenizer):
        raise ByteSpanError(
            f"A {type(tokenizer).__name__} is not a fast tokenizer. Give a transformers fast tokenizer, "
            "a tokenizers.Tokenizer, a folder, a tokenizer.json or a Hub name."
        )
    has_dropout = getattr(backend.model, "dropout", None)
    # transformers leaves the options of its last call set. A copy forgets whether that split special tokens.
    if backend.truncation or backend.padding or backend.encode_special_tokens or has_dropout:
        backend = Tokenizer.from_str(backend.to_str())
        backend.no_truncation()
        backend.no_padding()
        if has_dropout:
            backend.model.dropout = None
    return backend


def is_byte_wordpiece(tokenizer: Tokenizer) -> bool:
    """Whether it is as the trainer writes them: WordPiece, after one ByteLevel step that only spells bytes."""
    if not isinstance(tokenizer.model, models.WordPiece):
        return False
    steps = steps_of(as_json("pre_tokenizer", tokenizer.pre_tokenizer), "pretokenizers")
    byte_levels = [step for step in steps if step["type"] == "ByteLevel"]
    return len(byte_levels) == 1 and not byte_levels[0]["use_regex"] and not byte_levels[0]["add_prefix_space"]


def require_ours(tokenizer: Tokenizer) -> None:
    """Refuse what is not longest-prefix matching over spelled bytes."""
    if any(
        step["type"] == "ByteLevel" for step in steps_of(as_json("normalizer", tokenizer.normalizer), "normalizers")
    ):
        raise ByteSpanError("This tokenizer is an export already. Give the one that it was made from.")
    if not is_byte_wordpiece(tokenizer):
        raise ByteSpanError(
            f"This {type(tokenizer.model).__name__} tokenizer is not as ByteSpanTrainer writes them: WordPiece, after "
            "a ByteLevel step that only spells bytes. If transformers rebuilt it on loading, give its folder instead."
        )


def file_beside(name: str, file: str) -> bytes | None:
    """Another file of the folder or Hub repository that a tokenizer was loaded from, if it is there."""
    path = Path(name).expanduser()
    with suppress(OSError):
        if path.is_dir():
            return (path / file).read_bytes()
        if path.exists():
            return (path.parent / file).read_bytes() if path.name == "tokenizer.json" else None
        from huggingface_hub import hf_hub_download
        from huggingface_hub.errors import EntryNotFoundError

        repository, subfolder = repository_and_subfolder(name)
        with suppress(EntryNotFoundError):
            return Path(hf_hub_download(repository, file, subfolder=subfolder or None)).read_bytes()
    return None


def encode(tokenizer: Tokenizer, texts: list[str], *, offsets: bool = False) -> list[Encoding]:
    """An `Encoding` for each text, without the special tokens that would frame it."""
    encode_batch = tokenizer.encode_batch if offsets else tokenizer.encode_batch_fast
    with _explained("The tokenizer cannot encode this text", "Check that its unknown token is in its vocabulary."):
        return encode_batch(texts, add_special_tokens=False)


@contextmanager
def _explained(problem: str, fix: str) -> Iterator[None]:
    # tokenizers raises a bare Exception for everything.
    try:
        yield
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise ByteSpanError(f"{printable(problem)}: {printable(cause[:300])}. {fix}") from error


def _from_name(name: str) -> Tokenizer:
    path = Path(name).expanduser()
    if name and path.is_dir():
        if (path / "tokenizer.json").exists():
            return _from_file(path / "tokenizer.json")
        if any(any(path.glob(pattern)) for pattern in _SLOW_FILES):
            with _explained(f"Cannot load the tokenizer in {name}", "Save it again as a fast tokenizer."):
                return _converted(str(path))
        inner = sorted(str(file.parent) for file in path.glob("*/tokenizer.json"))
        fix = f"Give one of its folders: {', '.join(inner)}." if inner else "Give a folder that save_pretrained wrote."
        raise ByteSpanError(printable(f"{name} holds no tokenizer.json. {fix}"))
    if name and path.exists():
        return _from_file(path)
    absent = f"There is no tokenizer at '{name}'"
    suggestion = similar_path(path)
    fix = f"Did you mean '{suggestion}'?" if suggestion else "Give a folder, a file or a Hub name."
    if not name or path.is_absolute() or name.startswith(".") or name.endswith((".json", "/")) or "\\" in name:
        raise ByteSpanError(printable(f"{absent}. {fix}"))
    try:
        with _explained(
            f"{absent}: it is not a local path, and cannot be loaded from the Hub",
            "Check the name and the connection; a private repository needs `hf auth login`.",
        ):
            return _from_hub(name)
    except ByteSpanError as error:
        # Few Hub names have no owner, and an owner is seldom a folder here too.
        if suggestion or len(path.parts) == 1 or os.path.isdir(path.parts[0]):
            if not suggestion:
                fix += " A Hub name is owner/repository; this one could not be loaded."
            raise ByteSpanError(printable(f"{absent}: no such folder or file. {fix}")) from error
        raise


def _from_file(path: Path) -> Tokenizer:
    with _explained(f"{path} is not a tokenizer", "Give a whole tokenizer.json, or its folder."):
        return Tokenizer.from_str(path.read_text(encoding="utf-8-sig"))


def _from_hub(name: str) -> Tokenizer:
    from huggingface_hub import hf_hub_download
    from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

    repository, subfolder = repository_and_subfolder(name)
    try:
        return Tokenizer.from_file(hf_hub_download(repository, "tokenizer.json", subfolder=subfolder or None))
    except LocalEntryNotFoundError:
        raise
    except EntryNotFoundError:
        return _converted(repository, subfolder=subfolder)


def _converted(name: str, **options: str) -> Tokenizer:
    with quiet_transformers():
        from transformers import AutoTokenizer

        return AutoTokenizer.from_pretrained(name, trust_remote_code=False, **options).backend_tokenizer
