"""The preset patterns as kernels. Each `_end` function gives the end of the pre-token that starts at `position`."""

from functools import cache

import numpy as np

from ..core.jit import SPACE_BYTE, Function, inline, kernel
from .characters import (
    ANY,
    APOSTROPHE,
    BLANK,
    CASELESS,
    JOINER,
    LETTER,
    LOWER,
    MARK,
    NEWLINE,
    NUMBER,
    PUNCTUATION,
    SLASH,
    SPACE,
    UPPER,
    ascii_word_end,
    character,
    character_before,
    run_of,
)
from .patterns import MAX_LINK, MAX_OPENING_PUNCTUATION, SUPERWORDS

# A kernel returns once it has found this many pre-tokens.
BLOCK = 1 << 15
_WORD, _OTHER = LETTER | MARK | JOINER, PUNCTUATION | MARK | JOINER


@inline
def _words_end(data: np.ndarray, position: int, end: int, classes: np.ndarray, most: int, digits: int) -> int:
    body, kind, after_blank = run_of(data, position, end, classes, SPACE, most, BLANK)
    if body > position and (after_blank != body or not kind & ~SPACE):
        return body
    if kind & PUNCTUATION:
        stop, following, after_apostrophe = run_of(
            data, body, end, classes, PUNCTUATION, MAX_OPENING_PUNCTUATION, APOSTROPHE
        )
        if following & (MARK | JOINER) or (following & LETTER and after_apostrophe == stop):
            body, kind = stop, following
    wanted = _WORD if kind & _WORD else PUNCTUATION if kind & PUNCTUATION else NUMBER
    longest = most if kind & _WORD else 2 * most if kind & PUNCTUATION else digits
    return run_of(data, body, end, classes, wanted, longest, 0)[0]


@inline
def _links(data: np.ndarray, position: int, end: int, classes: np.ndarray) -> bool:
    """Whether the punctuation here links the word before it to another."""
    for _ in range(MAX_LINK):
        kind, length = character(data, position, end, classes)
        if not (kind == APOSTROPHE or (kind & PUNCTUATION and 0x20 < data[position] < 0x7F)):
            return False
        position += length
        if character(data, position, end, classes)[0] & _WORD:
            return True
    return False


@inline
def _superwords_end(data: np.ndarray, position: int, end: int, classes: np.ndarray, most: int, digits: int) -> int:
    solid = _WORD | PUNCTUATION
    stop = run_of(data, position, end, classes, PUNCTUATION, 2 * MAX_OPENING_PUNCTUATION, 0)[0]
    body, kind, _ = run_of(data, stop, end, classes, SPACE, most, 0)
    if body == stop or not kind & solid:
        body = position
    before, length = character(data, body, end, classes)
    if not before & solid:
        return _words_end(data, position, end, classes, most, digits)
    stop, after_word, room = body + length, 0, 2 * most
    while True:
        kind, length = character(data, stop, end, classes)
        if not kind & _WORD:
            after_word = stop if before != BLANK else after_word
            if kind & PUNCTUATION:
                goes_on = not before & _WORD or _links(data, stop, end, classes)
            else:
                goes_on = (
                    kind == BLANK
                    and data[stop] == SPACE_BYTE
                    and character(data, stop + 1, end, classes)[0] & solid != 0
                )
            if not goes_on:
                break
        if room == 0:
            break
        stop, before, room = stop + length, kind, room - 1
    return after_word or stop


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
    if len(clash) == 0 or data[position] != clash[0] or position + len(clash) > end:
        return False
    matched = 1
    while matched < len(clash) and data[position + matched] == clash[matched]:
        matched += 1
    return matched == len(clash)


@cache
def finder(preset: str) -> Function:
    """The kernel for one preset. numba drops the branches of the others before it compiles."""
    is_words, is_gpt2, is_cl100k, is_o200k = (preset == name for name in ("words", "gpt2", "cl100k", "o200k"))
    is_superwords = preset == SUPERWORDS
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
        found: np.ndarray,
    ) -> tuple[int, int, int]:
        """Fill `found` with a block of pre-tokens. Returns their number, and the stretch and position to go on from."""
        count = 0
        while stretch < len(starts):
            start, end = starts[stretch], ends[stretch]
            position = max(position, start)
            while position < end:
                if count >= BLOCK:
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
                    stop = _superwords_end(data, position, end, classes, most, digits or most)
                elif is_gpt2:
                    stop = _gpt2_end(data, position, start, end, classes, most, digits or most)
                elif is_cl100k:
                    stop = _cl100k_end(data, position, end, classes, most, digits or 3)
                elif is_o200k:
                    stop = _o200k_end(data, position, end, classes, most, digits or 3)
                else:
                    stop = _none_end(data, position, end, classes, most, digits)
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

    # Under one name the presets would share a cache file, which two processes could fill at once.
    find.__name__ = find.__qualname__ = f"find_{preset}"
    return kernel(find)
