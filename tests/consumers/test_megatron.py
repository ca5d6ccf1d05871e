"""megatron-core reads the shards from the data path that the summary prints, and merges them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import consumers
import pytest
from shard_checks import documents_in, manifest, write_rows
from tokenizers import Tokenizer

from bytespan_hf import Encoder, tokenize_files

pytestmark = pytest.mark.integration

# For each job, the lengths of the three splits and a sample of each. Then the documents of some merged folders.
SCRIPT = """
import json, pathlib, sys, torch, types
from megatron.core.datasets.blended_megatron_dataset_builder import BlendedMegatronDatasetBuilder
from megatron.core.datasets.gpt_dataset import GPTDataset, GPTDatasetConfig
from megatron.core.datasets.indexed_dataset import IndexedDataset, IndexedDatasetBuilder
from megatron.core.datasets.utils import get_blend_from_list

torch.distributed.get_rank = lambda: 0
jobs, folders = json.loads(sys.argv[1])
tokenizer = types.SimpleNamespace(eod=1, vocab_size=2000, unique_identifiers={})
results = []
for paths in jobs:
    blends = [get_blend_from_list(path and path.split()) for path in paths]
    data = {"blend": blends[0], "split": "969,30,1"} if len(blends) == 1 else {"blend_per_split": blends}
    config = GPTDatasetConfig(
        random_seed=0, sequence_length=64, tokenizer=tokenizer, path_to_cache="cache", reset_position_ids=False,
        reset_attention_mask=False, eod_mask_loss=False, mid_level_dataset_surplus=1.0, **data
    )
    splits = BlendedMegatronDatasetBuilder(GPTDataset, [200, 20, 20], lambda: True, config).build()
    results.append([split and split[len(split) // 2]["tokens"].tolist() for split in splits])
for folder in map(pathlib.Path, folders):
    # As merge_datasets.py does, take each file of the folder for a part of a shard.
    prefixes = sorted({str(file.with_suffix("")) for file in folder.iterdir() if file.is_file()})
    builder = IndexedDatasetBuilder("merged.bin", dtype=IndexedDataset(prefixes[0]).index.dtype)
    for prefix in prefixes:
        builder.add_index(prefix)
    builder.finalize("merged.idx")
    data = IndexedDataset("merged")
    edges = data.document_indices.tolist()
    results.append([[int(id) for part in data[first:last] for id in part] for first, last in zip(edges, edges[1:])])
print(json.dumps(results))
"""


def test_megatron_trains_on_them_and_merges_them(tokenizer, texts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = "\n".join(texts) * 14
    Path("book.txt").write_bytes(book.encode())
    Path("short.txt").write_bytes(book[:20_000].encode())
    # Two shards of rows, and then a few more rows than fill them.
    rows = [book[start : start + 100].encode("ascii", "replace").decode() for start in range(0, 141_000, 100)]
    stored = json.loads(tokenizer.backend_tokenizer.to_str())
    vocabulary = stored["model"]["vocab"]
    vocabulary |= {f"Ġunused{index}": index for index in range(len(vocabulary), 70_000)} | {"Ã©": 70_000}

    def paths(given, file, output, **options):
        summary = tokenize_files(given, file, output, show_progress=False, **options)
        return dict(re.findall(r"\(--([\w-]*data)-path\): (.*)", summary))

    long = paths(tokenizer, "book.txt", "long")
    several = paths(tokenizer, write_rows("rows.jsonl", rows), "several", shard_bytes=70_000)
    short = paths(tokenizer, "short.txt", "short")
    held = paths(tokenizer, "short.txt", "held", validation=0.1)
    paths(Tokenizer.from_str(json.dumps(stored)), write_rows("wide.jsonl", ["é", "a"]), "wide")
    assert len(manifest("several")["shards"]) == 2 and list(short) == ["train-data"]
    jobs = [[long["data"]], [several["data"]], [short["train-data"], None, None]]
    jobs.append([held["train-data"], held["valid-data"], None])

    command = [sys.executable, "-c", SCRIPT, json.dumps([jobs, ["several", "long", "wide"]])]
    environment = os.environ | {"PYTHONPATH": str(consumers.installed("megatron"))}
    *samples, several, long, wide = json.loads(
        subprocess.check_output(command, env=environment, timeout=100).splitlines()[-1]
    )
    assert [[len(sample or ()) for sample in job] for job in samples] == [[64] * 3, [64] * 3, [64, 0, 0], [64, 64, 0]]
    encoder = Encoder(tokenizer)
    assert all(encoder.decode(sample[:16]) in book or encoder.decode(sample[-16:]) in book for sample in samples[0])
    assert several == [[*encoder.encode_ordinary(row), encoder.eot_token] for row in rows]
    assert long == [[*encoder.encode_ordinary(book), encoder.eot_token]]
    assert wide == documents_in("wide") and wide[0][0] == 70_000
