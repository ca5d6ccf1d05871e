"""Turn a corpus into shards of ids, and draw a training batch from them as a nanoGPT-style loader would.

python examples/tokenize_corpus.py my-tokenizer corpus.jsonl --output ids
"""

import argparse
import json
from pathlib import Path

import numpy as np

from bytespan_hf import Encoder, tokenize_files

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("tokenizer")
parser.add_argument("files", nargs="+")
parser.add_argument("--output", type=Path, default="ids")
parser.add_argument("--context", type=int, default=32)
args = parser.parse_args()

print(tokenize_files(args.tokenizer, args.files, args.output))

# What follows belongs in the training script.
encoder = Encoder(args.tokenizer)
manifest = json.loads((args.output / "meta" / "manifest.json").read_text())
assert manifest["tokenizer"] == encoder.digest, "These shards are from another tokenizer."
ids = np.memmap(args.output / f"{manifest['shards'][0]['name']}.bin", manifest["dtype"], "r")
starts = np.random.default_rng(0).integers(len(ids) - args.context, size=4)
windows = np.stack([ids[start : start + args.context + 1] for start in starts]).astype(np.int64)
inputs, targets = windows[:, :-1], windows[:, 1:]
print(f"A batch of {inputs.shape} predicts {encoder.token_bytes[targets].sum()} bytes, such as:")
print(repr(encoder.decode(targets[0])))
