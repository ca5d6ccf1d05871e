"""Documents as the ids that a model trains on, with a BOS and an EOS around each."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.jit import kernel, offsets_of, read_only
from .added import NO_ID
from .chats import ChatEncoder
from .engine import Encoding, Engine
from .texts import Texts


class Ids(NamedTuple):
    """For each piece of some `Texts`: its ids, and the bytes of text that they stand for."""

    ids: np.ndarray
    mask: np.ndarray | None
    offsets: np.ndarray
    sizes: np.ndarray
    # How often the text named each special token, if names are tokens.
    named: Counter[str]


@dataclass(frozen=True)
class DocumentEncoder:
    """For any tokenizer."""

    engine: Engine
    bos_id: int | None
    eos_id: int | None
    names_are_text: bool
    # The names that end a document on a line of their own, and those that a document may have at its ends already.
    separators: tuple[str, ...]
    frames: tuple[str, ...]
    # The arguments of a `ChatEncoder`, if there are any chats. All shards then have masks.
    chat_options: dict[str, Any] | None = None

    @cached_property
    def encoding(self) -> Encoding:
        return Encoding(self.engine, frozenset(self.engine.special_ids if self.names_are_text else ()))

    @cached_property
    def chats(self) -> ChatEncoder:
        assert self.chat_options is not None
        return ChatEncoder(self.encoding, self.bos_id, self.eos_id, **self.chat_options)

    @property
    def has_masks(self) -> bool:
        return self.chat_options is not None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("<u2" if self.engine.n_vocab <= 2**16 else "<i4")

    def encode(self, texts: Texts) -> Ids:
        if texts.are_chats:
            ids, masks, sizes = zip(*self.chats.encode(list(map(texts.piece, range(len(texts))))), strict=True)
            offsets = offsets_of(np.array(list(map(len, ids))))
            mask = np.concatenate(masks).astype(np.uint8)
            return Ids(np.concatenate(ids).astype(self.dtype), mask, offsets, np.array(sizes), Counter())
        bare = self.encoding.encode_buffers(texts.data, texts.offsets)
        before = np.where(texts.is_first, NO_ID if self.bos_id is None else self.bos_id, NO_ID)
        after = np.where(texts.is_last, NO_ID if self.eos_id is None else self.eos_id, NO_ID)
        offsets = offsets_of(np.diff(bare.offsets) + (before != NO_ID) + (after != NO_ID))
        framed = np.empty(offsets[-1], self.dtype)
        _frame(*map(read_only, bare), before, after, framed)
        ones = np.ones(len(framed), np.uint8) if self.has_masks else None
        return Ids(framed, ones, offsets, np.diff(texts.offsets), self._named_in(bare.ids))

    def _named_in(self, ids: np.ndarray) -> Counter[str]:
        if self.names_are_text:
            return Counter()
        uses = np.bincount(ids, minlength=self.engine.n_vocab)
        return +Counter({name: int(uses[index]) for name, index in self.engine.special_ids.items()})


@kernel
def _frame(ids: np.ndarray, offsets: np.ndarray, before: np.ndarray, after: np.ndarray, framed: np.ndarray) -> None:
    filled = 0
    for piece in range(len(before)):
        if before[piece] != NO_ID:
            framed[filled] = before[piece]
            filled += 1
        own, room = ids[offsets[piece] : offsets[piece + 1]], framed[filled:]
        for place in range(len(own)):
            room[place] = own[place]
        filled += len(own)
        if after[piece] != NO_ID:
            framed[filled] = after[piece]
            filled += 1
