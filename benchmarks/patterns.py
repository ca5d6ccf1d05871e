"""What each pattern costs, in CPU time: counting, and encoding ordinary and hostile text.

python benchmarks/patterns.py train.parquet
"""

import argparse
import warnings
from functools import partial

from common import read_texts, train_bpe
from timing import in_turns, median_ratio, timed
from tokenizers import Regex, pre_tokenizers

from bytespan_hf import ByteSpanTrainer, NgramLM, score_dataset

OWN = r" ?[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{N}]+|\s+"
PATTERNS = {name: {"pre_tokenizer": name} for name in ("gpt2", "general", "words", "cl100k", "o200k", "none")}
HOSTILE = ("a", "#", " ", "中", "😀", "\u0301", "\u3000" * 60 + "😀" * 128)


def trainer(size=2000, **settings):
    return ByteSpanTrainer(size, show_progress=False, threshold=0.2, **settings)


def counting(texts):
    stats = score_dataset(texts, NgramLM.fit(texts[::8], show_progress=False), show_progress=False).data.table
    timings = in_turns({name: partial(trainer(**options).count, stats) for name, options in PATTERNS.items()}, 4)
    for name, own in timings.items():
        print(f"{name} counts in {median_ratio(own, timings['gpt2'], 'cpu_seconds'):.2f} of gpt2's time")


def cpu_ratio(ours, theirs, rounds):
    return median_ratio(*in_turns({"ours": ours, "theirs": theirs}, rounds).values(), "cpu_seconds")


def own_pattern(texts):
    own = pre_tokenizers.Sequence(
        [pre_tokenizers.Split(Regex(OWN), "isolated"), pre_tokenizers.ByteLevel(False, use_regex=False)]
    )
    ours = partial(trainer(32_000, pre_tokenizer=own).train_from_iterator, texts)
    ratio = cpu_ratio(ours, partial(train_bpe, texts, 32_000, own), rounds=1)
    print(f"Training with a pattern of one's own: {ratio:.2f} of BpeTrainer's time")


def encoding(texts):
    bpe = train_bpe(texts, 32_000)
    default = trainer(32_000).train_from_iterator(texts).backend_tokenizer
    for name, rows in (("the text", texts[::4]), ("rows of emoji", ["😀🎉👍" * 100] * 100)):
        ratio = cpu_ratio(partial(default.encode_batch_fast, rows), partial(bpe.encode_batch_fast, rows), rounds=5)
        print(f"The default encodes {name} in {ratio:.2f} of BPE's time")


def slowest_strings(texts):
    for name, options in (PATTERNS | {"superwords": {"superwords": True}}).items():
        encode = trainer(**options).train_from_iterator(texts[:20]).backend_tokenizer.encode
        times = []
        for unit in HOSTILE:
            times.append([timed(encode, unit * (size // len(unit.encode()))).cpu_seconds for size in (4000, 16_000)])
        short, long = max(times, key=max)
        print(f"{name}: the slowest string takes {long / 0.016:.0f} s a MB, and growing {long / short:.1f} times in 4")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--every", type=int, default=4, help="use every nth document")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    texts = read_texts(args.file)[:: args.every]
    for benchmark in (counting, own_pattern, encoding, slowest_strings):
        benchmark(texts)


if __name__ == "__main__":
    main()
