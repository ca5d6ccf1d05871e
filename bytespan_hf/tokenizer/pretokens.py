"""Pre-token boundaries: the stock components that we ship, and the boundaries for training.

Two kinds of cut are added to any pattern. A long run is cut between characters. And the continuation prefix, where it
would open a pre-token, stands alone, since WordPiece would take "###" for the continuation of "#".

The file cuts where training does, but for "general" with a prefix: see `patterns.general_with_prefix`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from tokenizers import Regex, pre_tokenizers

from ..core.jit import read_only
from ..core.limits import MAX_PRETOKEN_BYTES, MAX_PRETOKEN_CHARACTERS
from .alphabet import unspell
from .characters import character_classes
from .custom import custom_pieces, custom_steps
from .cutting import finder, mark_general_stops, skip_to_words
from .patterns import PATTERNS, general_with_prefix, literal

# Enough for a usual table of text, so that little Python runs between the kernels.
_BLOCK_SIZE = 1 << 18


class Block(NamedTuple):
    """Some pre-tokens of training."""

    starts: np.ndarray
    ends: np.ndarray
    # Whether the file cuts at each start too. Where it does not, the first token takes the continuation prefix.
    opens: np.ndarray


@dataclass(frozen=True)
class PreTokenizer:
    """The boundaries of a tokenizer with this continuation prefix.

    >>> PreTokenizer("##", "words").split(b"It's\\n### 42")
    [b'It', b"'s", b'\\n', b'##', b'#', b' 42']
    """

    prefix: str
    # A preset's name, or what `custom.describe_pre_tokenizer` gave. The preset "none" follows one of the user's own.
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

    @property
    def file_cuts_less(self) -> bool:
        return self.pattern == "general" and self.prefix != ""

    def component(self) -> pre_tokenizers.PreTokenizer:
        """The stock components for the tokenizer's file."""
        return self._component(general_with_prefix if self.file_cuts_less else PATTERNS[self._preset])

    def training_component(self) -> pre_tokenizers.PreTokenizer:
        """Stock components that make all of training's cuts."""
        return self._component(PATTERNS[self._preset])

    def _component(self, pattern: Callable[[int, int | None], list[str]]) -> pre_tokenizers.PreTokenizer:
        """A preset does all its cutting in one pattern, as a second pass would slow encoding."""
        clash, is_text = self._clashing_bytes()
        alternatives = [literal(clash.decode())] if clash and is_text else []
        alternatives += pattern(self.max_characters, self.max_digits)
        steps = [
            *([] if self.pattern in PATTERNS else custom_steps(self.pattern)),
            pre_tokenizers.Split(Regex("|".join(alternatives)), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
        if not is_text:
            steps.append(pre_tokenizers.Split(Regex(r"\G" + literal(self.prefix)), "isolated"))
        return pre_tokenizers.Sequence(steps)

    def blocks(self, data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Iterator[Block]:
        """Cut each `data[start:end]` as training does. The blocks' arrays are reused."""
        if self.pattern not in PATTERNS:
            starts, ends = custom_pieces(self.pattern, data, starts, ends)
        clash, is_text = self._clashing_bytes()
        rules = (
            character_classes(data),
            np.frombuffer(clash, np.uint8),
            is_text,
            self.max_characters,
            self.max_digits or 0,
            self.file_cuts_less,
        )
        data, starts, ends, find = read_only(data), read_only(starts), read_only(ends), finder(self._preset)
        marks = np.empty(max(len(data) - 1, 0) if self._preset == "general" else 0, np.uint8)
        if len(marks):
            first_of_clash = clash[0] if clash else 0x80
            mark_general_stops(data[:-1], data[1:], self.file_cuts_less, bool(self.max_digits), first_of_clash, marks)
        mark_bits, block_size = np.packbits(marks, bitorder="little"), min(_BLOCK_SIZE, len(data) + 1)
        found = np.empty((2, block_size + MAX_PRETOKEN_BYTES), np.int64)
        opens = np.empty(block_size + MAX_PRETOKEN_BYTES, np.bool_)
        stretch = position = 0
        while stretch < len(starts):
            count, stretch, position = find(
                data, starts, ends, stretch, position, *rules, marks, mark_bits, block_size, found, opens
            )
            yield Block(found[0, :count], found[1, :count], opens[:count])

    def word_starts(self, data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each pre-token's word or number starts, or else its end, and whether a capital letter stands there."""
        positions, is_capital = starts.copy(), np.empty(len(starts), np.bool_)
        clash = np.frombuffer(self._clashing_bytes()[0], np.uint8)
        skip_to_words(read_only(data), read_only(ends), character_classes(data), clash, positions, is_capital)
        return positions, is_capital

    def would_open(self, data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether the file would cut before each of these pre-tokens, if it stood after punctuation or a line end."""
        if not self.file_cuts_less:
            return np.ones(len(starts), np.bool_)
        opens = self.word_starts(data, starts, ends)[0] > starts
        if self.max_digits:
            opens |= (data[starts] >= ord("0")) & (data[starts] <= ord("9"))
        return opens

    def split(self, text: bytes) -> list[bytes]:
        blocks = self.blocks(np.frombuffer(text, np.uint8), np.array([0]), np.array([len(text)]))
        return [text[start:end] for starts, ends, _ in blocks for start, end in zip(starts, ends, strict=True)]


def count_pretokens(data: np.ndarray, offsets: np.ndarray) -> int:
    """How many pre-tokens the plain `ByteLevel` pre-tokenizer finds in these documents."""
    plain = PreTokenizer("", "gpt2", max_characters=len(data) + 16)
    return sum(len(block.starts) for block in plain.blocks(data, offsets[:-1], offsets[1:]))
