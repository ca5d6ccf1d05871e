"""A corpus that gives up a sample of its text, to be scored, as it is read for counting."""

from collections.abc import Iterator, Sequence

from ..core.parallel import imap, slices
from ..corpus.batches import text_buffers
from ..corpus.source import InMemory, Rows, Source, WrappedSource, text_table
from .ngram.pieces import Pieces, PieceSample

# A sample that suits one language is too thin for many, so its size follows that of the distinct words.
_LEAST_BYTES, _MOST_BYTES, _BYTES_A_DISTINCT_BYTE = 6_000_000, 20_000_000, 5
# Small, so that every thread gets some.
_TABLE_BYTES = 1 << 19


class Sampled(WrappedSource):
    """Read it once. It can then give a `sample`, or if it is small enough to need none, be read again."""

    def __init__(self, source: Source, size: int | str, threads: int = 1) -> None:
        super().__init__(source)
        self.repeatable, self._threads = True, threads
        self._least, self._most = (_LEAST_BYTES, _MOST_BYTES) if isinstance(size, str) else (size, size)
        self._sample = PieceSample(self._most)
        self._held, self._bytes, self._was_read = list[Rows](), 0, False

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        if self._was_read:
            yield from (rows.select(columns) for rows in self._held)
            return
        for rows, pieces in imap(_with_pieces, self.source.read(columns), self._threads):
            self._sample.add(pieces)
            self._bytes += len(pieces.data)
            self._held.append(rows)
            if self._bytes > self._most:
                self._held.clear()
            yield rows
        self._was_read = True

    def sample(self, distinct_bytes: int) -> Source | None:
        """The text to score, given the size of the corpus's distinct words, or None if that is all of it."""
        size = min(max(_BYTES_A_DISTINCT_BYTE * distinct_bytes, self._least), self._most)
        if self._bytes <= size:
            return None
        self._held.clear()
        pieces, self._sample = self._sample.pieces(size), PieceSample(0)
        parts = []
        for part in slices(0, len(pieces), max(1, _TABLE_BYTES * len(pieces) // pieces.size)):
            bounds = zip(pieces.starts[part].tolist(), pieces.ends[part].tolist(), strict=True)
            # A piece may start or end inside a character.
            texts = [str(pieces.data.data[start:end], "utf-8", "ignore").encode() for start, end in bounds]
            parts.append(Rows(text_table(texts), part.start, None, sum(map(len, texts))))
        return InMemory(parts, {})


def _with_pieces(rows: Rows) -> tuple[Rows, Pieces]:
    return rows, Pieces.cut(*text_buffers(rows))
