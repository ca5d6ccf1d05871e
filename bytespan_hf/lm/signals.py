"""Rows of text in; the same rows with a column for each signal out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ..core.errors import ByteSpanError
from ..core.parallel import imap, tee, thread_count
from ..corpus.batches import text_buffers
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
            chunks[signal].append(pa.ListArray.from_arrays(local.astype(np.int32), values[signal], SIGNAL_TYPE))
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
