"""JSON Lines, and other JSON: an array or a run of records, which are streamed, or one object that holds them."""

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate, chain, islice
from typing import Any

import pyarrow as pa

from ...core.errors import ByteSpanError
from ...core.parallel import imap
from ..corpus import check_document_size
from ..fields import AS_TEXT_ADVICE, SHAPES, find_column
from ..records import Part, Record, as_strings, in_batches
from .stream import Format, Stream

# What stands between records. Joining files with `cat` leaves byte-order marks there.
_BETWEEN = re.compile(r"[\s,\ufeff]*")
_DECODER = json.JSONDecoder()


def _fault(stream: Stream, line: int, error: Exception) -> ByteSpanError:
    cause = error.msg if isinstance(error, json.JSONDecodeError) else error
    return ByteSpanError(
        f"{stream.file.name}, line {line}: this is no valid record of JSON, or the file is cut off ({cause}). Mend it, "
        f'or {AS_TEXT_ADVICE}. In JSON Lines, errors="skip" (--errors skip) goes on.'
    )


def _as_record(value: Any, stream: Stream) -> dict[str, Any]:
    if not isinstance(value, dict | str | None):
        raise ValueError(f"a record must be an object or a string, not {type(value).__name__}")
    return value if isinstance(value, dict) else {next(iter(stream.wanted), "text"): value}


def _read_lines(stream: Stream) -> Iterator[Part]:
    """Arrow parses blocks of lines on threads. Python takes those with nested text, and any that Arrow refuses."""
    text = stream.columns and stream.columns.text
    is_flat = stream.columns and text and stream.columns.needed == [text.column]
    first = 1
    parse = partial(_parse_block, text.column if text and is_flat else None)
    for block, table in imap(parse, _whole_lines(stream), stream.threads if is_flat else 1):
        if text and table is not None:
            stream.reading.check_records(table[0], text, partial(_sample_of, block, len(table)))
            first += len(table)
            yield table
        else:
            lines = block.removesuffix(b"\n").split(b"\n")
            yield from in_batches(_records_of(lines, first, stream))
            first += len(lines)


def _whole_lines(stream: Stream) -> Iterator[bytes]:
    parts: list[bytes | memoryview] = []
    for chunk in stream.chunks:
        end = chunk.rfind(b"\n") + 1
        if end:
            yield b"".join([parts.pop(0) for _ in range(len(parts))] + [memoryview(chunk)[:end]])
        parts.append(chunk[end:])
        check_document_size(sum(map(len, parts)), stream.file.name)
    if any(parts):
        yield b"".join([parts.pop(0) for _ in range(len(parts))])


def _parse_block(column: str | None, block: bytes) -> tuple[bytes, pa.Table | None]:
    import pyarrow.json

    with suppress(pa.ArrowException):
        if column and block.startswith(b"{"):
            how = pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1)
            what = pyarrow.json.ParseOptions(
                explicit_schema=pa.schema({column: pa.string()}), unexpected_field_behavior="ignore"
            )
            table = pyarrow.json.read_json(pa.BufferReader(block), how, what)
            is_whole = len(table) == block.count(b"\n", 0, -1) + 1 and not table[0].null_count
            return block, table if is_whole and as_strings(table[0]) is not None else None
    return block, None


