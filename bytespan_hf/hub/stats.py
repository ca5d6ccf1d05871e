"""Pushing a stats dataset.

`Dataset.push_to_hub` would drop the note of which model scored the text, and shows readers part of a split while it
commits a large one. Here the shards go to a new folder, and one commit of the card then turns readers to all of them.
"""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
from huggingface_hub import CommitOperationAdd, CommitOperationDelete

from ..cards.manifest import dump_manifest, new_manifest, parse_manifest
from ..cards.readme import README, Card, may_replace, read_edited
from ..cards.render import render_card
from ..core.errors import ByteSpanError
from ..corpus.origin import mark_description
from .layout import Layout, stem_of
from .options import check_name
from .remote import Operation, Remote
from .shards import Split, open_stats, splits_named

# Hidden, so that no loader takes it for data.
_MANIFEST_FILE = ".bytespan.json"


def push_stats(artifact: Any, remote: Remote) -> None:
    path = artifact if isinstance(artifact, Path) else None
    if not (path or hasattr(artifact, "with_format")):
        raise ByteSpanError(f"A {type(artifact).__name__} cannot be pushed. Give a tokenizer, a byte model or stats.")
    try:
        _push(_splits(open_stats(path) if path else artifact, path, remote), path, remote)
    except (pa.ArrowException, OSError) as error:
        raise ByteSpanError(f"{path or 'The data'} cannot be read ({error}). Check it, or write it again.") from error


def _push(splits: list[Split], path: Path | None, remote: Remote) -> None:
    edited = read_edited(path) if path else None
    own_card = Card.parse(edited, f"{path}/{README}") if edited else None
    config = remote.options["config_name"] or "default"

    remote.open("dataset")
    # This may fail, so it comes before the long upload.
    Layout(remote).record(config, splits[0].features, {split.name: {} for split in splits})
    uploads = {split: _upload(split, stem_of(config, split.name), remote) for split in splits}
    shards = [shard for _, own in uploads.values() for shard in own]

    def publish() -> list[Operation]:
        layout, manifest = Layout(remote), _merged_manifest(remote, config, splits)
        for split, (pattern, _) in uploads.items():
            layout.point(config, split.name, pattern)
        sizes = {each.name: {"name": each.name, "num_bytes": each.bytes, "num_examples": each.rows} for each in splits}
        layout.record(config, splits[0].features, sizes)
        for name, info in layout.infos.items():
            _describe(info, [subset["data"] for subset in manifest["subsets"] if subset.get("config") == name])
        card = own_card or render_card(manifest, remote.repo_id, revision=remote.options["revision"])
        if not may_replace(remote.read(README), layout.applied_to(card), f"{remote.repo_id}/{README}"):
            card = layout.card
        files = {_MANIFEST_FILE: dump_manifest(manifest), README: layout.applied_to(card)}
        unused = [path for split in splits for path in layout.unused(stem_of(config, split.name))]
        return [*shards, *map(CommitOperationAdd, files, files.values()), *map(CommitOperationDelete, unused)]

    message = remote.options["commit_message"] or "Upload dataset"
    if not remote.takes_at_once(len(shards) + 2) and not Layout(remote).card.metadata.get("configs"):
        # Until the card lists configs, readers would take the shards of the first commits for the whole.
        remote.commit(lambda: [CommitOperationAdd(README, Layout(remote).applied_to(Layout(remote).card))], message)
    remote.commit(publish, message)


def _splits(data: Any, path: Path | None, remote: Remote) -> list[Split]:
    remote.refuse("a dataset", "subfolder", "evaluation", instead="Use config_name and split to keep several apart.")
    if isinstance(data, Mapping):
        remote.refuse("a DatasetDict", "split", instead='To send one split, push dataset["name"].')
    else:
        names = sorted(splits_named(data, path))
        if len(names) > 1 and not remote.options["split"]:
            raise ByteSpanError(
                f"The data seems to hold the splits {names}, which would be mixed. Push each on its own, or name the "
                "split that they become, with split (--split)."
            )
        data = {remote.options["split"] or names[0]: data}
    for name in data:
        check_name("split", str(name))
    splits = [Split(str(name), rows) for name, rows in data.items()]
    if not splits or any(split.features != splits[0].features for split in splits):
        raise ByteSpanError("A DatasetDict needs splits, all with the same columns. Push others to their own config.")
    return splits


def _upload(split: Split, stem: str, remote: Remote) -> tuple[str, list[CommitOperationAdd]]:
    """The pattern that finds the split's shards, and the operations that will commit them."""
    shards, digest = [], hashlib.sha256()
    for content in split.shards():
        shards.append(CommitOperationAdd(f"{stem}/unplaced.parquet", content))
        digest.update(shards[-1].upload_info.sha256)
        remote.upload(shards[-1:])
    folder = f"{stem}/{digest.hexdigest()[:12]}"
    for index, shard in enumerate(shards):
        # The Hub takes 10,000 entries in a folder.
        shard.path_in_repo = f"{folder}-{index // 5000:03d}/{index:06d}.parquet"
    return f"{folder}-*/*.parquet", shards


def _merged_manifest(remote: Remote, config: str, splits: list[Split]) -> dict[str, Any]:
    """One card describes every config and split, so those of earlier pushes are carried along."""
    stored = parse_manifest(remote.read(_MANIFEST_FILE), "dataset", f"{remote.repo_id}/{_MANIFEST_FILE}")
    manifest = new_manifest("dataset", stored)
    subsets = {(each.get("config"), each.get("split")): {"data": {}} | each for each in manifest.get("subsets", [])}
    for split in splits:
        place = {"config": config, "split": split.name}
        subsets[config, split.name] = place | {"rows": split.rows, "signals": split.signals, "data": split.provenance}
    tags = remote.options["tags"] or manifest.get("tags", [])
    return new_manifest("dataset", {"subsets": list(subsets.values()), "tags": tags})


def _describe(info: dict[str, Any], origins: list[dict[str, Any]]) -> None:
    """`load_dataset` hands the description on. It belongs to a whole config, so it has what is true of every split."""
    if origins:
        shared = {key: value for key, value in origins[0].items() if all(each.get(key) == value for each in origins)}
        info["description"] = mark_description("", shared)
