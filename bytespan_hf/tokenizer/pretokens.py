"""Pre-token boundaries: the stock components that we ship, and the same boundaries for training.

Two kinds of cut are added to any pattern. A long run is cut between characters. And the continuation prefix, where it
would open a pre-token, stands alone, since WordPiece would take "###" for the continuation of "#".
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tokenizers import Regex, pre_tokenizers

from ..core.jit import read_only
from ..core.limits import MAX_PRETOKEN_BYTES, MAX_PRETOKEN_CHARACTERS
from .alphabet import unspell
from .characters import character_classes
from .custom import custom_pieces, custom_steps
from .cutting import BLOCK, finder
from .patterns import PATTERNS, literal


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

    def component(self) -> pre_tokenizers.PreTokenizer:
        """The stock components. A preset does all its cutting in one pattern, as a second pass would slow encoding."""
        clash, is_text = self._clashing_bytes()
        alternatives = [literal(clash.decode())] if clash and is_text else []
        alternatives += PATTERNS[self._preset](self.max_characters, self.max_digits)
        steps = [
            *([] if self.pattern in PATTERNS else custom_steps(self.pattern)),
            pre_tokenizers.Split(Regex("|".join(alternatives)), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
        if not is_text:
            steps.append(pre_tokenizers.Split(Regex(r"\G" + literal(self.prefix)), "isolated"))
        return pre_tokenizers.Sequence(steps)

    def blocks(self, data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Cut each `data[start:end]`. Yields pre-tokens' starts and ends; the arrays are reused."""
        if self.pattern not in PATTERNS:
            starts, ends = custom_pieces(self.pattern, data, starts, ends)
        clash, is_text = self._clashing_bytes()
        rules = (
            character_classes(),
            np.frombuffer(clash, np.uint8),
            is_text,
            self.max_characters,
            self.max_digits or 0,
        )
        data, starts, ends, find = read_only(data), read_only(starts), read_only(ends), finder(self._preset)
        found = np.empty((2, BLOCK + MAX_PRETOKEN_BYTES), np.int64)
        stretch = position = 0
        while stretch < len(starts):
            count, stretch, position = find(data, starts, ends, stretch, position, *rules, found)
            yield found[0, :count], found[1, :count]

    def split(self, text: bytes) -> list[bytes]:
        blocks = self.blocks(np.frombuffer(text, np.uint8), np.array([0]), np.array([len(text)]))
        return [text[start:end] for starts, ends in blocks for start, end in zip(starts, ends, strict=True)]


def count_pretokens(data: np.ndarray, offsets: np.ndarray) -> int:
    """How many pre-tokens the plain `ByteLevel` pre-tokenizer finds in these documents."""
    plain = PreTokenizer("", "gpt2", max_characters=len(data) + 16)
    return sum(len(starts) for starts, _ in plain.blocks(data, offsets[:-1], offsets[1:]))
