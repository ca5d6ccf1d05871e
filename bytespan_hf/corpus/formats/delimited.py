"""CSV and TSV. Arrow parses them, with every cell as text, so "NA" and "007" survive.

Ours is finding the header, and checking the quotes, which Arrow would drop in silence.
"""

import csv
import io
import re
from collections.abc import Collection, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...core.errors import ByteSpanError, warn
from ...core.jit import kernel
from ...core.parallel import imap
from ..fields import AS_TEXT_ADVICE, normal_name
from .stream import Format, Stream

# Without a limit, a quote that never closes would take the rest of the file into memory.
_MAX_ROW_BYTES = 32 << 20
_SEPARATORS = {"csv": ",;\t|", "tsv": "\t,;|", "tsv-unquoted": "\t"}
# The separator of a table of one column.
_NO_SEPARATOR = "\x1f"
_NAME, _NUMBER = re.compile(r"[^\W\d][\w.-]{0,39}"), re.compile(r"\s*[-+]?\d[\d.,]*\s*")
_QUOTE, _CR, _LF = b'"\r\n'
_QUOTES_ADVICE = (
    'Write a quote inside a cell as "". If quotes have no special meaning in a table with tabs, pass '
    'format="tsv-unquoted" (--format tsv-unquoted).'
)


class _Header(NamedTuple):
    # Its last line, counted from 1.
    line: int
    separator: str
    cells: list[str]


def find_header(lines: list[str], separators: str, names: Collection[str], quoting: Any) -> _Header | None:
    """Of the likeliest rows among the first ten, it is the first, with the separator that makes it widest."""
    found: dict[tuple[int, int, int], _Header] = {}
    for separator in separators:
        reader = csv.reader(lines, delimiter=separator, quoting=quoting)
        numbered = [(reader.line_num, row) for row in islice(reader, 200) if "".join(row).strip()]
        rows = [row for _, row in numbered]
        for place, (line, row) in enumerate(numbered[:10]):
            if likeness := _likeness_to_a_header(rows, place, names):
                header = _Header(line, separator if len(row) > 1 else _NO_SEPARATOR, row)
                found.setdefault((likeness, -line, len(row)), header)
    return found[max(found)] if found else None


def _likeness_to_a_header(rows: list[list[str]], place: int, names: Collection[str]) -> int:
    """3 for a row with one of the names, or of names only. 2 for short phrases, 1 for a lone name, and else 0."""
    cells, below = [cell.strip(' "') for cell in rows[place] if cell.strip()], rows[place + 1 :]
    has_number, are_names = any(map(_NUMBER.fullmatch, cells)), all(map(_NAME.fullmatch, cells))
    if any(normal_name(cell) in names for cell in cells) and (place == 0 or not has_number):
        return 3
    if len(cells) == 1:
        return int(are_names and place == 0)
    # The last row may be cut off.
    misfits = sum(len(row) != len(rows[place]) for row in below[:-1])
    if has_number or misfits > len(below) / 10 or (place and not below):
        return 0
    if are_names:
        # One with gaps may only group the columns of the real header.
        return 2 if "\n\n" in "\n".join(rows[place]).strip() else 3
    # A label comes again below, and a name does not.
    return 2 if all(len(cell.split()) < 5 for cell in cells) and set(cells).isdisjoint(chain(*below)) else 0


def _read_header(stream: Stream, head: str) -> tuple[_Header, bool]:
    """The header, and whether quotes enclose cells."""
    name, lines = stream.file.name, io.StringIO(head.replace("\0", " "), newline="").readlines()
    # Many TSV files quote nothing. It shows in quotes that no writer of quoted cells would leave.
    are_sound = ('"' not in _quoted_cell(each).sub("", head) for each in ("\t" if "\t" in head else "\t,;"))
    is_quoted = stream.format == "csv" or (stream.format == "tsv" and any(are_sound))
    wanted = [normal_name(each) for each in stream.wanted] or ["text"]
    header = find_header(lines, _SEPARATORS[stream.format], wanted, csv.QUOTE_MINIMAL if is_quoted else csv.QUOTE_NONE)
    if header is None:
        fix = f'Add one that calls the column of documents "text", or {AS_TEXT_ADVICE}'
        raise ByteSpanError(f"{name}, line 1: found no header row. {fix}.")
    if [cell.strip() for cell in header.cells].count(wanted[0]) > 1:
        raise ByteSpanError(f"{name}, line {header.line}: two columns are called {wanted[0]!r}. Rename one.")
    # In a list of words, one quote may seem to open a cell, and another to close it.
    are_rows = {line.count(header.separator) + 1 for line in lines[header.line : -1]} == {len(header.cells)} != {1}
    if is_quoted and are_rows and any(cell.count("\n") > 1 for cell in _quoted_cell(header.separator).findall(head)):
        if stream.format == "tsv":
            return header, False
        warn(f"{name}: a quote makes one cell of several lines that look like rows. {_QUOTES_ADVICE}")
    return header, is_quoted


