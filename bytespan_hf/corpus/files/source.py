"""Several files, or a dataset on the Hub, as one corpus."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain, groupby, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...core.errors import ByteSpanError, check_choice
from ...core.inputs import protect
from ...core.output import printable
from ...core.parallel import batched
from ...core.paths import PathLike, Paths
from ..fields import TextColumn, check_all_present, distinct_names, list_names, named_fields
from ..objects import dataset_source
from ..path_info import STDIN, PathInfo
from ..provenance import add_accounts, joint_origin, stored_origin
from ..reading import ErrorHandling, Reading
from ..records import ColumnMap, conform, in_batches, widen
from ..source import CONTINUES, GOES_ON, TABLE_BYTES, Rows, Source, stored_bytes, text_table
from ..splits import choose
from .data_file import DOCUMENTS, FORMATS, JSON, DataFile, FileFormat, FileOptions
from .discovery import Finder, counts_among, find_files, is_hub_name, open_match
from .plain import Section
from .streams import Advance, check_encoding, inner_suffix, no_progress

# Python holds the GIL for about as long over a table of any size, so a large corpus goes on in larger ones.
_SMALL_TABLES, _LARGE_TABLE_BYTES = 64, 4 * TABLE_BYTES


class _OwnedTable(NamedTuple):
    table: pa.Table
    # The file of each row, or the one file of all of them.
    owners: list[DataFile]
    sections: np.ndarray | None = None


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_files`, in its order."""

    text_column: TextColumn = None
    encoding: str | None = None
    format: str | None = None
    config_name: str | None = None
    split: str | None = None
    errors: str | None = "strict"
    exclude: Paths | None = None


def as_paths(paths: Paths | None, what: str = "Files") -> list[PathLike]:
    if paths is None:
        return []
    given: list[Any] = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]
    for path in given:
        if not isinstance(path, str | os.PathLike):
            raise ByteSpanError(f"{what} are given by their paths, not as {type(path).__name__}.")
    return given


def read_files(
    paths: Paths,
    *,
    text_column: TextColumn = None,
    encoding: str | None = None,
    format: FileFormat | None = None,
    config_name: str | None = None,
    split: str | None = None,
    errors: ErrorHandling | None = "strict",
    exclude: Paths | None = None,
) -> Source:
    r"""Open files as one corpus, which every function of this package takes in place of a dataset.

    The start of every file is checked now, so that most mistakes show before any long work.

    Args:
        paths: Files, folders, archives, globs, URLs, "-" for standard input, or the name of one Hub dataset.
        text_column: The field with the text, as a name or a dotted path, or a list of fields to join. Each file gives
            those of them that it has. By default it is "text", or else the field with clearly the most text.
        encoding: The encoding of files that are neither UTF-8 nor UTF-16, such as "cp1252".
        format: By default, each file's format follows from its content and its name.
        config_name: The configuration of a Hub dataset or a dataset folder.
        split: The split of a Hub dataset or a dataset folder. By default it is "train", or the only one.
        errors: For damaged text: "strict" stops, "replace" puts U+FFFD in its place, and "skip" leaves out its record
            or line.
        exclude: Globs for what to leave out of folders and archives. A `Path` stands for itself.

    Returns:
        A corpus that streams its rows each time that it is read.

    Raises:
        ByteSpanError: If a path is missing, a file cannot be read, or it is not clear which field holds the text.

    >>> import pathlib
    >>> _ = pathlib.Path("news.csv").write_text("ID;Text\n1;Hello, world\n")
    >>> [rows.table.to_pylist() for rows in read_files("news.csv").read(["text"])]
    [[{'text': 'Hello, world'}]]
    """
    options = ReadOptions(text_column, encoding, format, config_name, split, errors, exclude)
    source = open_paths(paths, options, may_be_counts=False)
    assert isinstance(source, Source)
    return source


