"""The preset patterns as kernels. Each `_end` function gives the end of the pre-token that starts at `position`."""

from functools import cache

import numpy as np

from ..core.jit import A_BYTE, SPACE_BYTE, Function, inline, kernel, load_word, trailing_zeros
from .characters import (
    ANY,
    APOSTROPHE,
    ASCII_PUNCTUATION,
    BLANK,
    CASELESS,
    CURLY_APOSTROPHE,
    HYPHEN,
    JOINER,
    LETTER,
    LOWER,
    MARK,
    NEWLINE,
    NUMBER,
    PUNCTUATION,
    SLASH,
    SPACE,
    UNDERSCORE,
    UPPER,
    WIDE_PUNCTUATION,
    ascii_word_end,
    character,
    character_before,
    run_of,
)
from .patterns import MAX_FURTHER_ASCII, MAX_LINK, MAX_OPENING_PUNCTUATION, MAX_SYMBOLS

_WORD, _OTHER = LETTER | MARK | JOINER, PUNCTUATION | MARK | JOINER
# In "general", an underscore is part of a word.
_NAME, _SYMBOL = _WORD | UNDERSCORE, PUNCTUATION & ~UNDERSCORE
_UNDERSCORE_BYTE, _APOSTROPHE_BYTE, _HYPHEN_BYTE, _ZERO_BYTE, _TAB_BYTE, _LF_BYTE, _CR_BYTE = b"_'-0\t\n\r"
# Marks for the places between bytes: a cut, one that the file leaves out, one before what may be the prefix,
# and a place that two bytes cannot settle.
_CUT, _UNCUT, _BEFORE_PREFIX, _HARD = 1, 2, 3, 4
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
    befores: np.ndarray, afters: np.ndarray, file_cuts_less: bool, caps_digits: bool, clash: int, marks: np.ndarray
) -> None:
    """Mark each place between two bytes. Between ASCII, "general" cuts by those two alone, its length caps aside.

    `clash` is the first byte of the prefix.
    The loop has no branches, so the compiler makes it look at 32 or more bytes at once.
    """
    word_mark = np.uint8(_UNCUT if file_cuts_less else _CUT)
    for index in range(len(marks)):
        before, after = befores[index], afters[index]
        was_name, was_digit, was_line_end, was_blank, was_symbol = _ascii_kinds(before)
        is_name, is_digit, is_line_end, _, is_symbol = _ascii_kinds(after)
        takes_word = was_name | (before == _APOSTROPHE_BYTE) | (before == _HYPHEN_BYTE)
        joins = was_blank | (takes_word & is_name) | (was_digit & is_digit) | (was_symbol & is_symbol)
        joins |= (was_symbol | was_line_end) & is_line_end
        mark = word_mark if is_name | is_digit else np.uint8(_CUT)
        mark = np.uint8(_BEFORE_PREFIX) if (after == np.uint8(clash)) else mark
        mark = np.uint8(0) if joins else mark
        is_hard = (np.uint8(before | after) >= np.uint8(0x80)) | (caps_digits & is_digit)
        marks[index] = np.uint8(_HARD) if is_hard else mark


@inline
def _take_ascii(
    marks: np.ndarray,
    mark_bits: np.ndarray,
    position: int,
    end: int,
    longest: int,
    count: int,
    most_count: int,
    found: np.ndarray,
    opens: np.ndarray,
) -> tuple[int, int]:
    """Add pre-tokens for as long as the marks settle them. Returns their count, and where they end.

    Mark `i` is for the place after byte `i`, and `mark_bits` has a bit for each that is not 0.
    """
    end = min(end, 8 * len(mark_bits) - 64)
    mark = marks[np.uint64(position - 1)] if 0 < position < end else 0
    while (mark == _CUT) | (mark == _UNCUT) and count < most_count:
        stop = position + 1 + trailing_zeros(load_word(mark_bits, position >> 3, 8) >> np.uint64(position & 7))
        if stop >= end or stop - position > longest or marks[np.uint64(stop - 1)] == _HARD:
            break
        place = np.uint64(count)
        found[0, place], found[1, place], opens[place] = position, stop, mark == _CUT
        count, position, mark = count + 1, stop, marks[np.uint64(stop - 1)]
    return count, position


