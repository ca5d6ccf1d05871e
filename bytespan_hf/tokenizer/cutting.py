"""The preset patterns as kernels, after the classes of characters that they are made of.

Each `_end` function gives the end of the pre-token that starts at `position`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from tokenizers import NormalizedString, Regex
from tokenizers.pre_tokenizers import Split

from ..core.jit import A_BYTE, SPACE_BYTE, Function, inline, kernel, load_word, read_only, trailing_zeros
from .patterns import MAX_FURTHER_ASCII, MAX_LINK, MAX_OPENING_PUNCTUATION, MAX_SYMBOLS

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
    if not all_character_classes.cache_info().currsize and data.max(initial=0) >= 0xF0:
        # The first two of a character's four bytes give its block. A broken one may seem to lie in any.
        leads = np.flatnonzero(data[:-1] >= 0xF0)
        blocks = (data[leads] & 0x07).astype(np.int64) << 6 | data[leads + 1] & 0x3F
        for start in np.flatnonzero(np.bincount(blocks)) * _BLOCK_SIZE:
            if _FIRST_PLANE <= start < _CODES:
                _classify(int(start), min(int(start) + _BLOCK_SIZE, _CODES))
    return read_only(_classes)


@cache
def all_character_classes() -> np.ndarray:
    for start in range(_FIRST_PLANE, _CODES, _BLOCK_SIZE):
        _classify(start, min(start + _BLOCK_SIZE, _CODES))
    return character_classes(np.empty(0, np.uint8))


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
    firsts = "".join(run[0] for run in runs)
    kinds = np.full(len(runs), SYMBOL, np.uint16)
    for kind, pattern in _PATTERNS.items():
        for _, (first, end) in Split(Regex(f"{pattern}+"), "removed", invert=True).pre_tokenize_str(firsts):
            kinds[first:end] = kind
    _classes[start:stop] = np.repeat(kinds, [len(run) for run in runs])


class _Text(NamedTuple):
    """The segment `data[start:end]`, and the rules for cutting it."""

    data: np.ndarray
    start: int
    end: int
    classes: np.ndarray
    # The bytes that are spelled like the continuation prefix.
    clash: np.ndarray
    # The longest run of characters, and the longest number.
    most: int
    digits: int
    is_general: bool


@inline
def character(text: _Text, position: int) -> tuple[int, int]:
    """The class and length of the character here: no class at the end, and SYMBOL for a byte of a broken one."""
    if position >= text.end:
        return 0, 0
    lead = np.int64(text.data[np.uint64(position)])
    if lead < 0x80:
        return int(np.int64(text.classes[np.uint64(lead)])), 1
    length = 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4
    if lead < 0xC0 or position + length > text.end:
        return SYMBOL, 1
    code = lead & (0x7F >> length)
    for following in range(position + 1, position + length):
        if text.data[np.uint64(following)] & 0xC0 != 0x80:
            return SYMBOL, 1
        code = code << 6 | text.data[np.uint64(following)] & 0x3F
    return (int(np.int64(text.classes[np.uint64(code)])) if code < len(text.classes) else SYMBOL), length


@inline
def run_of(text: _Text, position: int, wanted: int, most: int, noted: int) -> tuple[int, int, int]:
    """Pass up to `most` characters of the wanted classes.

    Returns where that stops, the class that stands there, and the end of the last one passed of a `noted` class, or -1.
    """
    after_noted = -1
    while True:
        kind, length = character(text, position)
        if not kind & wanted or most == 0:
            return position, kind, after_noted
        position, most = position + length, most - 1
        after_noted = position if kind & noted else after_noted


@inline
def character_before(text: _Text, position: int, start: int) -> int:
    before = position - 1
    while before > max(start, position - 4) and text.data[np.uint64(before)] & 0xC0 == 0x80:
        before -= 1
    return before


@inline
def _ascii_letters(text: _Text, position: int, case_bits: np.uint64) -> int:
    word = load_word(text.data, position, text.end - position)
    folded = (word | case_bits) & np.uint64(0x7F7F7F7F7F7F7F7F)
    from_a, past_z = folded + np.uint64(0x1F1F1F1F1F1F1F1F), folded + np.uint64(0x0505050505050505)
    return trailing_zeros((~from_a | past_z | word) & np.uint64(0x8080808080808080)) >> 3


@inline
def ascii_word_end(text: _Text, position: int, either_case: bool) -> int:
    """The end of an optional space and 1 to 15 ASCII letters before another ASCII character, or else 0.

    Most pre-tokens are of this kind, and this looks at eight bytes at once.
    """
    body, case_bits = position + (text.data[position] == SPACE_BYTE), np.uint64(0x2020202020202020 * either_case)
    letters = _ascii_letters(text, body, case_bits)
    if letters == 8:
        letters += _ascii_letters(text, body + 8, case_bits)
    return body + letters if 0 < letters < 16 and body + letters < text.end and text.data[body + letters] < 0x80 else 0


_WORD, _OTHER = LETTER | MARK | JOINER, PUNCTUATION | MARK | JOINER
# In "general", an underscore is part of a word.
_NAME, _SYMBOL = _WORD | UNDERSCORE, PUNCTUATION & ~UNDERSCORE
_UNDERSCORE_BYTE, _APOSTROPHE_BYTE, _HYPHEN_BYTE, _ZERO_BYTE, _TAB_BYTE, _LF_BYTE, _CR_BYTE = b"_'-0\t\n\r"
# Marks for the places between bytes: a cut, one before what may be the prefix, and one that two bytes cannot settle.
_CUT, _BEFORE_PREFIX, _HARD = 1, 2, 3
# One load of the marks' bits sees at least this far ahead.
_BITS_AHEAD = 56


@inline
def _is_in(byte: np.uint8, first: int, count: int) -> bool:
    return bool(np.uint8(byte - first) < np.uint8(count))


@inline
def _ascii_kinds(byte: np.uint8) -> tuple[bool, bool, bool, bool, bool]:
    """Whether a byte is part of a name, a digit, a line end, a blank or a symbol."""
    is_name = _is_in(np.uint8(byte | 0x20), A_BYTE, 26) | (byte == _UNDERSCORE_BYTE)
    is_digit = _is_in(byte, _ZERO_BYTE, 10)
    is_line_end = (byte == _LF_BYTE) | (byte == _CR_BYTE)
    is_space = _is_in(byte, _TAB_BYTE, 5) | (byte == SPACE_BYTE)
    return is_name, is_digit, is_line_end, is_space & ~is_line_end, ~(is_name | is_digit | is_space)


@kernel
def mark_general_stops(
    befores: np.ndarray, afters: np.ndarray, caps_digits: bool, clash: int, marks: np.ndarray
) -> None:
    """Mark each place between two bytes. Between ASCII, "general" cuts by those two alone, its length caps aside.

    `clash` is the first byte of the prefix.
    The loop has no branches, so the compiler makes it look at 32 or more bytes at once.
    """
    for index in range(len(marks)):
        before, after = befores[index], afters[index]
        was_name, was_digit, was_line_end, was_blank, was_symbol = _ascii_kinds(before)
        is_name, is_digit, is_line_end, _, is_symbol = _ascii_kinds(after)
        takes_word = was_name | (before == _APOSTROPHE_BYTE) | (before == _HYPHEN_BYTE)
        joins = was_blank | (takes_word & is_name) | (was_digit & is_digit) | (was_symbol & is_symbol)
        joins |= (was_symbol | was_line_end) & is_line_end
        mark = np.uint8(_BEFORE_PREFIX) if (after == np.uint8(clash)) else np.uint8(_CUT)
        mark = np.uint8(0) if joins else mark
        is_hard = (np.uint8(before | after) >= np.uint8(0x80)) | (caps_digits & is_digit)
        marks[index] = np.uint8(_HARD) if is_hard else mark


@inline
def _take_ascii(
    text: _Text, marked: tuple[np.ndarray, np.ndarray], position: int, count: int, limit: int, found: np.ndarray
) -> tuple[int, int]:
    """Add pre-tokens for as long as the marks settle them. Returns their count, and where they end.

    Mark `i` is for the place after byte `i`, and `mark_bits` has a bit for each that is not 0.
    """
    marks, mark_bits = marked
    last_marked = min(text.end, 8 * len(mark_bits) - 64)
    window = (np.uint64(1) << np.uint64(min(text.most, _BITS_AHEAD))) - np.uint64(1)
    mark = marks[np.uint64(position - 1)] if 0 < position < last_marked else 0
    while count < limit and (
        mark == _CUT or (mark == _BEFORE_PREFIX and not _opens_with_prefix(text, position, last_marked))
    ):
        # Each load of the bits has to wait for the one before it, so it serves several pre-tokens.
        origin = position + 1
        bits = load_word(mark_bits, position >> 3, 8) >> np.uint64(position & 7) & window
        if not bits or origin + _BITS_AHEAD >= last_marked:
            break
        for _ in range(4):
            stop = origin + trailing_zeros(bits)
            mark = marks[np.uint64(stop - 1)]
            if mark == _HARD:
                return count, position
            found[0, np.uint64(count)], found[1, np.uint64(count)] = position, stop
            count, position, bits = count + 1, stop, bits & (bits - np.uint64(1))
            if mark != _CUT or not bits:
                break
    return count, position


@inline
def _general_end(text: _Text, position: int) -> int:
    body, kind, _ = run_of(text, position, BLANK, text.most, 0)
    if kind & _SYMBOL:
        takes_word = APOSTROPHE | HYPHEN | WIDE_PUNCTUATION
        stop, kind, after_taker = run_of(text, body, _SYMBOL, MAX_SYMBOLS, takes_word)
        if kind & _SYMBOL & ASCII_PUNCTUATION:
            stop, kind, after_taker = run_of(text, stop, _SYMBOL & ASCII_PUNCTUATION, MAX_FURTHER_ASCII, takes_word)
        body, kind = stop, kind & (NEWLINE | _NAME if after_taker == stop else NEWLINE)
    wanted = _NAME if kind & _NAME else kind & (NUMBER | NEWLINE)
    return run_of(text, body, wanted, text.digits if kind == NUMBER else text.most, 0)[0]


@inline
def _words_end(text: _Text, position: int) -> int:
    body, kind, after_blank = run_of(text, position, SPACE, text.most, BLANK)
    if body > position and (after_blank != body or not kind & ~SPACE):
        return body
    if kind & PUNCTUATION:
        apostrophes = APOSTROPHE | CURLY_APOSTROPHE
        stop, following, after_apostrophe = run_of(text, body, PUNCTUATION, MAX_OPENING_PUNCTUATION, apostrophes)
        if following & (MARK | JOINER) or (following & LETTER and after_apostrophe == stop):
            body, kind = stop, following
    if kind & _WORD:
        wanted, longest = _WORD, text.most
    elif kind & PUNCTUATION:
        wanted, longest = PUNCTUATION, 2 * text.most
    else:
        wanted, longest = NUMBER, text.digits
    return run_of(text, body, wanted, longest, 0)[0]


@inline
def _links(text: _Text, position: int, word: int) -> bool:
    """Whether the punctuation here links the word before it to another."""
    for _ in range(MAX_LINK):
        kind, length = character(text, position)
        if not (kind == CURLY_APOSTROPHE or (kind & PUNCTUATION and 0x20 < text.data[position] < 0x7F)):
            return False
        position += length
        if character(text, position)[0] & word:
            return True
    return False


@inline
def _run_of_words_end(text: _Text, position: int, before: int, room: int) -> int:
    """The end of a run that has begun, with a character of the class `before`, and has room for this many more."""
    word = _NAME if text.is_general else _WORD
    after_word = 0
    while True:
        kind, length = character(text, position)
        if not kind & word:
            if before != BLANK:
                after_word = position
            following = character(text, position + length)[0]
            if not kind & PUNCTUATION:
                goes_on = kind == BLANK and text.data[position] == SPACE_BYTE and following & (word | PUNCTUATION) != 0
            elif before & word or (text.is_general and kind & WIDE_PUNCTUATION and not following & LETTER):
                goes_on = _links(text, position, word)
            else:
                goes_on = True
            if not goes_on:
                break
        if room == 0:
            break
        position, before, room = position + length, kind, room - 1
    return after_word or position


@inline
def _superwords_end(text: _Text, position: int) -> int:
    solid = _WORD | PUNCTUATION
    opening = _SYMBOL if text.is_general else PUNCTUATION
    after_opening = run_of(text, position, opening, 2 * MAX_OPENING_PUNCTUATION, 0)[0]
    body, kind, _ = run_of(text, after_opening, BLANK if text.is_general else SPACE, text.most, 0)
    if body == after_opening or not kind & solid:
        body = position
    first, length = character(text, body)
    if not first & solid:
        return _general_end(text, position) if text.is_general else _words_end(text, position)
    stop = body + length
    if text.is_general and first & WIDE_PUNCTUATION:
        stop = run_of(text, body, WIDE_PUNCTUATION, MAX_SYMBOLS, 0)[0]
    stop = _run_of_words_end(text, stop, first, 2 * text.most)
    if text.is_general and not character(text, character_before(text, stop, body))[0] & _NAME:
        return run_of(text, stop, NEWLINE, text.most, 0)[0]
    return stop


@inline
def _contraction(text: _Text, position: int, either_case: bool) -> int:
    """The length of the contraction here, such as 's or 'll, or 0."""
    if position + 1 >= text.end or text.data[position] != ord("'"):
        return 0
    first = np.int64(text.data[position + 1])
    second = np.int64(text.data[position + 2] if position + 2 < text.end else 0)
    if either_case:
        if first == 0xC5 and second == 0xBF:  # The long s.
            return 3
        first, second = first | 0x20, second | 0x20
    if first == ord("s") or first == ord("t") or first == ord("m") or first == ord("d"):
        return 2
    is_long = second == ord("e") and (first == ord("r") or first == ord("v"))
    return 3 if is_long or (first == ord("l") and second == ord("l")) else 0


@inline
def _spaces_end(text: _Text, position: int, ending: int) -> int:
    """White space ends at its last character of the `ending` class, or else leaves its last one to what follows."""
    stop, following, after_ending = run_of(text, position, SPACE, text.most, ending)
    if after_ending > 0:
        return after_ending
    last = character_before(text, stop, position)
    return last if following & ~SPACE and last > position else stop


@inline
def _gpt2_end(text: _Text, position: int) -> int:
    length = _contraction(text, position, False)
    if length:
        before = character(text, character_before(text, position, text.start))[0] if position > text.start else 0
        if not before & _OTHER:
            return position + length
    body = position + (text.data[position] == SPACE_BYTE)
    kind = character(text, body)[0]
    if not kind & ~SPACE:
        return _spaces_end(text, position, 0)
    wanted = LETTER if kind & LETTER else _OTHER if kind & _OTHER else NUMBER
    return run_of(text, body, wanted, text.digits if kind == NUMBER else text.most, 0)[0]


@inline
def _non_word_end(text: _Text, position: int, trailing: int) -> int:
    """What cl100k and o200k share."""
    stop = run_of(text, position, NUMBER, text.digits, 0)[0]
    if stop > position:
        return stop
    body = position + (text.data[position] == SPACE_BYTE)
    stop = run_of(text, body, _OTHER, text.most, 0)[0]
    if stop > body:
        return run_of(text, stop, trailing, text.most, 0)[0]
    return _spaces_end(text, position, NEWLINE)


@inline
def _cl100k_end(text: _Text, position: int) -> int:
    length = _contraction(text, position, True)
    if length:
        return position + length
    kind, length = character(text, position)
    body = position + length if kind & (_OTHER | BLANK) else position
    stop = run_of(text, body, LETTER, text.most, 0)[0]
    return stop if stop > body else _non_word_end(text, position, NEWLINE)


@inline
def _o200k_end(text: _Text, position: int) -> int:
    stop = ascii_word_end(text, position, False)
    if stop:
        return stop + _contraction(text, stop, True)
    either = CASELESS | MARK
    kind, length = character(text, position)
    body = position + length if kind & (_OTHER | BLANK) else position
    capitals, _, after_either = run_of(text, body, UPPER | either, text.most, either)
    stop = run_of(text, capitals, LOWER | either, text.most, 0)[0]
    # With no small letter, the pattern backs up to a character that can stand for one, a leading mark included.
    if stop == capitals and after_either > 0:
        stop = after_either
    elif stop == capitals and kind == MARK:
        stop = body
    elif stop == body:
        return _non_word_end(text, position, NEWLINE | SLASH)
    return stop + _contraction(text, stop, True)


@inline
def _none_end(text: _Text, position: int) -> int:
    stop = run_of(text, position, NUMBER, text.digits, 0)[0]
    if stop > position:
        return stop
    return run_of(text, position, ANY & ~NUMBER if text.digits else ANY, text.most, 0)[0]


@inline
def _opens_with_prefix(text: _Text, position: int, end: int) -> bool:
    data, clash = text.data, text.clash
    if len(clash) == 0 or data[np.uint64(position)] != clash[0] or position + len(clash) > end:
        return False
    matched = 1
    while matched < len(clash) and data[position + matched] == clash[matched]:
        matched += 1
    return matched == len(clash)


@kernel
def classes_after_a_space(
    data: np.ndarray, starts: np.ndarray, ends: np.ndarray, classes: np.ndarray, clash: np.ndarray, found: np.ndarray
) -> None:
    """The class of each pre-token's second character, or 0 unless it follows a space and could start a pre-token."""
    for index in range(len(starts)):
        text, second = _Text(data, starts[index], ends[index], classes, clash, 0, 0, False), starts[index] + 1
        is_spaced = second < text.end and data[text.start] == SPACE_BYTE
        found[index] = character(text, second)[0] if is_spaced and not _opens_with_prefix(text, second, text.end) else 0


