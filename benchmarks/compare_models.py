"""Compare a Transformer with the n-gram model: bits per byte, scoring speed, and the tokenizers that each leads to.

    bytespan train-lm DIR/lm.parquet --preset small --output small
    python benchmarks/compare_models.py DIR --transformer small --morphology M.csv --lexical-decision L.csv

DIR holds lm.parquet (for the models), train.parquet (for the tokenizers) and eval.parquet. Both models score the same
random slice of train.parquet. The Transformer's scores are kept under --output, so a second run is quick.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
from common import read_texts
from timing import timed

from bytespan_hf import ByteSpanTrainer, NgramLM, evaluate, load_lm, score_dataset
from bytespan_hf.evaluation import format_table, train_baselines
from bytespan_hf.lm.base import ByteLM

METHODS = ("frequency", "pruning")
TRANSFORMER_TIMING_BYTES = 300_000


def random_slice(texts: list[str], size: int) -> list[str]:
    shuffled = [texts[index] for index in np.random.default_rng(0).permutation(len(texts))]
    ends = np.cumsum([len(text.encode()) for text in shuffled])
    return shuffled[: max(1, int(np.searchsorted(ends, size, "right")))]


def byte_count(texts: list[str]) -> int:
    return sum(len(text.encode()) for text in texts)


def bytes_per_cpu_second(lm: ByteLM, texts: list[str]) -> float:
    score_dataset(texts[:1], lm, show_progress=False, num_threads=1)
    return byte_count(texts) / timed(score_dataset, texts, lm, show_progress=False, num_threads=1).cpu_seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DIR")
    parser.add_argument("--transformer", required=True, help="a model's folder or Hub name")
    parser.add_argument("--output", type=Path, default=Path("out/compare_models"))
    parser.add_argument("--slice-bytes", type=int, default=7_000_000)
    parser.add_argument("--vocab-size", type=int, default=16_000)
    parser.add_argument("--morphology")
    parser.add_argument("--lexical-decision")
    args = parser.parse_args()

    texts = random_slice(read_texts(args.data / "train.parquet"), args.slice_bytes)
    transformer = load_lm(args.transformer, device="cpu")
    stats = {"Transformer": score_dataset(texts, transformer, output=args.output)}

    lm_texts = read_texts(args.data / "lm.parquet")
    NgramLM.fit(lm_texts[:1], show_progress=False)
    ngram, _, cpu_seconds = timed(NgramLM.fit, lm_texts, show_progress=False, num_threads=1)
    print(f"The n-gram model was fitted in {cpu_seconds:.1f} CPU-seconds.")
    stats["n-gram"] = score_dataset(texts, ngram, show_progress=False)

    speeds = {
        "Transformer": bytes_per_cpu_second(transformer, random_slice(texts, TRANSFORMER_TIMING_BYTES)),
        "n-gram": bytes_per_cpu_second(ngram, texts),
    }
    print(f"Slice: {len(texts):,} documents, {byte_count(texts):,} bytes")
    tokenizers = train_baselines(texts, args.vocab_size)
    for name, scored in stats.items():
        bits = pc.mean(pc.list_flatten(scored.data["surprisal"])).as_py() / math.log(2)
        ratio = speeds[name] / speeds["n-gram"]
        print(f"{name}: {bits:.3f} bits per byte, {speeds[name]:,.0f} bytes a CPU-second ({ratio:.3g} of the n-gram's)")
        for method in METHODS:
            trainer = ByteSpanTrainer(vocab_size=args.vocab_size, method=method, show_progress=False)
            tokenizers[f"{method}, {name}"] = trainer.train_from_dataset(scored)

    held_out = read_texts(args.data / "eval.parquet")
    gold = {"morphology": args.morphology, "lexical_decision": args.lexical_decision}
    print(format_table({name: evaluate(tokenizers[name], held_out, **gold) for name in sorted(tokenizers)}))


if __name__ == "__main__":
    main()
