"""Interpolated Kneser-Ney smoothing, in place: a trie of counts becomes a trie of probabilities."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ...core.jit import kernel, prefetch
from ...core.parallel import run_all, slices
from .pieces import BOUNDARY
from .trie import BACKOFF, PROBABILITY, ROOT, SUFFIX, UNIFORM, WORDS, at, children, find_child

# Taken from counts of 1, of 2, and of 3 or more. Chosen on held-out parts of English and multilingual training text.
DISCOUNTS = (0.8, 1.3, 1.7)
_NODES_PER_JOB = 1 << 18
_AHEAD = 16


def smooth(nodes: np.ndarray, levels: np.ndarray, documents: int, threads: int) -> None:
    """`levels` has each level's first node, and ends with the number of nodes."""
    weights, count = nodes.view(np.float32), int(levels[-1])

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
