"""The words that pruning serves, each weighted by how much of new text it stands for."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.jit import hash_ranges, kernel, read_only
from ...spans.counts import SpanCounts
from ...spans.entries import BELOW_GROUP, NO_CUTS, Entries
from ...spans.floors import Sample, group_scales, thinned
from ...spans.table import factorize, places_among
from ...tokenizer.pretokens import PreTokenizer
from ..request import VocabRequest

# Weights and shares are whole numbers of these units, so that their sums do not depend on order.
_WEIGHT_UNIT = 1024
SHARE_UNIT = 255
# In about this many documents, a word's count is half way to being taken at face value.
_ENOUGH_DOCUMENTS = 20
# The share of a word's occurrences that also count as opening a text. Most texts open with a capital.
_OPENING_SHARE, _CAPITAL_OPENING_SHARE = 1 / 96, 1 / 32
# Given more text than this for each token, a sample of the rare words stands for all of them.
_BYTES_A_TOKEN = 500


@dataclass(frozen=True)
class Words:
    # Packed and distinct, with their counts.
    entries: Entries
    weights: np.ndarray
    documents: np.ndarray
    # For each byte: the share of the word's scored occurrences in which a span starts there, and for each word: in
    # about how many documents it was scored.
    cut_shares: np.ndarray
    scored: np.ndarray
    # How far each word's count is taken at face value, from 0 to 1.
    trust: np.ndarray
    # The counts, with each group's scaled to its share.
    weighted_counts: np.ndarray


@dataclass(frozen=True)
class Mixture:
    """What the groups add to each word's weight when they have equal shares."""

    word_ids: np.ndarray
    groups: np.ndarray
    weights: np.ndarray

    def weighted(self, words: Words, group_weights: np.ndarray) -> Words:
        """The words with other shares for the groups."""
        factors = group_weights / group_weights.mean()
        weights = np.zeros(len(words.weights), np.int64)
        np.add.at(weights, self.word_ids, np.ceil(self.weights * factors[self.groups]).astype(np.int64))
        return replace(words, weights=np.ceil(weights * words.trust).astype(np.int64))


class CutWords(NamedTuple):
    """Words with their ways of being cut, and what each adds to its word's weight."""

    entries: Entries
    weights: np.ndarray
    weighted_counts: np.ndarray
    is_scored: bool

    @property
    def keys(self) -> Entries:
        """What makes two of them the same word."""
        return replace(self.entries.keeping_tags(0), cuts=NO_CUTS)


def weighted_words(counts: SpanCounts, request: VocabRequest) -> tuple[Words, Mixture | None]:
    """The words, and their mixture if the groups have weights."""
    entries = counts.entries
    if 0 in request.group_weights:
        entries = entries.take(np.array(request.group_weights)[entries.groups] > 0)
    sizes = list(counts.group_sizes.values())
    scales = group_scales(sizes, request.group_weights)
    # Where every token will be used very often, a sample of the rare words says as much as all of them.
    floor = sum(sizes) / (_BYTES_A_TOKEN * (request.size + len(request.base)))
    kept = thinned(replace(counts.words, entries=entries), request.max_word_bytes, scales, floor, request.threads)
    weighted_counts = np.ceil(kept.occurrences * scales[kept.entries.groups]).astype(np.int64)
    counted = CutWords(kept.entries, _balanced_counts(kept, sizes), weighted_counts, counts.sample is None)
    if request.has_prefix and not counts.settings.add_prefix_space:
        counted = _with_openings(counted, counts.settings.pretokens, kept, request.min_frequency)
    ids, words = factorize(counted.keys)
    words = words.pack()
    mixture = Mixture(ids, counted.entries.groups, counted.weights) if request.group_weights else None
    views = [(counted, ids)]
    if counts.sample is not None:
        sample = counts.sample.keeping_tags(0)
        ids = places_among(words, replace(sample, cuts=NO_CUTS))
        sample = sample.take(ids >= 0)
        nothing = np.zeros(len(sample), np.int64)
        views.append((CutWords(sample, nothing, nothing, True), ids[ids >= 0]))
    if mixture is None:
        return gathered(words, views), None
    return mixture.weighted(gathered(words, views), np.array(request.group_weights)), mixture


