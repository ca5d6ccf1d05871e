"""The kernels that sort positions by the bytes that follow, one byte at a time, and note candidates on the way."""

import numpy as np

from ...core.jit import A_BYTE, SPACE_BYTE, Z_BYTE, inline, kernel, prefetch
from ...core.limits import MAX_PRETOKEN_BYTES

# Candidate 0 stands for any single byte.
BYTE = 0
PARENT, LENGTH, EXAMPLE, PLACES, ENDINGS, COLUMNS = range(6)
# An item to sort packs a position, how far a candidate may reach from it, and its next byte plus one.
_POSITION, _REACH_SHIFT, _SYMBOL_SHIFT = 0xFFFFFFFF, 32, 48
_ITEMS_PER_CALL = 1 << 22
_AHEAD = 16


def new_stack() -> np.ndarray:
    """For ranges of items that share their first bytes: start, end, how many bytes, and the last candidate met."""
    return np.empty((257 * (MAX_PRETOKEN_BYTES + 2), 4), np.int64)


@inline
def _is_inside_character(data: np.ndarray, position: int, end: int) -> bool:
    return position < end and data[position] & 0xC0 == 0x80


@kernel
def list_items(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    buckets: np.ndarray,
    filled: np.ndarray,
    max_length: int,
    items: np.ndarray,
) -> None:
    """Put each position in its bucket. From inside a character, a candidate reaches only to its end."""
    for word in range(len(starts)):
        start, end = starts[word], ends[word]
        for position in range(start, end):
            stop = position if position > start and _is_inside_character(data, position, end) else end
            while _is_inside_character(data, stop, end):
                stop += 1
            items[filled[buckets[position]]] = position | min(stop - position, max_length) << _REACH_SHIFT
            filled[buckets[position]] += 1


@inline
def _sort_by_symbol(items: np.ndarray, start: int, end: int, spare: np.ndarray, sizes: np.ndarray) -> None:
    if end - start <= 32:
        for index in range(start + 1, end):
            item, place = items[index], index
            while place > start and items[place - 1] >> _SYMBOL_SHIFT > item >> _SYMBOL_SHIFT:
                items[place], place = items[place - 1], place - 1
            items[place] = item
        return
    for symbol in range(len(sizes)):
        sizes[symbol] = 0
    for index in range(start, end):
        spare[index - start] = items[index]
        sizes[(items[index] >> _SYMBOL_SHIFT) + 1] += 1
    for symbol in range(1, len(sizes)):
        sizes[symbol] += sizes[symbol - 1]
    for index in range(end - start):
        symbol = spare[index] >> _SYMBOL_SHIFT
        items[start + sizes[symbol]] = spare[index]
        sizes[symbol] += 1


@inline
def _ends_well(data: np.ndarray, position: int, length: int, end: int) -> bool:
    """A candidate ends between characters, unless it holds only the start of one, after a space at most."""
    if not _is_inside_character(data, position + length, end):
        return True
    inner = position + 1 + (data[position] == SPACE_BYTE)
    while inner < position + length and _is_inside_character(data, inner, end):
        inner += 1
    return inner == position + length


@inline
def _is_letter(byte: int) -> bool:
    """Near enough: punctuation outside ASCII mostly ends a run of words."""
    return (byte >= 0x80) | (A_BYTE <= byte | 0x20 <= Z_BYTE)


@inline
def _suits_superwords(data: np.ndarray, position: int, length: int, ends_words: bool) -> bool:
    """A string of several words must end where a word does, and none may end in a space that is no indentation.

    Without the first rule, the many near copies of each phrase would hide one another's worth.
    """
    last = position + length - 1
    if not _is_letter(data[last]):
        while last > position and data[last] == SPACE_BYTE:
            last -= 1
        return last == position + length - 1 or data[last] <= SPACE_BYTE
    for inner in range(position + 1, last if not ends_words else 0):
        if not _is_letter(data[inner]) and (data[inner] == SPACE_BYTE or _is_letter(data[inner - 1])):
            return False
    return True


