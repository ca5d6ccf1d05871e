"""Pushing a stats dataset.

`Dataset.push_to_hub` would drop the note of which model scored the text, and shows readers part of a split while it
commits a large one. Here the shards go up first, and one commit of the card then turns readers to all of them.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from huggingface_hub import CommitOperationAdd

from ..cards.manifest import dump_manifest, new_manifest, parse_manifest
from ..cards.readme import README, Card, is_edited
from ..cards.render import Address, render_card
from ..core.errors import ByteSpanError
from ..corpus.provenance import mark_description
from ..corpus.splits import plain_split
from .layout import DatasetLayout, config_folder
from .remote import COMMIT_FILES, FOLDER_ENTRIES, Changes, EmptyRemote, Snapshot, open_remote, warn_readme_kept
from .request import PushReport, PushRequest, check_name
from .shards import Split, Upload

# Hidden, so that no loader takes it for data.
MANIFEST_FILE = ".bytespan.json"


class _Readme(NamedTuple):
    content: bytes
    card: Card
    layout: DatasetLayout


def push_stats(
    dataset: Any, request: PushRequest, edited_readme: bytes | None = None, own_split: str | None = None
) -> PushReport:
    request.refuse("subfolder", kind="a dataset", instead="Use config_name and split to keep several apart.")
    request.refuse("evaluation", kind="a dataset", instead="Pass it when you push the tokenizer.")
    config = request.config_name or "default"
    splits = _splits(dataset, request, own_split)
    own_card = _parse(edited_readme, f"The folder's {README}")[0] if edited_readme else None
    remote = open_remote(request, "dataset")
    before = remote.snapshot(request.revision)
    # This may fail, so it comes before the long upload.
    layout = _current_card(before, remote, config, splits).layout
    uploads = [Upload(split, config) for split in splits]
    for upload in uploads:
        upload.send(remote)
    plans = _Plans(remote, config, uploads, own_card, apart=not _fits_beside_others(before, layout, config, uploads))

    message = request.commit_message or "Upload dataset"
    if plans.apart:
        paths, step = list(plans.shards()), COMMIT_FILES // 2
        for first in range(0, len(paths), step):
            part = paths[first : first + step]
            remote.commit(partial(plans.stage, part), f"{message} (shards {first + 1} to {first + len(part)})")
    remote.commit(plans.publish, message)
    while plans.apart and remote.commit(plans.clear_up, f"{message} (remove earlier shards)"):
        pass
    return remote.report()


def _fits_beside_others(snapshot: Snapshot, layout: DatasetLayout, config: str, uploads: list[Upload]) -> bool:
    """Whether the shards can go into the config's own folder, in one commit."""
    for upload in uploads:
        if upload.would_mix_with(snapshot.files, layout.files_free_for(config, upload.split.name, snapshot.files)):
            return False
    shards = sum(len(upload.shards) for upload in uploads)
    replaced = sum(len(upload.replaced(snapshot.files, apart=False)) for upload in uploads)
    entries = {path.split("/")[1] for path in snapshot.files if path.startswith(f"{config_folder(config)}/")}
    return shards + replaced + len([README, MANIFEST_FILE]) <= COMMIT_FILES and len(entries) + shards < FOLDER_ENTRIES


