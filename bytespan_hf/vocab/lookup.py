"""Between tokens, which are Python values, and the entries that kernels work on."""

import numpy as np

from ..spans.entries import NO_CUTS, Entries
from ..spans.table import places_among
from ..tokenizer.tokens import CONTINUES, Token, ends_in_loose_space
from .request import VocabRequest


def tokens_of(spans: Entries) -> list[Token]:
    texts = spans.strings().to_numpy(zero_copy_only=False)
    return list(zip(texts.tolist(), (spans.tags & CONTINUES).tolist(), strict=True))


def _as_entries(tokens: list[Token]) -> Entries:
    data = np.frombuffer(b"".join(text for text, _ in tokens), np.uint8)
    lengths = np.array([len(text) for text, _ in tokens], np.int64)
    tags = np.array([form for _, form in tokens], np.uint32)
    return Entries.packed(data, NO_CUTS, lengths, tags, np.zeros(len(tokens), np.int64))


def find(tokens: list[Token], spans: Entries) -> np.ndarray:
    """Each span's index among these distinct tokens, or -1."""
    return places_among(_as_entries(tokens), spans.keeping_tags(CONTINUES))


def are_allowed(spans: Entries, request: VocabRequest) -> np.ndarray:
    """Which spans may be tokens, however often they occur."""
    allowed = spans.lengths <= request.max_length
    if request.superwords:
        spaced = np.flatnonzero(allowed & (spans.data[spans.ends - 1] == ord(" ")))
        allowed[spaced] = [not ends_in_loose_space(text) for text, _ in tokens_of(spans.take(spaced))]
    return allowed
