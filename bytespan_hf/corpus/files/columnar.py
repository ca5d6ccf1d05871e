"""Parquet and Arrow files: only the columns asked for, a little at a time."""

import mmap
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...core.errors import ByteSpanError
from .. import records
from ..fields import holds_text, list_names
from ..reading import Reading
from ..source import TABLE_BYTES, check_document_sizes, document_sizes, split_table

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"
_MAX_ROWS = 1 << 14
_BATCH_BYTES = 8 * TABLE_BYTES
_PROBE_ROWS = 8
_SHORT_TEXT = (pa.string(), pa.binary())


@contextmanager
def _reporting(where: str, format: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, EOFError, UnicodeError) as error:
        detail = " ".join(str(error).split())[:200].rstrip(".")
        raise ByteSpanError(
            f"{where}: the file is cut off, damaged or not {format.title()} ({detail!a}). Download or write it again."
        ) from error


def read_schema(file: IO[bytes], name: str, format: str) -> tuple[pa.Schema, int | None]:
    """The file's schema, and its number of rows if it says."""
    with _reporting(f"{name}, in its header or footer", format):
        if format == "arrow":
            schema = _open_arrow(pa.py_buffer(_map(file))).schema
            num_rows = None
        else:
            parquet = pq.ParquetFile(file)
            schema, num_rows = parquet.schema_arrow, parquet.metadata.num_rows
        # Damaged names fail only when they are decoded.
        names = schema.names
        records.string_columns(schema)
    if not names and num_rows:
        raise ByteSpanError(f"{name} has rows but no columns, so it is damaged. Download or write it again.")
    if len(set(names)) < len(names):
        raise ByteSpanError(f"{name}: two columns have the same name ({list_names(names)}). Rename one.")
    return schema, num_rows


def first_records(file: IO[bytes], name: str, format: str, columns: list[str]) -> list[Any]:
    for table, _ in _checked_tables(file, name, format, columns, columns) if columns else ():
        with _reporting(f"{name}, from row 0", format):
            return records.first_records(table, columns)
    return []


def _checked_tables(
    file: IO[bytes], name: str, format: str, fields: list[str], texts: list[str]
) -> Iterator[tuple[pa.Table, float]]:
    """Tables whose columns of text are bytes, each with its share of the file."""
    batches = _arrow_batches(file) if format == "arrow" else _parquet_batches(file, fields)
    row = 0
    while True:
        with _reporting(f"{name}, from row {row}", format):
            batch, share = next(batches, (None, 1.0))
            if batch is None:
                return
            arrays = {field: batch.column(field) for field in fields}
            arrays |= {field: _as_bytes(arrays[field]) for field in texts if holds_text(arrays[field].type)}
            for array in arrays.values():
                array.validate(full=True)
        yield pa.Table.from_pydict(arrays), share
        row += batch.num_rows


def read_columns(
    file: IO[bytes],
    name: str,
    format: str,
    schema: pa.Schema,
    columns: records.ColumnMap,
    reading: Reading,
    advance: Callable[[float], object],
) -> Iterator[pa.Table]:
    """`advance` hears of each further share of the file that is done."""
    looked_at = columns.looked_at(schema)
    texts = [field for field in looked_at if field not in columns.others.values()]
    row = 0

    def where(index: int) -> str:
        return f"{name}, row {row + index}"

    for table, share in _checked_tables(file, name, format, looked_at, texts):
        for part in split_table(table, TABLE_BYTES):
            check_document_sizes(document_sizes(part), where)
            with _reporting(f"{name}, from row {row}", format):
                named = columns.table(part, reading, where)
                if columns.text:
                    named = named.set_column(named.column_names.index("text"), "text", _as_text(named["text"]))
            row += part.num_rows
            advance(share * part.num_rows / table.num_rows)
            yield named


def _as_bytes(array: pa.Array) -> pa.Array:
    """Text of any Arrow type as bytes, so that bad UTF-8 can be told from a damaged file."""
    if array.type in _SHORT_TEXT:
        return array.view(pa.binary())
    if array.type not in (pa.large_string(), pa.large_binary()):
        array.validate(full=True)
        array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
        return array.cast(pa.large_binary())
    return array.view(pa.large_binary())


