"""The quick way through JSON Lines whose text is one string in each record.

Arrow's parser takes a string byte by byte, and nearly all of such a file is in one. So a kernel lifts those strings out
and leaves a mark for each. Arrow parses the little that is left, which shows that the lines are valid, and that each
string was its record's text. Whatever is out of the ordinary is left to Python's parser.
"""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...core.arrow import string_array
from ...core.jit import inline, kernel, load_word, read_only, store_word, trailing_zeros
from ..corpus import Rows, text_buffers

_QUOTE, _BACKSLASH, _LINE_END, _U, _MARK = b'"\\\nu\x7f'
_ONES, _TOPS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)
_QUOTES, _BACKSLASHES, _SPACES = (_ONES * np.uint64(byte) for byte in b'"\\ ')
# By byte: what it stands for after a backslash, or 0; and its value as a digit, or one that no character has.
_ESCAPED, _DIGITS = np.zeros(256, np.uint8), np.full(256, 1 << 24, np.int64)
_ESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_DIGITS[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]
_LONG_STRING = re.compile(rb'"(\w+)" ?: ?"(?:[^"\\]|\\.){16384}')
_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), list: pa.list_(pa.float64())}


class Lifted(NamedTuple):
    table: pa.Table
    # The lines without their texts, and where each starts.
    rest: np.ndarray
    starts: np.ndarray

    def records_at(self, rows: Sequence[int]) -> list[Any]:
        """For the check, which can do without a record that Python cannot parse."""
        records = []
        for row in rows:
            with suppress(ValueError, RecursionError):
                line = self.rest[self.starts[row] : self.starts[row + 1]].tobytes()
                records.append(json.loads(line.decode(errors="ignore")))
        return records


def parse_lines(block: bytearray, columns: Sequence[str]) -> Lifted | None:
    """These columns of some whole lines, the first of which is the text. None if Python must read them."""
    import pyarrow.json

    found = re.compile(re.escape(json.dumps(columns[0]).encode()) + rb' ?: ?"').search(block, 0, block.find(_LINE_END))
    if found is None:
        return None
    data, key = read_only(np.frombuffer(block, np.uint8)), np.frombuffer(bytes(found[0]), np.uint8)
    ends, starts = np.empty((2, len(data) // len(key) + 2), np.int32)
    texts, rest = np.empty(len(data) + 8, np.uint8), np.empty(len(data) + len(ends), np.uint8)
    count = _lift(data, key, texts, ends, rest, starts)
    if not count:
        return None
    # A field that is missing may only be spelled in another case, and Python would find it.
    with suppress(pa.ArrowException, LookupError):
        (first,) = Lifted(None, rest, starts).records_at([0]) or [{}]
        schema = pa.schema([(name, _TYPES[type(first[name])]) for name in columns])
        how = pyarrow.json.ReadOptions(use_threads=False, block_size=starts[count] + 1)
        what = pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore")
        table = pyarrow.json.read_json(pa.BufferReader(pa.py_buffer(rest[: starts[count]])), how, what)
        marks, _ = text_buffers(Rows(table.select([0]).rename_columns(["text"])))
        if (
            len(table) == count
            and marks.tobytes() == bytes([_MARK]) * count
            and not any(each.null_count for each in table)
        ):
            table = table.set_column(0, columns[0], string_array(texts[: ends[count]], ends[: count + 1]))
            table.validate(full=True)
            return Lifted(table, rest, starts)
    return None


def glance_at(line: bytearray) -> dict[str, Any] | None:
    """A huge record with only the start of its one long string. Python's parser would take many times its size."""
    found = _LONG_STRING.search(line, 0, 1 << 20)
    lifted = parse_lines(line, [name := found[1].decode()]) if found else None
    if not lifted or lifted.starts[1] > 1 << 20:
        return None
    start = lifted.table[0].chunk(0).buffers()[2][: 1 << 16].to_pybytes().decode(errors="ignore")
    return lifted.records_at([0])[0] | {name: start}


@kernel
def _lift(
    data: np.ndarray, key: np.ndarray, texts: np.ndarray, ends: np.ndarray, rest: np.ndarray, starts: np.ndarray
) -> int:
    """Put the first string after `key` in each line in `texts`, and all else in `rest`. Gives the lines, or 0."""
    position = kept = lines = ends[0] = starts[0] = 0
    is_lifted = False
    while position < len(data):
        byte = rest[kept] = data[position]
        position, kept = position + 1, kept + 1
        if byte == _LINE_END:
            if not is_lifted:
                return 0
            lines, is_lifted = lines + 1, False
            starts[lines] = kept
        elif byte == _QUOTE and not is_lifted and _follows(key, data, position):
            position, ends[lines + 1] = _unescape(data, position, texts, np.int64(ends[lines]))
            if position < 0:
                return 0
            rest[kept] = _MARK
            kept, is_lifted = kept + 1, True
    return lines


@inline
def _follows(key: np.ndarray, data: np.ndarray, position: int) -> bool:
    matched = 0
    while matched < min(len(key), position) and data[position - 1 - matched] == key[len(key) - 1 - matched]:
        matched += 1
    return matched == len(key)


@inline
def _unescape(data: np.ndarray, position: int, texts: np.ndarray, end: int) -> tuple[int, int]:
    """Copy a string. Gives the place of its last quote, or -1 if it is not valid, and the end of the copy."""
    while True:
        word = load_word(data, position, len(data) - position)
        store_word(texts, end, word)
        # The lowest bit that is set is in the first quote, backslash or control character.
        special = ((word ^ _QUOTES) - _ONES | (word ^ _BACKSLASHES) - _ONES | word - _SPACES) & ~word & _TOPS
        if not special:
            position, end = position + 8, end + 8
            continue
        plain = trailing_zeros(special) >> 3
        position, end = position + plain, end + plain
        if data[position] != _BACKSLASH:
            return (position if data[position] == _QUOTE else -1), end
        if _ESCAPED[data[position + 1]]:
            texts[end] = _ESCAPED[data[position + 1]]
            position, end = position + 2, end + 1
            continue
        code, position = _code_unit(data, position), position + 6
        low = _code_unit(data, position) if 0xD800 <= code < 0xDC00 else 0
        if 0xDC00 <= low < 0xE000:
            code, position = 0x10000 + (code - 0xD800 << 10) + low - 0xDC00, position + 6
        if code > 0x10FFFF:
            return -1, end
        end = _put_utf8(code, texts, end)


@inline
def _code_unit(data: np.ndarray, position: int) -> int:
    r"""The value of \uXXXX, or one that no character has."""
    if position + 6 > len(data) or data[position] != _BACKSLASH or data[position + 1] != _U:
        return 1 << 24
    code = 0
    for digit in range(position + 2, position + 6):
        code = code * 16 + _DIGITS[data[digit]]
    return code


@inline
def _put_utf8(code: int, texts: np.ndarray, end: int) -> int:
    following = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000)
    texts[end] = (0, 0xC0, 0xE0, 0xF0)[following] | code >> 6 * following
    for index in range(1, following + 1):
        texts[end + index] = 0x80 | code >> 6 * (following - index) & 0x3F
    return end + following + 1
