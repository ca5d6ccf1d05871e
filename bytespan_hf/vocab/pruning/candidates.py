"""Step 2, the candidates: every whole word and character, and every string that two places in the distinct words share.

They are found by sorting all positions by the bytes that follow, which also gives each position its candidates.
`descend` notes a string that several places share, and `_note_lone_place` a word or a character that stands at one.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...core.jit import A_BYTE, SPACE_BYTE, Z_BYTE, inline, kernel, offsets_of, prefetch
from ...core.limits import MAX_PRETOKEN_BYTES
from ...core.parallel import PerThread, imap, stop_if_abandoned
from ...spans.entries import Spans
from ..request import VocabRequest
from .words import Text

# A candidate must occur once for each time that the distinct words hold this many bytes a token. Rarer ones never win.
_BYTES_A_TOKEN = 100
# Candidate 0 stands for any single byte.
BYTE = 0
# The table that the search fills has a row for each candidate, with the first fields of `Candidates`.
_PARENT, _LENGTH, _EXAMPLE, _PLACES, _ENDINGS, _COLUMNS = range(6)
# An item to sort packs a position, how far a candidate may reach from it, and its next byte plus one.
_POSITION, _REACH_SHIFT, _SYMBOL_SHIFT = 0xFFFFFFFF, 32, 48
_ITEMS_PER_CALL = 1 << 22
_AHEAD = 16
# The stack has ranges of items that share their first bytes: start, end, how many bytes, and the last candidate met.
_STACK_SHAPE = (257 * (MAX_PRETOKEN_BYTES + 2), 4)


class Candidates(NamedTuple):
    """Candidates in the order of their bytes, bare forms first."""

    # Each one's longest prefix that is also a candidate.
    parents: np.ndarray
    lengths: np.ndarray
    # A position where each one occurs, how many of those there are, and at how many of them a word ends with it.
    examples: np.ndarray
    places: np.ndarray
    endings: np.ndarray
    first_continuation: int
    # For each position, the longest candidate that starts there.
    longest: np.ndarray
    # For each word, the candidate that is all of it, or BYTE.
    whole: np.ndarray

    @property
    def size(self) -> int:
        return len(self.parents)

    def spans(self, words: Spans, chosen: np.ndarray) -> Spans:
        starts = self.examples[chosen].astype(np.int64)
        forms = chosen >= self.first_continuation
        return Spans.of(words.data, starts, starts + self.lengths[chosen], forms=forms)


class _Search(NamedTuple):
    text: Text
    counts: np.ndarray
    weighted_counts: np.ndarray
    # For each position, its word and its longest candidate so far.
    word_of: np.ndarray
    longest: np.ndarray
    superwords: bool
    # The least count and the least weighted count of a candidate.
    min_frequency: int
    floor: int


def find_candidates(
    words: Spans, weighted_counts: np.ndarray, request: VocabRequest, may_be_whole: np.ndarray | bool = True
) -> Candidates:
    """Those that occur `min_frequency` times and reach a floor, which rises if memory has no room for them.

    `may_be_whole` is False for a word that is too private to be a token.
    """
    size = request.size + len(request.base)
    floor = max(1, len(words.data) // (_BYTES_A_TOKEN * size))
    # Commoner whole words could fill the vocabulary. The search for parity changes which words those are.
    if size <= len(words) and not request.parity_tokens:
        floor = max(floor, int(np.partition(weighted_counts * may_be_whole, -size)[-size]))
    most = max(request.max_word_bytes // 16, 8 * request.size)
    most = min(most, len(words.data) * int(words.lengths.max()))  # There are no more strings.
    while (candidates := _find_within(words, weighted_counts, request, floor, most)) is None:
        floor *= 2
    return candidates


def _find_within(
    words: Spans, weighted_counts: np.ndarray, request: VocabRequest, floor: int, most: int
) -> Candidates | None:
    """The candidates that reach this floor, or None if there are over `most`."""
    # Positions with the same form and first byte make a bucket, and no candidate is found in two buckets.
    buckets = np.add(words.data, 256 * request.has_prefix, dtype=np.uint16)
    buckets[words.starts] = words.data[words.starts]
    edges = offsets_of(np.bincount(buckets, minlength=512))
    items = np.empty(len(buckets), np.int64)
    text, longest = Text.of(words), np.zeros(len(buckets), np.int32)
    _list_items(text, buckets, edges.copy(), request.max_length, items)
    word_of = np.repeat(np.arange(len(words), dtype=np.int32), words.lengths)
    rules = request.superwords, request.min_frequency, floor
    search = _Search(text, words.counts, weighted_counts, word_of, longest, *rules)
    scratch = PerThread(lambda: (np.empty((most + 4, _COLUMNS), np.int32), np.empty(_STACK_SHAPE, np.int64)))

    def in_bucket(bounds: tuple[int, int]) -> np.ndarray:
        own = items[slice(*bounds)]
        table, stack = scratch.mine()
        stack[0] = (0, len(own), 1, BYTE)
        pending, found = int(len(own) > 0), 1
        room = (table, stack, np.empty(len(own), np.int64), np.empty(258, np.int64))
        while pending and found <= most:
            stop_if_abandoned()
            pending, found = descend(search, own, room, pending, found)
        return table[1:found].copy()

    tables = [np.zeros((1, _COLUMNS), np.int32)]
    firsts = [0]
    tables[0][BYTE, _LENGTH] = 1
    threads = request.threads if len(items) > 1 << 18 else 1
    for table in imap(in_bucket, pairwise(edges.tolist()), threads, results_are_small=True):
        table[:, _PARENT] += (table[:, _PARENT] != BYTE) * np.int32(firsts[-1])
        tables.append(table)
        firsts.append(firsts[-1] + len(table))
        if firsts[-1] >= most:
            return None
    _renumber(buckets, np.array(firsts), longest)
    parents, lengths, examples, places, endings = np.concatenate(tables).T.copy()
    whole = np.where(lengths[longest[words.starts]] == words.lengths, longest[words.starts], BYTE)
    return Candidates(parents, lengths.astype(np.uint16), examples, places, endings, 1 + firsts[256], longest, whole)


@kernel
def _renumber(buckets: np.ndarray, firsts: np.ndarray, longest: np.ndarray) -> None:
    for position in range(len(longest)):
        longest[position] += firsts[buckets[position]] * (longest[position] != BYTE)


@inline
def _is_inside_character(data: np.ndarray, position: int, end: int) -> bool:
    return position < end and data[position] & 0xC0 == 0x80


@kernel
def _list_items(text: Text, buckets: np.ndarray, filled: np.ndarray, max_length: int, items: np.ndarray) -> None:
    """Put each position in its bucket. From inside a character, a candidate reaches only to its end."""
    data, starts, ends = text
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
    table[row, _PARENT], table[row, _LENGTH], table[row, _EXAMPLE] = parent, length, position
    table[row, _PLACES], table[row, _ENDINGS] = places, endings


@inline
def _note_lone_place(
    search: _Search, item: int, length: int, parent: int, table: np.ndarray, found: int
) -> tuple[int, int]:
    """A string that stands at one place alone is a candidate if it is a whole character or a whole word.

    Returns the position's longest candidate, and the table's height.
    """
    position, reach = item & _POSITION, item >> _REACH_SHIFT & 0xFFFF
    data, word = search.text.data, search.word_of[position]
    word_start, word_end = search.text.starts[word], search.text.ends[word]
    is_whole_word = position == word_start and reach == word_end - position and reach > 1
    size = 1 + (data[position] == SPACE_BYTE)
    while _is_inside_character(data, position + size, word_end):
        size += 1
    fits = max(length, 2) <= size <= reach - is_whole_word
    if fits and data[position + size - 1] >= 0x80 and data[position] & 0xC0 != 0x80:
        _note(table, found, parent, size, position, 1, 0)
        parent, found = found, found + 1
    if is_whole_word:
        _note(table, found, parent, reach, position, 1, 1)
        parent, found = found, found + 1
    return parent, found


@inline
def _read_next_bytes(search: _Search, items: np.ndarray, start: int, end: int, length: int) -> tuple[int, int]:
    """Put into each item the byte after its first `length`.

    Returns at how many of the places a word ends there, and, as far as superwords need it, how often.
    """
    data, word_of, superwords = search.text.data, search.word_of, search.superwords
    endings = ending_occurrences = 0
    for index in range(start, end):
        prefetch(data, (items[min(index + _AHEAD, len(items) - 1)] & _POSITION) + length)
        item = items[index] & (1 << _SYMBOL_SHIFT) - 1
        position = item & _POSITION
        symbol = np.int64(data[position + length]) + 1 if length < item >> _REACH_SHIFT else 0
        items[index] = item | symbol << _SYMBOL_SHIFT
        is_ending = not _is_letter(symbol - 1)
        # The longest allowed string may stop in the middle of a word.
        if superwords and not symbol and position + length < search.text.ends[word_of[position]]:
            is_ending = not _is_letter(data[position + length])
        endings += is_ending
        if superwords and 2 * ending_occurrences < search.floor and is_ending:
            ending_occurrences += search.weighted_counts[word_of[position]]
    return endings, ending_occurrences


@inline
def _occur(counts: np.ndarray, word_of: np.ndarray, items: np.ndarray, start: int, end: int, times: int) -> bool:
    """Whether these items occur so many times in all. Each occurs at least once, so few need to be looked up."""
    occurrences = end - start
    while start < end and occurrences < times:
        occurrences += counts[word_of[items[start] & _POSITION]] - 1
        start += 1
    return occurrences >= times


@kernel
def descend(search: _Search, items: np.ndarray, room: tuple[Any, ...], pending: int, found: int) -> tuple[int, int]:
    """Sort ranges of items from the stack by one more byte, and note candidates on the way.

    It stops now and then, so that Ctrl-C is noticed. Returns the stack's height and the table's.
    """
    table, stack, spare, sizes = room
    data, work = search.text.data, 0
    while pending and work < _ITEMS_PER_CALL and found < len(table) - 1:
        pending -= 1
        start, end, length, candidate = stack[pending, 0], stack[pending, 1], stack[pending, 2], stack[pending, 3]
        work += end - start
        position = items[start] & _POSITION
        is_frequent = _occur(search.weighted_counts, search.word_of, items, start, end, search.floor)
        is_frequent = is_frequent and _occur(search.counts, search.word_of, items, start, end, search.min_frequency)

        if is_frequent and end - start == 1:
            candidate, found = _note_lone_place(search, items[start], length, candidate, table, found)
        elif is_frequent:
            endings, ending_occurrences = _read_next_bytes(search, items, start, end, length)
            is_new = length > 1 and _ends_well(data, position, length, len(data))
            if is_new and search.superwords:
                is_new = _suits_superwords(data, position, length, 2 * ending_occurrences >= search.floor)
            if is_new:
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
        # The positions that go no further keep this candidate.
        for index in range(start, end):
            search.longest[items[index] & _POSITION] = candidate
    return pending, found
