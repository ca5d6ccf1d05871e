"""Parquet and Arrow files: their schema first, and then only the columns asked for, a little at a time."""

import mmap
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

import pyarrow as pa

from ...core.output import writing_scratch
from ..corpus import TABLE_BYTES, row_sizes
from ..files.file import no_progress
from .stream import Format, Stream

_BATCH_BYTES, _MAX_ROWS = 4 * TABLE_BYTES, 1 << 14
_PARQUET_MAGIC, _ARROW_MAGIC = re.compile(rb"PAR1[\x00-\x08\x0e-\x1f]"), re.compile(rb"ARROW1\0\0|\xff{4}(?s:...)\0")
_AS_BYTES = {pa.string(): pa.binary(), pa.large_string(): pa.large_binary()}


@contextmanager
def _seekable(stream: Stream, magic: re.Pattern[bytes], can_be_opened: bool) -> Iterator[IO[bytes]]:
    """These formats are not read from start to end, so what can only be read that way is copied first."""
    if can_be_opened and stream.file.size is not None:
        with stream.file.open() as file:
            if magic.match(file.read(8)):
                yield file
                return
    with tempfile.TemporaryFile() as copy:
        with writing_scratch():
            copy.writelines(stream.chunks)
            copy.flush()
        stream.advance = no_progress
        yield copy


def _table(batch: pa.RecordBatch) -> pa.Table:
    """`pa.table` would first import pandas."""
    return pa.Table.from_batches([batch])


def _read_parquet(stream: Stream) -> Iterator[pa.Table]:
    import pyarrow.parquet as pq

    with _seekable(stream, _PARQUET_MAGIC, not stream.file.archive) as raw:
        # Without these settings a whole row group is held in memory, and writers make those as large as the file.
        file = pq.ParquetFile(raw, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True)
        if "\0" in "".join(file.schema_arrow.names):
            raise ValueError("the name of a column has a NUL")
        yield pa.Table.from_batches([], file.schema_arrow)
        columns = stream.columns.looked_at(file.schema_arrow) if stream.columns else file.schema_arrow.names
        read = partial(file.iter_batches, columns=columns, use_threads=False)
        # Text that repeats is stored once, so the first rows may say more than the stored size does.
        first = next(read(8), None)
        least_row_bytes = row_sizes(_table(first)).mean() if first else 1
        done, total = 0, file.metadata.num_rows
        for index in range(file.num_row_groups):
            group = file.metadata.row_group(index)
            row_bytes = max(least_row_bytes, group.total_byte_size / max(1, group.num_rows))
            for batch in read(min(_MAX_ROWS, max(1, int(_BATCH_BYTES / row_bytes))), row_groups=[index]):
                done += batch.num_rows
                stream.advance((stream.file.size or 0) * batch.num_rows // max(done, total, 1))
                yield _table(batch)
    # pyarrow takes a column that ends early for the end of the data.
    if done != total:
        raise EOFError(f"it has {done:,} rows, but its footer says {total:,}")


def _read_arrow(stream: Stream) -> Iterator[pa.Table]:
    with _seekable(stream, _ARROW_MAGIC, stream.file.is_local) as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    is_file = mapped[:6] == b"ARROW1"
    # A stream that is cut between two batches would read without an error.
    if not is_file and mapped[-8:] != b"\xff\xff\xff\xff\0\0\0\0":
        raise EOFError("it has no end-of-stream mark")
    reader = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(pa.py_buffer(mapped))
    yield pa.Table.from_batches([], reader.schema)
    columns = stream.columns.looked_at(reader.schema) if stream.columns else reader.schema.names
    for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
        batch.validate()
        size = max(1, batch.get_total_buffer_size())
        for part in _table(batch.select(columns)).to_batches(max(1, batch.num_rows * _BATCH_BYTES // size)):
            # Strings are checked as bytes, so that bad UTF-8 can be told from a damaged file.
            for array in part.columns:
                (array.view(_AS_BYTES[array.type]) if array.type in _AS_BYTES else array).validate(full=True)
            stream.advance(size * part.num_rows // max(1, batch.num_rows))
            yield _table(part)
            # Pages that were read would otherwise count as our memory until the file is closed.
            if hasattr(mmap, "MADV_DONTNEED"):
                mapped.madvise(mmap.MADV_DONTNEED)


PARQUET = Format(_read_parquet, (".parquet", ".parq", ".pq"), _PARQUET_MAGIC, is_text=False)
ARROW = Format(_read_arrow, (".arrow", ".arrows", ".feather", ".ipc"), _ARROW_MAGIC, is_text=False)