@inline
def _note(table: np.ndarray, row: int, parent: int, length: int, position: int, places: int, endings: int) -> None:
    table[row, PARENT], table[row, LENGTH], table[row, EXAMPLE] = parent, length, position
    table[row, PLACES], table[row, ENDINGS] = places, endings


@kernel
def descend(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    counts: np.ndarray,
    word_of: np.ndarray,
    longest: np.ndarray,
    items: np.ndarray,
    superwords: bool,
    floor: int,
    pending: int,
    found: int,
    table: np.ndarray,
    stack: np.ndarray,
    spare: np.ndarray,
    sizes: np.ndarray,
) -> tuple[int, int]:
    """Work on the stack for a while. Returns its height and the table's."""
    work = 0
    while pending and work < _ITEMS_PER_CALL and found < len(table) - 1:
        pending -= 1
        start, end, length, candidate = stack[pending, 0], stack[pending, 1], stack[pending, 2], stack[pending, 3]
        work += end - start
        position, occurrences, index = items[start] & _POSITION, end - start, start
        while index < end and occurrences < floor:
            occurrences, index = occurrences + counts[word_of[items[index] & _POSITION]] - 1, index + 1

        if occurrences >= floor and end - start == 1:
            word, reach = word_of[position], items[start] >> _REACH_SHIFT & 0xFFFF
            is_whole = position == starts[word] and reach == ends[word] - position and reach > 1
            # A character that stands at one place alone still saves tokens whenever it comes again.
            size = 1 + (data[position] == SPACE_BYTE)
            while _is_inside_character(data, position + size, ends[word]):
                size += 1
            if (
                max(length, 2) <= size <= reach - is_whole
                and data[position + size - 1] >= 0x80
                and data[position] & 0xC0 != 0x80
            ):
                _note(table, found, candidate, size, position, 1, 0)
                candidate, found = found, found + 1
            if is_whole:
                _note(table, found, candidate, reach, position, 1, 1)
                candidate, found = found, found + 1
        elif occurrences >= floor:
            endings = ending_occurrences = 0
            for index in range(start, end):
                prefetch(data, (items[min(index + _AHEAD, len(items) - 1)] & _POSITION) + length)
                item = items[index] & (1 << _SYMBOL_SHIFT) - 1
                symbol = np.int64(data[(item & _POSITION) + length]) + 1 if length < item >> _REACH_SHIFT else 0
                items[index], is_ending = item | symbol << _SYMBOL_SHIFT, not _is_letter(symbol - 1)
                # The longest allowed string may stop in the middle of a word.
                if superwords and not symbol and (item & _POSITION) + length < ends[word_of[item & _POSITION]]:
                    is_ending = not _is_letter(data[(item & _POSITION) + length])
                endings += is_ending
                if superwords and 2 * ending_occurrences < floor and is_ending:
                    ending_occurrences += counts[word_of[item & _POSITION]]
            is_new = length > 1 and _ends_well(data, position, length, len(data))
            if is_new and (
                not superwords or _suits_superwords(data, position, length, 2 * ending_occurrences >= floor)
            ):
                _note(table, found, candidate, length, position, end - start, endings)
                candidate, found = found, found + 1
            _sort_by_symbol(items, start, end, spare, sizes)
            # Pushed from the last, so that candidates come out in the order of their bytes.
            for index in range(end - 1, start - 1, -1):
                symbol = items[index] >> _SYMBOL_SHIFT
                if symbol and (index == start or items[index - 1] >> _SYMBOL_SHIFT != symbol):
                    stack[pending, 0], stack[pending, 1] = index, end
                    stack[pending, 2], stack[pending, 3] = length + 1, candidate
                    pending, end = pending + 1, index
        for index in range(start, end):
            longest[items[index] & _POSITION] = candidate
    return pending, found
