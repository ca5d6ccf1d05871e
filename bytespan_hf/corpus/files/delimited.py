"""CSV and TSV as spreadsheets and scripts write them. Every cell is read as text, so "NA" and "007" survive."""

import csv
import importlib.util
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, TextIO

from ...core import limits
from ...core.errors import ByteSpanError, warn
from ..fields import fold, is_number
from ..reading import Reading
from ..records import Record
from ..source import check_document_size, too_long

SAMPLE_CHARS = 1 << 18
# A quoted cell with this much in it that looks like whole rows has lost its closing quote.
RUNAWAY_CHARS = 1 << 24
# The header is sought among this many rows that are not blank.
_HEADER_ROWS, _HEADER_CHARS = 10, 1 << 12
# A table of one column has no delimiter. This one is never in decoded text.
_ONE_COLUMN = "\ud800"
# The last one may be cut short by the end of the sample.
_QUOTED_CELL = re.compile(r'(?<![^\t\r\n])"[^"]*(?:""[^"]*)*(?:"(?![^\t\r\n])|\Z)')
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
    sample, size = [], 0
    for line in lines:
        sample.append(line)
        if (size := size + len(line)) > SAMPLE_CHARS:
            break
    if not any(line.strip() for line in sample):
        return
    layout = _find_header(sample, name, format, fold(text_column or "text"))
    names = [cell.strip() for cell in layout.header]
    width = len(_trimmed(names))
    names = [cell if cell and cell not in names[:i] else f"column_{i + 1}" for i, cell in enumerate(names[:width])]
    if layout.header.count(text_column or "text") > 1:
        raise ByteSpanError(
            f"{name}, line {layout.line}: two columns are called {text_column or 'text'!r}. Rename one."
        )

    def watched() -> Iterator[str]:
        """Or the parser would take in the rest of the file, at four bytes a character, before it gave up."""
        swallowed, delimiter = 0, layout.dialect["delimiter"]
        for number, line in enumerate(islice(chain(sample, lines), layout.line, None), layout.line + 1):
            if number == start:
                swallowed = 0
            elif (
                line.count(delimiter) == len(layout.header) - 1 and (swallowed := swallowed + len(line)) > RUNAWAY_CHARS
            ):
                raise _csv.Error("runaway")
            yield line

    rows = _csv.reader(watched(), **layout.dialect)
    start = layout.line + 1
    try:
        for row in rows:
            if width == len(row) == 1 and not row[0].strip(" \t"):
                yield start, {names[0]: ""}
            elif len(row) == width or (len(row) > width and not "".join(row[width:]).strip()):
                # Joining files with `cat` repeats the header.
                if width == 1 or [row[0].lstrip("\ufeff"), *row[1:]] != layout.header:
                    yield start, dict(zip(names, row, strict=False))
            elif "".join(row).strip() and not reading.strict:
                reading.skip("records")
            elif "".join(row).strip():
                raise ByteSpanError(
                    f"{name}, line {start}: this row has {len(row)} where the header has {width} cells. "
                    "The row is cut off, or a cell with a delimiter or a line end in it needs double quotes. "
                    "--errors skip goes on."
                )
            start = layout.line + rows.line_num + 1
    except _csv.Error as error:
        if "field limit" in str(error):
            raise too_long(f"{name}, line {start}") from None
        if "NUL" in str(error):
            raise ByteSpanError(
                f"{name}, line {start}: Python 3.10 cannot read NUL in CSV. Use 3.11 or later, or JSON Lines."
            ) from None
        problem = "the file ends inside a quoted cell, so it may be cut off" if "end of data" in str(error) else None
        if "runaway" in str(error):
            problem = f"a quote opens here, and has not closed {rows.line_num + layout.line - start:,} lines later"
        other = "tsv-unquoted" if layout.dialect["delimiter"] == "\t" or format == "tsv" else "text"
        raise ByteSpanError(
            f"{name}, line {start}: {problem or 'a quoted cell does not end where it should'}. "
            f'Write a quote inside a cell as "", or pass --format {other} if quotes have no special meaning here.'
        ) from None


def _lines(stream: TextIO, name: str) -> Iterator[str]:
    number = 1
    parts: list[str] = []
    # In parts, so that a file with no line end is refused before it fills the memory.
    while part := stream.readline(SAMPLE_CHARS):
        if parts and parts[-1][-1] == "\r" and part != "\n":
            yield "".join(parts)
            parts, number = [], number + 1
        if part[-1] != "\n":
            parts.append(part)
            check_document_size((len(parts) - 2) * SAMPLE_CHARS, f"{name}, line {number}")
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


def _parse(sample: list[str], dialect: dict[str, Any]) -> list[tuple[int, list[str]]]:
    """The rows of the sample that are not blank, each with its last line."""
    reader = _csv.reader(sample, **{**dialect, "strict": False})
    rows = []
    with suppress(_csv.Error):
        for row in reader:
            if "".join(row).strip():
                rows.append((reader.line_num, row))
    return rows


