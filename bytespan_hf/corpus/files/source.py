"""Several files as one corpus."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import groupby
from typing import Any

import pyarrow as pa

from ...core.errors import ByteSpanError, check_choice
from ..account import ERRORS, Damage, add_accounts
from ..columns import find_column
from ..fields import TextColumn, named_fields
from ..origin import stored_origin
from ..sizes import stored_bytes
from ..source import TABLE_BYTES, Rows, Source
from .data_file import DataFile, Options
from .decoding import check_encoding
from .entries import STDIN
from .folders import Finder, PathLike
from .formats import FORMATS
from .hub import read_hub
from .paths import is_hub_name, open_files
from .schemas import conform, widen
from .streams import Advance


def as_paths(paths: PathLike | Iterable[PathLike] | None, what: str = "Files") -> list[PathLike]:
    given: list[Any] = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]
    for path in [] if paths is None else given:
        if not isinstance(path, str | os.PathLike):
            raise ByteSpanError(f"{what} are given by their paths, not as {type(path).__name__}.")
    return [] if paths is None else given


def read_files(
    paths: PathLike | Iterable[PathLike],
    *,
    text_column: TextColumn = None,
    encoding: str | None = None,
    format: str | None = None,
    config_name: str | None = None,
    split: str | None = None,
    errors: str | None = "strict",
    exclude: PathLike | Iterable[PathLike] | None = None,
) -> Source:
    r"""Open files, folders, archives, globs, URLs, "-" for standard input, or one Hub dataset, as one corpus.

    The start of every file is checked now, so that most mistakes show before any long work.

    Args:
        text_column: The field with the text, as a name or a dotted path, or a list of fields to join.
        errors: For damaged text: "strict" stops, "replace" puts U+FFFD in its place, and "skip" leaves out its record
            or line.
        exclude: Globs for what to leave out of folders and archives. A `Path` stands for itself.

    >>> import pathlib
    >>> _ = pathlib.Path("news.csv").write_text("ID;Text\n1;Hello, world\n")
    >>> [rows.table.to_pylist() for rows in read_files("news.csv").read(["text"])]
    [[{'text': 'Hello, world'}]]
    """
    given, exclude = as_paths(paths), as_paths(exclude, "Files to exclude")
    if not given:
        raise ByteSpanError("No files were given. Give files, folders, globs, or the name of a Hub dataset.")
    names = [os.fspath(path) for path in given]
    if names.count(STDIN) > 1:
        raise ByteSpanError("Standard input can be read only once. Give - only once.")
    check_encoding(encoding)
    check_choice("errors", errors := "strict" if errors is None else errors, ERRORS)
    if format is not None:
        check_choice("format", format := str(format).lower(), FORMATS)

    hinted = config_name is not None or split is not None
    if len(given) == 1 and isinstance(given[0], str) and is_hub_name(names[0], hinted=hinted):
        if encoding or format or any(isinstance(glob, str) for glob in exclude):
            raise ByteSpanError(
                f"There is no file or folder {names[0]!r}. "
                "If it is a Hub dataset, leave out --encoding, --format and --exclude."
            )
        return read_hub(names[0], config_name, split, text_column, errors)
    finder, options = Finder(exclude, split), Options(named_fields(text_column), encoding, format, errors)
    files = list(open_files(names, options, finder, config_name))
    return FileSource(files, errors, finder.account, split)


class FileSource(Source):
    def __init__(
        self, files: list[DataFile], errors: str, passed_over: dict[str, Any] | None = None, split: str | None = None
    ) -> None:
        self._names, self._split = [file.entry.base_name for file in files], split
        self._files = [file for file in files if file.columns.stored]
        # What the latest pass has met.
        self.damage = Damage(errors)
        fields = [file.columns.text.account for file in self._files if file.columns.text]
        sizes = {"files": len(files), "plain_files": sum(file.format == "text" for file in files)}
        self._account = add_accounts(sizes, *fields, passed_over or {})
        self.columns = []
        for names in dict.fromkeys(tuple(file.columns.stored) for file in self._files):
            self.columns += [name for name in names if find_column(name, self.columns) is None]
        self.columns = self.columns or ["text"]
        self.repeatable = not any(file.entry.is_piped for file in files)
        self.total_bytes = sum(file.entry.size or 0 for file in self._files) if self.repeatable else None
        counts = [file.num_rows for file in self._files if file.num_rows is not None]
        self.num_rows = sum(counts) if len(counts) == len(self._files) else None

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        if columns is not None:
            yield from self._read(columns)
            return
        schema = self._schema
        for rows in self._read(None):
            if not self.repeatable:
                schema = widen(schema, rows.table.schema)
            yield replace(rows, table=conform(rows.table, schema))

    def shares(self) -> list[list[DataFile]]:
        """The files in runs that other processes can read apart: one for each file or archive."""
        return [list(run) for _, run in groupby(self._files, lambda file: id(getattr(file.entry, "archive", file)))]

    @cached_property
    def _schema(self) -> pa.Schema:
        return reduce(widen, (schema for file in self._files for schema in file.schemas()), pa.schema([]))

    def _read(self, columns: Sequence[str] | None) -> Iterator[Rows]:
        # Every file is checked before the first is read.
        selected = {file: None if columns is None else file.columns.select(columns, file.name) for file in self._files}
        damage = self.damage = Damage(self.damage.errors)
        # The bytes that were read since the last rows.
        steps: list[int] = []
        for plain, files in groupby(self._files, lambda file: file.format == "text"):
            read = _read_plain if plain else partial(_read_tables, selected)
            for rows in read(files, damage, steps.append):
                yield replace(rows, input_bytes=sum(steps) if self.repeatable else stored_bytes(rows.table))
                steps.clear()

    def provenance(self) -> dict[str, Any]:
        origins = [stored_origin(file.provenance()) for file in self._files] or [{}]
        # What is said of the whole must be true of every file.
        shared = {key: value for key, value in origins[0].items() if all(other.get(key) == value for other in origins)}
        names = self._names if len(self._names) <= 20 else [*self._names[:19], f"and {len(self._names) - 19:,} more"]
        own = {} if "dataset" in shared else {"files": names} | ({"split": self._split} if self._split else {})
        return own | shared | {"reading": add_accounts(self._account, self.damage.account)}


def _read_plain(files: Iterable[DataFile], damage: Damage, advance: Advance) -> Iterator[Rows]:
    """Small files share a table."""
    texts: list[bytes] = []
    size = 0
    for file in files:
        for index, piece in enumerate(file.pieces(damage, advance)):
            if not texts:
                first_row, first = index, file
            texts.append(piece)
            name = first.name if file is first else f"the files from {first.name} to {file.name}"
            if (size := size + len(piece)) >= TABLE_BYTES:
                yield Rows(_text_table(texts), first_row, name)
                texts, size = [], 0
    if texts:
        yield Rows(_text_table(texts), first_row, name)


def _read_tables(
    selected: dict[DataFile, Any], files: Iterable[DataFile], damage: Damage, advance: Advance
) -> Iterator[Rows]:
    for file in files:
        row = 0
        for table in file.tables(selected[file], damage, advance):
            yield Rows(table, row, file.name)
            row += table.num_rows


def _text_table(texts: list[bytes]) -> pa.Table:
    return pa.table({"text": pa.array(texts, pa.binary()).view(pa.string())})
