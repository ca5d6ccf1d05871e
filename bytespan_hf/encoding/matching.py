"""WordPiece's longest match as a kernel, with caches of the pre-tokens that it has met.

`_match` is the rule. All else here spares it work, and asks for memory some time before it is needed.
"""

from typing import NamedTuple

import numpy as np

from ..core.jit import inline, kernel, load_two_words, load_word, mix, prefetch, read_only, store_word
from .trie import ROOT, Trie, step

# Both caches are of 64-bit words, and a pre-token's hash picks its place in them.
# A short slot has two words for up to 15 bytes and their number, and two for up to four ids and their number.
# Short slots come in pairs, of which the first is the one that was used last.
_SHORT_BYTES, _SHORT_IDS, _PAIR_WORDS, _PAIR_BITS = 15, 4, 8, 18
# A long slot has a word for the two numbers, then the bytes, and then the ids.
_LONG_IDS, _LONG_WORDS, _LONG_BITS = 16, 16, 15
# The slots of so many pre-tokens are asked for together.
_GROUP = 128
# So many ids past the last one may be overwritten.
SPARE_IDS = _LONG_IDS
_HUGE_PAGE = 2 << 20
_TOP_BYTE, _BELOW_TOP_BYTE = np.uint64(56), np.uint64((1 << 56) - 1)
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)
# Unsigned indices spare numba a test for negative ones.
_ONE, _TWO, _THREE, _FOUR = map(np.uint64, range(1, 5))

# Kernels take these as plain tuples, which numba recognizes sooner.
TrieFields = tuple[np.ndarray, np.ndarray, int]
CacheFields = tuple[np.ndarray, np.ndarray, np.ndarray]


