"""Pre-token boundaries: the pre-tokenizer that we ship, and a kernel that finds the same boundaries.

They are GPT-2's boundaries, which `ByteLevel` uses, with two kinds of cut added. A long run is cut between
characters. And the continuation prefix, where it would open a pre-token, stands alone, since WordPiece would
take "###" for the continuation of "#".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from tokenizers import Regex, pre_tokenizers

from ..core.jit import inline, kernel, load_word, read_only, trailing_zeros
from ..core.limits import MAX_PRETOKEN_CHARACTERS
from .alphabet import unspell

_OTHER, _LETTER, _NUMBER, _SPACE = range(4)
# No letter, number or space lies past the first four planes of Unicode.
_CLASSIFIED = 0x40000
_BLOCK = 1 << 15


def literal(text: str) -> str:
    """A pattern, in the syntax of the `tokenizers` library, that matches exactly this text."""
    return "".join(c if c == "#" or (c.isascii() and c.isalnum()) else rf"\x{{{ord(c):x}}}" for c in text)


@dataclass(frozen=True)
class PreTokenizer:
    """The boundaries of a tokenizer with this continuation prefix.

    >>> PreTokenizer("##").split(b"It's\\n### 42")
    [b'It', b"'s", b'\\n', b'##', b'#', b' 42']
    """

    prefix: str
    max_characters: int = MAX_PRETOKEN_CHARACTERS

    def _clashing_bytes(self) -> tuple[bytes, bool]:
        """The bytes that are spelled like the prefix, if there are any, and whether they are whole characters."""
        try:
            clash = unspell(self.prefix)
        except KeyError:
            return b"", True
        return clash, clash.decode(errors="ignore").encode() == clash

    def component(self) -> pre_tokenizers.PreTokenizer:
        """The stock components. One pattern does all the cutting, as a second pass would slow encoding."""
        clash, is_text = self._clashing_bytes()
        run, other = f"{{1,{self.max_characters}}}", r"[^\s\p{L}\p{N}]"
        alternatives = [
            *([literal(clash.decode())] if clash and is_text else []),
            rf" ?\p{{L}}{run}",
            # The look-behind keeps a cut in a run of punctuation from making a contraction that GPT-2 would not.
            rf"(?<!{other})'(?:[stmd]|re|ve|ll)",
            rf" ?{other}{run}",
            rf" ?\p{{N}}{run}",
            rf"\s{run}(?!\S)",
            r"\s",
        ]
        steps = [
            pre_tokenizers.Split(Regex("|".join(alternatives)), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
        if not is_text:
            steps.append(pre_tokenizers.Split(Regex(r"\G" + literal(self.prefix)), "isolated"))
        return pre_tokenizers.Sequence(steps)

    def blocks(self, data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Cut each `data[start:end]`. Yields pre-tokens' starts and ends; the arrays are reused."""
        clash, is_text = self._clashing_bytes()
        rules = (_character_classes(), np.frombuffer(clash, np.uint8), is_text, self.max_characters)
        data, starts, ends = read_only(data), read_only(starts), read_only(ends)
        found = np.empty((2, _BLOCK + 8 * MAX_PRETOKEN_CHARACTERS), np.int64)
        stretch = position = 0
        while stretch < len(starts):
            count, stretch, position = _find(data, starts, ends, stretch, position, *rules, found)
            yield found[0, :count], found[1, :count]

    def split(self, text: bytes) -> list[bytes]:
        blocks = self.blocks(np.frombuffer(text, np.uint8), np.array([0]), np.array([len(text)]))
        return [text[start:end] for starts, ends in blocks for start, end in zip(starts, ends, strict=True)]


def count_pretokens(data: np.ndarray, offsets: np.ndarray) -> int:
    """How many pre-tokens the plain `ByteLevel` pre-tokenizer finds in these documents."""
    plain = PreTokenizer("", max_characters=len(data) + 1)
    return sum(len(starts) for starts, _ in plain.blocks(data, offsets[:-1], offsets[1:]))


@cache
def _character_classes() -> np.ndarray:
    """Each code point's class. We ask the installed regex engine, whose Unicode version is not Python's."""
    codes = np.arange(_CLASSIFIED, dtype="<u4")
    codes[0xD800:0xE000] = 0
    characters = codes.tobytes().decode("utf-32-le")
    classes = np.full(_CLASSIFIED, _OTHER, np.uint8)
    for kind, pattern in ((_LETTER, r"\P{L}+"), (_NUMBER, r"\P{N}+"), (_SPACE, r"\S+")):
        for _, (start, end) in pre_tokenizers.Split(Regex(pattern), "removed").pre_tokenize_str(characters):
            classes[start:end] = kind
    return read_only(classes)


