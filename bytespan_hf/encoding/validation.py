"""Which documents are held out. That depends on their text alone, so copies fall on one side."""

import pickle
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..core.errors import ByteSpanError
from ..core.jit import hash_ranges
from ..core.output import writing_scratch
from .texts import FIRST_BYTES, Texts

# Of fewer different documents than this, no choice comes near the share, so the end of each is held out.
_FEWEST_DOCUMENTS = 10
# Where such an end starts, best first: at a line, a word or a character.
_PLACES = [re.compile(pattern) for pattern in (rb"(?<=\n)", rb"(?= )", rb"(?![\x80-\xbf])")]


def _keys(texts: Texts) -> np.ndarray:
    starts = texts.offsets[:-1]
    return hash_ranges(texts.data, starts, np.minimum(texts.offsets[1:], starts + FIRST_BYTES))


@dataclass(frozen=True)
class Holdout:
    # Documents whose keys are lower are held out.
    limit: int
    # Or else, by each document's key, about how many of its bytes are kept and how many held out.
    sizes: dict[int, tuple[int, int]] | None = None

    def apply(self, stream: Iterable[Texts]) -> Iterator[Texts]:
        return self._with_ends_held(stream, self.sizes) if self.sizes else self._with_some_held(stream)

    def _with_some_held(self, stream: Iterable[Texts]) -> Iterator[Texts]:
        was_held = False
        for texts in stream:
            is_held = _keys(texts) < np.uint64(self.limit)
            is_held[0] = is_held[0] if texts.is_first[0] else was_held
            was_held = is_held[-1]
            yield replace(texts, is_held=is_held)

    @staticmethod
    def _with_ends_held(stream: Iterable[Texts], sizes: dict[int, tuple[int, int]]) -> Iterator[Texts]:
        yes, left, held = np.ones(1, np.bool_), 0, 0
        for piece in (texts.slice(index, index + 1) for texts in stream for index in range(len(texts))):
            if piece.is_first[0]:
                left, held = sizes[int(_keys(piece)[0])]
            size = len(piece.data)
            if 0 < left <= size:
                window = piece.data.data, left, min(size, left + max(4, min(held // 4, 1000)))
                cut = next(found.start() for pattern in _PLACES if (found := pattern.search(*window)))
                yield replace(piece, data=piece.data[:cut], offsets=np.array([0, cut]), is_last=yes)
                if cut < size or not piece.is_last[0]:
                    yield replace(
                        piece, data=piece.data[cut:], offsets=np.array([0, size - cut]), is_first=yes, is_held=yes
                    )
            else:
                yield replace(piece, is_held=np.array([left <= 0]))
            left -= size


@contextmanager
def holdout_for(stream: Iterator[Texts], share: float) -> Iterator[tuple[Holdout, Iterator[Texts]]]:
    """Look ahead until both sides have a document. Yields the choice, and the whole stream again."""
    limit, sizes, count = int(share * 2**64), dict[int, int](), 0
    lowest, highest, key, has_chats = 2**64, 0, 0, False
    with tempfile.SpooledTemporaryFile(32 << 20) as spool:
        for texts in stream:
            with writing_scratch():
                pickle.dump(texts, spool, pickle.HIGHEST_PROTOCOL)
            count, has_chats = count + 1, has_chats or texts.are_chats
            keys = _keys(texts).tolist()
            for own, size, is_first in zip(keys, np.diff(texts.offsets).tolist(), texts.is_first, strict=True):
                key = own if is_first else key
                sizes[key] = size if is_first else sizes[key] + size
                lowest, highest = min(lowest, key), max(highest, key)
            if len(sizes) >= _FEWEST_DOCUMENTS and lowest < limit <= highest:
                break
        holdout = Holdout(min(max(limit, lowest + 1), highest))
        if len(sizes) < _FEWEST_DOCUMENTS and not has_chats:
            kept = {key: max(1, int(size * (1 - share))) for key, size in sizes.items()}
            holdout = Holdout(0, {key: (kept[key], size - kept[key]) for key, size in sizes.items()})
        elif len(sizes) == 1:
            raise ByteSpanError("There is only one chat, so none can be held out. Leave out validation (--validation).")
        spool.seek(0)
        yield holdout, chain((pickle.load(spool) for _ in range(count)), stream)
