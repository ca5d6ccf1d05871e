"""In how many passages each word occurs."""

from typing import NamedTuple

import numpy as np

from ..core.jit import hash_range, kernel, load_two_words
from ..tokenizer.pretokens import Block
from .entries import MAX_DOCUMENTS, Spans, Words
from .table import factorize

# A passage is a document, or so much of a longer one.
PASSAGE_BYTES = 1 << 16
# A document of that size holds at most about half as many distinct words.
_SLOTS = PASSAGE_BYTES
# The top 16 bits of a sum of products with large odd numbers choose a slot.
_FIRST_FACTOR, _SECOND_FACTOR, _SLOT_SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F), np.uint64(48)
# In format version 1, each document set one of 16 bits by its hash. This many documents set each number of bits.
_DOCUMENTS_BY_BITS = np.array([1, 1, 2, 3, 4, 6, 7, 9, 11, 13, 15, 18, 22, 26, 32, 43, MAX_DOCUMENTS])


class Occurrences(NamedTuple):
    starts: np.ndarray
    ends: np.ndarray
    counts: np.ndarray
    # 1 if no earlier pre-token of its document is the same, and else 0.
    is_first: np.ndarray


class SeenWords:
    """The words of the document that one thread is counting. They fit in the processor's cache.

    Each new word takes the next number, from document to document. A slot holds a number, so it is free if that is
    lower than the document's first, and the slots need no clearing.
    """

    def __init__(self) -> None:
        self._slots = np.zeros(_SLOTS, np.uint32)
        self._words = np.zeros(4 * _SLOTS, np.uint64)
        self._edges: np.ndarray = np.zeros(0, np.int64)
        # The bytes of the distinct words of each document of the batch.
        self.sizes: np.ndarray = np.zeros(0, np.int64)
        # The next number, the first of this document, and how many documents of the batch have begun.
        self._state = (1, 1, 0)

    def start_batch(self, document_starts: np.ndarray, size: int) -> None:
        self._edges, number = np.append(document_starts, size + 1), self._state[0]
        if number > 1 << 30:
            self._slots[:], number = 0, 1
        self._state, self.sizes = (number, number, 0), np.zeros(len(document_starts), np.int64)

    def look_at(self, data: np.ndarray, block: Block, *, merge: bool) -> Occurrences:
        """Blocks must come in order, and their arrays are overwritten.

        With `merge`, most of a word's repeats are counted with its first occurrence, which spares the count table most
        of its work.
        """
        counts = np.empty(len(block.starts), np.int64)
        is_first = np.empty(len(block.starts), np.uint32)
        kept, self._state = _look_at(
            data, *block, self._edges, self._state, merge, self._slots, self._words, counts, is_first, self.sizes
        )
        return Occurrences(*(array[:kept] for array in (*block, counts, is_first)))


@kernel
def _look_at(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    edges: np.ndarray,
    state: tuple[int, int, int],
    merge: bool,
    slots: np.ndarray,
    words: np.ndarray,
    counts: np.ndarray,
    is_first: np.ndarray,
    sizes: np.ndarray,
) -> tuple[int, tuple[int, int, int]]:
    """A word's row has its first 16 bytes or its hash, its length, and where it was put out."""
    number, first_of_document, document = state
    first_of_block, document_end = number, edges[document]
    one, two, three, kept = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(0)
    for index in range(len(starts)):
        start, end = starts[index], ends[index]
        if start >= document_end:
            while start >= edges[document]:
                document += 1
            first_of_document, document_end = number, edges[document]
        first, second = load_two_words(data, start, end - start)
        if end - start > 16:
            first = hash_range(np.uint64(0), data, start, end)
        length = np.uint64(end - start)

        slot = (first * _FIRST_FACTOR + (second + length) * _SECOND_FACTOR) >> _SLOT_SHIFT
        while True:
            found = np.int64(slots[slot])
            row = np.uint64(4 * (found - first_of_document))
            is_new = found < first_of_document
            if is_new or (words[row] ^ first) | (words[row + one] ^ second) | (words[row + two] ^ length) == 0:
                break
            slot = (slot + one) & np.uint64(_SLOTS - 1)
        if is_new:
            slots[slot], row = number, np.uint64(4 * (number - first_of_document))
            words[row], words[row + one], words[row + two], words[row + three] = first, second, length, kept
            number += 1
            sizes[document - 1] += end - start
        # A long word is known only by its hash, so it is left for the count table to compare.
        elif merge and end - start <= 16 and found >= first_of_block:
            counts[words[row + three]] += 1
            continue
        starts[kept], ends[kept], counts[kept], is_first[kept] = start, end, 1, is_new
        kept += one
    return int(np.int64(kept)), (number, first_of_document, document)


def with_bits_as_documents(words: Words) -> Words:
    """Words of format version 1, with the estimate of each one's documents given to its commonest entry."""
    ids, distinct = factorize(Spans.of(words.data, words.starts, words.ends, words.counts, groups=words.groups))
    bits = np.zeros(len(distinct), np.uint16)
    np.bitwise_or.at(bits, ids, words.documents.astype(np.uint16))
    bits_set = np.unpackbits(bits.view(np.uint8)).reshape(-1, 16).sum(1)
    order = np.lexsort((-words.counts, ids))
    commonest = order[np.flatnonzero(np.diff(ids[order], prepend=-1))]
    documents = np.zeros(len(words), np.int64)
    documents[commonest] = np.minimum(_DOCUMENTS_BY_BITS[bits_set], distinct.counts)
    return words.with_documents(documents)