def _as_text(column: pa.ChunkedArray) -> pa.Array:
    """Text that has been checked, as strings."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    # A copy starts its offsets at 0, so that they fit in 32 bits.
    return (array if array.type in _SHORT_TEXT else pa.concat_arrays([array]).cast(pa.binary())).view(pa.string())


def joined(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Join runs of small tables, since every table costs the later stages a little."""
    held: list[pa.Table] = []
    size = 0
    for table in tables:
        added = int(document_sizes(table).sum())
        if held and (size + added > 1.5 * TABLE_BYTES or table.schema != held[0].schema):
            yield pa.concat_tables(held).combine_chunks()
            held, size = [], 0
        held.append(table)
        size = size + added
        if size >= TABLE_BYTES // 2:
            yield pa.concat_tables(held).combine_chunks()
            held, size = [], 0
    if held:
        yield pa.concat_tables(held).combine_chunks()


def _parquet_batches(raw: IO[bytes], fields: list[str]) -> Iterator[tuple[pa.RecordBatch, float]]:
    # Without these settings a whole row group is held in memory, and writers make those as large as the file.
    with pq.ParquetFile(raw, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True) as file:
        # Text that repeats is stored once, so the first rows may say more than the stored size does.
        probe = next(file.iter_batches(_PROBE_ROWS, columns=fields, use_threads=False), None)
        probed = float(np.median(document_sizes(pa.Table.from_batches([probe])))) if probe else 1
        done = 0
        for index in range(file.num_row_groups):
            # Not the sizes of single columns: pyarrow aborts the process on reading those from a damaged footer.
            group = file.metadata.row_group(index)
            row_bytes = max(probed, group.total_byte_size / max(1, group.num_rows))
            rows = min(_MAX_ROWS, max(1, int(_BATCH_BYTES / row_bytes)))
            for batch in file.iter_batches(rows, row_groups=[index], columns=fields, use_threads=False):
                done += batch.num_rows
                yield batch, batch.num_rows / max(done, file.metadata.num_rows, 1)
        # pyarrow takes a column that ends early for the end of the data.
        if done != file.metadata.num_rows:
            raise EOFError(f"it has {done:,} rows, but its footer says {file.metadata.num_rows:,}")


def _map(file: IO[bytes]) -> mmap.mmap:
    if not file.seek(0, 2):
        raise EOFError("it is empty")
    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _open_arrow(data: pa.Buffer) -> pa.RecordBatchFileReader | pa.RecordBatchStreamReader:
    if data[:6].to_pybytes() == b"ARROW1":
        return pa.ipc.open_file(data)
    # A stream that is cut between two batches would read without an error.
    if data[-8:].to_pybytes() != _END_OF_STREAM:
        raise EOFError(f"it ends at byte {data.size} with no end-of-stream mark")
    return pa.ipc.open_stream(data)


def _arrow_batches(file: IO[bytes]) -> Iterator[tuple[pa.RecordBatch, float]]:
    mapped, left = _map(file), 1.0
    reader = _open_arrow(pa.py_buffer(mapped))
    in_file = isinstance(reader, pa.RecordBatchFileReader)
    for batch in map(reader.get_batch, range(reader.num_record_batches)) if in_file else reader:
        batch.validate()
        step = max(1, batch.num_rows * _BATCH_BYTES // max(1, batch.get_total_buffer_size()))
        for start in range(0, batch.num_rows, step):
            part = batch.slice(start, step)
            # Compressed batches are larger than the file.
            share = min(left, batch.get_total_buffer_size() * part.num_rows / batch.num_rows / len(mapped))
            left -= share
            yield part, share
            # Pages that were read would otherwise count as our memory until the file is closed.
            if hasattr(mmap, "MADV_DONTNEED"):
                mapped.madvise(mmap.MADV_DONTNEED)
