"""What every vocabulary method is asked for and gives back, and the way between tokens and arrays of spans."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.jit import offsets_of
from ..core.limits import MAX_PRETOKEN_BYTES
from ..core.parallel import slices
from ..core.progress import SILENT, Progress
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
    superwords: bool = False
    min_frequency: int = 1
    max_length: int = MAX_PRETOKEN_BYTES
    # How many of the learned tokens the seeding method takes by frequency.
    seeds: int = 0
    boundary_weight: float = 0.0
    lexicon_weight: float = 0.0
    # Where the incremental method starts.
    lowest_threshold: float | None = None
    # The most bytes of words that a method may hold with its arrays for each of them.
    max_word_bytes: int = 1 << 20
    threads: int = 1
    progress: Progress = SILENT
    # Each group's share, in the order of the counts' groups. Empty for equal shares.
    group_weights: Sequence[float] = ()
    # Given the learned tokens: how many tokens the parallel text takes in each group, with 0 where there is none.
    parity_tokens: Callable[[list[Token]], np.ndarray] | None = None
    # No learned token's text may contain a match of one of these.
    forbidden: Sequence[re.Pattern[str]] = ()
    # Whether a string that only one document holds is kept out. That is the default, and `min_documents` replaces it.
    is_protected: bool = False
    min_documents: int = 0
    # Given the learned tokens: how many of the corpus's documents use each. It is needed for `min_documents`.
    documents_using: Callable[[list[Token]], np.ndarray] | None = None

    def including(self, tokens: list[Token]) -> "VocabRequest":
        """The request with those of the tokens in its base that may be learned, as far as there is room."""
        new = [token for token in dict.fromkeys(tokens) if token not in self.base and self.allows(token[0])]
        new = new[: self.size]
        return replace(self, base=[*self.base, *new], size=self.size - len(new), seeds=max(self.seeds - len(new), 0))

    def forbids(self, text: bytes) -> bool:
        # A part of a character must not be taken for U+FFFD.
        decoded = text.decode(errors="surrogateescape")
        return any(pattern.search(decoded) for pattern in self.forbidden)

    def allows(self, text: bytes) -> bool:
        """As `are_allowed`, for one token."""
        is_loose = self.superwords and ends_in_loose_space(text)
        return len(text) <= self.max_length and not is_loose and not self.forbids(text)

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


def find(tokens: list[Token], spans: Spans) -> np.ndarray:
    """Each span's index among these distinct tokens, or -1."""
    data = np.frombuffer(b"".join(text for text, _ in tokens), np.uint8)
    offsets = offsets_of(np.array([len(text) for text, _ in tokens], np.int64))
    known = Spans.of(data, offsets[:-1], offsets[1:], forms=np.array([form for _, form in tokens]))
    return places_among(known, spans.as_tokens())


def are_allowed(spans: Spans, request: VocabRequest) -> np.ndarray:
    """Which spans may be tokens, however often they occur."""
    allowed = spans.lengths <= request.max_length
    if request.superwords:
        spaced = np.flatnonzero(allowed & (spans.data[spans.ends - 1] == ord(" ")))
        allowed[spaced] = [not ends_in_loose_space(text) for text, _ in tokens_of(spans.take(spaced))]
    return allowed & ~are_forbidden(spans, request)


def are_forbidden(spans: Spans, request: VocabRequest) -> np.ndarray:
    forbidden = np.zeros(len(spans), np.bool_)
    for part in slices(0, len(spans) if request.forbidden else 0, 1 << 16):
        forbidden[part] = list(map(request.forbids, spans.take(part).strings().to_pylist()))
    return forbidden
