"""CSV and TSV as spreadsheets and scripts write them. Every cell is read as text, so "NA" and "007" survive."""

import csv
import importlib.util
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, TextIO

from ...core import limits
from ...core.errors import ByteSpanError, warn
from ...core.parallel import batched
from ..fields import AS_TEXT_ADVICE, is_number, normal_name
from ..reading import Reading
from ..records import Record
from ..source import check_document_size, too_long

HEAD_CHARS = 1 << 18
# A quoted cell with this much in it that looks like whole rows has lost its closing quote.
RUNAWAY_CHARS = 1 << 24
# The header is sought among this many rows that are not blank.
_HEADER_ROWS, _HEADER_CHARS = 10, 1 << 12
# A table of one column has no delimiter. This one is never in decoded text.
_ONE_COLUMN = "\ud800"
# The last one may be cut short by the end of the head.
_QUOTED_CELL = re.compile(r'(?<![^\t\r\n])"[^"]*(?:""[^"]*)*(?:"(?![^\t\r\n])|\Z)')
_MOST_WORDS_IN_A_NAME = 4
_NAME = re.compile(r"[^\W\d][\w.-]{0,39}")


@dataclass(frozen=True)
class _Header:
    dialect: dict[str, Any]
    header: list[str]
    # The line on which the header ends.
    line: int
    # The cells of the rows above it, and the share of the rows below it that fit it.
    titles: list[list[str]]
    fit: float
    # Whether one of its cells comes again below it, as a label does and a name does not.
    recurs: bool


def _parser_of_our_own() -> Any:
    """A second copy of the parser behind `csv`. Its limit of 128 KB on a field is one setting for all who share it."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(limits.MAX_DOCUMENT_BYTES)
    return module


_csv = _parser_of_our_own()


def read_delimited(
    stream: TextIO, name: str, format: str, text_column: str | None, reading: Reading
) -> Iterator[Record]:
    lines = _lines(stream, name)
    head = next(batched(lines, len, HEAD_CHARS + 1), [])
    if not any(line.strip() for line in head):
        return
    layout = _find_header(head, name, format, normal_name(text_column or "text"))
    if layout.header.count(text_column or "text") > 1:
        raise ByteSpanError(
            f"{name}, line {layout.line}: two columns are called {text_column or 'text'!r}. Rename one."
        )
    columns = _column_names(layout.header)
    width = len(columns)

    for line, row in _rows(islice(chain(head, lines), layout.line, None), layout, name, format):
        if width == len(row) == 1 and not row[0].strip(" \t"):
            yield line, {columns[0]: ""}
        elif len(row) == width or (len(row) > width and not "".join(row[width:]).strip()):
            # Joining files with `cat` repeats the header.
            if width == 1 or [row[0].lstrip("\ufeff"), *row[1:]] != layout.header:
                yield line, dict(zip(columns, row, strict=False))
        elif "".join(row).strip():
            if reading.strict:
                raise ByteSpanError(
                    f"{name}, line {line}: this row has {len(row)} where the header has {width} cells. "
                    "The row is cut off, or a cell with a delimiter or a line end in it needs double quotes. "
                    'errors="skip" (--errors skip) goes on.'
                )
            reading.skip("records")


def read_table(
    stream: TextIO, name: str, best_header: Callable[[list[list[str]]], int]
) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """For a table with known columns: its header, which the caller picks from the possible ones, and its rows."""
    lines = _lines(stream, name)
    head = next(batched(lines, len, HEAD_CHARS + 1), [""])
    layouts = list(_layouts(head, "csv", 5 * _HEADER_ROWS))
    layout = layouts[best_header([each.header for each in layouts])]
    # Its cells are names and numbers, so spaces around their quotes mean nothing.
    layout = replace(layout, dialect=layout.dialect | {"skipinitialspace": True, "strict": False})
    return layout.header, _rows(islice(chain(head, lines), layout.line, None), layout, name, None)


def _column_names(header: list[str]) -> list[str]:
    """A column with no name, or with that of an earlier one, is named for its place."""
    cells = _trimmed([cell.strip() for cell in header])
    return [cell if cell and cell not in cells[:index] else f"column_{index + 1}" for index, cell in enumerate(cells)]


def _rows(lines: Iterator[str], layout: _Header, name: str, format: str | None) -> Iterator[tuple[int, list[str]]]:
    """Parse the lines below the header. Each row comes with the number of its first line."""
    delimiter = layout.dialect["delimiter"]
    first_line = layout.line + 1
    # The parser skips the spaces that start a row as it does those after a delimiter, but they are text.
    indent = ""

    def until_a_quote_runs_away() -> Iterator[str]:
        """Without this, the parser would take in the rest of the file, at four bytes a character, and then give up."""
        nonlocal indent
        swallowed = 0
        for number, line in enumerate(lines, layout.line + 1):
            if number == first_line:
                swallowed = 0
                indent = line[: len(line) - len(line.lstrip(" "))] if layout.dialect["skipinitialspace"] else ""
            elif line.count(delimiter) == len(layout.header) - 1:
                swallowed += len(line)
                if swallowed > RUNAWAY_CHARS:
                    raise _csv.Error("runaway")
            yield line

    # If the first cell of several lines is text, the file is taken to mean the others too.
    has_long_cells = False
    parser = _csv.reader(until_a_quote_runs_away(), **layout.dialect)
    try:
        for row in parser:
            lines_later = layout.line + parser.line_num - first_line
            if lines_later and not has_long_cells:
                has_long_cells = True
                delimiters = sum(cell.count(delimiter) for cell in row)
                if delimiters == lines_later * (len(row) - 1) > 1:
                    warn(
                        f"{name}, line {first_line}: a quote opens here, and makes one cell of {lines_later:,} more "
                        'lines that look like rows. If they are, write the quote as """", and the closing one too.'
                    )
            yield first_line, [indent + row[0], *row[1:]] if indent and row else row
            first_line = layout.line + parser.line_num + 1
    except _csv.Error as error:
        other_format = "tsv-unquoted" if delimiter == "\t" or format == "tsv" else "text"
        lines_later = layout.line + parser.line_num - first_line
        raise _explained(str(error), f"{name}, line {first_line}", lines_later, format and other_format) from None


