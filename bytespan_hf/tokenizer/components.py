"""Parts of a `tokenizers.Tokenizer` as JSON, which can be compared, stored and sent to other processes."""

import json
from collections.abc import Iterator
from typing import Any

from tokenizers import Tokenizer, models

from ..core.libraries import explained


def as_json(part: str, component: Any) -> Any:
    """A "normalizer" or "pre_tokenizer" as tokenizer.json spells it. It may be given in that form already."""
    fix = "Build it from the parts in `tokenizers`, with no Python code of your own."
    with explained(f"This {part} cannot be written to tokenizer.json", fix):
        if isinstance(component, str | dict):
            component = from_json(part, json.loads(component) if isinstance(component, str) else component)
        holder = Tokenizer(models.BPE())
        setattr(holder, part, component)
        return json.loads(holder.to_str())[part]


def from_json(part: str, description: Any) -> Any:
    file = {"model": {"type": "BPE", "vocab": {}, "merges": []}, part: description}
    return getattr(Tokenizer.from_str(json.dumps(file)), part)


def canonical(description: Any) -> str:
    return json.dumps(description, sort_keys=True, ensure_ascii=False, separators=(",", ":"))


def steps_of(component: dict[str, Any] | None, key: str) -> Iterator[dict[str, Any]]:
    """The steps of a part of tokenizer.json, whose Sequence lists them under this key."""
    if component and component["type"] == "Sequence":
        for step in component[key]:
            yield from steps_of(step, key)
    elif component:
        yield component


def is_byte_wordpiece(tokenizer: Tokenizer) -> bool:
    """Whether it is as the trainer writes them: WordPiece, after one ByteLevel step that only spells bytes."""
    if not isinstance(tokenizer.model, models.WordPiece):
        return False
    steps = steps_of(as_json("pre_tokenizer", tokenizer.pre_tokenizer), "pretokenizers")
    byte_levels = [step for step in steps if step["type"] == "ByteLevel"]
    return len(byte_levels) == 1 and not byte_levels[0]["use_regex"] and not byte_levels[0]["add_prefix_space"]


def is_export(tokenizer: Tokenizer) -> bool:
    """Whether it is as `export` writes them for tokenizers 1.0: WordPiece, after a normalizer that spells bytes."""
    steps = steps_of(as_json("normalizer", tokenizer.normalizer), "normalizers")
    return isinstance(tokenizer.model, models.WordPiece) and any(step["type"] == "ByteLevel" for step in steps)
