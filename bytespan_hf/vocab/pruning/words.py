"""The words that pruning serves, each weighted by how much of new text it stands for."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.jit import kernel, read_only
from ...spans.budget import thinned
from ...spans.counts import SpanCounts
from ...spans.entries import BELOW_GROUP, NO_CUTS, Entries
from ...spans.table import number, places_among
from ..request import VocabRequest

# Weights and shares are whole numbers of these units, so that their sums do not depend on order.
_WEIGHT_UNIT = 1024
SHARE_UNIT = 255
# In about this many documents, a word's count is half way to being taken at face value.
_ENOUGH_DOCUMENTS = 20
# With this many bytes of text for each token, the least useful one is still used some twenty times.
_BYTES_A_TOKEN = 2000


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


def weighted_words(counts: SpanCounts, request: VocabRequest) -> Words:
    cut_words, floor = thinned(
        counts.entries, max(counts.floor, _sufficient_floor(counts.entries, request)), request.max_word_bytes
    )
    ids, words = number(replace(cut_words.keeping_tags(0), cuts=NO_CUTS))
    words = words.pack()
    views = [(cut_words, _balanced_counts(cut_words, floor), ids)]
    if counts.sample is not None:
        ids = places_among(words, replace(counts.sample.keeping_tags(0), cuts=NO_CUTS))
        sample = counts.sample.take(ids >= 0).keeping_tags(0)
        views.append((sample, np.zeros(len(sample), np.int64), ids[ids >= 0]))
    return gathered(words, views)


def gathered(words: Entries, views: list[tuple[Entries, np.ndarray, np.ndarray]]) -> Words:
    """Each view has ways of cutting the words, their weights, and which word each one is."""
    weights, documents, scored = sums = np.zeros((3, len(words)), np.int64)
    at_cuts = np.zeros(len(words.data), np.int64)
    for view, view_weights, ids in views:
        parts = map(read_only, (view.cuts, view.starts, view.ends, view.tags, view.counts))
        _add_up(*parts, view_weights, ids, words.starts, sums, at_cuts)
    cut_shares = np.empty(len(words.data), np.uint8)
    _as_shares(at_cuts, words.starts, words.ends, scored, cut_shares)

    # Repeats within a few documents say little about the next one, so such a word counts for the geometric mean of
    # its occurrences and its documents. That fades as it spreads, and where the corpus has no more documents to offer.
    documents = np.clip(documents, 1, words.counts)
    doubt = (1 - documents / documents.max()) / (1 + (documents - 1) / _ENOUGH_DOCUMENTS)
    trust = (documents / words.counts) ** (doubt / 2)
    return Words(words, np.ceil(weights * trust).astype(np.int64), documents, cut_shares, np.minimum(scored, documents))


def _sufficient_floor(words: Entries, request: VocabRequest) -> int:
    """Where every token will be used very often, a sample of the rare words says as much as all of them."""
    sizes = _group_sizes(words, words.counts)
    return max(1, int(sizes[sizes > 0].min()) // (_BYTES_A_TOKEN * (request.size + len(request.base))))


def _group_sizes(words: Entries, counts: np.ndarray) -> np.ndarray:
    sizes = np.zeros(int(words.groups.max()) + 1, np.int64)
    np.add.at(sizes, words.groups, counts * words.lengths)
    return sizes


def _balanced_counts(words: Entries, floor: int) -> np.ndarray:
    """Counts in weight units, scaled so that every group has the same number of bytes."""
    counts = np.maximum(words.counts, floor)
    sizes = _group_sizes(words, counts)
    # The limit leaves room in 64 bits for weights times costs.
    share = min(_WEIGHT_UNIT * int(sizes.sum()), 1 << 44) / np.count_nonzero(sizes)
    return np.ceil(counts * (share / np.maximum(sizes, 1))[words.groups]).astype(np.int64)


@kernel
def _add_up(
    cuts: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    tags: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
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
        sums[2, word] += counts[entry] * cuts[starts[entry]]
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
