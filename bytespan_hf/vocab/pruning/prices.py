"""Step 3: what it costs to start a token at each byte. It is one token, less at a good cut and more at a bad one."""

from typing import NamedTuple

import numpy as np

from ...tokenizer.pretokens import PreTokenizer
from ..request import VocabRequest
from .candidates import Candidates
from .lexicon import lexicon_shares, lexicon_shares_in_runs
from .words import SHARE_UNIT, WeightedWords

# With the usual correlation, a marginal word's worst cut costs 0.8 tokens more than its best.
STRENGTH = 1.35
# A cut that is this sure costs just its token. Requiring more would leave out more good cuts than bad ones.
NEUTRAL_SHARE = SHARE_UNIT // 4
# A rarer word's cuts count for more, up to this factor.
MAX_RARITY = 3
# A longer pre-token is rare because it holds several words, as a Chinese clause does.
LONGEST_WORD_BYTES = 16
# Where much of the text is in rare words, their cuts would otherwise outweigh the tokens.
MAX_MEAN_RARITY = 0.7
_SUPERWORD_STRENGTH = 2.3
# A lexicon finds units even in random text. Natural text has a correlation of 0.5 to 0.7, and random DNA of 0.01.
LEAST_CORRELATION = 0.1
# The bytes that start a letter of an alphabet, near enough: an ASCII letter, or any character of two bytes.
_STARTS_A_LETTER = np.array([bytes([byte]).isalpha() or 0xC0 <= byte < 0xE0 for byte in range(256)])


class Prices(NamedTuple):
    """A token that starts at byte `i` of word `w` costs `1 + strengths[w] * (neutral_share - shares[i])`."""

    # For each byte, how surely a cut belongs there, in `SHARE_UNIT`s.
    shares: np.ndarray
    neutral_share: int
    strengths: np.ndarray


def prices_of(
    words: WeightedWords, candidates: Candidates, signal_shares: np.ndarray, correlation: float, request: VocabRequest
) -> Prices:
    """`correlation` says how much structure the signal has found. Where there is none, neither opinion steers."""
    strength = request.boundary_weight * correlation / SHARE_UNIT
    shares = signal_shares
    if request.lexicon_weight and correlation >= LEAST_CORRELATION:
        if request.superwords:
            lexicon = lexicon_shares_in_runs(words, request)
        else:
            lexicon = lexicon_shares(words.text, words.weights, candidates, request.threads)
        weight = round(256 * request.lexicon_weight)
        # The arrays are widened, since in numpy 1 a wide scalar does not widen the result.
        mixed = (256 - weight) * signal_shares.astype(np.uint16) + weight * lexicon.astype(np.uint16)
        shares = (mixed >> 8).astype(np.uint8)
    if not request.superwords:
        # Only a cut before a letter earns anything. Among dashes, or syllables as in Korean, any place looks like one.
        shares = np.where(_STARTS_A_LETTER[words.text.data], shares, np.minimum(shares, np.uint8(NEUTRAL_SHARE)))
        return Prices(shares, NEUTRAL_SHARE, STRENGTH * strength * rarities(words, request.size))
    # A run of words is rare however common they are, and a reward for its cuts would only undo the phrases. So no cut
    # costs less than its token, and one between words costs no more.
    for block in PreTokenizer("", "words").blocks(words.text.data, words.text.starts, words.text.ends):
        shares[block.starts] = SHARE_UNIT
    return Prices(shares, SHARE_UNIT, np.full(len(words.text), _SUPERWORD_STRENGTH * strength))


def rarities(words: WeightedWords, size: int) -> np.ndarray:
    """A model learns a common word however it is cut, and a rare one only from its pieces.

    So a word's tokens count by its weight, but its cuts by the root of that. The two are alike for the marginal word,
    which is the last that the vocabulary could hold whole.
    """
    weights, lengths = words.weights, words.text.lengths
    rank = min(size, len(weights))
    marginal = np.partition(weights, -rank)[-rank]
    rarity = np.minimum(np.sqrt(marginal / np.maximum(weights, 1)), MAX_RARITY)
    rarity *= np.minimum(LONGEST_WORD_BYTES / lengths, 1)
    sizes = weights * lengths
    mean = int((sizes * rarity).astype(np.int64).sum()) / int(sizes.sum())
    return rarity * min(MAX_MEAN_RARITY / mean, 1) if mean else rarity
