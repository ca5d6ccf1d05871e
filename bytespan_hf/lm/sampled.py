"""A corpus that gives up a sample of its text, to be scored, as it is read for counting."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from ..corpus.batches import text_buffers
from ..corpus.source import Rows, Source
from .ngram.pieces import Pieces, PieceSample


class Sampled(Source):
    """Read it once. If it then `is_whole`, it can be read again; if not, up to `max_bytes` of it are kept."""

    def __init__(self, source: Source, max_bytes: int) -> None:
        self.columns, self.num_rows, self.total_bytes = source.columns, source.num_rows, source.total_bytes
        self._source, self._room, self._sample = source, max_bytes, PieceSample(max_bytes)
        self._held, self._was_read = list[Rows](), False

    @property
    def is_whole(self) -> bool:
        return self._room >= 0

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        if self._was_read:
            yield from (replace(rows, table=rows.table.select(list(columns or self.columns))) for rows in self._held)
            return
        for rows in self._source.read(columns):
            data, offsets = text_buffers(rows)
            self._sample.add(Pieces.cut(data, offsets))
            self._room -= len(data)
            self._held.append(rows)
            if not self.is_whole:
                self._held.clear()
            yield rows
        self._was_read = True

    def sample(self) -> pa.Table:
        pieces = self._sample.pieces()
        view = pieces.data.data
        # A piece may start or end inside a character.
        bounds = zip(pieces.starts.tolist(), pieces.ends.tolist(), strict=True)
        texts = [str(view[start:end], "utf-8", "ignore") for start, end in bounds]
        return pa.table({"text": pa.array(texts, pa.large_string())})

    def provenance(self) -> dict[str, Any]:
        return self._source.provenance()
