"""How well a small n-gram model predicts a tokenizer's ids: a quick stand-in for training a language model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..core.errors import ByteSpanError
from ..core.progress import Progress
from ..corpus import Corpus
from .texts import text_batches
from .vocabulary import Vocabulary

_FEWEST_TO_MERGE = 1 << 22


class _Sums(NamedTuple):
    """A number for each key, in the order of the keys."""

    keys: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray, values: np.ndarray | None = None) -> "_Sums":
        """Add up the values of equal keys. Without values, count them."""
        if values is None:
            return cls(*np.unique(keys, return_counts=True))
        distinct, groups = np.unique(keys, return_inverse=True)
        return cls(distinct, np.bincount(groups, values).astype(np.int64))

    def at(self, keys: np.ndarray) -> np.ndarray:
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return self.values[places] * (self.keys[places] == keys)


class TokenNgrams:
    """Interpolated Kneser-Ney, with one discount for each order. An extra id opens and closes each document.

    An n-gram is one integer, with an id for each digit.
    """

    def __init__(self, id_limit: int, order: int) -> None:
        self._end = id_limit
        self._base = id_limit + 1
        self._order = order
        if self._base**order >= 2**63:
            highest = max(n for n in range(1, order) if self._base**n < 2**63)
            raise ByteSpanError(f"ngram_order={order} is too high for {id_limit:,} tokens. Give up to {highest}.")
        self._counts: list[_Sums] = []
        self._levels: list[tuple[_Sums, _Sums, _Sums, float]] = []

    def add(self, documents: Sequence[np.ndarray]) -> None:
        self._counts.append(_Sums.of(self._ngrams(documents)))
        first, *rest = (len(counts.keys) for counts in self._counts)
        if sum(rest) > max(first, _FEWEST_TO_MERGE):
            self._merge()

    def finish(self) -> None:
        self._merge()
        counts = self._counts.pop()
        for length in range(self._order, 0, -1):
            singles, doubles = (np.count_nonzero(counts.values == count) for count in (1, 2))
            discount = singles / (singles + 2 * doubles) if singles and doubles else 0.5
            contexts = counts.keys // self._base
            self._levels.insert(0, (counts, _Sums.of(contexts, counts.values), _Sums.of(contexts), discount))
            # A shorter n-gram counts once for each different id that comes before it.
            counts = _Sums.of(counts.keys % self._base ** (length - 1))

    def bits(self, documents: Sequence[np.ndarray]) -> np.ndarray:
        """The cost of each document, its end included."""
        ngrams, places = np.unique(self._ngrams(documents), return_inverse=True)
        chances = np.full(len(ngrams), 1 / self._base)
        for length, (counts, totals, followers, discount) in enumerate(self._levels, 1):
            keys = ngrams % self._base**length
            total = totals.at(keys // self._base)
            kept = np.maximum(counts.at(keys) - discount, 0)
            np.divide(kept + discount * followers.at(keys // self._base) * chances, total, out=chances, where=total > 0)
        starts = np.cumsum([0, *(len(ids) + 1 for ids in documents[:-1])])
        return np.add.reduceat(-np.log2(chances)[places], starts)

    def _merge(self) -> None:
        self._counts = [_Sums.of(*map(np.concatenate, zip(*self._counts, strict=True)))]

    def _ngrams(self, documents: Sequence[np.ndarray]) -> np.ndarray:
        """One for each id, and one for each document's end."""
        before = np.full(self._order - 1, self._end)
        after = np.array([self._end])
        stream = np.concatenate([part for ids in documents for part in (before, ids, after)], dtype=np.int64)
        runs = [length for ids in documents for length in (len(before), len(ids) + 1)]
        targets = np.flatnonzero(np.repeat([False, True] * len(documents), runs))
        return np.sum([stream[targets - back] * self._base**back for back in range(self._order)], axis=0)


def fit_ngrams(
    vocabularies: Mapping[str, Vocabulary], source: Corpus, order: int, progress: Progress
) -> dict[str, TokenNgrams]:
    """A model for each tokenizer, from one pass over the source."""
    models = {name: TokenNgrams(vocabulary.id_limit, order) for name, vocabulary in vocabularies.items()}
    with progress.stage("Counting token n-grams", source.size) as advance:
        for texts in text_batches(source, advance, "text in lm_texts (--lm-text)"):
            for name, model in models.items():
                model.add(vocabularies[name].encode(texts))
    for model in models.values():
        model.finish()
    return models
