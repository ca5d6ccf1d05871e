"""What `min_documents=3` keeps out and what it costs, beside the best stock BPE, on a mixture of prose and code.

python benchmarks/min_documents.py ENGLISH_FOLDER 'LIB/**/*.py' 'linux/**/*.c'

Each source gives up to 7 MB to train on and 2 MB to hold out. A folder holds train.parquet and lm.parquet.
"""

import argparse
import random
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import count_tokens
from panel_corpora import dealt, files, rows_of
from timing import describe_ratio, in_turns, median_time

from bytespan_hf import ByteSpanTrainer, audit
from bytespan_hf.evaluation.stock import STOCK_PATTERNS, stock_pre_tokenizer, train_bpe

PREFIXES = {"##": "##", "no prefix": ""}


def describe(tokenizer, train, held_out, fewest_tokens, first_learned):
    table = audit(tokenizer, train).table.slice(first_learned)
    uses, documents = (np.array(table[name]) for name in ("uses", "documents"))
    change = count_tokens(tokenizer, held_out) / fewest_tokens - 1
    return (
        f"{len(uses):,} learned, {np.sum(documents == 0):,} never used, {np.sum(documents == 1):,} in one document, "
        f"{np.sum(documents == 2):,} in two, {np.mean(uses < 10):.0%} rare, held-out tokens {change:+.2%}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sources", nargs="+")
    parser.add_argument("--vocab-size", type=int, default=32_000)
    parser.add_argument("--megabytes", type=float, default=7)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    sources = [rows_of(source) if Path(source).is_dir() else files(source) for source in args.sources]
    parts = [dealt(texts, args.megabytes, (), False) for texts in sources]
    train = [text for part in parts for text in part.train]
    held_out = [text for part in parts for text in part.held_out]
    print(f"{len(train):,} documents, {sum(len(text.encode()) for text in train) / 1e6:.1f} MB")

    bpes = {name: train_bpe(train, args.vocab_size, stock_pre_tokenizer(name)) for name in STOCK_PATTERNS}
    fewest, best = min((count_tokens(bpe, held_out), name) for name, bpe in bpes.items())
    print(f"BPE ({best}): {describe(bpes[best], train, held_out, fewest, 256)}")
    for name, prefix in PREFIXES.items():
        trainer = partial(ByteSpanTrainer, args.vocab_size, continuing_subword_prefix=prefix, show_progress=False)
        jobs = {least: partial(trainer(min_documents=least).train_from_iterator, train) for least in (None, 3)}
        timings = in_turns(jobs, args.rounds)
        for least, own in timings.items():
            facts = describe(own[0].result, train, held_out, fewest, 3 + 256 * (2 if prefix else 1))
            print(f"{name}, min_documents={least}: {facts}, {median_time(own):.1f} s")
        print(f"  Time against training without it: {describe_ratio(timings[3], timings[None])}")
        shuffled = random.Random(1).sample(train, len(train))
        again = trainer(min_documents=3, num_threads=1).train_from_iterator(shuffled)
        assert again.get_vocab() == timings[3][0].result.get_vocab()


if __name__ == "__main__":
    main()
