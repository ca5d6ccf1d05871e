"""The sizes of documents and of tables, which the readers of all formats and objects share."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core import limits
from ..core.errors import ByteSpanError

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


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
    sizes = np.ones(table.num_rows, np.int64)
    for column in table.columns:
        if column.type in (pa.string(), pa.binary(), pa.large_string(), pa.large_binary()):
            sizes = np.maximum(sizes, pc.binary_length(column).fill_null(0).to_numpy())
        elif isinstance(column.type, _LISTS) and pa.types.is_primitive(column.type.value_type):
            sizes = np.maximum(sizes, pc.list_value_length(column).fill_null(0).to_numpy())
        else:
            sizes = sizes + stored_bytes(column) // max(1, table.num_rows)
    return sizes


def slices(table: pa.Table, size: int) -> Iterator[pa.Table]:
    """Parts with about this much text. They are equal, so that a table just over the size leaves no sliver."""
    ends = np.cumsum(sizes := document_sizes(table))
    count = max(1, round((total := sizes.sum()) / size))
    cuts = np.unique([0, *(np.searchsorted(ends, np.arange(1, count) * (total / count)) + 1), len(ends)])
    return (table.slice(start, stop - start) for start, stop in pairwise(cuts))
