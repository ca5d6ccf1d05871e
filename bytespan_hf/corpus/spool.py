"""A copy on disk of a stream that has to be read twice."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..core.errors import ByteSpanError
from .source import Rows, Source


class _Spool(Source):
    """Keeps a copy of a stream on disk as it is first read, and serves later reads from the copy."""

    def __init__(self, source: Source, columns: Sequence[str] | None, path: Path) -> None:
        self.columns = list(source.columns if columns is None else columns)
        self.num_rows, self.total_bytes = source.num_rows, source.total_bytes
        self._source, self._path = source, path
        self._unread = source.read(self.columns)
        self._kept: list[tuple[int, Rows]] = []
        path.touch()

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        names = list(self.columns if columns is None else columns)
        with pa.OSFile(str(self._path)) as file:
            for size, place in self._kept:
                yield replace(place, table=pa.ipc.open_stream(file.read_buffer(size)).read_all().select(names))
        for rows in self._unread:
            self._keep(rows)
            yield replace(rows, table=rows.table.select(names))
        self.num_rows, self.total_bytes = self._source.num_rows, sum(place.input_bytes for _, place in self._kept)

    def _keep(self, rows: Rows) -> None:
        # A stream for each table, since the types that are inferred from Python rows may change along the way.
        try:
            with self._path.open("ab") as file:
                start = file.tell()
                with pa.ipc.new_stream(file, rows.table.schema) as writer:
                    writer.write_table(rows.table)
                self._kept.append((file.tell() - start, replace(rows, table=None)))
        except OSError as error:
            raise scratch_error(error) from error

    def provenance(self) -> dict[str, Any]:
        return self._source.provenance()


def scratch_error(error: OSError) -> ByteSpanError:
    return ByteSpanError(
        f"Cannot write a temporary file in {tempfile.gettempdir()}: {error}. Set TMPDIR to a folder with more room."
    )


@contextmanager
def repeatable(source: Source, columns: Sequence[str] | None = None) -> Iterator[Source]:
    """The source itself if it can be read again, or else one that keeps these columns in a temporary file."""
    if source.repeatable:
        yield source
    else:
        with tempfile.TemporaryDirectory(prefix="bytespan-") as folder:
            yield _Spool(source, columns, Path(folder) / "rows.arrow")
