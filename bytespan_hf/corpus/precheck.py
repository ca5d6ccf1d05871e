"""A quick first pass over a corpus that is to be written out again, so that bad input is found before the long work."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.progress import SILENT, Progress
from .batches import text_buffers
from .columns import require_text
from .files.schemas import conform, widen
from .source import Rows, Source


@dataclass(frozen=True)
class CheckedCorpus:
    """A repeatable source, its size, and one schema that fits all of its tables."""

    source: Source
    schema: pa.Schema
    rows: int
    empty_rows: int
    bytes: int
    digest: str | None

    def read(self) -> Iterator[Rows]:
        for rows in self.source.read():
            yield replace(rows, table=conform(rows.table, self.schema))


def precheck(source: Source, *, digest: bool = False, progress: Progress = SILENT) -> CheckedCorpus:
    """With `digest`, also hash every column, in a way that does not depend on how rows are grouped into tables."""
    require_text(source.columns)
    schema = pa.schema([(name, pa.null()) for name in source.columns])
    hashes: dict[tuple[str, int], Any] = defaultdict(hashlib.sha256)
    count = empty = size = 0
    with progress.stage("Checking", source.total_bytes) as advance:
        for rows in source.read():
            data, offsets = text_buffers(rows)
            schema = widen(schema, rows.table.schema)
            count += rows.table.num_rows
            empty += int(np.count_nonzero(np.diff(offsets) == 0))
            size += len(data)
            for name in rows.table.column_names if digest else ():
                parts = (data, np.diff(offsets)) if name == "text" else _content(rows.table[name])
                for index, part in enumerate(parts):
                    hashes[name, index].update(part)
            advance(rows.input_bytes)
    whole = hashlib.sha256(repr([(key, hashes[key].hexdigest()) for key in sorted(hashes)]).encode()).hexdigest()
    return CheckedCorpus(
        source, conform(schema.empty_table(), schema).schema, count, empty, size, whole if digest else None
    )


def _content(column: pa.ChunkedArray) -> Iterator[Any]:
    while pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
        yield pc.list_value_length(column).fill_null(-1).to_numpy()
        column = pc.list_flatten(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_temporal(column.type):
        yield column.is_null().to_numpy()
        yield column.drop_null().to_numpy().tobytes()
    else:
        yield "".join(f"{value!r}," for value in column.to_pylist()).encode()
