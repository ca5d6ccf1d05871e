"""Gold files, in the two formats of the benchmark of Uzan et al. (2024), however a spreadsheet saved them."""

import ast
import csv
import io
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.errors import ByteSpanError, warn
from ..core.inputs import protect
from ..core.output import printable
from ..core.paths import PathLike
from ..corpus.files.file import File
from ..corpus.formats.delimited import find_header
from ..corpus.formats.stream import as_utf8, decoding_error, encoding_of

_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_DECIMAL_POINT = re.compile(r"[+-]?(?=[.,]?\d)([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?([eE][+-]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?(?=[.,]?\d)([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?([eE][+-]?\d+)?")
_DIGIT_GROUPING = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_SEGMENTS = "Gold_standard_segmentation"
_STRING = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_STRINGS = re.compile(_STRING)
_LIST = re.compile(rf"[\[(]\s*(?:(?:{_STRING})\s*(?:,\s*|(?=[\])])))*[\])]")
_PLAIN_LIST = re.compile(r"\['[^'\\\n]*'(?:, '[^'\\\n]*')*\]")
_IS_WORD = {"w": True, "word": True, "n": False, "nonword": False, "non-word": False}


def _read_cells(path: PathLike, encoding: str | None, names: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    """The header that has one of these names, and the rows below it."""
    file = File.at(os.path.expanduser(path))
    protect(file.path, is_data=True)
    stored = b"".join(file.chunks(file.open))
    encoding = encoding_of(stored, encoding)
    utf8 = b"".join(as_utf8(iter([stored]), encoding))
    try:
        lines = io.StringIO(utf8.decode(), newline="").readlines()
        found = find_header(lines, ",;\t|", [name.lower() for name in names], csv.QUOTE_NONE)
        line, separator, _ = found or (1, ",", [])
        header, *rows = csv.reader(lines[line - 1 :] or [""], delimiter=separator, skipinitialspace=True)
    except UnicodeDecodeError:
        raise decoding_error(file.name, utf8, encoding) from None
    except csv.Error as error:
        raise ByteSpanError(f"{file.name} cannot be read as CSV ({error}). Check its quotes.") from None
    return header, rows


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


class GoldTable:
    """The named columns as trimmed text. Empty rows, comments and other columns are passed over."""

    def __init__(self, path: PathLike, names: Sequence[str], encoding: str | None) -> None:
        self.file = printable(os.fspath(path))
        header, rows = _read_cells(path, encoding, names)
        keys = list(map(_key, header))
        for name in names:
            if (count := keys.count(_key(name))) != 1:
                raise ByteSpanError(
                    f"{self.file} has {'several columns' if count else 'no column'} named {name}. "
                    f"It must be a CSV file with the columns {', '.join(names)}."
                )
        places = [keys.index(_key(name)) for name in names]
        # The number of each row that is kept, counted from the header.
        self._numbers: list[int] = []
        self.columns: dict[str, list[str]] = {name: [] for name in names}
        for number, cells in enumerate(rows, 1):
            cells = [cell.strip() for cell in cells]
            # Joining files with `cat` repeats the header.
            if not any(cells) or list(map(_key, cells)) == keys:
                continue
            if len(cells) <= max(places) or any(cells[len(header) :]):
                if cells[0].startswith("#"):
                    continue
                raise ByteSpanError(
                    f"{self.file}, row {number}: it has {len(cells)} cells and the header {len(header)}. "
                    "Check that the file is whole, and quote cells that hold the delimiter."
                )
            self._numbers.append(number)
            for place, column in zip(places, self.columns.values(), strict=True):
                column.append(cells[place])
        for name, column in self.columns.items():
            if _CONTROL.search("".join(column)):
                row = next(row for row, cell in enumerate(column) if _CONTROL.search(cell))
                raise self.error(row, name, "with a line end or control code. Remove that, or close an open quote.")

    def error(self, row: int, column: str, problem: str) -> ByteSpanError:
        value = self.columns[column][row]
        return ByteSpanError(f"{self.file}, row {self._numbers[row]}: {column} is {value[:80]!r}, {problem}")

    def report_skipped(self, rows: Sequence[int], reason: str) -> None:
        """Warn of rows that cannot be used, or refuse the file if that is all of them."""
        if len(rows) == len(self._numbers):
            raise ByteSpanError(f"{self.file} has no usable word: " + (f"every row {reason}." if rows else "no rows."))
        if rows:
            first, total = self._numbers[rows[0]], len(self._numbers)
            warn(f"{self.file}: skipped {len(rows):,} of {total:,} rows, starting with row {first}. Each {reason}.")

    def numbers(self, column: str) -> np.ndarray:
        """The column as floats, with NaN where a value is missing."""
        try:
            values = np.array(self.columns[column], np.float64)
        except ValueError:
            values = self._formatted_numbers(column)
        # The bound keeps the sums of squares in a correlation finite.
        if too_large := np.flatnonzero(np.abs(values) > 1e100).tolist():
            raise self.error(too_large[0], column, "which is too large. Correct it, or leave the cell empty.")
        return values

    def _formatted_numbers(self, column: str) -> np.ndarray:
        cells = self.columns[column]
        filled = {
            row: _DIGIT_GROUPING.sub("", cell.removesuffix("%").rstrip())
            for row, cell in enumerate(cells)
            if cell.lower() not in _MISSING
        }
        not_point = [row for row, cell in filled.items() if not _DECIMAL_POINT.fullmatch(cell)]
        not_comma = [row for row, cell in filled.items() if not _DECIMAL_COMMA.fullmatch(cell)]
        if not_point and not_comma:
            both = sorted(set(not_point) & set(not_comma))
            row = (both or min(not_point, not_comma, key=len))[0]
            raise self.error(row, column, "which is not a number like the others. Correct it, or leave the cell empty.")
        with_comma = [row for row, cell in filled.items() if "," in cell]
        if with_comma and not not_point and not not_comma:
            raise self.error(with_comma[0], column, "where the comma may mark decimals or thousands. Write 1234.5.")

        marks = str.maketrans(",", ".", ".") if not_point else str.maketrans("", "", ",")
        values = np.full(len(cells), np.nan)
        for row, cell in filled.items():
            values[row] = float(cell.translate(marks)) / (100 if cells[row].endswith("%") else 1)
        return values


class Segmentation(NamedTuple):
    word: str
    segments: list[str]
    origin: str


class LexicalDecisions(NamedTuple):
    spellings: list[str]
    is_word: np.ndarray
    response_times: np.ndarray
    accuracies: np.ndarray


def parse_segments(cell: str) -> list[str] | None:
    """The strings of a list written as Python prints one, or None for anything else. Nothing is executed.

    >>> parse_segments("['dog', \\"'s\\"]"), parse_segments("['dog'] * 2")
    (['dog', "'s"], None)
    """
    if _PLAIN_LIST.fullmatch(cell):
        return cell.split("'")[1::2]
    if not _LIST.fullmatch(cell):
        return None
    try:
        return [ast.literal_eval(string) if "\\" in string else string[1:-1] for string in _STRINGS.findall(cell)]
    except (SyntaxError, ValueError):
        return None


def read_morphology(path: PathLike, encoding: str | None = None) -> list[Segmentation]:
    table = GoldTable(path, ["Word", _SEGMENTS, "Origin"], encoding)
    gold, skipped = [], []
    for row, (word, cell, origin) in enumerate(zip(*table.columns.values(), strict=True)):
        segments = parse_segments(cell) if cell else []
        if segments is None:
            raise table.error(row, _SEGMENTS, "which is not a list of strings. Write it as ['motor', 'car'].")
        # Where the spelling changes (happy + ness), the word has no place that is the boundary.
        if word and origin and "".join(segments) == word:
            gold.append(Segmentation(word, list(filter(None, segments)), origin))
        else:
            skipped.append(row)
    table.report_skipped(skipped, "has an empty cell, or segments that do not join up to its word")
    return gold


def read_lexical_decisions(path: PathLike, encoding: str | None = None) -> LexicalDecisions:
    table = GoldTable(path, ["spelling", "lexicality", "rt", "accuracy"], encoding)
    spellings = table.columns["spelling"]
    kinds = table.columns["lexicality"]
    for row, kind in enumerate(kinds):
        if kind and kind.lower() not in _IS_WORD:
            raise table.error(row, "lexicality", "which is not known. Write W for a word and N for a nonword.")
    times = table.numbers("rt")
    accuracies = table.numbers("accuracy")
    usable = np.array([bool(spelling and kind) for spelling, kind in zip(spellings, kinds, strict=True)], bool)
    usable &= ~np.isnan(times) & ~np.isnan(accuracies)
    table.report_skipped(np.flatnonzero(~usable).tolist(), "has a missing value")

    rows = np.flatnonzero(usable).tolist()
    is_word = np.array([_IS_WORD[kinds[row].lower()] for row in rows])
    gold = LexicalDecisions([spellings[row] for row in rows], is_word, times[usable], accuracies[usable])
    for kind, chosen in (("words (W)", is_word), ("nonwords (N)", ~is_word)):
        for column, values in (("rt", gold.response_times), ("accuracy", gold.accuracies)):
            if len(np.unique(values[chosen])) < 2:
                raise ByteSpanError(
                    f"{table.file} has too few usable {kind}: a correlation needs at least two with different {column}."
                )
    return gold
