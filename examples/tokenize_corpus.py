"""Turn JSON Lines into one flat file of ids, as pretraining scripts read them, with the fast export.

    bytespan export my-tokenizer --to tokenizers-1 --fast --output fast --text held_out.jsonl
    python -m venv encoder && encoder/bin/pip install "tokenizers>=1" numpy
    encoder/bin/python examples/tokenize_corpus.py fast corpus.jsonl --output ids.bin

It needs an environment of its own, because `tokenizers` 1.0 has no trainers and so cannot stand beside bytespan_hf.
"""

import argparse
import json
from itertools import islice
from pathlib import Path

import numpy as np
import tokenizers

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("tokenizer", type=Path)
parser.add_argument("files", nargs="+")
parser.add_argument("--separator", default="<|endoftext|>", help="the token after each document")
parser.add_argument("--output", default="ids.bin")
args = parser.parse_args()
if tokenizers.__version__.startswith("0."):
    parser.error(f"This needs tokenizers 1.0, and {tokenizers.__version__} would take far too long.")

file = args.tokenizer / "tokenizer.json"
tokenizer = tokenizers.Tokenizer.from_file(str(file)).compile()
vocabulary = json.loads(file.read_bytes())["model"]["vocab"]
kind = np.uint16 if len(vocabulary) <= 2**16 else np.uint32
separator = np.array([vocabulary[args.separator]], kind)

total = 0
with open(args.output, "wb") as output:
    for name in args.files:
        with open(name, encoding="utf-8") as lines:
            texts = (json.loads(line)["text"] for line in lines if line.strip())
            while batch := list(islice(texts, 1000)):
                # A batch is encoded on all cores.
                for encoding in tokenizer.encode_batch(batch):
                    output.write(np.from_dlpack(encoding.ids_dlpack).astype(kind).tobytes() + separator.tobytes())
                    total += len(encoding) + 1
print(f"Wrote {total:,} ids, as {kind.__name__}, to {args.output}")
