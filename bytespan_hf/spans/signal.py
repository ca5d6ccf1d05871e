"""Rows of a stats dataset in; checked, flat arrays of bytes and signal values out."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..core.arrow import numbers_of
from ..core.errors import ByteSpanError
from ..core.jit import offsets_of, read_only
from ..corpus.corpus import Rows, group_column, text_buffers, whole_column
from ..corpus.fields import AUTHORS_SIGNALS, find_column, is_signal_name
from ..corpus.records import describe_fit
from ..tokenizer.tokens import BYTES_IN_ID_ORDER, FIRST_BYTE_ID

# Rounding in a model can leave a surprisal a hair below zero.
_ROUNDING = -1e-3
_PROBE_ROWS, _PROBE_BYTES = 8, 1024
_BYTE_OF_ID = np.frombuffer(bytes(FIRST_BYTE_ID) + BYTES_IN_ID_ORDER, np.uint8)


@dataclass(frozen=True)
class Batch:
    """Segments of text that no span may cross, with one signal value for each byte of `data`."""

    data: np.ndarray
    values: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    # The row that each segment came from.
    rows: np.ndarray


@dataclass(frozen=True)
class StatsColumns:
    """The names under which a stats dataset keeps what we need."""

    content: str
    # None for text that is only to be counted. Its values are all zero.
    signal: str | None
    group: str | None = None
    # Whether there is a "text" column to check a content of ids against.
    has_text: bool = False
    weight: str | None = None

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
        return cls(content, signal_column, group_column(columns, balance_by), "text" in columns)

    @property
    def columns(self) -> list[str]:
        names = (self.content, self.signal, self.group, self.weight, "text" if self.has_text else None)
        return list(dict.fromkeys(name for name in names if name is not None))


def _list_buffers(rows: Rows, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A list column's values, flat, and each row's length. A missing number becomes NaN."""
    array = whole_column(rows.table[name])
    if array.null_count == len(array):
        return np.empty(0, np.int32), np.zeros(len(array), np.int64)
    value_type = array.type.value_type if hasattr(array.type, "value_type") else None
    is_number = (pa.types.is_floating, pa.types.is_integer, pa.types.is_null)
    if value_type is None or not any(test(value_type) for test in is_number):
        raise ByteSpanError(
            f"{rows.where(0)}: column {name!r} holds {array.type}. It must hold a list of numbers, one for each byte."
        )
    # The usual kind needs none of Arrow's compute functions, which are slow to import.
    if isinstance(array, pa.ListArray) and not array.null_count:
        offsets = numbers_of(array.offsets).astype(np.int64)
        lengths = np.diff(offsets)
        flat = array.values[offsets[0] : offsets[-1]]
    else:
        lengths = array.value_lengths().fill_null(0).to_numpy().astype(np.int64)
        flat = array.flatten()
    if flat.null_count or not len(flat):
        return flat.cast(pa.float64()).to_numpy(zero_copy_only=False), lengths
    return numbers_of(flat), lengths


def _locate(rows: Rows, offsets: np.ndarray, position: int) -> str:
    row = int(np.searchsorted(offsets, position, "right")) - 1
    return f"{rows.where(row)}, byte {position - offsets[row]}"


