"""JSON and JSON Lines, streamed: a run of records, or an array of them, whichever the file holds."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, TextIO

from ...core.errors import ByteSpanError
from ..fields import AS_TEXT_ADVICE, SHAPES, find_column
from ..reading import Reading
from ..records import Record
from ..source import check_document_size

READ_CHARS = 1 << 18
# Joining files with `cat` leaves byte-order marks between records.
_NOT_SPACE = re.compile(r"[^ \t\r\n\ufeff]")
_KEY = re.compile(r'("(?:[^"\\\n]|\\.){1,100}")\s*:')
_DECODER = json.JSONDecoder()


class _RecordError(ByteSpanError):
    """One record is at fault, and the next line may be sound."""


class _Scanner:
    """Takes one JSON value at a time from a stream, and holds little more than that value."""

    def __init__(self, stream: TextIO, name: str, line: int) -> None:
        self._stream, self._name = stream, name
        self._buffer, self.index = "", 0
        self._line, self._counted = line, 0

    def line(self) -> int:
        self._line += self._buffer.count("\n", self._counted, self.index)
        self._counted = self.index
        return self._line

    def error(self, problem: str) -> ByteSpanError:
        return _RecordError(f"{self._name}, line {self.line()}: {problem}")

    def skip_line(self) -> None:
        while (end := self._buffer.find("\n", self.index)) < 0:
            self.index = len(self._buffer)
            if not self._read_more():
                return
        self.index = end + 1

    def _read_more(self) -> bool:
        where = f"{self._name}, line {self.line()}"
        held = len(self._buffer) - self.index
        # Doubling keeps the time for a long value linear.
        parts = [self._buffer[self.index :]]
        size = 0
        while size <= held and (more := self._stream.read(READ_CHARS)):
            parts.append(more)
            size += len(more)
            check_document_size(held + size - 2 * READ_CHARS, where)
        self._buffer = "".join(parts)
        self.index = 0
        self._counted = 0
        return size > 0

    def next_character(self) -> str:
        """Move to the next character that is not white space, and return it; "" at the end."""
        while (match := _NOT_SPACE.search(self._buffer, self.index)) is None:
            self.index = len(self._buffer)
            if not self._read_more():
                return ""
        self.index = match.start()
        return match.group()

    def value(self) -> Any:
        while True:
            try:
                value, self.index = _DECODER.raw_decode(self._buffer, self.index)
                return value
            except json.JSONDecodeError as error:
                problem, offset = error.msg, error.pos - self.index
                # A literal or an escape that is cut short is reported at its start, a few characters back.
                at_end = problem.startswith("Unterminated") or error.pos > len(self._buffer) - 16
            except (RecursionError, ValueError):
                raise self.error("this record is nested too deeply, or has too long a number. Remove it.") from None
            if not (at_end and self._read_more()):
                break
        if problem.startswith("Unterminated") or not self._buffer[self.index + offset :].strip():
            raise self.error("the file ends inside this record, so it is cut off. Download or write it again.")
        near = self._buffer[self.index + max(0, offset - 20) : self.index + offset + 20]
        first = self.line()
        below = self._buffer.count("\n", self.index, self.index + offset)
        record = f" in the record that starts on line {first}" if below else ""
        raise _RecordError(
            f"{self._name}, line {first + below}: not valid JSON{record} "
            f"({problem.removesuffix(' at')}, near {near!r}). Mend the record, or {AS_TEXT_ADVICE}. "
            'In JSON Lines, errors="skip" (--errors skip) goes on.'
        )


def read_json(stream: TextIO, name: str, fields: Sequence[str], reading: Reading, line: int = 1) -> Iterator[Record]:
    """If the stream starts on a later `line` of its file, the lines before it held one object each."""
    scanner = _Scanner(stream, name, line)
    text_column = next(iter(fields), "text")
    first, has_objects = line == 1, line > 1
    while character := scanner.next_character():
        has_objects = has_objects or character == "{"
        if character == "[" and (first or reading.strict):
            yield from _array(scanner, name, text_column)
        else:
            try:
                line = scanner.line()
                value = scanner.value()
                if first and isinstance(value, dict) and not scanner.next_character():
                    yield from (_record(item, name, line, text_column) for item in _unwrap(value, fields))
                elif character == "{":
                    yield line, value
                else:
                    items = value if character == "[" else [value]
                    yield from (_record(item, name, line, text_column) for item in items)
            except _RecordError:
                if reading.strict:
                    raise
                _skip_damage(scanner, reading, "{" if has_objects else '{"')
        first = False


def _skip_damage(scanner: _Scanner, reading: Reading, openings: str) -> None:
    """Go on to the next line that starts as this file's records do: any other may be the rest of the broken one."""
    while True:
        scanner.skip_line()
        reading.skip("lines")
        if scanner.next_character() in openings:
            return


