"""Any fast tokenizer, from an object, a file, a folder or a Hub name."""

import json
import os
import posixpath
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from io import BytesIO, TextIOWrapper
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

from tokenizers import Encoding, Tokenizer

from ..core.downloads import optional_file
from ..core.errors import ByteSpanError
from ..core.inputs import protect, protect_artifact
from ..core.libraries import quiet_transformers
from ..core.output import printable
from ..core.paths import PathLike, repository_and_subfolder, similar_path
from .chat import CHAT_TEMPLATE_FILE
from .components import is_byte_wordpiece, is_export
from .saving import TOKENIZER_CONFIG
from .special import could_be_eos, usual_roles

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast

# A fast tokenizer, or its folder, its tokenizer.json or its Hub name.
TokenizerLike = Union["PreTrainedTokenizerFast", Tokenizer, PathLike]

# transformers takes this in place of the usual template for a chat that has tools.
TOOL_TEMPLATE_FILE = "additional_chat_templates/tool_use.jinja"
# What slow tokenizers are saved as. transformers can convert these.
_SLOW_FILES = ("vocab.txt", "vocab.json", "*.model")


def load_tokenizer(tokenizer: TokenizerLike) -> Tokenizer:
    """The `tokenizers.Tokenizer` behind it, with no truncation, padding or dropout. The original is not changed."""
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


def require_ours(tokenizer: Tokenizer) -> None:
    """Refuse what is not longest-prefix matching over spelled bytes."""
    if is_export(tokenizer):
        raise ByteSpanError("This tokenizer is an export already. Give the one that it was made from.")
    if not is_byte_wordpiece(tokenizer):
        raise ByteSpanError(
            f"This {type(tokenizer.model).__name__} tokenizer is not as ByteSpanTrainer writes them: WordPiece, after "
            "a ByteLevel step that only spells bytes. If transformers rebuilt it on loading, give its folder instead."
        )


def file_beside(name: str, file: str) -> bytes | None:
    """Another file of the folder or Hub repository that a tokenizer was loaded from, if it is there."""
    path = Path(name).expanduser()
    if path.exists() and not path.is_dir() and path.name != "tokenizer.json":
        return None
    with _explained(f"Cannot read the {file} of {name}", "Try again."):
        if path.exists():
            found: Path | None = (path if path.is_dir() else path.parent) / file
        else:
            repository, subfolder = repository_and_subfolder(name)
            found = optional_file(repository, posixpath.join(subfolder, file))
        return found.read_bytes() if found and os.path.lexists(found) else None


def config_beside(name: str, file: str) -> dict[str, Any]:
    """`file_beside` for a JSON object. It is empty if there is no such file."""
    content = file_beside(name, file)
    try:
        return dict(json.loads(b"{}" if content is None else content).items())
    except (ValueError, AttributeError, RecursionError) as error:
        raise ByteSpanError(printable(f"The {file} of {name} cannot be read ({error}). Correct it.")) from None


def eos_token_of(tokenizer: TokenizerLike, backend: Tokenizer) -> str | None:
    """The EOS that its config names, or else the one that its file leaves no doubt of."""
    token = getattr(tokenizer, "eos_token", None)
    if isinstance(tokenizer, str | os.PathLike):
        token = config_beside(os.fspath(tokenizer), TOKENIZER_CONFIG).get("eos_token")
    if token:
        return str(token["content"] if isinstance(token, dict) else token)
    candidates = could_be_eos(special_tokens_of(backend))
    return usual_roles(candidates).get("eos_token") if len(candidates) == 1 else None


def chat_config_of(tokenizer: TokenizerLike | None) -> dict[str, dict[str, str]]:
    """Its chat "templates" by name, and its special "tokens" by role, which a template may use."""
    config = getattr(tokenizer, "special_tokens_map", {}) | {"chat_template": getattr(tokenizer, "chat_template", None)}
    files = {}
    if isinstance(tokenizer, str | os.PathLike):
        config = config_beside(os.fspath(tokenizer), TOKENIZER_CONFIG)
        files["default"] = file_beside(os.fspath(tokenizer), CHAT_TEMPLATE_FILE)
        files["tool_use"] = files["default"] and file_beside(os.fspath(tokenizer), TOOL_TEMPLATE_FILE)
    # As transformers reads them, with each kind of line end as a line feed.
    templates = {name: TextIOWrapper(BytesIO(file), "utf-8", "replace").read() for name, file in files.items() if file}
    templates = templates or config.get("chat_template") or {}
    if isinstance(templates, list):
        templates = {each["name"]: each["template"] for each in templates}
    named = {
        role: token["content"] if isinstance(token, dict) else token
        for role, token in config.items()
        if role.endswith("_token")
    }
    tokens = {role: token for role, token in named.items() if isinstance(token, str)}
    return {"templates": {"default": templates} if isinstance(templates, str) else templates, "tokens": tokens}


def special_tokens_of(backend: Tokenizer) -> dict[str, int]:
    return {
        token.content: index for index, token in sorted(backend.get_added_tokens_decoder().items()) if token.special
    }


def unknown_eos(special_tokens: Iterable[str]) -> str:
    """The message for a tokenizer of which `eos_token_of` says nothing."""
    candidates = could_be_eos(special_tokens)
    choices = (
        f" It could be {' or '.join(candidates[:5])}{' or another' * (len(candidates) > 5)}." if candidates else ""
    )
    return printable(
        f"No config says which token is this tokenizer's EOS.{choices} Name it with eos_token (--eos-token)."
    )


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
    except ByteSpanError:
        raise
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
    protect(path)
    if path.name == "tokenizer.json":
        protect_artifact(path.parent)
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
