"""Time `evaluate` against encoding the same text and gold words, in turns within one run.

    python benchmarks/evaluation_speed.py TOKENIZER TEXT --morphology M.csv --lexical-decision L.csv

`evaluate` is timed as a whole, reading its three files included. Encoding starts from the same batches, in memory.
"""

import argparse
import time
from collections.abc import Callable
from statistics import median

from bytespan_hf import evaluate
from bytespan_hf.corpus.files import read_files
from bytespan_hf.evaluation.gold import read_lexical_decisions, read_morphology
from bytespan_hf.tokenizer.loading import load_tokenizer


def seconds(job: Callable[[], object]) -> tuple[float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    job()
    return time.perf_counter() - wall, time.process_time() - cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tokenizer")
    parser.add_argument("text")
    parser.add_argument("--morphology", required=True)
    parser.add_argument("--lexical-decision", required=True)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()

    tokenizer = load_tokenizer(args.tokenizer)
    gold = {"morphology": args.morphology, "lexical_decision": args.lexical_decision}
    batches = [rows.table["text"].drop_null().to_pylist() for rows in read_files(args.text).read(["text"])]
    batches.append([" " + entry.word for entry in read_morphology(args.morphology)])
    batches.append([" " + spelling for spelling in read_lexical_decisions(args.lexical_decision).spellings])

    def encode_with(method: Callable[..., object]) -> None:
        for batch in batches:
            method(batch, add_special_tokens=False)

    jobs = {
        "evaluate": lambda: evaluate(tokenizer, read_files(args.text), **gold),
        "encode_batch": lambda: encode_with(tokenizer.encode_batch),
        "encode_batch_fast": lambda: encode_with(tokenizer.encode_batch_fast),
    }
    evaluate(tokenizer, ["Load the compiled kernels."])
    rounds = [{name: seconds(job) for name, job in jobs.items()} for _ in range(args.repeats)]
    for clock, label in enumerate(("wall", "CPU")):
        for name in jobs:
            taken = median(times[name][clock] for times in rounds)
            ratio = median(times["evaluate"][clock] / times[name][clock] for times in rounds)
            print(f"{label:4}  {name:17} {taken:6.2f} s   evaluate takes {ratio:.2f} times this")


if __name__ == "__main__":
    main()
