"""In how many documents each word occurs."""

from dataclasses import replace

import numpy as np

from ..core.jit import hash_range, kernel, read_only
from .entries import BELOW_GROUP, NO_CUTS, Entries
from .table import number

# For a word's spread, a longer document counts as several.
DOCUMENT_BYTES = 1 << 16
_HASH_BITS = 40
# In format version 1, each document set one of 16 bits by its hash. This many documents set each number of bits.
_DOCUMENTS_BY_BITS = np.array([1, 1, 2, 3, 4, 6, 7, 9, 11, 13, 15, 18, 22, 26, 32, 43, BELOW_GROUP])


class FirstSightings:
    """Tells which of a batch's pre-tokens are the first of their kind in their document. They must come in order."""

    def __init__(self, data: np.ndarray, document_starts: np.ndarray) -> None:
        self._data, self._edges = data, read_only(np.append(document_starts, len(data) + 1))
        # Each slot holds a document's number above a word's hash, so that it need not be cleared for the next one.
        self._slots = np.zeros(2 * DOCUMENT_BYTES, np.uint64)

    def mark(self, starts: np.ndarray, ends: np.ndarray, tags: np.ndarray) -> None:
        """Add 1 to the tag of each first sighting."""
        if len(starts):
            document = int(np.searchsorted(self._edges, starts[0], "right"))
            _mark(self._data, starts, ends, self._edges, document, self._slots, tags)


@kernel
def _mark(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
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
        hashed = hash_range(np.uint64(1), data, starts[index], ends[index]) >> np.uint64(64 - _HASH_BITS)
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
