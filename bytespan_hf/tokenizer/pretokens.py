"""Pre-token boundaries: the stock components that we ship, and the kernels that make the same cuts.

Two kinds of cut are added to any pattern. A long run is cut between characters. And the continuation prefix, where it
would open a pre-token, stands alone, since WordPiece would take "###" for the continuation of "#".
"""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from tokenizers import Regex, Tokenizer, models, pre_tokenizers

from ..core.errors import ByteSpanError
from ..core.jit import offsets_of, read_only
from ..core.libraries import explained
from ..core.limits import MAX_PRETOKEN_BYTES, MAX_PRETOKEN_CHARACTERS
from .components import as_json, canonical, from_json, steps_of
from .cutting import (
    LETTER,
    NUMBER,
    UNDERSCORE,
    UPPER,
    character_classes,
    classes_after_a_space,
    finder,
    mark_general_stops,
)
from .patterns import PATTERNS, PRESETS, literal
from .tokens import is_spelling, unspell

# Enough for a usual table of text, so that little Python runs between the kernels.
_BLOCK_SIZE = 1 << 18
FinderArguments = tuple[np.ndarray, np.ndarray, bool, int, int, np.ndarray, np.ndarray]


class Block(NamedTuple):
    """Some pre-tokens."""

    starts: np.ndarray
    ends: np.ndarray


