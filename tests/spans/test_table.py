"""The count table's kernels, on keys that no text could be made to give."""

import numpy as np

from bytespan_hf.core.jit import hash_ranges
from bytespan_hf.spans.entries import NO_CUTS, NO_OWNERS, Entries
from bytespan_hf.spans.table import CountTable


def test_words_whose_hashes_collide_stay_apart():
    def mix(state, word):
        state = (state ^ word) * 0x9E3779B97F4A7C15 % 2**64
        return state ^ state >> 32

    def colliding(seed):
        # The second word is chosen to cancel the first, so every one of these has the same hash.
        return np.array([[first, mix(seed, first), 7] for first in range(1, 50)], np.uint64).view(np.uint8).ravel()

    edges = np.arange(50) * 24
    assert len(set(hash_ranges(colliding(1), edges[:-1], edges[1:]))) == 1
    # The table starts a long key's hash from its length and tag.
    words = Entries(colliding(24), NO_CUTS, edges[:-1], edges[1:], np.zeros(49, np.uint32), np.arange(1, 50), NO_OWNERS)
    table = CountTable()
    table.add(words)
    table.add(words)
    assert len(set(table._slots[::4]) - {0}) == 1
    assert sorted(table.entries().counts) == list(range(2, 100, 2))
