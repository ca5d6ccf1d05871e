"""What every stage reads: a `Corpus`, which is a stream of Arrow tables of about one size.

A document is a row or a plain file. A long one travels as several rows, which share a number.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ..core import limits
from ..core.arrow import number_array, numbers_of, string_array
from ..core.errors import ByteSpanError
from ..core.jit import read_only
from ..core.output import writing_scratch
from ..tokenizer.pipeline import Normalize
from .fields import find_column
from .origin import Origin, joint_origin

# Rows are handed on in tables of about this many bytes of text.
TABLE_BYTES = 1 << 20
# The columns that hold each row's group, and `Rows.documents`.
GROUP, DOCUMENT = "bytespan_group", "bytespan_document"
Columns = Sequence[str] | None
_OFFSET_TYPES = {pa.string(): np.int32, pa.binary(): np.int32, pa.large_string(): np.int64, pa.large_binary(): np.int64}


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a corpus, and where they came from."""

    table: pa.Table
    # None on a worker of a cluster, which does not know it.
    first_row: int | None = 0
    file: str | None = None
    # The part of the corpus's `size` that these rows stand for.
    input_bytes: int = 0
    # 0 for a row that is a whole document. The first row of a longer one has its number, and the rest that negated.
    documents: np.ndarray | None = None

    @classmethod
    def unpacked(cls, table: pa.Table, *place: Any) -> "Rows":
        if DOCUMENT not in table.column_names:
            return cls(table, *place)
        return replace(cls(table.drop_columns(DOCUMENT), *place), documents=numbers_of(table[DOCUMENT]))

    def packed(self) -> pa.Table:
        """The table with `documents` as a column, to be stored or sent."""
        if self.documents is None:
            return self.table
        return self.table.append_column(DOCUMENT, number_array(self.documents))

    @property
    def numbers(self) -> np.ndarray:
        return np.zeros(self.table.num_rows, np.int64) if self.documents is None else self.documents

    def where(self, index: int) -> str:
        """Name one of these rows in a message. Rows count from 0, as they do in a Dataset."""
        if self.first_row is None:
            column = self.table["text" if "text" in self.table.column_names else 0]
            return f"the row that starts {str(column[index])[:60]!r}"
        return f"{self.file}, row {self.first_row + index}" if self.file else f"row {self.first_row + index}"

    def select(self, columns: Columns) -> "Rows":
        return self if columns is None else replace(self, table=self.table.select(list(columns)))

    def slice(self, start: int, stop: int) -> "Rows":
        documents = None if self.documents is None else self.documents[start:stop]
        first_row = None if self.first_row is None else self.first_row + start
        return Rows(self.table[start:stop], first_row, self.file, 0, documents)


@dataclass(frozen=True)
class Corpus:
    """Rows of documents. Their text, if they have any, is in the column "text", and is valid UTF-8."""

    columns: list[str]
    reader: Callable[[Columns], Iterator[Rows]]
    # Its account of the reading is whole only after a pass.
    origin: Callable[[], Origin] = Origin
    # For progress bars: the bytes of its files, or about those of its text.
    size: int | None = None
    # False for a stream that can be read only once, and for rows that a model scores on the way.
    repeatable: bool = True
    # The columns that are named as a signal or look like one, each with how its values fit the text, if that is known.
    signals: Mapping[str, str] = field(default_factory=dict)
    # The corpus of each group, or of each file by its name. The first are there only if it has the column `GROUP`.
    parts: Callable[[], Mapping[str, "Corpus"]] = dict
    # If it is on a Ray cluster: some columns as a Ray dataset of packed rows.
    blocks: Callable[[Sequence[str]], Any] | None = None

    def read(self, columns: Columns = None) -> Iterator[Rows]:
        """Stream these columns, or all of them. Null and empty rows are passed on."""
        return self.reader(columns)

    @property
    def groups(self) -> list[str]:
        return list(self.parts()) if GROUP in self.columns else []

    def map(self, change: Callable[[pa.Table], pa.Table], **origin: Any) -> "Corpus":
        """Change each table, here or on the cluster, and note that in the origin."""

        def read(columns: Columns) -> Iterator[Rows]:
            return (replace(rows, table=change(rows.table)) for rows in self.read(columns))

        def blocks(columns: Sequence[str]) -> Any:
            assert self.blocks is not None
            return self.blocks(columns).map_batches(change, batch_size=None, batch_format="pyarrow")

        noted = lambda: replace(self.origin(), **origin)  # noqa: E731
        return replace(self, reader=read, origin=noted, blocks=blocks if self.blocks else None)