def _signal_values(rows: Rows, names: StatsColumns, data: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    name = names.signal
    if name is None:
        return np.broadcast_to(np.float32(0), len(data))
    values, lengths = _list_buffers(rows, name)
    wrong = np.flatnonzero(lengths != np.diff(offsets))[:_PROBE_ROWS]
    if len(wrong):
        texts = [data[offsets[row] : offsets[row + 1]].tobytes() for row in wrong]
        fit = describe_fit(lengths[wrong].tolist(), texts)
        raise ByteSpanError(
            f"{rows.where(wrong[0])} has {len(texts[0]):,} bytes but {lengths[wrong[0]]:,} values in {name!r}"
            f"{fit and ', which is ' + fit}. There must be one value for each UTF-8 byte, and value i must describe "
            "byte i. Mend the column, or score this text again with score_dataset()."
        )
    with np.errstate(over="ignore"):
        values = values.astype(np.float32, copy=False)
    lowest = values.min(initial=0)
    if np.isnan(lowest):
        raise ByteSpanError(
            f"{_locate(rows, offsets, int(np.isnan(values).argmax()))}: {name!r} is NaN or missing. "
            "Score this row again, or filter it out."
        )
    if lowest < _ROUNDING and is_signal_name(name):
        position = int((values < _ROUNDING).argmax())
        raise ByteSpanError(
            f"{_locate(rows, offsets, position)}: {name!r} is {values[position]:.4g}, but it cannot be negative. "
            "If these are log-probabilities, negate them."
        )
    return read_only(values)


def stats_batch(rows: Rows, names: StatsColumns) -> Batch:
    """Check rows of a stats dataset and flatten them, without copying where their types allow."""
    if names.content != "text":
        ids, lengths = _list_buffers(rows, names.content)
        problem = _problem_with_ids(rows, names, ids, offsets_of(lengths))
        if problem is None:
            return _batch_of_ids(rows, names, ids, offsets_of(lengths))
        values_fit_text = names.has_text and np.array_equal(
            _list_buffers(rows, str(names.signal))[1], np.diff(text_buffers(rows)[1])
        )
        if not values_fit_text:
            raise ByteSpanError(
                f"{problem} Only the ByteSpan authors' byte ids can be decoded. Remove {names.content!r}, and give the "
                'text in a "text" column, with one value of the signal for each of its UTF-8 bytes.'
            )
    data, offsets = text_buffers(rows)
    values = _signal_values(rows, names, data, offsets)
    filled = np.flatnonzero(np.diff(offsets))
    return Batch(data, values, offsets[filled], offsets[filled + 1], filled)


def _problem_with_ids(rows: Rows, names: StatsColumns, ids: np.ndarray, offsets: np.ndarray) -> str | None:
    """Why these ids cannot be taken for the authors', judging by the start of a few rows."""
    wrong = ~((ids >= 0) & (ids < len(_BYTE_OF_ID)))
    if wrong.any():
        return f"{_locate(rows, offsets, int(wrong.argmax()))}: {ids[wrong.argmax()]} is not the id of a byte."
    decoded, agreeing = [], 0
    for row in np.flatnonzero(np.diff(offsets))[:_PROBE_ROWS].tolist():
        own = ids[offsets[row] : offsets[row + 1]][:_PROBE_BYTES].astype(np.intp)
        decoded.append(_BYTE_OF_ID[own[own >= FIRST_BYTE_ID]].tobytes().decode(errors="replace"))
        if names.has_text:
            # The authors add a space, and may have normalized the text.
            texts = (decoded[-1], str(rows.table["text"][row].as_py() or "")[:_PROBE_BYTES])
            agreeing += len({unicodedata.normalize("NFKD", text).lstrip()[:24] for text in texts}) == 1
    if names.has_text:
        return None if 2 * agreeing >= len(decoded) else f"{rows.where(0)}: {names.content!r} does not spell the text."
    # In any other order, letters and spaces come out as stray bytes or control characters, or there are no spaces.
    text = "".join(decoded)
    strays = len(re.findall(r"[\x00-\x08\x0e-\x1f\x7f\ufffd]", text))
    if 20 * strays > len(text) or (text and text.isascii() and " " not in text):
        return f"{rows.where(0)}: {names.content!r} holds ids in an order that is not known."
    return None


def _batch_of_ids(rows: Rows, names: StatsColumns, ids: np.ndarray, offsets: np.ndarray) -> Batch:
    data = _BYTE_OF_ID[ids.astype(np.intp)]
    values = _signal_values(rows, names, data, offsets)
    # Padding and end-of-text ids are dropped, and end a segment as a row's end does.
    special = np.flatnonzero(ids < FIRST_BYTE_ID)
    edges = np.unique(np.concatenate([offsets, special, special + 1]))
    starts, ends = edges[:-1], edges[1:]
    is_text = ids[starts] >= FIRST_BYTE_ID
    kept = offsets_of((ends - starts)[is_text])
    if len(special):
        data = np.delete(data, special)
        values = np.delete(values, special)
    row_of = np.searchsorted(offsets, starts[is_text], "right") - 1
    return Batch(read_only(data), read_only(values), kept[:-1], kept[1:], row_of)


_SAMPLE_BYTES, _FEWEST_WORDS = 1 << 18, 200
# Differences between means, in standard deviations of the signal, that chance does not give.
_CLEAR = 0.3


def warning_about_signal(batch: Batch, name: str) -> str | None:
    """A warning if a signal that someone else scored runs the wrong way, or does not line up with its text.

    Any language model is less sure of a word's first letter than of the space before it, or of the letters after it.
    """
    # The chance of a space or of the end follows another pattern.
    if any(word in name.lower() for word in ("space", "eos")):
        return None
    data = batch.data[:_SAMPLE_BYTES]
    values = batch.values[:_SAMPLE_BYTES].clip(-100, 100)
    is_letter = (data | 0x20 >= ord("a")) & (data | 0x20 <= ord("z"))
    spaces = np.flatnonzero(data[:-4] == ord(" "))
    for offset in (1, 2, 3, 4):
        spaces = spaces[is_letter[spaces + offset]]
    inverted = f"Low values must mean predictable, but {name!r} looks inverted"
    # A subword model's loss may stand on each token's first byte, which is often a space, with 0 on the others.
    if len(spaces) >= _FEWEST_WORDS and values.std() > 0 and np.count_nonzero(values) > len(values) / 2:
        space, first, second, _, fourth = (values[spaces + offset].mean() / values.std() for offset in range(5))
        shifted = f"Value i must describe byte i, but {name!r} looks shifted by one place"
        if first < fourth - _CLEAR and second > fourth + _CLEAR:
            return f"{shifted}: it peaks at a word's second letter, as if it began with a value for a BOS. Drop that."
        if first < fourth - _CLEAR:
            return f"{inverted}: it is lowest at the start of a word. If these are log-probabilities, negate them."
        if space > max(first, fourth) + _CLEAR:
            return f"{shifted}: it peaks at the space before a word, as if it described the next byte. Shift it back."
        if first > fourth + _CLEAR:
            return None
    if values.max(initial=-1) <= 0 and values.min(initial=0) < 0:
        return f"{inverted}: none of its values is positive. If these are log-probabilities, negate them."
    return None
