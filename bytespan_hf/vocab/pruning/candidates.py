"""Step 2, the candidates: every whole word and character, and every string that two places in the distinct words share.

They are found by sorting all positions by the bytes that follow, which also gives each position its candidates.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...core.jit import A_BYTE, SPACE_BYTE, Z_BYTE, inline, kernel, offsets_of, prefetch
from ...core.limits import MAX_PRETOKEN_BYTES
from ...core.parallel import PerThread, imap, stop_if_abandoned
from ...spans.entries import Spans
from ..request import VocabRequest

# A candidate must occur once for each time that the distinct words hold this many bytes a token. Rarer ones never win.
_BYTES_A_TOKEN = 100


@dataclass(frozen=True)
class Candidates:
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

    def __len__(self) -> int:
        return len(self.parents)

    def spans(self, words: Spans, chosen: np.ndarray) -> Spans:
        starts = self.examples[chosen].astype(np.int64)
        forms = chosen >= self.first_continuation
        return Spans.of(words.data, starts, starts + self.lengths[chosen], forms=forms)


def _least_weighted_count(words: Spans, weighted_counts: np.ndarray, request: VocabRequest) -> int:
    """The least weighted count of a candidate. Rarer strings hardly ever win, and would only cost time."""
    size = request.size + len(request.base)
    floor = max(1, len(words.data) // (_BYTES_A_TOKEN * size))
    # Commoner whole words could fill the vocabulary. The search for parity changes which words those are.
    if size <= len(words) and not request.parity_tokens:
        floor = max(floor, int(np.partition(weighted_counts, -size)[-size]))
    return floor


def find_candidates(words: Spans, weighted_counts: np.ndarray, request: VocabRequest) -> Candidates:
    """Those that occur `min_frequency` times and reach the floor, which rises if memory has no room for them."""
    floor = _least_weighted_count(words, weighted_counts, request)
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
    longest = np.zeros(len(buckets), np.int32)
    list_items(words.data, words.starts, words.ends, buckets, edges.copy(), request.max_length, items)
    word_of = np.repeat(np.arange(len(words), dtype=np.int32), words.lengths)
    text = (words.data, words.starts, words.ends, words.counts, weighted_counts, word_of, longest)
    scratch = PerThread(lambda: (np.empty((most + 4, COLUMNS), np.int32), new_stack()))

    def search(bounds: tuple[int, int]) -> np.ndarray:
        own = items[slice(*bounds)]
        (table, stack) = scratch.mine()
        stack[0] = (0, len(own), 1, BYTE)
        pending = int(len(own) > 0)
        found = 1
        spare = (np.empty(len(own), np.int64), np.empty(258, np.int64))
        while pending and found <= most:
            stop_if_abandoned()
            pending, found = descend(
                *text, own, request.superwords, request.min_frequency, floor, pending, found, table, stack, *spare
            )
        return table[1:found].copy()

    tables = [np.zeros((1, COLUMNS), np.int32)]
    firsts = [0]
    tables[0][BYTE, LENGTH] = 1
    threads = request.threads if len(items) > 1 << 18 else 1
    for table in imap(search, pairwise(edges.tolist()), threads, results_are_small=True):
        table[:, PARENT] += (table[:, PARENT] != BYTE) * np.int32(firsts[-1])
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


@inline
def _note_lone_place(
    data: np.ndarray, item: int, word_start: int, word_end: int, length: int, parent: int, table: np.ndarray, found: int
) -> tuple[int, int]:
    """A string that stands at one place alone is a candidate if it is a whole character or a whole word.

    Returns the position's longest candidate, and the table's height.
    """
    position, reach = item & _POSITION, item >> _REACH_SHIFT & 0xFFFF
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
def _read_next_bytes(
    data: np.ndarray,
    ends: np.ndarray,
    counts: np.ndarray,
    word_of: np.ndarray,
    items: np.ndarray,
    start: int,
    end: int,
    length: int,
    superwords: bool,
    floor: int,
) -> tuple[int, int]:
    """Put into each item the byte after its first `length`.

    Returns at how many of the places a word ends there, and, as far as superwords need it, how often.
    """
    endings = ending_occurrences = 0
    for index in range(start, end):
        prefetch(data, (items[min(index + _AHEAD, len(items) - 1)] & _POSITION) + length)
        item = items[index] & (1 << _SYMBOL_SHIFT) - 1
        position = item & _POSITION
        symbol = np.int64(data[position + length]) + 1 if length < item >> _REACH_SHIFT else 0
        items[index] = item | symbol << _SYMBOL_SHIFT
        is_ending = not _is_letter(symbol - 1)
        # The longest allowed string may stop in the middle of a word.
        if superwords and not symbol and position + length < ends[word_of[position]]:
            is_ending = not _is_letter(data[position + length])
        endings += is_ending
        if superwords and 2 * ending_occurrences < floor and is_ending:
            ending_occurrences += counts[word_of[position]]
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
def descend(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    counts: np.ndarray,
    weighted_counts: np.ndarray,
    word_of: np.ndarray,
    longest: np.ndarray,
    items: np.ndarray,
    superwords: bool,
    min_frequency: int,
    floor: int,
    pending: int,
    found: int,
    table: np.ndarray,
    stack: np.ndarray,
    spare: np.ndarray,
    sizes: np.ndarray,
) -> tuple[int, int]:
    """Sort ranges of items from the stack by one more byte, and note candidates on the way.

    It stops now and then, so that Ctrl-C is noticed. Returns the stack's height and the table's.
    """
    work = 0
    while pending and work < _ITEMS_PER_CALL and found < len(table) - 1:
        pending -= 1
        start, end, length, candidate = stack[pending, 0], stack[pending, 1], stack[pending, 2], stack[pending, 3]
        work += end - start
        position = items[start] & _POSITION
        is_frequent = _occur(weighted_counts, word_of, items, start, end, floor)
        is_frequent = is_frequent and _occur(counts, word_of, items, start, end, min_frequency)

        if is_frequent and end - start == 1:
            word = word_of[position]
            candidate, found = _note_lone_place(
                data, items[start], starts[word], ends[word], length, candidate, table, found
            )
        elif is_frequent:
            endings, ending_occurrences = _read_next_bytes(
                data, ends, weighted_counts, word_of, items, start, end, length, superwords, floor
            )
            is_new = length > 1 and _ends_well(data, position, length, len(data))
            if is_new and superwords:
                is_new = _suits_superwords(data, position, length, 2 * ending_occurrences >= floor)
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
            longest[items[index] & _POSITION] = candidate
    return pending, found
