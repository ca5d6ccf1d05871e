"""Step 1: the distinct words, each weighted by how much of new text it stands for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.jit import hash_ranges, kernel, read_only
from ...core.limits import MAX_PRETOKEN_BYTES
from ...core.parallel import PerThread, run_all, slices
from ...spans.counts import SpanCounts
from ...spans.entries import Spans, Words
from ...spans.floors import Sample, group_scales, thinned
from ...spans.owners import SEVERAL, merged_owners
from ...spans.table import factorize, places_among
from ...tokenizer.pretokens import PreTokenizer
from ..request import VocabRequest

# Weights and shares are whole numbers of these units, so that their sums do not depend on order.
WEIGHT_UNIT = 1024
SHARE_UNIT = 255
# The total weight stays below this, which leaves room in 64 bits for weights times costs.
_MAX_WEIGHT = 1 << 44
# In about this many documents, a word's count is half way to being taken at face value.
_ENOUGH_DOCUMENTS = 20
# The share of a word's occurrences that also count as the word alone. Most texts start with a capital.
_LONE_SHARE, _LONE_CAPITAL_SHARE = 1 / 48, 1 / 24
# Given more text than this for each token, a sample of the rare words stands for all of them.
_BYTES_A_TOKEN = 500
_WORDS_PER_JOB, _SUMS_PER_JOB = 1 << 13, 1 << 16
# Each thread needs sums of its own. Threads are left idle rather than have more sums than this.
_MAX_SUMS = 1 << 24


class Text(NamedTuple):
    """Words as kernels take them."""

    data: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, words: Spans) -> "Text":
        return cls(words.data, words.starts, words.ends)


class Job(NamedTuple):
    """Some words for a kernel to pass over, with two numbers for each place in a word, and the sums to add to."""

    first: int
    stop: int
    forwards: np.ndarray
    backwards: np.ndarray
    sums: np.ndarray


def sum_over(words: Spans, add: Callable[[Job], None], size: int, threads: int) -> np.ndarray:
    """Share the words among threads, which each add to `size` sums."""
    sums, parts = PerThread(lambda: np.zeros(size, np.int64)), slices(0, len(words), _WORDS_PER_JOB)
    threads = min(threads, len(parts), max(1, _MAX_SUMS // size))

    def add_words(part: slice) -> None:
        forwards, backwards = np.empty((2, MAX_PRETOKEN_BYTES + 1))
        add(Job(part.start, part.stop, forwards, backwards, sums.mine()))

    run_all(add_words, parts, threads)
    total, *others = sums.drain()

    def add_up(part: slice) -> None:
        for other in others:
            total[part] += other[part]

    run_all(add_up, slices(0, size, _SUMS_PER_JOB), threads if len(others) > 2 else 1)
    return total


@dataclass(frozen=True)
class WeightedWords:
    # The distinct words, end to end, with their counts.
    text: Spans
    # The counts, with each group's scaled to its share of the text.
    weighted_counts: np.ndarray
    # What a word's cost counts for: its weighted count, in `WEIGHT_UNIT`s, times its discount.
    weights: np.ndarray
    # From 0 to 1. It is low for a word that a few documents repeat, which says little about the next document.
    discounts: np.ndarray
    documents: np.ndarray
    # The one document that holds each word, or `SEVERAL`, as for every word if the rule is off.
    owners: np.ndarray
    # In about how many documents each word was scored.
    scored: np.ndarray
    # For each byte, the share of the word's scored occurrences in which a span starts there.
    cut_shares: np.ndarray


@dataclass(frozen=True)
class Mixture:
    """What the groups add to each word's weight when they have equal shares."""

    word_ids: np.ndarray
    groups: np.ndarray
    weights: np.ndarray

    def weighted(self, words: WeightedWords, group_weights: np.ndarray) -> WeightedWords:
        """The words with other shares for the groups."""
        factors = group_weights / group_weights.mean()
        weights = _sums(self.word_ids, np.ceil(self.weights * factors[self.groups]), len(words.text))
        return replace(words, weights=np.ceil(weights * words.discounts).astype(np.int64))


class _Counted(NamedTuple):
    """A word is here once for each group and each way of cutting it."""

    words: Words
    weighted_counts: np.ndarray
    # As if the groups had equal shares.
    weights: np.ndarray


