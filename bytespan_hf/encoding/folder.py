"""The folder of shards, and its manifest. Each split is written by a run of its own, which can stop and go on."""

import filecmp
import hashlib
import json
import re
import shutil
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import ByteSpanError, check_format_version
from ..core.output import atomic_file, printable
from ..core.paths import PathLike
from ..core.shard_folder import ShardFolder
from ..corpus import Rows, text_buffers
from .shards import Entry, are_whole

FORMAT_VERSION = 2
# Megatron's merge_datasets.py stops at any file beside the shards, but passes over a folder.
MANIFEST, _MANIFEST_OF_VERSION_1 = "meta/manifest.json", "manifest.json"
VALIDATION = "validation"
_SHARD_FILE = r"\w+-\d{6}\.(bin|idx|mask)"
# What all runs share, and what defines one run, with the words for its being another.
_SHARED = {
    "tokenizer": "another tokenizer",
    "bos_token_id": "another BOS",
    "eos_token_id": "another EOS",
    "split_special_tokens": "another choice of split_special_tokens",
}
_OF_A_RUN = {
    "validation": "another share for validation",
    "shuffle": "another seed to shuffle by",
    "chat_template": "another chat template",
    "is_staged": "another way of running",
}


def split_of(shard: Entry) -> str:
    return Path(shard["name"]).name.rpartition("-")[0]


def total(entries: Iterable[Mapping[str, Any]], *keys: str) -> dict[str, int]:
    """The sums of these keys, or of all."""
    sums = Counter[str]()
    for entry in entries:
        sums.update({key: entry[key] for key in keys or entry if key in entry})
    return dict(sums)