def _sample_of(block: bytes, count: int, rows: list[int]) -> list[Any]:
    """For the check: the records at about the places of these rows, unless they are long."""
    records = []
    for row in rows:
        start = block.rfind(b"\n", 0, len(block) * row // count + 1) + 1
        with suppress(ValueError, RecursionError):
            records.append(json.loads(block[start : start + (1 << 20)].partition(b"\n")[0]))
    return records


def _records_of(lines: list[bytes], first: int, stream: Stream) -> Iterator[Record]:
    for number, line in enumerate(lines, first):
        try:
            if line.strip():
                yield number, _as_record(json.loads(line.decode(errors="surrogateescape").lstrip("\ufeff")), stream)
        except (ValueError, RecursionError) as error:
            if stream.reading.strict:
                raise _fault(stream, number, error) from None
            stream.reading.skip("lines")


def _values(stream: Stream) -> Iterator[tuple[int, Any]]:
    """Each value with its line. Those of an array at the top come one by one."""
    chunks = codecs.iterdecode(stream.chunks, "utf-8", "surrogateescape")
    text, position, line, is_in_array, has_more = "", 0, 1, False, True
    while True:
        start = _BETWEEN.match(text, position).end()  # type: ignore[union-attr]
        line, position = line + text.count("\n", position, start), start
        if text[start : start + 1] == "[]"[is_in_array]:
            position, is_in_array = start + 1, not is_in_array
            continue
        try:
            value, position = _DECODER.raw_decode(text, start)
            yield line, value
            line += text.count("\n", start, position)
        except json.JSONDecodeError as error:
            if not has_more and start == len(text) and not is_in_array:
                return
            if not has_more or not (error.msg.startswith("Unterminated") or error.pos > len(text) - 16):
                raise _fault(stream, line + text.count("\n", start, error.pos), error) from None
            # Doubling keeps the time for a long value linear.
            check_document_size(len(text) - start, f"{stream.file.name}, line {line}")
            more = list(islice(chunks, 1 + (len(text) - start >> 20)))
            text, position, has_more = "".join([text[start:], *more]), 0, bool(more)


def _records(stream: Stream) -> Iterator[Record]:
    values = _values(stream)
    first = list(islice(values, 2))
    if len(first) == 1 and stream.head.lstrip().startswith(b"{"):
        first = [(first[0][0], each) for each in _unwrap(first[0][1], stream.wanted)]
    for line, value in chain(first, values):
        try:
            yield line, _as_record(value, stream)
        except ValueError as error:
            raise _fault(stream, line, error) from None


def _unwrap(whole: dict[str, Any], fields: Sequence[str]) -> list[Any]:
    """The records of a file that is one object: {"data": [records]}, a table as pandas writes it, or one record."""
    key = find_column(next(iter(fields), "text"), whole)
    # One chat is one record, though it holds a list.
    if any(find_column(field.split(".")[0], whole) for field in fields or SHAPES) and (
        not key or key.lower() in SHAPES
    ):
        return [whole]
    if isinstance(whole.get("columns"), list) and isinstance(whole.get("data"), list):
        return [dict(zip(map(str, whole["columns"]), row, strict=False)) for row in whole["data"]]
    if whole and all(label.isdigit() and isinstance(row, dict) for label, row in whole.items()):
        return list(whole.values())
    # A list of cells for each column, or the cells by their rows' numbers. Without a text column, all must be such.
    columns = {
        name: list(cells.values())
        for name, cells in whole.items()
        if isinstance(cells, dict) and all(map(str.isdigit, cells))
    }
    columns |= {name: cells for name, cells in whole.items() if isinstance(cells, list)}
    if key in columns or (not key and 1 < len(columns) == len(whole) and len(set(map(len, columns.values()))) == 1):
        columns = {name: cells for name, cells in columns.items() if not key or len(cells) == len(columns[key])}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    lists = [each for each in columns.values() if each and isinstance(each[0], dict if fields else dict | str)]
    if key or len(lists) != 1:
        return [whole]
    # Its own text may outweigh its list, as in {"content": "...", "tags": ["news"]}.
    has_text = isinstance(lists[0][0], dict) and find_column(next(iter(fields), "text"), lists[0][0])
    own = sum(len(str(value)) for value in whole.values() if isinstance(value, str if has_text else str | dict))
    return lists[0] if any(size > own for size in accumulate(len(str(item)) for item in lists[0])) else [whole]


def _read(stream: Stream) -> Iterator[Part]:
    """Names are often wrong, so it is JSON Lines if its first two lines start as records do and the first ends so."""
    is_lines = re.match(rb'\s*(\{[^\n]*\}|"[^\n]*")\s*\n\s*(\xef\xbb\xbf)?[{"]', stream.head)
    if is_lines or (stream.format == "jsonl" and not re.match(rb"\s*(\[|\{\s*\n)", stream.head)):
        return _read_lines(stream)
    return in_batches(_records(stream))


JSON, JSON_LINES = Format(_read, (".json",), unit="line"), Format(_read, (".jsonl", ".ndjson", ".jl"), unit="line")
