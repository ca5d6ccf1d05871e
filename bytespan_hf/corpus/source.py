"""What every kind of input looks like to the later stages: a stream of Arrow tables."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

# Rows are handed on in tables of about this many bytes of text.
TABLE_BYTES = 1 << 20


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a source, and where they came from."""

    table: pa.Table
    first_row: int = 0
    file: str | None = None
    # The part of the source's `total_bytes` that these rows stand for. Without a total, about their size.
    input_bytes: int = 0

    def where(self, index: int) -> str:
        """Name one of these rows in a message. Rows count from 0, as they do in a Dataset."""
        row = f"row {self.first_row + index}"
        return f"{self.file}, {row}" if self.file else row


class Source(ABC):
    """A corpus, one document a row. Its text column, if it has one, is called "text" and is valid UTF-8."""

    columns: list[str]
    # False for a stream that can be read only once.
    repeatable: bool = True
    # For progress bars, where it is known without reading.
    num_rows: int | None = None
    # Likewise: the size of the files, or about that of the text. The `input_bytes` of one pass add up to about that.
    total_bytes: int | None = None

    @abstractmethod
    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        """Stream the given columns, or all of them. Null and empty rows are passed on."""

    def provenance(self) -> dict[str, Any]:
        """Where the data came from, for cards: JSON values, and never a local path.

        Keys, all optional: "dataset" (a Hub name), "config", "split", "files" (base names), "lm" (the
        `describe()` of the model that scored it), "normalizer" (what the text went through before that), "reading"
        (see `account`; it is whole only after a pass) and "reading_for_scoring" (the same, from when it was scored).
        """
        return {}
