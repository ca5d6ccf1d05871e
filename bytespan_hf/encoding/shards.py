"""Shards of ids in the indexed layout of Megatron, and the manifest that lists them."""

import filecmp
import json
import re
import struct
from collections import Counter
from collections.abc import Iterator
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import ByteSpanError, check_format_version, empty_corpus
from ..core.jit import cut_ranges, offsets_of
from ..core.memory import heap_trimmer
from ..core.output import atomic_file, atomic_folder, printable
from ..core.parallel import imap, tee
from ..core.paths import PathLike
from ..core.progress import Advance, Progress
from ..core.shard_folder import ShardFolder, split_name
from ..corpus import Rows, text_buffers
from ..lm.tables import CheckedCorpus
from .documents import DocumentEncoder, EncodedPieces, begins_document

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
# Megatron's numbers for the types of ids.
_TYPE_CODES = {"uint16": 8, "int32": 4}
# A sequence's length is an int32, so a longer document is several sequences.
_LONGEST_SEQUENCE = 2**31 - 1


# What defines a job, with the words for its being another.
_DIFFERENCES = {
    "tokenizer": "another tokenizer",
    "input": "other input",
    "bos_token_id": "another BOS",
    "eos_token_id": "another EOS",
    "split_special_tokens": "another choice of split_special_tokens",
}


class Part(NamedTuple):
    """Some rows of one shard, and the bytes of text in each."""

    shard: int
    rows: Rows
    sizes: np.ndarray


class IdsFolder(ShardFolder):
    """A shard counts once the manifest lists it."""

    def __init__(self, path: PathLike, split: str | None) -> None:
        super().__init__(path, "tokenized")
        self.split = split_name(split)
        # What the manifest says of each.
        self.shards: list[dict[str, Any]] = []
        # The shards that we are known to have written.
        self._listed = {self.mark["writing"]} if self.mark and "writing" in self.mark else set[str]()
        self._job: dict[str, Any] | None = None
        if (self.path / MANIFEST).exists():
            with self.reading(self.path / MANIFEST):
                self._read_manifest(json.loads((self.path / MANIFEST).read_bytes()))
        self._earlier_shards = len(self.shards)
        self._shard_name = rf"{re.escape(self.split)}-\d{{6}}\.(bin|idx)"
        self.check_holds_nothing_else(self._job is not None, self._shard_name)

    def _read_manifest(self, manifest: dict[str, Any]) -> None:
        check_format_version(self.name, manifest["format_version"], FORMAT_VERSION)
        self._job = {key: manifest[key] for key in _DIFFERENCES}
        self._listed |= {shard["name"] for shard in manifest["shards"]}
        for shard in manifest["shards"]:
            self.split = shard["name"].rpartition("-")[0]
            sizes = {".bin": shard["tokens"] * np.dtype(manifest["dtype"]).itemsize, ".idx": shard["index_bytes"]}
            files = {self.path / (self._next_name() + suffix): size for suffix, size in sizes.items()}
            # A shard that was lost or cut short is written again, and so are those after it.
            if not all(file.is_file() and file.stat().st_size == size for file, size in files.items()):
                break
            self.shards.append(shard)
        self._done()

    def _next_name(self) -> str:
        return f"{self.split}-{len(self.shards):06d}"

    def _done(self) -> tuple[int, int]:
        """The rows of the input that the shards stand for, and their bytes."""
        return sum(shard["rows"] for shard in self.shards), sum(shard["bytes"] for shard in self.shards)

    def describe_shards(self) -> str:
        kept = f" ({self._earlier_shards:,} from an earlier run)" if self._earlier_shards else ""
        return f"Shards: {len(self.shards):,}{kept} in {self.name}"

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
        job["data"] = corpus.corpus.origin().as_json()
        if not corpus.bytes:
            raise empty_corpus()
        self.check_is_same_job(self._job or job, job, _DIFFERENCES)
        if self._done()[0] == corpus.rows and not self.mark:
            return
        self._remove_shards_after_a_gap()
        self.mark_unfinished(rows=corpus.rows)
        with progress.stage("Tokenizing", corpus.bytes - self._done()[1]) as advance:
            parts, ahead = tee(self._parts(corpus, min(shard_bytes, corpus.bytes)))
            encoded = imap(encoder.encode, encoder.pieces_of(part.rows for part in ahead), threads)
            for _, group in groupby(parts, lambda part: part.shard):
                self._write_shard(((part, next(encoded)) for part in group), encoder.dtype, advance)
                manifest = job | self.counts() | {"shards": self.shards}
                with atomic_file(self.path / MANIFEST) as file:
                    file.write_text(json.dumps(manifest, indent=1) + "\n")
        if self._done() != (corpus.rows, corpus.bytes):
            raise ByteSpanError("The input changed while it was being tokenized. Start again in another folder.")
        self.mark_finished()

    def _parts(self, corpus: CheckedCorpus, shard_bytes: int) -> Iterator[Part]:
        """The rows that no shard holds yet. A document belongs to the shard in which it begins."""
        skip, position = self._done()
        number, trim_heap = position // shard_bytes, heap_trimmer()
        for table in corpus.read():
            skipped = min(skip, table.table.num_rows)
            rows, skip = table.slice(skipped, table.table.num_rows), skip - skipped
            sizes = np.diff(text_buffers(rows)[1])
            beginnings = position + np.cumsum(sizes) - sizes
            position += int(sizes.sum())
            trim_heap(int(sizes.sum()))
            # An empty row stays with the row before it, so that no shard is left without text.
            may_begin = (sizes > 0) & begins_document(rows)
            shard_of = np.maximum.accumulate(np.where(may_begin, beginnings // shard_bytes, number))
            for start, stop in pairwise([*np.unique(shard_of, return_index=True)[1].tolist(), len(sizes)]):
                number = int(shard_of[start])
                yield Part(number, rows.slice(start, stop), sizes[start:stop])

    def _remove_shards_after_a_gap(self) -> None:
        """A loader that takes every .bin would read their documents twice."""
        written_again = self._listed - {shard["name"] for shard in self.shards}
        for file in self.path.iterdir():
            if file.stem in written_again and re.fullmatch(self._shard_name, file.name):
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
        name = self._next_name()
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
            self.mark_unfinished(writing=name)
        counts = {"documents": len(ends), "tokens": tokens, "bytes": size, "special_tokens_in_text": dict(named)}
        self.shards.append({"name": name, **counts, "rows": rows, "index_bytes": index_bytes})


def _index(document_ends: np.ndarray, dtype: str) -> bytes:
    """A header, each sequence's length, its place in bytes, and the sequence at which each document starts."""
    document_starts = np.append(0, document_ends[:-1])
    documents, starts, ends = cut_ranges(document_starts, document_ends, _LONGEST_SEQUENCE)
    first_sequences = offsets_of(np.bincount(documents, minlength=len(document_ends)))
    header = struct.pack("<9sQBQQ", b"MMIDIDX\0\0", 1, _TYPE_CODES[dtype], len(starts), len(first_sequences))
    places = starts * np.dtype(dtype).itemsize
    arrays = (ends - starts).astype("<i4"), places.astype("<i8"), first_sequences.astype("<i8")
    return b"".join([header, *(array.tobytes() for array in arrays)])
