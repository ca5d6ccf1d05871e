"""WordPiece's longest match as kernels: a trie of the vocabulary, and a cache of the pre-tokens met before."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..core.jit import inline, kernel, load_two_words, offsets_of, prefetch, read_only
from .tokens import Token

# A cache slot is eight 32-bit numbers: four for a pre-token's bytes and length, and four for its ids.
_KEY_BYTES, _CACHED_IDS, _CACHE_BITS = 15, 4, 17
# Ids are below this, and a slot keeps their number in the bits above its first one.
_ID_BITS = 24
_ID_MASK = (1 << _ID_BITS) - 1
# Slots are asked for this many pre-tokens before they are needed.
_AHEAD = 16
# So many ids past the last one may be overwritten.
SPARE_IDS = _CACHED_IDS
_NO_TOKEN = -1
_FREE = -1
_FIRST_FACTOR, _SECOND_FACTOR = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)


class Trie(NamedTuple):
    """A double-array trie. A node's child for a byte is node `base + byte`, if that node names it as its parent.

    Node 0 is the root of the tokens that start a pre-token.
    """

    # Four numbers for each node: its parent, its base, the id of the token that ends there, and one unused.
    nodes: np.ndarray
    # The root of the tokens that continue one.
    inner_root: int

    @classmethod
    def of(cls, ids: Mapping[Token, int], has_prefix: bool) -> "Trie":
        keys = sorted((bytes([form]) + text, index) for (text, form), index in ids.items())
        data = np.frombuffer(b"".join(key for key, _ in keys), np.uint8)
        offsets = offsets_of(np.array([len(key) for key, _ in keys]))
        token_ids = np.array([index for _, index in keys])
        pending = np.empty((len(data) + 2, 4), np.int64)
        size = 1 << 10
        while True:
            nodes = np.full((size, 4), _FREE, np.int32)
            if _build(data, offsets, token_ids, pending, nodes):
                used = np.flatnonzero(nodes[:, 0] != _FREE)[-1]
                # Any byte may be tried after any node.
                return cls(read_only(nodes[: used + 257].ravel()), int(has_prefix))
            size = max(2 * size, len(data))


@kernel
def _build(data: np.ndarray, offsets: np.ndarray, ids: np.ndarray, pending: np.ndarray, nodes: np.ndarray) -> bool:
    """From sorted keys, whose first byte is their root. Returns False if `nodes` has too little room."""
    starters = 0
    while starters < len(ids) and data[offsets[starters]] == 0:
        starters += 1
    # Each row is a node, the range of the keys that lead through it, and how many of their bytes do.
    pending[0, 0], pending[0, 1], pending[0, 2], pending[0, 3] = 0, 0, starters, 1
    pending[1, 0], pending[1, 1], pending[1, 2], pending[1, 3] = 1, starters, len(ids), 1
    height, first_free = 2, 258
    while height:
        height -= 1
        node, first, last, depth = pending[height, 0], pending[height, 1], pending[height, 2], pending[height, 3]
        nodes[node, 1] = 0
        if first < last and offsets[first] + depth == offsets[first + 1]:
            nodes[node, 2] = ids[first]
            first += 1
        if first == last:
            continue
        while nodes[first_free, 0] != _FREE:
            first_free += 1
        # The lowest base at which all of the node's children find free places.
        base, key = first_free - np.int64(data[offsets[first] + depth]), first
        while key < last:
            if base + 2 * 257 >= len(nodes):
                return False
            is_free = nodes[base + data[offsets[key] + depth], 0] == _FREE
            base, key = (base, key + 1) if is_free else (base + 1, first)
        nodes[node, 1] = base
        for key in range(last - 1, first - 1, -1):
            byte = data[offsets[key] + depth]
            if key == first or data[offsets[key - 1] + depth] != byte:
                nodes[base + byte, 0] = node
                pending[height, 0], pending[height, 1] = base + byte, key
                pending[height, 2], pending[height, 3] = last, depth + 1
                height, last = height + 1, key
    return True


def new_cache() -> np.ndarray:
    """Aligned, so that no slot lies across two lines of the processor's cache."""
    numbers = np.zeros((8 << _CACHE_BITS) + 8, np.uint32)
    skip = -numbers.ctypes.data % 32 // 4
    return numbers[skip : skip + (8 << _CACHE_BITS)]


@inline
def _match(
    data: np.ndarray, start: int, end: int, nodes: np.ndarray, inner_root: int, ids: np.ndarray, count: np.uint64
) -> np.uint64:
    """Write one pre-token's ids from `count` on, and return the new count. Every byte must have a token."""
    one, two = np.uint64(1), np.uint64(2)
    position, stop, node = np.uint64(start), np.uint64(end), np.uint64(0)
    while position < stop:
        token, token_end = np.int32(_NO_TOKEN), position
        while position < stop:
            child = np.uint64(np.uint32(nodes[(node << two) + one])) + np.uint64(data[position])
            if np.uint32(nodes[child << two]) != node:
                break
            node, position = child, position + one
            found = nodes[(node << two) + two]
            token, token_end = (found, position) if found != _NO_TOKEN else (token, token_end)
        ids[count] = token
        count, position, node = count + one, token_end, np.uint64(inner_root)
    return count


@inline
def _key(data: np.ndarray, start: int, length: int) -> tuple[np.uint64, np.uint64, np.uint64]:
    """A pre-token's first 15 bytes and its length as two words, and the first of its slot's four words."""
    first, second = load_two_words(data, start, min(length, _KEY_BYTES))
    second |= np.uint64(min(length, 255)) << np.uint64(56)
    slot = (first * _FIRST_FACTOR + second * _SECOND_FACTOR) >> np.uint64(64 - _CACHE_BITS)
    return first, second, slot << np.uint64(2)


@kernel
def match_pretokens(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    nodes: np.ndarray,
    inner_root: int,
    cache: np.ndarray,
    keys: np.ndarray,
    ids: np.ndarray,
    filled: int,
    counts: np.ndarray,
) -> int:
    """Write the pre-tokens' ids after the first `filled`, and return their new number.

    `keys` is the `cache` as 64-bit words. `counts` gets the number of ids before each pre-token.
    """
    one, count = np.uint64(1), np.uint64(filled)
    last = len(starts) - 1
    for index in range(len(starts)):
        ahead = np.uint64(min(index + _AHEAD, last))
        prefetch(keys, _key(data, starts[ahead], ends[ahead] - starts[ahead])[2])
        start, end = starts[index], ends[index]
        first, second, slot = _key(data, start, end - start)
        values = 2 * np.int64(slot) + 4
        counts[index] = count
        if (keys[slot] ^ first) | (keys[slot + one] ^ second) == 0:
            for place in range(_CACHED_IDS):
                ids[count + np.uint64(place)] = cache[np.uint64(values + place)] & _ID_MASK
            count += np.uint64(cache[np.uint64(values)] >> _ID_BITS)
            continue
        before, count = count, _match(data, start, end, nodes, inner_root, ids, count)
        if end - start <= _KEY_BYTES and count - before <= _CACHED_IDS:
            keys[slot], keys[slot + one] = first, second
            for place in range(_CACHED_IDS):
                cache[np.uint64(values + place)] = ids[before + np.uint64(place)] & _ID_MASK
            cache[np.uint64(values)] |= np.uint32(count - before) << _ID_BITS
    return int(np.int64(count))
