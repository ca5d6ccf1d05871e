"""Arrow rows in; checked, flat arrays of bytes and signal values out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.errors import ByteSpanError
from ..core.jit import offsets_of, read_only
from ..tokenizer.alphabet import BYTES_IN_ID_ORDER, FIRST_BYTE_ID
from .columns import AUTHORS_SIGNALS, SIGNALS, find_column, group_column, require_text
from .sizes import check_document_sizes
from .source import Rows

_NEVER_NEGATIVE = {name.lower() for name in SIGNALS + AUTHORS_SIGNALS}
# Rounding in a model can leave a surprisal a hair below zero.
_ROUNDING = -1e-3
_BYTE_OF_ID = np.frombuffer(bytes(FIRST_BYTE_ID) + BYTES_IN_ID_ORDER, np.uint8)


@dataclass(frozen=True)
class Batch:
    """Stretches of text that no span may cross, with one signal value for each byte of `data`."""

    data: np.ndarray
    values: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    # The row that each stretch came from.
    rows: np.ndarray


@dataclass(frozen=True)
class StatsColumns:
    """The names under which a stats dataset keeps what we need."""

    content: str
    # None for text that is only to be counted. Its values are all zero.
    signal: str | None
    group: str | None = None

    @classmethod
    def find(cls, columns: Sequence[str], signal: str, balance_by: str | None) -> "StatsColumns":
        found = f"The columns are: {', '.join(columns) or 'none'}."
        signal_column = find_column(signal, columns)
        if signal_column is None:
            raise ByteSpanError(
                f"There is no signal column {signal!r}. {found} Add it with score_dataset(dataset, lm) or "
                "`bytespan score`, name another column with signal=, or train on raw text with train_from_iterator()."
            )
        # The authors' signal belongs to `input_ids`, which has an added space that their `text` lacks.
        ids = find_column("input_ids", columns)
        authors = signal_column in AUTHORS_SIGNALS
        content = ids if ids and (authors or "text" not in columns) else "text"
        if content not in columns:
            raise ByteSpanError(f'There is no "text" or "input_ids" column. {found} Rename the one with the text.')
        return cls(content, signal_column, group_column(columns, balance_by))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for name in (self.content, self.signal, self.group) if name is not None))


def signal_columns(columns: Sequence[str]) -> list[str]:
    """Those of our and the authors' signal columns that are present."""
    return [column for column in columns if column.lower() in _NEVER_NEGATIVE]


def _whole(column: pa.ChunkedArray) -> pa.Array:
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def text_buffers(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of the "text" column and each row's offset in them. A null row is an empty one."""
    require_text(rows.table.column_names)
    array = _whole(rows.table["text"]).cast(pa.large_binary())
    if array.null_count:
        array = array.fill_null(b"")
    if not len(array):
        return read_only(np.empty(0, np.uint8)), np.zeros(1, np.int64)
    _, offset_buffer, data_buffer = array.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(array) + 1, 8 * array.offset)
    data = np.frombuffer(data_buffer or b"", np.uint8)[offsets[0] : offsets[-1]]
    check_document_sizes(np.diff(offsets), rows.where)
    return read_only(data), offsets - offsets[0]


def _list_buffers(rows: Rows, name: str, kind: type) -> tuple[np.ndarray, np.ndarray]:
    """A list column's values, flat, and each row's length. A missing number becomes NaN."""
    array = _whole(rows.table[name])
    if array.null_count == len(array):
        return np.empty(0, kind), np.zeros(len(array), np.int64)
    value_type = array.type.value_type if hasattr(array.type, "value_type") else None
    is_number = (pa.types.is_floating, pa.types.is_integer, pa.types.is_null)
    if value_type is None or not any(test(value_type) for test in is_number):
        raise ByteSpanError(
            f"{rows.where(0)}: column {name!r} holds {array.type}. It must hold a list of numbers, one for each byte."
        )
    lengths = pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64)
    flat = array.flatten()
    if flat.null_count or not len(flat):
        flat = flat.cast(pa.float64())
    return flat.to_numpy(zero_copy_only=False), lengths