@inline
def _character(data: np.ndarray, position: int, end: int, classes: np.ndarray) -> tuple[int, int]:
    """The class and length of the character here. A byte of a broken character counts as punctuation."""
    lead = np.int64(data[position])
    if lead < 0x80:
        return int(classes[lead]), 1
    length = 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4
    if lead < 0xC0 or position + length > end:
        return _OTHER, 1
    code = lead & (0x7F >> length)
    for following in range(position + 1, position + length):
        if data[following] & 0xC0 != 0x80:
            return _OTHER, 1
        code = code << 6 | data[following] & 0x3F
    return (int(classes[code]) if code < _CLASSIFIED else _OTHER), length


@inline
def _ascii_letters(data: np.ndarray, position: int, end: int) -> int:
    """How many of the next eight bytes are ASCII letters, found for all eight at once."""
    word = load_word(data, position, end - position)
    folded = (word | np.uint64(0x2020202020202020)) & np.uint64(0x7F7F7F7F7F7F7F7F)
    from_a, past_z = folded + np.uint64(0x1F1F1F1F1F1F1F1F), folded + np.uint64(0x0505050505050505)
    return trailing_zeros((~from_a | past_z | word) & np.uint64(0x8080808080808080)) >> 3


@inline
def _contraction(data: np.ndarray, position: int, start: int, end: int, classes: np.ndarray) -> int:
    """The length of the contraction that the apostrophe here opens, or 0."""
    if position > start:
        before = position - 1
        while before > max(start, position - 4) and data[before] & 0xC0 == 0x80:
            before -= 1
        if _character(data, before, end, classes)[0] == _OTHER:
            return 0
    first = data[position + 1] if position + 1 < end else 0
    second = data[position + 2] if position + 2 < end else 0
    if first == ord("s") or first == ord("t") or first == ord("m") or first == ord("d"):
        return 2
    is_long = second == ord("e") and (first == ord("r") or first == ord("v"))
    return 3 if is_long or (first == ord("l") and second == ord("l")) else 0


@inline
def _pretoken_end(data: np.ndarray, position: int, start: int, end: int, classes: np.ndarray, most: int) -> int:
    body = position + (data[position] == ord(" "))
    # Most pre-tokens are a few ASCII letters before another ASCII character.
    letters = _ascii_letters(data, body, end)
    if letters == 8:
        letters += _ascii_letters(data, body + 8, end)
    if 0 < letters < min(16, most) and body + letters < end and data[body + letters] < 0x80:
        return body + letters

    if data[position] == ord("'"):
        length = _contraction(data, position, start, end, classes)
        if length:
            return position + length
    kind = _character(data, body, end, classes)[0] if body < end else _SPACE
    stop = last = position if kind == _SPACE else body
    following, taken = kind, 0
    while stop < end:
        following, length = _character(data, stop, end, classes)
        if following != kind or taken == most:
            break
        last, stop, taken = stop, stop + length, taken + 1
    # White space leaves its last character to what follows.
    return last if kind == _SPACE and following != _SPACE and taken > 1 else stop


@inline
def _opens_with(data: np.ndarray, position: int, end: int, clash: np.ndarray) -> bool:
    if len(clash) == 0 or data[position] != clash[0] or position + len(clash) > end:
        return False
    matched = 1
    while matched < len(clash) and data[position + matched] == clash[matched]:
        matched += 1
    return matched == len(clash)


@kernel
def _find(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    stretch: int,
    position: int,
    classes: np.ndarray,
    clash: np.ndarray,
    clash_is_text: bool,
    most: int,
    found: np.ndarray,
) -> tuple[int, int, int]:
    """Fill `found` with a block of pre-tokens. Returns their number, and the stretch and position to go on from."""
    count = 0
    while stretch < len(starts):
        start, end = starts[stretch], ends[stretch]
        position = max(position, start)
        while position < end:
            if count >= _BLOCK:
                return count, stretch, position
            stop = _pretoken_end(data, position, start, end, classes, most)
            if _opens_with(data, position, end, clash):
                if clash_is_text:
                    stop = position + len(clash)
                while position + len(clash) < stop and _opens_with(data, position, stop, clash):
                    found[0, count], found[1, count] = position, position + len(clash)
                    count, position = count + 1, position + len(clash)
            found[0, count], found[1, count] = position, stop
            count, position = count + 1, stop
        stretch += 1
    return count, stretch, position
