"""Fitting: n-grams are counted by sorting and laid out as a trie, whose counts Kneser-Ney turns into probabilities.

A context that was seen only once gets no children: that halves the model, and costs it little.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ...core.jit import inline, kernel, load_word, offsets_of, prefetch, swap_bytes, trailing_zeros
from ...core.parallel import run_all, slices
from .excerpts import BOUNDARY, PADDING
from .trie import BACKOFF, FIRST_CHILD, PROBABILITY, ROOT, SUFFIX, UNIFORM, WORDS, at, children, find_child

# An n-gram's first two bytes choose its bucket, and the rest, in words of eight, are its key.
_BUCKETS = 1 << 16
_TEXT_PER_JOB = 4 << 20


def count_ngrams(
    text: np.ndarray, order: int, max_nodes: int, threads: int, advance: Callable[[int], object]
) -> tuple[np.ndarray, np.ndarray]:
    """The trie with raw counts, and the first node of each level. Levels past `max_nodes` are left out.

    `text` is from `Excerpts.marked`, with at least `order` bytes of padding.
    """
    keys, edges = _bucketed(text, order, threads)
    advance(1)
    # From here on, a job is the n-grams that start with one byte: a whole subtree.
    job_sizes = np.diff(edges[::256])
    jobs = sorted(np.flatnonzero(job_sizes).tolist(), key=lambda byte: -job_sizes[byte])
    shared = np.empty(keys.shape[1] + 1, np.uint8)
    sizes = np.zeros((256, order + 2), np.int64)
    nothing = np.empty(0, np.uint32)

    def measure(byte: int) -> None:
        _sort(keys, edges[256 * byte : 256 * byte + 257].tolist())
        _compare_neighbours(keys, edges, byte, order, shared)
        cursors = np.zeros(order + 2, np.int64)
        _emit(keys, edges, shared, byte, order, cursors, np.empty((2, order + 2), np.int64), nothing)
        sizes[byte] = cursors

    run_all(measure, jobs, threads)
    advance(1)
    while order > 1 and sizes.sum() > max_nodes:
        sizes[:, order], order = 0, order - 1
    firsts = 1 + offsets_of(sizes.T.ravel())[:-1].reshape(-1, 256).T
    count = 1 + int(sizes.sum())
    nodes = np.zeros(WORDS * (count + 1), np.uint32)
    nodes[FIRST_CHILD], nodes[WORDS * count + FIRST_CHILD] = 1, count

    def fill(byte: int) -> None:
        _emit(keys, edges, shared, byte, order, firsts[byte].copy(), np.empty((2, order + 2), np.int64), nodes)

    run_all(fill, jobs, threads)
    advance(1)
    return nodes, np.concatenate([[0], firsts[0, 1 : order + 2]])


def _bucketed(text: np.ndarray, order: int, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Every n-gram's key, grouped by bucket, and where each bucket starts."""
    parts = slices(0, len(text) - 1, _TEXT_PER_JOB)
    sizes = np.zeros((len(parts), _BUCKETS), np.int64)
    jobs = range(len(parts))
    run_all(lambda job: _size_buckets(text, parts[job].start, parts[job].stop, sizes[job]), jobs, threads)
    edges = offsets_of(sizes.sum(axis=0))
    cursors = edges[:-1] + np.cumsum(sizes, axis=0) - sizes
    keys = np.empty((max(1, -(-(order - 2) // 8)), edges[-1]), np.uint64)
    run_all(lambda job: _scatter(text, parts[job].start, parts[job].stop, cursors[job], keys), jobs, threads)
    return keys, edges


@kernel
def _size_buckets(text: np.ndarray, start: int, stop: int, sizes: np.ndarray) -> None:
    for position in range(np.uint64(start), np.uint64(stop)):
        bucket = np.uint64(text[position]) << np.uint64(8) | np.uint64(text[position + np.uint64(1)])
        sizes[bucket] += text[position] != PADDING


@kernel
def _scatter(text: np.ndarray, start: int, stop: int, cursors: np.ndarray, keys: np.ndarray) -> None:
    for position in range(start, stop):
        if text[position] != PADDING:
            bucket = np.uint64(text[position]) << np.uint64(8) | np.uint64(text[position + 1])
            for word in range(len(keys)):
                first = position + 2 + 8 * word
                keys[word, np.uint64(cursors[bucket])] = swap_bytes(load_word(text, first, len(text) - first))
            cursors[bucket] += 1


def _sort(keys: np.ndarray, edges: list[int]) -> None:
    for start, end in pairwise(edges):
        if end - start > 1 and len(keys) == 1:
            keys[0, start:end].sort()
        elif end - start > 1:
            keys[:, start:end] = keys[:, start + np.lexsort(keys[::-1, start:end])]


@kernel
def _compare_neighbours(keys: np.ndarray, edges: np.ndarray, byte: int, order: int, shared: np.ndarray) -> None:
    """How many bytes each n-gram shares with the one before it."""
    for bucket in range(256 * byte, 256 * byte + 256):
        if edges[bucket] < edges[bucket + 1]:
            shared[edges[bucket]] = edges[bucket] > edges[256 * byte]
        for index in range(np.uint64(edges[bucket] + 1), np.uint64(edges[bucket + 1])):
            length = 2
            for word in range(len(keys)):
                equal = trailing_zeros(swap_bytes(keys[word, index] ^ keys[word, index - np.uint64(1)])) >> 3
                length += equal if length == 2 + 8 * word else 0
            shared[index] = min(length, order)


@inline
def _byte_at(keys: np.ndarray, bucket: int, index: int, depth: int) -> int:
    if depth <= 2:
        return bucket >> 8 * (2 - depth) & 0xFF
    word = keys[np.uint64(depth - 3 >> 3), np.uint64(index)]
    return int(np.int64(word >> np.uint64(56 - 8 * (depth - 3 & 7)) & np.uint64(0xFF)))


@kernel
def _emit(
    keys: np.ndarray,
    edges: np.ndarray,
    shared: np.ndarray,
    byte: int,
    order: int,
    cursors: np.ndarray,
    path: np.ndarray,
    nodes: np.ndarray,
) -> None:
    """Walk one subtree's sorted n-grams, advancing each level's cursor, and write the nodes if there is room."""
    end, deepest = edges[256 * byte + 256], 0
    for bucket in range(256 * byte, 256 * byte + 256):
        for index in range(edges[bucket], edges[bucket + 1]):
            before = np.int64(shared[np.uint64(index)])
            after = np.int64(shared[np.uint64(index + 1)]) if index + 1 < end else 0
            for depth in range(before + 1, min(max(before, after) + 1, order) + 1):
                last = _byte_at(keys, bucket, index, depth)
                if last == PADDING:
                    break
                level = np.uint64(depth)
                if len(nodes):
                    node = cursors[level]
                    nodes[at(node, FIRST_CHILD)], nodes[at(node, BACKOFF)] = cursors[level + np.uint64(1)], last
                    path[0, level], path[1, level], deepest = node, index, depth
                cursors[level] += 1
            while deepest > after:
                nodes[at(path[0, np.uint64(deepest)], PROBABILITY)] = index + 1 - path[1, np.uint64(deepest)]
                deepest -= 1


# Taken from counts of 1, of 2, and of 3 or more. Chosen on held-out parts of English and multilingual training text.
DISCOUNTS = (0.8, 1.3, 1.7)
_NODES_PER_JOB = 1 << 18
_AHEAD = 16


def smooth(nodes: np.ndarray, levels: np.ndarray, documents: int, threads: int) -> None:
    """`levels` has each level's first node, and ends with the number of nodes."""
    weights = nodes.view(np.float32)
    count = int(levels[-1])

    def top_down(step: Callable[[int, int], None]) -> None:
        for start, end in pairwise(levels.tolist()):
            run_all(lambda part: step(part.start, part.stop), slices(start, end, _NODES_PER_JOB), threads)

    top_down(lambda start, stop: _link_suffixes(nodes, start, stop))
    # The boundary symbol is predicted where a document ends; where one starts, it is only a context.
    last = WORDS * (int(levels[2]) - 1)
    if count > 1 and nodes[last + BACKOFF] == BOUNDARY:
        nodes[last + PROBABILITY] -= min(documents, nodes[last + PROBABILITY] - 1)
    for part in slices(int(levels[2]), count, _NODES_PER_JOB):
        _count_contexts(nodes, part.start, part.stop)
    weights[PROBABILITY] = UNIFORM
    top_down(lambda start, stop: _interpolate(nodes, weights, np.array((0, *DISCOUNTS)), start, stop))


@kernel
def _link_suffixes(nodes: np.ndarray, start: int, stop: int) -> None:
    """Give the children of these nodes their suffixes, which are among the children of their parent's suffix."""
    for parent in range(max(start, 1), stop):
        prefetch(nodes, at(nodes[at(min(parent + 2 * _AHEAD, stop - 1), SUFFIX)], 0))
        prefetch(nodes, at(children(nodes, nodes[at(min(parent + _AHEAD, stop - 1), SUFFIX)])[0], 0))
        first, end = children(nodes, parent)
        shorter_first, shorter_end = children(nodes, nodes[at(parent, SUFFIX)])
        for child in range(first, end):
            nodes[at(child, SUFFIX)] = find_child(nodes, shorter_first, shorter_end, nodes[at(child, BACKOFF)])


@kernel
def _count_contexts(nodes: np.ndarray, start: int, stop: int) -> None:
    """Kneser-Ney's idea: all occurrences that a longer n-gram accounts for count as one for its suffix."""
    for node in range(start, stop):
        prefetch(nodes, at(nodes[at(min(node + _AHEAD, stop - 1), SUFFIX)], 0))
        nodes[at(nodes[at(node, SUFFIX)], PROBABILITY)] -= nodes[at(node, PROBABILITY)] - 1


@kernel
def _interpolate(nodes: np.ndarray, weights: np.ndarray, discounts: np.ndarray, start: int, stop: int) -> None:
    """Turn the counts of these nodes' children into probabilities."""
    last = len(nodes) // WORDS - 1
    for parent in range(start, stop):
        first, end = children(nodes, parent)
        total = freed = 0.0
        for child in range(first, end):
            prefetch(nodes, at(nodes[at(min(child + _AHEAD, last), SUFFIX)], 0))
            count = nodes[at(child, PROBABILITY)]
            total, freed = total + count, freed + discounts[min(count, 3)]
        byte = nodes[at(parent, BACKOFF)]
        weights[at(parent, BACKOFF)] = freed / total if first < end else 1
        nodes[at(parent, BACKOFF)] = nodes[at(parent, BACKOFF)] & 0xFFFFFF00 | byte
        # Storing the byte has nudged the weight. Use the nudged one, so that the distribution still sums to 1.
        backoff = np.float64(weights[at(parent, BACKOFF)])
        scale = (1 - backoff) / (total - freed)
        for child in range(first, end):
            count = nodes[at(child, PROBABILITY)]
            shorter = weights[at(nodes[at(child, SUFFIX)], PROBABILITY)] if parent != ROOT else UNIFORM
            weights[at(child, PROBABILITY)] = (count - discounts[min(count, 3)]) * scale + backoff * shorter