def _locate(rows: Rows, offsets: np.ndarray, position: int) -> str:
    row = int(np.searchsorted(offsets, position, "right")) - 1
    return f"{rows.where(row)}, byte {position - offsets[row]}"


def _signal_values(rows: Rows, names: StatsColumns, data: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    if (name := names.signal) is None:
        return np.zeros(len(data), np.float32)
    values, lengths = _list_buffers(rows, name, np.float32)
    for row in np.flatnonzero(lengths != np.diff(offsets))[:1]:
        text = data[offsets[row] : offsets[row + 1]]
        per_character = lengths[row] == np.count_nonzero(text & 0xC0 != 0x80)
        raise ByteSpanError(
            f"{rows.where(row)} has {len(text):,} bytes but {lengths[row]:,} values in {name!r}"
            f"{', which is one for each character' if per_character else ''}. "
            "There must be one value for each UTF-8 byte: score this text again with score_dataset()."
        )
    with np.errstate(over="ignore"):
        values = values.astype(np.float32, copy=False)
    lowest = values.min(initial=0)
    if np.isnan(lowest):
        raise ByteSpanError(
            f"{_locate(rows, offsets, int(np.isnan(values).argmax()))}: {name!r} is NaN or missing. "
            "Score this row again, or filter it out."
        )
    if lowest < _ROUNDING and name.lower() in _NEVER_NEGATIVE:
        position = int((values < _ROUNDING).argmax())
        raise ByteSpanError(
            f"{_locate(rows, offsets, position)}: {name!r} is {values[position]:.4g}, but it cannot be negative. "
            "If these are log-probabilities, negate them."
        )
    return read_only(values)


def stats_batch(rows: Rows, names: StatsColumns) -> Batch:
    """Check rows of a stats dataset and flatten them, without copying where their types allow."""
    if names.content == "text":
        data, offsets = text_buffers(rows)
        values = _signal_values(rows, names, data, offsets)
        filled = np.flatnonzero(np.diff(offsets))
        return Batch(data, values, offsets[filled], offsets[filled + 1], filled)

    ids, lengths = _list_buffers(rows, names.content, np.int32)
    check_document_sizes(lengths, rows.where)
    offsets = offsets_of(lengths)
    for position in np.flatnonzero(~((ids >= 0) & (ids < len(_BYTE_OF_ID))))[:1]:
        raise ByteSpanError(
            f"{_locate(rows, offsets, position)}: {ids[position]} is not the id of a byte. {names.content!r} must "
            f"hold ids from 0 to {len(_BYTE_OF_ID) - 1}; if it holds subword ids, remove it and keep the text."
        )
    data = _BYTE_OF_ID[ids.astype(np.intp)]
    values = _signal_values(rows, names, data, offsets)
    # Padding and end-of-text ids are dropped, and end a stretch as a row's end does.
    special = np.flatnonzero(ids < FIRST_BYTE_ID)
    edges = np.unique(np.concatenate([offsets, special, special + 1]))
    starts, ends = edges[:-1], edges[1:]
    is_text = ids[starts] >= FIRST_BYTE_ID
    kept = offsets_of((ends - starts)[is_text])
    if len(special):
        data, values = np.delete(data, special), np.delete(values, special)
    row_of = np.searchsorted(offsets, starts[is_text], "right") - 1
    return Batch(read_only(data), read_only(values), kept[:-1], kept[1:], row_of)


def group_labels(rows: Rows, column: str, wanted: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The distinct labels of the wanted rows, and an index into them for each of those rows."""
    array = _whole(rows.table[column])
    try:
        labels = array.take(wanted).cast(pa.string())
    except pa.ArrowException:
        raise ByteSpanError(f"Column {column!r} holds {array.type}. balance_by needs one label a row.") from None
    if labels.null_count:
        row = int(wanted[labels.is_null().index(True).as_py()])
        raise ByteSpanError(f"{rows.where(row)} has no {column!r}. Give every document a label, or filter it out.")
    encoded = labels.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
