"""Encoding in `tokenizers` 1.0: the plain and the fast export beside a stock BPE, on one thread.

make test-integration
python benchmarks/export_speed.py train.parquet eval.parquet
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from common import read_texts, train_bpe

from bytespan_hf import ByteSpanTrainer, export
from bytespan_hf.evaluation.stock import STOCK_PATTERNS, stock_pre_tokenizer

# Prints the least CPU time of seven passes, and the ids. Each pass loads the file again, which empties BPE's cache.
TIMER = """
import json, sys, time, tokenizers
texts, times = json.load(open(sys.argv[2])), []
for _ in range(7):
    tokenizer = tokenizers.Tokenizer.from_file(sys.argv[1])
    tokenizer = tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer
    started = time.process_time()
    encodings = [tokenizer.encode(text) for text in texts]
    times.append(time.process_time() - started)
print(json.dumps([min(times), [list(map(int, each.ids)) for each in encodings]]))
"""


def in_version_1(file, texts_file):
    library = Path(sys.prefix, "consumers", "tokenizers-1")
    variables = os.environ | {"PYTHONPATH": str(library), "RAYON_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, "-c", TIMER, file, texts_file], env=variables))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("train")
    parser.add_argument("held_out")
    parser.add_argument("--vocab-size", type=int, default=32_000)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The prefix costs")
    training, texts = read_texts(args.train), read_texts(args.held_out)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (scratch / "texts.json").write_text(json.dumps(texts))
        times = {}
        for pattern in STOCK_PATTERNS:
            train_bpe(training, args.vocab_size, stock_pre_tokenizer(pattern)).save(str(scratch / "bpe.json"))
            times[pattern], _ = in_version_1(scratch / "bpe.json", scratch / "texts.json")
            print(f"BPE ({pattern}): {times[pattern]:.3f} s for {len(texts):,} documents")
        bpe_seconds = min(times.values())
        for label, prefix in (("No prefix", ""), ("##", "##")):
            trainer = ByteSpanTrainer(args.vocab_size, continuing_subword_prefix=prefix, show_progress=False)
            tokenizer = trainer.train_from_iterator(training)
            own = tokenizer(texts)["input_ids"]
            for kind in ("plain", "fast"):
                export(tokenizer, "tokenizers-1", scratch / kind, fast=kind == "fast")
                seconds, ids = in_version_1(scratch / kind / "tokenizer.json", scratch / "texts.json")
                differing = sum(ours != theirs for ours, theirs in zip(own, ids, strict=True))
                print(f"{label}, {kind}: {seconds / bpe_seconds:.1f} times the fastest BPE, {differing:,} differ")


if __name__ == "__main__":
    main()
