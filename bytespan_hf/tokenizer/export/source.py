"""The tokenizer to export, with the roles of its special tokens and its chat template."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer, models

from ...core.errors import ByteSpanError
from ...core.output import printable
from ..config import TOKENIZER_CONFIG
from ..loading import load_tokenizer
from ..special import usual_roles


def steps_of(component: dict[str, Any] | None, key: str) -> Iterator[dict[str, Any]]:
    """The steps of a part of tokenizer.json, whose Sequence lists them under this key."""
    if component and component["type"] == "Sequence":
        for step in component[key]:
            yield from steps_of(step, key)
    elif component:
        yield component


def load_backend(tokenizer: Any) -> Tokenizer:
    """Refuses what is not longest-prefix matching over spelled bytes."""
    backend = load_tokenizer(tokenizer)
    file = json.loads(backend.to_str())
    if any(step["type"] == "ByteLevel" for step in steps_of(file["normalizer"], "normalizers")):
        raise ByteSpanError("This tokenizer is an export already. Give the one that it was made from.")
    spelling = [step for step in steps_of(file["pre_tokenizer"], "pretokenizers") if step["type"] == "ByteLevel"]
    only_spells = [not (step["use_regex"] or step["add_prefix_space"]) for step in spelling] == [True]
    if not isinstance(backend.model, models.WordPiece) or not only_spells:
        raise ByteSpanError(
            f"This {type(backend.model).__name__} tokenizer is not as ByteSpanTrainer writes them: WordPiece, after a "
            "ByteLevel step that only spells bytes. If transformers rebuilt it on loading, give its folder instead."
        )
    return backend


def load_wrapper(tokenizer: Any, backend: Tokenizer) -> Any:
    """The transformers tokenizer. With no config to say otherwise, special tokens have their usual roles."""
    from transformers import PreTrainedTokenizerFast

    if hasattr(tokenizer, "backend_tokenizer"):
        return tokenizer
    if isinstance(tokenizer, str | os.PathLike) and (place := _place_of_config(os.fspath(tokenizer))):
        try:
            wrapper = PreTrainedTokenizerFast.from_pretrained(place[0], subfolder=place[1])
            wrapper.loaded_from_subfolder = place[1]
            return wrapper
        except Exception as error:  # A damaged config fails in many ways.
            raise ByteSpanError(
                printable(f"The {TOKENIZER_CONFIG} of {tokenizer} cannot be loaded: {error}. Correct or remove it.")
            ) from error
    special = [token.content for _, token in sorted(backend.get_added_tokens_decoder().items()) if token.special]
    options = {"clean_up_tokenization_spaces": False, "model_input_names": ["input_ids", "attention_mask"]}
    return PreTrainedTokenizerFast(tokenizer_object=backend, **options, **usual_roles(special))


def _place_of_config(name: str) -> tuple[str, str] | None:
    path = Path(name).expanduser()
    if not path.exists():
        owner, _, rest = name.partition("/")
        repository, _, subfolder = rest.partition("/")
        return f"{owner}/{repository}".rstrip("/"), subfolder
    folder = path.parent if path.name == "tokenizer.json" else path
    return (str(folder), "") if (folder / TOKENIZER_CONFIG).is_file() else None


def further_eos_ids(wrapper: Any) -> list[int]:
    """The ids besides the tokenizer's EOS that the model beside it stops at, by its generation_config.json."""
    from transformers.utils import cached_file

    if not wrapper.name_or_path:
        return []
    try:
        file = cached_file(
            wrapper.name_or_path, "generation_config.json", subfolder=getattr(wrapper, "loaded_from_subfolder", "")
        )
    except OSError:  # There is no model beside the tokenizer.
        return []
    try:
        listed = json.loads(Path(file).read_bytes()).get("eos_token_id")
        ids = [] if listed is None else [listed] if isinstance(listed, int) else [int(each) for each in listed]
    except (ValueError, TypeError, AttributeError) as error:
        raise ByteSpanError(printable(f"{file} cannot be read ({error}). Correct or remove it.")) from None
    return [each for each in dict.fromkeys(ids) if each != wrapper.eos_token_id and 0 <= each < len(wrapper)]
