"""What each candidate is worth to a vocabulary under longest-prefix matching.

One pass backwards over a word gives the cost of its rest from every place. From that follows, exactly, what the word
would cost if any one match were taken away, or if any one longer candidate were added.
"""

import numpy as np

from ...core.jit import inline, kernel
from ...core.limits import MAX_PRETOKEN_BYTES
from ...core.parallel import PerThread, run_all, slices
from .candidates import BYTE, Candidates
from .words import COST_UNIT, SHARE_UNIT, Words

_TOTAL, _LARGEST = range(2)
_WORDS_PER_JOB = 1 << 14
# Each thread needs sums of its own for every candidate, and past a few, adding those up costs more than it saves.
_MAX_THREADS = 4


def cut_costs(boundary_weight: float) -> np.ndarray:
    """The cost of a token, by the share of occurrences in which the signal starts a span where it starts."""
    return np.rint(COST_UNIT * (1 + boundary_weight * (1 - np.arange(SHARE_UNIT + 1) / SHARE_UNIT))).astype(np.int64)


def worth_of(words: Words, candidates: Candidates, kept: np.ndarray, costs: np.ndarray, threads: int) -> np.ndarray:
    """What the words' cost would rise by without each kept candidate, and fall by with each other one.

    A candidate's best single word is left out of its worth to unseen words. What helps one word alone is a quirk of
    that word, and will not help new ones.
    """
    matched = np.empty(len(candidates), np.uint16)
    _match_lengths(candidates.parents, candidates.lengths, kept, matched)
    sums = PerThread(lambda: np.zeros((len(candidates), 2), np.int64))
    text = (words.entries.starts, words.entries.ends, words.cut_shares, costs, words.seen, words.unseen)
    tree = (candidates.parents, candidates.lengths, candidates.longest, candidates.whole, matched)

    def add(part: slice) -> None:
        _add_worth(*text, *tree, part.start, part.stop, np.empty(MAX_PRETOKEN_BYTES + 1, np.int64), sums.mine())

    jobs = slices(0, len(words.entries), _WORDS_PER_JOB)
    run_all(add, jobs, min(threads, len(jobs), _MAX_THREADS))
    parts = sums.drain()
    total, largest = next(parts).T
    for part in parts:
        total, largest = total + part[:, _TOTAL], np.maximum(largest, part[:, _LARGEST])
    return total - largest


@kernel
def _match_lengths(parents: np.ndarray, lengths: np.ndarray, kept: np.ndarray, matched: np.ndarray) -> None:
    """The length of each candidate's longest prefix in the vocabulary."""
    matched[BYTE] = 1
    for candidate in range(1, len(parents)):
        shorter = matched[np.uint32(parents[candidate])]
        matched[candidate] = lengths[candidate] if kept[candidate] else shorter


@inline
def _credit(sums: np.ndarray, candidate: np.uint32, saving: int, weight: int, unseen: int) -> None:
    sums[candidate, _TOTAL] += saving * weight
    sums[candidate, _LARGEST] = max(sums[candidate, _LARGEST], saving * unseen)


@kernel
def _add_worth(
    starts: np.ndarray,
    ends: np.ndarray,
    cut_shares: np.ndarray,
    costs: np.ndarray,
    seen: np.ndarray,
    unseen: np.ndarray,
    parents: np.ndarray,
    lengths: np.ndarray,
    longest: np.ndarray,
    whole: np.ndarray,
    matched: np.ndarray,
    first_word: int,
    last_word: int,
    rest: np.ndarray,
    sums: np.ndarray,
) -> None:
    for word in range(first_word, last_word):
        start, length = np.uint64(starts[word]), np.uint64(ends[word] - starts[word])
        rest[length] = 0
        for back in range(length):
            place = length - np.uint64(1) - back
            rest[place] = costs[cut_shares[start + place]] + rest[place + matched[np.uint32(longest[start + place])]]
        # As itself, a word uses its own token if it has one. As a stand-in for unseen words, it never can.
        itself, weight = np.uint32(whole[word]), unseen[word]
        sums[itself, _TOTAL] += seen[word] * (rest[0] - costs[cut_shares[start]])
        if matched[itself] != length:
            weight += seen[word]
        place = np.uint64(0)
        while place < length:
            candidate = np.uint32(longest[start + place])
            following = place + matched[candidate]
            while place + lengths[candidate] > following:
                _credit(sums, candidate, rest[following] - rest[place + lengths[candidate]], weight, unseen[word])
                candidate = np.uint32(parents[candidate])
            instead = place + matched[np.uint32(parents[candidate])]
            _credit(sums, candidate, rest[instead] - rest[following], weight, unseen[word])
            place = following