@inline
def _general_end(data: np.ndarray, position: int, end: int, classes: np.ndarray, most: int, digits: int) -> int:
    body, kind, _ = run_of(data, position, end, classes, BLANK, most, 0)
    if kind & _SYMBOL:
        takes_word = APOSTROPHE | HYPHEN | WIDE_PUNCTUATION
        stop, kind, after_taker = run_of(data, body, end, classes, _SYMBOL, MAX_SYMBOLS, takes_word)
        if kind & _SYMBOL & ASCII_PUNCTUATION:
            stop, kind, after_taker = run_of(
                data, stop, end, classes, _SYMBOL & ASCII_PUNCTUATION, MAX_FURTHER_ASCII, takes_word
            )
        body, kind = stop, kind & (NEWLINE | _NAME if after_taker == stop else NEWLINE)
    wanted = _NAME if kind & _NAME else kind & (NUMBER | NEWLINE)
    return run_of(data, body, end, classes, wanted, digits if kind == NUMBER else most, 0)[0]


@inline
def _goes_on_in_file(data: np.ndarray, position: int, start: int, end: int, classes: np.ndarray, digits: int) -> bool:
    """Whether `general_with_prefix` leaves out the cut here. It may differ in a long mix of letters and digits."""
    if position == start:
        return False
    before = character(data, character_before(data, position, start), end, classes)[0]
    kind = character(data, position, end, classes)[0]
    # A cut within a word or a number is a length cap's, which the file has too.
    opens_word = (kind & _NAME != 0) & (before & _NAME == 0)
    opens_number = (kind & NUMBER != 0) & (before & NUMBER == 0) & (digits == 0)
    return opens_word | opens_number


@inline
def _words_end(data: np.ndarray, position: int, end: int, classes: np.ndarray, most: int, digits: int) -> int:
    body, kind, after_blank = run_of(data, position, end, classes, SPACE, most, BLANK)
    if body > position and (after_blank != body or not kind & ~SPACE):
        return body
    if kind & PUNCTUATION:
        stop, following, after_apostrophe = run_of(
            data, body, end, classes, PUNCTUATION, MAX_OPENING_PUNCTUATION, APOSTROPHE | CURLY_APOSTROPHE
        )
        if following & (MARK | JOINER) or (following & LETTER and after_apostrophe == stop):
            body, kind = stop, following
    wanted = _WORD if kind & _WORD else PUNCTUATION if kind & PUNCTUATION else NUMBER
    longest = most if kind & _WORD else 2 * most if kind & PUNCTUATION else digits
    return run_of(data, body, end, classes, wanted, longest, 0)[0]


@inline
def _links(data: np.ndarray, position: int, end: int, classes: np.ndarray, word: int) -> bool:
    """Whether the punctuation here links the word before it to another."""
    for _ in range(MAX_LINK):
        kind, length = character(data, position, end, classes)
        if not (kind == CURLY_APOSTROPHE or (kind & PUNCTUATION and 0x20 < data[position] < 0x7F)):
            return False
        position += length
        if character(data, position, end, classes)[0] & word:
            return True
    return False


@inline
def _run_of_words_end(
    data: np.ndarray, position: int, end: int, classes: np.ndarray, before: int, room: int, is_general: bool
) -> int:
    """The end of a run that has begun, with a character of the class `before`, and has room for this many more."""
    word = _NAME if is_general else _WORD
    after_word = 0
    while True:
        kind, length = character(data, position, end, classes)
        if not kind & word:
            if before != BLANK:
                after_word = position
            following = character(data, position + length, end, classes)[0]
            if not kind & PUNCTUATION:
                goes_on = kind == BLANK and data[position] == SPACE_BYTE and following & (word | PUNCTUATION) != 0
            elif before & word or (is_general and kind & WIDE_PUNCTUATION and not following & LETTER):
                goes_on = _links(data, position, end, classes, word)
            else:
                goes_on = True
            if not goes_on:
                break
        if room == 0:
            break
        position, before, room = position + length, kind, room - 1
    return after_word or position


@inline
def _superwords_end(
    data: np.ndarray, position: int, end: int, classes: np.ndarray, most: int, digits: int, is_general: bool
) -> int:
    solid = _WORD | PUNCTUATION
    opening = _SYMBOL if is_general else PUNCTUATION
    after_opening = run_of(data, position, end, classes, opening, 2 * MAX_OPENING_PUNCTUATION, 0)[0]
    body, kind, _ = run_of(data, after_opening, end, classes, BLANK if is_general else SPACE, most, 0)
    if body == after_opening or not kind & solid:
        body = position
    first, length = character(data, body, end, classes)
    if not first & solid:
        if is_general:
            return _general_end(data, position, end, classes, most, digits)
        return _words_end(data, position, end, classes, most, digits)
    stop = body + length
    if is_general and first & WIDE_PUNCTUATION:
        stop = run_of(data, body, end, classes, WIDE_PUNCTUATION, MAX_SYMBOLS, 0)[0]
    stop = _run_of_words_end(data, stop, end, classes, first, 2 * most, is_general)
    if is_general and not character(data, character_before(data, stop, body), end, classes)[0] & _NAME:
        return run_of(data, stop, end, classes, NEWLINE, most, 0)[0]
    return stop