@dataclass(frozen=True)
class _Plans:
    """The commits of a push. Unless the shards are `apart`, `publish` is the only one."""

    remote: EmptyRemote
    config: str
    uploads: list[Upload]
    own_card: Card | None
    apart: bool

    def shards(self) -> dict[str, CommitOperationAdd]:
        return {path: shard for upload in self.uploads for path, shard in upload.paths(self.apart).items()}

    def stage(self, paths: list[str], snapshot: Snapshot) -> Changes:
        """Add shards where no reader looks for them yet."""
        shards = self.shards()
        _, card, layout = self._card(snapshot)
        changes = Changes({path: shards[path] for path in paths})
        if paths[0] == next(iter(shards)) and not card.metadata.get("configs"):
            changes.add[README] = Card(card.metadata | layout.metadata(), card.body).encode()
        return changes

    def publish(self, snapshot: Snapshot) -> Changes:
        """Turn readers to the new shards, with the card."""
        # Another push of this split may have removed shards that were staged.
        changes = Changes({p: shard for p, shard in self.shards().items() if not (self.apart and snapshot.has(p))})
        manifest = _merged_manifest(snapshot, self.remote, self.config, self.uploads)
        changes.add[MANIFEST_FILE] = dump_manifest(manifest)

        content, card, layout = self._card(snapshot)
        self._update_layout(layout, manifest)
        kept = is_edited(content)
        if not kept:
            address = Address(self.remote.repo_id, revision=self.remote.request.card_revision)
            card = self.own_card or render_card(manifest, address)
        elif not (self.own_card and self.own_card.body == card.body):
            warn_readme_kept(f"{self.remote.repo_id}/{README}")
        if not kept or card.metadata | layout.metadata() != card.metadata:
            changes.add[README] = Card(card.metadata | layout.metadata(), card.body).encode()
        replaced = self._replaced(snapshot)
        # Those for which this commit has no room are left for `clear_up`.
        changes.delete = replaced[: max(0, COMMIT_FILES - len(changes))] if self.apart else replaced
        return changes

    def clear_up(self, snapshot: Snapshot) -> Changes:
        """Delete some of the shards that were replaced."""
        listed = self._card(snapshot).layout.patterns(self.config)
        # If a later push has taken a split over, the files that look left over are its own.
        ours = all(listed.get(upload.split.name) == upload.pattern(self.apart) for upload in self.uploads)
        return Changes(delete=self._replaced(snapshot)[:COMMIT_FILES] if ours else [])

    def _replaced(self, snapshot: Snapshot) -> list[str]:
        layout, replaced = self._card(snapshot).layout, []
        for upload in self.uploads:
            replaced += upload.replaced(
                layout.files_free_for(self.config, upload.split.name, snapshot.files), self.apart
            )
        return replaced

    def _card(self, snapshot: Snapshot) -> _Readme:
        return _current_card(snapshot, self.remote, self.config, [upload.split for upload in self.uploads])

    def _update_layout(self, layout: DatasetLayout, manifest: dict[str, Any]) -> None:
        subsets = [subset for subset in manifest["subsets"] if subset.get("config") == self.config]
        first = self.uploads[0].split
        splits = {upload.pattern(self.apart): upload.info for upload in self.uploads}
        layout.update(self.config, first.features, splits, sum(subset.get("file_bytes", 0) for subset in subsets))
        # A description belongs to the whole config, so it holds only what is true of every split.
        shared = {k: value for k, value in first.provenance.items() if all(s["data"].get(k) == value for s in subsets)}
        layout.describe(self.config, mark_description("", shared))


def _current_card(snapshot: Snapshot, remote: EmptyRemote, config: str, splits: list[Split]) -> _Readme:
    content = snapshot.read(README) or b""
    card, layout = _parse(content, f"{remote.repo_id}/{README}", snapshot.files)
    layout.check_features(config, [split.name for split in splits], splits[0].features)
    return _Readme(content, card, layout)


def _splits(dataset: Any, request: PushRequest, own_split: str | None) -> list[Split]:
    if isinstance(dataset, Mapping):
        request.refuse("split", kind="a DatasetDict", instead='To send one split, push dataset["name"].')
    else:
        dataset = {request.split or own_split or plain_split(getattr(dataset, "split", None)) or "train": dataset}
    for name in dataset:
        check_name("split", str(name))
    splits = [Split(str(name), data) for name, data in dataset.items()]
    if not splits:
        raise ByteSpanError("The DatasetDict has no splits, so there is nothing to push.")
    if any(split.features != splits[0].features for split in splits):
        raise ByteSpanError("The splits have different columns. Push each with a config_name of its own.")
    return splits


def _parse(content: bytes, where: str, files: Iterable[str] = ()) -> tuple[Card, DatasetLayout]:
    try:
        card = Card.parse(content)
        return card, DatasetLayout(card.metadata, files)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ByteSpanError(f"{where} cannot be read ({error}). Correct it or delete it, and push again.") from error


def _merged_manifest(snapshot: Snapshot, remote: EmptyRemote, config: str, uploads: list[Upload]) -> dict[str, Any]:
    """One card describes every config and split, so those of earlier pushes are carried along."""
    content = snapshot.read(MANIFEST_FILE)
    manifest = parse_manifest(content, f"{remote.repo_id}/{MANIFEST_FILE}") if content else {}
    subsets = {(subset.get("config"), subset.get("split")): subset for subset in manifest.get("subsets", [])}
    for upload in uploads:
        subsets[config, upload.split.name] = {
            "config": config,
            "split": upload.split.name,
            "rows": upload.info.num_examples,
            "file_bytes": sum(shard.upload_info.size for shard in upload.shards),
            "data": upload.split.provenance,
        }
    tags = {"tags": remote.request.tags} if remote.request.tags else {}
    return new_manifest("dataset", manifest | {"subsets": list(subsets.values())} | tags)