def in_memory(parts: list[Rows], origin: Origin, columns: list[str]) -> Corpus:
    size = sum(rows.input_bytes for rows in parts)
    return Corpus(columns, lambda columns: (rows.select(columns) for rows in parts), lambda: origin, size)


@contextmanager
def repeatable(corpus: Corpus, columns: Columns = None) -> Iterator[Corpus]:
    """The corpus itself if it can be read again, or else one that keeps these columns in a temporary file."""
    if corpus.repeatable:
        yield corpus
        return
    unread, kept = corpus.read(columns), list[tuple[int, Rows]]()

    def read(wanted: Columns) -> Iterator[Rows]:
        for start, place in kept:
            file.seek(start)
            yield replace(place, table=pa.ipc.open_stream(file).read_all()).select(wanted)
        for rows in unread:
            kept.append((file.seek(0, 2), replace(rows, table=None)))
            # A stream for each table, since the types that are inferred from Python rows may change along the way.
            with writing_scratch(), pa.ipc.new_stream(file, rows.table.schema) as writer:
                writer.write_table(rows.table)
                file.flush()
            yield rows.select(wanted)

    # It has no name, so not even a kill leaves it behind.
    with tempfile.TemporaryFile() as file:
        yield replace(corpus, columns=list(columns or corpus.columns), reader=read, repeatable=True, blocks=None)


def normalized(corpus: Corpus, normalize: Normalize | None) -> Corpus:
    return corpus.map(partial(normalized_table, normalize), normalizer=normalize.description) if normalize else corpus


def normalized_table(normalize: Normalize | None, table: pa.Table) -> pa.Table:
    if normalize is None or "text" not in table.column_names:
        return table
    texts = [text and normalize(text) for text in table["text"].cast(pa.large_string()).to_pylist()]
    kind = pa.string() if table["text"].type == pa.string() else pa.large_string()
    return table.set_column(table.column_names.index("text"), "text", pa.array(texts, kind))


def grouped(corpora: Mapping[str, Corpus]) -> Corpus:
    """One corpus after another, with the columns that all of them have, and their labels in `GROUP`."""
    first, *others = each = list(corpora.values())
    shared = [name for name in first.columns if all(name in other.columns for other in others)]
    labelled = [corpus.map(partial(_labelled, label)) for label, corpus in corpora.items()]

    def read(columns: Columns) -> Iterator[Rows]:
        for label, corpus in zip(corpora, labelled, strict=True):
            for rows in corpus.read([name for name in columns or shared if name != GROUP]):
                yield replace(rows.select(columns), file=rows.file or f"group {label!r}")

    def blocks(columns: Sequence[str]) -> Any:
        stored = [name for name in columns if name != GROUP]
        one, *more = (corpus.blocks(stored) for corpus in labelled if corpus.blocks)
        return one.union(*more) if more else one

    def origin() -> Origin:
        origins = {label: corpus.origin() for label, corpus in corpora.items()}
        return replace(joint_origin(list(origins.values())), sources=origins)

    sizes = [corpus.size for corpus in each]
    return Corpus(
        [*shared, GROUP],
        read,
        origin,
        size=None if None in sizes else sum(filter(None, sizes)),
        repeatable=all(corpus.repeatable for corpus in each),
        signals={name: fit for corpus in each for name, fit in corpus.signals.items()},
        parts=lambda: corpora,
        blocks=blocks if all(corpus.blocks for corpus in each) else None,
    )


def _labelled(label: str, table: pa.Table) -> pa.Table:
    return table.append_column(GROUP, pa.repeat(label, table.num_rows))


def group_column(columns: Sequence[str], balance_by: str | None) -> str | None:
    if GROUP in columns:
        if balance_by is not None:
            raise ByteSpanError("The sources are the groups here, so balance_by cannot name others. Leave it out.")
        return GROUP
    if balance_by is None:
        return None
    column = find_column(balance_by, columns)
    if column is None:
        raise ByteSpanError(
            f"balance_by={balance_by!r} is not a column. The columns are: {', '.join(columns)}. "
            "Name the one that holds each document's group, such as its language."
        )
    return column


