"""Arrow tables in; a `datasets.Dataset` out."""

import atexit
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from itertools import chain
from typing import Any

import pyarrow as pa

from ..core.errors import ByteSpanError
from .spool import scratch_error

_IN_MEMORY_BYTES = 64 << 20


def with_features(schema: pa.Schema, known: Mapping[str, Any]) -> pa.Schema:
    """The schema as `datasets` would store it, keeping the known columns' features, such as a ClassLabel's names."""
    from datasets import Features

    try:
        inferred = Features.from_arrow_schema(pa.schema(field for field in schema if field.name not in known))
    except ValueError as error:
        raise ByteSpanError(f"A Dataset cannot hold one of the columns: {error} Remove that column.") from error
    return Features({name: known[name] if name in known else inferred[name] for name in schema.names}).arrow_schema


def build_dataset(tables: Iterable[pa.Table], schema: pa.Schema, info: Any = None, split: Any = None) -> Any:
    """A small result is held in memory. A large one is mapped from a temporary file that lasts until Python exits."""
    from datasets import Dataset

    # Without a fingerprint, `datasets` would hash the whole table.
    fingerprint = uuid.uuid4().hex[:16]
    remaining = (table.cast(schema) for table in tables)
    held, size = [], 0
    for table in remaining:
        held.append(table)
        size += table.nbytes
        if size > _IN_MEMORY_BYTES:
            break
    else:
        return Dataset(pa.concat_tables(held or [schema.empty_table()]), info, split, fingerprint=fingerprint)

    path = os.path.join(_lasting_folder(), f"bytespan-{fingerprint}.arrow")
    try:
        with pa.OSFile(path, "wb") as file, pa.ipc.new_stream(file, schema) as writer:
            for table in chain(held, remaining):
                try:
                    writer.write_table(table)
                except OSError as error:
                    raise scratch_error(error) from error
    except BaseException:
        with suppress(OSError):
            os.remove(path)
        raise
    return Dataset.from_file(path, info, split)


@cache
def _lasting_folder() -> str:
    folder = tempfile.mkdtemp(prefix="bytespan-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
