"""Pruning's cuts beside those of BPE and of SentencePiece's Unigram, what each opinion adds, and what noise gives.

    python benchmarks/pruning.py --english FOLDER --morphology M.csv --lexical-decision L.csv
    python benchmarks/pruning.py --multilingual FOLDER --morphology BY_LANGUAGE.csv

Each folder holds lm.parquet, train.parquet and eval.parquet. The second gold file has a language as each word's Origin.
Needs `pip install sentencepiece`.
"""

import argparse
import warnings
from pathlib import Path
from statistics import fmean

import numpy as np
import pyarrow as pa
from common import count_tokens, read_texts
from unigram import train_unigram

from bytespan_hf import ByteSpanTrainer
from bytespan_hf.evaluation import compare, train_baselines
from bytespan_hf.evaluation.gold import read_morphology
from bytespan_hf.evaluation.measures import measure_morphology
from bytespan_hf.evaluation.vocabulary import Vocabulary

MEASURES = ("morph_alignment", "morph_coverage", "boundary_f1", "cognitive_plausibility")
OURS = {"default": {}, "no prefix": {"continuing_subword_prefix": ""}}
OPINIONS = {
    "neither opinion": {"boundary_weight": 0},
    "the signal alone": {"lexicon_weight": 0},
    "the second opinion alone": {"lexicon_weight": 1},
}


def train(texts, size, **settings):
    return ByteSpanTrainer(size, show_progress=False, **settings).train_from_iterator(texts).backend_tokenizer


def train_on_noise(texts, size):
    """The control: pruning as usual, with random numbers in place of surprisal."""
    random = np.random.default_rng(0)
    noise = [random.exponential(size=len(text.encode())).astype(np.float32) for text in texts]
    trainer = ByteSpanTrainer(size, show_progress=False)
    return trainer.train_from_dataset(pa.table({"text": texts, "surprisal": noise})).backend_tokenizer


def english(folder, sizes, **gold):
    texts, held_out = read_texts(folder / "train.parquet"), read_texts(folder / "eval.parquet")
    print("| Size | Tokenizer | Tokens |", *(f"{measure} |" for measure in MEASURES))
    for size in sizes:
        ours = {name: train(texts, size, **settings) for name, settings in (OURS | OPINIONS).items()}
        ours["noise for a signal"] = train_on_noise(texts, size)
        peers = train_baselines(texts, size, like=ours["no prefix"], stock=True)
        results = compare(peers | {"Unigram": train_unigram(texts, size)} | ours, held_out, **gold)
        stock_tokens = next(iter(results.values()))["tokens"]
        for name, scores in results.items():
            cells = (f"{scores[measure]:.3f} |" for measure in MEASURES)
            print(f"| {size:,} | {name} | {scores['tokens'] / stock_tokens - 1:+.2%} |", *cells, flush=True)


def multilingual(folder, morphology, size=64_000):
    texts, held_out = read_texts(folder / "train.parquet"), read_texts(folder / "eval.parquet")
    name, bpe = next(iter(train_baselines(texts, size, stock=True).items()))
    tokenizers = {"Unigram": train_unigram(texts, size), name: bpe}
    tokenizers |= {name: train(texts, size, **settings) for name, settings in (OURS | OPINIONS).items()}
    gold = read_morphology(morphology)
    sets = {origin: [word for word in gold if word.origin == origin] for origin in sorted({w.origin for w in gold})}
    print("| Tokenizer | Tokens | Mean F1 | Unigram's mean lead |", " | ".join(sets), "|")
    f1 = {}
    for name, tokenizer in tokenizers.items():
        f1[name] = [measure_morphology(Vocabulary(tokenizer), words)["boundary_f1"] for words in sets.values()]
        change = count_tokens(tokenizer, held_out) / count_tokens(bpe, held_out) - 1
        summary = f"{change:+.2%} | {fmean(f1[name]):.3f} | {fmean(f1['Unigram']) - fmean(f1[name]):.4f}"
        print(f"| {name} | {summary} |", *(f"{score:.3f} |" for score in f1[name]), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for option in ("--english", "--multilingual", "--morphology", "--lexical-decision"):
        parser.add_argument(option, type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=[16_000, 32_000])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.english:
        english(args.english, args.sizes, morphology=args.morphology, lexical_decision=args.lexical_decision)
    if args.multilingual:
        multilingual(args.multilingual, args.morphology)


if __name__ == "__main__":
    main()
