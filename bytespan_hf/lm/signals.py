"""Rows of text in; the same rows with a column for each signal out. And a check of other people's signals."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ..core.arrow import list_array
from ..core.errors import ByteSpanError
from ..core.parallel import imap, tee, thread_count
from ..corpus.batches import Batch, text_buffers
from ..corpus.fields import SIGNALS
from ..corpus.provenance import FORMAT_VERSION
from ..corpus.source import Rows, Source, WrappedSource
from .base import ByteLM, check_signals

SIGNAL_TYPE = pa.list_(pa.float32())
# A Transformer can take minutes over one table, so it reports its progress in smaller steps.
_TRANSFORMER_STEP_BYTES = 1 << 17


def is_slow(lm: ByteLM) -> bool:
    return bool(lm.describe()["kind"] == "transformer")


def stats_schema(schema: pa.Schema, signals: Sequence[str]) -> pa.Schema:
    """The user's columns and then the signals, each of which replaces any earlier column of its name."""
    kept = [field for field in schema if field.name not in signals]
    return pa.schema([*kept, *(pa.field(signal, SIGNAL_TYPE) for signal in signals)])


def stats_provenance(lm: ByteLM, signals: Sequence[str], origin: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **origin, "lm": lm.describe(), "signals": list(signals)}


def score_rows(
    rows: Rows,
    lm: ByteLM,
    signals: Sequence[str] = ("surprisal",),
    num_threads: int | None = None,
    advance: Callable[[int], object] = lambda size: None,
) -> pa.Table:
    """The table with its signals added. A null row gets empty lists. `advance` hears of the bytes that are done."""
    signals = check_signals(signals)
    data, offsets = text_buffers(rows)
    cuts = [0, len(offsets) - 1]
    if is_slow(lm):
        cuts += np.searchsorted(offsets, range(0, len(data), _TRANSFORMER_STEP_BYTES)).tolist()

    chunks: dict[str, list[pa.Array]] = {signal: [] for signal in signals}
    for first, last in pairwise(sorted(set(cuts))):
        step = data[offsets[first] : offsets[last]]
        local = offsets[first : last + 1] - offsets[first]
        values = lm.score_bytes(step, local, signals, num_threads)
        for signal in signals:
            chunks[signal].append(list_array(np.ascontiguousarray(values[signal], np.float32), local))
        advance(len(step))

    schema = stats_schema(rows.table.schema, signals)
    columns = [
        pa.chunked_array(chunks[name], SIGNAL_TYPE) if name in chunks else rows.table[name] for name in schema.names
    ]
    return pa.table(columns, schema=schema)


def score_each(
    parts: Iterable[Rows],
    lm: ByteLM,
    signals: Sequence[str],
    num_threads: int | None,
    advance: Callable[[int], object] = lambda size: None,
) -> Iterator[pa.Table]:
    """`score_rows` for each part, in order, with as many at once as suits the model."""
    calls = lm.concurrent_calls(thread_count(num_threads))
    return imap(lambda rows: score_rows(rows, lm, signals, num_threads if calls == 1 else 1, advance), parts, calls)


class Scored(WrappedSource):
    """Some of a source's columns, and a signal."""

    def __init__(self, source: Source, columns: list[str], lm: ByteLM, signal: str, threads: int) -> None:
        super().__init__(source)
        # Scoring is slow, so a second pass should read a copy rather than score again.
        self.columns = [*columns, signal]
        self.repeatable = False
        self._lm, self._signal, self._threads = lm, signal, threads

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        parts, places = tee(self.source.read(self.columns[:-1]))
        for table, rows in zip(score_each(parts, self._lm, [self._signal], self._threads), places, strict=True):
            yield replace(rows, table=table.select(list(columns or self.columns)))

    def provenance(self) -> dict[str, Any]:
        return super().provenance() | {"lm": self._lm.describe()}


def model_signal(signal: str) -> str:
    if signal.lower() not in SIGNALS:
        raise ByteSpanError(
            f"A model cannot supply signal={signal!r}, only: {', '.join(SIGNALS)}. "
            "For a signal of your own, add it to a dataset as a column, and use train_from_dataset()."
        )
    return signal.lower()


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
