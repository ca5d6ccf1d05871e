"""The paper's seeding method: part of the vocabulary by frequency, and the rest by BPE over those spans."""

from dataclasses import replace

import numpy as np

from ..core.parallel import slices
from ..spans.budget import thinned
from ..spans.counts import SpanCounts
from ..spans.entries import NO_CUTS, Entries
from ..spans.table import CountTable
from ..tokenizer.tokens import CONTINUES, Token
from .frequency import most_frequent, span_counts, spans_of
from .lookup import find
from .merging import LinkedWords, merge_pairs
from .request import Learned, VocabRequest


def learn(counts: SpanCounts, request: VocabRequest) -> Learned:
    seeds = most_frequent(span_counts(counts, request), request, request.seeds)
    if request.seeds == request.size:
        return Learned(seeds, counts.threshold)
    words, floor = thinned(counts.entries, counts.floor, request.max_word_bytes)
    words = _with_seeds_whole(replace(words, counts=np.maximum(words.counts, floor)), seeds, request.form_bit)

    known = [*request.base, *seeds]
    parts = (_symbols(words.take(part).pack(), known, request.form_bit) for part in slices(0, len(words), 1 << 16))
    size = int(np.count_nonzero(words.cuts) + np.count_nonzero(words.forms))
    merged = merge_pairs(known, LinkedWords(parts, size, words.counts), request)
    return Learned(seeds + merged, counts.threshold)


def _symbols(words: Entries, known: list[Token], form_bit: int) -> tuple[np.ndarray, np.ndarray]:
    """The words' spans as indices into `known`, and how many each word has."""
    is_start = words.cuts != 0
    is_start[words.starts] = True
    starts = np.flatnonzero(is_start)
    firsts = np.searchsorted(starts, words.starts)
    tags = np.full(len(starts), form_bit, np.uint32)
    tags[firsts] = words.forms
    spans = Entries(words.data, NO_CUTS, starts, np.append(starts[1:], len(words.data)), tags, starts)
    return find(known, spans), np.diff(firsts, append=len(starts))


def _with_seeds_whole(words: Entries, seeds: list[Token], form_bit: int) -> Entries:
    """The distinct words once every span that is not a seed has fallen back into bytes."""
    table = CountTable()
    for part in slices(0, len(words), 1 << 17):
        some = words.take(part).keeping_tags(0).pack()
        spans = spans_of(some, form_bit)
        spans = spans.take(find(seeds, spans.keeping_tags(CONTINUES)) >= 0)
        inside = np.zeros(len(some.data) + 1, np.int8)
        inside[spans.starts + 1] = 1
        inside[spans.ends] -= 1
        cuts = (np.cumsum(inside[:-1], dtype=np.int8) == 0).view(np.uint8)
        cuts[some.starts] = some.cuts[some.starts]
        table.add(replace(some, cuts=cuts))
    return table.entries()
