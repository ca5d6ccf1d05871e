"""A trainer and a stats dataset for tests of counts, and counts as their files hold them."""

import json
import tempfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from bytespan_hf import ByteSpanTrainer, SpanCounts

# Limits that no option lowers, and that a small corpus would never reach.
LIMITS = {
    "bytes of a table": "bytespan_hf.corpus.objects.TABLE_BYTES",
    "bytes between releases of pages": "bytespan_hf.core.memory._RELEASE_EVERY_BYTES",
    "least bytes of a sample": "bytespan_hf.lm.crossfit._LEAST_BYTES",
    "most bytes of a sample": "bytespan_hf.lm.crossfit._MOST_BYTES",
    "slots of a spilled part": "bytespan_hf.spans.table._SLOTS_A_PART",
    "nodes of a trie": "bytespan_hf.encoding.trie._MOST_NODES",
    "seconds for a node to join": "bytespan_hf.core.cluster.SECONDS_FOR_A_NODE_TO_JOIN",
}


def trainer(**settings):
    return ByteSpanTrainer(**{"vocab_size": 1200, "show_progress": False, **settings})


def scored(texts, seed=0):
    random = np.random.default_rng(seed)
    values = [random.choice([0, 0.3, 0.5, 0.9, 1.7, 2.5, np.inf], len(text.encode())) for text in texts]
    return pa.table({"text": texts, "surprisal": pa.array(values, pa.list_(pa.float32()))})


def stored(counts):
    """The header and the arrays of their file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.counts")
        counts.save(path)
        with safe_open(path, "np") as file:
            header = json.loads(file.metadata()["bytespan"])
        del header["crc32"]
        return header, load_file(path)


def loaded(header, arrays):
    """Counts from a file with this content, and a right checksum."""
    crc = zlib.crc32(json.dumps(header, sort_keys=True).encode())
    for name in sorted(arrays):
        crc = zlib.crc32(arrays[name].tobytes(), crc)
    with tempfile.TemporaryDirectory() as folder:
        save_file(arrays, Path(folder, "edited.counts"), {"bytespan": json.dumps(header | {"crc32": crc})})
        return SpanCounts.load(Path(folder, "edited.counts"))


class Entry(NamedTuple):
    text: bytes
    # Where its spans start.
    cuts: list[int]
    group: int
    # A word's documents, or else twice a span's level and its form.
    tag: int
    count: int


def entries_of(counts):
    _, arrays = stored(counts)
    data, cuts, start = arrays["data"].tobytes(), np.unpackbits(arrays["cuts"]), 0
    for length, tag, count in zip(*(arrays[name].tolist() for name in ("lengths", "tags", "counts")), strict=True):
        own = slice(start, start + length)
        yield Entry(data[own], cuts[own].nonzero()[0].tolist(), tag >> 16, tag & 0xFFFF, count)
        start += length