@inline
def _contraction(data: np.ndarray, position: int, end: int, either_case: bool) -> int:
    """The length of the contraction here, such as 's or 'll, or 0."""
    if position + 1 >= end or data[position] != ord("'"):
        return 0
    first, second = np.int64(data[position + 1]), np.int64(data[position + 2] if position + 2 < end else 0)
    if either_case:
        if first == 0xC5 and second == 0xBF:  # The long s.
            return 3
        first, second = first | 0x20, second | 0x20
    if first == ord("s") or first == ord("t") or first == ord("m") or first == ord("d"):
        return 2
    is_long = second == ord("e") and (first == ord("r") or first == ord("v"))
    return 3 if is_long or (first == ord("l") and second == ord("l")) else 0


@inline
def _spaces_end(data: np.ndarray, position: int, end: int, classes: np.ndarray, most: int, ending: int) -> int:
    """White space ends at its last character of the `ending` class, or else leaves its last one to what follows."""
    stop, following, after_ending = run_of(data, position, end, classes, SPACE, most, ending)
    if after_ending > 0:
        return after_ending
    last = character_before(data, stop, position)
    return last if following & ~SPACE and last > position else stop


@inline
def _gpt2_end(
    data: np.ndarray, position: int, start: int, end: int, classes: np.ndarray, most: int, digits: int
) -> int:
    length = _contraction(data, position, end, False)
    if length and not (
        position > start and character(data, character_before(data, position, start), end, classes)[0] & _OTHER
    ):
        return position + length
    body = position + (data[position] == SPACE_BYTE)
    kind = character(data, body, end, classes)[0]
    if not kind & ~SPACE:
        return _spaces_end(data, position, end, classes, most, 0)
    wanted = LETTER if kind & LETTER else _OTHER if kind & _OTHER else NUMBER
    return run_of(data, body, end, classes, wanted, digits if kind == NUMBER else most, 0)[0]


@inline
def _non_word_end(
    data: np.ndarray, position: int, end: int, classes: np.ndarray, most: int, digits: int, trailing: int
) -> int:
    """What cl100k and o200k share."""
    stop = run_of(data, position, end, classes, NUMBER, digits, 0)[0]
    if stop > position:
        return stop
    body = position + (data[position] == SPACE_BYTE)
    stop = run_of(data, body, end, classes, _OTHER, most, 0)[0]
    if stop > body:
        return run_of(data, stop, end, classes, trailing, most, 0)[0]
    return _spaces_end(data, position, end, classes, most, NEWLINE)


@inline
def _cl100k_end(data: np.ndarray, position: int, end: int, classes: np.ndarray, most: int, digits: int) -> int:
    length = _contraction(data, position, end, True)
    if length:
        return position + length
    kind, length = character(data, position, end, classes)
    body = position + length if kind & (_OTHER | BLANK) else position
    stop = run_of(data, body, end, classes, LETTER, most, 0)[0]
    return stop if stop > body else _non_word_end(data, position, end, classes, most, digits, NEWLINE)


@inline
def _o200k_end(data: np.ndarray, position: int, end: int, classes: np.ndarray, most: int, digits: int) -> int:
    either = CASELESS | MARK
    kind, length = character(data, position, end, classes)
    body = position + length if kind & (_OTHER | BLANK) else position
    capitals, _, after_either = run_of(data, body, end, classes, UPPER | either, most, either)
    stop = run_of(data, capitals, end, classes, LOWER | either, most, 0)[0]
    # With no small letter, the pattern backs up to a character that can stand for one, a leading mark included.
    if stop == capitals and after_either > 0:
        stop = after_either
    elif stop == capitals and kind == MARK:
        stop = body
    elif stop == body:
        return _non_word_end(data, position, end, classes, most, digits, NEWLINE | SLASH)
    return stop + _contraction(data, stop, end, True)


