"""The model's one array: a trie of n-grams, level by level, with each node's children side by side.

A node is four 32-bit words, so that stepping to a child usually costs one cache line:

- FIRST_CHILD: its children run from here to the next node's first child.
- SUFFIX: the node of the same n-gram without its first byte.
- PROBABILITY: of its last byte given the others, already interpolated. While fitting, its count.
- BACKOFF: the weight of the suffix's distribution. The lowest eight bits of this float are the node's last byte.

Node 0 is the empty n-gram, and a last node closes the array.
"""

import numpy as np

from ...core.jit import inline, kernel, prefetch, read_only
from ...core.parallel import slices
from .excerpts import BOUNDARY, Excerpts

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
    table = nodes.reshape(-1, WORDS)
    weights = nodes.view(np.float32).reshape(-1, WORDS)[:-1]
    count, firsts = len(table) - 1, table[:, FIRST_CHILD]
    own = np.arange(count, dtype=np.uint32)
    wrong = (firsts[:-1] > firsts[1:]) | (firsts[1:] > count) | (firsts[:-1] <= own)
    wrong |= table[:-1, SUFFIX] >= np.maximum(own, 1)
    for field in (PROBABILITY, BACKOFF):
        wrong |= ~((weights[:, field] > 0) & (weights[:, field] < 1.001))
    return f"node {wrong.argmax()} of its trie is impossible" if wrong.any() else None


# Each step waits for memory, so a thread walks this many excerpts in turn, fetching ahead for each.
_LANES = 16
_POSITION, _START, _END, _NODE, _FIRST, _LAST = range(6)
_SMALLEST = 1e-37
_NODES_PER_CALL = 1 << 20


def walk(nodes: np.ndarray, order: int, excerpts: Excerpts, probabilities: np.ndarray, contexts: np.ndarray) -> None:
    """Write each byte's probability, and, unless `contexts` is empty, the node that it was predicted from."""
    ranges = (read_only(array) for array in (excerpts.data, excerpts.starts, excerpts.ends, excerpts.document_starts))
    lanes = np.zeros((_LANES, 6), np.int64), np.empty(_LANES)
    _walk(nodes, nodes.view(np.float32), order, *ranges, *lanes, probabilities, contexts)


@kernel
def _walk(
    nodes: np.ndarray,
    weights: np.ndarray,
    order: int,
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    document_starts: np.ndarray,
    lanes: np.ndarray,
    backoffs: np.ndarray,
    probabilities: np.ndarray,
    contexts: np.ndarray,
) -> None:
    root_first, root_end = children(nodes, ROOT)
    opening = find_child(nodes, root_first, root_end, BOUNDARY)
    excerpt, busy = 0, True
    while busy:
        busy = False
        for lane in range(_LANES):
            position, node = lanes[lane, _POSITION], lanes[lane, _NODE]
            if position == lanes[lane, _END]:
                if excerpt == len(starts):
                    continue
                # Starting a context's length early gives the node that a walk from the document's start would.
                position = max(starts[excerpt] - order, document_starts[excerpt])
                node = opening if position == document_starts[excerpt] else ROOT
                lanes[lane, _START], lanes[lane, _END], backoffs[lane] = starts[excerpt], ends[excerpt], 1.0
                excerpt += 1
            elif lanes[lane, _FIRST] < lanes[lane, _LAST] or node == ROOT:
                is_wanted = position >= lanes[lane, _START]
                if len(contexts) and is_wanted and backoffs[lane] == 1:
                    contexts[np.uint64(position)] = node
                child = find_child(nodes, lanes[lane, _FIRST], lanes[lane, _LAST], data[np.uint64(position)])
                if child == ROOT and lanes[lane, _FIRST] < lanes[lane, _LAST]:
                    backoffs[lane] *= weights[at(node, BACKOFF)]
                if child != ROOT or node == ROOT:
                    # The root's own probability is that of a byte that was never seen.
                    if is_wanted:
                        probability = backoffs[lane] * weights[at(child, PROBABILITY)]
                        probabilities[np.uint64(position)] = min(max(probability, _SMALLEST), 1.0)
                    position, node, backoffs[lane] = position + 1, child, 1.0
                else:
                    node = np.int64(nodes[at(node, SUFFIX)])
                    lanes[lane, _NODE], lanes[lane, _FIRST], lanes[lane, _LAST] = node, 0, 0
                    if node != ROOT:
                        prefetch(nodes, at(node, 0))
                        busy = True
                        continue
            busy = True
            first, end = children(nodes, node)
            if first == end:
                # A node without children predicts as its suffix does. That one is read on the lane's next turn.
                node = np.int64(nodes[at(node, SUFFIX)])
                first, end = (root_first, root_end) if node == ROOT else (0, 0)
                prefetch(nodes, at(node, 0))
            else:
                prefetch(nodes, at(first, 0))
                prefetch(nodes, at(first + end >> 1, 0))
                prefetch(nodes, at(end, 0))
            lanes[lane, _POSITION], lanes[lane, _NODE] = position, node
            lanes[lane, _FIRST], lanes[lane, _LAST] = first, end


def signal_by_node(nodes: np.ndarray, signal: str) -> np.ndarray:
    """The entropy, or the surprisal of a space or of the document's end, in each node's context."""
    values = np.empty(len(nodes) // WORDS - 1, np.float32)
    for part in slices(0, len(values), _NODES_PER_CALL):
        if signal == "entropy":
            _entropies(nodes, nodes.view(np.float32), part.start, part.stop, values)
        else:
            byte = ord(" ") if signal == "space_surprisal" else BOUNDARY
            _surprisals(nodes, nodes.view(np.float32), byte, part.start, part.stop, values)
    return values


@kernel
def _surprisals(nodes: np.ndarray, weights: np.ndarray, byte: int, start: int, stop: int, values: np.ndarray) -> None:
    for node in range(start, stop):
        first, end = children(nodes, node)
        child = find_child(nodes, first, end, byte)
        shorter = values[nodes[at(node, SUFFIX)]] if node != ROOT else -np.log(UNIFORM)
        if child != ROOT:
            values[node] = max(0.0, -np.log(np.float64(weights[at(child, PROBABILITY)])))
        else:
            values[node] = shorter - np.log(np.float64(weights[at(node, BACKOFF)])) if first < end else shorter


@kernel
def _entropies(nodes: np.ndarray, weights: np.ndarray, start: int, stop: int, values: np.ndarray) -> None:
    """Unseen bytes share the suffix's distribution, scaled, so their part follows from the suffix's entropy."""
    for node in range(start, stop):
        first, end = children(nodes, node)
        unseen_entropy = np.float64(values[nodes[at(node, SUFFIX)]]) if node != ROOT else -np.log(UNIFORM)
        seen_entropy, unseen_mass = 0.0, 1.0
        for child in range(first, end):
            probability = np.float64(weights[at(child, PROBABILITY)])
            shorter = np.float64(weights[at(nodes[at(child, SUFFIX)], PROBABILITY)])
            seen_entropy -= probability * np.log(probability)
            unseen_entropy += shorter * np.log(shorter)
            unseen_mass -= shorter
        backoff = np.float64(weights[at(node, BACKOFF)]) if first < end else 1.0
        values[node] = max(0.0, seen_entropy + backoff * (unseen_entropy - unseen_mass * np.log(backoff)))
