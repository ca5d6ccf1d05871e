"""The second opinion on the cuts: where a lexicon of the strings that recur as units would split each word.

The signal sees a word only from the left. This is a unigram model of pieces, as SentencePiece's is, fitted to the
distinct words by expectation maximization. It splits only between characters.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.jit import gather_ranges, inline, kernel, prefetch
from ...spans.entries import Spans
from ...spans.table import factorize
from ...tokenizer.pretokens import PreTokenizer
from ..request import VocabRequest
from .candidates import BYTE, Candidates, find_candidates
from .words import SHARE_UNIT, Job, Text, WeightedWords, sum_over

# A piece starts out as a candidate that so many places in the distinct words share.
FEWEST_PLACES = 3
ROUNDS = 6
# Each round takes this from every piece's expected count, and so drops the weak ones.
DISCOUNT = 2
# Expected counts are whole numbers of this unit, so that their sums do not depend on order.
COUNT_UNIT = 1024
# Every way of splitting a word has as many bytes, so this factor for each cancels out. It keeps chances from vanishing.
_BYTE_FACTOR = 4.0
_AHEAD = 16


class _Pieces(NamedTuple):
    """A tree, as `Candidates` is. Piece 0 stands for any one character, which is known by its first byte."""

    parents: np.ndarray
    lengths: np.ndarray
    chances: np.ndarray
    character_chances: np.ndarray
    # Each position's longest piece of the last round, and each of those pieces' longest prefix in this round.
    longest: np.ndarray
    numbers: np.ndarray


def lexicon_shares(text: Spans, weights: np.ndarray, candidates: Candidates, threads: int) -> np.ndarray:
    """For each byte, the chance that a piece starts there, in `SHARE_UNIT`s."""
    # By its root, a common word does not drown out the many rare ones that show what recurs.
    weight_of_one = max(np.quantile(weights, 0.01, method="lower"), 1)
    weights = COUNT_UNIT * np.sqrt(weights / weight_of_one)
    ends = candidates.examples + candidates.lengths
    is_whole = ~_continues_a_character(text.data, candidates.examples) & ~_continues_a_character(text.data, ends)
    parents, lengths, counts = candidates.parents, candidates.lengths, COUNT_UNIT * candidates.places.astype(np.int64)
    kept = is_whole & (candidates.places >= FEWEST_PLACES)
    character_counts = COUNT_UNIT * np.bincount(text.data, minlength=256)
    longest = candidates.longest.copy()
    shares = np.zeros(len(text.data), np.uint8)
    for _ in range(ROUNDS):
        kept[BYTE] = True
        numbers = np.empty(len(kept), np.int32)
        _renumber(parents, kept, numbers)
        parents, lengths, counts = numbers[parents[kept]], lengths[kept], counts[kept]
        total = int(character_counts.sum() + counts[1:].sum())
        chances = counts / total * _BYTE_FACTOR ** np.minimum(lengths, 256)
        pieces = _Pieces(parents, lengths, chances, character_counts / total, longest, numbers)
        add = partial(_forward_backward, Text.of(text), weights, pieces, shares)
        expected = sum_over(text, add, 256 + len(chances), threads)
        # No character may become impossible.
        character_counts = expected[:256] + COUNT_UNIT // 8
        counts = expected[256:] - DISCOUNT * COUNT_UNIT
        kept = counts > 0
    return shares


def lexicon_shares_in_runs(runs: WeightedWords, request: VocabRequest) -> np.ndarray:
    """The same for superwords. The lexicon is of the words in the runs, since it would take a phrase for a piece."""
    blocks = PreTokenizer("", "words").blocks(runs.text.data, runs.text.starts, runs.text.ends)
    starts = np.concatenate([block.starts.copy() for block in blocks])
    ends = np.append(starts[1:], len(runs.text.data))
    counts = np.repeat(runs.weighted_counts, np.diff(np.searchsorted(starts, runs.text.starts), append=len(starts)))
    ids, words = factorize(Spans.of(runs.text.data, starts, ends, counts))
    words = words.pack()
    candidates = find_candidates(words, words.counts, replace(request, superwords=False))
    shares = lexicon_shares(words, words.counts, candidates, request.threads)
    return gather_ranges(shares, words.starts[ids], words.ends[ids])


def _continues_a_character(data: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return (positions < len(data)) & (data[np.minimum(positions, len(data) - 1)] & 0xC0 == 0x80)


@kernel
def _renumber(parents: np.ndarray, kept: np.ndarray, numbers: np.ndarray) -> None:
    count = 0
    for piece in range(len(kept)):
        numbers[piece] = count if kept[piece] else numbers[parents[piece]]
        count += kept[piece]


@inline
def _is_inner(data: np.ndarray, start: np.uint64, place: np.uint64) -> bool:
    return bool(place > 0 and data[start + place] & 0xC0 == 0x80)


@kernel
def _forward_backward(text: Text, weights: np.ndarray, pieces: _Pieces, shares: np.ndarray, job: Job) -> None:
    """Add up how often each first byte and then each piece is used, and update `longest` and `shares`.

    `after` is the chance of a word's rest from each place, and `before` that of its start over that of all of it.
    """
    data, starts, ends = text
    parents, lengths, chances, character_chances, longest, numbers = pieces
    before, after, sums = job.forwards, job.backwards, job.sums
    one, end = np.uint64(1), ends[job.stop - 1]
    for position in range(starts[job.first], end):
        prefetch(numbers, longest[min(position + _AHEAD, end - 1)])
        longest[position] = numbers[np.uint32(longest[position])]
    for word in range(job.first, job.stop):
        start, length = np.uint64(starts[word]), np.uint64(ends[word] - starts[word])
        after[length], before[length] = 1, 0
        for back in range(length):
            place = length - one - back
            # Inside a character, the only way on is through its next byte.
            total = _BYTE_FACTOR * after[place + one]
            if not _is_inner(data, start, place):
                total *= character_chances[data[start + place]]
                piece = np.uint32(longest[start + place])
                while piece != BYTE:
                    total += chances[piece] * after[place + lengths[piece]]
                    piece = np.uint32(parents[piece])
            after[place], before[place] = total, 0
        # A word that is too unlikely for a float gets no opinion.
        before[0] = 1 / after[0] if 1e-300 < after[0] < 1e300 else 0
        for step in range(length if before[0] else 0):
            place = np.uint64(step)
            reached = before[place]
            if _is_inner(data, start, place):
                before[place + one] += _BYTE_FACTOR * reached
                continue
            shares[start + place] = np.int64(SHARE_UNIT * reached * after[place] + 0.5)
            taken = _BYTE_FACTOR * reached * character_chances[data[start + place]]
            before[place + one] += taken
            sums[data[start + place]] += np.int64(weights[word] * taken * after[place + one])
            piece = np.uint32(longest[start + place])
            while piece != BYTE:
                taken, following = reached * chances[piece], place + lengths[piece]
                before[following] += taken
                sums[256 + piece] += np.int64(weights[word] * taken * after[following])
                piece = np.uint32(parents[piece])
