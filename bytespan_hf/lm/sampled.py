"""A corpus that gives up a sample of its text, to be scored, as it is read for counting."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from ..corpus.batches import text_buffers
from ..corpus.source import Rows, Source, WrappedSource
from .ngram.pieces import Pieces, PieceSample

# A sample that suits one language is too thin for many, so its size follows that of the distinct words.
_LEAST_BYTES, _MOST_BYTES, _BYTES_A_DISTINCT_BYTE = 6_000_000, 20_000_000, 5


class Sampled(WrappedSource):
    """Read it once. It can then give a `sample`, or if it is small enough to need none, be read again."""

    def __init__(self, source: Source, size: int | str) -> None:
        super().__init__(source)
        self.repeatable = True
        self._least, self._most = (_LEAST_BYTES, _MOST_BYTES) if isinstance(size, str) else (size, size)
        self._sample = PieceSample(self._most)
        self._held, self._bytes, self._was_read = list[Rows](), 0, False

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        if self._was_read:
            yield from (rows.select(columns) for rows in self._held)
            return
        for rows in self.source.read(columns):
            data, offsets = text_buffers(rows)
            self._sample.add(Pieces.cut(data, offsets))
            self._bytes += len(data)
            self._held.append(rows)
            if self._bytes > self._most:
                self._held.clear()
            yield rows
        self._was_read = True

    def sample(self, distinct_bytes: int) -> pa.Table | None:
        """The text to score, given the size of the corpus's distinct words, or None if that is all of it."""
        size = min(max(_BYTES_A_DISTINCT_BYTE * distinct_bytes, self._least), self._most)
        if self._bytes <= size:
            return None
        self._held.clear()
        pieces = self._sample.pieces(size)
        view = pieces.data.data
        # A piece may start or end inside a character.
        bounds = zip(pieces.starts.tolist(), pieces.ends.tolist(), strict=True)
        texts = [str(view[start:end], "utf-8", "ignore") for start, end in bounds]
        return pa.table({"text": pa.array(texts, pa.large_string())})
