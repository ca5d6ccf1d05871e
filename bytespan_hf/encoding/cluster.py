"""Tokenizing on a Ray cluster. Its workers write each block as a part, and then join the parts into shards."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import ray

from ..core.cluster import with_watchdog
from ..core.errors import ByteSpanError
from ..core.output import atomic_folder
from ..corpus import Rows
from ..corpus.cluster import WHOLE_BLOCKS
from ..corpus.corpus import split_tables
from .documents import DocumentEncoder
from .folder import VALIDATION, IdsFolder
from .shards import Part, ShardWriter, are_whole
from .sources import Source
from .texts import Texts
from .validation import Holdout
from .writing import is_arranged


def write_parts_on_ray(
    folder: IdsFolder, sources: list[Source], encoder: DocumentEncoder, holdout: Holdout | None
) -> None:
    """A part is named by its digest, so a block that an earlier run has written is only hashed."""
    known = [part["digest"] for part in folder.run["parts"]]
    is_done, staging, splits = is_arranged(folder), folder.staging.absolute(), (folder.split, VALIDATION)
    # Without what it has cached, it can be sent.
    sent, refusal = replace(encoder), str(folder.other_input())
    if not is_done:
        folder.save()
        staging.mkdir(exist_ok=True)

    def write(table: pa.Table, source: Source) -> Iterator[dict[str, list[str]]]:
        if (Rows.unpacked(table).numbers[:1] < 0).any():
            raise ByteSpanError("A document lies in two blocks of the Ray dataset. Give its files to tokenize_files.")
        texts = source.texts((Rows.unpacked(each, None) for each in split_tables([table])), sent)
        pieces, part = list(holdout.apply(texts) if holdout else texts), Part()
        for piece in pieces:
            part.add(piece)
        if pieces and known and part.digest not in known:
            raise ByteSpanError(refusal)
        if pieces:
            entry = {"digest": part.digest} if is_done else _written(staging / part.digest, splits, pieces, sent)
            yield {"part": [json.dumps(entry)]}

    parts = []
    for source in sources:
        assert source.corpus.blocks is not None
        blocks = source.corpus.blocks(source.corpus.columns if source.chat_columns else ["text"])
        written = blocks.map_batches(write, fn_args=[source.without_corpus()], **WHOLE_BLOCKS)
        written.context.execution_options.preserve_order = True
        parts += [json.loads(row["part"]) for row in with_watchdog(written.take_all)]
    if known and known != [part["digest"] for part in parts]:
        raise folder.other_input()
    if not is_done:
        folder.run["parts"] = parts


def _written(place: Path, splits: Iterable[str], pieces: list[Texts], encoder: DocumentEncoder) -> Any:
    if not place.parent.is_dir():
        raise ByteSpanError(f"A Ray worker cannot see {place.parents[2]}. Choose a folder that all nodes share.")
    record = place / "part.json"
    if not record.exists() or not are_whole(place, json.loads(record.read_bytes())["shards"], encoder.dtype):
        with atomic_folder(place) as new:
            part = Part([ShardWriter(new, f"{split}-0", encoder.dtype, encoder.has_masks, True) for split in splits])
            for piece in pieces:
                part.add(piece, encoder.encode(piece))
            (new / record.name).write_text(json.dumps(part.finish()))
    entry = json.loads(record.read_bytes())
    # Another source may have the same block.
    entry["sources"] = dict.fromkeys([pieces[0].source], *entry["sources"].values())
    return entry | {"shards": [shard | {"name": f"{place.name}/{shard['name']}"} for shard in entry["shards"]]}


def map_on_ray(function: Callable[..., Any], *arguments: Iterable[Any]) -> Iterator[Any]:
    task = ray.remote(lambda shared, *own: shared(*own))
    shared = ray.put(function)
    calls = [task.remote(shared, *own) for own in zip(*arguments, strict=True)]
    try:
        for call in calls:
            yield with_watchdog(partial(ray.get, call))
    finally:
        for call in calls:
            ray.cancel(call)
