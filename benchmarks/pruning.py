"""Pruning beside the best stock BPE, and BPE and BPE-WP with our pattern, and where its gain comes from.

    python benchmarks/pruning.py --english FOLDER --morphology M.csv --lexical-decision L.csv
    python benchmarks/pruning.py --multilingual FOLDER --morphology BY_LANGUAGE.csv

Each folder holds lm.parquet, train.parquet and eval.parquet. The second gold file has a language as each word's Origin.
"""

import argparse
import warnings
from pathlib import Path

from common import read_texts

from bytespan_hf import ByteSpanTrainer, read_files
from bytespan_hf.evaluation import compare, train_baselines
from bytespan_hf.evaluation.gold import read_morphology
from bytespan_hf.evaluation.measures import measure_morphology
from bytespan_hf.evaluation.vocabulary import Vocabulary

MEASURES = ("fertility", "morph_alignment", "morph_coverage", "boundary_f1", "cognitive_plausibility")


def train(texts, size, **settings):
    return ByteSpanTrainer(size, show_progress=False, **settings).train_from_iterator(texts).backend_tokenizer


def english(folder, sizes, **gold):
    texts, held_out = read_texts(folder / "train.parquet"), read_texts(folder / "eval.parquet")
    print("| Size | Tokenizer |", *(f"{measure} |" for measure in MEASURES), "Tokens | N-gram bits per byte |")
    for size in sizes:
        bare = train(texts, size, continuing_subword_prefix="")
        tokenizers = train_baselines(texts, size, like=bare, stock=True)
        tokenizers |= {"default": train(texts, size), "no prefix": bare}
        extra = {}
        if size == 32_000:
            tokenizers |= {f"boundary_weight={weight}": train(texts, size, boundary_weight=weight) for weight in (0, 3)}
            tokenizers["all scored"] = train(texts, size, sample_bytes=None)
            extra = {"lm_texts": read_texts(folder / "lm.parquet")[::4]}
        for name, scores in compare(tokenizers, held_out, **gold, **extra).items():
            cells = (f"{scores[measure]:.4f} |" for measure in MEASURES)
            print(
                f"| {size:,} | {name} |",
                *cells,
                f"{scores['tokens']:,} | {scores.get('ngram_bits_per_byte')} |",
                flush=True,
            )


def multilingual(folder, morphology, size=64_000):
    corpus = read_files(folder / "train.parquet")
    bare = train(corpus, size, continuing_subword_prefix="")
    tokenizers = {
        "BPE": train_baselines(corpus, size, like=bare)["BPE"],
        "default": train(corpus, size),
        "no prefix": bare,
        "balanced": train(corpus, size, balance_by="language"),
        "gpt2 pattern": train(corpus, size, pre_tokenizer="gpt2"),
    }
    results, gold = compare(tokenizers, read_files(folder / "eval.parquet")), read_morphology(morphology, None)
    print("| Tokenizer | Mean fertility | Furthest above BPE | Hindi tokens | Boundary F1 |")
    for name, scores in results.items():
        own, bpe = scores["languages"], results["BPE"]["languages"]
        excess, worst = max((own[language]["tokens"] / bpe[language]["tokens"] - 1, language) for language in own)
        by_language = {
            language: measure_morphology(
                Vocabulary(tokenizers[name]), [word for word in gold if word.origin == language]
            )
            for language in sorted({word.origin for word in gold})
        }
        f1 = ", ".join(f"{language} {each['boundary_f1']:.3f}" for language, each in by_language.items())
        print(
            f"| {name} | {scores['mean_fertility']:.4f} | {worst} {excess:+.1%} | {own['Hindi']['tokens']:,} | {f1} |"
        )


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
