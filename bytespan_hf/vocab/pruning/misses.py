"""Step 4: how far the corpus overstates each candidate.

A count from a few documents is an overestimate: in as much new text the string comes up fewer times, and strings that
the corpus lacks take its place. So each of its occurrences is taken to miss with some chance, and matching then falls
back on shorter tokens. That gives worth to the tokens that new words need, and takes it from the corpus's quirks.
"""

import numpy as np

from ...core.jit import kernel
from .candidates import BYTE, Candidates
from .words import Text, WeightedWords

_LENGTH_CLASSES = 17
# Good-Turing's estimate takes sightings to be independent, but related words share documents.
_CLUMPING = 1.2
# A smaller chance is not worth the time to follow it.
_LEAST_CHANCE, _GREATEST_CHANCE = 0.02, 0.97


def miss_chances(words: WeightedWords, candidates: Candidates) -> np.ndarray:
    """A Good-Turing discount over a candidate's sightings. It is never less than that of a prefix.

    The discount is measured apart for each length, and for whole words: a long phrase that was seen twice will hardly
    come again, and a short word well may.
    """
    sightings, kinds = sightings_of(words, candidates), np.zeros(candidates.size, np.uint8)
    _find_kinds(words.text.data, candidates, kinds)
    kinds[candidates.whole] |= 1
    once, twice, thrice = (np.bincount(kinds[sightings == times], minlength=2 * _LENGTH_CLASSES) for times in (1, 2, 3))
    # The constants are a prior, for kinds with few strings.
    of_one = np.clip(1 - (2 * twice + 1.5) / (once + 2 * twice + 5), 0.3, 0.95)
    of_more = np.clip(2 - (3 * thrice + 5) / (twice + 5), 0.5, 1.9)
    chances = np.zeros(candidates.size, np.float32)
    _chances(candidates.parents, sightings, kinds, _CLUMPING * np.array([of_one, of_more]), chances)
    return chances


def sightings_of(words: WeightedWords, candidates: Candidates) -> np.ndarray:
    """A word is one sighting, in each of its documents, of each string in it. So none has fewer than its documents."""
    sightings = np.zeros(candidates.size, np.int64)
    _count_sightings(Text.of(words.text), words.documents, candidates, sightings)
    return sightings


@kernel
def _count_sightings(text: Text, documents: np.ndarray, candidates: Candidates, sightings: np.ndarray) -> None:
    for word in range(len(text.starts)):
        for position in range(text.starts[word], text.ends[word]):
            sightings[candidates.longest[position]] += documents[word]
    for candidate in range(len(sightings) - 1, BYTE, -1):
        sightings[candidates.parents[candidate]] += sightings[candidate]


@kernel
def _find_kinds(data: np.ndarray, candidates: Candidates, kinds: np.ndarray) -> None:
    """A candidate's kind is twice its characters."""
    for candidate in range(1, len(kinds)):
        start, characters = candidates.examples[candidate], 0
        for position in range(start, start + candidates.lengths[candidate]):
            characters += data[position] & 0xC0 != 0x80
        kinds[candidate] = 2 * min(characters, _LENGTH_CLASSES - 1)


@kernel
def _chances(
    parents: np.ndarray, sightings: np.ndarray, kinds: np.ndarray, discounts: np.ndarray, chances: np.ndarray
) -> None:
    """`discounts` has a row for the candidates that were seen once, and one for the others."""
    for candidate in range(1, len(parents)):
        discount = discounts[np.int64(sightings[candidate] > 1), kinds[candidate]]
        chance = min(discount / max(sightings[candidate], 1), _GREATEST_CHANCE)
        chances[candidate] = max(chance if chance >= _LEAST_CHANCE else 0, chances[parents[candidate]])
