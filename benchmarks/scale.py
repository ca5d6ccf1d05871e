"""Time and peak memory of each method from a stats dataset, and how soon Ctrl-C stops a run. Linux only.

    python benchmarks/scale.py ENGLISH LARGE_TEXT MULTILINGUAL

Each folder holds lm.parquet and train.parquet. LARGE_TEXT is scored by a model that is fitted on a sample of it. The
unspaced corpus is drawn from the character pairs of the Chinese text, so nearly every pre-token is distinct; its
signal is random.
"""

import argparse
import os
import signal
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from common import peak_megabytes, scored
from timing import timed

METHODS = ("frequency", "seeding", "pruning", "incremental")


def write(path, tables):
    schema = pa.schema({"text": pa.string(), "surprisal": pa.list_(pa.float32())})
    with pa.ipc.new_stream(path, schema) as writer:
        for table in tables:
            writer.write_table(table.select(schema.names).cast(schema), max_chunksize=1000)


def large(path):
    from bytespan_hf import NgramLM, read_files
    from bytespan_hf.lm.signals import score_each

    lm = NgramLM.fit(read_files(path), max_bytes=8_000_000, show_progress=False)
    return (rows.table for rows in score_each(read_files(path).read(["text"]), lm, ["surprisal"], None))


def unspaced(folder, megabytes):
    chinese = pq.read_table(folder / "train.parquet", filters=[("language", "=", "Chinese")])["text"].to_pylist()
    codes = np.frombuffer("".join(chinese).encode("utf-32-le"), np.uint32)
    order = np.argsort(codes[:-1], kind="stable")
    first, last = (np.searchsorted(codes[order], np.arange(codes.max() + 1), side) for side in ("left", "right"))
    random, size = np.random.default_rng(0), 0
    while size < megabytes * 1e6:
        rows = [random.choice(codes[:-1], 4000)]
        for _ in range(999):
            picked = first[rows[-1]] + (random.random(4000) * (last - first)[rows[-1]]).astype(int)
            rows.append(codes[order[np.minimum(picked, len(order) - 1)] + 1])
        texts = [row.tobytes().decode("utf-32-le") for row in np.array(rows).T]
        values = [random.standard_exponential(len(text.encode()), np.float32) for text in texts]
        size += sum(map(len, values))
        yield pa.table({"text": texts, "surprisal": values})


def train(path, method, interrupt_after=None):
    """Returns the seconds taken, or from the interrupt to the stop; the peak memory; and the counts' floor."""
    from datasets import Dataset

    from bytespan_hf import ByteSpanTrainer

    trainer = ByteSpanTrainer(32_000, method=method, show_progress=False)
    trainer.train_from_counts(trainer.count(Dataset.from_file(str(path.with_name("warm-up")))))
    data = Dataset.from_file(str(path))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs ignore it.
    timer = threading.Timer(interrupt_after or 1e6, os.kill, (os.getpid(), signal.SIGINT))

    def floor_unless_interrupted():
        timer.start()
        try:
            counts = trainer.count(data)
            trainer.train_from_counts(counts)
            timer.cancel()
        except KeyboardInterrupt:
            return None
        return counts.floor

    floor, seconds, _ = timed(floor_unless_interrupted)
    return seconds - (interrupt_after or 0), peak_megabytes(), floor


def interrupted(path, method, moments):
    results = [train(path, method, moment) for moment in moments]
    return max(seconds for seconds, _, floor in results if floor is None)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("english", type=Path)
    parser.add_argument("large_text", type=Path)
    parser.add_argument("multilingual", type=Path)
    parser.add_argument("--unspaced-megabytes", type=int, default=500)
    parser.add_argument("--only", nargs="+", default=["English", "large", "unspaced", "Ctrl-C"])
    parser.add_argument("--methods", nargs="+", default=METHODS)
    args = parser.parse_args()
    os.environ["PYTHONWARNINGS"] = "ignore"
    with tempfile.TemporaryDirectory() as name:
        scratch, table = Path(name), scored(args.english).data.table
        write(scratch / "warm-up", [table.slice(0, 50)])
        write(scratch / "English", [table])
        if "large" in args.only:
            write(scratch / "large", large(args.large_text))
        if "unspaced" in args.only:
            write(scratch / "unspaced", unspaced(args.multilingual, args.unspaced_megabytes))

        print("| Corpus | Method | Seconds | Peak MB | Floor |")
        for corpus in (name for name in args.only if name != "Ctrl-C"):
            for method in args.methods:
                seconds, peak, floor = in_new_process(train, scratch / corpus, method)
                print(f"| {corpus} | {method} | {seconds:.2f} | {peak:,.0f} | {floor} |", flush=True)
        for method in args.methods if "Ctrl-C" in args.only else ():
            moments = np.linspace(0.1, 0.8, 5) * in_new_process(train, scratch / "English", method)[0]
            slowest = in_new_process(interrupted, scratch / "English", method, moments)
            print(f"Ctrl-C at 5 moments of {method}: stopped within {slowest:.2f} s", flush=True)


if __name__ == "__main__":
    main()
