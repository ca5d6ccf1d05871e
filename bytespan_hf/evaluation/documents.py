"""Rows as the strings that a tokenizer takes."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from ..core.errors import ByteSpanError
from ..corpus.batches import text_buffers
from ..corpus.fields import TextColumn
from ..corpus.inputs import as_source
from ..corpus.source import Rows, Source


def held_out_source(texts: Any, text_column: TextColumn, errors: str) -> Source:
    if isinstance(texts, Mapping) and "train" in texts and len(texts) > 1:
        raise ByteSpanError(f'The data has the splits {list(texts)}. Pass the held-out one, as dataset["name"].')
    return as_source(texts, text_column, errors)


def documents_of(rows: Rows) -> list[str]:
    """The texts that are neither null nor empty."""
    text_buffers(rows)  # It names the row that is not text.
    return [text for text in rows.table["text"].cast(pa.large_string()).to_pylist() if text]
