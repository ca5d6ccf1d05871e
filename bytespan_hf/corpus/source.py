"""What every kind of input looks like to the later stages: a stream of Arrow tables of about one size."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ..core import limits
from ..core.arrow import numbers_of, string_array
from ..core.errors import ByteSpanError
from ..core.progress import Progress
from ..tokenizer.pipeline import Normalize

# Rows are handed on in tables of about this many bytes of text.
TABLE_BYTES = 1 << 20
# Flags of a section of a long plain file: that there is one before it, and that there is one after it.
CONTINUES, GOES_ON = 1, 2

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a source, and where they came from."""

    table: pa.Table
    first_row: int = 0
    file: str | None = None
    # The part of the source's `total_bytes` that these rows stand for. Without a total, about their size.
    input_bytes: int = 0
    # Each row's flags as a section, if the rows are from plain files.
    sections: np.ndarray | None = None

    def where(self, index: int) -> str:
        """Name one of these rows in a message. Rows count from 0, as they do in a Dataset."""
        row = f"row {self.first_row + index}"
        return f"{self.file}, {row}" if self.file else row

    def select(self, columns: Sequence[str] | None) -> "Rows":
        return self if columns is None else replace(self, table=self.table.select(list(columns)))


class Source(ABC):
    """A corpus, one document a row. Its text column, if it has one, is called "text" and is valid UTF-8."""

    columns: list[str]
    # False for a stream that can be read only once.
    repeatable: bool = True
    # For progress bars, where it is known without reading.
    num_rows: int | None = None
    # Likewise: the size of the files, or about that of the text. The `input_bytes` of one pass add up to about that.
    total_bytes: int | None = None
    # The columns that are named as a signal or look like one, each with how its values fit the text, if that is known.
    signals: Mapping[str, str] = {}
    # The labels of its parts, if it is made of a source for each group.
    groups: Sequence[str] = ()
    # Whether it has `blocks`. Its `read` then streams it through this process.
    is_on_ray = False
    # Whether reading its blocks runs a model, which should then happen only once.
    is_scored_lazily = False

    @abstractmethod
    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        """Stream the given columns, or all of them. Null and empty rows are passed on."""

    def provenance(self) -> dict[str, Any]:
        """Where the data came from, for cards: JSON values, and never a local path.

        Keys, all optional: "dataset" (a Hub name), "config", "split", "files" (base names), "lm" (the
        `describe()` of the model that scored it), "normalizer" (what the text went through before that), "reading"
        (see `add_accounts`; whole only after a pass) and "reading_for_scoring" (the same, from when it was scored).
        """
        return {}

    def blocks(self, columns: Sequence[str]) -> Any:
        """These columns as a Ray dataset, for the cluster to work on."""
        raise NotImplementedError

    def by_file_name(self) -> "dict[str, Source] | None":
        """A source for each name, if it is made of files."""
        return None


def check_document_size(size: int, where: str) -> None:
    if size > limits.MAX_DOCUMENT_BYTES:
        raise too_long(where)


def check_document_sizes(sizes: np.ndarray, where: Callable[[int], str]) -> None:
    if sizes.max(initial=0) > limits.MAX_DOCUMENT_BYTES:
        raise too_long(where(int(sizes.argmax())))


def too_long(where: str) -> ByteSpanError:
    return ByteSpanError(
        f"{where}: a document is longer than the limit of {limits.MAX_DOCUMENT_BYTES:,} bytes. Split it into several."
    )


def stored_bytes(data: pa.Table | pa.ChunkedArray) -> int:
    try:
        return int(data.nbytes)
    except pa.ArrowTypeError:  # pyarrow 21 cannot measure string views.
        return int(data.get_total_buffer_size())


def document_sizes(table: pa.Table) -> np.ndarray:
    """Each row's bytes of text: its longest text or list of values for each byte, and its share of all else."""
    import pyarrow.compute as pc  # It is slow to import, and training on plain text does without it.

    sizes = np.ones(table.num_rows, np.int64)
    for column in table.columns:
        if column.type in (pa.string(), pa.binary(), pa.large_string(), pa.large_binary()):
            sizes = np.maximum(sizes, numbers_of(pc.binary_length(column)))
        elif isinstance(column.type, _LISTS) and pa.types.is_primitive(column.type.value_type):
            sizes = np.maximum(sizes, numbers_of(pc.list_value_length(column)))
        else:
            sizes = sizes + stored_bytes(column) // max(1, table.num_rows)
    return sizes