def _with_openings(counted: CutWords, pretokens: PreTokenizer, kept: Sample, min_frequency: int) -> CutWords:
    """Count a few of each word's occurrences once more, as at the start of a text: bare, and with no space.

    Documents seldom start, but prompts, queries and labels are short. Without this they would start letter by letter.
    """
    words = counted.entries
    is_spaced, is_capital = pretokens.spaced_words(words.data, words.starts, words.ends)
    occurrences = kept.occurrences
    floor = kept.floors[words.groups]
    expected = occurrences * np.where(is_capital, _CAPITAL_OPENING_SHARE, _OPENING_SHARE)
    # As in any thinned table, a word under the floor is kept by chance, and then stands for the floor.
    chosen = np.flatnonzero(is_spaced & (expected > floor * _luck(words)))
    counts = np.maximum(expected[chosen].astype(np.int64), 1)
    remaining = words.counts.copy()
    if min_frequency > 1:
        # No occurrence may count twice towards the minimum.
        has_enough = words.counts[chosen] > counts
        chosen, counts = chosen[has_enough], counts[has_enough]
        remaining[chosen] -= counts
    shares = np.maximum(counts, floor[chosen]) / occurrences[chosen]
    weights = (counted.weights[chosen] * shares).astype(np.int64)
    weighted_counts = np.ceil(counted.weighted_counts[chosen] * shares).astype(np.int64)
    both = Entries(
        words.data,
        words.cuts,
        np.concatenate([words.starts, words.starts[chosen] + 1]),
        np.concatenate([words.ends, words.ends[chosen]]),
        np.concatenate([words.tags, words.tags[chosen]]),
        np.concatenate([remaining, counts]),
    )
    return CutWords(
        both,
        np.concatenate([counted.weights, weights]),
        np.concatenate([counted.weighted_counts, weighted_counts]),
        counted.is_scored,
    )


def _luck(words: Entries) -> np.ndarray:
    """For each word, a number from 0 to 1 that is as good as random. Thinning has used the hash's other half."""
    return (hash_ranges(words.data, words.starts, words.ends) & np.uint64(0xFFFFFFFF)) / 2**32


def gathered(words: Entries, views: list[tuple[CutWords, np.ndarray]]) -> Words:
    """Each view has words with cuts, and which of the distinct words each one is."""
    weights, documents, scored = sums = np.zeros((3, len(words)), np.int64)
    at_cuts = np.zeros(len(words.data), np.int64)
    weighted_counts = np.zeros(len(words), np.int64)
    for (view, view_weights, view_counts, is_scored), ids in views:
        np.add.at(weighted_counts, ids, view_counts)
        parts = map(read_only, (view.cuts, view.starts, view.ends, view.tags, view.counts))
        _add_up(*parts, view_weights, is_scored, ids, words.starts, sums, at_cuts)
    cut_shares = np.empty(len(words.data), np.uint8)
    _as_shares(at_cuts, words.starts, words.ends, scored, cut_shares)

    # Repeats within a few documents say little about the next one, so such a word counts for the geometric mean of
    # its occurrences and its documents. That fades as it spreads, and where the corpus has no more documents to offer.
    documents = np.clip(documents, 1, words.counts)
    doubt = (1 - documents / documents.max()) / (1 + (documents - 1) / _ENOUGH_DOCUMENTS)
    trust = (documents / words.counts) ** (doubt / 2)
    trusted_weights = np.ceil(weights * trust).astype(np.int64)
    return Words(words, trusted_weights, documents, cut_shares, np.minimum(scored, documents), trust, weighted_counts)


def _balanced_counts(words: Sample, sizes: list[int]) -> np.ndarray:
    """Counts in weight units, scaled so that every group has the same number of bytes."""
    # The limit leaves room in 64 bits for weights times costs.
    unit = min(_WEIGHT_UNIT, (1 << 44) / sum(sizes))
    return np.ceil(words.occurrences * (unit * group_scales(sizes))[words.entries.groups]).astype(np.int64)


@kernel
def _add_up(
    cuts: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    tags: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    is_scored: bool,
    ids: np.ndarray,
    word_starts: np.ndarray,
    sums: np.ndarray,
    at_cuts: np.ndarray,
) -> None:
    """Gather what is known of each way of cutting a word under the word itself."""
    for entry in range(len(starts)):
        word = ids[entry]
        sums[0, word] += weights[entry]
        sums[1, word] += tags[entry] & BELOW_GROUP
        if not is_scored:
            continue
        sums[2, word] += counts[entry]
        shift = word_starts[word] - starts[entry]
        for position in range(starts[entry], ends[entry]):
            at_cuts[np.uint64(position + shift)] += counts[entry] * cuts[np.uint64(position)]


@kernel
def _as_shares(
    at_cuts: np.ndarray, starts: np.ndarray, ends: np.ndarray, scored: np.ndarray, shares: np.ndarray
) -> None:
    for word in range(len(starts)):
        for position in range(starts[word], ends[word]):
            shares[position] = np.int64(SHARE_UNIT * (at_cuts[position] / max(scored[word], 1)))
