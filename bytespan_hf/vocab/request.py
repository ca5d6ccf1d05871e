"""What a vocabulary method is asked for, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.progress import Progress
from ..tokenizer.tokens import CONTINUES, Token


@dataclass(frozen=True)
class VocabRequest:
    # How many tokens to learn, beyond the base and special tokens.
    size: int
    base: Sequence[Token]
    # Without a continuation prefix a token has one form, which serves anywhere in a word.
    has_prefix: bool
    superwords: bool
    min_frequency: int
    max_length: int
    # How many of the learned tokens the seeding method takes by frequency.
    seeds: int
    boundary_weight: float
    # Where the incremental method starts.
    lowest_threshold: float | None
    # The most bytes of words that a method may hold with its arrays for each of them.
    max_word_bytes: int
    threads: int
    progress: Progress
    # Each group's share, in the order of the counts' groups. Empty for equal shares.
    group_weights: Sequence[float] = ()
    # Given the learned tokens: how many tokens the parallel text takes in each group, with 0 where there is none.
    parity_tokens: Callable[[list[Token]], np.ndarray] | None = None

    @property
    def form_bit(self) -> int:
        """The bit of a tag that tells a token's two forms apart."""
        return CONTINUES if self.has_prefix else 0


class Learned(NamedTuple):
    tokens: list[Token]
    threshold: float | None
    # Where the method knows: how often the corpus uses each token, and what share of tokens the prefix adds.
    uses: np.ndarray | None = None
    prefix_cost: float = 0.0
    # The groups' shares, where the method found them itself.
    group_weights: Sequence[float] = ()