def open_paths(paths: Paths, options: ReadOptions, *, may_be_counts: bool, threads: int = 1) -> Source | list[PathInfo]:
    """As `read_files`, but it can also give the files of counts that the paths stand for."""
    given = as_paths(paths)
    exclude = as_paths(options.exclude, "Files to exclude")
    if not given:
        raise ByteSpanError("No files were given. Give files, folders, globs, or the name of a Hub dataset.")
    names = [os.fspath(path) for path in given]
    if names.count(STDIN) > 1:
        raise ByteSpanError("Standard input can be read only once. Give - only once.")
    check_encoding(options.encoding)
    format = None if options.format is None else str(options.format).lower()
    if format is not None:
        check_choice("format", format, FORMATS)
    errors = "strict" if options.errors is None else options.errors
    reading = Reading(errors, syntax_is_wanted=format == "text", threads=threads)

    hinted = options.config_name is not None or options.split is not None
    if len(given) == 1 and isinstance(given[0], str) and is_hub_name(names[0], hinted=hinted):
        if options.encoding or format or any(isinstance(glob, str) for glob in exclude):
            raise ByteSpanError(
                f"There is no file or folder {names[0]!r}. If it is a Hub dataset, leave out encoding (--encoding), "
                "format (--format) and exclude (--exclude)."
            )
        return read_hub(names[0], options.config_name, options.split, options.text_column, errors)

    finder = Finder(exclude, options.split)
    file_options = FileOptions(named_fields(options.text_column), options.encoding, format, errors)
    matches = find_files(names, finder, options.config_name)
    counts = counts_among(matches) if may_be_counts else []
    if counts:
        # Among counts, an earlier output cannot be told from one more shard.
        for info in [*counts, *finder.earlier_results]:
            protect(info.path)
        return counts
    files = [file for match in matches for file in open_match(match, file_options, finder)]
    for file in files:
        file.info.protect()
    check_all_present(file_options.fields, [file.columns.text for file in files if file.columns.text], files[0].name)
    reading.sizes, reading.records_as_text = finder.sizes, finder.records_as_text
    return FileSource(files, reading, finder.account, options.split)


class FileSource(Source):
    """Files that have been opened. `passed_over` is the account of those that were left out."""

    def __init__(
        self,
        files: list[DataFile],
        reading: Reading,
        passed_over: dict[str, Any] | None = None,
        split: str | None = None,
    ) -> None:
        self._names = [file.info.base_name for file in files]
        self._split = split
        self.reading = reading
        self.files = [file for file in files if file.columns.stored]
        # Many files share one map of columns.
        self._maps = list({id(file.columns): file.columns for file in self.files}.values())
        sizes = {"files": len(files), "plain_files": sum(file.format == "text" for file in files)}
        self._account = add_accounts(sizes, *(each.text.account for each in self._maps if each.text), passed_over or {})
        self.signals = {name: fit for each in self._maps for name, fit in each.signals.items()}
        self.columns = distinct_names(each.stored for each in self._maps) or ["text"]
        self.repeatable = not any(file.info.is_piped for file in files)
        self.total_bytes = sum(file.info.size or 0 for file in self.files) if self.repeatable else None
        counts = [file.num_rows for file in self.files if file.num_rows is not None]
        self.num_rows = sum(counts) if len(counts) == len(self.files) else None

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        schema = self._schema if columns is None else None
        self.reading.start()
        # The bytes that were read since the last rows.
        steps: list[int] = []
        for rows in _read(self.files, columns, self.reading, steps.append):
            table = rows.table
            if schema is not None:
                schema = schema if self.repeatable else widen(schema, table.schema)
                table = conform(table, schema)
            yield replace(rows, table=table, input_bytes=sum(steps) if self.repeatable else stored_bytes(table))
            steps.clear()
        self.reading.finish()

    def shares(self) -> list[list[DataFile]]:
        """The files in runs that other processes can read apart: one for each file or archive."""
        return [list(run) for _, run in groupby(self.files, lambda file: id(getattr(file.info, "archive", file)))]

    def by_file_name(self) -> dict[str, Source]:
        """A source for each name, up to its first dot. An empty file gets one too, so that it is not lost."""
        named: dict[str, list[DataFile]] = {name.partition(".")[0]: [] for name in self._names}
        for file in self.files:
            named[file.info.base_name.partition(".")[0]].append(file)
        for label, files in named.items():
            by_ending = {inner_suffix(file.info.base_name).lstrip("."): file.name for file in files}
            if len(by_ending) > 1:
                pairs = " ".join(f"{ending}={name}" for ending, name in by_ending.items())
                raise ByteSpanError(
                    f"{' and '.join(by_ending.values())} both have the label {label!r}, which is a file's name up to "
                    f"its first dot. Give each its own, as in {pairs}, or as {{label: read_files(path)}} in Python."
                )
        return {name: FileSource(files, self.reading.for_a_task()) for name, files in named.items()}

    @cached_property
    def _schema(self) -> pa.Schema:
        """JSON declares no types, so finding them takes a pass over it."""
        declared = {id(file.columns): file for file in self.files}.values()
        schema = reduce(widen, (file.declared_schema() for file in declared), pa.schema([]))
        in_json = [file for file in self.files if file.format in JSON and not file.info.is_piped]
        parts = _read(in_json, None, self.reading.for_a_task(), no_progress)
        return reduce(widen, (rows.table.schema for rows in parts), schema)

    def provenance(self) -> dict[str, Any]:
        shared = joint_origin([stored_origin(file.provenance()) for file in self.files] or [{}])
        names = self._names if len(self._names) <= 20 else [*self._names[:19], f"and {len(self._names) - 19:,} more"]
        own = {} if "dataset" in shared else {"files": names} | ({"split": self._split} if self._split else {})
        return own | shared | {"reading": add_accounts(self._account, self.reading.account())}


