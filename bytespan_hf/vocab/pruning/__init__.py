"""Our pruning method: start from too many tokens, and keep those that longest-prefix matching needs.

`tests/support/plain_pruning.py` is the same method in plain Python, and the easiest place to read it.
"""

from dataclasses import replace

import numpy as np

from ...core.parallel import side_by_side
from ...spans.counts import CountSettings, SpanCounts
from ...spans.entries import Words
from ...spans.owners import SEVERAL
from ...spans.table import CountTable
from ...spans.threshold import threshold_of
from ...tokenizer.tokens import Token
from ..request import Learned, VocabRequest
from . import parity
from .candidates import BYTE, find_candidates
from .misses import miss_chances
from .prices import prices_of
from .selection import REPAIRS, STEPS, Selection
from .signal import smoothed_shares
from .spread import check_spread, keep_to_widespread
from .words import WeightedWords, weighted_words
from .worth import Matching

# Each round of the search for parity takes these steps and one repair, from where the last one ended.
_PARITY_STEPS = (1.3, 1.1, 1.0)
# `min_documents` encodes the corpus after so many steps, while there are still tokens to spare.
_STEPS_BEFORE_DOCUMENTS = 2


def learn(counts: SpanCounts, request: VocabRequest) -> Learned:
    parity_rounds = parity.MAX_ROUNDS if request.parity_tokens else 0
    total = 1 + len(STEPS) + REPAIRS + parity_rounds * (len(_PARITY_STEPS) + 1)
    with request.progress.stage("Pruning", total, "steps") as advance:
        words, mixture = weighted_words(counts, request)
        matching = matching_for(words, request)
        selection = Selection(matching, request, advance)
        advance(1)
        selection.prune(STEPS[:_STEPS_BEFORE_DOCUMENTS], 0)
        if request.min_documents > 1:
            keep_to_widespread(selection, request)
        selection.prune(STEPS[_STEPS_BEFORE_DOCUMENTS:], REPAIRS)

        search = parity.WeightSearch(np.array(request.group_weights, float))
        while request.parity_tokens and mixture and search.goes_on(request.parity_tokens(selection.tokens())):
            selection.matching = replace(matching, words=mixture.weighted(words, search.weights))
            selection.prune(_PARITY_STEPS, 1)
        if request.min_documents > 1:
            check_spread(selection, request)

    tokens = selection.tokens()
    ranked, kept, worth = selection.ranked(), selection.kept, selection.worth
    prefix_cost = 0.0
    if request.has_prefix and tokens:
        prefix_cost = _prefix_cost(tokens, worth[ranked], worth[~kept], request) / worth[BYTE]
    return Learned(tokens, counts.threshold, matching.uses(kept)[ranked], prefix_cost, search.weights.tolist())


def matching_for(words: WeightedWords, request: VocabRequest) -> Matching:
    """Steps 2 to 4: the candidates, the prices of cuts, and each candidate's chance of missing in new text."""
    candidates, signal = side_by_side(
        lambda: find_candidates(words.text, words.weighted_counts, request, words.owners == SEVERAL),
        lambda: smoothed_shares(words) if request.boundary_weight else (words.cut_shares, 0.0),
        request.threads,
    )
    prices = prices_of(words, candidates, *signal, request)
    return Matching(words, candidates, miss_chances(words, candidates), prices, request.threads)


def _prefix_cost(tokens: list[Token], worth: np.ndarray, worth_of_others: np.ndarray, request: VocabRequest) -> float:
    """About how much the words would cost less without the prefix. `worth` is each token's, from the highest.

    Each second form would make room for one more token. The first of those is worth as much as today's last ones, and
    worth falls with the square of a token's rank. They cannot save more than the best other candidates would now.
    On code, the true cost is up to twice this.
    """
    both_forms = [*request.base, *tokens]
    freed = len(both_forms) - len({text for text, _ in both_forms})
    worth_at_the_end = float(worth[len(tokens) * 19 // 20])
    expected = worth_at_the_end * freed * len(tokens) / (len(tokens) + freed)
    return min(expected, float(np.sort(worth_of_others[worth_of_others > 0])[-freed:].sum()))


def warm_up() -> None:
    """Run pruning's kernels on one word, and the others that come too late for counting to have compiled them."""
    CountTable().entries()
    threshold_of(np.ones(1, np.float32), 50)
    # The second opinion is asked only if the cuts follow their contexts.
    data = np.frombuffer(bytearray(b" banananana"), np.uint8)
    word = Words.of(data, (data != ord("a")).astype(np.uint8), np.array([0]), np.array([len(data)]), np.array([1]))
    settings = CountSettings(
        signal="surprisal", constraint="monotonic", margin=0, incremental=False, threshold=None, balance_by=None
    )
    request = VocabRequest(
        size=1, base=[(b" ", 0)], has_prefix=True, boundary_weight=1.0, lexicon_weight=1.0, is_protected=True
    )
    learn(SpanCounts(settings, word, groups=(), documents=1, bytes=len(data), skipped=0), request)
