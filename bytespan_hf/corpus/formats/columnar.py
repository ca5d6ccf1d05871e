"""Parquet and Arrow files: their schema first, and then only the columns asked for, a little at a time."""

import mmap
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

import pyarrow as pa

from ...core.output import writing_scratch
from ..corpus import TABLE_BYTES, row_sizes
from .stream import Format, Stream

_BATCH_BYTES, _MAX_ROWS = 4 * TABLE_BYTES, 1 << 14


@contextmanager
def _seekable(stream: Stream, may_be_remote: bool) -> Iterator[IO[bytes]]:
    """These formats are not read from start to end, so what can only be read that way is copied first."""
    if stream.file.size is not None and not stream.file.archive and (may_be_remote or stream.file.is_local):
        with stream.file.open() as file:
            if file.read(8) == stream.head[:8]:
                yield file
                return
    with tempfile.TemporaryFile() as copy:
        with writing_scratch():
            copy.writelines(stream.chunks)
            copy.flush()
        yield copy


def _read(stream: Stream, batches_of: Callable[..., Iterator[pa.Table]]) -> Iterator[pa.Table]:
    with _seekable(stream, may_be_remote=batches_of is _parquet_tables) as file:
        yield from batches_of(stream, file)


def _parquet_tables(stream: Stream, raw: IO[bytes]) -> Iterator[pa.Table]:
    import pyarrow.parquet as pq

    # Without these settings a whole row group is held in memory, and writers make those as large as the file.
    file = pq.ParquetFile(raw, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True)
    yield pa.Table.from_batches([], file.schema_arrow)
    read = partial(
        file.iter_batches, columns=stream.columns and stream.columns.looked_at(file.schema_arrow), use_threads=False
    )
    # Text that repeats is stored once, so the first rows may say more than the stored size does.
    probed = max((row_sizes(pa.table(batch)).mean() for batch in [next(read(8), None)] if batch), default=1)
    done = 0
    for index in range(file.num_row_groups):
        group = file.metadata.row_group(index)
        row_bytes = max(probed, group.total_byte_size / max(1, group.num_rows))
        for batch in read(min(_MAX_ROWS, max(1, int(_BATCH_BYTES / row_bytes))), row_groups=[index]):
            done += batch.num_rows
            stream.advance((stream.file.size or 0) * batch.num_rows // max(done, file.metadata.num_rows, 1))
            yield pa.table(batch)
    # pyarrow takes a column that ends early for the end of the data.
    if done != file.metadata.num_rows:
        raise EOFError(f"it has {done:,} rows, but its footer says {file.metadata.num_rows:,}")


def _arrow_tables(stream: Stream, file: IO[bytes]) -> Iterator[pa.Table]:
    mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    is_file = mapped[:6] == b"ARROW1"
    # A stream that is cut between two batches would read without an error.
    if not is_file and mapped[-8:] != b"\xff\xff\xff\xff\0\0\0\0":
        raise EOFError("it has no end-of-stream mark")
    reader = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(pa.py_buffer(mapped))
    yield pa.Table.from_batches([], reader.schema)
    for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
        batch.validate()
        size = batch.get_total_buffer_size()
        for part in pa.table(batch).to_batches(max(1, batch.num_rows * _BATCH_BYTES // max(1, size))):
            table = pa.table(part).select(
                stream.columns.looked_at(part.schema) if stream.columns else part.schema.names
            )
            # Strings are checked as bytes, so that bad UTF-8 can be told from a damaged file.
            for array in (column.chunk(0) for column in table.columns):
                as_bytes = {pa.string(): pa.binary(), pa.large_string(): pa.large_binary()}.get(array.type)
                (array.view(as_bytes) if as_bytes else array).validate(full=True)
            stream.advance(size * part.num_rows // max(1, batch.num_rows))
            yield table
            # Pages that were read would otherwise count as our memory until the file is closed.
            if hasattr(mmap, "MADV_DONTNEED"):
                mapped.madvise(mmap.MADV_DONTNEED)


_PARQUET_MAGIC, _ARROW_MAGIC = re.compile(rb"PAR1[\x00-\x08\x0e-\x1f]"), re.compile(rb"ARROW1\0\0|\xff{4}(?s:...)\0")
PARQUET = Format(
    partial(_read, batches_of=_parquet_tables), (".parquet", ".parq", ".pq"), _PARQUET_MAGIC, is_text=False
)
ARROW = Format(
    partial(_read, batches_of=_arrow_tables), (".arrow", ".arrows", ".feather", ".ipc"), _ARROW_MAGIC, is_text=False
)
