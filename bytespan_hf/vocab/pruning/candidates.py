"""Candidate tokens: every whole word and character, and every string that two places in the distinct words share.

They are found by sorting all positions by the bytes that follow, which also gives each position its candidates.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...core.jit import kernel, offsets_of
from ...core.parallel import PerThread, imap, stop_if_abandoned
from ...spans.entries import NO_CUTS, Entries
from ...tokenizer.tokens import CONTINUES
from ..request import VocabRequest
from .sorting import BYTE, COLUMNS, LENGTH, PARENT, descend, list_items, new_stack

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

    def entries(self, words: Entries, chosen: np.ndarray) -> Entries:
        starts, forms = self.examples[chosen].astype(np.int64), chosen >= self.first_continuation
        return Entries(words.data, NO_CUTS, starts, starts + self.lengths[chosen], forms.astype(np.uint32), starts)


def find_candidates(words: Entries, request: VocabRequest, floor: int = 1) -> Candidates:
    """Those that occur at least `floor` and `min_frequency` times, or more often if memory has no room for those."""
    floor = max(floor, request.min_frequency, len(words.data) // (_BYTES_A_TOKEN * (request.size + len(request.base))))
    most = max(request.max_word_bytes // 16, 8 * request.size)
    most = min(most, len(words.data) * int(words.lengths.max()))  # There are no more strings than this.
    while (candidates := _find_within(words, request, floor, most)) is None:
        floor *= 2
    return candidates


def _find_within(words: Entries, request: VocabRequest, floor: int, most: int) -> Candidates | None:
    """The candidates that occur at least `floor` times, or None if there are over `most`."""
    # Positions with the same form and first byte make a bucket, and no candidate is found in two buckets.
    buckets = np.add(words.data, 256 * request.has_prefix, dtype=np.uint16)
    bare_starts = words.starts[words.tags != CONTINUES]
    buckets[bare_starts] = words.data[bare_starts]
    edges = offsets_of(np.bincount(buckets, minlength=512))
    items, longest = np.empty(len(buckets), np.int64), np.zeros(len(buckets), np.int32)
    list_items(words.data, words.starts, words.ends, buckets, edges.copy(), request.max_length, items)
    word_of = np.repeat(np.arange(len(words), dtype=np.int32), words.lengths)
    text = (words.data, words.starts, words.ends, words.counts, word_of, longest)
    scratch = PerThread(lambda: (np.empty((most + 4, COLUMNS), np.int32), new_stack()))

    def search(bounds: tuple[int, int]) -> np.ndarray:
        own, (table, stack) = items[slice(*bounds)], scratch.mine()
        stack[0], pending, found = (0, len(own), 1, BYTE), int(len(own) > 0), 1
        spare = (np.empty(len(own), np.int64), np.empty(258, np.int64))
        while pending and found <= most:
            stop_if_abandoned()
            pending, found = descend(*text, own, request.superwords, floor, pending, found, table, stack, *spare)
        return table[1:found].copy()

    tables, firsts = [np.zeros((1, COLUMNS), np.int32)], [0]
    tables[0][BYTE, LENGTH] = 1
    for table in imap(
        search, pairwise(edges.tolist()), request.threads if len(items) > 1 << 18 else 1, results_are_small=True
    ):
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