def group_labels(rows: Rows, column: str, wanted: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The distinct labels of the wanted rows, and an index into them for each of those rows."""
    array = whole_column(rows.table[column])
    try:
        labels = array.take(wanted).cast(pa.string())
    except pa.ArrowException:
        raise ByteSpanError(f"Column {column!r} holds {array.type}. balance_by needs one label a row.") from None
    if labels.null_count:
        row = int(wanted[labels.is_null().index(True).as_py()])
        raise ByteSpanError(f"{rows.where(row)} has no {column!r}. Give every document a label, or filter it out.")
    encoded = labels.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def check_document_size(size: int, where: str) -> None:
    if size > limits.MAX_DOCUMENT_BYTES:
        raise ByteSpanError(
            f"{where}: a document is longer than the limit of {limits.MAX_DOCUMENT_BYTES:,} bytes. "
            "Split it into several."
        )


def whole_column(column: pa.ChunkedArray) -> pa.Array:
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(array, pa.FixedShapeTensorArray):
        return array.storage
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def text_buffers(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of the "text" column and each row's offset in them. A null row is an empty one."""
    array = whole_column(rows.table["text"])
    if array.type not in _OFFSET_TYPES or array.null_count:
        array = array.cast(pa.large_binary()).fill_null(b"")
    if not len(array):
        return read_only(np.empty(0, np.uint8)), np.zeros(1, np.int64)
    _, offset_buffer, data_buffer = array.buffers()
    stored_offsets = np.frombuffer(offset_buffer, _OFFSET_TYPES[array.type], array.offset + len(array) + 1)
    offsets = stored_offsets[array.offset :].astype(np.int64)
    data = np.frombuffer(data_buffer or b"", np.uint8)[offsets[0] : offsets[-1]]
    if len(data) > limits.MAX_DOCUMENT_BYTES:
        check_document_size(np.diff(offsets).max(), rows.where(int(np.diff(offsets).argmax())))
    return read_only(data), offsets - offsets[0]


def documents_of(rows: Rows) -> list[str]:
    """The texts that are neither null nor empty."""
    data, offsets = text_buffers(rows)
    return [str(data.data[start:end], "utf-8") for start, end in pairwise(offsets.tolist()) if start < end]


def text_table(texts: Sequence[Any]) -> pa.Table:
    """From bytes or arrays of valid UTF-8. A single text is not copied."""
    data = np.frombuffer(texts[0] if len(texts) == 1 else b"".join(texts), np.uint8)
    return pa.Table.from_arrays([string_array(data, np.cumsum([0, *map(len, texts)]))], ["text"])


def stored_bytes(data: pa.Table | pa.ChunkedArray) -> int:
    try:
        return int(data.nbytes)
    except pa.ArrowTypeError:  # pyarrow 21 cannot measure string views.
        return int(data.get_total_buffer_size())


def row_sizes(table: pa.Table) -> np.ndarray:
    """Each row's bytes of text: its longest text or list of values for each byte, and its share of all else."""
    import pyarrow.compute as pc  # It is slow to import, and training on plain text does without it.

    sizes = np.ones(table.num_rows, np.int64)
    for column in table.columns:
        if column.type in _OFFSET_TYPES:
            sizes = np.maximum(sizes, numbers_of(pc.binary_length(column)))
        elif isinstance(column.type, pa.ListType | pa.LargeListType) and pa.types.is_primitive(column.type.value_type):
            sizes = np.maximum(sizes, numbers_of(pc.list_value_length(column)))
        else:
            sizes = sizes + stored_bytes(column) // max(1, table.num_rows)
    return sizes


def split_tables(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Parts with about `TABLE_BYTES` of text. They are equal, so that a table just over the size leaves no sliver."""
    for table in filter(len, tables):
        if stored_bytes(table) < 1.4 * TABLE_BYTES:
            yield table
            continue
        ends = np.cumsum(row_sizes(table))
        count = max(1, round(ends[-1] / TABLE_BYTES))
        cuts = np.searchsorted(ends, np.arange(1, count) * (ends[-1] / count)) + 1
        yield from (table[start:stop] for start, stop in pairwise(sorted({0, *cuts.tolist(), len(table)})))
