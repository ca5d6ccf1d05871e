"""What each candidate is worth to a vocabulary under longest-prefix matching.

At each place a number is drawn between 0 and 1, and the longest token whose chance of missing lies below it is
matched. One pass backwards over a word gives the expected cost of its rest from every place, and one pass forwards the
chance that matching gets there. From those follows what the word would cost if any one match were taken away or added.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.jit import inline, kernel
from .candidates import BYTE, Candidates
from .prices import Prices
from .words import Job, Text, WeightedWords, sum_over

_MAY_MISS = 1 << 15


class _Vocabulary(NamedTuple):
    candidates: Candidates
    misses: np.ndarray
    # Each candidate's longest prefix in the vocabulary and, in a smaller array, its length and whether it may miss.
    nearest: np.ndarray
    matched: np.ndarray


@dataclass(frozen=True)
class Matching:
    """All that decides what a vocabulary costs."""

    words: WeightedWords
    candidates: Candidates
    misses: np.ndarray
    prices: Prices
    threads: int

    def _vocabulary(self, kept: np.ndarray) -> _Vocabulary:
        nearest, matched = np.empty(len(kept), np.uint32), np.empty(len(kept), np.uint16)
        vocabulary = _Vocabulary(self.candidates, self.misses, nearest, matched)
        _find_nearest(vocabulary, kept)
        return vocabulary

    def worth(self, kept: np.ndarray) -> np.ndarray:
        """What the words' cost would rise by without each kept candidate, and fall by with each other one.

        In the place of BYTE stands that cost itself.
        """
        add = partial(_add_worth, Text.of(self.words.text), self.words.weights, self.prices, self._vocabulary(kept))
        return sum_over(self.words.text, add, len(kept), self.threads)

    def uses(self, kept: np.ndarray) -> np.ndarray:
        """How often each token is matched in the words as they are, with no misses."""
        uses = np.zeros(len(kept), np.int64)
        _add_uses(Text.of(self.words.text), self.words.text.counts, self._vocabulary(kept), uses)
        return uses


@kernel
def _find_nearest(vocabulary: _Vocabulary, kept: np.ndarray) -> None:
    candidates, misses, nearest, matched = vocabulary
    parents, lengths = candidates.parents, candidates.lengths
    nearest[BYTE], matched[BYTE] = BYTE, 1
    for candidate in range(1, len(parents)):
        if kept[candidate]:
            nearest[candidate], matched[candidate] = candidate, lengths[candidate] | _MAY_MISS * (misses[candidate] > 0)
        else:
            parent = np.uint32(parents[candidate])
            nearest[candidate], matched[candidate] = nearest[parent], matched[parent]


@kernel
def _add_uses(text: Text, counts: np.ndarray, vocabulary: _Vocabulary, uses: np.ndarray) -> None:
    candidates, _, nearest, matched = vocabulary
    for word in range(len(counts)):
        position = text.starts[word]
        while position < text.ends[word]:
            uses[nearest[candidates.longest[position]]] += counts[word]
            position += matched[candidates.longest[position]] & ~_MAY_MISS


@inline
def _rest_after(
    vocabulary: _Vocabulary, candidate: np.uint32, low: float, high: float, place: np.uint64, rest: np.ndarray
) -> float:
    """The cost of the rest after matching a prefix of this candidate, summed over the draws from `low` to `high`."""
    candidates, misses, nearest, matched = vocabulary
    if matched[candidate] < _MAY_MISS:
        return (high - low) * rest[place + matched[candidate]]
    total = 0.0
    while high > low:
        token = nearest[candidate]
        cutoff = max(np.float64(misses[token]), low)
        total += (high - cutoff) * rest[place + candidates.lengths[token]]
        high, candidate = cutoff, np.uint32(candidates.parents[token])
    return total


@kernel
def _add_worth(text: Text, weights: np.ndarray, prices: Prices, vocabulary: _Vocabulary, job: Job) -> None:
    candidates, misses, _, matched = vocabulary
    parents, lengths, longest = candidates.parents, candidates.lengths, candidates.longest
    reached, rest, sums = job.forwards, job.backwards, job.sums
    for word in range(job.first, job.stop):
        start, length = np.uint64(text.starts[word]), np.uint64(text.ends[word] - text.starts[word])
        rest[length] = 0
        for back in range(length):
            place = length - np.uint64(1) - back
            after = _rest_after(vocabulary, np.uint32(longest[start + place]), 0.0, 1.0, place, rest)
            cost = 1 + prices.strengths[word] * (prices.neutral_share - np.int64(prices.shares[start + place]))
            rest[place], reached[place] = cost + after, 0
        reached[0] = weights[word]
        sums[BYTE] += np.int64(reached[0] * rest[0])
        for step in range(length):
            place = np.uint64(step)
            # Whole units only: the sums are integers, so that their order cannot matter.
            weight, high = reached[place], 1.0 * (reached[place] >= 1)
            candidate = np.uint32(longest[start + place])
            while high > 0:
                low, parent = np.float64(misses[candidate]), np.uint32(parents[candidate])
                following = place + lengths[candidate]
                if candidate != BYTE and high > low:
                    saving = _rest_after(vocabulary, parent, low, high, place, rest) - (high - low) * rest[following]
                    sums[candidate] += np.int64(weight * saving)
                if matched[candidate] & ~_MAY_MISS == lengths[candidate]:
                    reached[following] += weight * (high - low)
                    high = low
                candidate = parent
