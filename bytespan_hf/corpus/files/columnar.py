"""Parquet and Arrow files: only the columns asked for, a little at a time, never as Python values."""

import mmap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...core.errors import ByteSpanError
from ..source import TABLE_BYTES
from .sizes import check_document_size

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"
_MAX_ROWS = 1 << 14
_BATCH_BYTES = 8 * TABLE_BYTES
_PROBE_ROWS = 8
_SHORT_TEXT = (pa.string(), pa.binary())
_TEXT = (*_SHORT_TEXT, pa.large_string(), pa.large_binary(), pa.string_view(), pa.binary_view())


def holds_text(type: pa.DataType) -> bool:
    return (type.value_type if pa.types.is_dictionary(type) else type) in _TEXT


@contextmanager
def _reporting(where: str, format: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, EOFError, UnicodeError) as error:
        detail = " ".join(str(error).split())[:200].rstrip(".")
        raise ByteSpanError(
            f"{where}: the file is cut off, damaged or not {format.title()} ({detail!a}). Download or write it again."
        ) from error


def read_schema(path: str, name: str, format: str) -> tuple[pa.Schema, int | None]:
    """The file's schema, and its number of rows if it says."""
    with _reporting(f"{name}, in its header or footer", format), open(path, "rb") as file:
        if format == "arrow":
            schema, num_rows = _open_arrow(pa.py_buffer(_map(path))).schema, None
        else:
            parquet = pq.ParquetFile(file)
            schema, num_rows = parquet.schema_arrow, parquet.metadata.num_rows
        # Damaged names fail only when they are decoded.
        str(schema.names)
        return schema, num_rows


def read_columns(path: str, name: str, format: str, columns: Mapping[str, str]) -> Iterator[pa.Table]:
    """`columns` maps each name in the tables to the file's own."""
    fields = list(dict.fromkeys(columns.values()))
    batches = _arrow_batches(path) if format == "arrow" else _parquet_batches(path, fields)
    row = 0
    while True:
        with _reporting(f"{name}, from row {row}", format):
            if (batch := next(batches, None)) is None:
                return
            table = pa.table({column: batch.column(field) for column, field in columns.items()})
            for column in table.column_names:
                array = table[column].chunk(0)
                (_as_bytes(array) if column == "text" else array).validate(full=True)
            if "text" in columns:
                index = table.column_names.index("text")
                table = table.set_column(index, "text", _as_bytes(table["text"].chunk(0)))
        for part in _slices(table, name, row):
            if "text" in columns:
                part = part.set_column(index, "text", _as_text(part["text"].chunk(0), name, row))
            yield part
            row += part.num_rows


def _as_bytes(array: pa.Array) -> pa.Array:
    """Text of any Arrow type as bytes, so that bad UTF-8 can be told from a damaged file."""
    if array.type in _SHORT_TEXT:
        return array.view(pa.binary())
    if array.type not in (pa.large_string(), pa.large_binary()):
        array.validate(full=True)
        array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
        return array.cast(pa.large_binary())
    return array.view(pa.large_binary())


def _as_text(array: pa.Array, name: str, first_row: int) -> pa.Array:
    try:
        # A copy starts its offsets at 0, so that they fit in 32 bits.
        return (array if array.type == pa.binary() else pa.concat_arrays([array])).cast(pa.string())
    except pa.ArrowInvalid:
        for row, value in enumerate(array.to_pylist(), first_row):
            try:
                (value or b"").decode()
            except UnicodeDecodeError as error:
                raise ByteSpanError(
                    f"{name}, row {row}, byte {error.start}: the text is not valid UTF-8, or has a lone surrogate "
                    f"({value[error.start : error.start + 3].hex(' ')}). Write the column again as UTF-8."
                ) from None
        raise


