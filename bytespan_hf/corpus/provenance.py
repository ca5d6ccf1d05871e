"""How a stats dataset remembers which model scored which text."""

import json
import re
from typing import Any

import pyarrow as pa

FORMAT_VERSION = 1
METADATA_KEY = b"bytespan"
# In the metadata of each shard that `score` writes, whose name is SPLIT-NNNNNN.parquet.
SHARD_KEY = b"bytespan_shard"
SHARD_NAME = re.compile(r"(\w[\w.]*)-[0-9]{6}\.parquet")
# Present in a folder of shards for as long as `bytespan score` is filling it.
UNFINISHED = "UNFINISHED.json"
# `datasets` drops schema metadata whenever it rewrites rows, but carries a description along.
_LINE_START = "bytespan: "


def read_provenance(dataset_or_schema: Any) -> dict[str, Any]:
    """The origin of a Dataset, an IterableDataset, an Arrow table or a schema, or {} if it has none.

    >>> read_provenance(mark_schema(pa.schema([]), {"signals": ["entropy"]}))
    {'signals': ['entropy']}
    """
    description = getattr(getattr(dataset_or_schema, "info", None), "description", None) or ""
    records = [line.removeprefix(_LINE_START) for line in description.split("\n") if line.startswith(_LINE_START)]
    if not records:
        table = getattr(dataset_or_schema, "data", dataset_or_schema)
        metadata = getattr(getattr(table, "schema", table), "metadata", None) or {}
        records = [metadata.get(METADATA_KEY, "{}")]
    # Datasets of different origins that were concatenated have no one origin.
    if len(set(records)) > 1:
        return {}
    try:
        record = json.loads(records[0])
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def mark_schema(schema: pa.Schema, provenance: dict[str, Any]) -> pa.Schema:
    return schema.with_metadata({**(schema.metadata or {}), METADATA_KEY: json.dumps(provenance)})


def mark_description(description: str, provenance: dict[str, Any]) -> str:
    """A dataset's description with a last line that holds its origin, in place of any earlier one."""
    lines = [line for line in description.splitlines() if not line.startswith(_LINE_START)]
    return "\n".join([*lines, _LINE_START + json.dumps(provenance)])