def _array(scanner: _Scanner, name: str, text_column: str) -> Iterator[Record]:
    scanner.index += 1
    while (character := scanner.next_character()) not in ("]", ""):
        line = scanner.line()
        yield _record(scanner.value(), name, line, text_column)
        character = scanner.next_character()
        if character == ",":
            scanner.index += 1
        elif character not in ("]", ""):
            raise scanner.error(f"not valid JSON (a comma or ] should stand before {character!r}). Mend the file.")
    if not character:
        raise scanner.error("the file ends before its array does, so it is cut off. Download or write it again.")
    scanner.index += 1


def _record(value: Any, name: str, line: int, text_column: str) -> Record:
    if isinstance(value, dict):
        return line, value
    if value is None or isinstance(value, str):
        return line, {} if value is None else {text_column: value}
    raise _RecordError(
        f"{name}, line {line}: a record must be a JSON object or a string, not {type(value).__name__}. "
        f'Write each as {{"text": ...}}, or {AS_TEXT_ADVICE}.'
    )


def _unwrap(whole: dict[str, Any], fields: Sequence[str]) -> list[Any]:
    """The records of a file that is one object: {"data": [records]}, a table as pandas writes it, or one record."""
    key = find_column(next(iter(fields), "text"), whole)
    roots = [field.split(".")[0] for field in fields] or SHAPES
    # One chat is one record, though it holds a list.
    if any(find_column(root, whole) for root in roots) and (key is None or find_column(key, SHAPES)):
        return [whole]
    rows = _rows_of_table(whole, key)
    if rows is not None:
        return rows
    lists = [each for each in whole.values() if isinstance(each, list) and each and isinstance(each[0], dict | str)]
    # Bare strings would take whatever name was asked for.
    if key is not None or len(lists) != 1 or (fields and isinstance(lists[0][0], str)):
        return [whole]
    has_text = isinstance(lists[0][0], dict) and find_column(next(iter(fields), "text"), lists[0][0])
    return [whole] if _is_record(whole, (str,) if has_text else (str, dict)) else lists[0]


def _rows_of_table(whole: dict[str, Any], key: str | None) -> list[dict[str, Any]] | None:
    names: Any = whole.get("columns")
    data: Any = whole.get("data")
    is_split = isinstance(names, list) and isinstance(data, list)
    if is_split and all(isinstance(row, list) and len(row) == len(names) for row in data):
        return [dict(zip(map(str, names), row, strict=True)) for row in data]
    if whole and all(label.isdigit() and isinstance(row, dict) for label, row in whole.items()):
        return list(whole.values())
    # A list of cells for each column, or the cells by their rows' numbers. Without a text column, all must be such.
    first = whole[key] if key is not None else next(iter(whole.values()), None)
    if not (isinstance(first, list) or (isinstance(first, dict) and all(label.isdigit() for label in first))):
        return None
    columns: dict[str, Any] = {
        name: cells for name, cells in whole.items() if type(cells) is type(first) and len(cells) == len(first)
    }
    if key is None and not 1 < len(columns) == len(whole):
        return None
    if isinstance(first, dict):
        return [{name: cells.get(label) for name, cells in columns.items()} for label in first]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _is_record(whole: dict[str, Any], kinds: tuple[type, ...]) -> bool:
    """Whether the object's own text outweighs its lists, as in {"content": "...", "tags": ["news"]}."""
    own = sum(len(str(value)) for value in whole.values() if isinstance(value, kinds))
    items = (item for value in whole.values() if isinstance(value, list) for item in value)
    return not any(size > own for size in accumulate(len(str(item)) for item in items))


def starts_with_records(start: str, suffix: str, is_expected: bool) -> bool:
    """Whether a file whose name does not say so holds JSON Lines, or other JSON that clearly has text."""
    if not re.match(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', start):
        return False
    start = start.lstrip()
    try:
        end = _DECODER.raw_decode(start)[1]
    except json.JSONDecodeError as error:
        end = -1
        if not error.msg.startswith("Unterminated") and error.pos < len(start) - 16:
            return False
    except (RecursionError, ValueError):
        return False
    line = start.partition("\n")[0]
    keys = [key[1:-1] for key in _KEY.findall(line)]
    is_one_line = (0 < end <= len(line) or line == start) and start.startswith("{")
    has_more = is_one_line and end > 0 and bool(re.match(r"[ \r]*\n\s*\{", start[end:]))
    # Shards often have no extension, and a first record that is longer than what we look at.
    may_be_shard = is_one_line and (end < 0 or not re.search("[a-z]", suffix))
    return is_expected or has_more or may_be_shard or bool(find_column("text", keys))