def document_sizes(table: pa.Table) -> np.ndarray:
    """Each row's bytes of text: the length of its text, or of its longest list of values for each byte."""
    sizes = np.ones(table.num_rows, np.int64)
    for column in table.columns:
        if column.type in _TEXT[:4]:
            sizes = np.maximum(sizes, pc.binary_length(column).fill_null(0).to_numpy())
        elif pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
            sizes = np.maximum(sizes, pc.list_value_length(column).fill_null(0).to_numpy())
    return sizes


def _slices(table: pa.Table, name: str, first_row: int) -> Iterator[pa.Table]:
    if not table.num_rows:
        return
    sizes = document_sizes(table)
    check_document_size(int(sizes.max()), f"{name}, row {first_row + sizes.argmax()}")
    ends = np.cumsum(sizes)
    # Equal parts, so that a batch just over the size is not followed by a sliver.
    count = max(1, round(ends[-1] / TABLE_BYTES))
    cuts = np.unique([0, *(np.searchsorted(ends, np.arange(1, count) * (ends[-1] / count)) + 1), len(sizes)])
    for start, stop in pairwise(cuts):
        yield table.slice(start, stop - start)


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
        if (size := size + added) >= TABLE_BYTES // 2:
            yield pa.concat_tables(held).combine_chunks()
            held, size = [], 0
    if held:
        yield pa.concat_tables(held).combine_chunks()


def _parquet_batches(path: str, fields: list[str]) -> Iterator[pa.RecordBatch]:
    # Without these settings a whole row group is held in memory, and writers make those as large as the file.
    with (
        open(path, "rb") as raw,
        pq.ParquetFile(raw, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True) as file,
    ):
        # Text that repeats is stored once, so the first rows may say more than the stored size does.
        probe = next(file.iter_batches(_PROBE_ROWS, columns=fields, use_threads=False), None)
        probed = float(np.median(document_sizes(pa.table(probe)))) if probe else 1
        done = 0
        for index in range(file.num_row_groups):
            # Not the sizes of single columns: pyarrow aborts the process on reading those from a damaged footer.
            group = file.metadata.row_group(index)
            row_bytes = max(probed, group.total_byte_size / max(1, group.num_rows))
            rows = min(_MAX_ROWS, max(1, int(_BATCH_BYTES / row_bytes)))
            for batch in file.iter_batches(rows, row_groups=[index], columns=fields, use_threads=False):
                done += batch.num_rows
                yield batch
        # pyarrow takes a column that ends early for the end of the data.
        if done != file.metadata.num_rows:
            raise EOFError(f"it has {done:,} rows, but its footer says {file.metadata.num_rows:,}")


def _map(path: str) -> mmap.mmap:
    with open(path, "rb") as file:
        if not file.read(1):
            raise EOFError("it is empty")
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _open_arrow(data: pa.Buffer) -> pa.RecordBatchFileReader | pa.RecordBatchStreamReader:
    if data[:6].to_pybytes() == b"ARROW1":
        return pa.ipc.open_file(data)
    # A stream that is cut between two batches would read without an error.
    if data[-8:].to_pybytes() != _END_OF_STREAM:
        raise EOFError(f"it ends at byte {data.size} with no end-of-stream mark")
    return pa.ipc.open_stream(data)


def _arrow_batches(path: str) -> Iterator[pa.RecordBatch]:
    mapped = _map(path)
    reader = _open_arrow(pa.py_buffer(mapped))
    in_file = isinstance(reader, pa.RecordBatchFileReader)
    for batch in map(reader.get_batch, range(reader.num_record_batches)) if in_file else reader:
        batch.validate()
        step = max(1, batch.num_rows * _BATCH_BYTES // max(1, batch.get_total_buffer_size()))
        for start in range(0, batch.num_rows, step):
            yield batch.slice(start, step)
            # Pages that were read would otherwise count as our memory until the file is closed.
            if hasattr(mmap, "MADV_DONTNEED"):
                mapped.madvise(mmap.MADV_DONTNEED)
