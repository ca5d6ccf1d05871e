"""`parity_texts` beside the `ParityBpeTrainer` of `tokenizers` 0.23, with the same pattern.

python benchmarks/parity.py multilingual/train.parquet parallel.jsonl

Both files have the columns "text" and "language". The parallel one has the same rows, in the same order, in each
language. Half of them are for balancing and the others for measuring. Languages that it lacks are not trained on.
"""

import argparse
import warnings
from collections import defaultdict

from timing import timed
from tokenizers import Tokenizer, models, pre_tokenizers, trainers

from bytespan_hf import ByteSpanTrainer, evaluate, read_files
from bytespan_hf.tokenizer.pretokens import PreTokenizer


def by_language(path):
    texts = defaultdict(list)
    for rows in read_files(path).read(["text", "language"]):
        for row in rows.table.to_pylist():
            texts[row["language"]].append(row["text"])
    return texts


def parity_bpe(training, balancing, size):
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = PreTokenizer("", "general").component()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.ParityBpeTrainer(num_merges=size - len(alphabet), initial_alphabet=alphabet, show_progress=False)
    trainer.train_from_iterator(
        tokenizer, train_iterators=list(training.values()), dev_iterators=[balancing[each] for each in training]
    )
    return tokenizer


def ours(training, balancing, size, **settings):
    return ByteSpanTrainer(size, parity_texts=balancing, show_progress=False, **settings).train_from_iterator(training)


TRAINERS = {
    "ParityBpeTrainer": parity_bpe,
    "no prefix": lambda *given: ours(*given, continuing_subword_prefix=""),
    "##": ours,
    "no prefix, equal weights": lambda training, _, size: ours(training, None, size, continuing_subword_prefix=""),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("train")
    parser.add_argument("parallel")
    parser.add_argument("--sizes", type=int, nargs="+", default=[32_000, 64_000])
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The prefix costs")
    parallel, texts = by_language(args.parallel), by_language(args.train)
    training = {language: texts[language] for language in parallel}
    balancing, held_out = ({language: rows[half::2] for language, rows in parallel.items()} for half in (0, 1))

    ours(balancing, balancing, 1000)  # Loads the libraries and the kernels.
    print("| Size | Trainer | Mean tokens | Dearest language | Gini | Time | CPU time |")
    for size in args.sizes:
        peer = None
        for name, train in TRAINERS.items():
            tokenizer, seconds, cpu_seconds = timed(train, training, balancing, size)
            scores = evaluate(tokenizer, parallel_texts=held_out)
            own = scores["parity"] | {"seconds": seconds, "cpu_seconds": cpu_seconds}
            peer = peer or own
            cells = [f"{own[key]:,.0f} ({own[key] / peer[key] - 1:+.1%})" for key in ("mean_tokens", "most_tokens")]
            cells.append(f"{own['gini']:.4f}")
            cells += [f"{own[key]:.0f} s ({own[key] / peer[key]:.2f})" for key in ("seconds", "cpu_seconds")]
            print(f"| {scores['vocab_size']:,} | {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
