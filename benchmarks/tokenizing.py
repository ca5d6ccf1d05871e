"""`bytespan tokenize` beside a process of gigatoken that writes the ids of a stock BPE. They take turns. Linux only.

    python -m venv peer && peer/bin/pip install gigatoken
    python benchmarks/tokenizing.py english.jsonl --peer-python peer/bin/python
    python benchmarks/tokenizing.py english.jsonl --keep tokenizers --shuffle 0
    python benchmarks/tokenizing.py english.jsonl --piped 10

The peer has a BPE of the same size with GPT-2's pattern, and reads text, JSON Lines or Parquet. It writes one flat file
of uint16, with no EOS and no index, and does not wait for the disk. It has an environment of its own, since
numba would import its awkward on each of our runs. Other options go to `bytespan tokenize`.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

from common import peak_megabytes, train_bpe
from timing import Timing, describe_ratio, median_time

from bytespan_hf import ByteSpanTrainer, read_files

TRAINING_BYTES, VOCAB_SIZE = 30_000_000, 32_000
PEER = """
import sys, awkward, gigatoken
tokenizer, file, output = sys.argv[1:]
kinds = {"jsonl": gigatoken.JsonlFileSource, "parquet": gigatoken.ParquetFileSource}
source = next((kind for name, kind in kinds.items() if "." + name in file), gigatoken.TextFileSource)([file])
ids = gigatoken.Tokenizer(tokenizer).encode_files(source)
awkward.to_numpy(awkward.flatten(ids)).astype("uint16").tofile(output + "/ids.bin")
"""


def train(file, folder):
    """Both tokenizers, on tables from all over the file."""
    corpus = read_files(file)
    step = 1 + corpus.size // TRAINING_BYTES
    tables = [rows.table for index, rows in enumerate(corpus.read(["text"])) if index % step == 0]
    texts = [text for table in tables for text in table["text"].to_pylist() if text]
    trainer = ByteSpanTrainer(VOCAB_SIZE, chat_template="chatml", show_progress=False)
    trainer.train_from_iterator(texts).save_pretrained(folder / "ours")
    train_bpe(texts, VOCAB_SIZE).save(str(folder / "bpe.json"))


def run(command, feeder=None):
    """The time of a command whose last argument is a new folder. The result is its peak memory."""
    with tempfile.TemporaryDirectory() as output:
        # What the last run left in the system's cache must not be written during this one.
        os.sync()
        started, memory = time.perf_counter(), 0
        pipe = feeder and subprocess.Popen(feeder, shell=True, stdout=subprocess.PIPE).stdout
        process = subprocess.Popen(list(map(str, [*command, output])), stdin=pipe, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            memory = max(memory, peak_megabytes(process.pid))
            time.sleep(0.01)
        if process.returncode:
            sys.exit(f"Failed: {command}")
        return Timing(memory, time.perf_counter() - started, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the tokenizers for another run")
    parser.add_argument("--peer-python", help="one that has gigatoken")
    parser.add_argument("--piped", type=int, metavar="TIMES", help="in place of the peer, the file so often in a pipe")
    args, options = parser.parse_known_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        if not (folder / "bpe.json").exists():
            train(args.file, folder)
        ours = [sys.executable, "-m", "bytespan_hf", "tokenize", folder / "ours", "-q", *options]
        jobs = {"bytespan": partial(run, [*ours, args.file, "-o"])}
        # This compiles the kernels, and brings the file into the system's cache.
        jobs["bytespan"]()
        if args.piped:
            jobs["piped"] = partial(run, [*ours, "-", "-o"], shlex.join(["cat", *[args.file] * args.piped]))
        elif args.peer_python:
            jobs["gigatoken"] = partial(run, [args.peer_python, "-c", PEER, folder / "bpe.json", args.file])
        rounds = [{name: job() for name, job in jobs.items()} for _ in range(args.rounds)]
    timings = {name: [each[name] for each in rounds] for name in jobs}
    for name, own in timings.items():
        print(f"{name}: {median_time(own):.2f} s, {max(timing.result for timing in own):,.0f} MB")
    if "gigatoken" in timings:
        print(f"Our time against that: {describe_ratio(timings['bytespan'], timings['gigatoken'])}")


if __name__ == "__main__":
    main()
