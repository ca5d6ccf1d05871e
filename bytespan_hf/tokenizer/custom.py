"""The user's own pre-tokenizer: checked for losing text, and run through `tokenizers`."""

import json
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
from tokenizers import Regex, Tokenizer, models, pre_tokenizers

from ..core.errors import ByteSpanError
from ..core.jit import offsets_of
from .components import as_json, canonical, from_json
from .patterns import PRESETS

_BYTE_LEVEL_PATTERN = r"'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+"
_REGEX_MARK = "regex:"
_PROBES = [
    *("two words", " a  b ", "a\n\tb\r\n", "It's 1,234.5!", "naïve e\u0301 किताबें 中文 😀\u200d\u3000٣"),
    *(f"a{chr(code)}b" for code in range(128)),
]


def describe_pre_tokenizer(value: Any) -> str:
    """A preset's name as it is, or JSON for a pre-tokenizer that cuts the same and cannot lose text."""
    if isinstance(value, str) and value in PRESETS:
        return value
    if isinstance(value, str) and value.startswith(_REGEX_MARK):
        try:
            value = Regex(value.removeprefix(_REGEX_MARK))
        except Exception as error:
            raise ByteSpanError(f"pre_tokenizer={value!r} is not a valid pattern ({error}). Correct it.") from None
    if isinstance(value, Regex):
        value = pre_tokenizers.Split(value, "isolated")
    is_json = isinstance(value, dict) or (isinstance(value, str) and value.startswith('{"'))
    if not is_json and not isinstance(value, pre_tokenizers.PreTokenizer):
        raise ByteSpanError(
            f"pre_tokenizer={value!r} is not known. Choose one of: {', '.join(PRESETS)}. For a pattern of your own, "
            f'give a tokenizers.Regex or "{_REGEX_MARK}PATTERN"; any pre-tokenizer of `tokenizers` will do too.'
        )
    steps = list(_lossless_steps(as_json("pre_tokenizer", value)))
    return canonical({"type": "Sequence", "pretokenizers": steps}) if steps else "none"


def _lossless_steps(step: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if step["type"] == "Sequence":
        yield from chain.from_iterable(map(_lossless_steps, step["pretokenizers"]))
    elif step["type"] == "ByteLevel":
        # We spell the bytes ourselves, last of all, so only its cuts are kept.
        if step["add_prefix_space"]:
            raise ByteSpanError(
                "This pre_tokenizer changes text: 'two words' becomes ' two words'. Write "
                "ByteLevel(add_prefix_space=False), and give the trainer add_prefix_space=True if you want that space."
            )
        if step.get("use_regex", True):
            yield as_json("pre_tokenizer", pre_tokenizers.Split(Regex(_BYTE_LEVEL_PATTERN), "isolated"))
    else:
        component = from_json("pre_tokenizer", step)
        named = [step.get("delimiter"), *step.get("pattern", {}).values()]
        for text in [*_PROBES, *(f"a{text}b" for text in named if text)]:
            if "".join(pieces := [piece for piece, _ in component.pre_tokenize_str(text)]) != text:
                raise _loses_text(f"{text!r} becomes {pieces}")
        if step.get("behavior") == "Removed" and not step.get("invert"):
            raise _loses_text(f"it removes whatever matches {step.get('pattern', 'punctuation')}")
        # A pattern that keeps only its matches may still miss some rare character, which then stands alone.
        yield step | {"behavior": "Isolated", "invert": False} if step.get("behavior") == "Removed" else step


def _loses_text(example: str) -> ByteSpanError:
    return ByteSpanError(
        f"This pre_tokenizer drops or changes text, so decoding could not restore it: {example}. "
        'Use a preset such as "general", a tokenizers.Regex, or Split(..., behavior="isolated").'
    )


def custom_steps(description: str) -> list[pre_tokenizers.PreTokenizer]:
    return [from_json("pre_tokenizer", step) for step in json.loads(description)["pretokenizers"]]


@lru_cache(maxsize=8)
def _piece_finder(description: str) -> Tokenizer:
    """One token for each piece. Unlike `pre_tokenize_str`, encoding lets go of the GIL and makes no strings."""
    tokenizer = Tokenizer(models.WordLevel({"": 0}, unk_token=""))
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(custom_steps(description))
    return tokenizer


def custom_pieces(
    description: str, data: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of the pieces of each `data[start:end]`."""
    view = data.data
    # A byte of a broken character, which only rows of byte ids can hold, is seen as a question mark.
    texts = [
        str(view[start:end], "utf-8", "surrogateescape").encode(errors="replace").decode()
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True)
    ]
    offsets = [encoding.offsets for encoding in _piece_finder(description).encode_batch(texts)]
    sizes = np.fromiter(map(len, offsets), np.int64, len(offsets))
    stretch = np.repeat(np.arange(len(texts)), sizes)
    bounds = np.fromiter(chain.from_iterable(chain.from_iterable(offsets)), np.int64, 2 * len(stretch)).reshape(-1, 2)
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    for index in np.flatnonzero(np.bincount(stretch, bounds[:, 1] - bounds[:, 0], len(texts)) != lengths)[:1]:
        kept = "".join(texts[index][start:end] for start, end in offsets[index])
        raise _loses_text(f"{texts[index][:60]!r} becomes {kept[:60]!r}")
    joined = np.frombuffer("".join(texts).encode(), np.uint8)
    byte_of = np.append(np.flatnonzero(joined & 0xC0 != 0x80), len(joined))
    bounds = (
        byte_of[bounds + offsets_of(lengths)[stretch, None]] + (starts - offsets_of(ends - starts)[:-1])[stretch, None]
    )
    return bounds[:, 0], bounds[:, 1]
