"""Our pruning method: start from too many tokens, and keep those that longest-prefix matching needs."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...core.progress import SILENT
from ...spans.counts import SpanCounts
from ...spans.entries import NO_CUTS, Entries
from ...spans.table import CountTable
from ...spans.threshold import threshold_of
from ...tokenizer.tokens import Token
from ..lookup import find, tokens_of
from ..request import Learned, VocabRequest
from .boundaries import token_costs
from .candidates import Candidates, find_candidates
from .misses import miss_chances
from .sorting import BYTE
from .words import Words, gathered, weighted_words
from .worth import Matching

# Sizes, as multiples of the one asked for. A step down drops the tokens that are worth least. A step up puts back
# those that would now help most, since tokens that stood in for one another may have been dropped together.
_START = 3
_STEPS = (2.2, 1.6, 1.25, 1.0, 1.3, 1.12, 1.0, 1.12, 1.04, 1.0, 1.04, 1.0)
# The steps of a trial without the prefix, which starts from the finished vocabulary.
_TRIAL_STEPS = (1.3, 1.15, 1.0, 1.1, 1.0)
# On the benchmark panel, wherever the prefix costs 2%, the rough estimate is above this.
_NEGLIGIBLE_ESTIMATE = 0.0033


def learn(counts: SpanCounts, request: VocabRequest) -> Learned:
    with request.progress.stage("Pruning", len(_STEPS) + 1, "rounds") as advance:
        words = weighted_words(counts, request)
        costs = token_costs(words, request)
        matching, fixed = _prepared(words, costs, request)
        advance(1)
        kept = fixed | _first_choice(words, matching.candidates, fixed, request)
        worth = _prune(matching, kept, fixed, request.size, _STEPS, advance)
    chosen = np.flatnonzero(kept & ~fixed)
    chosen = chosen[np.argsort(-worth[chosen], kind="stable")]
    tokens, uses = tokens_of(matching.candidates.entries(words.entries, chosen)), matching.uses(kept)[chosen]
    if not request.has_prefix or not tokens:
        return Learned(tokens, counts.threshold, uses)

    # Without the prefix, each second form would make room for one more token, worth about as much as the last ones.
    freed = len(tokens) + len(request.base) - len({text for text, _ in [*request.base, *tokens]})
    if freed * worth[chosen[len(chosen) * 19 // 20]] < _NEGLIGIBLE_ESTIMATE * worth[BYTE]:
        return Learned(tokens, counts.threshold, uses)
    with_prefix = matching.expected_tokens(kept)
    del matching
    return Learned(
        tokens, counts.threshold, uses, with_prefix / _tokens_without_prefix(words, costs, tokens, request) - 1
    )


def _prepared(words: Words, costs: tuple[np.ndarray, np.ndarray], request: VocabRequest) -> tuple[Matching, np.ndarray]:
    """Also returns which candidates are kept whatever happens: single bytes, and the characters that were asked for."""
    candidates = find_candidates(words.entries, request)
    matching = Matching(words, candidates, miss_chances(words, candidates), *costs, request.threads)
    fixed = _among(list(request.base), words, candidates)
    fixed[BYTE] = True
    return matching, fixed


def _among(tokens: list[Token], words: Words, candidates: Candidates) -> np.ndarray:
    found = np.zeros(len(candidates), np.bool_)
    short = np.flatnonzero(candidates.lengths <= max(len(text) for text, _ in tokens))
    found[short] = find(tokens, candidates.entries(words.entries, short)) >= 0
    return found


def _prune(
    matching: Matching,
    kept: np.ndarray,
    fixed: np.ndarray,
    size: int,
    steps: Sequence[float],
    advance: Callable[[int], object],
) -> np.ndarray:
    """Take `kept` through these sizes, in place. Returns the last worth."""
    for step in steps:
        worth, chosen, wanted = matching.worth(kept), np.flatnonzero(kept & ~fixed), int(step * size)
        if wanted < len(chosen):
            kept[chosen] = False
            kept[_best(chosen, worth, matching.candidates, wanted)] = True
        elif wanted > len(chosen):
            kept[_best(np.flatnonzero(~kept & (worth > 0)), worth, matching.candidates, wanted - len(chosen))] = True
        advance(1)
    return worth


def _tokens_without_prefix(
    words: Words, costs: tuple[np.ndarray, np.ndarray], tokens: list[Token], request: VocabRequest
) -> int:
    base = [token for token in request.base if not token[1]]
    request = replace(request, base=base, size=request.size + len(request.base) - len(base), has_prefix=False)
    with request.progress.stage("Trying no prefix", len(_TRIAL_STEPS), "rounds") as advance:
        matching, fixed = _prepared(words, costs, request)
        kept = fixed | _among(list({(text, 0) for text, _ in tokens}), words, matching.candidates)
        _prune(matching, kept, fixed, request.size, _TRIAL_STEPS, advance)
    return matching.expected_tokens(kept)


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
    words = gathered(entries, [(replace(entries, cuts=np.ones_like(data)), one, one - 1)])
    request = VocabRequest(1, [], True, False, 1, 9, 0, 1.0, None, 1 << 20, 1, SILENT)
    candidates = find_candidates(entries, request)
    matching = Matching(words, candidates, miss_chances(words, candidates), *token_costs(words, request), 1)
    matching.worth(kept := np.ones(len(candidates), np.bool_))
    matching.uses(kept)
