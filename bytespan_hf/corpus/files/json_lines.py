"""The quick way through JSON Lines: Arrow parses blocks of lines on several threads, and makes no Python objects.

It only ever reads what is plainly one record on each line. From the first block that is anything else, `json_records`
takes over, and gives the same documents and messages as it would have alone.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...core.parallel import imap
from ..reading import Reading
from ..records import ColumnMap, in_batches, is_valid_utf8
from ..source import TABLE_BYTES
from .json_records import read_json
from .streams import as_text

_LONGEST_BLOCK_BYTES = 64 * TABLE_BYTES


class _Block(NamedTuple):
    content: bytes
    # Where each line starts and the last one ends, and a row for each. None if Arrow cannot be trusted with the block.
    edges: np.ndarray | None = None
    table: pa.Table | None = None

    def records_at(self, rows: Sequence[int]) -> list[Any]:
        assert self.edges is not None
        records = []
        for row in rows:
            # These are only looked at by the check, which can do without a record that Python cannot parse.
            with suppress(ValueError, RecursionError):
                records.append(json.loads(self.content[self.edges[row] : self.edges[row + 1]]))
        return records


def read_json_lines(
    utf8: Iterator[bytes], name: str, fields: Sequence[str], schema: pa.Schema, columns: ColumnMap, reading: Reading
) -> Iterator[pa.Table]:
    """`schema` has the stored fields that the columns need, the text first."""
    assert columns.text is not None
    blocks = imap(partial(_parse, schema=schema), _whole_lines(utf8), reading.threads)
    line = 1

    def in_python(contents: Iterator[bytes]) -> Iterator[pa.Table]:
        for batch in in_batches(read_json(as_text(contents), name, fields, reading, line)):
            yield columns.table(batch, reading, lambda number: f"{name}, line {number}")

    for block in blocks:
        if block.table is None:
            yield from in_python(chain([block.content], (later.content for later in blocks)))
            return
        if any(column.null_count for column in block.table.columns):
            # A field may be missing only in that it is spelled in another case.
            yield from in_python(iter([block.content]))
        else:
            text = block.table.column(0).combine_chunks()
            if not columns.signals:
                reading.check_records(text, columns.text, block.records_at)
            yield pa.table({name: text if name == "text" else block.table[own] for name, own in columns.stored.items()})
        line += block.table.num_rows


def _whole_lines(utf8: Iterator[bytes]) -> Iterator[bytes]:
    """Blocks that end at a line end, unless a line is very long."""
    parts: list[bytes] = []
    for chunk in utf8:
        end = chunk.rfind(b"\n") + 1
        size = sum(map(len, parts)) + end
        if (end and size >= TABLE_BYTES // 2) or size > _LONGEST_BLOCK_BYTES:
            yield b"".join([*parts, chunk[:end]])
            parts, chunk = [], chunk[end:]
        parts.append(chunk)
    if any(parts):
        yield b"".join(parts)


def _parse(content: bytes, schema: pa.Schema) -> _Block:
    import pyarrow.json

    data = np.frombuffer(content, np.uint8)
    starts = np.append(0, np.flatnonzero(data[:-1] == ord("\n")) + 1)
    if not (data[starts] == ord("{")).all():
        return _Block(content)
    how = pyarrow.json.ReadOptions(use_threads=False, block_size=len(content) + 1)
    what = pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore")
    try:
        table = pyarrow.json.read_json(pa.BufferReader(content), how, what)
    except pa.ArrowException:
        return _Block(content)
    strings = [column for column in table.columns if column.type == pa.string()]
    if table.num_rows != len(starts) or not all(map(is_valid_utf8, strings)):
        return _Block(content)
    return _Block(content, np.append(starts, len(content)), table)
