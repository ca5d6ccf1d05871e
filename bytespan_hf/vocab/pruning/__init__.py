"""Our pruning method: start from too many tokens, and keep those that longest-prefix matching needs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core.jit import SPACE_BYTE
from ...core.progress import SILENT
from ...spans.counts import SpanCounts
from ...spans.entries import NO_CUTS, Entries
from ...spans.table import CountTable
from ...spans.threshold import threshold_of
from ...tokenizer.pretokens import PreTokenizer
from ...tokenizer.tokens import Token
from ..lookup import find, tokens_of
from ..request import Learned, VocabRequest
from .boundaries import token_costs
from .candidates import Candidates, find_candidates
from .misses import miss_chances
from .sorting import BYTE
from .words import Sightings, Words, gathered, weighted_words
from .worth import Matching

# Sizes, as multiples of the one asked for. A step down drops the tokens that are worth least. A step up puts back
# those that would now help most, since tokens that stood in for one another may have been dropped together.
_START = 3
_STEPS = (2.2, 1.6, 1.25, 1.0, 1.3, 1.12, 1.0, 1.12, 1.04, 1.0, 1.04, 1.0)
# A word that is learned once for each depth of indentation saves tokens, but a model must then learn each copy. So
# what such a token saves is divided by this, and only the commonest are kept.
_INDENTED_DISCOUNT = 10


def learn(counts: SpanCounts, request: VocabRequest) -> Learned:
    with request.progress.stage("Pruning", len(_STEPS) + 1, "rounds") as advance:
        words = weighted_words(counts, request)
        costs = token_costs(words, request)
        candidates = find_candidates(words.entries, request)
        matching = Matching(words, candidates, miss_chances(words, candidates), *costs, request.threads)
        # Single bytes, and the characters that were asked for, are kept whatever happens.
        fixed = _among(list(request.base), words, candidates)
        fixed[BYTE] = True
        advance(1)
        kept = fixed | _first_choice(words, candidates, fixed, request)
        discounted = (
            _indented(words, candidates) if counts.settings.pre_tokenizer == "general" else np.zeros(0, np.int64)
        )
        worth = _prune(matching, kept, fixed, discounted, request.size, advance)
    chosen = np.flatnonzero(kept & ~fixed)
    chosen = chosen[np.argsort(-worth[chosen], kind="stable")]
    tokens, uses = tokens_of(candidates.entries(words.entries, chosen)), matching.uses(kept)[chosen]
    if not request.has_prefix or not tokens:
        return Learned(tokens, counts.threshold, uses)
    return Learned(
        tokens, counts.threshold, uses, _prefix_cost(tokens, worth[chosen], worth[~kept], request) / worth[BYTE]
    )


def _prefix_cost(tokens: list[Token], worth: np.ndarray, worth_of_others: np.ndarray, request: VocabRequest) -> float:
    """About how much the words would cost less without the prefix. `worth` is each token's, from the highest.

    Each second form would make room for one more token. The first of those is worth as much as today's last ones, and
    worth falls with the square of a token's rank. They cannot save more than the best other candidates would now.
    """
    both_forms = [*request.base, *tokens]
    freed = len(both_forms) - len({text for text, _ in both_forms})
    worth_at_the_end = float(worth[len(tokens) * 19 // 20])
    expected = worth_at_the_end * freed * len(tokens) / (len(tokens) + freed)
    return min(expected, float(np.sort(worth_of_others[worth_of_others > 0])[-freed:].sum()))


def _among(tokens: list[Token], words: Words, candidates: Candidates) -> np.ndarray:
    found = np.zeros(len(candidates), np.bool_)
    short = np.flatnonzero(candidates.lengths <= max(len(text) for text, _ in tokens))
    found[short] = find(tokens, candidates.entries(words.entries, short)) >= 0
    return found


def _indented(words: Words, candidates: Candidates) -> np.ndarray:
    """The candidates that join indentation to what follows it."""
    longer = np.flatnonzero(candidates.lengths > 2)
    starts, data = candidates.examples[longer], words.entries.data
    is_blank = np.isin(np.arange(256), list(b" \t"))
    opens_with_blanks = is_blank[data[starts]] & is_blank[data[starts + 1]]
    return longer[opens_with_blanks & (data[starts + candidates.lengths[longer] - 1] > SPACE_BYTE)]


def _prune(
    matching: Matching,
    kept: np.ndarray,
    fixed: np.ndarray,
    discounted: np.ndarray,
    size: int,
    advance: Callable[[int], object],
) -> np.ndarray:
    """Take `kept` through the steps, in place. Returns the last worth."""
    for step in _STEPS:
        worth, chosen, wanted = matching.worth(kept), np.flatnonzero(kept & ~fixed), int(step * size)
        worth[discounted] //= _INDENTED_DISCOUNT
        if wanted < len(chosen):
            kept[chosen] = False
            kept[_best(chosen, worth, matching.candidates, wanted)] = True
        elif wanted > len(chosen):
            kept[_best(np.flatnonzero(~kept & (worth > 0)), worth, matching.candidates, wanted - len(chosen))] = True
        advance(1)
    return worth


def _first_choice(words: Words, candidates: Candidates, fixed: np.ndarray, request: VocabRequest) -> np.ndarray:
    """The weightiest whole words, or whole phrases, and then the strings that most words share."""
    weight, chosen = np.zeros(len(candidates), np.int64), np.zeros(len(candidates), np.bool_)
    weight[candidates.whole] = words.entries.counts if request.superwords else words.weights
    if request.superwords:
        weight += candidates.endings * (words.entries.data[candidates.examples] < ord("A"))
    whole = request.size * (3 if request.superwords else 2) // 2
    chosen[_best(np.flatnonzero(~fixed & (weight > 0)), weight, candidates, whole)] = True
    chosen[_best(np.flatnonzero(~fixed & ~chosen), candidates.places, candidates, _START * request.size - whole)] = True
    return chosen


def _best(among: np.ndarray, scores: np.ndarray, candidates: Candidates, count: int) -> np.ndarray:
    """The `count` highest scores. Ties go to the string that more words share, and then by bytes."""
    if count >= len(among):
        return among
    values = scores[among]
    bar = np.partition(values, -count)[-count]
    above, ties = among[values > bar], among[values == bar]
    return np.concatenate([above, ties[np.argsort(-candidates.places[ties], kind="stable")[: count - len(above)]]])


def warm_up() -> None:
    """Run pruning's kernels on one word, and the others that come too late for counting to have compiled them."""
    CountTable().entries()
    threshold_of(np.ones(1, np.float32), 50)
    data, one = np.frombuffer(bytearray(b" banana"), np.uint8), np.ones(1, np.int64)
    entries = Entries.packed(data, NO_CUTS, 7 * one, one.astype(np.uint32), one)
    PreTokenizer("##", "general").word_starts(data, entries.starts, entries.ends)
    words = gathered(
        entries, [(Sightings(replace(entries, cuts=np.ones_like(data)), entries.tags, one, True), one - 1)]
    )
    request = VocabRequest(1, [], True, False, 1, 9, 0, 1.0, None, 1 << 20, 1, SILENT)
    candidates = find_candidates(entries, request)
    matching = Matching(words, candidates, miss_chances(words, candidates), *token_costs(words, request), 1)
    matching.worth(kept := np.ones(len(candidates), np.bool_))
    matching.uses(kept)
