"""The paper's seeding method: part of the vocabulary by frequency, and the rest by BPE over those spans.

For BPE, symbols sit in one array, linked to their neighbours in a word. The position of a pair's left symbol is also
linked into a list of that pair's occurrences, so a merge touches only the places that it changes.
"""

import heapq
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..core.jit import inline, kernel, mix, offsets_of
from ..core.parallel import slices
from ..spans.counts import SpanCounts
from ..spans.entries import Spans, Words
from ..spans.floors import thinned
from ..spans.table import CountTable
from ..tokenizer.tokens import Token
from .frequency import most_frequent, span_counts, spans_of
from .request import Learned, VocabRequest, find


def learn(counts: SpanCounts, request: VocabRequest) -> Learned:
    seeds = most_frequent(span_counts(counts, request), request, request.seeds)
    if request.seeds == request.size:
        return Learned(seeds, counts.threshold)
    # Merging counts every group's words as they are.
    sample = thinned(counts.kept, request.max_word_bytes, scales=np.ones(len(counts.group_sizes)))
    words = _with_seeds_whole(replace(sample.words, counts=sample.occurrences), seeds, request.inner_form)

    known = [*request.base, *seeds]
    parts = (_symbols(words.take(part).pack(), known, request.inner_form) for part in slices(0, len(words), 1 << 16))
    size = int(np.count_nonzero(words.cuts))
    merged = merge_pairs(known, LinkedWords(parts, size, words.counts), request)
    return Learned(seeds + merged, counts.threshold)


def _symbols(words: Words, known: list[Token], inner_form: int) -> tuple[np.ndarray, np.ndarray]:
    """The words' spans as indices into `known`, and how many each word has."""
    starts = np.flatnonzero(words.cuts)
    firsts = np.searchsorted(starts, words.starts)
    forms = np.full(len(starts), inner_form)
    forms[firsts] = 0
    spans = Spans.of(words.data, starts, np.append(starts[1:], len(words.data)), forms=forms)
    return find(known, spans), np.diff(firsts, append=len(starts))


def _with_seeds_whole(words: Words, seeds: list[Token], inner_form: int) -> Words:
    """The distinct words once every span that is not a seed has fallen back into bytes."""
    table = CountTable()
    for part in slices(0, len(words), 1 << 17):
        some = words.take(part).with_cuts_alone().pack()
        spans = spans_of(some, inner_form)
        spans = spans.take(find(seeds, spans) >= 0)
        inside = np.zeros(len(some.data) + 1, np.int8)
        inside[spans.starts + 1] = 1
        inside[spans.ends] -= 1
        cuts = (np.cumsum(inside[:-1], dtype=np.int8) == 0).view(np.uint8)
        table.add(replace(some, cuts=cuts))
    return Words.view(table.entries())