class IdsFolder(ShardFolder):
    """A shard counts once the manifest lists it.

    A run has "parts", whose shards are the result unless the run "is_staged". The result is then "arranged" from them.
    """

    def __init__(self, path: PathLike, split: str) -> None:
        super().__init__(path, "tokenized")
        self.split, self.shared, self.runs = split, dict[str, Any](), dict[str, Entry]()
        self.staging = self.path / "meta" / f"bytespan-parts-{split}"
        places = (self.path / MANIFEST, self.path / _MANIFEST_OF_VERSION_1)
        self._stored = next(filter(Path.exists, places), None)
        if self._stored:
            with self.reading(self._stored):
                self._read_manifest(json.loads(self._stored.read_bytes()))
        self.check_holds_nothing_else(bool(self._stored), f"{_SHARD_FILE}|meta")
        self.run: Entry = self.runs.get(split, {})
        # How many shards this call has written.
        self.written = 0

    def _read_manifest(self, manifest: dict[str, Any]) -> None:
        check_format_version(self.name, manifest["format_version"], FORMAT_VERSION)
        self.shared = {key: manifest[key] for key in (*_SHARED, "vocab_size", "dtype")}
        if manifest["format_version"] == 1:
            parts = []
            for shard in manifest["shards"]:
                shard["sequences"], named = shard["documents"], shard.pop("special_tokens_in_text")
                parts.append({"documents": shard["documents"], "special_tokens_in_text": named, "shards": [shard]})
            run = {"finished": not self.mark, "data": manifest["data"], "version_1_input": manifest["input"]}
            manifest["runs"] = {split_of(manifest["shards"][0]): run | {"parts": parts}}
        self.runs = manifest["runs"]
        for shard in self.shards():
            if not re.fullmatch(_SHARD_FILE, shard["name"] + ".bin"):
                raise ValueError(f"it lists {shard['name']!r}")
        # This fails here, and not later, if an entry lacks something.
        self.has(*self.shards())

    def shards(self, *runs: Entry) -> list[Entry]:
        """Those of these runs, or of all, with the training shards first."""
        found: list[Entry] = []
        for run in runs or self.runs.values():
            own = [shard for part in run["parts"] for shard in part["shards"]]
            found += run.get("arranged", {}).values() if run.get("is_staged") else own
        return sorted(found, key=lambda shard: (split_of(shard) != "train", shard["name"]))

    def has(self, *shards: Entry, place: Path | None = None) -> bool:
        return are_whole(place or self.path, shards, np.dtype(self.shared["dtype"]))

    def begin(self, shared: dict[str, Any], settings: dict[str, Any]) -> None:
        """Refuses work that does not belong here. Nothing is written yet."""
        self.check_is_same_job(self.shared or shared, shared, _SHARED)
        settings = {key: value for key, value in settings.items() if value is not None}
        self.check_is_same_job(self.run or settings, settings, _OF_A_RUN)
        self.shared = shared
        self.run = self.runs.setdefault(self.split, {"finished": False, **settings, "parts": []})
        writers = [split for split, run in self.runs.items() if split == VALIDATION or run.get("validation")]
        if len(writers) > 1 or (self.split == VALIDATION and "validation" in settings):
            raise ByteSpanError(
                f"{self.name} would get validation shards twice: from validation (--validation), and from a split "
                "(--split). Leave one of them out, or choose another folder."
            )

    def other_input(self) -> ByteSpanError:
        return ByteSpanError(
            f"The {self.split} shards in {self.name} were tokenized with other input. Repeat the earlier call to go on "
            "with it, name another split (--split), or choose another folder."
        )

    def check_version_1_input(self, tables: Iterable[Rows]) -> None:
        """That version hashed all of the input beforehand: the text, its rows' sizes, and where documents go on."""
        hashes = {key: hashlib.sha256() for key in (("sections", 0), ("sections", 1), ("text", 0), ("text", 1))}
        for rows, following in pairwise(chain((rows for rows in tables if rows.table.num_rows), [None])):
            assert rows is not None
            data, offsets = text_buffers(rows)
            continues = np.append(rows.numbers < 0, following is not None and following.numbers[0] < 0)
            flags = (continues[:-1] + 2 * continues[1:]).astype(np.uint8)
            for digest, values in zip(hashes.values(), (0 * flags, flags, data, np.diff(offsets)), strict=True):
                digest.update(values.data)
        whole = repr([(key, digest.hexdigest()) for key, digest in hashes.items()])
        if hashlib.sha256(whole.encode()).hexdigest() != self.run["version_1_input"]:
            raise self.other_input()

    def make_way_for(self, files: Iterable[Path]) -> None:
        """Call it just before these move into the folder. A file that nothing lists is ours only if it is the same."""
        names, listed = set(), {shard["name"] for shard in self.shards()}
        marked = (self.mark or {}).get("writing", [])
        abandoned = set([marked] if isinstance(marked, str) else marked) - listed
        for new in files:
            earlier = self.path / new.name
            if new.stem not in listed | abandoned and earlier.exists() and not filecmp.cmp(earlier, new, shallow=False):
                raise ByteSpanError(
                    f"{printable(str(earlier))} is in the way, and the manifest does not list it. Move it out of the "
                    "folder, and repeat the call to go on."
                )
            names.add(new.stem)
        # A loader that takes every .bin would read their documents twice.
        for file in list(self.path.iterdir()) if abandoned else ():
            if file.stem in abandoned and re.fullmatch(_SHARD_FILE, file.name):
                file.unlink()
        self.mark_unfinished(writing=sorted(names))
        self.mark = {"writing": sorted(names)}
        self.written += len(names)

    def save(self, finished: bool = False) -> None:
        self.run["finished"] = finished
        if not self.mark and not finished:
            self.make_way_for([])
        for run in self.runs.values():
            sources = [part.get("sources", {}) for part in run["parts"]]
            names = dict.fromkeys(chain.from_iterable(sources))
            run["sources"] = {name: total(each.get(name, {}) for each in sources) for name in names}
        shards, parts = self.shards(), [part for run in self.runs.values() for part in run["parts"]]
        all_finished = all(run["finished"] for run in self.runs.values())
        manifest = {"format_version": FORMAT_VERSION, "finished": all_finished, **self.shared}
        manifest |= total(shards, "documents", "tokens", "bytes")
        manifest["special_tokens_in_text"] = total(part["special_tokens_in_text"] for part in parts)
        manifest |= {"shards": shards, "runs": dict(sorted(self.runs.items()))}
        (self.path / MANIFEST).parent.mkdir(exist_ok=True)
        if self._stored:
            # One of version 1 moves first, so that no kill can leave two.
            self._stored = self._stored.replace(self.path / MANIFEST)
        with atomic_file(self.path / MANIFEST) as file:
            file.write_text(json.dumps(manifest, indent=1) + "\n")
        if finished:
            shutil.rmtree(self.staging, ignore_errors=True)
        if all_finished:
            self.mark_finished()
