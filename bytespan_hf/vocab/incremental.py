"""The paper's incremental method: raise the threshold until enough spans are frequent, then trim by frequency."""

from dataclasses import replace

import numpy as np

from ..spans.budget import partitioned
from ..spans.counts import SpanCounts
from ..spans.entries import Spans
from ..spans.levels import LEVELS, levels_of, threshold_at
from ..spans.table import CountTable, factorize
from .frequency import most_frequent
from .request import Learned, VocabRequest, are_allowed, find

# Spans are independent of one another, so they are worked through in parts of about this many entries.
_PART = 1 << 19


def learn(counts: SpanCounts, request: VocabRequest) -> Learned:
    parts, sizes = [], np.zeros(LEVELS, np.int64)
    for part in partitioned(counts.entries, 1 + len(counts) // _PART):
        changes, ids = _possible(Spans.view(part), request)
        sizes += _vocabulary_sizes(changes, ids, request.min_frequency)
        parts.append(changes)
    if not sizes.any():
        return Learned([], None)
    lowest = int(sizes.nonzero()[0][0])
    if request.lowest_threshold is not None:
        below = np.nextafter(np.array([request.lowest_threshold], np.float32), np.float32(-np.inf))
        lowest = max(lowest, int(levels_of(below)[0]) + 1)
    # Absorption can lower the size again, so take the first level that is enough, or failing that the fullest.
    level = lowest + int(np.minimum(sizes[lowest:], request.size).argmax())
    found = CountTable()
    for changes in parts:
        reached = changes.take(changes.levels <= level)
        found.add(reached.as_tokens(has_prefix=request.has_prefix, keep_groups=True))
    return Learned(most_frequent(Spans.view(found.entries()), request, request.size), threshold_at(level))


def _possible(changes: Spans, request: VocabRequest) -> tuple[Spans, np.ndarray]:
    """The changes of the spans that could be learned, and each one's span. Most are too rare even if never absorbed."""
    tokens = changes.as_tokens(has_prefix=request.has_prefix)
    ids, spans = factorize(replace(tokens, counts=np.maximum(changes.counts, 0)))
    possible = spans.counts >= request.min_frequency
    possible[possible] = are_allowed(spans.take(possible), request)
    possible[possible] = find(list(request.base), spans.take(possible)) < 0
    return changes.take(possible[ids]), ids[possible[ids]]


def _vocabulary_sizes(changes: Spans, ids: np.ndarray, min_frequency: int) -> np.ndarray:
    """For each level, how many spans are found at least `min_frequency` times."""
    levels = changes.levels
    order = np.argsort(ids * LEVELS + levels)
    ids = ids[order]
    levels = levels[order]
    steps = changes.counts[order]
    after = np.cumsum(steps)
    firsts = np.flatnonzero(np.diff(ids, prepend=-1))
    after -= np.repeat((after - steps)[firsts], np.diff(firsts, append=len(ids)))
    crossings = (after >= min_frequency).astype(np.int64) - (after - steps >= min_frequency)
    return np.cumsum(np.bincount(levels, crossings, LEVELS)).astype(np.int64)
