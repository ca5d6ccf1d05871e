"""Reaching a Ray cluster, giving it users' files, and getting our own errors back from it."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import ray

from ..core.errors import ByteSpanError
from .files.data_file import DataFile
from .files.source import FileSource
from .inputs import RaySource, as_source
from .source import Rows, Source


@contextmanager
def connected(address: str, show_progress: bool) -> Iterator[None]:
    """Join a running cluster for the length of a command."""
    with ExitStack() as stack:
        if not ray.is_initialized():
            if address == "local":
                raise ByteSpanError("--ray-address joins a running cluster. On one machine, leave it out.")
            try:
                ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
            except (ConnectionError, ValueError, RuntimeError) as error:
                raise ByteSpanError(
                    f"Cannot reach a Ray cluster at {address!r}: {error} Give the address that `ray start --head` "
                    'printed, or "auto" on one of its nodes.'
                ) from None
            stack.callback(ray.shutdown)
            ray.data.DataContext.get_current().enable_progress_bars = show_progress
            logging.getLogger("ray.data").setLevel(logging.INFO if show_progress else logging.CRITICAL)
        stack.enter_context(our_errors())
        yield


@contextmanager
def our_errors() -> Iterator[None]:
    """Raise a worker's complaint about the input as it is, without the traceback that Ray wraps it in."""
    try:
        yield
    except (ray.exceptions.RayError, ray.exceptions.UserCodeException) as error:
        messages = re.findall(r"bytespan_hf\.core\.errors\.\w+: (.*)", str(error))
        if not messages:
            raise
        raise ByteSpanError(messages[-1]) from None


class FilesOnRay(RaySource):
    """Files that the cluster reads, one task each. Every node must see them under the same paths."""

    def __init__(self, files: Source) -> None:
        if not isinstance(files, FileSource) or not files.repeatable:
            raise ByteSpanError(
                "--ray-address needs files that every node can read, not a pipe or a Hub name. "
                "Download the data to shared storage first."
            )
        self.columns, self.num_rows, self._files = files.columns, files.num_rows, files

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        return self._files.read(columns)

    def blocks(self, columns: Sequence[str]) -> Any:
        files = self._files.arguments()

        def read(numbers: pa.Table) -> Iterator[pa.Table]:
            for number in numbers["id"].to_pylist():
                yield from (rows.table for rows in FileSource([DataFile(*files[number])]).read(columns))

        numbers = ray.data.range(len(files), override_num_blocks=max(1, len(files)))
        return numbers.map_batches(read, batch_size=None, batch_format="pyarrow")

    def provenance(self) -> dict[str, Any]:
        return self._files.provenance()


@dataclass(frozen=True)
class _QuotedRows(Rows):
    def where(self, index: int) -> str:
        # A task does not know its rows' numbers.
        column = "text" if "text" in self.table.column_names else self.table.column_names[0]
        return f"the row that starts {str(self.table[column][index].as_py())[:60]!r}"


class Block(Source):
    """One block of a Ray dataset, on a worker."""

    def __init__(self, table: pa.Table, text_column: str | None = None) -> None:
        self._source = as_source(table, text_column)
        self.columns = self._source.columns

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        return (_QuotedRows(rows.table) for rows in self._source.read(columns))
