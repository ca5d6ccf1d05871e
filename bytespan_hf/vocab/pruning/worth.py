"""What each candidate is worth to a vocabulary under longest-prefix matching.

At each place a number is drawn between 0 and 1, and the longest token whose chance of missing lies below it is
matched. One pass backwards over a word gives the expected cost of its rest from every place, and one pass forwards the
chance that matching gets there. From those follows what the word would cost if any one match were taken away or added.
"""

from dataclasses import dataclass

import numpy as np

from ...core.jit import inline, kernel
from ...core.limits import MAX_PRETOKEN_BYTES
from ...core.parallel import PerThread, run_all, slices
from .candidates import BYTE, Candidates
from .prices import Prices
from .words import WeightedWords

_WORDS_PER_JOB, _SUMS_PER_JOB = 1 << 13, 1 << 16
# Each thread needs a sum of its own for every candidate. Threads are left idle rather than have more sums than this.
_MAX_SUMS = 1 << 24
_MAY_MISS = 1 << 15


@dataclass(frozen=True)
class Matching:
    """All that decides what a vocabulary costs."""

    words: WeightedWords
    candidates: Candidates
    misses: np.ndarray
    prices: Prices
    threads: int

    def _nearest(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest = np.empty(len(kept), np.uint32)
        matched = np.empty(len(kept), np.uint16)
        _find_nearest(self.candidates.parents, self.candidates.lengths, self.misses, kept, nearest, matched)
        return nearest, matched

    def worth(self, kept: np.ndarray) -> np.ndarray:
        """What the words' cost would rise by without each kept candidate, and fall by with each other one.

        In the place of BYTE stands that cost itself.
        """
        words, candidates = self.words.text, self.candidates
        sums = PerThread(lambda: np.zeros(len(candidates), np.int64))
        text = (words.starts, words.ends, self.words.weights, *self.prices)
        tree = (candidates.parents, candidates.lengths, candidates.longest, self.misses, *self._nearest(kept))

        def add(part: slice) -> None:
            _add_worth(*text, *tree, part.start, part.stop, *np.empty((2, MAX_PRETOKEN_BYTES + 1)), sums.mine())

        jobs = slices(0, len(words), _WORDS_PER_JOB)
        threads = min(self.threads, len(jobs), max(1, _MAX_SUMS // len(candidates)))
        run_all(add, jobs, threads)
        total, *others = sums.drain()

        def add_up(part: slice) -> None:
            for other in others:
                total[part] += other[part]

        run_all(add_up, slices(0, len(total), _SUMS_PER_JOB), threads if len(others) > 2 else 1)
        return total

    def uses(self, kept: np.ndarray) -> np.ndarray:
        """How often each token is matched in the words as they are, with no misses."""
        words = self.words.text
        uses = np.zeros(len(kept), np.int64)
        _add_uses(words.starts, words.ends, words.counts, self.candidates.longest, *self._nearest(kept), uses)
        return uses


@kernel
def _find_nearest(
    parents: np.ndarray,
    lengths: np.ndarray,
    misses: np.ndarray,
    kept: np.ndarray,
    nearest: np.ndarray,
    matched: np.ndarray,
) -> None:
    """Each candidate's longest prefix in the vocabulary, and in a small array, what is most asked of that."""
    nearest[BYTE], matched[BYTE] = BYTE, 1
    for candidate in range(1, len(parents)):
        if kept[candidate]:
            nearest[candidate], matched[candidate] = candidate, lengths[candidate] | _MAY_MISS * (misses[candidate] > 0)
        else:
            parent = np.uint32(parents[candidate])
            nearest[candidate], matched[candidate] = nearest[parent], matched[parent]


@kernel
def _add_uses(
    starts: np.ndarray,
    ends: np.ndarray,
    counts: np.ndarray,
    longest: np.ndarray,
    nearest: np.ndarray,
    matched: np.ndarray,
    uses: np.ndarray,
) -> None:
    for word in range(len(starts)):
        position = starts[word]
        while position < ends[word]:
            uses[nearest[longest[position]]] += counts[word]
            position += matched[longest[position]] & ~_MAY_MISS


@inline
def _rest_after(
    candidate: np.uint32,
    low: float,
    high: float,
    place: np.uint64,
    rest: np.ndarray,
    tree: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """The cost of the rest after matching a prefix of this candidate, summed over the draws from `low` to `high`."""
    parents, lengths, misses, nearest, matched = tree
    if matched[candidate] < _MAY_MISS:
        return (high - low) * rest[place + matched[candidate]]
    total = 0.0
    while high > low:
        token = nearest[candidate]
        cutoff = max(np.float64(misses[token]), low)
        total += (high - cutoff) * rest[place + lengths[token]]
        high, candidate = cutoff, np.uint32(parents[token])
    return total


@kernel
def _add_worth(
    starts: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
    neutral_share: int,
    strengths: np.ndarray,
    parents: np.ndarray,
    lengths: np.ndarray,
    longest: np.ndarray,
    misses: np.ndarray,
    nearest: np.ndarray,
    matched: np.ndarray,
    first_word: int,
    last_word: int,
    rest: np.ndarray,
    reached: np.ndarray,
    sums: np.ndarray,
) -> None:
    tree = (parents, lengths, misses, nearest, matched)
    for word in range(first_word, last_word):
        start, length = np.uint64(starts[word]), np.uint64(ends[word] - starts[word])
        rest[length] = 0
        for back in range(length):
            place = length - np.uint64(1) - back
            after = _rest_after(np.uint32(longest[start + place]), 0.0, 1.0, place, rest, tree)
            cost = 1 + strengths[word] * (neutral_share - np.int64(shares[start + place]))
            rest[place], reached[place] = cost + after, 0
        reached[0] = weights[word]
        sums[BYTE] += np.int64(reached[0] * rest[0])
        for step in range(length):
            place = np.uint64(step)
            # Whole units only: the sums are integers, so that their order cannot matter.
            weight, high = reached[place], 1.0 * (reached[place] >= 1)
            candidate = np.uint32(longest[start + place])
            while high > 0:
                low, parent, following = (
                    np.float64(misses[candidate]),
                    np.uint32(parents[candidate]),
                    place + lengths[candidate],
                )
                if candidate != BYTE and high > low:
                    saving = _rest_after(parent, low, high, place, rest, tree) - (high - low) * rest[following]
                    sums[candidate] += np.int64(weight * saving)
                if matched[candidate] & ~_MAY_MISS == lengths[candidate]:
                    reached[following] += weight * (high - low)
                    high = low
                candidate = parent
