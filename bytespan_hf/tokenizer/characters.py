"""Classes of characters, and runs of them in UTF-8, for kernels."""

from functools import cache

import numpy as np
from tokenizers import NormalizedString, Regex
from tokenizers.pre_tokenizers import Split

from ..core.jit import SPACE_BYTE, inline, load_word, read_only, trailing_zeros

# Each character has one of these bits.
UPPER, LOWER, CASELESS, MARK, JOINER, NUMBER, BLANK, NEWLINE = (1 << n for n in range(8))
APOSTROPHE, CURLY_APOSTROPHE, HYPHEN, SLASH, UNDERSCORE, ASCII_SYMBOL, SYMBOL = (1 << n for n in range(8, 15))

LETTER = UPPER | LOWER | CASELESS
SPACE = BLANK | NEWLINE
ASCII_PUNCTUATION = APOSTROPHE | HYPHEN | SLASH | UNDERSCORE | ASCII_SYMBOL
WIDE_PUNCTUATION = CURLY_APOSTROPHE | SYMBOL
PUNCTUATION = ASCII_PUNCTUATION | WIDE_PUNCTUATION
ANY = 2 * SYMBOL - 1
_PATTERNS = {
    UPPER: r"[\p{Lu}\p{Lt}]",
    LOWER: r"\p{Ll}",
    CASELESS: r"[\p{Lm}\p{Lo}]",
    MARK: r"\p{M}",
    JOINER: r"[\x{200c}\x{200d}]",
    NUMBER: r"\p{N}",
    BLANK: r"[^\S\r\n]",
    NEWLINE: r"[\r\n]",
    APOSTROPHE: "'",
    CURLY_APOSTROPHE: r"\x{2019}",
    HYPHEN: "-",
    SLASH: "/",
    UNDERSCORE: "_",
    ASCII_SYMBOL: r"[^\s0-9A-Za-z'\-/_\x{80}-\x{10ffff}]",
}
# Past the variation selectors, Unicode has nothing but symbols.
_FIRST_PLANE, _CODES, _BLOCK_SIZE = 0x10000, 0xE0200, 1 << 12
# Filled in as they are needed, since all of them would take a tenth of a second.
_classes = np.empty(_CODES, np.uint16)


def character_classes(data: np.ndarray) -> np.ndarray:
    """The class of each code point that occurs in this UTF-8, and of many others."""
    _classify(0, _FIRST_PLANE)
    if data.max(initial=0) >= 0xF0:
        # The first two of a character's four bytes give its block. A broken one may seem to lie in any.
        leads = np.flatnonzero(data[:-1] >= 0xF0)
        blocks = (data[leads] & 0x07).astype(np.int64) << 6 | data[leads + 1] & 0x3F
        for start in np.flatnonzero(np.bincount(blocks)) * _BLOCK_SIZE:
            if _FIRST_PLANE <= start < _CODES:
                _classify(int(start), min(int(start) + _BLOCK_SIZE, _CODES))
    return read_only(_classes)


@cache
def _classify(start: int, stop: int) -> None:
    """We ask the installed regex engine, whose Unicode version is not Python's."""
    codes = np.arange(start, stop, dtype="<u4")
    codes[(codes >= 0xD800) & (codes < 0xE000)] = 0xFFFD
    # One pass finds the runs of one class, and the runs' first characters then stand for them.
    rest = r"[^\x{0}-\x{7f}\s\p{L}\p{M}\p{N}\x{2019}\x{200c}\x{200d}]"
    any_run = Regex("|".join(f"{pattern}+" for pattern in [*_PATTERNS.values(), rest]))
    # A pre-tokenizer would take ten times as long, to work out offsets.
    runs = [run.normalized for run in NormalizedString(codes.tobytes().decode("utf-32-le")).split(any_run, "isolated")]
    firsts, kinds = "".join(run[0] for run in runs), np.full(len(runs), SYMBOL, np.uint16)
    for kind, pattern in _PATTERNS.items():
        for _, (first, end) in Split(Regex(f"{pattern}+"), "removed", invert=True).pre_tokenize_str(firsts):
            kinds[first:end] = kind
    _classes[start:stop] = np.repeat(kinds, [len(run) for run in runs])


@inline
def character(data: np.ndarray, position: int, end: int, classes: np.ndarray) -> tuple[int, int]:
    """The class and length of the character here: no class at the end, and SYMBOL for a byte of a broken one."""
    if position >= end:
        return 0, 0
    lead = np.int64(data[np.uint64(position)])
    if lead < 0x80:
        return int(np.int64(classes[np.uint64(lead)])), 1
    length = 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4
    if lead < 0xC0 or position + length > end:
        return SYMBOL, 1
    code = lead & (0x7F >> length)
    for following in range(position + 1, position + length):
        if data[np.uint64(following)] & 0xC0 != 0x80:
            return SYMBOL, 1
        code = code << 6 | data[np.uint64(following)] & 0x3F
    return (int(np.int64(classes[np.uint64(code)])) if code < len(classes) else SYMBOL), length


@inline
def run_of(
    data: np.ndarray, position: int, end: int, classes: np.ndarray, wanted: int, most: int, noted: int
) -> tuple[int, int, int]:
    """Pass up to `most` characters of the wanted classes.

    Returns where that stops, the class that stands there, and the end of the last one passed of a `noted` class, or -1.
    """
    after_noted = -1
    while True:
        kind, length = character(data, position, end, classes)
        if not kind & wanted or most == 0:
            return position, kind, after_noted
        position, most = position + length, most - 1
        after_noted = position if kind & noted else after_noted


@inline
def character_before(data: np.ndarray, position: int, start: int) -> int:
    before = position - 1
    while before > max(start, position - 4) and data[np.uint64(before)] & 0xC0 == 0x80:
        before -= 1
    return before


@inline
def _ascii_letters(data: np.ndarray, position: int, end: int, case_bits: np.uint64) -> int:
    word = load_word(data, position, end - position)
    folded = (word | case_bits) & np.uint64(0x7F7F7F7F7F7F7F7F)
    from_a, past_z = folded + np.uint64(0x1F1F1F1F1F1F1F1F), folded + np.uint64(0x0505050505050505)
    return trailing_zeros((~from_a | past_z | word) & np.uint64(0x8080808080808080)) >> 3


@inline
def ascii_word_end(data: np.ndarray, position: int, end: int, either_case: bool) -> int:
    """The end of an optional space and 1 to 15 ASCII letters before another ASCII character, or else 0.

    Most pre-tokens are of this kind, and this looks at eight bytes at once.
    """
    body, case_bits = position + (data[position] == SPACE_BYTE), np.uint64(0x2020202020202020 * either_case)
    letters = _ascii_letters(data, body, end, case_bits)
    if letters == 8:
        letters += _ascii_letters(data, body + 8, end, case_bits)
    return body + letters if 0 < letters < 16 and body + letters < end and data[body + letters] < 0x80 else 0
