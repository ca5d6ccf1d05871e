"""What every vocabulary method is asked for and gives back, and the way between tokens and arrays of spans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.jit import offsets_of
from ..core.progress import Progress
from ..spans.entries import Spans
from ..spans.table import places_among
from ..tokenizer.tokens import CONTINUES, Token, ends_in_loose_space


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
    lexicon_weight: float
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
    def inner_form(self) -> int:
        """The form of a token that is not the first of its pre-token."""
        return CONTINUES if self.has_prefix else 0


class Learned(NamedTuple):
    tokens: list[Token]
    threshold: float | None
    # Where the method knows: how often the corpus uses each token, and what share of tokens the prefix adds.
    uses: np.ndarray | None = None
    prefix_cost: float = 0.0
    # The groups' shares, where the method found them itself.
    group_weights: Sequence[float] = ()


def tokens_of(spans: Spans) -> list[Token]:
    return list(zip(spans.strings().to_pylist(), spans.forms.tolist(), strict=True))


def _as_spans(tokens: list[Token]) -> Spans:
    data = np.frombuffer(b"".join(text for text, _ in tokens), np.uint8)
    offsets = offsets_of(np.array([len(text) for text, _ in tokens], np.int64))
    return Spans.of(data, offsets[:-1], offsets[1:], forms=np.array([form for _, form in tokens]))


def find(tokens: list[Token], spans: Spans) -> np.ndarray:
    """Each span's index among these distinct tokens, or -1."""
    return places_among(_as_spans(tokens), spans.as_tokens())


def are_allowed(spans: Spans, request: VocabRequest) -> np.ndarray:
    """Which spans may be tokens, however often they occur."""
    allowed = spans.lengths <= request.max_length
    if request.superwords:
        spaced = np.flatnonzero(allowed & (spans.data[spans.ends - 1] == ord(" ")))
        allowed[spaced] = [not ends_in_loose_space(text) for text, _ in tokens_of(spans.take(spaced))]
    return allowed