def _quotes_are_text(sample: list[str]) -> bool:
    """Many TSV files quote nothing. It shows in quotes that no writer of quoted cells would leave."""
    tabs = [line.count("\t") for line in sample if line.strip()]
    if len(set(tabs[tabs.index(max(tabs)) :])) > 1:
        return False
    return '"' in _QUOTED_CELL.sub("", "".join(sample))


def _layouts(sample: list[str], format: str) -> Iterator[_Header]:
    """Every way to read the start of the file, likeliest first."""
    delimiters = {"csv": ",;\t|", "tsv": "\t,;|", "tsv-unquoted": "\t"}[format] + _ONE_COLUMN
    if declared := re.fullmatch(r'"?sep=([^"\r\n])"?\s*', sample[0]):
        delimiters, sample = declared[1], ["", *sample[1:]]
    unquoted = format == "tsv-unquoted" or (format == "tsv" and _quotes_are_text(sample))
    for delimiter in delimiters:
        quoting = csv.QUOTE_NONE if unquoted and delimiter in ("\t", _ONE_COLUMN) else csv.QUOTE_MINIMAL
        dialect = {"delimiter": delimiter, "quoting": quoting, "strict": True}
        rows = _parse(sample, dialect)[:200]
        for index, (line, header) in enumerate(rows[:_HEADER_ROWS]):
            if len(header) == 1 and delimiter != _ONE_COLUMN and not declared:
                continue
            spaced = len(header) > 1 and all(cell.startswith(" ") for cell in header[1:])
            below = (_parse(sample, {**dialect, "skipinitialspace": True})[:200] if spaced else rows)[index + 1 :]
            fits = [len(_trimmed(row)) <= len(_trimmed(header)) <= len(row) for _, row in below]
            yield _Header(
                {**dialect, "skipinitialspace": spaced},
                [cell.strip().strip('"') for cell in header] if spaced else header,
                line,
                [row for _, row in rows[:index]],
                sum(fits) / len(fits) if fits else 1.0,
            )


def _filled(row: Iterable[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _are_names(cells: list[str]) -> bool:
    return bool(cells) and all(_NAME.fullmatch(cell.strip()) for cell in cells)


def table_format(start: str, text_column: str, is_expected: bool) -> str | None:
    """For a file whose name does not say. Unless a table `is_expected`, it must have tabs and the text column."""
    first_line = start[:_HEADER_CHARS].partition("\n")[0].rstrip("\r")
    for delimiter, format in (("\t", "tsv"), (",", "csv"), (";", "csv"))[: 3 if is_expected else 1]:
        cells = [cell.strip('"') for cell in first_line.split(delimiter)]
        if len(cells) > 1 and all(re.fullmatch(r"([\w.-]+( [\w.-]+)?)?", cell) for cell in cells):
            if text_column in map(fold, cells):
                return format
            # The last row may be cut short.
            rows = _parse(start.splitlines(keepends=True), {"delimiter": delimiter})[:-1] if is_expected else []
            if len(rows) > 1 and all(len(row) == len(cells) for _, row in rows):
                return format
    return None


def _find_header(sample: list[str], name: str, format: str, text_column: str) -> _Header:
    layouts = list(_layouts(sample, format))
    # A row below the first is data, whatever a cell says, if it has a number or stands under a header as wide.
    named = [
        layout
        for layout in layouts
        if text_column in map(fold, layout.header)
        and not (layout.titles and any(map(is_number, layout.header)))
        and not any(
            len(_filled(row)) >= len(_filled(layout.header)) > 1 and _are_names(_filled(row)) for row in layout.titles
        )
    ]
    if named:
        layout = min(named, key=lambda layout: (layout.fit < 0.5, layout.line))
    else:
        tables = [layout for layout in layouts if len(_filled(layout.header)) > 1 and layout.fit >= 0.9]
        columns = [layout for layout in layouts if not layout.titles and _are_names(_filled(layout.header)[:1])]
        # A lone name on the first line heads one column, unless a row of names follows it.
        headed = [layout for layout in tables if _are_names(_filled(layout.header))]
        choices = [layout for layout in headed + columns + tables if not _hides_rows(layout)]
        if not choices or any(is_number(cell) or len(cell) > 80 for cell in choices[0].header):
            raise ByteSpanError(
                f'{name}, line 1: found no header row. Add one that calls the column of documents "text", '
                "or pass --format text to read the file as plain text."
            )
        layout = choices[0]
    if _hides_rows(layout):
        warn(f"{name}: line {layout.line} is read as the header, and the lines above as titles.")
    return layout


def _hides_rows(layout: _Header) -> bool:
    """Whether what stands above the header could be data rather than a title."""
    width = len(_filled(layout.header))
    return len(layout.titles) > 3 if width == 1 else any(len(_filled(row)) >= width for row in layout.titles)
