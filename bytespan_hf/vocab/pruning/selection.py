"""Step 5: drop the tokens that are worth least, and put back those that would help most."""

import numpy as np

from ...core.jit import SPACE_BYTE, kernel
from ...core.progress import Advance
from ...spans.owners import SEVERAL, both
from ...tokenizer.tokens import Token
from ..request import VocabRequest, are_forbidden, find, tokens_of
from .candidates import BYTE, Candidates
from .misses import sightings_of
from .words import Text, WeightedWords
from .worth import Matching

# Sizes, as multiples of the one asked for. A step down drops the tokens that are worth least. A step up puts back
# those that would now help most, since tokens that stood in for one another may have been dropped together.
_START = 3
STEPS = (2.2, 1.6, 1.25, 1.0, 1.3, 1.12, 1.0)
REPAIRS = 3
# A repair brings in the candidates that would save this many times as much as the least useful tokens do.
_CLEARLY_BETTER = 2
# A word that is learned once for each depth of indentation saves tokens, but a model must then learn each copy. So
# what such a token saves is divided by this, and only the commonest are kept.
_INDENTED_DISCOUNT = 10


class Selection:
    """Which candidates are in the vocabulary so far."""

    def __init__(self, matching: Matching, request: VocabRequest, advance: Advance) -> None:
        words, candidates = matching.words, matching.candidates
        self.matching = matching
        self._size = request.size
        self._advance = advance
        self._indented = _indented(words, candidates)
        # Single bytes, and the tokens that were asked for, are kept whatever happens.
        self._fixed = _among(list(request.base), words, candidates)
        self._fixed[BYTE] = True
        # The others that may be chosen.
        self.allowed = ~self._fixed
        if request.forbidden:
            self.allowed &= ~are_forbidden(candidates.spans(words.text, np.arange(candidates.size)), request)
        if request.is_protected:
            self.allowed &= _owners_of(words, candidates) == SEVERAL
        if request.min_documents > 1:
            self.allowed &= sightings_of(words, candidates) >= request.min_documents
        self.kept = self._fixed | _first_choice(words, candidates, self.allowed, request)
        # Each candidate's, as it was before the last change.
        self.worth = np.zeros(candidates.size, np.int64)

    def prune(self, steps: tuple[float, ...], repairs: int) -> None:
        for step in steps:
            self._measure_worth()
            self._resize(int(step * self._size))
        for _ in range(repairs):
            self._measure_worth()
            self._repair()

    def ban(self, candidates: np.ndarray) -> None:
        self.kept[candidates] = self.allowed[candidates] = False

    def fill(self) -> None:
        """Reach the size with the best that are allowed, even if they save nothing."""
        self._measure_worth()
        room = self._size - len(self._learned())
        if room > 0:
            others = np.flatnonzero(~self.kept & self.allowed)
            self.kept[_best(others, self.worth, self.matching.candidates, room)] = True

    def ranked(self) -> np.ndarray:
        """The learned tokens, from the most useful."""
        learned = self._learned()
        return learned[np.argsort(-self.worth[learned], kind="stable")]

    def tokens(self) -> list[Token]:
        return tokens_of(self.matching.candidates.spans(self.matching.words.text, self.ranked()))

    def _learned(self) -> np.ndarray:
        return np.flatnonzero(self.kept & ~self._fixed)

    def _measure_worth(self) -> None:
        self.worth = self.matching.worth(self.kept)
        self.worth[self._indented] //= _INDENTED_DISCOUNT
        self._advance(1)

    def _resize(self, size: int) -> None:
        learned = self._learned()
        candidates = self.matching.candidates
        if size < len(learned):
            self.kept[learned] = False
            self.kept[_best(learned, self.worth, candidates, size)] = True
        elif size > len(learned):
            helpful = np.flatnonzero(~self.kept & self.allowed & (self.worth > 0))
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
        missed = np.flatnonzero(~self.kept & self.allowed & (self.worth > _CLEARLY_BETTER * least_worth))
        missed = missed[np.argsort(-self.worth[missed], kind="stable")]
        data = self.matching.words.text.data
        starts = self.matching.candidates.examples[missed]
        first_two_bytes = data[starts].astype(np.int64) << 8 | data[starts + 1]
        best_of_each = np.sort(np.unique(first_two_bytes, return_index=True)[1])
        missed = missed[best_of_each[: len(learned) // 20]]
        self._resize(len(learned) - len(missed))
        self.kept[missed] = True


def _owners_of(words: WeightedWords, candidates: Candidates) -> np.ndarray:
    """A string is in all the documents of all the words that hold it."""
    owners = np.zeros(candidates.size, np.uint32)
    _merge_owners(Text.of(words.text), words.owners, candidates, owners)
    return owners


@kernel
def _merge_owners(text: Text, word_owners: np.ndarray, candidates: Candidates, owners: np.ndarray) -> None:
    for word in range(len(text.starts)):
        for position in range(text.starts[word], text.ends[word]):
            candidate = candidates.longest[position]
            owners[candidate] = both(owners[candidate], word_owners[word])
    for candidate in range(len(owners) - 1, BYTE, -1):
        parent = candidates.parents[candidate]
        owners[parent] = both(owners[parent], owners[candidate])


def _among(tokens: list[Token], words: WeightedWords, candidates: Candidates) -> np.ndarray:
    found = np.zeros(candidates.size, np.bool_)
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


def _first_choice(
    words: WeightedWords, candidates: Candidates, allowed: np.ndarray, request: VocabRequest
) -> np.ndarray:
    """The weightiest whole words, or whole phrases, and then the strings that most words share."""
    weight = np.zeros(candidates.size, np.int64)
    chosen = np.zeros(candidates.size, np.bool_)
    weight[candidates.whole] = words.text.counts if request.superwords else words.weights
    if request.superwords:
        weight += candidates.endings * (words.text.data[candidates.examples] < ord("A"))
    whole = request.size * (3 if request.superwords else 2) // 2
    chosen[_best(np.flatnonzero(allowed & (weight > 0)), weight, candidates, whole)] = True
    others = np.flatnonzero(allowed & ~chosen)
    chosen[_best(others, candidates.places, candidates, _START * request.size - whole)] = True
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