def _explained(error: str, where: str, lines_later: int, other_format: str | None) -> ByteSpanError:
    if "field limit" in error:
        return too_long(where)
    if "NUL" in error:
        return ByteSpanError(f"{where}: Python 3.10 cannot read the control code NUL in CSV. Remove it, or use 3.11.")
    if "end of data" in error:
        problem = "the file ends inside a quoted cell, so it may be cut off"
    elif "runaway" in error:
        problem = f"a quote opens here, and has not closed {lines_later:,} lines later"
    else:
        problem = "a quoted cell does not end where it should"
    advice = f', or pass format="{other_format}" (--format {other_format}) if quotes have no special meaning here'
    return ByteSpanError(f'{where}: {problem}. Write a quote inside a cell as ""{advice if other_format else ""}.')


def _lines(stream: TextIO, name: str) -> Iterator[str]:
    number = 1
    parts: list[str] = []
    # In parts, so that a file with no line end is refused before it fills the memory.
    while part := stream.readline(HEAD_CHARS):
        if parts and parts[-1][-1] == "\r" and part != "\n":
            yield "".join(parts)
            parts, number = [], number + 1
        if part[-1] != "\n":
            parts.append(part)
            check_document_size((len(parts) - 2) * HEAD_CHARS, f"{name}, line {number}")
            continue
        if parts:
            part, parts = "".join([*parts, part]), []
        yield part
        number += 1
    if parts:
        yield "".join(parts)


def _trimmed(row: list[str]) -> list[str]:
    """Spreadsheets pad rows with empty cells."""
    return row[: max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)]


def _parse(head: list[str], dialect: dict[str, Any]) -> list[tuple[int, list[str]]]:
    """The rows of the head that are not blank, each with its last line."""
    reader = _csv.reader(head, **{**dialect, "strict": False})
    rows = []
    with suppress(_csv.Error):
        for row in reader:
            if "".join(row).strip():
                rows.append((reader.line_num, row))
    return rows


def _quotes_are_text(head: list[str]) -> bool:
    """Many TSV files quote nothing. It shows in quotes that no writer of quoted cells would leave."""
    tabs = [line.count("\t") for line in head if line.strip()]
    if len(set(tabs[tabs.index(max(tabs)) :])) > 1:
        return False
    # Lines that are all as wide are rows, even if two of them happen to hold a quote.
    spans_lines = max(tabs) > 0 and any(
        "\n" in cell and cell[-1] == '"' for cell in _QUOTED_CELL.findall("".join(head))
    )
    return spans_lines or '"' in _QUOTED_CELL.sub("", "".join(head))


