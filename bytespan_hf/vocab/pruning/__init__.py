"""Our pruning method: start from too many tokens, and keep those that longest-prefix matching needs."""

import numpy as np

from ...core.jit import kernel
from ...spans.counts import SpanCounts
from ..lookup import find, tokens_of
from ..request import Learned, VocabRequest
from .candidates import BYTE, Candidates, find_candidates
from .words import SHARE_UNIT, Words, weighted_words
from .worth import cut_costs, worth_of

# Sizes, as multiples of the one asked for. A step down drops the tokens that are worth least. A step up puts back
# those that would now help most, since tokens that stood in for one another may have been dropped together.
_START = 3.0
_STEPS = (2.4, 1.95, 1.6, 1.35, 1.18, 1.07, 1.0, 1.2, 1.12, 1.05, 1.0, 1.12, 1.07, 1.03, 1.0, 1.06, 1.03, 1.01, 1.0)
# A candidate of more characters than this must end where the signal, on average, cuts this often.
_SHORT_CHARACTERS = 3
_MIN_CUT_SHARE = 0.75


def learn(counts: SpanCounts, request: VocabRequest) -> Learned:
    with request.progress.stage("Pruning", len(_STEPS) + 1, " rounds") as advance:
        words = weighted_words(counts, request)
        candidates = find_candidates(words.entries, request)
        # Single bytes, and the characters that the user has asked for, are in the vocabulary whatever happens.
        fixed = np.zeros(len(candidates), np.bool_)
        short = np.flatnonzero(candidates.lengths <= 4)
        fixed[short] = find(list(request.base), candidates.entries(words.entries, short)) >= 0
        fixed[BYTE] = True
        if request.boundary_weight > 0:
            wanted = fixed | _ends_at_boundary(words, candidates)
            if np.count_nonzero(wanted & ~fixed) >= request.size:
                candidates, fixed = candidates.only(wanted), fixed[wanted]
        advance(1)

        kept, costs = fixed | _first_choice(words, candidates, fixed, request.size), cut_costs(request.boundary_weight)
        for step in _STEPS:
            worth = worth_of(words, candidates, kept, costs, request.threads)
            size, chosen = int(step * request.size), np.flatnonzero(kept & ~fixed)
            if size < len(chosen):
                kept[chosen] = False
                kept[_best(chosen, worth, candidates, size)] = True
            elif size > len(chosen):
                kept[_best(np.flatnonzero(~kept & (worth > 0)), worth, candidates, size - len(chosen))] = True
            advance(1)
    chosen = np.flatnonzero(kept & ~fixed)
    chosen = chosen[np.argsort(-worth[chosen], kind="stable")]
    return Learned(tokens_of(candidates.entries(words.entries, chosen)), counts.threshold)


def _first_choice(words: Words, candidates: Candidates, fixed: np.ndarray, size: int) -> np.ndarray:
    """The weightiest whole words, and then the strings that most words share."""
    weight, chosen = np.zeros(len(candidates), np.int64), np.zeros(len(candidates), np.bool_)
    weight[candidates.whole] = words.seen
    chosen[_best(np.flatnonzero(~fixed & (weight > 0)), weight, candidates, size)] = True
    chosen[_best(np.flatnonzero(~fixed & ~chosen), candidates.places, candidates, int((_START - 1) * size))] = True
    return chosen


def _best(among: np.ndarray, scores: np.ndarray, candidates: Candidates, count: int) -> np.ndarray:
    """The `count` highest scores. Ties go to the string that more words share, and then by bytes."""
    if count >= len(among):
        return among
    values = scores[among]
    bar = np.partition(values, -count)[-count]
    above, ties = among[values > bar], among[values == bar]
    return np.concatenate([above, ties[np.argsort(-candidates.places[ties], kind="stable")[: count - len(above)]]])


def _ends_at_boundary(words: Words, candidates: Candidates) -> np.ndarray:
    """Which candidates the signal allows. Short ones always are: rare words have to be spelled with something."""
    shares, characters = np.zeros(len(candidates), np.int64), np.zeros(len(candidates), np.int64)
    _add_end_shares(candidates.longest, candidates.parents, candidates.lengths, words.cut_shares, shares)
    _count_characters(words.entries.data, candidates.examples, candidates.lengths, characters)
    allowed = (shares >= _MIN_CUT_SHARE * SHARE_UNIT * candidates.places) | (characters <= _SHORT_CHARACTERS)
    allowed[candidates.whole] = True
    return allowed


@kernel
def _add_end_shares(
    longest: np.ndarray, parents: np.ndarray, lengths: np.ndarray, cut_shares: np.ndarray, shares: np.ndarray
) -> None:
    for position in range(len(longest)):
        candidate = longest[position]
        while candidate != BYTE:
            shares[candidate] += cut_shares[position + lengths[candidate]]
            candidate = parents[candidate]


@kernel
def _count_characters(data: np.ndarray, examples: np.ndarray, lengths: np.ndarray, characters: np.ndarray) -> None:
    for candidate in range(len(examples)):
        for position in range(examples[candidate], examples[candidate] + lengths[candidate]):
            characters[candidate] += data[position] & 0xC0 != 0x80
