"""In how many documents each word occurs."""

from dataclasses import replace

import numpy as np

from ..core.jit import hash_range, kernel, load_word, mix, read_only
from .entries import BELOW_GROUP, NO_CUTS, Entries
from .table import number

# For a word's spread, a longer document counts as several.
DOCUMENT_BYTES = 1 << 16
_HASH_BITS = 40
_RECENT_WORDS = 1 << 11
# In format version 1, each document set one of 16 bits by its hash. This many documents set each number of bits.
_DOCUMENTS_BY_BITS = np.array([1, 1, 2, 3, 4, 6, 7, 9, 11, 13, 15, 18, 22, 26, 32, 43, BELOW_GROUP])


class FirstSightings:
    """Tells which of a batch's pre-tokens are the first of their kind in their document. They must come in order."""

    def __init__(self, data: np.ndarray, document_starts: np.ndarray) -> None:
        self._data, self._edges = data, read_only(np.append(document_starts, len(data) + 1))
        # Each slot holds a document's number above a word's hash, so that it need not be cleared for the next one.
        self._slots = np.zeros(2 * DOCUMENT_BYTES, np.uint64)

    def find(self, starts: np.ndarray, ends: np.ndarray, opens: np.ndarray) -> np.ndarray:
        """1 for each first sighting, and else 0."""
        is_first = np.zeros(len(starts), np.uint32)
        if len(starts):
            document = int(np.searchsorted(self._edges, starts[0], "right"))
            _mark(self._data, starts, ends, opens, self._edges, document, self._slots, is_first)
        return is_first


@kernel
def _mark(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    opens: np.ndarray,
    edges: np.ndarray,
    document: int,
    slots: np.ndarray,
    tags: np.ndarray,
) -> None:
    shift, stamp, wrap = np.uint64(_HASH_BITS), np.uint64(0), np.uint64(0)
    for index in range(len(starts)):
        if index == 0 or starts[index] >= edges[document]:
            while starts[index] >= edges[document]:
                document += 1
            # A short document uses only a corner of the table, which stays in the processor's cache.
            size = 64
            while size < min(2 * (edges[document] - edges[document - 1]), len(slots)):
                size *= 2
            stamp, wrap = np.uint64(document), np.uint64(size - 1)
        hashed = hash_range(np.uint64(opens[index]), data, starts[index], ends[index]) >> np.uint64(64 - _HASH_BITS)
        slot, key = hashed & wrap, stamp << shift | hashed
        while (slots[slot] ^ key) - np.uint64(1) < (np.uint64(1) << shift) - np.uint64(
            1
        ):  # Another word of this document.
            slot = (slot + np.uint64(1)) & wrap
        tags[index] += slots[slot] != key
        slots[slot] = key


def with_bits_as_spreads(words: Entries) -> Entries:
    """Entries of format version 1, each word's estimated spread given to its commonest entry."""
    ids, distinct = number(replace(words.keeping_tags(~BELOW_GROUP), cuts=NO_CUTS))
    bits = np.zeros(len(distinct), np.uint16)
    np.bitwise_or.at(bits, ids, words.tags.astype(np.uint16))
    spreads = np.minimum(_DOCUMENTS_BY_BITS[np.unpackbits(bits.view(np.uint8)).reshape(-1, 16).sum(1)], distinct.counts)
    order = np.lexsort((-words.counts, ids))
    tags = words.tags & ~np.uint32(BELOW_GROUP)
    tags[order[np.flatnonzero(np.diff(ids[order], prepend=-1))]] |= spreads.astype(np.uint32)
    return replace(words, tags=tags)


def without_repeats(
    data: np.ndarray, starts: np.ndarray, ends: np.ndarray, opens: np.ndarray, document_starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Fold most of a document's repeats of a word into an earlier sighting, in place. Also returns their counts.

    This happens in the processor's cache, and spares the count table most of its work.
    """
    counts, edges = np.empty(len(starts), np.int64), np.append(document_starts, len(data) + 1)
    kept = _fold(data, starts, ends, opens, edges, np.zeros((_RECENT_WORDS, 4), np.uint64), counts)
    return starts[:kept], ends[:kept], opens[:kept], counts[:kept]


@kernel
def _fold(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    opens: np.ndarray,
    edges: np.ndarray,
    recent: np.ndarray,
    counts: np.ndarray,
) -> int:
    kept = document = np.uint64(0)
    for index in range(len(starts)):
        start, end = starts[index], ends[index]
        while start >= edges[document]:
            document += np.uint64(1)
        first, second = load_word(data, start, end - start), load_word(data, start + 8, end - start - 8)
        # A word that is too long to compare here is told from all others by its place.
        kind = document << np.uint64(32) | np.uint64(end - start if end - start <= 16 else 17 + index)
        kind = kind << np.uint64(1) | np.uint64(opens[index])
        slot = mix(mix(kind, first), second) & np.uint64(_RECENT_WORDS - 1)
        is_new = (recent[slot, 0] ^ first) | (recent[slot, 1] ^ second) | (recent[slot, 2] ^ kind) != 0
        # Written every time and kept only if new, since a branch here would often be guessed wrong.
        starts[kept], ends[kept], opens[kept], counts[kept] = start, end, opens[index], 0
        place = kept if is_new else recent[slot, 3]
        recent[slot, 0], recent[slot, 1], recent[slot, 2], recent[slot, 3] = first, second, kind, place
        counts[place] += 1
        kept += np.uint64(is_new)
    return int(np.int64(kept))
