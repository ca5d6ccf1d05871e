"""Rows of text in; the same rows with a column for each signal out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ..core.parallel import imap, thread_count
from ..corpus.batches import text_buffers
from ..corpus.provenance import FORMAT_VERSION
from ..corpus.source import Rows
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
        piece, local = data[offsets[first] : offsets[last]], offsets[first : last + 1] - offsets[first]
        values = lm.score_bytes(piece, local, signals, num_threads)
        for signal in signals:
            chunks[signal].append(pa.ListArray.from_arrays(local.astype(np.int32), values[signal], SIGNAL_TYPE))
        advance(len(piece))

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