@inline
def _none_end(data: np.ndarray, position: int, end: int, classes: np.ndarray, most: int, digits: int) -> int:
    stop = run_of(data, position, end, classes, NUMBER, digits, 0)[0]
    if stop > position:
        return stop
    return run_of(data, position, end, classes, ANY & ~NUMBER if digits else ANY, most, 0)[0]


@inline
def _opens_with(data: np.ndarray, position: int, end: int, clash: np.ndarray) -> bool:
    if len(clash) == 0 or data[np.uint64(position)] != clash[0] or position + len(clash) > end:
        return False
    matched = 1
    while matched < len(clash) and data[position + matched] == clash[matched]:
        matched += 1
    return matched == len(clash)


@kernel
def skip_to_words(
    data: np.ndarray,
    ends: np.ndarray,
    classes: np.ndarray,
    clash: np.ndarray,
    positions: np.ndarray,
    is_capital: np.ndarray,
) -> None:
    """Move each position to the word or number in its pre-token, or to its end if there is none that could open one."""
    for index in range(len(positions)):
        end = ends[index]
        start, kind, _ = run_of(data, positions[index], end, classes, SPACE | _SYMBOL, end, 0)
        positions[index] = end if start == end or _opens_with(data, start, end, clash) else start
        is_capital[index] = kind == UPPER


@cache
def finder(preset: str) -> Function:
    """The kernel for one preset. numba drops the branches of the others before it compiles."""
    is_words, is_gpt2, is_cl100k, is_o200k = (preset == name for name in ("words", "gpt2", "cl100k", "o200k"))
    is_general, is_superwords = preset.startswith("general"), preset.endswith("superwords")
    has_whole_words = is_words or is_gpt2 or is_cl100k

    def find(
        data: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
        stretch: int,
        position: int,
        classes: np.ndarray,
        clash: np.ndarray,
        clash_is_text: bool,
        most: int,
        digits: int,
        file_cuts_less: bool,
        marks: np.ndarray,
        mark_bits: np.ndarray,
        block_size: int,
        found: np.ndarray,
        opens: np.ndarray,
    ) -> tuple[int, int, int]:
        """Fill `found` with a block of pre-tokens. Returns their number, and the stretch and position to go on from."""
        count = 0
        while stretch < len(starts):
            start, end = starts[stretch], ends[stretch]
            position = max(position, start)
            follows_prefix = False
            while position < end:
                is_prefix = _opens_with(data, position, end, clash)
                if count >= block_size and (is_prefix or not follows_prefix):
                    return count, stretch, position
                stop = 0
                if has_whole_words:
                    stop = ascii_word_end(data, position, end, True)
                elif is_o200k:
                    stop = ascii_word_end(data, position, end, False)
                    stop += _contraction(data, stop, end, True) if stop else 0
                if stop:
                    pass
                elif is_words:
                    stop = _words_end(data, position, end, classes, most, digits or most)
                elif is_superwords:
                    stop = _superwords_end(data, position, end, classes, most, digits or most, is_general)
                elif is_general:
                    stop = _general_end(data, position, end, classes, most, digits or most)
                elif is_gpt2:
                    stop = _gpt2_end(data, position, start, end, classes, most, digits or most)
                elif is_cl100k:
                    stop = _cl100k_end(data, position, end, classes, most, digits or 3)
                elif is_o200k:
                    stop = _o200k_end(data, position, end, classes, most, digits or 3)
                else:
                    stop = _none_end(data, position, end, classes, most, digits)
                opens[count] = True
                if is_prefix:
                    if clash_is_text:
                        stop = position + len(clash)
                    while position + len(clash) < stop and _opens_with(data, position, stop, clash):
                        found[0, count], found[1, count] = position, position + len(clash)
                        count, position = count + 1, position + len(clash)
                        opens[count] = True
                elif is_general and file_cuts_less and not follows_prefix:
                    opens[count] = not _goes_on_in_file(data, position, start, end, classes, digits)
                # The file cuts after a prefix that stands alone.
                follows_prefix = is_prefix
                found[0, count], found[1, count] = position, stop
                count, position = count + 1, stop
                if is_general and not is_superwords and not is_prefix:
                    longest = min(most, _BITS_AHEAD)
                    count, position = _take_ascii(
                        marks, mark_bits, position, end, longest, count, block_size, found, opens
                    )
            stretch += 1
        return count, stretch, position

    # The cache keeps one version of the kernel of each name.
    find.__name__ = find.__qualname__ = f"find_{preset}"
    return kernel(find)
