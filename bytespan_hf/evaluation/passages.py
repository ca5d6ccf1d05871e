"""A corpus as passages in a shuffled order that depends on their text alone, and not on any tokenizer."""

import hashlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from ..core.errors import ByteSpanError
from ..core.progress import Progress
from ..corpus.fields import require_text
from ..corpus.source import Source
from .documents import documents_of

MAX_PASSAGE_BYTES = 1 << 14
_BATCH = 64


class Passages:
    """Documents, with long ones cut up. Any number of the first passages is a fair sample of the corpus."""

    def __init__(self, source: Source, file: IO[bytes], role: str, progress: Progress) -> None:
        require_text(source.columns)
        self._file, digests, sizes = file, bytearray(), []
        with progress.stage(f"Reading the {role}", source.total_bytes) as advance:
            for rows in source.read(["text"]):
                for passage in (passage for text in documents_of(rows) for passage in cut(text.encode())):
                    sizes.append(file.write(passage))
                    digests += hashlib.sha256(passage).digest()[:16]
                advance(rows.input_bytes)
        if not sizes:
            raise ByteSpanError(f"There is no {role}: the input has no rows, or only empty ones.")
        hashes = np.frombuffer(digests, "S16")
        order = np.argsort(hashes, kind="stable")
        self.hashes, self.sizes = hashes[order], np.array(sizes)[order]
        self._starts = (np.cumsum(sizes) - sizes)[order]
        self.bytes = int(self.sizes.sum())

    def __len__(self) -> int:
        return len(self.sizes)

    def count_for(self, size: int) -> int:
        """The fewest passages that hold this many bytes, or all of them."""
        return min(int(np.searchsorted(np.cumsum(self.sizes), size)) + 1, len(self))

    def digest(self, count: int) -> str:
        return hashlib.sha256(self.hashes[:count].tobytes()).hexdigest()

    def batches(self, count: int) -> Iterator[list[str]]:
        """The first passages."""
        for first in range(0, count, _BATCH):
            yield [self._read(index) for index in range(first, min(first + _BATCH, count))]

    def _read(self, index: int) -> str:
        self._file.seek(self._starts[index])
        return self._file.read(self.sizes[index]).decode()


def cut(text: bytes, longest: int = MAX_PASSAGE_BYTES) -> Iterator[bytes]:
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
