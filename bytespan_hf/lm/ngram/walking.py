"""Score text by walking the trie, and work out the signals that depend only on the node reached."""

import numpy as np

from ...core.jit import kernel, prefetch, read_only
from ...core.parallel import slices
from .pieces import BOUNDARY, Pieces
from .trie import BACKOFF, PROBABILITY, ROOT, SUFFIX, UNIFORM, WORDS, at, children, find_child

# Each step waits for memory, so a thread walks this many pieces in turn, fetching ahead for each.
_LANES = 16
_POSITION, _START, _END, _NODE, _FIRST, _LAST = range(6)
_SMALLEST = 1e-37
_NODES_PER_CALL = 1 << 20


def walk(nodes: np.ndarray, order: int, pieces: Pieces, probabilities: np.ndarray, contexts: np.ndarray) -> None:
    """Write each byte's probability, and, unless `contexts` is empty, the node that it was predicted from."""
    ranges = (read_only(array) for array in (pieces.data, pieces.starts, pieces.ends, pieces.document_starts))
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
    piece, busy = 0, True
    while busy:
        busy = False
        for lane in range(_LANES):
            position, node = lanes[lane, _POSITION], lanes[lane, _NODE]
            if position == lanes[lane, _END]:
                if piece == len(starts):
                    continue
                # Starting a context's length early gives the node that a walk from the document's start would.
                position = max(starts[piece] - order, document_starts[piece])
                node = opening if position == document_starts[piece] else ROOT
                lanes[lane, _START], lanes[lane, _END], backoffs[lane] = starts[piece], ends[piece], 1.0
                piece += 1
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
