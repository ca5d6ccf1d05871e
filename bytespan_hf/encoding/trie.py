"""A trie of tokens that kernels can walk, small enough to stay in the processor's cache."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..core.jit import inline, kernel, offsets_of, read_only
from ..tokenizer.tokens import Token, spell, unspell

# From its lowest bit, a node has the byte that leads to it, a bit for a free place, one for a token, and its base.
_FREE, _ENDS_TOKEN, _BASE_SHIFT = 1 << 8, 1 << 9, 10
_MOST_NODES = 1 << (32 - _BASE_SHIFT)
# The bases of the two roots. A leaf has the base 0.
ROOT, _INNER_ROOT = 1, 257
# A key is spelled as in a vocabulary, after a byte for its form.
_FORMS, _SPELLED = spell(b"\0\1"), re.compile(f"[{re.escape(spell(bytes(range(256))))}]*")


class Trie(NamedTuple):
    """A double-array trie. Each node has a base of its own, and its child for a byte lies at `base + byte`."""

    nodes: np.ndarray
    # For each node, the id of the token that ends there.
    ids: np.ndarray
    # The base of the tokens that continue a pre-token. `ROOT` is that of the others.
    inner_root: int

    @classmethod
    def of(cls, ids: Mapping[Token, int], has_prefix: bool) -> "Trie":
        """Raises OverflowError if the tokens need too many nodes, as about a million of them would."""
        return cls._of_keys({_FORMS[form] + spell(text): index for (text, form), index in ids.items()}, has_prefix)

    @classmethod
    def of_vocabulary(cls, vocabulary: Mapping[str, int], prefix: str) -> "Trie":
        """As `of` for the tokens of a file, but with little Python for each, since a short run waits for this."""
        keys = {_FORMS[0] + name: index for name, index in vocabulary.items()}
        for name in vocabulary if prefix else ():
            if name.startswith(prefix) and name != prefix:
                keys[_FORMS[1] + name[len(prefix) :]] = keys.pop(_FORMS[0] + name)
        return cls._of_keys(keys, bool(prefix))

    @classmethod
    def _of_keys(cls, ids: Mapping[str, int], has_prefix: bool) -> "Trie":
        keys = sorted(filter(_SPELLED.fullmatch, ids))
        data = np.frombuffer(unspell("".join(keys)), np.uint8)
        offsets = offsets_of(np.array(list(map(len, keys))))
        key_ids = np.array(list(map(ids.__getitem__, keys)))
        pending = np.empty((len(data) + 2, 4), np.int64)
        for size in (min(len(data) + 2048, _MOST_NODES), _MOST_NODES):
            nodes, node_ids = np.full(size, _FREE, np.uint32), np.zeros(size, np.int32)
            if _build(data, offsets, key_ids, pending, np.zeros(size, np.bool_), nodes, node_ids):
                return cls(read_only(nodes), read_only(node_ids), _INNER_ROOT if has_prefix else ROOT)
        raise OverflowError(f"These {len(ids):,} tokens are too many for a trie.")


@inline
def step(nodes: np.ndarray, base: np.uint64, byte: np.uint8) -> tuple[bool, np.uint64, bool, np.uint64]:
    """Whether there is a child for this byte, its place, whether a token ends there, and its base."""
    place = base + np.uint64(byte)
    node = np.uint64(nodes[place])
    exists = node & np.uint64(_ENDS_TOKEN - 1) == np.uint64(byte)
    return exists, place, node & np.uint64(_ENDS_TOKEN) != np.uint64(0), node >> np.uint64(_BASE_SHIFT)


@kernel
def _build(
    data: np.ndarray,
    offsets: np.ndarray,
    key_ids: np.ndarray,
    pending: np.ndarray,
    is_base: np.ndarray,
    nodes: np.ndarray,
    node_ids: np.ndarray,
) -> bool:
    """From keys sorted by any order of bytes, whose first is their form. False if `nodes` has too little room."""
    starters = 0
    while starters < len(key_ids) and data[offsets[starters]] == 0:
        starters += 1
    # Each row is a node, the range of the keys that lead through it, and how many of their bytes do.
    pending[0, 0], pending[0, 1], pending[0, 2], pending[0, 3] = 0, 0, starters, 1
    pending[1, 0], pending[1, 1], pending[1, 2], pending[1, 3] = 0, starters, len(key_ids), 1
    height, first_free = 2, 1024
    while height:
        height -= 1
        node, first, last, depth = pending[height, 0], pending[height, 1], pending[height, 2], pending[height, 3]
        if first < last and offsets[first] + depth == offsets[first + 1]:
            nodes[node] |= _ENDS_TOKEN
            node_ids[node] = key_ids[first]
            first += 1
        if first == last:
            continue
        # Places that stay free for long are given up, so that the search stays short and children near their parent.
        first_free = max(first_free, node - 256)
        while nodes[first_free] != _FREE:
            first_free += 1
        base, key = first_free - np.int64(data[offsets[first] + depth]), first
        while key < last and depth > 1:
            if base + 2 * 257 >= len(nodes):
                return False
            fits = nodes[base + data[offsets[key] + depth]] == _FREE and not is_base[base]
            base, key = (base, key + 1) if fits else (base + 1, first)
        if depth == 1:
            base = _INNER_ROOT if data[offsets[first]] else ROOT
        else:
            nodes[node] |= base << _BASE_SHIFT
        is_base[base] = True
        for key in range(last - 1, first - 1, -1):
            byte = data[offsets[key] + depth]
            if key == first or data[offsets[key - 1] + depth] != byte:
                nodes[base + byte] = byte
                pending[height, 0], pending[height, 1] = base + byte, key
                pending[height, 2], pending[height, 3] = last, depth + 1
                height, last = height + 1, key
    return True
