"""Time `evaluate` against encoding the same text and gold words, in turns within one run.

    python benchmarks/evaluation_speed.py TOKENIZER TEXT --morphology M.csv --lexical-decision L.csv

`evaluate` is timed as a whole, reading its three files included. Encoding starts from the same batches, in memory.
"""

import argparse
from collections.abc import Callable

from timing import in_turns, median_ratio, median_time

from bytespan_hf import evaluate, read_files
from bytespan_hf.evaluation import load_tokenizer
from bytespan_hf.evaluation.gold import read_lexical_decisions, read_morphology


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
    timings = in_turns(jobs, args.repeats)
    for clock in ("seconds", "cpu_seconds"):
        for name, own in timings.items():
            ratio = median_ratio(timings["evaluate"], own, clock)
            print(f"{name:17} {median_time(own, clock):6.2f} {clock:11}  evaluate takes {ratio:.2f} times this")


if __name__ == "__main__":
    main()
