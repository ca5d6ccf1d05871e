"""CSV and TSV. Arrow parses them, with every cell as text, so "NA" and "007" survive. Ours is finding the header."""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from ...core.errors import ByteSpanError
from ..fields import AS_TEXT_ADVICE, normal_name
from ..files.file import as_stream
from .stream import HEAD_BYTES, Format, Stream

_BLOCK_BYTES = 4 << 20
# The separator of a table of one column, and a last row that comes out whole only if every quote has closed.
_NO_SEPARATOR, _LAST_CELL = "\x1f", "\x1ebytespan\x1e"
_NAME, _NUMBER = re.compile(r"[^\W\d][\w.-]{0,39}"), re.compile(r"\s*[-+]?\d[\d.,]*\s*")
_QUOTED_CELL = re.compile(r'(?<![^\t\r\n])"[^"]*(?:""[^"]*)*(?:"(?![^\t\r\n])|\Z)')


def find_header(
    lines: list[str], separators: str, names: Collection[str], quoting: Any
) -> tuple[int, str, list[str]] | None:
    """The header's last line, its separator and its cells.

    It is the first row that has one of the names, or that is all names and as wide as the rows below. Failing that, it
    is such a row of short phrases, or else a lone name on the first line.
    """
    found = []
    for separator in separators:
        reader = csv.reader(lines, delimiter=separator, quoting=quoting)
        rows = [(reader.line_num, row) for row in islice(reader, 200) if "".join(row).strip()]
        for place, (line, row) in enumerate(rows[:10]):
            cells, below = [cell.strip('"') for cell in row if cell.strip()], [each for _, each in rows[place + 1 :]]
            fits = len(cells) > 1 and sum(len(each) != len(row) for each in below[:-1]) <= len(below) / 10
            are_names = all(map(_NAME.fullmatch, cells))
            if any(_NUMBER.fullmatch(cell) for cell in cells) and (
                place or not set(map(normal_name, cells)) & set(names)
            ):
                continue
            if set(map(normal_name, cells)) & set(names) or (fits and are_names):
                found.append((0, line, -len(row), separator, row))
            # A label comes again below, and a name does not.
            elif fits and all(len(cell.split()) < 5 and all(cell not in each for each in below) for cell in cells):
                found.append((1, line, -len(row), separator, row))
            elif are_names and len(cells) == 1 and not place:
                found.append((2, line, -len(row), separator, row))
    if not found:
        return None
    _, line, _, separator, row = min(found, key=lambda each: each[:3])
    return line, separator if row[1:] else _NO_SEPARATOR, row


def _read(stream: Stream) -> Iterator[pa.Table]:
    import pyarrow.compute as pc
    import pyarrow.csv

    head, name = stream.head[: HEAD_BYTES - 1].decode(errors="surrogateescape"), stream.file.name
    if not head.strip():
        return
    # Many TSV files quote nothing. It shows in quotes that no writer of quoted cells would leave.
    is_unquoted = stream.format == "tsv-unquoted" or (stream.format == "tsv" and '"' in _QUOTED_CELL.sub("", head))
    lines = re.findall(r"[^\r\n]*(?:\r\n|[\r\n])|[^\r\n]+", head.replace("\0", " "))
    wanted = [normal_name(each) for each in stream.wanted] or ["text"]
    separators = {"csv": ",;\t|", "tsv": "\t,;|", "tsv-unquoted": "\t"}[stream.format]
    header = find_header(lines, separators, wanted, csv.QUOTE_NONE if is_unquoted else csv.QUOTE_MINIMAL)
    if header is None:
        fix = f'Add one that calls the column of documents "text", or {AS_TEXT_ADVICE}'
        raise ByteSpanError(f"{name}, line 1: found no header row. {fix}.")
    line, separator, cells = header
    stripped = [cell.strip() for cell in cells]
    if stripped.count(wanted[0]) > 1:
        raise ByteSpanError(f"{name}, line {line}: two columns are called {wanted[0]!r}. Rename one.")
    if cells[1:] and all(cell.startswith(" ") for cell in cells[1:]):
        raise ByteSpanError(f"{name}, line {line}: a space follows each {separator!r}. Save the file without those.")
    columns = [cell if cell and cell not in stripped[:at] else f"column_{at + 1}" for at, cell in enumerate(stripped)]
    bad_quote = (
        f"{name}: a quoted cell does not end where it should, or the file is cut off. Write a quote inside a cell "
        'as "". If quotes have no special meaning in a table with tabs, pass format="tsv-unquoted" '
        "(--format tsv-unquoted)."
    )
    # Arrow would drop such quotes in silence.
    try:
        list(csv.reader([*lines[line:], '"'], delimiter=separator, strict=not is_unquoted))
    except csv.Error as error:
        if "expected after" in str(error):
            raise ByteSpanError(bad_quote) from None

    faults = []

    def skip_or_stop(row: Any) -> str:
        if row.text.strip(f' \t"{separator}'):
            faults.append(row)
            stream.reading.skip("records")
        return "error" if faults and stream.reading.strict else "skip"

    file = as_stream(chain(stream.chunks, [f"\n{separator.join([_LAST_CELL] * len(cells))}\n".encode()]))
    file.read(len("".join(lines[:line]).encode(errors="surrogateescape")))
    how = pyarrow.csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES, column_names=columns)
    parsing = pyarrow.csv.ParseOptions(
        delimiter=separator,
        quote_char=not is_unquoted and '"',
        newlines_in_values=not is_unquoted,
        invalid_row_handler=skip_or_stop,
    )
    as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(columns, pa.string()), check_utf8=False)
    has_ended = False
    try:
        for table in map(pa.table, pyarrow.csv.open_csv(file, how, parsing, as_text)):
            has_ended = table[0][-1:].cast(pa.binary()).to_pylist() == [_LAST_CELL.encode()]
            table = table[: len(table) - has_ended]
            # Joining files with `cat` repeats the header.
            is_header = pc.equal(table[-1], cells[-1]) if cells[1:] and cells[-1] else None
            if is_header and pc.any(is_header).as_py():
                table = table.filter(pc.invert(pc.and_(is_header, pc.ends_with(table[0], cells[0]))))
            yield table
    except pa.ArrowInvalid as error:
        if "straddl" in str(error):
            raise ByteSpanError(
                f"{name}: a row is longer than {_BLOCK_BYTES >> 20} MiB, which is the limit for CSV, or a quote does "
                "not close. Keep longer documents in JSON Lines, Parquet or plain files."
            ) from None
        if not faults:
            raise
    if faults and stream.reading.strict and _LAST_CELL not in faults[0].text:
        raise ByteSpanError(
            f"{name}, row {faults[0].number - 1}: this row has {faults[0].actual_columns} where the header has "
            f"{len(cells)} cells. The row is cut off, or a cell with a separator or a line end in it needs double "
            'quotes. errors="skip" (--errors skip) goes on.'
        )
    if not has_ended:
        raise ByteSpanError(bad_quote)


CSV, TSV, TSV_UNQUOTED = Format(_read, (".csv",)), Format(_read, (".tsv", ".tab")), Format(_read)
