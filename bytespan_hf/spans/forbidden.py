"""Text that matches a forbidden pattern is cut out before it is counted, so that no piece of it is learned."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from ..corpus import Corpus
from .signal import Batch

Patterns = Sequence[re.Pattern[str]]
# What stands for a match until it is counted. Unicode keeps it out of all text, and normalizers leave it or drop it.
_GAP = "\uffff"
# A match may lie across two rows of a long document, so this many characters on both sides are left out too.
_LONGEST_MATCH = 1 << 12


def digests(patterns: Iterable[re.Pattern[str]]) -> tuple[str, ...]:
    return tuple(
        sorted({hashlib.sha256(ascii((each.pattern, each.flags)).encode()).hexdigest()[:8] for each in patterns})
    )


def _matches(text: str, patterns: Patterns) -> list[tuple[int, int]]:
    """In order of their starts. They may overlap."""
    return sorted(match.span() for pattern in patterns for match in pattern.finditer(text) if match[0])


def with_gaps(corpus: Corpus, patterns: Patterns) -> Corpus:
    """For text that is about to be normalized, after which the patterns may no longer match it."""
    return corpus.map(partial(_table_with_gaps, patterns)) if patterns else corpus


def _table_with_gaps(patterns: Patterns, table: pa.Table) -> pa.Table:
    texts = []
    for text in table["text"].cast(pa.large_string()).to_pylist():
        parts, done = [], 0
        for start, end in _matches(text or "", patterns):
            parts.append(text[done:start])
            done = max(done, end)
        texts.append(_GAP.join([*parts, text[done:]]) if parts else text)
    return table.set_column(table.column_names.index("text"), "text", pa.array(texts, pa.large_string()))


def without_matches(batch: Batch, patterns: Patterns, numbers: np.ndarray) -> Batch:
    """Cut the segments around each match. `numbers` are those of `Rows.documents`."""
    if not patterns:
        return batch
    patterns = [*patterns, re.compile(_GAP)]
    parts = []
    for start, end, row in zip(batch.starts.tolist(), batch.ends.tolist(), batch.rows.tolist(), strict=True):
        text = str(batch.data.data[start:end], "utf-8", "surrogateescape")
        gaps = _matches(text, patterns)
        if numbers[row]:
            edges = [(0, _LONGEST_MATCH * int(numbers[row] < 0)), (max(len(text) - _LONGEST_MATCH, 0), len(text))]
            gaps = sorted([*gaps, *edges])
        # The same place, in characters and in bytes.
        done, place = 0, start
        for first, last in gaps:
            if first > done:
                parts.append((place, place + _size(text[done:first]), row))
            if last > done:
                done, place = last, place + _size(text[done:last])
        if place < end:
            parts.append((place, end, row))
    starts, ends, rows = np.array(parts, np.int64).reshape(-1, 3).T.copy()
    return Batch(batch.data, batch.values, starts, ends, rows)


def _size(text: str) -> int:
    return len(text.encode(errors="surrogateescape"))
