"""Bits per byte of small Transformers, trained with each tokenizer. Hours of CPU; finished work is never repeated.

    python benchmarks/language_models.py OUTPUT --corpus FOLDER --seeds 3
    python benchmarks/language_models.py OUTPUT --corpus 'LIB/**/*.py' --only "BPE, gpt2" default "no prefix"

A folder holds train.parquet for the tokenizers, lm.parquet for the models and eval.parquet. Files that a glob names
are dealt into the same three parts.
"""

import argparse
from pathlib import Path

from common import read_texts
from panel_corpora import files

from bytespan_hf import ByteSpanTrainer
from bytespan_hf.evaluation import compare, compare_lm, format_lm_table, format_table, load_tokenizer, train_baselines
from bytespan_hf.evaluation.stock import STOCK_PATTERNS, stock_pre_tokenizer, train_bpe

STOCK = {f"BPE, {pattern}": pattern for pattern in STOCK_PATTERNS}
# These have our pattern.
BASELINES = ("BPE", "BPE-WP", "Unigram")
OURS = {
    "paper's best": {"method": "seeding"},
    "default": {},
    "no prefix": {"continuing_subword_prefix": ""},
    "no signal": {"continuing_subword_prefix": "", "boundary_weight": 0},
    "superwords": {"superwords": True},
}
# Run only when they are named.
TRIALS = {
    "weight 3": {"continuing_subword_prefix": "", "boundary_weight": 3},
    "no prefix, gpt2": {"continuing_subword_prefix": "", "pre_tokenizer": "gpt2"},
    "no prefix, cl100k": {"continuing_subword_prefix": "", "pre_tokenizer": "cl100k"},
}
# A third of the tokens of the cpu preset, in smaller batches.
RUN = {"max_steps": 600, "batch_size": 24, "train_bytes": 3_800_000, "eval_bytes": 500_000}


def three_parts(corpus):
    if Path(corpus).is_dir():
        return [read_texts(Path(corpus, f"{split}.parquet")) for split in ("train", "lm", "eval")]
    texts = files(corpus)
    rest = texts[len(texts) // 10 :]
    return rest[::2], rest[1::2], texts[: len(texts) // 10]


def tokenizer_file(name, texts, size, folder, wanted):
    def path(name):
        return folder / f"{name}.json"

    if path(name).exists():
        return path(name)
    if name in STOCK:
        train_bpe(texts, size, stock_pre_tokenizer(STOCK[name])).save(str(path(name)))
    elif name not in BASELINES:
        trainer = ByteSpanTrainer(size, show_progress=False, **(OURS | TRIALS)[name])
        trainer.train_from_iterator(texts).backend_tokenizer.save(str(path(name)))
    else:
        # Only its pattern is used, so it needs to learn nothing.
        like = ByteSpanTrainer(259, continuing_subword_prefix="", show_progress=False).train_from_iterator(["like"])
        for kind, baseline in train_baselines(texts, size, like=like, unigram="Unigram" in wanted).items():
            baseline.save(str(path(kind)))
    return path(name)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("--corpus", required=True)
    parser.add_argument("--vocab-size", type=int, default=8000)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--longer", type=int, default=1, help="train so many times as long: 10 is about 40 MB")
    parser.add_argument("--num-threads", type=int)
    parser.add_argument("--equal", default="compute")
    parser.add_argument("--only", nargs="+", default=[*STOCK, *BASELINES, *OURS], metavar="NAME")
    parser.add_argument("--ngram", action="store_true", help="also give tokens and n-gram bits per byte")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for_tokenizers, for_models, held_out = three_parts(args.corpus)
    paths = {name: tokenizer_file(name, for_tokenizers, args.vocab_size, args.output, args.only) for name in args.only}
    tokenizers = {name: load_tokenizer(path) for name, path in paths.items()}
    options = {"output": args.output, "seeds": args.seeds, "equal": args.equal, "num_threads": args.num_threads}
    options |= RUN | {name: args.longer * RUN[name] for name in ("max_steps", "train_bytes")}
    print(format_lm_table(compare_lm(tokenizers, for_models, held_out, **options)), flush=True)
    if args.ngram:
        print(format_table(compare(tokenizers, held_out, lm_texts=for_models, against=args.only[0])))


if __name__ == "__main__":
    main()
