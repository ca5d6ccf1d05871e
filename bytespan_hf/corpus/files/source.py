"""Several files as one corpus."""

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import groupby
from typing import Any

import pyarrow as pa

from ...core.errors import ByteSpanError, check_choice
from ..columns import find_column
from ..source import TABLE_BYTES, Rows, Source
from .data_file import DataFile
from .decoding import check_encoding
from .formats import FORMATS
from .hub import HubSource
from .paths import find_files, is_hub_name
from .schemas import conform, widen
from .streams import STDIN

PathLike = str | os.PathLike[str]


def read_files(
    paths: PathLike | Iterable[PathLike],
    *,
    text_column: str | None = None,
    encoding: str | None = None,
    format: str | None = None,
    config_name: str | None = None,
    split: str | None = None,
) -> Source:
    r"""Open files, folders, globs, "-" for standard input, or one Hub dataset, as one corpus.

    The start of every file is checked now, so that most mistakes show before any long work.

    >>> import pathlib
    >>> _ = pathlib.Path("news.csv").write_text("ID;Text\n1;Hello, world\n")
    >>> [rows.table.to_pylist() for rows in read_files("news.csv").read(["text"])]
    [[{'text': 'Hello, world'}]]
    """
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]
    if not given:
        raise ByteSpanError("No files were given. Give files, folders, globs, or the name of a Hub dataset.")
    for path in given:
        if not isinstance(path, str | os.PathLike):
            raise ByteSpanError(f"Files are given by their paths, not as {type(path).__name__}.")
    names = [os.fspath(path) for path in given]
    if names.count(STDIN) > 1:
        raise ByteSpanError("Standard input can be read only once. Give - only once.")
    check_encoding(encoding)
    if format is not None:
        check_choice("format", format := str(format).lower(), FORMATS)

    hinted = config_name is not None or split is not None
    if len(given) == 1 and isinstance(given[0], str) and is_hub_name(names[0], hinted=hinted):
        if encoding or format:
            raise ByteSpanError(
                f"There is no file or folder {names[0]!r}. If it is a Hub dataset, leave out --encoding and --format."
            )
        return HubSource(names[0], config_name, split, text_column)
    return FileSource([DataFile(path, text_column, encoding, format) for path in find_files(names, config_name, split)])


class FileSource(Source):
    def __init__(self, files: list[DataFile]) -> None:
        self._names = [os.path.basename(file.name) for file in files]
        self._files = [file for file in files if file.columns]
        self.columns = []
        for names in dict.fromkeys(tuple(file.columns) for file in self._files):
            self.columns += [name for name in names if find_column(name, self.columns) is None]
        self.columns = self.columns or ["text"]
        self.repeatable = not any(file.piped for file in files)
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
            yield Rows(conform(rows.table, schema), rows.first_row, rows.file)

    def arguments(self) -> list[tuple[str, str | None, str | None, str | None]]:
        """What another process needs to open each file as a `DataFile`."""
        return [file.arguments for file in self._files]

    @cached_property
    def _schema(self) -> pa.Schema:
        return reduce(widen, (schema for file in self._files for schema in file.schemas()), pa.schema([]))

    def _read(self, columns: Sequence[str] | None) -> Iterator[Rows]:
        # Every file is checked before the first is read.
        selected = {file: None if columns is None else file.select(columns) for file in self._files}
        for plain, files in groupby(self._files, lambda file: file.format == "text"):
            if plain:
                yield from _read_plain(files)
                continue
            for file in files:
                row = 0
                for table in file.tables(selected[file]):
                    yield Rows(table, row, file.name)
                    row += table.num_rows

    def provenance(self) -> dict[str, Any]:
        origins = [file.provenance() for file in self._files] or [{}]
        # What is said of the whole must be true of every file.
        shared = {key: value for key, value in origins[0].items() if all(other.get(key) == value for other in origins)}
        shared = {
            key: shared[key] for key in ("dataset", "config", "split", "files", "lm", "normalizer") if key in shared
        }
        names = self._names if len(self._names) <= 20 else [*self._names[:20], f"and {len(self._names) - 20:,} more"]
        return shared if "dataset" in shared else {"files": names} | shared


def _read_plain(files: Iterable[DataFile]) -> Iterator[Rows]:
    """Small files share a table."""
    texts: list[bytes] = []
    size = 0
    for file in files:
        for index, piece in enumerate(file.pieces()):
            if not texts:
                first_row, first = index, file
            texts.append(piece.encode())
            name = first.name if file is first else f"the files from {first.name} to {file.name}"
            if (size := size + len(texts[-1])) >= TABLE_BYTES:
                yield Rows(_text_table(texts), first_row, name)
                texts, size = [], 0
    if texts:
        yield Rows(_text_table(texts), first_row, name)


def _text_table(texts: list[bytes]) -> pa.Table:
    return pa.table({"text": pa.array(texts, pa.binary()).view(pa.string())})
