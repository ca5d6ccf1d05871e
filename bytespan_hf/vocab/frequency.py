"""The paper's frequency method: the most frequent spans, overall or from each group in turn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.jit import kernel, offsets_of, read_only
from ..core.parallel import slices
from ..spans.counts import SpanCounts
from ..spans.entries import BELOW_GROUP, NO_CUTS, NO_OWNERS, Spans, Words, sort_order
from ..spans.table import CountTable, factorize
from ..tokenizer.tokens import Token
from .request import Learned, VocabRequest, are_allowed, tokens_of


def learn(counts: SpanCounts, request: VocabRequest) -> Learned:
    return Learned(most_frequent(span_counts(counts, request), request, request.size), counts.threshold)


def span_counts(counts: SpanCounts, request: VocabRequest) -> Spans:
    """How often each span of two or more bytes was found, in each form and group."""
    table = CountTable(len(counts) // 4)
    words = replace(counts.kept.words, counts=counts.kept.occurrences)
    for part in slices(0, len(words), 1 << 14):
        table.add(spans_of(words.take(part), request.inner_form))
    return Spans.view(table.entries())


def spans_of(words: Words, inner_form: int) -> Spans:
    """The words' spans of two or more bytes, each with its word's count and group."""
    room = int(words.lengths.sum()) // 2 + 1
    found = np.empty((3, room), np.int64)
    tags = np.empty(room, np.uint32)
    arrays = tuple(map(read_only, (words.cuts, words.starts, words.ends, words.tags, words.counts)))
    count = _spans(arrays, inner_form, found, tags)
    return Spans(words.data, NO_CUTS, found[0, :count], found[1, :count], tags[:count], found[2, :count], NO_OWNERS)


@kernel
def _spans(words: tuple[np.ndarray, ...], inner_form: int, found: np.ndarray, tags: np.ndarray) -> int:
    cuts, starts, ends, groups, counts = words
    count = np.uint64(0)
    for word in range(len(starts)):
        start, end, tag = starts[word], ends[word], np.int64(groups[word]) & ~BELOW_GROUP
        for position in range(start + 1, end + 1):
            # Written at every byte and kept only at a cut, since a branch here would be guessed wrong half the time.
            found[0, count], found[1, count], found[2, count], tags[count] = start, position, counts[word], tag
            is_cut = (position == end) | (cuts[np.uint64(min(position, end - 1))] != 0)
            count += np.uint64(is_cut & (position - start > 1))
            start, tag = (position if is_cut else start), (tag | inner_form if is_cut else tag)
    return int(np.int64(count))


def most_frequent(spans: Spans, request: VocabRequest, size: int) -> list[Token]:
    """Up to `size` new tokens. Groups take turns by their weights, and one whose next span is taken loses its turn."""
    is_balanced = bool(spans.groups.any())
    totals = spans.counts
    if is_balanced:
        ids, overall = factorize(spans.as_tokens())
        totals = overall.counts[ids]
    allowed = (spans.counts > 0) & (totals >= request.min_frequency) & are_allowed(spans, request)
    if request.group_weights:
        allowed &= np.array(request.group_weights)[spans.groups] > 0
    wanted = size + len(request.base)
    if not is_balanced and np.count_nonzero(allowed) > wanted:
        allowed &= totals >= np.partition(totals[allowed], -wanted)[-wanted]
    spans = spans.take(np.flatnonzero(allowed))

    order = sort_order({"group": spans.groups, "rarity": -spans.counts, "bytes": spans.strings(), "form": spans.forms})
    base = set(request.base)
    if is_balanced:
        order = _in_turns(spans, order, ids[allowed], base, request.group_weights)
    chosen = spans.take(order[:wanted])
    return [token for token in tokens_of(chosen) if token not in base][:size]


def _in_turns(
    spans: Spans, order: np.ndarray, ids: np.ndarray, base: set[Token], weights: Sequence[float]
) -> np.ndarray:
    """Reorder spans from group by group to turn by turn, keeping the first of each."""
    short = np.flatnonzero(spans.lengths <= max(len(token) for token, _ in base))
    is_base = np.zeros(len(spans), np.bool_)
    is_base[short] = [token in base for token in tokens_of(spans.take(short))]
    order = order[~is_base[order]]
    groups = spans.groups[order]
    turn = np.arange(len(order)) - offsets_of(np.bincount(groups))[groups]
    if weights:
        turn = turn / np.array(weights)[groups]
    order = order[np.argsort(turn, kind="stable")]
    return order[np.sort(np.unique(ids[order], return_index=True)[1])]
