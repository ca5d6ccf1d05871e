"""Naming reserved tokens after training. They keep their ids, so a model keeps its shape."""

import json
import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer

from ..cards.manifest import MANIFEST_FILE
from ..core.errors import ByteSpanError
from ..core.output import atomic_folder, claimed_folder, printable
from ..core.paths import PathLike
from .assembly import decoder_for
from .chat import CHAT_TEMPLATE_FILE
from .components import as_json
from .loading import (
    TOOL_TEMPLATE_FILE,
    TokenizerLike,
    config_beside,
    file_beside,
    load_tokenizer,
    require_ours,
    special_tokens_of,
)
from .pipeline import Pipeline
from .pretokens import PreTokenizer, preset_of, special_tokens_in_model
from .saving import TOKENIZER_CONFIG, TOKENIZER_FILES, write_config, write_tokenizer_file
from .special import check_special_token

_RESERVED = re.compile(r"<\|reserved_\d+\|>")
_COPIED = ("README.md", MANIFEST_FILE, CHAT_TEMPLATE_FILE, TOOL_TEMPLATE_FILE)


def name_reserved_tokens(
    tokenizer: TokenizerLike, names: str | Sequence[str], output: PathLike, *, special: bool = True
) -> dict[str, int]:
    """Save a copy of a tokenizer in which the first reserved tokens that are left have these names.

    Args:
        tokenizer: One of our tokenizers, or its folder or its Hub name.
        names: One name, or several.
        output: The new folder.
        special: Whether they stay special. Decoding may skip those, so give False for a tool's markers.

    Returns:
        The id of each name.

    Raises:
        ByteSpanError: If a name is taken, or too few reserved tokens are left.

    >>> from bytespan_hf import ByteSpanTrainer
    >>> tokenizer = ByteSpanTrainer(520, reserved_tokens=2, show_progress=False).train_from_iterator(["the cat"] * 99)
    >>> name_reserved_tokens(tokenizer, "<|tool|>", "named")
    {'<|tool|>': 518}
    """
    with claimed_folder(output, TOKENIZER_FILES), tempfile.TemporaryDirectory() as saved:
        backend = load_tokenizer(tokenizer)
        require_ours(backend)
        renamed = _new_names(backend, [names] if isinstance(names, str) else list(names))
        if hasattr(tokenizer, "save_pretrained"):
            tokenizer.save_pretrained(saved)
        source = os.fspath(tokenizer) if isinstance(tokenizer, str | os.PathLike) else saved
        new = _with_names(backend, renamed, special)
        config = {"tokenizer_class": "PreTrainedTokenizerFast"} | config_beside(source, TOKENIZER_CONFIG)
        for key, value in config.items():
            if key.endswith("_special_tokens") and isinstance(value, list):
                config[key] = [renamed.get(str(name), name) for name in value if special or str(name) not in renamed]
            elif key.endswith("_token") and isinstance(value, str):
                config[key] = renamed.get(value, value)
        with atomic_folder(output) as folder:
            write_tokenizer_file(folder / "tokenizer.json", new)
            write_config(folder / TOKENIZER_CONFIG, config, new, new.get_added_tokens_decoder())
            for file in _COPIED:
                content = file_beside(source, file)
                # A card that is there already may be a model's.
                if content is not None and not (file in _COPIED[:2] and Path(output, file).expanduser().exists()):
                    (folder / file).parent.mkdir(exist_ok=True)
                    (folder / file).write_bytes(content)
    return {name: new.token_to_id(name) for name in renamed.values()}


def _new_names(backend: Tokenizer, names: list[str]) -> dict[str, str]:
    free = list(filter(_RESERVED.fullmatch, special_tokens_of(backend)))
    if len(names) > len(free):
        raise ByteSpanError(
            f"The tokenizer has {len(free)} reserved tokens left, and {len(names)} names were given. Train it with "
            "more reserved_tokens (--reserved-tokens), or use add_tokens and resize the model."
        )
    for name in names:
        if not isinstance(name, str) or not name or names.count(name) > 1 or backend.token_to_id(name) is not None:
            raise ByteSpanError(printable(f"{name!r} cannot be a new name. Give a string that is not yet a token."))
        check_special_token(
            name, Pipeline(pre_tokenizer="none", continuing_subword_prefix=backend.model.continuing_subword_prefix)
        )
    return dict(zip(free, names, strict=False))


def _with_names(backend: Tokenizer, renamed: dict[str, str], special: bool) -> Tokenizer:
    file: dict[str, Any] = json.loads(backend.to_str())
    file["model"]["vocab"] = {renamed.get(name, name): index for name, index in file["model"]["vocab"].items()}
    for token in file["added_tokens"]:
        if token["content"] in renamed:
            token |= {"content": renamed[token["content"]], "special": special}
    new = Tokenizer.from_str(json.dumps(file))
    new.decoder = decoder_for(new, new.get_vocab())
    # The pre-tokenizer may list special tokens' names, to cut those that are to be text.
    preset = preset_of(backend)
    if preset and preset.is_that_of(backend):
        new.pre_tokenizer = preset.component(special_tokens_in_model(new))
    else:
        old_cuts, new_cuts = (
            PreTokenizer("", "none").component(special_tokens_in_model(each))[0] for each in (backend, new)
        )
        if file["pre_tokenizer"]["pretokenizers"][0] == as_json("pre_tokenizer", old_cuts):
            new.pre_tokenizer[0] = new_cuts
    return new