# The columns of a position, and of a pair.
_SYMBOL, _WORD, _LEFT, _RIGHT, _PAIR, _EARLIER, _LATER = range(7)
_KEY, _COUNT, _HEAD, _SIZE, _STAMP = range(5)
_NONE = -1
# The positions, the words' counts, the pairs, and the pairs' hash index.
_Links = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def merge_pairs(known: list[Token], words: "LinkedWords", request: VocabRequest) -> list[Token]:
    """Merge the most frequent pair until the vocabulary is full, and return the new tokens."""
    tokens = list(known)
    full = len(request.base) + request.size
    ids = {token: index for index, token in enumerate(tokens)}
    heap: list[tuple[int, bytes, int, int, int, int, int]] = []

    def queue(rows: Iterable[list[int]]) -> None:
        for pair, key, count in rows:
            left, right = divmod(key, 1 << 32)
            (head, form), (tail, _) = tokens[left], tokens[right]
            if request.allows(head + tail):
                heapq.heappush(heap, (-count, head + tail, form, len(head), pair, left, right))

    # Only pairs at least as frequent as the cutoff are queued: the rare majority is never looked at in Python.
    cutoff = 2 * int(words.pairs[:, _COUNT].max(initial=0)) + 1
    with request.progress.stage("Merging pairs", full - len(tokens), "tokens") as advance:
        while len(tokens) < full:
            if not heap:
                if cutoff <= request.min_frequency:
                    break
                cutoff = max(cutoff * 2 // 3, request.min_frequency)
                queue(words.frequent(cutoff))
                continue
            queued, text, form, split, pair, left, right = heapq.heappop(heap)
            count = words.pairs.item(pair, _COUNT)
            if count != -queued:
                if cutoff <= count < -queued:
                    heapq.heappush(heap, (-count, text, form, split, pair, left, right))
                continue
            merged = ids.setdefault((text, form), len(tokens))
            if merged == len(tokens):
                tokens.append((text, form))
                if not (full - len(tokens)) % 256:
                    advance(min(256, len(tokens) - len(known)))
            queue(words.merge(pair, merged, cutoff))
    return tokens[len(known) :]


class LinkedWords:
    """Words, given in parts as their symbols and their lengths, with `size` symbols in all. Symbols index `known`."""

    def __init__(self, parts: Iterable[tuple[np.ndarray, np.ndarray]], size: int, counts: np.ndarray) -> None:
        self._counts = np.array(counts)
        self._positions = positions = np.full((size, 7), _NONE, np.int32)
        start = word = 0
        for symbols, lengths in parts:
            own = positions[start : start + len(symbols)]
            firsts = offsets_of(lengths)
            own[:, _SYMBOL] = symbols
            own[:, _WORD] = np.repeat(word + np.arange(len(lengths)), lengths)
            own[:, _LEFT], own[:, _RIGHT] = start - 1 + np.arange(len(own)), start + 1 + np.arange(len(own))
            own[firsts[:-1], _LEFT] = own[firsts[1:] - 1, _RIGHT] = _NONE
            start, word = start + len(symbols), word + len(lengths)
        self.pairs = np.zeros((0, 5), np.int64)
        self._used = self._stamp = 0
        for part in slices(0, size, 1 << 16):
            self._reserve(part.stop - part.start)
            self._used = _link_all(self._links(), self._used, part.start, part.stop)

    def _links(self) -> _Links:
        return self._positions, self._counts, self.pairs, self._index

    def _reserve(self, more: int) -> None:
        if self._used + more > len(self.pairs):
            size = 1 << (self._used + more).bit_length()
            known, self.pairs = self.pairs[: self._used], np.zeros((size, 5), np.int64)
            self.pairs[: self._used] = known
            del known  # Before the index is made, to keep the peak low.
            self._index = np.full(2 * size, _NONE, np.int32)
            self._touched = np.empty((size, 3), np.int64)
            _reindex(self.pairs, self._index, self._used)

    def frequent(self, cutoff: int) -> list[list[int]]:
        """The pairs seen at least `cutoff` times, each with its key and count."""
        found = np.flatnonzero(self.pairs[: self._used, _COUNT] >= cutoff)
        return np.column_stack([found, self.pairs[found, _KEY], self.pairs[found, _COUNT]]).tolist()

    def merge(self, pair: int, symbol: int, cutoff: int) -> list[list[int]]:
        """Replace a pair everywhere. Returns the pairs that this made more frequent, as `frequent` does."""
        self._reserve(2 * self.pairs.item(pair, _SIZE))
        self._stamp += 1
        self._used, found = _merge(self._links(), self._used, pair, symbol, cutoff, self._stamp, self._touched)
        return self._touched[:found].tolist()


@inline
def _slot(pairs: np.ndarray, index: np.ndarray, key: int) -> int:
    slot = np.int64(mix(np.uint64(0), np.uint64(key)) & np.uint64(len(index) - 1))
    while index[slot] != _NONE and pairs[index[slot], _KEY] != key:
        slot = (slot + 1) & (len(index) - 1)
    return int(slot)


@kernel
def _reindex(pairs: np.ndarray, index: np.ndarray, used: int) -> None:
    for pair in range(used):
        index[_slot(pairs, index, pairs[pair, _KEY])] = pair


@inline
def _link(links: _Links, used: int, at: int) -> int:
    """Count the pair that starts at a position. Returns the number of pairs known."""
    positions, counts, pairs, index = links
    key = np.int64(positions[at, _SYMBOL]) << 32 | positions[positions[at, _RIGHT], _SYMBOL]
    slot = _slot(pairs, index, key)
    if index[slot] == _NONE:
        index[slot], pairs[used, _KEY], pairs[used, _HEAD] = used, key, _NONE
        used += 1
    pair = index[slot]
    head = pairs[pair, _HEAD]
    positions[at, _PAIR], positions[at, _EARLIER], positions[at, _LATER] = pair, _NONE, head
    if head != _NONE:
        positions[head, _EARLIER] = at
    pairs[pair, _HEAD] = at
    pairs[pair, _COUNT] += counts[positions[at, _WORD]]
    pairs[pair, _SIZE] += 1
    return used


@inline
def _unlink(positions: np.ndarray, counts: np.ndarray, pairs: np.ndarray, at: int) -> None:
    if at == _NONE or positions[at, _PAIR] == _NONE:
        return
    pair, earlier, later = positions[at, _PAIR], positions[at, _EARLIER], positions[at, _LATER]
    if earlier == _NONE:
        pairs[pair, _HEAD] = later
    else:
        positions[earlier, _LATER] = later
    if later != _NONE:
        positions[later, _EARLIER] = earlier
    positions[at, _PAIR] = _NONE
    pairs[pair, _COUNT] -= counts[positions[at, _WORD]]
    pairs[pair, _SIZE] -= 1


@kernel
def _link_all(links: _Links, used: int, start: int, stop: int) -> int:
    positions = links[0]
    for at in range(start, stop):
        if positions[at, _RIGHT] != _NONE:
            used = _link(links, used, at)
    return used


@kernel
def _merge(
    links: _Links, used: int, pair: int, symbol: int, cutoff: int, stamp: int, touched: np.ndarray
) -> tuple[int, int]:
    positions, counts, pairs, _ = links
    found = 0
    while pairs[pair, _HEAD] != _NONE:
        at = pairs[pair, _HEAD]
        # In a run such as "aaa", merge from the left, whatever order the list is in.
        while positions[at, _LEFT] != _NONE and positions[positions[at, _LEFT], _PAIR] == pair:
            at = positions[at, _LEFT]
        before, gone = np.int64(positions[at, _LEFT]), np.int64(positions[at, _RIGHT])
        after = positions[gone, _RIGHT]
        for changed in (before, at, gone):
            _unlink(positions, counts, pairs, changed)
        positions[at, _SYMBOL], positions[at, _RIGHT] = symbol, after
        if after != _NONE:
            positions[after, _LEFT] = at
        for changed in (before, at):
            if changed != _NONE and positions[changed, _RIGHT] != _NONE:
                used = _link(links, used, changed)
                new = positions[changed, _PAIR]
                if pairs[new, _STAMP] != stamp:
                    pairs[new, _STAMP], touched[found, 0] = stamp, new
                    found += 1
    kept = 0
    for row in range(found):
        new = touched[row, 0]
        touched[kept, 0], touched[kept, 1], touched[kept, 2] = new, pairs[new, _KEY], pairs[new, _COUNT]
        kept += pairs[new, _COUNT] >= cutoff
    return used, kept