def weighted_words(counts: SpanCounts, request: VocabRequest) -> tuple[WeightedWords, Mixture | None]:
    """The words, and their mixture if the groups have weights."""
    sizes = list(counts.group_sizes.values())
    scales = group_scales(sizes, request.group_weights)
    kept = counts.kept
    if 0 in request.group_weights:
        kept = replace(kept, words=kept.words.take(scales[kept.words.groups] > 0))
    floor = sum(sizes) / (_BYTES_A_TOKEN * (request.size + len(request.base)))
    kept = thinned(kept, request.max_word_bytes, scales, floor, request.threads)

    equal_scales = min(WEIGHT_UNIT, _MAX_WEIGHT / sum(sizes)) * group_scales(sizes)
    weighted_counts = np.ceil(kept.occurrences * scales[kept.words.groups]).astype(np.int64)
    weights = np.ceil(kept.occurrences * equal_scales[kept.words.groups]).astype(np.int64)
    owners = (
        counts.exemptions.applied_to(kept.words) if request.is_protected else np.full_like(kept.words.owners, SEVERAL)
    )
    counted = _Counted(replace(kept.words, owners=owners), weighted_counts, weights)
    if request.has_prefix and not counts.settings.add_prefix_space:
        counted = _with_lone_words(counted, kept, counts.settings.pretokens, request.min_frequency)

    ids, text = factorize(counted.words.uncut())
    text = text.pack()
    documents = np.clip(_sums(ids, counted.words.documents, len(text)), 1, text.counts)
    discounts = repeat_discounts(text.counts, documents)
    if counts.sample is None:
        scored, cut_shares = _cut_shares(text, counted.words, ids)
    else:
        sample_ids = places_among(text, counts.sample.uncut())
        scored, cut_shares = _cut_shares(text, counts.sample.take(sample_ids >= 0), sample_ids[sample_ids >= 0])
    words = WeightedWords(
        text=text,
        weighted_counts=_sums(ids, counted.weighted_counts, len(text)),
        weights=np.ceil(_sums(ids, counted.weights, len(text)) * discounts).astype(np.int64),
        discounts=discounts,
        documents=documents,
        owners=merged_owners(ids, counted.words.owners, len(text)),
        scored=np.minimum(scored, documents),
        cut_shares=cut_shares,
    )
    if not request.group_weights:
        return words, None
    mixture = Mixture(ids, counted.words.groups, counted.weights)
    return mixture.weighted(words, np.array(request.group_weights)), mixture


def _sums(ids: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    sums = np.zeros(size, np.int64)
    np.add.at(sums, ids, values.astype(np.int64, copy=False))
    return sums


def repeat_discounts(counts: np.ndarray, documents: np.ndarray) -> np.ndarray:
    """A word that one document repeats counts for the root of its occurrences.

    The discount fades as a word spreads to more documents, and where the corpus has no more documents to offer.
    """
    strength = (1 - documents / documents.max()) / (1 + (documents - 1) / _ENOUGH_DOCUMENTS)
    return (documents / counts) ** (strength / 2)


def _with_lone_words(counted: _Counted, kept: Sample, pretokens: PreTokenizer, min_frequency: int) -> _Counted:
    """Count a few of each word's occurrences once more, without the space before it.

    Documents seldom start, but prompts, queries and labels are short. Without this they would start letter by letter.
    """
    words = counted.words
    is_spaced, is_capital = pretokens.spaced_words(words.data, words.starts, words.ends)
    occurrences = kept.occurrences
    floors = kept.floors[words.groups]
    expected = occurrences * np.where(is_capital, _LONE_CAPITAL_SHARE, _LONE_SHARE)
    # As in any thinned table, a word under the floor is kept by chance, and then stands for the floor.
    draws = (hash_ranges(words.data, words.starts, words.ends) & np.uint64(0xFFFFFFFF)) / 2**32
    chosen = np.flatnonzero(is_spaced & (expected > floors * draws))
    lone_counts = np.maximum(expected[chosen].astype(np.int64), 1)
    other_counts = words.counts.copy()
    if min_frequency > 1:
        # No occurrence may count twice towards the minimum.
        has_enough = words.counts[chosen] > lone_counts
        chosen, lone_counts = chosen[has_enough], lone_counts[has_enough]
        other_counts[chosen] -= lone_counts
    shares = np.maximum(lone_counts, floors[chosen]) / occurrences[chosen]

    both = words.take(np.concatenate([np.arange(len(words)), chosen]))
    both.starts[len(words) :] += 1
    return _Counted(
        replace(both, counts=np.concatenate([other_counts, lone_counts])),
        np.concatenate([counted.weighted_counts, np.ceil(counted.weighted_counts[chosen] * shares).astype(np.int64)]),
        np.concatenate([counted.weights, (counted.weights[chosen] * shares).astype(np.int64)]),
    )


def _cut_shares(text: Spans, scored: Words, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How often each distinct word was scored, and its bytes' shares of cuts. `ids` says which each scored one is."""
    times_scored = _sums(ids, scored.counts, len(text))
    times_cut = np.zeros(len(text.data), np.int64)
    entries = tuple(map(read_only, (scored.cuts, scored.starts, scored.ends, scored.counts)))
    _add_cuts(entries, text.starts[ids], times_cut)
    shares = np.empty(len(text.data), np.uint8)
    _as_shares(Text.of(text), times_cut, times_scored, shares)
    return times_scored, shares


@kernel
def _add_cuts(scored: tuple[np.ndarray, ...], word_starts: np.ndarray, times_cut: np.ndarray) -> None:
    cuts, starts, ends, counts = scored
    for entry in range(len(starts)):
        shift = word_starts[entry] - starts[entry]
        for position in range(starts[entry], ends[entry]):
            times_cut[np.uint64(position + shift)] += counts[entry] * cuts[np.uint64(position)]


@kernel
def _as_shares(text: Text, times_cut: np.ndarray, times_scored: np.ndarray, shares: np.ndarray) -> None:
    for word in range(len(text.starts)):
        for position in range(text.starts[word], text.ends[word]):
            shares[position] = np.int64(SHARE_UNIT * (times_cut[position] / max(times_scored[word], 1)))