def _read(files: list[DataFile], columns: Sequence[str] | None, reading: Reading, advance: Advance) -> Iterator[Rows]:
    """Neighbours that are read alike share their tables, since every table costs the later stages a little."""
    runs = [list(run) for _, run in groupby(files, lambda file: id(file.columns))]
    # Every file is checked before the first is read.
    selected = [None if columns is None else run[0].columns.select(columns, run[0].name) for run in runs]
    for run, chosen in zip(runs, selected, strict=True):
        if run[0].format in DOCUMENTS:
            tables = _tables_of_documents(run, reading, advance)
        elif len(run) > 1:
            tables = _tables_of_small_files(run, chosen or run[0].columns, reading, advance)
        else:
            tables = (_OwnedTable(table, run) for table in run[0].tables(chosen, reading, advance))
        row = 0
        for table, owners, sections in tables:
            if "text" in table.column_names:
                reading.check_documents(table, partial(_name_of_owner, owners))
            first, last = owners[0].name, owners[-1].name
            yield Rows(table, row, first if first == last else f"the files from {first} to {last}", sections=sections)
            row += table.num_rows


def _name_of_owner(owners: list[DataFile], row: int) -> str:
    file = owners[min(row, len(owners) - 1)]
    fields = f" ({list_names(file.columns.text.account['fields'])})" if file.columns.text else ""
    return file.info.base_name + fields


def _tables_of_documents(files: list[DataFile], reading: Reading, advance: Advance) -> Iterator[_OwnedTable]:
    documents = ((text, file, flags) for file in files for text, flags in _flagged(file.documents(reading, advance)))

    def batches(limit: int) -> Iterator[list[tuple[Section, DataFile, int]]]:
        return batched(documents, lambda document: len(document[0]), limit)

    for batch in chain(islice(batches(TABLE_BYTES), _SMALL_TABLES), batches(_LARGE_TABLE_BYTES)):
        texts, owners, flags = zip(*batch, strict=True)
        yield _OwnedTable(text_table(texts), list(owners), np.array(flags, np.uint8))


def _flagged(sections: Iterator[Section]) -> Iterator[tuple[Section, int]]:
    section, flags = next(sections), 0
    for following in sections:
        yield section, flags | GOES_ON
        section, flags = following, CONTINUES
    yield section, flags


def _tables_of_small_files(
    files: list[DataFile], columns: ColumnMap, reading: Reading, advance: Advance
) -> Iterator[_OwnedTable]:
    """Each of these files has one record."""
    records = ((number, fields) for number, file in enumerate(files) for _, fields in file.records(reading, advance))
    for batch in in_batches(records):
        table = columns.table(batch, reading, lambda number: files[number].name)
        yield _OwnedTable(table, [files[number] for number, _ in batch])


def read_hub(name: str, config_name: str | None, split: str | None, text_column: TextColumn, errors: str) -> Source:
    """Downloaded once into the `datasets` cache, since training reads its data more than once."""
    import datasets

    try:
        data = datasets.load_dataset(name, config_name, split=split)
    # The clients raise many unrelated types, which differ between their versions.
    except Exception as error:
        detail = printable(" ".join(str(error).split())[:600])
        if not isinstance(error, OSError):
            raise ByteSpanError(
                f"There is no file or folder {name!r}, and the Hub dataset of that name did not load: "
                f"{detail.rstrip('.')}. Check config_name (--config-name) and split (--split)."
            ) from error
        # Nothing says that a Hub dataset was meant.
        cause = "has none of that name that you may read" if isinstance(error, FileNotFoundError) else "gave no answer"
        raise ByteSpanError(
            f"There is no file or folder {name!r} in {printable(os.getcwd())}. Check the path. "
            f"If you meant a dataset, the Hub {cause}; a private one needs `hf auth login`."
        ) from error
    if split is None:
        split = choose("split", None, list(map(str, data)), "train", name)
        data = data[split]
    source = dataset_source(data, named_fields(text_column), errors)
    stored = {key: value for key, value in source.origin.items() if key not in ("config", "files")}
    source.origin = stored | {"dataset": name, "split": split} | ({"config": config_name} if config_name else {})
    return source
