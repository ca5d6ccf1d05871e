"""The second opinion on the cuts: where a lexicon of the strings that recur as units would split each word.

The signal sees a word only from the left. This is a unigram model of pieces, as SentencePiece's is, fitted to the
distinct words by expectation maximization. It splits only between characters.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.jit import gather_ranges, inline, kernel, prefetch
from ...core.limits import MAX_PRETOKEN_BYTES
from ...core.parallel import PerThread, run_all, slices
from ...spans.entries import Spans
from ...spans.table import factorize
from ...tokenizer.pretokens import PreTokenizer
from ..request import VocabRequest
from .candidates import BYTE, Candidates, find_candidates
from .words import SHARE_UNIT, WeightedWords

# A piece starts out as a candidate that so many places in the distinct words share.
FEWEST_PLACES = 3
ROUNDS = 6
# Each round takes this from every piece's expected count, and so drops the weak ones.
DISCOUNT = 2
# Expected counts are whole numbers of this unit, so that their sums do not depend on order.
COUNT_UNIT = 1024
# Every way of splitting a word has as many bytes, so this factor for each cancels out. It keeps chances from vanishing.
_BYTE_FACTOR = 4.0
_WORDS_PER_JOB = 1 << 13
_AHEAD = 16


@dataclass(frozen=True)
class _Pieces:
    """A tree, as `Candidates` is. Piece 0 stands for any one character, which is known by its first byte."""

    parents: np.ndarray
    lengths: np.ndarray
    counts: np.ndarray

    def keeping(self, kept: np.ndarray) -> tuple["_Pieces", np.ndarray]:
        """Fewer pieces, and for each of the present ones, the new number of its longest prefix among them."""
        kept[BYTE] = True
        numbers = np.empty(len(kept), np.int32)
        _renumber(self.parents, kept, numbers)
        return _Pieces(numbers[self.parents[kept]], self.lengths[kept], self.counts[kept]), numbers


def lexicon_shares(text: Spans, weights: np.ndarray, candidates: Candidates, threads: int) -> np.ndarray:
    """For each byte, the chance that a piece starts there, in `SHARE_UNIT`s."""
    # By its root, a common word does not drown out the many rare ones that show what recurs.
    weight_of_one = max(np.quantile(weights, 0.01, method="lower"), 1)
    weights = COUNT_UNIT * np.sqrt(weights / weight_of_one)
    ends = candidates.examples + candidates.lengths
    is_whole = ~_continues_a_character(text.data, candidates.examples) & ~_continues_a_character(text.data, ends)
    pieces = _Pieces(candidates.parents, candidates.lengths, COUNT_UNIT * candidates.places.astype(np.int64))
    kept = is_whole & (candidates.places >= FEWEST_PLACES)
    character_counts = COUNT_UNIT * np.bincount(text.data, minlength=256)
    longest = candidates.longest.copy()
    shares = np.zeros(len(text.data), np.uint8)
    for _ in range(ROUNDS):
        pieces, numbers = pieces.keeping(kept)
        expected = _expected_counts(text, weights, pieces, character_counts, numbers, longest, shares, threads)
        # No character may become impossible.
        character_counts = expected[:256] + COUNT_UNIT // 8
        pieces = _Pieces(pieces.parents, pieces.lengths, expected[256:] - DISCOUNT * COUNT_UNIT)
        kept = pieces.counts > 0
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


def _expected_counts(
    text: Spans,
    weights: np.ndarray,
    pieces: _Pieces,
    character_counts: np.ndarray,
    numbers: np.ndarray,
    longest: np.ndarray,
    shares: np.ndarray,
    threads: int,
) -> np.ndarray:
    """One round: how often each first byte and then each piece is used. It also updates `longest` and `shares`."""
    total = int(character_counts.sum() + pieces.counts[1:].sum())
    chances = pieces.counts / total * _BYTE_FACTOR ** np.minimum(pieces.lengths, 256)
    model = (pieces.parents, pieces.lengths, chances, character_counts / total)
    sums = PerThread(lambda: np.zeros(256 + len(chances), np.int64))

    def add(part: slice) -> None:
        scratch = np.empty((2, MAX_PRETOKEN_BYTES + 1))
        own = (text.data, text.starts[part], text.ends[part], weights[part])
        _forward_backward(*own, numbers, longest, *model, *scratch, shares, sums.mine())

    run_all(add, slices(0, len(text), _WORDS_PER_JOB), threads)
    return np.sum(list(sums.drain()), axis=0)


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
def _forward_backward(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    numbers: np.ndarray,
    longest: np.ndarray,
    parents: np.ndarray,
    lengths: np.ndarray,
    chances: np.ndarray,
    character_chances: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    shares: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`after` is the chance of a word's rest from each place, and `before` that of its start over that of all of it."""
    one = np.uint64(1)
    for position in range(starts[0], ends[-1]):
        prefetch(numbers, longest[min(position + _AHEAD, ends[-1] - 1)])
        longest[position] = numbers[np.uint32(longest[position])]
    for word in range(len(starts)):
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