@dataclass(frozen=True)
class PreTokenizer:
    """The boundaries of a tokenizer with this continuation prefix.

    >>> PreTokenizer("##", "words").split(b"It's\\n### 42")
    [b'It', b"'s", b'\\n', b'##', b'#', b' 42']
    """

    prefix: str
    # A preset's name, or what `describe_pre_tokenizer` gave. The preset "none" follows one of the user's own.
    pattern: str = "gpt2"
    max_digits: int | None = None
    max_characters: int = MAX_PRETOKEN_CHARACTERS

    @property
    def _preset(self) -> str:
        return self.pattern if self.pattern in PATTERNS else "none"

    def _clashing_bytes(self) -> tuple[bytes, bool]:
        """The bytes that are spelled like the prefix, if there are any, and whether they are whole characters."""
        try:
            clash = unspell(self.prefix)
        except KeyError:
            return b"", True
        return clash, clash.decode(errors="ignore").encode() == clash

    def left_whole(self, special_tokens: Iterable[str]) -> list[str]:
        """The names that a pre-token can hold. WordPiece has them in its vocabulary, and would match them there."""
        names = sorted(name for name in special_tokens if len(name) > 1 and is_spelling(name))
        if not names or self.pattern == "none" or self.pattern not in PRESETS:
            return names
        pieces = replace(self, prefix="").component().pre_tokenize_str
        return [name for name in names if len(pieces(name)) == 1]

    def is_that_of(self, tokenizer: Tokenizer) -> bool:
        stored = as_json("pre_tokenizer", tokenizer.pre_tokenizer)
        # Earlier releases made no cuts in names.
        choices = (), special_tokens_in_model(tokenizer)
        return any(stored == as_json("pre_tokenizer", self.component(names)) for names in choices)

    def component(self, special_tokens: Iterable[str] = ()) -> pre_tokenizers.PreTokenizer:
        """The stock components for the file. A preset is one pattern, as a second pass would slow encoding."""
        # A name reaches the pre-tokenizer only if it is to be text. Its first character then stands alone.
        names = "|".join(f"{literal(name[0])}(?={literal(name[1:])})" for name in self.left_whole(special_tokens))
        clash, is_text = self._clashing_bytes()
        alternatives = [literal(clash.decode())] if clash and is_text else []
        alternatives += PATTERNS[self._preset](self.max_characters, self.max_digits)
        steps = [
            *([pre_tokenizers.Split(Regex(names), "isolated")] if names else []),
            *([] if self.pattern in PATTERNS else _custom_steps(self.pattern)),
            pre_tokenizers.Split(Regex("|".join(alternatives)), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
        if not is_text:
            steps.append(pre_tokenizers.Split(Regex(r"\G" + literal(self.prefix)), "isolated"))
        return pre_tokenizers.Sequence(steps)

    def finder_arguments(self, data: np.ndarray, classes: np.ndarray) -> FinderArguments:
        """What a `finder` needs to know of this pre-tokenizer, and the marks that speed it up on this text."""
        clash, is_text = self._clashing_bytes()
        marks = np.empty(max(len(data) - 1, 0) if self._preset == "general" else 0, np.uint8)
        if len(marks):
            first_of_clash = clash[0] if clash else 0x80
            mark_general_stops(data[:-1], data[1:], bool(self.max_digits), first_of_clash, marks)
        digits = self.max_digits or {"cl100k": 3, "o200k": 3, "none": 0}.get(self._preset, self.max_characters)
        rules = classes, np.frombuffer(clash, np.uint8), is_text, self.max_characters, digits
        return *rules, marks, np.packbits(marks, bitorder="little")

    def blocks(self, data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Iterator[Block]:
        """Cut each `data[start:end]` into pre-tokens. The blocks' arrays are reused."""
        if self.pattern not in PATTERNS:
            starts, ends = _custom_pretokens(self.pattern, data, starts, ends)
        data, starts, ends = map(read_only, (data, starts, ends))
        find, arguments = finder(self._preset), self.finder_arguments(data, character_classes(data))
        block_size = min(_BLOCK_SIZE, len(data) + 1)
        found = np.empty((2, block_size + MAX_PRETOKEN_BYTES), np.int64)
        segment = position = 0
        while segment < len(starts):
            count, segment, position = find(data, starts, ends, segment, position, block_size, found, *arguments)
            yield Block(found[0, :count], found[1, :count])

    def spaced_words(self, data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which pre-tokens are one space and then a word or a number, and which of those have a capital letter."""
        classes = np.empty(len(starts), np.uint16)
        clash = np.frombuffer(self._clashing_bytes()[0], np.uint8)
        classes_after_a_space(*map(read_only, (data, starts, ends)), character_classes(data), clash, classes)
        return classes & (LETTER | NUMBER | UNDERSCORE) != 0, classes == UPPER

    def split(self, text: bytes) -> list[bytes]:
        blocks = self.blocks(np.frombuffer(text, np.uint8), np.array([0]), np.array([len(text)]))
        return [text[start:end] for starts, ends in blocks for start, end in zip(starts, ends, strict=True)]


def special_tokens_in_model(tokenizer: Tokenizer) -> list[str]:
    """Those that were there in training. WordPiece does not know one that was added later."""
    names = (token.content for token in tokenizer.get_added_tokens_decoder().values() if token.special)
    return [name for name in names if tokenizer.model.token_to_id(name) is not None]


def preset_of(tokenizer: Tokenizer) -> PreTokenizer | None:
    """The preset that a tokenizer of ours was trained with, or None if it has any other pattern."""
    if tokenizer.pre_tokenizer is None:
        return None
    stored = as_json("pre_tokenizer", tokenizer.pre_tokenizer)
    prefix = getattr(tokenizer.model, "continuing_subword_prefix", None) or ""
    digit_caps = [int(cap) for cap in re.findall(r"p\{N\}\{1,(\d+)\}", json.dumps(stored))]
    if has_fewer_cuts(tokenizer):
        return PreTokenizer(prefix, "general", digit_caps[0] if digit_caps else None)
    for max_digits in (None, *digit_caps):
        for name in PATTERNS:
            preset = PreTokenizer(prefix, name, max_digits)
            if preset.is_that_of(tokenizer):
                return preset
    return None


# Of the presets, only the one that `has_fewer_cuts` looks for has ever held this.
_SIGN_OF_FEWER_CUTS = r"(?<! )[\p{L}\p{M}\x{200c}\x{200d}_"


def has_fewer_cuts(tokenizer: Tokenizer) -> bool:
    """Whether this is a default file of version 0.2, which does not cut before a word that has no space."""
    first = next(steps_of(as_json("pre_tokenizer", tokenizer.pre_tokenizer), "pretokenizers"), {})
    return _SIGN_OF_FEWER_CUTS in first.get("pattern", {}).get("Regex", "")


def count_pretokens(data: np.ndarray, offsets: np.ndarray) -> int:
    """How many pre-tokens the plain `ByteLevel` pre-tokenizer finds in these documents."""
    plain = PreTokenizer("", "gpt2", max_characters=len(data) + 16)
    return sum(len(block.starts) for block in plain.blocks(data, offsets[:-1], offsets[1:]))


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
        with explained(f"pre_tokenizer={value!r} is not a valid pattern", "Correct it."):
            value = Regex(value.removeprefix(_REGEX_MARK))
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
            pieces = [piece for piece, _ in component.pre_tokenize_str(text)]
            if "".join(pieces) != text:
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


def _custom_steps(description: str) -> list[pre_tokenizers.PreTokenizer]:
    return [from_json("pre_tokenizer", step) for step in json.loads(description)["pretokenizers"]]


@lru_cache(maxsize=8)
def _pretoken_finder(description: str) -> Tokenizer:
    """One token for each piece. Unlike `pre_tokenize_str`, encoding lets go of the GIL and makes no strings."""
    tokenizer = Tokenizer(models.WordLevel({"": 0}, unk_token=""))
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(_custom_steps(description))
    return tokenizer


def _custom_pretokens(
    description: str, data: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of the pieces of each `data[start:end]`."""
    view = data.data
    # A byte of a broken character, which only rows of byte ids can hold, is seen as a question mark.
    texts = [
        str(view[start:end], "utf-8", "surrogateescape").encode(errors="replace").decode()
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True)
    ]
    offsets = [encoding.offsets for encoding in _pretoken_finder(description).encode_batch(texts)]
    sizes = np.fromiter(map(len, offsets), np.int64, len(offsets))
    segment = np.repeat(np.arange(len(texts)), sizes)
    bounds = np.fromiter(chain.from_iterable(chain.from_iterable(offsets)), np.int64, 2 * len(segment)).reshape(-1, 2)
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    loses_text = np.bincount(segment, bounds[:, 1] - bounds[:, 0], len(texts)) != lengths
    if loses_text.any():
        index = int(loses_text.argmax())
        kept = "".join(texts[index][start:end] for start, end in offsets[index])
        raise _loses_text(f"{texts[index][:60]!r} becomes {kept[:60]!r}")
    joined = np.frombuffer("".join(texts).encode(), np.uint8)
    byte_of = np.append(np.flatnonzero(joined & 0xC0 != 0x80), len(joined))
    # From characters in each text, to bytes in the joined texts, to bytes in the data.
    bounds = byte_of[bounds + offsets_of(lengths)[segment, None]]
    bounds += (starts - offsets_of(ends - starts)[:-1])[segment, None]
    return bounds[:, 0], bounds[:, 1]
