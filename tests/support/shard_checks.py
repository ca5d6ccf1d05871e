"""Reading a folder of ids as the description of its layout says."""

import json
import struct
from itertools import pairwise
from pathlib import Path

import numpy as np

EOS = "<|endoftext|>"


def write_rows(name, rows):
    records = [row if isinstance(row, dict) else {"text": row} for row in rows]
    Path(name).write_text("".join(json.dumps(record) + "\n" for record in records))
    return name


def manifest(folder="ids"):
    return json.loads(Path(folder, "meta", "manifest.json").read_text())


def documents_in(folder="ids", split="train", suffix=".bin"):
    documents = []
    for index in sorted(Path(folder).glob(f"{split}-*.idx")):
        stored = index.read_bytes()
        code, count, edge_count = struct.unpack_from("<BQQ", stored, 17)
        lengths = np.frombuffer(stored, "<i4", count, 34)
        edges = np.frombuffer(stored, "<i8", edge_count, 34 + 12 * count)
        dtype = "u1" if suffix == ".mask" else {8: "<u2", 4: "<i4"}[code]
        values = np.fromfile(index.with_suffix(suffix), dtype).tolist()
        starts = np.append(0, np.cumsum(lengths))[edges]
        assert starts[-1] == len(values)
        documents += [values[start:end] for start, end in pairwise(starts)]
    return documents


def texts_in(tokenizer, folder="ids", split="train"):
    documents = documents_in(folder, split)
    assert all(ids[-1] == tokenizer.eos_token_id for ids in documents)
    return [tokenizer.decode(ids[:-1]) for ids in documents]


def contents(folder="ids"):
    files = [path for path in Path(folder).rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