def split_table(table: pa.Table, size: int) -> Iterator[pa.Table]:
    """Parts with about this much text. They are equal, so that a table just over the size leaves no sliver."""
    sizes = document_sizes(table)
    ends = np.cumsum(sizes)
    total = sizes.sum()
    count = max(1, round(total / size))
    cuts = np.unique([0, *(np.searchsorted(ends, np.arange(1, count) * (total / count)) + 1), len(ends)])
    return (table.slice(start, stop - start) for start, stop in pairwise(cuts))


@contextmanager
def writing_scratch() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ByteSpanError(
            f"Cannot write a temporary file in {tempfile.gettempdir()}: {error}. Set TMPDIR to a folder with more room."
        ) from error


@contextmanager
def repeatable(source: Source, columns: Sequence[str] | None = None) -> Iterator[Source]:
    """The source itself if it can be read again, or else one that keeps these columns in a temporary file."""
    if source.repeatable:
        yield source
    else:
        # It has no name, so not even a kill leaves it behind.
        with tempfile.TemporaryFile() as file:
            yield _Spool(source, columns, file)


class InMemory(Source):
    """Rows that are all at hand."""

    def __init__(self, parts: list[Rows], provenance: dict[str, Any], columns: list[str]) -> None:
        self._parts, self._provenance = parts, provenance
        self.columns = columns
        self.total_bytes = sum(rows.input_bytes for rows in parts)

    @classmethod
    def of(cls, source: Source, progress: Progress, stage: str) -> "InMemory":
        parts = []
        with progress.stage(stage, source.total_bytes) as advance:
            for rows in source.read():
                parts.append(rows)
                advance(rows.input_bytes)
        return cls(parts, source.provenance(), source.columns)

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        return (rows.select(columns) for rows in self._parts)

    def provenance(self) -> dict[str, Any]:
        return self._provenance


def text_table(texts: Sequence[bytes | np.ndarray]) -> pa.Table:
    """From valid UTF-8. A single text is not copied."""
    views = [np.frombuffer(text, np.uint8) for text in texts]
    data = views[0] if len(views) == 1 else np.concatenate(views)
    return pa.Table.from_arrays([string_array(data, np.cumsum([0, *map(len, texts)]))], ["text"])


class WrappedSource(Source):
    """Another source, changed as it is read."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.columns = source.columns
        self.signals = source.signals
        self.num_rows = source.num_rows
        self.total_bytes = source.total_bytes
        self.repeatable = source.repeatable
        self.groups = source.groups

    def provenance(self) -> dict[str, Any]:
        return self.source.provenance()


class _Spool(WrappedSource):
    """Keeps a copy of a stream on disk as it is first read, and serves later reads from the copy."""

    def __init__(self, source: Source, columns: Sequence[str] | None, file: IO[bytes]) -> None:
        super().__init__(source)
        self.columns = list(columns or source.columns)
        self.repeatable = True
        self._file, self._unread = file, source.read(columns)
        self._kept: list[tuple[int, Rows]] = []

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        for start, place in self._kept:
            self._file.seek(start)
            yield replace(place, table=pa.ipc.open_stream(self._file).read_all()).select(columns)
        for rows in self._unread:
            self._keep(rows)
            yield rows.select(columns)
        self.total_bytes = sum(place.input_bytes for _, place in self._kept)

    def _keep(self, rows: Rows) -> None:
        # A stream for each table, since the types that are inferred from Python rows may change along the way.
        with writing_scratch():
            start = self._file.seek(0, 2)
            with pa.ipc.new_stream(self._file, rows.table.schema) as writer:
                writer.write_table(rows.table)
            self._file.flush()
        self._kept.append((start, replace(rows, table=None)))


def normalized(source: Source, normalize: Normalize | None) -> Source:
    return source if normalize is None else _Normalized(source, normalize)


def normalized_table(table: pa.Table, normalize: Normalize | None) -> pa.Table:
    if normalize is None or "text" not in table.column_names:
        return table
    texts = [text and normalize(text) for text in table["text"].cast(pa.large_string()).to_pylist()]
    kind = pa.string() if table["text"].type == pa.string() else pa.large_string()
    return table.set_column(table.column_names.index("text"), "text", pa.array(texts, kind))


class _Normalized(WrappedSource):
    def __init__(self, source: Source, normalize: Normalize) -> None:
        super().__init__(source)
        self._normalize = normalize
        self.is_on_ray = source.is_on_ray

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        for rows in self.source.read(columns):
            yield replace(rows, table=normalized_table(rows.table, self._normalize))

    def provenance(self) -> dict[str, Any]:
        return super().provenance() | {"normalizer": self._normalize.description}

    def blocks(self, columns: Sequence[str]) -> Any:
        change = partial(normalized_table, normalize=self._normalize)
        return self.source.blocks(columns).map_batches(change, batch_size=None, batch_format="pyarrow")
