"""Pushing a stats dataset.

`Dataset.push_to_hub` would drop the record of which model scored the text, and needs a second commit for the card.
Here the shards go up one at a time, and then one commit makes them, the card and the list of configs visible together.
"""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq
from datasets import SplitInfo
from huggingface_hub import CommitOperationAdd

from ..cards.readme import README, Card, is_edited
from ..cards.record import dump_record, new_record, parse_record
from ..cards.render import Address, render_card
from ..core.errors import ByteSpanError
from ..corpus.provenance import mark_description
from .layout import DatasetLayout, shard_prefix
from .remote import Changes, EmptyRemote, Snapshot, open_remote, warn_readme_kept
from .request import PushReport, PushRequest, check_name
from .shards import Split

# Hidden, so that no loader takes it for data.
RECORD_FILE = ".bytespan.json"


@dataclass
class _Sent:
    split: Split
    info: SplitInfo
    shards: dict[str, CommitOperationAdd] = field(default_factory=dict)


def push_stats(dataset: Any, request: PushRequest, edited_readme: bytes | None = None) -> PushReport:
    request.refuse("subfolder", kind="a dataset", instead="Use config_name and split to keep several apart.")
    request.refuse("evaluation", kind="a dataset", instead="Pass it when you push the tokenizer.")
    config, splits = request.config_name or "default", _splits(dataset, request)
    features = splits[0].features
    own_card = edited_readme and _parse(edited_readme, f"The folder's {README}")[0]
    remote = open_remote(request, "dataset")

    def current_card(snapshot: Snapshot) -> tuple[bytes, Card, DatasetLayout]:
        content = snapshot.read(README) or b""
        card, layout = _parse(content, f"{remote.repo_id}/{README}", snapshot.files)
        layout.check_features(config, [split.name for split in splits], features)
        return content, card, layout

    def plan(snapshot: Snapshot) -> Changes:
        changes = Changes({path: shard for upload in sent for path, shard in upload.shards.items()})
        prefixes = tuple(shard_prefix(config, split.name) for split in splits)
        changes.delete = [path for path in snapshot.files if path.startswith(prefixes) and path not in changes.add]
        record = _merged_record(snapshot, remote, config, sent)
        changes.add[RECORD_FILE] = dump_record(record)

        content, card, layout = current_card(snapshot)
        _update_layout(layout, record, config, sent)
        kept = is_edited(content)
        if not kept:
            card = own_card or render_card(record, Address(remote.repo_id, revision=request.card_revision))
        elif not (own_card and own_card.body == card.body):
            warn_readme_kept(f"{remote.repo_id}/{README}")
        if not kept or card.metadata | layout.metadata() != card.metadata:
            changes.add[README] = Card(card.metadata | layout.metadata(), card.body).encode()
        return changes

    current_card(remote.snapshot(request.revision))  # Fail before the long upload, not after it.
    sent = [_send(split, config, remote) for split in splits]
    remote.commit(plan, request.commit_message or "Upload dataset")
    return remote.report()


def _splits(dataset: Any, request: PushRequest) -> list[Split]:
    if isinstance(dataset, Mapping):
        request.refuse("split", kind="a DatasetDict", instead='To send one split, push dataset["name"].')
    else:
        # A slice is named like "train[:10%]".
        own_name = str(getattr(dataset, "split", None) or "train")
        dataset = {request.split or (own_name if own_name.isidentifier() else "train"): dataset}
    for name in dataset:
        check_name("split", str(name))
    splits = [Split(str(name), data) for name, data in dataset.items()]
    if not splits:
        raise ByteSpanError("The DatasetDict has no splits, so there is nothing to push.")
    if any(split.features != splits[0].features for split in splits):
        raise ByteSpanError("The splits have different columns. Push each with a config_name of its own.")
    return splits


def _parse(content: bytes, where: str, files: list[str] | None = None) -> tuple[Card, DatasetLayout]:
    try:
        card = Card.parse(content)
        return card, DatasetLayout(card.metadata, files or [])
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ByteSpanError(f"{where} cannot be read ({error}). Correct it or delete it, and push again.") from error


def _send(split: Split, config: str, remote: EmptyRemote) -> _Sent:
    sent = _Sent(split, SplitInfo(split.name, num_bytes=0, num_examples=0))
    with tempfile.TemporaryDirectory() as scratch:
        for index, file in enumerate(split.shards(Path(scratch))):
            footer = pq.read_metadata(file)
            sent.info.num_examples += footer.num_rows
            sent.info.num_bytes += sum(footer.row_group(i).total_byte_size for i in range(footer.num_row_groups))
            path = f"{shard_prefix(config, split.name)}{index:05d}.parquet"
            sent.shards[path] = remote.send_ahead(path, file)
    return sent


def _merged_record(snapshot: Snapshot, remote: EmptyRemote, config: str, sent: list[_Sent]) -> dict[str, Any]:
    """One card describes every config and split, so those of earlier pushes are carried along."""
    content = snapshot.read(RECORD_FILE)
    record = parse_record(content, f"{remote.repo_id}/{RECORD_FILE}") if content else {}
    subsets = {(subset.get("config"), subset.get("split")): subset for subset in record.get("subsets", [])}
    for upload in sent:
        subsets[config, upload.split.name] = {
            "config": config,
            "split": upload.split.name,
            "rows": upload.info.num_examples,
            "file_bytes": sum(shard.upload_info.size for shard in upload.shards.values()),
            "data": upload.split.provenance,
        }
    tags = {"tags": remote.request.tags} if remote.request.tags else {}
    return new_record("dataset", record | {"subsets": list(subsets.values())} | tags)


def _update_layout(layout: DatasetLayout, record: dict[str, Any], config: str, sent: list[_Sent]) -> None:
    subsets = [subset for subset in record["subsets"] if subset.get("config") == config]
    download_size = sum(subset.get("file_bytes", 0) for subset in subsets)
    layout.update(config, sent[0].split.features, [upload.info for upload in sent], download_size)
    # A description belongs to the whole config, so it holds only what is true of every split.
    first = sent[0].split.provenance
    shared = {key: value for key, value in first.items() if all(s["data"].get(key) == value for s in subsets)}
    layout.describe(config, mark_description("", shared))