def _quoted_cell(separator: str) -> re.Pattern[str]:
    return re.compile(rf'(?<![^{separator}\r\n])"[^"]*(?:""[^"]*)*(?:"(?![^{separator}\r\n])|\Z)')


@kernel
def _end_of_rows(data: np.ndarray, separator: int) -> int:
    """The place of the last line end before which every quoted cell has ended properly."""
    end = 0
    # `may_close` follows a quote in a quoted cell, which either ends it or is doubled.
    starts_cell, is_in_quotes, may_close = True, False, False
    for position in range(len(data)):
        byte = data[position]
        if is_in_quotes:
            is_in_quotes, may_close = byte != _QUOTE, True
        elif byte == _QUOTE and (starts_cell or may_close):
            is_in_quotes, starts_cell = True, False
        elif byte == _LF or byte == _CR:  # noqa: SIM109
            end, starts_cell, may_close = position, True, False
        elif byte == separator:
            starts_cell, may_close = True, False
        elif may_close:
            break
        else:
            starts_cell = False
    return end


def _blocks(stream: Stream, header: _Header, is_quoted: bool) -> Iterator[tuple[bytes, int]]:
    """Whole rows, each after a line end, and the line before them.

    Arrow's own streaming reader would read ahead on a thread that cannot be stopped.
    """
    chunks, line = stream.ended_chunks(), header.line
    *_, below = re.split(rb"\r\n|[\r\n]", next(chunks), maxsplit=line)
    is_spaced = len(header.cells) > 1 and all(cell.startswith(" ") for cell in header.cells[1:])
    spaces = rf'(?m)(?:^|(?<=[{header.separator}]) *)("[^"]*(?:""[^"]*)*"?)|(?<=[{header.separator}]) +'.encode()
    held = b"\n"
    for chunk in chain([below], chunks):
        held = re.sub(spaces, rb"\1", held + chunk) if is_spaced else held + chunk
        data = np.frombuffer(held, np.uint8)
        if is_quoted and _QUOTE in held:
            end = _end_of_rows(data, ord(header.separator))
        else:
            end = max(held.rfind(_LF), held.rfind(_CR))
        yield held[: end + 1], line
        held, line = held[end:], line + int(np.count_nonzero(data[:end] == _LF))
        if len(held) > _MAX_ROW_BYTES:
            break
    if len(held) > 1:
        raise ByteSpanError(
            f"{stream.file.name}, line {line + 1}: a quoted cell does not end where it should, or the row is cut off "
            f"or longer than the limit of {_MAX_ROW_BYTES >> 20} MiB. {_QUOTES_ADVICE}"
        )


def _parse(stream: Stream, header: _Header, is_quoted: bool, block: tuple[bytes, int]) -> tuple[pa.Table, int]:
    """The rows, and the number of those that are left out for not being as wide as the header."""
    import pyarrow.csv

    content, line = block
    misfits: list[Any] = []

    def pass_over(row: Any) -> str:
        if row.text.strip(f' \t"{header.separator}'):
            misfits.append(row)
        return "skip"

    names = [cell.strip() for cell in header.cells]
    names = [name if name and name not in names[:at] else f"column_{at + 1}" for at, name in enumerate(names)]
    how = pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names)
    parsing = pyarrow.csv.ParseOptions(
        delimiter=header.separator, quote_char=is_quoted and '"', invalid_row_handler=pass_over
    )
    as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False)
    table = pyarrow.csv.read_csv(pa.BufferReader(content), how, parsing, as_text)
    if misfits and stream.reading.strict:
        before, *_ = re.split(rb"(?<=[\r\n])%b[\r\n]" % re.escape(misfits[0].text.encode()), content, maxsplit=1)
        raise ByteSpanError(
            f"{stream.file.name}, line {line + before.count(_LF)}: this row has {misfits[0].actual_columns} where the "
            f"header has {len(names)} cells. The row is cut off, or a cell with a separator or a line end in it needs "
            'double quotes. errors="skip" (--errors skip) goes on.'
        )
    return _without_headers(table, header.cells), len(misfits)


def _without_headers(table: pa.Table, cells: list[str]) -> pa.Table:
    """Joining files with `cat` repeats the header, perhaps after a byte-order mark."""
    import pyarrow.compute as pc

    if len(cells) == 1 or not cells[-1] or not pc.any(pc.starts_with(table[-1], cells[-1])).as_py():
        return table
    return table.filter(pc.invert(pc.and_(pc.ends_with(table[0], cells[0]), pc.equal(table[-1], cells[-1]))))


def _read(stream: Stream) -> Iterator[pa.Table]:
    head = stream.head().decode(errors="replace")
    if not head.strip():
        return
    header, is_quoted = _read_header(stream, head)
    parse = partial(_parse, stream, header, is_quoted)
    for table, skipped in imap(parse, _blocks(stream, header, is_quoted), stream.threads):
        stream.reading.skip("records", count=skipped)
        yield table


CSV, TSV, TSV_UNQUOTED = Format(_read, (".csv",)), Format(_read, (".tsv", ".tab")), Format(_read)
