"""The model's one array: a trie of n-grams, level by level, with each node's children side by side.

A node is four 32-bit words, so that stepping to a child usually costs one cache line:

- FIRST_CHILD: its children run from here to the next node's first child.
- SUFFIX: the node of the same n-gram without its first byte.
- PROBABILITY: of its last byte given the others, already interpolated. While fitting, its count.
- BACKOFF: the weight of the suffix's distribution. The lowest eight bits of this float are the node's last byte.

Node 0 is the empty n-gram, and a last node closes the array.
"""

import numpy as np

from ...core.jit import inline

FIRST_CHILD, SUFFIX, PROBABILITY, BACKOFF = range(4)
WORDS = 4
ROOT = 0
UNIFORM = 1 / 256


@inline
def at(node: int, field: int) -> np.uint64:
    """An index into the flat array. It is unsigned, which spares numba's check for negative indices."""
    return np.uint64(WORDS * np.int64(node) + field)


@inline
def children(nodes: np.ndarray, node: int) -> tuple[int, int]:
    return int(np.int64(nodes[at(node, FIRST_CHILD)])), int(np.int64(nodes[at(node + 1, FIRST_CHILD)]))


@inline
def find_child(nodes: np.ndarray, first: int, end: int, byte: int) -> int:
    """The node among these siblings whose last byte is `byte`, or the root if there is none."""
    size = end - first
    if size == 0:
        return ROOT
    while size > 1:
        half = size >> 1
        first = first + half if nodes[at(first + half, BACKOFF)] & 0xFF <= byte else first
        size -= half
    return first if nodes[at(first, BACKOFF)] & 0xFF == byte else ROOT


def fault_in(nodes: np.ndarray) -> str | None:
    """What is wrong with a stored trie, if a kernel could leave it or loop in it."""
    if len(nodes) < 2 * WORDS or len(nodes) % WORDS:
        return "its trie has an impossible size"
    table, weights = nodes.reshape(-1, WORDS), nodes.view(np.float32).reshape(-1, WORDS)[:-1]
    count, firsts = len(table) - 1, table[:, FIRST_CHILD]
    own = np.arange(count, dtype=np.uint32)
    wrong = (firsts[:-1] > firsts[1:]) | (firsts[1:] > count) | (firsts[:-1] <= own)
    wrong |= table[:-1, SUFFIX] >= np.maximum(own, 1)
    for field in (PROBABILITY, BACKOFF):
        wrong |= ~((weights[:, field] > 0) & (weights[:, field] < 1.001))
    return f"node {wrong.argmax()} of its trie is impossible" if wrong.any() else None
