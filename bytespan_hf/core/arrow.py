"""Between numpy and Arrow with no copy. pyarrow's own ways first import pandas, which adds a tenth to a short run."""

import numpy as np
import pyarrow as pa


def string_array(data: np.ndarray, offsets: np.ndarray) -> pa.Array:
    """Arrow's view of these bytes, with no copy and no check."""
    return pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(data))


def numbers_of(array: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """numpy's view of an array of numbers, with 0 for a null."""
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    return np.from_dlpack(array.fill_null(0) if array.null_count else array)


def number_array(values: np.ndarray) -> pa.Array:
    """Arrow's view of these numbers."""
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)])


def list_array(values: np.ndarray, offsets: np.ndarray) -> pa.Array:
    """Arrow's view of these numbers as lists."""
    flat = number_array(values)
    kind, width = (pa.list_, np.int32) if len(values) < 2**31 else (pa.large_list, np.int64)
    buffers = [None, pa.py_buffer(offsets.astype(width))]
    return pa.Array.from_buffers(kind(flat.type), len(offsets) - 1, buffers, children=[flat])
