"""Several files, or a dataset on the Hub, as one corpus."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pyarrow as pa
from typing_extensions import Unpack

from ...core.errors import ByteSpanError, check_choice
from ...core.output import printable
from ...core.parallel import batched, imap
from ...core.paths import PathLike, Paths, could_be_hub_name, similar_path
from ...core.progress import Advance
from ..corpus import TABLE_BYTES, Columns, Corpus, Rows, stored_bytes, text_table
from ..fields import TextColumn, named_fields
from ..formats import FORMATS, SUFFIXES
from ..formats.stream import decoding_error
from ..objects import as_corpus
from ..origin import MAX_NAMES, Origin, add_accounts, joint_origin
from ..reading import ErrorHandling, PassLog, Reading
from ..records import as_strings, distinct_names
from ..sections import sections
from .choosing import counts_among, open_matches
from .data_file import DataFile, FileOptions
from .discovery import Finder
from .file import ARCHIVE_NAME, COMPRESSED_SUFFIXES, File, Opener, opened
from .splits import choose, size_of


class ReadOptions(TypedDict, total=False):
    """The keywords of `read_files`, which every function that takes files hands on."""

    text_column: TextColumn
    encoding: str | None
    format: str | None
    config_name: str | None
    split: str | None
    errors: ErrorHandling | None
    exclude: Paths | None


def read_files(
    paths: Paths,
    *,
    text_column: TextColumn = None,
    encoding: str | None = None,
    format: str | None = None,
    config_name: str | None = None,
    split: str | None = None,
    errors: ErrorHandling | None = "strict",
    exclude: Paths | None = None,
) -> Corpus:
    r"""Open files as one corpus, which every function of this package takes in place of a dataset.

    The start of every file is checked now, so that most mistakes show before any long work.

    Args:
        paths: Files, folders, archives, globs, URLs, "-" for standard input, or the name of one Hub dataset.
        text_column: The field with the text, as a name or a dotted path, or a list of fields to join. Each file gives
            those of them that it has. By default it is "text", or else the field with clearly the most text.
        encoding: The encoding of files that are neither UTF-8 nor UTF-16, such as "cp1252".
        format: "text", "json", "jsonl", "csv", "tsv", "tsv-unquoted", "parquet", "arrow", "notebook" or "wet". By
            default, each file's format follows from its content and its name.
        config_name: The configuration of a Hub dataset or a dataset folder.
        split: The split of a Hub dataset or a folder. By default it is "train", or the only one.
        errors: For damaged text: "strict" stops, "replace" puts U+FFFD in its place, and "skip" leaves out its record
            or line.
        exclude: Patterns, as in a .gitignore, to leave out of folders and archives. A `Path` stands for itself.

    Returns:
        A corpus that streams its rows each time that it is read.

    Raises:
        ByteSpanError: If a path is missing, a file cannot be read, or it is not clear which field holds the text.

    >>> import pathlib
    >>> _ = pathlib.Path("news.csv").write_text("ID;Text\n1;Hello, world\n")
    >>> [rows.table.to_pylist() for rows in read_files("news.csv").read(["text"])]
    [[{'text': 'Hello, world'}]]
    """
    options: Any = {name: value for name, value in locals().items() if name != "paths"}
    return open_files(paths, **options).corpus()


class OpenFiles:
    """What some paths stand for: files that have been looked at, a dataset on the Hub, or files of `counts`."""

    def __init__(self, reading: Reading, split: str | None = None) -> None:
        self.reading, self._split = reading, split
        self.files: list[DataFile] = []
        self.counts: list[File] = []
        self.from_hub: Corpus | None = None

    def of(self, files: list[DataFile]) -> "OpenFiles":
        """Only these files, with an account of their own."""
        some = OpenFiles(self.reading.fresh(), self._split)
        some.files = files
        return some

    def corpus(self, threads: int = 1, log: PassLog | None = None) -> Corpus:
        if self.from_hub:
            return self.from_hub
        files = [file for file in self.files if file.columns.stored]
        # Many files share one map of columns.
        maps = list(dict.fromkeys(file.columns for file in files))
        log = log or PassLog(self.reading)

        def read(columns: Columns) -> Iterator[Rows]:
            yield from _read(files, columns, log.start(), threads)
            log.finish()

        columns = distinct_names(each.columns for each in maps) or ["text"]
        signals = {name: fit for each in maps for name, fit in each.signals.items()}
        is_piped = any(file.file.size is None for file in files)
        size = None if is_piped else size_of([file.file for file in files])
        return Corpus(columns, read, partial(self._origin, files, log), size, not is_piped, signals, self._by_name)

    def _origin(self, files: list[DataFile], log: PassLog) -> Origin:
        """`files` are those that are not empty."""
        stored = [file.origin() for file in files if file.schema is not None]
        shared = joint_origin(stored if len(stored) == len(files) else [*stored, Origin()])
        formats = Counter(file.format for file in self.files)
        sizes = {"files": len(self.files), "plain_files": formats["text"], "formats": formats}
        fields = [each.text.account for each in {file.columns for file in files} if each.text]
        shared = replace(shared, reading=add_accounts(sizes, *fields, log.account()))
        if shared.dataset:
            return shared
        names = [file.file.base_name for file in self.files]
        if len(names) > MAX_NAMES:
            names[MAX_NAMES - 1 :] = [f"and {len(names) - MAX_NAMES + 1:,} more"]
        return replace(shared, files=shared.files or names, split=shared.split or self._split)

    def _by_name(self) -> dict[str, Corpus]:
        """A corpus for each name, up to its first dot."""
        named: dict[str, list[DataFile]] = {}
        for file in self.files:
            others = named.setdefault(label := file.file.base_name.partition(".")[0], [])
            if others and others[0].file.suffix != file.file.suffix:
                labelled = " ".join(f"{each.suffix[1:] or label}={each.name}" for each in (others[0].file, file.file))
                raise ByteSpanError(
                    f"{others[0].file.name} and {file.file.name} both have the label {label!r}, which is a file's "
                    f"name up to its first dot. Give each its own, as in {labelled}, or as "
                    "{label: read_files(path)} in Python."
                )
            others.append(file)
        return {label: self.of(files).corpus() for label, files in named.items()}


def open_files(paths: Paths, may_be_counts: bool = False, **options: Unpack[ReadOptions]) -> OpenFiles:
    for name in options.keys() - ReadOptions.__annotations__:
        meant = get_close_matches(name, ReadOptions.__annotations__, 1)
        advice = f"Did you mean {meant[0]!r}?" if meant else f"Choose from: {', '.join(ReadOptions.__annotations__)}."
        raise ByteSpanError(f"There is no option {name!r} for reading files. {advice}")
    given, exclude = _as_paths(paths, "Files"), _as_paths(options.get("exclude") or (), "Files to exclude")
    names = [os.fspath(path) for path in given]
    if not names:
        raise ByteSpanError("No files were given. Give files, folders, globs, or the name of a Hub dataset.")
    encoding, format, errors = options.get("encoding"), options.get("format"), options.get("errors") or "strict"
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError, ValueError):
        raise ByteSpanError(f"The encoding (--encoding) {encoding!r} is not known. Give one such as cp1252.") from None
    if format is not None:
        check_choice("format", format := str(format).lower(), FORMATS)
    split, config = options.get("split"), options.get("config_name")
    found = OpenFiles(Reading(errors, syntax_is_wanted=format == "text"), split)
    if len(given) == 1 and isinstance(given[0], str) and _is_hub_name(given[0], is_hinted=bool(split or config)):
        if encoding or format or any(isinstance(pattern, str) for pattern in exclude):
            raise ByteSpanError(
                f"There is no file or folder {names[0]!r}. If it is a Hub dataset, leave out encoding (--encoding), "
                "format (--format) and exclude (--exclude)."
            )
        found.from_hub = _read_hub(names[0], config, split, options.get("text_column"), errors)
        return found
    finder = Finder(found.reading, exclude, split, config)
    matches = finder.find(names)
    found.counts = counts_among(matches) if may_be_counts else []
    if not found.counts:
        for_each = FileOptions(named_fields(options.get("text_column")), encoding, format, errors)
        found.files = open_matches(matches, for_each, finder)
    return found


def _as_paths(paths: Any, what: str) -> list[PathLike]:
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]
    for path in given:
        if not isinstance(path, str | os.PathLike):
            raise ByteSpanError(f"{what} are given by their paths, not as {type(path).__name__}.")
    return given


def _is_hub_name(path: str, is_hinted: bool) -> bool:
    """A configuration or a split is a hint that it is."""
    if os.path.lexists(path) or path.startswith("_") or not could_be_hub_name(path) or ARCHIVE_NAME.fullmatch(path):
        return False
    if path.lower().endswith((*SUFFIXES, *COMPRESSED_SUFFIXES, ".md")) or similar_path(path):
        return False
    return is_hinted or ("/" in path and not os.path.lexists(os.path.dirname(path)))


def _read_hub(name: str, config: str | None, split: str | None, text_column: TextColumn, errors: str) -> Corpus:
    """Downloaded once into the `datasets` cache, since training may read its data more than once."""
    import datasets

    try:
        data = datasets.load_dataset(name, config, split=split)
    # The clients raise many unrelated types, which differ between their versions.
    except Exception as error:
        raise ByteSpanError(
            f"There is no file or folder {name!r} in {printable(os.getcwd())}. Check the path. If you meant a Hub "
            f"dataset, it did not load: {printable(' '.join(str(error).split())[:600]).rstrip('.')}. Check config_name "
            "(--config-name) and split (--split); a private one needs `hf auth login`."
        ) from error
    if split is None:
        data = data[split := choose("split", None, list(map(str, data)), "train", name)]
    corpus = as_corpus(data, text_column, errors)
    return replace(corpus, origin=lambda: replace(corpus.origin(), dataset=name, config=config, split=split, files=()))


def _read(files: Sequence[DataFile], columns: Columns, reading: Reading, threads: int) -> Iterator[Rows]:
    # Every file is checked before the first is read.
    for stored, name in {file.columns: file.file.name for file in files}.items():
        stored.select(columns, name)
    openers = (open_file for _, open_file in opened(file.file for file in files))
    # The bytes that were read since the last rows.
    steps: list[int] = []
    for is_document, run in groupby(files, lambda file: FORMATS[file.format].is_document):
        own = zip(run, openers, strict=False)
        if is_document:
            parts = _documents(own, reading, threads, steps.append)
        else:
            parts = _joined(_records(own, reading, threads, steps.append, columns))
        for rows in parts:
            yield replace(rows, input_bytes=sum(steps))
            steps.clear()


_Opened = Iterable[tuple[DataFile, Opener]]


class _Section(NamedTuple):
    text: np.ndarray
    # Its entry for `Rows.documents`, and the number of its file's bytes that come before it.
    number: int
    start: int
    owner: DataFile


def _documents(files: _Opened, reading: Reading, threads: int, advance: Advance) -> Iterator[Rows]:
    """Small files share a table, since every table costs the later stages a little."""

    def each_section() -> Iterator[_Section]:
        for file, open_file in files:
            start = 0
            for text, number in sections(file.parts(open_file, None, reading, 1, advance)):
                yield _Section(text, number, start, file)
                start += len(text)

    def checked(batch: list[_Section]) -> tuple[list[_Section], pa.Table, bool]:
        table = text_table([section.text for section in batch])
        return batch, table, as_strings(table[0]) is not None

    batches = batched(each_section(), lambda section: len(section.text), TABLE_BYTES)
    for batch, table, is_valid in imap(checked, batches, threads):
        if not is_valid:
            table = text_table([_mended(section, reading) for section in batch])
        reading.check_documents(table, [section.owner.file.base_name for section in batch].__getitem__)
        numbers = np.array([section.number for section in batch])
        name = _name_for(batch[0].owner.file.name, batch[-1].owner.file.name)
        yield Rows(table, 0, name, 0, numbers if numbers.any() else None)


def _name_for(first: str | None, last: str | None) -> str | None:
    return first if first == last else f"the files from {first}"


def _mended(section: _Section, reading: Reading) -> bytes:
    """A file is too much to lose for one bad byte, so what "skip" leaves out here is a line."""
    text, file = section.text.tobytes(), section.owner
    lines = text.splitlines(keepends=True)
    for index, line in enumerate(lines):
        if line.decode(errors="ignore").encode() != line:
            if reading.strict:
                raise decoding_error(file.file.name, text, file.encoding, section.start)
            lines[index] = reading.mend(line, "lines") or b""
    return b"".join(lines)


def _records(files: _Opened, reading: Reading, threads: int, advance: Advance, columns: Columns) -> Iterator[Rows]:
    for file, open_file in files:
        chosen = file.columns.select(columns, file.file.name)
        parts = file.parts(open_file, None if columns is None else chosen, reading, threads, advance)
        yield from chosen.rows(parts, reading, file.where, file.file.name, takes_new_fields=columns is None)


def _joined(parts: Iterable[Rows]) -> Iterator[Rows]:
    """Small tables become one."""
    for batch in batched(parts, lambda rows: stored_bytes(rows.table) + 1000, TABLE_BYTES // 2):
        for _, run in groupby(batch, lambda rows: rows.packed().schema):
            first, *others = run
            if others:
                table = pa.concat_tables(rows.packed() for rows in [first, *others]).combine_chunks()
                first = Rows.unpacked(table, first.first_row, _name_for(first.file, others[-1].file))
            yield first
