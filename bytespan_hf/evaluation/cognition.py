"""How well the number of tokens predicts people's speed and accuracy in telling words from nonwords."""

from collections.abc import Sequence

import numpy as np

from ..core.errors import warn
from ..tokenizer.loading import encode
from .gold import LexicalDecisions
from .vocabulary import Vocabulary


def measure_cognition(vocabulary: Vocabulary, gold: LexicalDecisions) -> dict[str, float | None]:
    encodings = encode(vocabulary.tokenizer, [vocabulary.lead + spelling for spelling in gold.spellings])
    return {"cognitive_plausibility": cognitive_plausibility([len(encoding) for encoding in encodings], gold)}


def cognitive_plausibility(token_counts: Sequence[int], gold: LexicalDecisions) -> float | None:
    """The mean of four absolute correlations, given the number of tokens in each of the gold spellings."""
    chunkability = 1 - np.array(token_counts) / np.array([len(spelling) for spelling in gold.spellings])
    correlations = []
    for kind, chosen in (("word", gold.is_word), ("nonword", ~gold.is_word)):
        if np.ptp(chunkability[chosen]) == 0:
            warn(
                f"cognitive_plausibility has no value: every {kind} has the same number of tokens per character. "
                "Give more gold items."
            )
            return None
        for responses in (gold.response_times, gold.accuracies):
            correlations.append(np.corrcoef(chunkability[chosen], responses[chosen])[0, 1])
    return float(np.abs(correlations).mean())