def _layouts(head: list[str], format: str, header_rows: int = _HEADER_ROWS) -> Iterator[_Header]:
    """Every way to read the start of the file, likeliest first."""
    delimiters = {"csv": ",;\t|", "tsv": "\t,;|", "tsv-unquoted": "\t"}[format] + _ONE_COLUMN
    declared = re.fullmatch(r'"?sep=([^"\r\n])"?\s*', head[0])
    if declared:
        delimiters, head = declared[1], ["", *head[1:]]
    unquoted = format == "tsv-unquoted" or (format == "tsv" and _quotes_are_text(head))
    for delimiter in delimiters:
        quoting = csv.QUOTE_NONE if unquoted and delimiter in ("\t", _ONE_COLUMN) else csv.QUOTE_MINIMAL
        dialect = {"delimiter": delimiter, "quoting": quoting, "strict": True}
        rows = _parse(head, dialect)[:200]
        for index, (line, header) in enumerate(rows[:header_rows]):
            if len(header) == 1 and delimiter != _ONE_COLUMN and not declared:
                continue
            spaced = len(header) > 1 and all(cell.startswith(" ") for cell in header[1:])
            below = (_parse(head, {**dialect, "skipinitialspace": True})[:200] if spaced else rows)[index + 1 :]
            fits = [len(_trimmed(row)) <= len(_trimmed(header)) <= len(row) for _, row in below]
            yield _Header(
                {**dialect, "skipinitialspace": spaced},
                [cell.strip().strip('"') for cell in header] if spaced else header,
                line,
                [row for _, row in rows[:index]],
                sum(fits) / len(fits) if fits else 1.0,
                any(row != header and any(a == b != "" for a, b in zip(row, header, strict=False)) for _, row in below),
            )


def _filled(row: Iterable[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _are_names(cells: list[str]) -> bool:
    return bool(cells) and all(_NAME.fullmatch(cell.strip()) for cell in cells)


def table_format(start: str, text_column: str, is_expected: bool) -> str | None:
    """For a file whose name does not say. Unless a table `is_expected`, it must have tabs and the text column."""
    first_line = start[:_HEADER_CHARS].partition("\n")[0].rstrip("\r")
    formats = {"\t": "tsv", ",": "csv", ";": "csv"} if is_expected else {"\t": "tsv"}
    for delimiter, format in formats.items():
        cells = [cell.strip('"') for cell in first_line.split(delimiter)]
        if len(cells) > 1 and all(re.fullmatch(r"([\w.-]+( [\w.-]+)?)?", cell) for cell in cells):
            if text_column in map(normal_name, cells):
                return format
            # The last row may be cut short.
            rows = _parse(start.splitlines(keepends=True), {"delimiter": delimiter})[:-1] if is_expected else []
            if len(rows) > 1 and all(len(row) == len(cells) for _, row in rows):
                return format
    return None


def _find_header(head: list[str], name: str, format: str, text_column: str) -> _Header:
    layouts = list(_layouts(head, format))
    named = [layout for layout in layouts if text_column in map(normal_name, layout.header) and not _is_data(layout)]
    if named:
        layout = min(named, key=lambda layout: (layout.fit < 0.5, layout.line))
    else:
        tables = [layout for layout in layouts if len(_filled(layout.header)) > 1 and layout.fit >= 0.9]
        columns = [layout for layout in layouts if not layout.titles and _are_names(_filled(layout.header)[:1])]
        # A lone name on the first line heads one column, unless a row of names follows it.
        headed = [layout for layout in tables if _are_names(_filled(layout.header))]
        choices = [layout for layout in headed + columns + tables if not _hides_rows(layout)]
        if not choices or _is_no_header(choices[0]):
            raise ByteSpanError(
                f'{name}, line 1: found no header row. Add one that calls the column of documents "text", '
                f"or {AS_TEXT_ADVICE}."
            )
        layout = choices[0]
        if any(len(cell.split()) > _MOST_WORDS_IN_A_NAME for cell in layout.header):
            warn(f"{name}, line {layout.line} is read as the header, but looks like data. If it is, add a header.")
    if _hides_rows(layout):
        warn(f"{name}: line {layout.line} is read as the header, and the lines above as titles.")
    return layout


def _is_no_header(layout: _Header) -> bool:
    # A table of words may well hold the word "word".
    has_phrase = not _are_names(_filled(layout.header))
    return (layout.recurs and has_phrase) or any(is_number(cell) or len(cell) > 80 for cell in layout.header)


def _is_data(layout: _Header) -> bool:
    """A row below the first is data, whatever a cell says, if it has a number or stands under a header as wide."""
    if layout.titles and any(map(is_number, layout.header)):
        return True
    width = len(_filled(layout.header))
    return any(len(_filled(row)) >= width > 1 and _are_names(_filled(row)) for row in layout.titles)


def _hides_rows(layout: _Header) -> bool:
    """Whether what stands above the header could be data rather than a title."""
    width = len(_filled(layout.header))
    return len(layout.titles) > 3 if width == 1 else any(len(_filled(row)) >= width for row in layout.titles)
