"""Our pruning method: start from too many tokens, and keep those that longest-prefix matching needs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ...core.jit import SPACE_BYTE
from ...core.parallel import side_by_side
from ...core.progress import SILENT
from ...spans.counts import CountSettings, SpanCounts
from ...spans.entries import Words
from ...spans.table import CountTable
from ...spans.threshold import threshold_of
from ...tokenizer.tokens import Token
from ..request import Learned, VocabRequest, find, tokens_of
from . import parity
from .boundaries import token_costs
from .candidates import BYTE, Candidates, find_candidates
from .misses import miss_chances
from .words import WeightedWords, weighted_words
from .worth import Matching

# Sizes, as multiples of the one asked for. A step down drops the tokens that are worth least. A step up puts back
# those that would now help most, since tokens that stood in for one another may have been dropped together.
_START = 3
_STEPS = (2.2, 1.6, 1.25, 1.0, 1.3, 1.12, 1.0)
_REPAIRS = 3
# A repair brings in the candidates that would save this many times as much as the least useful tokens do.
_CLEARLY_BETTER = 2
# Each round of the search for parity takes these and a repair, from where the last one ended.
_PARITY_STEPS = (1.3, 1.1, 1.0)
# A word that is learned once for each depth of indentation saves tokens, but a model must then learn each copy. So
# what such a token saves is divided by this, and only the commonest are kept.
_INDENTED_DISCOUNT = 10


def learn(counts: SpanCounts, request: VocabRequest) -> Learned:
    rounds = parity.MAX_ROUNDS if request.parity_tokens else 0
    total = 1 + len(_STEPS) + _REPAIRS + rounds * (len(_PARITY_STEPS) + 1)
    with request.progress.stage("Pruning", total, "steps") as advance:
        words, mixture = weighted_words(counts, request)
        costs, candidates = side_by_side(
            lambda: token_costs(words, request), lambda: find_candidates(words, request), request.threads
        )
        matching = Matching(words, candidates, miss_chances(words, candidates), *costs, request.threads)
        # Single bytes, and the tokens that were asked for, are kept whatever happens.
        fixed = _among(list(request.base), words, candidates)
        fixed[BYTE] = True
        kept = fixed | _first_choice(words, candidates, fixed, request)
        discounted = _indented(words, candidates)
        advance(1)

        choice = _Choice(matching, kept, fixed, discounted, request.size, advance)
        choice.prune(_STEPS, _REPAIRS)
        search = parity.WeightSearch(np.array(request.group_weights, float))
        while request.parity_tokens and mixture and search.goes_on(request.parity_tokens(choice.tokens())):
            choice.matching = replace(matching, words=mixture.weighted(words, search.weights))
            choice.prune(_PARITY_STEPS, 1)

    tokens = choice.tokens()
    ranked = choice.ranked()
    worth = choice.worth
    prefix_cost = 0.0
    if request.has_prefix and tokens:
        prefix_cost = _prefix_cost(tokens, worth[ranked], worth[~kept], request) / worth[BYTE]
    return Learned(tokens, counts.threshold, matching.uses(kept)[ranked], prefix_cost, search.weights.tolist())


@dataclass
class _Choice:
    """Which candidates are in the vocabulary so far."""

    matching: Matching
    kept: np.ndarray
    fixed: np.ndarray
    discounted: np.ndarray
    size: int
    advance: Callable[[int], object]
    # Each candidate's, as it was before the last change.
    worth: np.ndarray = field(init=False)

    def prune(self, steps: tuple[float, ...], repairs: int) -> None:
        for step in steps:
            self._measure_worth()
            self._resize(int(step * self.size))
        for _ in range(repairs):
            self._measure_worth()
            self._repair()

    def ranked(self) -> np.ndarray:
        """The learned tokens, from the most useful."""
        learned = self._learned()
        return learned[np.argsort(-self.worth[learned], kind="stable")]

    def tokens(self) -> list[Token]:
        return tokens_of(self.matching.candidates.spans(self.matching.words.text, self.ranked()))

    def _learned(self) -> np.ndarray:
        return np.flatnonzero(self.kept & ~self.fixed)

    def _measure_worth(self) -> None:
        self.worth = self.matching.worth(self.kept)
        self.worth[self.discounted] //= _INDENTED_DISCOUNT
        self.advance(1)

    def _resize(self, size: int) -> None:
        learned = self._learned()
        candidates = self.matching.candidates
        if size < len(learned):
            self.kept[learned] = False
            self.kept[_best(learned, self.worth, candidates, size)] = True
        elif size > len(learned):
            helpful = np.flatnonzero(~self.kept & (self.worth > 0))
            self.kept[_best(helpful, self.worth, candidates, size - len(learned))] = True

    def _repair(self) -> None:
        """Swap the least useful tokens for candidates that would save far more.

        Runs of dashes, for one, all stand in for one another, so each looks worthless and a step can drop them all.
        Of those that begin alike, only the best comes back at a time, or they would look worthless again.
        """
        learned = self._learned()
        if not len(learned):
            return
        least_worth = max(np.quantile(self.worth[learned], 0.05), 1)
        missed = np.flatnonzero(~self.kept & (self.worth > _CLEARLY_BETTER * least_worth))
        missed = missed[np.argsort(-self.worth[missed], kind="stable")]
        data = self.matching.words.text.data
        starts = self.matching.candidates.examples[missed]
        first_two_bytes = data[starts].astype(np.int64) << 8 | data[starts + 1]
        best_of_each = np.sort(np.unique(first_two_bytes, return_index=True)[1])
        missed = missed[best_of_each[: len(learned) // 20]]
        self._resize(len(learned) - len(missed))
        self.kept[missed] = True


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


def _among(tokens: list[Token], words: WeightedWords, candidates: Candidates) -> np.ndarray:
    found = np.zeros(len(candidates), np.bool_)
    short = np.flatnonzero(candidates.lengths <= max(len(text) for text, _ in tokens))
    found[short] = find(tokens, candidates.spans(words.text, short)) >= 0
    return found


def _indented(words: WeightedWords, candidates: Candidates) -> np.ndarray:
    """The candidates that join indentation to what follows it."""
    longer = np.flatnonzero(candidates.lengths > 2)
    starts = candidates.examples[longer]
    data = words.text.data
    is_blank = np.isin(np.arange(256), list(b" \t"))
    opens_with_blanks = is_blank[data[starts]] & is_blank[data[starts + 1]]
    return longer[opens_with_blanks & (data[starts + candidates.lengths[longer] - 1] > SPACE_BYTE)]


def _first_choice(words: WeightedWords, candidates: Candidates, fixed: np.ndarray, request: VocabRequest) -> np.ndarray:
    """The weightiest whole words, or whole phrases, and then the strings that most words share."""
    weight = np.zeros(len(candidates), np.int64)
    chosen = np.zeros(len(candidates), np.bool_)
    weight[candidates.whole] = words.text.counts if request.superwords else words.weights
    if request.superwords:
        weight += candidates.endings * (words.text.data[candidates.examples] < ord("A"))
    whole = request.size * (3 if request.superwords else 2) // 2
    chosen[_best(np.flatnonzero(~fixed & (weight > 0)), weight, candidates, whole)] = True
    chosen[_best(np.flatnonzero(~fixed & ~chosen), candidates.places, candidates, _START * request.size - whole)] = True
    return chosen


def _best(among: np.ndarray, scores: np.ndarray, candidates: Candidates, count: int) -> np.ndarray:
    """The `count` highest scores. Ties go to the string that more words share, and then by bytes."""
    if count >= len(among):
        return among
    values = scores[among]
    cutoff = np.partition(values, -count)[-count]
    above = among[values > cutoff]
    ties = among[values == cutoff]
    return np.concatenate([above, ties[np.argsort(-candidates.places[ties], kind="stable")[: count - len(above)]]])


def warm_up() -> None:
    """Run pruning's kernels on one word, and the others that come too late for counting to have compiled them."""
    CountTable().entries()
    threshold_of(np.ones(1, np.float32), 50)
    data = np.frombuffer(bytearray(b" banana"), np.uint8)
    word = Words.of(data, np.ones_like(data), np.array([0]), np.array([7]), np.array([1]))
    settings = CountSettings(
        signal="surprisal", constraint="monotonic", margin=0, incremental=False, threshold=None, balance_by=None
    )
    request = VocabRequest(
        size=1,
        base=[(b" ", 0)],
        has_prefix=True,
        superwords=False,
        min_frequency=1,
        max_length=9,
        seeds=0,
        boundary_weight=1.0,
        lowest_threshold=None,
        max_word_bytes=1 << 20,
        threads=1,
        progress=SILENT,
    )
    learn(SpanCounts(settings, word, groups=(), documents=1, bytes=7, skipped=0), request)
