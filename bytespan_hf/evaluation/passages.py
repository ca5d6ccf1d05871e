"""Text for `compare_lm`, in an order that depends only on the text itself."""

import hashlib
from collections.abc import Iterator
from itertools import chain
from typing import IO

import numpy as np

from ..core.progress import Progress
from ..corpus import Corpus
from .texts import text_batches

_LONGEST_BYTES = 1 << 14
_BATCH = 64


class Passages:
    """Documents in a file, with long ones cut up. They are ordered by their hashes, so any start is a fair sample."""

    def __init__(self, file: IO[bytes], hashes: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> None:
        self._file, self.hashes, self._starts, self.sizes = file, hashes, starts, sizes
        self.bytes = int(sizes.sum())
        self.digest = hashlib.sha256(hashes.tobytes()).hexdigest()

    @classmethod
    def read(cls, source: Corpus, file: IO[bytes], role: str, progress: Progress) -> "Passages":
        digests, sizes = bytearray(), []
        with progress.stage(f"Reading the {role}", source.size) as advance:
            for text in chain.from_iterable(text_batches(source, advance, role)):
                for passage in cut(text.encode()):
                    sizes.append(file.write(passage))
                    digests += hashlib.sha256(passage).digest()[:16]
        hashes = np.frombuffer(digests, "S16")
        order = np.argsort(hashes, kind="stable")
        return cls(file, hashes[order], (np.cumsum(sizes) - sizes)[order], np.array(sizes)[order])

    def start(self, size: int) -> "Passages":
        """The fewest passages that hold this many bytes, or all of them."""
        count = np.searchsorted(np.cumsum(self.sizes), size) + 1
        return Passages(self._file, self.hashes[:count], self._starts[:count], self.sizes[:count])

    def batches(self) -> Iterator[list[str]]:
        for first in range(0, len(self.sizes), _BATCH):
            yield [self._text(index) for index in range(first, min(first + _BATCH, len(self.sizes)))]

    def _text(self, index: int) -> str:
        self._file.seek(self._starts[index])
        return self._file.read(self.sizes[index]).decode()


def cut(text: bytes, longest: int = _LONGEST_BYTES) -> Iterator[bytes]:
    r"""Cut after a line, or else before a space, or else between characters.

    >>> list(cut(b"one\ntwo three", 6))
    [b'one\n', b'two', b' three']
    """
    start = 0
    while len(text) - start > longest:
        limit = start + longest
        end = text.rfind(b"\n", start, limit) + 1 or text.rfind(b" ", start + 1, limit)
        if end <= start:
            end = next(place for place in range(limit, start, -1) if text[place] & 0xC0 != 0x80)
        yield text[start:end]
        start = end
    yield text[start:]