_ENDS = {
    "general": _general_end,
    "words": _words_end,
    "gpt2": _gpt2_end,
    "cl100k": _cl100k_end,
    "o200k": _o200k_end,
    "none": _none_end,
}


@cache
def finder(preset: str) -> Function:
    """The kernel for one preset. Its flags are constants, so the branches of the others are compiled away."""
    end_of = _ENDS.get(preset, _superwords_end)
    is_general, has_marks = preset.startswith("general"), preset == "general"
    has_whole_words = preset in ("words", "gpt2", "cl100k")

    def find(
        data: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
        segment: int,
        position: int,
        block_size: int,
        found: np.ndarray,
        classes: np.ndarray,
        clash: np.ndarray,
        clash_is_text: bool,
        most: int,
        digits: int,
        marks: np.ndarray,
        mark_bits: np.ndarray,
    ) -> tuple[int, int, int]:
        """Fill `found` with a block of pre-tokens. Returns their number, and the segment and position to go on from."""
        count = 0
        while segment < len(starts):
            text = _Text(data, starts[segment], ends[segment], classes, clash, most, digits, is_general)
            position = max(position, text.start)
            while position < text.end:
                if count >= block_size:
                    return count, segment, position
                stop = ascii_word_end(text, position, True) if has_whole_words else 0
                stop = stop or end_of(text, position)
                is_prefix = _opens_with_prefix(text, position, text.end)
                if is_prefix:
                    if clash_is_text:
                        stop = position + len(clash)
                    while position + len(clash) < stop and _opens_with_prefix(text, position, stop):
                        found[0, count], found[1, count] = position, position + len(clash)
                        count, position = count + 1, position + len(clash)
                found[0, count], found[1, count] = position, stop
                count, position = count + 1, stop
                if has_marks and not is_prefix:
                    count, position = _take_ascii(text, (marks, mark_bits), position, count, block_size, found)
            segment += 1
        return count, segment, position

    # The cache keeps one version of the kernel of each name.
    find.__name__ = find.__qualname__ = f"find_{preset}"
    return kernel(find)
