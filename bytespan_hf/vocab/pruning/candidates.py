"""Candidate tokens: every whole word and character, and every string that two places in the distinct words share.

They are found by sorting all positions by the bytes that follow, which also gives each position its candidates.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...core.jit import inline, kernel
from ...core.limits import MAX_PRETOKEN_BYTES
from ...spans.entries import NO_CUTS, Entries
from ..request import VocabRequest

# Candidate 0 stands for any single byte.
BYTE = 0
_PARENT, _LENGTH, _EXAMPLE, _PLACES = range(4)
# An item to sort packs a position, how far a candidate may reach from it, and its next byte plus one.
_REACH_SHIFT, _SYMBOL_SHIFT = 32, 48
_ITEMS_PER_CALL = 1 << 22


@dataclass(frozen=True)
class Candidates:
    """Candidates in the order of their bytes, bare forms first."""

    # Each one's longest prefix that is also a candidate.
    parents: np.ndarray
    lengths: np.ndarray
    # A position where each one occurs, and how many of those there are.
    examples: np.ndarray
    places: np.ndarray
    first_continuation: int
    # For each position, the longest candidate that starts there.
    longest: np.ndarray
    # For each word, the candidate that is all of it, or BYTE.
    whole: np.ndarray

    def __len__(self) -> int:
        return len(self.parents)

    def entries(self, words: Entries, chosen: np.ndarray) -> Entries:
        starts, forms = self.examples[chosen].astype(np.int64), chosen >= self.first_continuation
        return Entries(words.data, NO_CUTS, starts, starts + self.lengths[chosen], forms.astype(np.uint32), starts)


def find_candidates(words: Entries, request: VocabRequest) -> Candidates:
    """The candidates that occur at least `min_frequency` times, or more often if memory has no room for those."""
    floor, most = request.min_frequency, max(request.max_word_bytes // 16, 8 * request.size)
    most = min(most, len(words.data) * int(words.lengths.max()))  # There are no more strings than this.
    while (candidates := _find_within(words, request, floor, most)) is None:
        floor *= 2
    return candidates


def _find_within(words: Entries, request: VocabRequest, floor: int, most: int) -> Candidates | None:
    """The candidates that occur at least `floor` times, or None if there are over `most`."""
    size = len(words.data)
    word_of = np.repeat(np.arange(len(words), dtype=np.int32), words.lengths)
    items, longest = np.empty(size, np.int64), np.zeros(size, np.int32)
    _list_items(words.data, words.starts, words.ends, request.max_length, items)
    table = np.zeros((most + 3, 4), np.int32)
    table[BYTE, _LENGTH] = 1
    scratch = np.empty(size, np.int64), np.empty(258, np.int64), np.empty((257 * (MAX_PRETOKEN_BYTES + 2), 4), np.int64)
    found = first_continuation = 1
    edges = [0, len(words), size] if request.has_prefix else [0, size]
    for start, end in pairwise(edges):
        scratch[-1][0], pending = (start, end, 0, BYTE), 1
        while pending and start < end:
            arrays = (words.data, words.starts, words.ends, words.counts, word_of, items, longest, table)
            pending, found = _descend(*arrays, floor, pending, found, *scratch)
            if found > most:
                return None
        if start == 0:
            first_continuation = found
    parents, lengths, examples, places = table[:found].T.copy()
    whole = np.where(lengths[longest[words.starts]] == words.lengths, longest[words.starts], BYTE)
    return Candidates(parents, lengths.astype(np.uint16), examples, places, first_continuation, longest, whole)


@inline
def _is_inside_character(data: np.ndarray, position: int, end: int) -> bool:
    return position < end and data[position] & 0xC0 == 0x80


@kernel
def _list_items(data: np.ndarray, starts: np.ndarray, ends: np.ndarray, max_length: int, items: np.ndarray) -> None:
    """Words' first positions, then all others. From inside a character, a candidate reaches only to its end."""
    later = len(starts)
    for word in range(len(starts)):
        start, end = starts[word], ends[word]
        items[word] = start | min(end - start, max_length) << _REACH_SHIFT
        for position in range(start + 1, end):
            stop = position if _is_inside_character(data, position, end) else end
            while _is_inside_character(data, stop, end):
                stop += 1
            items[later] = position | min(stop - position, max_length) << _REACH_SHIFT
            later += 1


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
    inner = position + 1 + (data[position] == ord(" "))
    while inner < position + length and _is_inside_character(data, inner, end):
        inner += 1
    return inner == position + length


@kernel
def _descend(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    counts: np.ndarray,
    word_of: np.ndarray,
    items: np.ndarray,
    longest: np.ndarray,
    table: np.ndarray,
    floor: int,
    pending: int,
    found: int,
    spare: np.ndarray,
    sizes: np.ndarray,
    stack: np.ndarray,
) -> tuple[int, int]:
    """Work on the stack of ranges of items that share their first bytes. Returns its height and the table's."""
    work = 0
    while pending and work < _ITEMS_PER_CALL and found < len(table) - 1:
        pending -= 1
        start, end, length, candidate = stack[pending, 0], stack[pending, 1], stack[pending, 2], stack[pending, 3]
        work += end - start
        occurrences, index = 0, start
        while index < end and occurrences < floor:
            occurrences, index = occurrences + counts[word_of[items[index] & 0xFFFFFFFF]], index + 1
        goes_on = occurrences >= floor and end - start > 1
        if occurrences >= floor:
            position = items[start] & 0xFFFFFFFF
            word, reach = word_of[position], items[start] >> _REACH_SHIFT & 0xFFFF
            if goes_on:
                is_new = length > 1 and _ends_well(data, position, length, len(data))
            else:
                is_new, length = position == starts[word] and reach == ends[word] - position and reach > 1, reach
            # A character that stands at one place alone still saves tokens whenever it comes again.
            if not goes_on and not _is_inside_character(data, position, len(data)):
                size = 1 + (data[position] == ord(" "))
                while _is_inside_character(data, position + size, ends[word]):
                    size += 1
                if max(stack[pending, 2], 2) <= size <= reach - is_new and data[position + size - 1] >= 0x80:
                    table[found, _PARENT], table[found, _LENGTH] = candidate, size
                    table[found, _EXAMPLE], table[found, _PLACES] = position, 1
                    candidate, found = found, found + 1
            if is_new:
                table[found, _PARENT], table[found, _LENGTH] = candidate, length
                table[found, _EXAMPLE], table[found, _PLACES] = position, end - start
                candidate, found = found, found + 1
        for index in range(start, end):
            item = items[index] & (1 << _SYMBOL_SHIFT) - 1
            position = item & 0xFFFFFFFF
            if goes_on and length < item >> _REACH_SHIFT:
                items[index] = item | np.int64(data[position + length]) + 1 << _SYMBOL_SHIFT
            else:
                items[index], longest[position] = item, candidate
        if goes_on:
            _sort_by_symbol(items, start, end, spare, sizes)
            # Pushed from the last, so that candidates come out in the order of their bytes.
            for index in range(end - 1, start - 1, -1):
                symbol = items[index] >> _SYMBOL_SHIFT
                if symbol and (index == start or items[index - 1] >> _SYMBOL_SHIFT != symbol):
                    stack[pending, 0], stack[pending, 1] = index, end
                    stack[pending, 2], stack[pending, 3] = length + 1, candidate
                    pending, end = pending + 1, index
    return pending, found
