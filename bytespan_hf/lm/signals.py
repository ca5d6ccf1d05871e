"""Rows of text in; the same rows with a column for each signal out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ..core.arrow import list_array
from ..core.errors import ByteSpanError
from ..core.parallel import imap, thread_count
from ..core.progress import Advance, unreported
from ..corpus import Corpus, Rows, text_buffers
from ..corpus.corpus import Columns
from ..corpus.fields import SIGNALS
from ..corpus.origin import Origin
from .base import ByteLM

FORMAT_VERSION = 1
SIGNAL_TYPE = pa.list_(pa.float32())
# A Transformer can take minutes over one table, so it reports its progress in smaller steps.
_TRANSFORMER_STEP_BYTES = 1 << 17


def is_slow(lm: ByteLM) -> bool:
    return bool(lm.describe()["kind"] == "transformer")


def stats_schema(schema: pa.Schema, signals: Sequence[str]) -> pa.Schema:
    """The user's columns and then the signals, each of which replaces any earlier column of its name."""
    kept = [field for field in schema if field.name not in signals]
    return pa.schema([*kept, *(pa.field(signal, SIGNAL_TYPE) for signal in signals)])


def stats_record(lm: ByteLM, signals: Sequence[str], origin: Origin) -> dict[str, Any]:
    """What a stats dataset stores of its origin."""
    return {"format_version": FORMAT_VERSION, **origin.as_json(), "lm": lm.describe(), "signals": list(signals)}


def score_rows(
    rows: Rows, lm: ByteLM, signals: Sequence[str], threads: int | None, advance: Advance = unreported
) -> pa.Table:
    """The table with its signals added. A null row gets empty lists. `advance` hears of the bytes that are done."""
    data, offsets = text_buffers(rows)
    cuts = [0, len(offsets) - 1]
    if is_slow(lm):
        cuts += np.searchsorted(offsets, range(0, len(data), _TRANSFORMER_STEP_BYTES)).tolist()

    chunks: dict[str, list[pa.Array]] = {signal: [] for signal in signals}
    for first, last in pairwise(sorted(set(cuts))):
        step = data[offsets[first] : offsets[last]]
        local = offsets[first : last + 1] - offsets[first]
        values = lm.score_bytes(step, local, signals, threads)
        for signal in signals:
            chunks[signal].append(list_array(np.ascontiguousarray(values[signal], np.float32), local))
        advance(len(step))

    schema = stats_schema(rows.table.schema, signals)
    columns = [
        pa.chunked_array(chunks[name], SIGNAL_TYPE) if name in chunks else rows.table[name] for name in schema.names
    ]
    return pa.table(columns, schema=schema)


def score_each(
    parts: Iterable[Rows], lm: ByteLM, signals: Sequence[str], num_threads: int | None, advance: Advance = unreported
) -> Iterator[Rows]:
    """`score_rows` for each part, in order, with as many at once as suits the model."""
    calls = lm.concurrent_calls(thread_count(num_threads))
    each = num_threads if calls == 1 else 1
    return imap(lambda rows: replace(rows, table=score_rows(rows, lm, signals, each, advance)), parts, calls)


def scored(corpus: Corpus, columns: list[str], lm: ByteLM, signal: str, threads: int) -> Corpus:
    """Some of a corpus's columns, and a signal. Scoring is slow, so a second pass should read a copy."""

    def read(wanted: Columns) -> Iterator[Rows]:
        return (rows.select(wanted) for rows in score_each(corpus.read(columns), lm, [signal], threads))

    def origin() -> Origin:
        return replace(corpus.origin(), lm=lm.describe())

    return replace(corpus, columns=[*columns, signal], reader=read, origin=origin, repeatable=False, blocks=None)


def model_signal(signal: str) -> str:
    if signal.lower() not in SIGNALS:
        raise ByteSpanError(
            f"A model cannot supply signal={signal!r}, only: {', '.join(SIGNALS)}. "
            "For a signal of your own, add it to a dataset as a column, and use train_from_dataset()."
        )
    return signal.lower()