class Cache(NamedTuple):
    """For one thread."""

    short_slots: np.ndarray
    long_slots: np.ndarray
    # Room for three words for each pre-token of a group, and then for the numbers of its long ones.
    keys: np.ndarray

    @classmethod
    def empty(cls) -> "Cache":
        short_size = _PAIR_WORDS << _PAIR_BITS
        room = np.zeros(short_size + (_LONG_WORDS << _LONG_BITS) + _HUGE_PAGE // 8 + _LONG_WORDS, np.uint64)
        # Aligned, so that it lies in few of the system's pages, and each pair in one of the processor's lines.
        words = room[-room.ctypes.data % _HUGE_PAGE // 8 :]
        return cls(words[:short_size], words[short_size:], np.empty(4 * _GROUP, np.uint64))


@inline
def _match(data: np.ndarray, start: int, end: int, trie: TrieFields, ids: np.ndarray, count: np.uint64) -> np.uint64:
    """Write one pre-token's ids from `count` on, and return the new count. Every byte must have a token."""
    nodes, node_ids, inner_root = trie
    position, stop, base = np.uint64(start), np.uint64(end), np.uint64(ROOT)
    while position < stop:
        longest, longest_end = np.uint64(0), position
        while position < stop:
            exists, node, ends_token, base = step(nodes, base, data[position])
            if not exists:
                break
            position += _ONE
            longest, longest_end = (node, position) if ends_token else (longest, longest_end)
        ids[count] = node_ids[longest]
        count, position, base = count + _ONE, longest_end, np.uint64(inner_root)
    return count


@inline
def _two_ids(ids: np.ndarray, place: np.uint64) -> np.uint64:
    return np.uint64(np.uint32(ids[place])) | np.uint64(np.uint32(ids[place + _ONE])) << np.uint64(32)


@inline
def _find_slots(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    short_slots: np.ndarray,
    long_slots: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Give each pre-token of a group its two words and its short slot. A long one has its long slot as the first."""
    long_ones = first_long = np.uint64(3 * _GROUP)
    for member in range(len(starts)):
        index, key = np.uint64(member), np.uint64(3 * member)
        length = min(ends[index] - starts[index], _SHORT_BYTES + 1)
        low, high = load_two_words(data, starts[index], length)
        high = high & _BELOW_TOP_BYTE | np.uint64(length) << _TOP_BYTE
        slot = (low ^ high) * _HASH_FACTOR >> np.uint64(64 - _PAIR_BITS) << _THREE
        keys[key], keys[key + _ONE], keys[key + _TWO], keys[long_ones] = low, high, slot, index
        long_ones += np.uint64(length > _SHORT_BYTES)
        prefetch(short_slots, slot)
    for place in range(first_long, long_ones):
        index = keys[place]
        start, end = starts[index], ends[index]
        low, high = load_two_words(data, end - 16, 16)
        # Without their lengths, all long runs of spaces before one word would share a slot.
        state = mix(keys[_THREE * index + _TWO] + np.uint64(end - start), load_word(data, (start + end) // 2 - 4, 8))
        slot = mix(mix(state, low), high) >> np.uint64(64 - _LONG_BITS) << _FOUR
        keys[_THREE * index] = slot
        prefetch(long_slots, slot)
        prefetch(long_slots, slot + np.uint64(8))


@inline
def _copy_hits(
    slots: np.ndarray, keys: np.ndarray, key: np.uint64, stop: np.uint64, ids: np.ndarray, count: np.uint64
) -> tuple[np.uint64, np.uint64]:
    """Go on for as long as pre-tokens are in the first slot of their pair, as nearly all are."""
    while key < stop:
        slot = keys[key + _TWO]
        if slots[slot] != keys[key] or slots[slot + _ONE] != keys[key + _ONE]:
            break
        last = slots[slot + _THREE]
        store_word(ids, count, slots[slot + _TWO])
        store_word(ids, count + _TWO, last & _BELOW_TOP_BYTE)
        key, count = key + _THREE, count + (last >> _TOP_BYTE)
    return key, count


@inline
def _match_long(
    data: np.ndarray, start: int, end: int, trie: TrieFields, slot: np.ndarray, ids: np.ndarray, count: np.uint64
) -> np.uint64:
    """`_match` through the slot of a long pre-token, which in code is mostly a name."""
    length = np.uint64(end - start)
    # Most take the same number of words, so the processor can foresee where the loops end.
    words = 2 * max((end - start + 15) >> 4, 3)
    if slot[0] & _BELOW_TOP_BYTE == length:
        difference = np.uint64(0)
        for word in range(0, words, 2):
            low, high = load_two_words(data, start + 8 * word, max(end - start - 8 * word, 0))
            difference |= (slot[np.uint64(1 + word)] ^ low) | (slot[np.uint64(2 + word)] ^ high)
        if not difference:
            for word in range(_LONG_IDS // 2):
                store_word(ids, count + np.uint64(2 * word), slot[1 + words + word])
            return np.uint64(count + (slot[0] >> _TOP_BYTE))
    after = _match(data, start, end, trie, ids, count)
    added = np.int64(after - count)
    if added <= min(_LONG_IDS, 2 * (_LONG_WORDS - 1 - words)):
        slot[0] = length | np.uint64(added) << _TOP_BYTE
        for word in range(0, words, 2):
            slot[1 + word], slot[2 + word] = load_two_words(data, start + 8 * word, max(end - start - 8 * word, 0))
        for word in range(min(_LONG_IDS // 2, _LONG_WORDS - 1 - words)):
            slot[1 + words + word] = _two_ids(ids, count + np.uint64(2 * word))
    return after


@inline
def _match_group(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    trie: TrieFields,
    slots: np.ndarray,
    long_slots: np.ndarray,
    keys: np.ndarray,
    ids: np.ndarray,
    count: np.uint64,
) -> np.uint64:
    _find_slots(data, starts, ends, slots, long_slots, keys)
    key, stop = np.uint64(0), np.uint64(3 * len(starts))
    while True:
        key, count = _copy_hits(slots, keys, key, stop, ids, count)
        if key == stop:
            return count
        start, end = starts[key // _THREE], ends[key // _THREE]
        low, high, first = keys[key], keys[key + _ONE], keys[key + _TWO]
        if end - start > _SHORT_BYTES:
            key, count = key + _THREE, _match_long(data, start, end, trie, long_slots[low:], ids, count)
            continue
        second = first + _FOUR
        if slots[second] != low or slots[second + _ONE] != high:
            key, before, count = key + _THREE, count, _match(data, start, end, trie, ids, count)
            if count - before > _SHORT_IDS:
                continue
            slots[second], slots[second + _ONE], slots[second + _TWO] = low, high, _two_ids(ids, before)
            slots[second + _THREE] = _two_ids(ids, before + _TWO) & _BELOW_TOP_BYTE | (count - before) << _TOP_BYTE
        # The second slot becomes the first. If it held the pre-token already, that is now a hit.
        for word in range(4):
            one, other = first + np.uint64(word), second + np.uint64(word)
            slots[one], slots[other] = slots[other], slots[one]


@kernel
def match_pretokens(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    trie: TrieFields,
    cache: CacheFields,
    ids: np.ndarray,
    filled: int,
    segment_starts: np.ndarray,
    id_starts: np.ndarray,
    segment: int,
) -> tuple[int, int]:
    """Write the pre-tokens' ids after the first `filled`. Returns their new number, and the next segment.

    For each segment that starts with one of the pre-tokens, `id_starts` gets the number of ids before it.
    The last of `segment_starts` must lie past the text.
    """
    slots, long_slots, keys = cache
    count, first = np.uint64(filled), 0
    while first < len(starts):
        if starts[first] == segment_starts[segment]:
            id_starts[segment] = count
            segment += 1
        # A group ends with its segment.
        last = min(first + _GROUP, len(starts))
        if starts[last - 1] >= segment_starts[segment]:
            last = first + 1
            while starts[last] < segment_starts[segment]:
                last += 1
        count = _match_group(data, starts[first:last], ends[first:last], trie, slots, long_slots, keys, ids, count)
        first = last
    return int(np.int64(count)), segment


def match_words(data: np.ndarray, starts: np.ndarray, ends: np.ndarray, trie: Trie) -> tuple[np.ndarray, np.ndarray]:
    """The ids of pre-tokens that are all different, for which a cache is no help, and where those of each start."""
    ids, offsets = np.empty(len(data), np.int32), np.zeros(len(starts) + 1, np.int64)
    _match_each(*map(read_only, (data, starts, ends)), tuple(trie), ids, offsets)
    return ids[: offsets[-1]], offsets


@kernel
def _match_each(
    data: np.ndarray, starts: np.ndarray, ends: np.ndarray, trie: TrieFields, ids: np.ndarray, offsets: np.ndarray
) -> None:
    for word in range(len(starts)):
        offsets[word + 1] = _match(data, starts[word], ends[word], trie, ids, np.uint64(offsets[word]))
