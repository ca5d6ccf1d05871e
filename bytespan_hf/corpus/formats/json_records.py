"""JSON Lines, and other JSON: an array or a run of records, which are streamed, or one object that holds them."""

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, islice
from typing import Any

from ...core.errors import ByteSpanError
from ...core.parallel import imap
from ..corpus import TABLE_BYTES, check_document_size, stored_bytes
from ..fields import AS_TEXT_ADVICE, SHAPES, find_column
from ..files.file import HEAD_BYTES
from ..records import Part, Record, in_batches
from .json_lines import Lifted, glance_at, parse_lines
from .stream import Format, Stream

# What stands between records. Joining files with `cat` leaves byte-order marks there.
_BETWEEN = re.compile(r"[\s,\ufeff]*")
_BLANK = re.compile(rb"(\xef\xbb\xbf)?\s*")
# Two lines that start as records do; and an array, an indented object, or records with a comma or a CR between them.
_LINES = re.compile(rb'\s*(\{[^\n]*\}|"[^\n]*")\s*\n\s*(\xef\xbb\xbf)?[{"]')
_NO_LINES = re.compile(rb"\s*(\[|\{\s*\n|\{[^\n]*\}(,\s*\n|\r\{))")
_DECODER = json.JSONDecoder()
# Fewer bytes are not worth loading a kernel for.
_QUICK_BYTES = 2 * HEAD_BYTES
# The kernel is so quick that with less at a time, the Python around it would hold up the threads.
_BLOCK_BYTES = 5 * TABLE_BYTES // 2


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
    text = stream.columns and stream.columns.text
    columns = stream.columns.needed if stream.columns and text and text.column else []

    def parse(numbered: tuple[int, bytearray]) -> Lifted | bytearray:
        number, block = numbered
        is_worth_it = number > 0 or len(block) >= _QUICK_BYTES
        return (columns and is_worth_it and parse_lines(block, columns)) or block

    line, blocks = 1, _whole_lines(stream, _BLOCK_BYTES if columns else 0)
    for parsed in imap(parse, enumerate(blocks), stream.threads if columns else 1):
        if isinstance(parsed, Lifted):
            assert text and stream.columns
            if not stream.columns.signals:
                stream.reading.check_records(parsed.table[0], text, parsed.records_at)
            # Tables of the usual size are passed on as they are, and others would be measured row by row.
            step = -(-len(parsed.table) // (1 + stored_bytes(parsed.table) // TABLE_BYTES))
            yield from (parsed.table.slice(row, step) for row in range(0, len(parsed.table), step))
            line += len(parsed.table)
        elif stream.is_look and len(parsed) > 8 * TABLE_BYTES and (record := glance_at(parsed)):
            yield [(line, record)]
        else:
            yield from in_batches(_records_of(parsed, line, stream))
            line += parsed.count(b"\n")


def _whole_lines(stream: Stream, most: int) -> Iterator[bytearray]:
    """Blocks that grow to about `most` bytes. The first is small, for whoever takes only a look."""
    held, size, line_start = bytearray(), min(most, _QUICK_BYTES), 0
    for chunk in stream.ended_chunks():
        end = chunk.rfind(b"\n") + 1
        line_start = len(held) + end if end else line_start
        if end and line_start >= size:
            held += memoryview(chunk)[:end]
            yield held
            held, size, line_start = bytearray(memoryview(chunk)[end:]), most, 0
        else:
            held += chunk
        check_document_size(len(held) - line_start, stream.file.name)
    if held:
        # An empty line at the end would leave the whole block to Python.
        yield held[:-1] if held.endswith(b"\n\n") else held


def _records_of(block: bytearray, line: int, stream: Stream) -> Iterator[Record]:
    start = 0
    while end := block.find(b"\n", start) + 1:
        try:
            if not _BLANK.fullmatch(block, start, end):
                yield line, _as_record(json.loads(_decoded(block, start, end)), stream)
        except (ValueError, RecursionError) as error:
            if stream.reading.strict:
                raise _fault(stream, line, error) from None
            stream.reading.skip("lines")
        start, line = end, line + 1


def _decoded(block: bytearray, start: int, end: int) -> str:
    return str(memoryview(block)[start:end], "utf-8", "surrogateescape").removeprefix("\ufeff")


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
    is_object, values = stream.head().lstrip().startswith(b"{"), _values(stream)
    first = list(islice(values, 2))
    if len(first) == 1 and is_object:
        first = [(first[0][0], each) for each in _unwrap(first[0][1], stream.wanted)]
    for line, value in chain(first, values):
        try:
            yield line, _as_record(value, stream)
        except ValueError as error:
            raise _fault(stream, line, error) from None


def _unwrap(whole: dict[str, Any], wanted: Sequence[str]) -> list[Any]:
    """The records of a file that is one object: a table as pandas writes it, {"data": [records]}, or one record."""
    text_name = next(iter(wanted), "text")
    key = find_column(text_name, whole)
    # A chat is one record, though it holds a list, and so is an object that a dotted path leads into.
    roots = [name.split(".")[0] for name in wanted or SHAPES]
    if any(find_column(root, whole) for root in roots) and (not key or key.lower() in SHAPES):
        return [whole]
    if rows := _rows_of_table(whole, key):
        return rows
    lists = [each for each in whole.values() if each and isinstance(each, list) and isinstance(each[0], dict | str)]
    if key or len(lists) != 1:
        return [whole]
    (items,) = lists
    if isinstance(items[0], dict) and find_column(text_name, items[0]):
        return items
    # Its own text may outweigh its list, as in {"content": "...", "tags": ["news"]}.
    own = sum(len(str(value)) for value in whole.values() if isinstance(value, str | dict))
    return items if any(size > own for size in accumulate(len(str(item)) for item in items)) else [whole]


def _rows_of_table(whole: dict[str, Any], key: str | None) -> list[Any]:
    """Empty unless it is in one of pandas' layouts, or is a list for each column. `key` is that of the text."""
    if isinstance(whole.get("columns"), list) and isinstance(whole.get("data"), list):
        return [dict(zip(map(str, whole["columns"]), row, strict=False)) for row in whole["data"]]
    if all(label.isdigit() and isinstance(row, dict) for label, row in whole.items()):
        return list(whole.values())
    columns = {}
    for name, cells in whole.items():
        if isinstance(cells, list) or (isinstance(cells, dict) and all(map(str.isdigit, cells))):
            columns[name] = list(cells.values()) if isinstance(cells, dict) else cells
    if key in columns:
        columns = {name: cells for name, cells in columns.items() if len(cells) == len(columns[key])}
    elif key or not 1 < len(columns) == len(whole) or len(set(map(len, columns.values()))) > 1:
        return []
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _read(stream: Stream) -> Iterator[Part]:
    """Names are often wrong, so the first lines decide, if they can."""
    if _LINES.match(stream.head()) or (stream.format == "jsonl" and not _NO_LINES.match(stream.head())):
        return _read_lines(stream)
    return in_batches(_records(stream))


JSON, JSON_LINES = Format(_read, (".json",), unit="line"), Format(_read, (".jsonl", ".ndjson", ".jl"), unit="line")
