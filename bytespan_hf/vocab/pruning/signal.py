"""The signal's opinion on the cuts: how often it starts a span at each byte of each word.

A word that was scored once gives a noisy view of its cuts, and one that was not scored gives none. Other words with the
same characters around a place fill that in. How well they foretell a word's own cuts also says whether the signal has
found any structure at all, and it steers only that far.
"""

import numpy as np

from ...core.jit import hash_range, kernel, prefetch
from ...core.limits import MAX_PRETOKEN_BYTES
from .words import SHARE_UNIT, Text, WeightedWords

# The characters before and after a place that make its context. Each context refines the one before it.
_CONTEXTS = ((2, 1), (3, 2))
# What other words say of a place weighs as much as this many documents of the word's own.
_OTHERS_WEIGHT = 2
_MAX_SLOTS = 1 << 22
_NOT_A_PLACE = -1
_AHEAD = 24


def smoothed_shares(words: WeightedWords, slots_a_byte: int = 8) -> tuple[np.ndarray, float]:
    """Each byte's share of cuts, drawn towards other words', and the correlation of the two."""
    text, own = words.text, words.cut_shares
    is_scored = np.repeat(words.scored > 0, text.lengths)
    slots = np.empty(len(own), np.int32)
    size = min(_MAX_SLOTS, slots_a_byte << len(own).bit_length())
    others = None
    for context in _CONTEXTS:
        edges = np.empty(MAX_PRETOKEN_BYTES + 1, np.int64)
        _find_slots(Text.of(text), context, size, edges, slots)
        if others is None:
            evidence = is_scored & (slots != _NOT_A_PLACE)
            if not evidence.any():
                return own, 0.0
            others = np.full(len(own), own[evidence].sum(dtype=np.int64) // np.count_nonzero(evidence), np.uint8)
        sums = np.zeros((size, 2), np.uint32 if SHARE_UNIT * len(own) < 1 << 32 else np.int64)
        _refine(slots, own, evidence, sums, others)
    moments, shares = np.zeros(6, np.int64), own.copy()
    _blend(Text.of(text), words.scored, slots, others, shares, moments)
    count, x, y, xx, yy, xy = moments.tolist()
    spread = (count * xx - x * x) * (count * yy - y * y)
    return shares, max(0.0, (count * xy - x * y) / spread**0.5) if spread else 0.0


@kernel
def _find_slots(text: Text, context: tuple[int, int], size: int, edges: np.ndarray, slots: np.ndarray) -> None:
    """Hash the context of each place between two characters of a word."""
    (data, starts, ends), (before, after) = text, context
    for word in range(len(starts)):
        count = 0
        for position in range(starts[word], ends[word]):
            slots[position], edges[count] = _NOT_A_PLACE, position
            count += data[position] & 0xC0 != 0x80
        edges[count] = ends[word]
        for index in range(1, count):
            first, last = edges[max(index - before, 0)], edges[min(index + after, count)]
            place_in_context = np.uint64(edges[index] - first) << np.uint64(58)
            slots[edges[index]] = hash_range(place_in_context, data, first, last) & np.uint64(size - 1)


@kernel
def _refine(slots: np.ndarray, own: np.ndarray, evidence: np.ndarray, sums: np.ndarray, others: np.ndarray) -> None:
    """The mean over the other places with this context. The estimate so far counts as one more."""
    for position in range(len(slots)):
        prefetch(sums, 2 * slots[min(position + _AHEAD, len(slots) - 1)])
        if evidence[position]:
            sums[slots[position], 0] += own[position]
            sums[slots[position], 1] += 1
    for position in range(len(slots)):
        prefetch(sums, 2 * slots[min(position + _AHEAD, len(slots) - 1)])
        if slots[position] != _NOT_A_PLACE:
            total = np.int64(sums[slots[position], 0]) - np.int64(own[position]) * evidence[position] + others[position]
            count = np.int64(sums[slots[position], 1]) - evidence[position] + 1
            others[position] = np.uint64(total) // np.uint64(count)


@kernel
def _blend(
    text: Text, scored: np.ndarray, slots: np.ndarray, others: np.ndarray, shares: np.ndarray, sums: np.ndarray
) -> None:
    """Also adds up the moments that the correlation needs."""
    for word in range(len(text.starts)):
        for position in range(text.starts[word] + 1, text.ends[word]):
            if slots[position] != _NOT_A_PLACE:
                x, y = np.int64(shares[position]), np.int64(others[position])
                shares[position] = (scored[word] * x + _OTHERS_WEIGHT * y) // (scored[word] + _OTHERS_WEIGHT)
                if scored[word]:
                    for index, moment in enumerate((np.int64(1), x, y, x * x, y * y, x * y)):
                        sums[index] += moment
