"""Shards of ids in the indexed layout of Megatron, and the manifest that lists them."""

import filecmp
import json
import struct
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..core.errors import ByteSpanError, check_format_version
from ..core.jit import cut_ranges, offsets_of
from ..core.output import atomic_file, atomic_folder, printable
from ..core.parallel import imap, tee
from ..core.progress import Advance, Progress
from ..corpus.shard_folder import Part, ShardFolder, Totals
from ..corpus.source import Rows
from ..corpus.subsets import CheckedCorpus
from .documents import DocumentEncoder, EncodedPieces, begins_document

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
# Megatron's numbers for the types of ids.
_TYPE_CODES = {"uint16": 8, "int32": 4}
# A sequence's length is an int32, so a longer document is several sequences.
_LONGEST_SEQUENCE = 2**31 - 1


class IdsFolder(ShardFolder):
    """A shard counts once the manifest lists it."""

    content, done = "ids", "tokenized"
    suffixes = (".bin", ".idx")
    differences: ClassVar = {
        "tokenizer": "another tokenizer",
        "input": "other input",
        "bos_token_id": "another BOS",
        "eos_token_id": "another EOS",
        "split_special_tokens": "another choice of split_special_tokens",
    }
    # What the manifest says of each.
    shards: list[dict[str, Any]]

    def _read_earlier_work(self) -> list[dict[str, Any]]:
        self.shards = []
        # The shards that we are known to have written.
        self._listed = {self._mark["shard"].decode()} if self._mark and self._mark["shard"] else set[str]()
        if not (self.path / MANIFEST).exists():
            return []
        with self._reading(self.path / MANIFEST):
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            check_format_version(self.name, manifest["format_version"], FORMAT_VERSION)
            job = {key: manifest[key] for key in self.differences}
            self._listed |= {shard["name"] for shard in manifest["shards"]}
            for shard in manifest["shards"]:
                self.split = shard["name"].rpartition("-")[0]
                sizes = {".bin": shard["tokens"] * np.dtype(manifest["dtype"]).itemsize, ".idx": shard["index_bytes"]}
                files = {self.path / (self.next_name() + suffix): size for suffix, size in sizes.items()}
                # A shard that was lost or cut short is written again, and so are those after it.
                if not all(file.is_file() and file.stat().st_size == size for file, size in files.items()):
                    break
                self._add(shard)
        return [job]

    def _add(self, shard: dict[str, Any]) -> None:
        self.shards.append(shard)
        self.totals = Totals(len(self.shards), self.totals.rows + shard["rows"], self.totals.bytes + shard["bytes"])

    def _may_begin_shard(self, rows: Rows) -> np.ndarray:
        return begins_document(rows)

    def counts(self) -> dict[str, Any]:
        counts: dict[str, Any] = {
            key: sum(shard[key] for shard in self.shards) for key in ("documents", "tokens", "bytes")
        }
        named = sum((Counter(shard["special_tokens_in_text"]) for shard in self.shards), Counter[str]())
        return counts | {"special_tokens_in_text": dict(named.most_common())}

    def fill(
        self, corpus: CheckedCorpus, encoder: DocumentEncoder, shard_bytes: int, threads: int, progress: Progress
    ) -> None:
        """Encode the rows that no shard holds yet. `corpus` must have a digest."""
        job = {"format_version": FORMAT_VERSION, **encoder.description, "input": corpus.digest}
        job["data"] = corpus.source.provenance()
        if self._is_finished(corpus, job):
            return
        self._remove_shards_after_a_gap()
        left = corpus.bytes - self.totals.bytes
        with self._filling(corpus, shard_bytes) as remaining, progress.stage("Tokenizing", left) as advance:
            parts, ahead = tee(remaining)
            encoded = imap(encoder.encode, encoder.pieces_of(part.rows for part in ahead), threads)
            for _, group in groupby(parts, lambda part: part.shard):
                self._write_shard(((part, next(encoded)) for part in group), encoder.dtype, advance)
                manifest = job | self.counts() | {"shards": self.shards}
                with atomic_file(self.path / MANIFEST) as file:
                    file.write_text(json.dumps(manifest, indent=1) + "\n")

    def _remove_shards_after_a_gap(self) -> None:
        """A loader that takes every .bin would read their documents twice."""
        written_again = self._listed - {shard["name"] for shard in self.shards}
        for file in self.path.iterdir():
            if file.stem in written_again and self._is_shard_name(file.name):
                file.unlink()

    def _check_nothing_is_lost(self, new: Path) -> None:
        """A shard that nothing lists is ours only if it is what we have just made."""
        earlier = self.path / new.name
        if earlier.exists() and not filecmp.cmp(earlier, new, shallow=False):
            raise ByteSpanError(
                f"{printable(str(earlier))} is in the way, and the manifest does not list it. Move it out of the "
                "folder, and repeat the call to go on."
            )

    def _write_shard(self, parts: Iterator[tuple[Part, EncodedPieces]], dtype: str, advance: Advance) -> None:
        name = self.next_name()
        rows = size = tokens = 0
        document_ends = []
        named = Counter[str]()
        with atomic_folder(self.path) as folder:
            with open(folder / f"{name}.bin", "wb") as file:
                for part, encoded in parts:
                    file.write(encoded.ids.data)
                    document_ends.append(tokens + encoded.document_ends)
                    named += encoded.special_tokens
                    rows, size, tokens = rows + len(part.sizes), size + int(part.sizes.sum()), tokens + len(encoded.ids)
                    advance(int(part.sizes.sum()))
            ends = np.concatenate(document_ends)
            index_bytes = (folder / f"{name}.idx").write_bytes(_index(ends, dtype))
            for new in folder.iterdir():
                self._check_nothing_is_lost(new)
            self._write_mark(writing=name)
        counts = {"documents": len(ends), "tokens": tokens, "bytes": size, "special_tokens_in_text": dict(named)}
        self._add({"name": name, **counts, "rows": rows, "index_bytes": index_bytes})


def _index(document_ends: np.ndarray, dtype: str) -> bytes:
    """A header, each sequence's length, its place in bytes, and the sequence at which each document starts."""
    document_starts = np.append(0, document_ends[:-1])
    documents, starts, ends = cut_ranges(document_starts, document_ends, _LONGEST_SEQUENCE)
    first_sequences = offsets_of(np.bincount(documents, minlength=len(document_ends)))
    header = struct.pack("<9sQBQQ", b"MMIDIDX\0\0", 1, _TYPE_CODES[dtype], len(starts), len(first_sequences))
    places = starts * np.dtype(dtype).itemsize
    arrays = (ends - starts).astype("<i4"), places.astype("<i8"), first_sequences.astype("<i8")
    return b"".join([header, *(array.tobytes() for array in arrays)])
