"""Training and encoding speed beside other trainers, interleaved in one run with the same threads.

    pip install rustbpe gigabpe sentencepiece
    python benchmarks/speed.py ENGLISH [--multilingual FOLDER]

Each folder holds lm.parquet, train.parquet and eval.parquet. Every trainer has a warm process of its own, and is
given its input in the form that it reads fastest.
"""

import argparse
import os
import pickle
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path

from common import GPT2_PATTERN, peak_megabytes, read_texts, scored, train_bpe
from timing import in_turns, median_ratio, median_time

PEERS = ("BpeTrainer", "rustbpe", "gigabpe", "sentencepiece")
OURS = ("frequency", "seeding", "pruning", "incremental", "raw text")


@cache
def job(name, scratch, size, threads):
    """Load a trainer's input, and return the call to time."""
    text_file = str(scratch / "train.txt")
    if name == "gigabpe":
        import gigabpe

        return lambda: gigabpe.train_bpe([text_file], size, pretokenizer="bytelevel", threads=threads)
    if name == "sentencepiece":
        import sentencepiece

        options = {"model_type": "bpe", "byte_fallback": True, "max_sentence_length": 1 << 20, "minloglevel": 2}
        return lambda: sentencepiece.SentencePieceTrainer.train(
            input=text_file, model_prefix=str(scratch / "spm"), vocab_size=size, num_threads=threads, **options
        )
    if name in OURS[:-1]:
        from datasets import load_from_disk

        from bytespan_hf import ByteSpanTrainer

        stats = load_from_disk(scratch / "stats")
        return lambda: ByteSpanTrainer(size, method=name, num_threads=threads, show_progress=False).train_from_dataset(
            stats
        )
    texts = pickle.loads((scratch / "texts.pickle").read_bytes())
    if name == "BpeTrainer":
        return lambda: train_bpe(texts, size)
    if name == "rustbpe":
        import rustbpe

        return lambda: rustbpe.Tokenizer().train_from_iterator(iter(texts), size, pattern=GPT2_PATTERN)
    from bytespan_hf import ByteSpanTrainer

    return lambda: ByteSpanTrainer(size, num_threads=threads, show_progress=False).train_from_iterator(texts)


def run_job(*arguments):
    job(*arguments)()
    return peak_megabytes()


def run_in(worker, *arguments):
    return worker.submit(run_job, *arguments).result()


def training(scratch, args):
    names = [name for name in PEERS if name == "BpeTrainer" or find_spec(name)] + list(OURS)
    with ExitStack() as stack:
        jobs = {}
        for name in names:
            worker = stack.enter_context(ProcessPoolExecutor(1, get_context("spawn")))
            jobs[name] = partial(run_in, worker, name, scratch, args.vocab_size, args.threads)
        timings = in_turns(jobs, args.rounds)
    print("\n| Trainer | Seconds | Ratio to BpeTrainer | Peak MB |")
    for name, own in timings.items():
        ratio = median_ratio(own, timings["BpeTrainer"])
        print(f"| {name} | {median_time(own):.2f} | {ratio:.2f} | {own[-1].result:,.0f} |")


def encoding(folder, stats, size, rounds):
    from bytespan_hf import ByteSpanTrainer

    ours = ByteSpanTrainer(size, show_progress=False).train_from_dataset(stats).backend_tokenizer
    bpe, texts = train_bpe(list(stats["text"]), size), read_texts(folder / "eval.parquet")
    for call in ("encode_batch", "encode_batch_fast"):
        jobs = {"ours": partial(getattr(ours, call), texts), "BPE": partial(getattr(bpe, call), texts)}
        ratio = median_ratio(*in_turns(jobs, rounds).values())
        print(f"{call} on {folder.name} at {size:,}: {ratio:.2f} times BPE's time")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("english", type=Path)
    parser.add_argument("--multilingual", type=Path)
    parser.add_argument("--vocab-size", type=int, default=32_000)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    os.environ["RAYON_NUM_THREADS"] = str(args.threads)
    with tempfile.TemporaryDirectory() as name:
        scratch, stats = Path(name), scored(args.english)
        stats.save_to_disk(scratch / "stats")
        (scratch / "texts.pickle").write_bytes(pickle.dumps(list(stats["text"])))
        (scratch / "train.txt").write_text("\n".join(stats["text"]), encoding="utf-8")
        training(scratch, args)
        encoding(args.english, stats, args.vocab_size, args.rounds)
        if args.multilingual:
            encoding(args.multilingual, scored(args.multilingual), 2 * args.vocab_size, args.rounds)


if __name__ == "__main__":
    main()
