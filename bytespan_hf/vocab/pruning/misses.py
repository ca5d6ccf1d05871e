"""Step 4: how far the corpus overstates each candidate.

A count from a few documents is an overestimate: in as much new text the string comes up fewer times, and strings that
the corpus lacks take its place. So each of its occurrences is taken to miss with some chance, and matching then falls
back on shorter tokens. That gives worth to the tokens that new words need, and takes it from the corpus's quirks.
"""

import numpy as np

from ...core.jit import kernel
from .candidates import BYTE, Candidates
from .words import WeightedWords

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
    sightings, kinds = sightings_of(words, candidates)
    kinds[candidates.whole] |= 1
    once, twice, thrice = (np.bincount(kinds[sightings == times], minlength=2 * _LENGTH_CLASSES) for times in (1, 2, 3))
    # The constants are a prior, for kinds with few strings.
    of_one = np.clip(1 - (2 * twice + 1.5) / (once + 2 * twice + 5), 0.3, 0.95)
    of_more = np.clip(2 - (3 * thrice + 5) / (twice + 5), 0.5, 1.9)
    chances = np.empty(len(candidates), np.float32)
    _chances(sightings, kinds, _CLUMPING * of_one, _CLUMPING * of_more, candidates.parents, chances)
    return chances


def sightings_of(words: WeightedWords, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's sightings, which are at least as many as its documents, and its kind."""
    sightings = np.zeros(len(candidates), np.int64)
    kinds = np.zeros(len(candidates), np.uint8)
    text = (words.text.data, words.text.starts, words.text.ends, words.documents)
    _count_sightings(
        *text, candidates.longest, candidates.parents, candidates.examples, candidates.lengths, sightings, kinds
    )
    return sightings, kinds


@kernel
def _count_sightings(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    documents: np.ndarray,
    longest: np.ndarray,
    parents: np.ndarray,
    examples: np.ndarray,
    lengths: np.ndarray,
    sightings: np.ndarray,
    kinds: np.ndarray,
) -> None:
    """A word is one sighting, in each of its documents, of each string in it. A kind is twice its characters."""
    for word in range(len(starts)):
        for position in range(starts[word], ends[word]):
            sightings[longest[position]] += documents[word]
    for candidate in range(len(parents) - 1, BYTE, -1):
        sightings[parents[candidate]] += sightings[candidate]
        characters = 0
        for position in range(examples[candidate], examples[candidate] + lengths[candidate]):
            characters += data[position] & 0xC0 != 0x80
        kinds[candidate] = 2 * min(characters, _LENGTH_CLASSES - 1)


@kernel
def _chances(
    sightings: np.ndarray,
    kinds: np.ndarray,
    of_one: np.ndarray,
    of_more: np.ndarray,
    parents: np.ndarray,
    chances: np.ndarray,
) -> None:
    chances[BYTE] = 0
    for candidate in range(1, len(parents)):
        discount = of_one[kinds[candidate]] if sightings[candidate] < 2 else of_more[kinds[candidate]]
        chance = min(discount / max(sightings[candidate], 1), _GREATEST_CHANCE)
        chances[candidate] = max(chance if chance >= _LEAST_CHANCE else 0, chances[parents[candidate]])
