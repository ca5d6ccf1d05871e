"""The words that pruning serves, each weighted by how much of new text it stands for."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.jit import kernel, read_only
from ...spans.budget import thinned
from ...spans.counts import SpanCounts
from ...spans.entries import NO_CUTS, Entries
from ...spans.table import number
from ..request import VocabRequest

# Weights, costs and shares are whole numbers of these units, so that their sums do not depend on order.
_WEIGHT_UNIT = 64
COST_UNIT = 256
SHARE_UNIT = 255

# How many documents a word is in, judged by how many of the 16 bits of its spread they have set.
_DOCUMENTS_BY_BITS = np.array([1, 1, 2.1, 3.2, 4.5, 5.8, 7.3, 8.9, 10.7, 12.8, 15.2, 18, 21.5, 26, 32, 43, np.inf])
_BITS_IN_BYTE = np.array([byte.bit_count() for byte in range(256)])
# A corpus that sets fewer bits has too few documents for a word's spread to mean anything.
_ENOUGH_BITS = 12
_LENGTH_CLASSES = (4, 6, 9, 12, 16, 24, 36)
# WordPiece needs a token of an unspaced script in both forms, where BPE needs one. This weight makes up for it.
_UNSPACED_WEIGHT = 1.75


@dataclass(frozen=True)
class Words:
    # Packed and distinct, with their counts.
    entries: Entries
    # For each byte, and one past the last: the share of the word's occurrences in which a span starts there.
    cut_shares: np.ndarray
    # A word's weight as itself, and as a stand-in for the words of new text that the corpus lacks.
    seen: np.ndarray
    unseen: np.ndarray


def weighted_words(counts: SpanCounts, request: VocabRequest) -> Words:
    cut_words, floor = thinned(counts.entries, counts.floor, request.max_word_bytes)
    ids, words = number(replace(cut_words.keeping_tags(0), cuts=NO_CUTS))
    words = words.pack()
    weights, at_cuts = np.zeros(len(words), np.int64), np.zeros(len(words.data), np.int64)
    spreads = np.zeros(len(words), np.uint16)
    parts = map(read_only, (cut_words.cuts, cut_words.starts, cut_words.ends, cut_words.tags))
    _add_up(*parts, _balanced_counts(cut_words, floor), ids, words.starts, weights, spreads, at_cuts)
    cut_shares = np.full(len(words.data) + 1, SHARE_UNIT, np.uint8)
    at_cuts *= SHARE_UNIT
    np.floor_divide(at_cuts, np.repeat(weights, words.lengths), out=cut_shares[:-1], casting="unsafe")

    # Repeats within a document say little about the next one: trust the geometric mean of count and documents.
    documents = _documents(spreads, words.counts)
    trust = np.sqrt(documents / words.counts)
    is_unspaced = (words.data[words.starts] != ord(" ")) & (words.data[words.ends - 1] >= 0x80) & (words.lengths >= 6)
    expected = weights * trust * np.where(is_unspaced, _UNSPACED_WEIGHT, 1)
    unseen = (expected * _discounts(words, documents, trust) / documents).astype(np.int64)
    return Words(words, cut_shares, np.ceil(expected).astype(np.int64) - unseen, unseen)


def _balanced_counts(words: Entries, floor: int) -> np.ndarray:
    """Counts in weight units, scaled so that every group has the same number of bytes."""
    counts = np.maximum(words.counts, floor)
    sizes = np.zeros(int(words.groups.max()) + 1, np.int64)
    np.add.at(sizes, words.groups, counts * words.lengths)
    # The limit leaves room in 64 bits for weights times costs.
    share = min(_WEIGHT_UNIT * int(sizes.sum()), 1 << 44) / np.count_nonzero(sizes)
    return np.ceil(counts * (share / np.maximum(sizes, 1))[words.groups]).astype(np.int64)


@kernel
def _add_up(
    cuts: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    tags: np.ndarray,
    counts: np.ndarray,
    ids: np.ndarray,
    word_starts: np.ndarray,
    weights: np.ndarray,
    spreads: np.ndarray,
    at_cuts: np.ndarray,
) -> None:
    """Gather what is known of each way of cutting a word under the word itself."""
    for entry in range(len(starts)):
        word = ids[entry]
        weights[word] += counts[entry]
        spreads[word] |= tags[entry]
        shift = word_starts[word] - starts[entry]
        for position in range(starts[entry], ends[entry]):
            at_cuts[np.uint64(position + shift)] += counts[entry] * cuts[np.uint64(position)]


def _documents(spreads: np.ndarray, counts: np.ndarray) -> np.ndarray:
    if int(np.bitwise_or.reduce(spreads)).bit_count() < _ENOUGH_BITS:
        return counts.astype(np.float64)
    return np.minimum(counts, _DOCUMENTS_BY_BITS[_BITS_IN_BYTE[spreads & 0xFF] + _BITS_IN_BYTE[spreads >> 8]])


def _discounts(words: Entries, documents: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """How many of its documents each word gives up to unseen words.

    This is Good-Turing's estimate, made apart for words of each length, with and without a space: a long phrase
    that was seen once will hardly come again, and a short word well may. A word in several documents gives up half.
    """
    kinds = 2 * np.searchsorted(_LENGTH_CLASSES, words.lengths, "right") + (words.data[words.starts] == ord(" "))
    mass = np.zeros((2 * len(_LENGTH_CLASSES) + 2, 3), np.int64)
    np.add.at(
        mass, (kinds, np.minimum(documents, 3).astype(np.intp) - 1), np.rint(words.counts * trust).astype(np.int64)
    )
    # The constants are a prior of 0.7, for kinds with few words.
    once = (mass[:, 0] + 7) / (mass[:, 0] + mass[:, 1] + 10)
    return once[kinds] * np.where(documents < 2, 1, 0.5)
