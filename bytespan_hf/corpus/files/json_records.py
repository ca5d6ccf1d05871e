"""JSON and JSON Lines, streamed: a run of records, or an array of them, whichever the file holds."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, TextIO

from ...core.errors import ByteSpanError
from ..account import Damage
from ..columns import find_column
from ..fields import SHAPES
from ..records import Record
from ..sizes import check_document_size

READ_CHARS = 1 << 18
# Joining files with `cat` leaves byte-order marks between records.
_NOT_SPACE = re.compile(r"[^ \t\r\n\ufeff]")
_DECODER = json.JSONDecoder()


class _RecordError(ByteSpanError):
    """One record is at fault, and the next line may be sound."""


class _Scanner:
    """Takes one JSON value at a time from a stream, and holds little more than that value."""

    def __init__(self, stream: TextIO, name: str) -> None:
        self._stream, self._name = stream, name
        self._buffer, self.index = "", 0
        self._line, self._counted = 1, 0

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
        where, held = f"{self._name}, line {self.line()}", len(self._buffer) - self.index
        # Doubling keeps the time for a long value linear.
        parts = [self._buffer[self.index :]]
        size = 0
        while size <= held and (more := self._stream.read(READ_CHARS)):
            parts.append(more)
            size += len(more)
            check_document_size(held + size - 2 * READ_CHARS, where)
        self._buffer, self.index, self._counted = "".join(parts), 0, 0
        return size > 0

    def next_character(self) -> str:
        """Move to the next character that is not white space, and return it; "" at the end."""
        while not (match := _NOT_SPACE.search(self._buffer, self.index)):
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
        first, below = self.line(), self._buffer.count("\n", self.index, self.index + offset)
        record = f" in the record that starts on line {first}" if below else ""
        raise _RecordError(
            f"{self._name}, line {first + below}: not valid JSON{record} "
            f"({problem.removesuffix(' at')}, near {near!r}). Mend the record, or pass --format text to read the file "
            "as plain text. In JSON Lines, --errors skip goes on."
        )


def read_json(stream: TextIO, name: str, fields: Sequence[str], damage: Damage) -> Iterator[Record]:
    scanner, text_column = _Scanner(stream, name), next(iter(fields), "text")
    first = True
    while character := scanner.next_character():
        if character == "[" and (first or damage.strict):
            yield from _array(scanner, name, text_column)
        else:
            try:
                line, value = scanner.line(), scanner.value()
                alone = first and isinstance(value, dict) and not scanner.next_character()
                if character == "{" and not alone:
                    yield line, value
                else:
                    items = _unwrap(value, fields) if alone else value if character == "[" else [value]
                    yield from (_record(item, name, line, text_column) for item in items)
            except _RecordError:
                if damage.strict:
                    raise
                _skip_damage(scanner, damage)
        first = False


def _skip_damage(scanner: _Scanner, damage: Damage) -> None:
    """Go on to the next line that starts an object: any other may be the rest of the broken one."""
    while True:
        scanner.skip_line()
        damage.skip("lines")
        if scanner.next_character() in ("{", ""):
            return


def _array(scanner: _Scanner, name: str, text_column: str) -> Iterator[Record]:
    scanner.index += 1
    while (character := scanner.next_character()) not in ("]", ""):
        line = scanner.line()
        yield _record(scanner.value(), name, line, text_column)
        if (character := scanner.next_character()) == ",":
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
        'Write each as {"text": ...}, or pass --format text to read the file as plain text.'
    )


def _unwrap(whole: dict[str, Any], fields: Sequence[str]) -> list[Any]:
    """The records of a file that is one object: {"data": [records]}, a table by columns, or one record."""
    key = find_column(next(iter(fields), "text"), whole)
    roots = [field.split(".")[0] for field in fields] or SHAPES
    # One chat is one record, though it holds a list.
    if any(find_column(root, whole) for root in roots) and (key is None or find_column(key, SHAPES)):
        return [whole]
    text = None if key is None else whole[key]
    if isinstance(text, list):
        columns = {name: cells for name, cells in whole.items() if isinstance(cells, list) and len(cells) == len(text)}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if isinstance(text, dict) and all(label.isdigit() for label in text):
        # The default of pandas: {column: {row label: value}}.
        return [{name: cells.get(label) for name, cells in whole.items() if isinstance(cells, dict)} for label in text]
    lists = [
        items for items in whole.values() if isinstance(items, list) and items and isinstance(items[0], dict | str)
    ]
    if key is not None or len(lists) != 1:
        return [whole]
    has_text = isinstance(lists[0][0], dict) and find_column(next(iter(fields), "text"), lists[0][0])
    return [whole] if _is_record(whole, (str,) if has_text else (str, dict)) else lists[0]


def _is_record(whole: dict[str, Any], kinds: tuple[type, ...]) -> bool:
    """Whether the object's own text outweighs its lists, as in {"content": "...", "tags": ["news"]}."""
    own = sum(len(str(value)) for value in whole.values() if isinstance(value, kinds))
    items = (item for value in whole.values() if isinstance(value, list) for item in value)
    return not any(size > own for size in accumulate(len(str(item)) for item in items))
