"""What a user should know about a vocabulary before training a model with it."""

from collections.abc import Iterator

import numpy as np

from ..core.limits import MAX_PRETOKEN_BYTES
from .request import Learned, VocabRequest

_MOST_UNUSED, _MOST_PREFIX_COST = 0.1, 0.02


def advice(learned: Learned, request: VocabRequest, method: str, vocab_size: int) -> Iterator[str]:
    fixed, uses = vocab_size - request.size, learned.uses
    if len(learned.tokens) < request.size:
        limits = [f"min_frequency={request.min_frequency}"] if request.min_frequency > 1 else []
        limits += [f"max_token_length={request.max_length}"] if request.max_length < MAX_PRETOKEN_BYTES else []
        yield (
            f"The vocabulary has {fixed + len(learned.tokens):,} tokens, not {vocab_size:,}: the corpus gives the "
            f"{method} method too few candidates{' with ' if limits else ''}{' and '.join(limits)}. "
            f"Add text{', relax that limit' if limits else ''} or lower vocab_size{_sensible_size(fixed, uses)}."
        )
    elif uses is not None and (unused := np.count_nonzero(uses == 0)) > _MOST_UNUSED * vocab_size:
        yield (
            f"The corpus is too small for {vocab_size:,} tokens: it never uses {unused:,} of them, so a model would "
            f"not learn them from it. Add text or lower vocab_size{_sensible_size(fixed, uses)}."
        )
    if learned.prefix_cost > _MOST_PREFIX_COST:
        yield (
            f"The prefix costs about {learned.prefix_cost:.1%} more tokens on this corpus, since many tokens are "
            'needed both with and without it. Train with --no-prefix (continuing_subword_prefix="") to save those.'
        )


def _sensible_size(fixed: int, uses: np.ndarray | None) -> str:
    if uses is None:
        return ""
    size = fixed + int(np.count_nonzero(uses > 1))
    return f" to about {max(fixed, round(size, 2 - len(str(size)))):,}, which is how many it uses more than once"
