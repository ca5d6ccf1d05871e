"""What each pattern costs, in CPU time: counting, and encoding ordinary and hostile text.

python benchmarks/patterns.py train.parquet
"""

import argparse
import time
import warnings

from common import read_texts, train_bpe
from tokenizers import Regex, pre_tokenizers

from bytespan_hf import ByteSpanTrainer, NgramLM, score_dataset

OWN = r" ?[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{N}]+|\s+"
PATTERNS = {name: {"pre_tokenizer": name} for name in ("gpt2", "general", "words", "cl100k", "o200k", "none")}
HOSTILE = ("a", "#", " ", "中", "😀", "\u0301", "\u3000" * 60 + "😀" * 128)


def seconds(call, *arguments, rounds=1):
    def once():
        started = time.process_time()
        call(*arguments)
        return time.process_time() - started

    return min(once() for _ in range(rounds))


def trainer(size=2000, **settings):
    return ByteSpanTrainer(size, show_progress=False, threshold=0.2, **settings)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--every", type=int, default=4, help="use every nth document")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    texts = read_texts(args.file)[:: args.every]
    stats = score_dataset(texts, NgramLM.fit(texts[::8], show_progress=False), show_progress=False).data.table
    counting = {name: seconds(trainer(**options).count, stats, rounds=4) for name, options in PATTERNS.items()}
    print("Counting, against gpt2:", *(f"{name} {each / counting['gpt2']:.2f}" for name, each in counting.items()))

    own = pre_tokenizers.Sequence(
        [pre_tokenizers.Split(Regex(OWN), "isolated"), pre_tokenizers.ByteLevel(False, use_regex=False)]
    )
    trainer(pre_tokenizer=own).train_from_iterator(texts[:20])
    ours = seconds(trainer(32_000, pre_tokenizer=own).train_from_iterator, texts)
    print(f"Training with a pattern of one's own: {ours / seconds(train_bpe, texts, 32_000, own):.2f} of BpeTrainer's")

    bpe = train_bpe(texts, 32_000)
    default = trainer(32_000).train_from_iterator(texts).backend_tokenizer
    for name, rows in (("the text", texts[::4]), ("rows of emoji", ["😀🎉👍" * 100] * 100)):
        ours, theirs = (seconds(each.encode_batch_fast, rows, rounds=3) for each in (default, bpe))
        print(f"The default encodes {name} in {ours / theirs:.2f} of BPE's time")

    for name, options in (PATTERNS | {"superwords": {"superwords": True}}).items():
        encode = trainer(**options).train_from_iterator(texts[:20]).backend_tokenizer.encode
        times = [[seconds(encode, unit * (size // len(unit.encode()))) for size in (4000, 16_000)] for unit in HOSTILE]
        short, long = max(times, key=max)
        print(f"{name}: the slowest string takes {long / 0.016:.0f} s a MB, and growing {long / short:.1f} times in 4")


if __name__ == "__main__":
    main()
