"""A source whose text goes through a normalizer as it is read."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from ..tokenizer.normalizer import Normalize
from .inputs import RaySource, table_source
from .source import Rows, Source


def normalized(source: Source, normalize: Normalize | None) -> Source:
    if normalize is None:
        return source
    return (_NormalizedOnRay if isinstance(source, RaySource) else _Normalized)(source, normalize)


def normalized_rows(rows: Rows, normalize: Normalize | None) -> Rows:
    table = rows.table
    if normalize is None or "text" not in table.column_names:
        return rows
    texts = [text and normalize(text) for text in table["text"].cast(pa.large_string()).to_pylist()]
    kind = table["text"].type if pa.types.is_string(table["text"].type) else pa.large_string()
    return replace(rows, table=table.set_column(table.column_names.index("text"), "text", pa.array(texts, kind)))


def _normalized_table(normalize: Normalize, table: pa.Table) -> pa.Table:
    # No source has checked the text of a Ray block yet.
    return normalized_rows(Rows(table_source(table).named(table, 0)), normalize).table if table.num_rows else table


class _Normalized(Source):
    def __init__(self, source: Any, normalize: Normalize) -> None:
        self.columns, self.num_rows, self.repeatable = source.columns, source.num_rows, source.repeatable
        self.total_bytes, self._source, self._normalize = source.total_bytes, source, normalize

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        return (normalized_rows(rows, self._normalize) for rows in self._source.read(columns))

    def provenance(self) -> dict[str, Any]:
        return self._source.provenance() | {"normalizer": self._normalize.description}


class _NormalizedOnRay(_Normalized, RaySource):
    def blocks(self, columns: Sequence[str]) -> Any:
        change = partial(_normalized_table, self._normalize)
        return self._source.blocks(columns).map_batches(change, batch_size=None, batch_format="pyarrow")
